"""The fast method: find the modes, adapt a proposal on them, and take importance draws."""

import functools
from typing import Any, NamedTuple

import numpy as np

from mcjax._core import sobol
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.meter import BudgetSpent
from mcjax._hamiltonian.visits import MOST_PEAKS
from mcjax._importance.adaptation import covering_tails, draw_round
from mcjax._importance.drawing import LEAST_EFFICIENCY, MORE_TO_IMPROVE, Run, draw_until
from mcjax._importance.mixture_fit import DEFENSIVE_SHARE, refit
from mcjax._importance.population import (
    LOCATED,
    Adapted,
    adapt,
    coarsen,
    first_round,
    round_sizes,
    split,
    with_components_at,
)
from mcjax._methods.contract import OUT_OF_BUDGET, Answer, GivesWay, Keep, Learned, Task
from mcjax._methods.judge import as_answer, failed_share, find_holes, judge, missed_mass
from mcjax._objectives.draws import Round
from mcjax._objectives.objective import Objective
from mcjax._optimize.modes import Modes, find_modes
from mcjax._optimize.peaks import Peak
from mcjax._optimize.propriety import tail_checks
from mcjax._results.policy import (
    ROUNDING_LIMIT,
    SHIFT_WORTH_MENDING,
    is_worth_keeping,
    least_rounding,
    rounding_check,
    stands_out,
    undeclared_bound_note,
)
from mcjax._results.rounding import measure_rounding
from mcjax._results.verdict import Check, passes

_ATTEMPTS = 4
_TUNING_SHARE = 2 / 3  # of the budget
# In more dimensions a mixture seldom mends a poor fit, and chains cost less than trying.
_FEW_DIMENSIONS, _WORTH_AN_ATTEMPT, _WORTH_ANOTHER_ATTEMPT = 8, 0.1, 0.2
_SUSPECT_SHARE = 0.25  # of the weight, for one costly draw; in so small a round less is common
_WARY_SHARE = 0.3  # defensive, after a failure: it costs a sixth of the ESS, and cuts rare weights
_MOST_FOLLOWED = 4  # of the heaviest draws, uphill
_MOST_SOBOL_DIMENSIONS = 16
_CHEAP_RUN = 10**8  # draws × entries in each: a few seconds, so worth extending for its tail
_UNSEEN = 12.0  # nats by which the highest point would outweigh every draw, if it is out of sight

_NAME = "importance sampling"
_DOUBTFUL = "the tail of its weights was too heavy to rely on"


class _Start(NamedTuple):
    """A tuned objective, the modes that it was tuned for, and a first round of draws."""

    objective: Objective
    modes: Modes
    mixture: TMixture
    draws: Round


class _Attempt(NamedTuple):
    run: Run
    modes: Modes
    fault: str | None  # why the draws will not do


def importance(
    task: Task, learned: Learned, keep: Keep, *, is_on_a_ridge: bool = False
) -> Answer | GivesWay:
    """Put a t on each mode, adapt the mixture, and take importance draws.

    A non-centred hierarchy `is_on_a_ridge`, which trades a scale against its effects. Ascents
    stall at many places along it, so there only a smooth maximum counts as a mode.
    """
    objective, exchange = learned.objective, task.exchange
    task.meter.stage("Searching for modes")
    objective, modes = (
        _searched(task, objective) if objective.has_derivatives else (objective, Modes())
    )
    num_followed = len(exchange.leads)
    exchange.has_searched = bool(modes.peaks) and not modes.is_cut_short
    outcome = _from_modes(
        task, objective, _led_on(task, objective, modes) or modes, keep, is_on_a_ridge
    )
    # The floor may have taken a turn since, and its chains have settled apart.
    if len(exchange.leads) > num_followed and (more := _led_on(task, objective, modes)):
        return _from_modes(task, objective, more, keep, is_on_a_ridge)
    return outcome


def _searched(task: Task, objective: Objective) -> tuple[Objective, Modes]:
    """From the floor's position, if that is known by the start or by the end of a vain search."""
    if (bulk := task.exchange.bulk) is not None:
        objective = objective.moved_to(bulk) or objective
    report = functools.partial(_report, task, objective)
    modes = find_modes(task.rng, objective, objective.starts, report)
    if bulk is None and task.exchange.bulk is not None and not modes.has_smooth_peak:
        moved = objective.moved_to(task.exchange.bulk)
        return (objective, modes) if moved is None else _searched(task, moved)
    return objective, modes


