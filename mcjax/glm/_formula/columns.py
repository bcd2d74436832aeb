"""The columns that a formula uses, each as numbers or as levels, with nothing missing."""

import difflib
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._core import tables
from mcjax._core.tables import Column
from mcjax.glm._formula.factors.labels import appearances
from mcjax.glm._formula.factors.levels import Levels
from mcjax.glm._formula.language.limits import shortened

_NUMERAL = re.compile(r"\W*\d[\d\W]*([eE][-+]?\d+)?")  # with any separators or symbols
_MOST_LISTED = 20


class Kept(NamedTuple):
    """A column as it was read, which stands in for the original in a dict of columns."""

    column: Column
    declared: Sequence[Any] = ()
    is_ordinal: bool = False

    @classmethod
    def of(cls, values: np.ndarray) -> "Kept":
        return cls(Column("data", None, values, np.zeros(len(values), bool)))

    def at(self, rows: np.ndarray) -> "Kept":
        column, index = self.column, self.column.row_labels
        some = column._replace(values=column.values[rows], missing=column.missing[rows])
        return self._replace(
            column=some._replace(row_labels=None if index is None else index[rows])
        )


class Frame:
    """A data frame of any library, or a dict of columns. Only those that are asked for are read."""

    def __init__(self, name: str, data: Any) -> None:
        if isinstance(data, Mapping):
            labels = list(data)
        elif tables.is_frame(data):
            labels = tables.column_labels(data)
        else:
            raise TypeError(
                f"{name} must be a data frame or a dict of columns, not {type(data).__name__}."
            )
        if not labels:
            raise ValueError(f"{name} has no columns.")
        self.name, self._data = name, data
        self._labels: dict[str, list[Hashable]] = {}
        for label in labels:
            self._labels.setdefault(str(label), []).append(label)
        self._read: dict[str, Column] = {}
        self._levels: dict[str, Levels] = {}

    def __contains__(self, label: str) -> bool:
        return label in self._labels

    def __len__(self) -> int:
        return len(self._first.values)

    @property
    def source(self) -> Any:
        """What the user passed, for its row labels."""
        return self._data

    def locate(self, row: int) -> str:
        return tables.locate(row, None, self._first.row_labels)

    def column(self, label: str, *, may_be_missing: bool = False) -> Column:
        if label not in self._read:
            self._read[label] = column = self._whole(label)
            first = self._first
            if len(column.values) != len(first.values):
                raise ValueError(
                    f"In {self.name}, column {label!r} has {len(column.values):,} rows but "
                    f"{first.label!r} has {len(first.values):,}."
                )
            if isinstance(self._data, Mapping):  # those of a frame share one index
                indexed = (k for k, read in self._read.items() if read.row_labels is not None)
                pair = next(indexed, label), label
                tables.require_aligned({f"{self.name}[{k!r}]": self._given(k) for k in pair})
        column = self._read[label]
        if not may_be_missing and (missing := np.flatnonzero(column.missing)).size:
            others = f", and at {missing.size - 1:,} more" if missing.size > 1 else ""
            raise ValueError(
                f"{self.name} has a missing value at {column.locate(int(missing[0]))}{others}. "
                "Drop those rows, or fill them in."
            )
        return column

    def numbers(self, label: str, *, may_be_missing: bool = False) -> np.ndarray:
        """Floats, or booleans."""
        advice = f"If its entries are categories, write C({label}) in the formula."
        values = self.column(label, may_be_missing=may_be_missing).numbers(advice)
        if values.dtype.kind == "c":
            raise ValueError(f"Column {label!r} of {self.name} is complex. Use its two parts.")
        return values if values.dtype == bool else values.astype(np.float64)

    def levels(self, label: str) -> Levels:
        if label not in self._levels:
            self._levels[label] = self._read_levels(label)
        return self._levels[label]

    def _read_levels(self, label: str) -> Levels:
        column = self.column(label)
        for row, entry in enumerate(column.values if column.values.dtype.kind == "O" else ()):
            try:
                hash(entry)
            except TypeError:
                raise ValueError(
                    f"{self.name} has a {type(entry).__name__} at {column.locate(row)}, where a "
                    "single label is needed."
                ) from None
        _, declared, is_ordinal = self.kept(label)
        return Levels.of(column.values, declared)._replace(is_ordinal=is_ordinal)

    def kept(self, label: str) -> Kept:
        """With a copy of the values, since the user's table may change."""
        given, column = self._given(label), self.column(label, may_be_missing=True)
        declared = given[1:] if isinstance(given, Kept) else tables.declared_levels(given)
        return Kept(column._replace(values=column.values.copy()), *declared)

    @property
    def used(self) -> list[str]:
        return list(self._read)

    def is_factor(self, label: str) -> bool:
        """Whether a column that has been used is boolean, or was ever read as levels."""
        values = self._read[label].values
        return label in self._levels or isinstance(values[0], bool | np.bool_)

    def holds_levels(self, label: str) -> bool:
        """Whether the column is categorical or holds words, and not numerals with a stray word."""
        column = self.column(label)
        if column.is_categorical:
            return True
        if column.values.dtype.kind not in "OUT" or not any(
            isinstance(v, str) for v in column.values
        ):
            return False
        levels = self.levels(label)
        is_numeral = np.array([bool(_NUMERAL.fullmatch(text)) for text in levels.labels])
        has_range = any(re.search(r"\d\s*[-–]\s*\d", text) for text in levels.labels)
        return has_range or is_numeral[levels.codes].mean() <= 0.5

    @property
    def _first(self) -> Column:
        if self._read:
            return next(iter(self._read.values()))
        label = next(iter(self._labels))  # any will do to count the rows, as for an intercept alone
        column = self._as_column(label)
        return column if column.values.ndim else self._whole(label)

    def _given(self, label: str) -> Any:
        found = self._labels.get(label, [])
        if len(found) > 1:
            raise ValueError(f"{self.name} has {len(found)} columns called {label!r}. Rename one.")
        if not found:
            raise ValueError(
                f"{self.name} lacks the column {shortened(label)!r}, which the formula uses. "
                + self._instead_of(label)
            )
        return self._data[found[0]]

    def _instead_of(self, label: str) -> str:
        names = list(self._labels)
        alike = [name for name in names if appearances(name) & appearances(label)]
        shown = alike or difflib.get_close_matches(label, names) or names[:_MOST_LISTED]
        text = f"It has {', '.join(repr(shortened(name)) for name in shown)}"
        text += ", among others." if len(shown) < len(names) else "."
        return text if alike else text + tables.misread_header(self._data, label)

    def _as_column(self, label: str) -> Column:
        given = self._given(label)
        column = given.column if isinstance(given, Kept) else tables.read_column(self.name, given)
        return column._replace(name=self.name, label=label)

    def _whole(self, label: str) -> Column:
        column = self._as_column(label)
        if column.values.ndim != 1 or not column.values.size:
            raise ValueError(
                f"Column {label!r} of {self.name} must have one entry for each row, and at least "
                f"one row, not shape {column.values.shape}."
            )
        return column


def require_index(name: str, column: Any, index: Any) -> None:
    """Raise if a series that is to be paired with some rows by position has other labels."""
    own = tables.row_labels(column)
    if own is not None and index is not None and not own.equals(index):
        raise ValueError(
            f"{name} has another index than the rows, so they would be paired wrongly. Reindex it, "
            "or pass its values alone."
        )
