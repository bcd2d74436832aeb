"""Unbiased estimates of the marginal: a way to fit the latents, and a way to correct the fit."""

import dataclasses
import functools
import math

import numpy as np

from mcjax._core.randomness import key_of
from mcjax._engine.arrays import Array, float_dtype, namespace
from mcjax._engine.backend import widest_batch
from mcjax._latent.batches import in_batches
from mcjax._latent.corrections.choice import Trial
from mcjax._latent.corrections.contract import Noise
from mcjax._latent.corrections.tails import MOST_TAILS, HeavyTails
from mcjax._latent.fits.conditional import Course, Fit, fit_conditional
from mcjax._latent.fits.fitter import Fitter, Job
from mcjax._latent.fusion import Fused
from mcjax._objectives.draws import Round

_ABOVE_EVERY_PEAK = 10.0  # nats; the search would have found a real peak that much higher


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A frozen record.

    Attributes:
        trial: The correction, with the noise and the cost that it showed.
        is_resolvable: Whether typical fits are wider than a step of floating point. Where a scale
            is tiny, draws round onto their mean and would get far too much weight. So narrow a fit
            is Gaussian, and Laplace's value serves. If typical fits are like that too, it is a
            matter for the check of rounding.
    """

    fitter: Fitter
    trial: Trial
    tails: HeavyTails
    is_resolvable: bool = True

    def __call__(self, rng: np.random.Generator, points: np.ndarray) -> Round:
        structure, seed = self.fitter.structure, int(rng.integers(2**32))
        log_estimates = np.empty(len(points))
        latents = np.empty((len(points), structure.batches.size), float_dtype())

        def correct(rows: np.ndarray, fit: Fit) -> None:
            # Each batch has its own stream, so the order of the threads plays no part.
            u, log_estimates[rows] = self._corrected(
                fit, Noise(np.random.default_rng([seed, rows[0]]), len(rows))
            )
            latents[rows] = u.T

        if structure.fused is None:
            self.fitter.map(correct, points)
        else:
            for job in self.fitter.jobs(points, None, *self._widths):
                self._on_device(seed, points, job, latents, log_estimates)
        return Round(points, log_estimates, (latents,))

    def _corrected(self, fit: Fit, noise: Noise) -> tuple[Array, Array]:
        xp = namespace(fit.mean)
        u, log_weights = self.tails.correct(self.trial.correction, fit, noise)
        if self.is_resolvable:
            is_resolved = self.fitter.structure.resolves(fit.factor, fit.mean)
            laplace = xp.where(fit.log_marginal > self._ceiling, -np.inf, fit.log_marginal)
            log_weights = xp.where(is_resolved, log_weights, laplace)
        return u, xp.where(fit.log_marginal != -np.inf, log_weights, -np.inf)

    @functools.cached_property
    def _ceiling(self) -> float:
        """An unresolved fit's height is a difference of vast numbers. Above this it is rounding."""
        highest = max(expansion.value for expansion in self.fitter.expansions)
        return highest + _ABOVE_EVERY_PEAK if highest > -np.inf else np.inf

    @functools.cached_property
    def _widths(self) -> tuple[int, int]:
        """Of a kernel with Newton's method, which few draws need beside a shortcut; and without."""
        structure, batches = self.fitter.structure, self.fitter.structure.batches
        entries = (
            structure.elimination.schedule.num_entries + batches.size * self.trial.correction.cost
        )
        widest = max(widest_batch(batches.footprint + int(entries)), batches.width)
        return batches.width if self.fitter.shortcut else widest, widest

    @functools.cached_property
    def _fused(self) -> Fused:
        return Fused(self.fitter.structure.batches.runner)

    def _on_device(
        self,
        seed: int,
        points: np.ndarray,
        job: Job,
        latents: np.ndarray,
        log_estimates: np.ndarray,
    ) -> None:
        """The fit, the noise and the correction in one launch. Only the draws come down."""
        fitter, correction, theta = self.fitter, self.trial.correction, points[job.rows].T
        count, spare = len(job.rows), math.ceil(correction.cost)
        settings = fitter.affordable_course(count, spare), np.array([seed, job.rows[0]], np.uint32)
        starts = () if job.has_shortcut else fitter.starts(theta.T, job.owners)
        width = self._widths[job.has_shortcut]
        u, log_weights, converged, steps = self._fused(
            job.has_shortcut, self._kernel, width, settings, theta, *starts
        )
        fit_cost = (
            self.trial.cost - correction.cost
            if job.has_shortcut
            else steps[0] * fitter.structure.cost
        )
        fitter.charge(count, int(steps[0]) + spare, fit_cost + correction.cost)
        latents[job.rows], log_estimates[job.rows] = u.T, log_weights
        failed = np.flatnonzero(~converged & job.has_shortcut)
        for some in (failed[own] for own in in_batches(len(failed), self._widths[0])):
            # With a stream of their own, though the shortcut's failure did not depend on its noise.
            self._on_device(
                seed ^ 1,
                points,
                Job(job.rows[some], job.owners[some], False),
                latents,
                log_estimates,
            )

    def _kernel(
        self, settings: tuple[Course, Array], theta: Array, *starts: Array
    ) -> tuple[Array, ...]:
        (course, seed), shortcut, width = settings, self.fitter.shortcut, theta.shape[1]
        if starts or shortcut is None:
            fit = fit_conditional(
                self.fitter.structure, theta, starts[0], starts[1], course._replace(floor=starts[2])
            )
        else:
            fit = shortcut(theta)
        noise = Noise(key_of(seed), width)
        return (
            *self._corrected(fit, noise),
            fit.converged,
            namespace(theta).broadcast_to(fit.num_steps, (width,)),
        )

    def allowing_for_tails(self, draws: Round) -> "Estimator | None":
        """With any new heavy tails that the heaviest `draws` lie in."""
        if self.fitter.structure.is_quadratic:
            return None
        theta, _, (latents,) = draws.heaviest(MOST_TAILS)
        tails = self.tails
        for rows, fit in self.fitter.map(lambda *batch: batch, np.asarray(theta)):
            tails = tails.including(self.trial.correction, fit, latents[rows].T)
        is_new = len(tails.forces) > len(self.tails.forces)
        return dataclasses.replace(self, tails=tails) if is_new else None
