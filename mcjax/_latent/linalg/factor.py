"""Sparse factorisations H = L·D·Lᵀ for a batch of matrices with one pattern, on either engine.

A `FactorSchedule` lists every multiplication, so blocks, bands, nested and crossed factors and
general graphs all take the same few operations. Its dense core goes to LAPACK.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.linalg import solve_triangular

from mcjax._engine.arrays import Array, cholesky, invert_lower, matmul, namespace
from mcjax._engine.backend import is_cpu
from mcjax._engine.sparse import Sparse, take
from mcjax._latent.linalg.schedule import FactorSchedule, eliminated, substituted

_LARGE_CORE = 48  # from here on LAPACK's substitution repays the import of scipy.linalg


class Factor(NamedTuple):
    """The map T from white coordinates, with T·Tᵀ = H⁻¹. Every array ends in the batch.

    In `lower` and `core` that axis may have length 1, if the whole batch shares L.
    """

    lower: Array  # (links, batch), of L
    scales: Array  # (n, batch): D^(−1/2)
    core: Array  # (m, m, batch): the rest of L
    directions: Array  # (rank, n, batch): orthonormal, where a low rank changes the widths
    stretches: Array  # (rank, batch): by this much, less one
    log_volume: Array  # (batch,): log det T
    is_concave: Array  # (batch,): whether every pivot was positive as it stood

    def emptied(self) -> "Factor":
        """With only its last two fields."""
        lower, scales, core, directions, stretches = (part[:0] for part in self[:5])
        return Factor(lower, scales, core, directions, stretches, *self[5:])


def factorise(schedule: FactorSchedule, entries: Array, basis: Array, coupling: Array) -> Factor:
    """Of `entries` plus the low rank Uᵀ·C·U, for `basis` U (rank, n, batch) and `coupling` C.

    A pivot that is negative, or lost in the rounding of `entries`, is replaced, so that the result
    is a Gaussian. NumPy overwrites the entries.
    """
    size, num_sparse = len(schedule.order), len(schedule.order) - len(schedule.core)
    xp, precision = namespace(entries), np.finfo(entries.dtype)
    least = 4 * precision.eps * xp.abs(entries[:size]) + precision.tiny**0.5
    entries, lower = eliminated(schedule, entries, least)
    pivots = xp.maximum(xp.abs(entries[:num_sparse]), least[:num_sparse])
    roots, core = xp.sqrt(pivots), take(entries, schedule.core)
    if core.size:
        core = _for_each(cholesky, core)
        roots = xp.concatenate([roots, xp.diagonal(core).T])
        core = core / roots[None, num_sparse:]
    log_volume = -xp.log(roots).sum(axis=0)
    is_concave = (entries[:num_sparse] > least[:num_sparse]).all(axis=0) & xp.isfinite(log_volume)
    factor = Factor(lower, 1 / roots, core, basis[:0], basis[:0, 0], log_volume, is_concave)
    return _with_low_rank(schedule, factor, basis, coupling) if len(basis) else factor


def whiten(schedule: FactorSchedule, factor: Factor, gradient: Array) -> Array:
    """Tᵀ·g: a gradient (n, batch) in white coordinates."""
    x = take(gradient, schedule.order).astype(factor.scales.dtype)
    x = substituted(schedule.steps, factor.lower, x, is_transposed=False)
    return _stretch(factor, factor.scales * _solve_core(factor.core, x, is_transposed=False))


def colour(schedule: FactorSchedule, factor: Factor, white: Array) -> Array:
    """T·ε: the offset from the mean (n, batch) at white coordinates."""
    x = _solve_core(factor.core, factor.scales * _stretch(factor, white), is_transposed=True)
    return take(substituted(schedule.steps, factor.lower, x, is_transposed=True), schedule.places)


def standardise(schedule: FactorSchedule, factor: Factor, offset: Array) -> Array:
    """T⁻¹·x, the inverse of `colour`, for a factor with no part of low rank."""
    xp, x = namespace(factor.scales, offset), take(offset, schedule.order)
    sparse, core = xp.split(x, [len(x) - len(factor.core)])
    products = xp.concatenate([sparse, (factor.core * core[:, None]).sum(axis=0)])
    links = factor.lower * take(x, schedule.rows)
    return Sparse.picking(schedule.pivots).add_transposed(products, links) / factor.scales


def log_det_slopes(schedule: FactorSchedule, factor: Factor) -> np.ndarray:
    """The derivative of log det H in each of its entries: H⁻¹ there, doubled off the diagonal.

    It is the factorisation run backwards, which gives the recursion of Takahashi, Fagan and Chen
    (1973). On the host, for a factor with no part of low rank.
    """
    lower, scales, core = (np.asarray(part, np.float64) for part in factor[:3])
    size, width, num_core = *scales.shape, len(core)
    slopes = np.zeros((schedule.num_entries, width))
    slopes[: size - num_core] = scales[: size - num_core] ** 2
    if num_core:
        core = np.moveaxis(core / scales[None, -num_core:], -1, 0)
        is_usable = np.isfinite(core).all(axis=(1, 2), keepdims=True)
        inverse = invert_lower(np.where(is_usable, core, np.eye(num_core)))
        products = np.where(is_usable, inverse.mT @ inverse, np.nan).reshape(width, -1)
        Sparse.picking(np.ravel(schedule.core)).add_transposed(slopes, products.T)
    for level in reversed(schedule.levels):
        links, pivots, (first, second, changed) = level.links, level.pivots, level.updates
        pulls, own = changed.times(slopes), lower[links]
        for changed_link, other in ((first, second), (second, first)):
            Sparse.picking(size + links.start + changed_link).add_transposed(
                slopes, pulls * own[other]
            )
        Sparse.picking(pivots[first], -1.0).add_transposed(slopes, pulls * own[first] * own[second])
    return slopes


def _solve_core(core: Array, x: Array, is_transposed: bool) -> Array:
    """In the last rows of x, which NumPy overwrites."""
    if not core.size:
        return x
    xp, first = namespace(core, x), len(x) - len(core)
    options: dict = {"trans": int(is_transposed), "lower": True, "unit_diagonal": True}
    if xp is not np:
        solve = functools.partial(solve_triangular, **options)
        return xp.concatenate([x[:first], _with_cores(solve, core, x[first:])])
    if len(core) >= _LARGE_CORE:
        from scipy import linalg

        solve = functools.partial(linalg.solve_triangular, **options, check_finite=False)
        x[first:] = _with_cores(solve, core, x[first:])
        return x
    if core.shape[-1] == 1 and np.isfinite(core).all():
        inverse = invert_lower(core[..., 0])
        x[first:] = (inverse.T if is_transposed else inverse) @ x[first:]
        return x
    matrix, rows = (
        (core.swapaxes(0, 1)[::-1, ::-1], x[first:][::-1]) if is_transposed else (core, x[first:])
    )
    for i in range(1, len(core)):
        rows[i] -= np.einsum("jb,jb->b", matrix[i, :i], rows[:i])
    return x


def _with_cores(solve: Callable[[Array, Array], Array], core: Array, x: Array) -> Array:
    if core.shape[-1] == 1:
        return solve(core[..., 0], x)
    if namespace(core, x) is np:
        return np.transpose([solve(core[..., i], x[:, i]) for i in range(x.shape[1])])
    return _for_each(solve, core, x)


def _with_low_rank(
    schedule: FactorSchedule, factor: Factor, basis: Array, coupling: Array
) -> Factor:
    """In white coordinates the matrix is I + Wᵀ·C·W, whose root differs from I on the span of W."""
    xp = namespace(factor.scales)

    def diagonalise(white: Array, coupling: Array) -> tuple[Array, Array]:
        span, triangle = xp.linalg.qr(white.mT)
        extra, axes = xp.linalg.eigh(matmul(matmul(triangle, coupling), triangle.mT))
        return matmul(span, axes).mT, 1 + extra

    white = jax.lax.map(lambda vector: whiten(schedule, factor, vector), basis)
    directions, curvatures = _for_each(diagonalise, white, coupling)
    widths = xp.maximum(xp.abs(curvatures), 4 * np.finfo(basis.dtype).eps) ** -0.5
    return factor._replace(
        directions=directions,
        stretches=widths - 1,
        log_volume=factor.log_volume + xp.log(widths).sum(axis=0),
        is_concave=factor.is_concave & (curvatures > 0).all(axis=0),
    )


def _stretch(factor: Factor, white: Array) -> Array:
    if not len(factor.directions):
        return white
    amounts = factor.stretches * (factor.directions * white[None]).sum(axis=1)
    return white + (amounts[:, None] * factor.directions).sum(axis=0)


def _for_each(function: Callable[..., Array | tuple], *batch: Array) -> Any:
    """On a CPU one by one, since batched calls of LAPACK can deadlock where it has few cores."""
    xp = namespace(*batch)
    leading = [xp.moveaxis(array, -1, 0) for array in batch]
    if xp is np:
        results = function(*leading)
    elif is_cpu():
        results = jax.lax.map(lambda one: function(*one), leading)
    else:
        results = jax.vmap(function)(*leading)
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), results)
