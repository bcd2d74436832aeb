"""Gradients and Hessians of a target in unconstrained space, by whichever mode works.

Forward-over-reverse, which is `jax.hessian`, is the default. A `lax.while_loop` allows only
forward mode, a `custom_vjp` only reverse mode, and a gradient computed outside JAX cannot
be differentiated again at all. Outside code that gives values alone is left to `differences`.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcjax._core import differences
from mcjax._core.density import Density, StartError, describe_point, free_log_density
from mcjax._engine.arrays import Array, epsilon, float_dtype, to_host
from mcjax._engine.backend import chunk_size_for
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.jaxprs.costs import Survey, survey
from mcjax._engine.staging import abstract, compiled, example_key


class Plan(NamedTuple):
    """How to evaluate and differentiate a target. It depends only on structure and shapes."""

    footprint: int  # entries in the largest temporary of one evaluation
    num_operations: int  # in one evaluation, with those of a `scan` counted at every step
    work: float  # of a gradient; see `Meter`
    first: Literal["reverse", "forward", "differences"]
    second: Literal["forward", "reverse", "differences"]
    has_forward_mode: bool = False  # known for certain
    calls_out: bool = False  # to code outside JAX, which may not be safe in two threads at once

    def allows_threads(self, mesh: Mesh | None) -> bool:
        """On a mesh, every process must make its calls in one order."""
        return mesh is None and not self.calls_out


class Work(NamedTuple):
    """Of one evaluation of each kind; see `Meter`."""

    value: float
    gradient: float
    hessian: float  # with the eigendecomposition that follows it

    @classmethod
    def of(cls, gradient: float, dim: int) -> "Work":
        return cls(_VALUE_SHARE * gradient, gradient, dim * (_COLUMN_SHARE * gradient + dim**2))


# Of the work of a gradient: a value, and a column of a Hessian, both of which come in batches.
_VALUE_SHARE, _COLUMN_SHARE = 0.3, 1.0

_PLANS: tuple[tuple[Any, Any], ...] = (
    ("reverse", "forward"),
    ("reverse", "reverse"),
    ("forward", "forward"),
    ("reverse", "differences"),
    ("forward", "differences"),
)


def footprint_of(target: Density) -> int:
    """Entries in the largest temporary of one evaluation."""
    return _survey(*abstract(target), float_dtype()).footprint


def work_of(target: Density) -> float:
    """Of a gradient, by reverse mode. It differentiates nothing to find out."""
    return _survey(*abstract(target), float_dtype()).work


def has_solver(target: Density) -> bool:
    """Second derivatives through one take ten times as long to compile as any others."""
    return _survey(*abstract(target), float_dtype()).has_solver


def plan_for(target: Density, has_hessians: bool = True) -> Plan:
    """Unless it `has_hessians` none is tried, which for an ODE would take seconds."""
    return _plan(*abstract(target), float_dtype(), has_hessians)


@functools.lru_cache(maxsize=128)
def _survey(structure: Any, leaves: tuple, dtype: Any) -> Survey:
    target = structure.unflatten(leaves)
    key = [example_key()] if target.stochastic else []
    return survey(free_log_density, target, jax.ShapeDtypeStruct((target.space.dim,), dtype), *key)


@functools.lru_cache(maxsize=128)
def _plan(structure: Any, leaves: tuple, dtype: Any, has_hessians: bool) -> Plan:
    target, found = structure.unflatten(leaves), _survey(structure, leaves, dtype)
    z, dim = jax.ShapeDtypeStruct((target.space.dim,), dtype), target.space.dim
    plan = Plan(*found[:3], "reverse", "forward", False, found.calls_out)
    if not found.may_lack_a_mode:
        return plan._replace(has_forward_mode=True)
    order = second_order if has_hessians else first_order
    for first, second in _PLANS if has_hessians else _PLANS[-2:]:
        work = found.work * (1 if first == "reverse" else dim)
        plan = plan._replace(first=first, second=second, work=work)
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            jax.jit(functools.partial(order, plan)).lower(target, z)  # some fail only here
            return plan
    return plan._replace(first="differences", second="differences")


def first_order(plan: Plan, target: Density, z: Array) -> tuple[Array, Array]:
    """The log-density and its gradient at one point."""
    density = functools.partial(free_log_density, target)
    if plan.first == "differences":
        return differences.gradient(density, z)
    if plan.first == "reverse":
        return jax.value_and_grad(density)(z)
    gradient, value = jax.jacfwd(lambda z: (density(z),) * 2, has_aux=True)(z)
    return value, gradient


def second_order(plan: Plan, target: Density, z: Array) -> tuple[Array, Array, Array]:
    """The log-density, its gradient and its Hessian at one point, in bounded memory."""
    if plan.first == "differences":
        return differences.hessian(functools.partial(free_log_density, target), z)

    def gradient_at(z: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = first_order(plan, target, z)
        return gradient, (value, gradient)

    column: Callable[[Array], Array]
    rows_at_once = chunk_size_for(plan.footprint, fewest=256)
    if plan.second == "forward" and z.size <= rows_at_once:
        hessian, (value, gradient) = jax.jacfwd(gradient_at, has_aux=True)(z)
        return value, gradient, hessian
    if plan.second == "forward":
        _, column, (value, gradient) = jax.linearize(gradient_at, z, has_aux=True)
    elif plan.second == "reverse":
        _, pullback, (value, gradient) = jax.vjp(gradient_at, z, has_aux=True)

        def column(direction: Array) -> Array:
            return pullback(direction)[0]
    else:
        value, gradient = first_order(plan, target, z)

        def column(direction: Array) -> Array:
            step = epsilon() ** (1 / 3) * (1 + jnp.abs(z * direction).sum())
            ends = z[None] + jnp.array([[step], [-step]]) * direction[None]
            ahead, behind = jax.vmap(gradient_at)(ends)[0]
            return (ahead - behind) / (2 * step)

    return value, gradient, map_in_chunks(column, jnp.eye(z.size, dtype=z.dtype), rows_at_once)


def derivative_error(target: Density) -> ValueError:
    """For when no ascent could leave `init`. It looks at which derivative is at fault."""
    where = f"at init ({describe_point(target.space, target.init)})"
    z = np.asarray(to_host(target.space).unconstrain(to_host(target.init)), float_dtype())
    if np.isfinite(_gradient(plan_for(target, has_hessians=False), target, z)).all():
        return ValueError(
            f"log_density and its gradient are finite {where}, but no fit could start from there: "
            "its Hessian is not, or it overflows nearby. Start elsewhere, or use infer."
        )
    return StartError(
        f"log_density is finite {where}, but its gradient is not. The usual cause is jnp.where: "
        "it differentiates both branches, so a NaN or infinity in the one not taken still reaches "
        "the gradient. Make that branch safe, as in jnp.log(jnp.where(y > 0, y, 1)). A norm or "
        "square root at zero does the same."
    )


@compiled(static=(0,))
def _gradient(plan: Plan, target: Density, z: Array) -> Array:
    return first_order(plan, target, z)[1]
