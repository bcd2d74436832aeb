"""`infer` on posteriors that should be easy."""

import io
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees, assert_quantiles, assert_solves
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from scipy import special, stats

import mcjax
from benchmarks.exact_targets import Exact, eight_schools
from mcjax import Target, constraints
from mcjax._datasets import damage_logit, o_rings
from mcjax._engine import progress

KEY = jax.random.key(0)


def test_o_rings(precision):
    samples = mcjax.infer(KEY, o_rings())
    assert samples.ess >= 4000
    assert samples.route.startswith("importance sampling")
    assert_agrees(samples.log_evidence, -15.23586, 1e-5)
    for name, mean, sd in (("a", -1.3608, 0.6468), ("b", -2.8487, 1.2555)):
        assert_agrees(samples.expect(lambda p, name=name: p[name]), mean, 1e-4)
        assert_agrees(samples.expect(lambda p, n=name, m=mean: (p[n] - m) ** 2), sd**2, 2e-4)
    assert_agrees(samples.expect(lambda p: jax.nn.sigmoid(damage_logit(p, 31))), 0.98905, 1e-5)
    assert mcjax.laplace(o_rings()).mode["b"] == pytest.approx(-2.29, abs=0.005)


def normal_model(p, y):
    log_prior = (
        norm.logpdf(p["mu"], 0, 100) + norm.logpdf(jnp.log(p["sigma"]), 0, 4) - jnp.log(p["sigma"])
    )
    return log_prior + norm.logpdf(y, p["mu"], p["sigma"]).sum()


def test_an_unconstrained_scale_is_corrected():
    y = stats.zscore(np.arange(20.0), ddof=1) * 5.762 + 12.721
    target = Target(normal_model, {"mu": 0.0, "sigma": 1.0}, args=(y,))
    fit = mcjax.laplace(target)
    np.testing.assert_allclose([fit.mode["mu"], fit.mode["sigma"]], [12.719, 5.467], atol=1e-3)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), [1.222, 0.841], atol=1e-3)

    by_hand = mcjax.importance_sample(KEY, target, fit.student_t(2), 25_000)
    assert "NaN" in by_hand.notes[0]
    for samples in (by_hand, mcjax.infer(KEY, target)):
        assert_agrees(samples.log_evidence, -70.5602, 1e-3)
        assert_agrees(samples.expect(lambda p: p["sigma"]), 5.983, 1e-3)
        assert_quantiles(samples, samples.draws["sigma"], [4.373, 8.377], [0.025, 0.975])
    sigma = np.asarray(by_hand.resample(jax.random.key(1), 5000, replace=False)["sigma"])
    assert len(set(sigma)) == 5000
    assert abs(sigma.mean() - 5.983) < 4 * sigma.std() * np.sqrt(1 / 5000 + 1 / by_hand.ess)


def test_a_skewed_gamma_is_corrected():
    target = Target(lambda x: 5 * jnp.log(x) - 2.7 * x, 1.0)
    fit = mcjax.laplace(target)
    interval = stats.norm.interval(0.95, fit.mode, np.sqrt(fit.covariance[0, 0]))
    np.testing.assert_allclose(interval, [0.229, 3.475], atol=1e-3)
    samples = mcjax.infer(KEY, target)
    assert_quantiles(samples, samples.draws, [0.816, 4.322], [0.025, 0.975])


def beta_kernel(t, a, b):
    return a * jnp.log(t) + b * jnp.log1p(-t)


def on_unit_interval(a, b):
    return Target(beta_kernel, 0.5, args=(a, b), constraints=constraints.unit_interval)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Exact(on_unit_interval(0, 20), -3.044522, lambda t: t, 1 / 22),
        lambda: Exact(
            on_unit_interval(12, 4), -10.339805, lambda t: (t - 13 / 18) ** 2, 0.102756**2
        ),
        lambda: Exact(
            Target(lambda x: -jnp.log(x) / 2 - x, 1.0, constraints=constraints.positive),
            0.572365,
            lambda x: x,
            0.5,
        ),
    ],
    ids=["mode on the boundary", "interior mode", "pole on the boundary"],
)
def test_constrained_parameters(build, precision):
    exact = build()
    assert_solves(mcjax.infer(KEY, exact.target), exact)


