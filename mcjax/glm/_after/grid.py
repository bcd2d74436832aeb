"""The rows at which a question is asked: a table, repeated with some columns set to each value."""

import difflib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._core import tables
from mcjax._core.validation import check_fits_in_memory
from mcjax.glm._formula.columns import Frame, Kept, require_index
from mcjax.glm._formula.factors.labels import label_of
from mcjax.glm._formula.factors.levels import Level, Levels, find, listed
from mcjax.glm._formula.specification import Specification

_MOST_VALUES = 12  # of a numeric column that are taken in turn when none are given
_FLOATS_IN_A_ROW = 8  # for each column of the design, while the rows are read


class Axis(NamedTuple):
    """A column, and the values that it takes in turn."""

    column: str
    values: np.ndarray

    @property
    def labels(self) -> list[str]:
        texts = list(map(label_of, self.values))
        short = [f"{x:g}" for x in self.values] if self.values.dtype.kind == "f" else texts
        is_enough = len(set(short)) == len(texts) and "e+" not in "".join(short)
        return [f"{self.column}[{text}]" for text in (short if is_enough else texts)]


class Grid(NamedTuple):
    """Each cell of the `axes` has a copy of the rows, which are averaged within their `parts`.

    Attributes:
        settings: The columns that are set, to one value or along an axis.
        table: All the copies, cell after cell.
        shares: (rows,), of each row in its part's average.
        parts: (rows,), and `part_labels` has one for each; `[""]` if the rows are not divided.
    """

    axes: list[Axis]
    settings: list[str]
    table: dict[str, Kept]
    shares: np.ndarray
    parts: np.ndarray
    part_labels: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        return *(len(axis.values) for axis in self.axes), len(self.part_labels)

    @property
    def labels(self) -> list[list[str]]:
        return [*(axis.labels for axis in self.axes), self.part_labels]


def as_names(name: str, given: Any) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(own, str) for own in names):
        raise TypeError(f"{name} must be the name of a column, or a list of them, not {given!r}.")
    return list(names)


def require_column(known: Specification, name: str, column: Any) -> None:
    if column not in known.inputs:
        near = difflib.get_close_matches(str(column), known.inputs, n=1)
        hint = f"Did you mean {near[0]!r}? It" if near else "It"
        raise ValueError(
            f"{name} names {column!r}, which the model does not predict from. {hint} has "
            f"{', '.join(map(repr, known.inputs)) or 'no such column'}."
        )


def make_grid(
    known: Specification, by: list[str], data: Any, at: Any, weights: Any, within: list[str]
) -> Grid:
    if not isinstance(at, Mapping | None):
        raise TypeError(
            f"at must be a dict from columns to values, as in {{'dose': [0, 5]}}, not {at!r}."
        )
    at = dict(at or {})
    for name, columns in (("by", by), ("at", at)):
        for column in columns:
            require_column(known, name, column)
    if len(set(named := [*(column for column in at if column not in by), *by, *within])) < len(
        named
    ):
        raise ValueError(f"A column may be named only once, unlike in {named}.")
    settings = {
        column: _axis(known, column, at.get(column)) for column in dict.fromkeys([*by, *at])
    }
    axes = [axis for column, axis in settings.items() if column in by or len(axis.values) > 1]

    frame = Frame("data", known.table if data is None else data)
    for column in (c for c in (*within, weights) if isinstance(c, str) and c not in frame):
        if data is None:
            raise ValueError(
                f"The model keeps only the columns that it uses, and {column!r} is not one. Pass "
                "the table as data."
            )
        raise ValueError(f"data lacks the column {column!r}, which within or weights names.")
    require_index("weights", weights, known.row_labels if data is None else tables.row_labels(data))
    sizes = _read_weights(frame, weights, known.counts if data is None else None)
    parts, part_labels = _parts(frame, within)
    if not (totals := np.bincount(parts, sizes)).all():
        raise ValueError(f"weights are all zero in {part_labels[totals.argmin()] or 'the table'}.")
    free = {c: frame.kept(c) for c in known.inputs if c in frame and c not in settings}
    for column in free:  # so that a missing value is reported among the user's own rows
        frame.column(column)
    firsts, sizes = _distinct_rows(free, parts, sizes)

    cells = list(itertools.product(*(range(len(axis.values)) for axis in settings.values())))
    request = f"A grid of {len(cells):,} cells of {len(firsts):,} rows"
    floats = _FLOATS_IN_A_ROW * len(cells) * len(firsts) * len(known.main.names)
    check_fits_in_memory(request, floats, "fewer values, or a sample of the rows", on_host=True)
    table = {column: own.at(np.tile(firsts, len(cells))) for column, own in free.items()}
    for axis, places in zip(settings.values(), np.transpose(cells), strict=True):
        table[axis.column] = Kept.of(axis.values[np.repeat(places, len(firsts))])
    table = table or {"": Kept.of(np.zeros(len(firsts)))}  # so that the rows can be counted
    return Grid(
        axes, list(settings), table, sizes / totals[parts[firsts]], parts[firsts], part_labels
    )


