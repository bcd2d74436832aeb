"""The terms that a traced scalar adds up, and the long sums that it uses in any other way."""

from collections.abc import Iterable
from typing import NamedTuple

from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.graph import Atom, Graph, is_among, size_of
from mcjax._engine.jaxprs.programs import Equation

_FEWEST_SUMMED = 48  # a shorter sum makes a dense patch that costs less than a low rank does
_MOST_TOTALS = 8
_SIGNS = {  # of the operands of the linear operations
    **dict.fromkeys((primitives.ADD, primitives.ADD_TANGENTS), (1, 1)),
    **dict.fromkeys((primitives.SUM, *primitives.RESHAPES), (1,)),
    primitives.SUBTRACT: (1, -1),
    primitives.NEGATE: (-1,),
}


class Term(NamedTuple):
    """An array whose entries, times the factors and over the divisors, are added to the result."""

    factors: tuple[Atom, ...]
    divisors: tuple[Atom, ...]
    sign: int


def find_sums(graph: Graph, inputs: Iterable[int]) -> tuple[list[Term], list[Atom]]:
    """The terms and the totals that depend on the `inputs` with those numbers."""
    varying = graph.downstream(graph.inputs[i] for i in inputs)
    makers = {result: equation for equation in graph.jaxpr.eqns for result in equation.outvars}
    addends, summed = [], set()
    pending = [Term((graph.output,), (), 1)]
    while pending:
        term = pending.pop()
        if not is_among(head := term.factors[0], varying):
            continue
        if head in makers and (parts := _unfold(term, makers[head], varying)) is not None:
            pending += parts
            summed.add(head)
        else:
            addends.append(term)
    totals = [
        result
        for result, equation in makers.items()
        if result in varying and result not in summed and _is_total(equation, result, varying)
    ]
    return addends, totals if sum(map(size_of, totals)) <= _MOST_TOTALS else []


def _unfold(term: Term, equation: Equation, varying: set[Atom]) -> list[Term] | None:
    """The term as a sum of simpler ones, if the operation that made its first factor allows."""
    name, operands, (head, *scalars) = equation.primitive.name, equation.invars, term.factors
    if any(size_of(scalar) != 1 for scalar in scalars):
        return None
    if name == primitives.CONCATENATE and all(size_of(operand) == 1 for operand in operands):
        return [term._replace(factors=(operand, *scalars)) for operand in operands]
    if size_of(head) != 1:
        return None
    moving = [operand for operand in operands if is_among(operand, varying)]
    if name in _SIGNS:
        pairs = zip(operands, _SIGNS[name], strict=False)
        return [Term((atom, *scalars), term.divisors, term.sign * sign) for atom, sign in pairs]
    is_inner_product = name == primitives.PRODUCT and all(a.aval.ndim == 1 for a in operands)
    if is_inner_product or (name == primitives.MULTIPLY and len(moving) == 1):
        other = operands[1] if operands[0] is moving[0] else operands[0]
        return [term._replace(factors=(moving[0], other, *scalars))]
    if name == primitives.DIVIDE and not is_among(operands[1], varying):
        return [Term((operands[0], *scalars), (operands[1], *term.divisors), term.sign)]
    if name == primitives.SELECT:  # as in `where(is_valid, log_density, -inf)`
        cases = [operand for operand in operands[1:] if is_among(operand, varying)]
        return [term._replace(factors=(cases[0], *scalars))] if len(cases) == 1 else None
    return None


def _is_total(equation: Equation, result: Atom, varying: set[Atom]) -> bool:
    is_sum = equation.primitive.name in (primitives.SUM, primitives.PRODUCT)
    if not is_sum or result.aval.dtype.kind != "f":
        return False
    summed = max(size_of(atom) for atom in equation.invars if is_among(atom, varying))
    return size_of(result) <= _MOST_TOTALS and summed >= _FEWEST_SUMMED * size_of(result)
