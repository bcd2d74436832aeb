"""Tails that fall too slowly for the integral to be finite.

A tail may run in any direction, and bend. So one coordinate is held further and further out, and
Newton's method finds the rest. Laplace's formula then gives the mass at that distance.
"""

import numpy as np

from mcjax._core.arrays import Array, epsilon, invert_lower
from mcjax._core.evaluator import Evaluator
from mcjax._optimize.newton import maximize
from mcjax._optimize.peaks import LOG_SCALE_REACH, NEGLIGIBLE, Peak, principal_axes
from mcjax._optimize.profiles import Conditioned

_MOST_TAILS, _LEAST_REACH, _VAST_REACH = 2, 0.5, 1e6
_FARTHEST_START = 30.0  # standard deviations, which leaves float32 room for several stages
_GROWTH, _MOST_STAGES = 4.0, 20  # of the distance at each stage: to 10¹² times the first
_STEADY_STAGES = 3  # over which the mass must not fall, where the precision allows no more
_FALL = 0.05  # nats; under a tail like distance^−1.02 the mass falls by more


def divergent_direction(
    evaluator: Evaluator, peak: Peak, z: Array, weights: Array, is_suspect: bool
) -> Array | None:
    """A direction (dim,) with infinite mass, among those in which weighted draws reach furthest.

    Unless the run `is_suspect`, only a vast reach is followed: a proposal can fit an improper
    tail as far as the density overflows, and then nothing else is amiss.
    """
    offsets, whitener = z - peak.position, invert_lower(peak.factor)
    lengths = np.linalg.norm(offsets @ whitener.T, axis=1)
    reach = np.nan_to_num(weights * lengths**2)
    # A Gaussian's draws reach `dim` in all, and no one of them adds much to that.
    farthest = np.argsort(-reach)[:_MOST_TAILS]
    for i in farthest[reach[farthest] > (_LEAST_REACH if is_suspect else _VAST_REACH)]:
        offset = offsets[i] * min(1.0, _FARTHEST_START / lengths[i])
        coordinate = int(np.argmax(np.abs(offset) / np.linalg.norm(peak.factor, axis=1)))
        if (direction := _follow(evaluator, peak, coordinate, offset)) is not None:
            return direction
    return None


def _follow(evaluator: Evaluator, peak: Peak, coordinate: int, offset: Array) -> Array | None:
    held = Conditioned(evaluator, np.arange(len(offset)) == coordinate)
    is_transformed = evaluator.space.is_transformed
    log_masses, before, aim = [], peak.position, peak.position + offset
    for _ in range(_MOST_STAGES):
        if np.abs(aim[is_transformed]).max(initial=0.0) > LOG_SCALE_REACH:
            break
        end = maximize(held, aim[None], max_steps=10, tolerance=1e-3).select(0)
        if not (np.isfinite(end.value) and end.at_smooth_peak):
            return None
        axes = principal_axes(end)
        distance = abs(end.position[coordinate] - peak.position[coordinate])
        log_masses.append(end.value + np.linalg.slogdet(axes)[1] + np.log(distance))
        if log_masses[-1] < max(log_masses) - NEGLIGIBLE / 4:
            return None
        # A log scale soon overflows. Yet within a nat of a narrow peak, any prior looks flat.
        growth = _GROWTH ** (0.25 if is_transformed[coordinate] and distance > 1 else 1.0)
        step = growth if len(log_masses) > 1 else growth - 1
        before, aim = end.position, end.position + step * (end.position - before)
        # Further out, rounding would move the other coordinates by much of their width.
        grain = np.linalg.solve(axes, epsilon() * np.abs(aim) * ~held.is_held)
        if np.abs(grain).max() > 0.01:
            break
    if (
        len(log_masses) <= _STEADY_STAGES
        or log_masses[-1] < log_masses[-1 - _STEADY_STAGES] - _FALL
    ):
        return None
    return before - peak.position
