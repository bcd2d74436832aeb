"""Exact inference on the joint state space, on the host and in float64.

The distribution is carried from one boundary to the next by exp(QΔ). While a variable is
held, its jumps are deleted from Q but stay on the diagonal, so the mass that would have
jumped is lost. The mass that is left at the horizon is the evidence.
"""

import functools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from mcjax._results.estimate import Estimate
from mcjax._results.verdict import Check, Judged, announce, literal, problem
from mcjax.ctbn._evidence import (
    UNKNOWN,
    Schedule,
    as_query_times,
    as_schedule,
    describe_boundary,
    why_impossible,
)
from mcjax.ctbn._exponential import Sparse, normalized, propagate
from mcjax.ctbn._network import Network, as_network, sizes, state_index, variable_index

MOST_JOINT_STATES = 4096


def exact(model: Network, evidence: Any, horizon: float) -> "ExactPosterior":
    """Condition a small network on evidence, by matrix exponentials.

    Args:
        model: A network of at most 4,096 joint states.
        evidence: `Observed` and `Jump` items, or a table of (time, variable, state) rows.
        horizon: Time runs from 0 to this.

    Example:
        >>> from mcjax import ctbn
        >>> model = ctbn.strong_cycle(1)  # one switch, which flips at the rate 0.1
        >>> truth = ctbn.exact(model, [ctbn.Observed("X1", 0, at=0.0)], horizon=5.0)
        >>> truth.marginal("X1", 5.0).value.round(3)  # (1 ± 1/e) / 2
        array([0.684, 0.316])
    """
    size = math.prod(sizes(as_network(model)))
    if size > MOST_JOINT_STATES:
        raise ValueError(
            f"The network has {size:,} joint states, above the {MOST_JOINT_STATES:,} that exact "
            "can handle. Use ctbn.importance_sample."
        )
    return announce(ExactPosterior(model, as_schedule(model, evidence, horizon)))


