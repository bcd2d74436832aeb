"""Data that float32 spoils are reported by every method, and data that it does not are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import quietly
from jax.scipy.stats import norm

import mcjax
from mcjax._core import precision
from mcjax._core.target import as_density
from mcjax._results import input_checks as module
from mcjax.distributions import Normal, StudentT

pytestmark = pytest.mark.usefixtures("float32")
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
EPOCH = 1_700_000_000
SECONDS = np.sort(RNG.uniform(0, 600, 80))
Y = 0.01 * SECONDS + RNG.normal(0, 0.1, 80)
STARTS = EPOCH + RNG.uniform(0, 3e7, 80)
PROPOSAL = StudentT(5, 1.0, 0.01)


def trend(slope, t, y):
    return norm.logpdf(y, slope * (t - float(EPOCH)) / 100, 0.1).sum()


def stamped():
    return mcjax.Target(trend, 1.0, args=(EPOCH + SECONDS, Y))


def blames_data(result, name="args[0]"):
    return any(f"float32 is too coarse for {name}" in text for text in result.problems)


@pytest.mark.parametrize(
    ("arrays", "at_risk"),
    [
        ([EPOCH + SECONDS, Y], [True, False]),
        ([np.column_stack([Y, EPOCH + SECONDS])], [True]),
        ([np.stack([STARTS, STARTS + 5, STARTS + 9], axis=1)], [True]),
        ([STARTS, STARTS + SECONDS], [True, True]),
        ([np.asarray(EPOCH + 0.5), np.asarray(EPOCH + 600.5)], [True, True]),
        ([np.arange(1e6) * 100.1], [True]),
        ([EPOCH + SECONDS.astype(int)], [True]),
        ([RNG.normal(size=(100_000, 3)), RNG.normal(170, 10, 1000).round(1)], [False, False]),
        ([RNG.lognormal(0, 8, 1000), np.arange(1990.0, 2030), STARTS], [False] * 3),
        ([np.array([0.1 + 0.2, 0.3, np.nan, np.inf]), np.empty(0), np.asarray(0.1)], [False] * 3),
    ],
)
def test_the_screen_finds_close_values_far_from_zero(arrays, at_risk):
    assert [share > precision.AT_RISK for share in precision.coarseness(arrays)] == at_risk


def test_ordinary_data_cost_no_evaluation(monkeypatch):
    monkeypatch.delattr(module, "in_float64")
    years = jnp.arange(1950.0, 2030)
    target = mcjax.Target(lambda b, t, y: jnp.sum(b * years * t * y), 1.0, args=(SECONDS, Y))
    assert len(jax.tree.leaves(target)) == 3
    assert module.input_checks(as_density(target), np.ones(4), np.zeros(4)) == ()


def test_the_error_reported_is_that_of_the_rounding():
    (check,) = module.input_checks(as_density(stamped()), np.ones(4), np.zeros(4))
    rounded = (EPOCH + SECONDS).astype(np.float32).astype(np.float64) - EPOCH
    exact = ((Y - rounded / 100) ** 2 - (Y - SECONDS / 100) ** 2).sum() / 0.02
    assert check.fired
    assert check.values["error"] == pytest.approx(exact, rel=1e-3)


def test_rounding_that_the_model_does_not_feel_passes():
    def slow_trend(slope, t, y):
        return norm.logpdf(y, slope * (t - EPOCH) / 1e9, 1.0).sum()

    def exact_in_integers(slope, t, y):
        return norm.logpdf(y, slope * (t - EPOCH) / 100, 0.1).sum()

    for function, t in [(slow_trend, SECONDS), (exact_in_integers, SECONDS.astype(int))]:
        density = as_density(mcjax.Target(function, 1.0, args=(EPOCH + t, Y)))
        (check,) = module.input_checks(density, np.ones(4), np.zeros(4))
        assert not check.fired


def test_stamps_that_were_integers_or_already_rounded_are_found():
    rounded = jnp.asarray(EPOCH + SECONDS)
    targets = {
        "args[0]": mcjax.Target(trend, 1.0, args=(EPOCH + SECONDS.astype(int), Y)),
        "args[1]": mcjax.Target(lambda b, y, t: trend(b, t, y), 1.0, args=(Y, rounded)),
        "an array that": mcjax.Target(lambda b: trend(b, rounded, Y), 1.0),
    }
    for name, target in targets.items():
        (check,) = module.input_checks(as_density(target), np.ones(4), np.zeros(4))
        assert name in check.sentences()[0]


METHODS = {
    "infer": lambda target: mcjax.infer(KEY, target),
    "importance_sample": lambda target: mcjax.importance_sample(KEY, target, PROPOSAL, 2000),
    "tune_proposal": lambda target: mcjax.tune_proposal(
        KEY, target, lambda loc: StudentT(5, loc, 0.01), 1.0, num_steps=20
    ),
    "rejection_sample": lambda target: mcjax.rejection_sample(KEY, target, 100),
    "tail_probability": lambda target: mcjax.tail_probability(KEY, target, lambda b: b, 0.9),
    "inverse_cdf": mcjax.inverse_cdf,
}
QUICK = ("infer", "importance_sample")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in METHODS]
)
def test_every_method_reports_rounded_time_stamps(name):
    with quietly():
        assert blames_data(METHODS[name](stamped()))


def test_merged_values_are_reported_under_jit():
    samples = jax.jit(METHODS["importance_sample"])(stamped())
    assert any("tell the values of args[0] apart" in text for text in samples.problems)
    assert not samples.log_evidence.reliable


def test_a_regression_on_time_stamps_says_so_and_the_remedy_works():
    with quietly():
        assert blames_data(
            mcjax.infer(KEY, mcjax.glm.linear_regression(EPOCH + SECONDS, Y), ess=200),
            "the feature x[0]",
        )
    posterior = mcjax.infer(KEY, mcjax.glm.linear_regression(SECONDS, Y), ess=200)
    residuals = Y - np.polyval(np.polyfit(SECONDS, Y, 1), SECONDS)
    assert posterior.mean()["noise"] == pytest.approx(residuals.std(ddof=2), rel=0.04)


@pytest.mark.parametrize(("loc", "constant"), [(1e8, 0.0), (0.0, 1e7)])
def test_draws_or_densities_too_large_to_resolve_are_reported(loc, constant):
    target = mcjax.Target(lambda x, loc, c: c - ((x - loc) / 8) ** 2 / 2, 0.0, args=(loc, constant))
    with quietly():
        tuned = mcjax.tune_proposal(KEY, target, lambda m: Normal(m, 9.0), loc, num_steps=20)
        samples = mcjax.importance_sample(KEY, target, Normal(loc, 9.0), 2000)
    for result in (tuned, samples):
        assert any("Rounding in float32" in text for text in result.problems)
