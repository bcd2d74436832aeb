"""Whether a target has latents worth integrating out, by a look at their Hessian."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from mcjax._core.density import Density, check_starts
from mcjax._core.derivatives import work_of
from mcjax._engine.meter import Meter
from mcjax._latent.analysis.partition import Partition, find_partition
from mcjax._latent.analysis.probed import ProbedHessian, generic_point, pattern_at
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.batches import Hessian
from mcjax._latent.marginal import Marginal
from mcjax._latent.surface import LaplaceMarginal
from mcjax._latent.traced import TracedBatches

MOST_FOR_JOINT = 256  # dimensions, up to which the joint density can take over from a marginal
_COSTLY_DENSE = 32  # latents, whose Hessians for one fit cost more than a whole trajectory
# The least that importance sampling of a marginal takes: passes over the data in a fit, Hessians in
# the search, and fits for each global in the search and the rounds that adapt a proposal.
_FEWEST_PASSES, _FEWEST_HESSIANS, _FITS_FOR_A_GLOBAL = 4, 16, 100
_OTHER_SCALES = -3.0, 3.0  # shifts of their logarithms: a factor of twenty either way


class NoMarginal(NamedTuple):
    reason: str
    is_non_centred: bool = False  # a dense hierarchy whose scales multiply their effects


NO_LATENTS = NoMarginal("no leaves are latent")
_SUITS_CHAINS = NoMarginal("the latents are dense and non-centred, which suits chains better", True)


def find_marginal(
    rng: np.random.Generator,
    target: Density,
    starts: np.ndarray,
    meter: Meter,
    mesh: Mesh | None,
    ess: int,
) -> Marginal | NoMarginal:
    """Latents that the user has named are integrated out however little they suit it."""
    if (partition := find_partition(target)) is None:
        return NO_LATENTS
    is_latent, is_guess = partition.is_latent, target.latent is None
    has_alternative = target.space.dim <= MOST_FOR_JOINT
    may_suit_chains = is_guess and has_alternative and not partition.is_centred
    is_long_series = partition.is_accumulated and is_latent.sum() >= _COSTLY_DENSE
    if may_suit_chains and (partition.is_mixed or is_long_series):
        return _SUITS_CHAINS
    meter.announce(_least_work(target, partition, ess))

    meter.stage("Finding the structure")
    batches = TracedBatches(target, partition, meter, mesh)
    with meter.unlimited():
        check_starts(target, starts, batches.values(starts))
    theta, u = starts[:, ~is_latent], starts[0, is_latent]
    nearby = generic_point(rng, batches, theta[0], u)
    pattern = pattern_at(rng, batches, *nearby)
    if is_guess and _is_dense(pattern) and not partition.is_hierarchical:
        return NoMarginal("the large leaves are dense, and have no scale of their own")
    if may_suit_chains and batches.size >= _COSTLY_DENSE and pattern.nnz:
        # Entries can underflow at init, as a Gaussian process's do under a long length scale.
        is_scale = batches.space.is_transformed[~is_latent]
        others = (nearby[0] + shift * is_scale for shift in _OTHER_SCALES)
        patterns = (pattern_at(rng.spawn(1)[0], batches, other, nearby[1]) for other in others)
        if _is_dense(pattern) or any(map(_is_dense, patterns)):
            return _SUITS_CHAINS

    return marginal_of(ProbedHessian.of(rng, batches, pattern, *nearby), starts, ess)


def marginal_of(hessian: Hessian, starts: np.ndarray, ess: int) -> Marginal | NoMarginal:
    """`starts` (n, dim) are whole points."""
    is_latent = hessian.batches.is_latent
    theta, u = starts[:, ~is_latent], starts[0, is_latent]
    marginal = Marginal(LaplaceMarginal.starting_at(Structure(hessian), theta[0], u), theta)
    # Fits of a log-concave density vary smoothly, so a shortcut can be counted on.
    draw = _FEWEST_PASSES * hessian.batches.work if hessian.is_definite else marginal.work.value
    marginal.meter.announce(_FEWEST_HESSIANS * marginal.work.hessian + ess * draw)
    if marginal.values(theta[:1])[0] != -np.inf:
        return marginal
    return NoMarginal("the latents had no finite gradient and Hessian at init")


def _least_work(target: Density, partition: Partition, ess: int) -> float:
    """From the trace alone, so that a marginal which is bound to be dear is never compiled."""
    num_latents, num_globals = partition.is_latent.sum(), (~partition.is_latent).sum()
    is_dense = partition.is_accumulated or (partition.is_mixed and not partition.is_centred)
    fit = work_of(target) * (_FEWEST_PASSES + is_dense * num_latents / 2)
    return float(fit * (ess + _FITS_FOR_A_GLOBAL * num_globals))


def _is_dense(pattern: sparse.csr_array) -> bool:
    return bool(pattern.nnz > pattern.shape[0] ** 2 / 4)
