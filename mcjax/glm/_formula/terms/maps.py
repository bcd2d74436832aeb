"""Which areas are neighbours, and what an intrinsic autoregression on them needs to be proper."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcjax._core import tables
from mcjax.glm._formula.factors.levels import Level, find, listed
from mcjax.glm._formula.terms.design import Grouping
from mcjax.glm._formula.terms.structures import Structure

_SOLVED_AT_ONCE = 256


class Map(NamedTuple):
    """A field has unit normal differences across `pairs`, and is a unit normal at each anchor.

    There is one anchor in each connected region. It fixes only the field's mean there, which is
    then subtracted, so the result is exactly a sum-to-zero field with a sparse density.
    """

    pairs: np.ndarray  # (pairs, 2)
    regions: np.ndarray  # (areas,)
    anchors: np.ndarray  # (regions,)
    scales: np.ndarray  # (areas,), which give the centred field a typical variance of 1
    log_determinant: float  # of the field's precision

    @classmethod
    def of(cls, pairs: np.ndarray, size: int) -> "Map":
        from scipy import sparse
        from scipy.sparse import csgraph, linalg

        links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size)).tocsr()
        regions = csgraph.connected_components(links, directed=False)[1]
        _, anchors, counts = np.unique(regions, return_index=True, return_counts=True)
        pins = sparse.diags_array(np.isin(np.arange(size), anchors).astype(float))
        factor = linalg.splu(sparse.csc_array(csgraph.laplacian(links + links.T) + pins))

        variances = np.empty(size)
        for some in np.array_split(np.arange(size), -(-size // _SOLVED_AT_ONCE)):
            solved = factor.solve(1.0 * (np.arange(size)[:, None] == some))
            variances[some] = solved[some, np.arange(len(some))]
        with_mean = factor.solve(1 / counts[regions])
        variances += (np.bincount(regions, with_mean) / counts)[regions] - 2 * with_mean
        # An island keeps its own unit normal (Freni-Sterrantino, Ventrucci and Rue, 2018).
        logs = np.log(np.where(counts[regions] > 1, variances, 1.0))
        scales = np.exp(-np.bincount(regions, logs) / counts / 2)[regions]
        return cls(pairs, regions, anchors, scales, np.log(abs(factor.U.diagonal())).sum())

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Fields (count, areas)."""
        from scipy import sparse
        from scipy.sparse import linalg

        identity = sparse.eye_array(len(self.regions), format="csr")
        steps = identity[self.pairs[:, 0]] - identity[self.pairs[:, 1]]
        root = sparse.vstack([steps, identity[self.anchors]])
        noise = root.T @ rng.standard_normal((root.shape[0], count))
        return linalg.splu(sparse.csc_array(root.T @ root)).solve(noise).T


def read_pairs(given: Structure, areas: Grouping) -> np.ndarray:
    """Each pair of neighbours once, by the places of their levels."""
    listed_pairs, known = _as_pairs(given), [level for (level,) in areas.levels]
    wanted = [Level.of(label) for pair in listed_pairs for label in pair]
    if None in (places := find(wanted, known)):
        first = places.index(None)
        raise ValueError(
            f"{given.name} has {wanted[first].label!r} at row {first // 2}, but column "
            f"{areas.name!r} has only {listed(known)}. Correct the label, or drop that pair. To "
            "keep an area that has no data, give it a row whose | weights(w) is 0."
        )
    pairs = np.array(places, np.int32).reshape(-1, 2)
    for row in np.flatnonzero(pairs[:, 0] == pairs[:, 1])[:1].tolist():
        raise ValueError(
            f"{given.name} makes {wanted[2 * row].label!r} its own neighbour, at row {row}. Drop "
            "that pair. An area with no neighbours needs none."
        )
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    given.keep([[known[place].label for place in pair] for pair in pairs.tolist()])
    return pairs


def _as_pairs(given: Structure) -> list[tuple[Any, ...]]:
    name, value = given.name, given.value
    if tables.is_frame(value):
        value = zip(*(column.entries() for column in tables.read_columns(name, value)), strict=True)
    elif isinstance(value, Mapping):
        value = ((area, other) for area, others in value.items() for other in _entries(others))
    pairs = list(map(_entries, _entries(value)))
    usage = "pairs of labels, a table of two columns, or a dict from each area to its neighbours"
    for row, pair in enumerate(pairs):
        if len(pair) != 2:
            raise ValueError(
                f"{name} must be {usage}, but its row {row} has {len(pair)} entries. For a matrix, "
                "list the labels at np.nonzero(matrix)."
            )
    if not pairs:
        raise ValueError(f"{name} has no pair of neighbours. For independent areas, use (1 | ...).")
    return pairs


def _entries(value: Any) -> tuple[Any, ...]:
    is_many = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return tuple(value) if is_many else (value,)
