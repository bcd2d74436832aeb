"""What a driver may spend."""

import math
import time

import numpy as np

from mcjax._core.evaluator import Evaluator
from mcjax._results.verdict import Check, problem

_MOST_EVALUATIONS, _FEWEST_EVALUATIONS = 200_000_000, 1_000_000
_DEFAULT_WORK = 10**11  # evaluations × entries in each; a few minutes on a laptop


class Budget:
    """A limit on an evaluator's evaluations and, optionally, on time from now."""

    def __init__(
        self,
        evaluator: Evaluator,
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
    ) -> None:
        affordable = max(_DEFAULT_WORK // evaluator.plan.footprint, _FEWEST_EVALUATIONS)
        self._evaluator = evaluator
        self._max_evaluations = max_evaluations or min(affordable, _MOST_EVALUATIONS)
        self._max_seconds = max_seconds
        self._deadline = math.inf if max_seconds is None else time.monotonic() + max_seconds

    @property
    def remaining(self) -> int:
        """Evaluations left; none once the time is up."""
        if time.monotonic() >= self._deadline:
            return 0
        return max(self._max_evaluations - self._evaluator.num_evaluations, 0)

    def spent(self) -> Check:
        """The problem to report when the budget has cut a run short."""
        if time.monotonic() >= self._deadline:
            limit, keyword = f"{self._max_seconds:g} seconds", "max_seconds"
        else:
            limit, keyword = f"{self._max_evaluations:,} evaluations", "max_evaluations"
        return problem(
            np.True_,
            f"The budget of {limit} ran out first, so this is the result so far. Increase "
            f"{keyword}, ask for a smaller ess, or reparametrise the model.",
        )
