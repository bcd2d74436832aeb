"""The modes of a posterior, for `infer`: a search that goes on until a wave finds nothing new.

Weights cannot reveal mass that the proposal never visits, so this search is the only defence
against a missed mode.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcjax._core.derivatives import derivative_error
from mcjax._engine.arrays import Array, float_dtype, invert_lower, triangular_factor
from mcjax._engine.meter import BudgetSpent
from mcjax._optimize.cancellation import is_artefact
from mcjax._optimize.climbing import climb
from mcjax._optimize.newton import Ascent, Differentiable
from mcjax._optimize.peaks import (
    NEGLIGIBLE,
    SAME_PEAK,
    Gaussians,
    Peak,
    laplace_log_evidence,
    measure_peak,
    principal_axes,
)
from mcjax._optimize.poles import find_pole
from mcjax._optimize.profiles import AxisProfile
from mcjax._optimize.propriety import peak_checks
from mcjax._optimize.rays import spike_starts
from mcjax._optimize.scans import Scan, scan_irregular
from mcjax._optimize.search import search
from mcjax._optimize.slabs import find_slabs
from mcjax._optimize.surface import Surface
from mcjax._optimize.valleys import has_valley, heights_between
from mcjax._results import policy
from mcjax._results.budget import spent_check
from mcjax._results.verdict import Check, literal, note, problem

MOST_WAVES, _MOST_PEAKS, _MOST_IRREGULAR = 13, 128, 16
_SEARCH_SHARE = 0.6  # of the budget
_SMALLEST_WAVE = 2  # after the first: a mirror image, and the best point on any ray
_LARGEST_WAVE = 8  # times the first
# Points that look for a spike, by dimension: enough to hit one thirty times narrower than its peak.
# In fewer dimensions the draws themselves do, and in more nothing affordable would.
_SCREENED_POINTS = {3: 2**14, 4: 2**18}
_FEWEST_SCREENED, _SCREEN_SHARE = 256, 0.75  # the latter of what the search has left
_LARGEST_SCREENED = 64  # entries in an evaluation; with more, they would double a fit's time
_MOST_TESTED = 2  # peaks from which to look for an improper end; the first may be a false one
_LEAST_LOG_SHARE = np.log(policy.NEGLIGIBLE_MODE_SHARE)
_MOST_PROFILES, _MOST_LEADS = 4, 32
_LIKE_WIDTHS = 10.0  # within this ratio, jittered steps suit both of two peaks
_FAR_ON_A_LOG_SCALE = 8.0  # from the start; rounding has grown three-thousandfold


class Modes(NamedTuple):
    peaks: Sequence[Peak] = ()  # by falling mass
    highest: Peak | None = None  # the highest point found, which may hold too little mass for those
    checks: tuple[Check, ...] = ()
    is_improper: bool = False
    is_exhaustive: bool = True  # whether the last wave found no new mode that matters
    is_cut_short: bool = False  # by the budget

    @property
    def weighty(self) -> list[Peak]:
        """The peaks that hold mass."""
        return _weighty(self.peaks)

    @property
    def has_smooth_peak(self) -> bool:
        return any(peak.regular for peak in self.weighty)

    def are_one_hill(self, surface: Differentiable) -> bool:
        """Whether a chain could cross between all that hold mass: no valley, and like widths."""
        for peak in self.weighty[1:]:
            top = self.peaks[0]
            ratios = np.linalg.svd(invert_lower(top.factor) @ peak.factor)[1]
            if np.abs(np.log(ratios)).max() > np.log(_LIKE_WIDTHS):
                return False
            if has_valley(heights_between(surface, peak.position[None], top.position))[0]:
                return False
        return True

    def extended(self, surface: Surface, starts: Array) -> "Modes | None":
        """With the peaks that ascents from `starts` (n, dim) add, if those hold any mass."""
        known = list(self.peaks)
        with surface.meter.share(_SEARCH_SHARE), contextlib.suppress(BudgetSpent):
            ends = climb(surface, Ascent.at(starts), known).ends
            found = _merge(surface, ends.select(ends.at_smooth_peak), known, known[0].position)
            if any(peak.regular for peak in _new(_weighty(found), known)):
                highest = _highest([self.highest or known[0], *found])
                return self._replace(peaks=_massive(found), highest=highest)
        return None


def find_modes(
    rng: np.random.Generator,
    surface: Surface,
    starts: np.ndarray,
    report: Callable[[list[Peak]], None] = lambda peaks: None,
) -> Modes:
    """Distinct peaks of the density. `starts` (n, dim) are the user's, `init` first.

    It will `report` the smooth peaks that hold mass as it goes, in case it is cut short.
    """
    ledger = _Findings(rng, surface, starts[0], report)
    starts, others = np.vstack([starts, surface.suspects(starts[0], is_peak=False)]), list[Peak]()
    with surface.meter.share(_SEARCH_SHARE):
        try:
            search(rng, surface, starts, surface.space.widest_offsets, surface.effort, ledger)
            others = ledger.broad_regions()
        except BudgetSpent:
            ledger.is_cut_short = True
    if ledger.is_cut_short:  # so a mode may be missing, and an ascent may be still rising
        highest = _highest(ledger.found) if ledger.found else None
        spent = (spent_check(surface.meter),)
        return Modes(_massive(ledger.found), highest, spent, is_exhaustive=False, is_cut_short=True)
    if not ledger.found:
        if not surface.blur:
            raise derivative_error(surface.target)
        text = f"At every start, the marginal is lost in {float_dtype()}'s rounding."
        return Modes(checks=(problem(np.True_, f"{text} {policy.precision_advice()}"),))
    peaks, highest = _massive(ledger.found + others), _highest(ledger.found)
    if not highest.regular and (pole := find_pole(surface, highest)):
        # The pole itself is higher than any proposal could match, and holds no mass.
        peaks, highest = _massive([p for p in ledger.found if p.regular] + pole + others), pole[0]
    for peak in peaks[:_MOST_TESTED] or [highest]:
        if improper := ledger.improper or peak_checks(surface, peak):
            return Modes(peaks, highest, improper, is_improper=True)
    return Modes(peaks, highest, ledger.checks(peaks), is_exhaustive=ledger.is_exhaustive)


class _Findings:
    """A `Ledger` that drops starts early, measures each new peak, and grows with their number."""

    first_look: Ascent  # at the starts of the latest wave

    def __init__(
        self,
        rng: np.random.Generator,
        surface: Surface,
        start: Array,
        report: Callable[[list[Peak]], None],
    ) -> None:
        self._rng, self._surface, self._start, self._report = rng, surface, start, report
        self._paused: Ascent | None = None
        self._profile: AxisProfile | None = None
        self._looked_round: Peak | None = None
        self._scanned_from: list[Peak] = []
        self.scans: list[Scan] = []
        self.unresolved: set[int] = set()  # coordinates with more peaks than a scan told apart
        self.found: list[Peak] = []
        self._first_size = max(surface.effort.num_scattered + 1, _SMALLEST_WAVE)
        self.wave_size, self.quiet_waves = self._first_size, 0
        self.is_cut_short = False
        self.improper: tuple[Check, ...] = ()
        self._is_screen_thinned = False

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
    def is_exhaustive(self) -> bool:
        massive = _massive(self.found)
        is_full = len(massive) == _MOST_PEAKS and self.is_news(massive[-_MOST_PEAKS // 8 :])
        return (self.quiet_waves > 0 or self.num_regular <= 1) and not is_full

    @property
    def is_open(self) -> bool:
        if self._paused is None:
            return True
        centres = _massive(self.found)
        is_proper = bool(centres) and centres[0].flat_direction is None and not self.improper
        return is_proper and not (self.is_cut_short or self.is_quiet)

    def after_wave(self, objective: Differentiable, starts: Array) -> "_Findings":
        starts, known = self._surface.approach(np.asarray(starts)), self.found
        if known and self._surface.blur:  # each step is costly, so spare those that it gives up on
            starts = starts[self._surface.values(starts) > -np.inf]
        ascent = Ascent.at(starts)
        if self._paused is None:
            self._first_wave(ascent)
            return self
        self._climb(Ascent.join([self._paused, self._suspects(), ascent]))
        self._scan()
        self.quiet_waves = 0 if self.is_news(_new(self.found, known)) else self.quiet_waves + 1
        wanted = max(2 * self.wave_size, 4 * self.num_regular)
        self.wave_size = min(wanted, _LARGEST_WAVE * self._first_size)
        return self

    def broad_regions(self) -> list[Peak]:
        """Gaussians for mass that has no peak of its own: slabs, and stretches of the scans."""
        peaks = _massive(self.found)
        regions = [r for scan in self.scans for r in scan.regions() if not _is_explained(r, peaks)]
        if not self.is_quiet:
            return regions
        slabs = find_slabs(self._rng, self._surface, self.first_look, peaks, self.profile())
        return slabs + regions

    def checks(self, peaks: list[Peak]) -> tuple[Check, ...]:
        """The verdict on the search, given the `peaks` that it ends with."""
        if self.unresolved:
            name = literal(self._surface.space.coordinate_names()[min(self.unresolved)])
            text = (
                f"The density has more peaks along {name} than a scan could tell apart, so the "
                "highest may have been missed. Narrow its prior, or pass likely values as starts."
            )
            return (problem(np.True_, text),)
        is_exhaustive = self.is_exhaustive
        count = np.int32(len(_weighty([peak for peak in peaks if peak.regular])))
        return (
            problem(
                np.bool_(not is_exhaustive),
                "The search found {count} modes and was still finding more. Pass them as starts, "
                "or remove any symmetry behind them, for example with an ordered constraint.",
                count=count,
            ),
            note(
                np.bool_(is_exhaustive and count > 1),
                "Found {count} modes. If you suspect others, pass points near them as starts.",
                count=count,
            ),
            note(
                np.bool_(self._is_screen_thinned),
                "The budget cut short the search for a narrow spike of mass near the main mode.",
            ),
        )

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
            self._profile = AxisProfile.of(self._surface, self._surface.space, peaks)
        return self._profile

    def _first_wave(self, ascent: Ascent) -> None:
        paused = self._climb(ascent, pause=True)
        leader = next(iter(_massive(self.found) or self.found), None)
        # An irregular one may have run off along a ridge, unless it never set out.
        if leader and not (leader.regular or (ascent.position == leader.position).all(1).any()):
            self.improper = peak_checks(self._surface, leader)
            # Where rounding stopped it, it may only have been on its way to a peak.
            there = np.asarray(leader.position)[None]
            if self.improper and np.isnan(self._surface.precise_values(there)[0]):
                paused = self._climb(paused) if paused.done.size else paused
                if any(peak.regular and peak.value > leader.value for peak in self.found):
                    self.improper = ()
        if paused.done.size and not (self.num_regular or self.improper):  # no guide for the next
            paused = self._climb(paused)
        if self.is_cut_short:
            raise BudgetSpent
        if self.found and not self.improper:
            self._scan()
            self._screen()

    def _suspects(self) -> Ascent:
        """Those of the heaviest peak, the first time that it is looked round."""
        top = _massive(self.found)[0]
        starts = self._surface.suspects(np.asarray(top.position), is_peak=True)
        is_new, self._looked_round = top is not self._looked_round, top
        return Ascent.at(starts if is_new else starts[:0])

    def _scan(self) -> None:
        """Scan through the heaviest peak, and again whenever that leads to a much heavier one."""
        while len(self._scanned_from) < _MOST_PROFILES and (peaks := _massive(self.found)):
            top, earlier = peaks[0], self._scanned_from
            if top.flat_direction is not None or any(top.value < p.value + 1 for p in earlier):
                return
            earlier.append(top)
            self.scans = scan_irregular(self._surface, self.profile())
            # A chance peak can make a later scan look decisive, so only a resolved one counts.
            self.unresolved |= {scan.coordinate for scan in self.scans if scan.is_inconclusive}
            self.unresolved -= {scan.coordinate for scan in self.scans if scan.is_resolved}
            if self.scans:
                self._surface.meter.stop_watching()  # no gradient would lead a chain to these
                leads = [scan.maxima(_MOST_LEADS // len(self.scans)) for scan in self.scans]
                self._climb(self._with_paused(np.concatenate(leads)))

    def _screen(self) -> None:
        """Add starts on any spike within the one peak, where points are cheap enough to hit it."""
        count = _SCREENED_POINTS.get(self._surface.space.dim, 0)
        is_cheap = self._surface.costs.value <= _LARGEST_SCREENED
        if count and is_cheap and self.num_regular == 1 and not self.scans:
            while (
                count > _FEWEST_SCREENED and count > _SCREEN_SHARE * self._surface.meter.remaining
            ):
                count, self._is_screen_thinned = count // 2, True
            starts = spike_starts(self._rng, self._surface, self.peaks, count)
            self._paused = self._with_paused(starts)

    def _with_paused(self, starts: Array) -> Ascent:
        fresh = Ascent.at(starts)
        return fresh if self._paused is None else Ascent.join([self._paused, fresh])

    def _climb(self, ascent: Ascent, pause: bool = False) -> Ascent:
        """Returns the starts that are still on their way."""
        wave = climb(self._surface, ascent, self.found, pause)
        self.is_cut_short |= wave.is_cut_short
        self.found = _merge(self._surface, wave.ends, self.found, self._start)
        if not self.found and wave.ends.done.size:  # every ascent ran off into rounding error
            self.found = [measure_peak(self._surface, wave.first_look.select(0))]
        if smooth := [peak for peak in _weighty(self.found) if peak.regular]:
            self._report(smooth)
        self.first_look, self._paused = wave.first_look, wave.paused
        return wave.paused


def _merge(surface: Surface, ends: Ascent, known: list[Peak], start: Array) -> list[Peak]:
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
        if not _is_worth_measuring(surface, end, is_smooth, peaks):
            continue
        is_far = np.abs(end.position - start)[surface.space.is_transformed] > _FAR_ON_A_LOG_SCALE
        is_doubtful = is_far.any() or not is_smooth
        if not (is_doubtful and is_artefact(surface, start, end.position[None], is_smooth)[0]):
            peaks.append(measure_peak(surface, end))
            strike_off_near(peaks[-1])
    kept = _massive(peaks)
    return kept + _new([_highest(peaks)] if peaks else [], kept)


def _new(peaks: list[Peak], known: list[Peak]) -> list[Peak]:
    return [peak for peak in peaks if all(peak is not old for old in known)]


def _highest(peaks: list[Peak]) -> Peak:
    return max(peaks, key=lambda peak: peak.value)


def _log_mass(peaks: Sequence[Peak]) -> float:
    return float(np.logaddexp.reduce([peak.log_mass for peak in peaks], initial=-np.inf))


def _weighty(peaks: Sequence[Peak]) -> list[Peak]:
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


def _is_worth_measuring(surface: Surface, end: Ascent, smooth: bool, peaks: list[Peak]) -> bool:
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
    if smooth and nearest.regular:
        return True
    return bool(has_valley(heights_between(surface, end.position[None], nearest.position))[0])
