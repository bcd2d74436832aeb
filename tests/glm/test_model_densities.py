"""Whole posteriors from formulas, against the same written out with SciPy."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from assertions import unwrapped
from scipy import special, stats

from mcjax import glm
from mcjax._results.fingerprint import other_reading, other_responses
from mcjax.distributions import Normal

TABLE = pd.DataFrame(
    {
        "y": [1.0, 2.5, 0.5, 4.0, 3.0, 6.0],
        "n": [1, 2, 1, 5, 3, 2],
        "x": [0.1, 0.4, 0.5, 0.7, 0.8, 1.3],
        "c": ["none", "right", "left", "interval", "none", "right"],
        "top": [None, None, None, 5.0, None, None],
        "g": list("aabbcc"),
    }
)
Y, N, X = (TABLE[name].to_numpy() for name in "ynx")
BETA = np.array([0.3, 0.8])
ETA = BETA[0] + BETA[1] * X


def pointwise(model, **draw):
    draw = {"coefficients": BETA} | {name: np.array(x) for name, x in draw.items()}
    return jax.jit(model._pointwise)(draw, *model.args)


def test_every_kind_of_censoring_within_a_truncation(strict):
    formula = "y | cens(c, top) + trunc(lower=0.2, upper=8) ~ x"
    model, exact = (
        glm.regression(formula, TABLE, family="gamma"),
        stats.gamma(2, scale=np.exp(ETA) / 2),
    )
    masses = exact.cdf([1, 8, 0.5, 5, 3, 8]) - exact.cdf([1, 2.5, 0.2, 4, 3, 6])
    expected = np.where(TABLE.c == "none", exact.pdf(Y), masses) / (exact.cdf(8) - exact.cdf(0.2))
    np.testing.assert_allclose(pointwise(model, shape=2.0), np.log(expected), atol=1e-6)
    model = glm.regression("y | cens(c, top) ~ x", TABLE)
    assert "2 at least as recorded, 1 at most as recorded, 1 within bounds." in unwrapped(model)


def test_a_censored_count_includes_its_bound():
    table, exact = TABLE.assign(c=[0, 1, -1, 0, 1, 0]), stats.poisson(np.exp(ETA))
    expected = np.choose(table.c + 1, [exact.cdf(N), exact.pmf(N), exact.sf(N - 1)])
    model = glm.regression("n | cens(c) + trunc(lower=1) ~ x", table, family="poisson")
    expected[2] -= exact.pmf(0)[2]
    np.testing.assert_allclose(pointwise(model), np.log(expected / exact.sf(0)), atol=1e-6)


def test_censoring_may_be_coded_in_any_of_the_usual_ways():
    right = np.array([0, 1, 0, 0, 1, 1])
    words = np.where(right, "Right", "none")
    for column in (
        right,
        right == 1,
        1.0 * right,
        words,
        pd.Categorical(right),
        pd.Categorical(words),
    ):
        model = glm.regression("y | cens(c) ~ x", TABLE.assign(c=column), family="exponential")
        np.testing.assert_allclose(pointwise(model), -Y / np.exp(ETA) - ETA * (1 - right))


def test_an_interval_may_start_at_zero_and_never_end():
    table = {"y": [0.0, 2, 1], "top": [3, np.inf, 2], "c": [2, 2, 2], "x": X[:3]}
    model = glm.regression("y | cens(c, top) ~ x", table, family="weibull")
    exact = stats.weibull_min(1.5, scale=np.exp(ETA[:3]))
    expected = exact.sf(table["y"]) - exact.sf(table["top"])
    np.testing.assert_allclose(pointwise(model, shape=1.5), np.log(expected))
    model = glm.regression("y | cens('interval', top) ~ x", table, family="lognormal")
    slopes = jax.grad(model.log_density)(model.init, *model.args)
    assert np.isfinite(np.hstack(jax.tree.leaves(slopes))).all()


def test_known_errors_and_a_formula_for_the_noise():
    model = glm.regression("y | se(x) ~ x", TABLE)
    assert list(model.init) == ["coefficients"]
    np.testing.assert_allclose(pointwise(model), stats.norm.logpdf(Y, ETA, X))
    model = glm.regression(["y ~ x", "noise ~ x + (1 | g)"], TABLE)
    effects = np.array([[0.2], [-0.1], [0.4]])
    draw = {"noise~coefficients": [0.5, -1.0], "noise~effects(g)": effects, "noise~sd(g)": [1.0]}
    noise = np.exp(0.5 - X + effects.repeat(2))
    np.testing.assert_allclose(pointwise(model, **draw), stats.norm.logpdf(Y, ETA, noise))
    assert {"noise~Intercept", "noise~x", "noise~sd(Intercept|g)"} <= set(model.names)


def test_a_categorical_response_has_a_predictor_for_each_level_but_the_first():
    model = glm.regression("g ~ x", TABLE, family="categorical")
    assert model.names == ("b~Intercept", "b~x", "c~Intercept", "c~x")
    draw = {"b~coefficients": BETA, "c~coefficients": -2 * BETA}
    expected = special.log_softmax([0 * ETA, ETA, -2 * ETA], axis=0)[[0, 0, 1, 1, 2, 2], range(6)]
    np.testing.assert_allclose(model._pointwise(draw, *model.args), expected)


def test_only_an_ordered_category_gives_an_order():
    numerals = pd.Categorical(["10", "2", "1"])
    assert glm.regression("y ~ 1", {"y": numerals}, family="ordinal")._levels == ("1", "2", "10")
    for response in ("y", "factor(y)"):
        with pytest.raises(ValueError, match="nothing gives their order"):
            glm.regression(
                f"{response} ~ 1", {"y": pd.Categorical(["b", "a"], ["b", "a"])}, family="ordinal"
            )


def test_an_ordinal_response_keeps_its_order():
    order = ["c", "a", "b"]
    declared = TABLE.assign(g=pd.Categorical(TABLE.g, order, ordered=True))
    cutpoints, places = np.array([-np.inf, -0.5, 1.0, np.inf]), np.array([1, 1, 2, 2, 0, 0])
    expected = np.diff(special.expit([cutpoints[places + k] - 0.8 * X for k in (0, 1)]), axis=0)[0]
    for response, table in [("g", declared), ("factor(g, levels=c('c', 'a', 'b'))", TABLE)]:
        model = glm.regression(f"{response} ~ x", table, family="ordinal")
        assert model.names == ("x", "cutpoints[c|a]", "cutpoints[a|b]")
        found = pointwise(model, coefficients=[0.8], cutpoints=cutpoints[1:3])
        np.testing.assert_allclose(found, np.log(expected))


@pytest.mark.parametrize(
    ("formula", "family", "priors"),
    [
        ("y ~ 1", "student_t", {}),
        ("y ~ 1", "gamma", {}),
        ("n ~ 1", "zero_inflated_poisson", {}),
        ("n ~ 1", "zero_inflated_poisson", {"zero": Normal(0.2, 0.5)}),
        ("factor(g, levels=c('a', 'b', 'c')) ~ x", "ordinal", {}),
        ("factor(g, levels=c('a', 'b', 'c')) ~ 1", "ordinal", {"cutpoints": Normal(1, 2)}),
    ],
)
def test_the_priors_are_normalised(formula, family, priors):
    """By importance sampling in the unconstrained space."""
    model, size = glm.regression(formula, TABLE, family=family, priors=priors), 200_000
    proposal = stats.t(3, scale=3)
    z = proposal.rvs((size, model.space.dim), random_state=0)

    def log_prior(z):
        draw, log_volume = model.space.constrain(z)
        return sum(prior.log_prob(draw) for prior in model.args[0].priors) + log_volume

    weights = np.nan_to_num(
        np.exp(jax.jit(jax.vmap(log_prior))(z) - proposal.logpdf(z).sum(axis=1))
    )
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / size**0.5)
    assert weights.std() / size**0.5 < 0.02


@pytest.mark.parametrize("family", ["student_t", "lognormal", "gamma", "weibull", "hurdle_gamma"])
def test_the_defaults_follow_the_units(family):
    z, values = np.random.default_rng(0).normal(size=20) / 3, []
    for unit in (1.0, 1e3):
        table = TABLE.assign(y=unit * Y, x=X / unit + 5)
        model = glm.regression("y ~ s(x, k=4)", table, family=family)
        start = model.space.unconstrain(model.init)
        steps = z[: len(start)].copy()
        if family == "student_t":  # whose effects have the response's units
            steps[3:5] *= unit
        draw, log_volume = model.space.constrain(start + steps)
        num_scaled = len(Y) + 2 * (family == "student_t")
        values.append(model.log_density(draw, *model.args) + log_volume + num_scaled * np.log(unit))
    assert values[0] == pytest.approx(values[1])


def test_heavy_censoring_does_not_narrow_the_priors():
    times = np.random.default_rng(0).lognormal(3.0, 1.5, 400)
    table = {"t": np.minimum(times, 2.0), "c": times > 2}
    model = glm.regression("t | cens(c) ~ 1", table, family="lognormal")
    assert model.args[0].priors[1].density.mean > 1.5
    model = glm.regression("t | cens(c) ~ 1", table, family="weibull")
    level = model.args[0].rows.predictor.scaling.level
    assert level == pytest.approx(np.log(table["t"].sum() / (times <= 2).sum()))


def test_unlike_measures_are_not_compared():
    table = TABLE.assign(z=Y * (N > 1), c=N > 2)

    def difference(*models):
        built = [glm.regression(formula, table, family=family) for formula, family in models]
        found = {str(k): model._fingerprint().responses for k, model in enumerate(built)}
        return other_responses(found, are_paired=True)

    assert difference(("y ~ x", "gaussian"), ("y ~ x", "lognormal")) is None
    assert difference(("n ~ x", "ordinal"), ("n ~ x", "poisson")) is None
    assert difference(("y | cens(c) ~ x", "gamma"), ("y | cens(c) ~ 1", "weibull")) is None
    assert difference(("y | cens(c) ~ x", "gamma"), ("y ~ x", "gamma")).is_certain
    assert difference(("z ~ x", "hurdle_gamma"), ("z ~ x", "gaussian")).is_certain


def test_models_that_read_a_draw_differently_can_tell():
    models = [
        glm.regression("I(n > 1) ~ s(x, k=4)", TABLE, family="bernoulli"),
        glm.regression("I(n > 1) ~ s(x, k=4)", TABLE, family="bernoulli", link="probit"),
        glm.regression("I(n > 1) ~ s(x, k=4)", TABLE.assign(x=X**2), family="bernoulli"),
        glm.regression("y ~ ar1(n)", TABLE),
        glm.regression("y ~ ar1(n)", TABLE.assign(n=N + 1)),
        glm.regression(["y ~ 1", "noise ~ x"], TABLE),
        glm.regression(["y ~ 1", "noise ~ n"], TABLE),
    ]
    for first, second in itertools.combinations(models, 2):
        assert other_reading(first._fingerprint().reading, second._fingerprint().reading)
