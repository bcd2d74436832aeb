"""What every method of `infer` works on."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mcjax._core import sobol
from mcjax._core.derivatives import Work
from mcjax._core.space import Space
from mcjax._distributions.quasi import mixture_from_uniforms
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, PyTree
from mcjax._objectives.draws import Round, Sobol
from mcjax._optimize.peaks import Peak
from mcjax._optimize.surface import Surface
from mcjax._results.policy import PROPOSAL_ADVICE
from mcjax._results.rounding import EvaluatesTarget
from mcjax._results.verdict import Check

_WORK_OF_A_COORDINATE = 60


class Whole(EvaluatesTarget, Protocol):
    """The user's own density, over all its coordinates."""

    @property
    def space(self) -> Space: ...


class Objective(Surface):
    """A density over some of a target's coordinates: joint, estimated or marginal.

    Its `values` steer the search and the chains, and may be approximate. Weights come only from
    its `estimate`, which is unbiased. An objective never changes: tuning returns another.

    Attributes:
        starts: The user's (n, dim), `init` first.
        whole: The density of the coordinates that `completed` gives.
        is_exact: Whether an estimate is just the value. If not it is costly, and rounds are small.
        has_derivatives: Without them there is no search for modes, and there are no chains.
        noise: The variance of the logarithm of an estimate.
        bias: What the logarithm of the true density exceeds a value by, near the mode.
        value_cost, gradient_cost, draw_cost: Of a value, gradient and estimate, in evaluations.
        work: Of each kind of evaluation.
        batch_size: The number of estimates that cost no more than one.
        flaw: Why no draws of it could be trusted, if that is known.
        has_hidden_modes: Whether that is separate modes of what it integrates out.
        title: What a result adds to the name of its method.
        advice: For when the weights are bad.
        leading: The leaves that a summary shows first.
    """

    starts: np.ndarray
    whole: Whole
    work: Work
    is_exact: bool = False
    has_derivatives: bool = True
    noise: float = 0.0
    bias: float = 0.0
    value_cost: float = 1.0
    gradient_cost: float = 1.0
    draw_cost: float = 1.0
    batch_size: int = 1
    flaw: str | None = None
    has_hidden_modes: bool = False
    title: str = ""
    advice: str = PROPOSAL_ADVICE
    leading: tuple[str, ...] = ()

    @property
    def is_widened(self) -> bool:
        """Whether its values are added up in float64, though the working precision is less."""
        return False

    def gradients(self, points: np.ndarray) -> tuple[Array, Array]:
        """Values (n,) and their gradients (n, dim)."""
        return self.derivatives(points)[:2]

    def estimate(self, rng: np.random.Generator, points: np.ndarray) -> Round:
        """Points (n, dim), weighted by unbiased estimates of the density there."""
        return Round(points, self.values(points))

    def draw(
        self, rng: np.random.Generator, proposal: TMixture, count: int, points: Sobol | None = None
    ) -> Round:
        """Weighted draws of the proposal: independent, or each scrambling's next `points`."""
        if points is None:
            z = proposal.draw(rng, count)
        else:
            rows = len(points.state)
            uniforms = sobol.points(points.state, points.num_made // rows, count // rows)
            z = mixture_from_uniforms(proposal, uniforms.reshape(-1, proposal.dim + 2))
        estimated = self.estimate(rng, np.asarray(z))
        return estimated._replace(log_weights=estimated.log_weights - proposal.log_prob(z))

    def tuned(
        self, rng: np.random.Generator, peaks: Sequence[Peak]
    ) -> tuple["Objective", Sequence[Peak]]:
        """Made quiet and cheap round its `peaks`; and the Gaussians to start a proposal from."""
        return self, peaks

    def allowing_for_tails(self, draws: Round) -> "Objective | None":
        """With wider draws of its latents, if the heaviest `draws` show a need for them."""
        return None

    def strengthened(self, rng: np.random.Generator, draws: Round) -> "Objective":
        """With more effort on each estimate, if those of the heaviest `draws` are noisy."""
        return self

    def own_coordinates(self, points: np.ndarray) -> np.ndarray:
        """Of unconstrained points (n, dim) of the user's target."""
        return points

    def whole_peaks(self, peaks: Sequence[Peak]) -> Sequence[Peak] | None:
        """In the coordinates of the user's target, if it has them all."""
        return None

    def moved_to(self, point: np.ndarray) -> "Objective | None":
        """Starting from a `point` of the user's target, if `init` would be a costly place to."""
        return None

    def completed(self, draws: Round) -> Array:
        """The draws with any latents in place, as points of the `whole`."""
        return draws.z

    def natural(self, draws: Round) -> PyTree:
        """Likewise, as the user's draws."""
        return self.whole.space.constrain(self.completed(draws))[0]

    def rounding(self, draws: Round, factor: Array) -> float:
        """The error in the log-density at typical draws, in nats.

        `factor` is a root of their covariance, or the diagonal of one.
        """
        raise NotImplementedError

    def remarks(self, rng: np.random.Generator, draws: Round) -> tuple[Check, ...]:
        """What a result must say about how this density was obtained."""
        return ()

    def work_of_a_draw(self, mixture: TMixture) -> float:
        return self.work.value * self.draw_cost / self.value_cost + host_work(mixture)

    def affordable_draws(self, mixture: TMixture) -> int:
        """With the host's work of drawing each, and of refitting the `mixture` to it."""
        return self.meter.affordable(self.draw_cost, 4 * mixture.size * mixture.dim**2)


def host_work(mixture: TMixture) -> float:
    """Of making one draw, weighing it, and refitting the `mixture` to it."""
    return mixture.size * (_WORK_OF_A_COORDINATE + mixture.dim) * mixture.dim
