"""Peaks that rounding makes, peaks that are not there, and peaks in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from assertions import assert_agrees, quietly
from jax.scipy.special import gammaln
from scipy import special, stats

import mcjax
from mcjax import Target, constraints

KEY = jax.random.key(0)
COUNTS = np.random.default_rng(8).poisson(20, 100)


def negative_binomial(p, y):
    mean, size = p["mean"], p["size"]
    terms = gammaln(y + size) - gammaln(size) - gammaln(y + 1.0)
    terms += size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))
    return terms.sum() - jnp.log1p((size / 5) ** 2) - jnp.log(mean)


def negative_binomial_evidence():
    """By quadrature, with the ratio of gamma functions as a product, which cannot cancel."""
    log_mean, log_size = np.linspace(2.8, 3.2, 201), np.linspace(0, 30, 601)[:, None]
    mean, size = np.exp(log_mean), np.exp(log_size)
    steps = np.concatenate([np.arange(count) for count in COUNTS])
    log_joint = np.log1p(steps / size).sum(axis=1, keepdims=True) + COUNTS.sum() * log_mean
    log_joint -= (COUNTS.sum() + COUNTS.size * size) * np.log1p(mean / size)
    log_joint += log_size - np.log1p((size / 5) ** 2) - special.gammaln(COUNTS + 1).sum()
    return special.logsumexp(log_joint) + np.log(0.002 * 0.05)


def counts_target():
    init = {"mean": 10.0, "size": 1.0}
    return Target(negative_binomial, init, args=(COUNTS,), constraints=constraints.positive)


def test_a_far_point_where_cancellation_makes_the_density_large_is_no_mode():
    for seed in range(4):
        samples = mcjax.infer(jax.random.key(seed), counts_target())
        assert samples.reliable
        assert_agrees(samples.log_evidence, negative_binomial_evidence())


@pytest.mark.slow
def test_cancellation_where_there_is_mass_is_survived_or_named(float32):
    for seed in range(4):
        with quietly():
            samples = mcjax.infer(jax.random.key(seed), counts_target(), max_evaluations=10**6)
        if samples.reliable:
            assert_agrees(samples.log_evidence, negative_binomial_evidence())
        else:
            assert "jax_enable_x64" in str(samples.problems)
        assert abs(samples.mean()["mean"] - COUNTS.mean()) < 0.1


def test_a_normalising_constant_that_underflows_far_out_gives_no_weight(float32):
    def log_density(p, y):
        terms = numpyro.distributions.TruncatedNormal(p["loc"], p["sd"], low=0.0).log_prob(y)
        return terms.sum() - p["loc"] ** 2 / 200 - p["sd"] ** 2 / 50

    y = stats.truncnorm.rvs(1, np.inf, -1, 1, size=50, random_state=14)
    init, limits = {"loc": 0.0, "sd": 1.0}, {"sd": constraints.positive}
    samples = mcjax.infer(KEY, Target(log_density, init, args=(y,), constraints=limits))
    loc, sd = np.linspace(-60, 2, 1241)[:, None], np.linspace(0.2, 8, 781)
    squares = (y @ y - 2 * loc * y.sum() + y.size * loc**2) / sd**2
    log_joint = -squares / 2 - y.size * (special.log_ndtr(loc / sd) + np.log(2 * np.pi * sd**2) / 2)
    log_joint -= loc**2 / 200 + sd**2 / 50
    assert samples.reliable
    assert_agrees(samples.log_evidence, special.logsumexp(log_joint) + np.log(0.05 * 0.01))


def no_events_in_one_arm(b):
    log_odds = jax.nn.log_sigmoid
    return 7 * log_odds(b[0]) + 13 * log_odds(-b[0]) + 20 * log_odds(-b[0] - b[1])


def test_a_density_that_rises_to_a_level_is_improper(precision):
    target = Target(no_events_in_one_arm, np.zeros(2))
    with pytest.warns(mcjax.ReliabilityWarning, match="improper"):
        mcjax.laplace(target)
    with pytest.warns(mcjax.ReliabilityWarning, match=r"along .*x\[1\]:.*improper"):
        assert mcjax.infer(KEY, target).num_evaluations < 100_000


def test_a_density_that_falls_to_a_level_is_improper():
    target = Target(lambda x: jnp.logaddexp(-(x**2) / 2, jax.nn.log_sigmoid(x) - 4), 0.0)
    for fit in (mcjax.laplace, lambda target: mcjax.infer(KEY, target)):
        with pytest.warns(mcjax.ReliabilityWarning, match="improper"):
            fit(target)


def oblique_tail(x, power):
    return -power / 2 * jnp.log1p((x[0] + 2 * x[1]) ** 2) - (x[0] - x[1]) ** 2 / 2


def test_a_tail_too_heavy_to_integrate_is_told_from_cauchys(precision):
    with pytest.warns(mcjax.ReliabilityWarning, match="does not run out.*improper"):
        mcjax.infer(KEY, Target(oblique_tail, np.zeros(2), args=(1.0,)))
    with quietly():
        cauchy = mcjax.infer(KEY, Target(oblique_tail, np.zeros(2), args=(2.0,)))
    assert "improper" not in str(cauchy.problems)
    assert_agrees(cauchy.log_evidence, np.log(np.pi * (2 * np.pi) ** 0.5 / 3))


def line(p, x, y, sd):
    return -0.5 * jnp.sum(((y - p[0] - p[1] * x) / sd) ** 2)


@pytest.mark.parametrize(("unit", "x_unit"), [(2e30, 1.0), (1e-25, 1.0), (1e10, 1e25), (1, 1e-20)])
def test_units_never_matter(unit, x_unit, precision):
    x = np.linspace(0, 1, 30)
    y, X = 3 + 2 * x + np.random.default_rng(9).normal(0, 0.3, 30), np.vander(x, 2, True)
    (mode, (squares,)), units = np.linalg.lstsq(X, y)[:2], np.array([unit, unit / x_unit])
    log_evidence = np.log(2 * np.pi * 0.09 * units.prod()) - np.linalg.slogdet(X.T @ X)[1] / 2
    target = Target(line, np.zeros(2), args=(x_unit * x, unit * y, 0.3 * unit))
    fit, samples = mcjax.laplace(target), mcjax.infer(KEY, target)
    np.testing.assert_allclose(fit.mode / units, mode, rtol=1e-4)
    assert fit.log_evidence == pytest.approx(log_evidence - squares / 0.18, abs=1e-3)
    assert_agrees(samples.log_evidence, log_evidence - squares / 0.18)
    assert_agrees(samples.expect(lambda p: p / units), mode)


def test_a_depth_that_hides_the_priors_fall_is_no_plateau():
    def log_density(p):
        return -1e20 * jnp.tanh(jnp.log(p["scale"])) ** 2 - jnp.log1p(p["scale"] ** 2) - p["x"] ** 2

    target = Target(
        log_density, {"scale": 1.0, "x": 0.0}, constraints={"scale": constraints.positive}
    )
    with quietly():
        assert "improper" not in str(mcjax.infer(KEY, target, max_evaluations=50_000).problems)
