"""Which coordinates are latent, read from the jaxpr so that nothing is compiled to ask.

A leaf, or a slice of one, is a set of effects if a smaller parameter scales it before it meets the
data. That is only a guess, so it chooses what is tried first and weakens no check.
"""

import functools
import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.constraints import Interval
from mcjax._core.density import Density, StartError, log_density_at
from mcjax._core.space import Space, is_real
from mcjax._engine.arrays import is_traced
from mcjax._engine.jaxprs.graph import Graph
from mcjax._engine.jaxprs.parts import find_parts
from mcjax._engine.jaxprs.scalings import FEWEST_EFFECTS, Scalings, find_scalings
from mcjax._engine.staging import abstract

_ALWAYS_LATENT = 256  # entries; a dense fit of more takes longer than asking whether it is sparse
_MOST_GLOBALS = 48  # beyond it a mixture of t distributions keeps too few draws
# The mean of fewer groups than this is so tied to their scale that the two make a funnel.
_FEW_GROUPS = 20
_MANY_GLOBALS = 20  # a proposal for more takes thousands of costly draws to fit


class Segment(NamedTuple):
    """Consecutive coordinates of one leaf that have one role."""

    leaf: int
    length: int
    is_latent: bool


class _Piece(NamedTuple):
    """A leaf, or a slice of one that the density treats as a parameter of its own."""

    coordinates: slice
    size: int
    length: int  # of its longest axis
    is_real: bool
    is_elementwise: bool
    is_logarithmic: bool


class Partition(NamedTuple):
    """The role of each unconstrained coordinate. Every mask is (dim,).

    Attributes:
        is_effect: Latent because there are many alike.
        is_location: Latent because it scales nothing, so the effects' Gaussian can take it in.
        is_scale: Global, and a scale or a correlation of some effects.
        is_hierarchical: Whether some effects have a scale, or are only very many.
        is_centred: Whether some effects are divided by their scale, which makes a funnel.
        is_mixed: Whether a matrix of parameters, such as a Gaussian process's factor, multiplies
            every set of effects. Their Hessian is then known to be dense.
        is_accumulated: Whether every set is added up into a series, which makes it dense too.
    """

    is_effect: np.ndarray
    is_location: np.ndarray
    is_scale: np.ndarray
    is_hierarchical: bool = True
    is_centred: bool = True
    is_mixed: bool = False
    is_accumulated: bool = False

    @property
    def is_latent(self) -> np.ndarray:
        return self.is_effect | self.is_location

    def segments(self, space: Space) -> tuple[Segment, ...]:
        roles = zip(_leaf_numbers(space).tolist(), self.is_latent.tolist(), strict=True)
        groups = itertools.groupby(roles)
        return tuple(Segment(leaf, len(list(run)), is_latent) for (leaf, is_latent), run in groups)

    def without_locations(self) -> "Partition":
        return self._replace(is_location=np.zeros_like(self.is_location))


def leaves_with(space: Space, mask: np.ndarray) -> tuple[str, ...]:
    """The names of the leaves that have any coordinate in `mask`."""
    names = space.leaf_names
    return tuple(names[leaf] for leaf in np.unique(_leaf_numbers(space)[mask]))


def find_partition(target: Density) -> Partition | None:
    """`None` if nothing is latent."""
    space = target.space
    if target.latent == () or (target.latent is None and space.dim <= FEWEST_EFFECTS):
        return None
    zeros = tuple(
        not (is_traced(x) or np.ndim(x) == 0 or np.asarray(x).any())
        for x in jax.tree.leaves(target)
    )
    pieces, found = _read(*abstract(target), zeros)
    if target.latent is None:
        effects = _guess_effects(pieces, found)
    else:
        effects = {i for i, name in enumerate(space.leaf_names) if name in target.latent}
    if len(effects) == len(pieces):
        raise StartError(
            "latent names every leaf, but at least one must be left as a global parameter."
        )
    if not effects:
        return None
    scales = set().union(*(found.scales[i] for i in effects)) - effects

    def mask(chosen: Collection[int]) -> np.ndarray:
        is_chosen = np.zeros(space.dim, bool)
        for i in chosen:
            is_chosen[pieces[i].coordinates] = True
        return is_chosen

    return Partition(
        mask(effects),
        mask(_locations(pieces, effects, scales | found.warped)),
        mask(scales),
        is_hierarchical=any(found.scales[i] for i in effects),
        is_centred=not found.divided.isdisjoint(effects),
        is_mixed=found.mixed >= effects,
        is_accumulated=found.accumulated >= effects,
    )


