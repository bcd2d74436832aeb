"""A target's density and derivatives over batches of unconstrained points, on either engine.

`Evaluator` serves NumPy callers. It compiles two small programs for a model, whatever the
number of points, and keeps them for every later target of the same structure and shapes.
`TracedEvaluator` offers the same methods under a trace.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcjax._core.arrays import Array, PyTree, float_dtype, to_device, to_host
from mcjax._core.chunks import chunk_size_for, map_in_chunks
from mcjax._core.derivatives import Plan, abstract, plan_for, second_order
from mcjax._core.mesh import num_devices
from mcjax._core.progress import Progress
from mcjax._core.target import Target, check_inside, check_start, free_log_density

_MOST_HESSIANS_AT_ONCE = 8
_CHUNKS_IN_FLIGHT = 64  # bounds the wait for an interrupt


class TracedEvaluator:
    def __init__(self, target: Target) -> None:
        self.target, self.plan = target, plan_for(target)

    def values(self, points: Array) -> Array:
        """Log-densities of points (n, dim), Jacobian included. NaN is passed on."""
        density = functools.partial(free_log_density, self.target)
        return map_in_chunks(density, points, chunk_size_for(self.plan.footprint))

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        """Log-densities (n,), gradients (n, dim) and Hessians (n, dim, dim)."""
        at_once = _hessians_at_once(self.plan, points.shape[1])
        return map_in_chunks(
            functools.partial(second_order, self.plan, self.target), points, at_once
        )


class Evaluator:
    """NumPy in, NumPy float64 out. It counts evaluations, and reports them to `progress`."""

    def __init__(
        self, target: Target, progress: Progress | None = None, mesh: Mesh | None = None
    ) -> None:
        self.target, self.space, self.mesh = target, to_host(target.space), mesh
        self.num_evaluations = 0
        self._progress = progress
        self._programs = _programs(*abstract(target), mesh, float_dtype(), jax.default_device.value)
        # Data are placed where each program wants them once, and not at every call.
        self._data = functools.cache(lambda program: program.place(jax.tree.leaves(target)))
        self.plan = self._programs.plan

    def start(self) -> Array:
        """`init` in unconstrained space, once it is known to be a valid start."""
        check_inside("init", self.space, self.target.init)
        z = self.space.unconstrain(to_host(self.target.init))
        check_start(self.target, float(self.values(z[None])[0]))
        return z

    def values(self, points: Array) -> Array:
        """Log-densities of points (n, dim), Jacobian included. NaN is passed on."""
        return self._run(self._programs.values, points)[0]

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        """Log-densities (n,), gradients (n, dim) and Hessians (n, dim, dim)."""
        value, gradient, hessian = self._run(self._programs.derivatives, points)
        return value, gradient, hessian

    def count(self, evaluations: int) -> None:
        """Record evaluations, those made by other programs too."""
        self.num_evaluations += evaluations
        if self._progress is not None:
            self._progress.advance(evaluations)

    def _run(self, program: "_Program", points: Array) -> list[Array]:
        size, count = program.chunk_size, len(points)
        padded = np.empty((-(-count // size), size, points.shape[1]), float_dtype())
        with np.errstate(over="ignore"):
            flat = padded.reshape(-1, points.shape[1])
            flat[:count], flat[count:] = points, points[0]
        compiled, data, results = program.compiled.result(), self._data(program), []
        for start in range(0, len(padded), _CHUNKS_IN_FLIGHT):
            pending = [compiled(data, chunk) for chunk in padded[start:][:_CHUNKS_IN_FLIGHT]]
            results += [[np.asarray(part) for part in outputs] for outputs in pending]
            self.count(min(count - start * size, len(pending) * size))
        return [
            np.concatenate(parts, dtype=np.float64)[:count] for parts in zip(*results, strict=True)
        ]


def _hessians_at_once(plan: Plan, dim: int) -> int:
    return min(_MOST_HESSIANS_AT_ONCE, chunk_size_for(plan.footprint * dim, fewest=1))


class _Program:
    """A function of (target, one point), compiled in the background for a chunk of points."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        target: Target,
        chunk_size: int,
        mesh: Mesh | None,
        options: dict[str, Any],
    ) -> None:
        leaves, structure = jax.tree.flatten(target)

        def over_chunk(leaves: list[Array], points: Array) -> list[Array]:
            at_one = functools.partial(function, structure.unflatten(leaves))
            return jax.tree.leaves(map_in_chunks(at_one, points, chunk_size, mesh))

        self.chunk_size = chunk_size * num_devices(mesh)
        is_spread = mesh is not None and mesh.size > 1
        self._sharding = NamedSharding(mesh, PartitionSpec()) if mesh and is_spread else None
        shardings: dict[str, Any] = {"in_shardings": self._sharding} if is_spread else {}
        points = jax.ShapeDtypeStruct((self.chunk_size, target.space.dim), float_dtype())
        # Lowering stays in this thread, which has the user's JAX settings.
        lowered = jax.jit(over_chunk, **shardings).lower(leaves, points)
        self.compiled: Future[Any] = _compilers().submit(_compile, lowered, options)

    def place(self, leaves: list[Array]) -> list[Array]:
        """The target's arrays, wherever the user has put them, on this program's devices."""
        if self._sharding is not None:
            return jax.device_put(jax.device_get(leaves), self._sharding)
        return [to_device(np.asarray(a)) if getattr(a, "committed", True) else a for a in leaves]


class _Programs:
    def __init__(self, target: Target, mesh: Mesh | None) -> None:
        self.plan = plan_for(target)
        footprint, dim = self.plan.footprint, target.space.dim
        self.values = _Program(free_log_density, target, chunk_size_for(footprint), mesh, {})
        # A small Hessian is hundreds of small operations, and threads only slow them down.
        options = {"xla_cpu_multi_thread_eigen": False} if footprint * dim < 2**16 else {}
        hessian = functools.partial(second_order, self.plan)
        self.derivatives = _Program(
            hessian, target, _hessians_at_once(self.plan, dim), None, options
        )


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with the options if this version of XLA knows them, and else without."""
    if jax.__version_info__ < (0, 11):  # the older loop emitters compile 40% sooner
        options = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        return lowered.compile(compiler_options=options)
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" not in str(error):
            raise
    return lowered.compile()


@functools.lru_cache(maxsize=64)
def _programs(structure: Any, leaves: tuple, mesh: Mesh | None, *settings: Any) -> _Programs:
    return _Programs(structure.unflatten(leaves), mesh)


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(2, thread_name_prefix="mcjax-compile")
