"""A method is a function `(task, learned, keep)` that gives an `Answer` or `GivesWay`.

Any evaluation may raise `BudgetSpent`, so a method hands its best draws to `keep` as it goes.
"""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density, StartError
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.meter import BudgetSpent, Meter
from mcjax._engine.records import replace
from mcjax._objectives.draws import Round
from mcjax._objectives.objective import Objective
from mcjax._optimize.peaks import Peak
from mcjax._results.origin import Origin
from mcjax._results.verdict import Check

T = TypeVar("T")


class Options(NamedTuple):
    """What the user asked of the draws, checked."""

    ess: int
    smooth: bool = True
    qmc: bool | None = None
    mesh: Mesh | None = None
    method: str | None = None


@dataclasses.dataclass
class Exchange:
    """What the floor and the other methods tell each other, in the target's own coordinates.

    Attributes:
        bulk: Where a chain has got to, once it has stopped climbing.
        leads: Points (n, dim) at which chains have settled apart. Any later search follows them up.
        peaks: Those of separate modes, all of which the floor must show that it has weighed. It is
            `None` for good once there are modes against which the floor cannot be checked.
        log_mass: Laplace's, of the heaviest smooth peak so far. The floor must find as much.
        has_searched: Whether a search for modes has run to its end.
    """

    bulk: np.ndarray | None = None
    leads: list[np.ndarray] = dataclasses.field(default_factory=list)
    peaks: Sequence[Peak] | None = ()
    log_mass: float = -np.inf
    has_searched: bool = False


class Task(NamedTuple):
    """The target and the request. `starts` are unconstrained points (n, dim), `init` first."""

    rng: np.random.Generator
    target: Density
    starts: np.ndarray
    options: Options
    meter: Meter
    exchange: Exchange

    def report_modes(self, peaks: Sequence[Peak] | None) -> None:
        """With `None`, the floor is out of the race, since it could answer in ignorance."""
        if peaks is None or self.exchange.peaks is None:
            self.exchange.peaks = None
            self.meter.stop_watching()
        else:
            self.exchange.peaks = peaks


class Learned(NamedTuple):
    """An objective, and what earlier methods found out about it.

    Attributes:
        checks: Those that hold for any answer, such as on the search for modes.
        causes: Those that say why a method failed, which matter only if no later one succeeds.
        mixture: A proposal with a component for each mode.
        is_multimodal: Whether more than one mode, or other separate region, holds mass.
    """

    objective: Objective
    checks: tuple[Check, ...] = ()
    causes: tuple[Check, ...] = ()
    mixture: TMixture | None = None
    is_multimodal: bool = False


class Answer(NamedTuple):
    """Draws of an objective, whose mean weight is the evidence."""

    objective: Objective
    draws: Round
    origin: Origin

    def with_checks(self, *checks: Check) -> "Answer":
        return self._replace(origin=replace(self.origin, checks=(*self.origin.checks, *checks)))


class GivesWay(NamedTuple):
    """Why a method leaves the target to the next. The draws that it kept may still come back.

    Attributes:
        reason: What it observed, as a phrase. It is part of a result's structure, so it
            holds no numbers that vary from run to run.
        learned: Whatever would save the next some work.
        lacked_budget: Whether more budget would have let it go on.
        error: What it raised, if it broke.
    """

    reason: str
    learned: Learned | None = None
    lacked_budget: bool = False
    error: Exception | None = None


class Outdone(Exception):
    """The floor has answered, while another method was running. It never reaches the user."""

    def __init__(self, answer: Answer) -> None:
        super().__init__()
        self.answer = answer


OUT_OF_BUDGET = GivesWay("the budget ran out", lacked_budget=True)

Keep: TypeAlias = Callable[[Answer], None]
Method: TypeAlias = Callable[[Task, Learned, Keep], Answer | GivesWay]


def attempt(action: Callable[[], T]) -> T | GivesWay:
    """A method that breaks gives way, since another may well succeed."""
    try:
        return action()
    except (BudgetSpent, Outdone, StartError):
        raise
    except Exception as error:
        return broken(error)


def broken(error: Exception) -> GivesWay:
    return GivesWay(f"it raised {type(error).__name__}", error=error)


def to_the_end(stages: Generator[float, None, T]) -> T:
    while True:
        try:
            next(stages)
        except StopIteration as end:
            outcome: T = end.value
            return outcome
