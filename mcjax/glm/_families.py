"""The likelihoods. Each is a record of its responses, and runs on either engine of `arrays`.

`eta` holds linear predictors, with the rows of the data along its last axis. `simulate` runs on
the host, and returns a response for each.

For large counts the terms of a textbook log-likelihood cancel to more digits than float32 has. So
each is written as its value where the row is fitted best, plus a deviation that is small nearby.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._distributions.large_shapes import stirling_error
from mcjax._engine.arrays import Array, align, namespace, special
from mcjax._engine.records import record

_FACTORS_PER_LOG = 16
_LARGEST_GAP = 60.0  # exp of it fits float32, and beyond it a binomial's deviation is linear
_LEAST_DISPERSION = 1e-12  # any less is a Poisson to every digit, and θ would overflow
_LARGEST_RATE = 1e18  # that NumPy can draw from


@record
class Bernoulli:
    """P(sign) = σ(sign · eta)."""

    name: ClassVar[str] = "bernoulli"
    is_density: ClassVar[bool] = False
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

    name: ClassVar[str] = "binomial"
    is_density: ClassVar[bool] = False
    successes: Array
    trials: Array
    best_eta: Array
    at_best: Array  # the log-likelihood there

    @classmethod
    def of(cls, successes: Array, trials: Array) -> "Binomial":
        failures = trials - successes
        best_eta = np.log(_at_least_one(successes) / _at_least_one(failures))
        at_best = -np.log1p(trials) - special().betaln(successes + 1, failures + 1)
        at_best -= successes * np.logaddexp(0, -best_eta) + failures * np.logaddexp(0, best_eta)
        return cls(successes, trials, best_eta, at_best)

    @property
    def observed(self) -> Array:
        return self.successes

    mean = staticmethod(Bernoulli.mean)

    def pointwise(self, eta: Array, noise: Array | None) -> Array:
        eta, best_eta, at_best, *counts = align(
            eta, self.best_eta, self.at_best, self.successes, self.trials - self.successes
        )
        return at_best + _deviation(eta - best_eta, counts, list(map(_at_least_one, counts)))

    def simulate(self, rng: np.random.Generator, eta: Array, noise: Array | None) -> np.ndarray:
        return 1.0 * rng.binomial(np.asarray(self.trials, int), np.nan_to_num(self.mean(eta)))


def _deviation(gap: Array, counts: Sequence[Array], odds: Sequence[Array]) -> Array:
    """The change in a · log p + b · log(1 − p) when logit p rises by `gap`.

    `counts` are a and b, and `odds` are proportional to p and 1 − p beforehand. It is written for
    the rarer outcome, whose count then bounds the size of both terms.
    """
    xp, is_rarer = namespace(gap), odds[0] <= odds[1]
    gap, count = xp.where(is_rarer, gap, -gap), xp.where(is_rarer, *counts)
    share = xp.where(is_rarer, *odds) / (odds[0] + odds[1])
    near = xp.minimum(gap, _LARGEST_GAP)
    return count * gap - (counts[0] + counts[1]) * (xp.log1p(share * xp.expm1(near)) + (gap - near))


def _at_least_one(counts: Array) -> Array:
    """A count of zero is fitted best at infinity, so it is expanded about a count of one."""
    return namespace(counts).maximum(counts, 1.0)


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

    name: ClassVar[str] = "gaussian"
    is_density: ClassVar[bool] = True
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
    """y ~ Poisson(exposure · exp(eta))."""

    name: ClassVar[str] = "poisson"
    is_density: ClassVar[bool] = False
    counts: Array
    best_eta: Array
    at_best: Array  # the log-likelihood there

    @property
    def observed(self) -> Array:
        return self.counts

    @classmethod
    def of(cls, counts: Array, exposure: Array) -> "Poisson":
        xp, rates = namespace(counts, exposure), _at_least_one(counts)
        at_best = xp.where(counts == 0, -1.0, -stirling_error(rates) - xp.log(math.tau * rates) / 2)
        return cls(counts, xp.log(rates / exposure), at_best)

    @staticmethod
    def mean(eta: Array) -> Array:
        return namespace(eta).exp(eta)

    def pointwise(self, eta: Array, noise: Array | None) -> Array:
        xp = namespace(eta)
        eta, counts, best_eta, at_best = align(eta, self.counts, self.best_eta, self.at_best)
        gap = eta - best_eta
        return at_best + (counts * gap - _at_least_one(counts) * xp.expm1(gap))

    def total(self, eta: Array, noise: Array | None) -> Array:
        return self.pointwise(eta, noise).sum()

    def simulate(self, rng: np.random.Generator, eta: Array, noise: Array | None) -> np.ndarray:
        exposure = _at_least_one(self.counts) / np.exp(self.best_eta)
        return _poisson(rng, exposure * self.mean(eta))


@record
class NegativeBinomial:
    """Counts with the mean μ = exp(eta), and the variance μ + (noise · μ)².

    With θ = noise⁻², it varies with eta as a binomial of y successes and θ failures does.
    """

    name: ClassVar[str] = "negative_binomial"
    is_density: ClassVar[bool] = False
    poisson: Poisson  # its limit as the noise goes to zero

    @classmethod
    def of(cls, counts: Array) -> "NegativeBinomial":
        return cls(Poisson.of(counts, np.ones(len(counts))))

    @property
    def observed(self) -> Array:
        return self.poisson.counts

    mean = staticmethod(Poisson.mean)

    def pointwise(self, eta: Array, noise: Array | None) -> Array:
        assert noise is not None
        xp, limit = namespace(eta), self.poisson
        theta = xp.maximum(noise[..., None], _LEAST_DISPERSION) ** -2
        eta, theta, y, best_eta, at_best = align(
            eta, theta, limit.counts, limit.best_eta, limit.at_best
        )
        inflation = xp.log1p(_at_least_one(y) / theta)  # of the variance, in logs
        at_best = at_best + (stirling_error(y + theta) - stirling_error(theta)) - inflation / 2
        at_best = xp.where(y > 0, at_best, -theta * inflation)
        return at_best + _deviation(eta - best_eta, (y, theta), (_at_least_one(y), theta))

    def simulate(self, rng: np.random.Generator, eta: Array, noise: Array | None) -> np.ndarray:
        shape = np.asarray(noise)[..., None] ** -2
        return _poisson(rng, rng.gamma(shape, self.mean(eta) / shape))


def _poisson(rng: np.random.Generator, rates: Array) -> np.ndarray:
    return 1.0 * rng.poisson(np.minimum(np.nan_to_num(rates), _LARGEST_RATE))


Family: TypeAlias = Bernoulli | Binomial | Gaussian | NegativeBinomial | Poisson


def weighted_total(family: Family, eta: Array, noise: Array | None, counts: Array | None) -> Array:
    """The log-likelihood, if each row stands for `counts` observations; by default for one."""
    if counts is None:
        return family.pointwise(eta, noise).sum()
    # Nothing restrains the predictor of a row that is left out, and zero times −inf is NaN.
    return (counts * family.pointwise(jnp.where(counts > 0, eta, 0.0), noise)).sum()
