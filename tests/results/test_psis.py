import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mcjax

ENGINES = {"eager": mcjax.psis, "jit": jax.jit(mcjax.psis)}
engines = pytest.mark.parametrize("psis", ENGINES.values(), ids=ENGINES)


def arviz_psis(log_weights):
    import arviz

    if hasattr(arviz, "psislw"):
        return arviz.psislw(log_weights.copy())
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)  # it takes log-likelihoods


@engines
@pytest.mark.parametrize("k", [-0.3, 0.2, 0.6, 1.1])
def test_agrees_with_arviz(psis, k, precision):
    # 3√S is whole here: ArviZ 1 rounds the tail length down, where loo and ArviZ 0 round it up.
    uniforms = np.random.default_rng(0).random(2500)
    log_weights = np.log((uniforms**-k - 1) / k)
    expected, expected_k = arviz_psis(log_weights)
    smoothed, pareto_k = psis(log_weights)
    tolerance = 1e-8 if precision == "float64" else 1e-3
    np.testing.assert_allclose(pareto_k, expected_k, atol=tolerance)
    np.testing.assert_allclose(smoothed, expected, atol=tolerance)


@engines
def test_weights_far_from_one_keep_their_ratio(psis, precision):
    smoothed, _ = psis(np.array([-2000, -2000 + np.log(3)]))
    np.testing.assert_allclose(np.exp(smoothed), [0.25, 0.75], atol=1e-4)


@engines
def test_one_dominant_weight_is_bad_and_equal_weights_are_good(psis, precision):
    log_weights = np.append(np.random.default_rng(0).normal(size=1999), 800)
    smoothed, k = psis(log_weights)
    assert k > 0.7
    assert np.exp(smoothed[-1]) == pytest.approx(1)
    assert psis(np.full(2000, 3.3))[1] == -np.inf
    assert psis(np.full(2000, -np.inf))[1] == np.inf


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    log_weights=arrays(
        float,
        st.integers(1, 300),
        elements=st.integers(-800, 800).map(lambda n: n / 16) | st.sampled_from([-np.inf, np.nan]),
    ),
    shift=st.integers(-2000, 2000),
)
def test_smoothing_keeps_zeros_order_and_total_whatever_the_shift(log_weights, shift):
    smoothed, k = map(np.asarray, mcjax.psis(log_weights))
    live = log_weights > -np.inf
    assert not np.isnan(k)
    np.testing.assert_array_equal(smoothed > -np.inf, live)
    assert np.exp(smoothed).sum() == pytest.approx(float(live.any()))
    ranked = smoothed[live][np.lexsort((smoothed[live], log_weights[live]))]
    assert np.all(np.diff(ranked) >= -1e-9)
    shifted, shifted_k = mcjax.psis(log_weights + shift)
    np.testing.assert_allclose(shifted, smoothed, atol=1e-9)
    np.testing.assert_allclose(shifted_k, k, atol=1e-9)


def test_a_matrix_is_refused():
    with pytest.raises(ValueError, match="vmap"):
        mcjax.psis(np.zeros((3, 100)))
