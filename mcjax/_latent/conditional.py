"""The Laplace fit of u given θ, for a batch of θ at once, by a safeguarded Newton method.

A step that fails is tried again with λ·g² added to the Hessian's diagonal, for the gradient g.
That holds back only the coordinates which are far from their mode, whatever their units, and
vanishes as they arrive.
"""

import math
from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import epsilon
from mcjax._latent.factor import Factor
from mcjax._latent.structure import Curvature, Structure

_MOST_STEPS = 60
_PATIENCE = 4  # steps that gain next to nothing, as at a kink
_LONGEST_LAST_STEP = 1.5  # standard deviations in any coordinate, since it is taken on trust
_HOPELESS = 60.0  # nats below the floor, after which a draw is not worth more steps


class Fit(NamedTuple):
    """Gaussians for u, each given one θ. Every array ends in the batch."""

    theta: np.ndarray
    mean: np.ndarray
    factor: Factor
    log_marginal: np.ndarray  # of θ, by Laplace's approximation; −inf if there is no density
    converged: np.ndarray

    @property
    def log_normalizer(self) -> np.ndarray:
        """What turns exp(−|ε|²/2) into the density of u, by division."""
        log_volume = np.asarray(self.factor.log_volume, np.float64)
        return log_volume + len(self.mean) / 2 * math.log(2 * math.pi)


def fit_conditional(
    structure: Structure,
    theta: np.ndarray,
    start: np.ndarray,
    safe_start: np.ndarray,
    tolerance: float,
    floor: float = -np.inf,
    max_steps: int = _MOST_STEPS,
) -> Fit:
    """Climb from `start` (n, width) or, where that has no density, from `safe_start`.

    Args:
        structure: That of the Hessian.
        theta: (d, width).
        start: Such as an extrapolation of earlier modes.
        safe_start: Such as one of them.
        tolerance: The Newton decrement at which to take one last step, and stop.
        floor: A θ whose marginal is plainly far below this is left as it is.
        max_steps: The most Newton steps.
    """
    u, here = start, structure.curvature(theta, start)
    if not (usable := _is_usable(here)).all():
        u = np.where(usable, start, safe_start)
        here = structure.curvature(theta, u)
    alive = _is_usable(here)
    damping, ridge, idle = np.zeros((3, len(alive)))
    for _ in range(max_steps):
        extra = None
        if damping.any() or ridge.any():
            extra = damping * here.gradient.astype(np.float64) ** 2 + ridge * np.abs(
                here.entries[: len(u)]
            )
        factor = structure.factorise(here, extra)
        white = structure.whiten(factor, here.gradient)
        decrement, longest = (white**2).sum(axis=0), np.abs(white).max(axis=0)
        step, resolution = structure.colour(factor, white), 16 * epsilon() * np.abs(here.value)
        is_close = (decrement < np.maximum(tolerance, resolution)) & (longest < _LONGEST_LAST_STEP)
        converged = alive & is_close & (damping * longest**2 < 0.1)
        fit = Fit(theta, u + np.where(converged, step, 0.0), factor, here.value, converged)
        best_case = here.value + decrement + fit.log_normalizer
        is_hopeless = (damping == 0) & (best_case < floor - _HOPELESS)
        moving = alive & ~converged & ~is_hopeless & (idle < _PATIENCE)
        if not moving.any():
            break
        # A dense core has no pivots to mend, so one that is not concave gets a ridge.
        failed = moving & ~np.isfinite(decrement)
        ridge = np.where(failed, np.maximum(8 * ridge, 1e-3), np.where(moving, ridge / 2, ridge))
        trial = np.where(moving & ~failed, u + step, u)
        there = structure.curvature(theta, trial)
        gain = np.where(_is_usable(there), there.value - here.value, -np.inf)
        accepted = gain >= -resolution
        idle = np.where(
            accepted & ~failed, (idle + 1) * (gain < tolerance / 4), idle + (longest < 0.05)
        )
        u, here = np.where(accepted, trial, u), there.where(accepted, here)
        relaxed = np.where(damping * longest**2 < 0.2, 0.0, damping / 4)
        tightened = np.maximum(4 * damping, 1 / np.clip(longest, 1e-3, 1e3) ** 2)
        damping = np.where(moving, np.where(accepted, relaxed, tightened), damping)
    if damping[~converged].any():  # it would make the fit too narrow
        factor = structure.factorise(here, ridge * np.abs(here.entries[: len(u)]))
        fit = fit._replace(factor=factor)
    log_marginal = here.value + np.where(converged, decrement / 2, 0.0) + fit.log_normalizer
    return fit._replace(log_marginal=np.where(alive, log_marginal, -np.inf))


def _is_usable(curvature: Curvature) -> np.ndarray:
    total = curvature.value + curvature.gradient.sum(axis=0) + curvature.entries.sum(axis=0)
    return np.isfinite(total)
