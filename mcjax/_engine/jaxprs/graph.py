"""A log-density as one flat list of operations, which can be read and cut."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.extend.core import Literal, Var

from mcjax._engine.arrays import Array, PyTree
from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.programs import Equation, Jaxpr

Atom: TypeAlias = Any  # a variable or a literal


class Graph(NamedTuple):
    """A jaxpr with its calls inlined. Loops and custom derivatives stay whole."""

    jaxpr: Jaxpr
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., Array], *examples: PyTree) -> "Graph":
        closed = jax.make_jaxpr(function)(*examples)
        jaxpr, equations = closed.jaxpr, list[Equation]()
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        outputs = _inline(jaxpr, dict(zip(inputs, inputs, strict=True)), equations)
        flat = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
        return cls(flat, list(closed.consts))

    @property
    def inputs(self) -> list[Atom]:
        return self.jaxpr.invars[len(self.constants) :]

    @property
    def output(self) -> Atom:
        return self.jaxpr.outvars[0]

    def downstream(self, sources: Iterable[Atom]) -> set[Atom]:
        """The variables that are computed from any of `sources`, those included."""
        reached = set(sources)
        for equation in self.jaxpr.eqns:
            if any(is_among(atom, reached) for atom in equation.invars):
                reached.update(equation.outvars)
        return reached

    def evaluate(
        self, wanted: Sequence[Atom], inputs: PyTree, held: Mapping[Atom, Array] | None = None
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        """The `wanted` variables, with some `held` at given values; and what those would be."""
        held = held or {}
        shadows = {variable: Var(variable.aval) for variable in held}
        equations = [
            equation.replace(outvars=[shadows.get(v, v) for v in equation.outvars])
            for equation in self.jaxpr.eqns
        ]
        jaxpr = self.jaxpr.replace(
            invars=[*self.jaxpr.invars, *held], outvars=[*wanted, *shadows.values()], eqns=equations
        )
        arguments = (*self.constants, *jax.tree.leaves(inputs), *held.values())
        results = jax.core.eval_jaxpr(jaxpr, (), *arguments)
        return results[: len(wanted)], results[len(wanted) :]


def is_among(atom: Atom, variables: Any) -> bool:
    return not isinstance(atom, Literal) and atom in variables


def shape_of(atom: Atom) -> tuple[int, ...]:
    return atom.aval.shape


def size_of(atom: Atom) -> int:
    return getattr(atom.aval, "size", 0)


def _inline(jaxpr: Jaxpr, names: dict[Atom, Atom], equations: list[Equation]) -> list[Atom]:
    """Append the equations of `jaxpr` under new names, and return its outputs."""

    def renamed(atoms: Sequence[Atom]) -> list[Atom]:
        return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands, body = renamed(equation.invars), equation.params.get("jaxpr")
        if equation.primitive.name == primitives.CALL and not body.consts:
            inner = dict(zip(body.jaxpr.invars, operands, strict=True))
            results = _inline(body.jaxpr, inner, equations)
        else:
            results = [Var(variable.aval) for variable in equation.outvars]
            equations.append(equation.replace(invars=operands, outvars=results))
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars)
