"""Pareto-smoothed importance sampling, after Vehtari, Simpson, Gelman, Yao and Gabry (2024).

The largest of S weights are fitted by a generalised Pareto distribution. Its shape k says
how many moments the weights have (1/k), and so whether their average can be trusted.
"""

import math

import numpy as np

from mcjax._core.tables import as_float
from mcjax._engine.arrays import (
    Array,
    argsort_largest,
    epsilon,
    logsumexp,
    namespace,
    on_host_if_concrete,
    set_at,
)
from mcjax._engine.entry import entry_point

_SHORTEST_TAIL = 5


def tail_length(num_draws: int) -> int:
    return math.ceil(min(num_draws / 5, 3 * math.sqrt(num_draws)))


@entry_point
def psis(log_weights: Array) -> tuple[Array, Array]:
    """Pareto-smooth importance weights, and diagnose their tail.

    The ceil(min(S/5, 3√S)) largest weights are replaced by quantiles of the generalised
    Pareto distribution fitted to them, capped at the largest raw weight.

    Args:
        log_weights: Unnormalised, of shape (S,). NaN counts as zero weight.

    Returns:
        The smoothed log-weights, normalised so that the weights sum to one, and Pareto k.
        Estimates are reliable if k < min(1 − 1/log₁₀S, 0.7).

    Where other implementations give NaN, k is −inf if the largest weights are all equal,
    and inf if there is no tail to fit or a few weights dwarf the rest. Zeros stay zero.

    Example:
        >>> import jax, mcjax
        >>> _, k = mcjax.psis(0.5 * jax.random.normal(jax.random.key(0), (4000,)))
        >>> bool(k < 0.7)
        True
    """
    log_weights = as_float(log_weights)
    if log_weights.ndim != 1 or log_weights.size == 0:
        raise ValueError(
            f"log_weights must be a non-empty vector, not shape {log_weights.shape}. "
            "Use jax.vmap for several sets of weights."
        )
    return on_host_if_concrete(smooth)(log_weights)


def smooth(log_weights: Array) -> tuple[Array, Array]:
    """`psis` on either engine."""
    xp = namespace(log_weights)
    log_weights = xp.where(xp.isnan(log_weights), -np.inf, log_weights)
    peak = log_weights.max()
    shifted = xp.where(log_weights == peak, xp.where(peak > -np.inf, 0.0, peak), log_weights - peak)
    length = tail_length(shifted.size)
    if length < _SHORTEST_TAIL:
        return normalize(shifted), xp.full_like(peak, np.inf)
    indices = argsort_largest(shifted, length + 1)
    k, tail = _smooth_tail(shifted[indices], peak)
    return normalize(set_at(shifted, indices[1:], tail)), k


def tail_shape(largest: Array) -> Array:
    """Pareto k from the `tail_length + 1` largest log-magnitudes, in ascending order."""
    xp = namespace(largest)
    if largest.size <= _SHORTEST_TAIL:
        return xp.full_like(largest[-1], np.inf)
    return _smooth_tail(largest - largest[-1], largest[-1])[0]


def pareto_k(log_magnitudes: Array) -> Array:
    """Pareto k of the terms of a sum, given the logs of their sizes."""
    xp = namespace(log_magnitudes)
    count = min(tail_length(log_magnitudes.size) + 1, log_magnitudes.size)
    peak = log_magnitudes.max()
    ranked = log_magnitudes - xp.where(xp.isfinite(peak), peak, 0.0)
    return tail_shape(log_magnitudes[argsort_largest(ranked, count)])


def normalize(log_weights: Array) -> Array:
    """Log-weights whose weights sum to one; all-zero weights stay zero."""
    xp = namespace(log_weights)
    peak = log_weights.max()
    shifted = log_weights - xp.where(xp.isfinite(peak), peak, 0.0)  # first, to keep precision
    total = logsumexp(shifted)
    return shifted - xp.where(total > -np.inf, total, 0.0)


def levelled(log_weights: Array, num_replicates: int) -> Array:
    """Normalised log-weights under which every replicate that has any weight has the same."""
    xp, blocks = namespace(log_weights), log_weights.reshape(num_replicates, -1)
    totals = logsumexp(blocks, keepdims=True)
    return normalize((blocks - xp.where(xp.isfinite(totals), totals, 0.0)).ravel())


def usable_weights(log_weights: Array) -> Array:
    """Normalised raw weights, with zero for any that is not finite."""
    xp = namespace(log_weights)
    return xp.exp(normalize(xp.where(xp.isfinite(log_weights), log_weights, -np.inf)))


def _smooth_tail(largest: Array, peak: Array) -> tuple[Array, Array]:
    """k and the smoothed tail, from the cutoff and the tail above it, scaled to end at 0."""
    xp = namespace(largest)
    # Zero weights are no part of the tail: the cutoff rises to the least positive weight.
    cutoff = xp.min(xp.where(largest > -np.inf, largest, 0.0))
    tail = largest[1:]
    # Weights that differ only by the rounding of their logarithms are ties.
    rounding = 16 * epsilon() * (1 + xp.abs(peak))
    exceeds = tail > cutoff + xp.minimum(rounding, 0.1)
    count = exceeds.sum()
    excess = xp.where(exceeds, xp.exp(tail) * -xp.expm1(cutoff - tail), 0.0)
    k, scale = _fit_generalized_pareto(excess, count)

    rank = xp.cumsum(exceeds) - 0.5
    log_survival = xp.log1p(-xp.maximum(rank, 0.0) / xp.maximum(count, 1)).astype(tail.dtype)
    quantiles = scale * xp.expm1(-k * log_survival) / k
    smoothed = xp.minimum(xp.log(quantiles + xp.exp(cutoff)), 0.0)

    fitted = (count >= _SHORTEST_TAIL) & xp.isfinite(k)
    # With too little to fit, ties over a plateau are harmless unless something towers above it.
    plateau = ((largest > -np.inf).sum() > _SHORTEST_TAIL) & (cutoff > -math.log(4))
    unfitted = xp.where(plateau & xp.isfinite(peak), -np.inf, np.inf)
    return xp.where(fitted, k, unfitted), xp.where(fitted & exceeds, smoothed, tail)


def _fit_generalized_pareto(excess: Array, count: Array) -> tuple[Array, Array]:
    """Shape and scale by Zhang and Stephens (2009), from ascending values, zeros ignored."""
    xp = namespace(excess)
    n = xp.maximum(count, 1).astype(excess.dtype)
    index = xp.arange(1, 31 + math.isqrt(excess.size), dtype=excess.dtype)
    grid_size = 30 + xp.floor(xp.sqrt(n))
    quartile = excess[xp.clip(excess.size - count + (count + 2) // 4 - 1, 0, excess.size - 1)]
    theta = 1 / excess[-1] + (1 - xp.sqrt(grid_size / (index - 0.5))) / (3 * quartile)
    shapes = xp.log1p(-theta[:, None] * excess[None, :]).sum(axis=1) / n
    profile = n * (xp.log(-theta / shapes) - shapes - 1)
    profile = xp.where((index <= grid_size) & (theta != 0), profile, -np.inf)
    theta = xp.sum(theta * xp.exp(profile - logsumexp(profile)))
    k = xp.log1p(-theta * excess).sum() / n
    # As in loo, a weak prior pulls k towards 0.5, after the scale has been taken.
    return (n * k + 5) / (n + 10), -k / theta
