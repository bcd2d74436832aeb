"""Finding the regions of an event, in three ways that fail in different circumstances.

Wide draws stumble on large regions whatever the score does. Gradient searches find small or
distant ones. Splitting finds those that owe their probability to volume. Any point in the
event that the design points so far do not explain starts another search.
"""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, logsumexp
from mcjax._rare import design_points
from mcjax._rare.event import Event, ScoredPoints, join
from mcjax._rare.proposal import NEARLY_NORMAL, EventProposal, StretchedT, heavy_df
from mcjax._rare.splitting import Splitting
from mcjax._results.averages import effective_sample_size

_WIDE_SCALES = (1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 7.0, 24.0)
_START_SCALE = 3.0
_SECOND_OPINION, _ONLY_HOPE = 20_000, 200_000  # the most that splitting may spend, as either
_MOST_SEARCHES, _MOST_REGIONS = 16, 500
_WORTH_SEEKING, _WORTH_KEEPING = 7.0, 25.0  # nats below the whole, and below the best region


class Regions(NamedTuple):
    centres: ScoredPoints  # design points
    overflow: ScoredPoints  # more of them, found when there was no room or budget to go on
    wide_hits: ScoredPoints  # the wide draws that hit
    splitting: Splitting

    @property
    def is_empty(self) -> bool:
        return not (self.centres.size or self.wide_hits.size or self.splitting.arrived)


def wide_proposal(dim: int) -> EventProposal:
    spheres = [StretchedT.sphere(np.zeros(dim), scale, NEARLY_NORMAL) for scale in _WIDE_SCALES]
    return EventProposal.of(spheres, np.ones(len(spheres)))


def proposal_at(centres: ScoredPoints) -> EventProposal:
    """A heavy-tailed component on each design point. Masses are rough, so they are flattened."""
    masses = design_points.log_masses(centres)
    spheres = [StretchedT.sphere(u, 1.0, heavy_df(u.size)) for u in centres.u]
    return EventProposal.of(spheres, np.exp((masses - masses.max(initial=-np.inf)) / 2))


def explore(rng: np.random.Generator, event: Event, plain_draws: ScoredPoints) -> Regions:
    """It spends at most about 70% of the budget that is left."""
    funds, batch_size = event.remaining, event.batch_size
    event.progress.stage("Finding design points")
    wide_hits = event.at(wide_proposal(event.dim).draw(rng, 32 * batch_size)).hits
    starts = _START_SCALE * rng.standard_normal((batch_size // 2, event.dim))
    found = design_points.search(rng, event, np.concatenate([starts, -starts]), funds // 8)
    centres = design_points.distinct(found, found.select(slice(0)))

    event.progress.stage("Splitting")
    splitting = Splitting(event, plain_draws)
    splitting.advance(rng, min(funds // 4, _SECOND_OPINION))
    log_total = None if splitting.arrived else _trial_estimate(rng, event, centres)
    if log_total is None:
        splitting.advance(rng, min(event.remaining - funds // 2, _ONLY_HOPE))
    leads = wide_hits
    if splitting.arrived:
        log_total, leads = splitting.log_probability, join(splitting.particles, wide_hits)

    event.progress.stage("Finding other regions")
    centres, overflow = _follow_leads(rng, event, centres, leads, log_total, funds * 3 // 10)
    masses = design_points.log_masses(centres)
    centres = centres.select(masses > masses.max(initial=-np.inf) - _WORTH_KEEPING)
    return Regions(centres, overflow, wide_hits, splitting)


def _trial_estimate(rng: np.random.Generator, event: Event, centres: ScoredPoints) -> float | None:
    """The log-probability according to the design points, if they make a usable proposal."""
    if centres.size == 0:
        return None
    proposal, count = proposal_at(centres), 16 * event.batch_size
    hits = event.at(proposal.draw(rng, count)).hits
    if hits.size == 0:
        return None
    log_weights = hits.log_density - proposal.log_prob(hits.u)
    usable = effective_sample_size(log_weights) > count / 100
    return logsumexp(log_weights) - np.log(count) if usable else None


def _follow_leads(
    rng: np.random.Generator,
    event: Event,
    centres: ScoredPoints,
    leads: ScoredPoints,
    log_total: float | None,
    reserve: int,
) -> tuple[ScoredPoints, ScoredPoints]:
    """Search until a whole batch of new starts finds nothing of weight.

    If that is cut short while regions are still pouring in, the last of them are held back
    as the overflow. They stand for those not found, when the proposal is checked.
    """
    nothing = latest = centres.select(slice(0))
    for _ in range(_MOST_SEARCHES):
        allowance = (event.remaining - reserve) // 2
        if allowance < 12 * event.batch_size or centres.size + latest.size > _MOST_REGIONS:
            break
        centres = join(centres, latest)
        leads = leads.select(~design_points.explained(leads.u, centres.u).any(axis=1))
        chosen = _spread_out(leads, event.batch_size // 2 if centres.size else event.batch_size)
        fresh = _facing_away(rng, centres.u, event.batch_size - len(chosen))
        found = design_points.search(
            rng, event, np.concatenate([leads.u[chosen], fresh]), allowance
        )
        leads = leads.select(np.setdiff1d(np.arange(leads.size), chosen))
        latest = design_points.distinct(found, centres)
        best = design_points.log_masses(join(centres, latest)).max(initial=-np.inf)
        whole = best if log_total is None else log_total
        if not (design_points.log_masses(latest) > whole - _WORTH_SEEKING).any():
            return join(centres, latest), nothing
    pouring = centres.size and latest.size > min(event.batch_size // 2, 8)
    return (centres, latest) if pouring else (join(centres, latest), nothing)


def _facing_away(rng: np.random.Generator, centres: Array, count: int) -> Array:
    """Random starts, less any part that points towards a known design point."""
    starts = _START_SCALE * rng.standard_normal((count, centres.shape[1]))
    lengths = np.linalg.norm(starts, axis=1, keepdims=True)
    for direction in _directions(centres):
        starts -= 0.9 * np.maximum(starts @ direction, 0)[:, None] * direction
    return lengths * _directions(starts)


def _spread_out(points: ScoredPoints, count: int) -> Array:
    """Indices of the most probable point, then of each that points furthest from those before."""
    directions, chosen = _directions(points.u), np.empty(min(count, points.size), int)
    likeness = np.where(points.log_density == points.log_density.max(initial=-np.inf), -2.0, -1.0)
    for i in range(chosen.size):
        chosen[i] = np.argmin(likeness)
        likeness = np.maximum(likeness, directions @ directions[chosen[i]])
        likeness[chosen[i]] = np.inf
    return chosen


def _directions(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
