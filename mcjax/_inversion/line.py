"""A density on the floating-point line: where its mass lies, and what it is between floats.

Everything here runs on the host, in float64, and in the natural space: a transform would
blur the very steps of floating point that set the accuracy near a bound or a pole.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.density import Density
from mcjax._core.derivatives import plan_for
from mcjax._distributions.tabulated import log_density_along
from mcjax._engine.arrays import Array, epsilon, float_dtype, to_host
from mcjax._engine.progress import Progress

_NEAR_OCTAVES = (-10, 20)  # the distances from an origin that are scanned finely
_FAR_POINTS_PER_OCTAVE = 1
_EDGES_PER_OCTAVE = 32
_MOST_PEAKS = 2048
_ZOOM = 16
_FLAT = 0.01  # nats; a peak is resolved once its neighbours are this close to it
_EXTINCT = 700.0  # nats below the peak


class Pole(NamedTuple):
    """On one side of `place`, density = exp(log_value) · (distance / radius)^exponent."""

    place: float
    side: int
    radius: float
    log_value: float
    exponent: float
    step: float  # to the nearest float


class Line:
    """A one-dimensional target, evaluated from NumPy. NaN and +inf count as zero density."""

    def __init__(self, target: Density, progress: Progress) -> None:
        self._target, self._progress = target, progress
        self._is_cheap = plan_for(target).footprint <= 2**8
        self._batch_size = 2**10 if self._is_cheap else 2**7
        self.limits = np.finfo(float_dtype())
        self.start = to_host(jax.tree.leaves(target.init)[0]).item()
        constraint: Any = to_host(target.space.constraints[0])
        self.low = -np.inf if constraint.low is None else rounded(constraint.low).item()
        self.high = np.inf if constraint.high is None else rounded(constraint.high).item()
        self.poles: list[Pole] = []

    def at(self, x: Array) -> Array:
        """The log-density at floats of the working precision."""
        size = self._batch_size
        batches = np.resize(x.astype(float_dtype()), (-(-x.size // size), size))
        results = []
        for batch in batches:
            results.append(np.asarray(log_density_along(self._target, batch), np.float64))
            self._progress.advance(size)
        values = np.ravel(results)[: x.size].reshape(x.shape)
        return np.where(np.isfinite(values), values, -np.inf)

    def across(self, left: Array, width: Array, fractions: Array) -> Array:
        """The log-density at left + fractions · width, as (cells, fractions).

        Those points are seldom floats, and where the density is steep the difference matters.
        So it is interpolated between floats, and close to a pole it follows the power law.
        """
        offsets = width[:, None] * fractions[None]
        nearest = rounded(left[:, None] + offsets)
        excess = offsets - (nearest - left[:, None])
        values = self.at(nearest)
        other = neighbour(nearest, np.sign(excess))
        matters = (np.abs(excess) > 1e-13 * width[:, None]) & (values > -np.inf)
        change = self.at(other[matters]) - values[matters]
        share = excess[matters] / (other - nearest)[matters]
        values[matters] += np.where(change > -np.inf, change * share, 0.0)
        for pole in self.poles:
            distance = pole.side * ((left - pole.place)[:, None] + offsets)
            near = (distance.min(axis=1) >= 0) & (distance.max(axis=1) <= pole.radius)
            # The cell at the pole itself is given its average density.
            touches = distance[near].min(axis=1, keepdims=True) == 0
            log_ratio = np.log(np.where(touches, width[near, None], distance[near]) / pole.radius)
            log_ratio = np.broadcast_to(log_ratio, distance[near].shape)
            values[near] = (
                pole.log_value + pole.exponent * log_ratio - touches * np.log1p(pole.exponent)
            )
        return values

    def survey(self, points: Array) -> tuple[Array, Array]:
        """Sorted edges between which the density has no hidden peak, and its log at them.

        The line is scanned geometrically from the start, from zero, from each bound and from
        each of `points`. A log-density slopes towards a mode from far away, so even a narrow
        one shows as a local maximum of the scan, and is then closed in on.
        """
        bounds = [bound for bound in (self.low, self.high) if np.isfinite(bound)]
        origins = np.unique([0.0, self.start, *bounds])
        fine = self._ladders(origins, 512 if self._is_cheap else 64)
        coarse = np.union1d(self._ladders(origins, _EDGES_PER_OCTAVE), self._ladders(points, 1))
        x: Array = np.union1d(fine, coarse)
        x, values = _without_far_noise(x, self.at(x), origins)
        peaks, visited = self._close_in(x, values)
        for place in np.unique([*bounds, *peaks]):
            self.poles += filter(None, (self._pole(place, side) for side in (-1, 1)))
        rungs = [_rungs(pole) for pole in self.poles]
        edges = np.unique(np.concatenate([np.intersect1d(x, coarse), visited, *rungs]))
        return edges, self.at(edges)

    def _ladders(self, origins: Array, per_octave: int) -> Array:
        near = np.arange(*(per_octave * end for end in _NEAR_OCTAVES)) / per_octave
        far = np.arange(self.limits.minexp, self.limits.maxexp, 1 / _FAR_POINTS_PER_OCTAVE)
        distances = np.exp2(np.concatenate([near, far]))
        x = rounded(origins[:, None] + np.concatenate([-distances, [0.0], distances])[None])
        return np.unique(x[np.isfinite(x) & (x >= self.low) & (x <= self.high)])

    def _close_in(self, x: Array, values: Array) -> tuple[Array, Array]:
        """Zoom on each local maximum. Returns those sharp to the last float, and all points."""
        x, values = np.pad(x, 1, mode="edge"), np.pad(values, 1, mode="edge")
        left, centre, right = values[:-2], values[1:-1], values[2:]
        is_peak = (centre >= np.maximum(left, right)) & _stands_out(centre, np.minimum(left, right))
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[np.argsort(-centre[peaks])[:_MOST_PEAKS]]
        brackets = np.stack([x[peaks], x[peaks + 1], x[peaks + 2]], axis=1)
        sharp, visited = [np.empty(0)], [np.empty(0)]
        for _ in range(64):
            if not len(brackets):
                break
            grid = np.concatenate(
                [_spaced(*brackets.T[:2])[:, :-1], _spaced(*brackets.T[1:])], axis=1
            )
            heights, rows = self.at(grid), np.arange(len(grid))[:, None]
            visited.append(grid.ravel())
            top = grid[rows, heights.argmax(axis=1, keepdims=True)]
            below, above = (grid < top).sum(axis=1) - 1, (grid <= top).sum(axis=1)
            columns = np.stack([below, heights.argmax(axis=1), above], axis=1)
            columns = np.clip(columns, 0, grid.shape[1] - 1)
            narrowed, (left, centre, right) = grid[rows, columns], heights[rows, columns].T
            unresolved = _stands_out(centre, np.minimum(left, right))
            stuck = (narrowed == brackets).all(axis=1)
            # A pole is at the float with no finite density, if the peak has one beside it.
            place = np.where(left == -np.inf, 0, np.where(right == -np.inf, 2, 1))
            sharp.append(narrowed[rows[:, 0], place][unresolved & stuck])
            brackets = narrowed[unresolved & ~stuck]
        places = np.concatenate(sharp)
        return np.where(np.abs(places) < self._least_radius, 0.0, places), np.concatenate(visited)

    @property
    def _least_radius(self) -> float:
        """Nearer to zero than this, the squares in a user's density underflow."""
        return float(self.limits.tiny) ** 0.45

    def _pole(self, place: float, side: int) -> Pole | None:
        step = abs(neighbour(np.array(place), side).item() - place)
        radius = max(step * epsilon() ** -0.3, self._least_radius)
        x = rounded(place + side * radius * np.array([1, 16, 256]))
        distances, values = np.abs(x - place), self.at(x)
        exponent, further = np.diff(values) / np.diff(np.log(distances))
        if not (exponent < -1e-3 and abs(further / exponent - 1) < 0.2):
            return None
        exponent -= (further - exponent) / 15  # takes out the slope of the density's smooth part
        if exponent < -1 + 1e-5:
            raise ValueError(
                f"The density has no finite integral: near {place:g} it grows like the distance "
                f"to the power {exponent:.3g}. A pole needs a power above -1."
            )
        return Pole(place, side, distances[0], float(values[0]), exponent, step)


