"""One-dimensional distributions. Parameters broadcast, and `log_prob` is elementwise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from mcjax._core import constraints, randomness
from mcjax._core.arrays import Array, align, as_float
from mcjax._core.constraints import Constraint, Shape
from mcjax._core.records import initialize, record
from mcjax._core.validation import as_key, require


def finite(name: str, value: Any) -> Array:
    value = as_float(value)
    require(name, value, np.isfinite, "finite")
    return value


def positive(name: str, value: Any) -> Array:
    value = finite(name, value)
    require(name, value, lambda v: v > 0, "positive")
    return value


class Univariate:
    """Shape handling shared by the one-dimensional distributions."""

    @property
    def support(self) -> Constraint:
        return constraints.real

    def sample(self, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
        """Draws of shape `sample_shape` + the parameters' shape."""
        parameters = vars(self).values()
        shape = (*sample_shape, *np.broadcast_shapes(*map(np.shape, parameters)))
        return self._sample(as_key(key), shape, *(jnp.broadcast_to(p, shape) for p in parameters))

    def log_prob(self, x: Array) -> jax.Array:
        """The log-density of each entry of `x`; −inf outside the support."""
        x, *parameters = align(jnp.asarray(as_float(x)), *vars(self).values())
        return self._log_prob(x, *parameters)

    _sample: Any  # (key, shape, *parameters), in the order of the fields
    _log_prob: Any  # (x, *parameters)


@record
class Normal(Univariate):
    """The normal distribution with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        initialize(self, loc=finite("loc", loc), scale=positive("scale", scale))

    def _sample(self, key: jax.Array, shape: Shape, loc: Array, scale: Array) -> Array:
        return loc + scale * jax.random.normal(key, shape)

    def _log_prob(self, x: Array, loc: Array, scale: Array) -> Array:
        return stats.norm.logpdf(x, loc, scale)


@record
class StudentT(Univariate):
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`."""

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        initialize(
            self, df=positive("df", df), loc=finite("loc", loc), scale=positive("scale", scale)
        )

    def _sample(self, key: jax.Array, shape: Shape, df: Array, loc: Array, scale: Array) -> Array:
        normal_key, radius_key = jax.random.split(key)
        stretch = jnp.sqrt(df / randomness.chi_square(radius_key, df, shape))
        return loc + scale * stretch * jax.random.normal(normal_key, shape)

    def _log_prob(self, x: Array, df: Array, loc: Array, scale: Array) -> Array:
        return stats.t.logpdf(x, df, loc, scale)


@record
class Uniform(Univariate):
    """The uniform distribution between `low` and `high`."""

    low: Array
    high: Array

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        initialize(self, low=finite("low", low), high=finite("high", high))
        constraints.interval(self.low, self.high)  # raises unless low < high

    @property
    def support(self) -> Constraint:
        return constraints.interval(self.low, self.high)

    def _sample(self, key: jax.Array, shape: Shape, low: Array, high: Array) -> Array:
        return jnp.minimum(low + (high - low) * jax.random.uniform(key, shape), high)

    def _log_prob(self, x: Array, low: Array, high: Array) -> Array:
        return jnp.where((x >= low) & (x <= high), -jnp.log(high - low), -jnp.inf)


@record
class Exponential(Univariate):
    """The exponential distribution with mean 1 / `rate`."""

    rate: Array

    def __init__(self, rate: Any = 1.0) -> None:
        initialize(self, rate=positive("rate", rate))

    @property
    def support(self) -> Constraint:
        return constraints.positive

    def _sample(self, key: jax.Array, shape: Shape, rate: Array) -> Array:
        return jax.random.exponential(key, shape) / rate

    def _log_prob(self, x: Array, rate: Array) -> Array:
        return stats.expon.logpdf(x, scale=1 / rate)


@record
class Laplace(Univariate):
    """The double exponential, with density exp(−|x − loc| / scale) / (2 · scale)."""

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        initialize(self, loc=finite("loc", loc), scale=positive("scale", scale))

    def _sample(self, key: jax.Array, shape: Shape, loc: Array, scale: Array) -> Array:
        return loc + scale * jax.random.laplace(key, shape)

    def _log_prob(self, x: Array, loc: Array, scale: Array) -> Array:
        return stats.laplace.logpdf(x, loc, scale)


@record
class Gamma(Univariate):
    """The gamma distribution with mean `concentration` / `rate`."""

    concentration: Array
    rate: Array

    def __init__(self, concentration: Any, rate: Any = 1.0) -> None:
        concentration = positive("concentration", concentration)
        initialize(self, concentration=concentration, rate=positive("rate", rate))

    @property
    def support(self) -> Constraint:
        return constraints.positive

    def _sample(self, key: jax.Array, shape: Shape, concentration: Array, rate: Array) -> Array:
        return jax.random.gamma(key, concentration, shape) / rate

    def _log_prob(self, x: Array, concentration: Array, rate: Array) -> Array:
        return stats.gamma.logpdf(x, concentration, scale=1 / rate)


@record
class Beta(Univariate):
    """The beta distribution with mean a / (a + b)."""

    a: Array
    b: Array

    def __init__(self, a: Any, b: Any) -> None:
        initialize(self, a=positive("a", a), b=positive("b", b))

    @property
    def support(self) -> Constraint:
        return constraints.unit_interval

    def _sample(self, key: jax.Array, shape: Shape, a: Array, b: Array) -> Array:
        return jax.random.beta(key, a, b, shape)

    def _log_prob(self, x: Array, a: Array, b: Array) -> Array:
        return stats.beta.logpdf(x, a, b)
