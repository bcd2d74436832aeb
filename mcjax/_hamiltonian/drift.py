"""Whether replicates of a Markov chain have yet to settle."""

import math

from mcjax._engine.arrays import Array, matmul, namespace
from mcjax._results import averages

_LEAST_ERROR = 0.002  # of a feature between −1 and 1; a smaller change harms no average


def drift_between(before: Array, now: Array, weights: Array, num_replicates: int) -> Array:
    """The largest change of location or spread between paired draws (S, dim), in errors."""
    xp = namespace(now)
    centre, deviations = averages.centre(weights, now)
    width = 2 * matmul(weights, xp.abs(deviations)) + 1e-30

    def features(z: Array) -> Array:
        squashed = xp.tanh((z - centre[None]) / width[None])
        return xp.concatenate([squashed, squashed**2], axis=1)

    change, deviations = averages.centre(weights, features(now) - features(before))
    error = averages.standard_error(weights, deviations, num_replicates)
    return (xp.abs(change) / (error + _LEAST_ERROR)).max()


def drift_limit(num_replicates: int, dim: int) -> float:
    """The |t| that any of 2·dim statistics exceeds by chance once in a thousand runs."""
    df = num_replicates - 1
    return math.sqrt(df * math.expm1(2 * math.log(500 * dim) / df))
