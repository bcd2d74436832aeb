"""Laplace's marginal and its derivatives, against `jax.grad` of a dense version."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from latent_parts import fit_at, structure_of
from scipy import stats

import mcjax
from mcjax._core.space import Subspace
from mcjax._core.target import as_density
from mcjax._latent.analysis.partition import Partition, find_partition
from mcjax._latent.gradient import marginal_gradient
from mcjax._latent.surface import LaplaceMarginal
from mcjax._latent.suspects import suspected_optima

RNG = np.random.default_rng(0)
FIRST, SECOND = np.arange(96) % 24, 24 + np.arange(96) // 32
X, COUNTS = RNG.normal(0, 0.3, (96, 62)), RNG.poisson(3, 96)
NUM_LATENTS = 27


def crossed(theta, u):
    """Counts, with two log-scales and then the coefficients in θ."""
    eta = X[:, : len(theta) - 2] @ theta[2:] + u[FIRST] + u[SECOND]
    scales = jnp.exp(jnp.repeat(theta[:2], np.array([24, 3])))
    prior = norm.logpdf(theta).sum() + norm.logpdf(u, 0, scales).sum()
    return prior + (COUNTS * eta - jnp.exp(eta)).sum()


def in_one_vector(dim):
    """The effects are a slice of the only leaf, so only their coordinates can name them."""
    target = mcjax.Target(lambda z: crossed(z[:dim], z[dim:]), np.zeros(dim + NUM_LATENTS))
    numbers = np.arange(dim + NUM_LATENTS)
    return structure_of(target, Partition(numbers >= dim, numbers < 0, numbers < 2))


def dense_laplace(theta, u):
    """Two Newton steps from the mode carry its first two derivatives."""
    for _ in range(2):
        u = u - jnp.linalg.solve(jax.hessian(crossed, 1)(theta, u), jax.grad(crossed, 1)(theta, u))
    log_det = jnp.linalg.slogdet(-jax.hessian(crossed, 1)(theta, u))[1]
    return crossed(theta, u) - log_det / 2 + NUM_LATENTS / 2 * np.log(2 * np.pi)


@pytest.fixture(scope="module")
def exact():
    with jax.enable_x64(True):
        theta = np.random.default_rng(1).normal(0, 0.3, 10)
        mode = fit_at(in_one_vector(10), theta, 1).mean[:, 0]
        value, gradient = jax.jit(jax.value_and_grad(dense_laplace))(theta, mode)
        return theta, float(value), np.asarray(gradient)


def test_the_gradient_allows_for_the_determinant_and_the_moving_mode(exact, precision):
    (theta, value, gradient), structure = exact, in_one_vector(10)
    fit, tolerance = fit_at(structure, theta, 1), 1e-4 if precision == "float64" else 0.02
    np.testing.assert_allclose(fit.log_marginal, value, atol=tolerance)
    np.testing.assert_allclose(marginal_gradient(structure, fit)[:, 0], gradient, atol=tolerance)


@np.errstate(all="ignore")
def test_a_hessian_from_gradients_matches_one_from_values(exact):
    theta, structure = exact[0][None], in_one_vector(10)
    surfaces = [LaplaceMarginal.starting_at(structure, theta[0], np.zeros(27)) for _ in range(2)]
    surfaces[0]._by_gradients, surfaces[1]._by_gradients = True, False
    (_, first, by_gradients), (_, second, by_values) = (s.derivatives(theta) for s in surfaces)
    np.testing.assert_allclose(first, second, atol=0.02)
    sds = np.sqrt(-np.diagonal(by_values[0]))
    np.testing.assert_allclose(
        *(h[0] / np.outer(sds, sds) for h in (by_gradients, by_values)), atol=0.1
    )


@pytest.mark.slow
def test_the_cost_of_a_hessian_grows_in_proportion_to_the_globals():
    def cost(dim):
        structure, theta = in_one_vector(dim), np.zeros((1, dim))
        surface = LaplaceMarginal.starting_at(structure, theta[0], np.zeros(27))
        surface.derivatives(theta)
        before = structure.batches.meter.num_evaluations
        surface.derivatives(theta)
        return structure.batches.meter.num_evaluations - before

    assert cost(64) < 2.2 * cost(32)


def test_gaussian_latents_are_fitted_by_one_evaluation():
    y = RNG.normal(0, 2, 24)

    def log_density(p):
        return norm.logpdf(p["u"], 0, jnp.exp(p["log_sd"])).sum() + norm.logpdf(y, p["u"]).sum()

    structure = structure_of(mcjax.Target(log_density, {"log_sd": 0.0, "u": np.zeros(24)}))
    before = structure.batches.meter.num_evaluations
    fit = fit_at(structure, [0.7], 1, start=30.0)
    assert structure.batches.meter.num_evaluations - before == 1
    expected = stats.norm.logpdf(y, 0, np.hypot(1, np.exp(0.7))).sum()
    np.testing.assert_allclose(fit.log_marginal, expected)
    assert not in_one_vector(10).is_quadratic


def test_the_suspects_cover_each_scale_and_correlation_and_leave_the_noise():
    table = {"y": RNG.normal(size=96), "x": X[:, 0], "g": FIRST}
    density = as_density(mcjax.glm.regression("y ~ x + (x | g)", table))
    partition = find_partition(density)
    space = Subspace(jax.device_get(density.space), ~partition.is_latent)
    starts = suspected_optima(space, partition.is_scale[space.is_kept], np.zeros(space.dim), True)
    natural = space.whole.constrain(space.embedded(starts))[0]
    assert (natural["noise"] == 1).all()
    assert natural["cor(g)"].min() < -0.98 < 0.98 < natural["cor(g)"].max()
    ends = {tuple(row) for row in np.sign(np.round(np.log(natural["sd(g)"])))}
    assert ends == {(1, 1), (-1, -1), (1, 0), (0, 1), (-1, 0), (0, -1)}
