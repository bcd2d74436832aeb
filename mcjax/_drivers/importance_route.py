"""The fast route of `infer`: adapt a proposal, then take fresh draws until the ESS is reached."""

from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import Array, logsumexp
from mcjax._core.evaluator import Evaluator
from mcjax._distributions.t_mixture import TMixture
from mcjax._drivers.budget import Budget
from mcjax._drivers.population import Round, adapt, from_peaks, round_size, split, weigh_points
from mcjax._drivers.terrain import Peak
from mcjax._methods.mixture_fit import refit, tempered_weights, with_defence
from mcjax._methods.tempered_smc import broad_mixture
from mcjax._weights.pareto import normalize, pareto_k

_LEAST_EFFICIENCY = 0.03  # below this, an estimate of the ESS is itself too unsure
_ATTEMPTS = 3
_BUCKET = 1024


class Outcome(NamedTuple):
    mixture: TMixture
    draws: Round
    succeeded: bool


def sample_by_importance(
    rng: np.random.Generator,
    evaluator: Evaluator,
    peaks: list[Peak],
    start: Array,
    ess: int,
    budget: Budget,
) -> Outcome:
    mixture, draws = _first_round(rng, evaluator, peaks, start, budget)
    for _ in range(_ATTEMPTS):
        mixture, efficiency = adapt(rng, evaluator, mixture, draws, budget)
        hopeful = efficiency >= _LEAST_EFFICIENCY
        wanted = ess if hopeful else 0
        draws = draw_until(rng, evaluator, with_defence(mixture), wanted, efficiency, budget)
        if draws.ess >= ess and _has_light_tail(draws, strict=mixture.size > len(peaks)):
            return Outcome(mixture, draws, True)
        if not hopeful or not budget.remaining:
            break
        # The draws that spoilt this attempt show where the proposal is too thin.
        failed = Outcome(mixture, draws, False)
        weights, _ = tempered_weights(draws.log_weights, mixture.dim)
        mixture = split(refit(mixture, draws.z, weights), draws.z, weights)
        proposal = with_defence(mixture)
        count = min(len(draws.z) // 2, 16_384)
        if budget.remaining < 4 * count:
            return failed
        draws = weigh_points(evaluator, proposal, proposal.draw(rng, count))
    return Outcome(mixture, draws, False)


def draw_until(
    rng: np.random.Generator,
    evaluator: Evaluator,
    proposal: TMixture,
    ess: int,
    efficiency: float,
    budget: Budget,
) -> Round:
    """Fresh draws, until the ESS is reached or it is clear that it will not be."""
    draws = Round(np.empty((0, proposal.dim)), np.empty(0))
    most = max(3 * ess / max(efficiency, _LEAST_EFFICIENCY), _BUCKET)
    while True:
        wanted = 1.03 * ess / max(efficiency, _LEAST_EFFICIENCY) - len(draws.z)
        count = _BUCKET * max(int(np.ceil(min(wanted, most - len(draws.z)) / _BUCKET)), 1)
        count = min(count, max(budget.remaining, 64))
        more = weigh_points(evaluator, proposal, proposal.draw(rng, count))
        draws = Round(*map(np.concatenate, zip(draws, more, strict=True)))
        efficiency = draws.ess / len(draws.z)
        if draws.ess >= ess or ess > efficiency * most or not budget.remaining:
            return draws


def _first_round(
    rng: np.random.Generator, evaluator: Evaluator, peaks: list[Peak], start: Array, budget: Budget
) -> tuple[TMixture, Round]:
    """Draws round the peaks or, if those hold almost none of the mass, round the start."""
    count = min(round_size(start.size), max(budget.remaining // 4, 32))

    def try_out(mixture: TMixture) -> tuple[TMixture, Round]:
        proposal = with_defence(mixture)
        return mixture, weigh_points(evaluator, proposal, proposal.draw(rng, count))

    heaviest = peaks[0].log_mass
    on_peaks = try_out(from_peaks([peak for peak in peaks if peak.log_mass > heaviest - 25]))
    if on_peaks[1].ess > 0.05 * count:
        return on_peaks
    on_start = try_out(broad_mixture(start))
    return on_start if on_start[1].log_evidence > on_peaks[1].log_evidence + 5 else on_peaks


def _has_light_tail(draws: Round, strict: bool) -> bool:
    """Stricter than the verdict: with a fallback at hand, doubtful error bars are not worth it.

    A target that needed extra components may have more to hide, such as a funnel's neck.
    """
    log_weights = normalize(np.where(np.isnan(draws.log_weights), -np.inf, draws.log_weights))
    k = pareto_k(log_weights)
    top_share_of_variance = np.exp(2 * log_weights.max() - logsumexp(2 * log_weights))
    even = np.exp(log_weights.max()) * draws.ess < 3
    return bool(even or k < 0.5 or (k < 0.7 and not strict and top_share_of_variance < 0.03))