def typical_row(known: Specification) -> dict[str, Kept]:
    """Each factor's commonest level, the middle of a series, and the mean of any other column."""
    frame, row = Frame("data", known.table), {"": Kept.of(np.zeros(1))}
    for column in known.inputs:
        if column in known.factors:
            levels = frame.levels(column)
            is_commonest = levels.codes == np.bincount(levels.codes, known.counts).argmax()
            row[column] = known.table[column].at(is_commonest.argmax(keepdims=True))
        else:
            mean = np.average(frame.numbers(column), weights=known.counts, keepdims=True)
            row[column] = Kept.of(mean.round() if column in known.times else mean)
    return row


def _axis(known: Specification, column: str, given: Any) -> Axis:
    fitted, is_factor = Frame("data", known.table), column in known.factors
    if given is not None:
        values = tables.read_column(f"at[{column!r}]", given).values.ravel()
        if not len(values):
            raise ValueError(f"at has no value for {column!r}.")
        if not is_factor:
            return Axis(column, Frame("at", {column: values}).numbers(column))
    levels = fitted.levels(column)
    rows = np.unique(levels.codes, return_index=True)[1]
    if given is not None:
        wanted = [Level.of(value) for value in values]
        if None in (places := find(wanted, levels.levels)):
            raise ValueError(
                f"at has {wanted[places.index(None)].label!r} for {column!r}, but the fit knows "
                f"only the levels {listed(levels.levels)}."
            )
        rows = rows[np.array(places)]
    elif not is_factor and len(rows) > _MOST_VALUES:
        refuse_numeric(known, column)
    values = fitted.column(column).values[rows]
    return Axis(column, values if is_factor else np.sort(values))


def refuse_numeric(known: Specification, column: str) -> None:
    numbers = Frame("data", known.table).numbers(column)
    low, high = np.quantile(numbers, [0.1, 0.9], method="nearest")
    raise ValueError(
        f"{column!r} is numeric, so it has no levels to take in turn. Give its values, as in "
        f"at={{{column!r}: [{low:g}, {high:g}]}}, or use glm.slopes. The factors are "
        f"{', '.join(map(repr, known.factors)) or 'none'}."
    )


def _read_weights(frame: Frame, weights: Any, default: np.ndarray | None) -> np.ndarray:
    if weights is None:
        return np.ones(len(frame)) if default is None else default
    source = frame if isinstance(weights, str) else Frame("The call", {"weights": weights})
    sizes = 1.0 * source.numbers(weights if isinstance(weights, str) else "weights")
    if len(sizes) != len(frame):
        raise ValueError(f"weights has {len(sizes):,} entries, but there are {len(frame):,} rows.")
    for row in np.flatnonzero(~((sizes >= 0) & (sizes < np.inf)))[:1].tolist():
        raise ValueError(
            f"weights must be 0 or more, but has {sizes[row]:g} at {frame.locate(row)}."
        )
    return sizes


def _parts(frame: Frame, within: list[str]) -> tuple[np.ndarray, list[str]]:
    if not within:
        return np.zeros(len(frame), int), [""]
    found = [frame.levels(column) for column in within]
    tuples, parts = np.unique([own.codes for own in found], axis=1, return_inverse=True)
    labels = [
        ", ".join(f"{c}[{own.labels[k]}]" for c, own, k in zip(within, found, codes, strict=True))
        for codes in tuples.T
    ]
    return parts.ravel(), labels


def _distinct_rows(
    columns: dict[str, Kept], parts: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of rows that are alike and have weight, and their total weight."""
    keys = [parts, *(_codes(own.column.values) for own in columns.values())]
    _, firsts, places = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    totals, order = np.bincount(places.ravel(), sizes), np.argsort(firsts)
    order = order[totals[order] > 0]
    return firsts[order], totals[order]


def _codes(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return Levels.of(values).codes
    return np.unique(values, return_inverse=True)[1]
