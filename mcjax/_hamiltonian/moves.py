"""Hamiltonian moves for a population of particles, tuned from the population itself."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from mcjax._engine.arrays import Array, epsilon, matmul, namespace, repeat, triangular_factor

_STEP_JITTER = 0.4  # the standard deviation of a log step size
_MOST_STEPS = 64


class Particles(NamedTuple):
    z: Array  # (n, dim)
    log_density: Array
    gradient: Array


class Metric(NamedTuple):
    """The preconditioner: particles move in the coordinates y, where z = root · y."""

    root: Array
    widest: Array  # the largest standard deviation of y
    typical_force: Array  # the median squared length of the gradient in y


def fit_metric(z: Array, gradient: Array, weights: Array) -> Metric:
    """The geometric mean of the draws' covariance and the inverse of the gradients'.

    For a Gaussian the noise of the two cancels, and this is exact from dim + 1 draws. For
    other targets it balances the widest part against the stiffest.
    """
    xp, dim = namespace(z), z.shape[1]
    live, root_weights = (weights > 0)[:, None], xp.sqrt(weights)[:, None]
    pivot = z[xp.argmax(weights)][None]
    offsets = xp.where(live, z - pivot, 0.0)
    offsets -= matmul(weights, offsets)[None]
    widths = matmul(weights, xp.abs(offsets)) + epsilon() * xp.abs(pivot[0]) + 1e-30
    scaled = _clip_rows(offsets / widths[None], weights) * root_weights
    ridge = 16 * epsilon() * xp.eye(dim)  # in case the particles have collapsed
    spread = widths[:, None] * triangular_factor(xp.concatenate([scaled, ridge]).T)

    forces = matmul(xp.where(live & xp.isfinite(gradient), gradient, 0.0), spread)
    clipped = _clip_rows(forces, weights)
    clipped = (clipped - matmul(weights, clipped)[None]) * root_weights
    stiffness, axes = xp.linalg.eigh(matmul(clipped.T, clipped))
    # Smooth densities have stiffness ≥ 1, up to noise. Less means a wall that gradients miss.
    stiffness = xp.maximum(stiffness, 0.3)
    rotation = axes * stiffness[None] ** -0.25
    force = _weighted_median((matmul(forces, rotation) ** 2).sum(axis=1), weights)
    return Metric(matmul(spread, rotation), stiffness[-1] ** 0.25, xp.maximum(force, dim / 2))


def quarter_orbit(metric: Metric, step_size: Array) -> Array:
    """The leapfrog steps that take a Gaussian to an independent point in its widest direction."""
    xp = namespace(metric, step_size)
    return xp.clip(xp.ceil(math.pi / 2 * metric.widest / step_size), 1, _MOST_STEPS)


def is_steep(metric: Metric, gradient: Array) -> Array:
    """Where the gradient (n, dim) is ten times its usual length, as in the neck of a funnel."""
    return (matmul(gradient, metric.root) ** 2).sum(axis=1) > 100 * metric.typical_force


def move(
    noise: Array,
    uniforms: Array,
    evaluate: Callable[[Array], Particles],
    particles: Particles,
    metric: Metric,
    step_size: Array,
    num_steps: Array,
) -> tuple[Particles, Array]:
    """One Hamiltonian trajectory for each particle, and its chance of acceptance, on either engine.

    Each particle draws its own step size, smaller where the gradient is steep, so that it
    can enter the neck of a funnel. The acceptance ratio allows for the chance of drawing
    the same size at the far end, which keeps the move exact. `noise` (n, dim + 1) is normal.
    """
    xp, momentum, jitter = namespace(noise), noise[:, :-1], noise[:, -1]

    def force_on(point: Particles) -> Array:
        return matmul(xp.where(xp.isfinite(point.gradient), point.gradient, 0.0), metric.root)

    def log_shrinkage(force: Array) -> Array:
        return -xp.log(0.75 + 0.25 * (force**2).sum(axis=1) / metric.typical_force) / 2

    force = force_on(particles)
    log_size = log_shrinkage(force) + _STEP_JITTER * jitter
    size = step_size * xp.exp(log_size)[:, None]

    def leapfrog(state: tuple[Particles, Array, Array]) -> tuple[Particles, Array, Array]:
        point, velocity, force = state
        velocity = velocity + size / 2 * force
        point = evaluate(point.z + matmul(size * velocity, metric.root.T))
        force = force_on(point)
        return point, velocity + size / 2 * force, force

    end, velocity, force = repeat(num_steps, leapfrog, (particles, momentum, force))
    return_jitter = (log_size - log_shrinkage(force)) / _STEP_JITTER
    log_ratio = (
        (end.log_density - particles.log_density)
        + (momentum**2 - velocity**2).sum(axis=1) / 2
        + (jitter**2 - return_jitter**2) / 2
    )
    valid = xp.isfinite(end.log_density) & ~xp.isnan(log_ratio)
    chance = xp.where(valid, xp.exp(xp.minimum(log_ratio, 0.0)), 0.0)
    accepted = uniforms < chance
    moved = jax.tree.map(
        lambda new, old: xp.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, old),
        end,
        particles,
    )
    return moved, chance


def _weighted_median(values: Array, weights: Array) -> Array:
    xp = namespace(values)
    order = xp.argsort(values)
    return values[order[xp.argmax(xp.cumsum(weights[order]) >= 0.5)]]


def _clip_rows(rows: Array, weights: Array) -> Array:
    """Rows cut to four times their median length, so that no outlier sets the metric."""
    xp = namespace(rows)
    peaks = xp.abs(rows).max(axis=1) + 1e-30  # squares of a stray gradient may overflow
    lengths = peaks * xp.linalg.norm(rows / peaks[:, None], axis=1)
    limit = 4 * _weighted_median(lengths, weights)
    return rows * xp.where(lengths > limit, limit / lengths, 1.0)[:, None]
