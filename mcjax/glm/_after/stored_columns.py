"""A table's columns as arrays of numbers and JSON, and back with the same values and levels."""

import datetime
import decimal
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcjax._core import tables
from mcjax.glm._formula.columns import Kept

Keep = Callable[[np.ndarray], str]  # stores an array, and returns its name


def describe(kept: Kept, keep: Keep) -> dict[str, Any]:
    column = kept.column
    stored: dict[str, Any] = {
        "is_categorical": column.is_categorical,
        "is_ordinal": kept.is_ordinal,
        "declared": list(map(_tagged, kept.declared)),
        "missing": keep(column.missing.astype(np.int8)) if column.missing.any() else None,
    }
    values = column.values
    if values.dtype.kind in "biufmM":
        plain = {"b": np.int8, "f": np.float64, "u": np.uint64}.get(values.dtype.kind, np.int64)
        return stored | {"dtype": values.dtype.str, "values": keep(values.astype(plain))}
    places: dict[tuple[str, ...], int] = {}
    codes = np.array([places.setdefault(_tagged(value), len(places)) for value in values], np.int64)
    return stored | {"entries": list(places), "values": keep(codes)}


def rebuild(stored: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Kept:
    values = arrays[stored["values"]]
    if "entries" in stored:
        entries = (_READERS[kind](*texts) for kind, *texts in stored["entries"])
        values = np.fromiter(entries, object)[values]
    elif (dtype := np.dtype(stored["dtype"])).kind in "biufmM":
        values = values.astype(dtype)
    missing = (
        np.zeros(len(values), bool) if stored["missing"] is None else arrays[stored["missing"]]
    )
    column = tables.Column("data", None, values, missing > 0, None, bool(stored["is_categorical"]))
    declared = [_READERS[kind](*texts) for kind, *texts in stored["declared"]]
    return Kept(column, declared, bool(stored["is_ordinal"]))


def _tagged(value: Any) -> tuple[str, ...]:
    """Any other object, such as an interval, is known to a formula only by its text."""
    match value := tables.plain(value):
        case str():
            return "text", str.__str__(value)
        case bool() | int() | float() | decimal.Decimal():
            return type(value).__name__.lower(), str(value)
        case bytes():
            return "bytes", value.hex()
        case np.datetime64() | np.timedelta64():
            return "numpy", value.dtype.str, str(value.astype(np.int64))
        case datetime.datetime():
            return "datetime", value.isoformat()
        case datetime.date():
            return "date", value.isoformat()
        case datetime.timedelta():
            return "span", str(value // datetime.timedelta(microseconds=1))
    return "text", str(value)


def _numpy_time(dtype: str, ticks: str) -> Any:
    if np.dtype(dtype).kind not in "mM":
        raise ValueError(f"{dtype!r} is no type of time.")
    return np.int64(ticks).astype(dtype)


_READERS: dict[str, Callable[..., Any]] = {
    "text": str,
    "bool": lambda text: text == "True",
    "int": int,
    "float": float,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "numpy": _numpy_time,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "span": lambda text: datetime.timedelta(microseconds=int(text)),
}
