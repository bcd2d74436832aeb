"""A regression reads every library's tables alike, and refuses what it would have to guess."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import mcjax
from mcjax import glm
from mcjax._core.target import as_density
from mcjax._results.input_checks import with_input_checks
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh

RNG = np.random.default_rng(0)
COLUMNS = {"age": RNG.integers(20, 80, 30), "dose": RNG.normal(size=30).round(2)}
X, Y = pd.DataFrame(COLUMNS), pd.Series(RNG.normal(size=30), name="y")


def assert_same_data(model, other):
    data = (jax.tree.leaves(m.args[0]._replace(fingerprint=None)) for m in (model, other))
    for ours, theirs in zip(*data, strict=True):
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
    np.testing.assert_allclose(model.features_of("X", dose), model.args[0].rows.predictor.features)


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


def fitted(rows, y=Y):
    """A few weighted draws are enough to carry the record of the responses."""
    model = glm.linear_regression(X.loc[rows], y.loc[rows], noise=1.0)
    samples = weigh(np.zeros((99, 3)), np.linspace(0, 1, 99), Origin("importance sampling", 99))
    return with_input_checks(samples, as_density(model))


@pytest.mark.parametrize(
    ("other", "finding"),
    [
        (lambda: fitted(X.index[:20]), "a was fitted to 29 rows and b to 20"),
        (lambda: fitted(X.index[:-1]), "different responses"),
        (lambda: fitted(X.index[1:], np.exp(Y)), "different responses"),
    ],
)
def test_models_of_other_responses_are_not_ranked(other, finding):
    with pytest.warns(mcjax.ReliabilityWarning, match=finding):
        assert not glm.compare({"a": fitted(X.index[1:]), "b": other()}).reliable


def test_shuffled_rows_compare_but_other_rows_with_the_same_counts_do_not():
    assert glm.compare({"a": fitted(X.index), "b": fitted(X.index[::-1])}).reliable
    alternating = pd.Series(np.arange(30.0) % 2)
    with pytest.warns(mcjax.ReliabilityWarning, match="different labels"):
        glm.compare(
            {"a": fitted(X.index[:28], alternating), "b": fitted(X.index[1:29], alternating)}
        )
