"""The modes of a posterior, for `infer`: a search that goes on until a wave finds nothing new.

Weights cannot reveal mass that the proposal never visits, so this search is the only guard
against a missed mode.
"""

from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import Array, invert_lower, triangular_factor
from mcjax._core.evaluator import Evaluator
from mcjax._core.space import Space
from mcjax._optimize.cancellation import is_artefact
from mcjax._optimize.climbing import climb, set_out
from mcjax._optimize.laplace import describe_direction, gradient_error
from mcjax._optimize.newton import Ascent, Objective
from mcjax._optimize.peaks import (
    NEGLIGIBLE,
    RIPPLE,
    SAME_PEAK,
    Gaussians,
    Peak,
    laplace_log_evidence,
    measure_peak,
    principal_axes,
    valley_between,
)
from mcjax._optimize.poles import find_pole
from mcjax._optimize.profiles import AxisProfile
from mcjax._optimize.rays import spike_starts
from mcjax._optimize.scans import Scan, scan_irregular
from mcjax._optimize.search import Effort, search
from mcjax._optimize.slabs import find_slabs
from mcjax._results import policy
from mcjax._results.budget import Budget
from mcjax._results.verdict import Check, literal, note, problem

_MOST_WAVES, _MOST_PEAKS, _MOST_IRREGULAR = 13, 128, 16
_RAY_WORK = 2**14  # rays × entries in each evaluation; about the cost of a Newton step for a wave
# Points that look for a spike, by dimension: enough to hit one thirty times narrower than its peak.
# In fewer dimensions the draws themselves do, and in more nothing affordable would.
_SCREENED_POINTS = {3: 2**14, 4: 2**18}
_LARGEST_SCREENED = (
    64  # entries in an evaluation; with more, those points would double a fit's time
)
_LEAST_LOG_SHARE = np.log(policy.NEGLIGIBLE_MODE_SHARE)
_MOST_PROFILES, _MOST_LEADS = 4, 32
_LIKE_WIDTHS = 10.0  # within this ratio, jittered steps suit both of two peaks
_FAR_ON_A_LOG_SCALE = 8.0  # from the start; rounding has grown three-thousandfold


class Modes(NamedTuple):
    peaks: list[Peak]  # by falling mass
    highest: Peak  # the highest point found, which may hold too little mass to be among them
    exhaustive: bool  # whether the last wave found no new mode that matters
    unresolved: int | None = None  # a coordinate with more peaks than its scan could tell apart

    @property
    def flat_direction(self) -> Array | None:
        return self.peaks[0].flat_direction if self.peaks else None

    @property
    def has_smooth_peak(self) -> bool:
        """Among those that hold mass."""
        return any(peak.regular for peak in _weighty(self.peaks))

    def are_one_hill(self, evaluator: Evaluator) -> bool:
        """Whether a chain could cross between all that hold mass: no valley, and like widths."""
        for peak in _weighty(self.peaks)[1:]:
            top = self.peaks[0]
            ratios = np.linalg.svd(invert_lower(top.factor) @ peak.factor)[1]
            if np.abs(np.log(ratios)).max() > np.log(_LIKE_WIDTHS):
                return False
            heights = evaluator.values(np.linspace(peak.position, top.position, 16))
            if not (np.diff(heights) > -RIPPLE).all():
                return False
        return True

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
        count = np.int32(len(_weighty([peak for peak in self.peaks if peak.regular])))
        if self.unresolved is not None:
            name = literal(space.coordinate_names()[self.unresolved])
            return (
                problem(
                    np.True_,
                    f"The density has more peaks along {name} than a scan could tell apart, so the "
                    "highest may have been missed. Narrow its prior, or pass likely values as "
                    "starts.",
                ),
            )
        return (
            problem(
                np.bool_(not self.exhaustive),
                "The search found {count} modes and was still finding more. Pass them as starts, "
                "or remove any symmetry behind them, for example with an ordered constraint.",
                count=count,
            ),
            note(
                np.bool_(self.exhaustive and count > 1),
                "Found {count} modes. If you suspect others, pass points near them as starts.",
                count=count,
            ),
        )

    def extended(self, evaluator: Evaluator, starts: Array, budget: Budget) -> "Modes | None":
        """With the peaks that ascents from `starts` (n, dim) add, if those hold any mass."""
        ends = climb(evaluator, Ascent.at(starts), self.peaks, budget).ends
        ends = ends.select(ends.at_smooth_peak)
        found = _merge(evaluator, ends, self.peaks, self.peaks[0].position)
        if not any(peak.regular for peak in _new(_weighty(found), self.peaks)):
            return None
        return self._replace(peaks=_massive(found), highest=_highest([self.highest, *found]))


