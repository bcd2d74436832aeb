"""Inputs of an event that do not vary. They reach the score, and have no coordinate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.constraints import Constraint, Shape
from mcjax._core.space import is_number_list
from mcjax._core.tables import read_array
from mcjax._distributions.joint import is_distribution
from mcjax._engine.arrays import Array, Key, PyTree, float_dtype, namespace
from mcjax._engine.records import record


@record
class Singleton(Constraint):
    """The set of one array."""

    value: Array

    def __call__(self, x: Array) -> Array:
        return namespace(x).ones_like(x, bool)  # nothing can move off it, but rounding may seem to

    def constrain(self, z: Array) -> tuple[Array, Array]:
        xp = namespace(z, self.value)
        shape = z.shape[:-1] + self.value.shape
        return xp.broadcast_to(xp.asarray(self.value, z.dtype), shape), z

    def unconstrain(self, x: Array) -> Array:
        return namespace(x).zeros((*x.shape[: x.ndim - self.value.ndim], 0))

    def free_shape(self, shape: Shape) -> Shape:
        return (0,)

    def __repr__(self) -> str:
        return "constant"


@record
class PointMass:
    """The distribution that always gives `value`."""

    value: Array

    @property
    def support(self) -> Singleton:
        return Singleton(self.value)

    def sample(self, key: Key, sample_shape: Shape = ()) -> jax.Array:
        return jnp.broadcast_to(self.value, (*sample_shape, *self.value.shape))

    def log_prob(self, x: Array) -> jax.Array:
        return jnp.zeros(jnp.shape(x), float_dtype())


def with_point_masses(inputs: PyTree) -> PyTree:
    """A pytree of distributions, with a `PointMass` for each number and each NumPyro `Delta`."""

    def is_input(node: Any) -> bool:
        return is_distribution(node) or is_number_list(node)

    converted = jax.tree.map(_as_point_mass, inputs, is_leaf=is_input)
    if all(isinstance(part, PointMass) for part in jax.tree.leaves(converted, is_leaf=is_input)):
        raise TypeError(
            "target_or_distribution must be a Target, a distribution or a pytree of them with "
            f"something in it that varies, not {inputs!r}."
        )
    return converted


def _as_point_mass(node: Any) -> Any:
    if isinstance(node, int | float | list) or hasattr(node, "__array__"):
        return PointMass(read_array("A constant input", node))
    core = node
    while type(core).__name__ in ("Independent", "ExpandedDistribution"):
        core = core.base_dist
    if type(core).__name__ == "Delta" and type(core).__module__.startswith("numpyro."):
        return PointMass(np.broadcast_to(core.v, node.shape()))
    return node
