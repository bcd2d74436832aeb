"""A distribution over unconstrained vectors, seen in the natural space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mcjax._core.constraints import Shape
from mcjax._core.space import Space
from mcjax._core.target import as_draw
from mcjax._distributions.parameters import as_shape
from mcjax._distributions.stepped import Stepped
from mcjax._engine.arrays import Array, Key, PyTree
from mcjax._engine.records import record


@record
class Pushforward:
    """A fitted distribution. Draws have the structure of `init` and obey its constraints.

    Attributes:
        unconstrained: The distribution of the flat, unconstrained vector behind a draw.
    """

    unconstrained: Any
    space: Space

    @property
    def support(self) -> Callable[[PyTree], Array]:
        if is_truncated(self):
            return lambda x: self.log_prob(x) > -jnp.inf
        return self.space.contains

    def sample(self, key: Key, sample_shape: Shape = ()) -> PyTree:
        return self.space.constrain(self.unconstrained.sample(key, as_shape(sample_shape)))[0]

    def log_prob(self, x: PyTree) -> jax.Array:
        """The log-density of each whole draw in `x`, in the natural space."""
        x = jax.tree.map(jnp.asarray, as_draw("x", x))
        z = self.space.unconstrain(x)
        inside = self.space.contains(x) & jnp.isfinite(z).all(axis=-1)
        z = jnp.where(inside[..., None], z, 0.0)
        log_prob = self.unconstrained.log_prob(z) - self.space.constrain(z)[1]
        return jnp.where(inside, log_prob, -jnp.inf)


def is_truncated(fitted: Pushforward) -> bool:
    """Whether it ends short of its constraints, where its own target's mass did."""
    return isinstance(fitted.unconstrained, Stepped)
