"""An ensemble of paths under way: the host's side of sampling.

The kernels see chunks of one fixed shape, and their moves are collected here. Compiled code
thus depends on neither the horizon nor the number of jumps, and times and log-weights are
added up in float64 whatever the working precision.
"""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from mcjax._core.validation import as_count, check_fits_in_memory
from mcjax._engine.arrays import Array, Key, float_dtype, to_device
from mcjax._engine.backend import chunk_size_for
from mcjax._engine.progress import Progress
from mcjax._results.pareto import normalize
from mcjax._results.verdict import Check, problem
from mcjax._smc import islands
from mcjax.ctbn._evidence.schedule import Schedule
from mcjax.ctbn._model.network import Network, Tables, tabulate
from mcjax.ctbn._model.paths import JumpList, Paths
from mcjax.ctbn._sampling import kernels as _kernels
from mcjax.ctbn._sampling.acceptor import Guide
from mcjax.ctbn._sampling.defensive import Floors, Proposal
from mcjax.ctbn._sampling.forecast import Forecast, make_forecast
from mcjax.ctbn._sampling.kernels import Course, Move, Walker
from mcjax.ctbn._sampling.steps import STAY, Outlook, Situation, look_ahead, names_sets

_FEWEST_SEGMENTS = 256  # to which short records are padded
_DEFAULT_STEPS, _DEFAULT_STEPS_IN_ALL = 10_000, 10_000_000
_MOST_INSTANT_JUMPS = 0.01


