"""A target's density and derivatives over batches of unconstrained points, on either engine.

`Evaluator` serves NumPy callers. It compiles two small programs for a model, whatever the
number of points, and keeps them for every later target of the same structure and shapes.
`TracedEvaluator` offers the same methods under a trace.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density, check_inside, check_start, free_log_density
from mcjax._core.derivatives import Plan, Work, footprint_of, plan_for, second_order
from mcjax._engine.arrays import Array, float_dtype, to_host
from mcjax._engine.backend import MOST_ENTRIES, chunk_size_for, is_cpu, placement
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.meter import Meter
from mcjax._engine.pointwise import Pointwise, WithData
from mcjax._engine.runner import Runner
from mcjax._engine.staging import abstract

_MOST_HESSIANS_AT_ONCE = 8
_FEW_POINTS, _CPU_HESSIANS = 128, 4  # in a chunk
_MANY_POINTS = 1024  # for which an accelerator has a second program, with wide chunks
_CPU_ENTRIES = 2**20  # in a chunk of that many points, at most
_MOST_TO_LOOK_AHEAD = 16  # dimensions; beyond, a whole ladder's Hessians are too many to download
_SMALL_HESSIAN = 2**16  # entries; it is hundreds of small operations, which threads slow down


class TracedEvaluator:
    def __init__(self, target: Density) -> None:
        self.target, self.plan = target, plan_for(target)

    def values(self, points: Array) -> Array:
        """Log-densities of points (n, dim), Jacobian included. NaN is passed on."""
        density = functools.partial(free_log_density, self.target)
        num_chunks = -(-len(points) // chunk_size_for(self.plan.footprint))
        return map_in_chunks(density, points, -(-len(points) // max(num_chunks, 1)))

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        """Log-densities (n,), gradients (n, dim) and Hessians (n, dim, dim)."""
        at_once = _hessians_at_once(self.plan, points.shape[1])
        return map_in_chunks(
            functools.partial(second_order, self.plan, self.target), points, at_once
        )


class Evaluator:
    """NumPy in, NumPy float64 out. Every evaluation is charged to the `meter`.

    Unless it `has_hessians` it gives only values, and compiles nothing else.
    """

    def __init__(
        self,
        target: Density,
        meter: Meter | None = None,
        mesh: Mesh | None = None,
        has_hessians: bool = True,
    ) -> None:
        self.target, self.space, self.mesh = target, to_host(target.space), mesh
        self.meter = meter or Meter()
        self.plan, form = plan_for(target, has_hessians), abstract(target)
        self.work = Work.of(self.plan.work, self.space.dim)
        if has_hessians:
            self._derivatives = _hessian_program(*form, float_dtype(), placement()).on(target)
        # Second, so that it is lowered while the longer compilation is under way.
        self._values = _value_program(*form, mesh, True, float_dtype(), placement()).on(target)
        self.runner = Runner(self.meter, self.plan.allows_threads(mesh))
        self._foreseen: dict[bytes, np.ndarray] = {}

    def start(self) -> Array:
        """`init` in unconstrained space, once it is known to be a valid start."""
        check_inside("init", self.space, self.target.init)
        z = self.space.unconstrain(to_host(self.target.init))
        check_start(self.target, float(self.values(z[None])[0]))
        return z

    def values(self, points: Array) -> Array:
        """Log-densities of points (n, dim), Jacobian included. NaN is passed on."""
        program = self._values if len(points) <= _MANY_POINTS or is_cpu() else self._many_values
        values = self.runner.rows(program, np.asarray(points), work=self.work.value)
        self.meter.note_pace(program.chunk_size, program.seconds_per_chunk or 0.0, True)
        return values

    @functools.cached_property
    def _many_values(self) -> WithData:
        settings = self.mesh, False, float_dtype(), placement()
        return _value_program(*abstract(self.target), *settings).on(self.target)

    def trial_values(self, points: Array) -> Array:
        """As `values`. Small Hessians cost an accelerator less than a launch, so they come too."""
        if not _looks_ahead(self.plan, self.space.dim):
            return self.values(points)
        packed = self.runner.rows(
            self._derivatives, points := np.asarray(points), work=self.work.value
        )
        self._foreseen |= _by_point(points, packed)
        return packed[:, 0]

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        """Log-densities (n,), gradients (n, dim) and Hessians (n, dim, dim)."""
        points, dim = np.asarray(points), points.shape[1]
        known = [self._foreseen.get(point.tobytes()) for point in points]
        if known and all(row is not None for row in known):
            self.runner.charge(len(points), work=self.work.hessian)
            packed = np.array(known)
        else:
            packed = self.runner.rows(self._derivatives, points, work=self.work.hessian)
        if _looks_ahead(self.plan, dim):  # an ascent whose trials all fail stays where it is
            self._foreseen = _by_point(points, packed)
        return packed[:, 0], packed[:, 1 : dim + 1], packed[:, dim + 1 :].reshape(-1, dim, dim)


def _hessians_at_once(plan: Plan, dim: int) -> int:
    return min(_MOST_HESSIANS_AT_ONCE, chunk_size_for(plan.footprint * dim, fewest=1))


def _by_point(points: np.ndarray, rows: np.ndarray) -> dict[bytes, np.ndarray]:
    return {point.tobytes(): row for point, row in zip(points, rows, strict=True)}


def _is_small(plan: Plan, dim: int) -> bool:
    return plan.footprint * dim < _SMALL_HESSIAN


def _looks_ahead(plan: Plan, dim: int) -> bool:
    return not is_cpu() and _is_small(plan, dim) and dim <= _MOST_TO_LOOK_AHEAD


def _packed_derivatives(plan: Plan, target: Density, z: Array) -> Array:
    """One array, because each one that comes back to the host costs as much as a small model."""
    return jnp.concatenate([part.ravel() for part in second_order(plan, target, z)])


@functools.lru_cache(maxsize=64)
def _value_program(
    structure: Any, leaves: tuple, mesh: Mesh | None, are_few: bool, *settings: Any
) -> Pointwise:
    target = structure.unflatten(leaves)
    footprint = footprint_of(target)
    # A search asks for few points at a time, and pays for any padding.
    is_few = footprint * _FEW_POINTS <= _CPU_ENTRIES if is_cpu() else are_few
    points = (
        min(_FEW_POINTS, MOST_ENTRIES // footprint or 1) if is_few else chunk_size_for(footprint)
    )
    return Pointwise(free_log_density, target, target.space.dim, (), points, mesh)


@functools.lru_cache(maxsize=64)
def _hessian_program(structure: Any, leaves: tuple, *settings: Any) -> Pointwise:
    target = structure.unflatten(leaves)
    plan, dim = plan_for(target), target.space.dim
    at_once = min(
        _hessians_at_once(plan, dim), _CPU_HESSIANS if is_cpu() else _MOST_HESSIANS_AT_ONCE
    )
    packed, shape = functools.partial(_packed_derivatives, plan), (1 + dim + dim**2,)
    at_once = _FEW_POINTS if _looks_ahead(plan, dim) else at_once
    return Pointwise(packed, target, dim, shape, at_once, is_single_threaded=_is_small(plan, dim))
