"""The probability of an event, with its logarithm and draws from inside it."""

import dataclasses
import math

import numpy as np

from mcjax._engine.arrays import Array, is_traced, on_host_if_concrete
from mcjax._engine.records import record, static
from mcjax._results.estimate import Estimate, format_with_error
from mcjax._results.samples import Samples


@record
class TailEstimate(Estimate):
    """An `Estimate` of a probability.

    Attributes:
        log_value: Its natural logarithm, which does not underflow.
        log_stderr: The standard error of that, which is the relative error of `value`.
        samples: Weighted draws from inside the event, which show how it happens. `None` if
            the event was not reached.
        route: The method that made the estimate.
    """

    log_value: Array = dataclasses.field(kw_only=True)
    log_stderr: Array = dataclasses.field(kw_only=True)
    samples: Samples | None = None
    route: str = static(default="")

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval for the Monte Carlo error, within 0 and 1."""
        clipped = on_host_if_concrete(lambda end: end.clip(0, 1))
        low, high = super().interval(level)
        return clipped(low), clipped(high)

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.log_value, "shape", None) != ():
            return super().__repr__()
        log_value, error = float(self.log_value), float(self.log_stderr)
        value, trusted = math.exp(log_value), self.reliable
        lines = [f"Tail probability ({self.route}): {int(self.num_evaluations):,} evaluations"]
        if value > 0 or log_value == -np.inf:
            lines += [f"probability {format_with_error(value, value * error if trusted else None)}"]
        if log_value > -np.inf:
            lines += [f"log probability {format_with_error(log_value, error if trusted else None)}"]
        return "\n".join(lines + self._verdict_lines())
