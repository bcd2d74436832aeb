"""Whether a density is improper, which no weight can show.

There are three signs. A peak may be flat along a line, which `measure_peak` notices. The density
may fail to fall as a scale goes to zero or to infinity. Or a tail, which may run in any direction
and bend, may fall too slowly: the draws point it out, and Laplace's formula follows its mass.
"""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, epsilon, float_dtype, invert_lower, triangular_factor
from mcjax._optimize.newton import maximize
from mcjax._optimize.peaks import LOG_SCALE_RANGE, NEGLIGIBLE, Peak, keeps_its_width, principal_axes
from mcjax._optimize.profiles import Conditioned, along_axes
from mcjax._optimize.surface import Coordinates, Surface
from mcjax._results.verdict import Check, literal, problem

_STATIONS = np.array([0.0, 5.0, 9.0, 13.0])  # nats along a log scale: to a factor of 400,000
_CONFIRMING = 26.0  # nats; a rise that has ended by then led to another mode
_PLATEAU = np.array([500.0, 1000.0, 1700.0])  # standard deviations, on any other scale
_FINE_STEP = 0.5  # nats, where the precision ends among those
_LOOK_BACK = 8.0  # nats, from a peak that may be no more than the end of the precision
_RISING = 0.25  # nats for each along the scale; one flat direction of a field adds 1
_LEVEL_SLOPE = -0.5  # halfway to −1, at which a fall settles under a prior that is flat near zero
_LEVEL = 0.1  # nats lost over the last stations, at most, by a plateau
_DEAD_SLOPE = 6e-4  # of one too deep to matter if it ends; Gamma(0.001) falls faster
_LEAP = 1.0  # nats in a fine step; our own rounding stays well below it
_NOISY_STEPS = 4  # before the precision ends, of which any one may be mostly rounding
_MOST_STEPS = 10  # of Newton's method, with one coordinate held

# A draw's weight times its squared distance. Those of a Gaussian's add up to the dimension.
_MOST_TAILS, _LEAST_LEVERAGE, _VAST_LEVERAGE = 2, 0.5, 1e6
_FARTHEST_START = 30.0  # standard deviations, which leaves float32 room for several stages
_GROWTH, _MOST_STAGES = 4.0, 20  # of the distance at each stage: to 10¹² times the first
_STEADY_STAGES = 3  # over which the mass must not fall, where the precision allows no more
_FALL = 0.05  # nats; under a tail like distance^−1.02 the mass falls by more


class _Walk(NamedTuple):
    """Heights over the peak's, at stations along one side of a log scale."""

    origin: Array
    factor: Array  # of the covariance there
    side: np.ndarray
    stations: np.ndarray
    heights: Array
    is_cut: bool = False  # whether the precision ended it

    @property
    def slopes(self) -> np.ndarray:
        """The last two."""
        return np.diff(self.heights[-3:]) / np.diff(self.stations[-3:])

    @property
    def final_slope(self) -> float:
        """Extrapolated: a vanishing scale's influence fades with its square."""
        (before, last), step = self.slopes, self.stations[-1] - self.stations[-2]
        return float(last + (last - before) / np.expm1(2 * step))

    @property
    def is_ragged(self) -> bool:
        """Whether it ends by leaping up and down, as the user's own cancellation can make it."""
        steps = np.diff(self.heights)[-_NOISY_STEPS:]
        return self.is_cut and bool(((steps[:-1] > _LEAP) & (steps[1:] < -_LEAP)).any())

    @property
    def fails_to_fall(self) -> bool:
        if len(self.stations) < 3 or self.is_ragged:
            return False
        before, last = self.slopes
        if -epsilon() * self.heights[-1] > _LEAP:
            return False  # so deep that its rounding would hide any prior's fall
        if last > _RISING and (not self.is_cut or last / 2 < before < 2 * last):
            return True  # where the precision ends noise may rise too, but not so steadily
        if self.is_cut and self._is_levelling:
            return True
        if self.is_cut and self.heights[-1] < -NEGLIGIBLE / 2 and len(self.stations) > _NOISY_STEPS:
            slopes = (np.diff(self.heights) / np.diff(self.stations))[-_NOISY_STEPS:]
            earlier = (self._without_last(count) for count in range(1, _NOISY_STEPS - 1))
            return bool(np.median(slopes) > _LEVEL_SLOPE or any(w._is_levelling for w in earlier))
        if self.is_cut or self.heights[-1] > -NEGLIGIBLE:
            return bool(np.ptp(self.heights[-3:]) < _LEVEL)
        return bool(abs(last) < _DEAD_SLOPE)

    @property
    def _is_levelling(self) -> bool:
        return self.may_level_off and self.final_slope > _LEVEL_SLOPE

    def _without_last(self, count: int) -> "_Walk":
        return self._replace(stations=self.stations[:-count], heights=self.heights[:-count])

    @property
    def may_level_off(self) -> bool:
        """Whether its fall is slowing, and has not been seen to settle on a slope."""
        if len(self.stations) < 3:
            return False
        before, last = self.slopes
        return bool(-np.inf < before < 2 * last < 0 and (self.is_cut or last > -_RISING))


