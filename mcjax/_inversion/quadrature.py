"""The distribution function of a density, by adaptive Gauss–Lobatto quadrature.

The density is a polynomial on each of many cells. Lobatto's nodes include the ends of a
cell, so a jump cannot hide outside them.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from mcjax._engine.arrays import Array, epsilon, logsumexp
from mcjax._inversion.line import Line, neighbour, rounded

_DEGREE = 8
_NODES = np.concatenate([[-1.0], legendre.Legendre.basis(_DEGREE).deriv().roots().real, [1.0]])
_FRACTIONS = (_NODES + 1) / 2
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _DEGREE))
_MOST_CELLS, _MOST_HALVINGS = 2**18, 128


class Cells(NamedTuple):
    """Intervals in ascending order, which may have gaps of no mass between them."""

    left: Array
    right: Array
    integrals: Array  # (degree + 2, cells): Legendre series of the mass from the left edge
    below: Array  # the mass to the left of each cell
    above: Array  # the mass to the right of its left edge
    log_total: float
    error: float  # in any value of the distribution function

    def level(self, origin: Array, offset: Array, upper: Array) -> Array:
        """At origin + offset, the mass below or, if `upper`, minus the mass above."""
        cell = np.maximum(np.searchsorted(self.left, origin + offset, side="right") - 1, 0)
        cell -= ((origin - self.left[cell]) + offset < 0) & (cell > 0)  # the sum was rounded up
        share = ((origin - self.left[cell]) + offset) / (self.right - self.left)[cell]
        partial = legendre.legval(2 * np.clip(share, 0, 1) - 1, self.integrals[:, cell], False)
        return partial + np.where(upper, -self.above[cell], self.below[cell])


def integrate(line: Line, edges: Array, values: Array, tolerance: float, least: float) -> Cells:
    """Refine the cells between `edges` until each has a mass good to `tolerance`.

    Cells in the tails are also held to a relative error, down to a mass of `least`.
    """
    left, right = edges[:-1], edges[1:]
    # The density is monotone between edges, so this bounds each mass, except beside a pole.
    bound = np.maximum(values[:-1], values[1:]) + np.log(right - left)
    for pole in line.poles:
        distance = pole.side * ((left + right) / 2 - pole.place)
        bound[(distance >= 0) & (distance <= pole.radius)] = np.nan
    shift = logsumexp(bound[~np.isnan(bound)])
    live = ~(bound < shift + np.log(least) - 15)
    left, right = left[live], right[live]
    heaviest = np.argsort(-bound[live])[:64]
    noise = _relative_noise(line, left[heaviest], right[heaviest])

    done: list[tuple[Array, ...]] = []
    total, num_cells = 0.0, len(left)
    for halvings in range(_MOST_HALVINGS + 1):
        log_density = line.across(left, right - left, _FRACTIONS)
        series = _series(log_density - shift, right - left)
        mass, error = series[0], np.abs(series[-2:]).sum(axis=0)
        whole = total + mass.sum()
        rounding = 4 * noise + 4 * epsilon() * np.abs(np.nan_to_num(log_density.max(axis=1)))
        allowed = np.clip(tolerance**0.5 * mass, least * whole, tolerance * whole)
        middle = rounded(left / 2 + right / 2)
        rough = (error > np.maximum(allowed, rounding * mass)) & (left < middle) & (middle < right)
        rough = affordable(rough, error, (halvings < _MOST_HALVINGS) * (_MOST_CELLS - num_cells))
        # A cell of one step is as exact as the density can be.
        error = np.where(neighbour(left, 1) < right, error, 0.0)
        done.append(tuple(a[..., ~rough] for a in (left, right, series, error)))
        total, num_cells = total + float(mass[~rough].sum()), num_cells + int(rough.sum())
        if not rough.any():
            break
        left, right = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])

    left, right, series, error = (
        np.concatenate(parts, axis=-1) for parts in zip(*done, strict=True)
    )
    kept = np.argsort(left)
    kept = kept[series[0, kept] > 1e-3 * least * total]
    series = series[:, kept] / total
    below, above = np.cumsum(series[0]) - series[0], np.cumsum(series[0, ::-1])[::-1]
    integrals = legendre.legint(series, lbnd=-1) / 2
    # The cells' errors are of either sign, and their estimates generous.
    overall = float(np.linalg.norm(error / total))
    return Cells(left[kept], right[kept], integrals, below, above, shift + np.log(total), overall)


def affordable(rough: Array, error: Array, room: int) -> Array:
    """The worst of the intervals to split: few enough to leave `room` for later rounds."""
    ranks = np.argsort(np.argsort(np.where(rough, -error, np.inf)))
    return rough & (ranks < room // 4)


def _series(log_density: Array, width: Array) -> Array:
    """Legendre coefficients (degree + 1, cells), scaled so that the first is the mass."""
    return _TO_LEGENDRE @ np.exp(log_density + np.log(width)[:, None]).T


def _relative_noise(line: Line, left: Array, right: Array) -> float:
    """The rounding in the density: what no polynomial fits, even across slivers of cells."""
    log_density = line.across(left / 2 + right / 2, (right - left) / 256, _FRACTIONS)
    series = _series(log_density - log_density.max(axis=1, keepdims=True), np.ones(len(left)))
    return float(np.quantile(np.nan_to_num(np.abs(series[-2:]).sum(axis=0) / series[0]), 0.75))
