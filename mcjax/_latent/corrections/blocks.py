"""The blocks of latents that are independent given the rest, and which terms are whose."""

import dataclasses
import functools

import numpy as np
from scipy import sparse

from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Fit
from mcjax._latent.linalg.factor import Factor

LARGEST_LATTICE_BLOCK = 3  # in more dimensions a lattice of this size is no better than chance
NARROWEST_LOGISTIC = 0.62  # the scale at which that distribution fits a standard normal best


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The independent blocks, in white coordinates.

    Attributes:
        labels: (n,) the block of each coordinate; −1 for a separator.
        terms: (blocks, terms) adds up the terms that depend on one block alone.
        rivals: Vectors of u (n,) that hold the blocks' other modes, and NaN where there is none.
        is_shoulder: (n,) where the first of those is no mode, and so must not be climbed from.
    """

    labels: np.ndarray
    terms: sparse.csr_array
    rivals: tuple[np.ndarray, ...] = ()
    is_shoulder: np.ndarray | bool = False

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.labels >= 0])

    @functools.cached_property
    def sums(self) -> sparse.csr_array:
        """(blocks, n) adds up the coordinates of each."""
        members, shape = np.flatnonzero(self.labels >= 0), (len(self.sizes), len(self.labels))
        return sparse.csr_array((np.ones(len(members)), (self.labels[members], members)), shape)

    @property
    def are_mostly_small(self) -> bool:
        """Whether most latents are in blocks that a lattice suits."""
        return bool(2 * self.sizes[self.sizes <= LARGEST_LATTICE_BLOCK].sum() > self.sizes.sum())

    @property
    def positions(self) -> np.ndarray:
        """(n,) the number of each coordinate within its block."""
        order = np.argsort(self.labels, kind="stable")
        ordered = self.labels[order]
        return (np.arange(len(order)) - np.searchsorted(ordered, ordered))[np.argsort(order)]

    def by_variable(self, structure: Structure) -> np.ndarray:
        """The `labels` in the order of u."""
        return self.labels[structure.elimination.schedule.places]

    def log_volumes(self, factor: Factor) -> np.ndarray:
        """(blocks, batch): each block's part of log det T."""
        return self.sums @ np.log(factor.scales)


def find_blocks(rng: np.random.Generator, structure: Structure, fit: Fit) -> Blocks | None:
    """`None` if the density's terms do not fall into the Hessian's blocks."""
    labels, count = structure.elimination.blocks, structure.elimination.blocks.max() + 1
    if not count:
        return None
    column = int(np.argmax(fit.log_marginal))
    offset = structure.colour(fit.factor, rng.standard_normal(fit.mean.shape))[:, column]
    point = fit.theta[:, column], fit.mean[:, column] + offset / 3  # all on one side of the mode
    by_variable = labels[structure.elimination.schedule.places]
    owners = structure.batches.owners_of_terms(*point, offset, by_variable)
    own = np.flatnonzero(owners >= 0)
    terms = sparse.csr_array((np.ones(len(own)), (owners[own], own)), (count, len(owners)))
    return None if (np.diff(terms.indptr) == 0).mean() > 0.5 else Blocks(labels, terms)
