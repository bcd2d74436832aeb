"""Piecewise polynomials for a quantile function, with the error measured in probability.

The idea is that of Derflinger, Hörmann and Leydold (2010): interpolate x against F(x), test
|F(x(u)) − u| between the nodes, and split the pieces that fail. Here all pieces are tested
at once, and both tails are also held to a relative error.
"""

import numpy as np
from numpy.polynomial import polynomial

from mcjax._distributions.tabulated import QuantileTable, guide_for
from mcjax._engine.arrays import Array, float_dtype
from mcjax._inversion.line import Line, neighbour, rounded
from mcjax._inversion.quadrature import Cells, affordable

_DEGREE = 7
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_GRID = (1 - np.cos(np.pi * np.arange(4 * _DEGREE + 1) / (4 * _DEGREE))) / 2
_MOST_PIECES, _MOST_HALVINGS = 2**16, 128
_FEWEST_ROWS = 2**8  # so that most tables share their compiled code


def tabulate(
    line: Line, cells: Cells, tolerance: float, least: float
) -> tuple[QuantileTable, float]:
    """The table and its u-error. It covers all but a mass of about `least` in each tail."""
    covered = np.flatnonzero((np.append(cells.below[1:], 1) > least) & (cells.above > least))
    left, right = cells.left[covered], cells.right[covered]
    median = np.argmin(np.abs(cells.below[covered] - 0.5))
    # No piece spans a gap in the support, nor the middle, where levels change sign.
    starts = np.append(True, left[1:] > right[:-1]) | (np.arange(len(left)) == median)
    turn, middle = left[median], cells.below[covered[median]]
    left, right = left[starts], right[np.append(starts[1:], True)]

    done, num_pieces, worst = [], len(left), 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        start, mass, shape, error, allowed = _fit(
            cells, left, right, left >= turn, tolerance, least
        )
        # A level of zero that rounding has made negative would count from the other end.
        start = np.where(left < turn, np.maximum(start, 0.0), start)
        split = _split_points(cells, left, right)
        rough = ~(error <= allowed).all(axis=0) & (left < split) & (split < right)
        error = np.minimum(error, np.where(rough, np.inf, tolerance)).max(axis=0)
        rough = affordable(rough, error, (halvings < _MOST_HALVINGS) * (_MOST_PIECES - num_pieces))
        worst = max(worst, error[~rough].max(initial=0.0))
        done.append([column[~rough] for column in (start, mass, left, right - left, shape[1:].T)])
        num_pieces += int(rough.sum())
        if not rough.any():
            break
        left, right = np.append(left[rough], split[rough]), np.append(split[rough], right[rough])

    pieces = (np.concatenate(parts) for parts in zip(*done, strict=True))
    # The ends step inwards if they have no density: an open bound, or a pole.
    ends = np.array([cells.left[covered[0]], cells.right[covered[-1]]])
    ends = np.where(line.at(ends) > -np.inf, ends, neighbour(ends, np.array([1, -1])))
    return _as_table(middle, ends, *pieces), worst


def _as_table(
    middle: Array, ends: Array, levels: Array, masses: Array, starts: Array, *shapes: Array
) -> QuantileTable:
    order = np.lexsort([starts, levels.astype(float_dtype())])
    order = order[masses[order] > np.finfo(float_dtype()).tiny]
    # The piece furthest left takes in the tail that was cut off.
    first = order[np.argmin(starts[order])]
    if levels[first] > 0:
        levels[first], masses[first] = 0.0, masses[first] + levels[first]
    num_rows = max(_FEWEST_ROWS, 1 << len(order).bit_length())
    rows, is_padding = np.resize(order, num_rows), np.arange(num_rows) >= len(order)
    levels = levels.astype(float_dtype()).astype(np.float64)  # as sorted, and as searched
    levels, starts = (np.where(is_padding, np.inf, column[rows]) for column in (levels, starts))
    widths, coefficients = (column[rows] for column in shapes)
    by_position = np.argsort(starts).astype(np.int32)
    columns = (levels, masses[rows], starts, widths, coefficients, by_position)
    return QuantileTable(*columns, *guide_for(levels), middle, *ends)


def _fit(
    cells: Cells, left: Array, right: Array, upper: Array, tolerance: float, least: float
) -> tuple[Array, Array, Array, Array, Array]:
    """Each piece's first level, mass and polynomial on [0, 1]; its errors, and those allowed."""
    width = right - left
    levels = cells.level(left, _NODES[:, None] * width, upper)
    start, mass = levels[0], levels[-1] - levels[0]
    shape = _interpolate((levels - start) / mass)
    # A polynomial gives way to a straight line if it would lose digits when evaluated, or, by
    # being nearly flat, when inverted.
    steep = (polynomial.polyval(_GRID, polynomial.polyder(shape)) > 0.1).all(axis=1)
    tame = steep & (np.abs(shape).sum(axis=0) < 16)
    shape = np.where(tame, shape, np.eye(_DEGREE + 1)[:, 1:2])

    wanted = start + _GRID[:, None] * mass
    offsets = polynomial.polyval(_GRID, shape).T * width
    error = np.abs(cells.level(left, offsets, upper) - wanted)
    # Quantiles are rounded to floats, so an error well within one step costs nothing.
    x = rounded(left + offsets)
    density = mass / (width * polynomial.polyval(_GRID, polynomial.polyder(shape)).T)
    step = np.minimum(neighbour(x, 1) - x, x - neighbour(x, -1)) * density
    in_tails = tolerance**0.5 * np.maximum(np.abs(wanted), np.abs(levels).max(axis=0) / 100)
    return start, mass, shape, error, np.maximum(np.clip(in_tails, least, tolerance), step / 8)


def _interpolate(t: Array) -> Array:
    """Monomial coefficients of the polynomials through (t, `_NODES`), by divided differences."""
    differences = np.broadcast_to(_NODES[:, None], t.shape).copy()
    for order in range(1, _DEGREE + 1):
        differences[order:] = np.diff(differences[order - 1 :], axis=0) / (t[order:] - t[:-order])
    coefficients = np.zeros_like(t)
    for node, difference in zip(t[::-1], differences[::-1], strict=True):
        coefficients = np.vstack([difference, coefficients[:-1]]) - node * coefficients
    return coefficients


def _split_points(cells: Cells, left: Array, right: Array) -> Array:
    """The middle one of the cells' edges, which crowd wherever the density is hard."""
    first, last = np.searchsorted(cells.left, left, "right"), np.searchsorted(cells.left, right)
    edge = cells.left[np.minimum((first + last) // 2, len(cells.left) - 1)]
    return np.where(first < last, edge, rounded(left / 2 + right / 2))
