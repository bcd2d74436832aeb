"""Responses that are levels, and the family for those that have no order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, logsumexp, namespace
from mcjax.glm._families.family import BuiltIn


class OfLevels(BuiltIn):
    """A response is the place of its level. `mean` has each one's probability, on a first axis."""

    is_density, _is_proportional, _is_concave = False, False, True

    def _prepare(self, y: Array) -> Array:
        return y.astype(np.int32)

    def _simulate(self, rng: np.random.Generator, eta: Any, **parameters: Array) -> Array:
        below = np.cumsum(self.mean(eta, **parameters), axis=0)[:-1]
        return 1.0 * (rng.random(below.shape[1:]) >= below).sum(axis=0)


class Categorical(OfLevels):
    """`eta` has the log-odds of each level against the first, as a tuple."""

    name, links, _reads = "categorical", ("logit",), "levels"

    def log_likelihood(self, y: Array, eta: Sequence[Array]) -> Array:
        xp, log_odds = namespace(eta), _with_first(eta)
        own = sum(xp.where(y == place, x, 0.0) for place, x in enumerate(eta, 1))
        return own - logsumexp(log_odds, axis=0)

    def mean(self, eta: Sequence[Array]) -> Array:
        log_odds = _with_first(eta)
        return namespace(eta).exp(log_odds - logsumexp(log_odds, axis=0, keepdims=True))


def _with_first(eta: Sequence[Array]) -> Array:
    xp = namespace(eta)
    return xp.stack([xp.zeros_like(eta[0]), *eta])
