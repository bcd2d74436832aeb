"""The likelihoods. Each is a record of its responses, and runs on either engine of `arrays`.

`eta` holds linear predictors, with the rows of the data along its last axis. `simulate` runs on
the host, and returns a response for each.
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, align, namespace, special
from mcjax._core.records import record

_FACTORS_PER_LOG = 16
_LARGEST_RATE = 1e18  # that NumPy can draw from


@record
class Bernoulli:
    """P(sign) = σ(sign · eta)."""

    signs: Array

    @property
    def observed(self) -> Array:
        return (self.signs + 1) / 2

    @staticmethod
    def mean(eta: Array) -> Array:
        return special(eta).expit(eta)

    def pointwise(self, eta: Array, noise: Array | None) -> Array:
        eta, signs = align(eta, self.signs)
        return -namespace(eta).logaddexp(0.0, -signs * eta)

    def total(self, eta: Array, noise: Array | None) -> Array:
        return _sum_log_sigmoid(self.signs * eta)

    def simulate(self, rng: np.random.Generator, eta: Array, noise: Array | None) -> np.ndarray:
        return 1.0 * (rng.random(eta.shape) < self.mean(eta))


@record
class Binomial:
    """successes ~ Binomial(trials, σ(eta))."""

    successes: Array
    trials: Array
    log_ways: Array

    @classmethod
    def of(cls, successes: Array, trials: Array) -> "Binomial":
        log_ways = -np.log1p(trials) - special().betaln(successes + 1, trials - successes + 1)
        return cls(successes, trials, log_ways)

    @property
    def observed(self) -> Array:
        return self.successes

    mean = staticmethod(Bernoulli.mean)

    def pointwise(self, eta: Array, noise: Array | None) -> Array:
        eta, successes, trials, log_ways = align(eta, self.successes, self.trials, self.log_ways)
        return log_ways + successes * eta - trials * namespace(eta).logaddexp(0.0, eta)

    def simulate(self, rng: np.random.Generator, eta: Array, noise: Array | None) -> np.ndarray:
        return 1.0 * rng.binomial(np.asarray(self.trials, int), np.nan_to_num(self.mean(eta)))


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


@record
class Gaussian:
    """y ~ Normal(eta, noise)."""

    responses: Array

    @property
    def observed(self) -> Array:
        return self.responses

    @staticmethod
    def mean(eta: Array) -> Array:
        return eta

    def pointwise(self, eta: Array, noise: Array | None) -> Array:
        assert noise is not None
        eta, responses, noise = align(eta, self.responses, noise[..., None])
        log_constant = namespace(eta).log(noise * math.sqrt(2 * math.pi))
        return -(((responses - eta) / noise) ** 2) / 2 - log_constant

    def total(self, eta: Array, noise: Array | None) -> Array:
        return self.pointwise(eta, noise).sum()

    def simulate(self, rng: np.random.Generator, eta: Array, noise: Array | None) -> np.ndarray:
        return rng.normal(eta, np.asarray(noise)[..., None])


@record
class Poisson:
    """y ~ Poisson(exposure · exp(eta)).

    It is expanded about the best eta for each row, since for large counts the terms of
    y · eta − exp(eta) − log y! cancel to more digits than float32 has.
    """

    counts: Array
    best_eta: Array
    at_best: Array  # the log-likelihood there

    @property
    def observed(self) -> Array:
        return self.counts

    @classmethod
    def of(cls, counts: Array, exposure: Array) -> "Poisson":
        xp = namespace(counts, exposure)
        rates = xp.maximum(counts, 1.0)
        at_best = counts * xp.log(rates) - rates - special(counts).gammaln(counts + 1)
        return cls(counts, xp.log(rates / exposure), at_best)

    @staticmethod
    def mean(eta: Array) -> Array:
        return namespace(eta).exp(eta)

    def pointwise(self, eta: Array, noise: Array | None) -> Array:
        xp = namespace(eta)
        eta, counts, best_eta, at_best = align(eta, self.counts, self.best_eta, self.at_best)
        gap = eta - best_eta
        return at_best + (counts * gap - xp.maximum(counts, 1.0) * xp.expm1(gap))

    def total(self, eta: Array, noise: Array | None) -> Array:
        return self.pointwise(eta, noise).sum()

    def simulate(self, rng: np.random.Generator, eta: Array, noise: Array | None) -> np.ndarray:
        exposure = np.maximum(self.counts, 1.0) / np.exp(self.best_eta)
        return _poisson(rng, exposure * self.mean(eta))


@record
class NegativeBinomial:
    """Counts with the mean μ = exp(eta), and the variance μ + (noise · μ)²."""

    counts: Array

    @property
    def observed(self) -> Array:
        return self.counts

    mean = staticmethod(Poisson.mean)

    def pointwise(self, eta: Array, noise: Array | None) -> Array:
        assert noise is not None
        xp, (eta, y, shape) = namespace(eta), align(eta, self.counts, noise[..., None] ** -2)
        # A difference of log-gammas would be all rounding as the dispersion goes to zero.
        log_ways, odds = -special(eta).betaln(y + 1, shape) - xp.log(y + shape), eta - xp.log(shape)
        return log_ways + y * odds - (y + shape) * xp.logaddexp(0.0, odds)

    def simulate(self, rng: np.random.Generator, eta: Array, noise: Array | None) -> np.ndarray:
        shape = np.asarray(noise)[..., None] ** -2
        return _poisson(rng, rng.gamma(shape, self.mean(eta) / shape))


def _poisson(rng: np.random.Generator, rates: Array) -> np.ndarray:
    return 1.0 * rng.poisson(np.minimum(np.nan_to_num(rates), _LARGEST_RATE))


Family: TypeAlias = Bernoulli | Binomial | Gaussian | NegativeBinomial | Poisson
