import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from assertions import assert_agrees, assert_covers, assert_quantiles
from jax.scipy.stats import norm
from scipy import special, stats

import mcjax
from mcjax import Target, constraints, importance_sample
from mcjax._distributions.joint import Joint
from mcjax.distributions import Beta, Gamma, MultivariateNormal, MultivariateT, Normal, Uniform

KEY = jax.random.key(0)
S = 20_000


def shifted_normal(x, loc, low, log_scale):
    return jnp.where(x > low, norm.logpdf(x, loc), -jnp.inf).sum() + log_scale


def normal_target(loc=0.0, low=-np.inf, log_scale=0.0):
    return Target(shifted_normal, 0.0, args=(loc, low, log_scale))


def test_binomial_data_with_a_beta_proposal():
    x = np.array([7, 5, 8, 6, 7, 9])
    a, b = x.sum() + 5, 10 * len(x) - x.sum() + 3
    target = Target(
        lambda t: (a - 1) * jnp.log(t) + (b - 1) * jnp.log1p(-t),
        0.5,
        constraints=constraints.unit_interval,
    )
    samples = importance_sample(KEY, target, Beta(2 * x.mean(), 2 * (10 - x.mean())), S)
    assert_agrees(samples.log_evidence, special.betaln(a, b))
    assert_agrees(samples.expect(lambda t: t), a / (a + b))
    levels = [0.05, 0.5, 0.95]
    assert_quantiles(samples, samples.draws, stats.beta.ppf(levels, a, b), levels)


def test_a_variance_with_a_gamma_proposal():
    target = Target(
        lambda v: -8 * jnp.log(v) - v / 2 - 40 / v, 4.0, constraints=constraints.positive
    )
    samples = importance_sample(KEY, target, Gamma(4.0, 1.0), S)
    assert_agrees(samples.expect(lambda v: v), 4.67325, 1e-5)


@pytest.mark.parametrize("uniform", [Uniform, numpyro.Uniform])
def test_a_proposal_that_does_not_cover_its_target_is_reported(uniform):
    with pytest.warns(mcjax.ReliabilityWarning, match="does not cover the target"):
        samples = importance_sample(KEY, normal_target(1.0), uniform(-4.0, 4.0), S)
    share = np.mean(samples.resample(jax.random.key(1), S) > 0)
    assert abs(share - 0.8411) < 4 * np.sqrt(0.84 * 0.16 * (1 / samples.ess + 1 / S))
    wide = importance_sample(KEY, normal_target(1.0), uniform(-12.0, 12.0), S)
    assert "does not cover" in wide.notes[0]


def test_zero_weights_stay_zero(precision):
    samples = importance_sample(KEY, normal_target(low=2.0), Normal(), S)
    assert_agrees(samples.log_evidence, np.log(0.022750), 1e-4)
    assert_agrees(samples.expect(lambda x: x), 2.3732, 1e-4)
    np.testing.assert_array_equal(samples.weights > 0, samples.draws > 2)
    assert samples.quantile(0.0) > 2
    with pytest.warns(mcjax.ReliabilityWarning, match="Every draw has zero weight"):
        nothing = importance_sample(KEY, normal_target(low=50.0), Normal(), S)
    assert nothing.ess == 0
    assert np.isnan(nothing.mean())
    assert "Unreliable" in repr(nothing)


def test_a_perfect_proposal_has_no_error(precision):
    samples = importance_sample(KEY, normal_target(log_scale=np.log(7)), Normal(), S)
    assert samples.log_evidence.value == pytest.approx(1.945910, abs=1e-6)
    assert samples.log_evidence.stderr < 1e-7
    assert samples.ess == pytest.approx(S)
    assert samples.reliable is True


def test_heavy_weights_are_unreliable_and_their_error_is_withheld():
    with pytest.warns(mcjax.ReliabilityWarning, match="Pareto k"):
        samples = importance_sample(KEY, normal_target(), Normal(0.0, 0.2), S)
    assert "standard error withheld" in repr(samples)
    assert not samples.log_evidence.reliable


def test_an_unnormalized_proposal_withholds_only_the_evidence():
    samples = importance_sample(
        KEY, normal_target(), Normal(0.0, 2.0), S, normalized=False, smooth=False
    )
    assert samples.reliable
    assert np.isnan(samples.log_evidence.value)
    assert "withheld" in samples.log_evidence.problems[0]
    np.testing.assert_allclose(samples.weights, special.softmax(samples.log_weights))


def two_leaves(p):
    return norm.logpdf(p["a"]).sum() + norm.logpdf(p["b"], 1.0)


class HomeMade:
    def sample(self, key, sample_shape):
        return 2 * jax.random.normal(key, sample_shape)

    def log_prob(self, x):
        return norm.logpdf(x, 0, 2)


@pytest.mark.parametrize(
    "proposal",
    [
        HomeMade(),
        {"a": MultivariateNormal([0, 0], 2 * np.eye(2)), "b": numpyro.Normal(1.0, 2.0)},
    ],
)
def test_proposals_broadcast_and_combine(proposal):
    samples = importance_sample(KEY, Target(two_leaves, {"a": [0, 0], "b": 0}), proposal, S)
    assert samples.draws["a"].shape == (S, 2)
    assert_agrees(samples.log_evidence, 0.0)


