"""A known covariance between the levels of a grouping, as from a phylogeny or a pedigree."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mcjax._core import tables
from mcjax._engine.arrays import Array, matmul
from mcjax.glm._formula.factors.levels import Level, find, listed
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.terms.design import Grouping
from mcjax.glm._formula.terms.structures import Structure

_ASYMMETRY = 1e-5  # of a correlation: more than a file's rounding to six digits would give
_LEAST_SHARE = 1e-9  # of a level's variance that the others leave; less is a copy of them


class Kinship(NamedTuple):
    """Of the fitted levels' covariance, C."""

    whitening: Array  # W, with WᵀW = C⁻¹
    log_volume: Array  # log det W
    kin: Array | None = None  # (others, levels): the regression of other levels' effects on these
    left: Array | None = None  # (others, others): a factor of the covariance that it leaves

    def extended(self, effects: Array) -> Array:
        if self.kin is None:
            return effects
        return np.concatenate([effects, self.kin @ effects], axis=-2)

    def given_the_others(self, effects: Array) -> tuple[Array, Array]:
        """Each level's effects less their mean, and the share of the variance that is left."""
        shares = 1 / (self.whitening**2).sum(axis=0)
        return shares[:, None] * matmul(self.whitening.T, matmul(self.whitening, effects)), shares


class KnownCovariance:
    """Matched by label. Levels that the fit lacks are predicted from their relatives."""

    def __init__(self, given: Structure, grouping: Grouping, reader: Interpreter) -> None:
        self._name, self._grouping = given.name, grouping
        if len(grouping.nodes) > 1:
            raise ValueError(f"{given.name} must be for one column. Join those into one.")
        self._levels, self._matrix = _read(given)
        given.keep({own.label: row for own, row in zip(self._levels, self._matrix, strict=True)})
        codes, places = grouping.codes(reader), self._places(reader)
        self._fitted = places[np.unique(codes, return_index=True)[1]]
        own = self._matrix[np.ix_(self._fitted, self._fitted)]
        whitening = _whitening(given.name, own, grouping.labels)
        self._kinship = Kinship(whitening, np.log(np.diag(whitening)).sum())
        self.typical_sd = float(np.diag(own).mean() ** 0.5)

    def at(
        self, reader: Interpreter, codes: np.ndarray, is_new: np.ndarray
    ) -> tuple[Kinship, np.ndarray, np.ndarray]:
        """With codes for levels that the fit lacks, and the variance left at each row."""
        if not is_new.any():
            return self._kinship, codes, np.zeros(len(codes))
        others, ranks = np.unique(self._places(reader)[is_new], return_inverse=True)
        white = self._matrix[np.ix_(others, self._fitted)] @ self._kinship.whitening.T
        shares = 1 - (white**2).sum(axis=1) / self._matrix[others, others]
        if shares.min() < -_ASYMMETRY:
            _refuse_indefinite(self._name, self._levels[others[shares.argmin()]].label)
        left = np.maximum(shares, 0.0) * self._matrix[others, others]
        codes, unknown = codes.copy(), np.zeros(len(codes))
        codes[is_new], unknown[is_new] = len(self._fitted) + ranks, left[ranks]
        sizes, axes = np.linalg.eigh(self._matrix[np.ix_(others, others)] - white @ white.T)
        kin, factor = white @ self._kinship.whitening, axes * np.sqrt(np.maximum(sizes, 0.0))
        return self._kinship._replace(kin=kin, left=factor), codes, unknown

    def _places(self, reader: Interpreter) -> np.ndarray:
        """Of each row's level, in the matrix."""
        found = reader.levels(self._grouping.nodes[0])
        places = np.array([-1 if at is None else at for at in find(found.levels, self._levels)])
        for row in np.flatnonzero(places[found.codes] < 0)[:1].tolist():
            raise ValueError(
                f"{reader.frame.name} has {found.at(row).label!r} at {reader.frame.locate(row)}, "
                f"column {self._grouping.name!r}, but {self._name} has only "
                f"{listed(self._levels)}. Correct the label, or give it a row and a column there."
            )
        return places[found.codes]


