"""The Poisson family."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcjax._distributions.large_shapes import stirling_error
from mcjax._engine.arrays import Array, namespace
from mcjax.glm._families.family import BuiltIn
from mcjax.glm._families.standard import Slopes, Tails, at_least_one, gamma_tails

_LARGEST_RATE = 1e18  # that NumPy can draw from


class Counts(NamedTuple):
    counts: Array
    best_eta: Array
    at_best: Array  # a Poisson's log-likelihood there


class OfCounts(BuiltIn):
    """With the mean exp(eta)."""

    is_density, links, support = False, ("log",), (0.0, np.inf)
    _is_concave = True
    requirement = (
        "a whole number, and not negative. For rates, model the counts with offset(log(exposure))."
    )

    def _prepare(self, counts: Array) -> Counts:
        xp, rates = namespace(counts), at_least_one(counts)
        at_best = xp.where(counts == 0, -1.0, -stirling_error(rates) - xp.log(math.tau * rates) / 2)
        return Counts(counts, xp.log(rates), at_best)

    def _slopes(self, y: Counts, eta: Array, /, *args: Any, **parameters: Any) -> Slopes:
        raise NotImplementedError

    def log_zero(self, eta: Array, /, *args: Any, **parameters: Any) -> Array:
        """log P(Y = 0)."""
        raise NotImplementedError

    def after_first(
        self, rng: np.random.Generator, eta: Array, /, *args: Any, **others: Any
    ) -> Array:
        """Given that there is an event: a draw of the number expected after the first."""
        raise NotImplementedError


def poisson_draws(rng: np.random.Generator, rates: Array) -> np.ndarray:
    return 1.0 * rng.poisson(np.clip(np.nan_to_num(rates), 0.0, _LARGEST_RATE))


class Poisson(OfCounts):
    name = "poisson"

    def log_likelihood(self, y: Counts, eta: Array) -> Array:
        gap = eta - y.best_eta
        return y.at_best + (y.counts * gap - at_least_one(y.counts) * namespace(eta).expm1(gap))

    def _slopes(self, y: Counts, eta: Array) -> Slopes:
        return y.counts - (mean := self.mean(eta)), mean

    def log_tails(self, y: Array, eta: Array) -> Tails:
        return gamma_tails(eta - namespace(y).log1p(y), y + 1)[::-1]

    def log_excess(self, y: Array, eta: Array) -> Array:
        return eta + self._log_density(y, eta)

    def log_zero(self, eta: Array) -> Array:
        return -self.mean(eta)

    def after_first(self, rng: np.random.Generator, eta: Array) -> Array:
        return self.mean(eta) + np.log1p(rng.random(eta.shape) * np.expm1(self.log_zero(eta)))

    def _simulate(self, rng: np.random.Generator, eta: Array) -> Array:
        return poisson_draws(rng, self.mean(eta))
