"""Every multiplication of a sparse factorisation, worked out beforehand for either engine.

Variables are numbered in order of elimination, with a dense *core* last. The *links* are the
entries below the diagonal outside the core, by column. A matrix is stored as its n diagonals, its
links, the rest of the core's lower triangle, and a spare entry.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._engine.sparse import Sparse, add_at, take

Locate: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from pairs to their entries

_CHUNK_SIZES = 16, 4096
_SPEED_OF_A_PRODUCT = 30  # over that of a list
_HUB_SHARE = 0.6  # of the columns. Above a half, any two hubs share one, and so have an entry
# Hubs, and their updates. With fewer, gathering them for a product costs more than it saves.
_FEWEST_HUBS, _WORTH_A_PRODUCT = 4, 512


class Updates(NamedTuple):
    """entry[changed] -= link[first] · link[second] / pivot, by a level's own numbers of links."""

    first: np.ndarray
    second: np.ndarray
    changed: Sparse


class Level:
    """The columns of variables that are eliminated at once, as NumPy takes them.

    Rows that many of those columns have are *hubs*, as a coefficient is to the groups. The
    updates among them are one dense product, which is thirty times as fast as a list.

    Attributes:
        pivots, rows: The column and the row of each of the `links`.
    """

    def __init__(self, links: slice, pivots: np.ndarray, rows: np.ndarray, locate: Locate) -> None:
        self.links, self.pivots, self.rows, self._locate = links, pivots, rows, locate
        self.to_rows, self.to_pivots = Sparse.picking(rows, -1.0), Sparse.picking(pivots, -1.0)
        columns, counts = pivots - pivots[0], np.bincount(rows)
        self._columns = columns
        hubs = np.flatnonzero(counts > _HUB_SHARE * (columns[-1] + 1))
        if len(hubs) < _FEWEST_HUBS or counts[hubs].sum() * len(hubs) < _WORTH_A_PRODUCT:
            hubs = hubs[:0]
        is_hub = np.isin(rows, hubs)
        self._listed, self._lower = self._updates(is_hub), np.tril_indices(len(hubs))
        self._among_hubs = locate(hubs[self._lower[0]], hubs[self._lower[1]])
        self._panel = np.full((columns[-1] + 1, len(hubs)), -1)
        self._panel[columns[is_hub], np.searchsorted(hubs, rows[is_hub])] = np.flatnonzero(is_hub)
        self.work = len(self._listed.first) + self._panel.size * (
            2 + len(hubs) / _SPEED_OF_A_PRODUCT
        )

    @functools.cached_property
    def updates(self) -> Updates:
        """All of them, as a list."""
        return self._updates(np.zeros(len(self.rows), bool)) if self._panel.size else self._listed

    def eliminate(self, entries: np.ndarray, links: np.ndarray, inverses: np.ndarray) -> np.ndarray:
        """In place, given 1 over each pivot. It returns its links of L."""
        lower, (first, second, changed) = links * take(inverses, self._columns), self._listed
        if len(first):
            products = take(lower, second)
            products *= take(links, first)
            changed.add_transposed(entries, products)
        if self._panel.size:
            panel = take(links, self._panel)
            panel[self._panel < 0] = 0.0
            panel *= np.sqrt(inverses)[:, None]
            panel = np.ascontiguousarray(panel.T)
            entries[self._among_hubs] -= (panel @ panel.mT)[:, *self._lower].T
        return lower

    def _updates(self, is_hub: np.ndarray) -> Updates:
        """For each pair of links in a column, unless both are to hubs."""
        order = np.lexsort((is_hub, self.pivots))
        starts, is_own = np.searchsorted(self.pivots, self.pivots), ~is_hub[order]
        seen = np.append(0, np.cumsum(is_own))
        counts = seen[1:] - seen[starts]  # of links so far in the column that are not to hubs
        first = np.repeat(np.arange(len(order)), counts)
        second = np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts - starts, counts)
        first, second = order[first], order[second]
        return Updates(
            first, second, Sparse.picking(self._locate(self.rows[first], self.rows[second]), -1.0)
        )


