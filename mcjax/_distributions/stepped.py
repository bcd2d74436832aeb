"""A step density on the line that is quick to draw from."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.constraints import Shape
from mcjax._core.validation import as_key
from mcjax._distributions.bits import open_uniform
from mcjax._engine.arrays import Array, Key, float_dtype
from mcjax._engine.records import record


@record
class Stepped:
    """Uniform within cells of equal probability, so that a draw finds its cell with no search.

    Draws are vectors of one entry.

    Attributes:
        edges: (cells + 1,), ascending.
    """

    edges: Array

    def sample(self, key: Key, sample_shape: Shape = ()) -> jax.Array:
        z = self.sample_with_log_prob(as_key(key), math.prod(sample_shape))[0]
        return jnp.reshape(z, (*sample_shape, 1))

    def sample_with_log_prob(self, key: Key, count: int) -> tuple[Array, Array]:
        edges, size = jnp.asarray(self.edges), len(self.edges) - 1
        if float_dtype() == np.float64:  # which has bits to spare for the choice of a cell
            places = size * open_uniform(key, (count,))
            shares = places - jnp.floor(places)
        else:
            places, shares = open_uniform(key, (2, count))
            places *= size
        table = jnp.stack([edges[:-1], jnp.diff(edges), self._levels], axis=1)
        left, width, level = (
            table.at[places.astype(jnp.int32)].get(mode="clip", wrap_negative_indices=False).T
        )
        return (left + width * shares)[:, None], level

    def icdf(self, u: Array) -> jax.Array:
        return jnp.interp(u, jnp.linspace(0, 1, len(self.edges)), self.edges)

    def log_prob(self, z: Array) -> jax.Array:
        edges, z = jnp.asarray(self.edges), z[..., 0]
        levels = self._levels[jnp.searchsorted(edges[1:-1], z, side="right")]
        return jnp.where((edges[0] <= z) & (z <= edges[-1]), levels, -jnp.inf)

    @property
    def _levels(self) -> jax.Array:
        return -jnp.log((len(self.edges) - 1) * jnp.diff(self.edges))
