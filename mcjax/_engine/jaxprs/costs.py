"""What one evaluation of a traced function costs, and what it calls."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from mcjax._engine.arrays import PyTree
from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.programs import Equation, Jaxpr, equations, inner_jaxprs

# The work of an operation and its derivative, from timings of gradients on one core.
_OF_AN_OPERATION = 15.0
_OF_AN_ENTRY = 0.5
_OF_A_COSTLY_ENTRY = 6.0
_OF_A_PRODUCT = 0.4  # for each multiplication
_OF_A_CALL_OUT = 2e4  # to Python
_OF_A_FACTORISATION = 1e3  # for each matrix, beside its arithmetic
_TURNS_OF_A_LOOP = 30  # a guess, where the trace cannot tell


class Survey(NamedTuple):
    footprint: int  # entries in the largest temporary
    num_operations: int  # those of a `scan` counted at every step, and those of a `while` once
    work: float  # of the value and its gradient; see `Meter`
    calls_out: bool  # to code outside JAX
    may_lack_a_mode: bool  # of differentiation, forward or reverse
    has_solver: bool  # an open-ended loop under a derivative rule of its own, as for an ODE


def survey(function: Callable[..., PyTree], data: PyTree, *varying: PyTree) -> Survey:
    """Of `function(data, *varying)`. A chunk shares whatever comes from the data alone."""
    jaxpr = jax.make_jaxpr(lambda *args: function(*args))(data, *varying).jaxpr
    num_fixed = len(jax.tree.leaves(data))
    flags = [place >= num_fixed for place in range(len(jaxpr.invars))]
    names = {equation.primitive.name for equation in equations(jaxpr)}
    outside = primitives.CALLBACK, primitives.FOREIGN, primitives.OPAQUE
    calls_out = any(part in name for name in names for part in outside)
    is_restricted = calls_out or not names.isdisjoint((primitives.LOOP, primitives.CUSTOM_VJP))
    sizes = largest_dependent(jaxpr, flags), _num_operations(jaxpr), _work(jaxpr, flags)
    rules = (e for e in equations(jaxpr) if e.primitive.name in primitives.RULES)
    under_rules = (e for rule in rules for body in inner_jaxprs(rule) for e in equations(body))
    has_solver = any(equation.primitive.name == primitives.LOOP for equation in under_rules)
    return Survey(*sizes, calls_out, is_restricted, has_solver)


def footprint(function: Callable[[PyTree], PyTree], example: PyTree) -> int:
    """Entries in the largest array that `function` computes from one draw."""
    return largest_dependent(jax.make_jaxpr(lambda x: function(x))(example).jaxpr, None)


def largest_dependent(jaxpr: Jaxpr, varying: list[bool] | None) -> int:
    """Entries in the largest array computed from the `varying` inputs, by default all."""
    largest = 1
    for equation, inputs in _dependent(jaxpr, varying):
        inner = (largest_dependent(body, inputs) for body in inner_jaxprs(equation))
        largest = max([largest, *(math.prod(v.aval.shape) for v in equation.outvars), *inner])
    return largest


def _dependent(
    jaxpr: Jaxpr, varying: list[bool] | None
) -> Iterator[tuple[Equation, list[bool] | None]]:
    """The equations that depend on the `varying` inputs, each with those of its own bodies."""
    flags = varying if varying and len(varying) == len(jaxpr.invars) else None
    dependent = {id(v) for i, v in enumerate(jaxpr.invars) if flags is None or flags[i]}
    for equation in jaxpr.eqns:
        if any(inputs := [id(v) in dependent for v in equation.invars]):
            dependent.update(map(id, equation.outvars))
            is_call = equation.primitive.name == primitives.CALL  # a loop may spread dependence
            yield equation, inputs if is_call else None


def _work(jaxpr: Jaxpr, varying: list[bool] | None) -> float:
    total = 0.0
    for equation, inputs in _dependent(jaxpr, varying):
        if not (bodies := list(inner_jaxprs(equation))):
            total += _OF_AN_OPERATION + _arithmetic(equation)
        is_loop = equation.primitive.name == primitives.LOOP
        turns = _TURNS_OF_A_LOOP if is_loop else equation.params.get("length", 1)
        total += turns * sum(_work(body, inputs) for body in bodies)
    return total


def _arithmetic(equation: Equation) -> float:
    name, shapes = equation.primitive.name, [v.aval.shape for v in equation.invars]
    size = max((math.prod(v.aval.shape) for v in equation.outvars), default=1)
    if name == primitives.PRODUCT:
        (summed, _), _ = equation.params["dimension_numbers"]
        return _OF_A_PRODUCT * size * math.prod(shapes[0][axis] for axis in summed)
    if name in primitives.LAPACK:
        side = max(shapes[0][-1], 1)
        count = math.prod(shapes[0]) / side**2
        return _OF_A_FACTORISATION * count + _OF_A_PRODUCT * primitives.LAPACK[name] * size * side
    if primitives.CALLBACK in name:
        return _OF_A_CALL_OUT
    return size * (_OF_A_COSTLY_ENTRY if name in primitives.COSTLY else _OF_AN_ENTRY)


def _num_operations(jaxpr: Jaxpr) -> int:
    return sum(
        1 + equation.params.get("length", 1) * sum(map(_num_operations, inner_jaxprs(equation)))
        for equation in jaxpr.eqns
    )
