"""A linear predictor: coefficients, an offset and terms. It runs on either engine.

A draw is a dict of leaves. On the host each may have leading axes, for many draws.
"""

import abc
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import numpy as np

from mcjax._engine.arrays import Array, matmul
from mcjax._engine.records import record, replace, static
from mcjax.glm._model.likelihood import take
from mcjax.glm._scaling import Scaling

Draw: TypeAlias = Mapping[str, Array]


class Term(abc.ABC):
    """Gaussian effects, as some rows see them. It is a record; `_formula/terms` has the kinds.

    Attributes:
        rows: Arrays whose first axis is the rows.
    """

    rows: Any

    @abc.abstractmethod
    def values(self, draw: Draw) -> Array:
        """What it adds to each row; for an effect that the fit lacks, the mean of that."""

    @abc.abstractmethod
    def log_prior(self, draw: Draw) -> Array:
        """The normalised density of the effects, given their scales."""

    def variances(self, draw: Draw) -> Array | None:
        """About `values`, at new rows whose effects the fit lacks. `None` if there are none."""
        return None

    def lone_rows(self, counts: np.ndarray) -> np.ndarray:
        """Whether each row is the only observation of its effect."""
        return np.zeros(len(counts), bool)

    def freed(self, draw: Draw) -> tuple[Array, Array]:
        """Given the other effects: each row's value less its prior mean, and its prior variance."""
        raise NotImplementedError

    def at(self, rows: slice | np.ndarray) -> Self:
        return replace(self, rows=take(self.rows, rows))


def is_alone(codes: Array, counts: np.ndarray) -> np.ndarray:
    return (np.bincount(codes, counts)[np.asarray(codes)] == 1) & (counts == 1)


@record
class Predictor:
    """`prefix` begins the names of its leaves, as in "noise~coefficients"."""

    prefix: str = static()
    scaling: Scaling
    features: Array  # (rows, p), standardised
    offset: Array | None = None
    terms: tuple[Term, ...] = ()

    def values(self, draw: Draw) -> Array:
        parts = [term.values(draw) for term in self.terms]
        if self.features.shape[1]:
            effects = self.scaling.effects(draw[f"{self.prefix}coefficients"])
            # Transposed so that the draws of a row are adjacent in memory, for sorting.
            parts.insert(0, matmul(self.features, effects.T).T)
        else:  # as when cutpoints have taken the place of a lone intercept
            parts.insert(0, 0 * draw["cutpoints"][..., :1] + self.features.sum(axis=1))
        if self.offset is not None:
            parts.insert(1, self.offset)
        return sum(parts[1:], parts[0])

    def sds(self, draw: Draw) -> np.ndarray | None:
        """That effects which the fit lacks add to it."""
        variances = [x for term in self.terms if (x := term.variances(draw)) is not None]
        return np.sqrt(sum(variances)) if variances else None

    def at(self, rows: slice | np.ndarray) -> "Predictor":
        features, offset = take((self.features, self.offset), rows)
        terms = tuple(term.at(rows) for term in self.terms)
        return replace(self, features=features, offset=offset, terms=terms)
