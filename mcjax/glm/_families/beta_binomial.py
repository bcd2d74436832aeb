"""Successes whose probability varies from row to row as a beta does."""

from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax.glm import _priors as priors
from mcjax.glm._families.beta import TYPICAL_PRECISION, Beta, shapes
from mcjax.glm._families.binomial import Outcomes, OutOfTrials
from mcjax.glm._families.standard import log_beta_at_mode, log_beta_density


class BetaBinomial(OutOfTrials):
    name, parameters = "beta_binomial", {"precision": "positive"}
    meanings = {"precision": "Two trials of one row have the correlation 1 / (1 + precision)"}

    def log_likelihood(self, y: Outcomes, eta: Array, trials: Array, precision: Array) -> Array:
        # Likelihood times prior over posterior, at any probability. At its mode nothing is large.
        a, b = shapes(self.link, eta, precision)
        mode = namespace(eta, precision).log((a + y.successes) / (b + y.failures))
        prior = log_beta_density(mode - self.link.log_odds(eta), a, b)
        return y.log_likelihood(mode) + prior - log_beta_at_mode(a + y.successes, b + y.failures)

    def default_prior(self, name: str, spread: float) -> Any:
        return priors.lognormal(TYPICAL_PRECISION)

    def _simulate(
        self, rng: np.random.Generator, eta: Array, trials: Array, precision: Array
    ) -> Array:
        chances = Beta().checked(self.link.name)._simulate(rng, eta, precision)
        return 1.0 * rng.binomial(np.asarray(trials, int), chances)
