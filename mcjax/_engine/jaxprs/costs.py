"""What one evaluation of a traced function costs, and what it calls."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from mcjax._engine.arrays import PyTree
from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.programs import Jaxpr, equations, inner_jaxprs


class Survey(NamedTuple):
    footprint: int  # entries in the largest temporary
    num_operations: int  # those of a `scan` counted at every step, and those of a `while` once
    calls_out: bool  # to code outside JAX
    may_lack_a_mode: bool  # of differentiation, forward or reverse


def survey(function: Callable[..., PyTree], data: PyTree, *varying: PyTree) -> Survey:
    """Of `function(data, *varying)`. A chunk shares whatever comes from the data alone."""
    jaxpr = jax.make_jaxpr(lambda *args: function(*args))(data, *varying).jaxpr
    num_fixed = len(jax.tree.leaves(data))
    flags = [place >= num_fixed for place in range(len(jaxpr.invars))]
    names = {equation.primitive.name for equation in equations(jaxpr)}
    calls_out = any(primitives.CALLBACK in name or primitives.FOREIGN in name for name in names)
    is_restricted = calls_out or not names.isdisjoint((primitives.LOOP, primitives.CUSTOM_VJP))
    return Survey(largest_dependent(jaxpr, flags), _num_operations(jaxpr), calls_out, is_restricted)


def footprint(function: Callable[[PyTree], PyTree], example: PyTree) -> int:
    """Entries in the largest array that `function` computes from one draw."""
    return largest_dependent(jax.make_jaxpr(lambda x: function(x))(example).jaxpr, None)


def largest_dependent(jaxpr: Jaxpr, varying: list[bool] | None) -> int:
    """Entries in the largest array computed from the `varying` inputs, by default all."""
    flags = varying if varying and len(varying) == len(jaxpr.invars) else None
    dependent = {id(v) for i, v in enumerate(jaxpr.invars) if flags is None or flags[i]}
    largest = 1
    for equation in jaxpr.eqns:
        inputs = [id(v) in dependent for v in equation.invars]
        if not any(inputs):
            continue
        dependent.update(map(id, equation.outvars))
        largest = max([largest, *(math.prod(v.aval.shape) for v in equation.outvars)])
        is_call = equation.primitive.name == primitives.CALL  # a loop may spread dependence
        for inner in inner_jaxprs(equation):
            largest = max(largest, largest_dependent(inner, inputs if is_call else None))
    return largest


def _num_operations(jaxpr: Jaxpr) -> int:
    return sum(
        1 + equation.params.get("length", 1) * sum(map(_num_operations, inner_jaxprs(equation)))
        for equation in jaxpr.eqns
    )
