"""Population Monte Carlo: rounds of importance sampling that each refit a mixture proposal.

Components split when refitting alone has stopped helping, so a skewed or curved target gets
as many as it needs, and a near-Gaussian one pays for a single round.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, logsumexp, triangular_factor
from mcjax._engine.meter import BudgetSpent
from mcjax._engine.records import replace
from mcjax._importance.adaptation import covering_tails, draw_round, improve
from mcjax._importance.mixture_fit import (
    DEFENSIVE_SHARE,
    broad_mixture,
    lightest_df,
    refit,
    thinned,
    with_defensive_component,
)
from mcjax._objectives.draws import Round
from mcjax._objectives.objective import Objective
from mcjax._optimize.peaks import Peak
from mcjax._results.pareto import normalize

# Shares of the draws that a proposal keeps, ESS / S.
_EXCELLENT, _GOOD = 0.75, 0.45
LOCATED = 0.05  # with this, a round is known to be where the mass is
_EVEN_WEIGHT = 2.0  # times the typical one
_EXTRA_ROUNDS = 2
_PATIENCE, _BRIEF_PATIENCE = (30, 4), (8, 2)  # rounds in all, and in a row without a gain
_MOST_COMPONENTS = 32
_SMALLEST_ROUND, _LARGEST_ROUND, _LARGEST_COSTLY_ROUND = 32, 16_384, 2048
_IRREGULAR_DF = 4.0  # of a component whose width is only a guess
# Components for single draws that have this share of the variance, and the share that each gets.
_MOST_ADDED, _HEAVY_SHARE, _ADDED_SHARE = 3, 0.01, 0.05
_GAIN = 1.2  # of the efficiency in a round; less may be chance
_MOST_NOISE = 1.0  # a variance; beyond it, a round's ESS is too unsure to be allowed for
_FAR_MORE_MASS = 5.0  # nats; a round that has missed its target is seldom too high by as much
# Components gain less and cost more as the dimension grows, until chains are the cheaper way.
_MOST_MATRIX_ENTRIES = 4096


class Adapted(NamedTuple):
    mixture: TMixture  # without its defensive component
    efficiency: float  # ESS / draws
    ceiling: float = 1.0  # the most that the noise of the objective's estimates would allow
    fixed_share: float | None = None  # of the defensive component, in place of the usual rule

    @property
    def is_excellent(self) -> bool:
        return self.efficiency >= _EXCELLENT * self.ceiling

    @property
    def is_good(self) -> bool:
        return self.efficiency >= _GOOD * self.ceiling

    @property
    def proposal(self) -> TMixture:
        """A rougher fit gets a larger defensive share."""
        is_simple = self.is_excellent and self.mixture.dfs.min() >= lightest_df(self.mixture.dim)
        usual = DEFENSIVE_SHARE if is_simple else 2 * DEFENSIVE_SHARE
        return with_defensive_component(self.mixture, self.fixed_share or usual)


def from_peaks(peaks: Sequence[Peak]) -> TMixture:
    """A t on each peak, weighted by its Laplace evidence."""
    dim = len(peaks[0].position)
    return TMixture(
        log_shares=normalize(np.array([peak.log_mass for peak in peaks])),
        locs=np.array([peak.position for peak in peaks]),
        factors=np.array([peak.factor for peak in peaks]),
        dfs=np.array([lightest_df(dim) if peak.regular else _IRREGULAR_DF for peak in peaks]),
    )


def round_sizes(objective: Objective) -> tuple[int, int]:
    """The usual number of draws in a round, and the largest."""
    dim, step = objective.space.dim, objective.batch_size
    if objective.is_exact:
        return _exact_round_size(dim), max(_exact_round_size(dim), _LARGEST_ROUND)
    usual = step * -(-(96 + 32 * dim) // step)
    return usual, max(usual, _LARGEST_COSTLY_ROUND)


def _exact_round_size(dim: int) -> int:
    return max(1024, 16 * dim)


def first_round(
    rng: np.random.Generator, objective: Objective, peaks: Sequence[Peak]
) -> tuple[TMixture, Round]:
    """Draws round the peaks or, if those hold almost none of the mass, round the starts."""

    def from_mixture(mixture: TMixture) -> tuple[TMixture, Round]:
        affordable = max(objective.affordable_draws(mixture) // 4, _SMALLEST_ROUND)
        count = min(round_sizes(objective)[0], affordable)
        return mixture, draw_round(rng, objective, mixture, count)

    if not peaks:
        parts = [broad_mixture(start) for start in objective.starts]
        joined = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
        return from_mixture(replace(joined, log_shares=normalize(joined.log_shares)))
    near = from_mixture(from_peaks(peaks))
    if near[1].ess > LOCATED * len(near[1].z):
        return near
    broad = from_mixture(broad_mixture(objective.starts[0]))
    return broad if broad[1].log_evidence > near[1].log_evidence + _FAR_MORE_MASS else near


def adapt(
    rng: np.random.Generator,
    objective: Objective,
    mixture: TMixture,
    latest: Round,
    is_brief: bool = False,
    ess: float = math.inf,
) -> Adapted:
    """The best proposal that refitting finds, given the `latest` draws from `mixture`.

    The search `is_brief` where there is a cheap alternative to its succeeding. It has half of the
    budget, and spends no more costly draws than it could save in reaching `ess`.
    """
    most_rounds, most_stalls = _BRIEF_PATIENCE if is_brief else _PATIENCE
    ceiling = math.exp(-min(objective.noise, _MOST_NOISE))
    best, stalls, first_size, height = Adapted(mixture, 0.0, ceiling), 0, mixture.size, -np.inf
    num_drawn = 0
    with objective.meter.share(1 / 2), contextlib.suppress(BudgetSpent):
        for number in range(most_rounds):
            count = len(latest.z)
            now = Adapted(mixture, latest.ess / count, ceiling)
            # A high ESS can hide a skewed tail, which one refit is cheap enough to cover.
            is_even = latest.weights.max() * latest.ess < _EVEN_WEIGHT
            if now.is_excellent and is_even and mixture.size <= first_size:
                return now
            # While the ESS is a handful it says nothing, and a rising evidence shows progress.
            climbing = latest.log_evidence > height + 1
            improving = now.efficiency > _GAIN * best.efficiency
            height = max(height, latest.log_evidence)
            if climbing or now.efficiency > best.efficiency:
                best = now
            if not objective.affordable_draws(mixture) >= count:  # a refit may take seconds
                break
            fitted, weights, is_settled = improve(
                mixture,
                latest,
                rescaling=1 / 4,  # no draw had weight, so the support is narrower
                covers_tails=True,
                is_travelling=climbing and not now.is_good,
            )
            fitted = _prune(fitted)
            num_drawn += count
            could_save = ess / max(now.efficiency, 1e-9) - ess / (_GOOD * ceiling)
            if now.is_good or (num_drawn > could_save and not objective.is_exact):
                best = now._replace(mixture=fitted)
                # The final draws of a costly objective go on refitting it, and waste none.
                return (
                    _extend(rng, objective, best, count) if number and objective.is_exact else best
                )

            stalls = 0 if climbing or (improving and is_settled) else stalls + 1
            if stalls:
                count = min(2 * count, max(count, round_sizes(objective)[1]))
                fitted = split(fitted, latest.z, weights)
            if stalls > most_stalls or objective.affordable_draws(fitted) < count:
                break
            mixture, latest = fitted, draw_round(rng, objective, fitted, count)._replace(latents=())
    return best


def _extend(
    rng: np.random.Generator, objective: Objective, adapted: Adapted, count: int
) -> Adapted:
    """More rounds for a target that one refit could not match: each follows its tails further."""
    count = max(count, 4 * round_sizes(objective)[0])
    for _ in range(_EXTRA_ROUNDS):
        mixture = adapted.mixture
        if objective.affordable_draws(mixture) < 2 * count:
            break
        latest = draw_round(rng, objective, mixture, count)
        weights = covering_tails(mixture, latest)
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


def with_components_at(mixture: TMixture, draws: Round) -> TMixture:
    """With one more on each draw that is far heavier than the rest.

    It may stand for a whole region, which a refit would barely notice and small rounds would not
    meet again.
    """
    weights = np.asarray(draws.weights)
    heaviest = np.argsort(-weights)[:_MOST_ADDED]
    heaviest = heaviest[weights[heaviest] ** 2 > _HEAVY_SHARE * (weights @ weights)]
    return with_copies_at(mixture, draws.z[heaviest])


def with_copies_at(mixture: TMixture, points: Array) -> TMixture:
    """Of its main component, each with a small share and heavy tails."""
    like = np.full(len(points), np.argmax(mixture.log_shares))
    return TMixture(
        normalize(np.append(mixture.log_shares, np.full(len(like), np.log(_ADDED_SHARE)))),
        np.concatenate([mixture.locs, points]),
        np.concatenate([mixture.factors, mixture.factors[like]]),
        np.append(mixture.dfs, np.full(len(like), _IRREGULAR_DF)),
    )


def coarsen(template: TMixture, mixture: TMixture, rng: np.random.Generator) -> TMixture:
    """The components of `template`, refitted to stand for a `mixture` that has more."""
    count = 4 * _exact_round_size(mixture.dim)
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
