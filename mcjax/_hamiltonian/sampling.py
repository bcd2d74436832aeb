"""Tuned chains, lengthened until they reach an effective sample size or plainly never will."""

import contextlib
import enum
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from mcjax._core.space import Space, as_columns
from mcjax._engine.meter import BudgetSpent
from mcjax._hamiltonian.chains import NUM_BLOCKS, Chains
from mcjax._hamiltonian.descent import replace_stragglers
from mcjax._hamiltonian.drift import drift_between, drift_limit
from mcjax._results import policy
from mcjax._results.averages import replicate_ess

_FIRST_DRAWS = 512  # in all: enough for a first idea of the rate
_MOVES_AT_ONCE, _ENTRIES_AT_ONCE = 64, 2**22
_GROWTH = 1.1, 3.0  # of the chains' length, between looks at the ESS
_MARGIN = 1.05  # over the length that should just suffice
_DRAWS_KEPT = 8  # at most, for each effective one; more would add next to nothing
_COSTLY_DRAWS_KEPT = 3  # the same, where each then needs an estimate, or fills the memory
_MANY_ENTRIES = 2**26
MOST_BRIDGED = 2048  # dimensions, beyond which no Gaussian overlaps a posterior that needs chains
_MOST_LEVELS = 5  # of delayed rejection: steps of 1/256
_MOVES_TO_MEET = 200  # for each chain, after which those that are still far apart will stay so
_SEGMENTS = 4  # of a chain, to tell one that has settled from one that is creeping


class Fault(enum.Enum):
    """What was observed, as the reason for giving way."""

    SPENT = "the budget ran out"
    SLOW = "the chains mixed too slowly"
    APART = "the chains settled in separate regions"
    DIVERGENT = "some trajectories diverged even in the shortest steps, as in the neck of a funnel"


class Sampled(NamedTuple):
    """Each array begins (chains, n), and divides into `NUM_BLOCKS` consecutive blocks.

    Attributes:
        gradients: Of no width, in more dimensions than `MOST_BRIDGED`.
        worst: The coordinate in which the chains agree least.
    """

    z: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    ess: float = 0.0
    fault: Fault | None = None
    divergent_share: float = 0.0
    worst: int = 0


