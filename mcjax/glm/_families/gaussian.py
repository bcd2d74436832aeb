"""The normal family."""

import math
from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax.glm._families.family import BuiltIn, Typical
from mcjax.glm._families.standard import Slopes, Tails, normal_tails


def log_normal_density(x: Array, centre: Array, sd: Array) -> Array:
    return -(((x - centre) / sd) ** 2) / 2 - namespace(sd).log(sd * math.sqrt(math.tau))


class Located(BuiltIn):
    """A response that is its centre plus noise, which may be known."""

    is_density, links, _reads = True, ("identity", "log"), "measurements"

    def _prepare(self, y: Array, noise: Array | None = None) -> Array:
        return y

    def _width(self, **parameters: Any) -> Any:
        return parameters["noise"] if self.link.name == "identity" else 1.0

    def _through_link(self, mean: Array, slopes: Slopes) -> Slopes:
        """From those in the mean."""
        if self.link.name == "identity":
            return slopes
        return mean * slopes[0], mean * (mean * slopes[1] - slopes[0])

    def _typical(self, y: np.ndarray, offset: np.ndarray, weights: np.ndarray) -> Typical:
        if self.link.name == "identity":
            return super()._typical(y, offset, weights)
        level = super()._typical(np.abs(y), offset, weights).level
        return Typical(level, spread=Typical.of(y, weights).spread)


class Gaussian(Located):
    """y ~ Normal(mean, noise)."""

    name, parameters, _hides_row_effects = "gaussian", {"noise": "positive"}, True
    meanings = {"noise": "Sd of {} about its mean"}
    _is_concave = _is_normal = property(lambda self: self.link.name == "identity")

    def log_likelihood(self, y: Array, eta: Array, noise: Array) -> Array:
        return log_normal_density(y, self.mean(eta), noise)

    def _slopes(self, y: Array, eta: Array, noise: Array) -> Slopes:
        mean, precision = self.mean(eta), 1 / noise**2
        return self._through_link(mean, ((y - mean) * precision, precision))

    def log_tails(self, y: Array, eta: Array, noise: Array) -> Tails:
        return normal_tails((y - self.mean(eta)) / noise)

    def log_excess(self, y: Array, eta: Array, noise: Array) -> Array:
        return 2 * np.log(noise) + self.log_likelihood(y, eta, noise)

    def _simulate(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        return rng.normal(self.mean(eta), noise)
