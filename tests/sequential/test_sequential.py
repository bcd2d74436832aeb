"""Sequential importance sampling, against a Kalman filter and a hidden Markov model."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import mcjax
from mcjax import sequential
from mcjax._rejection import learning

KEY = jax.random.key(0)
DECAY, NOISE = 0.9, 1.0


def start(key, noise):
    return jax.random.normal(key)


def step(key, x, seen, noise):
    x = DECAY * x + jax.random.normal(key)
    return x, norm.logpdf(seen["now"], x, noise)


def features(x, proposed, seen, noise):
    return proposed**2, proposed * seen["next"]


def rich_features(x, proposed, seen, noise):
    now, expected = seen["now"], DECAY * x
    return (now - proposed) ** 2, (now - expected) ** 2


MODEL = sequential.Model(start, step, args=(NOISE,))


def series(length, seed=0):
    rng = np.random.default_rng(seed)
    x, ys = rng.normal(), []
    for _ in range(length):
        x = DECAY * x + rng.normal()
        ys.append(x + NOISE * rng.normal())
    return {"now": np.array(ys), "next": np.append(ys[1:], DECAY**2 * ys[-1])}


def kalman(ys):
    """The log-evidence, the filtered means and the smoothed means."""
    mean, variance, log_evidence, means, variances = 0.0, 1.0, 0.0, [], []
    for y in ys:
        mean, variance = DECAY * mean, DECAY**2 * variance + 1
        log_evidence += stats.norm.logpdf(y, mean, np.sqrt(variance + NOISE**2))
        gain = variance / (variance + NOISE**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        means.append(mean)
        variances.append(variance)
    smoothed = means.copy()
    for t in reversed(range(len(ys) - 1)):
        gain = DECAY * variances[t] / (DECAY**2 * variances[t] + 1)
        smoothed[t] += gain * (smoothed[t + 1] - DECAY * means[t])
    return log_evidence, np.array(means), np.array(smoothed)


def assert_close(estimate, truth, errors=4.5):
    assert estimate.reliable
    np.testing.assert_array_less(np.abs(estimate.value - truth), errors * estimate.stderr)


def test_particle_filter_matches_kalman_filter_and_smoother():
    data = series(30)
    log_evidence, filtered, smoothed = kalman(data["now"])
    result = sequential.importance_sample(
        KEY, MODEL, data, 20_000, resample=True, num_replicates=40, keep_paths=True
    )
    assert_close(result.log_evidence, log_evidence)
    assert_close(result.filtered, filtered)
    assert_close(result.paths.expect(lambda path: path), smoothed)
    assert "Particle filter: 20,000 particles, 30 steps" in repr(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_plain_sampler_is_right_on_a_short_series_and_flagged_on_a_long_one():
    data = series(4)
    log_evidence, filtered, _ = kalman(data["now"])
    result = sequential.importance_sample(KEY, MODEL, data, 20_000)
    assert_close(result.log_evidence, log_evidence)
    assert_close(result.filtered, filtered)
    with pytest.warns(mcjax.ReliabilityWarning, match="effective sample size fell"):
        sequential.importance_sample(jax.random.key(1), MODEL, series(60), 1000)


@pytest.mark.parametrize(
    ("method", "chosen"),
    [("choose", features), pytest.param("reject", rich_features, marks=pytest.mark.slow)],
)
def test_learning_helps_and_a_bad_acceptor_is_still_unbiased(method, chosen, float32, request):
    if method == "reject":
        request.getfixturevalue("strict")  # which slows everything down
    keys = iter(jax.random.split(jax.random.key(0), 4))
    data, training = series(6), [series(40, 1)]
    log_evidence, filtered, _ = kalman(data["now"])
    acceptor = sequential.learn_acceptor(next(keys), MODEL, training, chosen, method=method)
    acceptor = pickle.loads(pickle.dumps(acceptor))
    base = sequential.importance_sample(next(keys), MODEL, data, 50_000)
    learned = sequential.importance_sample(next(keys), MODEL, data, 50_000, acceptor=acceptor)
    assert learned.ess > 2 * base.ess
    assert "learned terms kept" in repr(acceptor)
    wrong = jax.tree.map(lambda leaf: -0.2 * leaf, acceptor)
    misled = sequential.importance_sample(next(keys), MODEL, data, 50_000, acceptor=wrong)
    assert misled.ess < learned.ess
    for result in learned, misled:
        assert_close(result.log_evidence, log_evidence)
        assert_close(result.filtered, filtered)


@pytest.mark.slow
def test_the_regression_finds_the_ideal_lookahead_whatever_the_scale_of_the_features():
    def badly_scaled(x, proposed, seen, noise):
        return {"a": 1e6 * proposed**2 + 1e7, "b": 1e-6 * proposed * seen["next"], "unused": x}

    training = [series(40, seed) for seed in range(8)]
    acceptor = sequential.learn_acceptor(KEY, MODEL, training, badly_scaled, window=2)
    # ln p(next y | x) = −(y − 0.9x)² / (2 · (1 + noise²)), up to terms free of x.
    ideal = np.array([-(DECAY**2) / 2, DECAY, 0.0]) / (1 + NOISE**2)
    np.testing.assert_allclose(acceptor.coefficients * [1e6, 1e-6, 1], ideal, atol=0.04)
    with pytest.raises(ValueError, match="entry 1 was NaN"):
        sequential.learn_acceptor(KEY, MODEL, training, lambda x, z, y, noise: (z, jnp.log(z)))


@pytest.mark.parametrize("logits", [[0, 0, 0], [4, -3, 0], [-9, -9, -9], [np.nan, np.inf, -np.inf]])
@pytest.mark.parametrize("method", ["choose", "reject"])
def test_each_rule_restores_the_proposal_whatever_the_scores(method, logits):
    rng, count, proposal = np.random.default_rng(0), 200_000, np.array([0.2, 0.3, 0.5])
    drawn = rng.choice(3, (count, 4), p=proposal)
    scores = np.array(logits, float)[drawn]
    if method == "choose":
        masses = np.full(drawn.shape, 0.25)
        index, correction = CHOOSE(rng.random(count), masses, scores)
    else:
        index, correction = REJECT(rng.random((count, 3)), np.full((count, 2), 0.5), scores, 2.0)
    terms = np.exp(correction)[:, None] * np.eye(3)[drawn[np.arange(count), index]]
    error = terms.std(axis=0) / np.sqrt(count)
    np.testing.assert_array_less(np.abs(terms.mean(axis=0) - proposal), 4 * error)


CHOOSE = jax.jit(jax.vmap(learning.choose))
REJECT = jax.jit(jax.vmap(learning.reject, (0, 0, 0, None)))


def test_discrete_pytree_states_match_the_forward_algorithm(strict):
    emission, ys = np.array([[0.8, 0.2], [0.0, 1.0]]), [1, 1, 0, 1, 1, 0, 0, 1]

    def flip(key, state, y, table):
        on = state["on"] ^ jax.random.bernoulli(key, 0.3)
        return {"on": on, "age": state["age"] + 1}, jnp.log(table[on.astype(int), y])

    model = sequential.Model(lambda key, table: {"on": False, "age": 0}, flip, args=(emission,))
    result = sequential.importance_sample(
        jax.random.PRNGKey(0), model, pd.Series(ys), 1e4 + 1, resample=True
    )
    forward = np.array([1.0, 0.0])
    for y in ys:
        forward = forward @ np.array([[0.7, 0.3], [0.3, 0.7]]) * emission[:, y]
    assert result.final.weights.size == 10_010
    assert_close(result.log_evidence, np.log(forward.sum()))
    assert_close(result.final.expect(lambda state: state["on"]), forward[1] / forward.sum())


@pytest.mark.slow
def test_error_bars_cover_under_jit_and_vmap_and_the_filter_lowers_for_cuda(float32):
    data = series(10)
    log_evidence, filtered, _ = kalman(data["now"])

    def run(key):
        result = sequential.importance_sample(key, MODEL, data, 2000, resample=True)
        return result.log_evidence.interval(), result.filtered.interval(), result.reliable

    (low, high), (lows, highs), reliable = jax.jit(jax.vmap(run))(jax.random.split(KEY, 200))
    assert reliable.mean() > 0.95
    # Three binomial standard errors are 0.046.
    assert ((low < log_evidence) & (log_evidence < high)).mean() > 0.904
    assert 0.904 < ((lows < filtered[None]) & (filtered[None] < highs)).mean() < 0.99
    jax.export.export(jax.jit(run), platforms=["cuda"])(KEY)


def test_outliers_and_nan_are_reported_with_their_step():
    data = series(30)
    options = {"resample": True, "num_replicates": 40, "keep_paths": True}
    for value, message in (25.0, "At step 7 the effective"), (np.nan, "zero weight at step 7"):
        data["now"][7] = value
        with pytest.warns(mcjax.ReliabilityWarning, match=message):
            result = sequential.importance_sample(KEY, MODEL, data, 20_000, **options)
        assert not result.filtered.reliable
    assert result.log_evidence.value == -np.inf
    assert "first at step 7" in result.notes[0]


def test_a_changed_global_is_not_served_from_stale_compiled_code():
    gain = 1.0
    model = sequential.Model(lambda key: 0.0, lambda key, x, y: (x, gain * y))
    assert float(sequential.importance_sample(KEY, model, [1.0], 200).log_evidence) == 1.0
    gain = 2.0
    assert float(sequential.importance_sample(KEY, model, [1.0], 200).log_evidence) == 2.0


@pytest.mark.parametrize(
    ("bad_step", "observations", "message"),
    [
        (lambda key, x, y: x, [1.0], r"the pair \(next_state, log_weight\)"),
        (lambda key, x, y: (x, jnp.zeros(2)), [1.0], "scalar log-weight"),
        (lambda key, x, y: (jnp.zeros(2), y), [1.0], r"like the one from start, float64\[\]"),
        (lambda key, x, y: (x, y), [], "one entry for each step"),
        (lambda key, x, y: (x, y), {"a": [1.0], "b": [1.0, 2.0]}, "one entry for each step"),
    ],
)
def test_mistakes_in_the_model_are_named(bad_step, observations, message):
    model = sequential.Model(jax.random.normal, bad_step)
    with pytest.raises((TypeError, ValueError), match=message):
        sequential.importance_sample(KEY, model, observations, 100)


def test_mistakes_in_training_are_named():
    data = series(5)
    with pytest.raises(ValueError, match=r"pass \[observations\]"):
        sequential.learn_acceptor(KEY, MODEL, data, features)
    with pytest.raises(ValueError, match="method must be"):
        sequential.learn_acceptor(KEY, MODEL, [data], features, method="paper")
    with pytest.raises(TypeError, match="acceptor must come from"):
        sequential.importance_sample(KEY, MODEL, data, 100, acceptor=features)


@pytest.mark.slow
def test_a_long_series_is_right_or_flagged_and_its_filtered_means_stay_reliable(float32):
    data = series(2000)
    log_evidence, filtered, _ = kalman(data["now"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcjax.ReliabilityWarning)
        result = sequential.importance_sample(KEY, MODEL, data, 10_000, resample=True)
    if result.reliable:
        assert_close(result.log_evidence, log_evidence)
    low, high = result.filtered.interval()
    assert result.filtered.reliable
    assert ((low < filtered) & (filtered < high)).mean() > 0.92
