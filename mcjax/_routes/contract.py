"""A route is a function `(task, learned, budget)` that gives an `Answer` or a `GivesWay`.

It may spend from the budget, and add to `learned` whatever would save a later route some work.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh

from mcjax._core.arrays import Array, PyTree, special
from mcjax._core.density import Density
from mcjax._core.evaluator import Evaluator
from mcjax._core.progress import Progress
from mcjax._core.records import replace
from mcjax._distributions.t_mixture import TMixture
from mcjax._optimize.units import in_units
from mcjax._results.budget import Budget
from mcjax._results.samples import Origin
from mcjax._results.verdict import Check


class Options(NamedTuple):
    """What the user asked of the draws, checked."""

    ess: int
    smooth: bool = True
    qmc: bool | None = None
    mesh: Mesh | None = None


@dataclasses.dataclass
class Task:
    """The target and the request.

    Attributes:
        starts: Unconstrained points (n, dim), `init` first.
    """

    rng: np.random.Generator
    target: Density
    starts: np.ndarray
    options: Options
    progress: Progress

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        """The density and its dense Hessian, which are compiled only if some route asks."""
        evaluator = Evaluator(self.target, self.progress, self.options.mesh)
        special()  # imports SciPy's functions now, while XLA compiles in other threads
        return evaluator

    def count_in(self, units: np.ndarray) -> None:
        """From now on, every route's unconstrained coordinates count in `units` (dim,)."""
        self.target, self.starts = in_units(self.target, units), self.starts / units
        vars(self).pop("evaluator", None)


@dataclasses.dataclass
class Learned:
    """What earlier routes found out.

    Attributes:
        checks: Those that hold for any answer, such as on the search for modes.
        causes: Those that say why a route failed, which matter only if no later one succeeds.
        mixture: A proposal in unconstrained space, with a component for each mode.
        is_multimodal: Whether more than one mode, or other separate region, holds mass.
        is_non_centred: Whether the target is a dense hierarchy whose scales multiply their effects.
    """

    checks: tuple[Check, ...] = ()
    causes: tuple[Check, ...] = ()
    mixture: TMixture | None = None
    is_multimodal: bool = False
    is_non_centred: bool = False


class Answer(NamedTuple):
    """Draws in the natural space, with raw log-weights whose mean weight is the evidence."""

    draws: PyTree
    log_weights: Array
    origin: Origin

    def with_checks(self, *checks: Check) -> "Answer":
        return self._replace(origin=replace(self.origin, checks=(*self.origin.checks, *checks)))


class GivesWay(NamedTuple):
    """Why a route leaves the target to the next.

    Attributes:
        reason: What it observed, as a phrase. It is part of a result's structure, so it
            holds no numbers that vary from run to run.
        so_far: Its best draws, which come back as unreliable if no later route can run.
    """

    reason: str
    so_far: Answer | None = None


Route: TypeAlias = Callable[[Task, Learned, Budget], Answer | GivesWay]
