"""Defensive sampling of rare initial states and jumps (Hesterberg, 1995).

If a fault that happens once in 100,000 paths is what explains an alarm, a sampler that follows
the network never draws it. Its weights stay even, and no diagnostic can tell. The rates are
known, though, so the proposal raises each rare one to a floor, and the weights undo that.

The floors start out even. Pilot runs then show which states are briefly or seldom visited, and
need higher floors, and which rare jumps the evidence calls for, and when. Those are proposed at
about their posterior rate, as in the cross-entropy method. The pilots' paths are discarded, so
the estimate of the evidence stays unbiased.
"""

from typing import NamedTuple

import jax
import numpy as np

from mcjax._engine.arrays import Array
from mcjax.ctbn._evidence.schedule import Schedule, viable_states
from mcjax.ctbn._model.network import Network, family, sizes, tabulate
from mcjax.ctbn._model.paths import Paths

_RARE = 0.02  # a chance below which a state or a jump is not left to luck
# Extra rare jumps and starts for each path. If none is needed, the ESS falls by about as much.
_EXTRA_JUMPS, _EXTRA_STARTS = 0.25, 0.1
# About this share of the paths may start in a way that an acceptor scores as hopeless, and as many
# may take such a step. Its forecast treats variables singly, and can be wrong by any factor.
DOUBTED_SHARE = 0.05
_NUM_PERIODS = 32  # runs of segments that share floors; fixed, so that code is reused
_FEWEST_VISITS = 0.01  # for each path: a row that a pilot missed counts as visited this often
_DAMPING = 0.5  # on what a pilot suggests, so that a wrong guess leaves paths for the rest


class Floors(NamedTuple):
    """The least rates of the proposal: `rates[periods[b]] · focus[b]` in segment b."""

    rates: Array  # (periods, rows, V), for the rows of the network's `Tables`
    periods: Array  # (B,)
    focus: Array  # (B,): higher in short segments, since evidence can pin a jump to one
    score: Array  # the least that an acceptor may give a step, relative to the average


