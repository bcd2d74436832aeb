"""Refining the proposal by cross-entropy (Rubinstein and Kroese, 2004).

Each round draws from the proposal and refits it to the weighted draws that hit the event.
The components on the design points, and the wide ones, are never refitted or dropped, so a
round of bad luck cannot lose a region.
"""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, logsumexp
from mcjax._rare import design_points
from mcjax._rare.event import Event, ScoredPoints, join
from mcjax._rare.exploration import Regions, proposal_at, wide_proposal
from mcjax._rare.proposal import EventProposal, StretchedT, blend, heavy_df
from mcjax._rare.shrinkage import denoise, fit_component
from mcjax._rare.splitting import CHAIN_LENGTH
from mcjax._results.averages import effective_sample_size
from mcjax._results.pareto import normalize

_FITTED, _WIDENED, _UNFITTED, _WIDE = 0.76, 0.12, 0.09, 0.03  # shares of the proposal
_FEWEST_TO_FIT = 12  # effective draws
_MOST_ROUNDS, _ROUNDS_REMEMBERED = 12, 3


class HitBatch(NamedTuple):
    """The draws that hit the event, out of `num_draws`."""

    hits: ScoredPoints
    log_weights: Array
    num_draws: int

    @property
    def ess(self) -> float:
        return float(effective_sample_size(self.log_weights)) if self.hits.size else 0.0


def draw_batch(
    rng: np.random.Generator, event: Event, proposal: EventProposal, count: int
) -> HitBatch:
    hits = event.at(proposal.draw(rng, count)).hits
    return HitBatch(hits, hits.log_density - proposal.log_prob(hits.u), count)


class CrossEntropy:
    def __init__(self, event: Event, regions: Regions) -> None:
        self._event, self._batches = event, list[HitBatch]()
        self._unfitted = proposal_at(regions.centres)
        self._wide = wide_proposal(event.dim)
        self._fitted = blend(
            (1.0, self._unfitted),
            (1.0, _particle_fits(regions)),
            (0.2, _stray_fits(regions, self._wide)),
        )
        self._centres = regions.centres.u

    @property
    def proposal(self) -> EventProposal:
        widened = EventProposal([c.widened() for c in self._fitted.components], self._fitted.shares)
        return blend(
            (_FITTED, self._fitted),
            (_WIDENED, widened),
            (_UNFITTED, self._unfitted),
            (_WIDE, self._wide),
        )

    def refine(self, rng: np.random.Generator, rtol: float) -> None:
        """Go on while a round is likely to save more draws than it costs."""
        event, variances = self._event, [np.inf, np.inf]
        funds = event.remaining
        size = 32.0 * event.batch_size + 4 * event.dim + 24 * len(self._fitted.components)
        for _ in range(_MOST_ROUNDS):
            count = event.batch(min(size, funds / 8))
            if count == 0 or event.remaining - count < funds / 2:
                return
            batch = draw_batch(rng, event, self.proposal, count)
            grew = self.learn(batch)
            variance = count / batch.ess - 1 if batch.ess else np.inf
            cheap, stalled = variance / rtol**2 < 3 * count, variance > 0.8 * min(variances[:-1])
            if batch.ess >= 50 and not grew and (cheap or stalled):
                return
            variances.append(variance)
            size *= 1.5 if batch.ess < 50 else 1

    def learn(self, batch: HitBatch) -> bool:
        """Refit to the recent batches. True if one draw stood out enough to get a component."""
        if batch.hits.size == 0:
            return False
        self._batches = [*self._batches, batch][-_ROUNDS_REMEMBERED:]
        u = join(*(b.hits for b in self._batches)).u
        log_weights = np.concatenate(
            [normalize(b.log_weights) + np.log(b.ess) for b in self._batches]
        )
        joint = self._fitted.log_joint(u)
        ownership = np.exp(joint - logsumexp(joint, axis=0, keepdims=True))
        components = [
            self._refit(component, u[owned > 0.02], log_weights[owned > 0.02], owned[owned > 0.02])
            for component, owned in zip(self._fitted.components, ownership, strict=True)
        ]
        # The old shares count as a few draws each, and the square root favours minor regions.
        evidence = effective_sample_size(log_weights) * ownership @ np.exp(normalize(log_weights))
        shares = evidence + (10 + len(components)) * self._fitted.shares
        shares = 0.9 * shares / shares.sum() + 0.1 * np.sqrt(evidence) / np.sqrt(evidence).sum()
        kept = np.flatnonzero(shares > 0.03 / len(components))
        self._fitted = EventProposal.of([components[k] for k in kept], shares[kept])
        return self._cover_outlier(batch)

    def _refit(self, old: StretchedT, u: Array, log_weights: Array, owned: Array) -> StretchedT:
        if len(u) < 2 * _FEWEST_TO_FIT:
            return old
        weights = _clipped(log_weights + np.log(owned), u.shape[1])
        ess = float(1 / (weights**2).sum())
        return fit_component(u, weights, ess, self._hint(old.loc)) if ess >= _FEWEST_TO_FIT else old

    def _hint(self, loc: Array) -> Array:
        """The nearest design point, whose direction is free of sampling noise."""
        if len(self._centres) == 0:
            return np.zeros_like(loc)
        nearest = self._centres[np.argmin(((self._centres - loc) ** 2).sum(axis=1))]
        aligned = nearest @ loc > 0.7 * np.linalg.norm(nearest) * np.linalg.norm(loc)
        return nearest if aligned else np.zeros_like(loc)

    def _cover_outlier(self, batch: HitBatch) -> bool:
        weights = np.exp(normalize(batch.log_weights))
        if weights.max() ** 2 < 0.2 * (weights**2).sum():
            return False
        outlier = batch.hits.u[np.argmax(weights)]
        owner = self._fitted.components[np.argmax(self._fitted.log_joint(outlier[None]))].widened()
        loc = owner.loc + denoise(outlier - owner.loc, owner.scales)
        share = np.clip(weights.max(), 0.05, 0.3)
        self._fitted = blend(
            (1 - share, self._fitted), (share, EventProposal.of([owner._replace(loc=loc)], [1]))
        )
        return True


