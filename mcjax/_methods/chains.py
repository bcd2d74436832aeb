"""The floor under the other methods: Hamiltonian chains, and a bridge for ln Z.

They need only gradients, but start from whatever an earlier method has learned. They follow an
objective's values. Where those are approximate, as a marginal's are, each draw is then weighted by
an estimate over its value (Vihola, Helske and Franks, 2020).
"""

import math
from collections.abc import Generator

import numpy as np

from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.meter import BudgetSpent
from mcjax._hamiltonian import descent, warm_up
from mcjax._hamiltonian.bridge import Bridge, bridge
from mcjax._hamiltonian.chains import NUM_BLOCKS, WORK_ON_THE_HOST, Chains, Tuning, num_chains_for
from mcjax._hamiltonian.metrics import Root
from mcjax._hamiltonian.sampling import Fault, Sampled, sample, unfinished
from mcjax._hamiltonian.visits import has_found_as_much, has_weighed
from mcjax._importance.adaptation import draw_round
from mcjax._importance.mixture_fit import tempered_weights
from mcjax._importance.population import round_sizes
from mcjax._methods.contract import Answer, GivesWay, Keep, Learned, Task, to_the_end
from mcjax._methods.judge import as_answer, find_holes, judge, missed_mass
from mcjax._objectives.draws import Round
from mcjax._objectives.objective import Objective
from mcjax._results import policy
from mcjax._results.verdict import Check, literal, note, passes, problem

NAME = "Hamiltonian chains"
_WARM_UP = 10_000  # gradients, at the least
_MOVES_FOR_AN_EFFECTIVE_DRAW, _STEPS_IN_A_MOVE = 4, 16  # typical, until they have been measured
_MOVING_SHARE = 0.9  # of the budget; the rest is for the bridge and the checks
_MOST_NOISE = 1.0  # a variance of the log-weights, which no chain reduces; more gives them a tail
_MOST_STRENGTHENINGS = 2  # of a correction; the first may only drop a shortcut
_SEPARATE = GivesWay("chains cannot weigh separate modes")


def chains(task: Task, learned: Learned, keep: Keep) -> Answer | GivesWay:
    return to_the_end(chains_in_stages(task, learned, keep))


def expected_work(gradient: float, ess: int, num_steps: float = _STEPS_IN_A_MOVE) -> float:
    """Of chains that have not been tried, given the work of a `gradient`."""
    move = num_steps * gradient + WORK_ON_THE_HOST
    return _WARM_UP * gradient + _MOVES_FOR_AN_EFFECTIVE_DRAW * ess * move


def chains_in_stages(
    task: Task, learned: Learned, keep: Keep
) -> Generator[float, None, Answer | GivesWay]:
    """Between stages it yields the work that it expects still to need."""
    rng, objective, mixture, meter = task.rng, learned.objective, learned.mixture, task.meter
    if learned.is_multimodal:
        return _SEPARATE
    if mixture is None and not objective.is_exact:
        return GivesWay("it had no proposal to start from")
    if objective.noise > _MOST_NOISE:
        return GivesWay("the noise in the weights would spoil their draws too")
    goal = math.ceil(task.options.ess * math.exp(objective.noise))
    if mixture is not None and meter.affordable(objective.gradient_cost) < _WARM_UP + goal:
        return GivesWay("the budget would not see them through", lacked_budget=True)

    with meter.share(_MOVING_SHARE):
        meter.stage(f"{NAME}, warming up")
        informed = _from_proposal(rng, objective, mixture) if mixture else None
        moving = informed or descent.started_apart(rng, objective)
        try:
            if informed is None:
                descent.find_the_bulk(moving)
            for num_steps in warm_up.tune(moving):
                if mixture is None:
                    task.exchange.bulk = np.asarray(
                        moving.state.z[moving.state.log_density.argmax()]
                    )
                yield expected_work(objective.work.gradient, goal, num_steps)
            meter.stage(NAME)
            sampled = yield from sample(moving, goal)
        except BudgetSpent:
            sampled = unfinished(moving)
    outcome = _judged(task, learned, sampled, warm_up.root_of(moving), keep)
    if mixture is None and (sampled.fault is Fault.APART or outcome == _SEPARATE):
        task.exchange.leads.append(sampled.z[:, -1])
    return outcome


def _from_proposal(
    rng: np.random.Generator, objective: Objective, mixture: TMixture
) -> Chains | None:
    """At distinct draws, chosen by tempered weights to be more spread than the target."""
    count = num_chains_for(objective)
    draws = draw_round(rng, objective, mixture, round_sizes(objective)[0])
    weights = tempered_weights(draws.log_weights, mixture.dim)[0]
    if (weights > 0).sum() < count:
        return None
    starts = np.asarray(draws.z)[rng.choice(len(weights), count, replace=False, p=weights)]
    tuning = Tuning.first(count, Root.of(np.asarray(mixture.main_factor)))
    moving = Chains(rng, objective, starts, tuning)
    return moving if moving.gather() else None


