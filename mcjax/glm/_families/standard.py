"""The standard distributions from which the families are made, on either engine.

A gamma is taken in logs and a beta in log-odds, at a `gap` from the mode. There both are
log-concave, and nothing large cancels. Every function can be differentiated repeatedly in every
argument, which JAX's incomplete gamma and beta functions cannot.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._distributions.large_shapes import stirling_error
from mcjax._engine.arrays import Array, align, namespace, special

Tails: TypeAlias = tuple[Array, Array]  # log P(X ≤ x) and log P(X > x)
Slopes: TypeAlias = tuple[Array, Array]  # of a log-density: the derivative, and minus the second

HALF_LOG_TAU = math.log(math.tau) / 2
_LARGEST_GAP = 60.0  # exp of it fits float32, and beyond it a binomial's deviation is linear
_LEAST_SHARE = 1e-15  # its square is a normal float32, so second derivatives stay finite
_LINEAR_BELOW = -30.0  # from there on, 1 − exp(−eˣ) is eˣ to 13 digits
# The trapezoid rule after s = exp(t − exp(−t)), which suits an exponential tail (Takahasi and Mori,
# 1974). It reaches from 10⁻¹⁰ to 400 of the tail's own lengths, and is good to about six digits, or
# four for a shape as small as 0.05.
_GRID, _SPACING = np.linspace(-3.0, 6.0, 49, retstep=True)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WIDTHS = _SPACING * _NODES * (1 + np.exp(-_GRID))


def log_complement(log_p: Array) -> Array:
    xp = namespace(log_p)
    return xp.log(-xp.expm1(xp.minimum(log_p, -_LEAST_SHARE)))


def log_between(low: Tails, high: Tails) -> Array:
    """The mass between two points, as a difference of whichever tails are the smaller."""
    xp, from_above = namespace(low, high), low[1] < high[0]
    outer, inner = xp.where(from_above, low[1], high[0]), xp.where(from_above, high[1], low[0])
    return outer + log_complement(inner - outer)


def logistic_tails(x: Array) -> Tails:
    return log_logistic(x), log_logistic(-x)


def log_logistic(x: Array) -> Array:
    if namespace(x) is not np:
        return _log_logistic(x)
    # In place, since it is most of a logistic regression's time.
    excess = np.abs(x, out=np.empty_like(x, np.float64))
    np.log1p(np.exp(np.negative(excess, out=excess), out=excess), out=excess)
    return np.subtract(np.minimum(x, 0.0), excess, out=excess)


@jax.custom_jvp
def _log_logistic(x: Array) -> Array:
    """`logaddexp` has a case for infinities, with which XLA takes three times as long."""
    return jnp.minimum(x, 0.0) - jnp.log1p(jnp.exp(-jnp.abs(x)))


_log_logistic.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(-x))


def logistic_slopes(log_odds: Array, successes: Any, total: Any) -> Slopes:
    """Of a · log p + (total − a) · log(1 − p)."""
    xp = namespace(log_odds)
    odds = xp.exp(xp.minimum(log_odds, _LARGEST_GAP))
    rest = 1 / (1 + odds)
    chance = odds * rest
    return successes * rest - (total - successes) * chance, total * chance * rest


def normal_tails(z: Array) -> Tails:
    return _both(special(z).log_ndtr(namespace(z).where(z > 0, -z, z)), z > 0)


def exponential_tails(log_x: Array) -> Tails:
    xp = namespace(log_x)
    near = xp.clip(log_x, _LINEAR_BELOW, _LARGEST_GAP)
    return log_complement(-xp.exp(near)) + xp.minimum(log_x - near, 0.0), -xp.exp(log_x)


def log_gamma_density(gap: Array, shape: Array) -> Array:
    """Of log X at log(shape) + gap."""
    xp = namespace(gap, shape)
    at_mode = xp.log(shape) / 2 - HALF_LOG_TAU - stirling_error(shape)
    return at_mode + shape * (gap - xp.expm1(gap))


def gamma_tails(gap: Array, shape: Array) -> Tails:
    xp = namespace(gap, shape)

    def fall(step: Array) -> Array:
        step, a, ratio = align(xp.minimum(step, _LARGEST_GAP / 2), shape, xp.exp(gap))
        return a * (step - ratio * xp.expm1(step))

    slope, root_curvature = shape * xp.expm1(gap), xp.sqrt(shape) * xp.exp(gap / 2)
    return _integrated(log_gamma_density(gap, shape), fall, gap > 0, slope, root_curvature)


def log_beta_at_mode(a: Array, b: Array) -> Array:
    errors = stirling_error(a + b) - stirling_error(a) - stirling_error(b)
    return namespace(a, b).log(a * (b / (a + b))) / 2 - HALF_LOG_TAU + errors


def log_beta_density(gap: Array, a: Array, b: Array) -> Array:
    """Of logit X at log(a / b) + gap."""
    return log_beta_at_mode(a, b) + deviation(gap, (a, b), (a, b))


def beta_tails(gap: Array, a: Array, b: Array) -> Tails:
    xp = namespace(gap, a, b)
    log_p, log_q = logistic_tails(gap + xp.log(a / b))
    p, q = xp.exp(log_p), xp.exp(log_q)

    def fall(step: Array) -> Array:
        step, *others = align(step, a, b, p, q)
        return deviation(step, others[:2], others[2:])

    root_curvature = xp.sqrt(a + b) * xp.exp((log_p + log_q) / 2)
    return _integrated(log_beta_density(gap, a, b), fall, gap > 0, b * p - a * q, root_curvature)


def deviation(gap: Array, counts: Sequence[Array], odds: Sequence[Array]) -> Array:
    """The change in a · log p + b · log(1 − p) when logit p rises by `gap`.

    `counts` are a and b, and `odds` are proportional to p and 1 − p beforehand. It is written for
    the rarer outcome, whose count then bounds the size of both terms.
    """
    xp, is_rarer = namespace(gap, counts), odds[0] <= odds[1]
    gap, count = gap * xp.where(is_rarer, 1.0, -1.0), xp.where(is_rarer, *counts)
    share = xp.where(is_rarer, *odds) / (odds[0] + odds[1])
    near = xp.minimum(gap, _LARGEST_GAP)
    return count * gap - (counts[0] + counts[1]) * (xp.log1p(share * xp.expm1(near)) + (gap - near))


def at_least_one(counts: Array) -> Array:
    """A count of zero is fitted best at infinity, so it is expanded about a count of one."""
    return namespace(counts).maximum(counts, 1.0)


def _integrated(
    log_density: Array,
    fall: Callable[[Array], Array],
    is_above: Array,
    slope: Array,
    root_curvature: Array,
) -> Tails:
    """By quadrature of the tail that leads away from the mode, along which the log `fall`s."""
    xp = namespace(log_density)
    sign = xp.where(is_above, 1.0, -1.0)
    length = 1 / (sign * slope + root_curvature)
    nodes, widths = (x.reshape(-1, *[1] * length.ndim) for x in (_NODES, _WIDTHS))
    area = (widths * xp.exp(fall(nodes * (sign * length)[None]))).sum(axis=0)
    return _both(log_density + xp.log(length * area), is_above)


def _both(log_tail: Array, is_above: Array) -> Tails:
    xp, rest = namespace(log_tail), log_complement(log_tail)
    return xp.where(is_above, rest, log_tail), xp.where(is_above, log_tail, rest)
