"""A Gaussian likelihood as a quadratic form, so that no draw needs a pass over the rows."""

import numpy as np
from scipy import sparse

from mcjax._engine.arrays import Array, namespace
from mcjax._structured.declaration import Entries, Form, Globals
from mcjax._structured.passes import Rows
from mcjax._structured.pattern import Pattern
from mcjax._structured.tiles import Tile

# The form is a difference of sums of squares, and loses the digits by which they exceed the
# residual one. These bounds keep that under a thousandth of a nat for a million rows.
_LEAST_RESIDUAL_SHARE, _MOST_KNOWN_SQUARES = 1e-6, 1e12
_MOST_ITERATIONS, _STALLED = 100, 1e-3  # of conjugate gradients, and a share of the residual


def cross_products(rows: Rows, every: Tile, pattern: Pattern, size: int, noise: str) -> Form | None:
    """c − N log σ − ½ (Zu − y)ᵀW(Zu − y) / σ², or `None` if the fit is too close for that.

    σ is the leaf `noise`; with "" it is 1, since W holds the known precisions.
    """
    unit, (design,) = {noise: np.ones(1)} if noise else {}, every.designs
    counts = np.ones(len(every)) if every.counts is None else every.counts[:, 0]
    best, at_zero = every.likelihood.responses[None], design.offset.T
    pulls = every.likelihood.slopes([at_zero], unit, [0]).first[0]
    squares = float(counts @ (pulls * (best - at_zero))[0])
    constant, count = counts @ every.likelihood.terms([best], unit)[0], counts.sum() * bool(noise)
    _, _, moments, gram = (
        x[..., 0] for x in rows("hessian", np.zeros((0, 1)), unit, np.zeros((size, 1)))
    )
    if not noise and squares > _MOST_KNOWN_SQUARES:
        return None
    if (
        noise
        and counts.sum() > size
        and _fits_closely(pattern, np.asarray(gram), np.asarray(moments), squares)
    ):
        return None

    def weights(given: Globals) -> tuple[Array, Array]:
        sd = given[noise] if noise else np.ones(1)
        return sd[:, None] ** -2.0, constant - count * namespace(sd).log(sd)

    parts = (pattern.rows, pattern.columns, gram, 0), (np.arange(size), -1, -moments, 0)
    return Form(Entries.of(*parts, (-1, -1, squares, 0)), weights)


def _fits_closely(pattern: Pattern, gram: np.ndarray, moments: np.ndarray, squares: float) -> bool:
    """Whether least squares, by conjugate gradients, leaves next to nothing."""
    diagonal, size = gram[: len(moments)], len(moments)
    lower = sparse.csr_array((gram, (pattern.rows, pattern.columns)), (size, size))
    upper, inverse = lower.T, 1 / np.where(diagonal > 0, diagonal, np.inf)
    left, pull, direction = squares, moments, inverse * moments
    for _ in range(_MOST_ITERATIONS):
        response = lower @ direction + upper @ direction - diagonal * direction
        length = pull @ (inverse * pull)
        if not (bend := direction @ response) > 0:
            break
        left, pull = left - (gain := length**2 / bend), pull - length / bend * response
        if left < _LEAST_RESIDUAL_SHARE * squares or gain < _STALLED * left:
            break
        direction = inverse * pull + pull @ (inverse * pull) / length * direction
    return not left > _LEAST_RESIDUAL_SHARE * squares
