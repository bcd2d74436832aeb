"""A float32 jaxpr, run again with float64 in every place."""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from mcjax._engine.arrays import Array
from mcjax._engine.jaxprs import primitives


def replay(closed: Any, *arguments: Array) -> list[Array]:
    """The results of a jaxpr at arguments that have been widened."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = map(widen, getattr(closed, "consts", ()))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Array:
        if isinstance(variable, Literal):
            aval: Any = variable.aval
            return widen(np.asarray(variable.val, aval.dtype))
        return known[variable]

    for equation in jaxpr.eqns:
        inputs, primitive = [read(variable) for variable in equation.invars], equation.primitive
        if primitive.name == primitives.BITCAST or primitives.CALLBACK in primitive.name:
            raise NotImplementedError("Bits and outside code are tied to the original types.")
        if primitive.name in primitives.WRAPPERS:
            outputs = replay(equation.params[primitives.WRAPPERS[primitive.name]], *inputs)
        else:
            parameters = {name: _widen_parameter(p) for name, p in equation.params.items()}
            outputs = primitive.bind(*inputs, **parameters)
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def widen(array: Array) -> Array:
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
        wide = jax.make_jaxpr(functools.partial(replay, parameter))(*shapes)
        return wide if hasattr(parameter, "consts") else wide.jaxpr
    if isinstance(parameter, tuple) and any(hasattr(item, "eqns") for item in parameter):
        items = [item and _widen_parameter(item) for item in parameter]
        return tuple(items) if type(parameter) is tuple else type(parameter)(*items)
    return parameter
