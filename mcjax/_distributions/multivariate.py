"""The multivariate normal and t. They run on either engine of `arrays`."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core import constraints, randomness
from mcjax._core.constraints import Constraint, Shape
from mcjax._core.tables import as_float
from mcjax._core.validation import as_key
from mcjax._distributions.large_shapes import t_log_constant
from mcjax._distributions.parameters import as_shape, finite, positive
from mcjax._engine.arrays import (
    Array,
    Key,
    align,
    cholesky,
    invert_lower,
    is_traced,
    matmul,
    namespace,
    on_host_if_concrete,
)
from mcjax._engine.records import initialize, record


def t_log_density(squared_radius: Array, df: Array, dim: int) -> Array:
    """The log-density of a standard multivariate t at a given squared distance."""
    fall = (df + dim) / 2 * namespace(squared_radius, df).log1p(squared_radius / df)
    return t_log_constant(df, dim) - fall


def log_determinant(factor: Array) -> Array:
    """Of triangular matrices (..., d, d)."""
    xp = namespace(factor)
    return xp.log(xp.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)


class _Elliptical:
    """`loc + factor @ standard`, for a spherical standard distribution."""

    loc: Array
    factor: Array

    @classmethod
    def from_factor(cls, **fields: Array) -> Self:
        """From the fields as they are stored, `factor` being lower triangular; unchecked."""
        distribution = object.__new__(cls)
        initialize(distribution, **fields)
        return distribution

    @property
    def support(self) -> Constraint:
        return constraints.real

    def place(self, standard: Array) -> Array:
        loc, offsets = align(self.loc, matmul(standard, self.factor.T))
        return loc + offsets

    def _squared_radius(self, x: Array) -> Array:
        if x.shape[-1:] != self.loc.shape:
            raise ValueError(f"x must end in an axis of length {self.loc.size}, not {x.shape}.")
        x, loc = align(x, self.loc)
        return (matmul(x - loc, invert_lower(self.factor).T) ** 2).sum(axis=-1)

    def log_prob(self, x: Array) -> jax.Array:
        """The log-density of each vector along the last axis of `x`."""
        return on_host_if_concrete(type(self)._log_prob)(self, as_float(x))

    _log_prob: Any


@record
class MultivariateNormal(_Elliptical):
    """The normal distribution with mean `loc` (d,) and `covariance` (d, d)."""

    loc: Array
    factor: Array

    def __init__(self, loc: Any, covariance: Any) -> None:
        loc = finite("loc", loc)
        initialize(self, loc=loc, factor=_factorize("covariance", covariance, loc))

    @property
    def covariance(self) -> Array:
        return matmul(self.factor, self.factor.mT)

    def sample(self, key: Key, sample_shape: Shape = ()) -> jax.Array:
        """Draws of shape `sample_shape` + (d,)."""
        normal = jax.random.normal(as_key(key), (*as_shape(sample_shape), self.loc.size))
        return jnp.asarray(self.place(normal))

    def _log_prob(self, x: Array) -> Array:
        constant = log_determinant(self.factor) + self.loc.size / 2 * math.log(2 * math.pi)
        return -self._squared_radius(x) / 2 - constant


@record
class MultivariateT(_Elliptical):
    """Student's t with `df` degrees of freedom, centre `loc` (d,) and `scale_matrix` (d, d).

    Its covariance is `scale_matrix · df / (df − 2)`.
    """

    df: Array
    loc: Array
    factor: Array

    def __init__(self, df: Any, loc: Any, scale_matrix: Any) -> None:
        df, loc = positive("df", df), finite("loc", loc)
        if df.ndim:
            raise ValueError(f"df must be a scalar, not shape {df.shape}.")
        initialize(self, df=df, loc=loc, factor=_factorize("scale_matrix", scale_matrix, loc))

    @property
    def scale_matrix(self) -> Array:
        return matmul(self.factor, self.factor.mT)

    def sample(self, key: Key, sample_shape: Shape = ()) -> jax.Array:
        """Draws of shape `sample_shape` + (d,)."""
        shape, (normal_key, radius_key) = as_shape(sample_shape), jax.random.split(as_key(key))
        normal = jax.random.normal(normal_key, (*shape, self.loc.size))
        chi_square = randomness.chi_square(radius_key, self.df, shape)
        return jnp.asarray(self.place(normal * (self.df / chi_square)[..., None] ** 0.5))

    def _log_prob(self, x: Array) -> Array:
        standard = t_log_density(self._squared_radius(x), self.df, self.loc.size)
        return standard - log_determinant(self.factor)


def _factorize(name: str, matrix: Any, loc: Array) -> Array:
    matrix = finite(name, matrix)
    if loc.ndim != 1 or matrix.shape != (loc.size, loc.size):
        raise ValueError(
            f"loc must have shape (d,) and {name} (d, d), not {loc.shape} and {matrix.shape}."
        )
    if is_traced(matrix):
        return cholesky(matrix)
    matrix = np.asarray(matrix, np.float64)
    factor, scales = cholesky(matrix), np.sqrt(np.abs(np.diagonal(matrix)))
    if np.isnan(factor).any() or np.any(abs(matrix - matrix.T) > 1e-4 * np.outer(scales, scales)):
        raise ValueError(f"{name} must be symmetric and positive definite, not\n{matrix}")
    return factor
