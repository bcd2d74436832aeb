"""A function of one point, compiled once for any number of points."""

import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcjax._engine.arrays import Array, PyTree, float_dtype, to_device
from mcjax._engine.backend import is_cpu, quick_compilation
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.lapack import without_deadlock
from mcjax._engine.mesh import num_devices
from mcjax._engine.runner import CHUNKS_IN_FLIGHT
from mcjax._engine.threads import in_background
from mcjax._engine.traffic import download, launch

_BATCH_ENTRIES = 2**17  # in or out, in one call of a program
_CHUNKS_THAT_TRAVEL = 8
_ALIGNMENT = 64  # bytes


class Pointwise:
    """`function(data, point)` over a batch of points, compiled in the background.

    It loops over only the chunks of the batch that are filled. So one compilation serves both
    a line search, which pays for no padding, and thousands of draws, which need few calls.

    Args:
        function: From a pytree of data and a point (dim,) to an array.
        data: Such a pytree, of which only the shapes matter.
        dim: The length of a point.
        shape: That of a result.
        chunk_size: For each device.
        mesh: Devices to share the chunks among.
        is_single_threaded: Whether it is so small that XLA's threads would only slow it down.
    """

    def __init__(
        self,
        function: Callable[[Any, Array], Array],
        data: PyTree,
        dim: int,
        shape: tuple[int, ...],
        chunk_size: int,
        mesh: Mesh | None = None,
        is_single_threaded: bool = False,
    ) -> None:
        leaves, structure = jax.tree.flatten(data)
        self.chunk_size = chunk_size * num_devices(mesh)
        fitting = _BATCH_ENTRIES // (self.chunk_size * max(dim, math.prod(shape)))
        # The whole batch travels to an accelerator and back, however little of it is filled.
        self._num_chunks = min(
            max(fitting, 1), CHUNKS_IN_FLIGHT if is_cpu() else _CHUNKS_THAT_TRAVEL
        )
        self._batch = jax.ShapeDtypeStruct((self._num_chunks, self.chunk_size, dim), float_dtype())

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
        self._sharding = NamedSharding(mesh, PartitionSpec()) if mesh and is_spread else None
        shardings: dict[str, Any] = {"in_shardings": self._sharding} if is_spread else {}
        # Lowering stays in this thread, which has the user's JAX settings.
        self._source = jax.jit(over_batch, **shardings)
        lowered = self._source.lower(leaves, self._batch, np.uint32(0))
        options = {"xla_cpu_multi_thread_eigen": False} if is_single_threaded and is_cpu() else {}
        self._compiled: Future[Any] = in_background(
            _compile, lowered, options | quick_compilation(leaves)
        )
        self.seconds_per_chunk: float | None = None

    def on(self, data: PyTree) -> "WithData":
        """With data placed where the program wants them, wherever the user has put them."""
        leaves = jax.tree.leaves(data)
        if self._sharding is not None:
            return WithData(self, jax.device_put(jax.device_get(leaves), self._sharding))
        free = [np.asarray(a) if getattr(a, "committed", True) else a for a in leaves]
        return WithData(self, to_device(free))

    def wait(self) -> None:
        """Until it is compiled."""
        self._compiled.result()

    def __call__(self, leaves: list[Array], points: np.ndarray) -> np.ndarray:
        self.wait()
        began, size = time.perf_counter(), self.chunk_size * self._num_chunks
        batches = [points[i : i + size] for i in range(0, len(points), size)]
        outputs = [(self._start(leaves, batch), len(batch)) for batch in batches]
        results = np.concatenate([download(output)[:count] for output, count in outputs])
        seconds = (time.perf_counter() - began) / -(-len(points) // self.chunk_size)
        self.seconds_per_chunk = min(self.seconds_per_chunk or seconds, seconds)
        return results

    def _start(self, leaves: list[Array], points: np.ndarray) -> Array:
        """Start on at most a batch of points. Rows of the result beyond them mean nothing."""
        num_filled = -(-len(points) // self.chunk_size)
        chunks = _aligned_empty(self._batch.shape, self._batch.dtype)
        filled = chunks[:num_filled].reshape(-1, points.shape[1])
        with np.errstate(over="ignore"):
            filled[: len(points)], filled[len(points) :] = points, points[0]
        return launch(
            self._compiled.result(), leaves, chunks, np.uint32(num_filled), source=self._source
        )


class WithData(NamedTuple):
    """A `RowProgram`."""

    program: Pointwise
    leaves: list[Array]

    @property
    def chunk_size(self) -> int:
        return self.program.chunk_size

    @property
    def seconds_per_chunk(self) -> float | None:
        return self.program.seconds_per_chunk

    def wait(self) -> None:
        self.program.wait()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.program(self.leaves, points)


class InChunks(NamedTuple):
    """A `RowProgram` from a kernel of one chunk (chunk_size, dim). It takes only whole ones."""

    kernel: Callable[[np.ndarray], Array]
    chunk_size: int
    seconds_per_chunk: float | None = 0.0  # taken as nothing, so that many are in flight

    def __call__(self, points: np.ndarray) -> np.ndarray:
        chunks = points.astype(float_dtype()).reshape(-1, self.chunk_size, points.shape[1])
        return np.concatenate([download(result) for result in [*map(self.kernel, chunks)]])


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that XLA's CPU backend reads in place, where it would copy an ordinary one."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, raw, offset=-raw.ctypes.data % _ALIGNMENT)


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with the options if this version of XLA knows them, and else without."""
    try:
        return lowered.compile(compiler_options=options)
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" not in str(error):
            raise
    return lowered.compile()
