"""Successes in one trial, or in several."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, namespace, special
from mcjax.glm._families.family import BuiltIn
from mcjax.glm._families.links import FOR_PROBABILITIES
from mcjax.glm._families.standard import (
    Slopes,
    at_least_one,
    deviation,
    log_logistic,
    logistic_slopes,
)

_FACTORS_PER_LOG = 16


class Bernoulli(BuiltIn):
    """It takes its responses as −1 and +1."""

    name, is_density, links, support = "bernoulli", False, FOR_PROBABILITIES, (0.0, 1.0)
    _reads, _subject, _is_proportional = "classes", "{}", False
    _is_concave = True

    def _prepare(self, y: Array) -> Array:
        return 2 * y - 1

    def log_likelihood(self, signs: Array, eta: Array) -> Array:
        if self.link.name == "cloglog":  # which alone is not symmetric
            return namespace(eta).where(signs > 0, *self.link.log_tails(eta))
        is_logit = self.link.name == "logit"
        return log_logistic(signs * eta) if is_logit else self.link.log_tails(signs * eta)[0]

    def _slopes(self, signs: Array, eta: Array) -> Slopes | None:
        if self.link.name != "logit":
            return None
        missed = 1 / (1 + namespace(eta).exp(signs * eta))
        return signs * missed, missed * (1 - missed)

    def _total(self, signs: Array, eta: Array, /, **parameters: Array) -> Array:
        if self.link.name == "logit":
            return _sum_log_sigmoid(signs * eta)
        return super()._total(signs, eta)

    def _simulate(self, rng: np.random.Generator, eta: Array) -> Array:
        return 1.0 * (rng.random(eta.shape) < self.mean(eta))


@jax.custom_jvp
def _sum_log_sigmoid(margins: Array) -> Array:
    """Σ log σ(m) = Σ min(m, 0) − log Π (1 + exp(−|m|)).

    Logarithms are most of a logistic likelihood's cost. The factors lie between 1 and 2,
    so many can safely share one.
    """
    padded = jnp.pad(margins, (0, -margins.size % _FACTORS_PER_LOG), constant_values=jnp.inf)
    products, linear = jnp.ones(()), jnp.zeros(())
    for group in padded.reshape(_FACTORS_PER_LOG, -1):
        products, linear = products * (1 + jnp.exp(-abs(group))), linear + jnp.minimum(group, 0)
    return (linear - jnp.log(products)).sum()


@_sum_log_sigmoid.defjvp
def _sum_log_sigmoid_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Differentiating the pieces would give zero curvature at m = 0, which is where fits start.
    return _sum_log_sigmoid(*primals), (jax.nn.sigmoid(-primals[0]) * tangents[0]).sum()


class Outcomes(NamedTuple):
    successes: Array
    failures: Array
    best_log_odds: Array
    at_best: Array  # the log-likelihood there

    def log_likelihood(self, log_odds: Array) -> Array:
        counts = self.successes, self.failures
        odds = [at_least_one(count) for count in counts]
        return self.at_best + deviation(log_odds - self.best_log_odds, counts, odds)


class OutOfTrials(BuiltIn):
    """Successes in a known number of `trials`."""

    is_density, links, support = False, FOR_PROBABILITIES, (0.0, np.inf)
    _reads, _subject, _is_proportional = "trials", "{}", False

    def _prepare(self, successes: Array, trials: Array) -> Outcomes:
        failures = trials - successes
        best = np.log(at_least_one(successes) / at_least_one(failures))
        at_best = -np.log1p(trials) - special().betaln(successes + 1, failures + 1)
        at_best -= successes * np.logaddexp(0, -best) + failures * np.logaddexp(0, best)
        return Outcomes(successes, failures, best, at_best)

    def mean(self, eta: Array, trials: Array, **parameters: Array) -> Array:
        return trials * self.link.inverse(eta)


class Binomial(OutOfTrials):
    name, _reads = "binomial", "trials or classes"
    _is_concave = True

    def log_likelihood(self, y: Outcomes, eta: Array, trials: Array) -> Array:
        return y.log_likelihood(self.link.log_odds(eta))

    def _slopes(self, y: Outcomes, eta: Array, trials: Array) -> Slopes | None:
        return logistic_slopes(eta, y.successes, trials) if self.link.name == "logit" else None

    def _simulate(self, rng: np.random.Generator, eta: Array, trials: Array) -> Array:
        return 1.0 * rng.binomial(np.asarray(trials, int), np.nan_to_num(self.link.inverse(eta)))
