"""Targets that no mixture matches, but that are products of one-dimensional integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees, assert_covers, quietly
from jax.scipy.stats import laplace, norm
from scipy import stats

import mcjax
from mcjax._core.target import as_density
from mcjax._hamiltonian.bridge import bridge
from mcjax._hamiltonian.metrics import Root
from mcjax._hamiltonian.sampling import Sampled
from mcjax._objectives.joint import JointDensity

KEY = jax.random.key(0)
Y = np.append(np.random.default_rng(12).normal(size=27), [4, -5, 6])
GRID, STEP = np.linspace(-10, 10, 20_001, retstep=True)
MASSES = stats.norm.pdf(Y[:, None], GRID) * stats.laplace.pdf(GRID, 0, 0.2) * STEP
LOG_EVIDENCE, MEANS = np.log(MASSES.sum(axis=1)).sum(), MASSES @ GRID / MASSES.sum(axis=1)


def lasso(b, y):
    return norm.logpdf(y, b).sum() + laplace.logpdf(b, 0, 0.2).sum()


def fit(key=KEY, **options):
    return mcjax.infer(key, mcjax.Target(lasso, np.zeros(len(Y)), args=(Y,)), **options)


def test_a_lasso_is_solved_for_little(precision):
    samples = fit()
    assert samples.reliable
    assert samples.route == "Hamiltonian chains"
    assert samples.ess >= 4000
    assert samples.num_evaluations < 1_000_000
    assert_agrees(samples.log_evidence, LOG_EVIDENCE, 1e-3)
    assert_agrees(samples.expect(lambda b: b), MEANS, 1e-4)


def test_a_budget_that_ends_during_the_chains_is_named():
    with quietly():
        samples = fit(max_evaluations=200_000)
    assert "budget of 200,000" in " ".join(samples.problems)
    assert samples.num_evaluations < 230_000


def test_the_bridge_has_honest_errors_and_sees_mass_that_the_draws_lack():
    rng, shape = np.random.default_rng(0), (32, 60, 8)
    target = mcjax.Target(lambda x: -jnp.abs(x).sum(), np.zeros(8))
    evaluator = JointDensity(as_density(target))

    def across(z):
        return bridge(
            rng,
            evaluator,
            Sampled(z, -np.abs(z).sum(axis=-1), -np.sign(z), 32 * 60),
            Root(np.ones(8)),
        )

    spans = [across(rng.laplace(size=shape)) for _ in range(100)]
    assert_covers([abs(span.log_evidence - 8 * np.log(2)) < 2 * span.error for span in spans])
    assert max(span.unvisited for span in spans) < 0.05
    assert across(stats.truncnorm.rvs(-1, 1, size=shape, random_state=rng) / 2).unvisited > 0.05


@pytest.mark.slow
def test_error_bars_cover():
    hits = []
    for seed in range(30):
        samples = fit(jax.random.key(seed), ess=1000)
        (low, high), means = samples.log_evidence.interval(), samples.expect(lambda b: b)
        hits.append([low < LOG_EVIDENCE < high, *(abs(means.value - MEANS) < 2.04 * means.stderr)])
    assert_covers(np.array(hits)[:, 0])
    assert_covers(np.array(hits)[:, 1:])


@pytest.mark.slow
def test_a_non_centred_gaussian_process_skips_the_latent_route_for_nothing():
    x, noise = np.linspace(0, 5, 10), 0.3
    y, kernel = np.sin(x), np.exp(-(np.subtract.outer(x, x) ** 2) / 2) + 1e-6 * np.eye(10)

    def log_density(p):
        f = jnp.linalg.cholesky(jnp.exp(p["log_variance"]) * kernel) @ p["z"]
        prior = norm.logpdf(p["log_variance"]) + norm.logpdf(p["z"]).sum()
        return prior + norm.logpdf(y, f, noise).sum()

    def likelihood(log_variance):
        covariance = np.exp(log_variance) * kernel + noise**2 * np.eye(10)
        return stats.multivariate_normal.pdf(y, cov=covariance)

    samples = mcjax.infer(KEY, mcjax.Target(log_density, {"log_variance": 0.0, "z": np.zeros(10)}))
    assert "dense and non-centred" in samples.routes[1].reason
    assert samples.routes[1].num_evaluations == 0
    assert_agrees(samples.log_evidence, np.log(stats.norm.expect(likelihood, lb=-8, ub=8)), 1e-3)


@pytest.mark.filterwarnings("ignore::mcjax.ReliabilityWarning")
def test_a_dense_basis_is_recognised_although_it_underflows_at_init(float32):
    x, frequencies = np.linspace(0, 1, 50), 3.0 * np.arange(1, 41)

    def log_density(p):
        weights = jnp.exp(-((p["length"] * frequencies) ** 2) / 4) * p["z"]
        f = np.sin(np.outer(x, frequencies)) @ weights
        return norm.logpdf(p["z"]).sum() - p["length"] + norm.logpdf(np.sin(9 * x), f).sum()

    init, limits = {"length": 1.0, "z": np.zeros(40)}, {"length": mcjax.constraints.positive}
    target = mcjax.Target(log_density, init, constraints=limits)
    samples = mcjax.infer(KEY, target, max_evaluations=1000)
    assert "dense and non-centred" in samples.routes[1].reason


def test_the_bridge_is_unbiased_to_a_thousandth_given_exact_draws():
    rng, dim = np.random.default_rng(0), 10
    evaluator = JointDensity(
        as_density(mcjax.Target(lambda x: norm.logpdf(x).sum(), np.zeros(dim)))
    )
    z = rng.standard_normal((32, 3000, dim))
    values = stats.norm.logpdf(z).sum(axis=-1)
    span = bridge(rng, evaluator, Sampled(z, values, -z, values.size), Root(np.ones(dim)))
    assert abs(span.log_evidence) < 3.5 * span.error < 0.0035
