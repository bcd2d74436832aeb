"""Scans of the coordinates in which the density is flat, stepped or many-peaked.

A change point has no gradient, a frequency has a peak for every side lobe, and a narrow line in
a wide prior has a basin that no start falls in. But given such a coordinate the others are
usually ordinary, so one Newton step at each point of a grid traces its profile likelihood.
"""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, invert_lower, logsumexp, namespace, triangular_factor
from mcjax._optimize.newton import Differentiable, maximize
from mcjax._optimize.peaks import (
    LOG_SCALE_RANGE,
    NEGLIGIBLE,
    Peak,
    finite_values,
    principal_axes,
)
from mcjax._optimize.profiles import RADII, AxisProfile, Conditioned, along_axes
from mcjax._optimize.surface import Surface
from mcjax._optimize.valleys import RIPPLE
from mcjax._results.policy import least_rounding
from mcjax._results.rounding import measure_rounding

_MOST_SCANNED = 4  # coordinates, for each peak that is scanned from
_STENCIL = np.linspace(-1, 1, 9) + 0.03  # in standard deviations; off centre, to straddle a kink
_ROUGH = 1e-3  # nats of scatter round a smooth curve; a skewed density leaves a tenth of this
_PEAK_OVER_TYPICAL = 8  # the largest rounding error in a stencil, over the usual
_LEVEL = 0.5  # nats lost as the distance doubles; any proper tail loses log 2
_RIVAL = 5.0  # nats; the peaks of noise come this close to each other, and a signal's does not
_FEWEST_POINTS, _MOST_POINTS = 256, 2**15
_MOST_WORK = 2**27  # entries in all the Hessians of a scan: seconds at most
_BOUNDED_RANGE = 8.0  # on a logit scale, all but 0.1% of an interval
_MOST_REGIONS, _BACKGROUND_SHARE = 32, 1e-3


class Scan(NamedTuple):
    """The best point found at each of n ascending values of one coordinate."""

    coordinate: int
    positions: np.ndarray  # (n, dim)
    values: np.ndarray  # (n,)
    spreads: np.ndarray  # (n, dim), the standard deviations of the coordinates not held
    is_resolved: bool = False  # whether a finer grid has stopped showing more maxima

    @property
    def grid(self) -> np.ndarray:
        return self.positions[:, self.coordinate]

    @property
    def log_masses(self) -> np.ndarray:
        """Of the cell round each point, up to a constant."""
        return self.values + np.log(np.gradient(self.grid))

    @property
    def is_inconclusive(self) -> bool:
        """Whether the grid was too coarse, and shows only rival peaks all along it."""
        heights = self.values[_is_maximum(self.values)]
        rivals = np.flatnonzero(heights > heights.max() - _RIVAL)
        is_widespread = len(rivals) > 4 and np.ptp(rivals) > len(heights) / 2
        return bool(is_widespread and not self.is_resolved)

    def merged(self, other: "Scan") -> "Scan":
        order = np.argsort(np.append(self.grid, other.grid))
        positions, values, spreads = (
            np.concatenate(pair)[order] for pair in zip(self[1:4], other[1:4], strict=True)
        )
        return Scan(self.coordinate, positions, values, spreads)

    def maxima(self, most: int) -> np.ndarray:
        """The highest local maxima, (at most `most`, dim), as starts for ascents."""
        found = np.flatnonzero(_is_maximum(self.values))
        found = found[self.values[found] > self.values.max() - 2 * NEGLIGIBLE]
        return self.positions[found[np.argsort(-self.values[found])[:most]]]

    def passes_through(self, peak: Peak) -> bool:
        nearest = self.positions[np.argmin(np.abs(self.grid - peak.position[self.coordinate]))]
        offset = invert_lower(peak.factor) @ (nearest - peak.position)
        return self.is_resolved and bool(offset @ offset < 9 + len(offset))

    def regions(self) -> list[Peak]:
        """A Gaussian for each stretch of the grid that holds mass, and one for all the rest.

        The rest is faint, but may be so far away that it moves a mean by many standard errors.
        """
        shares = np.exp(self.log_masses - logsumexp(self.log_masses))
        order = np.argsort(self.values)
        is_high = np.cumsum(shares[order])[np.argsort(order)] > _BACKGROUND_SHARE
        labels = np.cumsum(np.diff(is_high, prepend=False) & is_high) * is_high
        heaviest = 1 + np.argsort(-np.bincount(labels, shares)[1:])[:_MOST_REGIONS]
        members = [labels == label for label in heaviest] + [~np.isin(labels, heaviest)]
        return [self._gaussian(cells) for cells in members if shares[cells].sum() > 0]

    def _gaussian(self, cells: np.ndarray) -> Peak:
        log_masses, positions = self.log_masses[cells], self.positions[cells]
        weights = np.exp(log_masses - (total := logsumexp(log_masses)))
        centre, within = weights @ positions, weights @ self.spreads[cells]
        within[self.coordinate] = weights @ np.gradient(self.grid)[cells] / 2
        between = (positions - centre).T * weights**0.5
        factor = triangular_factor(np.hstack([between, np.diag(within)]))
        width = np.linalg.norm(factor[self.coordinate]) * (2 * np.pi) ** 0.5
        return Peak(centre, float(total - np.log(width)), factor, False, None)


