"""From the peaks of Laplace's marginal to the estimator that costs least for its ESS."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import triangular_factor
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.corrections.blocks import Blocks, find_blocks
from mcjax._latent.corrections.choice import QUIET, TOLERABLE, Trial, Trials, choose_correction
from mcjax._latent.corrections.contract import Correction, Shifted, Weigher
from mcjax._latent.corrections.joint_draw import Exact, OneDraw
from mcjax._latent.corrections.rivals import find_rivals, has_distant_mode
from mcjax._latent.corrections.shapes import Shapes, measure_shapes
from mcjax._latent.corrections.tails import HeavyTails
from mcjax._latent.estimator import Estimator
from mcjax._latent.fits.conditional import Fit, rough_tolerance
from mcjax._latent.fits.fitter import Expansion, Fitter, Shortcut
from mcjax._latent.fits.frozen import Frozen
from mcjax._latent.fits.interpolation import Interpolant, Region, without_lower
from mcjax._latent.scale_tails import long_tails
from mcjax._latent.surface import LaplaceMarginal, Precision
from mcjax._objectives.draws import Round
from mcjax._optimize.newton import maximize
from mcjax._optimize.peaks import Peak, principal_axes
from mcjax._results.policy import NEGLIGIBLE_MODE_SHARE

_PILOT_FITS = 32, 128  # enough to tell a quiet weight from a noisy one, and more if they are free
_FEWEST_STARTS, _MOST_STARTS = 16, 48  # from which to look for other modes of the latents
_MOST_EXAMINED = 4  # peaks of θ round which to do so; any more are mostly their mirror images
_FARTHEST_PILOT = 3.0  # nats along a log scale, whose standard deviation may be much more
_BIAS_WORTH_A_CLIMB = 0.75  # in standard deviations; one round of adaptation mends less
_RECENTRING = Precision(spacing=1.0, tolerance=0.01)  # wide, since the estimate is not quite smooth
_SMOOTH_TOLERANCE = 0.05  # a Newton decrement, small enough for the fits to vary smoothly
_GAIN_WORTH_A_TRIAL = 2.0
_LARGE_FACTOR = 16  # entries of L for each latent; interpolating it would be most of a draw
_CHEAP_FACTOR = 8.0  # evaluations; a shortcut past any cheaper would not repay its trial
_BATCHES_AT_ONCE = 2
_HARMLESS = 0.03  # a shortcut's noise; it is many times more at the edge of its region
_CLEARLY_LESS = 0.7  # of the noise, left by a costlier way; a smaller drop may be chance


class Pilot(NamedTuple):
    """Fits at θ drawn round the heaviest peak, and what they showed of the latents.

    Attributes:
        covers_all_modes: Whether every mode of the latents that was found will be drawn.
        bias: The typical logarithm of an estimate, less Laplace's value.
    """

    structure: Structure
    peak: Peak
    expansion: Expansion
    fits: list[Fit]
    blocks: Blocks | None = None
    covers_all_modes: bool = True
    bias: float = 0.0

    @property
    def fitter(self) -> Fitter:
        return Fitter(self.structure, (self.expansion,), rough_tolerance(self.structure))

    @property
    def num_fits(self) -> int:
        return int(np.clip(self.structure.batches.grain, *_PILOT_FITS))


class Tuned(NamedTuple):
    estimator: Estimator
    pilot: Pilot
    peaks: list[Peak]  # for a first proposal


def tune(rng: np.random.Generator, surface: LaplaceMarginal, peaks: Sequence[Peak]) -> Tuned:
    expansions = [surface.expansion_at(np.asarray(peak.position)) for peak in peaks]
    structure = surface.structure
    if structure.hessian.closed_form:
        return _in_closed_form(rng, Pilot(structure, peaks[0], expansions[0], []), peaks)
    pilot = _pilot(rng, structure, peaks[0], expansions[0])
    if (mended := pilot.structure.hessian.mended(rng, *_draw_from(rng, pilot))) is not None:
        pilot = _pilot(rng, Structure(mended), peaks[0], expansions[0])
    pilot = _with_blocks(rng, pilot)
    for peak, expansion in itertools.islice(zip(peaks, expansions, strict=True), 1, _MOST_EXAMINED):
        if peak.log_mass > peaks[0].log_mass + np.log(NEGLIGIBLE_MODE_SHARE):
            pilot = _with_modes_of(
                pilot, _with_blocks(rng, _pilot(rng, pilot.structure, peak, expansion))
            )
    if not pilot.covers_all_modes or (pilot.blocks is not None and pilot.blocks.rivals):
        pilot.structure.batches.meter.stop_watching()  # the floor would not know of those modes
    # Shapes are left out, since they hold only near the centre, which may be about to move.
    trials = Trials(rng, pilot.fits, pilot.structure.fit_cost, pilot.structure.batches.meter)
    rough = choose_correction(pilot.structure, trials, pilot.blocks, lambda _: None, TOLERABLE)
    pilot = _recentred(rng, pilot, rough.correction)

    region, tails = _region_and_tails(pilot)
    shortcut, trial = _best_trial(rng, pilot, region, rough, has_one_peak=len(peaks) == 1)
    fitter = dataclasses.replace(
        pilot.fitter, expansions=(pilot.expansion, *expansions[1:]), shortcut=shortcut
    )
    is_resolvable = bool(pilot.structure.resolves(pilot.fits[0].factor, pilot.fits[0].mean).any())
    estimator = Estimator(fitter, trial, HeavyTails(pilot.structure), is_resolvable)
    return Tuned(estimator, pilot, [pilot.peak, *peaks[1:], *tails])


def _in_closed_form(rng: np.random.Generator, pilot: Pilot, peaks: Sequence[Peak]) -> Tuned:
    """The fits are exact, so the only question is whether a shortcut would do as well."""
    structure, (region, tails) = pilot.structure, _region_and_tails(pilot)
    fitter, shifted = pilot.fitter, Shifted.nowhere(structure)
    trial = Trial(Exact(shifted), 0.0, structure.fit_cost)
    if structure.factor_cost > _CHEAP_FACTOR:
        exact = trial._replace(correction=OneDraw(shifted))
        shortcut, quick = _best_trial(rng, pilot, region, exact, has_one_peak=False)
        if shortcut is not None:
            fitter, trial = dataclasses.replace(fitter, shortcut=shortcut), quick
    return Tuned(Estimator(fitter, trial, HeavyTails(structure)), pilot, [*peaks, *tails])


def _region_and_tails(pilot: Pilot) -> tuple[Region, list[Peak]]:
    """Where a shortcut may serve, and components for the long tails beyond it."""
    surface = LaplaceMarginal(pilot.structure, [pilot.expansion])
    tails = long_tails(surface, pilot.peak)
    region = Region.round(pilot.peak, surface.space.is_transformed, tuple(t.bound for t in tails))
    return region, [tail.component for tail in tails]


def strengthened(
    rng: np.random.Generator, estimator: Estimator, pilot: Pilot, draws: Round
) -> Estimator:
    """After a run with uneven weights, for which the noise may be as much to blame as θ.

    The correction was tried round the mode. It is tried again where the weights were heaviest,
    and if it is noisy there the shortcut goes, or else a stronger correction comes.
    """
    if isinstance(estimator.trial.correction, Exact):
        return estimator
    fitter, trial, meter = estimator.fitter, estimator.trial, pilot.structure.batches.meter
    heaviest = np.asarray(draws.z)[np.argsort(-draws.weights)[: pilot.num_fits]]

    def retried(fitter: Fitter) -> tuple[float, list[Fit]]:
        trials = Trials(rng, fitter.fits(heaviest), 0.0, meter)
        return trials.attempt(trial.correction).variance, trials.fits

    (variance, fits), fit_cost = retried(fitter), trial.cost - trial.correction.cost
    if variance > QUIET and fitter.shortcut is not None:
        exact = dataclasses.replace(fitter, shortcut=None)
        exact_variance, exact_fits = retried(exact)
        if exact_variance < variance * _CLEARLY_LESS:
            fitter = exact
            fit_cost = pilot.structure.fit_cost
            variance = exact_variance
            fits = exact_fits
    trial = Trial(trial.correction, variance, fit_cost + trial.correction.cost)
    if variance > QUIET:
        stronger = _choose(rng, pilot, pilot.fits + fits, fit_cost, least_cost=trial.cost)
        before = Trials(rng, pilot.fits + fits, fit_cost, meter).attempt(trial.correction)
        trial = stronger if stronger.variance < before.variance * _CLEARLY_LESS else trial
    return dataclasses.replace(estimator, fitter=fitter, trial=trial)


def _pilot(
    rng: np.random.Generator, structure: Structure, peak: Peak, expansion: Expansion
) -> Pilot:
    batches = structure.batches
    pilot = Pilot(structure, peak, expansion, [])
    widest = np.where(batches.space.is_transformed[~batches.is_latent], _FARTHEST_PILOT, np.inf)
    offsets = np.clip(
        rng.standard_normal((pilot.num_fits, len(peak.factor))) @ peak.factor.T, -widest, widest
    )
    fitter = Fitter(structure, (expansion,), rough_tolerance(structure), prunes=False)
    return pilot._replace(fits=fitter.fits(np.asarray(peak.position) + offsets))


def _draw_from(rng: np.random.Generator, pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """Typical θ and u, as batches."""
    fit = pilot.fits[0]
    u = fit.mean + pilot.structure.colour(fit.factor, rng.standard_normal(fit.mean.shape))
    return np.asarray(fit.theta), np.where(fit.converged, u, np.nan)


def _with_blocks(rng: np.random.Generator, pilot: Pilot) -> Pilot:
    """With the blocks, and with any other modes of the latents."""
    structure = pilot.structure
    if structure.hessian.is_definite:  # so there are none
        blocks = None if structure.is_quadratic else find_blocks(rng, structure, pilot.fits[0])
        return pilot._replace(blocks=blocks)
    count = int(np.clip(structure.batches.grain, _FEWEST_STARTS, _MOST_STARTS))
    points = np.hstack([fit.theta for fit in pilot.fits]).T
    points = points[np.linspace(0, len(points) - 1, count).astype(int)]
    fits = dataclasses.replace(pilot.fitter, tolerance=_SMOOTH_TOLERANCE).fits(
        rng.permutation(points)
    )
    blocks, is_watched = find_blocks(rng, structure, fits[0]), np.ones(structure.batches.size, bool)
    are_all_found = True
    if blocks is not None and not structure.batches.num_totals:
        blocks, are_all_found = find_rivals(rng, structure, blocks, fits)
        is_watched = blocks.by_variable(structure) < 0
    if are_all_found and is_watched.any():
        are_all_found = not has_distant_mode(rng, structure, fits[0], is_watched)
    return pilot._replace(blocks=blocks, covers_all_modes=are_all_found)


def _with_modes_of(pilot: Pilot, other: Pilot) -> Pilot:
    """With the modes that the latents have round another peak of θ."""
    covers_all_modes, blocks = pilot.covers_all_modes and other.covers_all_modes, pilot.blocks
    if other.blocks is not None and other.blocks.rivals:
        own = blocks.rivals if blocks else ()
        rivals = (*own, *other.blocks.rivals)
        blocks = dataclasses.replace(blocks, rivals=rivals) if blocks and own else other.blocks
    return pilot._replace(blocks=blocks, covers_all_modes=covers_all_modes)


def _recentred(rng: np.random.Generator, pilot: Pilot, correction: Correction) -> Pilot:
    """Moved to the mode of the corrected marginal, if Laplace's is biased."""

    weigh, weigh_smoothly = Weigher(correction), Weigher(correction, shares_noise=True)
    errors = np.array(
        [
            np.concatenate([weigh(rng, fit) - fit.log_marginal for fit in pilot.fits])
            for _ in range(2)
        ]
    )
    if (errors := errors[:, np.isfinite(errors).all(axis=0)]).shape[1] < 2:
        return pilot
    pilot = pilot._replace(bias=float(np.median(errors)))
    # What two independent estimates share is the part that varies with θ.
    if not np.cov(errors)[0, 1] > _BIAS_WORTH_A_CLIMB**2:
        return pilot
    seed = rng.integers(2**63)

    def smooth_estimate(fit: Fit) -> np.ndarray:
        return weigh_smoothly(np.random.default_rng(seed), fit)

    first = pilot.expansion._replace(value=-np.inf)
    corrected = LaplaceMarginal(pilot.structure, [first], _RECENTRING, smooth_estimate)
    end = maximize(corrected, first.theta[None], max_steps=6, tolerance=0.5).select(0)
    if not (end.concave and np.isfinite(end.value)):
        return pilot
    peak = pilot.peak._replace(position=end.position, factor=triangular_factor(principal_axes(end)))
    expansion = corrected.expansion_at(np.asarray(end.position))
    fits = _pilot(rng, pilot.structure, peak, expansion).fits
    level = float(
        Fitter(pilot.structure, (expansion,), _SMOOTH_TOLERANCE, False)
        .fits(expansion.theta[None])[0]
        .log_marginal[0]
    )
    bias = float(end.value) - level
    return pilot._replace(
        peak=peak, expansion=expansion._replace(value=level), fits=fits, bias=bias
    )


