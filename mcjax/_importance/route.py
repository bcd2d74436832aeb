"""The fast route of `infer`: adapt a proposal, then take fresh draws until the ESS is reached."""

from typing import NamedTuple

import numpy as np

from mcjax._core import sobol
from mcjax._core.arrays import Array
from mcjax._core.density import check_starts
from mcjax._core.evaluator import Evaluator
from mcjax._core.records import replace
from mcjax._distributions.quasi import mixture_from_uniforms
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.adaptation import Round, draw_round, reaching_outwards, weigh_points
from mcjax._importance.mixture_fit import broad_mixture, refit
from mcjax._importance.population import Adapted, adapt, coarsen, from_peaks, round_size, split
from mcjax._optimize.divergence import divergent_direction
from mcjax._optimize.laplace import check_hessian_fits, describe_direction
from mcjax._optimize.missed_mass import find_missed_mass
from mcjax._optimize.modes import Modes, find_modes
from mcjax._optimize.units import extreme_units
from mcjax._results.budget import Budget
from mcjax._results.policy import (
    FEWEST_EFFECTIVE_DRAWS,
    ROUNDING_LIMIT,
    SHIFT_WORTH_MENDING,
    is_worth_keeping,
    least_rounding,
    rounding_check,
    saturation_checks,
    stands_out,
    undeclared_bound_note,
)
from mcjax._results.rounding import hole_checks, measure_rounding
from mcjax._results.samples import Origin
from mcjax._results.verdict import Check, literal, passes, problem
from mcjax._routes.contract import Answer, GivesWay, Learned, Task

_LEAST_EFFICIENCY = 0.03  # below this, an estimate of the ESS is itself too unsure
_ATTEMPTS = 4
# In more dimensions a mixture seldom mends a poor fit, and chains cost less than trying.
_FEW_DIMENSIONS, _WORTH_AN_ATTEMPT, _WORTH_ANOTHER_ATTEMPT = 8, 0.1, 0.2
_MOST_FOLLOWED = 4
_BUCKET = 1024
_MOST_ENTRIES_AT_ONCE = 2**23
_MOST_SOBOL_DIMENSIONS = 16


class _Draws(NamedTuple):
    mixture: TMixture
    draws: Round
    modes: Modes
    is_quasi: bool = False
    fault: str | None = None  # why they will not do


def importance_route(task: Task, learned: Learned, budget: Budget) -> Answer | GivesWay:
    """Put a t on each mode, adapt the mixture, and take importance draws."""
    check_hessian_fits(task.target)
    check_starts(task.target, task.starts, np.asarray(task.evaluator.values(task.starts)))
    if (units := extreme_units(task.evaluator, task.starts[0])) is not None:
        task.count_in(units)
    rng, evaluator = task.rng, task.evaluator
    task.progress.stage("Searching for modes")
    modes = find_modes(rng, evaluator, task.starts, budget)

    task.progress.stage("Importance sampling")
    initial, draws = first_round(rng, evaluator, modes, task.starts[0], budget)
    if (more := _overlooked(evaluator, modes, draws, budget)) is not None:
        modes = more
        initial, draws = first_round(rng, evaluator, modes, task.starts[0], budget)
    learned.checks = modes.checks(evaluator.space)
    origin = Origin("importance sampling", 0, smooth=task.options.smooth)
    # No effort could make an improper or a coarsely rounded density reliable.
    if modes.flat_direction is not None:
        return as_answer(evaluator, draws, origin, 0.0)
    if divergence := _divergence_checks(evaluator, modes, draws):
        return as_answer(evaluator, draws, origin, 0.0).with_checks(*divergence)
    coarse = float(least_rounding(np.float64(draws.log_evidence)))
    if coarse > ROUNDING_LIMIT and draws.ess > 0.05 * len(draws.z):
        return as_answer(evaluator, draws, origin, coarse)

    suits_chains = initial.dim > _FEW_DIMENSIONS and not _are_separate(modes, evaluator, learned)
    mixture, draws, modes, is_quasi, fault = _adapt_and_draw(
        task, modes, initial, draws, budget, suits_chains
    )
    origin = replace(
        origin,
        route="mixture " * (mixture.size > 1) + origin.route + " at Sobol points" * is_quasi,
        num_replicates=sobol.NUM_SCRAMBLINGS if is_quasi else None,
    )
    answer = as_answer(evaluator, draws, origin, rounding_at(evaluator, mixture, draws))
    is_plain = fault is None and mixture.size == 1
    if not is_plain and (divergence := _divergence_checks(evaluator, modes, draws, fault is None)):
        return as_answer(evaluator, draws, origin, 0.0).with_checks(*divergence)
    failed_share = np.mean(~np.isfinite(draws.log_weights))
    has_failures = failed_share > 1e-3
    is_located = draws.ess > FEWEST_EFFECTIVE_DRAWS
    holes = (
        hole_checks(rng, evaluator, draws.z, draws.weights) if has_failures and is_located else ()
    )
    if fault is None or not passes(holes) or _is_too_coarse(evaluator, modes, answer):
        return answer.with_checks(*holes)
    learned.checks += (undeclared_bound_note(failed_share),)
    # Every gradient of a later route pays for every component, so go back to one for each mode.
    learned.mixture = mixture if mixture.size <= initial.size else coarsen(initial, mixture, rng)
    learned.is_multimodal = _are_separate(modes, evaluator, learned)
    if passes(answer.origin.checks):  # or else they say so already
        heaviest, factor = draws.z[np.argmax(draws.weights)], mixture.factors[0]
        learned.causes = (
            rounding_check(np.float64(measure_rounding(evaluator, heaviest, factor))),
        )
    return GivesWay(fault, answer)


