"""Long runs as numbered blocks of one size.

Block i draws from `fold_in(key, i)`, so a result does not depend on how its blocks are
grouped into calls or spread over devices.
"""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from mcjax._engine.arrays import Array, PyTree
from mcjax._engine.mesh import map_over_mesh

T = TypeVar("T")

_SMALLEST_BLOCK = 2**7
_MOST_ENTRIES = 2**21
_SECONDS_PER_CALL = 0.2
_LONGEST_UNTIMED_SPAN = 32


def block_size_for(entries_per_draw: int, largest: int = 2**12) -> int:
    """A power of two that depends on the problem alone, and not on the device."""
    size = min(max(_MOST_ENTRIES // entries_per_draw, _SMALLEST_BLOCK), largest)
    return 1 << (size.bit_length() - 1)


def fold_blocks(
    make: Callable[[Array], PyTree],
    absorb: Callable[[T, PyTree], T],
    state: T,
    first: Array,
    count: int,
    mesh: Mesh | None,
) -> T:
    """`absorb` `count` blocks in order from `make(first)`, wherever each is made."""
    if count == 1 and mesh is None:
        return absorb(state, make(first))
    blocks = map_over_mesh(make, first + jnp.arange(count, dtype=jnp.int32), mesh)
    return jax.lax.scan(lambda carried, block: (absorb(carried, block), None), state, blocks)[0]


def timed_spans(count: int, mesh: Mesh | None) -> Iterator[tuple[int, int]]:
    """Ranges that cover `range(count)`, and each take the caller a fraction of a second.

    Compiled code cannot be interrupted, so an eager run returns to Python between them.
    The caller must wait for each range's result before asking for the next.
    """
    first, length = 0, 1
    while first < count:
        last, started = min(first + length, count), time.perf_counter()
        yield first, last
        speedup = _SECONDS_PER_CALL / max(time.perf_counter() - started, 1e-6)
        if mesh is not None and mesh.is_multi_process:  # all must make the same calls
            first, length = last, min(2 * length, _LONGEST_UNTIMED_SPAN)
        else:
            first, length = last, max(1, int(length * min(speedup, 32)))
