"""Unbiased estimates of the marginal: a way to fit the latents, and a way to correct the fit."""

import dataclasses

import numpy as np

from mcjax._engine.arrays import float_dtype
from mcjax._latent.corrections.choice import Trial
from mcjax._latent.corrections.contract import Noise
from mcjax._latent.corrections.tails import MOST_TAILS, HeavyTails
from mcjax._latent.fits.conditional import Fit
from mcjax._latent.fits.fitter import Fitter
from mcjax._objectives.draws import Round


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
        structure, seed = self.fitter.structure, rng.integers(2**63)
        log_estimates = np.empty(len(points))
        latents = np.empty((len(points), structure.batches.size), float_dtype())

        def correct(rows: np.ndarray, fit: Fit) -> None:
            # Each batch has its own stream, so the order of the threads plays no part.
            noise = Noise(np.random.default_rng([seed, rows[0]]), len(rows))
            u, log_weights = self.tails.correct(self.trial.correction, fit, noise)
            if self.is_resolvable:
                is_resolved = structure.resolves(fit.factor, fit.mean)
                log_weights = np.where(is_resolved, log_weights, fit.log_marginal)
            log_estimates[rows] = np.where(fit.log_marginal != -np.inf, log_weights, -np.inf)
            latents[rows] = u.T

        self.fitter.map(correct, points)
        return Round(points, log_estimates, (latents,))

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
