"""The one count of evaluations, and the limits on it.

A driver sizes its steps by what is `remaining`. But no limit rests on its doing so: nothing is
evaluated without `require`, which raises `BudgetSpent`. Whoever holds results so far catches that.
"""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

from mcjax._engine.progress import Progress

# Of dense linear algebra on one core, for each unit of n³ in an eigendecomposition. It is on the
# slow side of today's machines, and matters only under a limit on time.
SECONDS_PER_OPERATION = 4e-10


class BudgetSpent(Exception):
    """The next step would pass a limit. It never reaches the user."""


class Meter:
    """Counts evaluations from any thread, and shows them on a `bar`. Time counts from now."""

    def __init__(
        self,
        max_evaluations: int = sys.maxsize,
        max_seconds: float = math.inf,
        bar: Progress | None = None,
    ) -> None:
        self.max_evaluations, self.max_seconds, self.bar = max_evaluations, max_seconds, bar
        self.num_evaluations = 0
        self.was_short_of_time = False  # when it last refused or cut something
        self._began, self._lock = time.monotonic(), threading.RLock()
        self._ceiling, self._deadline = max_evaluations, self._began + max_seconds
        self._paces = (0.0, 0.0)  # seconds for an evaluation, in the last two batches

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def remaining(self) -> int:
        """Evaluations that there is budget and time for."""
        return self.affordable()

    def affordable(self, evaluations: float = 1.0, operations: float = 0.0) -> int:
        """How many steps fit, if each takes these `evaluations` and dense `operations`."""
        count = (self._ceiling - self.num_evaluations) / evaluations
        seconds = evaluations * min(self._paces) + operations * SECONDS_PER_OPERATION
        in_time = (self._deadline - time.monotonic()) / max(seconds, sys.float_info.min**0.5)
        self.was_short_of_time = in_time < count
        return int(max(min(count, in_time), 0))

    def require(self, evaluations: int = 0) -> None:
        """Raise `BudgetSpent` if the time is up, or if that many more would be too many."""
        is_late = time.monotonic() >= self._deadline
        if is_late or self.num_evaluations + evaluations > self._ceiling:
            self.was_short_of_time = is_late
            raise BudgetSpent

    def charge(self, evaluations: int) -> None:
        """`require` and `count`, as one step that no other thread comes between."""
        with self._lock:
            self.require(evaluations)
            self.count(evaluations)

    def count(self, evaluations: int) -> None:
        with self._lock:
            self.num_evaluations += evaluations
            if self.bar is not None:
                self.bar.advance(evaluations)

    def exhaust(self) -> None:
        """Count as spent what little is left of a budget that has just refused a batch."""
        if not self.was_short_of_time:
            self.count(max(self._ceiling - self.num_evaluations, 0))

    def note_pace(self, evaluations: int, seconds: float, is_steady: bool = False) -> None:
        """Unless it `is_steady`, the time may be the compiler's, and counts once it is repeated."""
        pace = seconds / max(evaluations, 1)
        self._paces = (pace if is_steady else self._paces[1], pace)

    def stage(self, description: str) -> None:
        if self.bar is not None:
            self.bar.stage(description)

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Within it, only that fraction of the evaluations and the time that are left."""
        now, left = time.monotonic(), self._ceiling - self.num_evaluations
        ceiling = self.num_evaluations + int(fraction * left)
        with self._within(ceiling, now + fraction * (self._deadline - now)):
            yield

    def limited_to(self, evaluations: int) -> contextlib.AbstractContextManager[None]:
        """Within it, at most that many more."""
        return self._within(min(self.num_evaluations + evaluations, self._ceiling), self._deadline)

    def unlimited(self) -> contextlib.AbstractContextManager[None]:
        """For the one batch that checks the user's input, or gives a spent run draws to show."""
        return self._within(sys.maxsize, math.inf)

    @contextlib.contextmanager
    def _within(self, ceiling: int, deadline: float) -> Iterator[None]:
        before, self._ceiling, self._deadline = (self._ceiling, self._deadline), ceiling, deadline
        try:
            yield
        finally:
            self._ceiling, self._deadline = before