def _sizes(space: Space) -> list[int]:
    return [math.prod(shape) for shape in space.free_shapes]


def numbers_within_roles(is_latent: np.ndarray) -> np.ndarray:
    """Each coordinate's place among the latents, or else among the globals."""
    return np.where(is_latent, np.cumsum(is_latent), np.cumsum(~is_latent)) - 1


def _leaf_numbers(space: Space) -> np.ndarray:
    return np.repeat(np.arange(len(space.shapes)), _sizes(space))


def _guess_effects(pieces: Sequence[_Piece], found: Scalings) -> set[int]:
    """Effects share a scale. Of two sets that multiply each other, only one is near Gaussian,
    the larger or the real, unless the other is held by a centred prior of its own.
    """
    sizes, chosen, passed_over = [piece.size for piece in pieces], list[int](), list[int]()
    for i in sorted(range(len(sizes)), key=lambda i: (-sizes[i], not pieces[i].is_real)):
        is_scaled = sizes[i] >= FEWEST_EFFECTS and any(sizes[j] < sizes[i] for j in found.scales[i])
        if pieces[i].is_elementwise and (is_scaled or sizes[i] >= _ALWAYS_LATENT):
            is_a_factor = any(i in found.scales[j] for j in chosen)
            is_held = pieces[i].is_real and i in found.divided
            (passed_over if is_a_factor and not is_held else chosen).append(i)
    while passed_over and sum(sizes) - sum(sizes[i] for i in chosen) > _MOST_GLOBALS:
        chosen.append(passed_over.pop(0))
    return set(chosen) if len(chosen) < len(sizes) else set()


def are_locations_latent(group_counts: Sequence[int], num_others: int) -> bool:
    """Given the levels of each set of effects, and the coordinates that are not effects.

    Crossed or nested factors are tied together already, so there a few more ties cost little.
    """
    has_few_groups = any(count < _FEW_GROUPS for count in group_counts)
    return has_few_groups or len(set(group_counts)) > 1 or num_others > _MANY_GLOBALS


def _locations(pieces: Sequence[_Piece], effects: set[int], scales: set[int]) -> set[int]:
    """Those to integrate out along with the effects, where that is worth a denser Hessian."""
    others = set(range(len(pieces))) - effects
    lengths = [pieces[i].length for i in effects]
    if not are_locations_latent(lengths, sum(pieces[i].size for i in others)):
        return set()
    locations = {i for i in others - scales if not pieces[i].is_logarithmic}
    return locations if locations < others else set()


@functools.lru_cache(maxsize=128)
def _read(structure: Any, leaves: tuple, zeros: tuple[bool, ...]) -> tuple[list[_Piece], Scalings]:
    """`zeros` marks the leaves of the target that hold nothing else, as a prior's mean may."""
    target = structure.unflatten(leaves)
    space, sizes = target.space, _sizes(target.space)
    graph = Graph.of(lambda x, t: log_density_at(t, x), space.example, target)
    parts = find_parts(graph, [is_real(c) and target.latent is None for c in space.constraints])
    firsts, pieces = np.cumsum([0, *sizes]), []
    for leaf, start, size, _ in parts:
        constraint, shape = space.constraints[leaf], space.free_shapes[leaf]
        size, first = min(size, sizes[leaf]), firsts[leaf] + start
        kind = is_real(constraint), isinstance(constraint, Interval)
        length = min(max(shape, default=1), size)
        is_logarithmic = bool(constraint.is_logarithmic(shape).any())
        pieces.append(_Piece(slice(first, first + size), size, length, *kind, is_logarithmic))
    constant = set(itertools.compress(graph.inputs[len(sizes) :], zeros))
    return pieces, find_scalings(graph, parts, constant)
