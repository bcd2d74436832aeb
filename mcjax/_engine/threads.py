"""Work on other threads, under the caller's settings. XLA and NumPy both release the GIL."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from mcjax._engine.entry import DebugSwitches

S = TypeVar("S")
T = TypeVar("T")

_MOST_THREADS = 4  # with more, the Python between the kernels is what limits the rate
# Those of JAX's settings that hold for one thread, and that change what a kernel does.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


def in_background(function: Callable[..., T], *args: Any) -> Future[T]:
    """Start `function(*args)`, as when it has a program to compile."""
    return _pool().submit(_with_callers_settings(function), *args)


def map_in_threads(function: Callable[[S], T], items: Iterable[S]) -> list[T]:
    """As `map`. A failure cancels the items that have not begun."""
    items = list(items)
    if len(items) < 2:
        return list(map(function, items))
    call = _with_callers_settings(function)
    futures = [_pool().submit(call, item) for item in items]
    try:
        return [future.result() for future in futures]
    except BaseException as error:
        running = [future for future in futures if not future.cancel()]
        if isinstance(error, Exception):  # an interrupt waits for none
            wait(running)
        raise


class _SharedBlas:
    """While our threads factorise large matrices, each leaves the other cores to the others.

    Otherwise BLAS's own threads spin against them, and double the time. The limit holds for the
    whole process, so the last caller to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._num_callers, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._num_callers:
                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._num_callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._num_callers -= 1
            if not self._num_callers:
                self._limit.close()


sharing_blas = _SharedBlas()


def _with_callers_settings(function: Callable[..., T]) -> Callable[..., T]:
    values, switches = [setting.value for setting in _SETTINGS], DebugSwitches.current()
    context = contextvars.copy_context()  # which holds NumPy's error state

    def call(*args: Any) -> T:
        with contextlib.ExitStack() as stack:
            stack.enter_context(switches.applied())
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return context.copy().run(function, *args)

    return call


@functools.cache
def num_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(max(cores or 2, 2), _MOST_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_threads(), thread_name_prefix="mcjax")
