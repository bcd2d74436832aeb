"""The one-dimensional distributions against SciPy."""

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from mcjax import distributions as dist
from mcjax._distributions.bits import threefry

# Each family is tested at several parameters in one call, so that it compiles once.
DFS = np.array([0.7, 1.0, 4.0, 45.0, 1500.0, 1e6])
SHAPES = np.array([0.2, 1.0, 6.0, 300.0])
A, B = np.array([0.5, 5.0, 1.0, 200.0, 0.3]), np.array([0.5, 3.0, 21.0, 90.0, 40.0])
FAMILIES = {
    "normal": (dist.Normal([1.0], 2.0), stats.norm([1.0], 2.0)),
    "t": (dist.StudentT(DFS, 1.0, 2.0), stats.t(DFS, 1.0, 2.0)),
    "uniform": (dist.Uniform([-1.0], 3.0), stats.uniform([-1.0], 4.0)),
    "exponential": (dist.Exponential([2.5]), stats.expon(scale=[0.4])),
    "laplace": (dist.Laplace([1.0], 2.0), stats.laplace([1.0], 2.0)),
    "gamma": (dist.Gamma(SHAPES, 2.7), stats.gamma(SHAPES, scale=1 / 2.7)),
    "beta": (dist.Beta(A, B), stats.beta(A, B)),
}
each_family = pytest.mark.parametrize(("ours", "theirs"), FAMILIES.values(), ids=FAMILIES)


@each_family
def test_draws_pass_kolmogorov_smirnov(ours, theirs):
    draws = jax.jit(lambda key: ours.sample(key, (100_000,)))(jax.random.key(0))
    assert np.all(stats.kstest(theirs.cdf(draws), "uniform").pvalue > 1e-3)


@each_family
def test_density_cdf_and_quantiles_match_scipy(ours, theirs, precision):
    rtol, far = (1e-8, 1e-12) if precision == "float64" else (2e-3, 2.0**-16)
    u = np.array([0, far, 2.0**-10, 0.25, 0.5, 0.625, 1 - 2.0**-10, 1])[:, None]
    x = theirs.ppf(u)
    np.testing.assert_allclose(ours.icdf(u), x, rtol=rtol, atol=1e-30)
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x.astype(precision)), rtol=rtol, atol=1e-30)
    if precision == "float64":
        inner = x[1:-1]
        np.testing.assert_allclose(ours.log_prob(inner), theirs.logpdf(inner), atol=1e-7)


# The arrays are shaped like those above, so the compiled code is shared.
LARGE = np.array([20.0, 600.0, 3e4, 3e6, 3e6])
LARGE_FAMILIES = {
    "gamma": (dist.Gamma, stats.gamma, [LARGE[:4]]),
    "beta": (dist.Beta, stats.beta, [LARGE, np.array([700.0, 2.0, 7e4, 1e6, 1e7])]),
    "lopsided beta": (dist.Beta, stats.beta, [np.array([0.5, 14.0, 16.0, 3.0, 20.0]), LARGE]),
    "t": (dist.StudentT, stats.t, [np.geomspace(20, 1e8, 6)]),
}


@pytest.mark.parametrize(("ours", "theirs", "shapes"), LARGE_FAMILIES.values(), ids=LARGE_FAMILIES)
def test_large_shapes_keep_their_accuracy_in_float32(ours, theirs, shapes, float32):
    ours, theirs = ours(*shapes), theirs(*shapes)
    u = np.array([1e-4, 0.02, 0.1, 0.3, 0.5, 0.8, 0.97, 0.999])[:, None]
    x = np.float64(theirs.ppf(u).astype(np.float32))
    # At these shapes, one float32 step in x is itself worth about 2e-4 sd.
    np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x), atol=2e-3)
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), atol=2e-4)
    np.testing.assert_allclose(theirs.cdf(np.float64(ours.icdf(u))) - u, 0, atol=5e-4)


def test_densities_at_and_beyond_the_bounds():
    x, shapes = np.array([[-1.0], [0.0], [1.0], [2.0]]), np.array([0.5, 1.0, 3.0])
    np.testing.assert_allclose(
        dist.Gamma(shapes).log_prob(x), stats.gamma(shapes).logpdf(x), atol=1e-12
    )
    np.testing.assert_allclose(
        dist.Beta(shapes, shapes).log_prob(x), stats.beta(shapes, shapes).logpdf(x), atol=1e-12
    )


def test_everyday_slips_are_accepted_or_explained():
    assert dist.Normal().sample(jax.random.key(0), 3).shape == (3,)
    assert repr(dist.Mixture([1], [dist.Normal([0, 1], 2)])) == (
        "Mixture(weights=[1.], components=[Normal(loc=[0., 1.], scale=2.)])"
    )
    with pytest.raises(ValueError, match=r"broadcast together: loc \(2,\), scale \(3,\)"):
        dist.Normal([0, 0], [1, 1, 1])
    with pytest.raises(TypeError, match=r"scale must be a number.*not 'wide'"):
        dist.Normal(0, "wide")
    with pytest.raises(TypeError, match="not <class"):
        dist.Mixture([1], [dist.Normal])


def test_unrolled_threefry_matches_jax():
    seed, counter = np.uint32([7, 2**31 + 5]), np.arange(64, dtype=np.uint32) * 99_991
    ours = jax.jit(threefry)(seed, (counter[:32], counter[32:]))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(seed, counter))


def test_exponential_inverts_in_closed_form():
    u = np.linspace(0, 0.999, 7)
    np.testing.assert_allclose(dist.Exponential(3.0).icdf(u), -np.log(1 - u) / 3, rtol=1e-12)


def test_cdf_is_flat_outside_the_support():
    for distribution in (dist.Exponential(), dist.Gamma(2.0), dist.Beta(2, 3), dist.Uniform()):
        np.testing.assert_array_equal(distribution.cdf([-1, np.inf, np.nan]), [0, 1, np.nan])


@pytest.mark.slow
def test_solved_quantiles_have_the_reciprocal_density_as_slope(strict):
    u = np.array([0.1, 0.5, 0.9])
    for ours, theirs in ((dist.StudentT(3.0), stats.t(3)), (dist.Gamma(6.0), stats.gamma(6))):
        slopes = jax.jit(jax.vmap(jax.grad(ours.icdf)))(u)
        np.testing.assert_allclose(slopes, 1 / theirs.pdf(theirs.ppf(u)), rtol=1e-8)


@pytest.mark.slow
def test_gamma_draws_are_differentiable_in_the_concentration():
    def draws(a):
        return dist.Gamma(a, 2.0).sample(jax.random.key(0), (10_000,))

    slopes = jax.jit(jax.jacfwd(draws))(3.0)
    assert abs(slopes.mean() - 0.5) < 4 * slopes.std() / 100


@pytest.mark.slow
def test_draws_keep_off_the_poles(float32):
    beta = dist.Beta(0.01, 0.01)
    log_prob = jax.jit(lambda key: beta.log_prob(beta.sample(key, (1000,))))(jax.random.key(0))
    assert np.isfinite(log_prob).all()


def test_a_probability_outside_the_unit_interval_is_refused():
    with pytest.raises(ValueError, match=r"u must be between 0 and 1, not 1\.5"):
        dist.Normal().icdf(1.5)
    assert np.isnan(jax.jit(dist.Uniform().icdf)(1.5))
