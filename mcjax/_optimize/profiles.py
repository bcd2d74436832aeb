"""The log-density as one coordinate varies, with the others fixed or at their best."""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, invert_lower, namespace
from mcjax._optimize.newton import Differentiable
from mcjax._optimize.peaks import LOG_SCALE_RANGE, Gaussians, finite_values
from mcjax._optimize.surface import Coordinates

RADII = 8 * 2.0 ** np.arange(16)  # in standard deviations
_MOST_ENTRIES_AT_ONCE = 2**21


def along_axes(
    objective: Differentiable, centre: Array, coordinates: np.ndarray, offsets: Array
) -> Array:
    """Log-densities at `centre` (dim,) with `coordinates[i]` moved by each of `offsets[i]`."""
    xp, dim = namespace(centre, offsets), centre.size
    num_parts = min(-(-offsets.size * dim // _MOST_ENTRIES_AT_ONCE), len(coordinates))
    parts = []
    for some in np.array_split(np.arange(len(coordinates)), num_parts):
        is_moved = coordinates[some, None, None] == np.arange(dim)
        steps = xp.where(is_moved, offsets[some].reshape(len(some), -1, 1), 0.0)
        parts.append(finite_values(objective, centre[None] + steps.reshape(-1, dim)))
    return xp.concatenate(parts).reshape(offsets.shape)


class AxisProfile(NamedTuple):
    """The density on both sides of a peak along every axis, at each of `RADII`."""

    position: Array  # (dim,), of the peak
    value: Array
    widths: Array  # (dim,), the standard deviations given the other coordinates
    heights: Array  # (dim, 2, radii), relative to the peak; upwards first

    @classmethod
    def of(cls, objective: Differentiable, space: Coordinates, peaks: Gaussians) -> "AxisProfile":
        """Of the heaviest of `peaks`, on either engine."""
        xp, (position, value, factor) = namespace(peaks), (field[0] for field in peaks)
        widths = 1 / xp.linalg.norm(invert_lower(factor), axis=0)
        offsets = widths[:, None, None] * np.stack([RADII, -RADII])[None]
        heights = along_axes(objective, position, np.arange(space.dim), offsets) - value
        farthest = np.where(space.is_transformed, LOG_SCALE_RANGE, np.inf)
        is_reached = xp.abs(offsets) <= farthest[:, None, None]
        return cls(position, value, widths, xp.where(is_reached, heights, -np.inf))


class Conditioned(NamedTuple):
    """An objective that Newton's method climbs with some coordinates fixed."""

    objective: Differentiable
    is_held: Array  # (dim,), or (n, dim) if it is always given the same n ascents

    def values(self, points: Array) -> Array:
        return self.objective.values(points)

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        xp, held = namespace(points), self.is_held.reshape(-1, points.shape[1])
        value, gradient, hessian = self.objective.derivatives(points)
        crossed, identity = held[:, :, None] | held[:, None], xp.eye(points.shape[1])[None]
        return value, xp.where(held, 0.0, gradient), xp.where(crossed, -identity, hessian)
