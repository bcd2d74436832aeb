"""Many records as arrays for one compiled loop, worked out once and on the host.

A record's likelihood is a product over its *links*: a gap, and then what is seen at the end of
it. The product falls into independent *pieces* wherever the whole state is known, and equal
pieces are computed once.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from mcjax.ctbn._evidence.schedule import UNKNOWN, Schedule
from mcjax.ctbn._model.network import Network, joint_states

# The longest gap has at least 2^this steps, and no rate may outrun a step.
_FEWEST_DOUBLINGS = 60
_MOST_EXTRA_DOUBLINGS = 56  # for much shorter gaps; more would overflow derivatives in float32
_GAP_BITS = {np.dtype(np.float32): 24, np.dtype(np.float64): 44}  # kept of each gap


class Link(NamedTuple):
    """A gap and its end. Sets of joint states are given by their numbers in `Pieces`."""

    gap: float
    confinement: int
    before: int
    jumper: int
    after: int


class Piece(NamedTuple):
    """A stretch of a record."""

    record: int
    start: int  # the set of states in which it begins
    uses_initial: bool  # or else that is one known state
    links: tuple[Link, ...]


class Pieces(NamedTuple):
    """Records over S joint states."""

    seen: list[Piece]
    given: list[Piece]  # whose probability is divided out
    masks: np.ndarray  # (sets, S): the sets of states at an instant; the first has them all
    confinements: np.ndarray  # (C, S): those allowed throughout a gap


class Slot(NamedTuple):
    """Links side by side, one in each of W columns; or a table of such rows."""

    piece: np.ndarray  # (W,)
    opens: np.ndarray  # (W,): whether the piece begins here
    gap: np.ndarray  # (W,)
    bits: np.ndarray  # (K, W): the K highest binary digits of the gap in steps, the lowest first
    confinement: np.ndarray  # (W,)
    before: np.ndarray  # (S, W)
    jumper: np.ndarray | None  # (W,); None if no jump is ever seen
    after: np.ndarray | None  # (S, W)


class PackedPieces(NamedTuple):
    """Distinct pieces, laid end to end in columns."""

    slots: Slot
    owners: np.ndarray  # (pieces,): the record whose numbers each takes
    starts: np.ndarray  # (pieces, S)
    uses_initial: np.ndarray  # (pieces,)
    ends: np.ndarray  # (pieces,): the flat index of the last slot of each
    terms: np.ndarray  # (2, terms): a piece, and its record, plus all the records if it is given
    step: np.ndarray
    confinements: np.ndarray | None  # None if no gap has any


def as_pieces(model: Network, schedules: list[Schedule], given_until: list[float]) -> Pieces:
    """`given_until` has, for each record, the time up to which it is conditioned on, or NaN."""
    states = joint_states(model)
    variables = np.arange(len(states))[:, None]
    masks: dict[bytes, int] = {np.ones(states.shape[1], bool).tobytes(): 0}
    confinements: dict[bytes, int] = {}

    def numbered(known: dict[bytes, int], table: np.ndarray) -> list[int]:
        allowed = np.logical_and.reduce(table[:, variables, states], axis=1)
        return [known.setdefault(row.tobytes(), len(known)) for row in allowed]

    seen, given = [], []
    for r, (schedule, last_given) in enumerate(zip(schedules, given_until, strict=True)):
        times, during = schedule.times, numbered(confinements, schedule.during)
        before, after = numbered(masks, schedule.before), numbered(masks, schedule.after)
        num_left = schedule.after[:, variables, states].all(axis=1).sum(axis=1)
        opening, links = (r, after[0], True), []
        for b, time in enumerate(times):
            if b > 0:
                gap, jumper = time - times[b - 1], schedule.jumper[b]
                links.append(Link(gap, during[b - 1], before[b], jumper, after[b]))
            is_known = num_left[b] == 1 and not time < last_given
            # A piece that ends where the given part does would only cancel, and might be 0 / 0.
            cancels = is_known and time == last_given
            if time == last_given and not cancels:
                given.append(Piece(*opening, tuple(links)))
            if (is_known or time == times[-1]) and not cancels:
                seen.append(Piece(*opening, tuple(links)))
            if is_known:
                opening, links = (r, after[b], False), []
    tables = (
        np.array([np.frombuffer(key, bool) for key in known or masks])
        for known in (masks, confinements)
    )
    return Pieces(seen, given, *tables)


def lay_out(
    pieces: Pieces, num_records: int, has_own_rates: bool, has_own_initial: bool, dtype: np.dtype
) -> tuple[PackedPieces, int]:
    """The layout, and how many doublings of a step span the longest gap."""
    distinct, terms = {Piece(0, 0, False, ()): 0}, []  # never empty
    for offset, part in (0, pieces.seen), (num_records, pieces.given):
        for piece in part:
            is_own = has_own_rates or (has_own_initial and piece.uses_initial)
            key = piece if is_own else piece._replace(record=0)
            terms.append((distinct.setdefault(key, len(distinct)), offset + piece.record))
    idle = Link(0.0, 0, 0, UNKNOWN, 0)
    rows = [piece.links or (idle,) for piece in distinct]
    lengths = np.array([len(row) for row in rows])
    places, columns, shape = _packed(lengths)
    links, piece_in = np.full((*shape, len(idle)), idle), np.zeros(shape, np.int32)
    for p, row in enumerate(rows):
        span = slice(places[p], places[p] + len(row)), columns[p]
        links[span], piece_in[span] = row, p
    opens = np.zeros(shape, bool)
    opens[places, columns] = True

    gaps = links[..., 0]
    confinement, before, jumper, after = links[..., 1:].astype(np.int32).transpose(2, 0, 1)
    bits, step, doublings = _in_binary(gaps, _GAP_BITS[dtype])
    before, after = (pieces.masks[numbers].swapaxes(1, 2) for numbers in (before, after))
    jumps = (jumper, after) if (jumper != UNKNOWN).any() else (None, None)
    owners, starts, uses_initial = np.array([piece[:3] for piece in distinct], np.int32).T
    layout = PackedPieces(
        Slot(piece_in, opens, gaps.astype(dtype), bits, confinement, before, *jumps),
        owners,
        pieces.masks[starts],
        uses_initial > 0,
        ((places + lengths - 1) * shape[1] + columns).astype(np.int32),
        np.array(terms, np.int32).reshape(-1, 2).T,
        np.array(step, dtype),
        None if pieces.confinements.all() else pieces.confinements,
    )
    return layout, doublings


def _in_binary(gaps: np.ndarray, kept: int) -> tuple[np.ndarray, float, int]:
    """The digits (rows, K, W) of gaps (rows, W), the step, and how many digits it takes."""
    fractions, exponents = np.frexp(gaps)
    present = exponents[gaps > 0] if gaps.any() else np.zeros(1, int)
    longest, span = int(present.max()), int(np.ptp(present))
    num_used = kept + min(span, _MOST_EXTRA_DOUBLINGS)
    digits = np.minimum(np.round(np.ldexp(fractions, kept)), 2**kept - 1)
    units = np.ceil(np.ldexp(digits, exponents - longest + num_used - kept))
    bits = np.floor(np.ldexp(units[:, None], -np.arange(num_used)[:, None])) % 2 == 1
    doublings = max(_FEWEST_DOUBLINGS, num_used)
    return bits, math.ldexp(1.0, longest - doublings), doublings


def _packed(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """Each piece's first row and its column. Short ones share a column, to save padding."""
    width = -(-lengths.sum() // lengths.max())
    free, places = [(0, column) for column in range(width)], np.zeros((2, len(lengths)), int)
    for p in np.argsort(-lengths, kind="stable"):
        places[:, p] = start, column = free[0]
        heapq.heapreplace(free, (start + lengths[p], column))
    return places[0], places[1], (max(free)[0], width)
