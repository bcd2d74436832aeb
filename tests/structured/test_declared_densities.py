"""What a regression declares, against JAX's derivatives of its own log-density."""

import jax
import numpy as np
import pytest
from declared_models import FAMILIES, FLAT, FORMS, TABLE, load

from mcjax import glm
from mcjax._core.density import free_log_density
from mcjax._core.target import as_density
from mcjax._engine.meter import Meter
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Course, fit_conditional, fit_in_closed_form
from mcjax._structured import batches as declared
from mcjax._structured import passes
from mcjax._structured.objectives import DeclaredJoint
from mcjax.distributions import MultivariateNormal

ON_BOTH_ENGINES = "bernoulli", "beta", "noise by group", "merged rows"


def points_of(density, count=3):
    start = jax.device_get(density.space).unconstrain(jax.device_get(density.init))
    return start + 0.3 * np.random.default_rng(1).normal(size=(count, len(start)))


def by_jax(density, z):
    def second_order(z):
        def gradient(z):
            value, slopes = jax.value_and_grad(free_log_density, 1)(density, z)
            return slopes, (value, slopes)

        hessian, (value, slopes) = jax.jacfwd(gradient, has_aux=True)(z)
        return value, slopes, hessian

    return [np.array(part) for part in zip(*map(jax.jit(second_order), z), strict=True)]


def batches_of(density):
    return declared.DeclaredBatches(density, density.declare(density), Meter(), None)


def assert_same_curvature(model):
    density = as_density(model)
    batches, z = batches_of(density), points_of(density)
    hessian, is_latent = declared.DeclaredHessian(batches), batches.is_latent
    theta, u = z.T[~is_latent], z.T[is_latent]
    found, (values, gradients, hessians) = hessian.at(theta)(u), by_jax(density, z)
    matrices = np.zeros((len(z), batches.size, batches.size))
    matrices[:, hessian.rows, hessian.columns] = found.entries.T
    matrices[:, hessian.columns, hessian.rows] = found.entries.T
    for value in (found.value, batches.value(theta, u), batches.at(theta)("terms", u).value):
        np.testing.assert_allclose(value, values, rtol=1e-11)
    # Differences err by the square of their step.
    np.testing.assert_allclose(found.gradient.T, gradients[:, is_latent], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(-matrices, hessians[:, is_latent][..., is_latent], 1e-4, 1e-4)
    if hessian.is_definite:
        assert np.linalg.eigvalsh(matrices).min() > 0


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in FAMILIES)) for x in FAMILIES | FORMS]
)
def test_the_value_gradient_and_hessian_are_those_of_the_density(name):
    assert_same_curvature(load(name))


@pytest.mark.parametrize("name", ON_BOTH_ENGINES)
def test_so_they_are_from_a_kernel_over_uneven_tiles(name, monkeypatch):
    monkeypatch.setattr(declared, "ROWS_WORTH_COMPILING", 1)
    monkeypatch.setattr(passes, "row_tile", lambda count: (13, 8))
    assert_same_curvature(load(name))


def test_so_they_are_from_several_tiles_on_the_host(monkeypatch):
    monkeypatch.setattr(passes, "_ROWS", 13)
    monkeypatch.setattr(passes, "_FEWEST_DRAWS", 2)
    monkeypatch.setattr(passes, "_ENTRIES", 1)
    assert_same_curvature(load("noise by group"))


def test_so_they_are_for_a_family_of_the_users():
    class Logistic(glm.Family):
        is_density, parameters = True, {"noise": "positive"}

        def log_likelihood(self, y, eta, noise):
            return jax.scipy.stats.logistic.logpdf(y, eta, noise)

        def mean(self, eta, noise):
            return eta

        def sample(self, key, eta, noise):
            return eta + noise * jax.random.logistic(key, eta.shape)

    assert_same_curvature(glm.regression("y ~ x + (1 | g)", TABLE, family=Logistic()))


def with_a_joint_prior():
    prior = MultivariateNormal(np.ones(2), np.array([[2.0, 1.0], [1.0, 3.0]]))
    return glm.logistic_regression(TABLE[["x"]], TABLE.yes, prior=prior)


@pytest.mark.parametrize("name", [*FLAT, "matrix"])
def test_a_model_with_no_effects_has_every_derivative(name):
    density = as_density(with_a_joint_prior() if name == "matrix" else load(name))
    z = points_of(density)
    joint = DeclaredJoint(density, density.declare(density), z, Meter(), None)
    for ours, theirs in zip(joint.derivatives(z), by_jax(density, z), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_equal_rows_are_merged_and_rows_of_no_weight_dropped():
    distinct = TABLE[TABLE.w > 0].groupby(["yes", "arm", "g"]).ngroups
    assert len(batches_of(as_density(load("merged rows"))).rows) == distinct < (TABLE.w > 0).sum()


def test_a_gaussian_response_needs_no_rows_and_no_newton_steps():
    density = as_density(load("slopes"))
    batches = batches_of(density)
    structure, theta = (
        Structure(declared.DeclaredHessian(batches)),
        points_of(density).T[~batches.is_latent],
    )
    start = np.ones((batches.size, 3))
    exact, climbed = (
        fit_in_closed_form(structure, theta),
        fit_conditional(structure, theta, start, start, Course(1e-12)),
    )
    assert batches.rows is None
    np.testing.assert_allclose(exact.log_marginal, climbed.log_marginal)
    np.testing.assert_allclose(exact.mean, climbed.mean, atol=1e-9)
