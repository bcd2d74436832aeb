"""Turning weighted draws into plain ones.

Each scheme is `scheme(source, weights, n) -> indices`, and takes item i `n · wᵢ` times on
average. Weights (S,) need not sum to one. An item of zero weight is never taken.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core import randomness
from mcjax._core.randomness import Source
from mcjax._engine.arrays import Array, is_traced, namespace, while_loop
from mcjax._results.verdict import warn

Scheme = Callable[[Source, Array, int], Array]


def systematic(source: Source, weights: Array, n: int) -> Array:
    """One uniform shifts a regular grid, so each count is within one of its mean."""
    return _at_grid(weights, n, lambda cell: randomness.uniform(source, ()))


def stratified(source: Source, weights: Array, n: int) -> Array:
    """An independent uniform in each of n equal strata."""
    return _at_grid(weights, n, lambda cell: randomness.uniform(source, (n + 1,))[cell])


def multinomial(source: Source, weights: Array, n: int) -> Array:
    """Independent draws. The noisiest scheme, and the simplest to reason about."""
    xp = namespace(weights)
    cell_source, fraction_source = randomness.split(source)
    # A cell and a fraction within it give 40 bits or more even in float32.
    cells = 2**20
    cell = (randomness.uniform(cell_source, (n,)) * cells).astype(np.int32)
    fraction = randomness.uniform(fraction_source, (n,))
    whole, part = _cumulate(weights * (cells / weights.sum()))

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low) // 2
        beyond = (whole[middle] < cell) | ((whole[middle] == cell) & (part[middle] <= fraction))
        return xp.where(beyond & (low < high), middle + 1, low), xp.where(beyond, high, middle)

    bounds = xp.zeros_like(cell), xp.full_like(cell, weights.size - 1)
    return _nearest_live(weights)[while_loop(lambda b: (b[0] < b[1]).any(), halve, bounds)[0]]


def without_replacement(source: Source, weights: Array, n: int) -> Array:
    """n distinct items, item i included with probability min(1, c · wᵢ), which sum to n.

    Drawing one item after another gets these probabilities wrong. Systematic sampling of
    the items in random order (Madow, 1949) gets them exactly.
    """
    xp = namespace(weights)
    order_source, grid_source = randomness.split(source)
    inclusion = inclusion_probabilities(weights, n)
    # Certain items go first, where they fill whole cells of the grid free of rounding.
    order = randomness.permutation(order_source, weights.size)
    order = order[xp.argsort(inclusion[order] < 1, stable=True)]
    shift = randomness.uniform(grid_source, ())
    counts = _grid_counts(inclusion[order], n, lambda cell: shift)
    # Rounding can hit an item twice or lose a point; the next live items then stand in.
    preference = xp.where(counts > 0, 0, xp.where(inclusion[order] > 0, 1, 2))
    return order[xp.argsort(preference, stable=True)[:n]]


def inclusion_probabilities(weights: Array, n: int) -> Array:
    xp = namespace(weights)

    def spread(certain: Array) -> Array:
        rest = xp.where(certain, 0.0, weights)
        share = rest / xp.where(rest.sum() > 0, rest.sum(), 1.0)
        return xp.where(certain, 1.0, share * (n - certain.sum()).astype(weights.dtype))

    # Each pass makes at least one more item certain, so there are at most n.
    return while_loop(lambda p: (p > 1).any(), lambda p: spread(p >= 1), spread(weights < 0))


def shuffled(scheme: Scheme, source: Source, weights: Array, n: int) -> Array:
    """The scheme's indices in random order, so that any slice of them is a fair sample."""
    scheme_source, order_source = randomness.split(source)
    return scheme(scheme_source, weights, n)[randomness.permutation(order_source, n)]


SCHEMES: dict[str, Scheme] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
}


def _cumulate(masses: Array) -> tuple[Array, Array]:
    """Running totals as an integer and a fraction: float32 has no fractions left at 10⁷."""
    if namespace(masses) is np or masses.dtype == np.float64:
        total = masses.cumsum()
        whole = total // 1
        return whole.astype(np.int32), total - whole
    # Fixed point. Integer sums are exact, and the fractions carry whenever theirs wraps round.
    whole = jnp.floor(masses)
    ticks = jnp.cumsum(((masses - whole) * 2.0**32).astype(jnp.uint32))
    carries = jnp.concatenate([jnp.zeros(1, bool), ticks[1:] < ticks[:-1]])
    return jnp.cumsum(whole.astype(jnp.int32) + carries), (ticks >> 8) * 2.0**-24


def _grid_counts(masses: Array, n: int, offset: Callable[[Array], Array]) -> Array:
    """How many of the points j + offset(j), j < n, fall on each of `masses`, which sum to n."""
    xp = namespace(masses)
    whole, part = _cumulate(masses)
    passed = xp.minimum(whole + (part > offset(xp.minimum(whole, n))), n)
    return xp.diff(passed, prepend=0)


def _at_grid(weights: Array, n: int, offset: Callable[[Array], Array]) -> Array:
    xp = namespace(weights)
    counts = _grid_counts(weights * (n / weights.sum()), n, offset)
    indices: Array
    if xp is np:
        indices = np.repeat(np.arange(weights.size), counts)
    else:
        indices = jnp.repeat(jnp.arange(weights.size), counts, total_repeat_length=n)
    # If rounding left the total short of n, the missing points go to evenly spaced live items.
    place, short = xp.arange(n) - counts.sum(), n - counts.sum()
    spare = ((place + 0.5) / xp.maximum(short, 1) * weights.size).astype(np.int32)
    spare = _nearest_live(weights)[xp.clip(spare, 0, weights.size - 1)]
    return xp.where(place < 0, xp.pad(indices, (0, n - indices.size)), spare)


def _nearest_live(weights: Array) -> Array:
    """For each item, the last one up to it that has weight, or failing that the first."""
    xp = namespace(weights)
    own = xp.where(weights > 0, xp.arange(weights.size), xp.argmax(weights > 0))
    return np.maximum.accumulate(own) if xp is np else jax.lax.cummax(jax.numpy.asarray(own))


def check_request(weights: Array, n: int, replace: bool) -> None:
    known = None if is_traced(weights) else np.asarray(weights, np.float64)
    available = weights.size if known is None else int((known > 0).sum())
    if available == 0:
        raise ValueError("No draw has a positive weight, so there is nothing to resample.")
    if replace:
        return
    if n > available:
        raise ValueError(
            f"Cannot take n = {n} draws without replacement from the {available} that have "
            "weight. Take fewer, or pass replace=True."
        )
    if known is not None and n * known.max() > 1 + 1e-6:
        warn(
            f"n · max(weight) is {n * known.max():.2f}, above 1, so without replacement the "
            f"heaviest draws are under-represented. Take at most {int(1 / known.max())}, or pass "
            "replace=True."
        )
