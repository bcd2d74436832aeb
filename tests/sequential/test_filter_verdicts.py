"""What a filter says about rare events, rounding and missing values."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from assertions import assert_agrees
from jax.scipy.stats import norm, poisson
from scipy import stats

import mcjax
from mcjax import sequential

KEY = jax.random.key(0)
NOISE = np.random.default_rng(0).normal(size=(3, 60))


def run(model, observations, key=KEY):
    return sequential.importance_sample(key, model, observations, 4000, resample=True)


def test_replicates_that_part_after_a_rare_switch_are_reported_with_the_step():
    def step(key, regime, y, hazard):
        regime = jnp.where(jax.random.uniform(key) < hazard, 1 - regime, regime)
        return regime, norm.logpdf(y, regime, 1.0)

    ys = NOISE[0] + (np.arange(60) >= 30)
    rare, common = (sequential.Model(lambda key, _: 0, step, args=(h,)) for h in (1e-4, 0.02))
    with pytest.warns(mcjax.ReliabilityWarning, match=r"From step [3-5]\d the 10 replicates"):
        assert run(rare, ys).filtered.reliable is False
    assert run(common, ys).filtered.reliable is True


def test_time_stamps_that_float32_merges_are_named_only_if_they_matter(float32):
    def step(key, x, seen, timescale):
        kept = jnp.exp(-jnp.abs(seen["now"] - seen["before"]) / timescale)
        x = kept * x + jnp.sqrt(1 - kept**2) * jax.random.normal(key)
        return x, norm.logpdf(seen["y"], x, 1.0)

    def filtered(times, timescale=100.0):
        model = sequential.Model(lambda key, _: jax.random.normal(key), step, args=(timescale,))
        return run(model, {"now": times[1:], "before": times[:-1], "y": NOISE[0, 1:]})

    times = np.cumsum(1 + 30 * NOISE[1] ** 2)
    stamps = 1.76e9 + times
    for given in stamps, (1000 * stamps).astype(int):
        with pytest.warns(mcjax.ReliabilityWarning, match=r"float32 .* observations\['before'\]"):
            result = filtered(given, 100 * given[0] / stamps[0])
        assert not result.filtered.reliable
        assert not result.log_evidence.reliable
    assert filtered(times).reliable
    assert filtered(1e5 + times).reliable
    assert filtered(stamps, timescale=1e14).reliable


def test_whole_seconds_are_exact_unless_step_makes_floats_of_them(float32):
    def filtered(gap):
        def step(key, x, seen):
            x = jax.random.normal(key)
            return x, norm.logpdf(seen["y"], x, jnp.sqrt(1 + jnp.abs(gap(seen))))

        stamps = 1_760_000_000 + np.cumsum(1 + 30 * NOISE[1] ** 2).astype(int)
        observations = {"now": stamps[1:], "before": stamps[:-1], "y": NOISE[0, 1:]}
        return run(sequential.Model(jax.random.normal, step), observations)

    def exact_gap(seen):
        return (seen["now"] - seen["before"]) / 10

    assert filtered(exact_gap).reliable
    assert jax.jit(lambda: filtered(exact_gap).reliable)()
    with pytest.warns(mcjax.ReliabilityWarning, match=r"float32 .* observations\['before'\]"):
        filtered(lambda seen: seen["now"] / 10 - seen["before"] / 10)


def test_large_counts_in_the_state_are_not_taken_for_rounded(float32):
    def step(key, total, y):
        total = total + jax.random.bernoulli(key)
        return total, poisson.logpmf(total - 1e6, y)

    assert run(sequential.Model(lambda key: 1e6, step), np.arange(1.0, 9.0) / 2).reliable


def test_a_state_whose_steps_float32_swallows_is_named(float32):
    def step(key, x, y, origin):
        x = x + 0.1 * jax.random.normal(key)
        return x, norm.logpdf(y, x - origin, 0.5)

    def walk(origin):
        model = sequential.Model(lambda key, origin: origin + 0.0, step, args=(origin,))
        return run(model, np.cumsum(0.1 * NOISE[0]) + 0.5 * NOISE[1])

    with pytest.warns(mcjax.ReliabilityWarning, match="float32 is too coarse for the state"):
        assert not walk(5.4e6).filtered.reliable
    assert walk(5.4e3).reliable


def test_a_mean_that_is_nan_is_never_reliable():
    def step(key, x, y):
        x = jnp.where(y > 0, jnp.log(jax.random.normal(key) + 3), 0.0)
        return x, 0.0

    with pytest.warns(
        mcjax.ReliabilityWarning, match="NaN or infinite at 1 of the steps, first at step 1"
    ):
        result = run(sequential.Model(jax.random.normal, step), [0.0, 1.0, 0.0])
    assert not result.filtered.reliable
    assert result.final.reliable


def test_nullable_frames_and_masked_arrays_have_nan_for_what_is_missing():
    def step(key, x, y):
        x = jax.random.normal(key)
        return x, jnp.nansum(norm.logpdf(y, x, 1.0))

    model, ys = sequential.Model(jax.random.normal, step), np.array([[0.3, np.nan], [np.nan, 1.2]])
    truth = stats.norm.logpdf([0.3, 1.2], scale=2**0.5).sum()
    masked = np.ma.array(np.nan_to_num(ys, nan=-999), mask=np.isnan(ys))
    for observations in pd.DataFrame(ys).convert_dtypes(), masked:
        assert_agrees(run(model, observations).log_evidence, truth)
    with pytest.raises(TypeError, match="only in a unit"):
        run(model, np.array([1, 2], "timedelta64[s]"))
    series = pd.Series([1.0, 2.0], name="a")
    with pytest.raises(ValueError, match="different orders"):
        run(model, {"a": series, "b": series[::-1].rename("b")})