@pytest.mark.parametrize(
    ("proposal", "error", "message"),
    [
        ({"a": Normal()}, ValueError, "parts for a, but a draw has a, b"),
        ({"a": Normal(np.zeros(3)), "b": Normal()}, ValueError, r"shape \(3,\) for a"),
        (stats.norm(), TypeError, "sample"),
    ],
)
def test_a_proposal_of_the_wrong_shape_is_refused(proposal, error, message):
    with pytest.raises(error, match=message):
        importance_sample(KEY, Target(two_leaves, {"a": [0, 0], "b": 0}), proposal, S)


@pytest.mark.parametrize("prior", [numpyro.Exponential(1.0), numpyro.Uniform(0.0, 10.0)])
def test_numpyro_distributions_have_no_density_outside_their_support(prior):
    assert jax.jit(Joint.log_prob)(Joint.of("prior", prior), -1.0) == -np.inf


@pytest.mark.parametrize("qmc", [False, True])
@pytest.mark.slow
def test_error_bars_cover(qmc):
    def run(key):
        samples = importance_sample(key, normal_target(1.0), Normal(0.5, 1.6), 1024, qmc=qmc)
        return samples.log_evidence, samples.expect(lambda x: x)

    evidence, mean = jax.jit(jax.vmap(run))(jax.random.split(KEY, 600))
    for estimate, truth in ((evidence, 0.0), (mean, 1.0)):
        low, high = estimate.interval()
        assert_covers((low < truth) & (truth < high))


@pytest.mark.slow
def test_the_bias_estimate_matches_the_bias_of_small_samples():
    def run(key):
        samples = importance_sample(key, normal_target(1.0), Normal(0.0, 1.5), 60, smooth=False)
        return samples.expect(lambda x: x)

    runs = jax.jit(jax.vmap(run))(jax.random.split(KEY, 100_000))
    error = np.std(runs.value) / np.sqrt(100_000)
    assert abs(np.mean(runs.value) - 1) > 8 * error
    assert abs(np.mean(runs.value - runs.bias) - 1) < 4 * error


def logistic(w, X, y):
    return -jnp.logaddexp(0, -y * (X @ w)).sum()


def test_the_chunk_size_changes_nothing_and_bounds_the_memory():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100_000, 3)), rng.choice([-1.0, 1.0], 100_000)
    small = Target(logistic, np.zeros(3), args=(X[:20], y[:20]))
    wide = mcjax.laplace(small).student_t(4)
    first, second = (importance_sample(KEY, small, wide, 1000, chunk_size=n) for n in (7, None))
    np.testing.assert_allclose(first.log_weights, second.log_weights)

    large = Target(logistic, np.zeros(3), args=(X, y))
    program = jax.jit(lambda target: importance_sample(KEY, target, Normal(), 100_000))
    assert program.lower(large).compile().memory_analysis().temp_size_in_bytes < 2e8


def test_adaptation_finds_a_distant_narrow_target_and_keeps_heavier_tails():
    loc, scale = np.array([30.0, -5.0]), np.array([[0.01, 0.018], [0.018, 0.04]])

    def adapted(df):
        target = Target(
            lambda x, t: t.log_prob(x), np.zeros(2), args=(MultivariateT(df, loc, scale),)
        )
        proposal = mcjax.adapt_proposal(KEY, target, Normal())
        return proposal.unconstrained, importance_sample(jax.random.key(1), target, proposal, S)

    (heavy, heavy_samples), (light, light_samples) = adapted(3.0), adapted(200.0)
    assert heavy.df < 3 < light.df < 200
    for samples in (heavy_samples, light_samples):
        assert samples.ess > 0.8 * S
        assert_agrees(samples.log_evidence, 0.0)


@pytest.mark.slow
def test_kernels_jit_and_vmap_together_over_data_sets(precision):
    def log_density(rate, counts):
        return jnp.sum(counts * jnp.log(rate) - rate)

    def analyse(key, counts):
        target = Target(log_density, 1.0, args=(counts,), constraints=constraints.positive)
        adapt_key, sample_key = jax.random.split(key)
        proposal = mcjax.adapt_proposal(adapt_key, target, mcjax.laplace(target).student_t(4))
        return importance_sample(sample_key, target, proposal, 4000)

    counts = np.random.default_rng(0).poisson([[0.5], [3], [40]], (3, 6))
    samples = jax.jit(jax.vmap(analyse))(jax.random.split(KEY, 3), counts)
    shape = counts.sum(axis=1) + 1
    assert samples.reliable.all()
    assert_agrees(samples.log_evidence, special.gammaln(shape) - shape * np.log(6), 1e-4)
    assert np.all(abs(samples.mean() - shape / 6) < 4 * np.sqrt(shape / samples.ess) / 6)


def test_counts_on_a_bound_are_not_taken_for_rounding():
    target = Target(numpyro.Poisson(2.0).log_prob, 1.0, constraints=constraints.positive)
    samples = importance_sample(KEY, target, numpyro.Poisson(2.5), 4000)
    assert samples.reliable
    assert_agrees(samples.expect(lambda k: k), 2.0)
