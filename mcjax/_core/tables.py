"""The one reader of users' data: arrays, masked arrays, lists, and frames and series.

Frames of any library are read through narwhals, which is imported only when one needs it.
Nothing is unmasked, realigned or recoded on the way: what is not plainly a number is refused,
with its row, its column and its value.
"""

import datetime
import decimal
import itertools
import numbers
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, float_dtype, is_traced

ENCODE = "Encode it as numbers."
_PLAIN_DATA = (np.ndarray, np.generic, jax.Array, list, tuple, dict, str, numbers.Number)
# What pandas and polars call a column whose header is blank, or is a number from the first row.
_MADE_UP_LABEL = re.compile(r"(Unnamed: \d+|_duplicated_\d+|column_\d+|__UNNAMED__\d+|[-\d.]*)")
_FIRST_INEXACT_INTEGER = 2.0**53  # from here on, a float may stand for several
_MOST_TITLE_ROWS = 5  # that are searched for the true header
_DATES, _SPANS = (np.datetime64, datetime.date), (np.timedelta64, datetime.timedelta)


class NotNumericError(TypeError, ValueError):
    """An entry is no number. To a caller that may be the wrong type or the wrong value."""


class Column(NamedTuple):
    """One column of a table, or a whole array, with its entries as they came."""

    name: str  # of the argument that it came in
    label: Hashable | None
    values: np.ndarray  # (rows, ...); arbitrary where `missing`
    missing: np.ndarray  # of the same shape: masked, null, None, NA, NaT or NaN
    row_labels: Any = None  # a pandas index
    is_categorical: bool = False  # `values` are then the levels, not their codes

    def locate(self, *place: int) -> str:
        """Where an entry is, in words."""
        if len(place) not in (1, 2):
            return f"position {list(place)}" if place else "its only entry"
        column = self.label if self.label is not None or len(place) == 1 else place[1]
        return locate(place[0], column, self.row_labels)

    def entries(self) -> list[Any]:
        """The rows as Python objects, with None for each that is missing."""
        pairs = zip(self.values, self.missing, strict=True)
        return [None if np.all(missing) else plain(value) for value, missing in pairs]

    def numbers(self, advice: str = ENCODE) -> np.ndarray:
        """The entries as numbers, with NaN for the missing. Complete integers stay integers."""
        values, missing = self.values, self.missing
        if values.dtype.kind in "mMSU":
            self._refuse_non_numbers(advice)
            return np.full(values.shape, np.nan)
        if values.dtype.kind != "O":
            return np.where(missing, np.nan, values) if missing.any() else values
        present = values[~missing]
        types = set(map(type, present))
        if not all(map(_is_number_type, types)):
            self._refuse_non_numbers(advice)
        elif not missing.any() and (native := np.array(values.tolist())).dtype.kind in "biu":
            return native
        floats = np.full(values.shape, np.nan)
        try:
            floats[~missing] = present.astype(np.float64)
        except OverflowError:
            where = self.name if self.label is None else f"Column {self.label!r} of {self.name}"
            raise NotNumericError(f"{where} has an integer too large for a float.") from None
        return floats

    def _refuse_non_numbers(self, advice: str) -> None:
        places = (tuple(place) for place in np.argwhere(~self.missing).tolist())
        wrong = [place for place in places if not _is_number(self.values[place])]
        if not wrong:
            return
        # One stray word turns a whole column of a file into text. That word is the one to show.
        place = next((p for p in wrong if not _spells_a_number(self.values[p])), wrong[0])
        entry = self.values[place]
        if any(_spells_a_number(self.values[p]) for p in wrong):
            advice = "Correct that entry or mark it as missing, and read the column as numbers."
        shown = str(entry) if isinstance(entry, _DATES + _SPANS) else repr(plain(entry))
        raise NotNumericError(
            f"{self.name} must be numeric, but has {shown} at {self.locate(*place)}. "
            f"{_remedy(entry) or advice}"
        )


def as_float(x: Any, name: str = "An argument") -> Array:
    """A floating-point array from a number, list, array, series or frame, compiling nothing."""
    if type(x) is np.ndarray and x.dtype == np.float64:  # the hot path of the drivers
        return x
    if isinstance(x, jax.Array) or is_traced(x):
        x = jnp.asarray(x)
        return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float_dtype())
    return np.asarray(x if isinstance(x, float | int) else read_array(name, x), dtype=np.float64)


