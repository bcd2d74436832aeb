"""The gamma family."""

from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax.glm import _priors as priors
from mcjax.glm._families.family import Positive
from mcjax.glm._families.standard import Slopes, Tails, gamma_tails, log_gamma_density

_TYPICAL_SHAPE = 10.0  # an sd of about a third of the mean


class Gamma(Positive):
    """With the mean exp(eta), and the variance mean² / shape."""

    name, parameters = "gamma", {"shape": "positive"}
    meanings = {"shape": "The sd of {} is its mean over √shape"}
    _is_concave = True

    def log_likelihood(self, log_y: Array, eta: Array, shape: Array) -> Array:
        return log_gamma_density(log_y - eta, shape) - log_y

    def _slopes(self, log_y: Array, eta: Array, shape: Array) -> Slopes:
        weight = shape * namespace(eta).exp(log_y - eta)
        return weight - shape, weight

    def log_tails(self, y: Array, eta: Array, shape: Array) -> Tails:
        return gamma_tails(namespace(y).log(y) - eta, shape)

    def log_excess(self, y: Array, eta: Array, shape: Array) -> Array:
        return eta + np.log(y / shape) + self._log_density(y, eta, shape=shape)

    def default_prior(self, name: str, spread: float) -> Any:
        return priors.lognormal(_TYPICAL_SHAPE)

    def _simulate(self, rng: np.random.Generator, eta: Array, shape: Array) -> Array:
        return rng.gamma(shape, self.mean(eta) / shape)