def _report(task: Task, objective: Objective, peaks: list[Peak]) -> None:
    masses = (peak.log_mass for peak in peaks if peak.regular)
    task.exchange.log_mass = max([task.exchange.log_mass, *masses])
    if len(peaks) > MOST_PEAKS:
        task.report_modes(None)
    elif len(peaks) > 1:
        task.report_modes(objective.whole_peaks(peaks))


def _led_on(task: Task, objective: Objective, modes: Modes) -> Modes | None:
    """More modes, if chains have found any that the search did not."""
    if not ((leads := task.exchange.leads) and modes.peaks) or modes.is_improper:
        return None
    return modes.extended(objective, objective.own_coordinates(np.concatenate(leads)))


def _from_modes(
    task: Task, objective: Objective, modes: Modes, keep: Keep, is_on_a_ridge: bool
) -> Answer | GivesWay:
    rng, meter = task.rng, task.meter

    def are_separate(modes: Modes) -> bool:
        """The floor is told too."""
        if (is_on_a_ridge and not modes.has_smooth_peak) or modes.are_one_hill(objective):
            task.report_modes(())
            return False
        _report(task, objective, modes.weighty)
        return True

    try:
        if modes.peaks and not (passes(modes.checks) or modes.is_cut_short):
            task.report_modes(None)
        are_separate(modes)
        with meter.share(_TUNING_SHARE):
            start = _set_out(task, objective, modes)
    except BudgetSpent:
        keep(_answer(task, objective, modes, first_round(rng, objective, modes.peaks)[1]))
        return OUT_OF_BUDGET
    keep(first := _answer(task, start.objective, start.modes, start.draws))
    if (hopeless := _without_trying(rng, start, first)) is not None:
        return hopeless
    if start.objective.flaw is not None:
        keep(judge(rng, first, start.mixture.main_factor))
        found = Learned(objective, is_multimodal=start.objective.has_hidden_modes)
        return GivesWay(start.objective.flaw, found)

    meter.stage("Importance sampling")
    has_cheap_chains = objective.is_exact and objective.space.dim > _FEW_DIMENSIONS
    run, modes, fault = _attempts(
        task, start, keep, has_cheap_chains and not are_separate(start.modes)
    )
    if run.is_cut_short:
        return OUT_OF_BUDGET
    answer, mixture, draws = _answer_of(task, run, modes), run.adapted.mixture, run.draws
    is_plain = fault is None and mixture.size == 1
    if not is_plain and (improper := _tail_checks(objective, modes, draws, fault is None)):
        return answer.with_checks(*improper)
    answer, holes = judge(rng, answer, mixture.main_factor), find_holes(rng, answer)
    if fault is None or not passes(holes) or _is_too_coarse(modes, answer):
        return answer.with_checks(*holes)

    bound, causes = _possible_causes(answer, mixture)
    keep(answer.with_checks(*bound))
    # Every gradient of a later method pays for every component, so go back to one for each mode.
    coarse = mixture if mixture.size <= start.mixture.size else coarsen(start.mixture, mixture, rng)
    found = Learned(run.objective, (*modes.checks, *bound), causes, coarse, are_separate(modes))
    return GivesWay(fault, found)


def _answer(
    task: Task, objective: Objective, modes: Modes, draws: Round, name: str = _NAME, **how: Any
) -> Answer:
    return as_answer(
        Learned(objective, modes.checks), draws, name, smooth=task.options.smooth, **how
    )


def _answer_of(task: Task, run: Run, modes: Modes) -> Answer:
    name = f"mixture {_NAME}" if run.objective.is_exact and run.adapted.mixture.size > 1 else _NAME
    if not run.is_quasi:
        return _answer(task, run.objective, modes, run.draws, name)
    name, replicates = f"{name} at Sobol points", sobol.NUM_SCRAMBLINGS
    return _answer(task, run.objective, modes, run.draws, name, num_replicates=replicates)


def _possible_causes(answer: Answer, mixture: TMixture) -> tuple[tuple[Check, ...], ...]:
    """Of a failure: a note on any undeclared bound, and the rounding at the heaviest draw."""
    objective, draws, origin = answer
    if not objective.is_exact:  # its estimates fail for reasons of their own
        return (), ()
    bound = undeclared_bound_note(failed_share(draws))
    if not passes(origin.checks):  # they name the cause already
        return (bound,), ()
    error = measure_rounding(
        objective, draws.heaviest(1).z[0], mixture.factors[0], objective.is_widened
    )
    return (bound,), (rounding_check(np.float64(error)),)


