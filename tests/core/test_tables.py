"""Data of every library arrive as the numbers that they are, or are refused by place and value."""

import contextlib
import datetime
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from mcjax._core import tables

NAN = np.nan
DAYS = np.array(["2024-01-01", "2024-01-03"], "datetime64[ns]")


@pytest.mark.parametrize(
    ("data", "expected", "kind"),
    [
        ([1, 2], [1, 2], "i"),
        (2.5, 2.5, "f"),
        ([1, None, pd.NA], [1, NAN, NAN], "f"),
        ([Decimal("1.5"), jnp.asarray(2.0)], [1.5, 2], "f"),
        (np.ma.array([1, 2]), [1, 2], "i"),
        (pd.Series([2**53 + 1, 2], dtype="Int64"), [2**53 + 1, 2], "i"),
        (pd.Series([1, None], dtype="Int64"), [1, NAN], "f"),
        (pd.Series([True, False], dtype="boolean"), [True, False], "b"),
        (pd.Series([True, None], dtype="boolean"), [1, NAN], "f"),
        (pd.Series([1, 2.5], dtype=object), [1, 2.5], "f"),
        (pd.Series([30, 10], dtype="category"), [30, 10], "i"),
        (pd.Series([30, None], dtype="category"), [30, NAN], "f"),
        (pd.Series([0, 1.5], dtype="Sparse[float]"), [0, 1.5], "f"),
        (pd.Index([3, 4]), [3, 4], "i"),
        (pd.array([1.5, None]), [1.5, NAN], "f"),
        (pd.DataFrame([[1, 2.5]], columns=["a", "a"]), [[1, 2.5]], "f"),
        (
            pd.DataFrame({"a": [1.5, None], "b": [0.5, 2]}).convert_dtypes(),
            [[1.5, 0.5], [NAN, 2]],
            "f",
        ),
        (pd.DataFrame({"a": [True, False], "b": [3, 4]}), [[1, 3], [0, 4]], "i"),
        (pl.Series([1, None]), [1, NAN], "f"),
        (pl.Series([True, None]), [1, NAN], "f"),
        (pl.Series([1.25, None]).cast(pl.Decimal(5, 2)), [1.25, NAN], "f"),
        (pl.Series([1, 2], dtype=pl.Int128), [1, 2], "f"),
        (pl.Series(np.eye(2)), np.eye(2), "f"),
        (pl.DataFrame({"a": [1.5, None], "b": [True, False]}), [[1.5, 1], [NAN, 0]], "f"),
    ],
)
def test_numbers_arrive_unchanged(data, expected, kind):
    values = tables.read_array("y", data)
    np.testing.assert_array_equal(values, expected)
    assert (values.dtype.kind, values.shape) == (kind, np.shape(expected))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1.0, "two"], "'two' at row 1. Encode"),
        (
            pd.DataFrame({"a": ["1", "?"]}, index=[7, 9]),
            r"'\?' at row 1 \(index 9\), column 'a'. Correct",
        ),
        (pd.Series(["1.5", "2"], name="a"), "'1.5' at row 0, column 'a'.*stored as text"),
        (pl.Series(["1", "2,5"]), "'2,5' at row 1.*decimal and thousands"),
        (pl.DataFrame({"a": [1], "b": ["u"]}).cast({"b": pl.Categorical}), "'u'.*column 'b'"),
        (DAYS, "2024-01-01.*row 0.*origin"),
        (pd.Series(DAYS).dt.tz_localize("UTC"), "2024-01-01.*origin"),
        ([datetime.date(2024, 1, 1)], "2024-01-01.*origin"),
        (DAYS - DAYS[0], "timedelta is a number only in a unit"),
        (np.timedelta64(48, "h"), "48 hours"),
        (pl.Series([None, datetime.timedelta(1)]), "row 1.*only in a unit"),
        (np.ma.masked_equal([[1, 2], [3, -9]], -9), "masked entry at row 1, column 1"),
        ([np.ma.masked_equal([1, -9], -9)], "masked entry at row 0, column 1"),
        ([[1, 2], [3]], "same number of entries"),
        (scipy.sparse.eye(2), "toarray"),
        (np.zeros(2, [("a", float), ("b", int)]), "fields, a, b"),
        (pl.LazyFrame({"a": [1]}), "lazy frame"),
    ],
)
def test_what_is_no_number_is_refused(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tables.read_array("y", data)


def test_a_mask_can_stand_for_missing_values():
    masked = np.ma.masked_equal([1, -9], -9)
    np.testing.assert_array_equal(tables.read_array("y", masked, masked_as_nan=True), [1, NAN])


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame])
def test_columns_keep_text_and_times(make):
    data = make({"time": DAYS, "state": ["well", None], "until": [NAN, 2.0]})
    time, state, until = tables.read_columns("evidence", data)
    assert (time.label, state.label, until.label) == ("time", "state", "until")
    assert time.entries() == list(DAYS)
    assert state.entries() == ["well", None]
    assert until.entries() == [None, 2.0]


def test_columns_must_have_one_length():
    with pytest.raises(ValueError, match=r"one length.*'b': \(1,\)"):
        tables.read_columns("evidence", {"a": [1, 2], "b": [1]})


@pytest.mark.parametrize(
    ("first", "second", "name", "row"),
    [
        ([0, 1, 2], [0, 1, 2], "y", None),
        ([0, 1, 2], [0, 2, 1], "y", 1),
        ([1, 2, 3], [0, 1, 2], "y", 0),
        ([0, 1, 3], [0, 2, 3], "y", 1),
        ([5, 6, 7], [8, 9, 10], "y", 0),
        (["a", "b", "c"], [0, 1, 2], "y", None),
        ([0, 1, 2], [1, 2, 3], "x", None),  # a series on its own lag
    ],
)
def test_indexes_that_contradict_the_pairing_are_found(first, second, name, row):
    X, y = pd.DataFrame({"x": 1.0}, index=first), pd.Series(1.0, index=second, name=name)
    refusal = pytest.raises(ValueError, match=f"X and y have .*: row {row} is labelled")
    with contextlib.nullcontext() if row is None else refusal:
        tables.require_aligned({"X": X, "y": y})
