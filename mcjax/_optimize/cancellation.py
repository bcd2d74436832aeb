"""Far points where the density is large only because its arithmetic has broken down.

Far enough into a tail, a difference of log-gammas is all rounding, and a normalising constant
underflows. An ascent or a heavy-tailed proposal will find the places where that error is
upwards. The way there from the real mass shows them up: the density fades, and then turns to noise.
"""

import numpy as np

from mcjax._engine.arrays import Array, epsilon
from mcjax._optimize.newton import Differentiable

_STATIONS = np.linspace(0, 1, 13)  # as shares of the way
_STENCIL = np.arange(7.0)
_NOISE = 1.0  # nats; beyond it a value says nothing of the mass
_FADED = 3.0  # nats below the highest point on the way


def is_artefact(
    objective: Differentiable, trusted: Array, points: Array, is_peak: bool = False
) -> np.ndarray:
    """Which of `points` (n, dim) lie beyond such a breakdown, as seen from `trusted` (dim,).

    If each `is_peak` by its derivatives, it must be noisy itself, whatever lies on the way.
    """
    # Far enough apart to be rounded differently, and too close for any real feature to fit.
    shares = _STATIONS[:, None] - epsilon() ** (2 / 3) * _STENCIL
    path = trusted + shares[:, :, None] * (points - trusted)[:, None, None]
    values = objective.values(path.reshape(-1, len(trusted))).reshape(path.shape[:-1])
    heights = np.median(values, axis=2)
    noise = np.median(np.abs(np.diff(values, n=3)), axis=2) / 3  # 0.674 · √20, for unit noise
    # A deep valley between real modes is rounded too, but only in proportion to its depth.
    is_broken = (noise > _NOISE + 1000 * epsilon() * np.abs(heights)) | (values == np.inf).any(2)
    is_finite = np.isfinite(values)
    is_broken |= is_finite.any(axis=2) & ~is_finite.all(axis=2)  # a marginal gives up on some
    clean = np.where(is_broken, -np.inf, heights)
    has_faded = np.logical_or.accumulate(
        heights < np.fmax.accumulate(clean, axis=1) - _FADED, axis=1
    )
    return (
        (is_broken & has_faded).any(axis=1) & ~is_broken[:, 0] & (is_broken[:, -1] | (not is_peak))
    )
