"""The one function that runs a plan, and makes a result of whatever comes of it."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from mcjax._engine.arrays import Scalar, to_host
from mcjax._engine.meter import BudgetSpent, Meter
from mcjax._engine.records import replace
from mcjax._infer.plan import CHAINS, MARGINAL, Step, gradients_only
from mcjax._infer.race import Race, Stages
from mcjax._methods.chains import chains_in_stages
from mcjax._methods.contract import OUT_OF_BUDGET, Answer, GivesWay, Learned, Outdone, Task, attempt
from mcjax._objectives.draws import Round
from mcjax._objectives.estimated import EstimatedDensity
from mcjax._objectives.objective import Objective
from mcjax._results.budget import as_number, spent_check
from mcjax._results.samples import Origin, RouteTried, Samples, weigh
from mcjax._results.verdict import Check, literal, note, passes, problem

_VOID = 100.0  # nats below the heaviest draw, where a weight is zero in float32
_LAST_RESORT_DRAWS, _LAST_RESORT_WIDTH = 32, 0.1


@dataclasses.dataclass
class _Log:
    """What has happened so far. Until there is a plan, only latents can have been probed for."""

    meter: Meter
    tried: list[RouteTried] = dataclasses.field(default_factory=list)
    current: str = MARGINAL
    learned: Learned | None = None
    draft: Answer | None = None  # the best draws so far
    author: str = ""  # the step that made them
    shortage: Check | None = None  # of budget, if that has stopped any step
    errors: list[Exception] = dataclasses.field(default_factory=list)
    _accounted: int = 0  # of the meter's own evaluations

    def keep(self, author: str, answer: Answer) -> None:
        """Later draws replace earlier ones, unless both are independent and the later are worse."""
        is_comparable = self.draft is not None and not answer.origin.correlated
        if not (self.draft and is_comparable and answer.draws.ess < self.draft.draws.ess):
            self.draft, self.author = answer, author

    def close(self, reason: str | None, num_own: int | None = None, num_others: int = 0) -> None:
        cost = self._unaccounted if num_own is None else num_own
        self.tried.append(RouteTried(self.current, as_number(cost + num_others), reason))
        self._accounted += cost

    @property
    def verdict_on_draft(self) -> str:
        """Why their method gave way."""
        reasons = (step.reason for step in self.tried if step.name == self.author)
        return next(reasons, None) or OUT_OF_BUDGET.reason

    def describe(self) -> str:
        ended = [
            f"{step.name} ({int(step.num_evaluations):,} evaluations; {step.reason})"
            for step in self.tried
            if step.num_evaluations
        ]
        under_way = f"{self.current} ({self._unaccounted:,} evaluations so far)"
        return (
            f"infer was interrupted after {self.meter.seconds:.1f} seconds and "
            f"{self.meter.num_evaluations:,} evaluations. It had tried: "
            f"{', then '.join([*ended, under_way])}. With max_seconds or max_evaluations, it "
            "stops by itself and returns its draws so far."
        )

    @property
    def _unaccounted(self) -> int:
        return self.meter.num_own - self._accounted


def carry_out(task: Task, make_plan: Callable[[Task], list[Step]]) -> Samples:
    """Each step in turn, until one answers. If none does, the best draws come back, flagged."""
    log, answer = _Log(task.meter), None
    race = Race(task, functools.partial(_floor_in_stages, log=log))
    if task.options.method is None and not (task.target.stochastic or task.target.latent):
        race.watch()
    try:
        answer = _first_answer(task, make_plan(task), log, race)
    except Outdone:
        log.close("chains were cheaper")
        answer = race.outcome if isinstance(race.outcome, Answer) else None
    except BudgetSpent:
        log.shortage = spent_check(task.meter)
        log.close(OUT_OF_BUDGET.reason)
    except KeyboardInterrupt as interrupt:
        interrupt.args = (log.describe(),)
        raise
    finally:
        task.meter.stop_watching()
    _account_for_floor(log, race)
    if answer is None:
        if log.draft is None and log.errors and log.shortage is None:
            raise log.errors[-1]
        answer = log.draft or _last_resort(task, log)
        answer = answer.with_checks(log.shortage or _shortfall(task, answer, log.verdict_on_draft))
    if log.learned is not None and not passes(answer.origin.checks):
        answer = answer.with_checks(*log.learned.causes)
    return _as_samples(task, answer, tuple(log.tried))


def _first_answer(task: Task, plan: list[Step], log: _Log, race: Race) -> Answer | None:
    previous = None

    def run(step: Step, make: Callable[[], Objective]) -> Answer | GivesWay:
        nonlocal previous
        is_known = make is previous and log.learned is not None
        is_multimodal = log.learned is not None and log.learned.is_multimodal
        if step.name == CHAINS:
            task.meter.stop_watching()
            has_proposal = is_known and log.learned is not None and log.learned.mixture is not None
            would_fail_again = race.outcome is not None and not task.leads
            if not is_multimodal and (would_fail_again or not has_proposal):
                return race.finish()
        if log.learned is None or not is_known:
            log.learned, previous = Learned(make(), is_multimodal=is_multimodal), make
        return step.method(task, log.learned, functools.partial(log.keep, step.name))

    for step in plan:
        log.current = step.name
        if step.objective is None:
            log.close(step.reason, step.num_probes)
            continue
        outcome = attempt(functools.partial(run, step, step.objective))
        if outcome == OUT_OF_BUDGET:
            raise BudgetSpent
        of_floor = race.hand_over() if step.name == CHAINS else 0
        if not isinstance(outcome, GivesWay):
            log.close(None, num_others=of_floor)
            return outcome
        log.close(outcome.reason, num_others=of_floor)
        log.learned = outcome.learned or log.learned
        log.shortage = spent_check(task.meter) if outcome.lacked_budget else log.shortage
        log.errors += [outcome.error] if outcome.error else []
        if log.learned is not None and log.learned.is_multimodal:
            task.meter.stop_watching()
    return None


def _floor_in_stages(task: Task, log: _Log) -> Stages:
    keep = functools.partial(log.keep, CHAINS)
    return (yield from chains_in_stages(task, Learned(gradients_only(task)), keep))


def _account_for_floor(log: _Log, race: Race) -> None:
    """Its turns in the race, unless its own step has counted them. An answer's step stays last."""
    if not (cost := race.hand_over()):
        return
    reason = race.outcome.reason if isinstance(race.outcome, GivesWay) else "they were dearer"
    if isinstance(race.outcome, Answer):
        log.tried.append(RouteTried(CHAINS, as_number(cost), None))
    else:
        log.tried.insert(len(log.tried) - 1, RouteTried(CHAINS, as_number(cost), reason))


