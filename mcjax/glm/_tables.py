"""The rows and responses of a regression, with errors that name the row and the column."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax._core import tables
from mcjax._core.tables import ENCODE, Column, as_float
from mcjax._engine.arrays import Array, is_traced, namespace


class Table(NamedTuple):
    """Numbers (rows, columns), with the labels that they came with."""

    name: str
    values: Array  # NumPy float64, unless traced
    columns: tuple[str, ...] | None
    source: Any  # what the user passed, for its row labels

    def locate(self, row: int, column: int = 0) -> str:
        number = column if self.values.shape[1] > 1 else None
        label = number if self.columns is None else self.columns[column]
        return tables.locate(row, label, tables.row_labels(self.source))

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
        return self.demand(lambda v: namespace(v).isfinite(v), "finite numbers", advice)


def read_table(name: str, data: Any, advice: str = ENCODE) -> Table:
    """A matrix or a data frame. A vector or a series is one column."""
    if is_traced(data):
        return _as_table(name, as_float(data), None, None)
    if tables.is_frame(data) or _is_record_array(data):
        return _from_columns(name, tables.read_columns(name, data), data, advice)
    return _from_columns(name, [tables.read_column(name, data)], data, advice)


def read_column(name: str, data: Any, rows: Table, advice: str = ENCODE) -> Table:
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
    tables.require_aligned({rows.name: rows.source, name: data})
    return table


def read_signs(name: str, data: Any, rows: Table) -> Array:
    """A class for each of `rows`, as −1 or +1."""
    advice = f"Compare it with the positive class, as in {name} == label."
    labels = read_column(name, data, rows, advice).demand(
        lambda v: (v == 1) | (v == namespace(v).where((v == -1).sum() > (v == 0).sum(), -1, 0)),
        "labels that are 0 and 1, -1 and +1, or booleans",
        advice,
    )
    return namespace(labels.values).sign(labels.values[:, 0] - 0.5)


def read_new_rows(name: str, data: Any, columns: tuple[str, ...] | None, width: int) -> Table:
    """Rows laid out like those of the fit. A frame's columns are matched by name."""
    labels = tables.row_labels(data) if tables.is_series(data) else None
    if columns and labels is not None and set(columns) <= set(map(str, labels)):
        data = data.to_frame().T  # one row of a pandas frame
    if columns and (tables.is_frame(data) or _is_record_array(data)):
        chosen = _select(name, data, columns)
        table = _from_columns(name, chosen, data, ENCODE)
    else:
        is_number = np.isscalar(data) or getattr(data, "ndim", None) == 0
        table = read_table(name, [data] if is_number else data)
    if width > 1 and table.values.shape == (width, 1) and np.ndim(data) == 1:
        table = Table(name, table.values.T, None, None)
    if table.values.shape[1] != width:
        raise ValueError(
            f"{name} must have {width} columns, as the model's data do, not shape {np.shape(data)}."
        )
    return table


def _select(name: str, data: Any, wanted: tuple[str, ...]) -> list[Column]:
    """Columns that share a label are taken in their order."""
    by_label: dict[str, list[Column]] = {}
    for column in tables.read_columns(name, data):
        by_label.setdefault(str(column.label), []).append(column)
    chosen = []
    for label in wanted:
        if not by_label.get(label):
            hint = tables.misread_header(data, label)
            raise ValueError(f"{name} lacks the column {label!r}, which the model uses.{hint}")
        chosen.append(by_label[label].pop(0))
    return chosen


def _from_columns(name: str, columns: list[Column], source: Any, advice: str) -> Table:
    if not columns:
        raise ValueError(f"{name} has no columns.")
    try:
        parts = [_as_quantity(column, advice) for column in columns]
    except tables.NotNumericError as error:
        raise tables.NotNumericError(f"{error}{tables.misread_header(source)}") from None
    values = parts[0] if len(parts) == 1 else np.column_stack(parts)
    labels = tuple(str(column.label) for column in columns)
    is_named = any(isinstance(column.label, str) and column.label for column in columns)
    is_flat = all(part.ndim == 1 for part in parts)
    return _as_table(name, values, labels if is_named and is_flat else None, source)


def _as_quantity(column: Column, advice: str) -> np.ndarray:
    """Between two levels a slope is a contrast. Among more, it would impose their spacing."""
    values = column.numbers(advice)
    where = column.name if column.label is None else f"Column {column.label!r} of {column.name}"
    if values.dtype.kind == "c":
        raise ValueError(f"{where} is complex. Pass its real and imaginary parts as two columns.")
    if column.is_categorical and (count := np.unique(values[~column.missing]).size) > 2:
        raise ValueError(
            f"{where} is categorical, with {count} levels, and would be read as one quantity. "
            "Give each level but the first a column, as with pandas.get_dummies(..., "
            "drop_first=True), or say that it is a quantity with .astype(float)."
        )
    return values.astype(np.float64)


def _as_table(name: str, values: Array, columns: tuple[str, ...] | None, source: Any) -> Table:
    if values.ndim not in (1, 2) or values.shape[0] == 0:
        raise ValueError(
            f"{name} must be a vector or a matrix with at least one row, not shape {values.shape}."
        )
    return Table(name, values[:, None] if values.ndim == 1 else values, columns, source).complete()


def _is_record_array(data: Any) -> bool:
    return isinstance(data, np.ndarray) and data.dtype.names is not None
