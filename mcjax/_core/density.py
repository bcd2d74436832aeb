"""A target as one call sees it: its function staged, and only arrays left.

Users make a `Target`. Each entry point turns it into a `Density`, which is all that kernels and
drivers handle.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.precision import RoundingRisk
from mcjax._core.space import Space
from mcjax._engine.arrays import Array, Key, PyTree, is_traced, to_host
from mcjax._engine.entry import users_switches
from mcjax._engine.records import record, static
from mcjax._engine.staging import compiled


class StartError(ValueError):
    """A start or the data are at fault, so no other method would do better."""


@record
class Density:
    """The first three fields are the leaves of the `Target`, in the same order.

    Attributes:
        data: The arrays in `args`.
        function: A pytree that maps a draw, `data` and, if stochastic, a key to the log-density.
        data_names: How to write each of `data`, such as `args[0]['y']`.
        has_own_latents: Whether `latent` follows from a formula, and is not the user's choice.
        leading: The leaves that a summary shows first, in order, if the model knows them.
        risk: Which of `data` float32 may have spoilt. Usually none.
        has_fingerprint: Whether `data` ends with the arrays of a regression's `Fingerprint`.
        remarks: Notes that the model has for any result.
        review: A hashable function from `data`, draws and weights to the model's checks of them.
        declare: One from this density to any `Declaration` of its structure.
    """

    init: PyTree
    data: list[Array]
    space: Space
    function: Callable[..., jax.Array]
    names: tuple[str, ...] | None = static(default=None)
    data_names: tuple[str, ...] = static(default=())
    latent: tuple[str, ...] | None = static(default=None)
    stochastic: bool = static(default=False)
    risk: RoundingRisk = static(default=RoundingRisk())
    has_fingerprint: bool = static(default=False)
    remarks: tuple[str, ...] = static(default=())
    review: Callable[[list[Array], PyTree, Array], tuple] | None = static(default=None)
    leading: tuple[str, ...] = static(default=())
    has_own_latents: bool = static(default=False)
    declare: Callable[..., Any] | None = static(default=None)


def log_density_at(target: Density, x: PyTree, *key: Key) -> jax.Array:
    """The user's log-density at one draw. A stochastic one takes a key."""
    return target.function(x, target.data, *key)


@compiled()  # so that every transformation of it is traced once
def free_log_density(target: Density, z: Array, *key: Key) -> jax.Array:
    """The log-density of one unconstrained vector (dim,), Jacobian included."""
    x, log_det = target.space.constrain(z)
    return log_density_at(target, x, *key) + log_det


def masked_log_density(target: Density, x: PyTree) -> jax.Array:
    """The log-density at one draw of the natural space, zero outside the constraints."""
    return jnp.where(target.space.contains(x), log_density_at(target, x), -jnp.inf)


def describe_point(space: Space, x: PyTree) -> str:
    values = (np.array2string(np.asarray(v), threshold=6, precision=4) for v in jax.tree.leaves(x))
    return ", ".join(f"{n} = {v}" for n, v in zip(space.leaf_names, values, strict=True))


def check_inside(name: str, space: Space, x: PyTree) -> None:
    """Raise unless the point is strictly inside its constraints. A traced point passes."""
    if is_traced(space, x):
        return
    leaves = zip(space.leaf_names, space.constraints, jax.tree.leaves(x), strict=True)
    for leaf_name, constraint, leaf in leaves:
        leaf, constraint = np.asarray(leaf, np.float64), jax.tree.map(np.asarray, constraint)
        with np.errstate(all="ignore"):
            if np.all(constraint(leaf)) and np.all(np.isfinite(constraint.unconstrain(leaf))):
                continue
        raise StartError(
            f"{name} has {leaf_name} = {np.array2string(leaf, threshold=12)}, which is not "
            f"strictly inside its constraint, {constraint}."
        )


def check_start(target: Density, value: float) -> None:
    """Raise unless `value`, the log-density at `init`, is finite."""
    check_data(target, value)
    if not np.isfinite(value):
        if any(switches := users_switches()) and not target.stochastic:
            with switches.applied():  # so that JAX names the operation at fault
                log_density_at(target, target.init)
        raise StartError(
            f"log_density is {value} at init ({describe_point(target.space, target.init)}), but "
            "must be finite. Start where the density is positive, declare any bounds in "
            "constraints, and look for NaN in any data that it closes over."
        )


def check_starts(target: Density, starts: np.ndarray, values: np.ndarray) -> None:
    """`check_start` for unconstrained points (n, dim), `init` first and then the user's others."""
    check_start(target, values[0])
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        point = describe_point(target.space, to_host(target.space).constrain(starts[i])[0])
        raise StartError(
            f"log_density is {values[i]} at starts[{i - 1}] ({point}), but must be finite."
        )


def check_data(target: Density, value: float) -> None:
    """Raise if the data explain why `value`, the log-density at `init`, is not finite.

    Methods that are given a proposal need no start, and call only this.
    """
    if np.isfinite(value):
        return
    for what, test in (("NaN", np.isnan), ("an infinity", np.isinf)):
        for name, leaf in zip(target.data_names, target.data, strict=True):
            if (bad := test(np.atleast_1d(leaf))).any():
                raise StartError(
                    f"log_density is {value} at init, and {name} holds "
                    f"{what}, first at index {np.argwhere(bad)[0].tolist()}. Drop or fill in the "
                    "missing data."
                )
