"""What the parameters and their priors mean, and when a model says that a prior has decided."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import glm
from mcjax._core.target import as_density
from mcjax.distributions import Normal, Uniform

RNG = np.random.default_rng(0)
YEAR = np.tile(np.arange(2010.0, 2018), 4)
TABLE = {
    "year": YEAR,
    "y": RNG.normal(YEAR - 1960),
    "g": np.arange(32) // 8,
    "k": np.arange(32) % 7,
}
TABLE |= {"a": list("pq") * 16, "t": np.arange(32) % 3 == 0}
AVERAGE_ROW = "Intercept at the average row"


def log_density(model, draw):
    return float(jax.jit(model.log_density)(draw, *model.args))


def notes(model, leaf, values):
    """On draws of one leaf, with the others at their starts."""
    draws = {name: np.tile(x, (len(values),) + (1,) * x.ndim) for name, x in model.init.items()}
    density, weights = as_density(model), np.full(len(values), 1 / len(values))
    checks = density.review(density.data, draws | {leaf: values}, weights)
    return " ".join(text for check in checks for text in check.sentences())


def test_an_intercepts_prior_applies_at_zero_or_at_the_average_row():
    draw = {"coefficients": np.array([-1950.0, 0.99]), "noise": np.array(1.5)}
    usual = glm.regression("y ~ year", TABLE)
    at_average = draw["coefficients"] @ [1, YEAR.mean()]
    default = stats.norm.logpdf(at_average, TABLE["y"].mean(), 2.5 * TABLE["y"].std())
    for name, value, where in [
        ("Intercept", -1950, "Normal(50, 12) where every column is zero"),
        (AVERAGE_ROW, at_average, "Normal(50, 12) at the average row"),
    ]:
        model = glm.regression("y ~ year", TABLE, priors={name: Normal(50, 12)})
        change = log_density(model, draw) - log_density(usual, draw)
        assert change == pytest.approx(stats.norm.logpdf(value, 50, 12) - default)
        assert where in repr(model)


@pytest.mark.parametrize(
    ("terms", "name", "is_noted"),
    [
        ("year", "Intercept", True),
        ("a", "coefficients", True),
        ("center(year)", "Intercept", False),
        ("1", "Intercept", False),
        ("year", AVERAGE_ROW, False),
        ("year", "year", False),
    ],
)
def test_a_note_says_when_the_two_places_differ(terms, name, is_noted):
    model = glm.regression(f"y ~ {terms}", TABLE, priors={name: Normal(0, 9)})
    assert any("average row" in text for text in as_density(model).remarks) == is_noted


def test_the_start_lies_within_bounded_priors():
    priors = {AVERAGE_ROW: Uniform(0.0, 10.0), "year": Uniform(1.0, 2.0)}
    model = glm.regression("y ~ year", TABLE, priors=priors)
    assert np.isfinite(log_density(model, model.init))


def test_one_intercept_has_one_prior():
    with pytest.raises(ValueError, match="Keep one"):
        glm.regression(
            "y ~ 1", TABLE, priors={AVERAGE_ROW: Normal(0, 1), "Intercept": Normal(0, 1)}
        )
    with pytest.raises(ValueError, match="which the model lacks"):
        glm.regression("y ~ 0 + a", TABLE, priors={AVERAGE_ROW: Normal(0, 1)})


@pytest.mark.parametrize(
    ("terms", "is_noted"),
    [
        ("(year | g)", True),
        ("(1 | g) + (0 + year | g)", True),
        ("(year:a || g)", True),
        ("(center(year) | g)", False),
        ("(k + a + t | g)", False),
    ],
)
def test_slopes_on_a_distant_column_are_pointed_out(terms, is_noted):
    assert ("far from zero" in repr(glm.regression(f"y ~ {terms}", TABLE))) == is_noted


def test_a_factor_beside_a_double_bar_is_pointed_out():
    assert "lme4 would correlate" in repr(glm.regression("y ~ (a || g)", TABLE))
    assert "lme4" not in repr(glm.regression("y ~ (k || g)", TABLE))


def test_a_scale_that_the_default_prior_decides_is_pointed_out():
    model = glm.regression("k ~ (1 | g)", TABLE, family="poisson")
    from_the_prior, from_data = RNG.exponential(size=(999, 1)), RNG.normal(1, 0.2, (999, 1))
    assert "has decided sd(Intercept|g)" in notes(model, "sd(g)", from_the_prior)
    assert notes(model, "sd(g)", from_data) == ""
    own = glm.regression("k ~ (1 | g)", TABLE, family="poisson", priors={"sd(g)": Normal(0, 1)})
    assert notes(own, "sd(g)", from_the_prior) == ""


def test_theta_is_given_beside_the_dispersion():
    model = glm.regression("k ~ 1", TABLE, family="negative_binomial")
    assert "1 / √θ, for the variance μ + μ² / θ" in repr(model)
    found = notes(model, "dispersion", np.linspace(0.4, 0.6, 1001))
    assert f"median 4 and 90% interval [{0.59**-2:.3g}, {0.41**-2:.3g}]" in found


def test_a_model_and_its_notes_pass_through_pickle_and_jit(strict):
    model = glm.regression("k ~ ns(year, 2) + C(a, sum)", TABLE, family="negative_binomial")
    copy = pickle.loads(pickle.dumps(model))
    assert repr(copy) == repr(model)
    density, draws = as_density(copy), {"dispersion": np.linspace(0.4, 0.6, 11)}
    _, theta = jax.jit(density.review.__call__)(density.data, draws, np.full(11, 1 / 11))
    assert "median 4 " in theta.sentences()[0]


def test_the_model_says_what_each_coefficient_means():
    text = repr(glm.regression("k ~ a * year + t / g", TABLE, family="poisson"))
    lines = text.partition("Parameters:\n")[2].partition("\nPriors:")[0].splitlines()
    change = "Change in the log of the mean of k"
    assert dict(line.split(maxsplit=1) for line in lines) == {
        "Intercept": "Log of the mean of k, where a is p and year is 0 and t is False and g is 0",
        "a[q]": f"{change} for a q against p, where year is 0",
        "year": f"{change} per unit of year, where a is p",
        "t": f"{change} for t True against False, where g is 0",
        "a[q]:year": f"{change} for a q against p, and per unit of year",
        "t[False]:g": f"{change} per unit of g, where t is False",
        "t[True]:g": f"{change} per unit of g, where t is True",
    }


def test_an_intercept_is_said_to_be_net_of_the_offset():
    assert "Mean of y, where the offset is 0" in repr(glm.regression("y ~ offset(k)", TABLE))


@pytest.mark.slow
def test_a_prior_at_the_average_row_keeps_the_trend(precision):
    model = glm.regression("y ~ year", TABLE, priors={AVERAGE_ROW: Normal(53, 6)})
    posterior, fit = mcjax.infer(jax.random.key(0), model), stats.linregress(YEAR, TABLE["y"])
    assert abs(posterior.mean()["coefficients"][1] - fit.slope) < 0.1 * fit.stderr
