"""Means, contrasts and slopes, against closed forms, statsmodels and emmeans."""

import os
import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from assertions import assert_covers
from made_up import at_one_point, with_draws
from scipy import special, stats

import mcjax
from benchmarks import references
from benchmarks.published import models
from mcjax import glm

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": RNG.uniform(1, 3, 60),
        "arm": RNG.choice(["a", "b", "c"], 60),
        "old": RNG.random(60) < 0.3,
        "g": np.arange(60) % 5,
        "w": RNG.integers(0, 4, 60),
        "y": RNG.poisson(2, 60),
    }
)
BETA, EFFECTS, SD = np.array([0.1, 0.4, -0.3, 0.2, 0.5]), RNG.normal(size=(5, 1)), 0.6


def eta(table, groups=True):
    fixed = np.column_stack([1 + 0 * table.x, table.arm == "b", table.arm == "c", table.old])
    return fixed @ BETA[:4] + BETA[4] * np.log(table.x) + groups * EFFECTS[table.g % 5, 0]


def counts(formula="y ~ arm + old + log(x) + (1 | g)"):
    model = glm.regression(formula, TABLE, family="poisson")
    return model, at_one_point(model, {"coefficients": BETA, "effects(g)": EFFECTS, "sd(g)": [SD]})


def test_fitted_for_a_known_group_the_typical_one_and_the_population():
    model, fit = counts()
    np.testing.assert_allclose(glm.fitted(model, fit).mean(), np.exp(eta(TABLE)))
    np.testing.assert_allclose(glm.fitted(model, fit, scale="link").mean(), eta(TABLE))
    rows = TABLE.drop(columns="g")
    for groups, shift in [("zero", 0), ("average", SD**2 / 2)]:
        expected = np.exp(eta(TABLE, groups=False) + shift)
        np.testing.assert_allclose(glm.fitted(model, fit, rows, groups=groups).mean(), expected)
        found = glm.predict(model, fit, rows, groups=groups)
        np.testing.assert_allclose([found.mean, found.lower], [expected, expected])


def test_the_rows_of_a_new_group_share_one_fresh_effect():
    (model, fit), rows = counts(), TABLE[:4].assign(g=[7, 8, 7, 0]).set_axis(list("pqrs"))
    found = glm.fitted(model, fit, rows, scale="link")
    effects = np.asarray(found.draws) - eta(rows, groups=False).to_numpy()
    expected = SD**2 * np.array([[1, 0, 1, 0], [0, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0]])
    np.testing.assert_allclose(np.cov(effects.T), expected, atol=4 * SD**2 * (2 / 4000) ** 0.5)
    assert list(found.to_pandas().index) == ["row[p]", "row[q]", "row[r]", "row[s]"]
    assert "3 of the rows have a new level of g" in found.notes[0]


def test_means_set_every_row_to_each_level():
    model, fit = counts()
    found = glm.means(model, fit, ["arm", "old"], at={"x": 2}, level=0.5).summary()
    expected = {
        f"arm[{arm}], old[{old}]": np.exp(eta(TABLE.assign(arm=arm, old=old, x=2.0))).mean()
        for arm in "abc"
        for old in (False, True)
    }
    assert found["mean"] == pytest.approx(expected)
    assert list(found)[2:5] == ["25%", "50%", "75%"]
    model, fit = counts("y | weights(w) ~ arm + old + log(x) + (1 | g)")
    assert glm.means(model, fit).mean() == pytest.approx(
        np.average(np.exp(eta(TABLE)), weights=TABLE.w)
    )


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, lambda t: t.to_dict("list")])
def test_poststratification(kind):
    (model, fit), cells = (
        counts(),
        TABLE[:20].assign(people=RNG.uniform(0, 9, 20), part=[1, 2] * 10),
    )
    parts = [cells, cells[cells.part == 1], cells[cells.part == 2]]
    expected = [np.average(np.exp(eta(part)), weights=part.people) for part in parts]
    for weights in ("people", cells.people, list(cells.people)):
        assert glm.means(model, fit, data=kind(cells), weights=weights).mean() == pytest.approx(
            expected[0]
        )
    found = glm.means(model, fit, data=kind(cells), weights="people", within="part")
    assert found.summary()["mean"] == pytest.approx(
        {"part[1]": expected[1], "part[2]": expected[2]}
    )


