"""The fast route of `infer`: adapt a proposal, then take fresh draws until the ESS is reached."""

from typing import NamedTuple

import numpy as np

from mcjax._core import sobol
from mcjax._core.arrays import Array
from mcjax._core.evaluator import Evaluator
from mcjax._distributions.quasi import mixture_from_uniforms
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.mixture_fit import refit
from mcjax._importance.population import (
    Adapted,
    Round,
    adapt,
    draw_round,
    from_peaks,
    reaching_outwards,
    round_size,
    split,
    weigh_points,
)
from mcjax._importance.starting_mixtures import broad_mixture
from mcjax._optimize.missed_mass import find_missed_mass
from mcjax._optimize.modes import Modes
from mcjax._results.budget import Budget
from mcjax._results.pareto import normalize, pareto_k
from mcjax._results.policy import OUTSTANDING_WEIGHT, has_light_tail

_LEAST_EFFICIENCY = 0.03  # below this, an estimate of the ESS is itself too unsure
_ATTEMPTS = 4
_BUCKET = 1024
_MOST_ENTRIES_AT_ONCE = 2**23
_MOST_SOBOL_DIMENSIONS = 16


class Outcome(NamedTuple):
    mixture: TMixture
    draws: Round
    is_quasi: bool
    succeeded: bool = False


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


def sample_by_importance(
    rng: np.random.Generator,
    evaluator: Evaluator,
    modes: Modes,
    mixture: TMixture,
    draws: Round,
    ess: int,
    budget: Budget,
    qmc: bool | None,
) -> Outcome:
    """Adapt from `draws` of `mixture`, and take the final draws; again if their tail is heavy."""
    for attempt in range(_ATTEMPTS):
        adapted = adapt(rng, evaluator, mixture, draws, budget)
        mixture = adapted.mixture
        hopeful = adapted.efficiency >= _LEAST_EFFICIENCY
        is_quasi = _suits_sobol(adapted, modes) and attempt == 0 if qmc is None else qmc
        draws = _draw_until(rng, evaluator, adapted, ess if hopeful else 0, budget, is_quasi)
        outcome = Outcome(mixture, draws, is_quasi)
        if not hopeful or _misses_the_summit(adapted, modes, draws):
            break
        is_enough = draws.ess >= ess and _is_acceptable(draws, attempt == _ATTEMPTS - 1)
        if is_enough and (_is_plain(adapted, modes) or _is_complete(rng, evaluator, draws)):
            return outcome._replace(succeeded=True)
        count = int(np.clip(len(draws.z) // 2, round_size(mixture.dim), 16_384))
        if attempt == _ATTEMPTS - 1 or budget.remaining < 4 * count:
            break
        # The draws that spoilt this attempt show where the proposal is too thin.
        weights = reaching_outwards(mixture, draws)
        mixture = split(refit(mixture, draws.z, weights), draws.z, weights)
        draws = draw_round(rng, evaluator, mixture, count)
    return outcome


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


def _is_acceptable(draws: Round, last_chance: bool) -> bool:
    """On the last chance a somewhat heavier tail will do, as SMC costs a hundred times more."""
    log_weights = normalize(np.where(np.isnan(draws.log_weights), -np.inf, draws.log_weights))
    weights = np.exp(log_weights)
    if weights.max() * draws.ess < OUTSTANDING_WEIGHT:  # the usual case, which needs no fit
        return True
    k = pareto_k(log_weights)
    if last_chance:
        return bool(k < 0.7 and weights.max() ** 2 * draws.ess < 0.1)
    return bool(has_light_tail(weights, k, draws.z))


def _is_complete(rng: np.random.Generator, evaluator: Evaluator, draws: Round) -> bool:
    """Whether what lies beyond the draws would move no mean by much of its error."""
    return not find_missed_mass(rng, evaluator, *draws, draws.ess).shift > 0.75


def _misses_the_summit(adapted: Adapted, modes: Modes, draws: Round) -> bool:
    """Whether a hard target has its highest point where the proposal never goes.

    That is the mark of a funnel. A mixture can follow one far enough for the weights to look
    healthy, and still leave out the few per cent of mass in the neck.
    """
    if _is_plain(adapted, modes):
        return False
    log_weight = modes.summit.value - adapted.proposal.log_prob(modes.summit.position)
    return bool(log_weight > np.nanmax(draws.log_weights) + 12)
