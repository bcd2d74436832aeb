"""What `infer` will try, as data: objectives and methods in order of cost, each with its reason."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from mcjax._core.derivatives import has_solver
from mcjax._latent.marginal import Marginal
from mcjax._latent.probing import MOST_FOR_JOINT, NO_LATENTS, NoMarginal, find_marginal
from mcjax._methods.chains import NAME as CHAINS
from mcjax._methods.chains import chains
from mcjax._methods.contract import GivesWay, Method, Task, attempt
from mcjax._methods.importance import importance
from mcjax._methods.smc import smc
from mcjax._objectives.estimated import EstimatedDensity
from mcjax._objectives.joint import JointDensity
from mcjax._objectives.objective import Objective
from mcjax._structured.declaration import Declaration
from mcjax._structured.objectives import DeclaredJoint, declared_marginal

ESTIMATED, MARGINAL = "estimated density", "latents integrated out"
IMPORTANCE, SMC = "importance sampling", "sequential Monte Carlo"
# Dimensions in which importance sampling repays the long compilation of a Hessian through an ODE.
# In more, the far starts of a search can also take minutes, which no count of work foresees.
_FEW_FOR_A_SOLVER = 12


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
    rng, target, starts, options, meter, _ = task
    if target.stochastic:
        estimated = functools.partial(
            EstimatedDensity.checked, rng, target, meter, options.mesh, starts
        )
        return [Step(ESTIMATED, estimated, importance, "it has no derivatives")]
    model = target.declare(target) if target.declare and options.method != "chains" else None
    is_guess = options.method is None and not target.latent and model is None
    is_large_ode = is_guess and target.space.dim > _FEW_FOR_A_SOLVER and has_solver(target)
    if options.method == "chains" or is_large_ode:
        return [_floor(task)]
    flat = None if model is None or model.effects else model
    if options.method in ("importance", "smc"):
        first, _, last = _joint_steps(task, flat)
        return [first if options.method == "importance" else last]
    plan = [Step(ESTIMATED, None, importance, "the density is exact")]
    found = attempt(functools.partial(_marginal, task, model))
    if not isinstance(found, Marginal):
        if options.method == "marginal" and isinstance(found, GivesWay) and found.error:
            raise found.error
        if options.method == "marginal":
            raise ValueError(
                f'method="marginal" needs latents to integrate out, but {found.reason}. Name them '
                "in Target(latent=...)."
            )
        plan += [Step(MARGINAL, None, importance, found.reason, meter.num_own)]
        is_on_a_ridge = isinstance(found, NoMarginal) and found.is_non_centred
        return plan + _joint_steps(task, flat, is_on_a_ridge)

    def marginal() -> Objective:
        return found

    plan += [
        Step(MARGINAL, marginal, importance, "few coordinates are global", meter.num_own),
        Step(f"{CHAINS}, {MARGINAL}", marginal, chains, "no proposal may match those"),
    ]
    if options.method == "marginal":
        return plan
    return plan + (_joint_steps(task) if target.space.dim <= MOST_FOR_JOINT else [_floor(task)])


def _marginal(task: Task, model: Declaration | None) -> Marginal | NoMarginal:
    rng, target, starts, options, meter, _ = task
    if model is None:
        return find_marginal(rng, target, starts, meter, options.mesh, options.ess)
    if not model.effects:
        return NO_LATENTS
    return declared_marginal(target, model, starts, meter, options.mesh, options.ess)


def gradients_only(task: Task) -> JointDensity:
    return JointDensity.checked(
        task.target, task.meter, task.options.mesh, task.starts, has_hessians=False
    )


def _floor(task: Task) -> Step:
    return Step(CHAINS, functools.partial(gradients_only, task), chains, "they need only gradients")


def _joint_steps(
    task: Task, model: Declaration | None = None, is_on_a_ridge: bool = False
) -> list[Step]:
    def joint() -> JointDensity:
        if model is not None:
            return DeclaredJoint(task.target, model, task.starts, task.meter, task.options.mesh)
        task.meter.announce(JointDensity.least_work(task.target, task.options.ess))
        return JointDensity.checked(task.target, task.meter, task.options.mesh, task.starts)

    first = functools.partial(importance, is_on_a_ridge=is_on_a_ridge)
    return [
        Step(IMPORTANCE, joint, first, "the posterior may be near Gaussian at each mode"),
        Step(CHAINS, joint, chains, "no proposal may match its one mode"),
        Step(SMC, joint, smc, "it may have several such modes"),
    ]
