"""No guess costs much, no method's failure is the end, and a user may name the method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees, quietly
from jax.scipy.stats import norm
from latent_parts import target_of, task_for

import mcjax
from benchmarks.verdict import hierarchies
from mcjax._engine.meter import BudgetSpent
from mcjax._infer.plan import make_plan

KEY = jax.random.key(0)
NORMAL = mcjax.Target(lambda x: norm.logpdf(x, 1.0).sum(), np.zeros(3))


def spent(samples):
    return [(route.name, route.reason) for route in samples.routes if route.num_evaluations]


def test_a_large_model_goes_to_chains_before_any_hessian_is_compiled(monkeypatch):
    monkeypatch.delattr("mcjax._core.evaluator._hessian_program")
    target = mcjax.Target(lambda x: norm.logpdf(x, 1.0).sum(), np.zeros(500))
    samples = mcjax.infer(KEY, target, ess=1000)
    assert spent(samples) == [("Hamiltonian chains", None)]
    assert samples.routes[-2].reason == "chains were cheaper"
    assert_agrees(samples.log_evidence, 0.0, 1e-6)


def test_an_easy_model_compiles_no_chains(monkeypatch):
    monkeypatch.delattr("mcjax._hamiltonian.flights._program")
    assert spent(mcjax.infer(KEY, NORMAL)) == [("importance sampling", None)]


def test_a_method_resumes_unchanged_when_the_floor_fails(monkeypatch):
    undisturbed = mcjax.infer(KEY, NORMAL)
    monkeypatch.setattr("mcjax._infer.race._GRACE", 0.0)
    monkeypatch.setattr("mcjax._infer.race._SHARE", 0.0)
    monkeypatch.setattr("mcjax._results.policy.MOST_MOVES_PER_EFFECTIVE_DRAW", 0)
    samples = mcjax.infer(KEY, NORMAL)
    assert spent(samples) == [
        ("Hamiltonian chains", "the chains mixed too slowly"),
        ("importance sampling", None),
    ]
    assert sum(route.num_evaluations for route in samples.routes) == samples.num_evaluations
    assert samples.reliable
    assert np.array_equal(samples.draws, undisturbed.draws)


def test_a_method_that_breaks_gives_way(forgiving, monkeypatch):
    monkeypatch.setattr("mcjax._methods.importance.find_modes", lambda *_: [][0])
    samples = mcjax.infer(KEY, NORMAL, ess=1000)
    assert [route.reason for route in samples.routes[-2:]] == ["it raised IndexError", None]
    assert samples.reliable
    assert_agrees(samples.expect(lambda x: x), 1.0)


def test_the_default_budget_counts_work(monkeypatch):
    monkeypatch.setattr("mcjax._results.budget._PATIENCE", 1e5)
    monkeypatch.setattr("mcjax._results.budget._FEWEST_GRADIENTS", 0)
    with quietly():
        assert "The default budget ran out" in " ".join(mcjax.infer(KEY, NORMAL).problems)
    assert mcjax.infer(KEY, NORMAL, max_evaluations=10**6).reliable


@pytest.mark.parametrize(
    ("method", "route"),
    [
        ("marginal", "latents integrated out"),
        ("importance", "importance sampling"),
        ("chains", "Hamiltonian chains"),
        pytest.param("smc", "sequential Monte Carlo", marks=pytest.mark.slow),
    ],
)
def test_a_named_method_is_the_only_one(method, route):
    def log_density(p):
        prior = norm.logpdf(p["log_scale"], 0, 0.2)
        return prior + norm.logpdf(p["u"], 0, jnp.exp(p["log_scale"])).sum()

    target = mcjax.Target(log_density, {"log_scale": 0.0, "u": np.zeros(3)})
    samples = mcjax.infer(KEY, target, ess=1000, method=method)
    assert spent(samples) == [(route, None)]
    assert_agrees(samples.log_evidence, 0.0, 1e-6)


def test_a_method_that_cannot_apply_is_refused():
    with pytest.raises(ValueError, match=r"one of \['marginal'.*not 'nuts'"):
        mcjax.infer(KEY, NORMAL, method="nuts")
    with pytest.raises(ValueError, match="no leaves are latent"):
        mcjax.infer(KEY, NORMAL, method="marginal")
    estimated = hierarchies.estimated(np.random.default_rng(0), 3).target
    with pytest.raises(ValueError, match="needs gradients"):
        mcjax.infer(KEY, estimated, method="chains")


def test_a_marginal_starts_from_the_chains_only_if_init_is_wild():
    target, _ = target_of(40, lambda u: u)
    bulk = np.append(0.2, np.zeros(40))
    for log_scale, is_wild in ((0.0, False), (8.0, True)):
        task = task_for(target)
        task.starts[0, 0] = log_scale
        moved = make_plan(task)[1].objective().moved_to(bulk)
        assert (moved.starts.tolist() if moved else None) == ([[0.2]] if is_wild else None)


def test_chains_under_way_get_what_a_search_leaves_of_the_budget(monkeypatch):
    def endless(rng, surface, *_):
        surface.meter.announce(1e10)
        raise BudgetSpent

    monkeypatch.setattr("mcjax._infer.race._SHARE", 1.0)
    monkeypatch.setattr("mcjax._methods.chains.expected_work", lambda *_: 1e11)
    monkeypatch.setattr("mcjax._methods.importance.find_modes", endless)
    samples = mcjax.infer(KEY, NORMAL, ess=1000)
    assert [route.reason for route in samples.routes[-2:]] == ["the budget ran out", None]
    assert samples.reliable
    assert_agrees(samples.expect(lambda x: x), 1.0)
