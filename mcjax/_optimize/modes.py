"""The search for modes, from many starts on several scales.

Weights cannot reveal mass that the proposal never visits, so this search is the only guard
against a missed mode. The first wave of starts spreads round the user's, in the user's units.
Later waves spread round the modes found, in standard deviations, and follow up what rays from
them turn up, until one finds nothing new.
No finite search can promise to find a mode whose basin is small.
"""

from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import Array, invert_lower, triangular_factor
from mcjax._core.evaluator import Evaluator
from mcjax._optimize.climbing import climb, set_out
from mcjax._optimize.laplace import gradient_error, laplace_log_evidence, principal_axes
from mcjax._optimize.newton import Ascent
from mcjax._optimize.peaks import NEGLIGIBLE, Peak, survey, valley_between
from mcjax._optimize.rays import promising_starts
from mcjax._optimize.slabs import find_shoulders
from mcjax._results.budget import Budget

_SCALES_ROUND_START = (1.0, 2.0, 10.0, 0.5, 100.0, 4.0, 30.0, 1.5)
_SCALES_ROUND_MODE = (4.0, 16.0, 8.0, 100.0, 32.0, 2.5, 6.0, 11.0)
_MOST_WAVES, _MOST_PEAKS, _MOST_IRREGULAR = 12, 128, 16


class Modes(NamedTuple):
    peaks: list[Peak]  # by falling mass
    summit: Peak  # the highest point found, which may hold too little mass to be among them
    exhaustive: bool  # whether the last wave found no new mode

    @property
    def flat_direction(self) -> Array | None:
        return self.peaks[0].flat_direction if self.peaks else None

    @classmethod
    def of(cls, found: list[Peak], exhaustive: bool) -> "Modes":
        return cls(_massive(found), max(found, key=lambda peak: peak.value), exhaustive)