class Ensemble:
    """`count` weighted paths, which start at time 0 and are advanced on request.

    By default the proposal is an untuned one.
    """

    def __init__(
        self,
        key: Key,
        model: Network,
        schedule: Schedule,
        count: int,
        proposal: Proposal | None = None,
        guide: Guide | None = None,
        max_steps: int | None = None,
        chunk_size: int | None = None,
    ) -> None:
        num_variables, num_segments = len(model.names), len(schedule.held)
        check_fits_in_memory(f"Sampling {count:,} paths", count * (3 * num_variables + 8), "fewer")
        if max_steps is None:
            max_steps = num_segments + max(_DEFAULT_STEPS, _DEFAULT_STEPS_IN_ALL // count)
        chunk_size = chunk_size_of(model, count, guide) if chunk_size is None else chunk_size
        self._max_steps = min(as_count("max_steps", max_steps), 2**31 - 1)
        self._chunk_size = as_count("chunk_size", chunk_size)
        self._model, self._schedule = model, schedule
        self._key, self._calls = key, map(np.uint32, itertools.count())
        proposal = proposal or Proposal(model, schedule)
        self._course = _plan_course(model, schedule, proposal.floors, guide)

        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(proposal.start > 0, np.log(proposal.start / proposal.initial), 0.0)
        fixed = self._course, *to_device((proposal.initial, ratios)), self._chunk_size
        started = [
            _kernels.start(key, next(self._calls), *fixed)
            for _ in range(0, count, self._chunk_size)
        ]
        self._initial, corrections = (np.concatenate(x)[:count] for x in zip(*started, strict=True))
        self.log_rarities = ratios[np.arange(num_variables), self._initial].sum(axis=1)
        self.log_weights = corrections + self.log_rarities + proposal.log_start
        self.walkers = Walker(
            state=self._initial.copy(),
            segment=np.zeros(count, np.int32),
            remaining=np.full(count, schedule.times[1], float_dtype()),
            num_steps=np.zeros(count, np.int32),
            alive=self.log_weights > -np.inf,
        )
        self._recent: list[JumpList] = []
        self._eras: list[tuple[JumpList, np.ndarray]] = []  # ended by resampling: its ancestors
        self.num_steps = self._num_jumps = self._num_instant = self._num_cut_short = 0

    def advance_to(self, stop: int, progress: Progress) -> None:
        """Take every path to a boundary. Those that run out of steps lose their weight."""
        limits = np.array(stop, np.int32), np.array(self._max_steps, np.int32)
        # Each round takes at least one step, so the step limit bounds this loop.
        while (active := np.flatnonzero(self.walkers.is_active(*limits))).size:
            for ids, size in self._chunks(active):
                chunk = Walker(*(column[ids] for column in self.walkers))
                chunk.alive[size:] = False
                walkers, moves, num_moves = jax.device_get(
                    _kernels.advance(self._key, next(self._calls), self._course, chunk, *limits)
                )
                for column, new in zip(self.walkers, walkers, strict=True):
                    column[ids[:size]] = new[:size]
                self._record(ids[:size], Move(*(log[:num_moves, :size] for log in moves)))
                taken = int((walkers.num_steps - chunk.num_steps).sum())
                self.num_steps += taken
                progress.advance(taken)
        cut_short = self.walkers.alive & (self.walkers.segment < stop)
        self._num_cut_short += int(cut_short.sum())
        self.walkers.alive[cut_short], self.log_weights[cut_short] = False, -np.inf

    def finish(self, num_islands: int | None, progress: Progress) -> list[float]:
        """Take every path to the horizon. With islands, returns the ESS at each inner boundary."""
        last, ess_history = len(self._schedule.during), []
        if num_islands is not None:
            for boundary in range(1, last):
                self.advance_to(boundary, progress)
                ess_history.append(self.resample(boundary, num_islands))
        self.advance_to(last, progress)
        return ess_history

    def resample(self, boundary: int, num_islands: int) -> float:
        """Resample the islands if they need it. Returns the effective sample size beforehand.

        Weights so far are a poor guide to what later evidence needs. A path that has made a forced
        jump has paid for it, and one that has yet to make it has not; and a rare cause looks like
        a waste until its effect is seen. So, as in an auxiliary particle filter, a third of the
        paths is chosen by weight, a third by weight times the forecast, and a third by what that
        would be if rare jumps were common. The new weights undo the difference.
        """
        course, place = self._course, np.int32(boundary)
        forecasts = _forecasts(
            course.tables, course.outlook, self._forecast, place, self.walkers.state
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            true, foreseen = normalize(self.log_weights), self.log_weights + np.asarray(forecasts)
            parts = true, normalize(foreseen), normalize(foreseen - self.log_rarities)
            chances = np.logaddexp.reduce(parts)
            residuals = np.where(chances > -np.inf, self.log_weights - chances, 0.0)
        outcome = _resample(self._key, next(self._calls), chances, true, num_islands)
        ancestors, chances, ess = jax.device_get(outcome)
        if (ancestors != np.arange(len(ancestors))).any():
            self.log_weights = chances + residuals[ancestors]
            self.log_rarities = self.log_rarities[ancestors]
            self.walkers = Walker(*(column[ancestors] for column in self.walkers))
            self._eras.append((JumpList.merge(self._recent), ancestors))
            self._recent = []
        return float(ess)

    def paths(self) -> Paths:
        """The history of each path now in the ensemble, traced through its ancestors."""
        lineage, parts = np.arange(len(self._initial)), self._recent[::-1]
        for jumps, ancestors in reversed(self._eras):
            lineage = ancestors[lineage]
            parts.append(jumps.of_paths(lineage))
        horizon, jumps = float(self._schedule.times[-1]), JumpList.merge(parts[::-1])
        return Paths(self._model, horizon, self._initial[lineage], jumps, self._checks())

    @functools.cached_property
    def _forecast(self) -> Forecast:
        return to_device(make_forecast(self._model))

    def _chunks(self, ids: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Chunks of the paths' numbers, padded to one size, and how many of each are real."""
        for first in range(0, len(ids), self._chunk_size):
            real = ids[first : first + self._chunk_size].astype(np.int32)
            yield np.pad(real, (0, self._chunk_size - len(real))), len(real)

    def _record(self, ids: np.ndarray, moves: Move) -> None:
        self.log_weights[ids] += moves.log_weight.sum(axis=0, dtype=np.float64)
        self.log_rarities[ids] += moves.log_rarity.sum(axis=0, dtype=np.float64)
        members, steps = np.nonzero(moves.variable.T != STAY)
        segments, remaining = moves.segment[steps, members], moves.remaining[steps, members]
        opens, closes = self._schedule.times[segments], self._schedule.times[segments + 1]
        # Rounding must not put an unobserved jump on a boundary, where evidence is read.
        inside = np.clip(closes - remaining, np.nextafter(opens, np.inf), np.nextafter(closes, 0))
        times = np.where(remaining > 0, inside, closes)
        variables, values = (np.asarray(a)[steps, members] for a in (moves.variable, moves.value))
        self._recent.append(JumpList(ids[members], times, variables, values))
        self._num_jumps += len(members)
        self._num_instant += int(moves.instant.sum())
        check_fits_in_memory("Storing the jumps", 12 * self._num_jumps, "fewer or shorter paths")

    def _checks(self) -> tuple[Check, ...]:
        instant_share = np.float64(self._num_instant / max(self._num_jumps, 1))
        remedy = 'Set jax.config.update("jax_enable_x64", True), or shorten'
        return (
            problem(
                np.bool_(self._num_cut_short > 0),
                f"{self._num_cut_short:,} of {len(self._initial):,} paths reached the step limit "
                f"of {self._max_steps:,} before the horizon and were cut short. Raise max_steps.",
            ),
            problem(
                instant_share > _MOST_INSTANT_JUMPS,
                f"Rounding in {float_dtype()} erased the wait before {{share:.0%}} of the jumps. "
                f"{remedy if float_dtype() == np.float32 else 'Shorten'} the horizon.",
                share=instant_share,
            ),
        )


def chunk_size_of(model: Network, count: int, guide: Guide | None) -> int:
    """How many paths to advance at once, by default."""
    return min(chunk_size_for(len(model.names) * (4 if guide is None else 16)), _bucket(count))


def _bucket(size: int) -> int:
    """The next power of four, so that similar sizes share compiled code."""
    return 4 ** (((size - 1).bit_length() + 1) // 2)


def _plan_course(model: Network, schedule: Schedule, floors: Floors, guide: Guide | None) -> Course:
    length = _bucket(max(len(schedule.times), _FEWEST_SEGMENTS))

    def pad(table: Array) -> np.ndarray:
        return np.resize(table, (length, *table.shape[1:]))

    outlook = jax.tree.map(pad, look_ahead(model, schedule, names_sets(schedule)))
    floors = floors._replace(periods=pad(floors.periods), focus=pad(floors.focus))
    return to_device(Course(tabulate(model), outlook, floors, guide))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, None, None, 0))
def _forecasts(
    tables: Tables, outlook: Outlook, forecast: Forecast, boundary: Array, state: Array
) -> Array:
    ahead = jax.tree.map(lambda table: table[boundary], outlook)
    return forecast.log_chance(tables, Situation(state, ahead.gap, ahead))


@functools.partial(jax.jit, static_argnums=4)
def _resample(key: Key, call: Array, chances: Array, log_weights: Array, num_islands: int) -> tuple:
    outcome = islands.resample_islands(jax.random.fold_in(key, call), chances, num_islands)
    return *outcome, islands.surviving(log_weights, num_islands)
