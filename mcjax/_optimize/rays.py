"""A cheap look for hidden modes: the density along rays from the known ones.

An evaluation costs a small fraction of an ascent, so rays can cover far more ground. Where the
density stands well above what the known peaks explain, an ascent is worth starting.
"""

import functools

import numpy as np

from mcjax._core import randomness
from mcjax._core.randomness import Source
from mcjax._engine.arrays import Array, invert_lower, matmul, namespace
from mcjax._optimize.newton import Differentiable
from mcjax._optimize.peaks import Gaussians, finite_values
from mcjax._optimize.surface import Effort

_SURPLUS = 2.0  # nats
_SPIKE_SURPLUS = 0.3  # nats; a spike is so steep that where it adds this much it sets the gradient
_SCREEN_WIDTH, _LINE_LENGTH = 1.2, 1e4  # in standard deviations
_MOST_HILLS = 8


def promising_starts(
    source: Source, objective: Differentiable, peaks: Gaussians, effort: Effort, most: int
) -> tuple[Array, Array]:
    """The best points (most, dim) of different rays, and which may lie in an unknown basin."""
    xp, dim = namespace(peaks), peaks.positions.shape[1]
    num_rays, radii = effort.num_rays, np.array(effort.radii)
    direction_source, radius_source = randomness.split(source)
    centres, directions = _rays(direction_source, peaks, num_rays)
    jitter = (radii[1] / radii[0]) ** -randomness.uniform(radius_source, (num_rays, 1))
    points = centres[:, None] + (radii[None] * jitter)[:, :, None] * directions[:, None]

    values = finite_values(objective, points.reshape(-1, dim)).reshape(num_rays, -1)
    explained = peaks.explain(points.reshape(-1, dim)).reshape(num_rays, -1)
    unexplained = values > explained + _SURPLUS + 0.01 * (peaks.values[0] - explained)
    rises = xp.diff(values, axis=1, prepend=np.inf) > 0.1
    unexplained &= rises | (unexplained.mean() <= 0.25)  # or else the tails are just heavy

    scores = xp.where(unexplained, values, -np.inf)
    best = xp.argsort(-scores.max(axis=1))[:most]
    return points[best, scores[best].argmax(axis=1)], xp.any(unexplained[best], axis=1)


def spike_starts(
    rng: np.random.Generator, objective: Differentiable, peak: Gaussians, count: int
) -> np.ndarray:
    """Among `count` points in the bulk of one peak, up to three that may be on a narrow one."""
    dim = peak.positions.shape[1]
    white, squares = _screen(count, dim)
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    points = white @ (peak.factors[0] @ rotation).T + peak.positions
    heights = finite_values(objective, points) - peak.values[0]
    surplus = heights + squares / 2
    if not (found := np.flatnonzero(surplus > _SPIKE_SURPLUS)).size:
        return points[found]
    # A skewed peak has a surplus too, but only far out, where it is low.
    scores = surplus[found], surplus[found] / (1 + squares[found]) ** 1.5, heights[found]
    return points[np.unique([found[np.argmax(score)] for score in scores])]


def line_starts(objective: Differentiable, peaks: Gaussians, count: int) -> np.ndarray:
    """In one dimension: of `count` points, the tops of a few hills that `peaks` do not explain."""
    radii = np.sinh(np.linspace(0, np.arcsinh(_LINE_LENGTH), count // 2))
    points = peaks.positions[0] + peaks.factors[0, 0] * np.stack([radii, -radii])[:, :, None]
    values = np.asarray(finite_values(objective, points.reshape(-1, 1))).reshape(2, -1)
    is_top = (np.diff(values, prepend=np.inf) > 0) & (np.diff(values, append=np.inf) <= 0)
    rise, depth = values - np.minimum.accumulate(values, axis=1), np.abs(values - values[0, 0])
    is_top &= rise > _SURPLUS + 0.01 * depth  # rounding grows with the depth
    points, values = points[is_top], values[is_top]
    is_new = values > peaks.explain(points) + _SURPLUS
    return np.asarray(points[is_new][np.argsort(-values[is_new])[:_MOST_HILLS]])


@functools.lru_cache(maxsize=8)
def _screen(count: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (count, dim) and their squared lengths. Drawing costs more than evaluating them."""
    white = _SCREEN_WIDTH * np.random.default_rng(0).standard_normal((count, dim))
    return white, (white**2).sum(axis=1)


def _rays(source: Source, peaks: Gaussians, count: int) -> tuple[Array, Array]:
    """Where each ray starts, and its direction, one standard deviation long: both (count, dim)."""
    xp, (num_peaks, dim) = namespace(peaks), peaks.positions.shape
    axis_source, noise_source, owner_source = randomness.split(source, 3)
    # Other modes often differ in one parameter, or in all of them alike.
    axes = xp.eye(dim)
    if dim > count // 4:
        axes = axes[randomness.permutation(axis_source, dim)[: count // 4]]
    aligned = xp.concatenate([xp.ones((1, dim)), axes])
    aligned = matmul(xp.concatenate([aligned, -aligned]), invert_lower(peaks.factors[0]).T)
    white = xp.concatenate([aligned, randomness.normal(noise_source, (count - len(aligned), dim))])
    white = white / xp.linalg.norm(white, axis=1, keepdims=True)
    owners = randomness.integers(owner_source, (count,), num_peaks)
    owners = xp.where(np.arange(count) < len(aligned), 0, owners)
    directions = xp.zeros_like(white)
    for owner in range(num_peaks):
        directions += matmul(white * (owners == owner)[:, None], peaks.factors[owner].T)
    return peaks.positions[owners], directions
