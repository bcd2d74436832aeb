"""A declaration's rows, with equal ones merged, in tiles that stay in cache."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._engine.arrays import Array, matmul
from mcjax._engine.records import record, replace, static
from mcjax._engine.sparse import Sparse, add_at, take
from mcjax._latent.analysis.partition import numbers_within_roles
from mcjax._structured.declaration import Declaration, Linear, RowLikelihood
from mcjax._structured.pattern import Pattern


class Dense(NamedTuple):
    """Columns that every row has."""

    values: Array  # (rows, p)
    places: Array  # (p,)


@record
class Design:
    """A linear predictor at some rows. Its places are in θ for `given`, and otherwise in u."""

    offset: Array  # (rows, 1)
    given: Dense
    dense: Dense
    effects: Sparse

    @classmethod
    def of(cls, linear: Linear, is_latent: np.ndarray) -> "Design":
        numbers = numbers_within_roles(is_latent)
        blank, kinds = np.zeros((len(linear.offset), 0)), ([], [], [])  # type: ignore[var-annotated]
        for part in linear.parts:
            kinds[2 if part.places.ndim == 2 else int(is_latent[part.places].all())].append(part)

        def joined(parts: list, no_places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            places = np.hstack([no_places.astype(int), *(part.places for part in parts)])
            return np.hstack([blank, *(p.values for p in parts)]), numbers[places].astype(np.int32)

        given, dense = (Dense(*joined(parts, np.zeros(0))) for parts in kinds[:2])
        return cls(linear.offset[:, None], given, dense, Sparse(*joined(kinds[2], blank)[::-1]))

    @property
    def has_latents(self) -> bool:
        return bool(self.dense.places.size or self.effects.places.size)

    def at(self, rows: np.ndarray | slice) -> "Design":
        given, dense = (own._replace(values=own.values[rows]) for own in (self.given, self.dense))
        effects = Sparse(self.effects.places[rows], self.effects.values[rows])
        return Design(self.offset[rows], given, dense, effects)

    def values(self, theta: Array, u: Array) -> Array:
        """(rows, batch)."""
        pairs = (self.given, theta), (self.dense, u)
        parts = [matmul(own.values, take(x, own.places)) for own, x in pairs if own.places.size]
        if self.effects.places.size:
            parts.append(self.effects.times(u))
        eta = self.offset + (parts.pop() if parts else 0 * u[:1])
        for part in parts:
            eta += part
        return eta

    def add_transposed(self, total: Array, x: Array) -> Array:
        """`total` (n, k) plus Zᵀ·x, as in `add_at`."""
        if self.dense.places.size:
            total = add_at(total, self.dense.places, matmul(self.dense.values.T, x))
        return self.effects.add_transposed(total, x) if self.effects.places.size else total


@record
class Tile:
    """Some rows.

    Attributes:
        counts: (rows, 1), unless each is 1.
        active: The numbers of the predictors that have latents.
        crossings: For each pair of those, as in a lower triangle, the map from the rows' weights
            to the entries of the Hessian between their sparse effects.
    """

    likelihood: RowLikelihood
    designs: tuple[Design, ...]
    counts: Array | None
    active: tuple[int, ...] = static()
    crossings: tuple[Sparse, ...] = ()

    @classmethod
    def of(cls, model: Declaration, is_latent: np.ndarray) -> "Tile":
        """All the distinct rows that count, with those of a level of the largest term together."""
        designs = tuple(Design.of(linear, is_latent) for linear in model.predictors)
        active = tuple(i for i, design in enumerate(designs) if design.has_latents)
        every = cls(model.likelihood, designs, None, active).at(np.flatnonzero(model.counts))
        order, is_first = _sorted(every)
        counts = np.add.reduceat(model.counts[model.counts > 0][order], np.flatnonzero(is_first))
        return replace(
            every.at(order[is_first]), counts=None if (counts == 1).all() else counts[:, None]
        )

    def __len__(self) -> int:
        return len(self.designs[0].offset)

    def at(self, rows: np.ndarray | slice) -> "Tile":
        def some(leaf: Any) -> Any:
            return leaf[rows] if np.ndim(leaf) else leaf

        likelihood, counts, crossings = jax.tree.map(
            some, (self.likelihood, self.counts, self.crossings)
        )
        return Tile(
            likelihood, tuple(own.at(rows) for own in self.designs), counts, self.active, crossings
        )

    def split(self, size: int) -> list["Tile"]:
        """Into parts of at most about that size, and nearly equal."""
        ends = np.linspace(0, len(self), -(-len(self) // size) + 1).astype(int)
        return [self.at(slice(*pair)) for pair in itertools.pairwise(ends)]

    def stacked(self, size: int, multiple: int) -> "Tile":
        """The same along a new first axis, filled up with rows that do not count."""
        count = -(-len(self) // size)
        size = multiple * -(-len(self) // (count * multiple))
        rows = np.arange(count * size)
        padded = self.at(np.minimum(rows, len(self) - 1))
        counts = (rows < len(self))[:, None] * (1.0 if padded.counts is None else padded.counts)
        return jax.tree.map(
            lambda *parts: np.stack(parts), *replace(padded, counts=counts).split(size)
        )

    @property
    def latent_places(self) -> np.ndarray:
        """(rows, slots): the sparse effects of each row."""
        return np.hstack([design.effects.places for design in self.designs])

    def crossed(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each of the `crossings`: the two places and the product of values, (rows, pairs)."""
        for i, j in zip(*np.tril_indices(len(self.active)), strict=True):
            one, other = (self.designs[self.active[k]].effects for k in (i, j))
            is_taken = np.ones((one.places.shape[1], other.places.shape[1]), bool)
            a, b = np.nonzero(np.tril(is_taken) if i == j else is_taken)
            products = np.asarray(one.values[:, a] * other.values[:, b])
            yield np.asarray(one.places[:, a]), np.asarray(other.places[:, b]), products

    def bordered(self, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each active predictor, the Hessian's entries in the columns of its dense latents.

        They are a place and a column's number. Between two dense latents only one is listed.
        """
        dense = [np.asarray(self.designs[k].dense.places) for k in self.active]
        is_sparse, is_dense = np.zeros((2, size, 1), bool)
        is_sparse[self.latent_places], is_dense[np.concatenate(dense)] = True, True
        for places in dense:
            yield np.nonzero(is_sparse | (is_dense & (np.arange(size)[:, None] >= places)))  # type: ignore[misc]

    def with_crossings(self, pattern: Pattern) -> "Tile":
        maps = (
            Sparse(pattern.locate(a, b), np.ascontiguousarray(values))
            for a, b, values in self.crossed()
        )
        return replace(self, crossings=tuple(maps))


def _sorted(rows: Tile) -> tuple[np.ndarray, np.ndarray]:
    """An order in which equal rows are adjacent, and whether each differs from the one before."""
    fields: Sequence[Any] = [
        (own.offset, own.given.values, own.dense.values, own.effects) for own in rows.designs
    ]
    leaves = jax.tree.leaves((rows.likelihood, fields))
    columns = [x for leaf in leaves if np.ndim(leaf) for x in leaf.reshape(len(rows), -1).T]
    multipliers = np.random.default_rng(0).uniform(1, 2, len(columns))
    order = np.argsort(sum(a * x for a, x in zip(multipliers, columns, strict=True)))
    if (places := rows.latent_places).size:
        order = order[np.argsort(places[order, np.ptp(places, axis=0).argmax()], kind="stable")]
    is_repeat = np.arange(len(order)) > 0
    for column in columns:
        suspects = np.flatnonzero(is_repeat)
        is_repeat[suspects] = column[order[suspects]] == column[order[suspects - 1]]
    return order, ~is_repeat
