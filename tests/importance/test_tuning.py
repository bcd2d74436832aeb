"""Tuning a proposal family, against the optimum found by quadrature."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

from mcjax import ReliabilityWarning, Target, tune_proposal
from mcjax.constraints import positive, unit_interval
from mcjax.distributions import Beta, Gamma, Laplace, Normal, StudentT, Uniform


def key():
    return jax.random.key(0)


def assert_least(tuned, variance, candidates):
    least = min(map(variance, candidates))
    assert tuned.reliable
    assert variance(float(tuned.params)) < 1.02 * least + 1e-4
    assert tuned.variance == pytest.approx(least, rel=0.15)


def test_concentration_of_a_gamma_proposal_for_a_posterior_mean(strict):
    target = Target(lambda t: -8 * jnp.log(t) - t / 2 - 40 / t, 4.0, constraints=positive)
    tuned = tune_proposal(
        key(), target, lambda c: Gamma(4 * c, c), 3.0, f=lambda t: t, constraints=positive
    )
    t = np.linspace(0.3, 60, 6000)
    p = t**-8 * np.exp(-t / 2 - 40 / t)
    p /= np.trapezoid(p, t)

    def variance(c):
        return np.trapezoid((p * (t - 4.67325)) ** 2 / stats.gamma(4 * c, scale=1 / c).pdf(t), t)

    assert_least(tuned, variance, np.linspace(0.3, 1.9, 33))


@pytest.mark.slow
def test_concentration_of_a_beta_proposal_for_the_weights(float32):
    posterior = stats.beta(135, 73)  # twenty counts out of ten, with mean 6.5
    target = Target(lambda t: 134 * jnp.log(t) + 72 * jnp.log1p(-t), 0.5, constraints=unit_interval)
    tuned = tune_proposal(
        key(), target, lambda c: Beta(6.5 * c, 3.5 * c), 1, constraints=positive, num_samples=512
    )
    t, c = np.linspace(0.3, 0.9, 2000), float(tuned.params)
    assert np.trapezoid(posterior.pdf(t) ** 2 / stats.beta(6.5 * c, 3.5 * c).pdf(t), t) < 1.002


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["default", "adam"])
@pytest.mark.slow
def test_degrees_of_freedom_of_a_t(optimizer):
    options = {"f": jnp.square, "constraints": positive, "optimizer": optimizer}
    tuned = tune_proposal(key(), Laplace(), lambda df: StudentT(df, 0, 2), 10.0, **options)
    x = np.linspace(0, 60, 6000)

    def variance(df):
        return 2 * np.trapezoid((x**2 * np.exp(-x) / 2) ** 2 / stats.t(df, 0, 2).pdf(x), x) - 4

    assert_least(tuned, variance, np.geomspace(0.5, 20, 60))
    assert pickle.loads(pickle.dumps(tuned)).proposal.df == tuned.params


@pytest.mark.slow
def test_parameters_on_any_scale_under_vmap():
    def tune(scale):
        init = {"loc": 490 * scale, "scale": 5 * scale}
        return tune_proposal(
            key(), Normal(500 * scale, scale), lambda p: Normal(**p), init, num_samples=256
        )

    scales = np.array([1e-4, 1.0, 1e5])
    tuned = jax.jit(jax.vmap(tune))(scales)
    assert tuned.reliable.all()
    np.testing.assert_allclose(tuned.params["loc"] / scales, 500, atol=0.01)
    np.testing.assert_allclose(tuned.params["scale"] / scales, 1, atol=0.01)


@pytest.mark.parametrize(
    ("family", "f", "message"),
    [(Normal, lambda x: x > 30, "too few"), (lambda a: Uniform(-a, a), None, "its support")],
)
def test_failures_are_reported(family, f, message):
    with pytest.warns(ReliabilityWarning, match=message):
        tune_proposal(key(), Normal(), family, 3.0, f=f, num_steps=10)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="family must be a function"):
        tune_proposal(key(), Normal(), Normal(), 1.0)
    with pytest.raises(ValueError, match="init has x = -1"):
        tune_proposal(key(), Normal(), StudentT, -1.0, constraints=positive)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.adam(0.05), optax.contrib.reduce_on_plateau(patience=30)),
        pytest.param(optax.lbfgs(), marks=pytest.mark.slow),
        pytest.param(optax.polyak_sgd(max_learning_rate=0.2), marks=pytest.mark.slow),
    ],
)
def test_optimisers_that_need_the_value_reach_the_optimum(optimizer):
    """For P(x > 4) the second moment is exp(μ²) Φ(−4 − μ), which is least at μ = 4.119."""
    key = jax.random.key(0)
    tuned = tune_proposal(key, Normal(), Normal, 2.0, f=lambda x: x > 4, optimizer=optimizer)
    assert float(tuned.params) == pytest.approx(4.119, abs=0.1)
