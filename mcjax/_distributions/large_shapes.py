"""Gamma, beta and t functions that keep their digits when a shape parameter is large.

The textbook forms subtract logarithms of size a · log a, so in float32 a Gamma(10⁶) density is
out by half a nat. Here the large terms are cancelled on paper, by Stirling's formula.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from mcjax._engine import arrays
from mcjax._engine.arrays import Array, float_dtype

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_SERIES_HOLDS = 15.0  # from here on, to the precision of float64
_SERIES_HOLDS_IN_FLOAT32 = 3.0
_LARGE = 500.0  # in float32, approximations beat JAX's incomplete functions from about here
_LOPSIDED = 15.0  # a beta with a shape below this is too skewed for the normal approximation


def gamma_log_density(x: Array, a: Array) -> Array:
    """Of the standard gamma, at x ≥ 0."""
    ratio = x / a
    at_mean = -jnp.log(a) / 2 - _LOG_ROOT_TWO_PI - stirling_error(a)
    return at_mean + (special.xlogy(a - 1, ratio) - a * (ratio - 1))


def beta_log_density(x: Array, rest: Array, a: Array, b: Array) -> Array:
    """At x = 1 − rest: the density of two gammas, given that their sum is at its mean."""
    total = a + b
    both = gamma_log_density(total * x, a) + gamma_log_density(total * rest, b)
    return both - gamma_log_density(total, total) + jnp.log(total)


def t_log_constant(df: Array, dim: int) -> Array:
    """The log-density of a standard multivariate t at its centre, on either engine."""
    a, half = df / 2, dim / 2
    if arrays.namespace(df) is np:  # float64 has digits to spare
        gammaln = arrays.special().gammaln
        return gammaln(a + half) - gammaln(a) - half * np.log(np.pi * df)
    errors = stirling_error(jnp.stack([a + half, a]))
    excess = (a + half - 0.5) * jnp.log1p(half / a) - half + errors[0] - errors[1]
    return excess - dim * _LOG_ROOT_TWO_PI


def gamma_tail(x: Array, a: Array, lower: Array | bool) -> Array:
    """P(X ≤ x) where `lower`, else P(X > x), for the standard gamma and x ≥ 0."""
    if float_dtype() == np.float64:
        return _incomplete_gamma(x, a, lower)
    large = a > _LARGE
    exact = _incomplete_gamma(x, jnp.where(large, 1.0, a), lower)
    # The normal approximation of Peizer and Pratt (1968), here and for the beta.
    a = jnp.where(large, a, _LARGE)
    x = jnp.clip(x, 1e-6 * a, 1e6 * a)
    z = (x - a + 1 / 3 - 0.02 / a) * jnp.sqrt(_deviance_ratio((a - 0.5) / x) / x)
    return jnp.where(large, special.ndtr(jnp.where(lower, z, -z)), exact)


def beta_cdf(x: Array, rest: Array, a: Array, b: Array) -> Array:
    """P(X ≤ x). `rest` is 1 − x, which the caller may know to more digits than x holds."""
    if float_dtype() == np.float64:
        return special.betainc(a, b, x)
    large, least = (a + b > _LARGE) & (x > 0) & (rest > 0), jnp.minimum(a, b)
    exact = special.betainc(jnp.where(large, 1.0, a), jnp.where(large, 1.0, b), x)
    x, rest = jnp.where(large, x, 0.5), jnp.where(large, rest, 0.5)
    # With one small shape, minus the log of the distance to the far end is nearly a gamma.
    lopsided, rate = least < _LOPSIDED, jnp.maximum(a, b) + (least - 1) / 2
    depth = jnp.log1p(jnp.where(a < b, x, rest) / jnp.where(a < b, rest, x))
    skewed = _incomplete_gamma(rate * depth, jnp.where(lopsided, least, 1.0), a < b)
    z = _beta_score(x, rest, jnp.where(lopsided, _LARGE, a), jnp.where(lopsided, _LARGE, b))
    return jnp.where(large, jnp.where(lopsided, skewed, special.ndtr(z)), exact)


def _beta_score(x: Array, rest: Array, a: Array, b: Array) -> Array:
    x, rest, n = jnp.maximum(x, 1e-15), jnp.maximum(rest, 1e-15), a + b - 1
    gap = (b - 1 / 3) * x - (a - 1 / 3) * rest + 0.02 * (x / b - rest / a + (x - 0.5) / (a + b))
    shape = x * _deviance_ratio((b - 0.5) / (n * rest))
    shape += rest * _deviance_ratio((a - 0.5) / (n * x))
    return gap * jnp.sqrt(shape / ((n + 1 / 6) * x * rest))


def _incomplete_gamma(x: Array, a: Array, lower: Array | bool) -> Array:
    if lower is True:
        return special.gammainc(a, x)
    return jnp.where(lower, special.gammainc(a, x), special.gammaincc(a, x))


def _deviance_ratio(r: Array) -> Array:
    """2 (1 − r + r log r) / (1 − r)², which is 1 at r = 1."""
    near = jnp.abs(1 - r) < 0.2
    series = _polynomial([2 / (j * (j + 1)) for j in range(8, 0, -1)], jnp.where(near, 1 - r, 0.0))
    r = jnp.where(near, 2.0, r)
    return jnp.where(near, series, 2 * (1 + r / (1 - r) * jnp.log(r)) / (1 - r))


def stirling_error(a: Array) -> Array:
    """log Γ(a), less Stirling's approximation to it, on either engine."""
    xp = arrays.namespace(a)
    start = _SERIES_HOLDS if a.dtype == np.float64 else _SERIES_HOLDS_IN_FLOAT32
    inverse = 1 / xp.maximum(a, start)
    series = inverse * _polynomial(_STIRLING_SERIES, inverse**2)
    if xp is np and a.ndim:  # which can skip the entries that need no log Γ
        is_small = a <= start
        series[is_small] = _by_definition(a[is_small])
        return series
    return xp.where(a > start, series, _by_definition(a))


def _by_definition(a: Array) -> Array:
    return (
        arrays.special(a).gammaln(a) - (a - 0.5) * arrays.namespace(a).log(a) + a - _LOG_ROOT_TWO_PI
    )


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Highest power first. `jnp.polyval` would compile a loop."""
    total = coefficients[0] * x + coefficients[1]
    return functools.reduce(lambda total, c: total * x + c, coefficients[2:], total)
