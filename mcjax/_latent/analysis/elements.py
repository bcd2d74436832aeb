"""A Hessian assembled from those of the terms, where products with it would be too many.

Two crossed factors need as many products as the smaller has levels. Yet each term involves one
level of each, so three second derivatives of the vector of terms hold every entry (Griewank and
Toint, 1982). If each term is a function of one linear predictor, as a regression's rows are, a
single one does: the Hessian is Zᵀ·W·Z for a Z that never changes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcjax._engine.arrays import Array, epsilon, namespace, to_device
from mcjax._engine.sparse import Sparse, take
from mcjax._latent.analysis.sparsity import Colouring, greedy_colours
from mcjax._latent.batches import working
from mcjax._latent.traced import TracedBatches

_PRODUCTS_TO_REPAY_COMPILING = 12
_NUDGE = 0.1  # of a latent; float32 would round a much smaller change away, in some terms
_ROUNDINGS = 1024  # within which two entries of Z are the same
_MOST_ENTRIES = 2**26  # of the terms' second derivatives for a batch, or of their assembly


class Elements(NamedTuple):
    """Second derivatives of the terms along pairs of directions, and the entries that they make."""

    directions: Array  # (p, 2, n)
    sources: np.ndarray  # those of the p · terms that count
    merging: Sparse | None  # from those to their sums, where several have one row of Z
    assembly: Sparse  # from those to the entries
    num_entries: int

    def entries(self, batches: TracedBatches, theta: Array, u: Array) -> Array:
        bends = batches.term_curvatures(theta, u, self.directions).reshape(-1, u.shape[1])
        xp, bends = namespace(bends), take(bends, self.sources)
        if self.merging is not None:
            sums = xp.zeros((len(self.assembly.places), u.shape[1]))
            bends = self.merging.add_transposed(sums, bends)
        return self.assembly.add_transposed(xp.zeros((self.num_entries, u.shape[1])), bends)


def possible_elements(
    rng: np.random.Generator,
    batches: TracedBatches,
    pattern: sparse.csr_array,
    wanted: Colouring,
    theta: np.ndarray,
    u: np.ndarray,
) -> Iterator[Elements]:
    """For the entries that `wanted` lists, the cheapest first. They are unverified."""
    spare = wanted.num_colours - _PRODUCTS_TO_REPAY_COMPILING
    if spare <= 0 or batches.num_totals or not batches.layout.plan.has_forward_mode:
        return
    colours = greedy_colours(pattern)  # so no term has two latents of one colour
    if 2 * colours.max() >= wanted.num_colours:  # as when it is dense
        return
    is_of = colours == np.arange(colours.max() + 1)[:, None]
    first, second = np.triu_indices(len(is_of))
    if len(first) * batches.footprint > _MOST_ENTRIES:
        return
    offset = _NUDGE * rng.uniform(1, 2, len(u)) * (np.abs(u) + _NUDGE)
    labels = np.where(is_of, np.arange(len(u)), -1)
    owners = np.array([batches.owners_of_terms(theta, u, offset, own) for own in labels])
    numbers = 1 + np.arange(len(wanted.rows)), (wanted.rows, wanted.columns)
    table = sparse.csr_array(numbers, pattern.shape)
    slots = np.full(owners[first].shape, -1)  # (pairs, terms)
    if not (is_met := (owners[first] >= 0) & (owners[second] >= 0)).any():
        return
    slots[is_met] = table.maximum(table.T)[owners[first][is_met], owners[second][is_met]] - 1

    along = rng.uniform(0.5, 1.5, len(u))
    design = np.array([_bends(batches, theta, u, along, own) for own in is_of]) * (owners >= 0)
    design /= (design * along[owners]).sum(axis=0)
    values = np.where(
        slots >= 0, np.nan_to_num(-design[first] * design[second], posinf=0, neginf=0), 0.0
    )
    sources = np.flatnonzero(values.any(axis=0))
    kept, groups = _distinct(owners[:, sources], design[:, sources])
    assembly = Sparse(*(np.ascontiguousarray(x.T[sources[kept]]) for x in (slots.clip(0), values)))
    yield Elements(
        to_device(working(np.array([[along, along]]))),
        sources,
        Sparse.picking(groups),
        assembly,
        len(wanted.rows),
    )

    if len(first) <= spare and slots.size * batches.width <= _MOST_ENTRIES:
        sources = np.flatnonzero(slots >= 0)
        directions = to_device(working(np.stack([is_of[first], is_of[second]], axis=1)))
        yield Elements(
            directions,
            sources,
            None,
            Sparse.picking(slots.ravel()[sources], -1.0),
            len(wanted.rows),
        )


def _distinct(owners: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One term for each row of Z, as far as rounding tells them apart; and the number of each's."""
    fractions, powers = np.frexp(design)
    keys = np.vstack([owners, np.round(fractions / (_ROUNDINGS * epsilon())), powers])
    return np.unique(keys, return_index=True, return_inverse=True, axis=1)[1:]


def _bends(
    batches: TracedBatches, theta: np.ndarray, u: np.ndarray, *pair: np.ndarray
) -> np.ndarray:
    found = batches.term_curvatures(theta[:, None], u[:, None], working(np.array([pair])))
    return np.asarray(found[0, :, 0], np.float64)
