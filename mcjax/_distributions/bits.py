"""Random bits for samplers whose cost is little more than that of their uniforms.

On a CPU, JAX runs Threefry (Salmon, Moraes, Dror and Shaw, 2011) as a loop over whole arrays.
Written out, the same twenty rounds fuse into one vectorised pass, several times as fast.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.constraints import Shape
from mcjax._engine.arrays import Array, Key, float_dtype

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(seed: Array, counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32, on 32-bit words."""
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    a, b = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ (b << turn | b >> (32 - turn))
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + group)
    return a, b


@functools.partial(jax.jit, static_argnums=1)
def random_words(key: Key, shape: Shape) -> Array:
    """Unsigned integers as wide as the working precision."""
    size, dtype = math.prod(shape), jnp.dtype(f"uint{8 * float_dtype().itemsize}")
    if size >= 2**32:  # more than one word can count
        return jax.random.bits(key, shape, dtype)
    counter = jnp.arange(size, dtype=jnp.uint32).reshape(shape)
    high, low = threefry(jax.random.bits(key, (2,), jnp.uint32), (jnp.zeros_like(counter), counter))
    words = high ^ low if dtype == jnp.uint32 else high.astype(dtype) << 32 | low.astype(dtype)
    # XLA would repeat the rounds for every use of the words. It does not fuse through a loop,
    # even one that changes nothing, whereas JAX 0.10 drops an `optimization_barrier` too early.
    return jax.lax.fori_loop(0, 2, lambda _, w: ~w, words)


def open_uniform(key: Key, shape: Shape) -> Array:
    """Uniform draws that are never 0 or 1: the midpoints of an even grid."""
    limits = jnp.finfo(float_dtype())
    cells = random_words(key, shape) >> (limits.bits - limits.nmant)
    return (cells.astype(limits.dtype) + 0.5) * float(limits.eps)
