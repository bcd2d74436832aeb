"""The columns that a formula uses, each as numbers or as levels, with nothing missing."""

import difflib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mcjax._core import tables
from mcjax._core.tables import Column

_NUMERAL = re.compile(r"\W*\d[\d\W]*([eE][-+]?\d+)?")  # with any separators or symbols


class Levels(NamedTuple):
    """A categorical variable. Levels are matched by their labels, so 308 is "308" and 308.0."""

    codes: np.ndarray  # (rows,)
    labels: tuple[str, ...]  # those that occur, in order

    @classmethod
    def of(cls, values: np.ndarray, declared: Any = ()) -> "Levels":
        """In the `declared` order, or else sorted, so that the order of the rows plays no part."""
        import pandas

        codes, distinct = pandas.factorize(values)
        found, places = list(map(_label, distinct)), {_label(d): i for i, d in enumerate(declared)}
        labels = sorted(set(found), key=lambda text: (places.get(text, 0), _number(text), text))
        return cls(codes, tuple(found)).recoded(tuple(labels))

    def recoded(self, labels: tuple[str, ...]) -> "Levels":
        """With other labels. A row whose own is not among them gets the code −1."""
        places = {label: place for place, label in enumerate(labels)}
        return Levels(np.array([places.get(own, -1) for own in self.labels])[self.codes], labels)

    def at(self, row: int) -> str:
        return self.labels[self.codes[row]]


class Frame:
    """A data frame of any library, or a dict of columns. Only those that are asked for are read."""

    def __init__(self, name: str, data: Any) -> None:
        if isinstance(data, Mapping):
            self._labels = list(data)
        elif tables.is_frame(data):
            self._labels = tables.column_labels(data)
        else:
            raise TypeError(
                f"{name} must be a data frame or a dict of columns, not {type(data).__name__}."
            )
        if not self._labels:
            raise ValueError(f"{name} has no columns.")
        self.name, self._data = name, data
        self._read: dict[str, Column] = {}

    def __contains__(self, label: str) -> bool:
        return label in map(str, self._labels)

    def __len__(self) -> int:
        return len(self._first.values)

    @property
    def source(self) -> Any:
        """What the user passed, for its row labels."""
        return self._data

    def locate(self, row: int) -> str:
        return tables.locate(row, None, self._first.row_labels)

    def column(self, label: str) -> Column:
        if label not in self._read:
            self._read[label] = column = self._complete(label)
            first = self._first
            if len(column.values) != len(first.values):
                raise ValueError(
                    f"In {self.name}, column {label!r} has {len(column.values):,} rows but "
                    f"{first.label!r} has {len(first.values):,}."
                )
            tables.require_aligned({f"{self.name}[{k!r}]": self._given(k) for k in self._read})
        return self._read[label]

    def numbers(self, label: str) -> np.ndarray:
        advice = f"If its entries are categories, write C({label}) in the formula."
        return self.column(label).numbers(advice).astype(np.float64)

    def levels(self, label: str) -> Levels:
        column, kind = self.column(label), getattr(self._given(label), "dtype", None)
        is_declared = type(kind).__name__ in ("CategoricalDtype", "Enum")
        levels = Levels.of(column.values, getattr(kind, "categories", ()) if is_declared else ())
        spellings: dict[str, int] = {}
        for code in np.argsort(-np.bincount(levels.codes), kind="stable").tolist():
            text = levels.labels[code]
            usual = spellings.setdefault(" ".join(text.split()).casefold(), code)
            if usual != code or not text.strip():
                row = int(np.argmax(levels.codes == code))
                like = f"differs from {levels.labels[usual]!r} only in spaces or case"
                raise ValueError(
                    f"{self.name} has {text!r} at {column.locate(row)}, which "
                    f"{like if text.strip() else 'is blank'}. Correct it, or drop that row."
                )
        return levels

    def as_it_stands(self, label: str) -> np.ndarray | Levels:
        """Levels if the column is categorical or holds words. Numerals among text are an error."""
        column = self.column(label)
        if column.is_categorical:
            return self.levels(label)
        if column.values.dtype.kind in "OSUT" and any(isinstance(v, str) for v in column.values):
            levels = self.levels(label)
            is_numeral = np.array([bool(_NUMERAL.fullmatch(text)) for text in levels.labels])
            is_range = np.array([bool(re.search(r"\d\s*[-–]\s*\d", t)) for t in levels.labels])
            if is_range.any() or is_numeral[levels.codes].mean() <= 0.5:
                return levels
        return self.numbers(label)

    @property
    def _first(self) -> Column:
        if not self._read:  # as for an intercept alone
            return tables.read_column(self.name, self._data[self._labels[0]])
        return next(iter(self._read.values()))

    def _given(self, label: str) -> Any:
        found = [own for own in self._labels if str(own) == label]
        if len(found) > 1:
            raise ValueError(f"{self.name} has {len(found)} columns called {label!r}. Rename one.")
        if not found:
            names = list(map(str, self._labels))
            near = [n for n in names if n.strip().casefold() == label.casefold()]
            shown = near or difflib.get_close_matches(label, names) or names[:20]
            raise ValueError(
                f"{self.name} lacks the column {label!r}, which the formula uses. It has "
                f"{', '.join(map(repr, shown))}{', among others' * (len(shown) < len(names))}."
            )
        return self._data[found[0]]

    def _complete(self, label: str) -> Column:
        column = tables.read_column(self.name, self._given(label))._replace(label=label)
        if column.values.ndim != 1 or not column.values.size:
            raise ValueError(
                f"Column {label!r} of {self.name} must have one entry for each row, and at least "
                f"one row, not shape {column.values.shape}."
            )
        if (missing := np.flatnonzero(column.missing)).size:
            others = f", and at {missing.size - 1:,} more" * (missing.size > 1)
            raise ValueError(
                f"{self.name} has a missing value at {column.locate(int(missing[0]))}{others}. "
                "Drop those rows, or fill them in."
            )
        return column


def _label(value: Any) -> str:
    value = tables.plain(value)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _number(label: str) -> float:
    return float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else np.inf
