"""Exact inference on the joint state space, on the host and in float64.

The distribution is carried from one boundary to the next by exp(QΔ). While a variable is
held in a state or a set of states, the jumps that would take it out are deleted from Q but
stay on the diagonal, so the mass that would have made them is lost. The mass that is left at
the horizon is the evidence.
"""

import functools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from mcjax._results.estimate import Estimate
from mcjax._results.verdict import Check, Judged, announce, literal, problem
from mcjax.ctbn._evidence.items import as_query_times
from mcjax.ctbn._evidence.schedule import (
    UNKNOWN,
    Schedule,
    as_schedule,
    describe_boundary,
    why_impossible,
)
from mcjax.ctbn._exact.exponential import Flow, Sparse, normalized, reachable
from mcjax.ctbn._model.network import (
    Network,
    as_network,
    family,
    joint_states,
    sizes,
    state_mask,
    variable_index,
)

# A log-mass this large is rounded by a millionth, and so are the probabilities of the states.
_LARGEST_LOG_MASS = 1e-6 / np.finfo(float).eps
_UNDERFLOW = 1e-280  # leaves room for the rounding of whatever matters beside it
MOST_JOINT_STATES = 4096


def exact(model: Network, evidence: Any, horizon: float) -> "ExactPosterior":
    """Condition a small network on evidence, by matrix exponentials.

    Args:
        model: A network of at most 4,096 joint states.
        evidence: `Observed` and `Jump` items, or a table of (time, variable, state) rows. Any
            state may be a set of states.
        horizon: Time runs from 0 to this.

    Example:
        >>> from mcjax import ctbn
        >>> model = ctbn.strong_cycle(1)  # one switch, which flips at the rate 0.1
        >>> truth = ctbn.exact(model, [ctbn.Observed("X1", 0, at=0.0)], horizon=5.0)
        >>> truth.marginal("X1", 5.0).value.round(3)  # (1 ± 1/e) / 2
        array([0.684, 0.316])
    """
    model = as_network(model)
    size = math.prod(sizes(model))
    if size > MOST_JOINT_STATES:
        raise ValueError(
            f"The network has {size:,} joint states, above the {MOST_JOINT_STATES:,} that exact "
            "can handle. Use ctbn.importance_sample."
        )
    return announce(ExactPosterior(model, as_schedule(model, evidence, horizon)))


