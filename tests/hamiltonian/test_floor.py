"""Chains that have only gradients, and no help from any other method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees, assert_covers, quietly
from jax.scipy.stats import norm
from scipy import stats

import mcjax
from mcjax._core.derivatives import derivative_error
from mcjax._core.target import as_density
from mcjax._hamiltonian.chains import Chains, Tuning
from mcjax._hamiltonian.metrics import Root
from mcjax._objectives.joint import JointDensity

KEY = jax.random.key(0)


def by_chains(log_density, init, key=KEY, **options):
    return mcjax.infer(key, mcjax.Target(log_density, init), ess=1000, method="chains", **options)


def funnel(slope):
    return lambda x: norm.logpdf(x[0]) + norm.logpdf(x[1:], 0, jnp.exp(slope * x[0])).sum()


def test_from_a_wild_start_in_any_units_and_with_no_hessian(either_precision, monkeypatch):
    monkeypatch.delattr("mcjax._core.evaluator._hessian_program")
    sds = np.array([1e-12, 1e-3, 1.0, 1e4, 1e15])
    samples = by_chains(lambda x: norm.logpdf(x / sds, 5.0).sum(), -1e3 * sds)
    assert samples.reliable, samples.problems
    assert [route.name for route in samples.routes] == ["Hamiltonian chains"]
    assert "search for modes was cut short, or not made" in " ".join(samples.notes)
    assert_agrees(samples.expect(lambda x: x / sds), 5.0)
    assert_agrees(samples.log_evidence, np.log(sds).sum(), 1e-3)


def test_a_move_with_delayed_rejection_keeps_a_funnel_as_it_is():
    """From exact draws, with steps so long that most trajectories are flown again."""
    rng, count = np.random.default_rng(0), 4000
    noise = rng.standard_normal((count, 3))
    z = noise * np.exp(np.outer(noise[:, 0], [0, 1.5, 1.5]))
    density = JointDensity(as_density(mcjax.Target(funnel(1.5), np.zeros(3))), has_hessians=False)
    tuning = Tuning.first(count, Root(np.ones(3)))._replace(step_sizes=np.ones(count), num_steps=3)
    trace = Chains(rng, density, z, tuning).run(30)
    has_moved = (trace.z[:, 1:] != trace.z[:, :-1]).any(axis=2)
    assert (has_moved & trace.is_refined[:, 1:]).mean() > 0.1
    last = trace.z[:, -1]
    for standard in (last[:, 0], last[:, 1] * np.exp(-1.5 * last[:, 0])):
        assert stats.kstest(standard, "norm").pvalue > 1e-3


def test_chains_in_lockstep_as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr("mcjax._hamiltonian.chains.is_cpu", lambda: False)
    samples = by_chains(funnel(0.5), np.zeros(3))
    assert samples.reliable, samples.problems
    assert_agrees(samples.log_evidence, 0.0)


def test_separate_modes_are_found_by_scouts_and_named():
    def log_density(x):
        return jnp.logaddexp(*norm.logpdf(x[1], np.array([0.0, 600.0]), 30.0)) - x[0] ** 2 / 2

    with quietly():
        samples = by_chains(log_density, np.zeros(2))
    assert "disagree most about x[1]" in samples.problems[0]
    assert samples.routes[-1].reason == "the chains settled in separate regions"


def test_a_mode_of_no_account_is_left():
    def log_density(x):
        return jnp.logaddexp(norm.logpdf(x, 12.0).sum(), norm.logpdf(x).sum() - 30)

    samples = by_chains(log_density, np.zeros(2))
    assert samples.reliable, samples.problems
    assert_agrees(samples.expect(lambda x: x), 12.0)


def test_an_undeclared_bound_is_a_wall_and_no_divergence():
    samples = by_chains(lambda x: jnp.where(x[0] > 0, norm.logpdf(x).sum(), -jnp.inf), np.ones(2))
    assert samples.reliable, samples.problems
    assert_agrees(samples.expect(lambda x: x), np.array([(2 / np.pi) ** 0.5, 0.0]))


def test_a_flat_direction_comes_back_by_itself_and_is_named():
    with quietly():
        samples = by_chains(lambda p: -(p["a"] ** 2) + 0 * p["b"], {"a": 0.0, "b": 0.0})
    assert "disagree most about b" in samples.problems[0]


def test_without_a_bridge_the_evidence_is_withheld_and_the_draws_are_reliable(tmp_path):
    samples = by_chains(lambda x: (x - jnp.exp(x)).sum(), np.zeros(600))
    assert samples.reliable, samples.problems
    assert np.isnan(samples.log_evidence.value)
    assert "enough for a bridge" in samples.log_evidence.problems[0]
    assert_agrees(samples.expect(jnp.mean), -np.euler_gamma)
    samples.save(tmp_path / "chains.nc")
    assert mcjax.load(tmp_path / "chains.nc").log_evidence.problems == samples.log_evidence.problems


def test_only_a_gradient_that_is_not_finite_is_blamed():
    with pytest.raises(ValueError, match="but its gradient is not"):
        by_chains(lambda x: jnp.where(x < 1e9, -(x**2), jnp.sqrt(-1 - x**2)), 0.0)
    with pytest.raises(ValueError, match="log_density is nan at init"):
        by_chains(jnp.log, -1.0)
    cusp = as_density(mcjax.Target(lambda x: -(jnp.abs(x) ** 1.5), 0.0))
    assert "gradient are finite" in str(derivative_error(cusp))


@pytest.mark.slow
def test_neals_funnel_is_solved_and_a_far_steeper_one_is_flagged():
    samples = by_chains(funnel(1.5), np.zeros(4))
    assert samples.reliable, samples.problems
    assert_agrees(samples.expect(lambda x: jnp.stack([x[0], x[0] ** 2])), np.array([0.0, 1.0]))
    with quietly():
        assert not by_chains(funnel(8.0), np.zeros(4), max_evaluations=3_000_000).reliable


@pytest.mark.slow
def test_the_intervals_of_four_chains_cover(monkeypatch):
    monkeypatch.setattr("mcjax._hamiltonian.chains._WORK_OF_A_STEP", 1.0)
    hits = []
    for seed in range(40):
        samples = by_chains(lambda x: (x - jnp.exp(x)).sum(), np.zeros(5), jax.random.key(seed))
        (low, high), (lows, highs) = samples.log_evidence.interval(), samples.expect(abs).interval()
        truth = stats.gumbel_l.expect(abs, lb=-40, ub=5)
        hits.append([low < 0 < high, *((lows < truth) & (truth < highs))])
    assert_covers(np.array(hits)[:, 0])
    assert_covers(np.array(hits)[:, 1:])


@pytest.mark.parametrize("log_density", [lambda x: 0 * x.sum(), jnp.sum], ids=["level", "sloping"])
def test_a_gradient_that_never_varies_ends_in_a_verdict(log_density, precision):
    with quietly():
        assert not by_chains(log_density, np.zeros(2), max_evaluations=100_000).reliable


def test_chains_leave_a_start_at_which_the_gradient_is_wrong():
    @jax.custom_jvp
    def log_density(x):
        return norm.logpdf(x).sum()

    @log_density.defjvp
    def slope(primals, tangents):
        (x,), (dx,) = primals, tangents
        return log_density(x), jnp.where(x @ x < 40**2, -x, 1e6 * x) @ dx

    samples = by_chains(log_density, np.full(4, 50.0))
    assert samples.reliable, samples.problems
    assert_agrees(samples.log_evidence, 0.0)
