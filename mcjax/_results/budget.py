"""What a driver may spend."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density
from mcjax._core.derivatives import footprint_of, work_of
from mcjax._core.validation import as_count, require
from mcjax._engine.meter import Meter
from mcjax._engine.progress import Progress
from mcjax._results.verdict import Check, problem

_MOST_EVALUATIONS, _FEWEST_EVALUATIONS = 200_000_000, 1_000_000
_DEFAULT_WORK = 10**11  # evaluations × entries in each; a few minutes on a laptop
# Work for that ESS: a minute or two of one core, or what chains need on a costly model.
_PATIENCE, _FEWEST_GRADIENTS, _USUAL_ESS = 9e10, 300_000, 1000
_WORK_OF_A_MODEL, _WORK_OF_A_DATUM = 2e3, 4.0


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


def meter_for(target: Density, limits: Limits, bar: Progress | None = None) -> Meter:
    affordable = max(_DEFAULT_WORK // _size(target)[0], _FEWEST_EVALUATIONS)
    max_evaluations = limits.max_evaluations or min(affordable, _MOST_EVALUATIONS)
    return Meter(max_evaluations, limits.max_seconds or math.inf, bar)


def limit_work(meter: Meter, target: Density, ess: int) -> None:
    """For a run with no budget of the user's, whose Hessians count as single evaluations."""
    gradient = _size(target)[1]
    most = max(_PATIENCE, _FEWEST_GRADIENTS * gradient) * max(ess / _USUAL_ESS, 1.0)
    meter.limit_work(most, gradient)


def _size(target: Density) -> tuple[int, float]:
    """The footprint, and the work of a gradient. A model that declares itself is spared a trace."""
    if target.declare is None:
        return footprint_of(target), work_of(target)
    num_rows = max(len(leaf) for leaf in target.data if leaf.ndim)
    return num_rows, _WORK_OF_A_MODEL + _WORK_OF_A_DATUM * sum(leaf.size for leaf in target.data)


def spent_check(meter: Meter) -> Check:
    """The problem to report when the budget has cut a run short."""
    if meter.is_short_of_work and not meter.was_short_of_time:
        return problem(
            np.True_,
            "The default budget ran out after {count:,.0f} evaluations, so this is the result so "
            "far. Set max_evaluations or max_seconds, ask for a smaller ess, or reparametrise.",
            count=as_number(meter.num_evaluations),
        )
    if meter.was_short_of_time:
        limit, keyword = f"{meter.max_seconds:g} seconds", "max_seconds"
    else:
        limit, keyword = f"{meter.max_evaluations:,} evaluations", "max_evaluations"
    return problem(
        np.True_,
        f"The budget of {limit} ran out first, so this is the result so far. Increase "
        f"{keyword}, ask for a smaller ess, or reparametrise the model.",
    )
