"""The sum of a model's Gaussian parts, as a function of θ and u, on either engine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._engine.sparse import Sparse, take
from mcjax._structured.declaration import Entries, Form, Globals
from mcjax._structured.pattern import Pattern

# An expanded square cancels where a correlation is all but one, and what is left may be hugely
# positive. Its error is within a few steps of floating point in its diagonal terms. Up to some
# nats that is for the check of rounding to judge. The rest is taken off, so that it gains nothing.
_ROUNDING_STEPS, _JUDGED_NATS = 8, 10.0


class Weights(NamedTuple):
    """All that θ decides of it."""

    of_matrices: Array  # (matrices, batch)
    constant: Array  # (batch,)


class Forms:
    """Its entries' places are in u, and n stands for a coordinate that is always one."""

    def __init__(self, forms: Sequence[Form], size: int, pattern: Pattern) -> None:
        self._functions, parts = [form.weights for form in forms], [form.entries for form in forms]
        firsts = np.cumsum([0, *(part.matrices.max() + 1 for part in parts)])
        numbered = (
            (*part[:3], part.matrices + first) for part, first in zip(parts, firsts, strict=False)
        )
        nothing = np.zeros(0, int)
        rows, columns, values, self._matrices = Entries.of(
            (nothing, nothing, 0.0, nothing), *numbered
        )
        self.rows, self.columns = rows % (size + 1), columns % (size + 1)
        self._halves = np.where(rows == columns, -0.5, -1.0)[:, None] * values[:, None]
        self._to_matrices = Sparse(self._matrices[:, None], self._halves)
        self._to_ends = [Sparse(end[:, None], self._halves) for end in (self.rows, self.columns)]
        is_inner = np.maximum(self.rows, self.columns) < size
        slots = np.where(is_inner, pattern.locate(self.rows, self.columns), 0)
        self._to_entries = Sparse(slots[:, None], (is_inner * values)[:, None])
        self._diagonal = np.flatnonzero(rows == columns) if (rows != columns).any() else None

    def __len__(self) -> int:
        return len(self.rows)

    def weights(self, given: Globals, constant: Array) -> Weights:
        xp, parts = namespace(constant), list[Array]([np.zeros((0, len(constant)))])
        for function in self._functions:
            weights, own = function(given)
            parts.append(xp.broadcast_to(weights.T, (weights.shape[1], len(constant))))
            constant = constant + own
        return Weights(xp.concatenate(parts), constant)

    def value(self, weights: Weights, u: Array) -> Array:
        totals = namespace(u).zeros(weights.of_matrices.shape)
        totals = self._to_matrices.add_transposed(totals, self._products(u))
        return self._safe_constant(weights, u) + (weights.of_matrices * totals).sum(axis=0)

    def terms(self, weights: Weights, u: Array) -> Array:
        """(entries, batch), which add up to the value less its constant."""
        return self._halves * take(weights.of_matrices, self._matrices) * self._products(u)

    def value_and_gradient(self, weights: Weights, u: Array) -> tuple[Array, Array]:
        x, scaled = _with_one(u), take(weights.of_matrices, self._matrices)
        gradient = namespace(u).zeros(x.shape)
        for to_end, other in zip(self._to_ends, (self.columns, self.rows), strict=True):
            gradient = to_end.add_transposed(gradient, scaled * take(x, other))
        return self._safe_constant(weights, u) + (x * gradient).sum(axis=0) / 2, gradient[:-1]

    def add_entries(self, entries: Array, weights: Weights) -> Array:
        """Those of the negative Hessian, as in `add_at`."""
        return self._to_entries.add_transposed(entries, take(weights.of_matrices, self._matrices))

    def _safe_constant(self, weights: Weights, u: Array) -> Array:
        if (own := self._diagonal) is None:
            return weights.constant
        xp, squares = namespace(u), take(_with_one(u), self.rows[own]) ** 2
        terms = self._halves[own] * take(weights.of_matrices, self._matrices[own]) * squares
        error = _ROUNDING_STEPS * np.finfo(terms.dtype).eps * xp.abs(terms).sum(axis=0)
        return weights.constant - xp.maximum(error - _JUDGED_NATS, 0.0)

    def _products(self, u: Array) -> Array:
        x = _with_one(u)
        return take(x, self.rows) * take(x, self.columns)


def _with_one(u: Array) -> Array:
    xp = namespace(u)
    return xp.concatenate([u, xp.ones_like(u[:1])])
