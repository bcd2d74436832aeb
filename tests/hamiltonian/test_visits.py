"""Chains may answer for a posterior with several peaks only if they have weighed them all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees
from jax.scipy.stats import norm

import mcjax
from mcjax._core.target import as_density
from mcjax._hamiltonian.bridge import Bridge
from mcjax._hamiltonian.descent import started_apart
from mcjax._hamiltonian.sampling import Sampled
from mcjax._hamiltonian.visits import has_weighed
from mcjax._importance.population import adapt
from mcjax._objectives.joint import JointDensity
from mcjax._optimize.peaks import Peak

DIM, SHARE = 5, 0.2


def two_peaks(x, centre, width):
    parts = norm.logpdf(x).sum(), norm.logpdf(x, centre, width).sum()
    return jnp.logaddexp(np.log(1 - SHARE) + parts[0], np.log(SHARE) + parts[1])


def target_with(distance, width):
    return mcjax.Target(two_peaks, np.zeros(DIM), args=(distance * np.eye(DIM)[0], width))


@pytest.mark.parametrize(
    ("distance", "width", "guessed_width"),
    [(9.0, 1.0, 1.0), (1.0, 0.05, 0.05), (9.0, 1.0, 0.01)],
    ids=["beyond the draws", "a spike among them", "badly fitted"],
)
@pytest.mark.parametrize("is_visited", [True, False])
def test_exact_draws_pass_and_those_of_one_mode_fail(distance, width, guessed_width, is_visited):
    rng, centre = np.random.default_rng(0), distance * np.eye(DIM)[0]
    density = JointDensity(as_density(target_with(distance, width)), has_hessians=False)
    z = rng.standard_normal((4096, DIM))
    z = np.where(rng.random((4096, 1)) < SHARE * is_visited, centre + width * z, z)
    sampled = Sampled(z.reshape(4, -1, DIM), density.values(z).reshape(4, -1), np.empty(0))
    span = Bridge(0.0 if is_visited else np.log(1 - SHARE), 0.01, 1000.0, 0.0)
    peaks = [
        Peak(0 * centre, 0.0, np.eye(DIM), True, None),
        Peak(centre, 0.0, guessed_width * np.eye(DIM), True, None),
    ]
    assert has_weighed(rng, density, sampled, span, peaks) == is_visited


@pytest.mark.parametrize(("distance", "route"), [(4.0, "Hamiltonian chains"), (14.0, None)])
def test_when_no_proposal_will_do_chains_answer_if_they_can_cross(distance, route, monkeypatch):
    monkeypatch.setattr("mcjax._methods.importance._fault", lambda *_, **__: "it was told to")
    monkeypatch.setattr("mcjax._methods.importance._ATTEMPTS", 1)
    monkeypatch.setattr("mcjax._methods.smc._MOST_COMPONENTS", 0)
    with pytest.warns(mcjax.ReliabilityWarning) if route is None else np.errstate():
        samples = mcjax.infer(jax.random.key(0), target_with(distance, 1.0), ess=1000)
    assert samples.reliable == (route is not None)
    if route is not None:
        assert samples.route == route
        assert "cut short" not in " ".join(samples.notes)
        assert_agrees(samples.expect(lambda x: x[0]), SHARE * distance)


def test_the_floor_does_not_answer_from_a_mode_that_the_search_has_outdone(monkeypatch):
    def log_density(x):
        return jnp.logaddexp(norm.logpdf(x).sum(), 12 + norm.logpdf(x, 1000.0).sum())

    def from_init_alone(rng, objective):
        objective.starts = objective.starts[:1]
        return started_apart(rng, objective)

    def adapt_at_length(rng, objective, *others):
        objective.meter.announce(1e12)
        return adapt(rng, objective, *others)

    monkeypatch.setattr("mcjax._hamiltonian.descent.started_apart", from_init_alone)
    monkeypatch.setattr("mcjax._methods.importance.adapt", adapt_at_length)
    target = mcjax.Target(log_density, np.zeros(2))
    samples = mcjax.infer(jax.random.key(0), target, ess=1000, starts=[np.full(2, 1000.0)])
    assert samples.routes[-2].reason == "chains cannot weigh separate modes"
    assert_agrees(samples.log_evidence, 12.0, 1e-4)


def test_chains_that_differ_only_in_their_spread_have_settled_apart():
    def log_density(x):
        return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, 0, 2.0).sum())

    target, starts = mcjax.Target(log_density, np.ones(200)), [np.full(200, 2.0)]
    with pytest.warns(mcjax.ReliabilityWarning, match="settled in separate regions"):
        mcjax.infer(jax.random.key(0), target, ess=1000, method="chains", starts=starts)
