"""The Laplace fit of u given θ, for a batch of θ at once, by a safeguarded Newton method.

A step that fails is tried again with λ·g² added to the Hessian's diagonal, for the gradient g.
That holds back only the coordinates which are far from their mode, whatever their units, and
vanishes as they arrive. It runs on either engine.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from mcjax._engine.arrays import Array, Scalar, namespace, set_at, when, while_loop, widened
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

    theta: Array
    mean: Array
    factor: Factor
    log_marginal: Array  # of θ, by Laplace's approximation; −inf if there is no density
    converged: Array
    least_pivot: Array | float = 1.0  # over its diagonal entry; less means more cancellation
    is_cut_off: Array | bool = False  # still on its way after the last step
    num_steps: Array | int = 0  # that the batch took

    def repeated(self, count: int) -> "Fit":
        """One fit, as a batch."""
        return jax.tree.map(lambda field: np.repeat(field, count, axis=-1), self)

    @property
    def essentials(self) -> tuple:
        """What a correction needs, from which `Fit(*essentials)` makes it again."""
        return self[:5]

    @property
    def log_normalizer(self) -> Array:
        return _log_normalizer(self.factor)


def _log_normalizer(factor: Factor) -> Array:
    """What turns exp(−|ε|²/2) into the density of u, by division."""
    return widened(factor.log_volume) + len(factor.scales) / 2 * math.log(2 * math.pi)


class Course(NamedTuple):
    """How far to go.

    Attributes:
        tolerance: The Newton decrement at which to take one last step, and stop.
        floor: A θ whose marginal is plainly far below this is left unfinished, with no density.
        is_held: (n,), separators that are given, so that the fit is of the rest alone.
        is_still: (n,), those and any whole blocks that are to stay where they start.
    """

    tolerance: Scalar
    max_steps: int | Array = MOST_STEPS
    floor: Scalar = -np.inf
    is_held: np.ndarray | None = None
    is_still: np.ndarray | None = None


class _Position(NamedTuple):
    u: Array
    here: Curvature
    damping: Array
    ridge: Array
    idle: Array  # steps in a row that gained nothing
    num_steps: Array | int


class _Outlook(NamedTuple):
    """What the Hessian at a position says."""

    factor: Factor
    step: Array
    decrement: Array
    longest: Array  # of its white coordinates
    converged: Array
    is_hopeless: Array
    moving: Array


def fit_conditional(
    structure: Structure, theta: Array, start: Array, safe_start: Array, course: Course
) -> Fit:
    """Climb from `start` (n, batch) or, where that has no density, from `safe_start`."""
    newton, xp = _Newton(structure, theta, course), namespace(theta, start)
    here = newton.curvature(start)
    u = xp.where(usable := _is_usable(here), start, safe_start)
    here = when(~usable.all(), lambda: newton.curvature(u), here)
    alive, zeros = _is_usable(here), xp.zeros_like(here.value)

    def examined(position: _Position) -> tuple[_Position, _Outlook]:
        return position, newton.examine(position, alive)

    end, outlook = while_loop(
        lambda state: state[1].moving.any() & (state[0].num_steps < course.max_steps),
        lambda state: examined(newton.advance(*state)),
        examined(_Position(u, here, zeros, zeros, zeros, 1)),
    )
    converged, here = outlook.converged, end.here
    factor = when(  # damping would make the fit too narrow
        ((end.damping > 0) & ~converged).any(),
        lambda: structure.factorise(here, _ridge(here, end.ridge, course.is_held)),
        outlook.factor,
    )
    height = here.value + xp.where(converged, outlook.decrement / 2, 0.0) + _log_normalizer(factor)
    return Fit(
        theta,
        end.u + xp.where(converged, outlook.step, 0.0),
        factor,
        xp.where(alive & (converged | ~outlook.is_hopeless), height, -np.inf),
        converged,
        _least_pivot(structure, factor, here),
        outlook.moving,
        xp.full(len(height), end.num_steps),
    )


class _Newton:
    def __init__(self, structure: Structure, theta: Array, course: Course) -> None:
        self._structure, self._theta, self._course = structure, theta, course
        self.curvature = structure.hessian.at(theta)

    def examine(self, position: _Position, alive: Array) -> _Outlook:
        structure, (_, here, damping, ridge, idle, number) = self._structure, position
        xp, (tolerance, _, floor, is_held, is_still) = namespace(here.value), self._course
        extra = None if is_held is None else holding(is_held, here)
        if xp is not np or damping.any() or ridge.any():
            extra = _ridge(here, ridge, is_held) + (xp.sqrt(damping) * here.gradient) ** 2
        factor = structure.factorise(here, extra)
        white = structure.whiten(factor, here.gradient)
        if is_still is not None:
            white = xp.where(is_still[structure.elimination.schedule.order, None], 0.0, white)
        decrement, longest = (white**2).sum(axis=0), xp.abs(white).max(axis=0)
        is_close = decrement < xp.maximum(tolerance, self._resolution(here))
        is_close &= longest < _LONGEST_LAST_STEP
        if structure.is_quadratic:  # any step is exact, unless its gain would drown in rounding
            is_close |= factor.is_concave & (
                decrement * structure.batches.epsilon < _EXACT_ROUNDING
            )
        converged = alive & is_close & (damping * longest**2 < 0.1)
        height = here.value + _log_normalizer(factor)
        is_hopeless = (damping == 0) & (height + decrement < floor - _HOPELESS)
        is_hopeless |= (number > _CRAWLING) & (height < floor - _ABYSS)
        moving = alive & ~converged & ~is_hopeless & (idle < _PATIENCE)
        if structure.is_quadratic:  # no step could make it concave
            moving &= factor.is_concave
        step = structure.colour(factor, white)
        return _Outlook(factor, step, decrement, longest, converged, is_hopeless, moving)

    def advance(self, position: _Position, outlook: _Outlook) -> _Position:
        (u, here, damping, ridge, idle, number), xp = position, namespace(position.u)
        moving, longest = outlook.moving, outlook.longest
        # A dense core has no pivots to mend, so one that is not concave gets a ridge.
        failed = moving & ~xp.isfinite(outlook.decrement)
        ridge = xp.where(failed, xp.maximum(8 * ridge, 1e-3), xp.where(moving, ridge / 2, ridge))
        trial = xp.where(moving & ~failed, u + outlook.step, u)
        there = self._where_moving(trial, moving, here)
        gain = xp.where(_is_usable(there), there.value - here.value, -np.inf)
        accepted, is_small = gain >= -self._resolution(here), gain < self._course.tolerance / 4
        idle = xp.where(accepted & ~failed, (idle + 1) * is_small, idle + (longest < 0.05))
        relaxed = xp.where(damping * longest**2 < 0.2, 0.0, damping / 4)
        tightened = xp.maximum(4 * damping, 1 / xp.clip(longest, 1e-3, 1e3) ** 2)
        damping = xp.where(moving, xp.where(accepted, relaxed, tightened), damping)
        u, here = xp.where(accepted, trial, u), there.where(accepted, here)
        return _Position(u, here, damping, ridge, idle, number + 1)

    def _where_moving(self, trial: Array, moving: Array, here: Curvature) -> Curvature:
        if self._structure.batches.is_padded or moving.mean() > _FEW_MOVING:
            return self.curvature(trial)
        some = self._structure.hessian.at(self._theta[:, moving])(
            np.ascontiguousarray(trial[:, moving])
        )
        return Curvature(*(set_at(a, (..., moving), b) for a, b in zip(here, some, strict=True)))

    def _resolution(self, here: Curvature) -> Array:
        return 16 * self._structure.batches.epsilon * _size(here.value)


def fit_in_closed_form(structure: Structure, theta: Array) -> Fit:
    """Of a quadratic, by one step from zero."""
    assert structure.hessian.closed_form is not None
    here = structure.hessian.closed_form(theta)
    factor = structure.factorise(here)
    white = structure.whiten(factor, here.gradient)
    height = here.value + (white**2).sum(axis=0) / 2
    log_marginal = np.where(np.isfinite(height), height + _log_normalizer(factor), -np.inf)
    mean, least_pivot = structure.colour(factor, white), _least_pivot(structure, factor, here)
    return Fit(theta, mean, factor, log_marginal, factor.is_concave, least_pivot)


def rough_tolerance(structure: Structure) -> float:
    """A Newton decrement at which the Hessian misfits far less than the Gaussian itself."""
    return 0.5 + 0.02 * structure.batches.size


def holding(is_held: np.ndarray, here: Curvature) -> Array:
    """An addition to the diagonal that keeps the held part of a Hessian concave."""
    return _HOLDING * is_held[:, None] * abs(here.entries[: len(is_held)])


def _least_pivot(structure: Structure, factor: Factor, here: Curvature) -> Array:
    widths = structure.widths(factor)
    return 1 / (widths**2 * _size(here.entries[: len(widths)])).max(axis=0)


def _ridge(here: Curvature, ridge: Array, is_held: np.ndarray | None) -> Array:
    extra = ridge * _size(here.entries[: len(here.gradient)])
    return extra if is_held is None else extra + holding(is_held, here)


def _size(x: Array) -> Array:
    return namespace(x).abs(x)


def _is_usable(curvature: Curvature) -> Array:
    total = curvature.value + curvature.gradient.sum(axis=0) + curvature.entries.sum(axis=0)
    return namespace(total).isfinite(total)
