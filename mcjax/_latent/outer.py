"""Importance sampling of θ, whose density is known only through unbiased estimates.

The weights are then still proper, only noisier. Every estimate is costly, so rounds are small.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.adaptation import Round, improve
from mcjax._importance.mixture_fit import DEFENSIVE_SHARE, refit, with_defensive_component
from mcjax._importance.population import split
from mcjax._results.budget import Budget

# From θ (m, d) to the logs of estimates (m,), and whatever was drawn along with each (m, n).
Estimator: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_GOOD = 0.5  # of the draws that the noise leaves; a better proposal could not repay its rounds
LEAST_EFFICIENCY = 0.02  # below this, an estimate of the ESS is itself too unsure
_MOST_ROUNDS, _MOST_STALLS = 40, 3
_MOST_AT_ONCE = 512  # between looks at the budget and the ESS
_MOST_BATCHES = 8  # likewise, if those hold more, since each round ends in batches half filled
_MOST_KEPT_ENTRIES = 2**27
_SPOILING = 2 / 3  # times √ess typical weights; that leaves one draw a quarter of the variance
_WARY_SHARE = 0.3  # it costs about a sixth of the ESS, and cuts the rare weights to a fifth
_FEWEST_TO_REFIT = 50  # effective draws for each dimension of each component


class Drawn(NamedTuple):
    outer: Round
    inner: list[np.ndarray]  # (m, n) in all, in parts, so that it need never be held twice

    def inner_at(self, row: int) -> np.ndarray:
        return next(itertools.islice(itertools.chain.from_iterable(self.inner), row, None))


def draw_outer(
    rng: np.random.Generator,
    estimate: Estimator,
    mixture: TMixture,
    count: int,
    is_wary: bool = False,
) -> Drawn:
    proposal = with_defensive_component(mixture, _WARY_SHARE if is_wary else DEFENSIVE_SHARE)
    theta = np.asarray(proposal.draw(rng, count))
    log_estimates, inner = estimate(theta)
    return Drawn(Round(theta, log_estimates - proposal.log_prob(theta)), [inner])


def adapt_outer(
    rng: np.random.Generator,
    estimate: Estimator,
    mixture: TMixture,
    variance: float,
    step: int,
    budget: Budget,
) -> TMixture:
    """A proposal that is good enough to start the final draws with.

    `variance` is that of the log of an estimate, and rounds are a multiple of `step` long.
    """
    count = step * -(-(96 + 32 * mixture.dim) // step)
    best, height, stalls, reserve = 0.0, -np.inf, 0, budget.remaining // 2
    for _ in range(_MOST_ROUNDS):
        draws = draw_outer(rng, functools.partial(_alone, estimate), mixture, count).outer
        efficiency, is_climbing = draws.ess / count, draws.log_evidence > height + 1
        is_good = efficiency > _GOOD * math.exp(-min(variance, 1.0))
        mixture, weights, is_settled = improve(
            mixture, draws, rescaling=1 / 4, reaches_outwards=True, is_travelling=is_climbing
        )
        stalls = 0 if is_climbing or (is_settled and efficiency > 1.25 * best) else stalls + 1
        best, height = max(best, efficiency), max(height, draws.log_evidence)
        if is_good or stalls > _MOST_STALLS or budget.remaining <= reserve:
            break
        if stalls:
            mixture, count = split(mixture, draws.z, weights), min(2 * count, max(count, 2048))
    return mixture


def _alone(estimate: Estimator, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, without ever holding much of what is drawn with them."""
    parts = np.split(theta, range(_MOST_AT_ONCE, len(theta), _MOST_AT_ONCE))
    return np.concatenate([estimate(part)[0] for part in parts]), theta[:, :0]


def draw_until(
    rng: np.random.Generator,
    estimate: Estimator,
    mixture: TMixture,
    ess: int,
    step: int,
    budget: Budget,
    *,
    may_restart: bool = False,
    is_wary: bool = False,
) -> tuple[Drawn, TMixture]:
    """Fresh draws, until the ESS is reached or it is clear that it will not be; and the proposal.

    That is refitted whenever the draws have doubled. Each weight is still unbiased given the
    earlier ones, so their errors add up as those of independent draws do. If the caller
    `may_restart`, a run that one weight has spoilt ends at once. After such a run it
    `is_wary`, and takes more of its draws from the wide, defensive component.
    """
    rounds: list[Round] = []
    inner: list[np.ndarray] = []
    wanted, fitted_to, total = float(ess), 0, 0
    while True:
        most = min(max(min(total, _MOST_BATCHES * step), _MOST_AT_ONCE), budget.remaining)
        count = step * max(math.ceil(min(wanted, most) / step), 1)
        latest = draw_outer(rng, estimate, mixture, count, is_wary)
        rounds, inner = [*rounds, latest.outer], inner + latest.inner
        draws = Round(*map(np.concatenate, zip(*rounds, strict=True)))
        efficiency, total = draws.ess / len(draws.z), len(draws.z)
        is_hopeless = total >= max(ess, 1024) and efficiency < LEAST_EFFICIENCY
        is_full = total >= 3 * ess and total * inner[0].shape[1] > _MOST_KEPT_ENTRIES
        if draws.ess >= ess or is_hopeless or is_full or not budget.remaining:
            return Drawn(draws, inner), mixture
        if may_restart and _is_spoilt(np.asarray(draws.weights), ess):
            return Drawn(draws, inner), mixture
        if total >= 2 * fitted_to and draws.ess > _FEWEST_TO_REFIT * mixture.dim * mixture.size:
            mixture, fitted_to = refit(mixture, draws.z, draws.weights), total
        wanted = (ess - draws.ess) / max(efficiency, LEAST_EFFICIENCY)


def _is_spoilt(weights: np.ndarray, ess: int) -> bool:
    """Whether the heaviest would still carry too much of the variance once `ess` was reached."""
    others = np.delete(weights, np.argmax(weights))
    return bool(weights.max() * others.sum() > _SPOILING * ess**0.5 * (others @ others))


def widened(mixture: TMixture, draws: Round) -> TMixture:
    """After a run whose weights were too uneven: its draws show where the proposal is too thin."""
    fitted, weights, _ = improve(mixture, draws, rescaling=1 / 4, reaches_outwards=True)
    return split(fitted, draws.z, weights)
