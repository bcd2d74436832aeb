"""The likelihoods keep their digits in float32, against SciPy in float64."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

from mcjax._engine.arrays import to_device
from mcjax.glm._families import Binomial, NegativeBinomial, Poisson
from mcjax.glm._model.likelihood import Likelihood

COUNTS = [0.0, 1, 2, 7, 40, 5e3, 1e6]
DEVIATIONS = [-3.0, 0.0, 0.7, 4.0]  # of the predictor from its best value, in sds


def rounded(x):
    return np.float32(x).astype(float)


def assert_close(likelihood, eta, parameters, expected, slope):
    """To within what moving the predictor by its last bit or so would change."""

    def terms(eta):
        return to_device(likelihood).pointwise(eta, to_device(parameters))

    found, found_slope = jax.jit(lambda eta: jax.jvp(terms, (eta,), (1 + 0 * eta,)))(eta)
    allowed = 2e-5 + 6e-7 * (abs(expected) + abs(slope) * (1 + abs(eta)))
    np.testing.assert_array_less(abs(found - expected), allowed)
    np.testing.assert_allclose(
        found_slope, slope, rtol=2e-3, atol=1e-4 + 2e-6 * likelihood.observed.max()
    )
    np.testing.assert_allclose(
        likelihood.pointwise(eta, parameters), expected, rtol=1e-7, atol=1e-7
    )


def test_the_binomial(float32):
    k, failures, z = np.array(list(itertools.product(COUNTS, COUNTS, DEVIATIONS))).T
    eta = rounded(np.log((k + 1) / (failures + 1)) + z * (1 / (k + 1) + 1 / (failures + 1)) ** 0.5)
    n = k + failures
    expected = stats.binom.logpmf(k, n, special.expit(eta))
    assert_close(
        Likelihood.of(Binomial(), k, trials=n), eta, {}, expected, k - n * special.expit(eta)
    )


@pytest.mark.parametrize("dispersion", [2.0**-11, 2.0**-4, 0.5, 1.0, 8.0])
def test_the_negative_binomial(float32, dispersion):
    y, z = np.array(list(itertools.product(COUNTS, DEVIATIONS))).T
    eta = rounded(np.log(y + 1) + z * (1 / (y + 1) + min(dispersion, 1) ** 2) ** 0.5)
    theta, mean = dispersion**-2, np.exp(eta)
    expected = stats.nbinom.logpmf(y, theta, theta / (theta + mean))
    slope = (y - mean) * theta / (theta + mean)
    parameters = {"dispersion": np.asarray(dispersion)}
    assert_close(Likelihood.of(NegativeBinomial(), y), eta, parameters, expected, slope)


def test_the_poisson_even_when_its_counts_are_traced(float32):
    y, z = np.array(list(itertools.product(COUNTS, DEVIATIONS))).T
    eta = rounded(np.log(y + 1) + z / (y + 1) ** 0.5)
    expected = stats.poisson.logpmf(y, np.exp(eta))
    assert_close(Likelihood.of(Poisson(), y), eta, {}, expected, y - np.exp(eta))
    traced = jax.jit(lambda y, eta: Likelihood.of(Poisson(), y).pointwise(eta, {}))(y, eta)
    np.testing.assert_allclose(traced, expected, atol=0.01)


def test_far_predictors_overflow_nothing(float32):
    k, eta = np.array([0.0, 3, 10, 3]), np.array([200.0, -200, -1000, 95])
    expected = np.log(special.comb(10, k)) + k * eta - 10 * np.logaddexp(0, eta)
    likelihood = Likelihood.of(Binomial(), k, trials=np.full(4, 10.0))
    assert_close(likelihood, eta, {}, expected, k - 10 * special.expit(eta))


def test_a_row_of_weight_zero_plays_no_part(float32):
    likelihood, counts = to_device(
        (Likelihood.of(Poisson(), np.array([2.0, 5])), np.array([3.0, 0]))
    )
    total = jax.jit(jax.value_and_grad(lambda eta: likelihood.total(eta, {}, counts, False)))
    value, slopes = total(np.array([0.0, 500.0]))
    assert value == pytest.approx(3 * stats.poisson.logpmf(2, 1.0))
    np.testing.assert_allclose(slopes, [3, 0], rtol=1e-6)
