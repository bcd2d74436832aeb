"""Which data lose something that matters when they are stored in float32.

Rounding is harmless to most data. It is not to values that lie close together and far from zero,
such as time stamps, since a model will subtract them and keep only the digits that were lost. So
the error of rounding is compared with the gaps between values. That is a quick screen, on a few
rows; `_results/input_checks.py` measures the effect on the posterior of what it finds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from mcjax._engine.arrays import Array, float_dtype
from mcjax._engine.records import record, static

# Errors of rounding, as shares of the typical gap between values.
AT_RISK = 1e-3  # below it, data would have to be fitted to better than 1% of a gap to notice
SEVERE = 0.1  # above it, neighbouring values merge
_RELATIVE_ERROR = 2.0**-25  # of a typical rounding to float32
_LEAST_RELATIVE_GAP = 1e-14  # less is float64's own rounding of values that are meant to be equal
_END_ROWS = 128  # examined at each end of each axis
_MOST_PAIRED = 16  # columns, those with the largest values
_LARGEST_EXACT_INTEGER = 2**24


@record
class Rounded:
    """An array in the working precision, and what must be added to it to give the original."""

    value: Array
    remainder: Array
    is_at_risk: bool = static()
    is_severe: bool = static()


class RoundingRisk(NamedTuple):
    """What is known, before any draw is made, about the rounding of a target's data."""

    followed_by_remainder: tuple[int, ...] = ()  # places among the data's leaves
    at_risk: tuple[str, ...] = ()  # names
    severe: tuple[str, ...] = ()


def survey_data(args: tuple) -> tuple[tuple[str, ...], RoundingRisk]:
    """The name of each leaf of stored arguments, and the risk that they run."""
    names: list[str] = []
    rounded: dict[int, Rounded] = {}
    for path, node in jax.tree.leaves_with_path(args, lambda node: isinstance(node, Rounded)):
        if isinstance(node, Rounded):
            rounded[len(names)] = node
        names += [f"args{jax.tree_util.keystr(path)}"] * (1 + isinstance(node, Rounded))
    at_risk = tuple(names[i] for i, node in rounded.items() if node.is_at_risk)
    severe = tuple(names[i] for i, node in rounded.items() if node.is_severe)
    return tuple(names), RoundingRisk(tuple(rounded), at_risk, severe)


def with_remainders(arrays: Sequence[Array]) -> list[Array | Rounded]:
    """The arrays as they are, or, if any is at risk, each that float32 cannot hold as `Rounded`."""
    shares = coarseness(arrays)
    if not any(share > AT_RISK for share in shares):
        return list(arrays)
    return [_split(array, share) for array, share in zip(arrays, shares, strict=True)]


def coarseness(arrays: Sequence[Array]) -> list[float]:
    """For each array, its error in the working precision as a share of the gaps that it resolves.

    Those are the gaps within a column, within a row, and between columns of one length, as from
    the start of an interval to its end. Only NumPy arrays still have digits to lose.
    """
    shares: list[float] = [0.0] * len(arrays)
    if float_dtype() == np.float64:
        return shares
    columns: dict[int, list[tuple[int, np.ndarray, bool]]] = {}  # by length
    with np.errstate(all="ignore"):
        for i, array in enumerate(arrays):
            if not _may_be_rounded(array):
                continue
            values = _corners(np.asarray(array)).astype(np.float64)
            inexact = abs(values - values.astype(np.float32)) > 0
            shares[i] = max(_share_of_gaps(values, inexact), _share_of_gaps(values.T, inexact.T))
            largest = np.argsort(-abs(values[-1]))[:_MOST_PAIRED]
            alike = columns.setdefault(len(values), [])
            alike += [(i, values[:, j], bool(inexact[:, j].any())) for j in largest]
        for alike in filter(lambda alike: len(alike) > 1, columns.values()):
            alike = sorted(alike, key=lambda column: -abs(column[1][-1]))[:_MOST_PAIRED]
            owners, parts, are_inexact = zip(*alike, strict=True)
            first, second = np.nonzero(np.tri(len(alike), k=-1, dtype=bool))
            values = np.stack(parts, axis=1)
            pairs = _typical_share(values[:, first], abs(values[:, first] - values[:, second]))
            for k in np.flatnonzero(pairs > AT_RISK):
                for j in filter(are_inexact.__getitem__, (first[k], second[k])):
                    shares[owners[j]] = max(shares[owners[j]], float(pairs[k]))
    return shares


def guess_remainder(array: Array) -> np.ndarray | None:
    """What an array that arrived in float32 may have lost, if that is severe.

    It is drawn at random. Values whose last bit is never set, such as years, are taken as exact.
    """
    if array.dtype != np.float32 or array.size < 2:
        return None
    values = np.asarray(array)
    sample = _corners(values)
    with np.errstate(all="ignore"):
        if not _share_of_gaps(sample, sample.view(np.int32) % 2 == 1) > SEVERE:
            return None
        offsets = np.random.default_rng(0).uniform(-0.5, 0.5, values.shape)
        return np.nan_to_num(offsets * np.spacing(values))


def _may_be_rounded(array: Array) -> bool:
    if isinstance(array, jax.Array) or array.size == 0:
        return False
    if array.dtype.kind in "iu":  # which a density turns into floats at the first decimal point
        return bool(array.max() > _LARGEST_EXACT_INTEGER or array.min() < -_LARGEST_EXACT_INTEGER)
    return array.dtype.kind == "f" and array.dtype.itemsize > 4


def _split(array: Array, share: float) -> Array | Rounded:
    if not _may_be_rounded(array):
        return array
    if array.dtype.kind in "iu":  # exact as they are stored, and perhaps as they are used
        return Rounded(array, np.zeros(array.shape), True, False) if share > AT_RISK else array
    with np.errstate(all="ignore"):
        remainder = np.nan_to_num(array - array.astype(np.float32), posinf=0.0, neginf=0.0)
    if not remainder.any():
        return array
    return Rounded(array, np.asarray(remainder), share > AT_RISK, share > SEVERE)


def _corners(array: np.ndarray) -> np.ndarray:
    """The first and last few entries along each axis, as a matrix."""
    matrix = np.atleast_1d(array)
    matrix = matrix.reshape(len(matrix), -1)
    for axis, size in enumerate(matrix.shape):
        if size > 2 * _END_ROWS:
            matrix = matrix.take(np.arange(-_END_ROWS, _END_ROWS), axis)
    return matrix


def _share_of_gaps(values: np.ndarray, inexact: np.ndarray) -> float:
    """The worst over the columns that have an inexact entry."""
    if len(values) < 2:
        return 0.0
    ordered = np.sort(values[:, inexact.any(axis=0)], axis=0)
    return float(_typical_share(ordered[1:], ordered[1:] - ordered[:-1]).max(initial=0.0))


def _typical_share(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """For each column, the upper quartile of a value's error over the gap beside it, ties apart."""
    shares = _RELATIVE_ERROR * abs(values) / gaps
    is_gap = shares < _RELATIVE_ERROR / _LEAST_RELATIVE_GAP
    descending = -np.sort(np.where(is_gap, -shares, 0.0), axis=0)
    return descending[is_gap.sum(axis=0) // 4, np.arange(gaps.shape[1])]
