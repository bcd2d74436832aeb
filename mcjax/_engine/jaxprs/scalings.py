"""Which parts of a traced function's inputs scale which others, before those meet the data.

Effects are scaled first, as in `(u - mu) / tau` or `tau * z[group]`. A regression's coefficients
meet the data first, as in `(y - X @ beta) / sigma`. And a residual is no scale, so nothing scales
the sds of a mixture in `(y - means) / sds`.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.graph import Atom, Graph, is_among, size_of
from mcjax._engine.jaxprs.parts import Part
from mcjax._engine.jaxprs.programs import Equation, inner_jaxprs

FEWEST_EFFECTS = 3  # with two, nothing can be learned of their scale, and no funnel forms
_LONGEST_REGRESSION = 32  # a shorter input that multiplies a design matrix is of fixed effects
_SCALINGS = (primitives.MULTIPLY, primitives.PRODUCT, primitives.SCAN, *primitives.DIVISIONS)


class Scalings(NamedTuple):
    """Parts go by their numbers."""

    scales: list[set[int]]  # for each, the others that scale it
    divided: set[int]  # those that are divided by a scale
    mixed: set[int]  # those that a square matrix of other parts multiplies
    accumulated: set[int]  # those that are added up into a series, as by `cumsum`
    warped: set[int]  # those that stand for their own logarithms or logits


class _Value(NamedTuple):
    """What is known of a variable."""

    sources: frozenset[int] = frozenset()  # the parts that it depends on
    intact: frozenset[int] = frozenset()  # those of them that are still whole, and apart
    is_residual: bool = False  # whether data have been subtracted on the way
    data_size: int = 0  # of the largest array of data that it comes from


def find_scalings(graph: Graph, parts: Sequence[Part], zeros: Collection[Atom]) -> Scalings:
    """Any input that is in no part is data, unless it is among the `zeros`."""
    inputs = (v for v in graph.jaxpr.invars if v not in zeros)
    known = {variable: _Value(data_size=size_of(variable)) for variable in inputs}
    numbers = {v: frozenset([i]) for i, part in enumerate(parts) for v in part.variables}
    own = {variable: _Value(number, number) for variable, number in numbers.items()}
    known |= own
    found = Scalings([set() for _ in parts], set(), set(), set(), set())
    for equation in graph.jaxpr.eqns:
        operands = [known[v] if is_among(v, known) else _Value() for v in equation.invars]
        _note_scalings(found, equation, operands, parts)
        for result in equation.outvars:
            known[result] = own.get(result) or _result(equation, operands, size_of(result), parts)
    return found


def _note_scalings(
    found: Scalings, equation: Equation, operands: list[_Value], parts: Sequence[Part]
) -> None:
    name = equation.primitive.name
    first_series = 0
    if name == primitives.SCAN:  # what is the same at every step is not a set of effects
        first_series = sum(_layout(equation))
    for place, operand in enumerate(operands[first_series:], first_series):
        for part in operand.intact:
            if name == primitives.CUMULATIVE_SUM or (
                name == primitives.SCAN and _recurs(equation, place)
            ):
                found.accumulated.add(part)
            if name in primitives.WARPS and len(operand.sources) == 1:
                found.warped.add(part)
            factors = (other.sources for other in operands if not other.is_residual)
            others = [sources for sources in factors if sources and part not in sources]
            if name not in _SCALINGS or not others:
                continue
            found.scales[part].update(*others)
            if name in primitives.DIVISIONS:
                found.divided.add(part)
            if _is_square_product(equation, parts[part].size):
                found.mixed.add(part)


def _result(equation: Equation, operands: list[_Value], size: int, parts: Sequence[Part]) -> _Value:
    name, none = equation.primitive.name, frozenset[int]()
    sources = none.union(*(operand.sources for operand in operands))
    pairs = zip(equation.invars, operands, strict=True)
    data_size = max((o.data_size for v, o in pairs if not o.sources and size_of(v) > 1), default=0)
    if not sources:
        return _Value(data_size=data_size)
    carried = none.union(*(operand.intact for operand in operands))
    intact = frozenset(i for i in carried if _stays_intact(name, parts[i].size, size, data_size))
    is_residual = name == primitives.SUBTRACT and data_size > 1 and not intact
    return _Value(sources, intact, is_residual or any(o.is_residual for o in operands))


def _stays_intact(name: str, part_size: int, result_size: int, data_size: int) -> bool:
    # Data that are few beside the effects, such as a mean for each column, are a prior's.
    is_observed = data_size >= max(FEWEST_EFFECTS, part_size // 4)
    if is_observed and name in (primitives.ADD, primitives.SUBTRACT):
        return False
    if data_size > 1 and name == primitives.PRODUCT and part_size < _LONGEST_REGRESSION:
        return False
    # A column of a table of effects is still effects. One entry picked out of a vector is not.
    return result_size >= min(part_size, max(FEWEST_EFFECTS, part_size // 8))


def _is_square_product(equation: Equation, size: int) -> bool:
    shapes = [atom.aval.shape for atom in equation.invars]
    return equation.primitive.name == primitives.PRODUCT and (size, size) in shapes


def _layout(scan: Equation) -> tuple[int, int]:
    """The numbers of its constants and carries, by shape, since JAX's record of them varies."""
    (body,) = inner_jaxprs(scan)
    num_whole, num_carries = (
        sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((scan.invars, body.invars), (scan.outvars, body.outvars))
    )
    return num_whole - num_carries, num_carries


def _recurs(scan: Equation, place: int) -> bool:
    """Whether that input feeds a carry which feeds both itself and something else.

    A carry that only hands the last input on, or only adds up the log-density, ties no distant
    steps together.
    """
    (body,), (first, num_carries) = inner_jaxprs(scan), _layout(scan)
    step = Graph(body, [])

    def fed_by(number: int) -> set[int]:
        reached = step.downstream([body.invars[number]])
        return {i for i, result in enumerate(body.outvars) if is_among(result, reached)}

    carries = (i for i in fed_by(place) if i < num_carries)
    return any({i} < fed_by(first + i) for i in carries)
