"""Weighted averages and their Monte Carlo errors.

`weights` (S,) sum to one, and `values` are (S, n). Draws are independent, or else fall
into `num_replicates` equal, consecutive blocks that are independent of each other.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from mcjax._core.space import as_columns
from mcjax._engine.arrays import (
    Array,
    PyTree,
    align,
    epsilon,
    logsumexp,
    matmul,
    namespace,
    while_loop,
)
from mcjax._results.pareto import normalize

_MOST_ENTRIES_AT_ONCE = 2**21
_RIVALRY = 4.0  # standard errors below the worst, within which another could have been it
_NUM_GROUPS = 16  # of independent draws, to tell an imprecise quantity from an unlucky one


def effective_sample_size(log_weights: Array) -> Array:
    """Kish's (Σw)² / Σw²; zero if every weight is."""
    xp = namespace(log_weights)
    peak = log_weights.max()
    weights = xp.exp(log_weights - xp.where(xp.isfinite(peak), peak, 0.0))
    return weights.sum() ** 2 / xp.maximum((weights**2).sum(), 1.0)


def tempering_exponent(log_ratios: Array, share: float | Array, most: Array) -> Array:
    """The largest β ≤ `most` at which the weights exp(β · log_ratios) keep `share` of their ESS."""
    xp = namespace(log_ratios)
    live = log_ratios > -np.inf
    shifted = xp.where(live, log_ratios - log_ratios.max(), 0.0)

    def keeps(beta: Array) -> Array:
        weights = xp.exp(beta * shifted) * live
        return weights.sum() ** 2 >= share * live.sum() * (weights**2).sum()

    def bisect(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        fine = keeps(most * xp.exp(middle))
        return xp.where(fine, middle, low), xp.where(fine, high, middle)

    # In logs: from a poor start the answer may be 10⁻²⁰.
    zero = xp.zeros_like(shifted[0])
    bounds = xp.where(keeps(most), zero, zero - 80), zero
    return most * xp.exp(while_loop(lambda b: b[1] - b[0] > 0.01, bisect, bounds)[0])


def centre(weights: Array, values: Array) -> tuple[Array, Array]:
    """The weighted mean, and the deviations from it. Draws of zero weight may hold NaN."""
    xp = namespace(weights, values)
    live = (weights > 0)[:, None]
    # Summing offsets from a typical draw keeps a narrow, distant posterior accurate in float32.
    pivot = values[xp.argmax(weights)]
    pivot = xp.where(xp.isfinite(pivot), pivot, 0.0)
    offsets = xp.where(live, values - pivot[None], 0.0)
    shift = matmul(weights, offsets) / weights.sum()
    return pivot + shift, xp.where(live, offsets - shift[None], 0.0)


def standard_error(weights: Array, deviations: Array, num_replicates: int | None) -> Array:
    """The delta-method error of a self-normalised mean, with a replicate as the unit."""
    xp = namespace(weights, deviations)
    terms = weights[:, None] * deviations
    if num_replicates is not None:
        terms = terms.reshape(num_replicates, -1, terms.shape[1]).sum(axis=1)
    units = terms.shape[0]
    return xp.sqrt((terms**2).sum(axis=0) * units / (units - 1 if units > 1 else np.nan))


def ratio_bias(weights: Array, deviations: Array, num_replicates: int | None) -> Array:
    """The leading, O(1/S) bias of a self-normalised mean: −Σ w² (f − mean)."""
    terms = weights[:, None] * deviations
    if num_replicates is not None:
        terms = terms.reshape(num_replicates, -1, terms.shape[1]).sum(axis=1)
        weights = weights.reshape(num_replicates, -1).sum(axis=1)
    return -matmul(weights, terms)


def log_mean(log_weights: Array, num_replicates: int | None = None) -> tuple[Array, Array]:
    """The log of the mean weight, and its standard error."""
    xp = namespace(log_weights)
    shares = xp.exp(normalize(log_weights))
    if num_replicates is not None:
        shares = shares.reshape(num_replicates, -1).sum(axis=1)
    units = shares.size
    spread = ((shares - shares.mean()) ** 2).sum() * units / (units - 1 if units > 1 else np.nan)
    return logsumexp(log_weights) - math.log(log_weights.size), xp.sqrt(spread)


def quantiles(weights: Array, values: Array, levels: Array) -> Array:
    """Quantiles (len(levels), n), interpolated between the midpoints of the draws' masses.

    `weights` and `values` may have leading axes, which the result keeps.
    """
    xp, weights = namespace(weights, values), weights[..., None, :]
    # Draws of zero weight sort last and are never interpolated towards.
    rows = xp.where(weights > 0, values.mT, np.inf)
    order = xp.argsort(rows, axis=-1)
    masses = xp.take_along_axis(weights, order, axis=-1)
    midpoints = xp.cumsum(masses, axis=-1) - masses / 2
    last = xp.maximum((weights > 0).sum(axis=-1, keepdims=True) - 1, 0)
    levels = align(levels, rows)[0]
    above = xp.minimum((midpoints[..., None, :] < levels[..., None]).sum(axis=-1), last)
    below = xp.maximum(above - 1, 0)
    u0, u1 = (xp.take_along_axis(midpoints, i, axis=-1) for i in (below, above))
    x0, x1 = (
        xp.take_along_axis(rows, xp.take_along_axis(order, i, axis=-1), axis=-1)
        for i in (below, above)
    )
    share = xp.clip((levels - u0) / xp.where(u1 > u0, u1 - u0, 1.0), 0.0, 1.0)
    return (x0 + share * (x1 - x0)).mT


def by_columns(statistics: Callable[[Array], Array], weights: Array, draws: PyTree) -> Array:
    """`statistics`, from (S, n) to (..., n), of every entry of `draws`, in bounded memory.

    It runs on the engine of `weights`. On the host, only one block at a time is widened.
    """
    xp, width = namespace(weights), max(_MOST_ENTRIES_AT_ONCE // weights.size, 1)
    leaves = [xp.asarray(leaf) for leaf in jax.tree.leaves(draws)]
    if xp is not np or sum(leaf.size for leaf in leaves) <= _MOST_ENTRIES_AT_ONCE:
        return statistics(as_columns(leaves))
    tables = (leaf.reshape(weights.size, -1) for leaf in leaves)
    blocks = (table[:, i : i + width] for table in tables for i in range(0, table.shape[1], width))
    return np.concatenate([statistics(as_columns(block)) for block in blocks], axis=-1)


def least_ess(weights: Array, draws: PyTree, num_replicates: int | None) -> Array:
    """The fewest independent draws that would estimate some entry's mean or variance as well."""
    xp = namespace(weights)
    costs = by_columns(functools.partial(_costs, weights, num_replicates), weights, draws)
    costs, count = costs.reshape(len(costs), -1), len(costs)
    num_varying = (costs.sum(axis=0) != 0).sum()
    # The worst of many noisy errors is high by luck. So each group of draws measures the quantity
    # that the others find worst, and its own luck plays no part in the choice.
    others = costs.sum(axis=0, keepdims=True) - costs
    cost = costs[np.arange(count), xp.argmax(others, axis=1)].sum()
    if num_replicates is None:  # one extreme draw may mark the worst quantity, or distract from it
        second, largest = xp.sort(costs, axis=0)[-2:]
        others -= xp.where(costs == largest[None], second[None], largest[None])
        cost = xp.maximum(cost, costs[np.arange(count), xp.argmax(others, axis=1)].sum())
    if num_replicates is not None:
        typical = costs.sum() / xp.maximum(num_varying, 1)
        excess = xp.maximum(cost - typical, 0.0)
        # Only what exceeds its own noise counts, as in the estimator of James and Stein.
        noise = 2 * typical**2 / count
        cost = typical + xp.maximum(excess - noise / xp.maximum(excess, noise**0.5), 0.0)
        # A chain's one long excursion is all in one group, which the others know nothing of.
        cost = xp.maximum(cost, _worst(costs.sum(axis=0), count) / (1 + (2 / count) ** 0.5))
        cost = cost * count / (count - 1 if count > 1 else np.nan)
    else:  # where one weight dominates, every deviation that has weight is small
        cost = xp.maximum(cost, (weights**2).sum())
    cost = xp.where(num_varying > 0, cost, (weights**2).sum())
    return xp.where(weights.any(), 1 / cost, 0.0)


def _costs(weights: Array, num_replicates: int | None, values: Array) -> Array:
    """Squared errors over variances, (groups of draws, 2, n): of each column and of its square."""
    xp = namespace(weights, values)
    deviations = centre(weights, values)[1]
    sizes = xp.abs(deviations).max(axis=0, keepdims=True)
    deviations = deviations / xp.where(sizes > 0, sizes, 1.0)  # so that no power overflows
    deviations = xp.stack([deviations, centre(weights, deviations**2)[1]], axis=1)
    variances = (weights[:, None, None] * deviations**2).sum(axis=0)
    # Of a constant, or the square of a fair coin, only rounding is left.
    varies = variances > epsilon() * variances[:1] ** 2
    terms = weights[:, None, None] * deviations / xp.where(varies, variances, np.inf)[None] ** 0.5
    if num_replicates is None:
        squares = xp.pad(terms**2, ((0, -len(terms) % _NUM_GROUPS), (0, 0), (0, 0)))
        return squares.reshape(-1, _NUM_GROUPS, *terms.shape[1:]).sum(axis=0)
    return terms.reshape(num_replicates, -1, *terms.shape[1:]).sum(axis=1) ** 2


def replicate_ess(weights: Array, values: Array, num_replicates: int) -> Array:
    """How many independent draws would estimate the worst column's location as precisely."""
    xp = namespace(weights, values)
    _, deviations = centre(weights, values)
    # Outliers are reined in, as for a bulk ESS, so that it is defined for any tail.
    width = 4 * matmul(weights, xp.abs(deviations)) + 1e-30
    _, deviations = centre(weights, xp.tanh(deviations / width[None]))
    variance = matmul(weights, deviations**2)
    error = standard_error(weights, deviations, num_replicates) ** 2
    cost = xp.where(variance > 0, error / xp.where(variance > 0, variance, 1.0), 0.0)
    return xp.minimum(1 / xp.maximum(cost.mean(), _worst(cost, num_replicates)), weights.size)


def _worst(costs: Array, num_replicates: int) -> Array:
    """The largest of noisy chi-square ratios, less what it owes to luck among its near rivals.

    The luck is the median of the largest of so many, by Wilson and Hilferty's approximation.
    """
    xp, sd = namespace(costs), math.sqrt(2 / (9 * max(num_replicates - 1, 1)))
    num_rivals = (costs >= costs.max() / (1 + _RIVALRY * sd) ** 3).sum()
    z = xp.maximum(xp.sqrt(2 * xp.log(xp.maximum(num_rivals, 1))) - 0.6, 0.0)
    return costs.max() / xp.maximum((1 - sd**2 + z * sd) ** 3, 1.0)