class Chunks(NamedTuple):
    """The same as lists (chunks, columns, chunk size), which one compiled loop applies.

    They are padded with updates to a spare row.
    """

    updates: Array  # entry[a] -= link[b] · link[c] / pivot[d]
    forward: Array  # x[a] -= L[b] · x[c]
    backward: Array  # the same, for Lᵀ

    @classmethod
    def of(cls, levels: tuple[Level, ...], size: int, spare: int) -> "Chunks":
        updates, forward = [], []
        for level in levels:
            pivots, rows, (first, second, changed) = level.pivots, level.rows, level.updates
            numbers = np.arange(level.links.start, level.links.stop)
            updates.append([changed.places[:, 0], numbers[first], numbers[second], pivots[first]])
            forward.append([rows, numbers, pivots])
        backward = [level[::-1] for level in reversed(forward)]
        substitutions = (_chunked(lists, (size, 0, 0)) for lists in (forward, backward))
        return cls(_chunked(updates, (spare, 0, 0, 0)), *substitutions)


Steps: TypeAlias = tuple[Level, ...] | Chunks


class FactorSchedule(NamedTuple):
    """How to factorise a pattern."""

    order: Array  # (n,): the variable that is eliminated at each place
    places: Array  # (n,): the inverse
    pivots: Array  # (links,): the column of each
    rows: Array  # (links,)
    core: Array  # (m, m): the entries of the core
    steps: Steps

    @property
    def levels(self) -> tuple[Level, ...]:
        assert not isinstance(self.steps, Chunks)
        return self.steps

    @property
    def num_entries(self) -> int:
        return len(self.order) + len(self.rows) + math.comb(len(self.core), 2) + 1

    def in_chunks(self) -> "FactorSchedule":
        """For JAX."""
        return self._replace(steps=Chunks.of(self.levels, len(self.order), self.num_entries - 1))


def eliminated(schedule: FactorSchedule, entries: Array, least: Array) -> tuple[Array, Array]:
    """The entries once every level is eliminated, and the links of L. NumPy overwrites them.

    No pivot counts as less than its `least`.
    """
    xp, size, steps = namespace(entries), len(least), schedule.steps

    def pivots_of(entries: Array, columns: Array | slice) -> Array:
        return xp.maximum(xp.abs(entries[columns]), least[columns])

    if isinstance(steps, Chunks):

        def product(entries: Array, b: Array, c: Array, d: Array) -> Array:
            pivots = xp.maximum(xp.abs(take(entries, d)), take(least, d))
            return take(entries, size + b) * (take(entries, size + c) / pivots)

        entries = _subtract(steps.updates, product, entries)
        pivots = take(pivots_of(entries, slice(size)), schedule.pivots)
        return entries, entries[size : size + len(pivots)] / pivots
    entries = np.asarray(entries, np.float64)
    lower = [entries[:0]]
    for level in steps:
        inverses = 1 / np.asarray(pivots_of(entries, slice(level.pivots[0], level.pivots[-1] + 1)))
        lower.append(level.eliminate(entries, entries[size:][level.links], inverses))
    return entries, np.concatenate(lower)


def substituted(steps: Steps, lower: Array, x: Array, is_transposed: bool) -> Array:
    """L⁻¹·x or L⁻ᵀ·x, for the identity in place of the core. NumPy overwrites x."""
    if isinstance(steps, Chunks):
        with_spare = namespace(x).concatenate([x, x[:1]])
        chunks = steps.backward if is_transposed else steps.forward
        return _subtract(chunks, lambda x, b, c: take(lower, b) * take(x, c), with_spare)[:-1]
    for level in steps[:: -1 if is_transposed else 1]:
        products = take(x, level.rows if is_transposed else level.pivots)
        products *= lower[level.links]
        (level.to_pivots if is_transposed else level.to_rows).add_transposed(x, products)
    return x


def _subtract(chunks: Array, product: Callable[..., Array], state: Array) -> Array:
    def step(state: Array, chunk: Array) -> tuple[Array, None]:
        return add_at(state, chunk[0], -product(state, *chunk[1:])), None

    return jax.lax.scan(step, state, chunks)[0] if len(chunks) else state


def _chunked(levels: list[list], padding: tuple[int, ...]) -> np.ndarray:
    """Levels (columns, any length) in chunks, of a size at which about a quarter is padding."""
    typical = sum(len(level[0]) for level in levels) // max(2 * len(levels), 1)
    size = 1 << (int(np.clip(typical, *_CHUNK_SIZES)).bit_length() - 1)
    filler = np.array(padding)[:, None]
    padded = [np.hstack([level, filler.repeat(-len(level[0]) % size, axis=1)]) for level in levels]
    table = np.hstack([filler[:, :0], *padded], dtype=np.int32)
    return table.reshape(len(padding), -1, size).swapaxes(0, 1)