def test_contrasts_and_ratios():
    model, fit = counts()
    found = glm.contrasts(model, fit, "arm", scale="link").summary()["mean"]
    assert found == pytest.approx(
        {"arm[a] - arm[b]": -0.4, "arm[a] - arm[c]": 0.3, "arm[b] - arm[c]": 0.7}
    )
    found = glm.contrasts(model, fit, "x", at={"x": [1, 2]}, by="old", ratio=True, reference=1)
    assert found.summary()["mean"] == pytest.approx(
        {f"x[2] / x[1], old[{old}]": 2**0.5 for old in (False, True)}
    )


def test_slopes_pass_through_transforms_and_the_link():
    model, fit = counts()
    expected = [(np.exp(eta(TABLE.assign(arm=arm))) * 0.5 / TABLE.x).mean() for arm in "abc"]
    np.testing.assert_allclose(glm.slopes(model, fit, "x", by="arm").mean(), expected, rtol=1e-5)
    found = glm.contrasts(model, fit, "arm", slope="x", reference="a").mean()
    np.testing.assert_allclose(found, np.subtract(expected[1:], expected[0]), rtol=1e-5)


def test_a_slope_is_not_upset_by_a_threshold_or_the_end_of_a_spline():
    x = np.arange(2000.0, 2021)
    model = glm.regression("y ~ bs(x, df=3) + I(x >= 2010) + I(x > 2015)", {"x": x, "y": x % 3})
    fit = at_one_point(model, {"coefficients": [0, 1, 2, 3, 50, 50]}, size=100)
    assert glm.slopes(model, fit, "x").mean() == pytest.approx(3 / 20, rel=1e-4)


def test_levels_are_answered_one_by_one():
    table, cutpoints = TABLE.assign(y=TABLE.y.clip(1, 3)), np.array([0.0, 1.0])
    model = glm.regression("y ~ old + x", table, family="ordinal")
    fit = at_one_point(model, {"coefficients": [0.7, 0.2], "cutpoints": cutpoints}, size=100)
    found = glm.means(model, fit, "old", at={"x": 1})
    below = special.expit(cutpoints - np.array([[0.2], [0.9]]))
    np.testing.assert_allclose(found.mean(), np.diff(below, prepend=0, append=1))
    assert found["old[True], y[1]"].mean() == pytest.approx(below[1, 0])
    slopes = -0.2 * np.diff(below[0] * (1 - below[0]), prepend=0, append=0)
    found = glm.slopes(model, fit, "x", at={"x": 1, "old": False})
    np.testing.assert_allclose(found.mean(), slopes, atol=1e-6)
    frame = glm.predict(model, fit, table[3:5]).to_pandas()
    assert (list(frame.index), list(frame.level)) == ([3, 3, 3, 4, 4, 4], ["1", "2", "3"] * 2)


