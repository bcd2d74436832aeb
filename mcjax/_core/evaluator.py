"""A target's density and derivatives over batches of unconstrained points, on either engine.

`Evaluator` serves NumPy callers. It compiles two small programs for a model, whatever the
number of points, and keeps them for every later target of the same structure and shapes.
`TracedEvaluator` offers the same methods under a trace.
"""

import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcjax._core.arrays import Array, float_dtype, to_device, to_host
from mcjax._core.chunks import chunk_size_for, map_in_chunks
from mcjax._core.density import Density, check_inside, check_start, free_log_density
from mcjax._core.derivatives import Plan, plan_for, second_order
from mcjax._core.lapack import without_deadlock
from mcjax._core.mesh import num_devices
from mcjax._core.progress import Progress
from mcjax._core.staging import abstract
from mcjax._core.threads import in_background, num_threads, quick_compilation

_MOST_HESSIANS_AT_ONCE = 8
_CPU_POINTS, _CPU_HESSIANS = 128, 4  # in a chunk
_BATCH_ENTRIES = 2**17  # in or out, in one call of a program
_CHUNKS_IN_FLIGHT = 64  # bounds the wait for an interrupt
_WORTH_A_THREAD = 1e-3  # seconds of work; several times what it costs to hand it over
_ALIGNMENT = 64  # bytes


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
    """NumPy in, NumPy float64 out. It counts evaluations, and reports them to `progress`."""

    def __init__(
        self, target: Density, progress: Progress | None = None, mesh: Mesh | None = None
    ) -> None:
        self.target, self.space, self.mesh = target, to_host(target.space), mesh
        self.num_evaluations = 0
        self._progress = progress
        self._programs = _programs(*abstract(target), mesh, float_dtype(), jax.default_device.value)
        # Data are placed where the programs want them once, and not at every call.
        self._data = functools.cache(functools.partial(_place, jax.tree.leaves(target)))
        self.plan = self._programs.plan
        self._may_use_threads = self.plan.allows_threads(mesh) and jax.default_backend() == "cpu"

    def start(self) -> Array:
        """`init` in unconstrained space, once it is known to be a valid start."""
        check_inside("init", self.space, self.target.init)
        z = self.space.unconstrain(to_host(self.target.init))
        check_start(self.target, float(self.values(z[None])[0]))
        return z

    def values(self, points: Array) -> Array:
        """Log-densities of points (n, dim), Jacobian included. NaN is passed on."""
        return self._run(self._programs.values, points)

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        """Log-densities (n,), gradients (n, dim) and Hessians (n, dim, dim)."""
        packed, dim = self._run(self._programs.derivatives, points), points.shape[1]
        return packed[:, 0], packed[:, 1 : dim + 1], packed[:, dim + 1 :].reshape(-1, dim, dim)

    def count(self, evaluations: int) -> None:
        """Record evaluations, those made by other programs too."""
        self.num_evaluations += evaluations
        if self._progress is not None:
            self._progress.advance(evaluations)

    def _run(self, program: "_Program", points: Array) -> Array:
        run, results = functools.partial(program, self._data(program.sharding)), []
        in_flight = program.chunk_size * _CHUNKS_IN_FLIGHT
        for start in range(0, len(points), in_flight):
            some = points[start : start + in_flight]
            first, *others = program.shares_of(some) if self._may_use_threads else [some]
            elsewhere = [in_background(run, share) for share in others]
            results += [run(first), *(future.result() for future in elsewhere)]
            self.count(len(some))
        return np.concatenate(results, dtype=np.float64)


def _hessians_at_once(plan: Plan, dim: int) -> int:
    return min(_MOST_HESSIANS_AT_ONCE, chunk_size_for(plan.footprint * dim, fewest=1))


def _packed_derivatives(plan: Plan, target: Density, z: Array) -> Array:
    """One array, because each one that comes back to the host costs as much as a small model."""
    return jnp.concatenate([part.ravel() for part in second_order(plan, target, z)])


def _place(leaves: list[Array], sharding: NamedSharding | None) -> list[Array]:
    """The target's arrays, wherever the user has put them, on the devices of a program."""
    if sharding is not None:
        return jax.device_put(jax.device_get(leaves), sharding)
    return to_device([np.asarray(a) if getattr(a, "committed", True) else a for a in leaves])