class ExactPosterior(Judged):
    """The result of `exact`. Each answer is an `Estimate` whose standard error is zero.

    Attributes:
        model: The network.
        horizon: The end of time.
        log_evidence: The log-probability of the evidence; a density, if jumps were observed.
        reliable: False if the evidence has probability zero, when every query gives NaN, or
            is so improbable that float64 cannot follow it. `problems` says which, and where.
    """

    def __init__(self, model: Network, schedule: Schedule) -> None:
        self.model, self.horizon, self._schedule = model, float(schedule.times[-1]), schedule
        self._states = joint_states(model)
        self._jumps = [_jump_matrix(model, self._states, i) for i in range(len(model.names))]
        self._all_jumps: Sparse = sum(self._jumps)
        self._flows: dict[bytes, Flow] = {}
        self._initial = functools.reduce(np.kron, [v.initial for v in model.variables.values()])
        # States that cannot occur must not set the scale, or the others could underflow.
        self._possible, self._corridors = self._possible_states()

        vector, log_mass = normalized(self._cross(0, self._initial) * self._possible[0])
        self._filtered, log_masses = [vector], [log_mass]
        for b, gap in enumerate(np.diff(schedule.times)):
            vector, log_kept = self._flow(b).forward(vector, gap)
            vector, log_matched = normalized(self._cross(b + 1, vector) * self._possible[b + 1])
            self._filtered.append(vector)
            log_masses.append(log_kept + log_matched)
        self.checks = (*self._verdict(np.array(log_masses)), *schedule.checks)
        self.log_evidence = self._estimate(np.sum(log_masses))

    def marginal(self, name: str, t: Any) -> Estimate:
        """The probability of each of a variable's states at time `t`, whose axes come first."""
        i, times = variable_index(self.model, name), as_query_times(t, self.horizon)
        size = len(self.model.variables[name].states)
        masses = [np.bincount(self._states[i], self._smoothed(time), size) for time in times.flat]
        table = np.reshape(masses, (*times.shape, size))
        return self._ratio(table, table.sum(axis=-1, keepdims=True))

    def time_in(self, name: str, state: Hashable) -> Estimate:
        """The expected time that a variable spends in a state, or in a set of states."""
        from scipy import sparse

        i, mask = variable_index(self.model, name), state_mask(self.model, name, state)
        return self._ratio(*self._accumulate(sparse.diags_array(1.0 * mask[self._states[i]])))

    def num_jumps(self, name: str) -> Estimate:
        """The expected number of a variable's jumps, observed ones included."""
        i = variable_index(self.model, name)
        unseen, mass = self._accumulate(self._jumps[i])
        return self._ratio(unseen + mass * (self._schedule.jumper == i).sum(), mass)

    def __repr__(self) -> str:
        title = f"Exact inference on {self._states.shape[1]:,} joint states"
        return "\n".join(
            [title, f"log evidence  {float(self.log_evidence):.7g}", *self._verdict_lines()]
        )

    def _allowed(self, masks: np.ndarray) -> np.ndarray:
        """The joint states that agree with a mask for each variable."""
        return np.logical_and.reduce(np.take_along_axis(masks, self._states, axis=1))

    def _possible_states(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The states that all the evidence allows on leaving each boundary, and in each segment.

        If there are none, then those that the evidence so far allows.
        """
        leaving, within = [self._cross(0, 1.0 * (self._initial > 0)) > 0], []
        for b, masks in enumerate(self._schedule.during):
            within.append(reachable(leaving[b], self._all_jumps, self._allowed(masks)))
            leaving.append(self._cross(b + 1, 1.0 * within[b]) > 0)
        for b in reversed(range(len(within) * leaving[-1].any())):
            ends = self._cross(b + 1, 1.0 * leaving[b + 1], backward=True) > 0
            within[b] = reachable(ends, self._all_jumps.T, within[b])
            leaving[b] &= within[b]
        return leaving, within

    def _flow(self, segment: int) -> Flow:
        inside = self._corridors[segment]
        if inside.tobytes() not in self._flows:
            self._flows[inside.tobytes()] = Flow.within(self._all_jumps, inside)
        return self._flows[inside.tobytes()]

    def _cross(self, b: int, vector: np.ndarray, backward: bool = False) -> np.ndarray:
        """Apply the evidence at a boundary."""
        schedule = self._schedule
        before, after, i = schedule.before[b], schedule.after[b], schedule.jumper[b]
        entering, leaving = (after, before) if backward else (before, after)
        vector = vector * self._allowed(entering)
        if i == UNKNOWN:
            return vector
        vector = self._jumps[i] @ vector if backward else vector @ self._jumps[i]
        return vector * self._allowed(leaving)

    @functools.cached_property
    def _likelihoods(self) -> list[np.ndarray]:
        """For the end of each segment, the scaled probability of all the evidence to come."""
        vector, found = 1.0 * self._possible[-1], []
        for b, gap in reversed(list(enumerate(np.diff(self._schedule.times)))):
            found.append(self._cross(b + 1, vector, backward=True) * self._corridors[b])
            vector = normalized(self._flow(b).backward(found[-1], gap) * self._possible[b])[0]
        return found[::-1]

    def _smoothed(self, time: float) -> np.ndarray:
        if time == self.horizon:
            return self._filtered[-1]
        b, times = int(self._schedule.segment_at(np.array(time))), self._schedule.times
        past = self._flow(b).forward(self._filtered[b], time - times[b])[0]
        return past * self._flow(b).backward(self._likelihoods[b], times[b + 1] - time)

    def _accumulate(self, reward: Sparse) -> tuple[float, float]:
        """The reward earned, and the mass that it is spread over."""
        # Kept small, or its growth would swamp the slow rates in a stiff network.
        unit = reward.sum(axis=1).max() * self.horizon or 1.0
        vector = np.concatenate([self._filtered[0], np.zeros_like(self._filtered[0])])
        for b, gap in enumerate(np.diff(self._schedule.times)):
            earning = self._flow(b).with_reward(reward / unit)
            halves = np.split(earning.forward(vector, gap)[0], 2)
            vector = np.concatenate([self._cross(b + 1, v) * self._possible[b + 1] for v in halves])
        mass, earned = vector.reshape(2, -1).sum(axis=1)
        return earned * unit, mass

    def _verdict(self, log_masses: np.ndarray) -> tuple[Check, ...]:
        if not self._possible[-1].any():
            first = int(np.argmin([states.any() for states in self._possible]))
            reason = why_impossible(self.model, self._schedule) or (
                f"{describe_boundary(self.model, self._schedule, first)} cannot follow the rest"
            )
            return (problem(np.True_, f"The evidence has probability zero: {literal(reason)}."),)
        too_small = ~(log_masses > -_LARGEST_LOG_MASS)
        pairs = zip(self._filtered, self._possible, strict=True)
        # A state that underflowed is harmless unless later evidence favours it as strongly.
        if any((vector[possible] < _UNDERFLOW).any() for vector, possible in pairs):
            for b, time in enumerate(self._schedule.times[:-1]):
                too_small[b] |= not self._smoothed(time).sum() > _UNDERFLOW
        time = self._schedule.times[too_small.argmax()]
        return (
            problem(
                too_small.any(),
                f"The evidence around time {time:g} is too improbable at these rates for float64 "
                "to weigh its explanations. Check that the rates and the times have one unit.",
            ),
        )

    def _ratio(self, part: Any, whole: Any) -> Estimate:
        with np.errstate(invalid="ignore"):
            return self._estimate(np.divide(part, whole))

    def _estimate(self, value: np.ndarray) -> Estimate:
        return Estimate(value, np.zeros_like(value)[()], np.int64(0), self.checks)


def _jump_matrix(model: Network, states: np.ndarray, i: int) -> Sparse:
    """The rates between joint states that differ in variable i alone."""
    from scipy import sparse

    rates = model.variables[model.names[i]].rates[tuple(states[family(model, i)])]
    source, value = np.nonzero(rates > 0)
    destination = source + (value - states[i, source]) * math.prod(sizes(model)[i + 1 :])
    return sparse.csr_array((rates[source, value], (source, destination)), shape=(len(rates),) * 2)