def read_array(
    name: str, data: Any, *, masked_as_nan: bool = False, advice: str = ENCODE
) -> np.ndarray:
    """Concrete data as an array of numbers, (rows, columns) for a frame, with NaN where missing.

    The result may share memory with `data`.

    Args:
        name: What to call the data in errors.
        data: A number, nested list, array, masked array, series or frame.
        masked_as_nan: Whether the caller treats NaN as missing, so that it can stand for a
            masked entry. Otherwise masked entries are refused.
        advice: What to do about an entry that is text.
    """
    if type(data) is np.ndarray and data.dtype.kind in "biufc":
        return data
    if is_frame(data):
        return _read_frame(name, data, advice)
    if (
        not masked_as_nan
        and _has_mask(data)
        and (mask := np.ma.getmaskarray(np.ma.array(data))).any()
    ):
        place = Column(name, None, mask, mask).locate(*np.argwhere(mask)[0].tolist())
        raise ValueError(
            f"{name} has a masked entry at {place}, and JAX has no masks. Drop such entries with "
            ".compressed(), or give them a value with .filled()."
        )
    return read_column(name, data).numbers(advice)


def read_columns(name: str, data: Any) -> list[Column]:
    """The columns of a frame, of a record array, or of a mapping from labels to columns."""
    if _is_pandas(data) and is_frame(data):
        return [_from_pandas(name, label, series) for label, series in data.items()]
    if is_frame(data):
        frame, labels = _as_narwhals(name, data), column_labels(data)
        pairs = zip(labels, frame.iter_columns(), strict=True)
        return [_from_series(name, label, series) for label, series in pairs]
    labels = list(data) if isinstance(data, Mapping) else data.dtype.names
    columns = [read_column(name, data[label])._replace(label=label) for label in labels]
    shapes = {column.label: column.values.shape[:1] for column in columns}
    if len(set(shapes.values())) > 1 or () in shapes.values():
        raise ValueError(f"The columns of {name} must have one length, not the shapes {shapes}.")
    require_aligned({f"{name}[{label!r}]": data[label] for label in labels})
    return columns


def read_column(name: str, data: Any) -> Column:
    """A series, or anything that NumPy can read, of any shape."""
    if _is_pandas(data) and data.ndim == 1:
        return _from_pandas(name, data.name if data.name != "" else None, data)
    if (series := _as_series(data)) is not None:
        return _from_series(name, series.name if series.name != "" else None, series)
    if hasattr(data, "toarray"):
        raise NotNumericError(f"{name} is a sparse matrix. Make it dense with .toarray().")
    try:
        array = np.ma.array(data) if _has_mask(data) else np.asarray(data)
        if isinstance(data, list | tuple) and _may_have_changed(array):
            array = np.asarray(data, dtype=object)
    except ValueError:
        raise ValueError(f"{name} must have the same number of entries in every row.") from None
    if array.dtype.names:
        raise NotNumericError(
            f"{name} is a record array. Pass its fields, {', '.join(array.dtype.names)}, singly."
        )
    values = np.asarray(array)
    return Column(name, None, values, np.ma.getmaskarray(array) | _is_missing(values))


def is_frame(data: Any) -> bool:
    """Whether `data` is a data frame, of any library that narwhals reads."""
    if isinstance(data, _PLAIN_DATA) or not hasattr(type(data), "columns"):
        return False
    if _is_pandas(data):
        return True
    nw = _narwhals()
    return isinstance(nw.from_native(data, pass_through=True), _frame_types(nw))


def is_series(data: Any) -> bool:
    return data.ndim == 1 if _is_pandas(data) else _as_series(data) is not None


def column_labels(data: Any) -> list[Hashable]:
    """The labels of a frame's columns, or the name of a series, which may be None."""
    if (series := _as_series(data)) is not None:
        return [series.name if series.name != "" else None]
    return list(data.columns if _is_pandas(data) else _as_narwhals("The data", data).columns)


def row_labels(data: Any) -> Any:
    """The index of a pandas frame or series. Nothing else labels its rows."""
    return getattr(data, "index", None) if _is_pandas(data) else None


def declared_levels(column: Any) -> tuple[list[Any], bool]:
    """A column's categories, if its type lists them in an order, and whether that is a ranking."""
    kind = getattr(column, "dtype", None)
    if type(kind).__name__ in ("CategoricalDtype", "Enum"):
        return list(column.dtype.categories), bool(getattr(kind, "ordered", True))
    arrow_type = getattr(kind, "pyarrow_dtype", getattr(column, "type", None))
    # An Arrow dictionary that is not ordered may list its values merely as they first occurred.
    if getattr(arrow_type, "ordered", False) is not True:
        return [], False
    array = column if kind is None else getattr(column, "array", column).__arrow_array__()
    chunks = getattr(array, "chunks", [array])
    return list(dict.fromkeys(v for chunk in chunks for v in chunk.dictionary.to_pylist())), True


