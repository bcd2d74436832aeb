"""The floor as a rival to whichever method is running, so that no guess can cost much.

A method goes on while its work, with any that it has announced, is within a share of what the floor
is expected to take. Beyond that the floor runs a stage, which improves the forecast. If the floor
proves dear or fails, the method resumes where it was. If it reaches an answer, the method is
`Outdone`. Work is counted and not timed, so the key alone decides the winner.
"""

import copy
import functools
import math
from collections.abc import Callable, Generator

import numpy as np

from mcjax._core.derivatives import work_of
from mcjax._engine.meter import BudgetSpent
from mcjax._methods.chains import expected_work
from mcjax._methods.contract import (
    OUT_OF_BUDGET,
    Answer,
    GivesWay,
    Outdone,
    Task,
    attempt,
)

# Work that is never questioned: about what compiling the chains would take, and enough for the
# whole search on a small posterior.
_GRACE = 3e9
_SHARE = 0.5  # so a wrong guess costs half as much again as the floor alone
_OVERRUN = 2.0  # times the work that a method's own pilot foretold, before it is questioned again

Stages = Generator[float, None, Answer | GivesWay]


class Race:
    """`start` makes the floor's stages for a task."""

    def __init__(self, task: Task, start: Callable[[Task], Stages]) -> None:
        self._meter = task.meter
        # A generator and a meter of its own, so that its turns change nothing for the others.
        seed = copy.deepcopy(task.rng).integers(2**63, size=2)
        self._task = task._replace(rng=np.random.default_rng(seed), meter=task.meter.sibling())
        self._stages = start(self._task)
        self.outcome: Answer | GivesWay | None = None

    @property
    def num_evaluations(self) -> int:
        """The floor's."""
        return self._task.meter.num_own

    def watch(self) -> None:
        self._meter.watch(self._review, _GRACE)

    def finish(self) -> Answer | GivesWay:
        """The floor's outcome, from wherever it has got to."""
        while self.outcome is None:
            self.outcome = attempt(self._next_stage)
        return self.outcome

    @functools.cached_property
    def _to_come(self) -> float:
        """The floor's work. The first forecast needs a trace, which a short run never pays for."""
        return expected_work(work_of(self._task.target), self._task.options.ess)

    @property
    def _allowance(self) -> float:
        return _GRACE + _SHARE * (self._task.meter.work + self._to_come)

    @property
    def _to_finish(self) -> float:
        """With its compilation, if it has not begun."""
        return self._to_come + (0.0 if self.num_evaluations else _GRACE)

    def _review(self, planned: float, is_last: bool) -> float:
        """The work at which to look again. Once a method's end is in sight, its past is sunk."""
        spent = self._meter.work
        while spent + planned > self._allowance and not (is_last and planned <= self._to_finish):
            if (stage := attempt(self._next_stage)) is not None:
                self.outcome = stage
                if isinstance(stage, Answer):
                    raise Outdone(stage)
                return math.inf
        return max(self._allowance, spent + _OVERRUN * planned * is_last)

    def _next_stage(self) -> Answer | GivesWay | None:
        try:
            self._to_come = next(self._stages)
        except StopIteration as end:
            outcome: Answer | GivesWay = end.value
            return outcome
        except BudgetSpent:
            return OUT_OF_BUDGET
        return None
