"""The inputs of a traced function, cut wherever the function itself takes them apart."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.graph import Atom, Graph, shape_of, size_of
from mcjax._engine.jaxprs.programs import Equation


class Part(NamedTuple):
    """Consecutive entries of one input, and the variables that hold just those."""

    leaf: int
    start: int
    size: int
    variables: tuple[Atom, ...]


def find_parts(graph: Graph, may_be_cut: Sequence[bool]) -> list[Part]:
    """Of the graph's first inputs. A vector is cut if it is only ever used in separate slices."""
    parts = []
    for leaf, (variable, may_cut) in enumerate(zip(graph.inputs, may_be_cut, strict=False)):
        pieces = _pieces(graph, variable) if may_cut and len(shape_of(variable)) == 1 else {}
        ranges = sorted(pieces)
        if len(ranges) < 2 or any(a[1] > b[0] for a, b in itertools.pairwise(ranges)):
            pieces = {(0, size_of(variable)): [variable]}
        parts += [Part(leaf, a, b - a, tuple(pieces[a, b])) for a, b in sorted(pieces)]
    return parts


def _pieces(graph: Graph, vector: Atom) -> dict[tuple[int, int], list[Atom]]:
    """Its slices by their ranges; none if it is also used in another way."""
    pieces: dict[tuple[int, int], list[Atom]] = {}
    for equation in graph.jaxpr.eqns:
        if not any(operand is vector for operand in equation.invars):
            continue
        if not (ranges := _ranges(equation)):
            return {}
        for bounds, result in zip(ranges, equation.outvars, strict=True):
            pieces.setdefault(bounds, []).append(result)
    return pieces


def _ranges(equation: Equation) -> list[tuple[int, int]]:
    name, params = equation.primitive.name, equation.params
    if name == primitives.SPLIT:
        return list(itertools.pairwise([0, *itertools.accumulate(map(int, params["sizes"]))]))
    if name == primitives.SLICE and params["strides"] in (None, (1,)):
        return [(params["start_indices"][0], params["limit_indices"][0])]
    return []
