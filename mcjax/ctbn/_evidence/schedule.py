"""Evidence as arrays: which states are allowed at each time of observation, and in between."""

from typing import Any, NamedTuple

import numpy as np

from mcjax._results.verdict import Check, literal, note
from mcjax.ctbn._evidence.items import Jump, Observed, as_horizon, as_items
from mcjax.ctbn._evidence.tables import read_record
from mcjax.ctbn._model.network import Network, Variable, sizes, state_mask, variable_index

UNKNOWN = -1  # in place of a state or a variable


class Schedule(NamedTuple):
    """Evidence on n variables at B + 1 *boundaries*, which cut the horizon into B *segments*.

    Each mask runs over V states, the most that any variable has. It is all true if nothing is
    known, and otherwise false beyond the variable's own states.
    """

    times: np.ndarray  # (B + 1,), from 0 to the horizon
    before: np.ndarray  # (B + 1, n, V): the states allowed on arriving at a boundary
    after: np.ndarray  # (B + 1, n, V): the same, unless the variable is seen to jump there
    during: np.ndarray  # (B, n, V): those allowed throughout a segment
    jumper: np.ndarray  # (B + 1,): the variable seen to jump at a boundary, or UNKNOWN
    notes: tuple[str, ...] = ()  # on how the evidence was read

    @classmethod
    def blank(cls, times: np.ndarray, model: Network) -> "Schedule":
        free = np.ones((len(times), len(model.names), max(sizes(model))), bool)
        return cls(times, free, free.copy(), free[1:].copy(), np.full(len(times), UNKNOWN))

    @property
    def jumps(self) -> np.ndarray:
        """(B + 1, n): whether a variable is seen to jump at a boundary."""
        return self.jumper[:, None] == np.arange(self.before.shape[1])

    @property
    def seen(self) -> np.ndarray:
        """(B + 1, n): whether anything is known of a variable at a boundary."""
        return ~self.before.all(axis=-1) | self.jumps

    @property
    def held(self) -> np.ndarray:
        """(B, n): whether a variable is seen not to move during a segment."""
        return self.during.sum(axis=-1) == 1

    @property
    def checks(self) -> tuple[Check, ...]:
        return tuple(note(np.True_, literal(text)) for text in self.notes)

    def segment_at(self, times: np.ndarray) -> np.ndarray:
        """The last boundary at or before each time."""
        return np.searchsorted(self.times, times, side="right") - 1


def as_schedule(model: Network, evidence: Any, horizon: Any) -> Schedule:
    """Check evidence given in any accepted form and order, and tabulate it."""
    horizon, (entries, notes) = as_horizon(horizon), read_record(evidence)
    return schedule_of(model, as_items(entries, horizon), horizon)._replace(notes=notes)


def schedule_of(model: Network, items: list[Observed | Jump], end: float = 0.0) -> Schedule:
    """The schedule of checked items. It runs to `end`, or to the last of them if that is later."""
    ends = [getattr(item, "until", None) or end for item in items]
    times = np.unique([0.0, end, *ends, *(item.at for item in items)])
    schedule = Schedule.blank(times, model)
    boundary = {time: b for b, time in enumerate(times.tolist())}

    def narrow(table: np.ndarray, first: int, stop: int, i: int, state: Any, where: str) -> None:
        name, known = model.names[i], table[first:stop, i]
        mask = np.zeros(known.shape[-1], bool)
        mask[: len(model.variables[name].states)] = own = state_mask(model, name, state, where)
        for b in np.flatnonzero(~(known & mask).any(axis=-1))[:1]:
            raise ValueError(
                f"The evidence on {name} is contradictory "
                f"{'just before' if table is schedule.before else 'at'} time "
                f"{times[first + b]:g}: it is both {_named(model, i, known[b])} and "
                f"{_named(model, i, mask)}."
            )
        if len(own) == 1 or not own.all():
            known &= mask

    for item in items:
        where, b = f" in the evidence at time {item.at:g}", boundary[item.at]
        i = variable_index(model, item.variable, where)
        if isinstance(item, Jump):
            narrow(schedule.before, b, b + 1, i, item.from_state, where)
            narrow(schedule.after, b, b + 1, i, item.to_state, where)
            _enter_jump(model, schedule, b, i)
        elif item.until is None:
            narrow(schedule.after, b, b + 1, i, item.state, where)
        else:
            stop = boundary[item.until]
            narrow(schedule.after, b, stop, i, item.state, where)
            narrow(schedule.before, b + 1, stop + 1, i, item.state, where)
            narrow(schedule.during, b, stop, i, item.state, where)
    return _joined(model, schedule)


