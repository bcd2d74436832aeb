"""The columns that a formula uses, each as numbers or as levels, with nothing missing."""

import difflib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from mcjax._core import tables
from mcjax._core.tables import Column
from mcjax.glm._formula.factors.labels import appearances
from mcjax.glm._formula.factors.levels import Levels
from mcjax.glm._formula.language.limits import shortened

_NUMERAL = re.compile(r"\W*\d[\d\W]*([eE][-+]?\d+)?")  # with any separators or symbols
_MOST_LISTED = 20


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
        declared, is_ordinal = tables.declared_levels(self._given(label))
        return Levels.of(column.values, declared)._replace(is_ordinal=is_ordinal)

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
        column = tables.read_column(self.name, self._given(label))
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

    def _whole(self, label: str) -> Column:
        column = tables.read_column(self.name, self._given(label))._replace(label=label)
        if column.values.ndim != 1 or not column.values.size:
            raise ValueError(
                f"Column {label!r} of {self.name} must have one entry for each row, and at least "
                f"one row, not shape {column.values.shape}."
            )
        return column