def peak_checks(surface: Surface, peak: Peak) -> tuple[Check, ...]:
    """A problem if the density is seen from this peak to be improper."""
    if peak.flat_direction is not None and not _is_along_a_scale(surface, peak.flat_direction):
        text = (
            "The density is flat along {}: it does not fall however far one goes, so it is "
            "improper. Add a prior, or remove a redundant parameter."
        )
        return _improper(text, surface.space, peak.flat_direction)
    direction, is_cut = (peak.flat_direction, False)
    if direction is None:
        direction, is_cut = _open_end(surface, peak)
    if direction is None and surface.blur:  # whose few draws would not come upon a plateau
        direction = _plateau(surface, peak)
    text = (
        "The density rises or levels off along {}: it does not fall as far as it could be "
        "followed, so it is improper or nearly so. Give that parameter a proper prior, such as a "
        "half-normal for a scale, and constrain a field wherever its prior is flat."
    )
    if is_cut and float_dtype() == np.float32:
        text += " float32 could follow it only a short way: if it is proper, use jax_enable_x64."
    return _improper(text, surface.space, direction)


def tail_checks(
    surface: Surface, peak: Peak, z: Array, weights: Array, is_suspect: bool
) -> tuple[Check, ...]:
    """A problem if there is infinite mass where weighted draws lie furthest out.

    Unless the run `is_suspect`, only a vast distance is followed: a proposal can fit an improper
    tail as far as the density overflows, and then nothing else is amiss.
    """
    offsets, whitener = z - peak.position, invert_lower(peak.factor)
    lengths = np.linalg.norm(offsets @ whitener.T, axis=1)
    leverage = np.nan_to_num(weights * lengths**2)
    farthest = np.argsort(-leverage)[:_MOST_TAILS]
    for i in farthest[leverage[farthest] > (_LEAST_LEVERAGE if is_suspect else _VAST_LEVERAGE)]:
        offset = offsets[i] * min(1.0, _FARTHEST_START / lengths[i])
        coordinate = int(np.argmax(np.abs(offset) / np.linalg.norm(peak.factor, axis=1)))
        if (direction := _follow(surface, peak, coordinate, offset)) is not None:
            text = (
                "The mass does not run out along {}: however far one goes, doubling the distance "
                "adds as much again, so the density is improper. Add a prior."
            )
            return _improper(text, surface.space, direction)
    return ()


def describe_direction(space: Coordinates, direction: Array) -> str:
    """A direction in unconstrained space as a combination of names, such as `a - b`."""
    sizes = np.abs(direction) / np.abs(direction).max()
    chosen = np.sort([i for i in np.argsort(-sizes)[:6] if sizes[i] >= 0.01] or [0])
    names, text = space.coordinate_names(), ""
    for i in chosen:
        sign = "+" if direction[i] * direction[chosen[0]] > 0 else "-"
        text += f" {sign} {'' if sizes[i] > 0.995 else f'{sizes[i]:.2g}*'}{names[i]}"
    return text[3:] + (" + ..." if (sizes >= 0.01).sum() > len(chosen) else "")


def _improper(text: str, space: Coordinates, direction: Array | None) -> tuple[Check, ...]:
    if direction is None:
        return ()
    return (problem(np.True_, text.format(literal(describe_direction(space, direction)))),)


def _is_along_a_scale(surface: Surface, direction: Array) -> bool:
    is_moved = np.abs(direction) > 0.01 * np.abs(direction).max()
    return bool(is_moved.sum() == 1 and surface.may_be_logarithms[is_moved].all())


