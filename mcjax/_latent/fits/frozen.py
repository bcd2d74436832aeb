"""Conditional fits by one Newton step from the centre, with most of the Hessian kept from there.

It holds however far a scale has shrunk, where a polynomial would not. As a scale grows, an effect
with few data may wander to where its curvature is quite another, so that reach is measured.
"""

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Fit
from mcjax._latent.fits.fitter import Fitter
from mcjax._results.policy import ROUNDING_LIMIT

_STATIONS = np.array([0.75, 1.5, 3.0])  # nats along a log scale, at which it is checked
_TOO_NARROW = 1.25  # at √2, the weights of a Gaussian latent would have no variance
_NO_MASS = 15.0  # nats below the centre, where no error matters


class Frozen:
    """A `Shortcut` from `centre`, which is one of the fits that `exact` makes."""

    def __init__(self, exact: Fitter, centre: Fit) -> None:
        structure = exact.structure
        self._structure, self._mode, self.cost = structure, centre.mean, self.cost_for(structure)
        self._curvature = structure.hessian.frozen(
            np.asarray(centre.theta), np.asarray(centre.mean)
        )
        self._centre = np.asarray(centre.theta)[:, 0]
        self._sides, self._reaches = self._measure_reaches(exact, float(centre.log_marginal[0]))

    def _measure_reaches(self, exact: Fitter, top: float) -> tuple[np.ndarray, np.ndarray]:
        """Both ways along each log scale, and the last station on each at which it is right."""
        batches = self._structure.batches
        is_log = (batches.space.is_transformed | batches.partition.is_scale)[~batches.is_latent]
        sides = np.vstack([sign * np.eye(len(self._centre))[is_log] for sign in (1, -1)])
        points = np.vstack([self._centre + station * sides for station in _STATIONS])
        is_wrong = np.zeros(len(points), bool)

        def compare(rows: np.ndarray, fit: Fit) -> None:
            true, own = (self._structure.widths(x.factor) for x in (fit, self(points[rows].T)))
            is_narrow = (true > _TOO_NARROW * own).any(axis=0)
            is_wrong[rows] = (fit.log_marginal > top - _NO_MASS) & is_narrow

        exact.map(compare, points)
        before = np.append(_STATIONS[0] / 2, _STATIONS[:-1])[:, None]
        return sides, np.where(is_wrong.reshape(len(_STATIONS), -1), before, np.inf).min(axis=0)

    @staticmethod
    def cost_for(structure: Structure) -> float:
        return structure.hessian.frozen_cost + structure.factor_cost

    def covers(self, points: np.ndarray) -> np.ndarray:
        return ((points - self._centre) @ self._sides.T <= self._reaches).all(axis=1)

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
