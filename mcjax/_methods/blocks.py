"""Long runs as numbered blocks of one size.

Block i draws from `fold_in(key, i)`, so a result does not depend on how its blocks are
grouped into calls or spread over devices.
"""

import time
from collections.abc import Iterator

_SMALLEST_BLOCK = 2**7
_MOST_ENTRIES = 2**21
_SECONDS_PER_CALL = 0.2


def block_size_for(entries_per_draw: int, largest: int = 2**12) -> int:
    """A power of two that depends on the problem alone, and not on the device."""
    size = min(max(_MOST_ENTRIES // entries_per_draw, _SMALLEST_BLOCK), largest)
    return 1 << (size.bit_length() - 1)


def timed_spans(num_blocks: int) -> Iterator[tuple[int, int]]:
    """Ranges of blocks that each take the caller a fraction of a second.

    Compiled code cannot be interrupted, so an eager run returns to Python between them.
    The caller must wait for each range's result before asking for the next.
    """
    first, length = 0, 1
    while first < num_blocks:
        last, started = min(first + length, num_blocks), time.perf_counter()
        yield first, last
        speedup = _SECONDS_PER_CALL / max(time.perf_counter() - started, 1e-6)
        first, length = last, max(1, int(length * min(speedup, 32)))
