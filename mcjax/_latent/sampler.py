"""From the modes of the marginal to weighted draws of θ and u."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import float_dtype
from mcjax._importance.adaptation import Round
from mcjax._latent.blocks import measure_shapes
from mcjax._latent.conditional import Fit
from mcjax._latent.corrections import Blocks, Correction, Noise, OneDraw, Shifted
from mcjax._latent.effort import QUIET, TOLERABLE, Trial, Trials, choose_correction
from mcjax._latent.frozen import Frozen
from mcjax._latent.guards import MOST_GUARDS, Guards
from mcjax._latent.interpolation import Interpolant, Region
from mcjax._latent.marginal import Marginal, Shortcut
from mcjax._latent.modes import MarginalMode
from mcjax._latent.outer import Drawn, Estimator, adapt_outer, draw_outer, draw_until, widened
from mcjax._latent.shapes import Shapes
from mcjax._latent.tails import Tail, first_proposal, long_tails
from mcjax._results.budget import Budget
from mcjax._results.policy import is_worth_keeping, stands_out
from mcjax._routes.contract import Task

_PILOT_FITS = 32  # enough to tell a quiet weight from a noisy one
_DRAWS_TO_SHOW = 512  # of a run that cannot succeed
_ATTEMPTS = 4
_CHEAP_RUN = 10**8  # evaluations × entries in each: a few seconds, so worth repeating for its tail
_HOPELESS_VARIANCE = 4.0  # of a log-weight; it would leave 2% of the draws, with a heavy tail
_BIAS_WORTH_A_CLIMB = 0.75  # in standard deviations; one round of adaptation mends less
_FARTHEST_PILOT = 3.0  # nats along a log scale, whose standard deviation may be much more
_SMOOTH_TOLERANCE = 0.05  # a Newton decrement, small enough for the fits to vary smoothly
_GAIN_WORTH_A_TRIAL = 3.0
_SHORTCUT_TO_BLAME = 0.7  # if exact fits leave less of the noise; a smaller drop may be chance


class Sampled(NamedTuple):
    drawn: Drawn
    trial: Trial  # the correction that made them


def pilot_fits(rng: np.random.Generator, marginal: Marginal, mode: MarginalMode) -> list[Fit]:
    """Whole batches of fits, at θ drawn round a mode."""
    width = marginal.structure.batches.width
    noise = rng.standard_normal((width * -(-_PILOT_FITS // width), len(mode.factor)))
    widest = np.where(marginal.is_transformed, _FARTHEST_PILOT, np.inf)
    points = np.asarray(mode.end.position) + np.clip(noise @ mode.factor.T, -widest, widest)
    own = marginal.varied(anchors=[mode.anchor], tolerance=marginal.rough, floor=-np.inf)
    return list(own.fits(points))


class Sampler:
    """The choice of a correction, the adaptation of a proposal for θ, and the final draws."""

    def __init__(
        self,
        task: Task,
        marginal: Marginal,
        modes: list[MarginalMode],
        fits: list[Fit],
        blocks: Blocks | None,
        budget: Budget,
    ) -> None:
        self._task, self._rng, self._budget = task, task.rng, budget
        self._modes, self._fits, self._blocks = modes, fits, blocks
        self._guards = Guards(marginal.structure)
        self._tails: list[Tail] = []
        self._batches = marginal.structure.batches
        self._marginal = marginal.varied(
            anchors=[mode.anchor for mode in modes],
            tolerance=marginal.rough,
            floor=float(modes[0].end.value),
        )

    def sample(self, is_doomed: bool) -> Sampled:
        """If the verdict `is_doomed`, a few draws only."""
        rng, budget, width = self._rng, self._budget, self._batches.width
        self._task.progress.stage("Correcting the fit")
        trial = self._best_trial()
        mixture = first_proposal(self._modes, self._tails)
        estimate = self._estimator(trial.correction)
        if is_doomed or trial.variance > _HOPELESS_VARIANCE or not budget.remaining:
            count = min(_DRAWS_TO_SHOW, max(budget.remaining, width))
            return Sampled(draw_outer(rng, estimate, mixture, count), trial)

        self._task.progress.stage("Importance sampling")
        mixture = adapt_outer(rng, estimate, mixture, trial.variance, width, budget)
        for attempts_left in reversed(range(_ATTEMPTS)):
            before, ess = budget.num_evaluations, self._task.options.ess
            drawn, mixture = draw_until(
                rng,
                estimate,
                mixture,
                ess,
                width,
                budget,
                may_restart=attempts_left > 0,
                is_wary=attempts_left < _ATTEMPTS - 1,
            )
            cost, outer = budget.num_evaluations - before, drawn.outer
            is_costly = cost * self._batches.footprint > _CHEAP_RUN
            is_kept = outer.ess >= ess and is_worth_keeping(outer.log_weights, outer.z, is_costly)
            if not attempts_left or budget.remaining < cost:
                break
            # A tail that few draws reach can hold mass and still leave the weights looking sound.
            is_guarded = self._add_guards(trial.correction, drawn, is_kept)
            if is_kept and not is_guarded:
                break
            drawn.inner.clear()  # two runs' latents might not fit in memory
            mixture = widened(mixture, outer)
            # More effort on each draw is the last resort of a run that is costly already.
            if attempts_left == 1 or not (is_guarded or is_costly):
                trial = self._mended(trial, outer)
            estimate = self._estimator(trial.correction)
        return Sampled(drawn, trial)

    def _best_trial(self) -> Trial:
        """The best correction, and with it the marginal's centre, its tails and any shortcut."""
        structure = self._marginal.structure
        # Shapes are left out, since they hold only near the centre, which may be about to move.
        trials = Trials(self._rng, self._fits, structure.cost, self._budget)
        rough = choose_correction(structure, trials, self._blocks, lambda _: None, TOLERABLE)
        self._recentre(rough.correction)
        best, mode = rough, self._modes[0]
        self._tails = long_tails(self._marginal, mode)
        fences = tuple(tail.fence for tail in self._tails)
        region = Region(np.asarray(mode.end.position), mode.factor, fences=fences)
        for shortcut in self._shortcuts(region):
            points = region.draw(self._rng, len(self._fits) * self._batches.width)
            fits = list(self._marginal.varied(shortcut=shortcut).fits(points))
            if (trial := self._choose(fits, shortcut.cost, rival=best)).rank < best.rank:
                best, self._marginal.shortcut = trial, shortcut
                if best.variance < QUIET:
                    return best
        if Trial(rough.correction, 0.0, structure.cost + 1).rank < best.rank:
            exact = self._choose(self._fits, structure.cost, rival=best)
            if exact.rank < best.rank:
                best, self._marginal.shortcut = exact, None
        return best

    def _add_guards(self, correction: Correction, drawn: Drawn, is_kept: bool) -> bool:
        """Whether the heaviest draws showed a heavy tail of the latents that had no guard yet."""
        if not isinstance(correction, OneDraw) or not stands_out(drawn.outer.weights):
            return False
        if is_kept and (correction.shapes is not None or self._guards.forces):
            return False  # its tails are allowed for already
        before, heaviest = self._guards, np.argsort(-drawn.outer.weights)[:MOST_GUARDS]
        theta = np.asarray(drawn.outer.z)[heaviest]
        for rows, fit in list(self._marginal.for_each_fit(theta, lambda *batch: batch)):
            draws = np.column_stack([drawn.inner_at(row) for row in heaviest[rows]])
            self._guards = self._guards.including(fit, draws)
        return len(self._guards.forces) > len(before.forces)

    def _mended(self, trial: Trial, draws: Round) -> Trial:
        """After a run with uneven weights, for which the noise may be as much to blame as θ.

        The correction was tried round the mode. It is tried again where the weights were heaviest,
        and if it is noisy there the shortcut goes, or else a stronger correction comes.
        """
        count = len(self._fits) * self._batches.width
        heaviest = np.asarray(draws.z)[np.argsort(-draws.weights)[:count]]

        def retried(marginal: Marginal) -> tuple[float, list[Fit]]:
            trials = Trials(self._rng, list(marginal.fits(heaviest)), 0.0, self._budget)
            return trials.attempt(trial.correction).variance, trials.fits

        (variance, fits), fit_cost = retried(self._marginal), trial.cost - trial.correction.cost
        if variance > QUIET and self._marginal.shortcut is not None:
            exact_variance, exact_fits = retried(self._marginal.varied(shortcut=None))
            if exact_variance < variance * _SHORTCUT_TO_BLAME:
                self._marginal.shortcut, fit_cost = None, self._marginal.structure.cost
                variance, fits = exact_variance, exact_fits
        trial = Trial(trial.correction, variance, fit_cost + trial.correction.cost)
        return self._choose(self._fits + fits, fit_cost, trial.cost) if variance > QUIET else trial

    def _shortcuts(self, region: Region) -> Iterator[Shortcut]:
        """Each is made only if those before it leave something to gain."""
        structure, mode = self._marginal.structure, self._modes[0]
        if not mode.end.concave or not self._budget.remaining:
            return
        own = self._marginal.varied(anchors=[mode.anchor], tolerance=_SMOOTH_TOLERANCE)
        if (fitting := region.affordable(self._fits[0])) is not None:
            fits = own.fits(fitting.draw(self._rng, fitting.num_points(self._batches.width)))
            if (interpolant := Interpolant.through(fitting, fits, structure.cost)) is not None:
                yield interpolant
        if structure.cost > _GAIN_WORTH_A_TRIAL * Frozen.cost and len(self._modes) == 1:
            yield Frozen(structure, next(own.fits(region.centre[None])))

    def _choose(
        self, fits: list[Fit], fit_cost: float, least_cost: float = 0.0, rival: Trial | None = None
    ) -> Trial:
        structure, blocks, mode = self._marginal.structure, self._blocks, self._modes[0]

        def reshape(shifted: Shifted) -> Shapes | None:
            centre = next(self._marginal.fits(mode.anchor.theta[None]))
            region = Region(np.asarray(mode.end.position), mode.factor)
            is_determined = region.num_points(1) <= len(fits) * self._batches.width
            region = region._replace(is_quadratic=is_determined)
            return blocks and measure_shapes(shifted, blocks, centre, fits, region)

        trials = Trials(self._rng, fits, fit_cost, self._budget, least_cost, rival)
        return choose_correction(structure, trials, blocks, reshape, QUIET)

    def _estimator(self, correction: Correction) -> Estimator:
        batches, resolves = self._batches, self._marginal.structure.resolves
        # Not in the trials, which would count the guards' light draws as noise.
        if self._guards.forces and isinstance(correction, OneDraw):
            correction = dataclasses.replace(correction, guards=self._guards)

        # Where a scale is tiny, draws round onto their mean and would get far too much weight. So
        # narrow a fit is Gaussian, and Laplace's value serves. If the fits at the mode are like
        # that too, it is a matter for the check of rounding.
        is_resolvable = resolves(self._fits[0].factor, self._fits[0].mean).any()

        def estimate(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_estimates = np.empty(len(theta))
            u = np.empty((len(theta), batches.size), float_dtype())
            seed = self._rng.integers(2**63)

            def correct(rows: np.ndarray, fit: Fit) -> None:
                # Each batch has its own stream, so the order of the threads plays no part.
                noise = Noise(np.random.default_rng([seed, rows[0]]), batches.width)
                drawn, log_weights = correction(fit, noise)
                if is_resolvable:
                    log_weights = np.where(
                        resolves(fit.factor, fit.mean), log_weights, fit.log_marginal
                    )
                has_density = fit.log_marginal != -np.inf
                log_estimates[rows] = np.where(has_density, log_weights, -np.inf)[: len(rows)]
                u[rows] = drawn.T[: len(rows)]

            list(self._marginal.for_each_fit(theta, correct))
            return log_estimates, u

        return estimate

    def _recentre(self, correction: Correction) -> None:
        """Move to the mode of the corrected marginal, if Laplace's is biased."""
        noise, mode = Noise(self._rng, self._batches.width), self._modes[0]
        errors = np.array(
            [[correction(f, noise)[1] - f.log_marginal for f in self._fits] for _ in range(2)]
        ).reshape(2, -1)
        # What two independent estimates share is the part that varies with θ.
        is_known = np.isfinite(errors).all(axis=0)
        if is_known.sum() < 2 or not np.cov(errors[:, is_known])[0, 1] > _BIAS_WORTH_A_CLIMB**2:
            return
        seed = self._rng.integers(2**63)

        def smooth_estimate(fit: Fit) -> np.ndarray:
            return correction(fit, Noise(np.random.default_rng(seed), 1))[1]

        corrected = self._marginal.varied(
            anchors=[mode.anchor],
            estimate=smooth_estimate,
            spacing=1.0,
            tolerance=0.01,
            floor=-np.inf,
        )
        end = corrected.climb(max_steps=6, tolerance=0.5)
        if not (end.concave and np.isfinite(end.value)):
            return
        self._modes[0] = MarginalMode(end, corrected.anchors[0])
        self._marginal.anchors[0] = corrected.anchors[0]
        self._fits = pilot_fits(self._rng, self._marginal, self._modes[0])
        self._marginal.floor = float(np.median([fit.log_marginal for fit in self._fits]))
