"""A float32 target evaluated in float64, as a second opinion on its rounding.

The user's function is not traced again: JAX remembers the float32 form of each NumPy array that
it closes over, and would fail on the mixture. Its jaxpr is replayed with wider types instead.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from mcjax._core.density import Density, free_log_density
from mcjax._engine.arrays import Array, PyTree
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.jaxprs.replay import replay, widen
from mcjax._engine.lapack import without_deadlock
from mcjax._engine.staging import abstract


def values_in_float64(target: Density, points: Array) -> np.ndarray | None:
    """Log-densities of unconstrained points (n, dim); `None` if some operation has no wide form."""
    return in_float64(free_log_density, target, points)


def in_float64(
    function: Callable[[Density, PyTree], jax.Array],
    target: Density,
    points: PyTree,
    remainders: Mapping[int, Array] | None = None,
) -> np.ndarray | None:
    """A scalar function at each of some points; `None` if some operation has no wide form.

    `remainders` are added to the leaves of the target at those places.
    """
    one = jax.tree.map(lambda leaf: np.asarray(leaf)[0], points)
    program = _wide_program(function, *abstract((target, one)))
    leaves = [widen(leaf) for leaf in jax.tree.leaves(target)]
    for place, remainder in (remainders or {}).items():
        leaves[place] = leaves[place] + np.asarray(remainder).astype(leaves[place].dtype)
    columns = [widen(leaf) for leaf in jax.tree.leaves(points)]
    with jax.enable_x64(True):
        try:
            return np.asarray(program(leaves, columns))
        except (TypeError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            return None


@functools.lru_cache(maxsize=16)
def _wide_program(
    function: Callable[[Density, PyTree], jax.Array], structure: Any, leaves: tuple
) -> Callable[[list[Array], list[Array]], jax.Array]:
    jaxpr = jax.make_jaxpr(lambda *args: function(*args))(*structure.unflatten(leaves))

    def program(data: list[Array], points: list[Array]) -> jax.Array:
        data, points = without_deadlock((data, points))
        return map_in_chunks(lambda point: replay(jaxpr, *data, *point)[0], points)

    return jax.jit(program)