def find_modes(
    rng: np.random.Generator, evaluator: Evaluator, starts: Array, budget: Budget
) -> Modes:
    """Distinct peaks of the density. `starts` (n, dim) are the user's, `init` first."""
    census, dim = _Census(rng, evaluator, starts[0], budget), evaluator.space.dim
    affordable_rays = _RAY_WORK // (evaluator.plan.footprint + 4 * dim)
    num_rays = int(np.clip(affordable_rays, 32, 32 if dim == 1 else 256))
    effort = Effort(census.wave_size - 1, most_waves=_MOST_WAVES, num_rays=num_rays)
    search(rng, evaluator, starts, evaluator.space.widest_offsets, effort, census)
    found, highest, scans = census.found, _highest(census.found), census.scans
    is_exhaustive = census.quiet_waves > 0 or census.num_regular <= 1
    if len(peaks := _massive(found)) == _MOST_PEAKS and census.is_news(peaks[-_MOST_PEAKS // 8 :]):
        is_exhaustive = False
    if not highest.regular and (pole := find_pole(evaluator, highest)):
        # The pole itself is higher than any proposal could match, and holds no mass.
        found, highest = [peak for peak in found if peak.regular] + pole, pole[0]
    elif census.is_quiet:
        found = found + find_slabs(rng, evaluator, census.first_look, peaks, census.profile())
    regions = [r for scan in scans for r in scan.regions() if not _is_explained(r, peaks)]
    unresolved = min(census.unresolved, default=None)
    return Modes(_massive(found + regions), highest, is_exhaustive, unresolved)


class _Census:
    """A `Ledger` that drops starts early, measures each new peak, and grows with their number."""

    first_look: Ascent  # at the starts of the latest wave

    def __init__(
        self, rng: np.random.Generator, evaluator: Evaluator, start: Array, budget: Budget
    ) -> None:
        self._rng, self._evaluator, self._start, self._budget = rng, evaluator, start, budget
        self._paused: Ascent | None = None
        self._profile: AxisProfile | None = None
        self._scanned_from: list[Peak] = []
        self.scans: list[Scan] = []
        self.unresolved: set[int] = set()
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
            self._scan()
            self._screen()
            return self
        self._climb(Ascent.join([self._paused, ascent]))
        self._scan()
        self.quiet_waves = 0 if self.is_news(_new(self.found, known)) else self.quiet_waves + 1
        wanted = max(2 * self.wave_size, 4 * self.num_regular)
        self.wave_size = min(wanted, 8 * _starts_per_wave(self._evaluator))
        return self

    def is_news(self, peaks: list[Peak]) -> bool:
        """Whether smooth peaks that no scan has counted hold enough mass to matter."""
        unseen = [
            p for p in peaks if p.regular and not any(s.passes_through(p) for s in self.scans)
        ]
        return (
            bool(unseen) and _log_mass(unseen) > _log_mass(_massive(self.found)) + _LEAST_LOG_SHARE
        )

    def profile(self) -> AxisProfile:
        """Of the heaviest peak."""
        peaks = self.peaks
        if self._profile is None or not np.array_equal(self._profile.position, peaks.positions[0]):
            self._profile = AxisProfile.of(self._evaluator, self._evaluator.space, peaks)
        return self._profile

    def _scan(self) -> None:
        """Scan through the heaviest peak, and again whenever that leads to a much heavier one."""
        while len(self._scanned_from) < _MOST_PROFILES and (peaks := _massive(self.found)):
            top, earlier = peaks[0], self._scanned_from
            if top.flat_direction is not None or any(top.value < p.value + 1 for p in earlier):
                return
            earlier.append(top)
            self.scans = scan_irregular(self._evaluator, self.profile(), self._budget)
            # A chance peak can make a later scan look decisive, so only a resolved one counts.
            self.unresolved |= {scan.coordinate for scan in self.scans if scan.is_inconclusive}
            self.unresolved -= {scan.coordinate for scan in self.scans if scan.is_resolved}
            if self.scans:
                leads = [scan.maxima(_MOST_LEADS // len(self.scans)) for scan in self.scans]
                self._climb(self._with_paused(np.concatenate(leads)))

    def _screen(self) -> None:
        """Add starts on any spike within the one peak, where points are cheap enough to hit it."""
        dim = self._evaluator.space.dim
        count = _SCREENED_POINTS.get(dim, 0) * (self._evaluator.plan.footprint <= _LARGEST_SCREENED)
        if count and self.num_regular == 1 and not self.scans:
            starts = spike_starts(self._rng, self._evaluator, self.peaks, count)
            self._paused = self._with_paused(starts)

    def _with_paused(self, starts: Array) -> Ascent:
        fresh = Ascent.at(starts)
        return fresh if self._paused is None else Ascent.join([self._paused, fresh])

    def _climb(self, ascent: Ascent, pause: bool = False) -> Ascent:
        """Returns the starts that are still on their way."""
        wave = climb(self._evaluator, ascent, self.found, self._budget, pause)
        self.found = _merge(self._evaluator, wave.ends, self.found, self._start)
        if not self.found and wave.ends.done.size:  # every ascent ran off into rounding error
            self.found = [measure_peak(self._evaluator, wave.first_look.select(0))]
        self.first_look, self._paused = wave.first_look, wave.paused
        return wave.paused


def _merge(evaluator: Evaluator, ends: Ascent, known: list[Peak], start: Array) -> list[Peak]:
    """The `known` peaks and any new ones among `ends`. The density at `start` can be trusted."""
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
        if not pending[i]:
            continue
        end, is_smooth = ends.select(i), bool(smooth[i])
        if not _is_worth_measuring(evaluator, end, is_smooth, peaks):
            continue
        is_far = np.abs(end.position - start)[evaluator.space.is_transformed] > _FAR_ON_A_LOG_SCALE
        is_doubtful = is_far.any() or not is_smooth
        if not (is_doubtful and is_artefact(evaluator, start, end.position[None], is_smooth)[0]):
            peaks.append(measure_peak(evaluator, end))
            strike_off_near(peaks[-1])
    kept = _massive(peaks)
    return kept + _new([_highest(peaks)] if peaks else [], kept)


def _new(peaks: list[Peak], known: list[Peak]) -> list[Peak]:
    return [peak for peak in peaks if all(peak is not old for old in known)]


def _highest(peaks: list[Peak]) -> Peak:
    return max(peaks, key=lambda peak: peak.value)


def _log_mass(peaks: list[Peak]) -> float:
    return float(np.logaddexp.reduce([peak.log_mass for peak in peaks], initial=-np.inf))


def _weighty(peaks: list[Peak]) -> list[Peak]:
    least = _log_mass(peaks) + _LEAST_LOG_SHARE
    return [peak for peak in peaks if peak.log_mass > least]


def _is_explained(region: Peak, peaks: list[Peak]) -> bool:
    """Whether smooth peaks within a region of a scan account for its mass."""
    whitener = invert_lower(region.factor)
    inside = [
        peak
        for peak in peaks
        if peak.regular and np.sum((whitener @ (peak.position - region.position)) ** 2) < SAME_PEAK
    ]
    return abs(_log_mass(inside) - region.log_mass) < 1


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
