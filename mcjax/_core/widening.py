"""A float32 target evaluated in float64, as a second opinion on its rounding.

The user's function is not traced again: JAX remembers the float32 form of each NumPy array that
it closes over, and would fail on the mixture. Its jaxpr is replayed with wider types instead.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from mcjax._core.arrays import Array, PyTree
from mcjax._core.chunks import map_in_chunks
from mcjax._core.density import Density, free_log_density
from mcjax._core.lapack import without_deadlock
from mcjax._core.staging import abstract

# Operations that only wrap a jaxpr, and the parameter that holds it.
_WRAPPERS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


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
    leaves = [_widen(leaf) for leaf in jax.tree.leaves(target)]
    for place, remainder in (remainders or {}).items():
        leaves[place] = leaves[place] + np.asarray(remainder).astype(leaves[place].dtype)
    columns = [_widen(leaf) for leaf in jax.tree.leaves(points)]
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
        return map_in_chunks(lambda point: _replay(jaxpr, *data, *point)[0], points)

    return jax.jit(program)


def _replay(closed: Any, *arguments: Array) -> list[Array]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = map(_widen, getattr(closed, "consts", ()))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Array:
        if isinstance(variable, Literal):
            aval: Any = variable.aval
            return _widen(np.asarray(variable.val, aval.dtype))
        return known[variable]

    for equation in jaxpr.eqns:
        inputs, primitive = [read(variable) for variable in equation.invars], equation.primitive
        if primitive.name == "bitcast_convert_type" or "callback" in primitive.name:
            raise NotImplementedError("Bits and outside code are tied to the original types.")
        if primitive.name in _WRAPPERS:
            outputs = _replay(equation.params[_WRAPPERS[primitive.name]], *inputs)
        else:
            parameters = {name: _widen_parameter(p) for name, p in equation.params.items()}
            outputs = primitive.bind(*inputs, **parameters)
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _widen(array: Array) -> Array:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array
    array = np.asarray(array)
    return array.astype(_widen_parameter(array.dtype))


def _widen_parameter(parameter: Any) -> Any:
    if isinstance(parameter, np.dtype):
        return np.dtype(np.float64) if parameter == np.float32 else parameter
    if hasattr(parameter, "eqns"):  # the body of a loop or a branch
        avals = (variable.aval for variable in getattr(parameter, "jaxpr", parameter).invars)
        shapes = [jax.ShapeDtypeStruct(a.shape, _widen_parameter(a.dtype)) for a in avals]
        wide = jax.make_jaxpr(functools.partial(_replay, parameter))(*shapes)
        return wide if hasattr(parameter, "consts") else wide.jaxpr
    if isinstance(parameter, tuple) and any(hasattr(item, "eqns") for item in parameter):
        items = [item and _widen_parameter(item) for item in parameter]
        return tuple(items) if type(parameter) is tuple else type(parameter)(*items)
    return parameter
