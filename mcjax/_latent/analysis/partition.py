"""Which coordinates are latent, read from the jaxpr so that nothing is compiled to ask.

A leaf is a set of effects if another parameter scales it before it meets the data. That is only
a guess, so it chooses what is tried first and weakens no check.
"""

import functools
import itertools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.constraints import Interval
from mcjax._core.density import Density, StartError, log_density_at
from mcjax._core.space import Space, is_real
from mcjax._engine.jaxprs.graph import Graph
from mcjax._engine.jaxprs.scalings import FEWEST_EFFECTS, Scalings, find_scalings
from mcjax._engine.staging import abstract

_ALWAYS_LATENT = 256  # entries; a dense fit of more takes longer than asking whether it is sparse
MOST_GLOBALS = 48  # beyond it a mixture of t distributions keeps too few draws
# The mean of fewer groups than this is so tied to their scale that the two make a funnel.
_FEW_GROUPS = 20
_MANY_GLOBALS = 20  # a proposal for more takes thousands of costly draws to fit


class Segment(NamedTuple):
    """Consecutive coordinates of one leaf that have one role."""

    leaf: int
    length: int
    is_latent: bool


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
    """

    is_effect: np.ndarray
    is_location: np.ndarray
    is_scale: np.ndarray
    is_hierarchical: bool = True
    is_centred: bool = True
    is_mixed: bool = False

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
    space, sizes = target.space, _sizes(target.space)
    is_too_small = len(sizes) < 2 or max(sizes) < FEWEST_EFFECTS
    if target.latent == () or (target.latent is None and is_too_small):
        return None
    scales, divided, mixed = _scalings(*abstract(target))
    if target.latent is None:
        effects = _guess_effects(space, scales)
    else:
        effects = {i for i, name in enumerate(space.leaf_names) if name in target.latent}
    if len(effects) == len(sizes):
        raise StartError(
            "latent names every leaf, but at least one must be left as a global parameter."
        )
    if not effects:
        return None
    their_scales = set().union(*(scales[i] for i in effects)) - effects

    def mask(leaves: Collection[int]) -> np.ndarray:
        return space.coordinates_of([leaf in leaves for leaf in range(len(sizes))])

    locations = mask(_locations(space, effects, their_scales))
    form = any(scales[i] for i in effects), not divided.isdisjoint(effects), mixed >= effects
    return Partition(mask(effects), locations, mask(their_scales), *form)


def _sizes(space: Space) -> list[int]:
    return [math.prod(shape) for shape in space.free_shapes]


def _leaf_numbers(space: Space) -> np.ndarray:
    return np.repeat(np.arange(len(space.shapes)), _sizes(space))


def _guess_effects(space: Space, scales: list[set[int]]) -> set[int]:
    """Of two leaves that multiply each other only one can be near Gaussian: the larger, or real."""
    sizes, chosen, passed_over = _sizes(space), list[int](), list[int]()
    for i in sorted(
        range(len(sizes)), key=lambda i: (-sizes[i], not is_real(space.constraints[i]))
    ):
        is_scaled = scales[i] and sizes[i] >= FEWEST_EFFECTS
        if isinstance(space.constraints[i], Interval) and (is_scaled or sizes[i] >= _ALWAYS_LATENT):
            (passed_over if any(i in scales[j] for j in chosen) else chosen).append(i)
    while passed_over and space.dim - sum(sizes[i] for i in chosen) > MOST_GLOBALS:
        chosen.append(passed_over.pop(0))
    return set(chosen) if len(chosen) < len(sizes) else set()


def _locations(space: Space, effects: set[int], scales: set[int]) -> set[int]:
    """The leaves to integrate out along with the effects, where that is worth a denser Hessian."""
    sizes = _sizes(space)
    has_few_groups = any(max(space.free_shapes[i], default=1) < _FEW_GROUPS for i in effects)
    if not (has_few_groups or space.dim - sum(sizes[i] for i in effects) > _MANY_GLOBALS):
        return set()
    kinds = enumerate(zip(space.constraints, space.free_shapes, strict=True))
    unbounded = {
        i for i, (constraint, shape) in kinds if not constraint.is_logarithmic(shape).any()
    }
    locations = unbounded - effects - scales
    return locations if len(effects | locations) < len(sizes) else set()


@functools.lru_cache(maxsize=128)
def _scalings(structure: Any, leaves: tuple) -> Scalings:
    target = structure.unflatten(leaves)
    graph = Graph.of(lambda x, t: log_density_at(t, x), target.space.example, target)
    return find_scalings(graph, len(target.space.shapes))