def scan_irregular(surface: Surface, profile: AxisProfile) -> list[Scan]:
    """A scan through the peak for each coordinate that needs one. Most models need none."""
    is_held = _rough_axes(surface, profile) | _flat_axes(surface, profile)
    # An inexact surface gives up on some hopeless points, so a gap in it is no valley.
    is_known = np.logical_and.accumulate(profile.heights > -np.inf, axis=2) | (not surface.blur)
    levels_off = ((np.diff(profile.heights) > -_LEVEL) & is_known[..., 1:]).any(axis=(1, 2))
    for coordinate in np.flatnonzero(levels_off & ~is_held)[: 2 * _MOST_SCANNED]:
        # A smooth plateau, as when a mixture loses a component, has nothing more to show.
        grid = _first_grid(surface, profile, coordinate)
        values = np.asarray(surface.precise_values(_on_grid(profile, coordinate, grid)))
        is_finite = np.isfinite(values)
        values = values[is_finite] if surface.blur else np.where(is_finite, values, -np.inf)
        is_held[coordinate] = values.size and _is_maximum(values).sum() >= surface.effort.many_hills
    scans = []
    for coordinate in np.flatnonzero(is_held)[:_MOST_SCANNED]:
        # A point takes two Hessians and a ladder of values, and a scan a quarter of the budget.
        affordable = surface.meter.affordable(40, 8 * len(is_held) ** 3)
        worthwhile = max(int(_MOST_WORK // surface.costs.hessian), 2 * _FEWEST_POINTS)
        most = min(worthwhile, _MOST_POINTS, affordable)
        if most > _FEWEST_POINTS:
            grid = _first_grid(surface, profile, coordinate)
            scans.append(_scan(Conditioned(surface, is_held), profile, int(coordinate), grid, most))
    return scans


def may_need_a_scan(objective: Differentiable, profile: AxisProfile) -> Array:
    """Whether the density is rough at the peak, or rises again along an axis. On either engine."""
    rises = namespace(profile).diff(profile.heights) > RIPPLE
    return rises.any() | _is_rough(_along_diagonal(objective, profile), profile)


def _along_diagonal(objective: Differentiable, profile: AxisProfile) -> Array:
    steps = _STENCIL[:, None] * profile.widths[None]
    return finite_values(objective, profile.position[None] + steps)


def _is_rough(values: Array, profile: AxisProfile, blur: float = 0.0) -> Array:
    """Whether values (..., stencil) scatter round any smooth curve, as steps and ripples do."""
    xp = namespace(values)
    scatter = xp.abs(xp.diff(values, n=6)) / 30  # what unit noise would give is √924
    limit = _ROUGH + blur + _PEAK_OVER_TYPICAL * least_rounding(profile.value)
    return xp.any(xp.isfinite(scatter) & (scatter > limit), axis=-1)


def _rough_axes(surface: Surface, profile: AxisProfile) -> np.ndarray:
    # All at once first, which is all that a smooth density pays.
    dim, together = len(profile.widths), _along_diagonal(surface, profile)
    if np.isfinite(together).all() and not _is_rough(together, profile, surface.blur):
        return np.zeros(dim, bool)
    offsets = profile.widths[:, None] * _STENCIL
    values = along_axes(surface, profile.position, np.arange(dim), offsets)
    blur = surface.blur
    if blur:  # which may be far more in an ill-conditioned fit
        blur += _PEAK_OVER_TYPICAL * measure_rounding(
            surface, profile.position, np.diag(profile.widths)
        )
    return np.asarray(_is_rough(values, profile, blur))


def _flat_axes(surface: Surface, profile: AxisProfile) -> np.ndarray:
    """Along which axes only the Jacobian of a constraint makes a peak."""
    # Only a wide peak can be that of a Jacobian, which has a standard deviation of √2.
    is_flat = surface.space.is_transformed & (profile.widths > 1) & (profile.widths < 2)
    if (wide := np.flatnonzero(is_flat)).size:
        centre, steps = profile.position, np.array([-0.5, 0.0, 0.5])
        points = centre + steps[:, None] * np.eye(len(centre))[wide, None]
        points = points.reshape(-1, len(centre))
        natural = finite_values(surface, points) - surface.space.log_jacobian(points)
        is_flat[wide] = np.ptp(natural.reshape(len(wide), -1), axis=1) < _ROUGH
    return is_flat


def _first_grid(surface: Surface, profile: AxisProfile, coordinate: int) -> np.ndarray:
    """Even steps out to where the density has fallen well below any plateau."""
    heights, centre = profile.heights[coordinate], profile.position[coordinate]
    floor = heights[:, 1:][np.diff(heights) > -_LEVEL].min(initial=0.0) - NEGLIGIBLE / 2
    radii = np.where(heights > floor, 2 * RADII, RADII[0]).max(axis=1) * profile.widths[coordinate]
    high, low = centre + radii * [1, -1]
    if not surface.space.is_transformed[coordinate]:
        return np.union1d(np.linspace(low, high, _FEWEST_POINTS), [centre])
    low, high = np.clip([low, high], -LOG_SCALE_RANGE, LOG_SCALE_RANGE)
    inner = _BOUNDED_RANGE * np.sinh(np.linspace(-2, 2, _FEWEST_POINTS * 3 // 4)) / np.sinh(2)
    return np.union1d(np.linspace(low, high, _FEWEST_POINTS // 4), np.append(inner, centre))


def _on_grid(profile: AxisProfile, coordinate: int | np.integer, grid: np.ndarray) -> np.ndarray:
    points = np.tile(profile.position, (len(grid), 1))
    points[:, coordinate] = grid
    return points


def _scan(
    held: Conditioned, profile: AxisProfile, coordinate: int, grid: np.ndarray, most: int
) -> Scan:
    """Halve the cells near every maximum until that shows no more, or there are `most` points."""

    def at(grid: np.ndarray) -> Scan:
        ends = maximize(held, _on_grid(profile, coordinate, grid), max_steps=1, tolerance=0.01)
        spreads = np.linalg.norm(principal_axes(ends), axis=2)
        spreads = np.where(ends.concave[:, None] & ~held.is_held, spreads, profile.widths)
        values = np.where(np.isfinite(ends.value), ends.value, -np.inf)
        return Scan(coordinate, np.asarray(ends.position), values, spreads)

    scan, counts = at(grid), [0]
    # Peaks far down the prior's tail, where there may be no end of them, are left unresolved.
    floor = np.median(scan.values[_is_maximum(scan.values)]) - NEGLIGIBLE / 2
    while True:
        is_maximum = _is_maximum(scan.values) & (scan.values > floor)
        is_heavy = scan.log_masses > logsumexp(scan.log_masses) - np.log(16)
        counts.append(is_maximum.sum())
        is_resolved = len(counts) > 3 and counts[-1] <= 1.1 * counts[-2]
        wanted = is_heavy if is_resolved else is_heavy | is_maximum
        cells = np.flatnonzero(np.convolve(wanted, np.ones(2 if is_resolved else 6), "same")[1:])
        middles = np.setdiff1d((scan.grid[cells] + scan.grid[cells + 1]) / 2, scan.grid)
        if not 0 < len(middles) <= most - len(scan.grid) or len(counts) > 24:
            return scan._replace(is_resolved=bool(is_resolved))
        scan = scan.merged(at(middles))


def _is_maximum(values: Array) -> np.ndarray:
    """The tops of a sequence, at least its highest. Wobbles within `RIPPLE` make none."""
    changes = np.nan_to_num(np.diff(np.round(values / RIPPLE)))
    moves, highest = np.flatnonzero(changes), np.argmax(values)
    rises, falls = moves[:-1], moves[1:]
    turns = (changes[rises] > 0) & (changes[falls] < 0) & ((highest <= rises) | (falls < highest))
    is_top = np.zeros(len(values), bool)
    is_top[np.append((rises[turns] + 1 + falls[turns]) // 2, highest)] = True
    return is_top
