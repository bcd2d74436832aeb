"""Evaluation of a function over many draws, in chunks sized to the model and the device.

One `vmap` over every draw needs memory in proportion to draws × data, and on a CPU runs
at half speed once its temporaries leave the cache.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcjax._core.arrays import Array, PyTree, is_traced, under_trace
from mcjax._core.mesh import map_over_mesh, num_devices
from mcjax._core.programs import Jaxpr, inner_jaxprs

# Entries in a chunk's largest temporary: the aim, and the most that is ever allowed.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES, _MOST_ENTRIES = 2**17, 2**25, 2**25
_FEWEST_DRAWS = 32  # below this, matrix products stop reusing the data that they load
_CPU_DRAWS, _ACCELERATOR_DRAWS = 2**10, 2**14


def footprint(function: Callable[[PyTree], PyTree], example: PyTree) -> int:
    """Entries in the largest array that `function` computes from one draw."""
    return largest_dependent(jax.make_jaxpr(lambda x: function(x))(example).jaxpr, None)


def largest_dependent(jaxpr: Jaxpr, varying: list[bool] | None) -> int:
    """Entries in the largest array computed from the `varying` inputs, by default all.

    Arrays computed from the data alone are shared by a chunk, so they do not count.
    """
    flags = varying if varying and len(varying) == len(jaxpr.invars) else None
    dependent = {id(v) for i, v in enumerate(jaxpr.invars) if flags is None or flags[i]}
    largest = 1
    for equation in jaxpr.eqns:
        inputs = [id(v) in dependent for v in equation.invars]
        if not any(inputs):
            continue
        dependent.update(map(id, equation.outvars))
        largest = max([largest, *(math.prod(v.aval.shape) for v in equation.outvars)])
        is_call = equation.primitive.name in ("jit", "pjit")  # a loop may spread dependence
        for inner in inner_jaxprs(equation):
            largest = max(largest, largest_dependent(inner, inputs if is_call else None))
    return largest


def chunk_size_for(entries_per_draw: int, fewest: int = _FEWEST_DRAWS) -> int:
    """A power of two that suits the default device."""
    on_cpu = jax.default_backend() == "cpu"
    entries = _CPU_ENTRIES if on_cpu else _ACCELERATOR_ENTRIES
    most = min(_CPU_DRAWS if on_cpu else _ACCELERATOR_DRAWS, _MOST_ENTRIES // entries_per_draw)
    return 1 << (max(1, min(max(entries // entries_per_draw, fewest), most)).bit_length() - 1)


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
    if count <= chunk_size:
        return jax.vmap(function)(draws)
    num_chunks = num_devices(mesh) * -(-count // (chunk_size * num_devices(mesh)))

    def stack(leaf: Array) -> Array:
        padding = jnp.broadcast_to(leaf[:1], (num_chunks * chunk_size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(num_chunks, chunk_size, *leaf.shape[1:])

    results = map_over_mesh(jax.vmap(function), jax.tree.map(stack, draws), mesh)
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
    size = max(1, _MOST_ENTRIES // 8 // largest_dependent(traced.jaxpr, None))
    leaves, structure = jax.tree.flatten(jax.device_get(draws))
    chunks = [
        jax.vmap(function)(structure.unflatten(jax.device_put([a[i : i + size] for a in leaves])))
        for i in range(0, len(leaves[0]), size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
