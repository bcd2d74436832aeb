"""The blocks of latents: which terms are whose, their shapes, and any other modes."""

import numpy as np
from scipy import sparse

from mcjax._latent.batches import in_batches
from mcjax._latent.conditional import Fit, fit_conditional
from mcjax._latent.corrections import Blocks
from mcjax._latent.shapes import NODES, Shapes
from mcjax._latent.structure import Structure

_RADII = np.geomspace(2, 300, 24)  # in standard deviations; close enough to meet a narrow mode
_MOST_SCANNED = 3  # coordinates of a block
_RIVAL_DEPTH = 12.0  # nats below the mode, beyond which another holds no mass that matters
_SCATTERS = np.array([5.0, -5.0, 20.0, -20.0, 80.0, -80.0])  # in standard deviations


def find_blocks(rng: np.random.Generator, structure: Structure, fit: Fit) -> Blocks | None:
    """`None` if the density's terms do not fall into the Hessian's blocks."""
    labels, count = structure.elimination.blocks, structure.elimination.blocks.max() + 1
    if not count:
        return None
    column = int(np.argmax(fit.log_marginal))
    offset = structure.colour(fit.factor, rng.standard_normal(fit.mean.shape))[:, column]
    point = fit.theta[:, column], fit.mean[:, column] - offset / 2
    by_variable = labels[structure.elimination.schedule.places]
    owners = structure.batches.owners_of_terms(*point, offset, by_variable)
    own = np.flatnonzero(owners >= 0)
    terms = sparse.csr_array((np.ones(len(own)), (owners[own], own)), (count, len(owners)))
    if (np.diff(terms.indptr) == 0).mean() > 0.5:
        return None
    blocks = Blocks(labels, terms, np.zeros(count))
    if blocks.sizes.min() > _MOST_SCANNED:
        return blocks
    return blocks._replace(reaches=_reaches(structure, blocks, fit))


def measure_shapes(
    structure: Structure, blocks: Blocks, centre: Fit, shift: np.ndarray
) -> Shapes | None:
    """Of the scalar blocks, if they are most of the latents. `centre` is one fit, repeated."""
    batches, is_scalar = structure.batches, np.append(blocks.sizes, 0)[blocks.labels] == 1
    if is_scalar.mean() < 0.5:
        return None
    terms = blocks.terms[blocks.labels[is_scalar]]

    def heights(batch: tuple[slice, np.ndarray]) -> np.ndarray:
        u = centre.mean + structure.colour(centre.factor, shift + is_scalar[:, None] * batch[1])
        return terms @ batches.value_and_terms(centre.theta, u)[1]

    table = np.hstack(list(batches.map(heights, in_batches(NODES[:, None], batches.width))))
    return Shapes.of(np.flatnonzero(is_scalar), table[:, : len(NODES)])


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