def test_fresh_effects_of_a_series_and_of_kin_have_their_joint_distribution():
    times = np.array([0, 4, 2, 3, 6, 9])
    covariance = 0.8 ** abs(times[:, None] - times)
    slopes = np.linalg.solve(covariance[:2, :2], covariance[:2, 2:]).T
    left = covariance[2:, 2:] - slopes @ covariance[:2, 2:]
    table, effects = {"y": [0, 1], "t": times[:2]}, np.array([[1.0], [-1.0]])
    kin = {"structures": {"t": pd.DataFrame(covariance, times, times)}}
    for term, options, draw in [
        ("ar1(t)", {}, {"effects(ar1(t))": effects, "sd(ar1(t))": 1, "ar1(t)": 0.8}),
        ("(1 | t)", kin, {"effects(t)": effects, "sd(t)": [1]}),
    ]:
        model = glm.regression(f"y ~ {term}", table, **options)
        fit = at_one_point(model, draw | {"coefficients": [0]})
        found = np.asarray(glm.fitted(model, fit, {"t": times[2:]}).draws)
        np.testing.assert_allclose(found.mean(axis=0), slopes @ effects[:, 0], atol=4 / 4000**0.5)
        np.testing.assert_allclose(np.cov(found.T), left, atol=4 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (glm.means, {"by": "Arm"}, "Did you mean 'arm'? It has 'arm', 'old', 'x', 'g'"),
        (glm.means, {"at": {"arm": "d"}}, "knows only the levels 'a', 'b', 'c'"),
        (glm.means, {"by": "x"}, "at={'x': ["),
        (glm.means, {"by": "g", "groups": "zero"}, 'Use groups="own"'),
        (glm.means, {"groups": "none"}, "['own', 'zero', 'average']"),
        (glm.means, {"scale": "log"}, "['response', 'link']"),
        (glm.means, {"weights": -TABLE.x}, "0 or more"),
        (glm.means, {"weights": TABLE.w[::-1]}, "another index"),
        (glm.means, {"weights": TABLE.w[::-1], "data": TABLE}, "another index"),
        (glm.means, {"within": "w"}, "Pass the table as data"),
        (glm.means, {"weights": [1, 2]}, "2 entries, but there are 60 rows"),
        (glm.means, {"data": TABLE[["arm", "x", "g"]]}, "lacks the column 'old'"),
        (glm.contrasts, {"of": "x"}, "or use glm.slopes. The factors are 'arm', 'old', 'g'"),
        (glm.contrasts, {"of": "arm", "reference": "z"}, "'arm' has 'a', 'b', 'c'"),
        (glm.contrasts, {"of": "arm", "by": "arm"}, "only once"),
        (glm.slopes, {"of": "arm"}, "Use glm.contrasts. The numeric columns are 'x'"),
    ],
)
def test_errors_list_what_would_work(function, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        function(*counts(), **options)


def test_a_new_group_whose_mean_may_not_exist_has_a_median():
    model, fit = counts()
    sds = np.random.default_rng(0).exponential(1.0, (4000, 1))
    fit = with_draws(model, dict(fit.draws) | {"sd(g)": sds})
    found = glm.predict(model, fit, TABLE[:1].assign(g=9))
    assert found.reliable
    assert np.isnan(found.stderr[0])
    assert "Use their medians" in found.notes[-1]
    assert found.median[0] == pytest.approx(np.exp(eta(TABLE, groups=False)[0]), rel=0.05)


def test_only_rows_of_new_groups_are_averaged_over_them(monkeypatch):
    model, sizes = glm.regression("I(y > 1) ~ (1 | g)", TABLE, family="bernoulli"), []
    family = type(model.args[0].rows.likelihood.family)
    monkeypatch.setattr(family, "mean", lambda _, x: sizes.append(x.size) or special.expit(x))
    glm.predict(model, at_one_point(model, size=100), TABLE.assign(g=[99] + [0] * 59))
    assert sum(sizes) < 4 * 100 * 60


@pytest.mark.slow
def test_against_the_marginal_effects_of_statsmodels(float32):
    import statsmodels.formula.api as smf

    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=2000), "t": rng.integers(2, size=2000)})
    table["y"] = 1 * (rng.logistic(table.x + 0.5 * table.t - 0.5) > 0)
    for fitter, options in [
        (smf.logit, {"family": "bernoulli"}),
        (smf.probit, {"family": "bernoulli", "link": "probit"}),
        (smf.poisson, {"family": "poisson"}),
    ]:
        theirs = fitter("y ~ t + x", table).fit(disp=0).get_margeff(dummy=True)
        model = glm.regression("y ~ t + x", table, **options)
        fit = mcjax.infer(KEY, model)
        ours = glm.contrasts(model, fit, "t", at={"t": [1, 0]}), glm.slopes(model, fit, "x")
        for own, estimate, error in zip(ours, theirs.margeff, theirs.margeff_se, strict=True):
            assert np.ravel(own.mean())[0] == pytest.approx(estimate, abs=0.15 * error)
            assert np.ravel(own.std())[0] == pytest.approx(error, rel=0.08)


