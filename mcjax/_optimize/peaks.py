"""Measuring the neighbourhood of a peak by evaluating the density, not by trusting its Hessian."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcjax._distributions.multivariate import log_determinant
from mcjax._engine.arrays import (
    Array,
    epsilon,
    float_dtype,
    invert_lower,
    matmul,
    namespace,
    triangular_factor,
)
from mcjax._optimize.newton import Ascent, Differentiable, curvature_floor
from mcjax._optimize.surface import Surface

# A Gaussian drops half a nat in one standard deviation. Within this range its width stands.
_LEAST_DROP, _MOST_DROP = 0.1, 2.5
_MOST_RESCALINGS = 48
_CLEARANCE = 3.0  # standard deviations round a true peak, within which nearly all its mass lies
_NARROWEST = 1e-100  # of a factor, so that it has an inverse whose square is finite
SAME_PEAK = 1.0  # the squared distance, in standard deviations, within which ends are on one peak
NEGLIGIBLE = 20.0  # nats of mass below the best peak
LOG_SCALE_RANGE = 30.0  # a density that is level over a factor of 10¹³ counts as flat


def principal_axes(ascent: Ascent) -> Array:
    """A with A·Aᵀ = Σ: its columns are one standard deviation long."""
    xp = namespace(ascent.axes)
    stiffness = xp.maximum(xp.abs(ascent.curvatures), curvature_floor())
    return ascent.axes / xp.sqrt(stiffness)[..., None, :]


def laplace_log_evidence(value: Array | float, factor: Array) -> Array:
    return value + log_determinant(factor) + factor.shape[-1] / 2 * math.log(2 * math.pi)


def drops(objective: Differentiable, position: Array, value: Array, offsets: Array) -> Array:
    """How far the log-density falls at ± each row of `offsets`, as (2, n). NaN is a cliff."""
    xp = namespace(position)
    values = objective.values(position[None] + xp.concatenate([offsets, -offsets]))
    return xp.where(xp.isnan(values), np.inf, value - values).reshape(2, -1)


def finite_values(objective: Differentiable, points: Array) -> Array:
    """Log-densities of points (n, dim), with −inf for any that is not finite."""
    values = objective.values(points)
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, -np.inf)


class Gaussians(NamedTuple):
    """Unnormalised Gaussians on K peaks, heaviest first."""

    positions: Array  # (K, dim)
    values: Array  # (K,), of the log-density there
    factors: Array  # (K, dim, dim), lower triangular

    @classmethod
    def on(cls, peaks: Sequence["Peak"]) -> "Gaussians":
        return cls(*(np.array(field) for field in zip(*(peak[:3] for peak in peaks), strict=True)))

    def explain(self, points: Array) -> Array:
        """The highest log-density that any of them predicts at points (n, dim)."""
        xp, whiteners = namespace(points), invert_lower(self.factors)
        highest = xp.full_like(points[:, 0], -np.inf)
        for k in range(len(self.values)):
            white = matmul(points - self.positions[k][None], whiteners[k].T)
            highest = xp.maximum(highest, self.values[k] - (white**2).sum(axis=1) / 2)
        return highest


class Peak(NamedTuple):
    """Where an ascent ended, with the width of the density round it."""

    position: Array
    value: float
    factor: Array  # lower triangular; like the Cholesky factor of Laplace's covariance
    regular: bool  # a smooth maximum, whose Hessian gave the width
    flat_direction: Array | None  # a line along which the density never falls

    @property
    def log_mass(self) -> float:
        return float(laplace_log_evidence(self.value, self.factor))

    @property
    def is_spike(self) -> bool:
        """Whether it narrows to the limit of precision, as the neck of a funnel does."""
        if self.regular or self.flat_direction is not None:
            return False
        resolution = 1000 * epsilon() * np.abs(self.position) + 1e-15
        return bool(np.any(np.diagonal(self.factor) < resolution))


def measure_peak(objective: Surface, end: Ascent) -> Peak:
    """Rescale each principal axis until the density drops along it as a Gaussian's would."""
    axes = principal_axes(end).T
    curved = end.curvatures > curvature_floor()
    # Further out than this, rounding in the direction itself would produce a drop.
    farthest = np.log(64 * np.maximum(np.abs(end.curvatures) / curvature_floor(), 1.0) ** 0.5)
    # But a very stiff point makes every axis short, and "endless" must be far in any units.
    length = np.abs(axes / (1 + np.abs(end.position))).max(axis=1)
    farthest = np.maximum(farthest, np.log(100 / length))
    # On a log scale, floating point ends long before that.
    on_log_scale = np.abs(axes * objective.space.is_transformed).max(axis=1)
    farthest = np.minimum(farthest, np.log(LOG_SCALE_RANGE / on_log_scale))
    # And on any scale, where a square overflows, which would pass for the edge of the support.
    farthest = np.minimum(
        farthest, np.log(np.finfo(float_dtype()).max ** 0.4 / np.abs(axes).max(axis=1))
    )
    stretch = np.minimum(farthest, 0.0)  # in logs, and bracketed by the next two
    short, long = stretch - np.inf, stretch + np.inf
    falls = np.zeros((2, len(axes)))
    unsettled = np.ones(len(axes), bool)
    for _ in range(_MOST_RESCALINGS):
        offsets = np.exp(stretch[unsettled, None]) * axes[unsettled]
        falls[:, unsettled] = drops(objective, end.position, end.value, offsets)
        gentler = falls.min(axis=0)
        # In a corner of the support both sides are cliffs, and the curvature is the best guide.
        cornered = curved & (gentler == np.inf) & (stretch < -3)
        short = np.where(gentler < _LEAST_DROP, stretch, short)
        long = np.where((gentler > _MOST_DROP) & ~cornered, stretch, long)
        unsettled &= ((short == stretch) | (long == stretch)) & (long - short > 0.5)
        unsettled &= short < farthest
        if not unsettled.any():
            break
        guess = np.where(short == -np.inf, long - 1.5, np.where(long == np.inf, short + 1.5, 0.0))
        guess = np.where(np.isfinite(short + long), (short + long) / 2, guess)
        stretch = np.where(unsettled, np.minimum(guess, farthest), stretch)

    axes = np.exp(stretch[:, None]) * axes
    endless = short >= farthest
    gentle_side = np.where(falls[0] <= falls[1], 1.0, -1.0)
    regular = bool(end.at_smooth_peak and np.all(np.abs(stretch) < 2))
    if regular and objective.blur:  # where its precision ends, rounding makes peaks on any slope
        around = end.position + _CLEARANCE * np.vstack([axes, -axes])
        regular = not np.isnan(objective.values(around)).any()
    level = list((gentle_side[:, None] * axes)[endless])
    # Separable data leave a flat cone, which the axes can miss but the way out from 0 cannot.
    outwards = 100 * end.position * ~objective.space.is_transformed
    is_out = not regular and np.abs(outwards).max() > 100
    if is_out and drops(objective, end.position, end.value, outwards[None])[0, 0] < _LEAST_DROP:
        level.append(outwards)
    across = axes[~endless]
    flat = next((d for d in level if keeps_its_width(objective, end.position + d, across)), None)
    axes[endless] = end.axes.T[endless] * (100.0 if flat is not None else 1.0)
    factor = np.array(triangular_factor(axes.T))
    # Deep in a funnel's neck the axes are parallel to within rounding.
    np.fill_diagonal(factor, np.maximum(np.diagonal(factor), _NARROWEST))
    return Peak(end.position, float(end.value), factor, regular, flat)


def keeps_its_width(objective: Differentiable, far: Array, across: Array) -> bool:
    """Tells an endless slab, whose mass is infinite, from the endless neck of a funnel."""
    value = objective.values(far[None])
    # In a neck narrower than the precision, the least change to some coordinate is a cliff.
    nudges = np.diag(8 * epsilon() * np.abs(far) + 1e-18)
    falls = drops(objective, far, value, np.concatenate([across, nudges]))
    return bool(np.isfinite(value[0]) and np.all(falls.min(axis=0) < 100))
