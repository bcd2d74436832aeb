"""The evidence from a chain's draws, by the optimal bridge of Meng and Wong (1996).

Draws from the posterior and from a proposal each estimate the overlap of the two, and the ratio
of those estimates is the evidence. Every term is bounded, so no tail can spoil the error.
"""

import math
from typing import NamedTuple

import numpy as np

from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, logsumexp, triangular_factor
from mcjax._importance.adaptation import without_artefacts
from mcjax._importance.mixture_fit import lightest_df, refit, with_defensive_component
from mcjax._objectives.objective import Objective
from mcjax._results.averages import effective_sample_size, log_mean

_FITTED_SHARE = 1 / 3  # of each chain; a proposal would flatter the draws that it was fitted to
_DRAWS_PER_EFFECTIVE_DRAW = 4  # from the proposal, whose draws cost far less than a chain's
_MOST_ITERATIONS, _TOLERANCE = 200, 1e-5


class Bridge(NamedTuple):
    log_evidence: float
    error: float
    overlap: float  # the effective number of terms in the poorer of the two sums
    unvisited: float  # the share of the mass at proposals that outweigh every draw of the chains


@np.errstate(all="ignore")
def bridge(
    rng: np.random.Generator, objective: Objective, z: Array, values: Array, root: Array, ess: float
) -> Bridge:
    """From draws `z` (chains, n, dim) of that `ess`, their log-densities, and a metric's `root`."""
    num_chains, length, dim = z.shape
    cut, spacing = math.ceil(_FITTED_SHARE * length), max(int(values.size / ess), 1)
    early = z[:, :cut:spacing].reshape(-1, dim)
    centre = np.median(early, axis=0)
    radius = np.median(np.linalg.norm(np.linalg.solve(root, (early - centre).T), axis=0))
    guess = TMixture.single(centre, triangular_factor(root) * radius / dim**0.5, lightest_df(dim))
    proposal = with_defensive_component(refit(guess, early, np.full(len(early), 1 / len(early))))

    of_chains = values[:, cut:].ravel() - proposal.log_prob(z[:, cut:].reshape(-1, dim))
    affordable = objective.meter.affordable(objective.value_cost, 2 * dim**2) // 2
    count = max(min(int(_DRAWS_PER_EFFECTIVE_DRAW * ess), affordable), num_chains)
    proposed = proposal.draw(rng, count)
    of_proposal = objective.values(proposed) - proposal.log_prob(proposed)
    of_proposal = without_artefacts(objective, proposal, proposed, of_proposal)
    of_proposal = np.where(np.isnan(of_proposal), -np.inf, of_proposal)
    log_odds, log_evidence = math.log(count / ess / (1 - _FITTED_SHARE)), np.median(of_chains)
    for _ in range(_MOST_ITERATIONS):
        above = of_proposal - np.logaddexp(of_proposal, log_evidence + log_odds)
        below = -np.logaddexp(of_chains, log_evidence + log_odds)
        (top, top_error), (bottom, bottom_error) = log_mean(above), log_mean(below, num_chains)
        before, log_evidence = log_evidence, top - bottom
        if not abs(log_evidence - before) > _TOLERANCE:
            break
    outweighing = np.where(of_proposal > of_chains.max(), of_proposal, -np.inf)
    return Bridge(
        float(log_evidence),
        float(np.hypot(top_error, bottom_error)),
        float(min(effective_sample_size(above), effective_sample_size(below) / spacing)),
        float(np.exp(logsumexp(outweighing) - log_evidence) / count),
    )
