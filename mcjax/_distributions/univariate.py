"""One-dimensional distributions. Parameters broadcast, and every method is elementwise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from mcjax._core import constraints
from mcjax._core.constraints import Constraint, Shape
from mcjax._core.tables import as_float
from mcjax._core.validation import as_key
from mcjax._distributions.bits import open_uniform
from mcjax._distributions.large_shapes import (
    beta_cdf,
    beta_log_density,
    gamma_log_density,
    gamma_tail,
    t_log_constant,
)
from mcjax._distributions.parameters import as_shape, describe, finite, positive, probability
from mcjax._distributions.special import beta_icdf, gamma_icdf, log_gamma_draws, t_cdf, t_icdf
from mcjax._engine.arrays import Array, Key, align
from mcjax._engine.records import initialize, record


class Univariate:
    """Shape handling shared by the one-dimensional distributions."""

    def _store(self, **parameters: Array) -> None:
        try:
            np.broadcast_shapes(*map(np.shape, parameters.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in parameters.items())
            raise ValueError(f"The parameters' shapes must broadcast together: {shapes}.") from None
        initialize(self, **parameters)

    def __repr__(self) -> str:
        return describe(self, **vars(self))

    @property
    def support(self) -> Constraint:
        return constraints.real

    def sample(self, key: Key, sample_shape: Shape = ()) -> jax.Array:
        """Draws of shape `sample_shape` + the parameters' shape."""
        parameters = vars(self).values()
        shape = (*as_shape(sample_shape), *np.broadcast_shapes(*map(np.shape, parameters)))
        return self._sample(as_key(key), shape, *(jnp.broadcast_to(p, shape) for p in parameters))

    def log_prob(self, x: Array) -> jax.Array:
        """The log-density of each entry of `x`; −inf outside the support."""
        return _log_densities(self, as_float(x))

    def cdf(self, x: Array) -> jax.Array:
        """P(X ≤ x) for each entry of `x`."""
        return _elementwise("_cdf", self, as_float(x))

    def icdf(self, u: Array) -> jax.Array:
        """The quantile at each probability in `u`: the inverse of `cdf`."""
        return _elementwise("_icdf", self, probability("u", u))

    _sample: Any  # (key, shape, *parameters), in the order of the fields
    _log_prob: Any  # (x, *parameters), as are `_cdf` and `_icdf`


@functools.partial(jax.jit, inline=True)  # outside a trace, one compilation and not dozens
def _log_densities(distribution: Univariate, x: Array) -> Array:
    return distribution._log_prob(*align(x, *vars(distribution).values()))


@functools.partial(jax.jit, static_argnums=0)
def _elementwise(method: str, distribution: Univariate, x: Array) -> Array:
    x, *parameters = jnp.broadcast_arrays(*align(x, *vars(distribution).values()))
    values = getattr(distribution, method)(x, *parameters)
    undefined = ~((x >= 0) & (x <= 1)) if method == "_icdf" else jnp.isnan(x)
    return jnp.where(undefined, jnp.nan, values)


@record
class Normal(Univariate):
    """The normal distribution with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._store(loc=finite("loc", loc), scale=positive("scale", scale))

    def _sample(self, key: Key, shape: Shape, loc: Array, scale: Array) -> Array:
        return loc + scale * jax.random.normal(key, shape)

    def _log_prob(self, x: Array, loc: Array, scale: Array) -> Array:
        return stats.norm.logpdf(x, loc, scale)

    def _cdf(self, x: Array, loc: Array, scale: Array) -> Array:
        return special.ndtr((x - loc) / scale)

    def _icdf(self, u: Array, loc: Array, scale: Array) -> Array:
        return loc + scale * special.ndtri(u)


@record
class StudentT(Univariate):
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`."""

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._store(df=positive("df", df), loc=finite("loc", loc), scale=positive("scale", scale))

    def _sample(self, key: Key, shape: Shape, df: Array, loc: Array, scale: Array) -> Array:
        # One coordinate of a bivariate t, whose radius inverts in closed form (Bailey, 1994).
        u, v = open_uniform(key, (2, *shape))
        radius = jnp.sqrt(df * jnp.expm1(-2 * jnp.log(u) / df))
        return loc + scale * radius * jnp.cos(jnp.pi * v)

    def _log_prob(self, x: Array, df: Array, loc: Array, scale: Array) -> Array:
        fall = (df + 1) / 2 * jnp.log1p(((x - loc) / scale) ** 2 / df)
        return t_log_constant(df, 1) - jnp.log(scale) - fall

    def _cdf(self, x: Array, df: Array, loc: Array, scale: Array) -> Array:
        return t_cdf((x - loc) / scale, df)

    def _icdf(self, u: Array, df: Array, loc: Array, scale: Array) -> Array:
        return loc + scale * t_icdf(u, df)


