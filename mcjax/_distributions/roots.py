"""Elementwise roots of increasing functions, for inverting distribution functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from mcjax._engine.arrays import Array, Scalar, epsilon

_MOST_STEPS = 128


def solve_increasing(
    value_and_slope: Callable[[Array], tuple[Array, Array]], start: Array, low: Scalar, high: Scalar
) -> Array:
    """Where an increasing function crosses zero in [low, high], for each entry of `start`.

    Newton's method, with bisection wherever a step leaves the bracket or fails to shrink.
    The whole array iterates together. Derivatives come from the implicit function theorem.
    """

    def improve(state: tuple) -> tuple:
        steps, z, low, high, last_move, active = state
        value, slope = jax.lax.stop_gradient(value_and_slope(z))
        low, high = jnp.where(value < 0, z, low), jnp.where(value > 0, z, high)
        move = jnp.where(value == 0, 0.0, -value / slope)
        inside = (z + move >= low) & (z + move <= high) & (jnp.isfinite(slope) | (value == 0))
        newton = inside & (jnp.abs(move) <= jnp.abs(last_move) / 2)
        move = jnp.where(newton, move, low / 2 + high / 2 - z)
        # Convergence is quadratic, so the step after a residual this small is exact.
        solved = newton & (jnp.abs(value) < epsilon() ** 0.6)
        stuck = ~(jnp.abs(move) > epsilon() * jnp.abs(z))
        return steps + 1, jnp.where(active, z + move, z), low, high, move, active & ~solved & ~stuck

    start, low, high = jax.lax.stop_gradient(jnp.broadcast_arrays(start, low, high))
    start, low, high = (a.astype(start.dtype) for a in (jnp.clip(start, low, high), low, high))
    state = (0, start, low, high, jnp.full_like(start, jnp.inf), ~jnp.isnan(start))
    root = jax.lax.while_loop(lambda s: s[5].any() & (s[0] < _MOST_STEPS), improve, state)[1]
    return _moved_by(root, *value_and_slope(root))


@jax.custom_jvp
def _moved_by(root: Array, value: Array, slope: Array) -> Array:
    """The root, which moves by −d(value) / slope when the function does."""
    return root


@_moved_by.defjvp
def _moved_by_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root, _, slope = primals
    return root, -tangents[1] / slope
