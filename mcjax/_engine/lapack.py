"""A way round a deadlock in the CPU kernels of jaxlib 0.10 to 0.11.1.

There, a LAPACK call on a large batch hands its matrices to XLA's thread pool and waits, although
it is itself running on that pool. Once every thread waits like that, as when a density has two
factorisations and the machine two cores, the program hangs for ever.

So large batches are lowered as loops over small ones, which are never handed on. That has to
happen at lowering, since derivatives and any `vmap` of the user's make batches of their own.
A kernel's inputs pass through a marker that computes nothing, and whose lowering switches the
rules for the program that contains it. No other program is affected.
"""

import dataclasses
import functools
import math
from typing import Any, TypeVar

import jax
import jaxlib.version
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mcjax._engine.jaxprs import primitives

T = TypeVar("T")

_MAY_DEADLOCK = jaxlib.version.__version_info__ < (0, 11, 2)
_LEAST_SHARED_WORK = 200_000  # operations; jaxlib does any less in the calling thread


def without_deadlock(inputs: T) -> T:
    """The inputs of a kernel, marked so that nothing computed from them can deadlock."""
    if not _MAY_DEADLOCK:
        return inputs
    return jax.tree.map(lambda leaf: _marker.bind(leaf) if _can_mark(leaf) else leaf, inputs)


def _can_mark(leaf: Any) -> bool:
    """JAX's check on the reuse of keys would count the marker as a use."""
    is_traced = isinstance(leaf, jax.core.Tracer)
    return is_traced and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _lower_marker_for_cpu(context: Any, value: Any) -> list[Any]:
    module = context.module_context
    if len(module.platforms) == 1 and module.lowering_parameters.override_lowering_rules is None:
        module.lowering_parameters = dataclasses.replace(
            module.lowering_parameters, override_lowering_rules=_looping_rules()
        )
    return [value]


@functools.cache
def _looping_rules() -> tuple[tuple[Primitive, Any], ...]:
    rules = mlir._platform_specific_lowerings["cpu"]
    return tuple(
        (primitive, functools.partial(_lower_in_small_batches, primitive, entry.rule))
        for primitive, entry in rules.items()
        if primitive.name in primitives.LAPACK
    )


def _lower_in_small_batches(
    primitive: Primitive, usual_rule: Any, context: Any, *operands: Any, **parameters: Any
) -> Any:
    shapes = [aval.shape for aval in context.avals_in]
    matrices = [shape for shape in shapes if len(shape) == max(map(len, shapes))]
    batch, side = matrices[0][:-2], max(shapes[0][len(matrices[0]) - 2 :])
    work = primitives.LAPACK[primitive.name] * side * math.prod(matrices[-1][-2:])
    at_once = max(1, (_LEAST_SHARED_WORK - 1) // max(work, 1))
    if (count := math.prod(batch)) <= at_once:
        return usual_rule(context, *operands, **parameters)

    def loop(*arrays: jax.Array) -> Any:
        flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        results = jax.lax.map(
            lambda one: primitive.bind(*one, **parameters),
            flat,
            batch_size=at_once if at_once > 1 else None,
        )
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    return mlir.lower_fun(loop, multiple_results=primitive.multiple_results)(context, *operands)


_marker = Primitive("mcjax_input")
_marker.def_impl(lambda value: value)
_marker.def_abstract_eval(lambda aval: aval)
ad.deflinear2(_marker, lambda cotangent, _: [cotangent])
batching.defvectorized(_marker)
mlir.register_lowering(_marker, lambda _, value: [value])
if _MAY_DEADLOCK:
    mlir.register_lowering(_marker, _lower_marker_for_cpu, platform="cpu", cacheable=False)