class ExactPosterior(Judged):
    """The result of `exact`. Its answers are `Estimate`s whose standard error is zero.

    Attributes:
        model: The network.
        horizon: The end of time.
        log_evidence: The log-probability of the evidence; a density, if jumps were observed.
        reliable: False only if the evidence has probability zero. `problems` then says where,
            and every query gives NaN.
    """

    def __init__(self, model: Network, schedule: Schedule) -> None:
        self.model, self.horizon, self._schedule = model, float(schedule.times[-1]), schedule
        self._states = np.indices(sizes(model)).reshape(len(model.names), -1)
        self._jumps = [_jump_matrix(model, self._states, i) for i in range(len(model.names))]
        self._exit_rates = sum(jumps.sum(axis=1) for jumps in self._jumps)
        self._generators: dict[bytes, Sparse] = {}

        initial = functools.reduce(np.kron, [v.initial for v in model.variables.values()])
        vector, log_mass = normalized(self._cross(0, initial))
        self._filtered, log_masses = [vector], [log_mass]
        for b, gap in enumerate(np.diff(schedule.times)):
            vector, log_kept = propagate(vector, self._generator(b), gap)
            vector, log_matched = normalized(self._cross(b + 1, vector))
            self._filtered.append(vector)
            log_masses.append(log_kept + log_matched)
        self.checks = self._possibility_checks(np.array(log_masses))
        self.log_evidence = self._estimate(np.sum(log_masses))

    def marginal(self, name: str, t: Any) -> Estimate:
        """The probability of each of a variable's states at time `t`, whose axes come first."""
        i, times = variable_index(self.model, name), as_query_times(t, self.horizon)
        size = len(self.model.variables[name].states)
        masses = [np.bincount(self._states[i], self._smoothed(time), size) for time in times.flat]
        table = np.reshape(masses, (*times.shape, size))
        return self._ratio(table, table.sum(axis=-1, keepdims=True))

    def time_in(self, name: str, state: Hashable) -> Estimate:
        """The expected time that a variable spends in a state."""
        from scipy import sparse

        i, value = variable_index(self.model, name), state_index(self.model, name, state)
        reward = sparse.diags_array((self._states[i] == value).astype(np.float64))
        return self._ratio(*self._accumulate(reward, np.ones(len(self._schedule.held), bool)))

    def num_jumps(self, name: str) -> Estimate:
        """The expected number of a variable's jumps, observed ones included."""
        i, schedule = variable_index(self.model, name), self._schedule
        unseen, mass = self._accumulate(self._jumps[i], ~schedule.held[:, i])
        return self._ratio(unseen + mass * (schedule.before != schedule.after)[:, i].sum(), mass)

    def __repr__(self) -> str:
        title = f"Exact inference on {self._states.shape[1]:,} joint states"
        return "\n".join(
            [title, f"log evidence  {float(self.log_evidence):.7g}", *self._verdict_lines()]
        )

    def _generator(self, segment: int) -> Sparse:
        from scipy import sparse

        held = self._schedule.held[segment]
        if held.tobytes() not in self._generators:
            allowed = (jumps for jumps, still in zip(self._jumps, held, strict=True) if not still)
            diagonal = sparse.diags_array(-self._exit_rates).tocsr()
            self._generators[held.tobytes()] = sum(allowed, diagonal)
        return self._generators[held.tobytes()]

    def _cross(self, b: int, vector: np.ndarray, backward: bool = False) -> np.ndarray:
        """Apply the evidence at a boundary."""
        before, after = self._schedule.before[b], self._schedule.after[b]
        seen = before != UNKNOWN
        entering, leaving = (after, before) if backward else (before, after)
        vector = vector * (self._states[seen] == entering[seen, None]).all(axis=0)
        for i in np.flatnonzero(before != after):
            vector = self._jumps[i] @ vector if backward else vector @ self._jumps[i]
            vector = vector * (self._states[i] == leaving[i])
        return vector

    @functools.cached_property
    def _likelihoods(self) -> list[np.ndarray]:
        """For the end of each segment, the scaled probability of all the evidence to come."""
        vector, found = np.ones(self._states.shape[1]), []
        for b, gap in reversed(list(enumerate(np.diff(self._schedule.times)))):
            found.append(self._cross(b + 1, vector, backward=True))
            # States that cannot occur must not set the scale, or the others could underflow.
            vector = propagate(found[-1], self._generator(b).T, gap)[0] * (self._filtered[b] > 0)
        return found[::-1]

    def _smoothed(self, time: float) -> np.ndarray:
        if time == self.horizon:
            return self._filtered[-1]
        b, times = int(self._schedule.segment_at(np.array(time))), self._schedule.times
        past = propagate(self._filtered[b], self._generator(b), time - times[b])[0]
        return past * propagate(self._likelihoods[b], self._generator(b).T, times[b + 1] - time)[0]

    def _accumulate(self, reward: Sparse, counted: np.ndarray) -> tuple[float, float]:
        """The reward earned in the counted segments, and the mass that it is spread over.

        The exponential of [[Q, R], [0, Q]] holds ∫ exp(Qs) R exp(Q(Δ − s)) ds (Van Loan, 1978).
        """
        from scipy import sparse

        vector = np.concatenate([self._filtered[0], np.zeros_like(self._filtered[0])])
        for b, gap in enumerate(np.diff(self._schedule.times)):
            generator = self._generator(b)
            blocks = [[generator, reward if counted[b] else None], [None, generator]]
            vector = propagate(vector, sparse.block_array(blocks, format="csr"), gap)[0]
            vector = np.concatenate([self._cross(b + 1, half) for half in np.split(vector, 2)])
        mass, earned = vector.reshape(2, -1).sum(axis=1)
        return earned, mass

    def _possibility_checks(self, log_masses: np.ndarray) -> tuple[Check, ...]:
        if np.isfinite(log_masses).all():
            return ()
        first = int(np.argmin(np.isfinite(log_masses)))
        reason = why_impossible(self.model, self._schedule) or (
            f"{describe_boundary(self.model, self._schedule, first)} cannot follow the rest"
        )
        return (problem(np.True_, f"The evidence has probability zero: {literal(reason)}."),)

    def _ratio(self, part: Any, whole: Any) -> Estimate:
        with np.errstate(invalid="ignore"):
            return self._estimate(np.divide(part, whole))

    def _estimate(self, value: np.ndarray) -> Estimate:
        return Estimate(value, np.zeros_like(value)[()], np.int64(0), self.checks)


def _jump_matrix(model: Network, states: np.ndarray, i: int) -> Sparse:
    """The rates between joint states that differ in variable i alone."""
    from scipy import sparse

    variable = model.variables[model.names[i]]
    family = [*(variable_index(model, parent) for parent in variable.parents), i]
    rates = variable.rates[tuple(states[family])]
    source, value = np.nonzero(rates > 0)
    destination = source + (value - states[i, source]) * math.prod(sizes(model)[i + 1 :])
    return sparse.csr_array((rates[source, value], (source, destination)), shape=(len(rates),) * 2)
