"""Sampling by inversion: a user's quantile function, and numerical inversion of a density."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import quietly
from scipy import special, stats

import mcjax
from mcjax import ReliabilityWarning, Target, inverse_cdf
from mcjax.constraints import greater_than, positive, unit_interval
from mcjax.distributions import FromInverseCDF

TAIL = np.geomspace(1e-14, 1e-3, 500)
LEVELS = np.concatenate([TAIL, np.linspace(1e-3, 1 - 1e-3, 9000), 1 - TAIL[::-1]])


def normal(x, loc, scale):
    return -(((x - loc) / scale) ** 2) / 2 - jnp.log(scale)


def two_normals(x, share, *parameters):
    first, second = normal(x, *parameters[:2]), normal(x, *parameters[2:])
    return jnp.logaddexp(first + jnp.log(share), second + jnp.log1p(-share))


def gamma(x, a, rate):
    return (a - 1) * jnp.log(x) - rate * x


def beta(x, a, b):
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x)


def student(x, df):
    return -(df + 1) / 2 * jnp.log1p(x * x / df)


def islands(x):
    return jnp.log(1.0 * ((x > 0) & (x < 1)) + 3.0 * ((x > 5.3) & (x < 6.3)))


def mixture_case(share, *p):
    def cdf(x):
        return share * stats.norm(*p[:2]).cdf(x) + (1 - share) * stats.norm(*p[2:]).cdf(x)

    return two_normals, 0.0, (share, *p), None, cdf


def truncated_case(low):
    def cdf(x):
        return -np.expm1(special.log_ndtr(-x) - special.log_ndtr(-low))

    return normal, low + 1, (0.0, 1.0), greater_than(low), cdf


# The log-density, the start, its arguments, the constraint and the exact distribution function.
CASES = {
    "gamma": (gamma, 1.0, (6.0, 2.7), positive, stats.gamma(6, scale=1 / 2.7).cdf),
    "narrow and distant": (normal, 0.0, (500.0, 0.01), None, stats.norm(500, 0.01).cdf),
    "tiny": (normal, 1.0, (0.0, 1e-9), None, stats.norm(0, 1e-9).cdf),
    "huge": (normal, 0.0, (-3e11, 1e9), None, stats.norm(-3e11, 1e9).cdf),
    "equal modes": mixture_case(0.5, -10.0, 1.0, 10.0, 1.0),
    "unequal modes": mixture_case(0.99, 0.0, 1.0, 700.0, 0.02),
    "spike on a slope": mixture_case(0.9, 0.0, 1.0, 1.3, 0.002),
    "beyond 6": truncated_case(6.0),
    "beyond 40": truncated_case(40.0),
    "pole at zero": (gamma, 1.0, (0.05, 1.0), positive, stats.gamma(0.05).cdf),
    "undeclared pole": (gamma, 1.0, (0.5, 1.0), None, stats.gamma(0.5).cdf),
    "two poles": (beta, 0.5, (0.5, 0.2), unit_interval, stats.beta(0.5, 0.2).cdf),
    "two undeclared poles": (beta, 0.5, (0.5, 0.5), None, stats.beta(0.5, 0.5).cdf),
    "inner pole": (
        lambda x: gamma(jnp.abs(x - 0.375), 0.5, 1.0),
        0.0,
        (),
        None,
        stats.dgamma(0.5, 0.375).cdf,
    ),
    "cauchy": (student, 0.0, (1.0,), None, stats.cauchy.cdf),
    "heavier than cauchy": (student, 0.0, (0.4,), None, stats.t(0.4).cdf),
    "kink": (lambda x: -jnp.abs(x - 0.7), 0.0, (), None, stats.laplace(0.7).cdf),
    "islands": (
        islands,
        0.5,
        (),
        None,
        lambda x: np.interp(x, [0, 1, 5.3, 6.3], [0, 0.25, 0.25, 1]),
    ),
}


def invert(name):
    log_density, init, args, constraint, cdf = CASES[name]
    return inverse_cdf(Target(log_density, init, args=args, constraints=constraint)), cdf


@pytest.mark.parametrize("name", CASES)
def test_u_error_is_within_its_bound(name, precision):
    distribution, cdf = invert(name)
    u = LEVELS.astype(precision)
    x = np.asarray(distribution.icdf(u))
    spacing = np.maximum(np.spacing(np.abs(x)), np.finfo(precision).tiny)  # XLA has no subnormals
    below, at, above = (cdf(np.float64(x) + shift) for shift in (-spacing, 0, spacing))
    step = np.maximum(above - at, at - below)
    bound = np.maximum(1e-10 if precision == "float64" else 3e-6, step)
    assert np.isfinite(x).all()
    assert np.max(np.abs(at - u) / bound) <= 1
    assert np.max(np.abs(np.asarray(distribution.cdf(x)) - at) / bound) <= 1
    assert (np.diff(x) >= 0).all()


@pytest.mark.parametrize("name", ["gamma", "equal modes", "beyond 40", "cauchy", "islands"])
def test_draws_pass_kolmogorov_smirnov(name, precision):
    distribution, cdf = invert(name)
    draws = np.asarray(distribution.sample(jax.random.key(0), (100_000,)), np.float64)
    assert stats.kstest(draws, cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "mean", "sd"), [("beyond 6", 6.158483, 0.154879), ("beyond 40", 40.02497, 0.024953)]
)
def test_far_tails_have_the_right_moments(name, mean, sd, precision):
    draws = np.asarray(invert(name)[0].sample(jax.random.key(1), (100_000,)), np.float64)
    assert abs(draws.mean() - mean) < 4 * sd / 100_000**0.5
    assert draws.std() == pytest.approx(sd, rel=4 * (2 / 100_000) ** 0.5)


def test_tails_keep_relative_accuracy():
    distribution, cdf = invert("gamma")
    u = np.geomspace(1e-15, 1e-6, len(LEVELS))
    np.testing.assert_allclose(cdf(distribution.icdf(u)), u, rtol=1e-4)


def test_serves_as_a_proposal_for_a_pytree(strict):
    target = Target(lambda p: gamma(p["x"][0], 6.0, 2.7), {"x": [1.0]}, constraints=positive)
    distribution = inverse_cdf(target)
    samples = mcjax.importance_sample(jax.random.key(0), target, distribution, 1000)
    exact = special.gammaln(6) - 6 * np.log(2.7)
    assert samples.ess == pytest.approx(1000)
    assert (samples.log_evidence.value, distribution.log_evidence) == pytest.approx((exact, exact))
    assert distribution.cdf(distribution.icdf([0.25, 0.5])) == pytest.approx(np.array([0.25, 0.5]))


def test_methods_are_traceable_and_the_result_pickles():
    distribution = pickle.loads(pickle.dumps(invert("gamma")[0]))
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(distribution.icdf)))(np.array([0.1, 0.9]))
    density = stats.gamma(6, scale=1 / 2.7).pdf(x)
    np.testing.assert_allclose(slope, 1 / density, rtol=1e-6)
    np.testing.assert_allclose(np.exp(distribution.log_prob(x)), density, rtol=1e-10)
    sample = jax.jit(lambda key, d: d.sample(key, (8,)))
    jax.export.export(sample, platforms=["cuda"])(jax.random.key(0), distribution)


def test_a_hidden_spike_is_found_when_named():
    target = Target(two_normals, 0.0, args=(0.5, 0.0, 100.0, 77.7, 1e-7))
    assert inverse_cdf(target, points=[77.7]).cdf(77.0) == pytest.approx(stats.norm.cdf(0.77) / 2)


def test_shortfalls_in_accuracy_are_announced(float32):
    with pytest.warns(ReliabilityWarning, match="beyond the range of float32"):
        inverse_cdf(Target(student, 0.0, args=(0.05,)))
    with pytest.warns(ReliabilityWarning, match="jax_enable_x64"):
        assert not inverse_cdf(Target(lambda x: -1e7 - x * x, 0.0)).reliable


@pytest.mark.slow
def test_a_tail_that_oscillates_for_ever_is_inverted_as_well_as_is_claimed(precision):
    with quietly():
        distribution = inverse_cdf(Target(lambda x: jnp.log(jnp.sinc(x / np.pi) ** 2), 0.5))
    u = LEVELS.astype(precision)
    x = np.float64(distribution.icdf(u))
    error = np.abs(0.5 + (special.sici(2 * x)[0] - np.sin(x) ** 2 / x) / np.pi - u).max()
    assert error < distribution.u_error + np.finfo(precision).eps < 1e-6
    assert distribution.reliable == (precision == "float32")  # float64 promises 1e-10
    assert ("Reliable." in repr(distribution)) == distribution.reliable


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda: Target(lambda x: -jnp.log1p(x * x) / 2, 0.0), "no finite integral"),
        (lambda: Target(gamma, 1.0, args=(1.0, 0.0), constraints=positive), "no finite integral"),
        (lambda: Target(gamma, 1.0, args=(0.0, 1.0), constraints=positive), "power -1"),
        (lambda: Target(normal, 0.0, args=(np.nan, 1.0)), "holds NaN"),
        (lambda: Target(gamma, -1.0, args=(2.0, 1.0), constraints=positive), "init has x = -1"),
        (lambda: Target(jnp.sum, [0.0, 0.0]), "over one number"),
    ],
)
def test_impossible_targets_are_refused(target, message):
    with pytest.raises(ValueError, match=message):
        inverse_cdf(target())


def test_construction_under_a_trace_is_refused():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda loc: inverse_cdf(Target(normal, 0.0, args=(loc, 1.0))))(0.0)


def exponential_quantile(u, rate):
    return -jnp.log1p(-u) / rate


def test_a_quantile_function_gives_draws_a_cdf_and_a_density(precision, strict):
    ours, theirs = FromInverseCDF(exponential_quantile, args=(3,)), stats.expon(scale=1 / 3)
    assert stats.kstest(ours.sample(jax.random.key(0), (100_000,)), theirs.cdf).pvalue > 1e-3
    x, rtol = np.array([-1.0, 1e-20, 0.1, 1.0]), 100 * np.finfo(precision).eps
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=rtol)
    np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x), rtol=rtol)


def test_the_derived_density_is_differentiable_in_the_parameters():
    def log_prob(rate):
        return FromInverseCDF(exponential_quantile, args=(rate,)).log_prob(0.5)

    assert jax.jit(jax.grad(log_prob))(3.0) == pytest.approx(1 / 3 - 0.5)


def test_a_decreasing_quantile_function_is_refused():
    with pytest.raises(ValueError, match="non-decreasing"):
        FromInverseCDF(lambda u: -jnp.log(u))
