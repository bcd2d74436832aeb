"""Broad mass round a narrow peak, as under a spike-and-slab prior.

A slab has no peak of its own, so every ascent crosses it and ends on the spike, whose
proposal then never half_widths it. Two things suggest one: the curvature at a start that lands on
it, and a plateau along the axes through the peak. A few evaluations then test each suggestion.
"""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, namespace, triangular_factor
from mcjax._optimize.newton import Ascent
from mcjax._optimize.peaks import Gaussians, Peak, finite_values, principal_axes
from mcjax._optimize.profiles import RADII, AxisProfile
from mcjax._optimize.surface import Surface

_LEAST_LOG_SHARE = np.log(1e-4)
_MARGIN = 2.0  # nats
_MOST_OF_A_KIND, _NUM_PROBES = 3, 16


def find_slabs(
    rng: np.random.Generator,
    surface: Surface,
    starts: Ascent,
    peaks: list[Peak],
    profile: AxisProfile,
) -> list[Peak]:
    """Broad Gaussians that hold real mass which `peaks`, heaviest first, do not explain."""
    slabs: list[Peak] = []
    for model in _from_curvature(starts, peaks[0]) + _from_plateaus(profile, peaks[0]):
        noise = rng.standard_normal((_NUM_PROBES, len(model.position)))
        points = model.position + noise @ model.factor.T
        values = finite_values(surface, points)
        holds = values > Gaussians.on([model]).explain(points) - _MARGIN
        is_new = values > Gaussians.on(peaks + slabs).explain(points) + _MARGIN
        if np.mean(holds & is_new) > 0.5:
            slabs.append(model)
    return slabs


def _from_curvature(starts: Ascent, top: Peak) -> list[Peak]:
    """The heaviest quadratic models at `starts` that are lower and wider than `top`."""
    starts = starts.select(starts.concave & np.isfinite(starts.decrement))
    axes, heights = principal_axes(starts), starts.value + starts.decrement / 2
    widening = np.linalg.slogdet(axes)[1] - np.log(np.diagonal(top.factor)).sum()
    log_shares = np.where((widening > _MARGIN) & (heights < top.value), heights + widening, -np.inf)
    return [
        Peak(starts.aim[i], float(heights[i]), triangular_factor(axes[i]), False, None)
        for i in _heaviest(log_shares - top.value)
    ]


class Plateaus(NamedTuple):
    """Where the density levels off along the axes through a peak.

    There are dim + 1 candidates for a slab: along each axis alone, and along all that are level.
    """

    half_widths: Array  # (dim,): half the width of the plateau on each axis, or zero
    heights: Array  # (dim + 1,): the log-density on it, less the peak's
    log_shares: Array  # (dim + 1,): its mass over the peak's; −inf where there is none

    @property
    def hold_mass(self) -> Array:
        return self.log_shares.max() > _LEAST_LOG_SHARE


def find_plateaus(profile: AxisProfile) -> Plateaus:
    """On either engine."""
    xp, widths, heights = namespace(profile), profile.widths, profile.heights.max(axis=1)
    dim = len(widths)
    # The mass in an octave falls along any tail, and rises to the far end of a plateau.
    ends = xp.argmax(heights + np.log(RADII)[None], axis=1)
    is_level, radii = ends > 0, xp.asarray(RADII.astype(widths.dtype))
    middles, log_radii = heights[np.arange(dim), ends - 1], xp.log(radii[ends]) * is_level
    count, ordered = is_level.sum(), xp.sort(xp.where(is_level, middles, np.inf))
    median = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    middles = xp.append(xp.where(is_level, middles, -np.inf), xp.where(count > 1, median, -np.inf))
    log_shares = middles + xp.append(log_radii, log_radii.sum())
    return Plateaus(widths * radii[ends - 1] * is_level, middles, log_shares)


def _from_plateaus(profile: AxisProfile, top: Peak) -> list[Peak]:
    """`top` stretched along the heaviest plateaus."""
    plateaus, dim = find_plateaus(profile), len(top.factor)

    def stretched(i: int) -> Peak:
        extra = np.diag(plateaus.half_widths)[:, [i] if i < dim else slice(None)]
        factor = triangular_factor(np.hstack([top.factor, extra]))
        height = top.value + min(float(plateaus.heights[i]), 0.0)
        return Peak(top.position, height, factor, False, None)

    return [stretched(i) for i in _heaviest(plateaus.log_shares)]


def _heaviest(log_shares: Array) -> Array:
    order = np.argsort(-log_shares)[:_MOST_OF_A_KIND]
    return order[log_shares[order] > _LEAST_LOG_SHARE]
