"""The evidence from a chain's draws, by the optimal bridge of Meng and Wong (1996).

Draws from the posterior and from a proposal each estimate the overlap of the two, and the ratio
of those estimates is the evidence. Every term is bounded, so no tail can spoil the error.
"""

import math
from typing import NamedTuple

import numpy as np

from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, logsumexp, triangular_factor
from mcjax._hamiltonian.chains import NUM_BLOCKS
from mcjax._hamiltonian.metrics import ALWAYS_MIXED, Root, Spread
from mcjax._hamiltonian.sampling import Sampled
from mcjax._importance.adaptation import without_artefacts
from mcjax._importance.mixture_fit import lightest_df, refit, with_defensive_component
from mcjax._objectives.objective import Objective
from mcjax._results.averages import effective_sample_size, log_mean
from mcjax._results.policy import FEWEST_BRIDGING_TERMS

_FITTED_SHARE = 1 / 3  # of each chain; a proposal would flatter the draws that it was fitted to
_DRAWS_PER_EFFECTIVE_DRAW = 4  # from the proposal, whose draws cost far less than a chain's
_HOPELESS_SPREAD = (
    12.0  # nats between the quartiles of the log-ratios; no term in 10,000 would count
)
_MOST_DENSE, _DRAWS_FOR_EACH_DIMENSION = 1024, 1.25  # for a dense Gaussian
_MOST_ITERATIONS, _TOLERANCE = 200, 1e-5


class Bridge(NamedTuple):
    log_evidence: float
    error: float
    overlap: float  # the effective number of terms in the poorer of the two sums
    unvisited: float  # the share of the mass at proposals that outweigh every draw of the chains

    @property
    def is_sound(self) -> bool:
        return self.overlap >= FEWEST_BRIDGING_TERMS


class _Gaussian(NamedTuple):
    """A proposal for many dimensions, where gradients give a far closer fit than draws alone."""

    centre: np.ndarray
    root: Root

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.centre + self.root.colour(rng.standard_normal((count, len(self.centre))))

    def log_prob(self, z: Array) -> np.ndarray:
        scales, mixing = self.root
        log_volume = np.log(scales).sum() + (0 if mixing is None else np.linalg.slogdet(mixing)[1])
        squares = (self.root.whiten(np.asarray(z) - self.centre) ** 2).sum(axis=1)
        return np.asarray(-(squares + len(scales) * math.log(2 * math.pi)) / 2 - log_volume)


@np.errstate(all="ignore")
def bridge(rng: np.random.Generator, objective: Objective, sampled: Sampled, root: Root) -> Bridge:
    """`root` is the chains' metric. Where there is no hope of any overlap, it evaluates nothing."""
    z, values, gradients, ess, *_ = sampled
    num_chains, length, dim = z.shape
    none = Bridge(float(np.median(values)), np.nan, 0.0, 0.0)
    if not (gradients.size and ess >= 2 * NUM_BLOCKS):
        return none
    unit, spacing = NUM_BLOCKS // num_chains, max(int(values.size / ess), 1)
    cut = length - int((1 - _FITTED_SHARE) * length) // unit * unit
    late = z[:, cut:].reshape(-1, dim)
    candidates: list[TMixture | _Gaussian]
    if dim <= ALWAYS_MIXED:
        candidates = [_fitted_t(z[:, :cut:spacing].reshape(-1, dim), root)]
    else:
        candidates = _fitted_gaussians(z[:, :cut], gradients[:, :cut])
    ratios = ((values[:, cut:].ravel() - q.log_prob(late), q) for q in candidates)
    of_chains, proposal = min(ratios, key=lambda pair: np.nan_to_num(pair[0].std(), nan=np.inf))
    if not np.subtract(*np.quantile(of_chains, [0.75, 0.25])) < _HOPELESS_SPREAD:
        return none

    affordable = objective.meter.affordable(objective.value_cost, 2 * dim**2) // 2
    count = max(min(int(_DRAWS_PER_EFFECTIVE_DRAW * ess), affordable), NUM_BLOCKS)
    proposed = proposal.draw(rng, count)
    of_proposal = objective.values(proposed) - proposal.log_prob(proposed)
    of_proposal = without_artefacts(objective, late[0], proposed, of_proposal)
    of_proposal = np.where(np.isnan(of_proposal), -np.inf, of_proposal)
    log_odds, log_evidence = math.log(count / ess / (1 - _FITTED_SHARE)), np.median(of_chains)
    for _ in range(_MOST_ITERATIONS):
        above = of_proposal - np.logaddexp(of_proposal, log_evidence + log_odds)
        below = -np.logaddexp(of_chains, log_evidence + log_odds)
        (top, top_error), (bottom, bottom_error) = log_mean(above), log_mean(below, NUM_BLOCKS)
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


def _fitted_t(z: np.ndarray, root: Root) -> TMixture:
    centre, (count, dim) = np.median(z, axis=0), z.shape
    radius = np.median(np.linalg.norm(root.whiten(z - centre), axis=1))
    factor = triangular_factor(root.colour(np.eye(dim)).T) * radius / dim**0.5
    guess = TMixture.single(centre, factor, lightest_df(dim))
    return with_defensive_component(refit(guess, z, np.full(count, 1 / count)))


def _fitted_gaussians(z: np.ndarray, gradients: np.ndarray) -> list[TMixture | _Gaussian]:
    dim = z.shape[2]
    z, gradients = z.reshape(1, -1, dim), gradients.reshape(1, -1, dim)
    spread = Spread.of(z, gradients)
    roots = [Root(spread.scales()[0])]
    if dim <= min(_MOST_DENSE, z.shape[1] / _DRAWS_FOR_EACH_DIMENSION):
        roots.append(Root.dense(spread))
    # The mean gradient is zero but for the draws' luck, which a Newton step therefore undoes.
    mean, slope = z[0].mean(axis=0), gradients[0].mean(axis=0)
    return [_Gaussian(mean + root.colour(root.force(slope)), root) for root in roots]
