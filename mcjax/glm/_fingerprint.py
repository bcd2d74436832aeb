"""The `Fingerprint` of a regression."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._core import tables
from mcjax._engine.arrays import Array, is_traced
from mcjax._results.fingerprint import MIXED, Fingerprint, Responses, checksum, reading
from mcjax.glm._model.likelihood import Likelihood


class Reading(NamedTuple):
    """All but the family that decides what a draw says about a row. Lists may be nested."""

    response: Any
    terms: Sequence[Any]
    levels: Sequence[Any]
    landmarks: np.ndarray | None


def fingerprint(
    y: Array, source: Any, likelihood: Likelihood, weights: np.ndarray | None, how: Reading
) -> Fingerprint | None:
    """`source` is what the user passed, for its row labels."""
    if is_traced(y):
        return None
    family, index, ranges = likelihood.family, tables.row_labels(source), likelihood.censoring
    labels = b"" if index is None else np.sort(np.asarray(index.to_flat_index(), str)).tobytes()
    weights = None if weights is None or (weights == 1).all() else weights
    trials = np.ones(len(y)) if family._reads == "classes" else likelihood.known.get("trials")
    has_atom = family._has_mass_at_zero and bool((y == 0).any())
    fitted = Responses(
        len(y),
        _in_order(y),
        _in_any_order(y),
        checksum(labels),
        MIXED if has_atom else family.is_density,
        0 if weights is None else _in_order(weights),
        0 if weights is None else _in_any_order(y, weights),
        0 if trials is None else _in_any_order(y, trials),
        0 if ranges is None else _in_any_order(y, *ranges.outline),
    )
    link = "" if family.link.name == family.links[0] else f" with {family.link.name}"
    aspects = family.name + link, *map(json.dumps, (how.response, how.terms, how.levels))
    return Fingerprint(np.array(fitted, np.int32), reading(aspects, how.landmarks))


@np.errstate(over="ignore")
def _rounded(values: Array) -> np.ndarray:
    return np.asarray(values, np.float32) + 0.0  # one precision, and one zero


def _in_order(values: Array) -> int:
    return checksum(_rounded(values).tobytes())


def _in_any_order(*columns: Array) -> int:
    table = np.stack(list(map(_rounded, columns)))
    return checksum(table[:, np.lexsort(table)].tobytes())
