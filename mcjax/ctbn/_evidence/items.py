"""What is known about a path, as the user gives it: items, rows and times."""

import dataclasses
import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from mcjax._core.tables import NotNumericError, read_array, read_column


@dataclasses.dataclass(frozen=True)
class Observed:
    """A variable's state at the time `at`, or throughout [`at`, `until`).

    At the instant of a jump, a variable is already in its new state. A set of states says that
    it is in one of them; throughout an interval, it may move among them.
    """

    variable: str
    state: Hashable | Collection[Hashable]
    at: float
    until: float | None = None


@dataclasses.dataclass(frozen=True)
class Jump:
    """A change of state at exactly the time `at`. It makes the evidence a density in time.

    Either end may be a set of states, as for a death from an unknown stage of a disease.
    """

    variable: str
    from_state: Hashable | Collection[Hashable]
    to_state: Hashable | Collection[Hashable]
    at: float


def as_horizon(horizon: Any) -> float:
    value = _as_time(horizon, "horizon")
    if not 0 < value < math.inf:
        raise ValueError(f"horizon must be positive and finite, not {horizon!r}.")
    return value


def as_query_times(t: Any, horizon: float) -> np.ndarray:
    times = np.asarray(read_array("t", t), dtype=np.float64)
    # A grid made in float32 may overshoot the horizon by a rounding error.
    outside = ~((times >= 0) & (times <= horizon * (1 + 1e-6)))
    if outside.any():
        raise ValueError(
            f"t must lie between 0 and the horizon, {horizon:g}, not {times[outside][0]:g}."
        )
    return np.minimum(times, horizon)


def as_items(evidence: Any, horizon: float | None) -> list[Observed | Jump]:
    """Items with checked times, from items and rows. With no horizon, any finite time will do."""
    if isinstance(evidence, Observed | Jump):
        evidence = [evidence]
    if isinstance(evidence, str) or not isinstance(evidence, Iterable):
        raise TypeError(
            "evidence must be a list of Observed and Jump, or a table of (time, variable, state) "
            f"rows, not {evidence!r}. Pass [] for none."
        )
    return [_as_item(entry, horizon) for entry in evidence]


def is_one_observation(entry: Any) -> bool:
    """Whether something that should be a whole record is only an item or a row."""
    is_row = isinstance(entry, tuple | list) and len(entry) > 0 and np.isscalar(entry[0])
    return is_row or isinstance(entry, Observed | Jump | str)


def _as_item(entry: Any, horizon: float | None) -> Observed | Jump:
    item = entry if isinstance(entry, Observed | Jump) else _from_row(entry)
    name, last = item.variable, np.finfo(float).max if horizon is None else horizon
    at = _as_time(item.at, f"The time of the evidence on {name}")
    if not 0 <= at <= last:
        span = "is negative or not finite"
        span = span if horizon is None else f"lies outside the horizon, from 0 to {horizon}"
        raise ValueError(f"The evidence on {name} at time {at} {span}.")
    if isinstance(item, Jump) or item.until is None:
        return dataclasses.replace(item, at=at)
    until = _as_time(item.until, f"The end of the evidence on {name} from time {at:g}")
    if not at < until <= last:
        limit = "at a finite time" if horizon is None else f"by the horizon, {horizon}"
        raise ValueError(
            f"The evidence on {name} from time {at} must end after it starts and {limit}, "
            f"not at {until}."
        )
    return Observed(name, item.state, at, until)


def _from_row(row: Any) -> Observed:
    cells = list(row) if isinstance(row, Iterable) and not isinstance(row, str | Mapping) else []
    if len(cells) not in (3, 4) or isinstance(cells[0], Observed | Jump):
        raise TypeError(
            "Each piece of evidence must be an Observed, a Jump or a (time, variable, state) row, "
            f"not {row!r}."
        )
    if (fields := getattr(row, "_fields", ()))[3:] not in ((), ("until",)):
        raise ValueError(
            f"A row of evidence has the fields {list(fields)}, but a fourth would be read as "
            "until. Pass the table itself, whose columns are matched by label."
        )
    time, variable, state = cells[:3]
    has_end = len(cells) == 4 and not read_column("until", cells[3]).missing.all()
    return Observed(variable, state, time, cells[3] if has_end else None)


def _as_time(value: Any, what: str) -> float:
    try:
        # An array of rows holds its times as text.
        return float(value if isinstance(value, float | str) else read_array(what, value))
    except NotNumericError as error:
        raise NotNumericError(f"{error} The unit must be that of the rates.") from None
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be a number, not {value!r}.") from error
