"""Every question about the device, and what follows from the answers."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mcjax._engine.arrays import float_dtype

# Entries in a chunk's largest temporary: the aim, and the most that is ever allowed.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES, MOST_ENTRIES = 2**17, 2**25, 2**25
_FEWEST_DRAWS = 32  # below this, matrix products stop reusing the data that they load
_CACHED_BYTES = 2**23  # a core's share of the last cache, which a temporary should not leave
_CPU_DRAWS, _ACCELERATOR_DRAWS = 2**10, 2**14
_CPU_ROWS, _ACCELERATOR_ROWS = 2**11, 2**16  # few enough to add up in float32, to 0.005 nats
_SEARCH_WIDTH, _COSTLY_DRAWS = 32, 512  # on an accelerator; a search seldom asks for more at once
_CPU_SETS, _ACCELERATOR_SETS = (2**21, 64), (2**26, 1024)  # entries in a call, and data sets
_WIDTHS = 8, 256  # of a batch on a last axis: enough for vector instructions, and for any gain
_CPU_WORK = 2e6  # of a batch: it hides the Python round it, and a search pays for any padding
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_LONG_LOOP = 4096  # rows
_KEPT_BYTES = 31 * 2**20  # just within the most that glibc will keep
_UNKNOWN_MEMORY = 2**40  # Windows does not say; this still refuses the absurd


_is_simulated = contextvars.ContextVar("is_simulated", default=False)


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Within it a CPU takes the paths of an accelerator, so that they can be tested and counted."""
    token = _is_simulated.set(True)
    try:
        yield
    finally:
        _is_simulated.reset(token)


def is_cpu() -> bool:
    """Whether to take the paths that suit one."""
    return _platform() == "cpu" and not _is_simulated.get()


def _platform() -> str:
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def placement() -> Hashable:
    """What compiled programs are tied to: the user's default device, if any, and its paths."""
    return jax.default_device.value, is_cpu()


def chunk_size_for(entries_per_draw: int, fewest: int = _FEWEST_DRAWS) -> int:
    """How many draws to take under one `vmap`: a power of two that suits the device."""
    entries = _CPU_ENTRIES if is_cpu() else _ACCELERATOR_ENTRIES
    if is_cpu() and fewest * entries_per_draw * float_dtype().itemsize > _CACHED_BYTES:
        fewest = max(fewest // 2, 1)
    most = min(_CPU_DRAWS if is_cpu() else _ACCELERATOR_DRAWS, MOST_ENTRIES // entries_per_draw)
    return _power_of_two_below(min(max(entries // entries_per_draw, fewest), most))


def batch_width(entries_per_draw: int, work_per_draw: float) -> int:
    """The same for kernels that take second derivatives, and so hold twice as much."""
    width = cpu_batch_width(entries_per_draw, work_per_draw)
    return width if is_cpu() else max(width, min(widest_batch(entries_per_draw), _SEARCH_WIDTH))


def widest_batch(entries_per_draw: int) -> int:
    """For costly draws on an accelerator: what memory allows, up to a whole instalment of them."""
    return _power_of_two_below(min(2 * _ACCELERATOR_ENTRIES // entries_per_draw, _COSTLY_DRAWS))


def cpu_batch_width(entries_per_draw: int, work_per_draw: float) -> int:
    width = min(
        _CPU_ENTRIES // 2 // entries_per_draw, max(_CPU_WORK // work_per_draw, _FEWEST_DRAWS)
    )
    return _power_of_two_below(int(np.clip(width, *_WIDTHS)))


def data_sets_at_once(entries_per_set: int, count: int) -> int:
    """A CPU's batch ignores how many there are, so that any number share one program."""
    entries, most = (
        _CPU_SETS if is_cpu() else (_ACCELERATOR_SETS[0], min(_ACCELERATOR_SETS[1], 2 * count - 1))
    )
    return _power_of_two_below(min(entries // entries_per_set, most))


def row_tile(num_rows: int) -> tuple[int, int]:
    """How many of a regression's rows a kernel takes at a time, and for how many draws."""
    rows = min(num_rows, _CPU_ROWS if is_cpu() else _ACCELERATOR_ROWS)
    return rows, batch_width(rows, 1.0)


def _power_of_two_below(number: int) -> int:
    return 1 << (max(number, 1).bit_length() - 1)


def quick_compilation(inputs: Iterable[Any]) -> dict[str, Any]:
    """Options with which XLA compiles small loops for a CPU in half the time, to code as fast.

    Long loops keep LLVM's usual level, since below it some are six times slower.
    """
    if _platform() != "cpu":
        return {}
    options: dict[str, Any] = {}
    is_long = any(max(np.shape(leaf), default=0) >= _LONG_LOOP for leaf in inputs)
    if not (is_long or jax.config.read("jax_disable_most_optimizations")):
        options["xla_backend_optimization_level"] = 1
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def keep_freed_memory() -> None:
    """Spare NumPy's temporaries their page faults, which can be a third of a pass over the rows.

    glibc hands freed blocks back to the system until it has once freed a larger one.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def memory_limit() -> int:
    """Bytes: the least that the device, the host, a container or `ulimit -v` allows."""
    limits = [_hardware_memory()]
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _hardware_memory() -> int:
    limits = [_UNKNOWN_MEMORY]
    if statistics := jax.local_devices()[0].memory_stats():
        limits.append(statistics["bytes_limit"])
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)
