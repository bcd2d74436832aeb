"""Newton's method from a wave of starts, dropping each as soon as it can tell nothing new."""

from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import Array, float_dtype, invert_lower, to_host
from mcjax._core.evaluator import Evaluator
from mcjax._optimize.first_order import LARGE_DIMENSION, approach_mode
from mcjax._optimize.newton import Ascent, advance, examine
from mcjax._optimize.peaks import LOG_SCALE_REACH, NEGLIGIBLE, SAME_PEAK, Peak
from mcjax._results.budget import Budget

_FOLLOWER_STEPS, _LEADER_STEPS = 40, 150
_FREE_STEPS = 2  # which every start takes, to turn towards any mode that is nearer than the known
_APPROACH = 0.9  # of its squared distance from a peak, at most, is left by a step that heads for it
_STATIONS = np.array([0.0, 0.02, 0.1, 0.25, 0.5, 0.7, 0.85])  # shares of the way to a peak
_TOLERANCE = 1e-3  # a thirtieth of a standard deviation; a proposal needs no more


class Wave(NamedTuple):
    first_look: Ascent  # at the starts
    ends: Ascent  # of the starts that stopped somewhere that may be new
    paused: Ascent  # those still on their way


def set_out(evaluator: Evaluator, starts: Array) -> Ascent:
    """Ascents from `starts` (n, dim). In many dimensions a cheaper method takes them first."""
    if starts.shape[1] > LARGE_DIMENSION:
        starts = np.stack([_approach_mode(evaluator, start) for start in starts])
    return Ascent.at(starts)


def climb(
    evaluator: Evaluator, ascent: Ascent, known: list[Peak], budget: Budget, pause: bool = False
) -> Wave:
    """Climb until every start has stopped or, with `pause`, until the highest is on a peak.

    The rest can then go on beside the next wave, and stop early if they head for that peak.
    """
    objective, basins = _Walled(evaluator), _Basins(known)
    reserve = budget.remaining // 2  # for sampling
    best = max((peak.value for peak in known), default=-np.inf)
    ends, num_arrived, deadline = [ascent.select(slice(0))], 0, _FOLLOWER_STEPS
    before = first_look = ascent
    for step in range(1, _LEADER_STEPS + 1):
        ascent = examine(objective, ascent, _TOLERANCE)
        first_look = ascent if step == 1 else first_look
        best = max(best, float(ascent.value.max()))
        usable = np.isfinite(ascent.decrement)
        if step > 1 and not usable.all():  # as when the gradient overflows in a funnel's neck
            ends.append(before.select(~usable))
        within, bound = basins.locate(ascent)
        arrived = usable & (ascent.done | within | bound)

        # Starts that are still far down long after most have arrived are crawling along a flat.
        num_arrived += arrived.sum()
        if num_arrived >= (usable & ~arrived).sum():
            deadline = min(deadline, step + max(step // 3, 3))
        near_a_mode = ascent.concave & (ascent.value + ascent.decrement > best - NEGLIGIBLE)
        overdue = (step > np.where(near_a_mode, _FOLLOWER_STEPS, deadline)) & (ascent.value < best)
        is_last = step == _LEADER_STEPS or budget.remaining <= reserve
        stops = ascent.done | arrived | overdue | is_last
        leader_is_home = (ascent.done & ascent.at_smooth_peak & (ascent.value == best)).any()

        if stops.any():
            ends.append(ascent.select(stops & usable & ~bound))
            ascent = ascent.select(~stops)
        if stops.all():
            break
        before, ascent = ascent, advance(objective, ascent, _TOLERANCE)
        if pause and leader_is_home:
            break
        if step >= _FREE_STEPS:
            goes_on = ~basins.has_captured(evaluator, before, ascent)
            num_arrived += (~goes_on).sum()
            before, ascent = before.select(goes_on), ascent.select(goes_on)
            if not goes_on.any():
                break
    return Wave(first_look, Ascent.join(ends), ascent)


class _Basins:
    """The neighbourhoods of known peaks, measured in their own standard deviations."""

    def __init__(self, peaks: list[Peak]) -> None:
        self._centres = np.array([peak.position for peak in peaks])
        self._values = np.array([peak.value for peak in peaks])
        self._regular = np.array([peak.regular for peak in peaks])
        self._whiteners = (
            invert_lower(np.array([p.factor for p in peaks])) if peaks else np.empty(0)
        )

    def locate(self, ascent: Ascent) -> tuple[Array, Array]:
        """Which starts are within a standard deviation of a peak, and which are bound for one.

        A start is bound for a smooth peak if its own quadratic model agrees with that peak's,
        both about where it is and about how far away.
        """
        if not self._values.size:
            return (np.zeros_like(ascent.done),) * 2
        now, then = self._squared_distances(ascent.position), self._squared_distances(ascent.aim)
        agrees = (then < np.clip(now / 9, 1, 4)) & (ascent.decrement < 1 + 3 * now)
        is_below = ascent.value < self._values[:, None] + 0.1  # or else it is on a narrower peak
        is_within, is_bound = is_below & (now < SAME_PEAK), (is_below & agrees)[self._regular]
        return is_within.any(axis=0), ascent.concave & is_bound.any(axis=0)

    def has_captured(self, evaluator: Evaluator, before: Ascent, now: Ascent) -> Array:
        """Which starts have just stepped towards the only known peak, with no valley in between.

        The hill-valley test takes a few values, where the rest of an ascent takes
        several Hessians. A second peak is evidence of more, and then every ascent runs its course.
        """
        if self._regular.tolist() != [True]:
            return np.zeros_like(now.done)
        (was,), (is_now,) = (self._squared_distances(ascent.position) for ascent in (before, now))
        if (is_captured := is_now < _APPROACH * was).any():
            starts = now.position[is_captured, None]
            paths = starts + _STATIONS[:, None] * (self._centres - starts)
            heights = evaluator.values(np.concatenate(paths)).reshape(len(paths), -1)
            is_captured[is_captured] = (np.diff(heights, append=self._values[0]) > 0).all(axis=1)
        return is_captured

    def _squared_distances(self, points: Array) -> Array:
        """As (peaks, points)."""
        return ((self._whiteners @ (points.T[None] - self._centres[:, :, None])) ** 2).sum(axis=1)


class _Walled:
    """Keeps an ascent on a log scale short of overflow, so that its end can still be measured."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.derivatives = evaluator, evaluator.derivatives
        wall = np.log(np.finfo(float_dtype()).max) - LOG_SCALE_REACH - 2
        self._walls = np.where(evaluator.space.is_transformed, wall, np.inf)

    def values(self, points: Array) -> Array:
        inside = (np.abs(points) < self._walls).all(axis=1)
        return np.where(inside, self._evaluator.values(points), -np.inf)


def _approach_mode(evaluator: Evaluator, start: Array) -> Array:
    end, steps = to_host(approach_mode(evaluator.plan, None, 1000, evaluator.target, start))
    evaluator.count(2 * int(steps))  # a gradient, and about one more in the line search
    return end
