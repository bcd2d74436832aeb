"""The `Fingerprint` of a regression."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._core import tables
from mcjax._engine.arrays import Array, is_traced
from mcjax._results.fingerprint import Fingerprint, Responses, checksum, reading
from mcjax.glm._families import Bernoulli, Binomial, Family
from mcjax.glm._tables import Table


class Reading(NamedTuple):
    """All but the family that decides what a draw says about a row. Lists may be nested."""

    response: Any
    terms: Sequence[Any]
    levels: Sequence[Any]
    landmarks: np.ndarray | None


def fingerprint(
    responses: Table, family: Family, weights: np.ndarray | None, how: Reading
) -> Fingerprint | None:
    if is_traced(responses.values):
        return None
    y, index = responses.values[:, 0], tables.row_labels(responses.source)
    labels = b"" if index is None else np.sort(np.asarray(index.to_flat_index(), str)).tobytes()
    weights = None if weights is None or (weights == 1).all() else weights
    trials = np.ones(len(y)) if isinstance(family, Bernoulli) else None
    trials = np.asarray(family.trials) if isinstance(family, Binomial) else trials
    fitted = Responses(
        len(y),
        _in_order(y),
        _in_any_order(y),
        checksum(labels),
        family.is_density,
        0 if weights is None else _in_order(weights),
        0 if weights is None else _in_any_order(y, weights),
        0 if trials is None else _in_any_order(y, trials),
    )
    aspects = map(json.dumps, (how.response, how.terms, how.levels))
    return Fingerprint(np.array(fitted, np.int32), reading([family.name, *aspects], how.landmarks))


@np.errstate(over="ignore")
def _rounded(values: Array) -> np.ndarray:
    return np.asarray(values, np.float32) + 0.0  # one precision, and one zero


def _in_order(values: Array) -> int:
    return checksum(_rounded(values).tobytes())


def _in_any_order(*columns: Array) -> int:
    table = np.stack(list(map(_rounded, columns)))
    return checksum(table[:, np.lexsort(table)].tobytes())
