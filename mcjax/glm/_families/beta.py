"""The beta family, for proportions that have no number of trials."""

from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax.glm import _priors as priors
from mcjax.glm._families.family import BuiltIn
from mcjax.glm._families.links import FOR_PROBABILITIES, Link
from mcjax.glm._families.standard import Tails, beta_tails, log_beta_density

TYPICAL_PRECISION = 10.0  # an sd of 0.15 about a mean of a half


def shapes(link: Link, eta: Array, precision: Array) -> tuple[Array, Array]:
    below, above = link.log_tails(eta)
    return precision * namespace(eta).exp(below), precision * namespace(eta).exp(above)


class Beta(BuiltIn):
    """With the variance μ (1 − μ) / (1 + precision)."""

    name, is_density, links, support = "beta", True, FOR_PROBABILITIES, (0.0, 1.0)
    parameters = {"precision": "positive"}
    meanings = {"precision": "The variance of {} is μ (1 − μ) / (1 + precision)"}
    requirement = (
        "strictly between 0 and 1. Divide percentages by 100, and for successes out of trials use "
        "beta_binomial. An exact 0 or 1 can be given as the nearest measurable value, with "
        "| cens(...)."
    )
    _is_proportional = False

    def _prepare(self, y: Array) -> tuple[Array, Array]:
        """The log-odds, and the log of their derivative."""
        return np.log(y) - np.log1p(-y), -np.log(y) - np.log1p(-y)

    def log_likelihood(self, y: tuple[Array, Array], eta: Array, precision: Array) -> Array:
        gap = y[0] - self.link.log_odds(eta)
        return log_beta_density(gap, *shapes(self.link, eta, precision)) + y[1]

    def log_tails(self, y: Array, eta: Array, precision: Array) -> Tails:
        gap = namespace(y).log(y / (1 - y)) - self.link.log_odds(eta)
        return beta_tails(gap, *shapes(self.link, eta, precision))

    def log_excess(self, y: Array, eta: Array, precision: Array) -> Array:
        return np.log(y * (1 - y) / precision) + self._log_density(y, eta, precision=precision)

    def default_prior(self, name: str, spread: float) -> Any:
        return priors.lognormal(TYPICAL_PRECISION)

    def _simulate(self, rng: np.random.Generator, eta: Array, precision: Array) -> Array:
        a, b = (np.fmax(x, np.finfo(float).tiny) for x in shapes(self.link, eta, precision))
        return rng.beta(a, b)
