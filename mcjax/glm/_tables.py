"""Reading arrays and data frames, with errors that name the row and the column."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, as_float, is_traced, namespace


class Table(NamedTuple):
    """Numbers (rows, columns), with the labels that they came with."""

    name: str
    values: Array  # NumPy float64, unless traced
    columns: tuple[str, ...] | None
    index: Any  # a data frame's row labels, or None

    def locate(self, row: int, column: int = 0) -> str:
        place = f"row {row}"
        if self.index is not None and (label := _plain(self.index[row])) != row:
            place += f" (index {label!r})"
        if self.columns is not None:
            return f"{place}, column {self.columns[column]!r}"
        return f"{place}, column {column}" if self.values.shape[1] > 1 else place

    def demand(self, holds: Callable[[Array], Array], rule: str, advice: str) -> "Table":
        """Raise at the first entry that breaks a rule. Under a trace it becomes NaN instead."""
        valid = holds(self.values)
        if is_traced(valid):
            return self._replace(values=jnp.where(valid, self.values, jnp.nan))
        if not valid.all():
            row, column = np.argwhere(~valid)[0].tolist()
            others = f", and {(~valid).sum() - 1:,} more like it" if (~valid).sum() > 1 else ""
            raise ValueError(
                f"{self.name} must hold {rule}, but has {self.values[row, column]:g} at "
                f"{self.locate(row, column)}{others}. {advice}"
            )
        return self

    def complete(self, advice: str = "Drop or fill in the missing values.") -> "Table":
        return self.demand(lambda values: abs(values) < np.inf, "finite numbers", advice)


def read_table(name: str, data: Any, advice: str = "Encode it as numbers.") -> Table:
    """A matrix or a data frame. A vector or a series is one column."""
    columns = index = None
    if hasattr(data, "to_numpy"):
        labels = data.columns if hasattr(data, "columns") else [getattr(data, "name", None)]
        if any(isinstance(label, str) and label for label in labels):
            columns = tuple(map(str, labels))
        index, data = getattr(data, "index", None), data.to_numpy()
    try:
        values = as_float(data) if is_traced(data) else np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} must have the same number of entries in every row.") from None
    if values.ndim not in (1, 2) or values.shape[0] == 0:
        raise ValueError(
            f"{name} must be a vector or a matrix with at least one row, not shape {values.shape}."
        )
    table = Table(name, values[:, None] if values.ndim == 1 else values, columns, index)
    return (table if is_traced(values) else _as_numbers(table, advice)).complete()


def read_column(name: str, data: Any, rows: Table, advice: str = "Encode it as numbers.") -> Table:
    """One number for each of `rows`."""
    table = read_table(name, data, advice)
    count, width = table.values.shape
    if width != 1:
        raise ValueError(f"{name} must have one entry for each row, not shape {(count, width)}.")
    if count != len(rows.values):
        raise ValueError(
            f"{rows.name} has {len(rows.values):,} rows but {name} has {count:,}, so row "
            f"{min(count, len(rows.values))} has no partner. Give one entry for each row."
        )
    both_labelled = rows.index is not None and table.index is not None
    if both_labelled and not rows.index.equals(table.index) and set(rows.index) == set(table.index):
        row = int(np.argmax(rows.index != table.index))
        raise ValueError(
            f"{rows.name} and {name} have the same index in different orders, from row {row} on. "
            f"Align them with {name}.loc[{rows.name}.index], or pass arrays to pair by position."
        )
    return table


def read_signs(name: str, data: Any, rows: Table) -> Array:
    """A class for each of `rows`, as −1 or +1."""
    advice = f"Compare it with the positive class, as in {name} == label."
    labels = read_column(name, data, rows, advice).demand(
        lambda v: (v == 1) | (v == namespace(v).where((v == -1).sum() > (v == 0).sum(), -1, 0)),
        "labels that are 0 and 1, −1 and +1, or booleans",
        advice,
    )
    return namespace(labels.values).sign(labels.values[:, 0] - 0.5)


def read_new_rows(name: str, data: Any, columns: tuple[str, ...] | None, width: int) -> Table:
    """Rows laid out like those of the fit. A frame's columns are matched by name."""
    if hasattr(data, "to_frame") and columns and set(columns) <= set(map(str, data.index)):
        data = data.to_frame().T  # one row of a frame
    if columns is not None and hasattr(data, "columns"):
        present = {str(label): label for label in data.columns}
        if missing := [column for column in columns if column not in present]:
            raise ValueError(f"{name} lacks the column {missing[0]!r}, which the model uses.")
        if tuple(map(str, data.columns)) != columns:
            data = data[[present[column] for column in columns]]
    if np.isscalar(data) or getattr(data, "ndim", None) == 0:
        data = [data]
    table = read_table(name, data)
    if width > 1 and table.values.shape == (width, 1) and np.ndim(data) == 1:
        table = Table(name, table.values.T, None, None)
    if table.values.shape[1] != width:
        raise ValueError(
            f"{name} must have {width} columns, as the model's data do, not shape {np.shape(data)}."
        )
    return table


def _as_numbers(table: Table, advice: str) -> Table:
    if table.values.dtype.kind in "biuf":
        return table._replace(values=table.values.astype(np.float64))
    numbers = np.empty(table.values.shape)
    for place, entry in np.ndenumerate(table.values):
        if entry is None or type(entry).__name__ == "NAType":
            numbers[place] = np.nan
        elif hasattr(entry, "__float__") and not isinstance(entry, _NOT_NUMBERS):
            numbers[place] = float(entry)
        else:
            raise ValueError(
                f"{table.name} must be numeric, but has {_plain(entry)!r} at "
                f"{table.locate(*place)}. {advice}"
            )
    return table._replace(values=numbers)


_NOT_NUMBERS = (str, bytes, np.complexfloating, np.datetime64, np.timedelta64)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
