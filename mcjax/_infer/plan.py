"""What `infer` will try, as data: objectives and methods in order of cost, each with its reason."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from mcjax._latent.marginal import Marginal
from mcjax._latent.probing import MOST_FOR_JOINT, find_marginal
from mcjax._methods.chains import chains
from mcjax._methods.contract import Method, Task
from mcjax._methods.importance import importance
from mcjax._methods.smc import smc
from mcjax._objectives.estimated import EstimatedDensity
from mcjax._objectives.joint import JointDensity
from mcjax._objectives.objective import Objective

ESTIMATED, MARGINAL = "estimated density", "latents integrated out"


class Step(NamedTuple):
    """One thing to try.

    Attributes:
        name: As in `Samples.routes`.
        objective: What makes it, since that compiles, and most steps never run. Steps that share
            one pass on what they learn of it. It is `None` for a step that has been ruled out.
        reason: Why the step is in the plan, or why it was ruled out.
        num_probes: The evaluations that it took to decide that.
    """

    name: str
    objective: Callable[[], Objective] | None
    method: Method
    reason: str
    num_probes: int = 0


def make_plan(task: Task) -> list[Step]:
    """It evaluates nothing, unless the target seems to have latents."""
    rng, target, starts, options, meter = task
    if target.stochastic:
        estimated = functools.partial(
            EstimatedDensity.checked, rng, target, meter, options.mesh, starts
        )
        return [Step(ESTIMATED, estimated, importance, "it has no derivatives")]
    plan = [Step(ESTIMATED, None, importance, "the density is exact")]
    found = find_marginal(rng, target, starts, meter, options.mesh)
    if not isinstance(found, Marginal):
        plan += [Step(MARGINAL, None, importance, found.reason, meter.num_evaluations)]
        return plan + _joint_steps(task, is_on_a_ridge=found.is_non_centred)

    def marginal() -> Objective:
        return found

    plan += [
        Step(MARGINAL, marginal, importance, "few coordinates are global", meter.num_evaluations),
        Step(f"Hamiltonian chains, {MARGINAL}", marginal, chains, "no proposal may match those"),
    ]
    return plan + _joint_steps(task) if target.space.dim <= MOST_FOR_JOINT else plan


def _joint_steps(task: Task, is_on_a_ridge: bool = False) -> list[Step]:
    joint = functools.partial(
        JointDensity.checked, task.target, task.meter, task.options.mesh, task.starts
    )
    first = functools.partial(importance, is_on_a_ridge=is_on_a_ridge)
    return [
        Step(
            "importance sampling", joint, first, "the posterior may be near Gaussian at each mode"
        ),
        Step("Hamiltonian chains", joint, chains, "no proposal may match its one mode"),
        Step("sequential Monte Carlo", joint, smc, "it may have several such modes"),
    ]
