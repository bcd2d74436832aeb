"""Population Monte Carlo: rounds of importance sampling that each refit a mixture proposal.

Components split when refitting alone has stopped helping, so a skewed or curved target gets
as many as it needs, and a near-Gaussian one pays for a single round.
"""

from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import Array, logsumexp, triangular_factor
from mcjax._core.evaluator import Evaluator
from mcjax._core.records import replace
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.adaptation import Round, draw_round, improve, reaching_outwards
from mcjax._importance.mixture_fit import lightest_df, refit, thinned, with_defensive_component
from mcjax._optimize.peaks import Peak
from mcjax._results.budget import Budget
from mcjax._results.pareto import normalize

# Shares of the draws that a proposal keeps, ESS / S.
_EXCELLENT, _GOOD = 0.75, 0.45
_EVEN_WEIGHT = 2.0  # times the typical one
_EXTRA_ROUNDS = 2
_PATIENCE, _BRIEF_PATIENCE = (30, 4), (8, 2)  # rounds in all, and in a row without a gain
_MOST_COMPONENTS, _LARGEST_ROUND = 32, 16_384
# Components gain less and cost more as the dimension grows, until chains are the cheaper way.
_MOST_MATRIX_ENTRIES = 4096


class Adapted(NamedTuple):
    mixture: TMixture  # without its defensive component
    efficiency: float

    @property
    def is_excellent(self) -> bool:
        return self.efficiency >= _EXCELLENT

    @property
    def proposal(self) -> TMixture:
        """A rougher fit gets a larger defensive share."""
        is_simple = self.is_excellent and self.mixture.dfs.min() >= lightest_df(self.mixture.dim)
        return with_defensive_component(self.mixture, 1 / 16 if is_simple else 1 / 8)


def from_peaks(peaks: list[Peak]) -> TMixture:
    """A t on each peak, weighted by its Laplace evidence."""
    dim = len(peaks[0].position)
    return TMixture(
        log_shares=normalize(np.array([peak.log_mass for peak in peaks])),
        locs=np.array([peak.position for peak in peaks]),
        factors=np.array([peak.factor for peak in peaks]),
        dfs=np.array([lightest_df(dim) if peak.regular else 4.0 for peak in peaks]),
    )


def round_size(dim: int) -> int:
    return max(1024, 16 * dim)


def adapt(
    rng: np.random.Generator,
    evaluator: Evaluator,
    mixture: TMixture,
    latest: Round,
    budget: Budget,
    is_brief: bool = False,
) -> Adapted:
    """The best proposal that refitting finds, given the `latest` draws from `mixture`.

    The search `is_brief` where there is a cheap alternative to its succeeding.
    """
    most_rounds, most_stalls = _BRIEF_PATIENCE if is_brief else _PATIENCE
    best, stalls, first_size = Adapted(mixture, 0.0), 0, mixture.size
    reserve, height = budget.remaining // 2, -np.inf
    for number in range(most_rounds):
        count = len(latest.z)
        efficiency = latest.ess / count
        # A high ESS can hide a skewed tail, which one refit is cheap enough to cover.
        is_even = latest.weights.max() * latest.ess < _EVEN_WEIGHT
        if efficiency >= _EXCELLENT and is_even and mixture.size <= first_size:
            return Adapted(mixture, efficiency)
        # While the ESS is a handful it says nothing, and a rising evidence shows progress.
        climbing = latest.log_evidence > height + 1
        fitted, weights, is_settled = improve(
            mixture,
            latest,
            rescaling=1 / 4,  # no draw had weight, so the support is narrower
            reaches_outwards=True,
            is_travelling=climbing and efficiency < _GOOD,
        )
        fitted = _prune(fitted)
        if efficiency >= _GOOD:
            adapted = Adapted(fitted, efficiency)
            return _extend(rng, evaluator, adapted, count, budget) if number else adapted

        improving = efficiency > 1.2 * best.efficiency and is_settled
        stalls = 0 if climbing or improving else stalls + 1
        height = max(height, latest.log_evidence)
        if climbing or efficiency > best.efficiency:
            best = Adapted(mixture, efficiency)
        if stalls:
            count = min(2 * count, max(count, _LARGEST_ROUND))
            fitted = split(fitted, latest.z, weights)
        if stalls > most_stalls or budget.remaining - count < reserve:
            break
        mixture, latest = fitted, draw_round(rng, evaluator, fitted, count)
    return best


