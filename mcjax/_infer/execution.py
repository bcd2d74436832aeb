"""The one function that runs a plan, and makes a result of whatever comes of it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from mcjax._engine.arrays import Scalar, to_host
from mcjax._engine.meter import BudgetSpent, Meter
from mcjax._engine.records import replace
from mcjax._infer.plan import MARGINAL, Step
from mcjax._methods.contract import OUT_OF_BUDGET, Answer, GivesWay, Learned, Task
from mcjax._objectives.draws import Round
from mcjax._objectives.estimated import EstimatedDensity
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
    verdict_on_draft: str = OUT_OF_BUDGET.reason  # why their method gave way
    shortage: Check | None = None  # of budget, if that has stopped any step

    def keep(self, answer: Answer) -> None:
        """Later draws replace earlier ones, unless both are independent and the later are worse."""
        is_comparable = self.draft is not None and not answer.origin.correlated
        if not (self.draft and is_comparable and answer.draws.ess < self.draft.draws.ess):
            self.draft, self.verdict_on_draft = answer, ""

    def close(self, reason: str | None, num_evaluations: int | None = None) -> None:
        cost = self._unaccounted if num_evaluations is None else num_evaluations
        self.tried.append(RouteTried(self.current, as_number(cost), reason))
        self.verdict_on_draft = self.verdict_on_draft or reason or ""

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
        return self.meter.num_evaluations - sum(int(step.num_evaluations) for step in self.tried)


def carry_out(task: Task, make_plan: Callable[[Task], list[Step]]) -> Samples:
    """Each step in turn, until one answers. If none does, the best draws come back, flagged."""
    log, answer = _Log(task.meter), None
    try:
        answer = _first_answer(task, make_plan(task), log)
    except BudgetSpent:
        log.shortage = spent_check(task.meter)
        log.close(OUT_OF_BUDGET.reason)
    except KeyboardInterrupt as interrupt:
        interrupt.args = (log.describe(),)
        raise
    if answer is None:
        answer = log.draft or _last_resort(task, log)
        answer = answer.with_checks(log.shortage or _shortfall(task, answer, log.verdict_on_draft))
    if log.learned is not None and not passes(answer.origin.checks):
        answer = answer.with_checks(*log.learned.causes)
    return _as_samples(task, answer, tuple(log.tried))


def _first_answer(task: Task, plan: list[Step], log: _Log) -> Answer | None:
    previous = None
    for step in plan:
        log.current = step.name
        if step.objective is None:
            log.close(step.reason, step.num_probes)
            continue
        if step.objective is not previous or log.learned is None:
            log.learned, previous = Learned(step.objective()), step.objective
        outcome = step.method(task, log.learned, log.keep)
        if not isinstance(outcome, GivesWay):
            log.close(None)
            return outcome
        if outcome == OUT_OF_BUDGET:
            raise BudgetSpent
        log.close(outcome.reason)
        log.learned = outcome.learned or log.learned
        log.shortage = spent_check(task.meter) if outcome.lacked_budget else log.shortage
    return None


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
