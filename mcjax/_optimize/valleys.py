"""The hill-valley test: whether two points are on one hill, from a few values between them."""

import numpy as np

from mcjax._engine.arrays import Array
from mcjax._optimize.newton import Differentiable

RIPPLE = 0.05  # nats; a smaller dip is no valley, and a smaller rise no maximum
# Shares of the way. They crowd at the ends, where a narrow peak has its whole slope.
_STATIONS = np.array([0.0, 0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.98, 1.0])


def heights_between(objective: Differentiable, starts: Array, end: Array) -> np.ndarray:
    """Log-densities (n, stations) on the straight lines from `starts` (n, dim) to `end`."""
    paths = starts[:, None] + _STATIONS[:, None] * (end - starts)[:, None]
    return np.asarray(objective.values(np.concatenate(paths))).reshape(len(paths), -1)


def has_valley(heights: np.ndarray) -> np.ndarray:
    """For each line, whether some point is lower than one on each side of it. NaN is a chasm."""
    before = np.maximum.accumulate(heights, axis=1)
    after = np.maximum.accumulate(heights[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(~(heights > np.minimum(before, after) - RIPPLE).all(axis=1))
