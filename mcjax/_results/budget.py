"""What a driver may spend."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density
from mcjax._core.derivatives import footprint_of
from mcjax._core.progress import Progress
from mcjax._core.validation import as_count, require
from mcjax._results.verdict import Check, problem

_MOST_EVALUATIONS, _FEWEST_EVALUATIONS = 200_000_000, 1_000_000
_DEFAULT_WORK = 10**11  # evaluations × entries in each; a few minutes on a laptop


class Limits(NamedTuple):
    """What the user will spend. By default the model's size sets the evaluations."""

    max_evaluations: int | None = None
    max_seconds: float | None = None

    @classmethod
    def of(
        cls, max_evaluations: Any, max_seconds: Any = None, mesh: Mesh | None = None
    ) -> "Limits":
        if max_evaluations is not None:
            max_evaluations = as_count("max_evaluations", max_evaluations)
        if max_seconds is not None:
            require("max_seconds", max_seconds, lambda seconds: seconds > 0, "positive")
            if mesh is not None and mesh.is_multi_process:
                raise ValueError(
                    "max_seconds would stop each process at a different step, and the rest would "
                    "wait for ever. On a mesh of several processes, use max_evaluations."
                )
        return cls(max_evaluations, max_seconds)


def as_number(count: int) -> np.ndarray:
    """A count as an array that survives JAX's 32-bit integers."""
    return np.asarray(count, int if count < 2**31 else float)


class Budget:
    """A limit on the evaluations that `meter` counts and, optionally, on time, both from now."""

    def __init__(
        self,
        meter: Progress,
        target: Density,
        limits: Limits,
    ) -> None:
        max_evaluations, max_seconds = limits
        affordable = max(_DEFAULT_WORK // footprint_of(target), _FEWEST_EVALUATIONS)
        self._meter, self._first = meter, meter.done
        self._max_evaluations = max_evaluations or min(affordable, _MOST_EVALUATIONS)
        self._max_seconds = max_seconds
        self._deadline = math.inf if max_seconds is None else time.monotonic() + max_seconds

    @property
    def num_evaluations(self) -> int:
        return self._meter.done - self._first

    @property
    def remaining(self) -> int:
        """Evaluations left; none once the time is up."""
        if time.monotonic() >= self._deadline:
            return 0
        return max(self._max_evaluations - self.num_evaluations, 0)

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