def find_modes(
    rng: np.random.Generator, evaluator: Evaluator, starts: Array, budget: Budget
) -> Modes:
    """Distinct peaks of the density. `starts` (n, dim) are the user's, `init` first."""
    count = _starts_per_wave(evaluator)
    widest = evaluator.space.widest_offsets
    scales, noise = _spread(rng, _SCALES_ROUND_START, count - 1, starts.shape[1])
    scattered = starts[0] + np.minimum(scales, widest) * noise
    ascent = set_out(evaluator, np.concatenate([starts, scattered]))
    wave = climb(evaluator, ascent, [], budget, pause=True)
    peaks = _merge(evaluator, wave.ends, [])
    if wave.paused.done.size and not any(peak.regular for peak in peaks):  # no guide for the next
        wave = climb(evaluator, wave.paused, peaks, budget)
        peaks = _merge(evaluator, wave.ends, peaks)
    if not peaks:
        raise gradient_error(evaluator.target)

    quiet_waves = 0
    for _ in range(_MOST_WAVES):
        known, centres = peaks, _massive(peaks)
        if not centres or centres[0].flat_direction is not None or not budget.remaining:
            break
        leads = promising_starts(rng, evaluator, centres, count // 2)
        scattered = _round_peaks(rng, centres, count - len(leads), widest)
        ascent = Ascent.join([wave.paused, set_out(evaluator, np.concatenate([leads, scattered]))])
        wave = climb(evaluator, ascent, known, budget)
        peaks = _merge(evaluator, wave.ends, known)
        regular = [peak for peak in peaks if peak.regular]
        is_new = any(all(peak is not old for old in known) for peak in regular)
        quiet_waves = 0 if is_new else quiet_waves + 1
        # One mode is the usual case. Where there are several, there are often more.
        if quiet_waves >= (1 if len(regular) <= 1 else 2):
            shoulders = find_shoulders(rng, evaluator, wave.first_look, centres)
            return Modes.of(peaks + shoulders, len(regular) < _MOST_PEAKS)
        count = min(max(2 * count, 4 * len(regular)), 8 * _starts_per_wave(evaluator))
    return Modes.of(peaks, quiet_waves > 0 or sum(peak.regular for peak in peaks) <= 1)


def _merge(evaluator: Evaluator, ends: Ascent, known: list[Peak]) -> list[Peak]:
    peaks = list(known)
    smooth = ends.at_smooth_peak
    pending = np.ones(len(smooth), bool)

    def strike_off_near(peak: Peak) -> None:
        offsets = invert_lower(peak.factor) @ (ends.position - peak.position).T
        pending[((offsets**2).sum(axis=0) < 1) & (ends.value < peak.value + 1)] = False

    for peak in peaks:
        strike_off_near(peak)
    # Rounded, so that among equals the earliest start wins, whatever the last digits say.
    deficits = np.round(ends.value.max(initial=-np.inf) - ends.value, 2)
    for lane in np.lexsort((deficits, ~smooth)):
        if pending[lane] and _is_worth_a_survey(evaluator, ends.select(lane), smooth[lane], peaks):
            peaks.append(survey(evaluator, ends.select(lane)))
            strike_off_near(peaks[-1])
    kept = _massive(peaks)
    summit = [max(peaks, key=lambda peak: peak.value)] if peaks else []
    return kept + [peak for peak in summit if all(peak is not other for other in kept)]


def _massive(peaks: list[Peak]) -> list[Peak]:
    """The peaks that deserve a proposal, by falling mass. An improper one comes first."""
    peaks = [peak for peak in peaks if not peak.is_spike]
    peaks.sort(key=lambda peak: (peak.flat_direction is None, -round(peak.log_mass, 2)))
    kept = peaks[:1] + [p for p in peaks[1:] if p.log_mass > peaks[0].log_mass - NEGLIGIBLE]
    return kept[:_MOST_PEAKS]


def _is_worth_a_survey(evaluator: Evaluator, end: Ascent, smooth: bool, peaks: list[Peak]) -> bool:
    if not peaks or end.value > max(peak.value for peak in peaks) + 1:
        return True
    if not (massive := _massive(peaks)):
        return smooth
    best = massive[0]
    if smooth:
        mass = laplace_log_evidence(end.value, triangular_factor(principal_axes(end)))
        if mass < best.log_mass - NEGLIGIBLE:
            return False
    elif end.value < best.value - NEGLIGIBLE:
        return False
    if not smooth and sum(not peak.regular for peak in peaks) >= _MOST_IRREGULAR:
        return False

    def distance(peak: Peak) -> float:
        return float(np.linalg.norm(end.position - peak.position))

    nearest = min(peaks, key=distance)
    return (smooth and nearest.regular) or valley_between(evaluator, end, nearest)


def _starts_per_wave(evaluator: Evaluator) -> int:
    """More starts where they are cheap. In few dimensions they also cover more."""
    dim = evaluator.space.dim
    work = dim * (evaluator.plan.footprint + dim**2)
    return 32 if work <= 2**8 else 16 if work <= 2**16 else 8


def _spread(rng: np.random.Generator, scales: tuple, count: int, dim: int) -> tuple[Array, Array]:
    """Scales (count, 1) and noise (count, dim), in opposite pairs so that both sides are tried."""
    pairs = -(-count // 2)
    noise = rng.standard_normal((pairs, dim))
    # With few dimensions a short draw would waste its scale.
    noise *= np.maximum(1.0, 0.7 / np.linalg.norm(noise, axis=1, keepdims=True))
    both_sides = np.stack([noise, -noise], axis=1).reshape(-1, dim)
    return np.resize(scales, pairs).repeat(2)[:count, None], both_sides[:count]


def _round_peaks(rng: np.random.Generator, peaks: list[Peak], count: int, widest: Array) -> Array:
    centres = np.array([peak.position for peak in peaks])
    scales, noise = _spread(rng, _SCALES_ROUND_MODE, count - 1, centres.shape[1])
    owners = rng.integers(len(peaks), size=count)[np.arange(count - 1) // 2]
    offsets = scales * np.array([peaks[i].factor @ n for i, n in zip(owners, noise, strict=True)])
    starts = centres[owners] + np.clip(offsets, -2 * widest, 2 * widest)
    if len(peaks) > 1:
        # Modes that come from symmetries share coordinates, so recombine those of known ones.
        donors = rng.integers(len(peaks), size=starts[::3].shape)
        starts[::3] = np.take_along_axis(centres, donors, axis=0) + offsets[::3] / scales[::3]
    mirrored = np.where(np.isinf(widest), -centres[0], centres[0])
    return np.concatenate([mirrored[None], starts])
