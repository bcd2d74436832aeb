"""Distributions to use as proposals, priors and inputs.

mcjax accepts anything with `sample(key, sample_shape)` and `log_prob(x)`, NumPyro's
distributions included. It sums `log_prob` over all axes of one draw. A pytree of
distributions serves a pytree of parameters, and a scalar one broadcasts over an array.
An optional `support`, a callable that tests membership, masks `log_prob` and lets mcjax
report a proposal that does not cover its target. Those here are all pytrees.
"""

from mcjax._distributions.exponential_family import ExponentialFamily
from mcjax._distributions.from_inverse_cdf import FromInverseCDF
from mcjax._distributions.mixture import Mixture
from mcjax._distributions.multivariate import MultivariateNormal, MultivariateT
from mcjax._distributions.univariate import (
    Beta,
    Exponential,
    Gamma,
    Laplace,
    Normal,
    StudentT,
    Uniform,
)

__all__ = [
    "Beta",
    "Exponential",
    "ExponentialFamily",
    "FromInverseCDF",
    "Gamma",
    "Laplace",
    "Mixture",
    "MultivariateNormal",
    "MultivariateT",
    "Normal",
    "StudentT",
    "Uniform",
]
