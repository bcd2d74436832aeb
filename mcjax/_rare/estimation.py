"""The final estimate: fresh draws from a fixed proposal, and the checks on them.

Weights cannot show a region that the proposal never visits. So the proposal is also tried
against witnesses, points of the event that were found by other means.
"""

import numpy as np

from mcjax._engine.arrays import Array, logsumexp
from mcjax._rare import design_points
from mcjax._rare.cross_entropy import CrossEntropy, HitBatch, draw_batch
from mcjax._rare.event import Event, ScoredPoints, Witnesses, join
from mcjax._rare.exploration import Regions
from mcjax._rare.outcome import MOST_ENTRIES_KEPT, EventEstimate
from mcjax._rare.proposal import EventProposal
from mcjax._results.pareto import normalize
from mcjax._results.policy import heaviest_tail, is_heavy, pareto_k_limit
from mcjax._results.verdict import Check, problem

_ATTEMPTS = 4
_ENTRIES_AT_ONCE = 2**21


class HitWeights:
    """The weights of all the draws so far that hit the event, and as many hits as fit."""

    def __init__(self) -> None:
        self.count, self.log_weights = 0, np.empty(0)
        self._kept: list[HitBatch] = []

    def add(self, batch: HitBatch) -> None:
        if self.log_weights.size * batch.hits.u.shape[1] < MOST_ENTRIES_KEPT:
            self._kept.append(batch)
        self.count += batch.num_draws
        self.log_weights = np.concatenate([self.log_weights, batch.log_weights])

    @property
    def kept(self) -> HitBatch:
        hits, log_weights, counts = zip(*self._kept, strict=True)
        return HitBatch(join(*hits), np.concatenate(log_weights), sum(counts))

    @property
    def log_value(self) -> float:
        return logsumexp(np.append(self.log_weights, -np.inf)) - np.log(self.count)

    @property
    def error(self) -> float:
        if self.log_weights.size == 0:
            return np.inf
        return np.sqrt(max(np.exp(2 * normalize(self.log_weights)).sum() - 1 / self.count, 0))

    @property
    def pareto_k(self) -> float:
        if self.log_weights.size == 0:
            return np.inf
        return float(heaviest_tail(np.exp(normalize(self.log_weights))[:, None]))

    @property
    def is_dominated(self) -> bool:
        return bool(is_heavy(self.pareto_k, self.count))


def estimate(
    rng: np.random.Generator,
    event: Event,
    regions: Regions,
    witnesses: Witnesses | None,
    rtol: float,
) -> EventEstimate:
    """Adapt a proposal, and sample it. Draws that expose a flaw mend it, and are discarded."""
    adaptation = CrossEntropy(event, regions)
    for attempts_left in reversed(range(_ATTEMPTS)):
        event.progress.stage("Adapting the proposal")
        adaptation.refine(rng, rtol)
        event.progress.stage("Importance sampling")
        proposal = adaptation.proposal
        run = _sample(rng, event, proposal, rtol, may_give_up=attempts_left > 0)
        if not (attempts_left and run.is_dominated and event.remaining > 2 * run.count):
            break
        adaptation.learn(run.kept)
    kept, limit = run.kept, pareto_k_limit(run.count)
    checks = (
        problem(
            np.bool_(run.is_dominated),
            f"Pareto k is {{k:.2f}}, above the limit of {limit:.2f}: a few draws dominate, as the "
            "proposal could not be shaped to the event. Increase max_evaluations, or split the "
            "event into simpler ones.",
            k=np.float64(run.pareto_k),
        ),
        *_witness_checks(regions, proposal, run),
        *(() if witnesses is None else [_component_check(witnesses, proposal, run)]),
    )
    z = event.frame.to_free(kept.hits.u)[0]
    margin = np.exp(normalize(kept.log_weights)) @ kept.hits.margin if kept.hits.size else np.inf
    estimated = (run.log_value, run.error, z, kept.log_weights, checks)
    return EventEstimate("importance sampling", *estimated, mean_margin=float(margin))


def _sample(
    rng: np.random.Generator, event: Event, proposal: EventProposal, rtol: float, may_give_up: bool
) -> HitWeights:
    run, wanted = HitWeights(), 64.0 * event.batch_size
    at_once = _ENTRIES_AT_ONCE / max(event.dim, len(proposal.components) / 4, 16)
    while count := event.batch(min(wanted - run.count, at_once)):
        run.add(draw_batch(rng, event, proposal, count))
        if run.count < wanted:
            continue
        if run.is_dominated:
            if may_give_up and event.remaining > 2 * run.count:
                break
            wanted = 2 * run.count
        elif run.error > rtol:
            wanted = run.count * min(1.03 * (run.error / rtol) ** 2, 4)
    return run


def _witness_checks(
    regions: Regions, proposal: EventProposal, run: HitWeights
) -> tuple[Check, ...]:
    splitting, overflow = regions.splitting, regions.overflow
    unfound = _unvisited(overflow, design_points.log_masses(overflow), proposal, run)
    unseen, excess = 0.0, -np.inf
    if splitting.arrived:
        particles = splitting.particles
        masses = np.full(particles.size, run.log_value - np.log(particles.size))
        unseen = _unvisited(particles, masses, proposal, run)
        excess = splitting.log_probability - run.log_value
    advice = "Increase max_evaluations, or split the event into simpler ones and add them."
    return (
        problem(
            np.bool_(not unfound < 0.002),  # they stand for an unknown number of others
            "The event has too many parts: the search found {count} regions and was still "
            f"finding more that matter. {advice}",
            count=np.int32(regions.centres.size + overflow.size),
        ),
        problem(
            np.bool_(not unseen < max(3 * run.error, 0.03)),
            "Regions that hold about {share:.0%} as much probability as the estimate were seen "
            f"but not sampled: the event has too many parts. {advice}",
            share=np.float64(unseen),
        ),
        problem(
            np.bool_(excess > 0.5 + 4 * np.sqrt(splitting.variance)),
            "Splitting, a rough second opinion, gives {ratio:.3g} times this probability, so a "
            f"region may have been missed. {advice}",
            ratio=np.exp(excess),
        ),
    )


def _component_check(witnesses: Witnesses, proposal: EventProposal, run: HitWeights) -> Check:
    missed = _unvisited(*witnesses, proposal, run)
    return problem(
        np.bool_(not missed < run.error),
        "A rare component of a mixture adds about {ratio:.2g} times this probability, in a place "
        "that was not sampled. Estimate the event under each component, and add the results with "
        "their weights.",
        ratio=np.float64(missed),
    )


def _unvisited(
    witnesses: ScoredPoints, log_masses: Array, proposal: EventProposal, run: HitWeights
) -> float:
    """The most mass, relative to the estimate, in which less than one draw was to be expected."""
    if witnesses.size == 0:
        return 0.0
    log_weights = witnesses.log_density - proposal.log_prob(witnesses.u)
    order = np.argsort(-log_weights)
    visits = run.count * np.exp(log_masses - log_weights)[order].cumsum()
    return np.exp(log_masses - run.log_value)[order][visits < 1].sum()
