"""Evaluation of a function over many draws, in chunks sized to the model and the device.

One `vmap` over every draw needs memory in proportion to draws × data, and on a CPU runs
at half speed once its temporaries leave the cache.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcjax._engine.arrays import Array, PyTree, is_traced, under_trace
from mcjax._engine.backend import MOST_ENTRIES, chunk_size_for
from mcjax._engine.jaxprs.costs import footprint, largest_dependent
from mcjax._engine.mesh import map_over_mesh, num_devices


def map_in_chunks(
    function: Callable[[PyTree], PyTree],
    draws: PyTree,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """`vmap(function)(draws)` in bounded memory, with the chunks spread over any mesh.

    The last chunk is padded, where `lax.map` would compile `function` again for it.
    """
    count = jax.tree.leaves(draws)[0].shape[0]
    if chunk_size is None:
        example = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), draws)
        chunk_size = chunk_size_for(footprint(function, example))

    def on_chunk(chunk: PyTree) -> PyTree:
        if min(count, chunk_size) != 1:
            return jax.vmap(function)(chunk)
        # A batch of one would only lengthen the tracing, and add a mask to every loop.
        return jax.tree.map(
            lambda a: jnp.asarray(a)[None], function(jax.tree.map(lambda a: a[0], chunk))
        )

    if count <= chunk_size:
        return on_chunk(draws)
    num_chunks = num_devices(mesh) * -(-count // (chunk_size * num_devices(mesh)))

    def stack(leaf: Array) -> Array:
        padding = jnp.broadcast_to(leaf[:1], (num_chunks * chunk_size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(num_chunks, chunk_size, *leaf.shape[1:])

    results = map_over_mesh(on_chunk, jax.tree.map(stack, draws), mesh)
    return jax.tree.map(lambda a: a.reshape(num_chunks * chunk_size, *a.shape[2:])[:count], results)


def map_once(function: Callable[[PyTree], PyTree], draws: PyTree) -> PyTree:
    """`map_in_chunks` for a function met once, such as a lambda.

    Outside a trace it runs operation by operation, which reuses the code compiled for
    earlier functions, and returns NumPy arrays.
    """
    if under_trace(draws):
        return map_in_chunks(function, draws)
    example = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), draws)
    traced = jax.make_jaxpr(lambda x: function(x))(example)
    if is_traced(traced.consts):
        return map_in_chunks(function, draws)
    size = max(1, MOST_ENTRIES // 8 // largest_dependent(traced.jaxpr, None))
    leaves, structure = jax.tree.flatten(jax.device_get(draws))
    chunks = [
        jax.vmap(function)(structure.unflatten(jax.device_put([a[i : i + size] for a in leaves])))
        for i in range(0, len(leaves[0]), size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
