"""A linear predictor: coefficients, an offset and terms. It runs on either engine.

A draw is a dict of leaves. On the host each may have leading axes, for many draws.
"""

import abc
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import numpy as np

from mcjax._engine.arrays import Array, matmul
from mcjax._engine.records import record, replace, static
from mcjax._structured.declaration import Columns, Form
from mcjax.glm._model.likelihood import take
from mcjax.glm._scaling import Scaling

Draw: TypeAlias = Mapping[str, Array]
Places: TypeAlias = Mapping[str, np.ndarray]  # of each leaf's entries, in the unconstrained vector


class Term(abc.ABC):
    """Gaussian effects, as some rows see them. It is a record; `_formula/terms` has the kinds.

    Attributes:
        rows: Arrays whose first axis is the rows.
    """

    prefix: str
    key: str
    rows: Any

    def leaf(self, kind: str) -> str:
        return f"{self.prefix}{kind}({self.key})"

    @abc.abstractmethod
    def values(self, draw: Draw) -> Array:
        """What it adds to each row; for an effect that the fit lacks, the mean of that."""

    @abc.abstractmethod
    def log_prior(self, draw: Draw) -> Array:
        """The normalised density of the effects, given their scales."""

    @abc.abstractmethod
    def from_prior(self, draws: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Its effects, given draws of their scales."""

    # The same density as a declaration has it, on the host.

    is_declared = True

    @property
    def scales(self) -> tuple[str, ...]:
        """The leaves that its prior may read."""
        return self.leaf("sd"), self.leaf("cor"), self.prefix + self.key

    def columns(self, places: Places) -> Columns:
        """Those that give its `values`."""
        raise NotImplementedError

    def form(self, places: Places) -> Form:
        """Its `log_prior`."""
        raise NotImplementedError

    # New rows may have effects that the fit lacks.

    @property
    def lacks_effects(self) -> Array | bool:
        """For each row."""
        return False

    def variances(self, draw: Draw) -> Array:
        """Of those effects, about `values`."""
        raise NotImplementedError

    def completed(self, draws: Draw, rng: np.random.Generator) -> tuple[Self, Draw]:
        """A term that lacks none, and its leaves with a draw of each that this one lacks."""
        return self, {}

    # Leaving out a row or a group frees any effects that it alone has.

    def lone_rows(self, counts: np.ndarray) -> np.ndarray:
        """Whether each row is the only observation of its effect."""
        return np.zeros(len(counts), bool)

    def freed(self, draw: Draw) -> tuple[Array, Array]:
        """Given the other effects: each row's value less its prior mean, and its prior variance."""
        raise NotImplementedError

    def owners(self, groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For each level, the one group whose rows have it; −1 if there is none, or several."""
        return np.empty(0, int)

    @property
    def is_independent(self) -> bool:
        """Whether its levels are. It then has `whitened` and `coloured`."""
        return False

    def whitened(self, draw: Draw) -> Array:
        """Its effects, in coordinates in which their prior is standard normal."""
        raise NotImplementedError

    def coloured(self, draw: Draw, white: Array) -> Array:
        raise NotImplementedError

    def at(self, rows: slice | np.ndarray) -> Self:
        return replace(self, rows=take(self.rows, rows))


def is_alone(codes: Array, counts: np.ndarray) -> np.ndarray:
    return (np.bincount(codes, counts)[np.asarray(codes)] == 1) & (counts == 1)


def sole_groups(codes: Array, groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
    codes, is_used = np.asarray(codes), counts > 0
    least, most = np.full(codes.max() + 1, groups.max() + 1), np.full(codes.max() + 1, -1)
    np.minimum.at(least, codes[is_used], groups[is_used])
    np.maximum.at(most, codes[is_used], groups[is_used])
    return np.where(least == most, most, -1)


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

    @property
    def lacks_effects(self) -> np.ndarray:
        """For each row."""
        flags = (np.broadcast_to(term.lacks_effects, len(self.features)) for term in self.terms)
        return np.any([np.zeros(len(self.features), bool), *flags], axis=0)

    def sds(self, draw: Draw) -> np.ndarray:
        """That those add to it."""
        unknown = (term for term in self.terms if np.any(term.lacks_effects))
        return np.sqrt(sum(term.variances(draw) for term in unknown))

    def at(self, rows: slice | np.ndarray) -> "Predictor":
        features, offset = take((self.features, self.offset), rows)
        terms = tuple(term.at(rows) for term in self.terms)
        return replace(self, features=features, offset=offset, terms=terms)