def _set_out(task: Task, objective: Objective, modes: Modes) -> _Start:
    rng = task.rng

    def from_modes(modes: Modes) -> _Start:
        tuned, peaks = (
            (objective, modes.peaks) if modes.is_improper else objective.tuned(rng, modes.peaks)
        )
        return _Start(tuned, modes, *first_round(rng, tuned, peaks))

    start = from_modes(modes)
    more = _overlooked(task, objective, modes, start.draws) if _is_suspect(start) else None
    return start if more is None else from_modes(more)


def _is_suspect(start: _Start) -> bool:
    weights = start.draws.weights
    return bool(stands_out(weights) if start.objective.is_exact else weights.max() > _SUSPECT_SHARE)


def _without_trying(rng: np.random.Generator, start: _Start, first: Answer) -> Answer | None:
    """The first draws, if the density is improper or coarsely rounded. No effort would help."""
    objective, modes, mixture, draws = start
    if modes.is_improper:
        return first
    if _is_suspect(start) and (improper := _tail_checks(objective, modes, draws)):
        return first.with_checks(*improper)
    if draws.ess > LOCATED * len(draws.z):
        coarse = least_rounding(np.float64(0.0 if objective.is_widened else draws.log_evidence))
        return first.with_checks(rounding_check(coarse)) if coarse > ROUNDING_LIMIT else None
    if objective.is_exact:  # whose attempts cost little, and may yet find precise draws
        return None
    judged = judge(rng, first, mixture.main_factor)
    return judged if _is_too_coarse(modes, judged) else None


