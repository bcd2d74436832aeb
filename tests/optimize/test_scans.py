"""Mass that gradients cannot find: steps, periods, narrow lines, spikes and poles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees, assert_matches, quietly
from jax.scipy.stats import norm
from scipy import special

import mcjax
from benchmarks import exact_targets
from benchmarks.verdict import models
from mcjax import Target, constraints

KEY = jax.random.key(0)


def two_change_points():
    """The mean is raised in the middle half, so the start is between two rival places."""
    t = np.arange(200) / 200
    half = np.random.default_rng(4).normal(np.where(t[:100] < 0.25, 0.0, 2.5))
    y = np.append(half, half[::-1])
    return models.located(np.random.default_rng(0), models.before_and_after, t, y, 1.0, 200)


def sinusoid(num_lobes, amplitude, num_cells=30_000):
    rng = np.random.default_rng(1)
    t = rng.random(60)
    y = amplitude * np.sin(2 * np.pi * 0.642 * num_lobes * t + 0.6) + rng.normal(size=60)
    return models.located(rng, models.sine_and_cosine, t, y, float(num_lobes), num_cells)


def test_both_places_of_a_change_point_are_weighed(float32):
    case = two_change_points()
    assert case.quantiles[0, 0] < 0.3 < 0.7 < case.quantiles[2, 0]
    for seed in range(3):
        assert_matches(mcjax.infer(jax.random.key(seed), case.target), case)


@pytest.mark.parametrize("num_lobes", [500, 1825])
@pytest.mark.slow
def test_a_frequency_is_found_among_side_lobes_that_do_not_spoil_the_verdict(num_lobes, float32):
    case = sinusoid(num_lobes, 1.5)
    assert_matches(mcjax.infer(KEY, case.target), case)


@pytest.mark.slow
def test_more_lobes_than_a_scan_can_resolve_are_reported():
    target = sinusoid(3e6, 1.5, num_cells=10).target
    with pytest.warns(mcjax.ReliabilityWarning, match=r"more peaks along unconstrained\(place\)"):
        mcjax.infer(KEY, target, max_evaluations=1_500_000)


def test_a_narrow_line_is_found_in_a_flat_prior_far_from_the_start():
    def log_density(x):
        return jnp.log1p(500 * norm.pdf(x, 83.0, 0.3))

    target = Target(log_density, 10.0, constraints=constraints.interval(0, 100))
    samples = mcjax.infer(KEY, target)
    assert_agrees(samples.log_evidence, np.log(600))
    assert_agrees(samples.expect(lambda x: x), (100 * 50 + 500 * 83) / 600)


@pytest.mark.slow
def test_infer_many_leaves_its_fast_route_for_a_change_point():
    case = two_change_points()
    columns, t, y, scale = case.target.args
    target = Target(
        lambda p, y: case.target.log_density(p, columns, t, y, scale),
        case.target.init,
        args=(np.stack([y, y]),),
        constraints={"place": constraints.unit_interval},
    )
    batch = mcjax.infer_many(KEY, target)
    assert batch.retried.all()
    assert batch.reliable.all()
    errors = batch.values["log_evidence"] - case.log_evidence
    assert np.all(abs(errors) < 4 * batch.values["log_evidence_stderr"])


def test_an_off_centre_spike_is_found_in_four_dimensions():
    locs = [[0, 0, 0, 0], [0.9, -0.4, 0.7, -0.8]]
    exact = exact_targets.mixture([0.7, 0.3], locs, [1, 0.05])
    for seed in range(5):
        assert_agrees(mcjax.infer(jax.random.key(seed), exact.target).log_evidence, 0.0)


def gamma_pole(x, power, is_two_sided):
    distance = jnp.where(is_two_sided > 0, jnp.abs(x), x)
    return -power * jnp.log(distance) - distance


@pytest.mark.parametrize(("power", "sides"), [(0.5, 1), (0.7, 1), (0.4, 2)])
def test_an_undeclared_pole_is_solved(power, sides, float32):
    samples = mcjax.infer(KEY, Target(gamma_pole, 1.0, args=(power, sides - 1.0)))
    assert samples.reliable
    assert_agrees(samples.log_evidence, special.gammaln(1 - power) + np.log(sides))


@pytest.mark.slow
def test_a_pole_that_is_not_solved_is_not_called_a_funnel():
    with quietly():
        samples = mcjax.infer(KEY, Target(gamma_pole, 1.0, args=(1.2, 0.0)), max_evaluations=10**6)
    assert not samples.reliable
    assert "funnel" not in str(samples.problems)
    assert "constraints" in str(samples.problems + samples.notes)
