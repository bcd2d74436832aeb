"""Which terms belong to which block of latents, and whether the latents have other modes."""

import numpy as np
from scipy import sparse

from mcjax._latent.batches import in_batches
from mcjax._latent.conditional import Fit, fit_conditional
from mcjax._latent.corrections import Blocks
from mcjax._latent.structure import Structure

_RADII = np.geomspace(2, 300, 24)  # in standard deviations; close enough to meet a narrow mode
_MOST_SCANNED = 3  # coordinates of a block
_RIVAL_DEPTH = 12.0  # nats below the mode, beyond which another holds no mass that matters
_SCATTERS = np.array([5.0, -5.0, 20.0, -20.0, 80.0, -80.0])  # in standard deviations


def find_blocks(rng: np.random.Generator, structure: Structure, fits: list[Fit]) -> Blocks | None:
    """`None` if the density's terms do not fall into the Hessian's blocks."""
    labels = structure.elimination.blocks
    if labels.max() < 0:
        return None
    fit = fits[0]
    column = int(np.argmax(fit.log_marginal))
    offset = structure.colour(fit.factor, rng.standard_normal(fit.mean.shape))[:, column]
    terms = _assign_terms(structure, fit.theta[:, column], fit.mean[:, column] - offset / 2, offset)
    if (np.diff(terms.indptr) == 0).mean() > 0.5:
        return None
    blocks = Blocks(labels, terms, np.zeros(terms.shape[0]))
    if blocks.sizes.min() > _MOST_SCANNED:
        return blocks
    return blocks._replace(reaches=_reaches(structure, blocks, fit))


def _assign_terms(
    structure: Structure, theta: np.ndarray, u: np.ndarray, offset: np.ndarray
) -> sparse.csr_array:
    """Move the blocks whose number has a bit, then the others: a term's changes spell its own."""
    batches, elimination = structure.batches, structure.elimination
    labels, count = elimination.blocks[elimination.schedule.places], elimination.blocks.max() + 1
    powers = 1 << np.arange(max(int(count - 1).bit_length(), 1))
    has_bit, is_member = labels & powers[:, None] > 0, labels >= 0
    moves = np.vstack([np.zeros_like(is_member), has_bit & is_member, ~has_bit & is_member])
    found = [
        batches.value_and_terms(batches.repeated(theta), points)[1][:, : rows.stop - rows.start]
        for rows, points in in_batches(u + moves * offset, batches.width)
    ]
    terms = np.hstack(found)
    with_bit, without_bit = np.hsplit(terms[:, 1:] != terms[:, :1], 2)
    owners = with_bit @ powers
    own = np.flatnonzero((with_bit != without_bit).all(axis=1) & (owners < count))
    return sparse.csr_array((np.ones(len(own)), (owners[own], own)), (count, len(terms)))


def _reaches(structure: Structure, blocks: Blocks, fit: Fit) -> np.ndarray:
    """How far out along its axes each small block rises to another mode, for any θ of the batch."""

    def heights(white: np.ndarray) -> np.ndarray:
        u = fit.mean + structure.colour(fit.factor, structure.batches.repeated(white))
        return blocks.terms @ structure.batches.value_and_terms(fit.theta, u)[1]

    reaches, positions = np.zeros(len(blocks.reaches)), blocks.positions
    at_mode = heights(np.zeros(len(positions)))
    for position in range(min(blocks.sizes.max(), _MOST_SCANNED)):
        for side in (1.0, -1.0):
            axis, before = side * ((positions == position) & (blocks.labels >= 0)), at_mode
            has_fallen = np.zeros(at_mode.shape, bool)
            for radius in _RADII:
                here = heights(radius * axis)
                is_massive = (here > at_mode - _RIVAL_DEPTH) & fit.converged
                rises = (has_fallen & is_massive & (here > before + 0.01)).any(axis=1)
                reaches[rises], before = np.maximum(reaches[rises], radius), here
                has_fallen |= here < at_mode
    return reaches


def has_distant_mode(
    rng: np.random.Generator, structure: Structure, fit: Fit, blocks: Blocks | None
) -> bool:
    """Whether scattered starts find a mode of u that matters, and that no candidate would reach."""
    batches, column = structure.batches, int(np.argmax(fit.log_marginal))
    theta, mode, height = (field[..., column] for field in (fit.theta, fit.mean, fit.log_marginal))
    offsets = structure.colour(fit.factor, rng.standard_normal(fit.mean.shape))
    widths = 1.5 * np.median(np.abs(offsets), axis=1, keepdims=True)
    starts = mode[:, None] + offsets * np.resize(_SCATTERS, batches.width)
    starts[:, 0], starts[:, 1] = -mode, rng.permutation(mode)  # as when signs or labels can switch
    others = fit_conditional(
        structure, batches.repeated(theta), starts, batches.repeated(mode), 0.01
    )
    reached = np.full(len(mode), 4.0)
    if blocks is not None:
        reached += (
            2 * np.append(blocks.reaches, 0)[blocks.labels[structure.elimination.schedule.places]]
        )
    is_distant = (np.abs(others.mean - mode[:, None]) > reached[:, None] * widths).any(axis=0)
    return bool(
        (others.converged & is_distant & (others.log_marginal > height - _RIVAL_DEPTH)).any()
    )
