"""One round of adaptive importance sampling, on either engine: draw, weigh and refit.

`adapt_proposal` repeats it under a trace for one t, and `population.py` on the host for a
mixture that grows.
"""

from typing import NamedTuple

import jax
import numpy as np

from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, Scalar, namespace
from mcjax._engine.records import replace
from mcjax._importance.mixture_fit import (
    recentre,
    refit,
    tempered_weights,
    with_defensive_component,
)
from mcjax._objectives.draws import Round, Sobol
from mcjax._objectives.objective import Objective, host_work
from mcjax._optimize.cancellation import is_artefact

_OUTLYING = 2.0  # nats above the heaviest fiftieth of the weights
_DOUBTED_AT_ONCE = 2
_FEWEST_HITS = 10  # draws with weight, for each dimension, before a fit is believed


class Improvement(NamedTuple):
    mixture: TMixture
    weights: Array  # (n,), that it was fitted to
    is_settled: Array  # whether they needed no tempering, and were many enough


def weighed_draws(
    rng: np.random.Generator,
    objective: Objective,
    proposal: TMixture,
    count: int,
    points: Sobol | None = None,
) -> Round:
    """As `Objective.draw`, less any weights that are artefacts."""
    estimated = objective.draw(rng, proposal, count, points)
    z, log_weights, _ = estimated
    if objective.has_derivatives:  # or else its values are noisy wherever they are taken
        trusted = proposal.locs[np.argmax(proposal.log_shares)]
        log_weights = without_artefacts(objective, trusted, z, log_weights)
    return estimated._replace(log_weights=log_weights)


def without_artefacts(
    objective: Objective, trusted: Array, z: Array, log_weights: Array
) -> np.ndarray:
    """With NaN for any weight that stands out only because the arithmetic failed."""
    log_weights = np.array(log_weights)
    finite = log_weights[np.isfinite(log_weights)]
    if finite.size:
        rank = len(finite) - 1 - len(finite) // 50
        outliers = np.flatnonzero(log_weights > np.partition(finite, rank)[rank] + _OUTLYING)
        outliers = outliers[np.argsort(-log_weights[outliers])]
        for first in range(0, len(outliers), _DOUBTED_AT_ONCE):
            some = outliers[first : first + _DOUBTED_AT_ONCE]
            is_false = is_artefact(objective, trusted, z[some])
            log_weights[some[is_false]] = np.nan
            if not is_false.any():
                break
    return log_weights


def draw_round(
    rng: np.random.Generator, objective: Objective, mixture: TMixture, count: int
) -> Round:
    proposal = with_defensive_component(mixture)
    objective.meter.count(0, count * host_work(proposal))
    return weighed_draws(rng, objective, proposal, count)


def improve(
    mixture: TMixture,
    draws: Round,
    *,
    rescaling: float,
    covers_tails: bool = False,
    is_travelling: Scalar = True,
) -> Improvement:
    """The mixture refitted to its draws, in a safe step if their weights are too uneven.

    Args:
        mixture: What the draws came from.
        draws: Weighted for whatever is aimed at.
        rescaling: The factor for its width if no draw has any weight.
        covers_tails: Whether a settled fit is to cover the tails; see `covering_tails`.
        is_travelling: Whether an unsettled fit is to be stretched along its step.
    """
    xp = namespace(draws)
    weights, beta = tempered_weights(draws.log_weights, mixture.dim)
    hits = (weights > 0).sum()
    is_settled = (beta == 1) & (hits > _FEWEST_HITS * mixture.dim)
    if covers_tails:
        weights = xp.where(beta < 1, weights, covering_tails(mixture, draws))
    fitted = refit(mixture, draws.z, weights)
    stretches = xp.logical_and(~is_settled, is_travelling)
    chosen = jax.tree.map(
        lambda kept, stretched, rescaled: xp.where(
            hits == 0, rescaled, xp.where(stretches, stretched, kept)
        ),
        fitted,
        recentre(fitted, mixture),
        replace(mixture, factors=rescaling * mixture.factors),
    )
    return Improvement(chosen, weights, is_settled)


def covering_tails(mixture: TMixture, draws: Round) -> Array:
    """Weights that aim at a blend of p and a flatter power of it.

    A fit to p alone ignores the far tips of a ridge, which hold little mass, but whose rare,
    large weights are what makes an error bar too short.
    """
    log_density = draws.log_weights + with_defensive_component(mixture).log_prob(draws.z)
    flattening = min(0.5, (0.6 / mixture.dim) ** 0.5)
    flatter = draws.log_weights - flattening * log_density
    own, wider = (tempered_weights(aim, mixture.dim)[0] for aim in (draws.log_weights, flatter))
    return (own + wider) / 2
