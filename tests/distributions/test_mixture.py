"""Sampling by composition."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

from mcjax.distributions import Exponential, Mixture, MultivariateNormal, Normal, Uniform

PARTS = [Normal(-3.0, 0.5), Exponential(2.0), Uniform(4.0, 6.0)]
SCIPY_PARTS = [stats.norm(-3, 0.5), stats.expon(scale=0.5), stats.uniform(4, 2)]
WEIGHTS = [0.2, 0.5, 0.3]


def exact(method, x):
    return sum(w * getattr(part, method)(x) for w, part in zip(WEIGHTS, SCIPY_PARTS, strict=True))


def draw(mixture, shape):
    return jax.jit(lambda key: mixture.sample(key, shape))(jax.random.key(0))


@pytest.mark.parametrize("stratified", [False, True])
def test_draws_pass_kolmogorov_smirnov(stratified, strict):
    draws = draw(Mixture([2, 5, 3], PARTS, stratified=stratified), (100_000,))
    assert stats.kstest(draws, lambda x: exact("cdf", x)).pvalue > 1e-3


def test_density_cdf_and_quantiles_match_scipy(strict):
    mixture = pickle.loads(pickle.dumps(Mixture(WEIGHTS, PARTS)))
    x, u = np.linspace(-5, 7, 24).reshape(2, 12), np.array([1e-12, 0.1, 0.2, 0.5, 0.7, 0.999])
    np.testing.assert_allclose(jax.jit(mixture.log_prob)(x), np.log(exact("pdf", x)), rtol=1e-10)
    np.testing.assert_allclose(jax.jit(mixture.cdf)(x), exact("cdf", x), rtol=1e-10)
    np.testing.assert_allclose(exact("cdf", mixture.icdf(u)), u, rtol=1e-9)


def test_strata_are_exact_shuffled_and_independent_between_entries():
    mixture = Mixture([0.25, 0.75, 0.0], Normal([-50.0, 50.0, 500.0], 1.0), stratified=True)
    draws = np.asarray(draw(mixture, (4000, 2)))
    left = draws < 0
    assert draws.max() < 100
    assert left.sum(axis=0).tolist() == [1000, 1000]
    assert abs(left[:2000, 0].mean() - 0.25) < 0.03
    assert abs(np.corrcoef(left.T)[0, 1]) < 4 / 4000**0.5


def test_vector_components_are_mixed_as_whole_draws():
    mixture = Mixture([0.5, 0.5], [MultivariateNormal([9.0, 9.0], np.eye(2)), Normal(-9.0, 1.0)])
    draws = np.asarray(draw(mixture, (100,)))
    assert (np.sign(draws[:, 0]) == np.sign(draws[:, 1])).all()
    density = sum(stats.norm(loc).pdf(draws).prod(axis=1) for loc in (9, -9)) / 2
    np.testing.assert_allclose(jax.jit(mixture.log_prob)(draws), np.log(density))
    with pytest.raises(TypeError, match="scalar"):
        mixture.cdf(0.0)


def test_components_may_be_pytrees():
    mixture = Mixture([1, 1], [{"a": Normal(), "b": Uniform(k, k + 1)} for k in (0, 2)])
    assert draw(mixture, (5,))["b"].shape == (5,)
    x = {"a": np.zeros(3), "b": np.array([0.5, 1.5, 2.5])}
    assert jax.jit(mixture.support)(x).tolist() == [True, False, True]
    np.testing.assert_allclose(
        np.exp(jax.jit(mixture.log_prob)(x)), stats.norm.pdf(0) * np.array([0.5, 0, 0.5])
    )


@pytest.mark.parametrize(
    ("weights", "components", "message"),
    [
        ([1, -1, 1], PARTS, "non-negative"),
        ([1, 1], PARTS, "each of the 3 components"),
        ([1], Normal(), "list of distributions"),
        ([1, 1], [Normal(), 3.0], r"components\[1\]"),
        ([1, 1], [Normal(np.zeros(2)), Normal(np.zeros(3))], r"components\[0\] draws shape"),
    ],
)
def test_mistakes_are_named(weights, components, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Mixture(weights, components)