def _best_trial(
    rng: np.random.Generator, pilot: Pilot, region: Region, rough: Trial, has_one_peak: bool
) -> tuple[Shortcut | None, Trial]:
    """The best correction, and any shortcut to the fits that goes with it."""
    best, chosen, cost = rough, None, pilot.structure.fit_cost
    for shortcut in _shortcuts(rng, pilot, region, has_one_peak):
        fitter = dataclasses.replace(pilot.fitter, shortcut=shortcut)
        fits, price = fitter.priced_fits(region.draw(rng, pilot.num_fits))
        # Exact fits have no noise, so no correction will beat them.
        if pilot.structure.is_quadratic:
            trials = Trials(rng, fits, price, pilot.structure.batches.meter)
            if (trial := trials.attempt(rough.correction)).variance < _HARMLESS:
                return shortcut, trial
        elif (trial := _choose(rng, pilot, fits, price, rival=best)).rank < best.rank:
            best, chosen = trial, shortcut
            if best.variance < QUIET:
                return chosen, best
    if pilot.fits and Trial(rough.correction, 0.0, cost + 1).rank < best.rank:
        exact = _choose(rng, pilot, pilot.fits, cost, rival=best)
        if exact.rank < best.rank:
            return None, exact
    return chosen, best


def _shortcuts(
    rng: np.random.Generator, pilot: Pilot, region: Region, has_one_peak: bool
) -> Iterator[Shortcut]:
    """Each is made only if those before it leave something to gain."""
    structure = pilot.structure
    can_freeze = (
        structure.fit_cost > _GAIN_WORTH_A_TRIAL * Frozen.cost_for(structure) and has_one_peak
    )
    if not (can_freeze or pilot.peak.regular):
        return
    fitter = dataclasses.replace(pilot.fitter, tolerance=_SMOOTH_TOLERANCE)
    (centre,) = fitter.fits(region.centre[None])
    if is_first := can_freeze and (region.is_wide or not pilot.peak.regular):
        yield Frozen(fitter, centre)
    if not pilot.peak.regular:  # its widths are no guide to a polynomial's region
        return
    size = len(centre.factor.lower) + len(centre.factor.core) ** 2
    for is_shared in (True, False) if size > _LARGE_FACTOR * structure.batches.size else (False,):
        if (fitting := region.affordable(without_lower(centre) if is_shared else centre)) is None:
            continue
        points = fitting.draw(rng, fitting.num_points(structure.batches.grain))
        # A few batches at a time, since all of them might not fit in memory.
        step = _BATCHES_AT_ONCE * structure.batches.width
        parts = np.split(points, range(step, len(points), step))
        fits = itertools.chain.from_iterable(map(fitter.fits, parts))
        shared = centre.factor if is_shared else None
        if (
            interpolant := Interpolant.through(fitting, fits, structure.fit_cost, shared)
        ) is not None:
            yield interpolant
    if can_freeze and not is_first:
        yield Frozen(fitter, centre)


def _choose(
    rng: np.random.Generator,
    pilot: Pilot,
    fits: list[Fit],
    fit_cost: float,
    least_cost: float = 0.0,
    rival: Trial | None = None,
) -> Trial:
    def reshape(shifted: Shifted) -> Shapes | None:
        if pilot.blocks is None:
            return None
        (centre,) = pilot.fitter.fits(pilot.expansion.theta[None])
        region = Region(np.asarray(pilot.peak.position), np.asarray(pilot.peak.factor))
        is_determined = region.num_points(1) <= sum(len(fit.converged) for fit in fits)
        region = region._replace(is_quadratic=is_determined)
        return measure_shapes(shifted, pilot.blocks, centre, fits, region)

    trials = Trials(rng, fits, fit_cost, pilot.structure.batches.meter, least_cost, rival)
    return choose_correction(pilot.structure, trials, pilot.blocks, reshape, QUIET)
