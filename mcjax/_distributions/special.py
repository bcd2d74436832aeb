"""The standard gamma, beta and t: the draws, CDFs and quantiles that JAX lacks or is slow at.

Each quantile is solved for on a scale where the density is log-concave. The log of either
tail is then concave too, so Newton's method converges fast and keeps relative accuracy.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy import special

from mcjax._core import randomness
from mcjax._distributions.bits import open_uniform
from mcjax._distributions.large_shapes import (
    beta_cdf,
    beta_log_density,
    gamma_log_density,
    gamma_tail,
)
from mcjax._distributions.roots import solve_increasing
from mcjax._engine.arrays import Array, Key, epsilon, float_dtype


def log_gamma_draws(key: Key, concentration: Array) -> Array:
    """Logs of standard gamma draws, one for each concentration, differentiable in it."""
    gamma_key, boost_key = jax.random.split(key)
    # Gamma(a) = Gamma(a + 1) · U^(1/a), which in logs cannot underflow.
    raised, shape = concentration + 1, concentration.shape
    draws = randomness.chi_square(gamma_key, 2 * jax.lax.stop_gradient(raised), shape) / 2
    boost = jnp.log(open_uniform(boost_key, shape)) / concentration
    return jnp.log(_gamma_distributed(draws, raised)) + boost


@jax.custom_jvp
def _gamma_distributed(draws: Array, concentration: Array) -> Array:
    """Standard gamma draws, tied to their concentration (Figurnov, Mohamed and Mnih, 2018)."""
    return draws


@_gamma_distributed.defjvp
def _gamma_distributed_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    draws, concentration = primals
    return draws, tangents[1] * jax.lax.random_gamma_grad(concentration, draws)


def t_cdf(x: Array, df: Array) -> Array:
    tail = _t_tail(jnp.where(x > 0, x, -x), df)
    # At the centre the beta function's argument has no derivative; the tangent stands in.
    tangent = 0.5 + x * jnp.exp(-special.betaln(df / 2, 0.5)) / jnp.sqrt(df)
    return jnp.where(jnp.abs(x) < epsilon(), tangent, jnp.where(x > 0, 1 - tail, tail))


def _t_tail(x: Array, df: Array) -> Array:
    """P(T > x) for x ≥ 0."""
    x = jnp.maximum(x, epsilon() / 2)
    ratio = x * x / df
    central = (x < 1) & (ratio < 1)  # where 1 / (1 + ratio) would round away what matters
    a, b = jnp.where(central, 0.5, df / 2), jnp.where(central, df / 2, 0.5)
    half = special.betainc(a, b, jnp.where(central, ratio, 1.0) / (1 + ratio)) / 2
    # The beta function loses digits as df grows, just as the normalising series of Hill
    # (1970, algorithm 395) gains them.
    y, c = (df - 0.5) * jnp.log1p(jnp.minimum(ratio, 1e6)), 48 * (df - 0.5) ** 2
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + c)
    normal = special.ndtr(-jnp.sqrt(y) * (1 + (series + y + 3) / c))
    is_large = df > (1000 if float_dtype() == jnp.float64 else 30)
    return jnp.where(is_large, normal, jnp.where(central, 0.5 - half, half))


def t_icdf(u: Array, df: Array) -> Array:
    """Solves for w, where |x| = √df · sinh w."""
    tail, root_df = jnp.where(u < 0.5, u, 1 - u), jnp.sqrt(df)

    def residual(w: Array) -> tuple[Array, Array]:
        log_tail = jnp.log(t_cdf(-root_df * jnp.sinh(w), df))
        log_density = -df / 2 * jnp.log1p(jnp.sinh(w) ** 2) - special.betaln(df / 2, 0.5)
        return jnp.log(tail) - log_tail, jnp.exp(log_density - log_tail)

    start = jnp.arcsinh(-special.ndtri(tail) / root_df)
    size = root_df * jnp.sinh(solve_increasing(residual, start, 0.0, _log_range() / 2))
    return jnp.where(u < 0.5, -1, 1) * jnp.where(tail == 0, jnp.inf, size)


def gamma_icdf(u: Array, a: Array) -> Array:
    """Solves for z = log x."""
    lower = u < 0.5

    def residual(z: Array) -> tuple[Array, Array]:
        x = jnp.exp(z)
        log_tail = jnp.log(gamma_tail(x, a, lower))
        gap = jnp.where(lower, log_tail - jnp.log(u), jnp.log1p(-u) - log_tail)
        return gap, jnp.exp(gamma_log_density(x, a) + z - log_tail)

    # Wilson and Hilferty's cube, or the leading term of the series where that is larger.
    cube = a * (1 - 1 / (9 * a) + special.ndtri(u) / (3 * jnp.sqrt(a))) ** 3
    start = jnp.fmax(jnp.log(cube), (jnp.log(u) + special.gammaln(a + 1)) / a)
    x = jnp.exp(solve_increasing(residual, start, -_log_range(), jnp.log(2 * a + 200)))
    return jnp.where(u == 0, 0.0, jnp.where(u == 1, jnp.inf, x))


def beta_icdf(u: Array, a: Array, b: Array) -> Array:
    """Solves for z = logit x, mirrored so that the tail in question is the lower one."""
    lower = u < 0.5
    tail, a, b = jnp.where(lower, u, 1 - u), jnp.where(lower, a, b), jnp.where(lower, b, a)

    def residual(z: Array) -> tuple[Array, Array]:
        # Past the mean, count from the other end: x itself may have rounded to 1.
        near = z < jnp.log((a + 1) / (b + 1))
        p, q = jnp.where(near, a, b), jnp.where(near, b, a)
        x, rest = special.expit(jnp.where(near, z, -z)), special.expit(jnp.where(near, -z, z))
        share = beta_cdf(x, rest, p, q)
        log_tail = jnp.log(jnp.where(near, share, 1 - share))
        log_density = beta_log_density(x, rest, p, q) + jnp.log(x * rest)
        return log_tail - jnp.log(tail), jnp.exp(log_density - log_tail)

    start = jnp.log(a / b) + special.ndtri(tail) * jnp.sqrt(1 / a + 1 / b)
    z = solve_increasing(residual, start, -_log_range(), _log_range())
    return jnp.where(tail == 0, u, special.expit(jnp.where(lower, z, -z)))


def _log_range() -> float:
    return -math.log(jnp.finfo(float_dtype()).tiny) - 1