def _attempts(task: Task, start: _Start, keep: Keep, suits_chains: bool) -> _Attempt:
    """The last of some runs, each from a proposal that the one before has shown how to improve.

    A run that the verdict would accept is only ever added to. One is dropped only once it is
    known to be wrong: it missed mass, or one of its weights leaves its errors meaningless.
    """
    rng, ess, qmc = task.rng, task.options.ess, task.options.qmc
    (objective, modes, mixture, draws), kept, is_quasi = start, None, False
    attempt = 0
    while True:
        attempt += 1
        adapted = adapt(rng, objective, mixture, draws, suits_chains, ess)
        if not objective.is_exact:
            adapted = adapted._replace(fixed_share=_WARY_SHARE if attempt > 1 else DEFENSIVE_SHARE)
        elif kept is None:
            is_quasi = attempt == 1 and _suits_sobol(adapted, modes) if qmc is None else qmc
        least = _WORTH_AN_ATTEMPT if suits_chains else LEAST_EFFICIENCY
        is_hopeless, is_last = adapted.efficiency < least and kept is None, attempt == _ATTEMPTS
        goal = 0 if is_hopeless else ess if kept is None else kept.ess + MORE_TO_IMPROVE * ess
        draw_work = objective.work_of_a_draw(adapted.proposal)
        is_promising = adapted.efficiency >= _WORTH_AN_ATTEMPT
        task.meter.announce(goal / max(adapted.efficiency, least) * draw_work, is_promising)
        run = draw_until(
            rng, objective, adapted, goal, kept=kept, is_quasi=is_quasi, may_restart=not is_last
        )
        keep(_answer_of(task, run, modes))
        if is_hopeless or run.is_cut_short:
            return _Attempt(run, modes, "no proposal that it found came close to the posterior")
        if _misses_the_highest_point(run, modes):
            return _Attempt(run, modes, "its draws never came near the highest point")

        objective, draws, mixture = run.objective, run.draws, run.adapted.mixture
        is_costly = len(draws.z) * objective.costs.value > _CHEAP_RUN
        fault = _fault(rng, run, modes, ess, is_lenient=is_last or is_costly or kept is not None)
        count = int(np.clip(len(draws.z) // 2, *round_sizes(objective)))
        is_outdone = suits_chains and (attempt > 1 or adapted.efficiency < _WORTH_ANOTHER_ATTEMPT)
        if (
            fault is None
            or is_last
            or is_outdone
            or objective.affordable_draws(mixture) < 4 * count
        ):
            return _Attempt(run, modes, fault)

        kept = draws if fault == _DOUBTFUL else None
        if (more := _overlooked(task, objective, modes, draws)) is not None:
            (objective, modes, mixture, draws), kept = _set_out(task, objective, more), None
        else:
            objective = objective.strengthened(rng, draws) if kept is None else objective
            mixture = _widened(objective, mixture, draws)
            draws = draw_round(rng, objective, mixture, count)


def _fault(
    rng: np.random.Generator, run: Run, modes: Modes, ess: int, is_lenient: bool
) -> str | None:
    """Why a finished run is not the answer. If it `is_lenient`, a doubtful tail will do."""
    draws = run.draws
    if draws.ess < ess:
        return "its draws fell short of the effective sample size"
    if not is_worth_keeping(draws.log_weights, draws.z, last_chance=True):
        return "a few of its weights dominated"
    if not (is_lenient or is_worth_keeping(draws.log_weights, draws.z, last_chance=False)):
        return _DOUBTFUL
    if _is_plain(run, modes):
        return None
    shift = missed_mass(rng, run.objective, draws, draws.ess).shift
    return "mass lay beyond its draws" if shift > SHIFT_WORTH_MENDING else None


def _widened(objective: Objective, mixture: TMixture, draws: Round) -> TMixture:
    """The draws that spoilt an attempt show where its proposal is too thin."""
    weights = covering_tails(mixture, draws)
    mixture = split(refit(mixture, draws.z, weights), draws.z, weights)
    return mixture if objective.is_exact else with_components_at(mixture, draws)


def _is_too_coarse(modes: Modes, answer: Answer) -> bool:
    """Whether rounding would spoil a later method too. Poor draws alone may lie where the posterior
    does not, so it must also have confounded the search, or be too coarse at the heaviest peak.
    """
    if not modes.peaks or not np.asarray(answer.origin.evidence_error) > ROUNDING_LIMIT:
        return False
    objective, peak = answer.objective, modes.peaks[0]
    rounding = measure_rounding(objective, peak.position, peak.factor, objective.is_widened)
    return rounding > ROUNDING_LIMIT or not passes(modes.checks)


def _overlooked(task: Task, objective: Objective, modes: Modes, draws: Round) -> Modes | None:
    """More modes, if the heaviest draws are on peaks that the search missed.

    One draw is too few to fit a component to, and the next round would have none there.
    """
    if not modes.peaks or modes.is_improper or not stands_out(draws.weights):
        return None
    more = modes.extended(objective, draws.z[np.argsort(-draws.weights)[:_MOST_FOLLOWED]])
    if more is not None:
        _report(task, objective, more.weighty)
    return more


def _tail_checks(
    objective: Objective, modes: Modes, draws: Round, has_passed: bool = False
) -> tuple[Check, ...]:
    is_suspect = bool(stands_out(draws.weights)) and not has_passed
    if not modes.peaks or not (is_suspect or has_passed):
        return ()
    return tail_checks(objective, modes.peaks[0], draws.z, draws.weights, is_suspect)


def _is_plain(run: Run, modes: Modes) -> bool:
    """Whether the first components fit very well, which rules out a funnel or a curved ridge."""
    adapted = run.adapted
    if run.objective.is_exact:
        return adapted.mixture.size <= max(len(modes.peaks), 1) and adapted.is_excellent
    return not modes.peaks or adapted.is_good


def _suits_sobol(adapted: Adapted, modes: Modes) -> bool:
    """Sobol points gain on smooth integrands in few dimensions; elsewhere they only cost the
    error bar its degrees of freedom.
    """
    is_smooth = adapted.mixture.size == len(modes.peaks) == 1 and modes.peaks[0].regular
    return is_smooth and adapted.mixture.dim <= _MOST_SOBOL_DIMENSIONS and sobol.is_available()


def _misses_the_highest_point(run: Run, modes: Modes) -> bool:
    """Whether a hard target has its highest point where the proposal never goes.

    That is the mark of a funnel. A mixture can follow one far enough for the weights to look
    healthy, and still leave out the few per cent of mass in the neck.
    """
    if modes.highest is None or _is_plain(run, modes):
        return False
    value = modes.highest.value + run.objective.bias
    log_weight = value - run.adapted.proposal.log_prob(modes.highest.position)
    return bool(log_weight > np.nanmax(run.draws.log_weights) + _UNSEEN)
