"""A density that the user can only estimate, without bias.

Importance sampling with such estimates in the weights is still exact (Tran, Scharth, Pitt and
Kohn, 2013), as long as every draw has a key of its own. A density that takes no key is its own
estimate, so this also evaluates any target without compiling a derivative.
"""

import functools

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density, check_starts, free_log_density
from mcjax._core.derivatives import Work, footprint_of, work_of
from mcjax._core.space import Space
from mcjax._engine.arrays import Array, float_dtype, to_host
from mcjax._engine.backend import batch_width
from mcjax._engine.mesh import spread
from mcjax._engine.meter import Meter
from mcjax._engine.runner import Runner
from mcjax._engine.staging import compiled
from mcjax._objectives.draws import Round
from mcjax._objectives.objective import Objective
from mcjax._optimize.surface import Costs
from mcjax._results.pareto import usable_weights
from mcjax._results.policy import least_rounding
from mcjax._results.verdict import Check, note

_REPEATS = 64  # at one point, to measure the noise
_ASSUMED_NOISE = 1.0  # the most that the manual advises; at the start it says little


class EstimatedDensity(Objective):
    space: Space
    has_derivatives = False
    title = " of an estimated density"
    advice = (
        "Make the estimate more precise, as with more particles, or start nearer the posterior."
    )

    def __init__(
        self,
        rng: np.random.Generator,
        target: Density,
        meter: Meter,
        mesh: Mesh | None,
        starts: np.ndarray,
    ) -> None:
        self.target, self.meter, self.starts, self.whole = target, meter, starts, self
        self._rng, self._runner, self.space = rng, Runner(meter), to_host(target.space)
        self._kernel = functools.partial(_estimates, mesh, target)
        self.costs = Costs(footprint_of(target), np.inf)
        self.work = Work.of(work_of(target), self.space.dim)
        self.batch_size = batch_width(footprint_of(target), work_of(target))

    @classmethod
    def checked(
        cls,
        rng: np.random.Generator,
        target: Density,
        meter: Meter,
        mesh: Mesh | None,
        starts: np.ndarray,
    ) -> "EstimatedDensity":
        """With valid `starts` (n, dim), and a first idea of the noise."""
        density = cls(rng, target, meter, mesh, starts)
        with meter.unlimited():
            at_init, values = density._repeated(starts[0]), density.values(starts)
            # An honest estimate may be zero now and then, so one that is not will do.
            for i in np.flatnonzero(~np.isfinite(values)):
                values[i] = np.fmax.reduce(density._repeated(starts[i]) if i else at_init)
        check_starts(target, starts, values)
        density.noise = min(_variance(at_init), _ASSUMED_NOISE)
        return density

    def values(self, points: Array) -> np.ndarray:
        """Fresh estimates."""
        self.meter.require(len(points))
        values = []
        for start in range(0, len(points), self.batch_size):
            z = np.ascontiguousarray(points[start : start + self.batch_size].T, float_dtype())
            seeds = self._rng.integers(2**32, size=(2, z.shape[1]), dtype=np.uint32)
            values.append(self._runner.columns(self._kernel, self.batch_size, z, seeds))
        return np.concatenate(values, dtype=np.float64)

    def rounding(self, draws: Round, factor: Array) -> float:
        return float(least_rounding(np.float64(draws.log_evidence)))

    def remarks(self, rng: np.random.Generator, draws: Round) -> tuple[Check, ...]:
        centre = draws.weights @ np.where(draws.weights[:, None] > 0, draws.z, 0.0)
        text = (
            "The density was estimated, with an sd of {noise:.2g} in its logarithm. There was no "
            "search for other modes; pass points near any that you suspect as starts."
        )
        return (note(np.True_, text, noise=np.float64(_variance(self._repeated(centre)) ** 0.5)),)

    def _repeated(self, point: Array) -> np.ndarray:
        return self.values(np.tile(point, (_REPEATS, 1)))


def _variance(log_estimates: np.ndarray) -> float:
    """That of the logarithm of a log-normal with the same relative variance."""
    return float(np.log(max(len(log_estimates) * (usable_weights(log_estimates) ** 2).sum(), 1.0)))


@compiled(static=(0,), quickly=True)
def _estimates(mesh: Mesh | None, target: Density, z: Array, seeds: Array) -> jax.Array:
    """Log-estimates at z (dim, batch), each with the key whose words are in `seeds` (2, batch)."""

    def at_one(z: Array, seed: jax.Array) -> jax.Array:
        if not target.stochastic:
            return free_log_density(target, z)
        return free_log_density(target, z, jax.random.wrap_key_data(seed, impl="threefry2x32"))

    return spread(jax.vmap(at_one, in_axes=-1), mesh, z, seeds)