class _Program:
    """A function of (target, one point), compiled in the background for a batch of points.

    It loops over only the chunks of the batch that are filled. So one compilation serves both
    a line search, which pays for no padding, and thousands of draws, which need few calls.
    """

    def __init__(
        self,
        function: Callable[[Density, Array], Array],
        target: Density,
        shape: tuple[int, ...],
        chunk_size: int,
        mesh: Mesh | None,
        options: dict[str, Any],
    ) -> None:
        leaves, structure = jax.tree.flatten(target)
        self.chunk_size, dim = chunk_size * num_devices(mesh), target.space.dim
        fitting = _BATCH_ENTRIES // (self.chunk_size * max(dim, math.prod(shape)))
        self.num_chunks = min(max(fitting, 1), _CHUNKS_IN_FLIGHT)
        self._batch = jax.ShapeDtypeStruct((self.num_chunks, self.chunk_size, dim), float_dtype())

        def over_batch(leaves: list[Array], chunks: Array, num_filled: Array) -> Array:
            leaves, chunks = without_deadlock((leaves, chunks))
            at_one = functools.partial(function, structure.unflatten(leaves))

            def fill(i: Array, results: Array) -> Array:
                chunk = jax.lax.dynamic_index_in_dim(chunks, i, keepdims=False)
                result = map_in_chunks(at_one, chunk, chunk_size, mesh)
                return jax.lax.dynamic_update_index_in_dim(results, result, i, 0)

            empty = jnp.zeros((*chunks.shape[:2], *shape), chunks.dtype)
            return jax.lax.fori_loop(np.uint32(0), num_filled, fill, empty).reshape(-1, *shape)

        is_spread = mesh is not None and mesh.size > 1
        self.sharding = NamedSharding(mesh, PartitionSpec()) if mesh and is_spread else None
        shardings: dict[str, Any] = {"in_shardings": self.sharding} if is_spread else {}
        # Lowering stays in this thread, which has the user's JAX settings.
        lowered = jax.jit(over_batch, **shardings).lower(leaves, self._batch, np.uint32(0))
        self._compiled: Future[Any] = in_background(_compile, lowered, options)
        self._least_seconds: float | None = None  # that a chunk has taken

    def __call__(self, data: list[Array], points: Array) -> np.ndarray:
        self._compiled.result()
        began, size = time.perf_counter(), self.chunk_size * self.num_chunks
        batches = [points[i : i + size] for i in range(0, len(points), size)]
        outputs = [(self._start(data, batch), len(batch)) for batch in batches]
        results = np.concatenate([np.asarray(output)[:count] for output, count in outputs])
        seconds = (time.perf_counter() - began) / -(-len(points) // self.chunk_size)
        self._least_seconds = min(self._least_seconds or seconds, seconds)
        return results

    def shares_of(self, points: Array) -> list[Array]:
        """One for each thread that would repay its use, since XLA runs a small loop on one core.

        They are whole chunks, so the results do not depend on how many there are.
        """
        chunks = -(-len(points) // self.chunk_size)
        worthwhile = int(chunks * (self._least_seconds or 0.0) / _WORTH_A_THREAD)
        size = self.chunk_size * -(-chunks // max(min(worthwhile, num_threads()), 1))
        return [points[i : i + size] for i in range(0, len(points), size)]

    def _start(self, data: list[Array], points: Array) -> Array:
        """Start on at most a batch of points. Rows of the result beyond them mean nothing."""
        num_filled = -(-len(points) // self.chunk_size)
        chunks = _aligned_empty(self._batch.shape, self._batch.dtype)
        filled = chunks[:num_filled].reshape(-1, points.shape[1])
        with np.errstate(over="ignore"):
            filled[: len(points)], filled[len(points) :] = points, points[0]
        return self._compiled.result()(data, chunks, np.uint32(num_filled))


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that XLA's CPU backend reads in place, where it would copy an ordinary one."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw, offset=-raw.ctypes.data % _ALIGNMENT)


class _Programs:
    def __init__(self, target: Density, mesh: Mesh | None) -> None:
        self.plan = plan_for(target)
        footprint, dim = self.plan.footprint, target.space.dim
        points, hessians = chunk_size_for(footprint), _hessians_at_once(self.plan, dim)
        if jax.default_backend() == "cpu":  # where padding is work, and not idle cores
            points = _CPU_POINTS if footprint * _CPU_POINTS <= 2**20 else points
            hessians = min(hessians, _CPU_HESSIANS)
        # A small Hessian is hundreds of small operations, and threads only slow them down.
        options = {"xla_cpu_multi_thread_eigen": False} if footprint * dim < 2**16 else {}
        packed = functools.partial(_packed_derivatives, self.plan)
        self.derivatives = _Program(packed, target, (1 + dim + dim**2,), hessians, None, options)
        # Second, so that it is lowered while the longer compilation is under way.
        self.values = _Program(free_log_density, target, (), points, mesh, {})


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with the options if this version of XLA knows them, and else without."""
    try:
        return lowered.compile(compiler_options=options | quick_compilation())
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" not in str(error):
            raise
    return lowered.compile()


@functools.lru_cache(maxsize=64)
def _programs(structure: Any, leaves: tuple, mesh: Mesh | None, *settings: Any) -> _Programs:
    return _Programs(structure.unflatten(leaves), mesh)
