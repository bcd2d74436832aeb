"""The blocks of latents: which terms are whose, their shapes, and any other modes."""

import itertools

import numpy as np
from scipy import sparse

from mcjax._core.arrays import special
from mcjax._latent.batches import in_batches
from mcjax._latent.conditional import Fit, fit_conditional
from mcjax._latent.corrections import Blocks, Shifted
from mcjax._latent.interpolation import Region
from mcjax._latent.shapes import NODES, Shapes
from mcjax._latent.structure import Structure

_RADII = np.geomspace(2, 300, 24)  # in standard deviations; close enough to meet a narrow mode
_MOST_SCANNED = 3  # coordinates of a block
_RIVAL_DEPTH = 12.0  # nats below the mode, beyond which another holds no mass that matters
_STEPS_BACK = 20  # of Newton's method; a start that needs more is crawling down an exponential
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_SCATTERS = np.array([5.0, -5.0, 20.0, -20.0, 80.0, -80.0])  # in standard deviations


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
    if (np.diff(terms.indptr) == 0).mean() > 0.5:
        return None
    blocks = Blocks(labels, terms, np.zeros(count))
    if blocks.sizes.min() > _MOST_SCANNED:
        return blocks
    return blocks._replace(reaches=_reaches(structure, blocks, fit))


def measure_shapes(
    shifted: Shifted, blocks: Blocks, centre: Fit, fits: list[Fit], region: Region
) -> Shapes | None:
    """Of the scalar blocks, if they are most of the latents.

    `centre` is one fit, repeated, and `fits` are at points spread over the `region`.
    """
    batches, is_scalar = shifted.structure.batches, np.append(blocks.sizes, 0)[blocks.labels] == 1
    if is_scalar.mean() < 0.5:
        return None
    rows, terms = np.flatnonzero(is_scalar), blocks.terms[blocks.labels[is_scalar]]

    def heights(fit: Fit, values: np.ndarray) -> np.ndarray:
        white = np.zeros(fit.mean.shape)
        white[rows] = values
        return terms @ batches.value_and_terms(fit.theta, shifted.place(fit, white))[1]

    nodes = in_batches(NODES[:, None], batches.width)
    table = np.hstack(list(batches.map(lambda batch: heights(centre, batch[1]), nodes)))
    shapes = Shapes.of(rows, table[:, : len(NODES)], region)

    def mismatch(fit: Fit) -> np.ndarray:
        """Each block's mean and log sd (2, m, width) before its map, by quadrature."""
        log_masses = []
        for node, weight in zip(_HERMITE_NODES, _HERMITE_WEIGHTS, strict=True):
            values, log_slopes = shapes.apply(np.full(fit.mean[rows].shape, node), fit.theta)
            log_masses.append(heights(fit, values) + log_slopes + node**2 / 2 + np.log(weight))
        masses = special().softmax(log_masses, axis=0)
        mean, square = np.tensordot([_HERMITE_NODES, _HERMITE_NODES**2], masses, 1)
        return np.nan_to_num([mean, np.log(square - mean**2) / 2]).clip(-1, 1)

    points = region.terms(np.hstack([fit.theta for fit in fits]))
    mismatches = np.concatenate(list(batches.map(mismatch, fits)), axis=-1)
    return shapes._replace(drift=mismatches @ np.linalg.pinv(points))


def _reaches(structure: Structure, blocks: Blocks, fit: Fit) -> np.ndarray:
    """How far out along its axes each small block rises to another mode, for any θ of the batch."""

    batches, positions = structure.batches, blocks.positions

    def heights(offset: np.ndarray) -> np.ndarray:
        return blocks.terms @ batches.value_and_terms(fit.theta, fit.mean + offset)[1]

    def along(direction: tuple[int, float]) -> np.ndarray:
        axis = direction[1] * ((positions == direction[0]) & (blocks.labels >= 0))
        step, before = structure.colour(fit.factor, batches.repeated(axis)), at_mode
        reaches, has_fallen = np.zeros(len(at_mode)), np.zeros(at_mode.shape, bool)
        for radius in _RADII:
            here = heights(radius * step)
            is_massive = (here > at_mode - _RIVAL_DEPTH) & fit.converged
            reaches[(has_fallen & is_massive & (here > before + 0.01)).any(axis=1)] = radius
            before, has_fallen = here, has_fallen | (here < at_mode)
        return reaches

    at_mode = heights(np.zeros(1))
    directions = itertools.product(range(min(blocks.sizes.max(), _MOST_SCANNED)), (1.0, -1.0))
    return np.max(list(batches.map(along, directions)), axis=0)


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
    theta, safe_start = batches.repeated(theta), batches.repeated(mode)
    others = fit_conditional(structure, theta, starts, safe_start, 0.01, max_steps=_STEPS_BACK)
    reached = np.full(len(mode), 4.0)
    if blocks is not None:
        reached += (
            2 * np.append(blocks.reaches, 0)[blocks.labels[structure.elimination.schedule.places]]
        )
    is_distant = (np.abs(others.mean - mode[:, None]) > reached[:, None] * widths).any(axis=0)
    return bool(
        (others.converged & is_distant & (others.log_marginal > height - _RIVAL_DEPTH)).any()
    )
