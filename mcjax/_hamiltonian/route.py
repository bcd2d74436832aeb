"""The route of `infer` for one mode that no proposal matches: chains, and a bridge for ln Z."""

import math
from typing import NamedTuple

import numpy as np

from mcjax._core.evaluator import Evaluator
from mcjax._core.records import replace
from mcjax._core.space import as_columns
from mcjax._distributions.t_mixture import TMixture
from mcjax._hamiltonian.bridge import bridge
from mcjax._hamiltonian.chains import NUM_CHAINS, Chains
from mcjax._hamiltonian.drift import drift_between, drift_limit
from mcjax._importance.adaptation import Round, draw_round
from mcjax._importance.mixture_fit import tempered_weights
from mcjax._importance.population import round_size
from mcjax._importance.route import as_answer, rounding_at
from mcjax._optimize.missed_mass import find_missed_mass
from mcjax._results import policy
from mcjax._results.averages import replicate_ess
from mcjax._results.budget import Budget
from mcjax._results.rounding import hole_checks
from mcjax._results.samples import Origin
from mcjax._results.verdict import passes
from mcjax._routes.contract import Answer, GivesWay, Learned, Task

_FIRST_MOVES = 32
_GROWTH = 1.2, 4.0  # of the chains' length, between looks at the ESS
_DRAWS_KEPT = 8  # at most, for each effective one; more would add next to nothing
_LEAST_GRADIENTS = 20_000  # a budget below this would not see the warm-up through


class _Sampled(NamedTuple):
    z: np.ndarray  # (chains, n, dim)
    values: np.ndarray  # (chains, n)
    ess: float
    fault: str | None


def chains_route(task: Task, learned: Learned, budget: Budget) -> Answer | GivesWay:
    """Start from the proposal that importance sampling left."""
    if (mixture := learned.mixture) is None:
        return GivesWay("it had no proposal to start from")
    if learned.is_multimodal:
        return GivesWay("chains cannot weigh separate modes")
    if budget.remaining < _LEAST_GRADIENTS:
        return GivesWay("the budget would not see them through")
    rng, evaluator = task.rng, task.evaluator
    task.progress.stage("Hamiltonian chains")
    if (starts := _starts(rng, evaluator, mixture)) is None:
        return GivesWay("too few draws had any density to start from")
    chains = Chains(rng, evaluator, starts, mixture.factors[np.argmax(mixture.log_shares)], budget)
    chains.warm_up()
    z, values, ess, fault = _sample(chains, evaluator, task.options.ess, budget)
    if fault is not None and ess < 2 * NUM_CHAINS:
        return GivesWay(fault)

    span = bridge(rng, evaluator, z, values, chains.metric.root, ess)
    draws = Round(z.reshape(values.size, -1), np.full(values.size, span.log_evidence))
    origin = Origin("Hamiltonian chains", 0, (), None, NUM_CHAINS, correlated=True, smooth=False)
    rounding = rounding_at(evaluator, mixture, draws)
    answer = as_answer(evaluator, draws, origin, rounding)
    error = np.hypot(rounding, span.error)
    answer = answer._replace(origin=replace(answer.origin, evidence_error=error))
    if not passes(holes := hole_checks(rng, evaluator, draws.z, draws.weights)):
        return answer.with_checks(*holes)
    if fault is not None:
        return GivesWay(fault, answer)
    if not span.overlap >= policy.FEWEST_BRIDGING_TERMS:
        return GivesWay("no proposal overlapped their draws enough to give the evidence", answer)
    missed = find_missed_mass(rng, evaluator, *draws, ess)
    if not (span.unvisited <= policy.MOST_UNVISITED and missed.shift <= policy.SHIFT_WORTH_MENDING):
        return GivesWay("mass lay beyond their draws", answer)
    return answer.with_checks(*holes)


def _starts(rng: np.random.Generator, evaluator: Evaluator, mixture: TMixture) -> np.ndarray | None:
    """Distinct draws, chosen by tempered weights so that they are more spread than the target."""
    draws = draw_round(rng, evaluator, mixture, round_size(mixture.dim))
    weights = tempered_weights(draws.log_weights, mixture.dim)[0]
    if (weights > 0).sum() < NUM_CHAINS:
        return None
    return np.asarray(draws.z)[rng.choice(len(weights), NUM_CHAINS, replace=False, p=weights)]


def _sample(chains: Chains, evaluator: Evaluator, ess: int, budget: Budget) -> _Sampled:
    """Lengthen the chains until they reach `ess`, or it is clear that they will not."""
    ess, dim = max(ess, NUM_CHAINS * policy.FEWEST_EFFECTIVE_DRAWS), evaluator.space.dim
    z, values = np.empty((NUM_CHAINS, 0, dim)), np.empty((NUM_CHAINS, 0))
    length, spacing, num_moves, num_steep = _FIRST_MOVES, 1, 0, 0.0
    while True:
        while NUM_CHAINS * length > _DRAWS_KEPT * ess:
            z, values, length, spacing = z[:, 1::2], values[:, 1::2], length // 2, 2 * spacing
        parts = [(z, values)]
        for done in range(z.shape[1], length, _FIRST_MOVES):
            trace = chains.run(spacing * min(length - done, _FIRST_MOVES))
            num_moves += len(trace.chances)
            num_steep += len(trace.chances) * chains.steep_share(trace)
            kept_z, kept_values = (np.swapaxes(x[::-spacing][::-1], 0, 1) for x in trace.states[:2])
            parts.append((kept_z, kept_values))
            if not budget.remaining:
                break
        z, values = (np.concatenate(field, axis=1) for field in zip(*parts, strict=True))
        natural = as_columns(evaluator.space.constrain(z.reshape(-1, dim))[0])
        achieved = float(replicate_ess(np.full(values.size, 1 / values.size), natural, NUM_CHAINS))
        if not budget.remaining:
            return _Sampled(z, values, achieved, "the budget ran out")
        if not NUM_CHAINS * num_moves < policy.MOST_MOVES_PER_EFFECTIVE_DRAW * achieved:
            return _Sampled(z, values, achieved, "they mixed too slowly, or disagreed")
        if achieved < ess:
            length = math.ceil(z.shape[1] * np.clip(1.05 * ess / achieved, *_GROWTH))
        elif _is_drifting(z):
            length, half = z.shape[1], z.shape[1] // 2
            z, values = z[:, half:], values[:, half:]
        else:
            is_trapped = num_steep > policy.MOST_STEEP_SHARE * num_moves
            return _Sampled(z, values, achieved, "some were caught in a neck" * is_trapped or None)


def _is_drifting(z: np.ndarray) -> bool:
    quarter, dim = z.shape[1] // 4, z.shape[2]
    first, last = z[:, :quarter].reshape(-1, dim), z[:, -quarter:].reshape(-1, dim)
    drift = drift_between(first, last, np.full(len(last), 1 / len(last)), NUM_CHAINS)
    return not drift < drift_limit(NUM_CHAINS, dim)
