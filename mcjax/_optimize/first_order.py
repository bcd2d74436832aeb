"""First-order optimisation with optax, to bring Newton's method near the mode cheaply."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density
from mcjax._core.derivatives import Plan, first_order
from mcjax._engine.arrays import Array, Scalar, epsilon
from mcjax._engine.staging import compiled, run_afresh

LARGE_DIMENSION = 256  # above it, an eigendecomposition costs more than many gradients


def approach_mode(
    plan: Plan, optimizer: Any, max_steps: int, target: Density, start: Array
) -> tuple[Array, Array]:
    """The best point that `optimizer` (by default L-BFGS) visits, and its number of steps."""
    if optimizer is None:
        return compiled(static=(0, 1))(_optimize)(plan, None, np.int32(max_steps), target, start)
    return run_afresh(functools.partial(_optimize, plan, optimizer, max_steps), target, start)


def _optimize(
    plan: Plan, optimizer: Any, max_steps: Scalar, target: Density, start: Array
) -> tuple[Array, Array]:
    import optax

    solver = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)

    @jax.custom_vjp  # so that a line search differentiates in the mode that works
    def loss(z: Array) -> Array:
        return loss_and_gradient(z)[0]

    def loss_and_gradient(z: Array) -> tuple[Array, Array]:
        value, gradient = first_order(plan, target, z)
        return jnp.where(jnp.isnan(value), jnp.inf, -value), -gradient

    loss.defvjp(loss_and_gradient, lambda gradient, cotangent: (cotangent * gradient,))

    def step(state: tuple) -> tuple:
        count, idle, z, solver_state, best, least = state
        value, gradient = loss_and_gradient(z)
        updates, solver_state = solver.update(
            gradient, solver_state, z, value=value, grad=gradient, value_fn=loss
        )
        gained = value < least - 4 * epsilon() * jnp.abs(value)
        best, least = jnp.where(value < least, z, best), jnp.minimum(value, least)
        return count + 1, jnp.where(gained, 0, idle + 1), z + updates, solver_state, best, least

    patience = 5 if optimizer is None else 100  # momentum methods overshoot for a while
    state = (0, 0, start, solver.init(start), start, jnp.array(jnp.inf, start.dtype))
    count, *_, best, _ = jax.lax.while_loop(
        lambda s: (s[0] < max_steps) & (s[1] < patience), step, state
    )
    return best, jnp.asarray(count)
