"""Student's t, for a response with outliers."""

from typing import Any

import numpy as np

from mcjax._distributions.large_shapes import t_log_constant
from mcjax._engine.arrays import Array, namespace
from mcjax.glm import _priors as priors
from mcjax.glm._families.gaussian import Located
from mcjax.glm._families.standard import Slopes, Tails, beta_tails

_DF_PRIOR = 2.0, 20.0  # the shape and mean of Juárez and Steel's (2010) gamma, as in brms


class StudentT(Located):
    """y = centre + noise · t. The centre is the mean if there is one, and stands in if not."""

    name, parameters = "student_t", {"noise": "positive", "df": "positive"}
    meanings = {
        "noise": "Scale of {} about its mean",
        "df": "Degrees of freedom: the fewer, the heavier the tails",
    }

    def log_likelihood(self, y: Array, eta: Array, noise: Array, df: Array) -> Array:
        xp, z = namespace(eta, df), (y - self.mean(eta)) / noise
        return t_log_constant(df, 1) - xp.log(noise) - (df + 1) / 2 * xp.log1p(z**2 / df)

    def _slopes(self, y: Array, eta: Array, noise: Array, df: Array) -> Slopes:
        error, floor = y - (mean := self.mean(eta)), df * noise**2
        inverse = 1 / (floor + error**2)
        weight = (df + 1) * inverse
        return self._through_link(mean, (weight * error, weight * (2 * floor * inverse - 1)))

    def log_tails(self, y: Array, eta: Array, noise: Array, df: Array) -> Tails:
        # (1 + t / √(df + t²)) / 2 has a symmetric beta distribution.
        xp, z = namespace(eta, df), (y - self.mean(eta)) / noise
        return beta_tails(2 * xp.arcsinh(z / xp.sqrt(df)), df / 2, df / 2)

    def log_excess(self, y: Array, eta: Array, noise: Array, df: Array) -> Array:
        kernel = (df * noise**2 + (y - self.mean(eta)) ** 2) / (df - 1)
        return np.log(kernel) + self.log_likelihood(y, eta, noise, df)

    def default_prior(self, name: str, spread: float) -> Any:
        return priors.gamma(*_DF_PRIOR) if name == "df" else super().default_prior(name, spread)

    def _simulate(self, rng: np.random.Generator, eta: Array, noise: Array, df: Array) -> Array:
        return self.mean(eta) + noise * rng.standard_t(df, eta.shape)
