"""A model stored with its fit, and a regression in ArviZ."""

import datetime
import decimal
import subprocess
import sys

import arviz
import numpy as np
import numpyro.distributions
import pandas as pd
import polars as pl
import pytest
from made_up import at_one_point, with_draws
from test_model_fits import Logistic

import mcjax
from mcjax import glm
from mcjax.distributions import Gamma, StudentT

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"y": RNG.normal(size=12), "x": RNG.normal(size=12), "secret": "unused"})
TABLE["school id"] = ["a/1", "b 2", "c"] * 4
DAYS = [datetime.date(2020, 1, day) for day in (3, 1, 2)]
LEVELS = {
    "ordered": pd.Categorical(["lo", "hi", "mid"], ["lo", "mid", "hi", "none"], ordered=True),
    "alike": pd.Categorical(["AA", "Aa", "aa"]),
    "intervals": pd.cut([1, 15, 7], [0, 5, 10, 20]),
    "wide": [2**70, 2**70 + 1, 5],
    "unsigned": np.uint64([2**63 + 1, 2**63 + 2, 5]),
    "single": np.float32([0.1, 0.2, 0.3]),
    "booleans": pd.array([True, False, True], "boolean"),
    "days": DAYS,
    "stamps": pd.to_datetime(DAYS),
    "zoned": pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"),
    "spans": pd.to_timedelta([1, 2, 3], "h"),
    "decimals": [decimal.Decimal(text) for text in ("1.10", "2", "0.3")],
    "enum": pl.Series(["b", "c", "a"], dtype=pl.Enum(["c", "b", "a"])),
}


def varied(model):
    draws = at_one_point(model, size=800).draws
    return with_draws(model, {leaf: x + RNG.uniform(0, 0.1, x.shape) for leaf, x in draws.items()})


def assert_survives(model, table, path, **options):
    again, stored = glm.load(path, **options)
    assert repr(again) == repr(model)
    expected = glm.predict(model, stored, table).mean
    np.testing.assert_array_equal(glm.predict(again, stored, table).mean, expected)
    np.testing.assert_array_equal(glm.predict(again, stored).mean, expected)
    assert again.log_density(model.init, *again.args) == model.log_density(model.init, *model.args)


@pytest.mark.parametrize("kind", LEVELS)
def test_levels_of_any_type(kind, tmp_path):
    table = {"y": [1, 0, 4], "a": LEVELS[kind]}
    model = glm.regression("y ~ C(a) + (1 | a)", table, family="poisson")
    glm.save(tmp_path / "fit.nc", model, varied(model))
    assert_survives(model, table, tmp_path / "fit.nc")


def test_a_new_process_asks_questions_of_the_file(tmp_path):
    table, path = TABLE.assign(c=[2, 0] * 6, top=[9, np.nan] * 6), tmp_path / "fit.nc"
    options = {"priors": {"x": StudentT(3, 0, 2), "noise": Gamma(2, 1), "cor(school id)": 1}}
    formulas = ["y | cens(c, top) ~ x + s(x, k=4) + (x | `school id`)", "df ~ scale(x)"]
    model = glm.regression(formulas, table, family="student_t", **options)
    table.loc[0, "x"], kept = 99.0, table.copy()
    glm.save(path, model, fit := varied(model))
    assert_survives(model, kept, path)
    assert b"unused" not in path.read_bytes()
    assert (
        "Every row of the columns y, c, top, x" in arviz.from_netcdf(path).model.attrs["contents"]
    )
    assert mcjax.load(path).summary()["mean"] == fit.summary()["mean"]
    program = "import sys, mcjax; print(mcjax.glm.slopes(*mcjax.glm.load(sys.argv[1]), 'x').mean())"
    found = subprocess.check_output([sys.executable, "-c", program, path])
    assert float(found) == pytest.approx(float(glm.slopes(model, fit, "x").mean()), rel=1e-3)


def test_what_cannot_be_stored_is_named_and_passed_to_load(tmp_path):
    path, priors = tmp_path / "fit.nc", {"x": numpyro.distributions.Cauchy(0.0, 1.0)}
    model = glm.regression("y ~ x", TABLE, family=Logistic(), priors=priors)
    with pytest.warns(UserWarning, match="the prior of x or the family Logistic"):
        glm.save(path, model, varied(model))
    with pytest.raises(ValueError, match=r"the prior of x\. Pass priors=\{'x': \.\.\.\}"):
        glm.load(path, family=Logistic())
    with pytest.raises(ValueError, match="another family"):
        glm.load(path, family=type("Other", (Logistic,), {})(), priors=priors)
    assert_survives(model, TABLE, path, family=Logistic(), priors=priors)


def test_a_file_that_has_no_model_or_is_damaged(tmp_path):
    model, path = glm.regression("y ~ x", TABLE), tmp_path / "fit.nc"
    (fit := varied(model)).save(path)
    with pytest.raises(ValueError, match="a posterior but no model"):
        glm.load(path)
    glm.save(path, model, fit)
    path.write_bytes(path.read_bytes().replace(b"y ~ x", b"x ~ y"))
    with pytest.raises(ValueError, match="damaged"):
        glm.load(path)
    matrix = glm.linear_regression(TABLE.x, TABLE.y)
    with pytest.raises(TypeError, match="from a formula"):
        glm.save(path, matrix, varied(matrix))


def test_arviz_gets_levels_and_predictions(tmp_path):
    model = glm.regression("y ~ x + (x | `school id`)", TABLE)
    data = (fit := varied(model)).to_arviz(model)
    fit.save(tmp_path / "fit.nc")
    for own in (data, arviz.from_netcdf(tmp_path / "fit.nc")):
        assert "effects(school id)[b 2, x]" in arviz.summary(own, kind="stats").index
        assert all(coordinate.ndim == 1 for coordinate in own.posterior.coords.values())
    assert data.weighted_draws["effects(school_id)_label"].values[1, 1] == "x|school id[b 2]"
    assert data.posterior_predictive["y"].shape == (4, 200, 12)
    assert data.prior_predictive["y"].shape == (1, *data.prior["noise"].shape[1:], 12)
    centres = np.asarray(glm.fitted(model, fit).draws)[data.sample_stats["source"].values]
    errors = (data.posterior_predictive["y"] - centres) / data.posterior["noise"]
    assert float(errors.std()) == pytest.approx(1, abs=4 / (2 * errors.size) ** 0.5)
