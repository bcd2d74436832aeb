"""The one function that runs a plan, and makes a result of whatever comes of it."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from mcjax._core.density import Density
from mcjax._engine.arrays import Scalar, to_host
from mcjax._engine.meter import BudgetSpent
from mcjax._engine.records import replace
from mcjax._infer.log import Log
from mcjax._infer.plan import CHAINS, Step, gradients_only
from mcjax._infer.race import Race, Stages
from mcjax._methods.chains import chains_in_stages
from mcjax._methods.contract import OUT_OF_BUDGET, Answer, GivesWay, Learned, Outdone, Task, attempt
from mcjax._objectives.draws import Round
from mcjax._objectives.estimated import EstimatedDensity
from mcjax._objectives.objective import Objective
from mcjax._results.budget import as_number, spent_check
from mcjax._results.origin import Origin, RouteTried
from mcjax._results.policy import rounding_check
from mcjax._results.samples import Samples, weigh
from mcjax._results.verdict import Check, literal, note, passes, problem

_VOID = 100.0  # nats below the heaviest draw, where a weight is zero in float32
_LURING = 10.0  # nats of rounding; no honest error of the evidence is as large
_LAST_RESORT_DRAWS, _LAST_RESORT_WIDTH = 32, 0.1


def carry_out(task: Task, make_plan: Callable[[Task], list[Step]]) -> Samples:
    """Each step in turn, until one answers. If none does, the best draws come back, flagged."""
    log, answer = Log(task.meter), None
    race = Race(task, functools.partial(_floor_in_stages, log=log))
    # What the user has named is no guess.
    is_named = task.options.method or (task.target.latent and not task.target.has_own_latents)
    if not (is_named or task.target.stochastic):
        race.watch()
    try:
        answer = _first_answer(task, make_plan(task), log, race)
    except Outdone as outdone:
        answer = outdone.answer
        log.close("chains were cheaper")
    except BudgetSpent:
        log.shortage = spent_check(task.meter)
        log.close(OUT_OF_BUDGET.reason)
        # A method stops at its share, and chains under way have better draws than none.
        if race.num_evaluations and task.meter.is_watched:
            answer = outcome if isinstance(outcome := race.finish(), Answer) else None
    except KeyboardInterrupt as interrupt:
        interrupt.args = (log.describe(),)
        raise
    finally:
        task.meter.stop_watching()
    log.add_floor(race.num_evaluations, race.outcome)
    if answer is None:
        if log.draft is None and log.error and log.shortage is None:
            raise log.error
        answer = log.draft or _last_resort(task, log)
        answer = answer.with_checks(log.shortage or _shortfall(task, answer, log.verdict_on_draft))
    answer = _unless_lured(answer, log.independent)
    if log.learned is not None and not passes(answer.origin.checks):
        answer = answer.with_checks(*log.learned.causes)
    return _as_samples(task, answer, tuple(log.tried))


def _unless_lured(answer: Answer, independent: Answer | None) -> Answer:
    """Markov moves climb into the false peaks that rounding makes, where independent draws stay."""
    error = answer.origin.evidence_error
    if independent is None or passes(answer.origin.checks) or not answer.origin.correlated:
        return answer
    rounding = np.asarray(0.0 if error is None else error)
    return independent.with_checks(rounding_check(rounding)) if rounding > _LURING else answer


def _first_answer(task: Task, plan: list[Step], log: Log, race: Race) -> Answer | None:
    for step in plan:
        log.current = step.name
        if step.objective is None:
            log.close(step.reason, step.num_probes)
            continue
        outcome = attempt(functools.partial(_run, task, step, step.objective, log, race))
        if not isinstance(outcome, GivesWay):
            log.close(None)
            return outcome
        if outcome == OUT_OF_BUDGET:
            raise BudgetSpent
        log.close(outcome.reason)
        log.learn(outcome.learned)
        log.error = outcome.error or log.error
        log.shortage = spent_check(task.meter) if outcome.lacked_budget else log.shortage
        if log.learned is not None and log.learned.is_multimodal and not task.exchange.peaks:
            task.report_modes(None)
    return None


def _run(
    task: Task, step: Step, make: Callable[[], Objective], log: Log, race: Race
) -> Answer | GivesWay:
    learned = log.learned if make is log.maker else None
    is_multimodal = log.learned is not None and log.learned.is_multimodal
    if step.name == CHAINS:
        task.meter.stop_watching()
        # A proposal is a better start than the floor's own, but mends only a failure to meet.
        is_mendable = race.outcome is None or task.exchange.leads
        starts_afresh = learned and learned.mixture and is_mendable
        if task.exchange.peaks if is_multimodal else not starts_afresh:
            return race.finish()
    if learned is None:
        learned = Learned(make(), is_multimodal=is_multimodal)
        log.learned, log.maker = learned, make
    return step.method(task, learned, functools.partial(log.keep, step.name))


def _floor_in_stages(task: Task, log: Log) -> Stages:
    keep = functools.partial(log.keep, CHAINS)
    return (yield from chains_in_stages(task, Learned(gradients_only(task)), keep))


def _shortfall(task: Task, answer: Answer, reason: str) -> Check:
    objective = answer.objective
    text = f"No method succeeded. These draws are from one that gave way because {literal(reason)}"
    if answer.origin.correlated:  # their weights say nothing of their worth
        return problem(np.True_, f"{text}.")
    text += ", with an effective sample size of {achieved:,.0f} for the {ess:,} asked for."
    values: dict[str, Scalar] = {
        "achieved": np.float64(answer.draws.ess),
        "ess": np.asarray(task.options.ess),
    }
    if objective.noise > 0:
        text += " The logarithm of an estimate has an sd of {noise:.2g}, and should be below 1."
        values["noise"] = np.float64(objective.noise**0.5)
    return problem(np.True_, f"{text} {objective.advice}", **values)


def _last_resort(task: Task, log: Log) -> Answer:
    """One batch of draws round `init`, for a budget that ran out before there were any."""
    with task.meter.unlimited():
        exact = log.learned.objective if log.learned and log.learned.objective.is_exact else None
        objective = exact or EstimatedDensity(
            task.rng, task.target, task.meter, task.options.mesh, task.starts
        )
        start = objective.whole.space.unconstrain(to_host(task.target.init))
        noise = task.rng.standard_normal((_LAST_RESORT_DRAWS, len(start)))
        z = start + _LAST_RESORT_WIDTH * noise
        log_proposal = -(noise**2 / 2 + np.log(_LAST_RESORT_WIDTH * (2 * np.pi) ** 0.5)).sum(axis=1)
        draws = Round(z, objective.values(z) - log_proposal)
    return Answer(objective, draws, Origin("importance sampling", 0, smooth=task.options.smooth))


def _globals(target: Density) -> tuple[str, ...]:
    """Of a target whose latents are named, whichever method has answered."""
    names = target.space.leaf_names if target.latent else ()
    return tuple(name for name in names if name not in (target.latent or ()))


def _as_samples(task: Task, answer: Answer, tried: tuple[RouteTried, ...]) -> Samples:
    objective, draws, origin = answer
    natural, log_weights = objective.natural(draws), np.asarray(draws.log_weights)
    if draws.latents:
        # Far in a proposal's tail they overflow, which would spoil a user's `weights @ draws`.
        heaviest = np.argmax(draws.weights)
        is_void = ~(log_weights > log_weights[heaviest] - _VOID)
        log_weights = np.where(is_void & np.isfinite(log_weights), -np.inf, log_weights)
        for leaf in jax.tree.leaves(natural):
            leaf[is_void] = leaf[heaviest]
    remarks = (note(np.True_, literal(text)) for text in task.target.remarks)
    origin = replace(
        origin,
        num_evaluations=as_number(task.meter.num_evaluations),
        checks=(*origin.checks, *remarks),
        names=task.target.names,
        leading=task.target.leading or origin.leading or _globals(task.target),
        routes=tried,
    )
    return weigh(natural, log_weights, origin)