def viable_states(model: Network, schedule: Schedule) -> np.ndarray:
    """(B, n, V): the states in each segment from which a variable can reach its next observation.

    A patient who is seen alive next year cannot die this year, so a sampler need not try it.
    """
    count, num_variables, _ = schedule.during.shape
    ends = np.where(schedule.seen[1:], np.arange(1, count + 1)[:, None], count)
    targets = schedule.before[np.minimum.accumulate(ends[::-1])[::-1], np.arange(num_variables)]
    viable = schedule.during.copy()
    for i, variable in enumerate(model.variables.values()):
        size = len(variable.states)
        viable[:, i, :size] &= targets[:, i, :size] @ _possible_moves(variable)[1].T
    return viable


def why_impossible(model: Network, schedule: Schedule) -> str | None:
    """A reason for probability zero that can be seen in one variable, whatever its parents do."""
    seen = schedule.seen
    for i, (name, variable) in enumerate(model.variables.items()):
        size = len(variable.states)
        can_jump, reaches = _possible_moves(variable)
        possible = variable.initial > 0
        for b in np.flatnonzero(seen[:, i]):
            old, new = schedule.before[b, i, :size], schedule.after[b, i, :size]
            when = f"at time {schedule.times[b]:g}"
            possible = old & (reaches[possible].any(axis=0) if b else possible)
            if not possible.any():
                return f"{name} cannot be {_named(model, i, old)} {when}"
            if schedule.jumper[b] == i:
                possible = new & can_jump[possible].any(axis=0)
            if not possible.any():
                ends = f"from {_named(model, i, old)} to {_named(model, i, new)}"
                return f"{name} cannot jump {ends} {when}"
    return None


def describe_boundary(model: Network, schedule: Schedule, b: int) -> str:
    names = [model.names[i] for i in np.flatnonzero(schedule.seen[b])]
    listed = ", ".join(map(str, names[:8])) + (", ..." if len(names) > 8 else "")
    return f"what is observed of {listed} at time {schedule.times[b]:g}"


def _possible_moves(variable: Variable) -> tuple[np.ndarray, np.ndarray]:
    """(from, to): what one jump can do under some state of the parents, and any number of them."""
    size = len(variable.states)
    can_jump = (variable.rates > 0).reshape(-1, size, size).any(axis=0)
    return can_jump, np.linalg.matrix_power(can_jump | np.eye(size, dtype=bool), size)


def _named(model: Network, i: int, mask: np.ndarray) -> str:
    """The state or set of states that a mask allows, as one would write it."""
    states = model.variables[model.names[i]].states
    labels = [repr(state) for state, allowed in zip(states, mask, strict=False) if allowed]
    return labels[0] if len(labels) == 1 else f"{{{', '.join(labels)}}}"


def _enter_jump(model: Network, schedule: Schedule, b: int, i: int) -> None:
    jump = f"The jump of {model.names[i]} at time {schedule.times[b]:g}"
    before, after = schedule.before[b, i], schedule.after[b, i]
    if b == 0:
        raise ValueError(f"{jump} has no time before it. Give the starting state with Observed.")
    if (before | after).sum() == 1:
        raise ValueError(f"{jump} must change its state. For no change, use Observed.")
    if schedule.jumper[b] not in (UNKNOWN, i):
        raise ValueError(
            f"{jump} coincides with one of {model.names[schedule.jumper[b]]}, which has "
            "probability zero: variables jump one at a time. Give the jumps different times."
        )
    schedule.jumper[b] = i


def _joined(model: Network, schedule: Schedule) -> Schedule:
    """Where no jump is observed, the states on either side of a boundary are the same."""
    before, after, jumps = schedule.before, schedule.after, schedule.jumps
    for b, i in np.argwhere(~(before & after).any(axis=-1) & ~jumps)[:1]:
        name, time = model.names[i], float(schedule.times[b])
        old, new = (_named(model, i, table[b, i]) for table in (before, after))
        raise ValueError(
            f"The evidence has {name} as {old} until time {time:g} and as {new} from then, "
            f"which has probability zero. If it was seen to change, add "
            f"Jump({name!r}, {old}, {new}, at={time})."
        )
    return schedule._replace(
        before=before & (after | jumps[..., None]), after=after & (before | jumps[..., None])
    )