def _open_end(surface: Surface, peak: Peak) -> tuple[np.ndarray | None, bool]:
    """Any side of a log scale on which the density does not fall, however deep it has gone; and
    whether the precision ended there.
    """
    axes = np.eye(surface.space.dim)[surface.may_be_open]
    if not len(axes):
        return None, False
    sides = np.concatenate([-axes, axes])
    points = peak.position + (_STATIONS[1:, None] * sides[:, None]).reshape(-1, len(peak.position))
    values = np.asarray(surface.precise_values(np.vstack([peak.position, points])))
    table = np.column_stack([np.full(len(sides), values[0]), values[1:].reshape(len(sides), -1)])
    for side, heights in zip(sides, table - peak.value, strict=True):
        walk = _known_part(
            surface, peak, _Walk(peak.position, peak.factor, side, _STATIONS, heights)
        )
        if walk.may_level_off and not walk.fails_to_fall:
            walk = _with_the_others_fitted(surface, peak, walk)
        if walk.fails_to_fall and _is_confirmed(surface, peak, walk):
            return side, walk.is_cut
    return None, False


def _known_part(surface: Surface, peak: Peak, walk: _Walk) -> _Walk:
    """In finer steps, up to where the precision ends, if it does."""
    if not np.isnan(walk.heights).any():
        return walk
    end = int(np.argmax(np.isnan(walk.heights)))
    if not end and peak.regular:
        return walk._replace(stations=_STATIONS[:0], heights=walk.heights[:0], is_cut=True)
    start = _STATIONS[end - 1] - _NOISY_STEPS * _FINE_STEP if end else -_LOOK_BACK
    stations = np.arange(start, _STATIONS[end], _FINE_STEP)
    heights = surface.precise_values(walk.origin + stations[:, None] * walk.side) - peak.value
    is_known = np.logical_and.accumulate(~np.isnan(heights))
    return walk._replace(stations=stations[is_known], heights=heights[is_known], is_cut=True)


def _with_the_others_fitted(surface: Surface, peak: Peak, walk: _Walk) -> _Walk:
    """As one scale vanishes, another takes over its variance. Until it may, the fall is so deep
    that it hides a plateau.
    """
    offset = min(_STATIONS[1], walk.stations[-3]) * walk.side
    held = Conditioned(surface, walk.side != 0)
    end = maximize(held, (walk.origin + offset)[None], max_steps=_MOST_STEPS, tolerance=1.0)
    origin = np.asarray(end.position[0]) - offset
    heights = surface.precise_values(origin + _STATIONS[1:, None] * walk.side) - peak.value
    # The origin itself is no longer on the way, and only has to count as known.
    factor = triangular_factor(principal_axes(end)[0]) if end.concave[0] else walk.factor
    refitted = _Walk(origin, factor, walk.side, _STATIONS, np.append(0.0, heights))
    return _known_part(surface, peak, refitted)


def _is_confirmed(surface: Surface, peak: Peak, walk: _Walk) -> bool:
    """That a walk which fails to fall has left the peak, and is on no other, nor in a neck."""
    origin, factor, side, stations, heights, is_cut = walk
    if peak.regular and stations[-3] <= np.linalg.norm(side @ peak.factor):
        return False
    further = surface.precise_values(origin[None] + _CONFIRMING * side)[0] - peak.value
    if not is_cut and -np.inf < further < heights[-1] - _LEVEL:
        return False
    across = np.diag(1 / np.linalg.norm(invert_lower(factor), axis=0))[side == 0]
    far = origin + stations[-1] * side
    is_given_up = surface.blur and not np.isfinite(surface.values(far[None])[0])  # for its depth
    return bool(is_given_up) or keeps_its_width(surface, far, across)


def _plateau(surface: Surface, peak: Peak) -> np.ndarray | None:
    """Any side of an axis on which the density levels off while it still matters."""
    (coordinates,) = np.nonzero(~surface.space.is_transformed)
    if not coordinates.size:
        return None
    widths = np.linalg.norm(peak.factor, axis=1)[coordinates]
    offsets = widths[:, None, None] * np.stack([_PLATEAU, -_PLATEAU])
    heights = along_axes(surface, peak.position, coordinates, offsets) - peak.value
    is_level = (heights.min(axis=2) > -NEGLIGIBLE) & (np.ptp(heights, axis=2) < _LEVEL)
    return (
        np.eye(surface.space.dim)[coordinates[is_level.any(axis=1)][0]] if is_level.any() else None
    )


def _follow(surface: Surface, peak: Peak, coordinate: int, offset: Array) -> Array | None:
    held = Conditioned(surface, np.arange(len(offset)) == coordinate)
    is_transformed = surface.space.is_transformed
    log_masses, before, aim = [], peak.position, peak.position + offset
    for _ in range(_MOST_STAGES):
        if np.abs(aim[is_transformed]).max(initial=0.0) > LOG_SCALE_RANGE:
            break
        end = maximize(held, aim[None], max_steps=_MOST_STEPS, tolerance=1e-3).select(0)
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
