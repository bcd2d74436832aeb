"""Random numbers from either engine: a JAX key, or a NumPy generator seeded by one."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, Key, float_dtype

Source: TypeAlias = jax.Array | np.random.Generator
Shape: TypeAlias = tuple[int, ...]

_Redraws = tuple[int, jax.Array, jax.Array, jax.Array]  # rounds, key, draws, which are missing


def host_generator(key: Key) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())


def split(source: Source, count: int = 2) -> list[Source]:
    if isinstance(source, np.random.Generator):
        return [source] * count  # a generator advances by itself
    return list(jax.random.split(source, count))


def fold_in(source: Source, number: int) -> Source:
    return source if isinstance(source, np.random.Generator) else jax.random.fold_in(source, number)


def integers(source: Source, shape: Shape, limit: int) -> Array:
    """Uniform on 0 to `limit` − 1."""
    if isinstance(source, np.random.Generator):
        return source.integers(limit, size=shape)
    return jax.random.randint(source, shape, 0, limit) if limit > 1 else jnp.zeros(shape, int)


def normal(source: Source, shape: Shape) -> Array:
    if isinstance(source, np.random.Generator):
        return source.standard_normal(shape)
    return jax.random.normal(source, shape)


def uniform(source: Source, shape: Shape) -> Array:
    if isinstance(source, np.random.Generator):
        return source.random(shape)
    return jax.random.uniform(source, shape)


def permutation(source: Source, count: int) -> Array:
    if isinstance(source, np.random.Generator):
        return source.permutation(count)
    return jax.random.permutation(source, count)


def chi_square(source: Source, df: Array, shape: Shape) -> Array:
    """Chi-square draws, by the method of Marsaglia and Tsang (2000).

    `jax.random.chisquare` loops per draw, which takes seconds to compile and is slow to
    run. Redrawing the whole array needs about four rounds, as 95% or more are accepted.
    """
    if isinstance(source, np.random.Generator):
        return source.chisquare(df, shape)
    half = jnp.broadcast_to(jnp.asarray(df, float_dtype()) / 2, shape)
    boosted = half < 1  # Gamma(a) = Gamma(a + 1) · U^(1/a)
    d = jnp.where(boosted, half + 1, half) - 1 / 3

    def redraw(state: _Redraws) -> _Redraws:
        rounds, key, draws, missing = state
        key, noise_key = jax.random.split(key)
        tiny = jnp.finfo(half.dtype).epsneg
        u, accept_u, boost_u = jax.random.uniform(noise_key, (3, *shape), minval=tiny)
        x = jnp.sqrt(2.0) * jax.lax.erf_inv(2 * u - 1)
        cube_root = x / jnp.sqrt(9 * d)
        v = (1 + cube_root) ** 3
        accepted = jnp.log(accept_u) < x**2 / 2 + d * (1 - v + 3 * jnp.log1p(cube_root))
        fresh = 2 * d * v * jnp.where(boosted, boost_u ** (1 / half), 1)
        return rounds + 1, key, jnp.where(missing & accepted, fresh, draws), missing & ~accepted

    start = (0, jnp.asarray(source), jnp.full(shape, jnp.nan, half.dtype), half > 0)
    return jax.lax.while_loop(lambda s: s[3].any() & (s[0] < 64), redraw, start)[2]


def seed_for_kernel(rng: np.random.Generator) -> np.ndarray:
    """From which a kernel makes its own key, since making one outside would be a launch."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def key_of(seed: Array) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