def sample(chains: Chains, ess: int) -> Generator[float, None, Sampled]:
    """Between instalments it yields the work that it expects still to need."""
    objective, meter = chains.objective, chains.objective.meter
    ess, unit = max(ess, NUM_BLOCKS * policy.FEWEST_EFFECTIVE_DRAWS), NUM_BLOCKS // chains.count
    is_costly = not objective.is_exact or _DRAWS_KEPT * ess * chains.dim > _MANY_ENTRIES
    most = ess * (_COSTLY_DRAWS_KEPT if is_costly else _DRAWS_KEPT)
    record, length = _Record(chains), max(_FIRST_DRAWS, ess // 2) // chains.count
    while True:
        length = 2 * unit * math.ceil(length / (2 * unit))
        while chains.count * length > most:
            record.thin()
            length = unit * math.ceil(length / (2 * unit))
        with contextlib.suppress(BudgetSpent):
            record.extend(length)
        if not (found := record.so_far(unit)).values.size:
            raise BudgetSpent
        num_moves = chains.count * record.num_moves
        if record.length < length:
            return found._replace(fault=Fault.SPENT)
        is_apart, is_settled = _separation(found)
        is_final = found.ess >= ess or is_settled & (record.num_moves >= _MOVES_TO_MEET)
        if (is_apart & is_final).any():
            if not replace_stragglers(chains, chains.run(_MOVES_AT_ONCE)):
                return found._replace(fault=Fault.APART)
            record = _Record(chains)  # they were in a mode of no account
            continue
        if not num_moves < policy.MOST_MOVES_PER_EFFECTIVE_DRAW * found.ess:
            return found._replace(fault=Fault.SLOW)
        shortfall, work = _MARGIN * ess / found.ess, meter.work - record.work_at_start
        if policy.diverges_too_often(record.num_divergent, num_moves, ess):
            if chains.tuning.num_levels == _MOST_LEVELS:
                return found._replace(fault=Fault.DIVERGENT)
            chains.tuning = chains.tuning._replace(num_levels=chains.tuning.num_levels + 1)
            record = _Record(chains)
            yield 2 * work * shortfall
        elif found.ess < ess:
            length = math.ceil(length * np.clip(shortfall, *_GROWTH))
            yield work * (shortfall - 1)
        elif _is_drifting(found.z):
            record.drop_first_half()
            yield work / 2
        else:
            return found


def unfinished(chains: Chains) -> Sampled:
    """Where the chains had got to, when the budget ended before they had drawn anything."""
    unit, trace = NUM_BLOCKS // chains.count, chains.latest
    z, values = trace[:2] if trace else (np.asarray(x)[:, None] for x in chains.state[:2])
    last = np.arange(-max(values.shape[1] // unit, 1) * unit, 0) % values.shape[1]
    return Sampled(z[:, last], values[:, last], np.empty(0), fault=Fault.SPENT)


class _Record:
    """Every so many draws of the chains, and counts of all their moves."""

    def __init__(self, chains: Chains) -> None:
        self._chains, self._spacing = chains, 1
        self._width = chains.dim if chains.dim <= MOST_BRIDGED else 0
        shapes = (0, chains.dim), (0,), (0, self._width)
        self._fields = [np.empty((chains.count, *shape)) for shape in shapes]
        self.num_moves = self.num_divergent = 0
        self.work_at_start = chains.objective.meter.work

    @property
    def length(self) -> int:
        return int(self._fields[1].shape[1])

    def extend(self, length: int) -> None:
        """If the budget ends first, it keeps what it has."""
        chains, spacing, parts = self._chains, self._spacing, [self._fields]
        moves = min(_MOVES_AT_ONCE, _ENTRIES_AT_ONCE // (chains.count * chains.dim))
        at_once = max(moves // spacing, 1)
        try:
            for done in range(self.length, length, at_once):
                trace = chains.run(spacing * min(length - done, at_once))
                self.num_moves += trace.values.shape[1]
                self.num_divergent += int(trace.is_divergent.sum())
                fields = trace.z, trace.values, trace.gradients[..., : self._width]
                parts.append([field[:, spacing - 1 :: spacing].copy() for field in fields])
        finally:
            self._fields = [np.concatenate(field, axis=1) for field in zip(*parts, strict=True)]

    def thin(self) -> None:
        self._fields = [field[:, (self.length + 1) % 2 :: 2] for field in self._fields]
        self._spacing *= 2

    def drop_first_half(self) -> None:
        self._fields = [field[:, self.length // 2 :] for field in self._fields]

    def so_far(self, unit: int) -> Sampled:
        """In a whole number of `unit`s."""
        z, values, gradients = (field[:, self.length % unit :] for field in self._fields)
        if not values.size:
            return Sampled(z, values, gradients)
        points, space = z.reshape(values.size, -1), self._chains.objective.space
        # In the natural space, where the chains' coordinates are the whole of one.
        columns = as_columns(space.constrain(points)[0]) if isinstance(space, Space) else points
        ess = float(replicate_ess(np.full(len(points), 1 / len(points)), columns, NUM_BLOCKS))
        is_frozen = (z == z[:, :1]).all(axis=(0, 1))  # which would pass for perfect precision
        share = self.num_divergent / (self._chains.count * self.num_moves)
        blocks = z.reshape(NUM_BLOCKS, -1, z.shape[2])
        spreads = np.where(is_frozen, np.inf, blocks.mean(axis=1).std(axis=0) / points.std(axis=0))
        ess, worst = 0.0 if is_frozen.any() else ess, np.argmax(spreads)
        return Sampled(z, values, gradients, ess, None, share, int(worst))


def _separation(found: Sampled) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate, whether some chains are far apart, and whether each agrees with itself.

    The density counts as one, since modes may differ in their width alone.
    """
    z = np.dstack([found.z, found.values])
    segments = np.stack([part.mean(axis=1) for part in np.array_split(z, _SEGMENTS, axis=1)])
    between = np.ptp(segments.mean(axis=0), axis=0)
    within = z.std(axis=1).max(axis=0)
    is_settled = segments.std(axis=0).max(axis=0) < policy.SETTLED_SPREAD * within
    return between > policy.SEPARATE_REGIONS * within, is_settled


def _is_drifting(z: np.ndarray) -> bool:
    """Between the first and the last quarters, in blocks that pair off within each chain."""
    unit = NUM_BLOCKS // len(z)
    quarter, dim = z.shape[1] // 4 // unit * unit, z.shape[2]
    first, last = z[:, :quarter].reshape(-1, dim), z[:, -quarter:].reshape(-1, dim)
    drift = drift_between(first, last, np.full(len(last), 1 / len(last)), NUM_BLOCKS)
    return not drift < drift_limit(NUM_BLOCKS, dim)
