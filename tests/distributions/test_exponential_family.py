"""Exponential families and their tilts."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

from mcjax import expectation
from mcjax.distributions import ExponentialFamily


def poisson(rate, **options):
    return ExponentialFamily(
        np.log(rate), lambda x: x, lambda x: -gammaln(x + 1), jnp.exp, **options
    )


def test_derivatives_of_the_log_partition_are_the_moments_of_the_statistic(strict):
    coin, m, v = ExponentialFamily.bernoulli(0.3), 1.5, 4.0
    assert (coin.mean(), coin.covariance()) == pytest.approx((0.3, 0.21))
    gaussian = pickle.loads(pickle.dumps(ExponentialFamily.gaussian(m, v**0.5)))
    np.testing.assert_allclose(gaussian.mean(), [m, m * m + v])
    covariance = [[v, 2 * m * v], [2 * m * v, 2 * v * v + 4 * m * m * v]]
    np.testing.assert_allclose(gaussian.covariance(), covariance)
    np.testing.assert_allclose(ExponentialFamily.exponential([2, 4]).covariance(), [1 / 4, 1 / 16])
    assert (poisson(3.0).mean(), poisson(3.0).covariance()) == pytest.approx((3, 3))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda: ExponentialFamily.gaussian([1, -4], 2), stats.norm([1, -4], 2)),
        (lambda: ExponentialFamily.exponential([2, 0.1]), stats.expon(scale=[0.5, 10])),
    ],
    ids=["gaussian", "exponential"],
)
def test_draws_and_densities_match_scipy(ours, theirs, strict):
    draws = jax.jit(lambda key: ours().sample(key, (100_000,)))(jax.random.key(0))
    assert np.all(stats.kstest(theirs.cdf(draws), "uniform").pvalue > 1e-3)
    x = np.array([[-1.0], [0.5], [3.0]])
    np.testing.assert_allclose(jax.jit(ours().log_prob)(x), theirs.logpdf(x))


def test_discrete_densities_match_scipy():
    x = np.array([0.0, 1.0, 2.0])
    coin = ExponentialFamily.bernoulli(0.3)
    np.testing.assert_allclose(jax.jit(coin.log_prob)(x), stats.bernoulli(0.3).logpmf(x))
    np.testing.assert_allclose(jax.jit(poisson(3.0).log_prob)(x), stats.poisson(3).logpmf(x))


@pytest.mark.parametrize(
    ("member", "threshold", "exact"),
    [
        (lambda: ExponentialFamily.exponential(np.ones(20)), 80, stats.gamma(20).sf(80)),
        pytest.param(
            lambda: ExponentialFamily.bernoulli([0.1] * 50),
            29.5,
            stats.binom(50, 0.1).sf(29),
            marks=pytest.mark.slow,
        ),
        (lambda: ExponentialFamily.gaussian([0, 1], [3, 4]), 41, stats.norm.sf(8)),
    ],
    ids=["exponential", "bernoulli", "gaussian"],
)
def test_tilting_estimates_far_tails_of_sums(member, threshold, exact):
    proposal = member().tilt_to_sum(threshold)
    estimate = expectation(
        jax.random.key(0), member(), lambda x: x.sum() > threshold, 20_000, proposal=proposal
    )
    assert estimate.reliable
    assert abs(estimate.value - exact) < 4 * estimate.stderr < 0.12 * exact


def test_tilts_have_the_closed_form(precision):
    waits = ExponentialFamily.exponential(np.ones(20))
    for total in (0.01, 8.951, 2000):
        np.testing.assert_allclose(waits.tilt_to_sum(total).mean(), total / 20, rtol=1e-4)
    assert ExponentialFamily.gaussian(1, 2).tilt(0.5).mean()[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ExponentialFamily.bernoulli(1.0), "p must be strictly between"),
        (lambda: ExponentialFamily.exponential(1.0).tilt(2.0), "log_partition is finite"),
        (lambda: ExponentialFamily.bernoulli([0.1] * 50).tilt_to_sum(51), "no tilt"),
        (lambda: poisson(3.0).sample(jax.random.key(0)), "no sampler"),
        (lambda: ExponentialFamily(1.0, lambda x: [x, x], abs, abs), "must end in that shape"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
