"""Which inputs of a traced function scale which others, before those meet the data.

Effects are scaled first, as in `(u - mu) / tau` or `tau * z[group]`. A regression's coefficients
meet the data first, as in `(y - X @ beta) / sigma`.
"""

from typing import NamedTuple

from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.graph import Atom, Graph, is_among, size_of
from mcjax._engine.jaxprs.programs import Equation

FEWEST_EFFECTS = 3  # with two, nothing can be learned of their scale, and no funnel forms
_LONGEST_REGRESSION = 32  # a shorter input that multiplies a design matrix is of fixed effects
_SCALINGS = (primitives.MULTIPLY, primitives.PRODUCT, primitives.SCAN, *primitives.DIVISIONS)


class Scalings(NamedTuple):
    """Inputs go by their numbers."""

    scales: list[set[int]]  # for each, the others that scale it
    divided: set[int]  # those that are divided by a scale
    mixed: set[int]  # those that a square matrix of other inputs multiplies


def find_scalings(graph: Graph, num_parameters: int) -> Scalings:
    """Among the graph's first inputs. The rest are data."""
    parameters = graph.inputs[:num_parameters]
    sizes = [size_of(variable) for variable in parameters]
    depends = {variable: {i} for i, variable in enumerate(parameters)}
    intact = {variable: {i} for i, variable in enumerate(parameters)}  # still whole, and apart
    is_data = graph.downstream(v for v in graph.jaxpr.invars if size_of(v) > 1).__contains__
    found = Scalings([set() for _ in parameters], set(), set())

    def look_up(table: dict[Atom, set[int]], atom: Atom) -> set[int]:
        return table[atom] if is_among(atom, table) else set()

    for equation in graph.jaxpr.eqns:
        sources = [look_up(depends, atom) for atom in equation.invars]
        if not (everything := set().union(*sources)):
            continue
        carried = [look_up(intact, atom) for atom in equation.invars]
        if equation.primitive.name in _SCALINGS:
            for own, whole in zip(sources, carried, strict=True):
                for leaf in whole:
                    others = [s for s in sources if s and s is not own and leaf not in s]
                    found.scales[leaf].update(*others)
                    if others and equation.primitive.name in primitives.DIVISIONS:
                        found.divided.add(leaf)
                    if others and _is_square_product(equation, sizes[leaf]):
                        found.mixed.add(leaf)
        meets_data = any(
            not source and size_of(atom) > 1 and is_data(atom)
            for atom, source in zip(equation.invars, sources, strict=True)
        )
        for result in equation.outvars:
            depends[result] = everything
            intact[result] = {
                leaf
                for leaf in set().union(*carried)
                if _stays_intact(equation, sizes[leaf], size_of(result), meets_data)
            }
    return found


def _is_square_product(equation: Equation, size: int) -> bool:
    shapes = [atom.aval.shape for atom in equation.invars]
    return equation.primitive.name == primitives.PRODUCT and (size, size) in shapes


def _stays_intact(equation: Equation, leaf_size: int, result_size: int, meets_data: bool) -> bool:
    name = equation.primitive.name
    is_regression = name == primitives.PRODUCT and leaf_size < _LONGEST_REGRESSION
    if meets_data and (name in (primitives.ADD, primitives.SUBTRACT) or is_regression):
        return False
    # A column of a table of effects is still effects. One entry picked out of a vector is not.
    return result_size >= min(leaf_size, max(FEWEST_EFFECTS, leaf_size // 8))
