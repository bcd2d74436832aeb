"""Conditional fits by one Newton step from the centre, with most of the Hessian kept from there.

It holds however far a scale has moved, where a polynomial would not.
"""

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Fit
from mcjax._results.policy import ROUNDING_LIMIT


class Frozen:
    """A `Shortcut` from `centre`, which is one fit."""

    def __init__(self, structure: Structure, centre: Fit) -> None:
        self._structure, self._mode, self.cost = structure, centre.mean, self.cost_for(structure)
        self._curvature = structure.hessian.frozen(
            np.asarray(centre.theta), np.asarray(centre.mean)
        )

    @staticmethod
    def cost_for(structure: Structure) -> float:
        return structure.hessian.frozen_cost + structure.factor_cost

    def covers(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), bool)

    def __call__(self, theta: Array) -> Fit:
        structure, here = self._structure, self._curvature(theta)
        factor = structure.factorise(here)
        white = structure.whiten(factor, here.gradient)
        gain = (white**2).sum(axis=0) / 2
        # Where a scale has all but vanished, the height is a difference of two vast numbers.
        height, is_precise = here.value + gain, structure.batches.epsilon * gain < ROUNDING_LIMIT
        is_sound = factor.is_concave & is_precise & namespace(height).isfinite(height)
        fit = Fit(theta, self._mode + structure.colour(factor, white), factor, height, is_sound)
        return fit._replace(log_marginal=height + fit.log_normalizer, num_steps=1)
