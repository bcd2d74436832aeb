"""Checksums by which a regression's posterior remembers its data, and how it is to be read.

Stored files hold them, so entries are only ever added, at the end of `Responses`, and a change in
how a reading is made must raise `READING_VERSION`. Older files then work unchecked.
"""

import itertools
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, is_traced

READING_VERSION = 1
MIXED = 2  # as `is_density`: probabilities for the zeros, and densities for the rest
_MODULUS = 2**24  # so that float32 holds every entry exactly
_STEP = 2.0**-14  # in sds: far above the rounding of data, and far below any posterior's width
_ASPECTS = ("another family", "another response", "other terms or offsets", "other levels")
_OTHER_LANDMARKS = "another basis or known noise, or a transform that learned from other rows"
_MEASURES = ("probabilities", "densities of the response", "probabilities for the zeros alone")
_SAME_ROWS = "Fit every model to the same rows of one response, on one scale."


class Fingerprint(NamedTuple):
    """Two vectors of integers, which are leaves so that new data need no new program."""

    responses: Array  # the fields of `Responses`
    reading: Array  # the version, a checksum for each of the aspects, and the rounded landmarks


class Responses(NamedTuple):
    """What was fitted. A checksum of 0 stands for none, and `None` for what a file cannot tell."""

    num_rows: int
    in_order: int
    in_any_order: int
    row_labels: int
    is_density: int | None = None
    weights_in_order: int | None = None
    weights_in_any_order: int | None = None  # each beside its response
    trials: int | None = None
    censoring: int | None = None


class Difference(NamedTuple):
    finding: str
    advice: str = _SAME_ROWS
    is_certain: bool = False  # that the two measure different things, whatever the rows


def checksum(content: bytes) -> int:
    return zlib.crc32(content) >> 8


def reading(aspects: Sequence[str], landmarks: np.ndarray | None) -> np.ndarray:
    """From texts that spell the family, the response, the terms and the levels.

    `landmarks` are numbers with no unit, which need only agree to within rounding. If they cannot
    be had, the reading is of no version, and so is never checked.
    """
    if landmarks is None:
        return np.zeros(1, np.int32)
    checksums = [checksum(text.encode()) for text in aspects]
    return np.array(
        [READING_VERSION, *checksums, *np.round(landmarks / _STEP) % _MODULUS], np.int32
    )


def other_reading(ours: Array | None, theirs: Array | None) -> str | None:
    """In words, how `theirs` differs: "" if it does not, and `None` if there is no telling."""
    if ours is None or theirs is None or is_traced(ours, theirs):
        return None
    (version, *own), (other_version, *other) = (np.asarray(r).tolist() for r in (ours, theirs))
    if not version == other_version == READING_VERSION:
        return None
    for aspect, first, second in zip(_ASPECTS, own, other, strict=False):
        if first != second:
            return aspect
    is_near = len(own) == len(other) and ((np.subtract(own, other) + 1) % _MODULUS <= 2).all()
    return "" if is_near else _OTHER_LANDMARKS


def other_responses(fingerprints: Mapping[str, Any], *, are_paired: bool) -> Difference | None:
    """The gravest difference between any two. The rows' order matters only if they `are_paired`."""
    known = {
        name: Responses(*np.asarray(given).tolist()[: len(Responses._fields)])
        for name, given in fingerprints.items()
    }
    pairs = itertools.combinations(known.items(), 2)
    found = (_difference(*first, *second, are_paired) for first, second in pairs)
    return max(filter(None, found), key=lambda difference: difference.is_certain, default=None)


def _difference(
    name: str, ours: Responses, other: str, theirs: Responses, are_paired: bool
) -> Difference | None:
    differ = {
        field
        for field, first, second in zip(Responses._fields, ours, theirs, strict=True)
        if first != second and None not in (first, second)
    }
    if "is_density" in differ:
        kinds = sorted(
            [(ours.is_density or 0, name), (theirs.is_density or 0, other)], reverse=True
        )
        finding = " and ".join(f"{which} gives {_MEASURES[kind]}" for kind, which in kinds)
        advice = "A density changes with the response's unit. Compare families of one kind."
        return Difference(finding, advice, is_certain=True)
    if "num_rows" in differ:
        return Difference(
            f"{name} was fitted to {ours.num_rows:,} rows and {other} to {theirs.num_rows:,}"
        )
    if "in_any_order" in differ:
        return Difference(f"{name} and {other} were fitted to different responses")
    if "weights_in_any_order" in differ or (
        "weights_in_order" in differ and "in_order" not in differ
    ):
        finding = f"{name} and {other} were fitted with different weights"
        return Difference(finding, "Give every model the same weights.", is_certain=True)
    if "censoring" in differ:
        finding = f"{name} and {other} take different rows as censored"
        return Difference(finding, "Give every model the same cens(...).", is_certain=True)
    if "trials" in differ and ours.trials and theirs.trials:
        return Difference(f"{name} and {other} were fitted to different numbers of trials")
    if {"in_order", "row_labels"} <= differ and ours.row_labels and theirs.row_labels:
        return Difference(f"{name} and {other} were fitted to rows with different labels")
    if "in_order" in differ and are_paired:
        return Difference(f"{name} and {other} have their rows in different orders")
    return None