def rounded(x: Array) -> Array:
    """The nearest floats of the working precision. XLA flushes subnormal ones to zero."""
    x = np.asarray(x).astype(float_dtype())
    return np.where(np.abs(x) < np.finfo(x.dtype).tiny, 0.0, x).astype(np.float64)


def neighbour(x: Array, direction: Array | int) -> Array:
    """The next float of the working precision."""
    dtype, tiny = float_dtype(), float(np.finfo(float_dtype()).tiny)
    moved = rounded(np.nextafter(x.astype(dtype), np.copysign(np.inf, direction).astype(dtype)))
    return np.where(x == 0, np.copysign(tiny, direction), moved)


def _stands_out(peak: Array, beside: Array) -> Array:
    return peak - beside > _FLAT + 8 * epsilon() * np.abs(peak)


def _spaced(left: Array, right: Array) -> Array:
    """Floats evenly spaced between each pair of ends, as (pairs, `_ZOOM` + 1)."""
    share = np.linspace(0, 1, _ZOOM + 1)[None]
    inner = rounded(left[:, None] + (right - left)[:, None] * share)
    return np.where(share == 1, right[:, None], inner)


def _rungs(pole: Pole) -> Array:
    """Edges at the pole, at its radius, and at doubling distances on to far beyond."""
    octaves = math.ceil(math.log2(pole.radius / pole.step))
    distances = np.concatenate([[0.0, pole.radius], pole.step * np.exp2(np.arange(octaves + 8))])
    return rounded(pole.place + pole.side * distances)


def _without_far_noise(x: Array, values: Array, origins: Array) -> tuple[Array, Array]:
    """Stop each far tail where its mass has died out: further on, rounding makes false peaks."""
    distance = np.maximum(origins[0] - x, x - origins[-1])
    far = distance > 2.0 ** _NEAR_OCTAVES[1]
    log_mass = values + np.log(np.abs(np.gradient(x)))
    keep = np.ones(len(x), bool)
    for outwards in (np.flatnonzero(far & (x > 0)), np.flatnonzero(far & (x < 0))[::-1]):
        seen = np.maximum(np.maximum.accumulate(log_mass[outwards]), log_mass[~far].max())
        falling = ~(np.diff(values[outwards], append=-np.inf) > 0)
        extinct = (log_mass[outwards] < seen - _EXTINCT) & falling
        keep[outwards[np.cumsum(extinct) - extinct > 0]] = False
    return x[keep], values[keep]
