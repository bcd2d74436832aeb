"""The shape of each scalar block's density, as a map from a standard normal.

In white coordinates it changes little with θ: the more blocks there are, the less θ varies. So one
table, made at the centre, and a drift that is linear in θ let a single draw do the work of a
quadrature rule.
"""

import math
from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, matmul, namespace, special
from mcjax._engine.sparse import take
from mcjax._latent.batches import in_batches
from mcjax._latent.corrections.blocks import Blocks
from mcjax._latent.corrections.contract import Shifted
from mcjax._latent.fits.conditional import Fit
from mcjax._latent.fits.interpolation import Region

# Where each block's density is measured, in standard deviations; 0.08 apart in the middle.
_NODES = 1.5 * np.sinh(np.linspace(-3.2, 3.2, 128))
_KNOTS = np.linspace(-5.0, 5.0, 41)
_SPACING = _KNOTS[1] - _KNOTS[0]
_DEPTH = 40.0  # nats, at which a density is cut off, so that every cell has some mass
_BLOCKS_AT_ONCE = 4096
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class Shapes(NamedTuple):
    """Increasing maps, quadratic between the knots and linear beyond.

    Before them, the normal is moved and stretched by amounts that are polynomials on `region`.
    """

    rows: np.ndarray  # (m,) the white coordinates that they apply to
    values: np.ndarray  # (m, knots)
    slopes: np.ndarray  # (m, knots)
    region: Region
    drift: np.ndarray  # (2, m, terms): of the mean, and of the log of the sd

    @classmethod
    def of(cls, rows: np.ndarray, log_densities: np.ndarray, region: Region) -> "Shapes":
        """From unnormalised log-densities (m, nodes), with no drift yet."""
        parts = np.array_split(log_densities, -(-len(rows) // _BLOCKS_AT_ONCE))
        values, slopes = map(np.concatenate, zip(*map(_quantile_maps, parts), strict=True))
        return cls(rows, values, slopes, region, np.zeros((2, len(rows), region.num_terms)))

    def apply(self, x: Array, theta: Array) -> tuple[Array, Array]:
        """The images of `x` (m, batch), and the logs of their slopes."""
        xp, (mean, log_sd) = namespace(x, theta), matmul(self.drift, self.region.terms(theta))
        x = mean + xp.exp(log_sd) * x
        inside = xp.clip(x, _KNOTS[0], _KNOTS[-1])
        position = (inside - _KNOTS[0]) / _SPACING
        cell = xp.clip(position.astype(np.int32), 0, len(_KNOTS) - 2)
        share = position - cell
        cell += len(_KNOTS) * np.arange(len(x), dtype=np.int32)[:, None]
        left = take(self.slopes.ravel(), cell)
        slope = left + share * (take(self.slopes.ravel(), cell + 1) - left)
        rise = share * (_SPACING / 2) * (left + slope) + (x - inside) * slope
        return take(self.values.ravel(), cell) + rise, xp.log(slope) + log_sd


def measure_shapes(
    shifted: Shifted, blocks: Blocks, centre: Fit, fits: list[Fit], region: Region
) -> Shapes | None:
    """Of the scalar blocks, if they are most of the latents.

    `centre` is one fit, and `fits` are at points spread over the `region`.
    """
    batches, is_scalar = shifted.structure.batches, np.append(blocks.sizes, 0)[blocks.labels] == 1
    if is_scalar.mean() < 0.5:
        return None
    rows = np.flatnonzero(is_scalar)

    def heights(fit: Fit, values: Array) -> Array:
        white = np.zeros(fit.mean.shape)
        white[rows] = values
        return blocks.of_terms(batches.terms(fit.theta, shifted.place(fit, white)))[
            blocks.labels[rows]
        ]

    def at_nodes(some: slice) -> Array:
        return heights(centre.repeated(some.stop - some.start), _NODES[some])

    table = np.hstack(batches.runner.map(at_nodes, in_batches(len(_NODES), batches.width)))
    shapes = Shapes.of(rows, table, region)

    def mismatch(fit: Fit) -> np.ndarray:
        """Each block's mean and log sd (2, m, batch) before its map, by quadrature."""
        log_masses = []
        for node, weight in zip(_HERMITE_NODES, _HERMITE_WEIGHTS, strict=True):
            values, log_slopes = shapes.apply(np.full(fit.mean[rows].shape, node), fit.theta)
            log_masses.append(heights(fit, values) + log_slopes + node**2 / 2 + np.log(weight))
        masses = special().softmax(log_masses, axis=0)
        mean, square = np.tensordot([_HERMITE_NODES, _HERMITE_NODES**2], masses, 1)
        return np.nan_to_num([mean, np.log(square - mean**2) / 2]).clip(-1, 1)

    points = region.terms(np.hstack([fit.theta for fit in fits]))
    mismatches = np.concatenate(batches.runner.map(mismatch, fits), axis=-1)
    return shapes._replace(drift=mismatches @ np.linalg.pinv(points))


def _quantile_maps(log_densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    heights = np.where(np.isfinite(log_densities), log_densities, -1e30).astype(np.float64)
    heights = np.maximum(heights - heights.max(axis=1, keepdims=True), -_DEPTH)
    # Taken as exponential within a cell, which stays accurate in a steep tail.
    cells = np.diff(_NODES) * np.exp(heights[:, :-1]) * special().exprel(np.diff(heights))
    cells = np.pad(cells / cells.sum(axis=1, keepdims=True), ((0, 0), (1, 1)), "edge")
    below, above = np.cumsum(cells, axis=1)[:, :-1], np.cumsum(cells[:, ::-1], axis=1)[:, -2::-1]
    scores = special().ndtri(np.minimum(below, above)) * np.where(below < above, 1, -1)
    log_total = np.log(np.exp(heights) @ np.gradient(_NODES))[:, None]
    log_slopes = log_total - heights - (scores**2 + math.log(2 * math.pi)) / 2

    # Set far apart on one line, all the blocks are interpolated in one call.
    offsets = 100.0 * np.arange(len(scores))[:, None]
    scores = np.maximum.accumulate(np.clip(scores, -40, 40), axis=1)
    knots = np.clip(_KNOTS, scores[:, :1], scores[:, -1:]) + offsets

    def at_knots(table: np.ndarray) -> np.ndarray:
        return np.interp(knots, (scores + offsets).ravel(), table.ravel())

    slopes = np.exp(np.clip(at_knots(log_slopes), -5, 3))
    rises = np.cumsum((slopes[:, 1:] + slopes[:, :-1]) * _SPACING / 2, axis=1)
    values, middle = np.pad(rises, ((0, 0), (1, 0))), len(_KNOTS) // 2
    medians = at_knots(np.broadcast_to(_NODES, scores.shape))[:, middle]
    return values + (medians - values[:, middle])[:, None], slopes
