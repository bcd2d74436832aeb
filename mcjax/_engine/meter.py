"""The one count of evaluations and of work, and the limits on them.

A driver sizes its steps by what is `remaining`. But no limit rests on its doing so: nothing is
evaluated without `require`, which raises `BudgetSpent`. Whoever holds results so far catches that.

Evaluations are what a user limits. *Work* is what methods are compared by, since a Hessian and a
value are each one evaluation. Its unit is about a nanosecond of one core, but it is reckoned from
shapes and never timed, so that it is the same on every machine.
"""

import contextlib
import copy
import dataclasses
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

from mcjax._engine.progress import Progress

# Of dense linear algebra on one core, for each unit of n³ in an eigendecomposition. It is on the
# slow side of today's machines, and matters only under a limit on time.
SECONDS_PER_OPERATION = 4e-10

# From the work that is planned, and whether it is the last, to the work at which to call again.
Review: TypeAlias = Callable[[float, bool], float]


class BudgetSpent(Exception):
    """The next step would pass a limit. It never reaches the user."""


@dataclasses.dataclass
class _Total:
    """What siblings share."""

    num_evaluations: int = 0
    work: int = 0
    was_short_of_time: bool = False
    max_work: float = math.inf
    typical_work: float = 1.0  # of an evaluation


class Meter:
    """Counts evaluations from any thread, and shows them on a `bar`. Time counts from now.

    Attributes:
        num_own, work: Without those of any sibling.
    """

    def __init__(
        self,
        max_evaluations: int = sys.maxsize,
        max_seconds: float = math.inf,
        bar: Progress | None = None,
    ) -> None:
        self.max_evaluations, self.max_seconds, self.bar = max_evaluations, max_seconds, bar
        self._total, self._began, self._lock = _Total(), time.monotonic(), threading.RLock()
        self._reset()

    def sibling(self) -> "Meter":
        """One that draws on the same budget, outside any share of it that this is held to."""
        other = copy.copy(self)
        other._reset()
        return other

    def _reset(self) -> None:
        self.num_own = self.work = 0
        self.description = ""
        self._ceiling, self._deadline = sys.maxsize, self._began + self.max_seconds
        self._is_limited, self._is_busy = True, False
        self._paces = (0.0, 0.0)  # seconds for an evaluation, in the last two batches
        self.stop_watching()

    @property
    def num_evaluations(self) -> int:
        return self._total.num_evaluations

    @property
    def was_short_of_time(self) -> bool:
        """When it last refused or cut something."""
        return self._total.was_short_of_time

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def remaining(self) -> int:
        """Evaluations that there is budget and time for."""
        return self.affordable()

    def affordable(self, evaluations: float = 1.0, operations: float = 0.0) -> int:
        """How many steps fit, if each takes these `evaluations` and dense `operations`."""
        count = self._room / evaluations
        seconds = evaluations * min(self._paces) + operations * SECONDS_PER_OPERATION
        in_time = (self._deadline - time.monotonic()) / max(seconds, sys.float_info.min**0.5)
        self._total.was_short_of_time = in_time < count
        return int(max(min(count, in_time), 0))

    def require(self, evaluations: int = 0) -> None:
        """Raise `BudgetSpent` if the time is up, or if that many more would be too many."""
        is_late = time.monotonic() >= self._deadline
        if is_late or evaluations > self._room:
            self._total.was_short_of_time = is_late
            raise BudgetSpent

    def charge(self, evaluations: int, work: float = 0.0) -> None:
        """`require` and `count`, as one step that no other thread comes between."""
        self.announce(work)
        with self._lock:
            self.require(evaluations)
            self.count(evaluations, work)

    def count(self, evaluations: int, work: float = 0.0, is_shown: bool = False) -> None:
        """Unless it `is_shown` already, by another meter, the bar advances."""
        with self._lock:
            self._total.num_evaluations += evaluations
            self.num_own += evaluations
            self._total.work += int(work)
            self.work += int(work)  # whole, so that the order of the threads cannot matter
            if self.bar is not None and not is_shown:
                self.bar.advance(evaluations)

    def exhaust(self) -> None:
        """Count as spent what little is left of a budget that has just refused a batch."""
        if not self.was_short_of_time:
            self.count(max(self._room, 0))

    def note_pace(self, evaluations: int, seconds: float, is_steady: bool = False) -> None:
        """Unless it `is_steady`, the time may be the compiler's, and counts once it is repeated."""
        pace = seconds / max(evaluations, 1)
        self._paces = (pace if is_steady else self._paces[1], pace)

    def stage(self, description: str) -> None:
        self.description = description
        if self.bar is not None:
            self.bar.stage(description)

    def limit_work(self, max_work: float, typical_work: float) -> None:
        """Leave room for only as many evaluations of the `typical_work` as would fit in it."""
        self._total.max_work, self._total.typical_work = max_work, typical_work

    @property
    def is_short_of_work(self) -> bool:
        """Whether that limit is nearer than the one on evaluations."""
        left = self.max_evaluations - self.num_evaluations
        return self._total.max_work - self._total.work < left * self._total.typical_work

    def watch(self, review: Review, at: float) -> None:
        """Call `review` before the work passes `at`."""
        self._review: Review | None = review
        self._review_at = at

    @property
    def is_watched(self) -> bool:
        return self._review is not None

    def stop_watching(self) -> None:
        self._review, self._review_at = None, math.inf

    def announce(self, work: float, is_last: bool = False) -> None:
        """That much is about to be done. If it `is_last`, an answer should then be at hand.

        A run that has an answer in sight is not hopeless, so the limit on work makes room for it.
        """
        self._total.max_work += work if is_last else 0.0
        if self._review and self.work + work > self._review_at and not self._is_busy:
            self._review_at = self._review(work, is_last)
            self.stage(self.description)

    @contextlib.contextmanager
    def in_threads(self) -> Iterator[None]:
        """No look at the work within it, where that depends on which thread came first."""
        self.charge(0)
        before, self._is_busy = self._is_busy, True
        try:
            yield
        finally:
            self._is_busy = before

    def share(self, fraction: float) -> contextlib.AbstractContextManager[None]:
        """Within it, only that fraction of the evaluations and the time that are left."""
        now, ceiling = time.monotonic(), self.num_own + int(fraction * self._room)
        return self._within(ceiling, now + fraction * (self._deadline - now), self._is_limited)

    def limited_to(self, evaluations: int) -> contextlib.AbstractContextManager[None]:
        """Within it, at most that many more."""
        ceiling = min(self.num_own + evaluations, self._ceiling)
        return self._within(ceiling, self._deadline, self._is_limited)

    def unlimited(self) -> contextlib.AbstractContextManager[None]:
        """For the one batch that checks the user's input, or gives a spent run draws to show."""
        return self._within(sys.maxsize, math.inf, False)

    @property
    def _room(self) -> int:
        room = self._ceiling - self.num_own
        if self._is_limited:
            room = min(room, self.max_evaluations - self.num_evaluations)
        if self._is_limited and not self._is_busy:
            room = int(
                min(room, (self._total.max_work - self._total.work) / self._total.typical_work)
            )
        return room

    @contextlib.contextmanager
    def _within(self, ceiling: int, deadline: float, is_limited: bool) -> Iterator[None]:
        before = self._ceiling, self._deadline, self._is_limited
        self._ceiling, self._deadline, self._is_limited = ceiling, deadline, is_limited
        try:
            yield
        finally:
            self._ceiling, self._deadline, self._is_limited = before