class Proposal:
    """The initial probabilities and the floors with which to sample one record.

    Attributes:
        start: (n, V): the network's initial probabilities, given the evidence at time 0.
        log_start: The log-probability of that evidence.
        initial: Those of the proposal.
        floors: Its least rates.
        has_rare_causes: Whether anything that bears on the evidence is rare enough for a pilot.
    """

    @np.errstate(divide="ignore", invalid="ignore")
    def __init__(self, model: Network, schedule: Schedule) -> None:
        self._model, self._times, self._tables = model, schedule.times, tabulate(model)
        rates, exits = np.asarray(self._tables.rates), np.asarray(self._tables.exit_rates)
        allowed = np.asarray(self._tables.initial) * schedule.after[0]
        allowed *= viable_states(model, schedule)[0]
        totals = allowed.sum(axis=1, keepdims=True)
        self.start, self.log_start = np.nan_to_num(allowed / totals), np.log(totals).sum()

        observed = schedule.seen[1:].sum(axis=0) > 0
        causes, size = _ancestors(model, observed), np.array(sizes(model))
        self._rare_starts = (observed | causes)[:, None] & (self.start > 0) & (self.start < _RARE)
        self._propose_starts(0.0)

        # Forcing already takes an observed variable to its state, if it has only one way to go.
        matters = causes | (observed & (size > 2))
        num_rows = np.diff(self._tables.first_rows, append=len(rates))
        self._open = np.repeat(matters, num_rows)[:, None] & (rates > 0)
        # Nothing after the last observation can explain it.
        count = np.flatnonzero(schedule.seen.any(axis=1)).max(initial=0)
        gaps, self._span = np.diff(self._times), self._times[max(count, 1)]
        segments = np.arange(len(gaps))
        focus = np.where(segments < count, (1 + self._span / (max(count, 1) * gaps)) / 2, 0.0)
        periods = (segments * min(_NUM_PERIODS, len(gaps)) // len(gaps)).astype(np.int32)
        even = _EXTRA_JUMPS / (self._span * max((size - 1) @ matters, 1)) * self._open
        focus = np.minimum(focus, 1 / np.finfo(np.float32).eps)
        score = np.array(DOUBTED_SHARE / len(gaps))
        self.floors = Floors(np.tile(even, (_NUM_PERIODS, 1, 1)), periods, focus, score)

        self._stays = np.minimum(self._span, 1 / exits)  # how long a visit to each row lasts
        self._called_for = np.zeros_like(self.floors.rates)
        is_rare = self._open & (rates * self._stays[:, None] < _RARE)
        self.has_rare_causes = bool(is_rare.any() or self._rare_starts.any())

    def adapt(self, paths: Paths, weights: np.ndarray) -> None:
        """Learn from a pilot's paths and their normalised weights, which may all be zero."""
        rates, exits = np.asarray(self._tables.rates), np.asarray(self._tables.exit_rates)
        ess = weights.sum() ** 2 / max((weights**2).sum(), np.finfo(float).tiny)
        trust = _DAMPING * ess / (ess + 1)
        _, exposure = self._tally(paths, np.full(len(paths), 1 / len(paths)))
        counts, weighted_exposure = self._tally(paths, weights)

        # Each rare jump's share of the paths goes as the root of the time at risk: in proportion
        # to the time, a second rare jump would hardly ever follow a first.
        at_risk = np.maximum(exposure.sum(axis=0), trust * weighted_exposure.sum(axis=0))
        roots = np.sqrt(at_risk + _FEWEST_VISITS * self._stays)[:, None]
        is_rare = self._open & (rates * at_risk[:, None] < _RARE)
        total = (roots * is_rare).sum() or 1.0
        most = np.maximum(1 / self._span, exits / 4)[:, None]  # leaves most paths their usual way
        even = np.minimum(_EXTRA_JUMPS / (total * roots), most) * is_rare

        posterior_rates = counts / np.where(counts > 0, weighted_exposure[..., None], 1.0)
        self._called_for = np.maximum(trust * posterior_rates, _DAMPING * self._called_for)
        self.floors = self.floors._replace(rates=np.maximum(even, self._called_for))
        starts = [np.bincount(column, weights, rates.shape[1]) for column in paths._initial.T]
        self._propose_starts(2 * trust * np.array(starts))

    def _propose_starts(self, called_for: np.ndarray | float) -> None:
        least = np.maximum(_EXTRA_STARTS / max(self._rare_starts.sum(), 1), called_for)
        raised = np.maximum(self.start, least * self._rare_starts)
        self.initial = raised / np.maximum(raised.sum(axis=1, keepdims=True), np.finfo(float).tiny)

    def _tally(self, paths: Paths, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By period and row: the jumps that a floor made likelier, and the focused time."""
        tables, (floors, periods, focus, _) = self._tables, jax.tree.map(np.asarray, self.floors)
        counts, exposure = np.zeros(floors.shape), np.zeros(floors.shape[:2])
        edges = np.searchsorted(periods, np.arange(_NUM_PERIODS + 1))
        clock = np.append(0.0, np.cumsum(focus * np.diff(self._times)))  # time, times the focus
        for i in range(len(self._model.names)):
            members = family(self._model, i)
            strides = np.zeros(len(self._model.names), int)
            strides[members] = tables.strides[i, : len(members)]
            first, jumps, left, entered = paths._follow(strides)
            first, left, entered = (rows + tables.first_rows[i] for rows in (first, left, entered))
            segments = np.searchsorted(self._times, jumps.time) - 1
            period, weight = periods[segments], weights[jumps.path]

            # A row holds what it held when the period began, corrected for each jump within it.
            to_go = clock[edges[period + 1]] - np.interp(jumps.time, self._times, clock)
            held = np.zeros((_NUM_PERIODS + 1, exposure.shape[1]))
            np.add.at(held[0], first, weights)
            for rows, sign in (entered, 1), (left, -1):
                np.add.at(held, (period + 1, rows), sign * weight)
                np.add.at(exposure, (period, rows), sign * weight * to_go)
            exposure += held.cumsum(axis=0)[:-1] * np.diff(clock[edges])[:, None]

            own = jumps.variable == i
            cells = period[own], left[own], jumps.value[own]
            is_raised = tables.rates[cells[1:]] < floors[cells] * focus[segments[own]]
            is_unseen = ~np.isin(jumps.time[own], self._times)
            np.add.at(counts, cells, weight[own] * is_raised * is_unseen)
        # Sums of opposite signs leave rounding where there should be nothing.
        return counts, np.maximum(exposure, 1e-12 * clock[-1])


def _ancestors(model: Network, chosen: np.ndarray) -> np.ndarray:
    """Which variables are a parent, or a more distant ancestor, of any that is `chosen`."""
    found, pending = np.zeros_like(chosen), np.flatnonzero(chosen).tolist()
    while pending:
        new = [parent for parent in family(model, pending.pop())[:-1] if not found[parent]]
        found[new] = True
        pending += new
    return found