@record
class Uniform(Univariate):
    """The uniform distribution between `low` and `high`."""

    low: Array
    high: Array

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self._store(low=finite("low", low), high=finite("high", high))
        constraints.interval(self.low, self.high)  # raises unless low < high

    @property
    def support(self) -> Constraint:
        return constraints.interval(self.low, self.high)

    def _sample(self, key: Key, shape: Shape, low: Array, high: Array) -> Array:
        return jnp.minimum(low + (high - low) * jax.random.uniform(key, shape), high)

    def _log_prob(self, x: Array, low: Array, high: Array) -> Array:
        return jnp.where((x >= low) & (x <= high), -jnp.log(high - low), -jnp.inf)

    def _cdf(self, x: Array, low: Array, high: Array) -> Array:
        return jnp.clip((x - low) / (high - low), 0.0, 1.0)

    def _icdf(self, u: Array, low: Array, high: Array) -> Array:
        return jnp.minimum(low + (high - low) * u, high)


@record
class Exponential(Univariate):
    """The exponential distribution with mean 1 / `rate`."""

    rate: Array

    def __init__(self, rate: Any = 1.0) -> None:
        self._store(rate=positive("rate", rate))

    @property
    def support(self) -> Constraint:
        return constraints.positive

    def _sample(self, key: Key, shape: Shape, rate: Array) -> Array:
        return jax.random.exponential(key, shape) / rate

    def _log_prob(self, x: Array, rate: Array) -> Array:
        return stats.expon.logpdf(x, scale=1 / rate)

    def _cdf(self, x: Array, rate: Array) -> Array:
        return -jnp.expm1(-rate * jnp.maximum(x, 0.0))

    def _icdf(self, u: Array, rate: Array) -> Array:
        return -jnp.log1p(-u) / rate


@record
class Laplace(Univariate):
    """The double exponential, with density exp(−|x − loc| / scale) / (2 · scale)."""

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._store(loc=finite("loc", loc), scale=positive("scale", scale))

    def _sample(self, key: Key, shape: Shape, loc: Array, scale: Array) -> Array:
        return loc + scale * jax.random.laplace(key, shape)

    def _log_prob(self, x: Array, loc: Array, scale: Array) -> Array:
        return stats.laplace.logpdf(x, loc, scale)

    def _cdf(self, x: Array, loc: Array, scale: Array) -> Array:
        tail = jnp.exp(jnp.where(x < loc, x - loc, loc - x) / scale) / 2
        return jnp.where(x < loc, tail, 1 - tail)

    def _icdf(self, u: Array, loc: Array, scale: Array) -> Array:
        depth = -scale * jnp.log(2 * jnp.where(u < 0.5, u, 1 - u))
        return loc + jnp.where(u < 0.5, -depth, depth)


@record
class Gamma(Univariate):
    """The gamma distribution with mean `concentration` / `rate`."""

    concentration: Array
    rate: Array

    def __init__(self, concentration: Any, rate: Any = 1.0) -> None:
        concentration = positive("concentration", concentration)
        self._store(concentration=concentration, rate=positive("rate", rate))

    @property
    def support(self) -> Constraint:
        return constraints.positive

    def _sample(self, key: Key, shape: Shape, concentration: Array, rate: Array) -> Array:
        draws = jnp.exp(log_gamma_draws(key, concentration)) / rate
        return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)  # at 0 the density may have a pole

    def _log_prob(self, x: Array, concentration: Array, rate: Array) -> Array:
        standard = gamma_log_density(rate * jnp.where(x < 0, 1.0, x), concentration)
        return jnp.where(x < 0, -jnp.inf, standard + jnp.log(rate))

    def _cdf(self, x: Array, concentration: Array, rate: Array) -> Array:
        return gamma_tail(rate * jnp.maximum(x, 0.0), concentration, lower=True)

    def _icdf(self, u: Array, concentration: Array, rate: Array) -> Array:
        return gamma_icdf(u, concentration) / rate


@record
class Beta(Univariate):
    """The beta distribution with mean a / (a + b)."""

    a: Array
    b: Array

    def __init__(self, a: Any, b: Any) -> None:
        self._store(a=positive("a", a), b=positive("b", b))

    @property
    def support(self) -> Constraint:
        return constraints.unit_interval

    def _sample(self, key: Key, shape: Shape, a: Array, b: Array) -> Array:
        log_a, log_b = log_gamma_draws(key, jnp.stack([a, b]))
        limits = jnp.finfo(log_a.dtype)  # at 0 and 1 the density may have poles
        return jnp.clip(special.expit(log_a - log_b), limits.tiny, 1 - limits.epsneg)

    def _log_prob(self, x: Array, a: Array, b: Array) -> Array:
        outside = (x < 0) | (x > 1)
        x = jnp.where(outside, 0.5, x)
        return jnp.where(outside, -jnp.inf, beta_log_density(x, 1 - x, a, b))

    def _cdf(self, x: Array, a: Array, b: Array) -> Array:
        x = jnp.clip(x, 0.0, 1.0)
        return beta_cdf(x, 1 - x, a, b)

    def _icdf(self, u: Array, a: Array, b: Array) -> Array:
        return beta_icdf(u, a, b)
