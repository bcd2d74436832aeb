"""A range for each row's response, as censoring and truncation give: its mass, mean and draws."""

from collections.abc import Mapping

import jax
import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._engine.records import record, static
from mcjax.glm._families.family import Family
from mcjax.glm._families.standard import log_between

_MOST_REJECTIONS = 200  # rounds, which cost about as much as a bisection does
# Bisection in arcsinh(y / _FINEST) covers every size from that to 10¹⁰⁰, and ends at 12 digits.
_FINEST, _FURTHEST, _BISECTIONS = 1e-100, 1e100, 50


@record
class Range:
    """low < y ≤ high. An end that is absent holds some value at which the tails are finite."""

    low: Array
    high: Array
    has_low: Array
    has_high: Array
    is_two_sided: bool = static()  # at any row; if not, the tails are needed only once

    @classmethod
    def of(cls, family: Family, low: np.ndarray, high: np.ndarray, inside: float) -> "Range":
        """From ends that count as within it. `inside` is a response that the family can produce."""
        least, most = family.support
        has_low, has_high = low > least, high < most
        if not family.is_density:
            low, high = np.ceil(low) - 1, np.floor(high)
        either = np.where(has_low, low, np.where(has_high, high, inside))
        high = np.where(has_high, high, either)
        return cls(either, high, has_low, has_high, bool((has_low & has_high).any()))

    @property
    def outline(self) -> tuple[Array, Array]:
        """The two ends, with infinity for those that are absent."""
        return np.where(self.has_low, self.low, -np.inf), np.where(self.has_high, self.high, np.inf)

    def log_mass(self, family: Family, eta: Array, parameters: Mapping[str, Array]) -> Array:
        xp, low = namespace(eta), family.log_tails(self.low, eta, **parameters)
        one_sided = xp.where(self.has_low, low[1], xp.where(self.has_high, low[0], 0.0))
        if not self.is_two_sided:
            return one_sided
        between = log_between(low, family.log_tails(self.high, eta, **parameters))
        return xp.where(self.has_low & self.has_high, between, one_sided)

    def mean(self, family: Family, eta: Array, parameters: Mapping[str, Array]) -> Array:
        log_mass = self.log_mass(family, eta, parameters)
        gained, lost = (
            np.where(has_end, np.exp(family.log_excess(end, eta, **parameters) - log_mass), 0.0)
            for end, has_end in ((self.low, self.has_low), (self.high, self.has_high))
        )
        return family.mean(eta, **parameters) + gained - lost

    def simulate(
        self, family: Family, rng: np.random.Generator, eta: Array, parameters: Mapping[str, Array]
    ) -> np.ndarray:
        """By rejection, and where that is slow by inverting the tails."""
        left = jax.tree.map(
            lambda x: np.broadcast_to(x, eta.shape).ravel(), (self, eta, parameters)
        )
        y, places = np.empty(eta.size), np.arange(eta.size)
        for _ in range(_MOST_REJECTIONS):
            y[places] = drawn = family._simulate(rng, left[1], **left[2])
            is_outside = left[0]._excludes(drawn)
            if not is_outside.any():
                break
            places, left = jax.tree.map(lambda x, kept=is_outside: x[kept], (places, left))
        else:
            y[places] = left[0]._quantiles(family, rng.random(len(places)), *left[1:])
        return y.reshape(eta.shape)

    def _excludes(self, y: Array) -> Array:
        return (self.has_low & (y <= self.low)) | (self.has_high & (y > self.high))

    def _quantiles(
        self, family: Family, shares: np.ndarray, eta: Array, parameters: Mapping[str, Array]
    ) -> np.ndarray:
        least, most = np.clip(family.support, -_FURTHEST, _FURTHEST)
        ends = np.where(self.has_low, self.low, least), np.where(self.has_high, self.high, most)
        low, high = (np.arcsinh(end / _FINEST) for end in ends)
        wanted = np.log(shares) + self.log_mass(family, eta, parameters)

        def response(x: np.ndarray) -> np.ndarray:
            return _FINEST * np.sinh(x) if family.is_density else np.round(_FINEST * np.sinh(x))

        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            part = Range(
                np.where(self.has_low, self.low, y := response(middle)),
                y,
                self.has_low,
                np.ones(len(y), bool),
                bool(self.has_low.any()),
            )
            is_short = self._excludes(y) | (part.log_mass(family, eta, parameters) < wanted)
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return response(high)