def _particle_fits(regions: Regions) -> EventProposal:
    """Components for all the particles, for those round each design point, and for the rest."""
    if not regions.splitting.arrived:
        return EventProposal.of([], [])
    particles, centres = regions.splitting.particles.u, regions.centres.u
    distances = (centres**2).sum(axis=1) - 2 * particles @ centres.T
    distances[~design_points.explained(particles, centres)] = np.inf
    nearest = np.column_stack([distances, np.full(len(particles), 1e300)]).argmin(axis=1)
    hints = np.vstack([centres, np.zeros(particles.shape[1])])
    groups = [(particles[nearest == k], hint) for k, hint in enumerate(hints)]
    groups = [(u, hint) for u, hint in groups if len(u) >= 2 * _FEWEST_TO_FIT]
    if np.ptp(nearest) > 0:  # one wide component suits regions that merge into one another
        groups.append((particles, hints[-1]))
    fits = [
        fit_component(u, np.full(len(u), 1 / len(u)), len(u) / CHAIN_LENGTH / 2, hint)
        for u, hint in groups
    ]
    return EventProposal.of(fits, [len(u) for u, _ in groups])


def _stray_fits(regions: Regions, wide: EventProposal) -> EventProposal:
    """Components for the wide draws that hit the event where no design point explains it."""
    wide_hits, dim = regions.wide_hits, regions.wide_hits.u.shape[1]
    strays = wide_hits.select(~design_points.explained(wide_hits.u, regions.centres.u).any(axis=1))
    if strays.size < 2 * _FEWEST_TO_FIT:
        lone = strays.u if regions.centres.size == 0 else strays.u[:0]
        return EventProposal.of(
            [StretchedT.sphere(u, 1.0, heavy_df(dim)) for u in lone], np.ones(len(lone))
        )
    weights = _clipped(strays.log_density - wide.log_prob(strays.u), dim)
    return EventProposal.of(
        [fit_component(strays.u, weights, float(1 / (weights**2).sum()), np.zeros(dim))], [1]
    )


def _clipped(log_weights: Array, dim: int) -> Array:
    """Normalised weights whose largest few are made equal, so that enough draws count.

    Tempering would also revive the wide draws, whose weights are rightly negligible.
    """
    rank = min(_FEWEST_TO_FIT + dim // 8, 1 + log_weights.size // 4)
    return np.exp(normalize(np.minimum(log_weights, np.partition(log_weights, -rank)[-rank])))
