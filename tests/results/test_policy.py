"""The rule for Pareto k, the treatment of NaN, and the least effective sample size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees, quietly
from scipy import stats

from benchmarks.verdict import effective_size
from mcjax._engine.arrays import on_host_if_concrete
from mcjax._results import averages, policy
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh


def normal_draws(seed, count=5000):
    """Of a standard normal, by way of a t."""
    x = np.random.default_rng(seed).standard_t(5, count)
    log_weights = stats.norm.logpdf(x) - stats.t.logpdf(x, 5)
    return on_host_if_concrete(weigh)(x, log_weights, Origin("importance sampling", count))


def test_a_posterior_that_has_moved_off_its_draws_is_never_reliable():
    for seed in range(40):
        samples = normal_draws(seed)
        with quietly():
            moved = samples.reweight(5.5 * np.asarray(samples.draws))
        assert not moved.reliable, (seed, moved.ess, moved.pareto_k)
    assert_agrees(samples.reweight(np.asarray(samples.draws)).expect(lambda x: x), 1.0)


def test_a_tail_of_differences_too_small_to_matter_is_only_noted():
    log_weights = 1e-6 * np.random.default_rng(0).pareto(1.0, 4000)
    samples = on_host_if_concrete(weigh)(log_weights, log_weights, Origin("any", 4000))
    assert samples.pareto_k > 0.7
    assert samples.reliable
    assert "too small to matter" in samples.notes[0]


def test_draws_of_no_weight_do_not_raise_the_limit():
    padded = np.append(np.full(1200, 1 / 1200), np.zeros(100_000))
    assert policy.pareto_k_limit(padded.size, padded) == pytest.approx(1 - 1 / np.log10(300))
    assert policy.pareto_k_limit(9000, np.full(9000, 1 / 9000)) == 0.7


@pytest.mark.parametrize(
    ("f", "is_reliable"),
    [
        (lambda x: 1.0 * (x > 2.9), True),
        (lambda x: jax.nn.sigmoid(50 * (x - 2.9)), True),
        (lambda x: jnp.exp(0.6 * x**2), False),
    ],
    ids=["event", "steep but bounded", "no expectation"],
)
def test_f_gets_the_verdict_of_its_complement_and_its_shifts(f, is_reliable):
    for seed in range(10):
        with quietly(), np.errstate(all="ignore"):
            estimate = normal_draws(seed).expect(lambda x: [f(x), 1 - f(x), f(x) + 100])
            k = [
                float(policy.heaviest_tail(*centred(normal_draws(seed), g)))
                for g in (f, lambda x: 1 - f(x), lambda x: f(x) + 100)
            ]
        assert estimate.reliable == is_reliable
        assert k == pytest.approx([k[0]] * 3, rel=1e-3)


def centred(samples, f):
    weights = np.asarray(samples.weights)
    return averages.centre(weights, np.asarray(f(samples.draws))[:, None])[1], weights


def test_the_rule_is_the_same_under_a_trace():
    samples = normal_draws(0)
    for f in (lambda x: 1.0 * (x > 2.9), lambda x: jnp.exp(0.6 * x**2)):
        arguments = centred(samples, f)
        with np.errstate(all="ignore"):
            on_host = policy.heaviest_tail(*arguments)
        assert jax.jit(policy.heaviest_tail)(*arguments) == pytest.approx(on_host)


def test_a_nan_diagnostic_is_bad():
    nan, weights = np.float64(np.nan), np.full(100, 0.01)
    with np.errstate(all="ignore"):
        for checks in (
            [policy.rounding_check(nan)],
            policy.integrand_checks(nan, 100, ""),
            policy.integrand_checks(policy.heaviest_tail(np.full((100, 1), nan)), 100, ""),
            policy.weight_checks(weights, np.float64(100), nan),
            policy.weight_checks(weights, nan, np.float64(0)),
            [policy.agreement_check(np.full(16, nan), "")],
        ):
            assert any(check.fired and check.is_problem for check in checks)


@pytest.mark.parametrize("num_slow", [0, 1, 10])
def test_least_ess_from_replicates_is_not_misled_by_the_luck_of_many_columns(num_slow):
    """Slow columns repeat each of their draws 8 times."""
    rng, costs = np.random.default_rng(0), []
    for _ in range(100):
        values = rng.normal(size=(2048, 10))
        values[:, :num_slow] = values[::8, :num_slow].repeat(8, axis=0)
        costs.append(2048 / averages.least_ess(np.full(2048, 1 / 2048), values, 16))
    assert np.mean(costs) == pytest.approx(8 if num_slow else 1, rel=0.2)


def test_one_slow_column_among_hundreds_is_not_put_down_to_luck():
    rng, weights, sizes = np.random.default_rng(0), np.full(2048, 1 / 2048), []
    for _ in range(20):
        values = rng.normal(size=(2048, 300))
        values[:, 0] = values[::8, 0].repeat(8)
        sizes.append([averages.replicate_ess(weights, v, 32) for v in (values, values[:, 1:])])
    assert 1 / np.mean(1 / np.array(sizes), axis=0) == pytest.approx([256, 2048], rel=0.2)


def test_least_ess_counts_an_excursion_within_one_replicate():
    values = np.random.default_rng(0).normal(size=(2048, 300))
    values[:64, 0] += 3  # that replicate alone moves the mean by 3/32, an error worth 150 draws
    assert averages.least_ess(np.full(2048, 1 / 2048), values, 32) < 200


TOO_HIGH = pytest.mark.xfail(
    reason="A known miss, in docs/benchmarks.md: the true ratio is the limit itself.", strict=False
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=TOO_HIGH if "schools" in n else ()) for n in effective_size.CASES],
)
def test_least_ess_matches_the_spread_of_repeated_runs(name):
    figures = effective_size.compare(name, 80)
    # The spread of 80 runs gives a variance to within 16%, and the worst of many is high.
    assert 0.6 < figures["From the spread"] / figures["least_ess"] < 1.5
