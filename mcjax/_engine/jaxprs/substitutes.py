"""A cheaper form of `logaddexp`, which is most of any logistic likelihood.

JAX's own has a case for equal infinities, with which XLA takes three to six times as long on a
CPU. This one has the same values, there too.
"""

import functools
import math
import os
from typing import Any

import jax
import jax.numpy as jnp

from mcjax._engine.arrays import Array
from mcjax._engine.jaxprs import primitives

_JAX_SOURCE = os.path.dirname(jax.__file__)
_FEWEST_ENTRIES = 64  # fewer are not worth a trace


@jax.custom_jvp
def logaddexp(a: Array, b: Array) -> Array:
    larger, most = jnp.maximum(a, b), jnp.finfo(jnp.result_type(a, b)).max
    return larger + jnp.log1p(jnp.exp(jnp.minimum(a, b) - jnp.clip(larger, -most, most)))


logaddexp.defjvps(
    lambda tangent, _, a, b: tangent * jax.lax.logistic(a - b),
    lambda tangent, _, a, b: tangent * jax.lax.logistic(b - a),
)


def is_from_jax(rule: Any) -> str | None:
    """Where a derivative rule is defined, if it is JAX's own and wraps none of a user's."""
    source = str(getattr(getattr(rule, "debug_info", None), "func_src_info", ""))
    wraps = any(module in source for module in primitives.RULE_WRAPPERS)
    return source if _JAX_SOURCE in source and not wraps else None


def with_substitutes(jaxpr: Any) -> Any:
    """The same jaxpr, open or closed, if it has nothing to replace."""
    if (inner := getattr(jaxpr, "jaxpr", jaxpr)) is not jaxpr:
        return jaxpr if (new := with_substitutes(inner)) is inner else jaxpr.replace(jaxpr=new)
    equations = [_substituted(equation) for equation in jaxpr.eqns]
    is_same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)


def _substituted(equation: Any) -> Any:
    name, parameters = equation.primitive.name, equation.params
    if name == primitives.CALL:
        body = with_substitutes(parameters["jaxpr"])
        is_same = body is parameters["jaxpr"]
        return equation if is_same else equation.replace(params=parameters | {"jaxpr": body})
    if name != primitives.CUSTOM_JVP:
        return equation
    source, result = is_from_jax(parameters[primitives.RULES[name][0]]), equation.outvars[0].aval
    is_wanted = source and source.startswith(primitives.LOGADDEXP_RULE) and result.dtype.kind == "f"
    if not is_wanted or math.prod(result.shape) < _FEWEST_ENTRIES:
        return equation
    operands = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars)
    return equation.replace(params=_parameters(*operands))


@functools.lru_cache(maxsize=64)
def _parameters(*operands: jax.ShapeDtypeStruct) -> dict[str, Any]:
    (equation,) = jax.make_jaxpr(logaddexp)(*operands).jaxpr.eqns
    return equation.params
