"""The one loop of final draws: in instalments, until the ESS is reached or plainly will not be.

Each weight is that of the proposal which made its draw, and is unbiased given all earlier ones.
So the proposal and the objective can improve along the way with no draw thrown away, and the
errors still add up as those of independent draws do.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from mcjax._core import sobol
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.meter import BudgetSpent
from mcjax._importance.adaptation import weighed_draws
from mcjax._importance.mixture_fit import refit
from mcjax._importance.population import Adapted
from mcjax._objectives.draws import Round, Sobol
from mcjax._objectives.objective import Objective
from mcjax._results.policy import stands_out

LEAST_EFFICIENCY = 0.03  # ESS / draws; below this, an estimate of the ESS is itself too unsure
_MARGIN = 1.03  # over the draws that should just suffice
_OVERRUN = 3.0  # times the draws expected, after which exact ones are better spent on a new fit
_BUCKET = 1024  # exact draws come in multiples of it, so that results share shapes
_MOST_ENTRIES_AT_ONCE, _MOST_KEPT_ENTRIES = 2**23, 2**27
# Of costly draws between looks at them, unless that is too few to fill so many batches.
_INSTALMENT, _MOST_BATCHES = 512, 16
_FEWEST_TO_REFIT = 50  # effective draws for each dimension of each component
_FINE = 0.8  # of the most that the efficiency could be; a refit would not repay its time
_SPOILING = 2 / 3  # times √ess typical weights; that leaves one draw a quarter of the variance
MORE_TO_IMPROVE = 0.5  # times the ESS asked for: what better draws must add to doubtful ones


class Run(NamedTuple):
    """Draws, and the objective and the proposal as they stood at the end of them."""

    draws: Round
    objective: Objective
    adapted: Adapted
    is_quasi: bool = False  # Sobol points, in replicates
    is_cut_short: bool = False  # by the budget


def draw_until(
    rng: np.random.Generator,
    objective: Objective,
    adapted: Adapted,
    ess: float,
    *,
    kept: Round | None = None,
    is_quasi: bool = False,
    may_restart: bool = False,
) -> Run:
    """Fresh draws, after any that are `kept`, until they reach `ess` together.

    If the caller `may_restart`, a run that one weight has spoilt ends at once.
    """
    rows = sobol.NUM_SCRAMBLINGS if is_quasi else 1
    state = sobol.scramblings(rng, adapted.mixture.dim + 2) if is_quasi else None
    draws, goal, num_fresh, num_examined = kept, ess, 0, 0
    efficiency = max(adapted.efficiency, LEAST_EFFICIENCY)
    most = max(_OVERRUN * ess / efficiency, _BUCKET) if objective.is_exact else math.inf
    with contextlib.suppress(BudgetSpent):
        while True:
            proposal, wanted = adapted.proposal, _MARGIN * goal - (draws.ess if draws else 0.0)
            count = _instalment(
                objective, proposal, min(wanted / efficiency, most - num_fresh), num_fresh
            )
            if count < rows:
                break
            points = None if state is None else Sobol(state, num_fresh)
            fresh = weighed_draws(rng, objective, proposal, count, points)
            num_fresh += len(fresh.z)
            draws = draws.followed_by(fresh, rows) if draws else fresh
            achieved, efficiency = draws.ess, max(draws.ess / len(draws.z), LEAST_EFFICIENCY)

            if not objective.is_exact and (num_fresh >= 2 * num_examined or achieved >= goal):
                num_examined = num_fresh
                adapted = _refitted(adapted, draws) if achieved < goal / 2 else adapted
                # A tail that few draws enter can hold mass, and leave the weights looking sound.
                if stands_out(draws.weights) and (wider := objective.allowing_for_tails(draws)):
                    objective = wider
                    if achieved < MORE_TO_IMPROVE * ess or _is_spoilt(draws, ess):
                        draws, goal, num_fresh, num_examined = None, ess, 0, 0
                        continue
                    goal = max(goal, achieved + MORE_TO_IMPROVE * ess)

            gives_up = num_fresh >= most or _is_hopeless(draws, ess, most)
            if achieved >= goal or gives_up or (may_restart and _is_spoilt(draws, ess)):
                return Run(draws, objective, adapted, is_quasi)
    if draws is None:
        raise BudgetSpent
    return Run(draws, objective, adapted, is_quasi, is_cut_short=True)


def _refitted(adapted: Adapted, draws: Round) -> Adapted:
    mixture, ess = adapted.mixture, draws.ess
    is_fine = ess > _FINE * adapted.ceiling * len(draws.z)
    num_weighty = 1 / np.exp(2 * mixture.log_shares).sum()  # a refit barely moves the others
    if is_fine or ess < _FEWEST_TO_REFIT * mixture.dim * num_weighty:
        return adapted
    return adapted._replace(mixture=refit(mixture, draws.z, draws.weights))


def _is_hopeless(draws: Round, ess: float, most: float) -> bool:
    """Whether `ess` would take more than the `most` draws, or more memory than it is worth."""
    total = len(draws.z)
    is_slow = draws.ess / total < max(LEAST_EFFICIENCY, ess / most)
    is_full = sum(part.size for part in draws.latents) > _MOST_KEPT_ENTRIES
    return (is_slow and total >= max(ess, _BUCKET)) or (is_full and total >= _OVERRUN * ess)


def _instalment(objective: Objective, proposal: TMixture, wanted: float, num_made: int) -> int:
    """Exact draws come all at once. Costly ones come so that there is time to learn from them."""
    if objective.is_exact:
        step, most = _BUCKET, max(_MOST_ENTRIES_AT_ONCE // (proposal.dim * proposal.size), _BUCKET)
    else:
        step = objective.batch_size
        most = max(min(2 * num_made, _MOST_BATCHES * step), _INSTALMENT)
    count = min(step * max(math.ceil(wanted / step), 1), most)
    return min(count, objective.affordable_draws(proposal))


def _is_spoilt(draws: Round, ess: float) -> bool:
    """Whether the heaviest would still carry too much of the variance once `ess` was reached."""
    weights = np.asarray(draws.weights)
    others = np.delete(weights, np.argmax(weights))
    return bool(weights.max() * others.sum() > _SPOILING * ess**0.5 * (others @ others))
