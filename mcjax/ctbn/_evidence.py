"""What is known about a path, and its translation into arrays."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcjax.ctbn._network import Network, state_index, variable_index

UNKNOWN = -1
_COLUMNS = "time", "variable", "state"


@dataclasses.dataclass(frozen=True)
class Observed:
    """A variable's state at the time `at`, or throughout [`at`, `until`).

    At the instant of a jump, a variable is already in its new state.
    """

    variable: str
    state: Hashable
    at: float
    until: float | None = None


@dataclasses.dataclass(frozen=True)
class Jump:
    """A change of state at exactly the time `at`. It makes the evidence a density in time."""

    variable: str
    from_state: Hashable
    to_state: Hashable
    at: float


class Schedule(NamedTuple):
    """Evidence on n variables at B + 1 *boundaries*, which cut the horizon into B *segments*."""

    times: np.ndarray  # (B + 1,), from 0 to the horizon
    before: np.ndarray  # (B + 1, n): the state on arriving at a boundary, or UNKNOWN
    after: np.ndarray  # (B + 1, n): the same, unless the variable is seen to jump there
    held: np.ndarray  # (B, n): whether the variable is seen not to move during a segment

    @classmethod
    def blank(cls, times: np.ndarray, num_variables: int) -> "Schedule":
        unknown = np.full((len(times), num_variables), UNKNOWN, np.int32)
        return cls(times, unknown, unknown.copy(), np.zeros_like(unknown[1:], bool))

    def segment_at(self, times: np.ndarray) -> np.ndarray:
        """The last boundary at or before each time."""
        return np.searchsorted(self.times, times, side="right") - 1


def as_horizon(horizon: Any) -> float:
    value = _as_time(horizon, "horizon")
    if not 0 < value < math.inf:
        raise ValueError(f"horizon must be positive and finite, not {horizon!r}.")
    return value


def as_query_times(t: Any, horizon: float) -> np.ndarray:
    times = np.asarray(t, dtype=np.float64)
    # A grid made in float32 may overshoot the horizon by a rounding error.
    outside = ~((times >= 0) & (times <= horizon * (1 + 1e-6)))
    if outside.any():
        raise ValueError(
            f"t must lie between 0 and the horizon, {horizon:g}, not {times[outside][0]:g}."
        )
    return np.minimum(times, horizon)


def as_schedule(model: Network, evidence: Any, horizon: Any) -> Schedule:
    """Check evidence given in any accepted form and order, and tabulate it."""
    horizon = as_horizon(horizon)
    items = [_as_item(entry, horizon) for entry in _entries(evidence)]
    ends = [getattr(item, "until", None) or horizon for item in items]
    times = np.unique([0.0, horizon, *ends, *(item.at for item in items)])
    schedule = Schedule.blank(times, len(model.names))
    boundary = {time: b for b, time in enumerate(times.tolist())}
    jumpers: dict[int, int] = {}

    def assign(table: np.ndarray, first: int, stop: int, i: int, state: Any, where: str) -> None:
        name, known = model.names[i], table[first:stop, i]
        value = state_index(model, name, state, where)
        for b in np.flatnonzero((known != UNKNOWN) & (known != value))[:1]:
            raise ValueError(
                f"The evidence on {name} is contradictory "
                f"{'just before' if table is schedule.before else 'at'} time "
                f"{times[first + b]:g}: it is both {model.variables[name].states[known[b]]!r} "
                f"and {state!r}."
            )
        known[:] = value

    for item in items:
        where, b = f" in the evidence at time {item.at:g}", boundary[item.at]
        i = variable_index(model, item.variable, where)
        if isinstance(item, Jump):
            assign(schedule.before, b, b + 1, i, item.from_state, where)
            assign(schedule.after, b, b + 1, i, item.to_state, where)
            _check_jump(model, schedule, b, i, jumpers.setdefault(b, i))
        elif item.until is None:
            assign(schedule.after, b, b + 1, i, item.state, where)
        else:
            end = boundary[item.until]
            assign(schedule.after, b, end, i, item.state, where)
            assign(schedule.before, b + 1, end + 1, i, item.state, where)
            schedule.held[b:end, i] = True
    return _joined(model, schedule, jumpers)


def why_impossible(model: Network, schedule: Schedule) -> str | None:
    """A reason for probability zero that can be seen in one variable, whatever its parents do."""
    for i, (name, variable) in enumerate(model.variables.items()):
        size, labels = len(variable.states), variable.states
        can_jump = (variable.rates > 0).reshape(-1, size, size).any(axis=0)
        reaches = np.linalg.matrix_power(can_jump | np.eye(size, dtype=bool), size)
        possible = variable.initial > 0
        for b in np.flatnonzero(schedule.before[:, i] != UNKNOWN):
            old, new, time = schedule.before[b, i], schedule.after[b, i], schedule.times[b]
            if not (reaches[possible, old].any() if b else possible[old]):
                return f"{name} cannot be {labels[old]!r} at time {time:g}"
            if old != new and not can_jump[old, new]:
                return (
                    f"{name} cannot jump from {labels[old]!r} to {labels[new]!r} at time {time:g}"
                )
            possible = np.arange(size) == new
    return None


def describe_boundary(model: Network, schedule: Schedule, b: int) -> str:
    names = [model.names[i] for i in np.flatnonzero(schedule.before[b] != UNKNOWN)]
    listed = ", ".join(map(str, names[:8])) + ", ..." * (len(names) > 8)
    return f"what is observed of {listed} at time {schedule.times[b]:g}"


def _entries(evidence: Any) -> Iterable[Any]:
    if isinstance(evidence, Observed | Jump):
        return [evidence]
    if hasattr(evidence, "columns") or isinstance(evidence, Mapping):
        columns = list(getattr(evidence, "columns", evidence))
        if set(_COLUMNS) <= set(columns):
            columns = [*_COLUMNS, *["until"] * ("until" in columns)]
        elif len(columns) != 3 or isinstance(evidence, Mapping):
            raise ValueError(
                f"A table of evidence needs the columns time, variable and state, not {columns}."
            )
        return zip(*(evidence[column] for column in columns), strict=True)
    if isinstance(evidence, str) or not isinstance(evidence, Iterable):
        raise TypeError(
            "evidence must be a list of Observed and Jump, or a table of (time, variable, state) "
            f"rows, not {evidence!r}. Pass [] for none."
        )
    return evidence


def _as_item(entry: Any, horizon: float) -> Observed | Jump:
    item = entry if isinstance(entry, Observed | Jump) else _from_row(entry)
    name = item.variable
    at = _as_time(item.at, f"The time of the evidence on {name}")
    if not 0 <= at <= horizon:
        raise ValueError(
            f"The evidence on {name} at time {at} lies outside the horizon, from 0 to {horizon}."
        )
    if isinstance(item, Jump) or item.until is None:
        return dataclasses.replace(item, at=at)
    until = _as_time(item.until, f"The end of the evidence on {name} from time {at:g}")
    if not at < until <= horizon:
        raise ValueError(
            f"The evidence on {name} from time {at} must end after it starts and by the horizon, "
            f"{horizon}, not at {until}."
        )
    return Observed(name, item.state, at, until)


def _from_row(row: Any) -> Observed:
    cells = list(row) if isinstance(row, Iterable) and not isinstance(row, str | Mapping) else []
    if len(cells) not in (3, 4) or isinstance(cells[0], Observed | Jump):
        raise TypeError(
            "Each piece of evidence must be an Observed, a Jump or a (time, variable, state) row, "
            f"not {row!r}."
        )
    time, variable, state = cells[:3]
    until = cells[3] if len(cells) == 4 else None
    is_blank = isinstance(until, float) and math.isnan(until)
    return Observed(variable, state, time, None if is_blank else until)


def _as_time(value: Any, what: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be a number, not {value!r}.") from error


def _check_jump(model: Network, schedule: Schedule, b: int, i: int, first_jumper: int) -> None:
    jump = f"The jump of {model.names[i]} at time {schedule.times[b]:g}"
    if b == 0:
        raise ValueError(f"{jump} has no time before it. Give the starting state with Observed.")
    if schedule.before[b, i] == schedule.after[b, i]:
        raise ValueError(f"{jump} must change its state. For no change, use Observed.")
    if first_jumper != i:
        raise ValueError(
            f"{jump} coincides with one of {model.names[first_jumper]}, which has probability "
            "zero: variables jump one at a time. Give the jumps different times."
        )


def _joined(model: Network, schedule: Schedule, jumpers: dict[int, int]) -> Schedule:
    """Where no jump is observed, the states on either side of a boundary are the same."""
    before, after = schedule.before, schedule.after
    unexplained = (before != after) & (before != UNKNOWN) & (after != UNKNOWN)
    unexplained[list(jumpers), list(jumpers.values())] = False
    for b, i in np.argwhere(unexplained)[:1]:
        name, time = model.names[i], float(schedule.times[b])
        old, new = (model.variables[name].states[table[b, i]] for table in (before, after))
        raise ValueError(
            f"The evidence has {name} as {old!r} until time {time:g} and as {new!r} from then, "
            f"which has probability zero. If it was seen to change, add "
            f"Jump({name!r}, {old!r}, {new!r}, at={time})."
        )
    return schedule._replace(
        before=np.where(before == UNKNOWN, after, before),
        after=np.where(after == UNKNOWN, before, after),
    )
