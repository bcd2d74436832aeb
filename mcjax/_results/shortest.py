"""The shortest interval that holds a given share of weighted draws."""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, epsilon, namespace


def shortest_intervals(weights: Array, values: Array, level: float) -> Array:
    """The ends (2, n) for each column of `values` (S, n). Both ends are draws."""
    xp = namespace(weights, values)
    values = xp.where((weights > 0)[:, None], values, np.inf).T  # draws of zero weight sort last
    order = xp.argsort(values, axis=1)
    ordered, masses = xp.take_along_axis(values, order, axis=1), weights[order]
    through = xp.cumsum(masses, axis=1)
    # Rounding must not cost an extra draw where the level is met exactly.
    needed = through - masses + (level - 4 * epsilon()) * through[:, -1:]
    lasts: Array
    if xp is np:
        lasts = np.array(list(map(np.searchsorted, through, needed))).reshape(values.shape)
    else:
        lasts = jax.vmap(jnp.searchsorted)(through, needed)
    uppers = xp.take_along_axis(ordered, xp.minimum(lasts, weights.size - 1), axis=1)
    widths = xp.where((lasts < weights.size) & (uppers < np.inf), uppers - ordered, np.inf)
    best = xp.argmin(widths, axis=1)[:, None]
    ends = xp.stack([xp.take_along_axis(end, best, axis=1)[:, 0] for end in (ordered, uppers)])
    return xp.where((xp.any(xp.isnan(values), axis=1) | ~weights.any())[None], np.nan, ends)
