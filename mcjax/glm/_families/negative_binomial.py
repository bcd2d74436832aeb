"""Counts that vary more than a Poisson's."""

from collections.abc import Mapping

import numpy as np

from mcjax._distributions.large_shapes import stirling_error
from mcjax._engine.arrays import Array, namespace
from mcjax._results import averages
from mcjax._results.verdict import Check, note
from mcjax.glm._families.poisson import Counts, OfCounts, poisson_draws
from mcjax.glm._families.standard import (
    Slopes,
    Tails,
    at_least_one,
    beta_tails,
    deviation,
    log_logistic,
    logistic_slopes,
)

_LEAST_DISPERSION = 1e-12  # any less is a Poisson to every digit, and θ would overflow


def _theta(dispersion: Array) -> Array:
    return namespace(dispersion).maximum(dispersion, _LEAST_DISPERSION) ** -2


class NegativeBinomial(OfCounts):
    """With the variance μ + (dispersion · μ)².

    With θ = dispersion⁻², it varies with eta as a binomial of y successes and θ failures does.
    """

    name, parameters = "negative_binomial", {"dispersion": "positive"}
    meanings = {
        "dispersion": (
            "1 / √θ, for the variance μ + μ² / θ. θ is glmmTMB's dispersion and brms's shape"
        )
    }

    def log_likelihood(self, y: Counts, eta: Array, dispersion: Array) -> Array:
        xp, theta, counts = namespace(eta, dispersion), _theta(dispersion), y.counts
        inflation = xp.log1p(at_least_one(counts) / theta)  # of the variance, in logs
        errors = stirling_error(counts + theta) - stirling_error(theta)
        at_best = xp.where(counts > 0, y.at_best + errors - inflation / 2, -theta * inflation)
        return at_best + deviation(eta - y.best_eta, (counts, theta), (at_least_one(counts), theta))

    def _slopes(self, y: Counts, eta: Array, dispersion: Array) -> Slopes:
        theta = _theta(dispersion)
        return logistic_slopes(eta - namespace(theta).log(theta), y.counts, y.counts + theta)

    def log_tails(self, y: Array, eta: Array, dispersion: Array) -> Tails:
        return beta_tails(namespace(y).log1p(y) - eta, _theta(dispersion), y + 1)

    def log_excess(self, y: Array, eta: Array, dispersion: Array) -> Array:
        return eta + np.log1p(y * dispersion**2) + self._log_density(y, eta, dispersion=dispersion)

    def log_zero(self, eta: Array, dispersion: Array) -> Array:
        xp, theta = namespace(eta, dispersion), _theta(dispersion)
        return theta * log_logistic(xp.log(theta) - eta)

    def after_first(self, rng: np.random.Generator, eta: Array, dispersion: Array) -> Array:
        theta, mean = _theta(dispersion), self.mean(eta)
        log_wait = np.log1p(rng.random(eta.shape) * np.expm1(self.log_zero(eta, dispersion)))
        spent = theta * np.expm1(-log_wait / theta)  # of the mean, by the first event
        return rng.gamma(theta + 1, size=eta.shape) * (mean - spent) / (theta + spent)

    def _simulate(self, rng: np.random.Generator, eta: Array, dispersion: Array) -> Array:
        theta = _theta(dispersion)
        return poisson_draws(rng, rng.gamma(theta, self.mean(eta) / theta))

    def _notes(self, draws: Mapping[str, Array], weights: Array) -> tuple[Check, ...]:
        if "dispersion" not in draws:
            return ()
        levels = namespace(draws, weights).asarray([0.05, 0.5, 0.95])
        high, median, low = averages.quantiles(weights, draws["dispersion"][:, None], levels) ** -2
        text = (
            "θ = 1 / dispersion² has median {median:.3g} and 90% interval [{low:.3g}, {high:.3g}]."
        )
        return (note(np.True_, text, median=median[0], low=low[0], high=high[0]),)