def misread_header(data: Any, wanted: str | None = None) -> str:
    """A sentence to end an error with, if a table's labels look like those of a misread file."""
    if not (isinstance(data, Mapping) or is_frame(data)):
        return ""
    labels = [str(label) for label in (data if isinstance(data, Mapping) else column_labels(data))]
    named = [label for label in labels if not _MADE_UP_LABEL.fullmatch(label)]
    if len(named) == 1 and _is_whole_line(named[0], wanted):
        finding = "Its header is one long name, or a title"
    elif wanted is not None and 2 * len(named) <= len(labels) and len(labels) > 1:
        finding = "Most of its columns have no name"
    elif wanted is not None and is_frame(data) and wanted in _first_cells(data):
        finding = f"Its first rows hold {wanted!r}"
    else:
        return ""
    return f" {finding}, so it was probably read with the wrong separator or first row."


def require_aligned(tables: Mapping[str, Any], *, may_be_unrelated: bool = False) -> None:
    """Raise if pairing the rows of equally long tables by position contradicts their indexes.

    Args:
        tables: Data of any kind, by name. Only those with an index are examined.
        may_be_unrelated: Whether to pass indexes that have no label in common.
    """
    indexed = [item for item in tables.items() if row_labels(item[1]) is not None]
    for (name, table), (other_name, other) in itertools.combinations(indexed, 2):
        ours, theirs = row_labels(table), row_labels(other)
        if len(ours) != len(theirs) or ours.equals(theirs) or _share_a_variable(table, other):
            continue
        ours, theirs = ours.tolist(), theirs.tolist()
        may_differ = may_be_unrelated or list(range(len(ours))) in (ours, theirs)
        if ours == theirs or (may_differ and set(ours).isdisjoint(theirs)):
            continue
        row = next(i for i, label in enumerate(ours) if label != theirs[i])
        if set(ours) == set(theirs):
            fault = "the same index in different orders"
            remedy = f"Align them with {other_name}.loc[{name}.index]"
        else:
            fault, remedy = "different indexes", "Drop rows from both at once, in one frame"
        raise ValueError(
            f"{name} and {other_name} have {fault}: row {row} is labelled {ours[row]!r} in one "
            f"and {theirs[row]!r} in the other. {remedy}, or pass arrays to pair the rows by "
            "position."
        )


def _share_a_variable(first: Any, second: Any) -> bool:
    """A variable beside other rows of itself is a lag or a second sample, made on purpose."""
    shared = set(column_labels(first)) & set(column_labels(second))
    return any(isinstance(label, str) for label in shared)


def locate(row: int, column: Hashable | None = None, labels: Any = None) -> str:
    """A place in a table, as in "row 3 (index 'Oslo'), column 'age'"."""
    place = f"row {row}"
    if labels is not None and repr(label := plain(labels[row])) != repr(row):
        place += f" (index {label!r})"
    return place if column is None else f"{place}, column {column!r}"


def plain(value: Any) -> Any:
    """A NumPy scalar as a Python one. Times stay, since fine ones would become integers."""
    is_time = isinstance(value, np.datetime64 | np.timedelta64)
    return value.item() if isinstance(value, np.generic) and not is_time else value


def _first_cells(frame: Any) -> list[str]:
    """pandas makes an index of the cells for which a title leaves no name."""
    rows = _as_narwhals("The data", frame).head(_MOST_TITLE_ROWS).rows()
    index = row_labels(frame)
    labels = [] if index is None else np.ravel(index[:_MOST_TITLE_ROWS].tolist()).tolist()
    return [cell for cell in itertools.chain(labels, *rows) if isinstance(cell, str)]


def _is_whole_line(label: str, wanted: str | None) -> bool:
    """A lone column may well have a name of two words, unless another column was `wanted`."""
    return bool(re.search(r"[\t,;|]", label)) or len(label.split()) > (1 if wanted else 2)


def _read_frame(name: str, data: Any, advice: str) -> np.ndarray:
    frame = _as_narwhals(name, data)
    all_floats = all(dtype.is_float() for dtype in frame.schema.dtypes())
    if all_floats and (values := frame.to_numpy()).dtype.kind == "f":  # quick on wide frames
        return values
    return np.column_stack([column.numbers(advice) for column in read_columns(name, data)])


