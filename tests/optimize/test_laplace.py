import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from scipy import stats

import mcjax
from benchmarks.exact_targets import ill_conditioned
from mcjax import Target, constraints
from mcjax._datasets import o_rings


def test_a_gaussian_regression_is_fitted_exactly():
    rng = np.random.default_rng(0)
    X, y, noise, prior_sd = rng.normal(size=(30, 4)), rng.normal(size=30), 0.7, 2.0

    def log_density(w, X, y):
        return norm.logpdf(y, X @ w, noise).sum() + norm.logpdf(w, 0, prior_sd).sum()

    fit = mcjax.laplace(Target(log_density, np.zeros(4), args=(X, y)))
    ridge = X.T @ X + (noise / prior_sd) ** 2 * np.eye(4)
    marginal = stats.multivariate_normal(cov=noise**2 * np.eye(30) + prior_sd**2 * X @ X.T)
    np.testing.assert_allclose(fit.mode, np.linalg.solve(ridge, X.T @ y))
    np.testing.assert_allclose(fit.covariance, noise**2 * np.linalg.inv(ridge))
    np.testing.assert_allclose(fit.log_evidence, marginal.logpdf(y))
    assert fit.converged is True
    np.testing.assert_allclose(
        fit.normal().log_prob(np.ones(4)),
        stats.multivariate_normal(fit.mode, fit.covariance).logpdf(1),
    )


def beta(t):
    return 12 * jnp.log(t) + 4 * jnp.log1p(-t)


def test_the_fit_is_reported_in_the_natural_space():
    target = Target(beta, 0.5, constraints=constraints.unit_interval)
    mode, logit_sd = 13 / 18, np.sqrt(18 / 65)
    for fit in (mcjax.laplace(target), jax.jit(mcjax.laplace)(target)):
        np.testing.assert_allclose(fit.mode, mode)
        np.testing.assert_allclose(np.sqrt(fit.covariance), mode * (1 - mode) * logit_sd)
    printed = np.array(repr(fit).splitlines()[3].split()[1:], float)
    np.testing.assert_allclose(printed, [mode, mode * (1 - mode) * logit_sd], atol=1e-3)
    grid = np.linspace(0, 1, 2001)
    assert np.trapezoid(np.exp(fit.student_t(30).log_prob(grid)), grid) == pytest.approx(
        1, abs=1e-4
    )


def scaled_rosenbrock(x, units):
    a, b = x / units
    return -((1 - a) ** 2) - 100 * (b - a**2) ** 2


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e5), (1e7, 1e-3)])
def test_the_units_of_the_parameters_do_not_matter(units, precision):
    units = np.array(units, float)
    fit = mcjax.laplace(Target(scaled_rosenbrock, units * [-1.2, 1], args=(units,)))
    np.testing.assert_allclose(fit.mode / units, 1, atol=1e-3)
    expected = np.linalg.inv([[802, -400], [-400, 200]])
    np.testing.assert_allclose(fit.covariance / np.outer(units, units), expected, rtol=1e-2)


def test_a_start_at_a_saddle_is_left():
    assert abs(mcjax.laplace(Target(lambda x: -((x**2 - 4) ** 2), 0.0)).mode) == pytest.approx(2)


def quartic(x):
    return -(x**4)


@pytest.mark.parametrize(
    ("log_density", "init", "message"),
    [
        (quartic, 0.0, "zero curvature"),
        (quartic, 1.3, "zero curvature"),
        (
            lambda p: -((p["a"] + p["b"]) ** 2) / 2,
            {"a": 1.0, "b": 0.0},
            "zero curvature along a - b",
        ),
        (lambda x: -jnp.logaddexp(0, -x), 0.0, "not stop at a maximum|zero curvature"),
        (lambda x: jnp.where(x > 0, -x, -jnp.inf), 1.0, "did not converge"),
    ],
)
def test_what_is_no_proper_maximum_is_reported(log_density, init, message, precision):
    with pytest.warns(mcjax.ReliabilityWarning, match=message):
        fit = mcjax.laplace(Target(log_density, init))
    assert fit.converged is False


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.sgd(0.1), optax.lbfgs()])
def test_an_optax_optimizer_can_do_the_search(optimizer):
    fit = mcjax.laplace(o_rings(), optimizer=optimizer, max_steps=0)
    np.testing.assert_allclose(fit.mode["b"], mcjax.laplace(o_rings()).mode["b"], atol=1e-3)
    assert fit.converged


def test_lbfgs_leads_in_when_the_dimension_is_large():
    exact = ill_conditioned(300, 100.0)
    fit = mcjax.laplace(exact.target, max_steps=0)
    np.testing.assert_allclose(fit.log_evidence, exact.log_evidence, atol=1e-6)


def test_a_bad_data_set_in_a_batch_is_flagged_and_spoils_no_other():
    def fit(y):
        return mcjax.laplace(Target(lambda mu: -((mu - y) ** 2), 0.0))

    fits = jax.jit(jax.vmap(fit))(jnp.array([1.0, jnp.nan, 3.0]))
    assert list(fits.converged) == [True, False, True]
    np.testing.assert_allclose(fits.mode[::2], [1, 3])
    assert [text[:3] for text in fits.problems] == ["[1]"]
