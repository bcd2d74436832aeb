"""Conditional fits by one Newton step from the centre, with only the Hessian's diagonal renewed.

With centred effects and plenty of data, θ changes little else. One product with the Hessian then
gives that change, however many the whole of it would take, and however far a scale has moved.
"""

import numpy as np

from mcjax._engine.arrays import epsilon
from mcjax._latent.analysis.structure import Curvature, Structure
from mcjax._latent.fits.conditional import Fit
from mcjax._results.policy import ROUNDING_LIMIT


class Frozen:
    """A `Shortcut` from `centre`, which is one fit."""

    cost = 3.0

    def __init__(self, structure: Structure, centre: Fit) -> None:
        self._structure, self._mode = structure, centre.mean
        self._curvature = structure.curvature(centre.theta, centre.mean)
        self._row_sums = self._at(centre.theta)[2]

    def covers(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), bool)

    def __call__(self, theta: np.ndarray) -> Fit | None:
        structure, (value, gradient, row_sums) = self._structure, self._at(theta)
        curvature = Curvature(*(np.repeat(part, len(value), -1) for part in self._curvature))
        factor = structure.factorise(curvature, row_sums - self._row_sums)
        white = structure.whiten(factor, gradient)
        gain, is_concave = (white**2).sum(axis=0) / 2, np.asarray(factor.is_concave)
        # Where a scale has all but vanished, the height is a difference of two vast numbers.
        height, is_precise = value + gain, epsilon() * gain < ROUNDING_LIMIT
        if not (is_concave & is_precise & np.isfinite(height)).all():
            return None
        fit = Fit(theta, self._mode + structure.colour(factor, white), factor, height, is_concave)
        return fit._replace(log_marginal=height + fit.log_normalizer)

    def _at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, the gradient and the sums of the negative Hessian's rows."""
        every_column = np.zeros((1, theta.shape[1]), np.int32)
        modes = np.repeat(self._mode, theta.shape[1], axis=1)
        (found,) = self._structure.batches.derivatives(theta, modes, every_column)
        return found.value, found.gradient, found.products[0, : len(self._mode)]