def as_answer(evaluator: Evaluator, draws: Round, origin: Origin, rounding: float) -> Answer:
    """Unconstrained draws as an answer, given the `rounding` in their log-densities."""
    origin = replace(origin, evidence_error=np.float64(rounding))
    answer = Answer(evaluator.space.constrain(draws.z)[0], draws.log_weights, origin)
    saturation = saturation_checks(evaluator.space, draws.z, draws.log_weights)
    return answer.with_checks(rounding_check(np.float64(rounding)), *saturation)


def rounding_at(evaluator: Evaluator, mixture: TMixture, draws: Round) -> float:
    """The rounding in the log-density near a typical draw."""
    typical = draws.z[np.argmax(np.cumsum(draws.weights) >= 0.5)]
    return measure_rounding(evaluator, typical, mixture.factors[np.argmax(mixture.log_shares)])


def _is_too_coarse(evaluator: Evaluator, modes: Modes, answer: Answer) -> bool:
    """Whether rounding would spoil a later route too. Poor draws alone may lie where the posterior
    does not, so it must also have confounded the search, or be too coarse at the heaviest peak.
    """
    if not modes.peaks or not np.asarray(answer.origin.evidence_error) > ROUNDING_LIMIT:
        return False
    rounding = measure_rounding(evaluator, modes.peaks[0].position, modes.peaks[0].factor)
    return rounding > ROUNDING_LIMIT or not passes(modes.checks(evaluator.space))


def _are_separate(modes: Modes, evaluator: Evaluator, learned: Learned) -> bool:
    """In a non-centred hierarchy, ascents stall at many places along the bent ridge that trades a
    scale against its effects. So there, only a smooth maximum counts as a mode.
    """
    is_on_a_ridge = learned.is_non_centred and not modes.has_smooth_peak
    return not (is_on_a_ridge or modes.are_one_hill(evaluator))


def _overlooked(evaluator: Evaluator, modes: Modes, draws: Round, budget: Budget) -> Modes | None:
    """More modes, if the heaviest draws are on peaks that the search missed.

    One draw is too few to fit a component to, and the next round would have none there.
    """
    weights = draws.weights
    if not modes.peaks or modes.flat_direction is not None or not stands_out(weights):
        return None
    return modes.extended(evaluator, draws.z[np.argsort(-weights)[:_MOST_FOLLOWED]], budget)


def _divergence_checks(
    evaluator: Evaluator, modes: Modes, draws: Round, has_passed: bool = False
) -> tuple[Check, ...]:
    weights = draws.weights
    is_suspect = bool(stands_out(weights)) and not has_passed
    if not modes.peaks or not (is_suspect or has_passed):
        return ()
    direction = divergent_direction(evaluator, modes.peaks[0], draws.z, weights, is_suspect)
    if direction is None:
        return ()
    name = literal(describe_direction(evaluator.space, direction))
    return (
        problem(
            np.True_,
            f"The mass does not run out along {name}: however far one goes, doubling the distance "
            "adds as much again, so the density is improper. Add a prior.",
        ),
    )


