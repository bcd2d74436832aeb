"""Spreading work over the devices of a mesh, on one host or many.

Every device holds all the inputs and takes an equal share of a leading axis, and the outputs
are gathered back to all of them. Each item is computed just as it would be on one device, so
a result does not depend on how many there are.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from mcjax._engine.arrays import Array, PyTree, is_traced, under_trace

T = TypeVar("T")

_AXIS = "mcjax"
_is_suspended = contextvars.ContextVar("is_suspended", default=False)


def as_mesh(mesh: Any) -> Mesh | None:
    """The user's devices along one automatic axis, whatever the shape and axis types given."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), "
            f'("draws",)), not {type(mesh).__name__}.'
        )
    return Mesh(mesh.devices.ravel(), (_AXIS,), axis_types=(AxisType.Auto,))


def on_own_mesh(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Given `mesh=`, suspend `jax.set_mesh`: what is traced under one mesh runs under no other."""
    if kwargs.get("mesh") is None or jax.sharding.get_abstract_mesh().empty or under_trace():
        return function(*args, **kwargs)
    token = _is_suspended.set(True)
    try:
        with jax.set_mesh(Mesh(np.empty((), object), ())):
            args, kwargs = jax.tree.map(_unbound, (args, kwargs))
            return function(*args, **kwargs)
    finally:
        _is_suspended.reset(token)


def refuse_bound(constants: Sequence[Any]) -> None:
    """A closure's arrays are out of `on_own_mesh`'s reach, and their mesh enters the trace."""
    if _is_suspended.get() and any(map(_is_bound, constants)):
        raise ValueError(
            "The function reads a JAX array that was made under jax.set_mesh, which ties it to "
            "that mesh's axes, and mesh= shares out the draws in its own way. Pass the array in "
            "args=, or keep it as a NumPy array."
        )


def _is_bound(leaf: Any) -> bool:
    is_concrete = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return is_concrete and not jax.typeof(leaf).sharding.mesh.empty


def _unbound(leaf: Any) -> Any:
    """The same values, with no mesh in their type. Merely moved, they would keep it."""
    if not _is_bound(leaf):
        return leaf
    if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jnp.asarray(np.asarray(leaf))
    bits = np.asarray(jax.random.key_data(leaf))
    return jax.random.wrap_key_data(jnp.asarray(bits), impl=jax.random.key_impl(leaf))


def num_devices(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def map_over_mesh(function: Callable[[PyTree], PyTree], items: PyTree, mesh: Mesh | None) -> PyTree:
    """`lax.map(function, items)`. The number of items must be a multiple of the devices."""
    if mesh is None:
        return jax.lax.map(function, items)

    # Devices pick their own shares. Were the input split instead, XLA would split whatever made
    # it too, and leave some of the caller's outputs out of one process's reach.
    def own_share(leaf: Any) -> Any:
        shares = leaf.reshape(mesh.size, len(leaf) // mesh.size, *leaf.shape[1:])
        return shares[jax.lax.axis_index(_AXIS)]

    def on_each_device(items: PyTree) -> PyTree:
        results = jax.lax.map(function, jax.tree.map(own_share, items))
        return jax.lax.all_gather(results, _AXIS, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(
        on_each_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(items)


def spread(function: Callable[..., PyTree], mesh: Mesh | None, *batch: PyTree) -> PyTree:
    """`function(*batch)`, with the last axis of every array shared among the devices."""
    if mesh is None:
        return function(*batch)
    width = jax.tree.leaves(batch)[0].shape[-1]
    share = -(-width // mesh.size)

    def deal(leaf: Array) -> Array:
        padded = jnp.pad(
            leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, share * mesh.size - width)], "edge"
        )
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], mesh.size, share), -2, 0)

    def collect(leaf: Array) -> Array:
        joined = jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], share * mesh.size)
        return joined[..., :width]

    results = map_over_mesh(lambda own: function(*own), jax.tree.map(deal, batch), mesh)
    return jax.tree.map(collect, results)


def local(tree: PyTree) -> PyTree:
    """Gathered outputs as ordinary arrays of this process, which mix with any others."""

    def own_copy(leaf: Any) -> Any:
        is_spread = not is_traced(leaf) and len(leaf.sharding.device_set) > 1
        return jax.device_put(np.asarray(leaf)) if is_spread else leaf

    return jax.tree.map(own_copy, tree)
