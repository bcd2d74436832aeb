"""A Hessian of the latents, with the order in which to factorise it and the engine that does."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._engine.arrays import Array, PyTree, namespace, to_device, under_trace, widened
from mcjax._engine.mesh import spread
from mcjax._engine.sparse import add_at, take
from mcjax._engine.staging import compiled
from mcjax._latent.batches import Curvature, Hessian, working
from mcjax._latent.fusion import Fused
from mcjax._latent.linalg import factor as factors
from mcjax._latent.linalg.elimination import eliminate
from mcjax._latent.linalg.factor import Factor
from mcjax._latent.linalg.schedule import FactorSchedule

_WORK_OF_ARITHMETIC = 4
_MOST_HOST_LEVELS = 32  # each takes a dozen calls of NumPy, where XLA has one loop for them all


class Structure:
    """It never changes."""

    def __init__(self, hessian: Hessian) -> None:
        self.hessian, self.batches = hessian, hessian.batches
        self.is_quadratic = hessian.is_quadratic
        self.elimination = eliminate(hessian.pattern, hessian.is_definite, hessian.first)
        schedule, batches = self.elimination.schedule, self.batches
        self._slots = self.elimination.locate(hessian.rows, hessian.columns)
        num_updates = sum(level.work for level in schedule.levels)
        self._arithmetic = num_updates + len(schedule.core) ** 3 / 100  # of a factorisation
        is_short = len(schedule.levels) <= _MOST_HOST_LEVELS
        self._is_on_host = (is_short or not batches.is_padded) and not batches.num_totals
        self.fused = Fused(batches.runner) if batches.is_fused else None
        if not self._is_on_host:
            self._precompile()

    @functools.cached_property
    def schedule(self) -> FactorSchedule:
        """For JAX."""
        with jax.ensure_compile_time_eval():
            return to_device(self.elimination.schedule.in_chunks())

    @property
    def cost(self) -> float:
        """Of a Newton step, roughly, in evaluations of the density."""
        return self.hessian.cost + self.factor_cost

    @property
    def fit_cost(self) -> float:
        """From a good start: one step to move and, unless that is exact, one to see it arrive."""
        return self.cost * (1 if self.is_quadratic else 2)

    @property
    def factor_cost(self) -> float:
        return self._arithmetic / (10 * self.batches.footprint)

    def at_once(
        self, name: Hashable, function: Callable, cost: float, settings: PyTree, *batch: PyTree
    ) -> Any:
        """`function(settings, *batch)`, of `cost` evaluations a draw: one launch, if it can be."""
        if self.fused is None:
            return function(settings, *batch)
        count, batches = jax.tree.leaves(batch)[0].shape[-1], self.batches
        batches.meter.charge(count * math.ceil(cost), count * cost * batches.work)
        return jax.tree.map(
            lambda x: x if x.dtype == bool else widened(x),
            self.fused(name, function, batches.width, settings, *batch),
        )

    def factorise(self, curvature: Curvature, extra_diagonal: Array | None = None) -> Factor:
        schedule = self.elimination.schedule
        batches = self.batches
        xp = namespace(curvature.entries)
        entries = xp.zeros((schedule.num_entries, len(curvature.value)), batches.dtype)
        if xp is np:
            entries[self._slots] = curvature.entries
        else:
            entries = add_at(entries, self._slots, curvature.entries)
        if extra_diagonal is not None:
            entries = add_at(entries, schedule.places, extra_diagonal)
        low_rank = working(curvature.basis), working(curvature.coupling)
        if xp is not np:
            return factors.factorise(self.schedule, entries, *low_rank)
        batches.meter.count(0, _WORK_OF_ARITHMETIC * self._arithmetic * len(curvature.value))
        if self._is_on_host:
            with np.errstate(all="ignore"):
                return factors.factorise(schedule, entries, *low_rank)
        kernel = functools.partial(_factorise, batches.mesh, self.schedule)
        return batches.runner.columns(kernel, batches.width, working(entries), *low_rank, cost=0)

    def whiten(self, factor: Factor, gradient: Array) -> Array:
        return self._apply(factors.whiten, factor, gradient)

    def colour(self, factor: Factor, white: Array) -> Array:
        return self._apply(factors.colour, factor, white)

    def solve(self, factor: Factor, gradient: Array) -> Array:
        return self.colour(factor, self.whiten(factor, gradient))

    def standardise(self, factor: Factor, offset: Array) -> Array:
        return factors.standardise(self.elimination.schedule, factor, offset)

    def log_det_slopes(self, factor: Factor) -> np.ndarray:
        """For each of a `Curvature`'s entries."""
        return factors.log_det_slopes(self.elimination.schedule, factor)[self._slots]

    def widths(self, factor: Factor) -> Array:
        """Each latent's sd (n, batch), given those that are eliminated after it."""
        return widened(take(factor.scales, self.elimination.schedule.places))

    def resolves(self, factor: Factor, mean: Array) -> Array:
        """Whether each fit of a batch is wider than a step of floating point, in every latent."""
        xp = namespace(mean)
        return ~xp.any(self.widths(factor) < self.batches.epsilon * xp.abs(mean), axis=0)

    def _precompile(self) -> None:
        """The two substitutions, while the caller waits for the factorisation."""
        batches, schedule = self.batches, self.elimination.schedule
        rank, size, core = 2 * batches.num_totals, batches.size, len(schedule.core)

        def blank(*shape: int) -> Array:
            return working(np.zeros((*shape, batches.width)))

        sparse_part = blank(len(schedule.rows)), blank(size), blank(core, core)
        factor = Factor(*sparse_part, blank(rank, size), blank(rank), blank(), blank() > 0)
        for operation in (factors.whiten, factors.colour):
            batches.runner.precompile(self._solver(operation), blank(size), factor)

    def _apply(self, operation: Callable[..., Array], factor: Factor, x: Array) -> Array:
        if under_trace():
            return operation(self.schedule, factor, x)
        if self._is_on_host:
            with np.errstate(all="ignore"):
                return np.asarray(operation(self.elimination.schedule, factor, x), np.float64)
        runner, width, kernel = self.batches.runner, self.batches.width, self._solver(operation)
        return np.asarray(runner.columns(kernel, width, working(x), factor, cost=0), np.float64)

    def _solver(self, operation: Callable[..., Array]) -> Callable[..., Array]:
        return functools.partial(_solve, operation, self.batches.mesh, self.schedule)


@compiled(static=(0,), quickly=True)
def _factorise(mesh: Mesh | None, schedule: FactorSchedule, *matrix: Array) -> Factor:
    return spread(functools.partial(factors.factorise, schedule), mesh, *matrix)


@compiled(static=(0, 1), quickly=True)
def _solve(
    operation: Callable[..., Array],
    mesh: Mesh | None,
    schedule: FactorSchedule,
    x: Array,
    factor: Factor,
) -> jax.Array:
    return spread(functools.partial(operation, schedule), mesh, factor, x)
