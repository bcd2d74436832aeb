"""Simulation, the sensitivity to the prior, and scores of whole groups."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from assertions import FALSE_ALARM
from made_up import at_one_point, with_draws
from scipy import special, stats
from test_terms import field_covariance, grid_and_islands

import mcjax
from mcjax import glm, plot
from mcjax._assess.predictive_comparison import stacking_weights
from mcjax.distributions import Normal
from mcjax.glm._after.by_groups import ByGroups
from mcjax.glm._model.prior_draws import prior_draws

KEY, RNG, SIZE = jax.random.key(0), np.random.default_rng(0), 4000
PAIRS, NUM_AREAS = grid_and_islands(2)
TABLE = pd.DataFrame(
    {"g": np.repeat(np.arange(NUM_AREAS), 4), "t": np.tile([0, 1, 3, 4], NUM_AREAS)}
)
TABLE["x"], TABLE["z"] = RNG.normal(5, 1, (2, len(TABLE)))
TABLE["y"] = RNG.normal(TABLE.x + RNG.normal(size=NUM_AREAS)[TABLE.g])
TABLE["n"] = RNG.poisson(40, len(TABLE)) * (RNG.random(len(TABLE)) < 0.7)


def from_prior(formula, **options):
    model = glm.regression(formula, TABLE, **options)
    return model, prior_draws(model.args[0], model.init, np.random.default_rng(0), SIZE)


def assert_follows(draws, exact):
    assert stats.kstest(np.ravel(draws), exact.cdf).pvalue > FALSE_ALARM


def test_the_prior_is_the_one_that_the_model_prints():
    priors = {"x": Normal(3, 0.1), "noise": Normal(0, 2), "cor(g)": 3}
    _, draws = from_prior("y ~ x + z + (x + z | g)", family="student_t", priors=priors)
    unit, beta = TABLE.y.std(ddof=0), draws["coefficients"]
    assert_follows(beta[:, 1], stats.norm(3, 0.1))
    assert_follows(beta[:, 2], stats.norm(0, 2.5 * unit / TABLE.z.std(ddof=0)))
    assert_follows(
        beta @ [1, TABLE.x.mean(), TABLE.z.mean()], stats.norm(TABLE.y.mean(), 2.5 * unit)
    )
    assert_follows(draws["noise"], stats.halfnorm(scale=2))
    assert_follows(draws["df"], stats.gamma(2, scale=10))
    assert_follows(draws["sd(g)"][:, 0], stats.expon(scale=unit))
    for correlations in draws["cor(g)"].T:
        assert_follows(correlations, stats.beta(3.5, 3.5, -1, 2))
    assert_follows(draws["effects(g)"][:, 0, 2] / draws["sd(g)"][:, 2], stats.norm())
    for name, row in [("Intercept", [1, 0]), ("Intercept at the average row", [1, TABLE.x.mean()])]:
        draws = from_prior("y ~ x", priors={name: Normal(1, 2), "x": Normal(3, 1)})[1]
        assert_follows(draws["coefficients"] @ row, stats.norm(1, 2))
    draws = from_prior("t ~ x", family="ordinal")[1]
    assert_follows(draws["cutpoints"] - TABLE.x.mean() * draws["coefficients"], stats.norm(0, 5))


def test_effects_from_the_prior_have_their_covariance():
    times = np.array([0, 1, 3, 4])
    cases = [
        ("ar1(t)", {"sd(ar1(t))": 1, "ar1(t)": -0.7}, {}, (-0.7) ** abs(times[:, None] - times)),
        (
            "bym2(g)",
            {"sd(bym2(g))": 1, "bym2(g)": 0.8},
            {"g": PAIRS},
            0.8 * field_covariance(PAIRS, NUM_AREAS) + 0.2 * np.eye(NUM_AREAS),
        ),
        (
            "(1 | t)",
            {"sd(t)": [1]},
            {"t": pd.DataFrame((np.eye(4) + 1) / 2, times, times)},
            (np.eye(4) + 1) / 2,
        ),
    ]
    for term, scales, structures, expected in cases:
        model = glm.regression(f"y ~ {term}", TABLE, structures=structures)
        draws, (own,) = jax.device_get(
            (at_one_point(model, scales).draws, model.args[0].rows.terms)
        )
        effects = own.from_prior(draws, np.random.default_rng(0))[own.leaf("effects")][..., 0]
        np.testing.assert_allclose(np.cov(effects.T), expected, atol=5 * (2 / SIZE) ** 0.5)


def test_simulated_responses():
    model = glm.regression("y ~ 1 + (1 | g)", TABLE)
    draw = {
        "coefficients": [2],
        "noise": 0.6,
        "sd(g)": [0.8],
        "effects(g)": np.ones((NUM_AREAS, 1)),
    }
    fit, new = at_one_point(model, draw), {"g": [0, 99, 99]}
    for groups, centres, sds, tie in [
        ("own", [3, 2], [0.6, 1], 0.64),
        ("zero", [2, 2], [0.6, 0.6], 0),
        ("average", [2, 2], [1, 1], 0),
    ]:
        y = np.asarray(glm.simulate(KEY, model, fit, new, num_draws=SIZE, groups=groups))
        assert_follows((y[:, :2] - centres)[:, 0] / sds[0], stats.norm())
        assert_follows(y[:, 1], stats.norm(centres[1], sds[1]))
        assert np.cov(y.T)[1, 2] == pytest.approx(tie, abs=5 / SIZE**0.5)
    model = glm.linear_regression([0.0, 2.0], [1.0, 2.0], prior=Normal(0, 2), noise=1.0)
    assert_follows(glm.simulate(KEY, model)[:, 1], stats.norm(0, 21**0.5))
    assert set(np.unique(glm.simulate(KEY, glm.regression("t ~ x", TABLE, family="ordinal")))) == {
        0,
        1,
        3,
        4,
    }


def test_the_sensitivity_of_a_normal_mean():
    model = glm.regression(
        "y | se(s) ~ 1", {"y": [3.0], "s": [1.0]}, priors={"Intercept": Normal(0, 1)}
    )
    draws = stats.norm.ppf((np.arange(SIZE) + 0.5) / SIZE, 1.5, 0.5**0.5)
    fit = with_draws(model, {"coefficients": draws[:, None]})
    found, expected = glm.sensitivity(model, fit).to_pandas(), 0.75 * np.log(2) / 0.5**0.5
    assert found.loc["Intercept", ["prior", "likelihood"]].tolist() == pytest.approx(
        [-expected, expected], rel=0.01
    )
    found = glm.sensitivity(model, fit, power=1.5)
    assert found.likelihood[0] == pytest.approx(
        (1.8 - 1.2) / 0.5**0.5 / (2 * np.log2(1.5)), rel=0.02
    )
    assert "The prior bears on Intercept" in found.notes[0]
    with pytest.warns(mcjax.ReliabilityWarning, match="power nearer 1"):
        glm.sensitivity(model, fit, power=5000.0)


def test_the_effects_of_a_group_are_integrated_out_of_its_likelihood(strict):
    table = TABLE.assign(half=TABLE.t > 1, x=TABLE.x - 5)
    model = glm.regression("y ~ x + (x | g) + (1 | g:half) + (1 | t)", table)
    draw = {leaf: np.array(x) for leaf, x in model.init.items()}
    draw |= {"cor(g)": np.array([0.5]), "sd(g)": np.array([1.0, 0.7]), "noise": np.array(0.8)}
    draw |= {"sd(g:half)": np.array([0.5]), "effects(t)": np.array([[0.3], [0], [-0.2], [0.1]])}
    expected = []
    for _, rows in table.groupby("g"):
        z, half = np.column_stack([np.ones(4), rows.x]), rows.half.to_numpy()
        covariance = (
            z @ [[1, 0.35], [0.35, 0.49]] @ z.T + 0.25 * (half[:, None] == half) + 0.64 * np.eye(4)
        )
        centre = z @ draw["coefficients"] + draw["effects(t)"][:, 0]
        expected.append(stats.multivariate_normal(centre, covariance).logpdf(rows.y))
    terms = jax.jit(ByGroups(model, table.g.to_numpy(), tuple("abcdefgh"))._integrated_pointwise())
    found = [
        terms(draw | {"effects(g)": np.random.default_rng(k).normal(0, 0.5, (8, 2))}, *model.args)
        for k in range(200)
    ]
    np.testing.assert_allclose(special.logsumexp(found, axis=0, b=1 / 200), expected, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"), [("n ~ x + (1 | g)", "hurdle_poisson"), ("y ~ ar1(t | g)", "gaussian")]
)
def test_leaving_a_group_out_agrees_with_the_evidence_without_it(formula, family, float32):
    names = glm.regression(formula, TABLE, family=family).specification.parameters.leading
    priors = {name: Normal(0, 3) for name in names}  # the defaults would change with the rows
    model = glm.regression(formula, TABLE, family=family, priors=priors)
    fit = mcjax.infer(KEY, model)
    scores = glm.loo(model, fit, by="g", key=KEY)
    assert list(scores.to_pandas().index) == list("01234567")
    for group in (0, 5):
        rest, weighted = (
            TABLE.assign(w=1 * (TABLE.g != group)),
            formula.replace("~", "| weights(w) ~"),
        )
        other = mcjax.infer(KEY, glm.regression(weighted, rest, family=family, priors=priors))
        errors = [scores.mcse, fit.log_evidence.stderr, other.log_evidence.stderr]
        expected = float(fit.log_evidence) - float(other.log_evidence)
        assert scores.pointwise[group] == pytest.approx(
            expected, abs=4 * float(np.linalg.norm(errors))
        )


def test_stacking_weights_are_the_best_mixture():
    y, counts = np.array([0, 1, 2]), np.array([30.0, 50, 20])
    masses = np.array([[0.6, 0.2, 0.2], [0.1, 0.7, 0.2], [0.05, 0.05, 0.2]])
    found = stacking_weights(counts * np.log(masses[:, y]), counts)
    np.testing.assert_allclose(found, [0.4, 0.6, 0], atol=1e-5)


def test_predictive_checks_by_group_and_by_statistic():
    model = glm.regression("n ~ x + (1 | g)", TABLE, family="negative_binomial")
    fit = at_one_point(model, size=200)
    assert plot.predictive_check(KEY, model, fit).lines[0].get_xydata()[0].tolist() == [
        0,
        (TABLE.n == 0).sum(),
    ]
    ax = plot.predictive_check(KEY, model, statistic="zeros")
    assert ax.lines[0].get_xdata()[0] == (TABLE.n == 0).mean()
    ax = plot.predictive_check(KEY, model, fit, by="g", statistic=np.max)
    assert ax.lines[0].get_ydata().tolist() == TABLE.groupby("g").n.max().tolist()
    axes = plot.predictive_check(KEY, model, fit, by=TABLE.t > 1)
    assert [(ax.get_title(), ax.lines[0].get_ydata().sum()) for ax in axes] == [
        ("False", 16),
        ("True", 16),
    ]
    model = glm.regression("n ~ x", TABLE, family="hurdle_gamma")
    assert plot.predictive_check(KEY, model).lines[0].get_ydata()[0] == (TABLE.n == 0).sum()
    plt.close("all")


def test_conditional_effects_of_every_kind_of_column():
    table = TABLE.assign(arm=["a", "a", "a", "b"] * NUM_AREAS)
    model = glm.regression("y ~ x * arm + z + (1 | g) + ar1(t)", table)
    effects = {"effects(g)": np.arange(8.0)[:, None], "effects(ar1(t))": np.zeros((4, 1))}
    fit = at_one_point(model, {"coefficients": [1, 2, 3, 0.5, -1]} | effects, size=50)
    base = 1 + 0.5 * table.z.mean()
    lines = plot.conditional_effects(model, fit, "x", by="arm").lines
    (x, a), (_, b) = (line.get_data() for line in lines)
    np.testing.assert_allclose([a, b], [base + 2 * x, base + 3 + x])
    assert [line.get_label() for line in lines] == ["arm[a]", "arm[b]"]
    heights = plot.conditional_effects(model, fit, "g", at={"x": 0, "t": 0}).lines[0].get_ydata()
    np.testing.assert_allclose(heights, base + np.arange(8))
    assert plot.conditional_effects(model, fit, "t").lines[0].get_xdata().tolist() == [
        0,
        1,
        2,
        3,
        4,
    ]
    assert plot.conditional_effects(model, fit, ["x", "z"]).get_ylabel() == "z"
    ax = plot.forest(glm.contrasts(model, fit, "arm", at={"x": 1}))
    assert [text.get_text() for text in ax.get_yticklabels()] == ["arm[a] - arm[b]"]
    assert [line.get_xdata()[0] for line in ax.lines] == pytest.approx([-2, 0])
    plt.close("all")


def test_each_observation_of_a_weighted_row_is_simulated_by_itself():
    model = glm.regression("k | weights(w) ~ 1", {"k": [0, 1], "w": [600, 400]}, family="poisson")
    fit, allowed = at_one_point(model, {"coefficients": [0]}, size=100), 5 * 0.5 / 1000**0.5
    ax = plot.predictive_check(KEY, model, fit, statistic="zeros")
    assert all(abs(bar.get_x() - np.exp(-1)) < allowed for bar in ax.patches)
    exported = fit.to_arviz(model).posterior_predictive["k"].values
    assert np.abs((exported == 0).mean(axis=-1) - np.exp(-1)).max() < allowed
    plt.close("all")
