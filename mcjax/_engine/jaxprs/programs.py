"""What a traced function computes, as a value that can be compared.

Two `Program`s are the same object exactly when their jaxprs have the same operations, so compiled
code can be looked up by one. The numbers that a function read while it was traced are lifted out
and become inputs: a program holds none of the user's data, and serves any of the same shapes.
"""

import hashlib
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from mcjax._engine.arrays import Array
from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.substitutes import is_from_jax, with_substitutes

Jaxpr: TypeAlias = Any  # open or closed; JAX has merged the two classes since 0.10
Equation: TypeAlias = Any

_RULE_ORDERS = 2  # a Hessian runs a rule, and any rule that the rule calls


class Program:
    """A jaxpr whose inputs are the arrays that it read, the scalars, and then its arguments."""

    def __init__(self, jaxpr: Jaxpr, scalar_types: tuple[np.dtype, ...]) -> None:
        self._jaxpr, self._scalar_types = jaxpr, scalar_types
        self.results = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.outvars]

    def __call__(self, constants: Sequence[Array], arguments: Sequence[Any]) -> list[jax.Array]:
        arrays, scalars = constants[:-1], jnp.unstack(constants[-1]) if self._scalar_types else ()
        typed = (s.astype(dtype) for s, dtype in zip(scalars, self._scalar_types, strict=True))
        wanted = self._jaxpr.invars[len(self._jaxpr.invars) - len(arguments) :]
        cast = (_as_type(a, v.aval.dtype) for a, v in zip(arguments, wanted, strict=True))
        return jax.core.eval_jaxpr(self._jaxpr, (), *arrays, *typed, *cast)


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_inner_keys: weakref.WeakKeyDictionary[Jaxpr, tuple[int, Hashable]] = weakref.WeakKeyDictionary()


def lift(closed: Jaxpr) -> tuple[Program, list[Array]]:
    """The program of a trace, and a copy of the constants that it is to be called with."""
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        raise TypeError(
            "The function reads a mutable jax.Ref, which could change between evaluations. Read "
            "it once, as in value = ref[...], and use that value."
        )
    jaxpr = closed.jaxpr
    places = [
        (i, j)
        for i, equation in enumerate(jaxpr.eqns)
        for j, operand in enumerate(equation.invars)
        if isinstance(operand, Literal) and _is_data(equation, j)
    ]
    places.sort(key=lambda place: _at(jaxpr, place).aval.shape == ())
    literals = [_at(jaxpr, place) for place in places]
    scalars = [literal for literal in literals if literal.aval.shape == ()]
    key = _key(jaxpr, _RULE_ORDERS, lifted=frozenset(places))
    if (program := _programs.get(key)) is None:
        types = tuple(scalar.aval.dtype for scalar in scalars)
        program = _programs[key] = Program(with_substitutes(_with_inputs_at(jaxpr, places)), types)
    arrays = [*closed.consts, *(literal.val for literal in literals if literal.aval.shape)]
    # The scalars travel as one vector, because every input adds to the cost of a call.
    packed = np.array([scalar.val for scalar in scalars], jnp.result_type(float))
    return program, [*(a if isinstance(a, jax.Array) else np.array(a) for a in arrays), packed]


def inner_jaxprs(equation: Equation) -> Iterator[Jaxpr]:
    """The bodies of a call, a loop or a branch, as open jaxprs."""
    for parameter in equation.params.values():
        for inner in parameter if isinstance(parameter, tuple) else (parameter,):
            if hasattr(inner, "eqns"):
                yield getattr(inner, "jaxpr", inner)


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every equation of a jaxpr, those of its loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def digest(array: Any) -> Hashable:
    """Equal for arrays with equal contents. A tracer's are unknown, so it equals nothing."""
    if isinstance(array, jax.core.Tracer):
        return object()
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.blake2b(content).digest() if array.ndim else content


