"""The one way from the host to a compiled kernel: padding, threads, transfers and the meter."""

import time
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from mcjax._engine.arrays import PyTree, under_trace
from mcjax._engine.backend import is_cpu
from mcjax._engine.meter import BudgetSpent, Meter
from mcjax._engine.threads import in_background, map_in_threads, num_threads
from mcjax._engine.traffic import download

S = TypeVar("S")
T = TypeVar("T")

CHUNKS_IN_FLIGHT = 64
_SECONDS_IN_FLIGHT = 0.2  # which bounds the wait for an interrupt or a deadline
_WORK_OF_A_CALL = 3e5  # with the Python between one and the next
_WORTH_A_THREAD = 1e-3  # seconds of work; several times what it costs to hand it over


class RowProgram(Protocol):
    """A compiled function of points, which takes any number of them in chunks of one size."""

    @property
    def chunk_size(self) -> int: ...

    @property
    def seconds_per_chunk(self) -> float | None:
        """The least that one has taken, once that is known."""

    def __call__(self, points: np.ndarray) -> np.ndarray: ...


class Runner:
    """NumPy in and NumPy out. Only the points that were asked for are charged, never padding."""

    def __init__(self, meter: Meter, allows_threads: bool = False) -> None:
        self.meter = meter
        self._shares_work = allows_threads and is_cpu()  # an accelerator has one queue

    def rows(
        self, program: RowProgram, points: np.ndarray, cost: int = 1, work: float = 0.0
    ) -> np.ndarray:
        """The results for any number of points (n, dim), each `cost` evaluations and `work`.

        They go in whole chunks, so the results do not depend on the timing or the threads.
        """
        self.meter.require(cost * len(points))
        self.meter.charge(0, _WORK_OF_A_CALL + work * len(points))
        results, start = [], 0
        while start < len(points):
            seconds = program.seconds_per_chunk
            chunks = CHUNKS_IN_FLIGHT
            if seconds is None or chunks * seconds > _SECONDS_IN_FLIGHT:
                chunks = int(_SECONDS_IN_FLIGHT / seconds) if seconds else 1
            some = points[start : start + max(chunks, 1) * program.chunk_size]
            self.meter.charge(cost * len(some))
            first, *others = self._shares(program, some)
            elsewhere = [in_background(program, share) for share in others]
            results += [program(first), *(future.result() for future in elsewhere)]
            start += len(some)
        return np.concatenate(results, dtype=np.float64)

    def charge(self, count: int, work: float) -> None:
        """As `rows` would, for results that are at hand, so that no device changes the plan."""
        self.meter.require(count)
        self.meter.charge(count, _WORK_OF_A_CALL + work * count)

    def columns(
        self,
        kernel: Callable[..., PyTree],
        width: int,
        *batch: PyTree,
        cost: int = 1,
        work: float = 0.0,
    ) -> Any:
        """One call of a kernel compiled for `width` draws, on arrays that end in at most that.

        Under a trace it is part of a larger kernel, whose launch is charged for it.
        """
        if under_trace():
            return kernel(*batch)
        count = jax.tree.leaves(batch)[0].shape[-1]
        self.meter.charge(cost * count, _WORK_OF_A_CALL + work * count)
        if any(array.shape[-1] < width for array in jax.tree.leaves(batch)):
            batch = jax.tree.map(lambda array: _padded(array, width), batch)
        began = time.perf_counter()
        results = jax.tree.map(lambda array: download(array)[..., :count], kernel(*batch))
        if cost:
            self.meter.note_pace(cost * width, time.perf_counter() - began)
        return results

    def map(self, function: Callable[[S], T], jobs: Iterable[S]) -> list[T]:
        """Over jobs whose kernels are too small for XLA to share out among the cores."""
        try:
            with self.meter.in_threads():
                return list((map_in_threads if self._shares_work else map)(function, jobs))
        except BudgetSpent:
            self.meter.exhaust()  # or else the count would tell which thread had come first
            raise

    def precompile(self, kernel: Callable[..., object], *examples: PyTree) -> None:
        """Call a kernel on another thread. The call that needs it then finds it compiled."""
        if self._shares_work:
            in_background(kernel, *examples)

    def _shares(self, program: RowProgram, points: np.ndarray) -> list[np.ndarray]:
        """One for each thread that would repay its use, since XLA runs a small loop on one core."""
        chunks = -(-len(points) // program.chunk_size)
        worthwhile = int(chunks * (program.seconds_per_chunk or 0.0) / _WORTH_A_THREAD)
        if worthwhile < 2 or not self._shares_work:
            return [points]
        size = program.chunk_size * -(-chunks // min(worthwhile, num_threads()))
        return [points[i : i + size] for i in range(0, len(points), size)]


def _padded(array: Any, width: int) -> np.ndarray:
    """With copies of the last draw, which is at least a point that the kernel can take."""
    array = np.asarray(array)
    padded = np.empty((*array.shape[:-1], width), array.dtype)
    padded[..., : array.shape[-1]], padded[..., array.shape[-1] :] = array, array[..., -1:]
    return padded
