"""The blocks of latents that are independent given the rest, and which terms are whose."""

import dataclasses
import functools

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._engine.sparse import Sparse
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
        owners: (terms,) the block on which each depends alone, or −1.
        rivals: Vectors of u (n,) that hold the blocks' other modes, and NaN where there is none.
        is_shoulder: (n,) where the first of those is no mode, and so must not be climbed from.
    """

    labels: np.ndarray
    owners: np.ndarray
    rivals: tuple[np.ndarray, ...] = ()
    is_shoulder: np.ndarray | bool = False

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.labels >= 0])

    def sums(self, x: Array) -> Array:
        """(blocks, batch), of each one's coordinates."""
        return self._added(self._adders[0], x)

    def of_terms(self, terms: Array) -> Array:
        """Likewise, of its terms."""
        return self._added(self._adders[1], terms)

    @functools.cached_property
    def _adders(self) -> list[Sparse]:
        """What belongs to no block goes to a spare one."""
        return [Sparse.picking(x % (len(self.sizes) + 1)) for x in (self.labels, self.owners)]

    def _added(self, adder: Sparse, x: Array) -> Array:
        return adder.add_transposed(namespace(x).zeros((len(self.sizes) + 1, x.shape[1])), x)[:-1]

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

    def log_volumes(self, factor: Factor) -> Array:
        """(blocks, batch): each block's part of log det T."""
        return self.sums(namespace(factor.scales).log(factor.scales))


def find_blocks(rng: np.random.Generator, structure: Structure, fit: Fit) -> Blocks | None:
    """`None` if the density's terms do not fall into the Hessian's blocks."""
    labels, count = structure.elimination.blocks, structure.elimination.blocks.max() + 1
    if not count:
        return None
    column = int(np.argmax(fit.log_marginal))
    offset = structure.colour(fit.factor, rng.standard_normal(fit.mean.shape))[:, column]
    u = np.asarray(fit.mean[:, column] + offset / 3)  # all on one side of the mode
    point = np.asarray(fit.theta[:, column]), u
    by_variable = labels[structure.elimination.schedule.places]
    owners = structure.batches.owners_of_terms(*point, np.asarray(offset), by_variable)
    return None if len(np.unique(owners[owners >= 0])) < count / 2 else Blocks(labels, owners)
