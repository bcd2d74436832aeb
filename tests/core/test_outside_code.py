"""Densities that call outside JAX, or raise, and calls under JAX's debugging switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees
from scipy import stats

import mcjax
from mcjax._core import differences
from mcjax.distributions import Normal, StudentT

KEY = jax.random.key(0)


def black_box(function):
    """`function` takes a batch of points, in NumPy."""

    def log_density(x):
        def on_host(points):
            return np.asarray(function(np.asarray(points, np.float64)), x.dtype)

        result = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, result, x, vmap_method="broadcast_all")

    return log_density


def test_differences_find_each_coordinates_own_scale(precision):
    scales, z = np.array([1e-6, 1.0, 1e6]), np.array([5e-7, -1.0, 0.0])

    def density(z):
        u = z / scales
        return 40 - jnp.log1p(u @ u + u[0] * u[1] + 0.5 * u[1] * u[2])

    _, gradient, hessian = jax.jit(lambda z: differences.hessian(density, z))(jnp.asarray(z))
    exact_gradient, exact_hessian = jax.jit(
        lambda z: (jax.grad(density)(z), jax.hessian(density)(z))
    )(z)
    np.testing.assert_allclose(gradient * scales, exact_gradient * scales, atol=0.02)
    units = np.outer(scales, scales)
    np.testing.assert_allclose(hessian * units, exact_hessian * units, atol=0.05)


def test_a_density_with_no_gradient_is_solved(precision):
    mean, covariance = np.array([300.0, 0.02]), np.array([[400.0, 0.01], [0.01, 1e-6]])
    exact = stats.multivariate_normal(mean, covariance)
    target = mcjax.Target(black_box(lambda x: exact.logpdf(x).reshape(x.shape[:-1])), np.zeros(2))
    posterior = mcjax.infer(KEY, target)
    assert posterior.reliable
    assert_agrees(posterior.log_evidence, 0.0, 1e-5)
    assert_agrees(posterior.expect(lambda x: x), mean, 1e-6 * mean)
    np.testing.assert_allclose(mcjax.laplace(target).mode, mean, rtol=1e-4)


@pytest.mark.slow
def test_the_other_methods_need_no_gradient_either():
    gamma = stats.gamma(3.0)
    target = mcjax.Target(black_box(gamma.logpdf), 1.0, constraints=mcjax.constraints.positive)
    for samples in (mcjax.smc(KEY, target, 1024), mcjax.rejection_sample(KEY, target, 2000)):
        assert_agrees(samples.log_evidence, 0.0)
    assert_agrees(mcjax.tail_probability(KEY, target, lambda x: x, 15.0), gamma.sf(15.0))


def test_a_callback_that_raises_far_away_is_explained():
    def picky(x):
        if (abs(x) > 5).any():
            raise OverflowError("the solver gave up")
        return -(x**2) / 2

    target = mcjax.Target(black_box(picky), 0.0)
    with pytest.raises(RuntimeError, match=r"OverflowError: the solver gave up.*return -inf"):
        mcjax.importance_sample(KEY, target, StudentT(2), 1000)


@pytest.mark.slow
def test_an_ode_that_runs_out_of_steps_names_a_remedy_that_works():
    diffrax = pytest.importorskip("diffrax")

    def log_density(log_rate, throw):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: -rate * y),
            diffrax.Tsit5(),
            *(0.0, 1.0, 0.1, 1.0, jnp.exp(log_rate)),
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-7),
            max_steps=64,
            throw=throw,
        )
        value = -(((solution.ys[-1] - 0.4) / 0.05) ** 2) / 2 - log_rate**2 / 2
        return jnp.where(solution.result == diffrax.RESULTS.successful, value, -jnp.inf)

    with pytest.raises(RuntimeError, match=r"maximum number of solver steps.*throw=False"):
        mcjax.infer(KEY, mcjax.Target(log_density, 0.0, args=(True,)))
    grid, step = np.linspace(-8, 8, 8001, retstep=True)
    exact = np.exp(-(((np.exp(-np.exp(grid)) - 0.4) / 0.05) ** 2) / 2 - grid**2 / 2).sum() * step
    posterior = mcjax.infer(KEY, mcjax.Target(log_density, 0.0, args=(False,)))
    assert_agrees(posterior.log_evidence, np.log(exact), 1e-5)


HALF_LINE = mcjax.Target(lambda x: 2 * jnp.log(x) - x, 1.0, constraints=mcjax.constraints.positive)
CALLS = {
    "infer": lambda: mcjax.infer(KEY, HALF_LINE).log_evidence,
    "importance_sample": lambda: (
        mcjax.importance_sample(KEY, HALF_LINE, StudentT(3, 3.0, 2.0), 4000).log_evidence
    ),
    "rejection_sample": lambda: mcjax.rejection_sample(KEY, HALF_LINE, 500).log_evidence,
    "inverse_cdf": lambda: mcjax.inverse_cdf(HALF_LINE).log_evidence,
    "tail_probability": lambda: mcjax.tail_probability(KEY, Normal(), lambda x: x, 5.0),
    "expectation": lambda: mcjax.expectation(KEY, Normal(), jnp.cos, 1000, proposal=StudentT(3)),
    "tune_proposal": lambda: (
        mcjax.tune_proposal(KEY, Normal(), Normal, 2.0, f=lambda x: x > 4).params
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "infer" else pytest.mark.slow) for n in CALLS]
)
def test_debugging_switches_do_not_change_the_answer(name):
    expected = float(CALLS[name]())
    with jax.disable_jit(True), jax.debug_nans(True), jax.debug_infs(True):
        result = CALLS[name]()
        assert jax.config.jax_debug_nans
    assert float(result) == expected


def test_the_switches_still_reach_the_density_at_init():
    seen = []

    def log_density(x):
        seen.append(x)
        return 2 * jnp.log(x) - x

    with jax.disable_jit(True):
        mcjax.infer(KEY, mcjax.Target(log_density, 1.0, constraints=mcjax.constraints.positive))
    assert [float(x) for x in seen if not isinstance(x, jax.core.Tracer)] == [1.0]
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        mcjax.infer(KEY, mcjax.Target(log_density, -1.0))
