"""Conditional fits by one Newton step from the centre, with most of the Hessian kept from there.

It holds however far a scale has moved, where a polynomial would not.
"""

import numpy as np

from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Fit
from mcjax._results.policy import ROUNDING_LIMIT


class Frozen:
    """A `Shortcut` from `centre`, which is one fit."""

    def __init__(self, structure: Structure, centre: Fit) -> None:
        self._structure, self._mode, self.cost = structure, centre.mean, self.cost_for(structure)
        self._curvature = structure.hessian.frozen(centre.theta, centre.mean)

    @staticmethod
    def cost_for(structure: Structure) -> float:
        return structure.hessian.frozen_cost + structure.factor_cost

    def covers(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), bool)

    def __call__(self, theta: np.ndarray) -> Fit | None:
        structure, here = self._structure, self._curvature(theta)
        factor = structure.factorise(here)
        white = structure.whiten(factor, here.gradient)
        gain, is_concave = (white**2).sum(axis=0) / 2, np.asarray(factor.is_concave)
        # Where a scale has all but vanished, the height is a difference of two vast numbers.
        height, is_precise = here.value + gain, structure.batches.epsilon * gain < ROUNDING_LIMIT
        if not (is_concave & is_precise & np.isfinite(height)).all():
            return None
        fit = Fit(theta, self._mode + structure.colour(factor, white), factor, height, is_concave)
        return fit._replace(log_marginal=height + fit.log_normalizer)
