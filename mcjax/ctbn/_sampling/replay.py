"""Reading a finished path as a record, and as the steps that the base sampler would take."""

from typing import Literal, NamedTuple

import numpy as np

from mcjax._engine.arrays import Array
from mcjax.ctbn._evidence.schedule import UNKNOWN, Schedule
from mcjax.ctbn._model.network import sizes
from mcjax.ctbn._model.paths import JumpList, Paths
from mcjax.ctbn._sampling.steps import STAY, Outlook, Situation, Step, look_ahead


class Steps(NamedTuple):
    """Steps, each with the situation in which it was taken."""

    situation: Situation
    step: Step
    segment: Array


def observe(path: Paths, pattern: Schedule) -> Schedule:
    """What would be recorded of one path, by someone who looks when and where `pattern` does.

    A variable watched over an interval shows any jumps that it makes there. An observed jump
    is matched by the same variable's jump nearest in time. Where the pattern names a set of states,
    the record says whether the variable was in it.
    """
    jumps = path._jumps
    segments = np.minimum(pattern.segment_at(jumps.time), len(pattern.held) - 1)
    shown = pattern.held[segments, jumps.variable]
    for b, i in np.argwhere(pattern.jumps):
        if (own := np.flatnonzero(jumps.variable == i)).size:
            shown[own[np.argmin(np.abs(jumps.time[own] - pattern.times[b]))]] = True

    times = np.union1d(pattern.times, jumps.time[shown])
    held = pattern.held[pattern.segment_at(times[:-1])]
    exact = np.pad(held, ((0, 1), (0, 0)))
    jumper = np.full(len(times), UNKNOWN)
    jumper[np.searchsorted(times, jumps.time[shown])] = jumps.variable[shown]
    exact |= jumper[:, None] == np.arange(held.shape[1])
    asked = np.ones((len(times), *pattern.before.shape[1:]), bool)
    asked[np.searchsorted(times, pattern.times)] = pattern.before
    exact |= asked.sum(axis=-1) == 1
    states, values = _states_along(path._initial[0], jumps), np.arange(asked.shape[-1])
    real = values < np.array(sizes(path.model))[:, None]

    def recorded(side: Literal["left", "right"]) -> np.ndarray:
        actual = states[np.searchsorted(jumps.time, times, side)][..., None] == values
        coarse = np.where((actual & asked).any(axis=-1, keepdims=True), asked, real & ~asked)
        return np.where(exact[..., None], actual, coarse)

    after = recorded("right")
    return Schedule(times, recorded("left"), after, after[:-1] | ~held[..., None], jumper)


def steps_of(path: Paths, schedule: Schedule, with_sets: bool) -> Steps:
    """The steps by which the base sampler would have made one path."""
    jumps, times = path._jumps, schedule.times
    unseen = jumps.select(~np.isin(jumps.time, times))
    num_stays = len(times) - 1
    ends = np.concatenate([unseen.time, times[1:]])
    order = np.argsort(ends, kind="stable")
    ends = ends[order]
    starts = np.append(0.0, ends[:-1])
    segments = np.searchsorted(times, ends) - 1
    variables = np.append(unseen.variable, np.full(num_stays, STAY, np.int32))[order]
    values = np.append(unseen.value, np.zeros(num_stays, np.int32))[order]

    states = _states_along(path._initial[0], jumps)[np.searchsorted(jumps.time, starts, "right")]
    ahead = Outlook(*(table[segments] for table in look_ahead(path.model, schedule, with_sets)))
    closes = times[segments + 1]
    situation = Situation(states, closes - starts, ahead)
    return Steps(situation, Step(variables, values, closes - ends), segments)


def _states_along(initial: np.ndarray, jumps: JumpList) -> np.ndarray:
    """The joint state at the start, and after each jump of one path."""
    count = len(jumps.time)
    latest = np.zeros((count + 1, len(initial)), int)
    latest[np.arange(count) + 1, jumps.variable] = np.arange(count) + 1
    latest = np.maximum.accumulate(latest)
    return np.where(latest > 0, np.append(0, jumps.value)[latest], initial).astype(np.int32)
