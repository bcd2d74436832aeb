"""Times to an event, in the accelerated form of R's `survreg`."""

from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, namespace, special
from mcjax.glm import _priors as priors
from mcjax.glm._families.family import Positive
from mcjax.glm._families.standard import Slopes, Tails, exponential_tails, gamma_tails, log_between

_CONSTANT_HAZARD = 1.0  # the shape at which it is


class Weibull(Positive):
    """P(Y > y) = exp(−(y / scale)^shape), where the scale is exp(eta)."""

    name, parameters, _subject = "weibull", {"shape": "positive"}, "the time scale of {}"
    meanings = {"shape": "Above 1 the hazard rises with time. It is 1 over survreg's scale"}
    _is_concave = True

    def log_likelihood(self, log_y: Array, eta: Array, shape: Any = _CONSTANT_HAZARD) -> Array:
        xp, log_hazard = namespace(eta, shape), shape * (log_y - eta)
        return xp.log(shape) - log_y + log_hazard - xp.exp(log_hazard)

    def _slopes(self, log_y: Array, eta: Array, shape: Any = _CONSTANT_HAZARD) -> Slopes:
        pull = shape * namespace(eta).exp(shape * (log_y - eta))
        return pull - shape, shape * pull

    def _width(self, **parameters: Any) -> Any:
        return 1 / parameters.get("shape", _CONSTANT_HAZARD)

    def mean(self, eta: Array, shape: Any = _CONSTANT_HAZARD) -> Array:
        return namespace(eta).exp(eta + special(eta).gammaln(1 + 1 / shape))

    def log_tails(self, y: Array, eta: Array, shape: Any = _CONSTANT_HAZARD) -> Tails:
        return exponential_tails(shape * (namespace(y).log(y) - eta))

    def log_excess(self, y: Array, eta: Array, shape: Any = _CONSTANT_HAZARD) -> Array:
        # Weighted by y, the cumulative hazard is a gamma variable in place of an exponential.
        log_hazard, raised = shape * (np.log(y) - eta), np.asarray(1 + 1 / shape)
        weighted = gamma_tails(log_hazard - np.log(raised), raised)
        return np.log(self.mean(eta, shape)) + log_between(weighted, exponential_tails(log_hazard))

    def default_prior(self, name: str, spread: float) -> Any:
        return priors.lognormal(_CONSTANT_HAZARD)

    def _simulate(
        self, rng: np.random.Generator, eta: Array, shape: Any = _CONSTANT_HAZARD
    ) -> Array:
        return np.exp(eta) * rng.weibull(shape, eta.shape)


class Exponential(Weibull):
    """With the mean exp(eta)."""

    name, parameters, _subject = "exponential", {}, "the mean of {}"
