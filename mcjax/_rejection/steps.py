"""A step envelope for a density on the line, which accepts nearly every proposal.

Cells have equal probability, so the bound is set by the one with the largest height × width.
Each gets one unit of a measure that adds the mass to the change in the log-density. Where the
density changes by δ within a cell, its mass is then a share 1 − δ of a level cell's, and that
makes up for the difference between its highest point and its average.
"""

import numpy as np

from mcjax._core.evaluator import Evaluator
from mcjax._distributions.stepped import Stepped
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, float_dtype, logsumexp
from mcjax._optimize.peaks import finite_values

_NUM_CELLS = 2**12  # the tails take about a hundred
_GRID_POINTS = 2**11  # for each component: a few hundred in a standard deviation
_LEAST_LOG_MASS = np.log(1e-20)  # of a tail, which is left out as `inverse_cdf` leaves it


def step_envelope(
    evaluator: Evaluator, shape: TMixture, z: Array, values: Array
) -> tuple[Stepped, float] | None:
    """A proposal and its bound; `None` if the tails are too long, or the floats too coarse.

    `shape` is a fit to the density. The points `z` (n, 1), with log-densities `values`, include
    its peaks and reach far into its tails.
    """
    z, order = np.unique(z[:, 0], return_index=True)
    values, locs, scales = values[order], shape.locs[:, 0], shape.factors[:, 0, 0]
    log_masses = values + np.log(np.abs(z - locs[:, None]).min(axis=0) + scales.min())
    alive = np.flatnonzero(log_masses > log_masses.max() + _LEAST_LOG_MASS)
    if not alive.size or alive[0] == 0 or alive[-1] == len(z) - 1:
        return None
    z = z[alive[0] - 1 : alive[-1] + 2]
    first, last = np.arcsinh((z[[0, -1], None] - locs) / scales)
    fine = locs + scales * np.sinh(np.linspace(first, last, _GRID_POINTS)[1:-1])
    grid = np.union1d(z, fine)
    padded = np.pad(finite_values(evaluator, grid[:, None]), 1, "edge")
    # Each point takes the highest of its neighbours, so a line between two is above the density.
    heights = np.max([padded[:-2], padded[1:-1], padded[2:]], axis=0)
    edges, heights = _cells(grid, heights)
    if not (np.diff(edges) > 0).all():
        return None
    knots = np.union1d(grid, edges)
    at_knots, firsts = np.interp(knots, grid, heights), np.searchsorted(knots, edges)
    tops = np.maximum(np.maximum.reduceat(at_knots, firsts[:-1]), at_knots[firsts[1:]])
    return Stepped(edges), float(np.max(tops + np.log(_NUM_CELLS * np.diff(edges))))


def _cells(grid: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges in the working precision, and the heights with a floor that holds no mass."""
    log_masses = np.maximum(heights[:-1], heights[1:]) + np.log(np.diff(grid))
    log_total = logsumexp(log_masses)
    heights = np.maximum(heights, log_total + _LEAST_LOG_MASS - np.log(np.ptp(grid)))
    changes = np.abs(np.diff(heights))
    units = changes + max(_NUM_CELLS - changes.sum(), 1) * np.exp(log_masses - log_total)
    measure = np.cumsum(np.append(0.0, units))
    edges = np.interp(np.linspace(0, measure[-1], _NUM_CELLS + 1), measure, grid)
    edges[[0, -1]] = grid[[0, -1]]
    return edges.astype(float_dtype()).astype(np.float64), heights
