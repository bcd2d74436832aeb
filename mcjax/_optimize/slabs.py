"""Broad mass round a narrow peak, as under a spike-and-slab prior.

A slab has no summit of its own, so every ascent crosses it and ends on the spike, whose
proposal then never reaches it. Two things suggest one: the curvature at a start that lands on
it, and a plateau along the axes through the peak. A few evaluations then test each suggestion.
"""

import numpy as np

from mcjax._core.arrays import Array, invert_lower, triangular_factor
from mcjax._core.evaluator import Evaluator
from mcjax._optimize.laplace import principal_axes
from mcjax._optimize.newton import Ascent
from mcjax._optimize.peaks import LOG_SCALE_REACH, Peak, explained_by

_LEAST_LOG_SHARE = np.log(1e-4)
_MARGIN = 2.0  # nats
_MOST_OF_A_KIND, _NUM_PROBES = 3, 16
_RADII = 8 * 2.0 ** np.arange(16)  # in standard deviations


def find_shoulders(
    rng: np.random.Generator, evaluator: Evaluator, starts: Ascent, peaks: list[Peak]
) -> list[Peak]:
    """Broad Gaussians that hold real mass which `peaks`, heaviest first, do not explain."""
    shoulders: list[Peak] = []
    for model in _from_curvature(starts, peaks[0]) + _from_plateaus(evaluator, peaks[0]):
        noise = rng.standard_normal((_NUM_PROBES, len(model.position)))
        points = model.position + noise @ model.factor.T
        values = _finite_values(evaluator, points)
        holds = values > explained_by([model], points) - _MARGIN
        is_new = values > explained_by(peaks + shoulders, points) + _MARGIN
        if np.mean(holds & is_new) > 0.5:
            shoulders.append(model)
    return shoulders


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


def _from_plateaus(evaluator: Evaluator, top: Peak) -> list[Peak]:
    """`top` stretched along the axes where the density levels off: all at once, and each alone."""
    dim = len(top.position)
    widths = 1 / np.linalg.norm(invert_lower(top.factor), axis=0)  # given the other coordinates
    farthest = np.where(evaluator.space.is_transformed, LOG_SCALE_REACH, np.inf)
    heights = np.full((dim, len(_RADII)), -np.inf)
    for some in np.array_split(np.arange(dim), -(-dim // 64)):  # for the sake of memory
        offsets = _RADII[:, None] * np.diag(widths)[some, None]
        points = top.position + np.stack([offsets, -offsets])
        values = _finite_values(evaluator, points.reshape(-1, dim))
        heights[some] = values.reshape(2, len(some), -1).max(axis=0) - top.value
    heights[widths[:, None] * _RADII > farthest[:, None]] = -np.inf

    # The mass in an octave falls along any tail, and rises to the far end of a plateau.
    ends = np.argmax(heights + np.log(_RADII), axis=1)
    level = np.flatnonzero(ends > 0)
    groups = [level[i : i + 1] for i in range(len(level))] + [level] * (len(level) > 1)
    middles = np.array([np.median(heights[axes, ends[axes] - 1]) for axes in groups])
    log_shares = middles + [np.log(_RADII[ends[axes]]).sum() for axes in groups]

    def stretched(axes: Array, height: float) -> Peak:
        extra = (np.eye(dim) * widths * _RADII[ends - 1])[:, axes]
        factor = triangular_factor(np.hstack([top.factor, extra]))
        return Peak(top.position, top.value + height, factor, False, None)

    return [stretched(groups[i], min(middles[i], 0.0)) for i in _heaviest(log_shares)]


def _heaviest(log_shares: Array) -> Array:
    order = np.argsort(-log_shares)[:_MOST_OF_A_KIND]
    return order[log_shares[order] > _LEAST_LOG_SHARE]


def _finite_values(evaluator: Evaluator, points: Array) -> Array:
    values = evaluator.values(points)
    return np.where(np.isfinite(values), values, -np.inf)
