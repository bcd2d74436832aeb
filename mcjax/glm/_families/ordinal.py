"""Ordered levels, as the intervals between cutpoints into which a hidden measurement falls."""

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax.glm._families.categorical import OfLevels
from mcjax.glm._families.links import FOR_PROBABILITIES
from mcjax.glm._families.standard import log_between


class Ordinal(OfLevels):
    """P(y ≤ k) = F(cutpoints[k] − eta). The cutpoints take the place of the intercept."""

    name, links, _reads, _subject = "ordinal", FOR_PROBABILITIES, "ranks", "a higher {}"

    def log_likelihood(self, y: Array, eta: Array, cutpoints: Array) -> Array:
        xp, top = namespace(eta, cutpoints), cutpoints.shape[-1]
        # The outer levels get a second cutpoint too, so that no unused term is infinite.
        padded = xp.concatenate([cutpoints[..., :1] - 1, cutpoints, cutpoints[..., -1:] + 1], -1)
        low, high = (self.link.log_tails(padded[..., k] - eta) for k in (y.ravel(), y.ravel() + 1))
        return xp.where(y == 0, high[0], xp.where(y == top, low[1], log_between(low, high)))

    def mean(self, eta: Array, cutpoints: Array) -> Array:
        below = self.link.inverse(cutpoints.T[..., None] - eta)
        return np.diff(below, axis=0, prepend=0.0, append=1.0)
