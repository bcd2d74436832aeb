"""Families with a share of zeros of their own, `zero`, made from others."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, PyTree, namespace
from mcjax._results.verdict import Check
from mcjax.glm._families.family import BuiltIn, Typical
from mcjax.glm._families.poisson import OfCounts, poisson_draws
from mcjax.glm._families.standard import Slopes, log_complement, log_logistic


class _WithZeros(BuiltIn):
    """A zero with the probability `zero`, and otherwise a draw from the rest."""

    links, support = ("log",), (0.0, np.inf)
    _prefix: str
    _meaning: str

    def __init__(self, rest: BuiltIn) -> None:
        self._rest = rest

    name = property(lambda self: self._prefix + self._rest.name)
    parameters = property(lambda self: {**self._rest.parameters, "zero": "probability"})
    meanings = property(lambda self: {**self._rest.meanings, "zero": self._meaning})

    def mean(self, eta: Array, zero: Array, **others: Array) -> Array:
        return (1 - zero) * self._rest.mean(eta, **others)

    def default_prior(self, name: str, spread: float) -> Any:
        if name == "zero":
            return super().default_prior(name, spread)
        return self._rest.default_prior(name, spread)

    def _prepare(self, y: Array) -> tuple[Array, PyTree]:
        return y == 0, self._rest._prepare(y)

    def _simulate(
        self, rng: np.random.Generator, eta: Array, zero: Array, **others: Array
    ) -> Array:
        return np.where(rng.random(eta.shape) < zero, 0.0, self._nonzero(rng, eta, **others))

    def _nonzero(self, rng: np.random.Generator, eta: Array, **others: Array) -> Array:
        return self._rest._simulate(rng, eta, **others)

    def _notes(self, draws: Mapping[str, Array], weights: Array) -> tuple[Check, ...]:
        return self._rest._notes(draws, weights)


class ZeroInflated(_WithZeros):
    """Counts with extra zeros, beside those that the counts have by chance."""

    is_density, requirement = False, OfCounts.requirement
    _prefix, _meaning = "zero_inflated_", "Probability of an extra zero"
    _subject = "the mean of {} apart from extra zeros"
    _rest: OfCounts

    def log_likelihood(self, y: PyTree, eta: Array, zero: Array, **others: Array) -> Array:
        xp, (is_zero, counts) = namespace(eta, zero), y
        by_counts = xp.log1p(-zero) + self._rest.log_likelihood(counts, eta, **others)
        return xp.where(is_zero, xp.log(zero) - log_logistic(xp.log(zero) - by_counts), by_counts)

    def _slopes(self, y: PyTree, eta: Array, zero: Array, **others: Array) -> Slopes:
        xp, (is_zero, counts) = namespace(eta, zero), y
        slope, weight = self._rest._slopes(counts, eta, **others)
        by_counts = (1 - zero) * xp.exp(self._rest.log_zero(eta, **others))
        extra = is_zero * zero / (zero + by_counts)  # the chance that the row is an extra zero
        return (1 - extra) * slope, (1 - extra) * (weight - extra * slope * slope)


class Hurdle(_WithZeros):
    """Every zero is of the one kind, and the rest are positive."""

    is_density, _has_mass_at_zero = True, True
    requirement = "0 or more. For a response of either sign, use gaussian or student_t."
    _prefix, _meaning = "hurdle_", "Probability that {} is zero"
    _hides_row_effects = property(lambda self: self._rest._hides_row_effects)
    _subject = property(lambda self: self._rest._subject + " where it is not zero")
    _is_concave = property(lambda self: self.is_density)

    def is_valid(self, y: np.ndarray) -> np.ndarray:
        return (y == 0) | self._rest.is_valid(y)

    def _prepare(self, y: Array) -> tuple[Array, PyTree]:
        stand_in = np.median(y[y > 0]) if y.any() else 1.0  # its term is computed, and unused
        return y == 0, self._rest._prepare(np.where(y == 0, stand_in, y))

    def log_likelihood(self, y: PyTree, eta: Array, zero: Array, **others: Array) -> Array:
        xp, (is_zero, rest) = namespace(eta, zero), y
        positive = self._log_positive(rest, eta, **others)
        return xp.where(is_zero, xp.log(zero), xp.log1p(-zero) + positive)

    def _log_positive(self, y: PyTree, eta: Array, **others: Array) -> Array:
        return self._rest.log_likelihood(y, eta, **others)

    def _slopes(self, y: PyTree, eta: Array, zero: Array, **others: Array) -> Slopes:
        slope, weight = self._positive_slopes(y[1], eta, **others)
        return namespace(eta).where(y[0], 0.0, slope), namespace(eta).where(y[0], 0.0, weight)

    def _positive_slopes(self, y: PyTree, eta: Array, **others: Array) -> Slopes:
        slopes = self._rest._slopes(y, eta, **others)
        assert slopes is not None
        return slopes

    def _typical(self, y: np.ndarray, offset: np.ndarray, weights: np.ndarray) -> Typical:
        if not (kept := (y > 0) & (weights > 0)).any():
            raise ValueError(f"Every response is 0, so {self.name} has no positive part to fit.")
        return self._rest._typical(y[kept], offset[kept], weights[kept])


class CountHurdle(Hurdle):
    """Its positive part is the counts' distribution, given that they are not zero."""

    is_density, _has_mass_at_zero, requirement = False, False, OfCounts.requirement
    _is_proportional = False
    _subject = property(lambda self: "the mean of {} before its zeros are cut off")
    _rest: OfCounts

    def mean(self, eta: Array, zero: Array, **others: Array) -> Array:
        positive = -namespace(eta).expm1(self._rest.log_zero(eta, **others))
        return super().mean(eta, zero, **others) / positive

    def _log_positive(self, y: PyTree, eta: Array, **others: Array) -> Array:
        log_mass = log_complement(self._rest.log_zero(eta, **others))
        return self._rest.log_likelihood(y, eta, **others) - log_mass

    def _positive_slopes(self, y: PyTree, eta: Array, **others: Array) -> Slopes:
        slope, weight = self._rest._slopes(y, eta, **others)
        of_zero = self._rest._slopes(y._replace(counts=0 * y.counts), eta, **others)
        odds = 1 / namespace(eta).expm1(-self._rest.log_zero(eta, **others))  # of a zero
        pull = odds * of_zero[0]
        return slope + pull, weight + odds * of_zero[1] - pull * (of_zero[0] + pull)

    def _nonzero(self, rng: np.random.Generator, eta: Array, **others: Array) -> Array:
        return 1 + poisson_draws(rng, self._rest.after_first(rng, eta, **others))
