"""Which leaves are latent, read from the jaxpr so that a regular model compiles nothing for it.

A leaf is a set of effects if another parameter *scales* it before it meets the data, as in
`(u - mu) / tau` or `tau * z[group]`. A regression's coefficients meet the data first, as in
`(y - X @ beta) / sigma`. A wrong guess costs time and not accuracy: the weights are exact anyway.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.constraints import Interval
from mcjax._core.density import Density, log_density_at
from mcjax._core.programs import Equation
from mcjax._core.space import Space, is_real
from mcjax._core.staging import abstract
from mcjax._latent.graph import Atom, Graph, is_among, size_of

_FEWEST_EFFECTS = 3  # with two, nothing can be learned of their scale, and no funnel forms
_ALWAYS_LATENT = 256  # entries; a dense fit of more takes longer than asking whether it is sparse
_LONGEST_REGRESSION = 32  # a shorter leaf that multiplies a design matrix is a set of fixed effects
MOST_GLOBALS = 48  # beyond it a mixture of t distributions keeps too few draws
# The mean of fewer groups than this is so tied to their scale that the two make a funnel.
_FEW_GROUPS = 20
_MANY_GLOBALS = 20  # a Hessian of more, by differences, takes over two hundred fits
_DIVISIONS = ("div", "triangular_solve", "custom_linear_solve")
_SCALINGS = ("mul", "dot_general", "scan", *_DIVISIONS)


class Roles(NamedTuple):
    """Numbers of leaves.

    Attributes:
        latent: The effects.
        locations: Globals that scale nothing, and so can be integrated out along with them.
        is_hierarchical: Whether some effects have a scale, or are only very many.
        is_centred: Whether some are divided by it, so that the joint density is a funnel.
        is_mixed: Whether a matrix of parameters, such as a Gaussian process's factor, multiplies
            every set of effects. Their Hessian is then known to be dense.
    """

    latent: tuple[int, ...]
    locations: tuple[int, ...] = ()
    is_hierarchical: bool = True
    is_centred: bool = True
    is_mixed: bool = False

    def coordinates(self, space: Space) -> np.ndarray:
        """Which entries of z are integrated out."""
        inner = [i in self.latent + self.locations for i in range(len(space.shapes))]
        return np.repeat(inner, _sizes(space))


def find_roles(target: Density) -> Roles:
    sizes = _sizes(target.space)
    if target.latent == () or (
        target.latent is None and (len(sizes) < 2 or max(sizes) < _FEWEST_EFFECTS)
    ):
        return Roles(())
    scales, divided, mixed = _scales(*abstract(target))
    if target.latent is None:
        latent = _choose(target.space, scales)
    else:
        latent = [i for i, name in enumerate(target.space.leaf_names) if name in target.latent]
    if len(latent) == len(sizes):
        raise ValueError(
            "latent names every leaf, but at least one must be left as a global parameter."
        )
    space = target.space
    has_few_groups = any(max(space.free_shapes[i], default=1) < _FEW_GROUPS for i in latent)
    num_globals = space.dim - sum(sizes[i] for i in latent)
    form = any(scales[i] for i in latent), not divided.isdisjoint(latent), mixed >= set(latent)
    if not latent or not (has_few_groups or num_globals > _MANY_GLOBALS):
        return Roles(tuple(latent), (), *form)
    taken = set(latent).union(*(scales[i] for i in latent))
    kinds = enumerate(zip(space.constraints, space.free_shapes, strict=True))
    locations = [
        i for i, (c, shape) in kinds if i not in taken and not c.is_logarithmic(shape).any()
    ]
    leaves_a_global = len(latent) + len(locations) < len(sizes)
    return Roles(tuple(latent), tuple(locations) if leaves_a_global else (), *form)


def _sizes(space: Space) -> list[int]:
    return [math.prod(shape) for shape in space.free_shapes]


def _choose(space: Space, scales: list[set[int]]) -> list[int]:
    """Of two leaves that multiply each other only one can be near Gaussian: the larger, or real."""
    sizes, latent, passed_over = _sizes(space), list[int](), list[int]()
    for i in sorted(
        range(len(sizes)), key=lambda i: (-sizes[i], not is_real(space.constraints[i]))
    ):
        is_scaled = scales[i] and sizes[i] >= _FEWEST_EFFECTS
        if isinstance(space.constraints[i], Interval) and (is_scaled or sizes[i] >= _ALWAYS_LATENT):
            (passed_over if any(i in scales[j] for j in latent) else latent).append(i)
    while passed_over and space.dim - sum(sizes[i] for i in latent) > MOST_GLOBALS:
        latent.append(passed_over.pop(0))
    return sorted(latent) if len(latent) < len(sizes) else []


@functools.lru_cache(maxsize=128)
def _scales(structure: Any, leaves: tuple) -> tuple[list[set[int]], set[int], set[int]]:
    """For each leaf, the others that scale it before it meets the data; and which leaves those
    divide, and which they mix.
    """
    target = structure.unflatten(leaves)
    graph = Graph.of(lambda x, t: log_density_at(t, x), target.space.example, target)
    parameters = graph.inputs[: len(target.space.shapes)]
    sizes = [size_of(variable) for variable in parameters]
    depends = {variable: {i} for i, variable in enumerate(parameters)}
    intact = {variable: {i} for i, variable in enumerate(parameters)}  # still whole, and apart
    is_data = graph.downstream(v for v in graph.jaxpr.invars if size_of(v) > 1).__contains__
    scales: list[set[int]] = [set() for _ in parameters]
    divided, mixed = set[int](), set[int]()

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
                    scales[leaf].update(*others)
                    if others and equation.primitive.name in _DIVISIONS:
                        divided.add(leaf)
                    if others and _is_square_product(equation, sizes[leaf]):
                        mixed.add(leaf)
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
    return scales, divided, mixed


def _is_square_product(equation: Equation, size: int) -> bool:
    shapes = [atom.aval.shape for atom in equation.invars]
    return equation.primitive.name == "dot_general" and (size, size) in shapes


def _stays_intact(equation: Equation, leaf_size: int, result_size: int, meets_data: bool) -> bool:
    name = equation.primitive.name
    if meets_data and (
        name in ("add", "sub") or (name == "dot_general" and leaf_size < _LONGEST_REGRESSION)
    ):
        return False
    # A column of a table of effects is still effects. One entry picked out of a vector is not.
    return result_size >= min(leaf_size, max(_FEWEST_EFFECTS, leaf_size // 8))