class Identity:
    """Any object as a key, hashable or not, and equal only to itself."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def _as_type(argument: Any, dtype: Any) -> Any:
    if getattr(argument, "dtype", None) == dtype:
        return argument
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):  # of another kind, so it seeds one
        blank = jnp.zeros((), dtype)
        bits = jax.random.bits(argument, jax.random.key_data(blank).shape, np.uint32)
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(blank))
    return jnp.asarray(argument, dtype)


def _at(jaxpr: Jaxpr, place: tuple[int, int]) -> Any:
    return jaxpr.eqns[place[0]].invars[place[1]]


def _is_data(equation: Equation, position: int) -> bool:
    """Whether a literal operand can become an input with no loss of speed.

    Integers are mostly indices and counts, and XLA turns a known power into products and roots.
    """
    aval = equation.invars[position].aval
    name = equation.params.get("name", equation.primitive.name)
    is_exponent = position == 1 and name in (primitives.POWER, primitives.POWER_FUNCTION)
    return bool(aval.shape) or (jnp.issubdtype(aval.dtype, jnp.floating) and not is_exponent)


def _with_inputs_at(jaxpr: Jaxpr, places: list[tuple[int, int]]) -> Jaxpr:
    inputs = {place: Var(_at(jaxpr, place).aval) for place in places}
    rewritten = [
        equation.replace(invars=[inputs.get((i, j), v) for j, v in enumerate(equation.invars)])
        for i, equation in enumerate(jaxpr.eqns)
    ]
    invars = [*jaxpr.constvars, *inputs.values(), *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=invars, eqns=rewritten)


def _key(jaxpr: Jaxpr, orders: int, lifted: frozenset[tuple[int, int]] = frozenset()) -> Hashable:
    """Everything that determines the results of an open jaxpr, and their derivatives."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def operand(atom: Any, place: tuple[int, int] | None = None) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval if place in lifted else (atom.aval, digest(atom.val))
        return numbers[atom]

    steps = []
    for i, equation in enumerate(jaxpr.eqns):
        rules = primitives.RULES.get(equation.primitive.name, ())
        steps.append(
            (
                equation.primitive,
                tuple([operand(atom, (i, j)) for j, atom in enumerate(equation.invars)]),
                tuple(
                    [_value_key(p, orders) for n, p in equation.params.items() if n not in rules]
                ),
                equation.ctx,  # interned settings, such as how random bits are made
                _rule_key(jaxpr, equation, orders) if rules and orders else None,
            )
        )
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return tuple([v.aval for v in inputs]), tuple(steps), tuple(map(operand, jaxpr.outvars))


def _value_key(value: Any, orders: int) -> Hashable:
    """Of a parameter. What is not understood is compared by identity, so at worst recompiles."""
    if value is None or isinstance(value, int | str | np.dtype):
        return value
    if isinstance(value, tuple | list):
        return tuple([_value_key(item, orders) for item in value])
    if hasattr(value, "eqns"):
        if _inner_keys.get(value, (None,))[0] != orders:  # most are JAX's own, and met again
            constants = tuple(map(digest, getattr(value, "consts", ())))
            _inner_keys[value] = orders, (_key(getattr(value, "jaxpr", value), orders), constants)
        return _inner_keys[value][1]
    if isinstance(value, np.ndarray | jax.Array):
        return digest(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _rule_key(jaxpr: Jaxpr, equation: Equation, orders: int) -> Hashable:
    """A jaxpr leaves out what a custom derivative computes, so trace that too."""
    rule = equation.params[primitives.RULES[equation.primitive.name][0]]
    if source := is_from_jax(rule):
        return source
    inputs = [Var(atom.aval) for atom in equation.invars]
    outputs = [Var(variable.aval) for variable in equation.outvars]
    alone = [equation.replace(invars=inputs, outvars=outputs)]
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=alone)
    varied = [
        i
        for i in range(equation.params["num_consts"], len(inputs))
        if jax.dtypes.issubdtype(equation.invars[i].aval.dtype, jnp.inexact)
    ]

    def derivative(*values: Array) -> Any:
        def call(changed: dict[int, Array]) -> list[Array]:
            arguments = (changed.get(i, value) for i, value in enumerate(values))
            results = jax.core.eval_jaxpr(alone, (), *arguments)
            return [r for r in results if jax.dtypes.issubdtype(r.dtype, jnp.inexact)]

        at = {i: values[i] for i in varied}
        if equation.primitive.name == primitives.CUSTOM_JVP:
            return jax.jvp(call, (at,), (at,))
        results, pullback = jax.vjp(call, at)
        return pullback(results)

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    try:
        return _value_key(jax.make_jaxpr(derivative)(*shapes), orders - 1)
    except Exception as error:  # a rule may refuse some inputs; then only its text is known
        return str(getattr(rule, "debug_info", None)), type(error).__qualname__
