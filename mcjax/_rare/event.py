"""The density and the score at batches of points: the only code here that is compiled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density, log_density_at
from mcjax._core.space import Space
from mcjax._core.validation import explaining_trace_errors, returned_scalar
from mcjax._distributions.joint import Joint
from mcjax._distributions.supports import discrete_leaves
from mcjax._engine.arrays import Array, PyTree, namespace, to_device, to_host
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.meter import Meter
from mcjax._engine.pointwise import InChunks
from mcjax._engine.progress import Progress
from mcjax._engine.records import record, replace, static
from mcjax._engine.runner import Runner
from mcjax._engine.staging import Staged, compiled, stage, staged
from mcjax._rare.frames import NormalFrame, sharpen

LARGEST_INTEGER = 2**30  # beyond it a cast may wrap round


class ScoredPoints(NamedTuple):
    u: Array  # (n, dim)
    log_density: Array  # of u, normalised
    margin: Array  # score − threshold; −inf where the score is NaN or the density zero

    def select(self, which: Any) -> "ScoredPoints":
        return ScoredPoints(*(part[which] for part in self))

    def where(self, keep: Array, other: "ScoredPoints") -> "ScoredPoints":
        pairs = zip(self, other, strict=True)
        return ScoredPoints(*(np.where(keep, mine.T, theirs.T).T for mine, theirs in pairs))

    @property
    def hits(self) -> "ScoredPoints":
        return self.select(self.margin > 0)

    @property
    def size(self) -> int:
        return len(self.u)


class Witnesses(NamedTuple):
    """Points inside the event, each standing for a known probability."""

    points: ScoredPoints
    log_masses: Array


def join(*groups: ScoredPoints) -> ScoredPoints:
    return ScoredPoints(*map(np.concatenate, zip(*groups, strict=True)))


@record
class ScoredDensity:
    """A density and a score. A pytree, so that new data or parameters reuse compiled code."""

    density: Density | Joint
    space: Space
    score: Staged
    dtypes: tuple[np.dtype, ...] = static()  # of the leaves of a draw
    are_discrete: tuple[bool, ...] = static()

    @classmethod
    def of(
        cls, density: Density | Joint, space: Space, draw: PyTree, score: Any
    ) -> "ScoredDensity":
        remedy = "Take .max() for the event that any entry exceeds the threshold, .min() for all."

        def checked(x: PyTree) -> Array:
            with explaining_trace_errors("score"):
                value = score(x)
            return returned_scalar("score", value, remedy)

        dtypes = tuple(leaf.dtype for leaf in jax.tree.leaves(draw))
        discrete = discrete_leaves(density) if isinstance(density, Joint) else [False] * len(dtypes)
        return cls(staged(density), space, stage(checked, draw), dtypes, tuple(discrete))

    def draw_at(self, z: Array) -> tuple[PyTree, Array]:
        """An integer owns the unit interval around it, which turns its mass into a density."""
        x, log_det = self.space.constrain(z)
        leaves = jax.tree.leaves(x)
        for i, dtype in enumerate(self.dtypes):
            if self.are_discrete[i]:
                fits = abs(leaves[i]).max() < LARGEST_INTEGER
                log_det = namespace(z).where(fits, log_det, -np.inf)
                leaves[i] = leaves[i].round().astype(dtype)
        return self.space.structure.unflatten(leaves), log_det

    def log_density_at(self, z: Array) -> Array:
        x, log_det = self.draw_at(z)
        if isinstance(self.density, Density):
            return log_density_at(self.density, x) + log_det
        return self.density.log_prob(x) + log_det

    def score_at(self, z: Array) -> Array:
        return self.score(self.draw_at(z)[0])


@compiled()
def _values(model: ScoredDensity, z: Array) -> Array:
    return map_in_chunks(lambda z: jnp.stack([model.log_density_at(z), model.score_at(z)]), z)


@compiled()
def _gradients(model: ScoredDensity, z: Array) -> Array:
    """(n, 2, 1 + dim): the value and the gradient, of the log-density and of the score."""

    def both(z: Array) -> Array:
        return jnp.stack([_with_gradient(f, z) for f in (model.log_density_at, model.score_at)])

    return map_in_chunks(both, z)


def _with_gradient(function: Callable[[Array], Array], z: Array) -> Array:
    try:
        value, gradient = jax.value_and_grad(function)(z)
    except (TypeError, ValueError, NotImplementedError):  # a while loop, or a callback
        value, gradient = function(z), jnp.full_like(z, jnp.nan)
    return jnp.concatenate([value[None], gradient])


class Event:
    """score > threshold, seen from NumPy. It keeps the accounts of the whole run.

    Every call evaluates whole batches of `batch_size` points, so that each program is compiled
    once. Padding is counted, and so is a gradient, as one evaluation beyond its value.
    """

    frame: NormalFrame
    log_normalizer = 0.0

    def __init__(
        self, model: ScoredDensity, threshold: float, budget: int, progress: Progress
    ) -> None:
        self.model, self.threshold, self.budget, self.progress = model, threshold, budget, progress
        self.space, self.dim = to_host(model.space), model.space.dim
        self.batch_size = 64 if budget >= 60_000 else 16 if budget >= 10_000 else 4
        self.meter, self.num_undefined = Meter(bar=progress), 0
        self._runner = Runner(self.meter)
        self.highest_margin = -np.inf
        self._placed = to_device(model)

    @property
    def num_evaluations(self) -> int:
        return self.meter.num_evaluations

    @property
    def remaining(self) -> int:
        return self.budget - self.num_evaluations

    def batch(self, wanted: float) -> int:
        """`wanted` rounded up to whole batches, or as many of those as the budget has left."""
        count = int(np.ceil(min(wanted, self.budget) / self.batch_size))
        return max(0, min(count, self.remaining // self.batch_size)) * self.batch_size

    def at_free(self, z: Array) -> tuple[Array, Array]:
        """Log-densities and margins of unconstrained points."""
        return self._read(*self._run(_values, z, cost=1).T)

    def sharpen(
        self, loc: Array, factor: Array, z: Array, columns: Array
    ) -> tuple[Array, Array, bool]:
        """`frames.sharpen` for some columns of plain draws, if the budget runs to it."""
        z = z[: self.batch(3 * columns.size + self.batch_size)]
        if not 2 * columns.size < len(z) < self.remaining / 16:
            return loc, factor, False
        gradients = self._run(_gradients, z, cost=2)[:, 0, 1:]
        return sharpen(loc, factor, z[:, columns], gradients[:, columns])

    def at(self, u: Array) -> ScoredPoints:
        z, log_det = self.frame.to_free(u)
        log_density, margin = self.at_free(z)
        return ScoredPoints(u, log_density + log_det, margin)

    def with_gradients(self, u: Array) -> tuple[ScoredPoints, Array, Array]:
        """The points, and the gradients of their log-densities and of their margins."""
        z, log_det = self.frame.to_free(u)
        results = self._run(_gradients, z, cost=2)
        log_density, margin = self._read(*results[:, :, 0].T)
        uphill, outward = (self.frame.pull_back(u, results[:, i, 1:]) for i in (0, 1))
        uphill[:, self.frame.tabulated] = -u[:, self.frame.tabulated]  # normal by construction
        uphill = np.where(np.isfinite(uphill), uphill, -u)
        return ScoredPoints(u, log_density + log_det, margin), uphill, outward

    def draws_at(self, z: Array) -> PyTree:
        return replace(self.model, space=self.space).draw_at(z)[0]

    def _read(self, log_density: Array, score: Array) -> tuple[Array, Array]:
        possible = np.isfinite(log_density)
        self.num_undefined += int((possible & np.isnan(score)).sum())
        margin = np.where(possible & ~np.isnan(score), score - self.threshold, -np.inf)
        self.highest_margin = max(self.highest_margin, margin.max())
        return np.where(possible, log_density - self.log_normalizer, -np.inf), margin

    def _run(self, kernel: Callable[[ScoredDensity, Array], Array], z: Array, cost: int) -> Array:
        program = InChunks(functools.partial(kernel, self._placed), self.batch_size)
        padded = np.resize(z, (-(-len(z) // self.batch_size) * self.batch_size, self.dim))
        return self._runner.rows(program, padded, cost)[: len(z)]
