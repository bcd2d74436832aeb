"""The symbolic half of a sparse factorisation: an order, its updates and its independent blocks.

Each *level* eliminates variables of low degree of which no two are neighbours, so that they can go
at once. That is one level for independent effects or the larger of two crossed factors, one for
each depth of nesting, and cyclic reduction for a chain. See Liu (1985) on multiple elimination.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcjax._core.validation import check_fits_in_memory
from mcjax._latent.linalg.schedule import FactorSchedule, Level

_SMALLEST_CORE = 64  # a smaller one is quicker as a list of updates than in LAPACK
_DENSE_SHARE = 0.3  # of possible neighbours; LAPACK does ten times as much in the time
_MOST_UPDATES = 2**24  # in a list, at 16 bytes each
MOST_DENSE = 3000  # a core this large takes a tenth of a second for every draw
# Sizes of block, each with the share of the latents that may be left as separators, which get one
# joint draw. Those of a chain or a field carry its smooth modes, and so far more of the misfit.
_LARGEST_GROUP = 8
_BLOCK_SIZES = dict.fromkeys((1, 2, 3, 4, _LARGEST_GROUP), 0.1)
_BLOCK_SIZES |= dict.fromkeys((16, 32, 64, 128, 256, 512, 1024), 0.002)
_FEW_SEPARATORS, _PENDANT_SHARE = 12, 1 / 3


class Elimination(NamedTuple):
    """A schedule, with what the host needs to know of it.

    Attributes:
        schedule: For NumPy.
        keys: Sorted codes, column · n + row, of the entries below the diagonal, by place.
        blocks: For each place, the block that it is in, or −1. Given those −1, the separators,
            the blocks are independent.
    """

    schedule: FactorSchedule
    keys: np.ndarray
    blocks: np.ndarray

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries at these pairs of variables are kept."""
        places = np.asarray(self.schedule.places, np.int64)
        return _locate(self.keys, len(places), places[rows], places[columns])


def eliminate(
    pattern: sparse.csr_array, is_definite: bool = False, first: np.ndarray | None = None
) -> Elimination:
    """For a symmetric pattern with no diagonal. `first` marks the variables to begin with.

    A core can neither mend its pivots nor be a block with rival modes. Unless the matrices are
    known to be definite, and so need neither, only a large one is allowed.
    """
    size = pattern.shape[0]
    levels, links, core = _levels(pattern, is_definite, first)
    check_core_fits(len(core))
    order = np.concatenate([*levels, core])
    places = np.argsort(order)
    pivots, rows = (places[np.concatenate(side)] for side in zip(*links, strict=True))
    below, beside = (size - len(core) + side for side in np.tril_indices(len(core), -1))
    keys = np.sort(np.concatenate([pivots * size + rows, beside * size + below]))
    columns, rows = np.divmod(keys, size)
    bounds = np.searchsorted(columns, np.cumsum([0, *map(len, levels)]))
    spans = (slice(start, end) for start, end in itertools.pairwise(bounds) if end > start)
    locate = functools.partial(_locate, keys, size)
    steps = [Level(own, columns[own], rows[own], locate) for own in spans]
    in_core = np.arange(size - len(core), size)
    in_core = _locate(keys, size, in_core[:, None], in_core)
    numbers = order, places, columns[: bounds[-1]], rows[: bounds[-1]], in_core
    narrow: list[np.ndarray] = [field.astype(np.int32) for field in numbers]
    order, places, pivots, link_rows, in_core = narrow
    schedule = FactorSchedule(order, places, pivots, link_rows, in_core, tuple(steps))
    return Elimination(schedule, keys, _blocks(size, columns, rows, levels))


def check_core_fits(size: int) -> None:
    advice = (
        "a form in which each latent meets few others, such as the centred form of a series or a "
        "Markov field in place of a Gaussian process; or NUTS"
    )
    if size > MOST_DENSE:
        raise ValueError(
            f"{size:,} or more of the latents all depend on one another, above the limit of "
            f"{MOST_DENSE:,} for a dense factorisation at every draw. Use {advice}."
        )
    check_fits_in_memory(f"Factorising {size:,} coupled latents", 64 * size**2, advice)


