"""Leaving out a row of a regression that has an effect to itself."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import mcjax
from mcjax import glm
from mcjax._assess.left_out import LeftOut
from mcjax._core.density import log_density_at
from mcjax._core.target import as_density
from mcjax.distributions import Normal

COUNTS = np.array([0, 1, 4, 30, 10**6, 2, 2])
TABLE = {"y": COUNTS, "g": [0, 1, 2, 3, 4, 5, 5], "x": np.linspace(-1, 1, 7)}


def test_an_effect_of_one_row_is_integrated_out_of_its_likelihood(float32):
    model = glm.regression("y ~ 1 + (x | g)", TABLE, family="poisson")
    terms, plain = jax.jit(model._integrated_pointwise()), jax.jit(model._pointwise)
    for scale in (2.0, 5.0):
        effects = np.column_stack([np.log(COUNTS[:6] + 0.5) - 1, np.zeros(6)])
        draw = {"coefficients": np.ones(1), "effects(g)": effects, "cor(g)": np.array([0.4])}
        draw["sd(g)"] = scale * np.array([1.0, 0.5])
        sds = scale * np.sqrt(1 + 0.4 * TABLE["x"] + 0.25 * TABLE["x"] ** 2)
        eta, step = np.linspace(-40, 16, 100_001, retstep=True)
        heights = stats.poisson.logpmf(COUNTS[:5], np.exp(eta)[:, None])
        heights += stats.norm.logpdf(eta[:, None], 1, sds[:5])
        found = terms(draw, *model.args)
        np.testing.assert_allclose(found[:5], special.logsumexp(heights, 0, step), atol=2e-3)
        np.testing.assert_allclose(found[5:], plain(draw, *model.args)[5:], rtol=1e-6)


def test_a_row_that_is_left_out_plays_no_part_however_far_its_effect_goes(float32):
    options = {"family": "poisson", "priors": {"Intercept": Normal(0, 3)}}
    table = TABLE | {"y": COUNTS % 10, "w": [1, 1, 0, 1, 1, 1, 1]}
    whole, rest = (
        glm.regression(f"{y} ~ (1 | g)", table, **options) for y in ("y", "y | weights(w)")
    )
    left_out = LeftOut.by_counts(as_density(whole), whole, np.ones(7)).without(2)
    draw = {"coefficients": np.ones(1), "sd(g)": np.array([40.0])}
    draw["effects(g)"] = np.array([[0.0], [0], [100], [0], [0], [0]])
    eta = np.delete(1 + draw["effects(g)"][TABLE["g"], 0], 2)
    expected = stats.poisson.logpmf(np.delete(table["y"], 2), np.exp(eta)).sum() - 40
    expected += stats.norm.logpdf(draw["effects(g)"], 0, 40).sum() + stats.norm.logpdf(1, 0, 3)
    for density in (left_out, as_density(rest)):
        assert jax.jit(log_density_at)(density, draw) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_counts_with_an_effect_each_match_quadrature(seed, precision):
    rng = np.random.default_rng(seed)
    y = rng.poisson(3 * np.exp(rng.normal(0, 0.7, 30)))
    model = glm.regression("y ~ 1 + (1 | row)", {"y": y, "row": np.arange(30)}, family="poisson")
    centre, eta = np.log((y.sum() + 0.5) / 30), np.linspace(-6, 8, 1401)
    mean, sd = centre + np.linspace(-2, 2, 81)[:, None, None], np.arange(0.01, 3, 0.02)[:, None]
    edges = np.concatenate([[-np.inf], (eta[1:] + eta[:-1]) / 2, [np.inf]])
    rows = np.log(
        np.diff(special.ndtr((edges - mean) / sd)) @ stats.poisson.pmf(y, np.exp(eta)[:, None])
    )
    joint = rows.sum(-1, keepdims=True) + stats.norm.logpdf(mean, centre, 2.5) - sd
    exact = special.logsumexp(joint) - special.logsumexp(joint - rows, axis=(0, 1))

    key = jax.random.key(seed)
    posterior = mcjax.infer(key, model)
    scores = glm.loo(model, posterior, key=key)
    assert scores.reliable
    assert abs(scores.elpd - exact.sum()) < 4 * scores.mcse < 0.3
    np.testing.assert_array_equal(scores.pointwise, mcjax.loo(key, model, posterior).pointwise)


def test_a_lone_effect_on_the_noise_or_under_heavy_tails_is_integrated_out():
    table, (u, step) = (
        {"y": [2.5, 0.1], "s": [0.1, 0.1], "i": [0, 1]},
        np.linspace(-9, 9, 9001, retstep=True),
    )
    y, log_prior = np.array(table["y"]), stats.norm.logpdf(u, 0, 0.5)[:, None]
    cases = [
        ("y | se(s) ~ (1 | i)", "", stats.t.logpdf(y, 3, u[:, None], 0.1)),
        (["y ~ 1", "noise ~ (1 | i)"], "noise~", stats.t.logpdf(y, 3, 0, np.exp(u[:, None]))),
    ]
    for formula, prefix, heights in cases:
        model = glm.regression(formula, table, family="student_t")
        terms, draw = (
            jax.jit(model._integrated_pointwise()),
            jax.tree.map(np.zeros_like, model.init),
        )
        for effect in (0.0, 2.4):
            draw |= {"df": np.array(3.0), f"{prefix}sd(i)": np.array([0.5])}
            draw[f"{prefix}effects(i)"] = np.array([[effect], [0.0]])
            expected = special.logsumexp(heights + log_prior, 0, step)
            np.testing.assert_allclose(terms(draw, *model.args), expected, atol=0.05)