def _judged(
    task: Task, learned: Learned, sampled: Sampled, root: Root, keep: Keep
) -> Answer | GivesWay:
    rng, objective, (z, values, _, ess, fault, *_) = task.rng, learned.objective, sampled
    failure = fault and GivesWay(fault.value, lacked_budget=fault is Fault.SPENT)
    if failure and not (objective.is_exact or ess >= 2 * NUM_BLOCKS):
        return failure

    span = bridge(rng, objective, sampled, root)
    has_evidence = span.is_sound
    draws = Round(z.reshape(values.size, -1), np.full(values.size, span.log_evidence))
    if not objective.is_exact:
        objective, draws = _corrected(rng, objective, draws, values.ravel())
        learned = learned._replace(objective=objective)
    how = {"num_replicates": NUM_BLOCKS, "correlated": True, "smooth": False}
    error = span.error if has_evidence else None
    answer = as_answer(learned, draws, NAME, has_evidence=has_evidence, evidence_error=error, **how)
    keep(answer := answer.with_checks(*_remarks(objective, sampled, task.exchange.has_searched)))
    keep(answer := judge(rng, answer, root.factor))
    if not passes(holes := find_holes(rng, answer)):
        return answer.with_checks(*holes)
    if failure:
        return failure
    if learned.mixture is None and not _bears_out_the_search(task, objective, sampled, span):
        return _SEPARATE
    if not policy.is_worth_keeping(draws.log_weights, draws.z, last_chance=True):
        return GivesWay("a few of their weights dominated")
    if has_evidence and not span.unvisited <= policy.MOST_UNVISITED:
        return GivesWay("mass lay beyond their draws")
    may_look = has_evidence and learned.mixture is not None  # so there are Hessians to do it with
    # Tempering may mend a small omission, but cannot follow on a marginal.
    most = policy.SHIFT_WORTH_MENDING if objective.is_exact else policy.LARGEST_SHIFT
    if may_look and not missed_mass(rng, objective, draws, ess).shift <= most:
        return GivesWay("mass lay beyond their draws")
    return answer.with_checks(*holes)


def _bears_out_the_search(task: Task, objective: Objective, sampled: Sampled, span: Bridge) -> bool:
    """Whether chains that set out by themselves have reached all that a search has found."""
    peaks, known = task.exchange.peaks, span.log_evidence if span.is_sound else None
    if peaks is None or not has_found_as_much(sampled, known, task.exchange.log_mass):
        return False
    return not peaks or (span.is_sound and has_weighed(task.rng, objective, sampled, span, peaks))


def _remarks(objective: Objective, sampled: Sampled, has_searched: bool) -> tuple[Check, ...]:
    """What was left undone, and where any fault showed."""
    checks = [
        note(
            np.bool_(not has_searched),
            "The search for modes was cut short, or not made. The {count} chains started apart, "
            "but can miss a distant mode: pass any that you suspect as starts.",
            count=np.int32(len(sampled.z)),
        )
    ]
    if sampled.fault in (Fault.SLOW, Fault.APART):
        name = literal(objective.space.coordinate_names()[sampled.worst])
        cure = {
            Fault.SLOW: "Check that the density is proper there, and reparametrise if it is.",
            Fault.APART: "If labels or signs can switch, fix them, as by an ordered constraint.",
        }[sampled.fault]
        checks.append(problem(np.True_, f"The chains disagree most about {name}. {cure}"))
    elif sampled.fault is Fault.DIVERGENT:
        text = (
            "{share:.1%} of the moves diverged, so the draws may miss a narrow part of the "
            "posterior. Write a hierarchy in non-centred form, or name its effects as latent."
        )
        checks.append(problem(np.True_, text, share=np.float64(sampled.divergent_share)))
    return tuple(checks)


def _corrected(
    rng: np.random.Generator, objective: Objective, draws: Round, values: np.ndarray
) -> tuple[Objective, Round]:
    """Weighted by estimates, which are made again if they show tails of the latents, or noise."""
    num_strengthened = 0
    while True:
        made = objective.estimate(rng, np.asarray(draws.z))
        made = made._replace(log_weights=draws.log_weights + made.log_weights - values)
        if policy.stands_out(made.weights) and (wider := objective.allowing_for_tails(made)):
            objective = wider
        elif num_strengthened == _MOST_STRENGTHENINGS or policy.is_worth_keeping(
            made.log_weights, made.z, last_chance=False
        ):
            return objective, made
        else:
            objective, num_strengthened = objective.strengthened(rng, made), num_strengthened + 1
