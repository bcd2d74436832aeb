"""The modes of a posterior, for `infer`: a search that goes on until a wave finds nothing new.

Weights cannot reveal mass that the proposal never visits, so this search is the only guard
against a missed mode.
"""

from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import Array, invert_lower, triangular_factor
from mcjax._core.evaluator import Evaluator
from mcjax._core.space import Space
from mcjax._optimize.climbing import climb, set_out
from mcjax._optimize.laplace import describe_direction, gradient_error
from mcjax._optimize.newton import Ascent, Objective
from mcjax._optimize.peaks import (
    NEGLIGIBLE,
    SAME_PEAK,
    Gaussians,
    Peak,
    laplace_log_evidence,
    measure_peak,
    principal_axes,
    valley_between,
)
from mcjax._optimize.search import Effort, search
from mcjax._optimize.slabs import find_slabs
from mcjax._results.budget import Budget
from mcjax._results.verdict import Check, literal, note, problem

_MOST_WAVES, _MOST_PEAKS, _MOST_IRREGULAR = 13, 128, 16
_RAY_WORK = 2**14  # rays × entries in each evaluation; about the cost of a Newton step for a wave


class Modes(NamedTuple):
    peaks: list[Peak]  # by falling mass
    highest: Peak  # the highest point found, which may hold too little mass to be among them
    exhaustive: bool  # whether the last wave found no new mode

    @property
    def flat_direction(self) -> Array | None:
        return self.peaks[0].flat_direction if self.peaks else None

    def checks(self, space: Space) -> tuple[Check, ...]:
        if self.flat_direction is not None:
            direction = literal(describe_direction(space, self.flat_direction))
            return (
                problem(
                    np.True_,
                    f"The density is flat along {direction}: it does not fall however far one "
                    "goes, so it is improper. Add a prior, or remove a redundant parameter.",
                ),
            )
        count = np.int32(sum(peak.regular for peak in self.peaks))
        return (
            problem(
                np.bool_(not self.exhaustive),
                "The search found {count} modes and was still finding more. Remove the symmetry "
                "behind them, for example with an ordered constraint, or pass them as starts.",
                count=count,
            ),
            note(
                np.bool_(self.exhaustive and count > 1),
                "Found {count} modes. If you suspect others, pass points near them as starts.",
                count=count,
            ),
        )

    @classmethod
    def of(cls, found: list[Peak], exhaustive: bool) -> "Modes":
        return cls(_massive(found), max(found, key=lambda peak: peak.value), exhaustive)


def find_modes(
    rng: np.random.Generator, evaluator: Evaluator, starts: Array, budget: Budget
) -> Modes:
    """Distinct peaks of the density. `starts` (n, dim) are the user's, `init` first."""
    census, dim = _Census(evaluator, budget), evaluator.space.dim
    affordable_rays = _RAY_WORK // (evaluator.plan.footprint + 4 * dim)
    num_rays = int(np.clip(affordable_rays, 32, 32 if dim == 1 else 256))
    effort = Effort(census.wave_size - 1, most_waves=_MOST_WAVES, num_rays=num_rays)
    search(rng, evaluator, starts, evaluator.space.widest_offsets, effort, census)
    if not census.is_quiet:
        return Modes.of(census.found, census.quiet_waves > 0 or census.num_regular <= 1)
    slabs = find_slabs(rng, evaluator, census.first_look, _massive(census.found))
    return Modes.of(census.found + slabs, census.num_regular < _MOST_PEAKS)


class _Census:
    """A `Ledger` that drops starts early, measures each new peak, and grows with their number."""

    first_look: Ascent  # at the starts of the latest wave

    def __init__(self, evaluator: Evaluator, budget: Budget) -> None:
        self._evaluator, self._budget = evaluator, budget
        self._paused: Ascent | None = None
        self.found: list[Peak] = []
        self.wave_size, self.quiet_waves = _starts_per_wave(evaluator), 0

    @property
    def peaks(self) -> Gaussians:
        return Gaussians.on(_massive(self.found))

    @property
    def num_regular(self) -> int:
        return sum(peak.regular for peak in self.found)

    @property
    def is_quiet(self) -> bool:
        """One mode is the usual case. Where there are several, there are often more."""
        return self.quiet_waves >= (1 if self.num_regular <= 1 else 2)

    @property
    def is_open(self) -> bool:
        if self._paused is None:
            return True
        centres = _massive(self.found)
        is_proper = bool(centres) and centres[0].flat_direction is None
        return is_proper and self._budget.remaining > 0 and not self.is_quiet

    def after_wave(self, objective: Objective, starts: Array) -> "_Census":
        ascent, known = set_out(self._evaluator, starts), self.found
        if self._paused is None:
            paused = self._climb(ascent, pause=True)
            if paused.done.size and not self.num_regular:  # no guide for the next wave
                self._climb(paused)
            if not self.found:
                raise gradient_error(self._evaluator.target)
            return self
        self._climb(Ascent.join([self._paused, ascent]))
        is_new = any(p.regular and all(p is not old for old in known) for p in self.found)
        self.quiet_waves = 0 if is_new else self.quiet_waves + 1
        wanted = max(2 * self.wave_size, 4 * self.num_regular)
        self.wave_size = min(wanted, 8 * _starts_per_wave(self._evaluator))
        return self

    def _climb(self, ascent: Ascent, pause: bool = False) -> Ascent:
        """Returns the starts that are still on their way."""
        wave = climb(self._evaluator, ascent, self.found, self._budget, pause)
        self.found = _merge(self._evaluator, wave.ends, self.found)
        self.first_look, self._paused = wave.first_look, wave.paused
        return wave.paused


def _merge(evaluator: Evaluator, ends: Ascent, known: list[Peak]) -> list[Peak]:
    peaks = list(known)
    smooth = ends.at_smooth_peak
    pending = np.ones(len(smooth), bool)

    def strike_off_near(peak: Peak) -> None:
        offsets = invert_lower(peak.factor) @ (ends.position - peak.position).T
        pending[((offsets**2).sum(axis=0) < SAME_PEAK) & (ends.value < peak.value + 1)] = False

    for peak in peaks:
        strike_off_near(peak)
    # Rounded, so that among equals the earliest start wins, whatever the last digits say.
    deficits = np.round(ends.value.max(initial=-np.inf) - ends.value, 2)
    for i in np.lexsort((deficits, ~smooth)):
        if pending[i] and _is_worth_measuring(evaluator, ends.select(i), smooth[i], peaks):
            peaks.append(measure_peak(evaluator, ends.select(i)))
            strike_off_near(peaks[-1])
    kept = _massive(peaks)
    highest = [max(peaks, key=lambda peak: peak.value)] if peaks else []
    return kept + [peak for peak in highest if all(peak is not other for other in kept)]


def _massive(peaks: list[Peak]) -> list[Peak]:
    """The peaks that deserve a proposal, by falling mass. An improper one comes first."""
    peaks = [peak for peak in peaks if not peak.is_spike]
    peaks.sort(key=lambda peak: (peak.flat_direction is None, -round(peak.log_mass, 2)))
    kept = peaks[:1] + [p for p in peaks[1:] if p.log_mass > peaks[0].log_mass - NEGLIGIBLE]
    return kept[:_MOST_PEAKS]


def _is_worth_measuring(evaluator: Evaluator, end: Ascent, smooth: bool, peaks: list[Peak]) -> bool:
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
