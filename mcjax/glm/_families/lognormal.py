"""The lognormal family. Its density is that of y, so that it compares with the others."""

from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax.glm._families.family import Positive, Typical
from mcjax.glm._families.gaussian import log_normal_density
from mcjax.glm._families.standard import Slopes, Tails, log_between, normal_tails


class Lognormal(Positive):
    """log y ~ Normal(eta, noise)."""

    name, parameters = "lognormal", {"noise": "positive"}
    meanings = {"noise": "Sd of the log of {}"}
    _subject, _hides_row_effects = "the median of {}", True
    _is_concave = _is_normal = True

    def log_likelihood(self, log_y: Array, eta: Array, noise: Array) -> Array:
        return log_normal_density(log_y, eta, noise) - log_y

    def _slopes(self, log_y: Array, eta: Array, noise: Array) -> Slopes:
        return (log_y - eta) / noise**2, 1 / noise**2

    def _width(self, **parameters: Any) -> Any:
        return parameters["noise"]

    def mean(self, eta: Array, noise: Array) -> Array:
        return namespace(eta).exp(eta + noise**2 / 2)

    def log_tails(self, y: Array, eta: Array, noise: Array) -> Tails:
        return normal_tails((namespace(y).log(y) - eta) / noise)

    def log_excess(self, y: Array, eta: Array, noise: Array) -> Array:
        z = (np.log(y) - eta) / noise
        return eta + noise**2 / 2 + log_between(normal_tails(z - noise), normal_tails(z))

    def _typical(self, y: np.ndarray, offset: np.ndarray, weights: np.ndarray) -> Typical:
        return Typical.of(np.log(y) - offset, weights)

    def _simulate(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        return rng.lognormal(eta, noise)
