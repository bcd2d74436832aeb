"""`tail_probability` against closed forms, and its verdicts where it cannot succeed."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations
from scipy import stats

import mcjax
from benchmarks.rare_events import PROBLEMS, RTOL, measure_mcjax
from mcjax import tail_probability
from mcjax._datasets import o_rings
from mcjax.distributions import (
    Exponential,
    ExponentialFamily,
    FromInverseCDF,
    Gamma,
    Mixture,
    MultivariateNormal,
    MultivariateT,
    Normal,
    StudentT,
    Uniform,
)

KEY = jax.random.key(0)
upper_tail = stats.norm.sf


def standard(dim):
    return Normal(np.zeros(dim), np.ones(dim))


def identity(x):
    return x


def slope(p):
    return p["b"]


def assert_right(tail, truth, rtol=0.02):
    assert tail.reliable
    assert tail.log_stderr <= rtol
    assert abs(tail.log_value - np.log(truth)) < 4 * tail.log_stderr


def coverage(results, truth):
    low, high = np.array([result.interval() for result in results]).T
    return np.mean((low < truth) & (truth < high))


@pytest.mark.parametrize("name", PROBLEMS)
def test_reliability_problems(name):
    problem = PROBLEMS[name]
    tail = tail_probability(KEY, problem.inputs, problem.score, rtol=RTOL)
    assert_right(tail, problem.probability, RTOL)
    assert tail.num_evaluations <= 100_000


@pytest.mark.slow
def test_reliability_problems_over_many_keys():
    rows = [measure_mcjax(problem, 20) for problem in PROBLEMS.values()]
    assert max(row["rms_error"] for row in rows) <= 0.025
    assert max(row["most_evaluations"] for row in rows) <= 100_000
    assert min(row["reliable"] for row in rows) == 1
    assert np.mean([row["coverage"] for row in rows]) >= 0.9


@pytest.mark.parametrize(("threshold", "truth"), [(0.0, 1.2117e-3), (2.0, 5.822e-9)])
def test_o_ring_slope_under_its_posterior(threshold, truth, precision):
    tail = tail_probability(KEY, o_rings(), slope, threshold)
    assert_right(tail, truth)
    assert tail.samples.draws["b"].min() > threshold


@pytest.mark.slow
@pytest.mark.parametrize(("threshold", "truth"), [(0.0, 1.2117e-3), (2.0, 5.822e-9)])
def test_intervals_under_a_posterior_cover(threshold, truth):
    results = [tail_probability(jax.random.key(i), o_rings(), slope, threshold) for i in range(50)]
    assert coverage(results, truth) >= 0.86  # 0.95, less three errors


@pytest.mark.parametrize("is_posterior", [False, True])
@pytest.mark.slow
def test_intervals_of_common_events_cover(is_posterior):
    source = mcjax.Target(lambda x: -(x**2) / 2, 0.0) if is_posterior else Normal()
    results = [tail_probability(jax.random.key(i), source, identity, 0.3) for i in range(50)]
    assert coverage(results, upper_tail(0.3)) >= 0.86
    assert max(result.log_stderr for result in results) <= 0.02


def test_far_tail_and_its_draws(precision):
    tail = tail_probability(KEY, Normal(), identity, 10)
    assert_right(tail, 7.619853e-24)
    assert tail.value == pytest.approx(7.619853e-24, rel=0.08, abs=0)
    excess = tail.samples.expect(identity)
    assert abs(excess.value - stats.truncnorm(10, np.inf).mean()) < 4 * excess.stderr
    assert tail.samples.log_evidence.value == tail.log_value
    assert tail.samples.resample(KEY, 100).min() > 10


def test_the_logarithm_outlives_float32(float32):
    tail = tail_probability(KEY, Normal(), identity, 20.0)
    assert_right(tail, upper_tail(20))
    assert "underflows float32" in tail.notes[0]
    assert "e-89" in repr(tail)


def test_an_event_finer_than_float32_is_unreliable(float32):
    with pytest.warns(mcjax.ReliabilityWarning, match="jax_enable_x64"):
        tail_probability(KEY, Normal(1e4, 0.01), identity, 1e4 + 0.05)
    with pytest.warns(mcjax.ReliabilityWarning, match="jax_enable_x64"):
        tail_probability(KEY, Normal(), jnp.tanh, 1 - 3e-7)


def test_certain_event():
    tail = tail_probability(KEY, Normal(), lambda x: -x, -50)
    assert tail.reliable
    assert tail.value == tail.interval()[1] == 1


@pytest.mark.parametrize(
    ("distribution", "score"),
    [(Normal(), lambda x: -(x**2)), (Normal(), lambda x: 0.0), (Uniform(), identity)],
)
def test_impossible_event(distribution, score):
    with pytest.warns(mcjax.ReliabilityWarning, match="Event not reached"):
        tail = tail_probability(KEY, distribution, score, 1.0)
    assert tail.value == 0
    assert tail.samples is None
    assert tail.num_evaluations < 300_000
    assert "Unreliable" in repr(tail)


def outside_jax(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(np.cbrt, shape, x, vmap_method="expand_dims")


DIRECTION = np.cos(np.arange(200)) / np.linalg.norm(np.cos(np.arange(200)))
AWKWARD = {
    "steps": (Normal(), jnp.floor, 3.5, 3.167124e-5),
    "callback": (Normal(), outside_jax, 4 ** (1 / 3), upper_tail(4)),
    "boolean": (standard(20), lambda x: (x[0] > 4.5) | (x[1] < -4.5), 0, 2 * upper_tail(4.5)),
    "irrelevant inputs": (standard(200), lambda x: x[0] + x[1], 7, upper_tail(7 / 2**0.5)),
    "forty regions": (standard(20), lambda x: abs(x).max(), 5, 40 * upper_tail(5)),
    "ring": (standard(2), lambda x: x @ x, 40, np.exp(-20)),
    "thin slabs": (Normal(), lambda x: -abs(abs(x) - 3), -1e-3, 4e-3 * stats.norm.pdf(3)),
    "cauchy": (StudentT(1.0), identity, 1e8, 1e-8 / np.pi),
    "pole": (Gamma(0.5), lambda x: -x, -1e-12, stats.gamma(0.5).cdf(1e-12)),
    "dependent heavy tails": (
        MultivariateT(4, np.zeros(3), np.eye(3)),
        lambda x: x[0],
        100,
        stats.t(4).sf(100),
    ),
    "pytree": (
        {"load": MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]), "wear": Exponential(2.0)},
        lambda x: jnp.minimum(x["load"].sum() - 6, x["wear"] - 3),
        0,
        upper_tail(6 / 3**0.5) * np.exp(-6),
    ),
}
LARGE = {
    "a hundred regions": (standard(100), jnp.max, 5, 100 * upper_tail(5)),
    "dense and no gradient": (
        standard(200),
        lambda x: jnp.floor(x @ DIRECTION),
        3.5,
        upper_tail(4),
    ),
    "skewed irrelevant inputs": (Exponential(np.ones(200)), lambda x: x[0], 25, np.exp(-25)),
    "probable by volume alone": (
        standard(60),
        lambda x: jnp.maximum(x[0] - 5, (x[1:] @ x[1:] - 115) / 11),
        0,
        upper_tail(5) + stats.chi2(59).sf(115),
    ),
    "two modes": (
        mcjax.Target(lambda x: jnp.logaddexp(-((x - 4) ** 2) / 2, -((x + 4) ** 2) / 2), 1.0),
        jnp.abs,
        9,
        upper_tail(5),
    ),
    "constrained posterior": (
        mcjax.Target(
            lambda x: (2 * jnp.log(x) - x).sum(), np.ones(4), constraints=mcjax.constraints.positive
        ),
        jnp.sum,
        40,
        stats.gamma(12).sf(40),
    ),
}


@pytest.mark.parametrize(
    "name", [*AWKWARD, *(pytest.param(name, marks=pytest.mark.slow) for name in LARGE)]
)
def test_awkward_events(name):
    *arguments, truth = (AWKWARD | LARGE)[name]
    assert_right(tail_probability(KEY, *arguments), truth)


@pytest.mark.slow
def test_numpyro_distributions():
    dist = pytest.importorskip("numpyro.distributions")
    cases = [
        (dist.LogNormal(0.0, 1.0), identity, np.exp(6), upper_tail(6)),
        (dist.Uniform(0.0, 10.0).expand([2]).to_event(1), jnp.sum, 19.99, 1e-6 / 2),
        (dist.Dirichlet(jnp.ones(3)), lambda x: x[0], 0.999, 1e-6),
        (dist.Poisson(3.0), identity, 20, stats.poisson(3).sf(20)),
    ]
    for *arguments, truth in cases:
        assert_right(tail_probability(KEY, *arguments), truth)


def test_coins_in_float32(float32):
    coins = ExponentialFamily.bernoulli([0.001] * 4)
    assert_right(tail_probability(KEY, coins, jnp.sum, 2.5), stats.binom(4, 0.001).sf(2))


def test_a_rare_distant_component_of_a_mixture_is_found():
    contaminated = Mixture([1 - 1e-6, 1e-6], Normal([0.0, 50.0], [1.0, 0.01]))
    assert_right(tail_probability(KEY, contaminated, identity, 5.0), 1e-6 + upper_tail(5))


@pytest.mark.slow
def test_a_rare_component_of_a_multivariate_mixture_is_reported():
    parts = [MultivariateNormal([centre, 0], np.eye(2)) for centre in (0, 200)]
    with pytest.warns(mcjax.ReliabilityWarning, match="rare component"):
        tail_probability(KEY, Mixture([1 - 1e-6, 1e-6], parts), jnp.sum, 7.0)


def test_a_derived_density_is_trusted_only_as_far_as_it_reaches(float32):
    exponential = FromInverseCDF(lambda u: -jnp.log1p(-u))
    assert_right(tail_probability(KEY, exponential, identity, 8.0), np.exp(-8))
    with pytest.warns(mcjax.ReliabilityWarning, match="Pass log_prob"):
        tail = tail_probability(KEY, exponential, identity, 15.0)
    assert abs(tail.value - np.exp(-15)) < 1e-7
    with pytest.warns(mcjax.ReliabilityWarning, match="Pass log_prob"):
        mcjax.expectation(KEY, exponential, lambda x: x > 15, 1000, proposal=Normal(15.0))


def test_too_many_regions_for_the_budget_is_unreliable():
    with pytest.warns(mcjax.ReliabilityWarning, match="too many parts|may have been missed"):
        tail_probability(KEY, standard(200), lambda x: abs(x).max(), 6.0, max_evaluations=12_000)


def test_a_budget_spent_on_the_posterior_is_reported():
    with pytest.warns(mcjax.ReliabilityWarning, match="fitting the posterior took"):
        tail_probability(KEY, o_rings(), slope, 2.0, max_evaluations=1000)


def test_an_unnormalised_distribution_is_unreliable():
    class Unnormalised:
        def sample(self, key, sample_shape=()):
            return jax.random.normal(key, sample_shape)

        def log_prob(self, x):
            return -(x**2) / 2

    with pytest.warns(mcjax.ReliabilityWarning, match=r"integrates to 2\.51"):
        tail_probability(KEY, Unnormalised(), identity, 4.0)


def test_an_improper_posterior_is_unreliable():
    flat = mcjax.Target(lambda x: -((x[0] + x[1]) ** 2) / 2, np.zeros(2))
    with pytest.warns(mcjax.ReliabilityWarning, match="improper"):
        tail_probability(KEY, flat, jnp.sum, 4.0, max_evaluations=20_000)


def test_a_nan_score_is_outside_the_event():
    tail = tail_probability(KEY, Normal(), jnp.sqrt, 2.0)
    assert_right(tail, upper_tail(4))
    assert "NaN" in tail.notes[0]


def test_every_evaluation_is_counted_and_the_budget_kept():
    seen = []

    def count(x, cost):
        jax.debug.callback(lambda x: seen.append(cost * x.size), x)

    @jax.custom_jvp
    def score(x):
        count(x, 1)
        return x

    @score.defjvp
    def _(primals, tangents):
        count(primals[0], 2)
        return primals[0], tangents[0]

    tail = tail_probability(KEY, Normal(), score, 4.0, rtol=1e-3, max_evaluations=3000)
    jax.effects_barrier()
    assert 2900 < sum(seen) == tail.num_evaluations <= 3000
    assert_right(tail, upper_tail(4), rtol=0.1)
    assert "budget ran out" in tail.notes[0]


def test_a_partial_score_is_compiled_for_one_value_only():
    def score(weight, x):
        return weight * x

    tail_probability(KEY, Normal(), jax.tree_util.Partial(score, 1.0), 8.0)
    with compilations() as events:
        tail = tail_probability(KEY, Normal(), jax.tree_util.Partial(score, 2.0), 8.0)
    assert_right(tail, upper_tail(4))
    assert events == []


def test_results_repeat_and_pickle(strict):
    first = tail_probability(jax.random.PRNGKey(3), Normal(), identity, np.float32(4))
    again = pickle.loads(pickle.dumps(tail_probability(jax.random.key(3), Normal(), identity, 4)))
    assert repr(first) == repr(again)
    assert "inside the event" in repr(again.samples)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((standard(2), identity), {}, ValueError, r"a scalar.*shape \(2,\).*\.max"),
        ((Normal(), np.tanh), {}, TypeError, "score passes an argument to NumPy"),
        ((Normal(), 3.0), {}, TypeError, "score must be a function"),
        ((identity, identity), {}, TypeError, "target_or_distribution must"),
        ((Normal(), identity, np.nan), {}, ValueError, "threshold must be one finite number"),
        ((Normal(), identity), {"rtol": 0}, ValueError, "rtol must be between"),
        ((Normal(), identity), {"max_evaluations": 10}, ValueError, "at least 1000"),
    ],
)
def test_mistakes_are_explained(arguments, options, error, message):
    with pytest.raises(error, match=message):
        tail_probability(KEY, *arguments, **options)


def test_it_refuses_a_trace():
    with pytest.raises(TypeError, match="Use expectation"):
        jax.jit(lambda key: tail_probability(key, Normal(), identity))(KEY)
