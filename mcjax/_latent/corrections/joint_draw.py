"""The cheapest corrections: one draw of all the latents at once."""

import dataclasses

import numpy as np

from mcjax._engine.arrays import Array, set_at
from mcjax._latent.corrections.contract import Noise, Shifted
from mcjax._latent.corrections.shapes import Shapes
from mcjax._latent.fits.conditional import Fit


@dataclasses.dataclass(frozen=True)
class OneDraw:
    """It is exact for a Gaussian, and enough for a few latents.

    With `shapes`, it is enough for many independent ones too.
    """

    fits: Shifted
    shapes: Shapes | None = None

    @property
    def cost(self) -> float:
        return 1.0 if self.shapes is None else 1.5

    @property
    def is_drawn_as_gaussian(self) -> np.ndarray:
        shaped = () if self.shapes is None else self.shapes.rows
        return ~np.isin(np.arange(len(self.fits.shift)), shaped)

    def __call__(self, fit: Fit, noise: Noise) -> tuple[Array, Array]:
        white = noise.normal(len(fit.mean))
        log_proposal = -(white**2).sum(axis=0) / 2
        if self.shapes is not None:
            rows = self.shapes.rows
            shaped, log_slopes = self.shapes.apply(white[rows], fit.theta)
            white, log_proposal = set_at(white, rows, shaped), log_proposal - log_slopes.sum(axis=0)
        return self.fits.weigh(fit, white, log_proposal)


class Exact(OneDraw):
    """For fits in closed form, which are the density itself and leave nothing to evaluate."""

    @property
    def cost(self) -> float:
        return 0.0

    def __call__(self, fit: Fit, noise: Noise) -> tuple[Array, Array]:
        u = self.fits.place(fit, noise.normal(len(fit.mean)))
        return u, np.where(fit.converged, fit.log_marginal, np.nan)
