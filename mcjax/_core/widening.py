"""A float32 target evaluated in float64, as a second opinion on its rounding.

The user's function is not traced again: JAX remembers the float32 form of each NumPy array that
it closes over, and would fail on the mixture. Its jaxpr is replayed with wider types instead.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from mcjax._core.arrays import Array
from mcjax._core.chunks import chunk_size_for, map_in_chunks
from mcjax._core.density import Density, free_log_density
from mcjax._core.derivatives import plan_for
from mcjax._core.staging import abstract

# Operations that only wrap a jaxpr, and the parameter that holds it.
_WRAPPERS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def values_in_float64(target: Density, points: Array) -> Array | None:
    """Log-densities of unconstrained points (n, dim); `None` if some operation has no wide form."""
    program = _wide_program(*abstract(target))
    leaves = [_widen(leaf) for leaf in jax.device_get(jax.tree.leaves(target))]
    with jax.enable_x64(True):
        try:
            return np.asarray(program(leaves, points))
        except (TypeError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            return None


@functools.lru_cache(maxsize=16)
def _wide_program(structure: Any, leaves: tuple) -> Callable[[list[Array], Array], Array]:
    target = structure.unflatten(leaves)
    z = jax.ShapeDtypeStruct((target.space.dim,), np.float32)
    jaxpr = jax.make_jaxpr(lambda *args: free_log_density(*args))(target, z)
    chunk_size = chunk_size_for(plan_for(target).footprint)

    def program(data: list[Array], points: Array) -> Array:
        return map_in_chunks(lambda z: _replay(jaxpr, *data, z)[0], points, chunk_size)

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
        if primitive.name == "bitcast_convert_type":
            raise NotImplementedError("The bits of a float64 would mean something else.")
        if primitive.name in _WRAPPERS:
            outputs = _replay(equation.params[_WRAPPERS[primitive.name]], *inputs)
        else:
            parameters = {name: _widen_parameter(p) for name, p in equation.params.items()}
            outputs = primitive.bind(*inputs, **parameters)
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _widen(array: Array) -> Array:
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
