"""A regression reads every library's tables alike, and refuses what it would have to guess."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

from mcjax import glm

RNG = np.random.default_rng(0)
COLUMNS = {"age": RNG.integers(20, 80, 30), "dose": RNG.normal(size=30).round(2)}
X, Y = pd.DataFrame(COLUMNS), pd.Series(RNG.normal(size=30), name="y")


def assert_same_data(model, other):
    for ours, theirs in zip(jax.tree.leaves(model.args), jax.tree.leaves(other.args), strict=True):
        np.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    "table",
    [
        X.convert_dtypes(),
        X.astype(object),
        X.to_records(index=False),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"dose": pl.Decimal(5, 2)}),
    ],
)
def test_every_kind_of_table_gives_the_same_model_and_new_rows(table):
    model, reference = glm.linear_regression(table, Y), glm.linear_regression(X, Y)
    assert model.names == ("intercept", "age", "dose", "noise")
    assert_same_data(model, reference)
    expected = reference.features_of("X", X.to_numpy())
    np.testing.assert_allclose(reference.features_of("X", table), expected)
    reordered = pl.DataFrame({"note": ["a"] * 30, "dose": COLUMNS["dose"], "age": COLUMNS["age"]})
    np.testing.assert_allclose(model.features_of("X", reordered), expected)


def test_a_polars_series_is_one_column():
    dose = pl.Series("dose", COLUMNS["dose"])
    model = glm.linear_regression(dose, pl.Series(Y.to_numpy()))
    assert model.names[1] == "dose"
    np.testing.assert_allclose(model.features_of("X", dose), model.args[0].features)


@pytest.mark.parametrize(
    ("table", "y", "message"),
    [
        (X[1:], Y[:-1], "different indexes: row 0 is labelled 1 in one and 0"),
        (X.drop(index=4), Y.drop(index=5), "different indexes: row 4"),
        (X.astype({"age": "category"}), Y, "Column 'age' of X is categorical.*get_dummies"),
        (pl.DataFrame({"g": list("123") * 10}).cast(pl.Categorical), Y, "'1' at row 0, column 'g'"),
        (X, np.ma.masked_equal(Y.to_numpy(), Y[3]), "nan at row 3"),
        (np.ma.masked_equal(X.to_numpy(), X.dose[0]), Y, "nan at row 0, column 1"),
        (X.assign(day=pd.Timestamp("2024-01-01")), Y, "column 'day'.*origin"),
        (pl.DataFrame({"x": [None, *range(29)]}), Y, "nan at row 0, column 'x'"),
        (X + 1j, Y, "complex"),
    ],
)
def test_data_that_would_be_changed_are_refused(table, y, message):
    with pytest.raises(ValueError, match=message):
        glm.linear_regression(table, y)


def test_exposure_is_checked_against_the_responses_index():
    counts = pd.Series(np.arange(30), name="count")
    exposure = pd.Series(1.0 + np.arange(30), name="years")[::-1]
    with pytest.raises(ValueError, match="y and exposure have the same index in different orders"):
        glm.poisson_regression(X.to_numpy(), counts, exposure=exposure)


def test_a_factor_of_two_levels_and_a_lag_are_taken_as_they_are():
    treated = pd.Series(np.arange(30) % 2)
    factor, number = (glm.linear_regression(x, Y) for x in (treated.astype("category"), treated))
    assert_same_data(factor, number)
    lagged = glm.linear_regression(Y[:-1], Y[1:])
    assert_same_data(lagged, glm.linear_regression(Y.to_numpy()[:-1], Y.to_numpy()[1:]))
