"""Which plan each kind of model gets, and how a plan is carried out."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from latent_parts import task_for

import mcjax
from benchmarks.verdict import hierarchies
from mcjax._infer.execution import carry_out
from mcjax._infer.plan import Step, make_plan
from mcjax._latent.analysis.partition import find_partition, leaves_with
from mcjax._methods.contract import GivesWay
from mcjax._methods.importance import importance
from mcjax._methods.judge import as_answer
from mcjax._objectives.joint import JointDensity

X = np.random.default_rng(0).normal(size=(40, 5))
JOINT = ["importance sampling", "Hamiltonian chains", "sequential Monte Carlo"]
MARGINAL = ["latents integrated out", "Hamiltonian chains, latents integrated out"]


def regression():
    def log_density(p):
        return norm.logpdf(X[:, 0], X @ p["slopes"], jnp.exp(p["log_noise"])).sum()

    return mcjax.Target(log_density, {"log_noise": 0.0, "slopes": np.zeros(5)})


def groups(count, **options):
    return hierarchies.normal_target(np.resize(X, count), np.ones(count), **options)


def gaussian_process():
    def log_density(p):
        f = jnp.linalg.cholesky(X @ X.T + jnp.exp(p["log_nugget"]) * np.eye(40)) @ p["z"]
        return norm.logpdf(X[:, 0], f).sum() + norm.logpdf(p["z"]).sum()

    return mcjax.Target(log_density, {"log_nugget": 0.0, "z": np.zeros(40)})


@pytest.mark.parametrize(
    ("build", "names", "why_no_marginal"),
    [
        (regression, JOINT, "no leaves are latent"),
        (lambda: groups(24, latent=()), JOINT, "no leaves are latent"),
        (gaussian_process, JOINT, "dense and non-centred"),
        (lambda: groups(24), MARGINAL + JOINT, None),
        (lambda: groups(600), [*MARGINAL, JOINT[1]], None),
        (
            lambda: hierarchies.estimated(np.random.default_rng(0), 3).target,
            ["estimated density"],
            None,
        ),
    ],
)
def test_the_plan(build, names, why_no_marginal):
    task = task_for(build())
    with np.errstate(all="ignore"):
        plan = make_plan(task)
    assert [step.name for step in plan if step.objective] == names
    if why_no_marginal:
        assert why_no_marginal in plan[1].reason
        assert task.meter.num_evaluations == 0


@pytest.mark.parametrize(("count", "latent"), [(8, ("mean", "u")), (24, ("u",))])
def test_the_mean_of_few_groups_is_integrated_out_with_them(count, latent):
    density = task_for(groups(count)).target
    partition = find_partition(density)
    assert leaves_with(density.space, partition.is_latent) == latent
    assert leaves_with(density.space, partition.is_scale) == ("scale",)


def normal_task():
    return task_for(mcjax.Target(lambda x: -(x**2).sum() / 2, np.zeros(2)))


def plan_of(*methods):
    def make(task):
        def joint():
            return JointDensity(task.target, task.meter)

        return [Step(f"step {i}", joint, method, "a test") for i, method in enumerate(methods)]

    return make


def failing(task, learned, keep):
    keep(as_answer(learned, learned.objective.estimate(task.rng, task.starts + np.eye(2)), "luck"))
    return GivesWay("it was unlucky")


def test_draws_of_a_method_that_gave_way_are_never_reliable():
    with np.errstate(all="ignore"):
        samples = carry_out(normal_task(), plan_of(failing, lambda *_: GivesWay("no start")))
    assert [(r.name, r.num_evaluations, r.reason) for r in samples.routes] == [
        ("step 0", 2, "it was unlucky"),
        ("step 1", 0, "no start"),
    ]
    assert "gave way because it was unlucky" in samples.problems[0]


def test_an_interrupt_says_what_was_tried_and_at_what_cost():
    def interrupted(task, learned, keep):
        learned.objective.values(np.zeros((7, 2)))
        raise KeyboardInterrupt

    tried = r"9 evaluations.*step 0 \(2 evaluations; it was unlucky\), then step 1 \(7 evaluations"
    with pytest.raises(KeyboardInterrupt, match=tried):
        carry_out(normal_task(), plan_of(failing, interrupted))


def test_draws_that_reached_the_ess_are_added_to_and_not_dropped(monkeypatch):
    """As if their tail were too heavy to stop at, though light enough for the verdict."""
    drafts = []

    def watched(task, learned, keep):
        return importance(task, learned, drafts.append)

    monkeypatch.setattr(
        "mcjax._methods.importance.is_worth_keeping", lambda *_, last_chance: last_chance
    )
    with np.errstate(all="ignore"):
        samples = carry_out(normal_task(), plan_of(watched))
    reached = next(draft.draws for draft in drafts[1:] if draft.draws.ess >= 1000)
    assert samples.reliable
    assert samples.ess > reached.ess + 500
    assert np.isin(reached.z, samples.draws).all()
