"""The optima that the marginals of mixed models are known to have.

With a scale near zero, its effects are pooled and the noise and the coefficients explain the data.
With a large one, each group explains itself. Both can be modes, and with slopes that differ within
and between groups they are far apart. Slopes on an uncentred column add a mode at which the scales
are large and the correlation is near ±1.
"""

import numpy as np

from mcjax._core.space import Subspace, as_columns

_SHIFT = 4.0  # of a logarithm: a factor of 55
_EXTREME = 2.5  # of an unconstrained correlation: about ±0.99
_MOST_SINGLES = 12  # scales or correlations that are tried one at a time


def suspected_optima(
    space: Subspace, is_scale: np.ndarray, point: np.ndarray, is_peak: bool
) -> np.ndarray:
    """Starts (n, d): every scale large, and every scale small.

    Round a peak there are also each scale alone at either end, each correlation at either end
    with the scales large, and the mirror image of any scale whose sign is free.
    """
    is_correlation = _changes_sign(space) & is_scale & space.is_transformed
    is_spread = (is_scale if is_scale.any() else space.is_transformed) & ~is_correlation
    if not is_spread.any():
        return np.empty((0, space.dim))
    uncorrelated, axes = np.where(is_correlation, 0.0, point), np.eye(space.dim)
    large = uncorrelated + _SHIFT * is_spread
    starts = [large, uncorrelated - _SHIFT * is_spread]
    if not is_peak:
        return np.array(starts)
    spreads, correlations = axes[is_spread][:_MOST_SINGLES], axes[is_correlation][:_MOST_SINGLES]
    if len(spreads) > 1:
        starts += [*(point + _SHIFT * spreads), *(point - _SHIFT * spreads)]
    starts += [*(large + _EXTREME * correlations), *(large - _EXTREME * correlations)]
    starts += [*(point - 2 * point * axes[is_spread & ~space.is_transformed][:_MOST_SINGLES])]
    return np.array(starts)


def _changes_sign(space: Subspace) -> np.ndarray:
    """For each coordinate, whether some natural value has opposite signs at its two ends."""
    steps = _EXTREME * np.eye(space.dim)
    up, down = (as_columns(space.whole.constrain(space.embedded(z))[0]) for z in (steps, -steps))
    return np.asarray((up * down < 0).any(axis=1))
