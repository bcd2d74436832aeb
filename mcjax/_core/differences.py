"""Derivatives by central differences, for a density that JAX cannot differentiate.

No fixed step suits both a parameter known to 10⁻⁶ and one known to 10⁶. So each coordinate's
step is the one over which the log-density bends by a set amount, which makes it a fixed share of
that coordinate's conditional standard deviation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, epsilon
from mcjax._engine.chunks import map_in_chunks

_LEAST_BEND = 1e-3  # nats; outside code is seldom accurate to the last bit
_BEND_TOLERANCE = 10.0  # a factor; the step is then right to within a factor of three
_MOST_TRIES = 10
_LARGEST_CHANGE = 100.0  # of a step, from one try to the next


class _Stencil(NamedTuple):
    """Steps along the coordinates, and the changes in the log-density over them."""

    step: jax.Array
    ahead: jax.Array
    behind: jax.Array


def gradient(density: Callable[[Array], jax.Array], z: Array) -> tuple[jax.Array, jax.Array]:
    """The log-density at `z` (dim,), and its gradient. It takes about 6·dim evaluations."""
    value = density(z)
    step, ahead, behind = _stencil(density, z, value)
    return value, (ahead - behind) / (2 * step)


def hessian(
    density: Callable[[Array], jax.Array], z: Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """As `gradient`, and the Hessian (dim, dim), for dim² evaluations more."""
    value = density(z)
    step, ahead, behind = _stencil(density, z, value)
    bends = jnp.diag(ahead + behind)

    def joint_bend(pair: jax.Array) -> jax.Array:
        move = jnp.zeros_like(step).at[pair].set(step[pair])
        return (density(z + move) - value) + (density(z - move) - value)

    if z.size > 1:
        rows, columns = np.triu_indices(z.size, 1)
        joint = map_in_chunks(joint_bend, jnp.stack([rows, columns], axis=1))
        mixed = (joint - bends[rows, rows] - bends[columns, columns]) / 2
        bends = bends.at[rows, columns].set(mixed).at[columns, rows].set(mixed)
    return value, (ahead - behind) / (2 * step), bends / step[:, None] / step[None]


def _stencil(density: Callable[[Array], jax.Array], z: Array, value: jax.Array) -> _Stencil:
    # Rounding spoils the curvature by noise / bend, and higher derivatives by about bend / 24.
    aim = jnp.maximum(jnp.sqrt(24 * epsilon() * jnp.maximum(abs(value), 1)), _LEAST_BEND)

    def along(direction: jax.Array) -> _Stencil:
        here = (z * direction).sum()

        def measure(state: tuple) -> tuple:
            tries, wanted, _, _ = state
            wanted = jnp.maximum(wanted, 4 * epsilon() * abs(here))
            step = jax.lax.optimization_barrier(here + wanted) - here  # as it will be rounded
            ends = z[None] + jnp.stack([step, -step])[:, None] * direction[None]
            ahead, behind = jax.vmap(density)(ends) - value
            shortfall = jnp.nan_to_num(aim / abs(ahead + behind), nan=0.0)
            change = jnp.clip(jnp.sqrt(shortfall), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            settled = abs(jnp.log(shortfall)) < np.log(_BEND_TOLERANCE)
            return tries + 1, step * change, settled, _Stencil(step, ahead, behind)

        def goes_on(state: tuple) -> jax.Array:
            return (state[0] < _MOST_TRIES) & ~state[2] & jnp.isfinite(value)

        unknown = _Stencil(*jnp.full(3, jnp.nan, z.dtype))
        first = jnp.sqrt(aim) * (1 + abs(here)) / 4
        return jax.lax.while_loop(goes_on, measure, (0, first, False, unknown))[-1]

    return map_in_chunks(along, jnp.eye(z.size, dtype=z.dtype))
