import jax
import numpy as np
import pytest
from scipy import stats

from mcjax._core import randomness
from mcjax._distributions.t_mixture import TMixture
from mcjax.distributions import MultivariateNormal, MultivariateT

LOC, MATRIX = np.array([1.0, -2.0]), np.array([[2.0, 0.9], [0.9, 1.0]])
POINTS = np.random.default_rng(0).normal(size=(3, 4, 2)) * 3


@pytest.mark.parametrize(
    ("ours", "theirs", "radii"),
    [
        (MultivariateNormal(LOC, MATRIX), stats.multivariate_normal(LOC, MATRIX), stats.chi2(2)),
        (
            MultivariateT(3.5, LOC, MATRIX),
            stats.multivariate_t(LOC, MATRIX, df=3.5),
            stats.f(2, 3.5, scale=2),
        ),
    ],
)
def test_matches_scipy(ours, theirs, radii):
    np.testing.assert_allclose(ours.log_prob(POINTS), theirs.logpdf(POINTS))
    np.testing.assert_allclose(jax.jit(ours.log_prob)(POINTS), theirs.logpdf(POINTS))
    offsets = (
        np.asarray(jax.jit(ours.sample, static_argnums=1)(jax.random.key(0), (100_000,))) - LOC
    )
    squared = np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(MATRIX), offsets)
    assert stats.kstest(squared, radii.cdf).pvalue > 1e-3


def test_chi_square_matches_scipy(precision):
    draw = jax.jit(randomness.chi_square, static_argnums=2)
    for df in (0.75, 2.0, 7.3, 400.0):
        assert (
            stats.kstest(draw(jax.random.key(1), df, (100_000,)), stats.chi2(df).cdf).pvalue > 1e-3
        )


def test_mixture_of_t_matches_scipy():
    factors = np.stack([np.linalg.cholesky(MATRIX), np.eye(2)])
    mixture = TMixture(np.log([0.3, 0.7]), np.stack([LOC, -LOC]), factors, np.array([3.0, 9.0]))
    first, second = stats.multivariate_t(LOC, MATRIX, df=3), stats.multivariate_t(-LOC, df=9)
    expected = 0.3 * first.pdf(POINTS) + 0.7 * second.pdf(POINTS)
    np.testing.assert_allclose(np.exp(mixture.log_prob(POINTS)), expected)

    def cdf(x):
        return 0.3 * stats.t.cdf(x, 3, -2) + 0.7 * stats.t.cdf(x, 9, 2)

    assert stats.kstest(mixture.draw(np.random.default_rng(0), 100_000)[:, 1], cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0], [0.5, 1]], "symmetric"),
        (np.eye(3), "shape"),
    ],
)
def test_bad_covariances_are_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        MultivariateNormal(LOC, matrix)
