"""The checks on precision that every method's draws get. `weigh` judges their weights."""

from typing import Any

import numpy as np

from mcjax._engine.arrays import Array
from mcjax._engine.records import replace
from mcjax._methods.contract import Answer, Learned
from mcjax._objectives.draws import Round
from mcjax._objectives.objective import Objective
from mcjax._optimize.missed_mass import MissedMass, find_missed_mass
from mcjax._results.origin import Origin
from mcjax._results.policy import (
    FEWEST_EFFECTIVE_DRAWS,
    least_rounding,
    rounding_check,
    saturation_checks,
    storage_note,
)
from mcjax._results.rounding import hole_checks
from mcjax._results.verdict import Check

_MOST_COPIED_ENTRIES = 2**22  # of the draws' latents
_MOST_DIMENSIONS_FOR_HOLES = 2**14  # the look for them holds thousands of whole draws
_STRAY_FAILURES = 1e-3  # of independent draws; fewer leave no room for a hole that matters


def as_answer(learned: Learned, draws: Round, method: str, **how: Any) -> Answer:
    """Draws that have yet to be judged. `how` are fields of their `Origin`."""
    objective = learned.objective
    said: dict[str, Any] = {"advice": objective.advice, "leading": objective.leading}
    return Answer(
        objective, draws, Origin(method + objective.title, 0, learned.checks, **said | how)
    )


def judge(rng: np.random.Generator, answer: Answer, factor: Array) -> Answer:
    """With the rounding measured and added to the evidence's error. `factor` gives widths."""
    objective, draws, origin = answer
    rounding = np.float64(objective.rounding(draws, factor))
    known = 0.0 if origin.evidence_error is None else origin.evidence_error
    stored = least_rounding(np.float64(draws.log_evidence)) * objective.is_widened
    origin = replace(origin, evidence_error=np.sqrt(rounding**2 + known**2 + stored**2))
    z, examined = _examined(objective, draws)
    return Answer(objective, draws, origin).with_checks(
        rounding_check(rounding),
        *([storage_note(stored)] if objective.is_widened else []),
        *saturation_checks(objective.whole.space, z, examined.log_weights),
        *objective.remarks(rng, draws),
    )


def find_holes(rng: np.random.Generator, answer: Answer) -> tuple[Check, ...]:
    """Whether float32 has lost mass beside the draws. No other method would do better."""
    objective, draws, origin = answer
    # Independent draws fall into any hole, where a chain's moves are only refused.
    is_possible = origin.correlated or failed_share(draws) > _STRAY_FAILURES
    is_small = objective.whole.space.dim <= _MOST_DIMENSIONS_FOR_HOLES
    if not (is_possible and is_small and draws.ess > FEWEST_EFFECTIVE_DRAWS):
        return ()
    if objective.target.stochastic or objective.is_widened:  # an estimate may honestly be zero
        return ()
    z, examined = _examined(objective, draws)
    return hole_checks(rng, objective.whole, z, examined.weights)


def missed_mass(
    rng: np.random.Generator, objective: Objective, draws: Round, ess: float
) -> MissedMass:
    return find_missed_mass(rng, objective, draws.z, draws.log_weights - objective.bias, ess)


def failed_share(draws: Round) -> np.floating:
    return np.mean(~np.isfinite(draws.log_weights))


def _examined(objective: Objective, draws: Round) -> tuple[np.ndarray, Round]:
    """Whole points for as many of the draws as can be copied, and those draws."""
    if every := -(-sum(part.size for part in draws.latents) // _MOST_COPIED_ENTRIES):
        draws = draws.at(np.arange(0, len(draws.z), every)) if every > 1 else draws
    return np.asarray(objective.completed(draws)), draws
