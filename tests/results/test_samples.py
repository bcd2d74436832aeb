import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from assertions import assert_agrees
from jax.scipy.stats import norm
from scipy import stats

import mcjax
from mcjax._engine.arrays import on_host_if_concrete
from mcjax._results.origin import Origin
from mcjax._results.samples import weigh

KEY = jax.random.key(0)
GRID = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


def given(draws, log_weights=0 * GRID, **origin):
    return on_host_if_concrete(weigh)(
        draws, log_weights, Origin("importance sampling", 4000, **origin)
    )


def test_the_table_reads_at_a_glance():
    beta = np.stack([1000 + 50 * GRID, (5 + 2 * GRID) / 1000], 1)
    draws = {"beta": beta, "group": {"sd": 3 + 2 * GRID}}
    samples = given(draws, np.full(4000, 1.5), evidence_error=np.float64(0.01))
    assert repr(samples).splitlines() == [
        "Importance sampling: 4,000 draws, 4,000 evaluations",
        "",
        "             mean       sd       5%      50%      95%      mcse",
        "beta[0]    1000.0     50.0    917.8   1000.0   1082.2      0.79",
        "beta[1]   0.00500  0.00200  0.00171  0.00500  0.00829  0.000032",
        "group.sd     3.00     2.00    -0.29     3.00     6.29     0.032",
        "",
        "log evidence 1.500 ± 0.010",
        "ESS 4,000, least ESS 4,000",
        "Reliable.",
    ]


def test_a_summary_becomes_a_frame_and_long_ones_are_abridged():
    samples = given(GRID[:, None] + np.arange(100))
    frame = samples.summary().to_pandas()
    pd.testing.assert_frame_equal(frame, pd.DataFrame(samples.summary()))
    np.testing.assert_allclose(frame["mean"], np.arange(100), atol=1e-9)
    assert frame.index[-1] == "x[99]"
    assert "... 80 more" in repr(samples)
    assert len(repr(samples).splitlines()) < 30


def test_wide_draws_give_the_same_statistics_a_block_at_a_time(monkeypatch):
    rng = np.random.default_rng(0)
    draws = {"a": rng.normal(size=4000), "b": rng.exponential(size=(4000, 2, 4))}
    samples = given(draws, 0.3 * rng.normal(size=4000), num_replicates=8)

    def statistics():
        table = samples.summary().to_pandas().to_numpy()
        return samples.mean(), samples.std(), samples.quantile([0.1, 0.5]), samples.least_ess, table

    whole = statistics()
    monkeypatch.setattr("mcjax._results.averages._MOST_ENTRIES_AT_ONCE", 3 * 4000)
    jax.tree.map(np.testing.assert_allclose, statistics(), whole)


def test_names_stay_text_in_html():
    page = given({"<b>$x$&{y}": GRID})._repr_html_()
    assert "&lt;b&gt;$x$&amp;{y}" in page
    assert "<b>" not in page
    assert "Reliable." in page


def test_quantiles_use_the_weights_and_put_their_axis_first():
    samples = given(
        {"x": np.stack([2 * GRID, -2 * GRID], 1)}, norm.logpdf(2 * GRID, 1) - norm.logpdf(GRID)
    )
    levels = np.array([0.05, 0.5, 0.9])
    expected = np.stack([stats.norm.ppf(levels, 1), stats.norm.ppf(levels, -1)], 1)
    np.testing.assert_allclose(samples.quantile(levels)["x"], expected, atol=2e-3)
    np.testing.assert_allclose(samples.std()["x"], 1, atol=2e-3)
    with pytest.raises(ValueError, match="between 0 and 1"):
        samples.quantile(95)


def test_one_dominant_weight_is_unreliable():
    samples = given(GRID[:1000], np.append(np.random.default_rng(0).normal(size=999), 800))
    assert samples.ess == pytest.approx(1)
    assert not samples.reliable
    assert samples.pareto_k > 0.7


def test_expect_checks_the_tail_of_f_though_the_weights_are_even():
    samples = given(stats.cauchy.rvs(size=4000, random_state=1))
    with pytest.warns(mcjax.ReliabilityWarning, match="Pareto k of f·w"):
        assert not samples.expect(jnp.abs).reliable
    assert "too heavy for a mean" in repr(samples)
    assert_agrees(samples.expect(lambda x: x > 30), stats.cauchy.sf(30))


def test_an_event_that_no_draw_hit_is_not_declared_impossible():
    with pytest.warns(mcjax.ReliabilityWarning, match="tail_probability"):
        assert_agrees(given(GRID).expect(lambda x: x > 6), stats.norm.sf(6))
    assert_agrees(given(GRID).expect(lambda x: x < 6), stats.norm.cdf(6))


def test_f_may_be_undefined_only_where_there_is_no_weight():
    positive = given(GRID, np.where(GRID > 0, 0, -np.inf))
    assert_agrees(positive.expect(jnp.log), -(np.euler_gamma + np.log(2)) / 2)
    with pytest.warns(mcjax.ReliabilityWarning, match="NaN or infinite at 2000 draws"):
        given(GRID).expect(jnp.log)


def test_intervals_from_replicates_use_students_t():
    estimate = given(np.random.default_rng(0).permutation(GRID), num_replicates=8).expect(
        lambda x: x
    )
    assert estimate.interval(0.9)[1] == pytest.approx(
        estimate.value + stats.t.ppf(0.95, 7) * estimate.stderr
    )


def normal_mean(mu, y, mask):
    return jnp.sum(mask * norm.logpdf(y, mu)) + norm.logpdf(mu, 0, 3)


def test_reweighting_by_a_new_observation_matches_a_refit():
    y = np.array([0.3, 1.9, 1.1, 2.6])
    before = mcjax.infer(KEY, mcjax.Target(normal_mean, 0.0, args=(y, [1, 1, 1, 0])))
    refit = mcjax.infer(jax.random.key(1), mcjax.Target(normal_mean, 0.0, args=(y, [1, 1, 1, 1])))
    after = before.reweight(lambda mu: norm.logpdf(y[3], mu))
    assert after.num_replicates == before.num_replicates
    for samples in (after, refit):
        assert_agrees(samples.log_evidence, stats.multivariate_normal(cov=np.eye(4) + 9).logpdf(y))
        assert_agrees(samples.expect(lambda mu: mu), y.sum() / (4 + 1 / 9))
    with pytest.warns(mcjax.ReliabilityWarning, match="refit"):
        assert not before.reweight(lambda mu: norm.logpdf(40.0, mu)).reliable
    with pytest.raises(ValueError, match="one scalar for each draw"):
        before.reweight(lambda mu: norm.logpdf(y, mu))


def test_a_function_that_cannot_be_traced_is_explained():
    with pytest.raises(TypeError, match="f passes an argument to NumPy"):
        given(GRID).expect(lambda x: np.exp(x))
    with pytest.raises(TypeError, match="log_factor uses a Python `if`"):
        given(GRID).reweight(lambda x: x if x > 0 else 0.0)