@pytest.mark.slow
@pytest.mark.skipif("TABLES" not in os.environ, reason="set TABLES to the folder of its data")
def test_against_emmeans(float32):
    model, theirs = models.load("chick_slopes"), references.r_fit("chick_slopes")
    fit = mcjax.infer(KEY, model)
    means = glm.means(model, fit, "Diet", at={"Time": 21}, groups="zero")
    trends = glm.contrasts(model, fit, "Diet", slope="Time", groups="zero")
    for own, rows, name in [
        (means, "emmeans_Time21", "emmean"),
        (trends, "emtrends_pairs", "estimate"),
    ]:
        estimates, errors = np.array([(row[name], row["SE"]) for row in theirs[rows]]).T
        np.testing.assert_array_less(abs(own.mean() - estimates), 0.15 * errors)
        np.testing.assert_allclose(own.std(), errors, rtol=0.08)


@pytest.mark.slow
def test_intervals_cover_the_truth(float32):
    rng, hits = np.random.default_rng(0), []
    table = pd.DataFrame({"x": rng.normal(size=200), "arm": ["a", "b"] * 100})
    a, b = (special.expit(0.8 * table.x + shift) for shift in (-0.5, 0.3))
    own = np.where(table.arm == "a", a, b)
    truth = np.array([a.mean(), a.mean() - b.mean(), (0.8 * own * (1 - own)).mean()])
    for run in range(400):
        model = glm.regression(
            "y ~ arm + x", table.assign(y=rng.random(200) < own), family="bernoulli"
        )
        fit = mcjax.infer(jax.random.key(run), model, ess=1000)
        answers = (
            glm.means(model, fit, "arm"),
            glm.contrasts(model, fit, "arm"),
            glm.slopes(model, fit, "x"),
        )
        low, high = np.array(
            [np.reshape(x.quantile([0.025, 0.975]), (2, -1))[:, 0] for x in answers]
        ).T
        hits.append((low < truth) & (truth < high))
    assert all(0.92 <= share <= 0.98 for share in np.mean(hits, axis=0))
    for column in np.transpose(hits):
        assert_covers(column)


def test_a_slope_under_a_logarithm_holds_for_tiny_values():
    doses = 10 ** np.linspace(-4, 4, 30)
    model = glm.regression("y ~ log(c)", {"c": doses, "y": np.arange(30)})
    found = glm.slopes(model, at_one_point(model, {"coefficients": [0, 1]}, size=100), "c")
    assert found.mean() == pytest.approx(np.mean(1 / doses), rel=1e-3)


@pytest.mark.parametrize(
    ("term", "message"), [("(1 | w)", "is a factor"), ("ar1(w)", "time of a series")]
)
def test_a_trend_beside_effects_of_the_same_column(term, message):
    model = glm.regression(f"y ~ w + {term}", TABLE)
    fit = at_one_point(model, {"coefficients": [1, 2]}, size=100)
    assert glm.slopes(model, fit, "w", groups="zero").mean() == pytest.approx(2)
    assert glm.means(model, fit, at={"w": 12}, groups="zero").mean() == pytest.approx(25)
    with pytest.raises(ValueError, match=message):
        glm.slopes(model, fit, "w")


def test_many_new_levels_are_drawn_for_a_few_draws_at_a_time(monkeypatch):
    monkeypatch.setattr("mcjax.glm._after.fitted._MOST_FRESH", 6000)
    found = glm.means(*counts(), data=TABLE.assign(g=10 + np.arange(60)), scale="link")
    errors = (found.draws - eta(TABLE, groups=False).mean()) / (SD / 60**0.5)
    assert stats.kstest(errors, "norm").pvalue > 1e-4


def test_predictions_share_one_structure():
    first, second = (glm.predict(*counts(), rows) for rows in (TABLE[:2], TABLE[2:4]))
    assert jax.tree.structure(first) == jax.tree.structure(second)
