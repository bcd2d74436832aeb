"""A Hessian assembled from those of the terms, where products with it would be too many.

Two crossed factors need as many products as the smaller has levels. Yet each term involves one
level of each, so three second derivatives of the vector of terms hold every entry (Griewank and
Toint, 1982).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcjax._engine.arrays import Array, to_device
from mcjax._latent.analysis.sparsity import Colouring, greedy_colours
from mcjax._latent.batches import Batches

_PRODUCTS_TO_REPAY_COMPILING = 12
_MOST_ENTRIES = 2**26  # of the terms' second derivatives, for a batch


class Elements(NamedTuple):
    """No term involves two latents of one colour."""

    colours: Array  # (n,)
    pairs: Array  # (p, 2), of colours
    assembly: sparse.csr_array  # (nonzeros, p · terms)

    def entries(self, batches: Batches, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        curvatures = batches.term_curvatures(theta, u, self.colours, self.pairs)
        return self.assembly @ curvatures.reshape(-1, u.shape[1])


def find_elements(
    rng: np.random.Generator,
    batches: Batches,
    pattern: sparse.csr_array,
    wanted: Colouring,
    theta: np.ndarray,
    u: np.ndarray,
) -> Elements | None:
    """For the entries that `wanted` lists, if that is cheaper than its products. Unverified."""
    spare = wanted.num_colours - _PRODUCTS_TO_REPAY_COMPILING
    if spare <= 0 or batches.num_totals or not batches.layout.plan.has_forward_mode:
        return None
    colours = greedy_colours(pattern)
    pairs = np.transpose(np.triu_indices(colours.max() + 1))
    if len(pairs) > spare:
        return None
    offset = 0.01 * rng.standard_normal(len(u)) * (np.abs(u) + 0.01)
    owners = [
        batches.owners_of_terms(theta, u, offset, np.where(colours == c, np.arange(len(u)), -1))
        for c in range(colours.max() + 1)
    ]
    first, second = (np.concatenate([owners[c] for c in side]) for side in pairs.T)
    if first.size * batches.width > _MOST_ENTRIES:
        return None
    numbers = sparse.csr_array(
        (1 + np.arange(len(wanted.rows)), (wanted.rows, wanted.columns)), pattern.shape
    )
    sources = np.flatnonzero((first >= 0) & (second >= 0))
    if not sources.size:
        return None
    slots = numbers.maximum(numbers.T)[first[sources], second[sources]] - 1
    places = slots[slots >= 0], sources[slots >= 0]
    signs = np.full(len(places[0]), -1, np.float32)  # of the negative Hessian
    assembly = sparse.csr_array((signs, places), (len(wanted.rows), first.size))
    return Elements(*to_device((colours.astype(np.int32), pairs.astype(np.int32))), assembly)
