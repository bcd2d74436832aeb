"""A cheap look for hidden modes: the density along rays from the known ones.

An evaluation costs a small fraction of an ascent, so rays can cover far more ground. Where the
density stands well above what the known peaks explain, an ascent is worth starting.
"""

import numpy as np

from mcjax._core.arrays import Array, invert_lower
from mcjax._core.evaluator import Evaluator
from mcjax._optimize.peaks import Peak, explained_by

_RADII = np.geomspace(3, 500, 16)  # in standard deviations
_SURPLUS = 2.0  # nats


def promising_starts(
    rng: np.random.Generator, evaluator: Evaluator, peaks: list[Peak], most: int
) -> Array:
    """Up to `most` points, from different rays, that may lie in an unknown basin."""
    centres = np.array([peak.position for peak in peaks])
    factors = np.array([peak.factor for peak in peaks])
    dim = centres.shape[1]
    count = int(np.clip(2**14 // (evaluator.plan.footprint + 4 * dim), 32, 32 if dim == 1 else 256))

    # Other modes often differ in one parameter, or in all of them alike.
    aligned = np.concatenate([np.ones((1, dim)), np.eye(dim)[rng.permutation(dim)[: count // 4]]])
    aligned = np.concatenate([aligned, -aligned]) @ invert_lower(factors[0]).T
    directions = np.concatenate([aligned, rng.standard_normal((count - len(aligned), dim))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    owners = np.where(np.arange(count) < len(aligned), 0, rng.integers(len(peaks), size=count))
    for owner, factor in enumerate(factors):
        directions[owners == owner] = directions[owners == owner] @ factor.T
    radii = _RADII * (_RADII[1] / _RADII[0]) ** -rng.random((count, 1))
    points = centres[owners, None] + radii[:, :, None] * directions[:, None]

    flat = points.reshape(-1, dim)
    values = evaluator.values(flat).reshape(count, -1)
    values[~np.isfinite(values)] = -np.inf
    explained = explained_by(peaks, flat).reshape(count, -1)
    unexplained = values > explained + _SURPLUS + 0.01 * (peaks[0].value - explained)
    if unexplained.mean() > 0.25:  # the tails are just heavy, so ask for a rise along the ray
        unexplained &= np.diff(values, axis=1, prepend=np.inf) > 0.1

    scores = np.where(unexplained, values, -np.inf)
    rays = np.argsort(-scores.max(axis=1))[: min(most, unexplained.any(axis=1).sum())]
    return points[rays, scores[rays].argmax(axis=1)]
