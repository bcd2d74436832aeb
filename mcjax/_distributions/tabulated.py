"""A one-dimensional distribution held as a piecewise polynomial quantile function.

Probabilities are stored as signed levels: u below the middle of the distribution and u − 1
above it, so that both tails keep the relative precision of floating point.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.constraints import Shape
from mcjax._core.density import Density, masked_log_density
from mcjax._core.tables import as_float
from mcjax._core.target import as_draw
from mcjax._core.validation import as_key
from mcjax._distributions.bits import random_words
from mcjax._distributions.parameters import as_shape, probability
from mcjax._distributions.roots import solve_increasing
from mcjax._engine.arrays import Array, Key, PyTree, Scalar, float_dtype
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.records import record
from mcjax._engine.staging import compiled

_GUIDE_BITS = 14  # the sign, the exponent and five more bits of a level in float32
_BLOCK = 2**16  # draws whose temporaries stay in a CPU's cache


@record
class QuantileTable:
    """Pieces in the order of their levels, padded to a power of two by at least one row.

    In a piece, x = start + width · Σ cⱼ tʲ⁺¹, where t runs from 0 to 1 as the level runs across it.
    """

    levels: Array  # (pieces,), where each begins; +inf in the padding
    masses: Array  # (pieces,)
    starts: Array  # (pieces,), +inf in the padding
    widths: Array  # (pieces,)
    coefficients: Array  # (pieces, degree)
    by_position: Array  # (pieces,), their indices from left to right
    guide: Array  # for the leading bits of a level, a piece at or shortly before its own
    search_steps: Array  # the bisections that lead from there to any such piece
    middle: Array  # the probability at which levels turn negative
    lowest: Array
    highest: Array

    def quantile(self, level: Array) -> Array:
        """The quantile at each level, which may be given with either sign."""
        level = jnp.where(level < self.middle - 1, level + 1, level)
        level = jnp.where(level >= self.middle, level - 1, level)
        bits = jax.lax.stop_gradient(level).astype(jnp.float32).view(jnp.uint32)
        first = _take(self.guide, (bits >> (32 - _GUIDE_BITS)).astype(jnp.int32))
        piece = _last_not_above(self.levels, level, first, self.search_steps)
        t = jnp.clip((level - _take(self.levels, piece)) / _take(self.masses, piece), 0.0, 1.0)
        offset = _take(self.widths, piece) * _rise(_take(self.coefficients, piece), t)
        return jnp.clip(_take(self.starts, piece) + offset, self.lowest, self.highest)

    def probability(self, x: Array) -> Array:
        starts, first = self.starts[self.by_position], jnp.zeros(x.shape, jnp.int32)
        rank = _last_not_above(starts, x, first, len(starts).bit_length() - 1)
        piece = _take(self.by_position, rank)
        coefficients = _take(self.coefficients, piece)
        offset, width = x - _take(self.starts, piece), _take(self.widths, piece)
        share = jnp.where(offset <= 0, 0.0, jnp.where(offset >= width, 1.0, offset / width))

        def residual(t: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda s: _rise(coefficients, s) - share, (t,), (1 + 0 * t,))

        t = solve_increasing(residual, share, 0.0, 1.0)
        level = _take(self.levels, piece)
        u = level + t * _take(self.masses, piece) + (level < 0)
        return jnp.where(x < self.lowest, 0.0, jnp.where(x >= self.highest, 1.0, u))


def guide_for(levels: Array) -> tuple[Array, Array]:
    """The `guide` and `search_steps` of a table, after Chen and Asau (1974); on the host.

    Its cells are those of floating point, and so crowd into the tails as the pieces do.
    """
    lowest_bits = np.arange(2**_GUIDE_BITS, dtype=np.uint32) << (32 - _GUIDE_BITS)
    ends = np.stack([lowest_bits, lowest_bits | (2 ** (32 - _GUIDE_BITS) - 1)]).view(np.float32)
    ends = np.sort(np.where(np.isfinite(ends), ends, 2.0), axis=0).astype(np.float64)
    ends += np.array([[-1], [1]]) * (1e-6 * np.abs(ends) + 1e-37)  # for rounding to float32
    first, last = np.maximum(np.searchsorted(levels, ends, side="right") - 1, 0)
    return first.astype(np.int32), np.asarray(int((last - first).max()).bit_length(), np.int32)


@record
class Tabulated:
    """A one-dimensional target with its table. Its methods run under `jit` and `vmap`.

    Draws and quantiles have the structure of the target's `init`.

    Attributes:
        log_evidence: The log of the density's integral, by quadrature.
        u_error: An estimate of the largest |u − F(icdf(u))|, apart from the rounding of u
            and of x to floating point.
    """

    _target: Density
    _table: QuantileTable
    log_evidence: Array
    u_error: Array

    def support(self, x: PyTree) -> Array:
        """Whether the density is positive at each draw in `x`."""
        return self.log_prob(x) > -jnp.inf

    def sample(self, key: Key, sample_shape: Shape = ()) -> PyTree:
        return _as_draws(self._target, _sample(as_key(key), self._table, as_shape(sample_shape)))

    def icdf(self, u: Array) -> PyTree:
        """The quantile at each probability in `u`. Those at 0 and 1 are finite."""
        return _as_draws(self._target, _quantiles(self._table, probability("u", u)))

    def cdf(self, x: PyTree) -> jax.Array:
        """P(X ≤ x) for each draw in `x`."""
        return _probabilities(self._table, self._as_numbers(x))

    def log_prob(self, x: PyTree) -> jax.Array:
        """The normalised log-density of each draw in `x`."""
        return log_density_along(self._target, self._as_numbers(x), self.log_evidence)

    def _as_numbers(self, x: PyTree) -> Array:
        leaves = jax.tree.leaves(as_draw("x", x))
        leaf = leaves[0] if len(leaves) == 1 else as_float(leaves)
        own_axes = self._target.space.shapes[0]
        if own_axes and leaf.shape[-len(own_axes) :] == own_axes:
            return leaf.reshape(leaf.shape[: -len(own_axes)])
        return leaf


@compiled()
def log_density_along(target: Density, x: Array, log_evidence: Scalar = 0.0) -> jax.Array:
    """A one-dimensional target at each number in `x`, with NaN as zero density."""
    draws = _as_draws(target, x.reshape(-1))
    values = map_in_chunks(lambda draw: masked_log_density(target, draw), draws).reshape(x.shape)
    return jnp.where(jnp.isnan(values), -jnp.inf, values - log_evidence)


def _as_draws(target: Density, x: Array) -> PyTree:
    return jax.tree.map(lambda leaf: x.reshape(x.shape + leaf.shape), target.init)


@functools.partial(jax.jit, static_argnums=2)
def _sample(key: Key, table: QuantileTable, shape: Shape) -> Array:
    dtype, count = float_dtype(), math.prod(shape)
    size, num_bits = min(count, _BLOCK), 8 * dtype.itemsize

    def add_block(index: Array, draws: Array) -> Array:
        # Signed integers give levels in (−1/2, 1/2), with every random bit kept in the tails.
        words = random_words(jax.random.fold_in(key, index), (size,)).view(f"int{num_bits}")
        block = table.quantile((words.astype(dtype) + 0.5) * 2.0**-num_bits)
        # The last block is moved back to fit, and harmlessly replaces some earlier draws.
        return jax.lax.dynamic_update_slice_in_dim(draws, block, index * size, axis=0)

    draws = jax.lax.fori_loop(0, -(-count // _BLOCK), add_block, jnp.empty(count, dtype))
    return draws.reshape(shape)


@jax.jit
def _quantiles(table: QuantileTable, u: Array) -> Array:
    x = jnp.where(u == 1, table.highest, table.quantile(u))
    return jnp.where((u >= 0) & (u <= 1), x, jnp.nan)


_probabilities = jax.jit(QuantileTable.probability)


def _rise(coefficients: Array, t: Array) -> Array:
    """Σ cⱼ tʲ⁺¹, by Horner's rule."""
    total = jnp.zeros_like(t)
    for power in reversed(range(coefficients.shape[-1])):
        total = (total + coefficients[..., power]) * t
    return total


def _take(table: Array, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _last_not_above(knots: Array, values: Array, first: Array, num_steps: Array | int) -> Array:
    """Bisection among the 2^`num_steps` knots from `first`. `jnp.searchsorted` is far slower."""

    def try_bit(step: Array, index: Array) -> Array:
        trial = jnp.minimum(index + (1 << (num_steps - 1 - step)).astype(index.dtype), last)
        return jnp.where(_take(knots, trial) <= values, trial, index)

    last = len(knots) - 1
    knots, values = jax.lax.stop_gradient((knots, values))
    return jax.lax.fori_loop(0, num_steps, try_bit, first)
