"""The pattern of a Hessian, and its entries, from few products with it.

The product with a vector that is zero off a set of columns shows which rows touch that set. Columns
that share no row can then be summed in one product and still be read apart (Curtis, Powell and
Reid, 1974).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mcjax._latent.linalg.elimination import MOST_DENSE, check_core_fits, without_diagonal

# From labels (n,) and some of them (k,) to which rows touch each label's columns, (n, k).
Probe: TypeAlias = Callable[[np.ndarray, np.ndarray], sparse.csr_array]

_FEW_COLUMNS = 256  # which cost no more to probe one by one
_MOST_CANDIDATES = 64  # for a row; one with more neighbours is probed by itself
_COLUMNS_AT_ONCE = 512  # so that a dense Hessian is refused before it is stored


def find_pattern(probe: Probe, size: int) -> sparse.csr_array:
    """The symmetric pattern off the diagonal, with about 3√n products if it is sparse."""
    numbers = np.arange(size)
    rows, columns, unsettled = numbers[:0], numbers[:0], numbers
    if size > _FEW_COLUMNS:
        rows, columns, unsettled = _by_remainders(probe, size)
    found = [(rows, columns)]
    for some in np.array_split(unsettled, max(1, -(-len(unsettled) // _COLUMNS_AT_ONCE))):
        if some.size:
            rows, which = probe(numbers, some).nonzero()
            found.append((rows, some[which]))
            if len(unsettled) > MOST_DENSE:
                check_core_fits(int(np.bincount(which, minlength=some.size).min()))
    rows, columns = map(np.concatenate, zip(*found, strict=True))
    pattern = sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    pattern = without_diagonal(pattern + pattern.T)
    return _confirmed(probe, pattern) if len(unsettled) < size else pattern


def _confirmed(probe: Probe, candidates: sparse.csr_array) -> sparse.csr_array:
    """The entries that are really there. A false one would cause fill in every factorisation."""
    colours, rows, columns = colouring = colour_columns(candidates)
    is_real = probe(colours, np.arange(colouring.num_colours))[rows, colours[columns]]
    pattern = sparse.csr_array((is_real, (rows, columns)), candidates.shape)
    return without_diagonal(pattern + pattern.T)


def _by_remainders(probe: Probe, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Entries as rows and columns, and the rows that have too many to be found this way.

    A column is fixed by its remainders on division by two coprime numbers near √n. A third
    grouping, at random, strikes out most of the false pairings in a row that has several.
    """
    odd = math.isqrt(size) + 2 | 1
    first, second = (probe(np.arange(size) % m, np.arange(m)) for m in (odd, odd + 1))
    groups = np.random.default_rng(0).permutation(size) % odd
    third = probe(groups, np.arange(odd))
    counts, widths = np.diff(first.indptr), np.diff(second.indptr)
    is_crowded = counts * widths > _MOST_CANDIDATES
    rows, low = first.nonzero()
    rows, low = rows[~is_crowded[rows]], low[~is_crowded[rows]]
    pairs, high = second[rows].nonzero()
    rows, low = rows[pairs], low[pairs].astype(np.int64)
    columns = low + odd * ((low - high) % (odd + 1))
    rows, columns = rows[columns < size], columns[columns < size]
    if len(rows):
        is_confirmed = np.asarray(third[rows, groups[columns]]).ravel()
        rows, columns = rows[is_confirmed], columns[is_confirmed]
    # A crowded row is probed by itself, which settles its column too.
    is_kept = ~is_crowded[columns]
    return rows[is_kept], columns[is_kept], np.flatnonzero(is_crowded)


class Colouring(NamedTuple):
    """Entry (rows[i], columns[i]) is row rows[i] of the product with the colour of columns[i]."""

    colours: np.ndarray  # (n,)
    rows: np.ndarray  # the diagonal, and one of each symmetric pair
    columns: np.ndarray

    @property
    def num_colours(self) -> int:
        return int(self.colours.max()) + 1


def colour_columns(pattern: sparse.csr_array) -> Colouring:
    """The busiest columns get a colour each, which by symmetry also gives their rows."""
    size, degrees = pattern.shape[0], np.diff(pattern.indptr)
    rows, columns = pattern.nonzero()
    order = np.argsort(-degrees, kind="stable")
    ranks = np.argsort(order)

    def colours_needed(num_hubs: int) -> int:
        rest = np.minimum(ranks[rows], ranks[columns]) >= num_hubs
        return num_hubs + 2 * int(np.bincount(rows[rest], minlength=1).max())

    steps = np.flatnonzero(np.diff(degrees[order], prepend=-1, append=-1))
    num_hubs = min(
        steps[np.unique(np.geomspace(1, len(steps), 48).astype(int)) - 1], key=colours_needed
    )
    colours, others = ranks.copy(), order[num_hubs:]
    rest = pattern[others][:, others]
    colours[others] = num_hubs + greedy_colours(without_diagonal(rest + rest @ rest))
    is_read = ranks[columns] < ranks[rows]
    diagonal = np.arange(size)
    return Colouring(
        colours, np.append(diagonal, rows[is_read]), np.append(diagonal, columns[is_read])
    )


def greedy_colours(near: sparse.csr_array) -> np.ndarray:
    """Colours that differ between neighbours."""
    colours = np.where(np.diff(near.indptr) > 0, -1, 0)
    for i in np.flatnonzero(colours < 0):
        taken = set(colours[near.indices[near.indptr[i] : near.indptr[i + 1]]].tolist())
        colours[i] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours
