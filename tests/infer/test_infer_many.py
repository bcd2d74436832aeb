import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_covers
from scipy import special, stats

import mcjax

KEY = jax.random.key(0)


def poisson(rate, counts, mask, prior_rate):
    return jnp.sum(mask * (counts * jnp.log(rate) - rate)) - prior_rate * rate


def poisson_target(counts, mask):
    return mcjax.Target(
        poisson, 1.0, args=(counts, mask, 0.5), constraints=mcjax.constraints.positive
    )


def test_masked_data_sets_match_closed_forms_and_a_bad_one_spoils_nothing(precision):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.uniform(1, 9, (300, 1)), (300, 8)).astype(float)
    mask = np.arange(8) < rng.integers(2, 9, (300, 1))
    clean = mcjax.infer_many(KEY, poisson_target(counts, mask), in_axes=(0, 0, None))
    shape, rate = (mask * counts).sum(axis=1) + 1, mask.sum(axis=1) + 0.5
    values, error = clean.values, 4 / np.sqrt(1000)
    assert clean.reliable.all()
    assert clean.retried.mean() < 0.05
    assert np.all(abs(values["mean"] - shape / rate) < error * np.sqrt(shape) / rate)
    levels = stats.gamma.cdf(values["quantiles"], shape[:, None], scale=1 / rate[:, None])
    assert np.all(abs(levels - [0.05, 0.5, 0.95]) < error * np.sqrt([0.0475, 0.25, 0.0475]))
    missed_by = abs(values["log_evidence"] - special.gammaln(shape) + shape * np.log(rate))
    assert_covers(missed_by < stats.t.ppf(0.975, 15) * values["log_evidence_stderr"])

    counts[17, 0] = np.nan
    with pytest.warns(mcjax.ReliabilityWarning, match="1 of 300 data sets.*number 17.*NaN"):
        spoilt = mcjax.infer_many(KEY, poisson_target(counts, mask), in_axes=(0, 0, None))
    assert [bool(sentences) for sentences in spoilt.problems] == list(~spoilt.reliable)
    assert np.isnan(spoilt.values["mean"][17])
    np.testing.assert_array_equal(
        np.delete(spoilt.values["mean"], 17), np.delete(values["mean"], 17)
    )


def two_bumps(x, second):
    gap, width = second
    return jnp.logaddexp(-(x**2) / 2, -(((x - gap) / width) ** 2) / 2 - jnp.log(width))


def test_hard_data_sets_are_retried_and_keep_sees_both_routes():
    seconds = np.array([[0.0, 12.0, -40.0, 30.0], [1.0, 1.0, 1.0, 5000.0]])
    result = mcjax.infer_many(
        KEY,
        mcjax.Target(two_bumps, 0.0, args=(seconds,)),
        in_axes=1,
        keep=lambda samples: samples.expect(lambda x: x),
    )
    assert list(result.retried) == [False, True, True, True]
    assert result.values.reliable.all()
    assert np.all(abs(result.values.value - seconds[0] / 2) < 5 * result.values.stderr)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"axis 0 of args\[2\].*None"),
        ({"in_axes": (0, 0)}, "each of the 3 args"),
        ({"in_axes": (0, 1, None)}, r"number of data sets, not \[3, 4\]"),
        ({"in_axes": (0, 0, None), "keep": lambda samples: samples.draws}, "resample"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mcjax.infer_many(KEY, poisson_target(np.ones((3, 4)), np.ones((3, 4))), **options)


@pytest.mark.slow
def test_targets_built_under_vmap_match_separate_fits():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(3, 60, 1)), rng.integers(2, size=(3, 60))
    result = mcjax.infer_many(KEY, jax.vmap(mcjax.glm.logistic_regression)(X, y))
    alone = mcjax.infer(KEY, mcjax.glm.logistic_regression(X[2], y[2]))
    assert np.all(abs(result.values["mean"][2] - alone.mean()) < 4 * alone.std() / np.sqrt(800))