def _extend(
    rng: np.random.Generator, evaluator: Evaluator, adapted: Adapted, count: int, budget: Budget
) -> Adapted:
    """More rounds for a target that one refit could not match: each follows its tails further."""
    count = max(count, 4 * round_size(adapted.mixture.dim))
    for _ in range(_EXTRA_ROUNDS):
        if budget.remaining < 4 * count:
            break
        mixture = adapted.mixture
        latest = draw_round(rng, evaluator, mixture, count)
        weights = reaching_outwards(mixture, latest)
        fitted = split(_prune(refit(mixture, latest.z, weights)), latest.z, weights)
        adapted = Adapted(fitted, min(max(latest.ess / count, _GOOD), 0.9 * _EXCELLENT))
    return adapted


def split(mixture: TMixture, z: Array, weights: Array) -> TMixture:
    """Halve each component that owns enough draws, across the direction that fits it worst.

    That is the direction along which the spread of the draws changes most, as it does along
    a skewed tail, a bend or a funnel.
    """
    ess = 1 / max((weights**2).sum(), 1e-300)
    room = min(_MOST_COMPONENTS, _MOST_MATRIX_ENTRIES // mixture.dim**2) - mixture.size
    shares = np.exp(mixture.log_shares)
    chosen = [k for k in np.argsort(-shares) if ess * shares[k] > 8 * mixture.dim + 20]
    chosen = chosen[: max(room, 0)]
    if not chosen or not weights.any():
        return mixture
    z, weights = thinned(z, weights)
    white = mixture.whiten(z[weights > 0])
    radii = (white**2).sum(axis=1)
    joint = mixture.log_joint(radii)
    owned = weights[weights > 0] * np.exp(joint - logsumexp(joint, axis=0, keepdims=True))
    parts = [list(part) for part in zip(*vars(mixture).values(), strict=True)]
    for k in chosen:
        # Shrunk towards the centre, so that a few distant draws do not decide.
        points = white[k] / np.sqrt(1 + radii[k] / (3 * mixture.dim))
        direction = _most_skewed_direction(points, owned[k] / owned[k].sum())
        log_share, loc, factor, df = parts[k]
        narrowed = triangular_factor(factor - 0.3 * np.outer(factor @ direction, direction))
        parts[k] = [log_share - np.log(2), loc + 0.7 * factor @ direction, narrowed, df]
        parts.append([log_share - np.log(2), loc - 0.7 * factor @ direction, narrowed, df])
    return refit(TMixture(*map(np.array, zip(*parts, strict=True))), z, weights, iterations=6)


def coarsen(template: TMixture, mixture: TMixture, rng: np.random.Generator) -> TMixture:
    """The components of `template`, refitted to stand for a `mixture` that has more."""
    count = 4 * round_size(mixture.dim)
    z = mixture.draw(rng, count)
    if template.size == 2 and np.array_equal(*template.locs):  # one centre, at two scales
        template = TMixture.single(template.locs[0], template.factors[1], template.dfs[1])
    return _prune(refit(template, z, np.full(count, 1 / count), iterations=12))


def _most_skewed_direction(points: Array, weights: Array) -> Array:
    """The leading singular vector of the third moments of points (dim, n), by power iteration."""
    points = points - (points @ weights)[:, None]
    direction = points @ (weights * (points**2).sum(axis=0)) + 1e-9
    for _ in range(8):
        change = (points * (weights * (direction @ points))) @ points.T  # of the covariance
        direction = points @ (weights * ((change @ points) * points).sum(axis=0)) + 1e-30
        direction /= np.linalg.norm(direction)
    return direction


def _prune(mixture: TMixture) -> TMixture:
    """Drop components that own nothing. Those of small but real modes stay."""
    kept = mixture.log_shares > np.log(1e-10)
    pruned = TMixture(*(field[kept] for field in vars(mixture).values()))
    return replace(pruned, log_shares=normalize(pruned.log_shares))
