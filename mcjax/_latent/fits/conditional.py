"""The Laplace fit of u given θ, for a batch of θ at once, by a safeguarded Newton method.

A step that fails is tried again with λ·g² added to the Hessian's diagonal, for the gradient g.
That holds back only the coordinates which are far from their mode, whatever their units, and
vanishes as they arrive.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from mcjax._engine.arrays import set_at
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.batches import Curvature
from mcjax._latent.linalg.factor import Factor

MOST_STEPS = 60
_PATIENCE = 4  # steps that gain next to nothing, as at a kink
_LONGEST_LAST_STEP = 1.5  # standard deviations in any coordinate, since it is taken on trust
_HOPELESS = 60.0  # nats below the floor, after which a draw is not worth more steps
# Newton's method descends an exponential wall by one nat of its argument a step. A draw that is
# still this far down after so many steps has been put on one by its θ.
_CRAWLING, _ABYSS = 4, 300.0
_EXACT_ROUNDING = 1e-6  # nats; an ill-conditioned Hessian may multiply it by thousands
_FEW_MOVING = 0.6  # of a batch; with fewer it pays to pick them out
_HOLDING = 1e4  # times a diagonal entry


class Fit(NamedTuple):
    """Gaussians for u, each given one θ. Every array ends in the batch."""

    theta: np.ndarray
    mean: np.ndarray
    factor: Factor
    log_marginal: np.ndarray  # of θ, by Laplace's approximation; −inf if there is no density
    converged: np.ndarray
    least_pivot: np.ndarray | float = 1.0  # over its diagonal entry; less means more cancellation
    is_cut_off: np.ndarray | bool = False  # still on its way after the last step

    def repeated(self, count: int) -> "Fit":
        """One fit, as a batch."""
        return jax.tree.map(lambda field: np.repeat(field, count, axis=-1), self)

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
    floor: np.ndarray | float = -np.inf,
    max_steps: int = MOST_STEPS,
    is_held: np.ndarray | None = None,
    is_still: np.ndarray | None = None,
) -> Fit:
    """Climb from `start` (n, batch) or, where that has no density, from `safe_start`.

    Args:
        structure: That of the Hessian.
        theta: (d, batch).
        start: Such as an extrapolation of earlier modes.
        safe_start: Such as one of them.
        tolerance: The Newton decrement at which to take one last step, and stop.
        floor: A θ whose marginal is plainly far below this is left unfinished, with no density.
        max_steps: The most Newton steps.
        is_held: (n,), separators that are given, so that the fit is of the rest alone.
        is_still: (n,), those and any whole blocks that are to stay where they start.
    """
    curvature, epsilon = structure.hessian.at(theta), structure.batches.epsilon
    u, here = start, curvature(start)
    if not (usable := _is_usable(here)).all():
        u = np.where(usable, start, safe_start)
        here = curvature(u)
    alive = _is_usable(here)
    damping, ridge, idle = np.zeros((3, len(alive)))
    for number in range(max_steps):
        extra = None if is_held is None else holding(is_held, here)
        if damping.any() or ridge.any():
            extra = _ridge(here, ridge, is_held) + damping * here.gradient.astype(np.float64) ** 2
        factor = structure.factorise(here, extra)
        white = structure.whiten(factor, here.gradient)
        if is_still is not None:
            white[is_still[structure.elimination.schedule.order]] = 0.0
        decrement, longest = (white**2).sum(axis=0), np.abs(white).max(axis=0)
        step, resolution = structure.colour(factor, white), 16 * epsilon * np.abs(here.value)
        is_close = (decrement < np.maximum(tolerance, resolution)) & (longest < _LONGEST_LAST_STEP)
        if structure.is_quadratic:  # any step is exact, unless its gain would drown in rounding
            is_close |= factor.is_concave & (decrement * epsilon < _EXACT_ROUNDING)
        converged = alive & is_close & (damping * longest**2 < 0.1)
        fit = Fit(theta, u + np.where(converged, step, 0.0), factor, here.value, converged)
        best_case = here.value + decrement + fit.log_normalizer
        is_hopeless = (damping == 0) & (best_case < floor - _HOPELESS)
        if number >= _CRAWLING:
            is_hopeless |= best_case - decrement < floor - _ABYSS
        moving = alive & ~converged & ~is_hopeless & (idle < _PATIENCE)
        if structure.is_quadratic:  # no step could make it concave
            moving &= factor.is_concave
        if not moving.any():
            break
        # A dense core has no pivots to mend, so one that is not concave gets a ridge.
        failed = moving & ~np.isfinite(decrement)
        ridge = np.where(failed, np.maximum(8 * ridge, 1e-3), np.where(moving, ridge / 2, ridge))
        trial = np.where(moving & ~failed, u + step, u)
        if structure.batches.is_padded or moving.mean() > _FEW_MOVING:
            there = curvature(trial)
        else:
            some = structure.hessian.at(theta[:, moving])(np.ascontiguousarray(trial[:, moving]))
            there = Curvature(
                *(set_at(a, (..., moving), b) for a, b in zip(here, some, strict=True))
            )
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
        factor = structure.factorise(here, _ridge(here, ridge, is_held))
        fit = fit._replace(factor=factor)
    log_marginal = here.value + np.where(converged, decrement / 2, 0.0) + fit.log_normalizer
    log_marginal = np.where(alive & (converged | ~is_hopeless), log_marginal, -np.inf)
    return fit._replace(
        log_marginal=log_marginal,
        least_pivot=_least_pivot(structure, fit.factor, here),
        is_cut_off=moving,
    )


def fit_in_closed_form(structure: Structure, theta: np.ndarray) -> Fit:
    """Of a quadratic, by one step from zero."""
    assert structure.hessian.closed_form is not None
    here = structure.hessian.closed_form(theta)
    factor = structure.factorise(here)
    white = structure.whiten(factor, here.gradient)
    height = here.value + (white**2).sum(axis=0) / 2
    fit = Fit(theta, structure.colour(factor, white), factor, height, factor.is_concave)
    log_marginal = np.where(np.isfinite(height), height + fit.log_normalizer, -np.inf)
    return fit._replace(
        log_marginal=log_marginal, least_pivot=_least_pivot(structure, factor, here)
    )


def _least_pivot(structure: Structure, factor: Factor, here: Curvature) -> np.ndarray:
    widths = structure.widths(factor)
    return 1 / (widths**2 * np.abs(here.entries[: len(widths)])).max(axis=0)


def rough_tolerance(structure: Structure) -> float:
    """A Newton decrement at which the Hessian misfits far less than the Gaussian itself."""
    return 0.5 + 0.02 * structure.batches.size


def holding(is_held: np.ndarray, here: Curvature) -> np.ndarray:
    """An addition to the diagonal that keeps the held part of a Hessian concave."""
    return _HOLDING * is_held[:, None] * np.abs(here.entries[: len(is_held)])


def _ridge(here: Curvature, ridge: np.ndarray, is_held: np.ndarray | None) -> np.ndarray:
    extra = ridge * np.abs(here.entries[: len(here.gradient)])
    return extra if is_held is None else extra + holding(is_held, here)


def _is_usable(curvature: Curvature) -> np.ndarray:
    total = curvature.value + curvature.gradient.sum(axis=0) + curvature.entries.sum(axis=0)
    return np.isfinite(total)
