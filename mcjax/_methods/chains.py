"""The method for one mode that no proposal matches: Hamiltonian chains, and a bridge for ln Z.

Chains follow an objective's values. Where those are approximate, as a marginal's are, each draw is
then weighted by an estimate over its value (Vihola, Helske and Franks, 2020).
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from mcjax._core.space import Space, as_columns
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.meter import BudgetSpent
from mcjax._hamiltonian.bridge import bridge
from mcjax._hamiltonian.chains import NUM_CHAINS, Chains
from mcjax._hamiltonian.drift import drift_between, drift_limit
from mcjax._importance.adaptation import draw_round
from mcjax._importance.mixture_fit import tempered_weights
from mcjax._importance.population import round_sizes
from mcjax._methods.contract import OUT_OF_BUDGET, Answer, GivesWay, Keep, Learned, Task
from mcjax._methods.judge import as_answer, find_holes, judge, missed_mass
from mcjax._objectives.draws import Round
from mcjax._objectives.objective import Objective
from mcjax._results import policy
from mcjax._results.averages import replicate_ess
from mcjax._results.verdict import passes

_FIRST_MOVES = 32
_GROWTH = 1.2, 4.0  # of the chains' length, between looks at the ESS
_DRAWS_KEPT = 8  # at most, for each effective one; more would add next to nothing
_COSTLY_DRAWS_KEPT = 3  # the same, where each then needs an estimate
_WARM_UP = 20_000  # gradients, at the least
_MOVING_SHARE = 0.85  # of the budget; the rest is for the bridge and the checks
_MOST_NOISE = 1.0  # a variance of the log-weights, which no chain reduces; more gives them a tail

_SPENT = OUT_OF_BUDGET.reason


class _Sampled(NamedTuple):
    z: np.ndarray  # (chains, n, dim)
    values: np.ndarray  # (chains, n)
    ess: float
    fault: str | None


def chains(task: Task, learned: Learned, keep: Keep) -> Answer | GivesWay:
    """Start from the proposal that importance sampling left."""
    rng, objective, mixture = task.rng, learned.objective, learned.mixture
    if mixture is None:
        return GivesWay("it had no proposal to start from")
    if learned.is_multimodal:
        return GivesWay("chains cannot weigh separate modes")
    if objective.noise > _MOST_NOISE:
        return GivesWay("the noise in the weights would spoil their draws too")
    goal = math.ceil(task.options.ess * math.exp(objective.noise))
    if task.meter.affordable(objective.gradient_cost) < _WARM_UP + goal:
        return GivesWay("the budget would not see them through", lacked_budget=True)
    task.meter.stage("Hamiltonian chains")
    if (starts := _starts(rng, objective, mixture)) is None:
        return GivesWay("too few draws had any density to start from")
    with task.meter.share(_MOVING_SHARE):
        moving = Chains(rng, objective, starts, mixture.factors[np.argmax(mixture.log_shares)])
        moving.warm_up()
        z, values, ess, fault = _sample(moving, objective, goal)
    failure = GivesWay(fault, lacked_budget=fault == _SPENT) if fault else None
    if failure is not None and ess < 2 * NUM_CHAINS:
        return failure

    span = bridge(rng, objective, z, values, moving.metric.root, ess)
    draws = Round(z.reshape(values.size, -1), np.full(values.size, span.log_evidence))
    if not objective.is_exact:
        draws = _corrected(rng, objective, draws, values.ravel())
    how = {"num_replicates": NUM_CHAINS, "correlated": True, "smooth": False}
    answer = as_answer(learned, draws, "Hamiltonian chains", evidence_error=span.error, **how)
    keep(answer)
    keep(answer := judge(rng, answer, mixture))
    if not passes(holes := find_holes(rng, answer)):
        return answer.with_checks(*holes)
    if failure is not None:
        return failure
    if not span.overlap >= policy.FEWEST_BRIDGING_TERMS:
        return GivesWay("no proposal overlapped their draws enough to give the evidence")
    if not policy.is_worth_keeping(draws.log_weights, draws.z, last_chance=True):
        return GivesWay("a few of their weights dominated")
    missed = missed_mass(rng, objective, draws, ess)
    if not (span.unvisited <= policy.MOST_UNVISITED and missed.shift <= policy.SHIFT_WORTH_MENDING):
        return GivesWay("mass lay beyond their draws")
    return answer.with_checks(*holes)


def _corrected(
    rng: np.random.Generator, objective: Objective, draws: Round, values: np.ndarray
) -> Round:
    """Weighted by estimates, which are made again while they show new tails of the latents."""
    estimated = objective.estimate(rng, np.asarray(draws.z))
    estimated = estimated._replace(log_weights=draws.log_weights + estimated.log_weights - values)
    wider = (
        objective.allowing_for_tails(estimated) if policy.stands_out(estimated.weights) else None
    )
    return estimated if wider is None else _corrected(rng, wider, draws, values)


def _starts(rng: np.random.Generator, objective: Objective, mixture: TMixture) -> np.ndarray | None:
    """Distinct draws, chosen by tempered weights so that they are more spread than the target."""
    draws = draw_round(rng, objective, mixture, round_sizes(objective)[0])
    weights = tempered_weights(draws.log_weights, mixture.dim)[0]
    if (weights > 0).sum() < NUM_CHAINS:
        return None
    return np.asarray(draws.z)[rng.choice(len(weights), NUM_CHAINS, replace=False, p=weights)]


def _sample(chains: Chains, objective: Objective, ess: int) -> _Sampled:
    """Lengthen the chains until they reach `ess`, or it is clear that they will not."""
    ess, dim = max(ess, NUM_CHAINS * policy.FEWEST_EFFECTIVE_DRAWS), objective.space.dim
    most = ess * (_DRAWS_KEPT if objective.is_exact else _COSTLY_DRAWS_KEPT)
    z, values = np.empty((NUM_CHAINS, 0, dim)), np.empty((NUM_CHAINS, 0))
    length, spacing, num_moves, num_steep = _FIRST_MOVES, 1, 0, 0.0
    while True:
        while NUM_CHAINS * length > most:
            z, values, length, spacing = z[:, 1::2], values[:, 1::2], length // 2, 2 * spacing
        parts = [(z, values)]
        with contextlib.suppress(BudgetSpent):
            for done in range(z.shape[1], length, _FIRST_MOVES):
                trace = chains.run(spacing * min(length - done, _FIRST_MOVES))
                num_moves += len(trace.chances)
                num_steep += len(trace.chances) * chains.steep_share(trace)
                kept = (np.swapaxes(x[::-spacing][::-1], 0, 1) for x in trace.states[:2])
                parts.append((next(kept), next(kept)))
        z, values = (np.concatenate(field, axis=1) for field in zip(*parts, strict=True))
        achieved = _least_ess(objective, z) if values.size else 0.0
        if z.shape[1] < length:
            return _Sampled(z, values, achieved, _SPENT)
        if not NUM_CHAINS * num_moves < policy.MOST_MOVES_PER_EFFECTIVE_DRAW * achieved:
            return _Sampled(z, values, achieved, "they mixed too slowly, or disagreed")
        if achieved < ess:
            length = math.ceil(z.shape[1] * np.clip(1.05 * ess / achieved, *_GROWTH))
        elif _is_drifting(z):
            length, half = z.shape[1], z.shape[1] // 2
            z, values = z[:, half:], values[:, half:]
        elif num_steep > policy.MOST_STEEP_SHARE * num_moves:
            return _Sampled(z, values, achieved, "some were caught in a neck")
        else:
            return _Sampled(z, values, achieved, None)


def _least_ess(objective: Objective, z: np.ndarray) -> float:
    """In the natural space, where the chains' coordinates are the whole of one."""
    points, space = z.reshape(-1, z.shape[2]), objective.space
    columns = as_columns(space.constrain(points)[0]) if isinstance(space, Space) else points
    return float(replicate_ess(np.full(len(points), 1 / len(points)), columns, NUM_CHAINS))


def _is_drifting(z: np.ndarray) -> bool:
    quarter, dim = z.shape[1] // 4, z.shape[2]
    first, last = z[:, :quarter].reshape(-1, dim), z[:, -quarter:].reshape(-1, dim)
    drift = drift_between(first, last, np.full(len(last), 1 / len(last)), NUM_CHAINS)
    return not drift < drift_limit(NUM_CHAINS, dim)
