"""Plain Monte Carlo and unbiased importance sampling."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import ReliabilityWarning, expectation
from mcjax._importance.tally import Tally
from mcjax.distributions import Exponential, Gamma, Laplace, Mixture, Normal, StudentT, Uniform


def key(seed=0):
    return jax.random.key(seed)


def peak(x):
    return 10 * jnp.exp(-2 * jnp.abs(x - 5))


def square(x):
    return x**2


def identity(x):
    return x


def replicates(count, *args, **options):
    run = jax.vmap(lambda k: expectation(k, *args, **options))
    return jax.jit(run)(jax.random.split(key(), count))


def assert_near(estimate, exact):
    assert estimate.reliable
    assert np.all(abs(estimate.value - exact) < 4 * estimate.stderr)


@pytest.mark.parametrize(("proposal", "variance"), [(None, 4.0001), (Normal(5, 1), 0.35767)])
def test_peaked_integrand_has_the_known_variance(proposal, variance, strict):
    estimate = expectation(key(), Uniform(0, 10), peak, 200_001, proposal=proposal)
    assert_near(estimate, 0.9999546)
    assert 200_001 * estimate.stderr**2 == pytest.approx(variance, rel=0.03)
    assert estimate.num_evaluations == 200_001 + 256 * (proposal is not None)
    assert repr(pickle.loads(pickle.dumps(estimate))) == repr(estimate)


@pytest.mark.parametrize("proposal", [Normal(0, 2), StudentT(3, 0, 2)], ids=["normal", "t"])
def test_second_moment_of_the_double_exponential(proposal):
    assert_near(expectation(key(), Laplace(), square, 100_000, proposal=proposal), 2.0)


def test_the_ideal_proposal_has_no_variance(float32):
    estimate = expectation(key(), Exponential(), square, 2000, proposal=Gamma(3.0))
    assert estimate.reliable
    assert estimate.value == pytest.approx(2, rel=1e-5)
    assert estimate.stderr < 10 * np.finfo(np.float32).eps


def test_the_least_variance_for_a_signed_integrand():
    # |x − 1| on (0, 3) is two triangles, so E|f| = 5/6 and the mean is 1/2.
    def triangles(u):
        return jnp.where(u < 0.2, 1 - jnp.sqrt(abs(1 - 5 * u)), 1 + jnp.sqrt(abs(5 * u - 1)))

    ideal = mcjax.distributions.FromInverseCDF(triangles)
    estimate = expectation(key(), Uniform(0, 3), lambda x: x - 1, 50_000, proposal=ideal)
    assert_near(estimate, 0.5)
    assert 50_000 * estimate.stderr**2 == pytest.approx((5 / 6) ** 2 - 0.25, rel=0.03)


@pytest.mark.slow
def test_a_proposal_adapted_to_the_integrand_removes_most_of_the_variance():
    target = mcjax.Target(lambda x: -(x**2) / 2, 0.0)
    proposal = mcjax.adapt_proposal(key(), target, Normal(), f=lambda x: jnp.exp(3 * x))
    estimate = expectation(key(1), Normal(), lambda x: jnp.exp(3 * x), 10_000, proposal=proposal)
    assert_near(estimate, np.exp(4.5))
    assert 10_000 * (estimate.stderr / estimate.value) ** 2 < 0.1  # plain: e⁹ − 1


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.slow
def test_unbiased_at_tiny_sample_sizes(count):
    many = replicates(30_000, Uniform(0, 10), peak, count, proposal=Normal(4.5, 1.5))
    assert abs(many.value.mean() - 0.9999546) < 4 * many.value.std() / 30_000**0.5
    assert not many.reliable.any()


@pytest.mark.parametrize("proposal", [pytest.param(None, marks=pytest.mark.slow), Normal(5, 1)])
@pytest.mark.slow
def test_intervals_cover_and_good_answers_are_trusted(proposal):
    many = replicates(3000, Uniform(0, 10), peak, 1000, proposal=proposal)
    low, high = many.interval()
    assert 0.935 < np.mean((low < 0.9999546) & (high > 0.9999546)) < 0.965
    assert many.reliable.mean() > 0.99


@pytest.mark.parametrize("count", [100, 10_000])
@pytest.mark.slow
def test_sobol_points_are_unbiased_calibrated_and_more_accurate(count):
    def f(x):
        return jnp.exp(x.sum() / 2)

    many, exact = replicates(600, Normal(np.zeros(2)), f, count, qmc=True), np.exp(0.25)
    low, high = many.interval()
    assert abs(many.value.mean() - exact) < 4 * many.value.std() / 600**0.5
    assert 0.9 < np.mean((low < exact) & (high > exact)) < 0.98
    assert many.num_replicates == 16
    assert (np.e - exact**2) / count / many.value.var() > (10 if count > 1000 else 1.5)


def test_sobol_points_with_a_proposal(float32, strict):
    estimate = expectation(key(), Uniform(0, 10), peak, 2**16, proposal=Normal(5, 1), qmc=True)
    assert_near(estimate, 0.9999546)
    assert estimate.stderr < 0.1 * (0.35767 / 2**16) ** 0.5


@pytest.mark.slow
def test_a_skewed_integrand_is_not_taken_for_a_heavy_tail():
    assert replicates(500, Normal(), square, 300).reliable.mean() > 0.95


def test_strata_remove_the_variance_between_components():
    mixture = Mixture([0.3, 0.7], Normal([-10.0, 10.0], 1.0), stratified=True)
    values = replicates(2000, mixture, identity, 30).value
    assert abs(values.mean() - 4) < 4 / 60_000**0.5
    assert 30 * values.var() == pytest.approx(1, rel=0.15)  # unstratified: 85


def test_pytrees_in_and_out():
    def f(p):
        return {"sum": p["a"] + p["b"], "events": (p["a"] > 0, p["a"] < 50)}

    estimate = expectation(jax.random.PRNGKey(0), {"a": Normal(), "b": Normal([1, 2])}, f, 1e4)
    assert np.all(abs(estimate.value["sum"] - np.array([1, 2])) < 4 * estimate.stderr["sum"])
    assert estimate.stderr["events"] == pytest.approx((0.005, 1e-4), rel=0.01)
    assert estimate.value["events"][1] == 1


def test_compiled_and_eager_runs_agree_and_gradients_flow(strict):
    def mean_square(scale):
        return expectation(key(), Normal(), lambda x: (scale * x) ** 2, 10_000).value

    value, slope = jax.jit(jax.value_and_grad(mean_square))(3.0)
    assert value == pytest.approx(float(mean_square(3.0)), rel=1e-13)
    assert slope == pytest.approx(2 * float(value) / 3)


def test_tallies_merge_in_any_grouping():
    terms = np.random.default_rng(0).lognormal(size=(3, 64, 2))

    @jax.jit
    def groupings(terms):
        a, b, c = (Tally.of(block, jnp.ones(64, bool)) for block in terms)
        return a.merge(b).merge(c), c.merge(Tally.empty(64, 2)).merge(b.merge(a))

    for tally in groupings(terms):
        np.testing.assert_allclose(tally.mean + tally.remainder, terms.mean((0, 1)), rtol=1e-14)
        np.testing.assert_allclose(tally.spread, terms.std((0, 1)), rtol=1e-14)
        np.testing.assert_array_equal(tally.highest, terms.max(0))


@pytest.mark.slow
def test_float32_keeps_long_sums_and_tiny_terms(float32):
    offset = expectation(key(), Uniform(1000, 1001), identity, 20_000_000)
    assert_near(offset, 1000.5)
    assert offset.stderr == pytest.approx((12 * 2e7) ** -0.5, rel=0.01)
    tail = expectation(key(), Normal(), lambda x: x > 10, 20_000, proposal=Normal(10))
    assert_near(tail, stats.norm.sf(10))


def test_f_may_be_undefined_where_the_distribution_has_no_density():
    estimate = expectation(key(), Uniform(1, 2), jnp.log, 20_000, proposal=Normal(1, 1))
    assert_near(estimate, 2 * np.log(2) - 1)


@pytest.mark.parametrize(
    ("distribution", "f", "proposal", "message"),
    [
        (Uniform(), jnp.reciprocal, None, "Pareto k of f·w"),
        (Normal(), square, Normal(0, 0.3), "Pareto k of f·w"),
        (Normal(), square, Uniform(-2, 2), "does not cover"),
        (Normal(), lambda x: abs(x) > 1, Normal(3, 0.7), "misses a region"),
        (Normal(), lambda x: x > 9, None, "zero at every draw"),
        (Normal(), jnp.log, None, "NaN or infinite"),
    ],
)
def test_failures_are_reported(distribution, f, proposal, message):
    with pytest.warns(ReliabilityWarning, match=message):
        assert not expectation(key(), distribution, f, 100_000, proposal=proposal).reliable


def test_a_mode_that_the_proposal_never_visits_is_reported_every_time():
    modes = Mixture([0.9, 0.1], Normal([10.0, -10.0], 1.0))
    many = replicates(200, modes, identity, 1000, proposal=Normal(10, 1.5))
    assert not many.reliable.any()
    assert "misses a region" in many.problems[0]


def test_a_proposal_need_only_cover_the_integrand():
    estimate = expectation(key(), Uniform(0, 9), lambda x: x < 1, 1000, proposal=Uniform(0, 2))
    assert_near(estimate, 1 / 9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((mcjax.Target(square, 0.0), square, 10), "must be normalised"),
        ((Normal(), 3.0, 10), "f must be a function"),
        ((Normal(), np.sin, 10), "jax.numpy"),
        ((Normal(), lambda x: None, 10), "at least one number"),
        ((Normal(), lambda x: 1j * x, 10), "must be real"),
        ((Normal(), square, 0), "num_samples"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        expectation(key(), *arguments)


def test_lowers_for_cuda():
    def run(k):
        return expectation(k, Laplace(), square, 10_000, proposal=Uniform(-30, 30)).value

    assert (
        "callback" not in jax.export.export(jax.jit(run), platforms=["cuda"])(key()).mlir_module()
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_hundred_million_draws_stay_under_a_gigabyte():
    program = (
        "import jax, mcjax, re\n"
        "normal = mcjax.distributions.Normal()\n"
        "e = mcjax.expectation(jax.random.key(0), normal, lambda x: x * x, 10**8)\n"
        "peak = re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]\n"
        "print(e.value, e.stderr, peak)"
    )
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    value, stderr, kilobytes = map(float, output.stdout.split())
    assert abs(value - 1) < 4 * stderr
    assert kilobytes < 1e6