def _levels(
    graph: sparse.csr_array, is_definite: bool, first: np.ndarray | None
) -> tuple[list[np.ndarray], list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """The variables of each level, their neighbours then as (pivots, rows), and the core."""
    alive, rng = np.arange(graph.shape[0]), np.random.default_rng(0)
    levels: list[np.ndarray] = []
    links, num_updates = [(alive[:0], alive[:0])], 0
    while alive.size:
        degrees = np.diff(graph.indptr)
        is_dense = alive.size > _SMALLEST_CORE and np.median(degrees) > _DENSE_SHARE * alive.size
        if is_dense or (is_definite and degrees.min() == alive.size - 1 > 0):
            break
        # Somewhat above the least degree, since few and wide levels are worth a little fill.
        is_open = degrees <= 1.5 * degrees.min() + 2 if levels or first is None else first
        chosen = _independent(graph, is_open, degrees + rng.random(alive.size))
        num_updates += (degrees[chosen].astype(np.int64) ** 2).sum() // 2
        if num_updates > _MOST_UPDATES:
            break
        touching, rest = graph[chosen][:, ~chosen], graph[~chosen][:, ~chosen]
        pivots, rows = touching.nonzero()
        levels.append(alive[chosen])
        links.append((alive[chosen][pivots], alive[~chosen][rows]))
        graph, alive = without_diagonal(rest + touching.T @ touching), alive[~chosen]
    return levels, links, alive


def without_diagonal(matrix: sparse.sparray) -> sparse.csr_array:
    rows, columns = matrix.nonzero()
    apart = rows != columns
    return sparse.csr_array(
        (np.ones(apart.sum(), bool), (rows[apart], columns[apart])), matrix.shape
    )


def _independent(graph: sparse.csr_array, is_open: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """A maximal set of open variables with no edge within it, low ranks first (Luby, 1986)."""
    rows, columns = graph.nonzero()
    chosen, is_open = np.zeros_like(is_open), is_open.copy()
    while is_open.any():
        wins = is_open.copy()
        wins[rows[is_open[columns] & (ranks[columns] < ranks[rows])]] = False
        chosen |= wins
        is_open[wins] = is_open[rows[wins[columns]]] = False
    return chosen


def _locate(keys: np.ndarray, size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    column, row = np.minimum(first, second), np.maximum(first, second)
    return np.where(row == column, row, size + np.searchsorted(keys, column * size + row))


def _blocks(
    size: int, columns: np.ndarray, rows: np.ndarray, levels: list[np.ndarray]
) -> np.ndarray:
    """The smallest subtrees of the elimination tree that leave few separators above them."""
    parents = np.full(size, size)
    parents[columns[::-1]] = rows[::-1]  # the first neighbour to be eliminated
    ends = np.cumsum([0, *map(len, levels)])
    spans = [slice(start, end) for start, end in itertools.pairwise(ends)]
    sizes = np.where(np.arange(size + 1) < ends[-1], 1.0, np.inf)
    for span in spans:
        np.add.at(sizes, parents[span], sizes[span])
    fitting = (
        most
        for most, share in _BLOCK_SIZES.items()
        if (sizes[:-1] > most).sum() <= max(share * size, min(_FEW_SEPARATORS, size / 3))
    )
    most = next(fitting, 1)
    # Effects that hang from a field stand between it and the data, and take most of the misfit.
    is_pendant = np.bincount(columns, minlength=size) == 1
    if most > _LARGEST_GROUP and is_pendant.mean() > _PENDANT_SHARE:
        most = 1
    roots = np.where(sizes <= most, np.arange(size + 1), -1)
    for span in reversed(spans):
        roots[span] = np.where(roots[parents[span]] >= 0, roots[parents[span]], roots[span])
    numbers = np.unique(np.append(roots[:-1], -1), return_inverse=True)[1]
    return numbers[:-1] - 1
