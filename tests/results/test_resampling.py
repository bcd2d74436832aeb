import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mcjax
from mcjax._engine.arrays import on_host_if_concrete
from mcjax._results import resampling
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh

KEYS = jax.random.split(jax.random.key(0), 20_000)
WEIGHTS = np.array([0.4, 0.3, 0.2, 0.1])


def samples_with(weights):
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    return on_host_if_concrete(weigh)(np.arange(len(weights)), log_weights, Origin("given", 0))


def mean_counts(indices):
    counts = (np.asarray(indices)[:, :, None] == np.arange(4)).sum(axis=1)
    return counts.mean(axis=0), counts.std(axis=0) / np.sqrt(len(counts))


@pytest.mark.parametrize("method", resampling.SCHEMES)
def test_each_item_is_taken_in_proportion_to_its_weight(method):
    samples = samples_with(WEIGHTS)
    indices = jax.jit(jax.vmap(lambda key: samples.resample(key, 7, method=method)))(KEYS)
    mean, error = mean_counts(indices)
    assert np.all(abs(mean - 7 * WEIGHTS) < 4 * error)
    # The order is random, so the first draw alone is a fair one.
    mean, error = mean_counts(indices[:, :1])
    assert np.all(abs(mean - WEIGHTS) < 4 * error)


def test_without_replacement_has_the_right_inclusion_probabilities():
    samples = samples_with(WEIGHTS)
    indices = jax.jit(jax.vmap(lambda key: samples.resample(key, 2, replace=False)))(KEYS)
    assert np.all(indices[:, 0] != indices[:, 1])
    mean, error = mean_counts(indices)
    assert np.all(abs(mean - [0.8, 0.6, 0.4, 0.2]) < 4 * error)


def test_without_replacement_warns_or_refuses_when_it_cannot_be_fair():
    with pytest.warns(mcjax.ReliabilityWarning, match=r"max\(weight\) is 1.20"):
        assert 0 in samples_with(WEIGHTS).resample(KEYS[0], 3, replace=False)
    with pytest.raises(ValueError, match="from the 2 that have weight"):
        samples_with([1.0, 1.0, 0.0, 0.0]).resample(KEYS[0], 3, replace=False)
    with pytest.raises(ValueError, match="nothing to resample"):
        samples_with([0.0, 0.0]).resample(KEYS[0], 3)


def test_millions_of_float32_weights_are_resampled_exactly(float32):
    weights = jnp.asarray(np.tile(np.float32([1, 1, 0]), 1_000_000))
    indices = jax.jit(resampling.systematic, static_argnums=2)(KEYS[0], weights, 3_000_000)
    counts = np.bincount(indices, minlength=3_000_000).reshape(-1, 3)
    assert len(counts) == 1_000_000
    assert not counts[:, 2].any()
    assert set(np.unique(counts[:, :2])) == {1, 2}


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    weights=arrays(float, st.integers(1, 40), elements=st.just(0.0) | st.floats(1e-9, 1e3)).filter(
        np.any
    ),
    n=st.integers(1, 60),
    seed=st.integers(0, 100),
)
def test_no_scheme_takes_a_zero_weight_and_systematic_counts_are_within_one(weights, n, seed):
    rng = np.random.default_rng(seed)
    for scheme in resampling.SCHEMES.values():
        indices = scheme(rng, weights, n)
        assert len(indices) == n
        assert np.all(weights[indices] > 0)
    counts = np.bincount(resampling.systematic(rng, weights, n), minlength=len(weights))
    assert np.all(abs(counts - n * weights / weights.sum()) < 1 + 1e-9)
    n = min(n, np.count_nonzero(weights))
    distinct = resampling.without_replacement(rng, weights, n)
    assert len(set(distinct)) == n
    assert np.all(weights[distinct] > 0)