def _from_pandas(name: str, label: Hashable | None, series: Any) -> Column:
    """Plain numbers and text are read directly, since importing narwhals outlasts a small fit."""
    if not (
        series.dtype.name == "str"
        or (isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufO")
    ):
        return _from_series(name, label, _as_series(series))
    values = series.to_numpy()
    return Column(name, label, values, _is_missing(values) | series.isna().to_numpy(), series.index)


def _from_series(name: str, label: Hashable | None, series: Any) -> Column:
    nw = _narwhals()
    is_categorical = series.dtype in (nw.Categorical, nw.Enum)
    # Beside a null, NumPy would be given the integer levels 1 and 2 as floats.
    as_objects = is_categorical
    if series.dtype in (nw.Int128, nw.UInt128):  # which NumPy lacks
        floats = series.cast(nw.Float64)
        as_objects = bool((floats.abs() >= _FIRST_INEXACT_INTEGER).any())
        series = series if as_objects else floats
    values = np.fromiter(series.to_list(), object) if as_objects else series.to_numpy()
    missing = _is_missing(values)
    missing[series.is_null().to_numpy().astype(bool)] = True
    return Column(name, label, values, missing, nw.maybe_get_index(series), is_categorical)


def _narwhals() -> Any:
    import narwhals.stable.v2

    return narwhals.stable.v2


def _frame_types(nw: Any) -> tuple[type, type]:
    return nw.DataFrame, nw.LazyFrame


def _is_pandas(data: Any) -> bool:
    return hasattr(type(data), "iloc")


def _by_position(frame: Any) -> Any:
    """pandas lets columns share a label, and narwhals does not."""
    return frame.set_axis(range(frame.shape[1]), axis=1) if _is_pandas(frame) else frame


def _as_narwhals(name: str, data: Any) -> Any:
    nw = _narwhals()
    frame = nw.from_native(_by_position(data))
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame, which holds no data yet. Collect it first.")
    return frame


def _as_series(data: Any) -> Any:
    if isinstance(data, _PLAIN_DATA) or not hasattr(type(data), "to_numpy"):
        return None
    if hasattr(type(data), "columns"):
        return None
    nw = _narwhals()
    pandas = nw.dependencies.get_pandas()
    if pandas and isinstance(data, pandas.Index | pandas.api.extensions.ExtensionArray):
        data = pandas.Series(data)
    series = nw.from_native(data, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _may_have_changed(array: np.ndarray) -> bool:
    """Whether NumPy may have made text of a list's numbers, or floats of its longest integers."""
    if array.dtype == np.float64 and type(array) is np.ndarray:
        return bool(((array >= _FIRST_INEXACT_INTEGER) & (array <= 2.0**64)).any())
    return array.dtype.kind in "SU"


def _has_mask(data: Any) -> bool:
    items: Iterable[Any] = data if isinstance(data, list | tuple) else [data]
    return any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, items)))


def _is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "O":
        return np.asarray(values != values)  # NaN and NaT
    return np.fromiter(map(_is_blank, values.flat), bool, values.size).reshape(values.shape)


def _is_blank(entry: Any) -> bool:
    if entry is None or type(entry).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return isinstance(entry, float | np.generic | decimal.Decimal) and bool(entry != entry)


def _is_number_type(kind: type) -> bool:
    is_real = issubclass(kind, numbers.Real | decimal.Decimal | np.bool_)
    return is_real and not issubclass(kind, np.timedelta64)  # to NumPy a span is an integer


def _is_number(entry: Any) -> bool:
    is_scalar_array = isinstance(entry, np.ndarray | jax.Array) and entry.shape == ()
    return _is_number_type(entry.dtype.type if is_scalar_array else type(entry))


def _spells_a_number(entry: Any) -> bool:
    try:
        float(entry)
    except (TypeError, ValueError):
        return False
    return isinstance(entry, str | bytes)


def _remedy(entry: Any) -> str | None:
    if isinstance(entry, _DATES):
        return (
            "A date is a number only from an origin and in a unit. Choose both, as in "
            "(t - t.min()) / np.timedelta64(1, 'D')."
        )
    if isinstance(entry, _SPANS):
        return (
            "A timedelta is a number only in a unit. Choose one, as in t / np.timedelta64(1, 'D')."
        )
    if _spells_a_number(entry):
        return "These numbers are stored as text. If they are quantities, use .astype(float)."
    if isinstance(entry, str) and re.fullmatch(r"[\W\d]*\d[\W\d]*", entry):
        return (
            "If that is a number written with separators or a symbol, read the file again with "
            "its own decimal and thousands marks, or strip them."
        )
    return None
