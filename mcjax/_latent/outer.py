"""Importance sampling of θ, whose density is known only through unbiased estimates.

The weights are then still proper, only noisier. Every estimate is costly, so rounds are small.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.adaptation import Round, improve
from mcjax._importance.mixture_fit import with_defensive_component
from mcjax._importance.population import split
from mcjax._results.budget import Budget

# From θ (m, d) to the logs of estimates (m,), and whatever was drawn along with each (m, n).
Estimator: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_GOOD = 0.5  # of the draws that the noise leaves; a better proposal could not repay its rounds
LEAST_EFFICIENCY = 0.02  # below this, an estimate of the ESS is itself too unsure
_MOST_ROUNDS, _MOST_STALLS = 40, 3
_MOST_AT_ONCE = 512  # between looks at the budget and the ESS
_MOST_KEPT_ENTRIES = 2**27


class Drawn(NamedTuple):
    outer: Round
    inner: np.ndarray  # (m, n)


def draw_outer(
    rng: np.random.Generator, estimate: Estimator, mixture: TMixture, count: int
) -> Drawn:
    proposal = with_defensive_component(mixture)
    theta = np.asarray(proposal.draw(rng, count))
    log_estimates, inner = estimate(theta)
    return Drawn(Round(theta, log_estimates - proposal.log_prob(theta)), inner)


def adapt_outer(
    rng: np.random.Generator,
    estimate: Estimator,
    mixture: TMixture,
    variance: float,
    step: int,
    budget: Budget,
) -> tuple[TMixture, float]:
    """A refitted proposal, and the share of its draws that it is likely to keep.

    `variance` is that of the log of an estimate, and rounds are a multiple of `step` long.
    """
    count = step * -(-(96 + 32 * mixture.dim) // step)
    best, height, stalls, reserve = 0.0, -np.inf, 0, budget.remaining // 2
    for _ in range(_MOST_ROUNDS):
        draws = draw_outer(rng, lambda theta: (estimate(theta)[0], theta), mixture, count).outer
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
    return mixture, efficiency


def draw_until(
    rng: np.random.Generator,
    estimate: Estimator,
    mixture: TMixture,
    ess: int,
    step: int,
    budget: Budget,
) -> Drawn:
    """Fresh draws, until the ESS is reached or it is clear that it will not be."""
    parts: list[Drawn] = []
    wanted = float(ess)
    while True:
        count = step * max(math.ceil(min(wanted, _MOST_AT_ONCE, budget.remaining) / step), 1)
        parts.append(draw_outer(rng, estimate, mixture, count))
        draws = Round(*map(np.concatenate, zip(*(part.outer for part in parts), strict=True)))
        efficiency, total = draws.ess / len(draws.z), len(draws.z)
        is_hopeless = total >= max(ess, 1024) and efficiency < LEAST_EFFICIENCY
        is_full = total >= 3 * ess and total * parts[0].inner.shape[1] > _MOST_KEPT_ENTRIES
        if draws.ess >= ess or is_hopeless or is_full or not budget.remaining:
            return Drawn(draws, np.concatenate([part.inner for part in parts]))
        wanted = (ess - draws.ess) / max(efficiency, LEAST_EFFICIENCY)


def widened(mixture: TMixture, draws: Round) -> TMixture:
    """After a run whose weights were too uneven: its draws show where the proposal is too thin."""
    fitted, weights, _ = improve(mixture, draws, rescaling=1 / 4, reaches_outwards=True)
    return split(fitted, draws.z, weights)