def _shortfall(task: Task, answer: Answer, reason: str) -> Check:
    objective = answer.objective
    text = (
        f"No method succeeded. These draws are from one that gave way because {literal(reason)}, "
        "with an effective sample size of {achieved:,.0f} for the {ess:,} asked for."
    )
    values: dict[str, Scalar] = {
        "achieved": np.float64(answer.draws.ess),
        "ess": np.asarray(task.options.ess),
    }
    if objective.noise > 0:
        text += " The logarithm of an estimate has an sd of {noise:.2g}, and should be below 1."
        values["noise"] = np.float64(objective.noise**0.5)
    return problem(np.True_, f"{text} {objective.advice}", **values)


def _last_resort(task: Task, log: _Log) -> Answer:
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


def _as_samples(task: Task, answer: Answer, tried: tuple[RouteTried, ...]) -> Samples:
    objective, draws, origin = answer
    z, log_weights = np.asarray(objective.completed(draws)), np.asarray(draws.log_weights)
    if draws.latents:
        # Far in a proposal's tail they overflow, which would spoil a user's `weights @ draws`.
        heaviest = np.argmax(draws.weights)
        is_void = ~(log_weights > log_weights[heaviest] - _VOID)
        log_weights = np.where(is_void & np.isfinite(log_weights), -np.inf, log_weights)
        z[is_void] = z[heaviest]
    remarks = (note(np.True_, literal(text)) for text in task.target.remarks)
    origin = replace(
        origin,
        num_evaluations=as_number(task.meter.num_evaluations),
        checks=(*origin.checks, *remarks),
        names=task.target.names,
        routes=tried,
    )
    return weigh(objective.whole.space.constrain(z)[0], log_weights, origin)