def first_round(
    rng: np.random.Generator, evaluator: Evaluator, modes: Modes, start: Array, budget: Budget
) -> tuple[TMixture, Round]:
    """Draws round the peaks or, if those hold almost none of the mass, round the start."""
    count = min(round_size(start.size), max(budget.remaining // 4, 32))
    tried = []
    if modes.peaks:
        mixture = from_peaks(modes.peaks)
        tried.append((mixture, draw_round(rng, evaluator, mixture, count)))
        if tried[0][1].ess > 0.05 * count:
            return tried[0]
    mixture = broad_mixture(start)
    tried.append((mixture, draw_round(rng, evaluator, mixture, count)))
    return tried[-1] if tried[-1][1].log_evidence > tried[0][1].log_evidence + 5 else tried[0]


def _adapt_and_draw(
    task: Task, modes: Modes, mixture: TMixture, draws: Round, budget: Budget, suits_chains: bool
) -> _Draws:
    """Adapt from `draws` of `mixture`, and take the final draws; again if their tail is heavy."""
    rng, evaluator, ess, qmc = task.rng, task.evaluator, task.options.ess, task.options.qmc
    for attempt in range(_ATTEMPTS):
        adapted = adapt(rng, evaluator, mixture, draws, budget, is_brief=suits_chains)
        mixture = adapted.mixture
        hopeful = adapted.efficiency >= (_WORTH_AN_ATTEMPT if suits_chains else _LEAST_EFFICIENCY)
        is_quasi = _suits_sobol(adapted, modes) and attempt == 0 if qmc is None else qmc
        draws = _draw_until(rng, evaluator, adapted, ess if hopeful else 0, budget, is_quasi)
        outcome = _Draws(mixture, draws, modes, is_quasi)
        if not hopeful:
            return outcome._replace(fault="no proposal that it found came close to the posterior")
        if _misses_the_highest_point(adapted, modes, draws):
            return outcome._replace(fault="its draws never came near the highest point")
        if draws.ess < ess:
            fault = "its draws fell short of the effective sample size"
        elif not is_worth_keeping(draws.log_weights, draws.z, attempt == _ATTEMPTS - 1):
            fault = "a few of its weights dominated"
        elif _is_plain(adapted, modes) or _is_complete(rng, evaluator, draws):
            return outcome
        else:
            fault = "mass lay beyond its draws"
        count = int(np.clip(len(draws.z) // 2, round_size(mixture.dim), 16_384))
        is_outdone = suits_chains and (attempt > 0 or adapted.efficiency < _WORTH_ANOTHER_ATTEMPT)
        if attempt == _ATTEMPTS - 1 or is_outdone or budget.remaining < 4 * count:
            break
        # The draws that spoilt this attempt show where the proposal is too thin.
        if (more := _overlooked(evaluator, modes, draws, budget)) is not None:
            modes, mixture = more, from_peaks(more.peaks)
        else:
            weights = reaching_outwards(mixture, draws)
            mixture = split(refit(mixture, draws.z, weights), draws.z, weights)
        draws = draw_round(rng, evaluator, mixture, count)
    return outcome._replace(modes=modes, fault=fault)


def _is_plain(adapted: Adapted, modes: Modes) -> bool:
    """Whether a t on each mode fits very well, which rules out a funnel or a curved ridge."""
    return adapted.mixture.size <= max(len(modes.peaks), 1) and adapted.is_excellent


def _suits_sobol(adapted: Adapted, modes: Modes) -> bool:
    """Sobol points gain on smooth integrands in few dimensions; elsewhere they only cost the
    error bar its degrees of freedom.
    """
    is_smooth = adapted.mixture.size == len(modes.peaks) == 1 and modes.peaks[0].regular
    return is_smooth and adapted.mixture.dim <= _MOST_SOBOL_DIMENSIONS and sobol.is_available()


def _draw_until(
    rng: np.random.Generator,
    evaluator: Evaluator,
    adapted: Adapted,
    ess: int,
    budget: Budget,
    is_quasi: bool,
) -> Round:
    """Fresh draws, until the ESS is reached or it is clear that it will not be."""
    proposal, efficiency = adapted.proposal, max(adapted.efficiency, _LEAST_EFFICIENCY)
    dim, rows = proposal.dim, sobol.NUM_SCRAMBLINGS
    state = sobol.scramblings(rng, dim + 2) if is_quasi else None
    # Draws are laid out in rows, one for each scrambling, and each row is extended in turn.
    z, log_weights = np.empty((rows, 0, dim)), np.empty((rows, 0))
    most = max(3 * ess / efficiency, _BUCKET)
    while True:
        wanted = min(1.03 * ess / efficiency, most) - log_weights.size
        count = min(_BUCKET * max(int(np.ceil(wanted / _BUCKET)), 1), max(budget.remaining, 64))
        length = min(count, max(_MOST_ENTRIES_AT_ONCE // (dim * proposal.size), _BUCKET)) // rows
        if state is None:
            fresh = proposal.draw(rng, rows * length)
        else:
            uniforms = sobol.points(state, z.shape[1], length)
            fresh = mixture_from_uniforms(proposal, uniforms.reshape(-1, dim + 2))
        more = weigh_points(evaluator, proposal, fresh)
        z = np.concatenate([z, fresh.reshape(rows, length, dim)], axis=1)
        log_weights = np.concatenate([log_weights, more.log_weights.reshape(rows, length)], axis=1)
        draws = Round(z.reshape(-1, dim), log_weights.ravel())
        achieved = draws.ess
        efficiency = achieved / log_weights.size
        if achieved >= ess or ess > efficiency * most or not budget.remaining:
            return draws


def _is_complete(rng: np.random.Generator, evaluator: Evaluator, draws: Round) -> bool:
    """Whether what lies beyond the draws would move no mean by much of its error."""
    return not find_missed_mass(rng, evaluator, *draws, draws.ess).shift > SHIFT_WORTH_MENDING


def _misses_the_highest_point(adapted: Adapted, modes: Modes, draws: Round) -> bool:
    """Whether a hard target has its highest point where the proposal never goes.

    That is the mark of a funnel. A mixture can follow one far enough for the weights to look
    healthy, and still leave out the few per cent of mass in the neck.
    """
    if _is_plain(adapted, modes):
        return False
    log_weight = modes.highest.value - adapted.proposal.log_prob(modes.highest.position)
    return bool(log_weight > np.nanmax(draws.log_weights) + 12)
