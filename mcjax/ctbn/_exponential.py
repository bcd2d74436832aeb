"""The action of a matrix exponential, accurate in every entry.

Evidence often selects a tiny entry of exp(QΔ), such as three jumps in a millisecond, which
general-purpose routines get right only relative to the largest. Shifting the diagonal
(uniformisation) makes every term of the series non-negative, so that nothing cancels.
"""

import math
from typing import Any, TypeAlias

import numpy as np

Sparse: TypeAlias = Any  # a scipy.sparse array, which is imported only when needed

_JUMPS_PER_PIECE = 64.0  # keeps the terms of a series far from overflow
_MOST_TERMS = 1000  # by when they have underflowed


def propagate(vector: np.ndarray, generator: Sparse, duration: float) -> tuple[np.ndarray, float]:
    """`vector @ expm(generator * duration)`, scaled to sum to one, and the log of the scale."""
    from scipy import sparse

    size, rate = len(vector), max(-generator.diagonal().min(), 0.0)
    shifted = (generator + rate * sparse.eye_array(size)).T.tocsr()
    pieces = max(1, math.ceil(rate * duration / _JUMPS_PER_PIECE))
    squarings = math.ceil(math.log2(max(rate * duration, 1.0)))
    vector, log_scale = normalized(vector)
    # Rough costs. Stepping grows with the duration, and squaring only with its logarithm.
    if pieces * 200 * (shifted.nnz + 10_000) > 30 * shifted.nnz * size + squarings * size**3 / 20:
        step = duration / 2**squarings
        matrix, row_scales = normalized(_series(shifted * step, np.eye(size)).T)
        row_scales = row_scales - rate * step
        for _ in range(squarings):
            matrix, gained = _times_scaled_rows(matrix, matrix, row_scales)
            row_scales = row_scales + gained
        vector, gained = _times_scaled_rows(vector, matrix, row_scales)
        return vector, log_scale + gained
    for _ in range(pieces):
        vector, gained = normalized(_series(shifted * (duration / pieces), vector))
        log_scale += gained - rate * duration / pieces
    return vector, log_scale


@np.errstate(divide="ignore")
def normalized(rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """Rows scaled to sum to one, unless they are zero, and the logs of their sums."""
    totals = rows.sum(axis=-1)
    return rows / np.where(totals > 0, totals, 1.0)[..., None], np.log(totals)


def _series(matrix: Sparse, columns: np.ndarray) -> np.ndarray:
    total, term = columns.copy(), columns
    for order in range(1, _MOST_TERMS):
        term = matrix @ term / order
        total += term
        if (term <= 1e-17 * total).all():
            break
    return total


@np.errstate(divide="ignore")
def _times_scaled_rows(
    left: np.ndarray, right: np.ndarray, log_scales: np.ndarray
) -> tuple[np.ndarray, Any]:
    """`normalized(left @ diag(exp(log_scales)) @ right)`, where the scales may underflow."""
    logs = np.log(left) + log_scales
    peaks = np.nan_to_num(logs.max(axis=-1), neginf=0.0)
    product, log_totals = normalized(np.exp(logs - peaks[..., None]) @ right)
    return product, log_totals + peaks