def test_the_table_is_on_the_natural_scale():
    row = repr(mcjax.infer(KEY, on_unit_interval(12, 4))).splitlines()[3].split()
    beta = stats.beta(13, 5)
    expected = [beta.mean(), beta.std(), *beta.ppf([0.05, 0.5, 0.95])]
    np.testing.assert_allclose(np.array(row[1:6], float), expected, atol=beta.std() / 10)


def skewed_pair(x, constant, units):
    a, b = x / units
    return 6 * a - jnp.exp(a) - (b - a) ** 2 / 2 + constant


def test_a_constant_moves_only_the_evidence():
    plain, shifted = (
        mcjax.infer(KEY, Target(skewed_pair, [0, 0], args=(constant, np.ones(2))))
        for constant in (0.0, -2000.0)
    )
    assert shifted.log_evidence.value == pytest.approx(float(plain.log_evidence) - 2000, abs=1e-7)
    np.testing.assert_allclose(shifted.draws, plain.draws, atol=1e-6)
    np.testing.assert_allclose(shifted.weights, plain.weights, rtol=1e-5, atol=1e-12)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(constant=st.floats(-1e5, 1e5), exponents=st.tuples(st.floats(-7, 7), st.floats(-7, 7)))
def test_shifting_the_density_and_rescaling_the_parameters_changes_nothing(constant, exponents):
    units = 10.0 ** np.array(exponents)
    samples = mcjax.infer(KEY, Target(skewed_pair, [0, 0], args=(constant, units)))
    log_evidence = np.log(120 * np.sqrt(2 * np.pi) * units.prod()) + constant
    assert_solves(samples, Exact(None, log_evidence, lambda x: x[1] / units[1], special.digamma(6)))
    assert samples.num_evaluations < 30_000


def robust_regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 3))

    def log_density(p, X, y):
        return jax.scipy.stats.t.logpdf(y, 4, X @ p["w"], p["scale"]).sum() - p["scale"]

    init, y = {"w": np.zeros(3), "scale": 1.0}, X @ [1, -2, 0] + rng.standard_t(4, 40)
    return Target(log_density, init, args=(X, y), constraints={"scale": constraints.positive})


@pytest.mark.parametrize("build", [o_rings, robust_regression, lambda: eight_schools(False).target])
@pytest.mark.slow
def test_numpyro_nuts_agrees(build):
    from numpyro.diagnostics import effective_sample_size

    from benchmarks import nuts

    target = build()
    chain = np.concatenate(nuts.by_numpyro(KEY, target, 3000).columns(target))
    samples = mcjax.infer(KEY, target)
    quartiles = np.quantile(chain, [0.25, 0.75], axis=0)
    ours = samples.expect(lambda x: ravel_pytree(x)[0][None] < quartiles)
    below = (chain[:, None] < quartiles).astype(float)
    error = np.sqrt(ours.stderr**2 + 0.25 * 0.75 / effective_sample_size(below[None]))
    assert np.all(abs(ours.value - below.mean(axis=0)) < 4 * error)


def test_a_spent_budget_returns_the_result_so_far():
    with pytest.warns(mcjax.ReliabilityWarning, match="budget of 20,000 evaluations"):
        samples = mcjax.infer(KEY, o_rings(), ess=100_000, max_evaluations=20_000)
    assert samples.num_evaluations < 21_000
    assert_agrees(samples.log_evidence, -15.23586, 1e-5)
    with pytest.warns(mcjax.ReliabilityWarning, match="max_seconds"):
        assert not mcjax.infer(KEY, o_rings(), max_seconds=1e-9).reliable


def test_under_a_trace_it_names_the_kernels():
    with pytest.raises(TypeError, match="importance_sample"):
        jax.jit(lambda: mcjax.infer(KEY, o_rings()))()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_bar_shows_in_a_terminal_and_stays_out_of_logs(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 3600.0)
    mcjax.infer(KEY, o_rings())
    assert ("Searching for modes" in stream.getvalue()) == is_terminal
    assert bool(stream.getvalue()) == is_terminal


@pytest.mark.parametrize("enabled", [None, False])
def test_a_long_run_says_in_a_log_what_it_is_doing_unless_told_not_to(enabled, monkeypatch):
    stream, written = io.StringIO(), threading.Event()
    stream.flush = written.set
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.01)
    bar = progress.Progress(enabled, unit="evaluations")
    bar.stage("Searching")
    bar.advance(1200)
    with bar:
        written.wait(60 if enabled is None else 0.1)
    assert (" s: Searching (1,200 evaluations)\n" in stream.getvalue()) == (enabled is None)
