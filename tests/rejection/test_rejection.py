"""Rejection sampling, with a given bound, a found bound and a built proposal."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_covers
from scipy import special, stats

from mcjax import ReliabilityWarning, Target, rejection_sample
from mcjax._datasets import o_rings
from mcjax.constraints import greater_than, positive, simplex, unit_interval
from mcjax.distributions import Beta, Laplace, Mixture, Normal, StudentT, Uniform

N = 100_000


def key(seed=0):
    return jax.random.key(seed)


def log_ramp(x):
    return jnp.log(2 * x)


def ramp():
    return Target(log_ramp, 0.5, constraints=unit_interval)


def normal(x, scale=1.0):
    return -jnp.sum((x / scale) ** 2) / 2


def cauchy(x):
    return -jnp.log1p(x * x)


def assert_exact(samples, cdf, log_evidence):
    assert samples.reliable
    assert stats.kstest(np.asarray(samples.draws, np.float64), cdf).pvalue > 1e-3
    assert abs(samples.log_evidence.value - log_evidence) < 4 * samples.log_evidence.stderr


def test_a_ramp_under_a_uniform_proposal(strict):
    samples = rejection_sample(key(), ramp(), N, proposal=Uniform(), log_bound=np.log(2))
    assert_exact(samples, np.square, 0.0)
    assert abs(samples.mean() - 2 / 3) < 4 * (18 * N) ** -0.5
    assert abs(samples.acceptance_rate - 0.5) < 4 * 0.5 / (2 * N) ** 0.5
    assert samples.ess == N
    assert (np.asarray(samples.weights) == 1 / N).all()
    assert "acceptance rate 0.5" in repr(pickle.loads(pickle.dumps(samples)))
    assert samples.reweight(-np.log(samples.draws) / 2).mean() == pytest.approx(0.6, abs=0.005)


def test_a_false_bound_is_reported_with_the_ratio_seen():
    with pytest.warns(ReliabilityWarning, match=r"not exact.*a ratio of 2\)"):
        samples = rejection_sample(key(), ramp(), N, proposal=Uniform(), log_bound=np.log(1.5))
    assert not samples.log_evidence.reliable


def test_tiny_runs_are_unbiased_and_the_evidence_interval_covers():
    def run(k):
        return rejection_sample(k, ramp(), 2, proposal=Uniform(), log_bound=np.log(2))

    keys = jax.random.split(key(), 5000)
    many = jax.jit(jax.vmap(run))(keys)
    assert many.reliable.all()
    assert (stats.kstest(np.asarray(many.draws) ** 2, "uniform").pvalue > 1e-3).all()
    assert abs(np.corrcoef(many.draws.T)[0, 1]) < 4 / 5000**0.5
    low, high = many.log_evidence.interval()
    assert 0.93 < np.mean((low < 0) & (high > 0)) < 0.97
    jax.export.export(jax.jit(lambda k: run(k).draws), platforms=["cuda"])(key())


def test_a_nan_lane_is_flagged_and_spares_the_others(float32, strict):
    def run(scale):
        target = Target(normal, 0.0, args=(scale,))
        bound = 0.5 + jnp.log(2 * scale)
        return rejection_sample(key(), target, 5000, proposal=Laplace(0, scale), log_bound=bound)

    batch = jax.jit(jax.vmap(run))(np.array([1.0, np.nan, 2.0]))
    assert batch.reliable.tolist() == [True, False, True]
    assert batch.problems[0].startswith("[1] No draw was made")
    np.testing.assert_allclose(np.std(batch.draws, axis=1)[::2], [1, 2], rtol=4 / 10_000**0.5)


@pytest.mark.slow
def test_the_bound_under_the_prior_is_the_maximum_likelihood():
    def log_density(t):
        return jax.scipy.stats.beta.logpdf(t, 5, 3) + 13 * jnp.log(t) + 7 * jnp.log1p(-t)

    target = Target(log_density, 0.5, constraints=unit_interval)
    samples = rejection_sample(key(), target, N, proposal=Beta(5, 3))
    log_evidence = special.betaln(18, 10) - special.betaln(5, 3)
    assert_exact(samples, stats.beta(18, 10).cdf, log_evidence)
    assert samples.log_bound == pytest.approx(13 * np.log(0.65) + 7 * np.log(0.35), abs=1e-7)
    rate = np.exp(log_evidence - float(samples.log_bound))
    assert samples.acceptance_rate == pytest.approx(rate, rel=4 / N**0.5)


@pytest.mark.parametrize(
    ("log_density", "proposal"),
    [
        (cauchy, Normal()),
        (normal, Normal(0.1)),
        (lambda x: jnp.where(x < 1, -jnp.log(x) / 2, -jnp.inf), Uniform()),
        pytest.param(cauchy, StudentT(1.1), marks=pytest.mark.slow),
        pytest.param(
            lambda x: -jnp.log(abs(x - 0.3)) / 2 - x * x, Normal(), marks=pytest.mark.slow
        ),
    ],
    ids=["light tail", "shifted", "pole at a bound", "barely light tail", "inner pole"],
)
def test_an_unbounded_ratio_is_recognised(log_density, proposal):
    with pytest.warns(ReliabilityWarning, match="No finite bound exists"):
        samples = rejection_sample(key(), Target(log_density, 0.5), 100, proposal=proposal)
    assert np.isnan(samples.draws).all()
    assert "Unreliable" in repr(samples)


@pytest.mark.slow
def test_a_pole_on_the_edge_of_a_simplex(float32):
    target = Target(
        lambda x: jnp.log(x) @ jnp.array([1, -0.5, 4]), [1 / 3] * 3, constraints=simplex
    )
    samples = rejection_sample(key(), target, N)
    assert samples.reliable
    assert stats.kstest(samples.draws[:, 1], stats.beta(0.5, 7).cdf).pvalue > 1e-3


def test_a_violated_automatic_bound_is_raised_and_sampling_restarts():
    def plateau(x):  # too narrow for the search, and with no slope to follow
        return jnp.where(abs(x - 0.7) < 2e-5, jnp.log(5.0), 0.0)

    target = Target(plateau, 0.5, constraints=unit_interval)
    samples = rejection_sample(key(), target, 3 * N, proposal=Uniform())
    assert samples.reliable
    assert "started again" in samples.notes[0]
    assert samples.log_bound == pytest.approx(np.log(5), abs=0.011)
    assert abs((abs(np.asarray(samples.draws) - 0.7) < 2e-5).sum() - 60) < 4 * 60**0.5


def test_the_o_ring_posterior_needs_no_proposal(strict):
    samples = rejection_sample(key(), o_rings(), N)
    assert samples.reliable
    assert samples.acceptance_rate > 0.3
    for name, mean, sd in (("a", -1.3608, 0.6468), ("b", -2.8487, 1.2555)):
        assert abs(samples.mean()[name] - mean) < 4 * sd / N**0.5
        assert samples.std()[name] == pytest.approx(sd, rel=0.012)
    assert abs(samples.log_evidence.value + 15.23586) < 4 * samples.log_evidence.stderr


def test_a_built_proposal_samples_a_gamma_and_can_be_used_again():
    target = Target(lambda x: 5 * jnp.log(x) - 2.7 * x, 1.0, constraints=positive)
    log_evidence = special.gammaln(6) - 6 * np.log(2.7)
    first = pickle.loads(pickle.dumps(rejection_sample(key(), target, N)))
    again = rejection_sample(key(1), target, N, proposal=first.proposal, log_bound=first.log_bound)
    for samples in first, again:
        assert_exact(samples, stats.gamma(6, 0, 1 / 2.7).cdf, log_evidence)
        assert samples.acceptance_rate > 0.95
        assert not samples.notes


@pytest.mark.parametrize(("place", "width"), [(3.0, 3e-4), (30.0, 1e-3), (-1000.0, 0.3)])
def test_steps_cover_a_narrow_mode_that_no_ascent_finds(place, width):
    def log_density(x, place, width):
        logpdf = jax.scipy.stats.norm.logpdf
        return jnp.logaddexp(logpdf(x), logpdf(x, place, width))

    target = Target(log_density, 0.0, args=(place, width))
    result = rejection_sample(jax.random.key(2), target, 10_000)
    assert np.mean(abs(result.draws - place) < 5 * width) == pytest.approx(0.5, abs=0.02)  # 4 sd


def test_steps_built_for_one_target_do_not_pass_for_covering_another():
    first = rejection_sample(key(), Target(normal, 0.5), 1000)
    elsewhere = Target(lambda x: jnp.logaddexp(normal(x), normal(x - 40, 8.0) - 3), 0.5)
    with pytest.warns(ReliabilityWarning, match="does not cover"):
        rejection_sample(
            key(), elsewhere, 1000, proposal=first.proposal, log_bound=60.0, max_proposals=1000
        )


def test_the_cost_of_a_request_is_finite_however_hopeless():
    target = Target(lambda x: normal(x - 5, 1e-10), 5.0)
    with pytest.warns(ReliabilityWarning, match=r"rate is about 10\^-\d"):
        rejection_sample(key(), target, 10, proposal=Uniform(), log_bound=0.0, max_proposals=1000)


@pytest.mark.slow
def test_the_evidence_interval_covers_under_a_step_envelope():
    target = Target(lambda x: 5 * jnp.log(x) - 2.7 * x, 1.0, constraints=positive)
    truth = special.gammaln(6) - 6 * np.log(2.7)
    runs = (rejection_sample(key(seed), target, 5000) for seed in range(150))
    intervals = np.array([run.log_evidence.interval() for run in runs])
    assert_covers((intervals[:, 0] < truth) & (truth < intervals[:, 1]))


STEPPED = {
    "kink": (lambda x: -abs(x - 3), 0.0, None, stats.laplace(3), 2.0),
    "undeclared bound": (lambda x: jnp.where(x > 0, -x, -jnp.inf), 0.5, None, stats.expon, 1.0),
    "poles": (lambda x: -jnp.log(x * (1 - x)) / 2, 0.5, unit_interval, stats.arcsine, np.pi),
    "large units": (lambda x: normal(x - 5e3, 40.0), 0.0, None, stats.norm(5e3, 40), 100.26513),
}


@pytest.mark.parametrize("name", STEPPED)
@pytest.mark.slow
def test_the_envelope_in_one_dimension_is_above_the_density(name, precision):
    log_density, start, constraint, exact, evidence = STEPPED[name]
    samples = rejection_sample(key(), Target(log_density, start, constraints=constraint), N)
    assert_exact(samples, exact.cdf, np.log(evidence))
    x = jnp.asarray(exact.ppf(np.linspace(1e-3, 1 - 1e-3, 100_000)))
    assert (jax.vmap(log_density)(x) - samples.proposal.log_prob(x) <= samples.log_bound).all()
    assert samples.acceptance_rate > (0.9 if precision == "float64" else 0.5)


@pytest.mark.parametrize("low", [6.0, 40.0])
@pytest.mark.slow
def test_a_built_proposal_samples_far_tails(low, float32):
    samples = rejection_sample(key(), Target(normal, low + 1, constraints=greater_than(low)), N)
    log_evidence = special.log_ndtr(-low) + np.log(2 * np.pi) / 2
    assert_exact(samples, stats.truncnorm(low, np.inf).cdf, log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "cdf", "evidence"),
    [
        (cauchy, stats.cauchy.cdf, np.pi),
        (
            lambda x: jnp.logaddexp(normal(x + 10), normal(x - 10, 0.25)),
            lambda x: 0.8 * stats.norm.cdf(x, -10) + 0.2 * stats.norm.cdf(x, 10, 0.25),
            1.25 * (2 * np.pi) ** 0.5,
        ),
        (lambda x: jnp.where(x > 0, -x, -jnp.inf), stats.expon.cdf, 1.0),
    ],
    ids=["heavy tails", "two modes", "undeclared bound"],
)
def test_a_built_proposal_copes_with_awkward_targets(log_density, cdf, evidence):
    assert_exact(rejection_sample(key(), Target(log_density, 0.5), N), cdf, np.log(evidence))


@pytest.mark.slow
def test_a_built_proposal_in_twenty_dimensions():
    samples = rejection_sample(key(), Target(normal, np.zeros(20)), N)
    assert samples.reliable
    assert (
        stats.kstest((np.asarray(samples.draws) ** 2).sum(axis=1), stats.chi2(20).cdf).pvalue > 1e-3
    )


def test_a_hopeless_request_ends_early_with_its_cost():
    target, bound = Target(normal, np.zeros(50)), 25 * np.log(8 * np.pi)
    with pytest.warns(ReliabilityWarning, match=r"take about 10\^[12]\d\.\d proposals.*use infer"):
        samples = rejection_sample(key(), target, 10, proposal=Normal(0, 2), log_bound=bound)
    assert samples.num_evaluations < 200_000


def test_a_proposal_that_misses_part_of_the_target_is_reported():
    with pytest.warns(ReliabilityWarning, match="does not cover"):
        rejection_sample(key(), ramp(), N, proposal=Uniform(0, 0.5), log_bound=0.0)


@pytest.mark.slow
def test_strata_are_ignored_so_that_draws_are_independent():
    def draws(stratified):
        halves = Mixture([1, 1], Uniform([0, 0.5], [0.5, 1]), stratified=stratified)
        return rejection_sample(key(), ramp(), 50, proposal=halves, log_bound=np.log(2)).draws

    np.testing.assert_array_equal(draws(True), draws(False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_bound": 1.0}, "Pass proposal too"),
        ({"proposal": Uniform(), "log_bound": np.nan}, "log_bound must be finite"),
        ({"proposal": Uniform(), "log_bound": [1, 2]}, "must be a scalar"),
        ({"max_proposals": 5}, "at least 10"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rejection_sample(key(), ramp(), 10, **options)


def test_the_search_is_refused_under_a_trace():
    with pytest.raises(TypeError, match="both proposal and log_bound"):
        jax.jit(lambda k: rejection_sample(k, ramp(), 10, proposal=Uniform()))(key())
