"""`map` and `hdi`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees
from scipy import optimize, stats

from mcjax._results.origin import Origin
from mcjax._results.samples import weigh
from mcjax._results.verdict import problem


def weighted(draws, log_weights, **origin):
    with np.errstate(all="ignore"):
        return weigh(draws, log_weights, Origin("importance sampling", len(log_weights), **origin))


def gamma_three(size=40_000, **origin):
    x = np.random.default_rng(0).exponential(4, size)
    log_weights = stats.gamma.logpdf(x, 3) - stats.expon.logpdf(x, scale=4)
    return weighted({"x": x, "both": np.outer(x, [1, -2])}, log_weights, **origin)


def test_map_keeps_the_weights_the_evidence_and_the_verdict():
    samples = gamma_three(checks=(problem(np.True_, "Doubtful."),))
    mapped = samples.map(lambda p: {"root": jnp.sqrt(p["x"]), "large": p["x"] > 3})
    assert mapped.weights is samples.weights
    assert mapped.log_evidence is samples.log_evidence
    assert mapped.problems == ("Doubtful.",)
    np.testing.assert_allclose(mapped.draws["root"], np.sqrt(samples.draws["x"]))
    assert mapped.summary()["mean"]["large"] == pytest.approx(
        stats.gamma.sf(3, 3), abs=2 / samples.ess**0.5
    )


def test_mapped_draws_can_be_reweighted():
    doubled = gamma_three().map(lambda p: 2 * p["x"])
    assert_agrees(doubled.reweight(lambda x: -x / 2).expect(lambda x: x), 3.0)


def test_only_what_is_unchanged_keeps_its_labels():
    samples = gamma_three(100, names=("up", "down", "size"))
    assert list(samples.map(lambda p: p | {"y": p["x"] ** 2}).summary()["mean"]) == [
        *("up", "down", "size", "y")
    ]
    assert list(samples.map(lambda p: p | {"x": p["x"] ** 2}).summary()["mean"])[-1] == "x"
    assert list(samples.map(lambda p: p["x"], names=["x²"]).summary()["mean"]) == ["x²"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.map(3), "f must be a function"),
        (lambda s: s.map(lambda p: None), "must return an array"),
        (lambda s: s.map(lambda p: np.exp(p["x"])), "NumPy"),
        (lambda s: s.map(lambda p: p["both"], names=["a"]), "2 distinct labels"),
        (lambda s: s.hdi(95), "level must lie"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(gamma_three(100))


def test_hdi_is_the_shortest_interval():
    samples, exact = gamma_three(), stats.gamma(3)
    below = optimize.minimize_scalar(lambda p: exact.ppf(p + 0.9) - exact.ppf(p), bounds=(0, 0.1)).x
    ends = samples.hdi(0.9)
    # The ends converge as the cube root of the ESS, and the mass between them as its square root.
    np.testing.assert_allclose(
        ends["x"], exact.ppf([below, below + 0.9]), atol=3 / samples.ess ** (1 / 3)
    )
    assert np.diff(exact.cdf(ends["x"])) == pytest.approx(0.9, abs=4 * 0.3 / samples.ess**0.5)
    np.testing.assert_allclose(ends["both"][:, 1], -2 * ends["x"][::-1])


def test_hdi_takes_ties_and_ignores_draws_without_weight():
    x = np.array([0, 1, 1, 1, 2, 2, 9, np.nan, -50.0, 30])
    samples = weighted(x, np.where(np.arange(10) < 7, 0.0, -np.inf), smooth=False)
    assert samples.hdi(0.4).tolist() == [1, 1]
    assert samples.hdi(5 / 7).tolist() == [1, 2]
    assert samples.hdi(0.99).tolist() == [0, 9]


def test_both_run_under_jit_and_on_a_batch():
    one = gamma_three(200)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), one)
    ends = jax.jit(lambda s: s.map(lambda p: p["x"] + 1).hdi())(batch)
    np.testing.assert_allclose(ends, np.stack([one.hdi()["x"] + 1] * 2))