def _read(given: Structure) -> tuple[list[Level], np.ndarray]:
    name, frame = given.name, given.value
    if not (tables.is_frame(frame) or isinstance(frame, Mapping)):
        raise TypeError(
            f"{name} must be a data frame whose columns are labelled by level, as in "
            f"pandas.DataFrame(matrix, index=levels, columns=levels), not a {type(frame).__name__}."
        )
    columns, index = tables.read_columns(name, frame), tables.row_labels(frame)
    num_rows = len(columns[0].values) if columns else 0
    if len(columns) == num_rows + 1 > 1:  # as read from a file, with the rows' labels first
        index, columns = columns[0].entries(), columns[1:]
    elif type(index).__name__ == "RangeIndex":
        index = None
    if len(columns) != num_rows or not num_rows:
        raise ValueError(
            f"{name} must be a covariance, with a row and a column for each level, but has "
            f"{num_rows:,} rows and {len(columns):,} columns. For neighbours, use bym2(...)."
        )
    levels = [Level.of(column.label) for column in columns]
    if (most := Counter(level.key for level in levels).most_common(1)[0])[1] > 1:
        raise ValueError(f"{name} has {most[1]} columns labelled {most[0]!r}. Keep one.")
    advice = "A covariance holds only numbers."
    matrix = np.column_stack([column.numbers(advice) for column in columns]).astype(np.float64)
    if index is not None:
        matrix = matrix[_rows_in_order(name, levels, index)]
    _require_symmetric(name, matrix, [level.label for level in levels])
    return levels, (matrix + matrix.T) / 2


def _rows_in_order(name: str, levels: Sequence[Level], index: Any) -> list[int]:
    places = find(levels, [Level.of(label) for label in index])
    if None in places:
        raise ValueError(
            f"{name} has a column {levels[places.index(None)].label!r}, but no row with that "
            "label. Label its rows as its columns are."
        )
    return [place for place in places if place is not None]


def _require_symmetric(name: str, matrix: np.ndarray, labels: Sequence[str]) -> None:
    def refuse(is_bad: np.ndarray, fault: str) -> None:
        for i, j in np.argwhere(is_bad)[:1].tolist():
            raise ValueError(
                f"{name} is not a covariance: at row {labels[i]!r}, column {labels[j]!r}, it has "
                f"{matrix[i, j]:g}, {fault.format(matrix[j, i])}"
            )

    refuse(~np.isfinite(matrix), "where a number is needed. Fill it in, with 0 if unrelated.")
    refuse(np.diag(np.diag(matrix) <= 0), "but a variance is above 0. Convert any distances.")
    sizes = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    refuse(abs(matrix - matrix.T) > _ASYMMETRY * sizes, "but {:g} opposite. Make it symmetric.")
    refuse(abs(matrix) > (1 + _ASYMMETRY) * sizes, "which is a correlation beyond ±1. Correct it.")


def _whitening(name: str, matrix: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    from scipy.linalg import lapack, solve_triangular

    factor, num_until_failure = lapack.dpotrf(matrix, lower=True, clean=True)
    shares = np.diag(factor) ** 2 / np.diag(matrix)
    if num_until_failure or shares.min() < _LEAST_SHARE:
        place = num_until_failure - 1 if num_until_failure else int(shares.argmin())
        _refuse_indefinite(name, labels[place])
    return solve_triangular(factor, np.eye(len(matrix)), lower=True)


def _refuse_indefinite(name: str, label: str) -> NoReturn:
    raise ValueError(
        f"{name} is not positive definite: the other levels leave no variance to row and column "
        f"{label!r}. Correct its entries, merge it with a level that it duplicates, or add a "
        "little to the diagonal."
    )
