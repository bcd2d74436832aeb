"""What the trace of a density shows of its effects, however they are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_solves
from jax.nn import logsumexp
from jax.scipy.stats import gamma, norm

import mcjax
from benchmarks.exact_targets import eight_schools
from mcjax._core.target import as_density
from mcjax._latent.analysis.partition import find_partition, leaves_with

Y = np.random.default_rng(0).normal(size=(40, 2))


def partition_of(log_density, **sizes):
    target = as_density(mcjax.Target(log_density, {n: np.zeros(size) for n, size in sizes.items()}))
    found = find_partition(target)
    return found, found and leaves_with(target.space, found.is_effect)


def centred(u, log_scale):
    return norm.logpdf(u, 0, jnp.exp(log_scale)).sum()


@pytest.mark.parametrize("mean", [np.zeros((40, 2)), np.array([1.0, -2.0])])
def test_a_constant_mean_is_not_data(mean):
    def log_density(p):
        return centred(p["u"] - mean, p["s"]) + norm.logpdf(Y, p["u"]).sum()

    assert partition_of(log_density, s=2, u=(40, 2))[1] == ("u",)


def test_effects_that_multiply_one_another_are_all_latent():
    def log_density(p):
        fitted = p["a"] * jnp.exp(p["b"])
        return (
            centred(p["a"], p["s"]) + centred(p["b"], p["t"]) + norm.logpdf(Y[:, 0], fitted).sum()
        )

    assert partition_of(log_density, a=40, b=40, s=(), t=())[1] == ("a", "b")


def test_gamma_effects_with_hidden_constraints():
    def log_density(p):
        rates, shape = jnp.exp(p["u"]), jnp.exp(p["shape"])
        return (gamma.logpdf(rates, shape) + p["u"] - rates * jnp.exp(p["noise"] * Y[:, 0])).sum()

    found, effects = partition_of(log_density, noise=(), shape=(), u=40)
    assert effects == ("u",)
    assert not found.is_location.any()


def test_the_parameters_of_a_mixture_are_no_effects():
    def log_density(p):
        return logsumexp(norm.logpdf(Y[:, :1], p["means"], jnp.exp(p["sds"])), axis=1).sum()

    assert partition_of(log_density, means=4, sds=4)[0] is None


def test_a_transition_matrix_is_no_effects():
    def log_density(p):
        def forward(before, y):
            return before @ jax.nn.softmax(p["moves"]) * norm.pdf(y, p["means"]), None

        return jnp.log(jax.lax.scan(forward, jnp.ones(3), Y[:, 0])[0].sum())

    assert partition_of(log_density, means=3, moves=(3, 3))[0] is None


@pytest.mark.parametrize(
    ("series", "is_accumulated"),
    [
        (jnp.cumsum, True),
        (lambda u: jax.lax.scan(lambda last, x: (last / 2 + x,) * 2, 0.0, u)[1], True),
        (lambda u: jax.lax.scan(lambda last, x: (x, x - last), 0.0, u)[1], False),
    ],
)
def test_a_series_is_dense_only_if_it_accumulates(series, is_accumulated):
    def log_density(p):
        return centred(p["u"], 0.0) + norm.logpdf(Y[:, 0], series(p["u"] * p["s"])).sum()

    assert partition_of(log_density, s=(), u=40)[0].is_accumulated == is_accumulated


def test_effects_that_are_a_slice_of_one_vector_are_integrated_out():
    exact = eight_schools(centred=True)

    def log_density(x):
        p = {"mu": x[0], "tau": jnp.exp(x[1]), "theta": x[2:]}
        return exact.target.log_density(p, *exact.target.args) + x[1]

    samples = mcjax.infer(jax.random.key(0), mcjax.Target(log_density, np.zeros(10)))
    assert "integrated out" in samples.route
    assert_solves(samples, exact._replace(statistic=lambda x: x[1]))


def test_a_regression_in_one_vector_has_none():
    def log_density(p):
        return norm.logpdf(Y[:, 0], np.tile(Y, 3) @ p["x"][:6], jnp.exp(p["x"][6])).sum()

    assert partition_of(log_density, x=7)[0] is None
