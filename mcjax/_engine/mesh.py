"""Spreading work over the devices of a mesh, on one host or many.

Every device holds all the inputs and takes an equal share of a leading axis, and the outputs
are gathered back to all of them. Each item is computed just as it would be on one device, so
a result does not depend on how many there are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from mcjax._engine.arrays import Array, PyTree, is_traced

_AXIS = "mcjax"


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
