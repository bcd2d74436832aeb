"""Newton's method from a wave of starts, dropping each as soon as it can tell nothing new."""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, float_dtype, invert_lower
from mcjax._engine.meter import BudgetSpent
from mcjax._optimize.newton import Ascent, advance, examine
from mcjax._optimize.peaks import LOG_SCALE_RANGE, NEGLIGIBLE, SAME_PEAK, Peak
from mcjax._optimize.surface import Surface
from mcjax._optimize.valleys import heights_between

_FOLLOWER_STEPS, _LEADER_STEPS = 40, 150
_FREE_STEPS = 2  # which every start takes, to turn towards any mode that is nearer than the known
_APPROACH = 0.9  # of its squared distance from a peak, at most, is left by a step that heads for it
_CLIMBING_SHARE = 0.75  # of the search's budget; the rest measures where the ascents ended
_VAIN_STEPS = 2  # in a row; the second has tried far shorter rungs
_FEWEST_STEPS = 2  # that there must be time for; one reaches the top of a Gaussian


class Wave(NamedTuple):
    first_look: Ascent  # at the starts
    ends: Ascent  # of the starts that stopped somewhere that may be new
    paused: Ascent  # those still on their way
    is_cut_short: bool = False  # by the budget


def climb(surface: Surface, ascent: Ascent, known: list[Peak], pause: bool = False) -> Wave:
    """Climb until every start has stopped or, with `pause`, until the highest has.

    The rest can then go on beside the next wave, and stop early if they head for its peak.
    """
    objective, basins, meter = _Walled(surface), _Basins(known), surface.meter
    best = max((peak.value for peak in known), default=-np.inf)
    nothing = ascent.select(slice(0))
    ends, num_arrived, deadline = [nothing], 0, _FOLLOWER_STEPS
    before = first_look = nothing
    with meter.share(_CLIMBING_SHARE):
        affordable = meter.affordable(_FEWEST_STEPS, _FEWEST_STEPS * surface.space.dim**3)
        ascent, is_cut_short = ascent.select(slice(affordable)), affordable < len(ascent.done)
        try:
            for step in range(1, _LEADER_STEPS + 1):
                if not ascent.done.size:
                    break
                ascent = _settled(examine(objective, ascent, surface.tolerance), surface.blur)
                first_look = ascent if step == 1 else first_look
                best = max(best, float(ascent.value.max()))
                usable = np.isfinite(ascent.decrement)
                leader_is_lost = step > 1 and (~usable & (ascent.value >= best)).any()
                if step > 1 and not usable.all():  # as when the gradient overflows in a neck
                    ends.append(before.select(~usable))
                within, bound = basins.locate(ascent)
                arrived = usable & (ascent.done | within | bound)

                num_arrived += arrived.sum()
                if num_arrived >= (usable & ~arrived).sum():
                    deadline = min(deadline, step + max(step // 3, 3))
                stops = ascent.done | arrived | _is_overdue(ascent, step, deadline, best)
                leader_is_home = (
                    ascent.done & ascent.at_smooth_peak & (ascent.value == best)
                ).any()
                if stops.any():
                    ends.append(ascent.select(stops & usable & ~bound))
                    ascent = ascent.select(~stops)
                if stops.all():
                    break
                before, ascent = ascent, advance(objective, ascent, surface.tolerance)
                if pause and (leader_is_home or leader_is_lost):
                    break
                if step >= _FREE_STEPS:
                    goes_on = ~basins.has_captured(surface, before, ascent)
                    num_arrived += (~goes_on).sum()
                    before, ascent = before.select(goes_on), ascent.select(goes_on)
                if meter.affordable(1, surface.space.dim**3) < len(ascent.done):
                    raise BudgetSpent
        except BudgetSpent:
            highest = before.select(np.argsort(-before.value)[:1])
            return Wave(first_look, Ascent.join([*ends, highest]), nothing, True)
    return Wave(first_look, Ascent.join(ends), ascent, is_cut_short)


def _settled(ascent: Ascent, blur: float) -> Ascent:
    """Where steps keep failing to make a gain so small, it is only an error of the differences."""
    is_top = (ascent.failures >= _VAIN_STEPS) & ascent.concave & (ascent.decrement < 2 * blur)
    return ascent._replace(
        decrement=np.where(is_top, 0.0, ascent.decrement), done=ascent.done | is_top
    )


def _is_overdue(ascent: Ascent, step: int, deadline: int, best: float) -> Array:
    """Starts that are still far down long after most have arrived are crawling along a flat."""
    near_a_mode = ascent.concave & (ascent.value + ascent.decrement > best - NEGLIGIBLE)
    is_late = step > np.where(near_a_mode, _FOLLOWER_STEPS, deadline)
    return (is_late & (ascent.value < best)) | (step == _LEADER_STEPS)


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

    def has_captured(self, surface: Surface, before: Ascent, now: Ascent) -> Array:
        """Which starts have just stepped towards the only known peak, and are on its slope.

        The hill-valley test takes a few values, where the rest of an ascent takes
        several Hessians. A second peak is evidence of more, and then every ascent runs its course.
        """
        if self._regular.tolist() != [True]:
            return np.zeros_like(now.done)
        (was,), (is_now,) = (self._squared_distances(ascent.position) for ascent in (before, now))
        if (is_captured := is_now < _APPROACH * was).any():
            heights = heights_between(surface, now.position[is_captured], self._centres[0])
            is_captured[is_captured] = (np.diff(heights) > -surface.blur).all(axis=1)
        return is_captured

    def _squared_distances(self, points: Array) -> Array:
        """As (peaks, points)."""
        return ((self._whiteners @ (points.T[None] - self._centres[:, :, None])) ** 2).sum(axis=1)


class _Walled:
    """Keeps an ascent on a log scale short of overflow, so that its end can still be measured."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self.derivatives = surface, surface.derivatives
        wall = np.log(np.finfo(float_dtype()).max) - LOG_SCALE_RANGE - 2
        self._walls = np.where(surface.space.is_transformed, wall, np.inf)

    def values(self, points: Array) -> Array:
        inside = (np.abs(points) < self._walls).all(axis=1)
        return np.where(inside, self._surface.trial_values(points), -np.inf)
