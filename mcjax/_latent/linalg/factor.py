"""Sparse factorisations H = L·D·Lᵀ for a batch of matrices with one pattern, on either engine.

`elimination.py` works out every multiplication beforehand, as lists of updates. One loop
applies any list, a chunk of independent updates at a time, so blocks, bands, nested and crossed
factors and general graphs all compile to the same few operations. What is left when the
elimination has filled in is a dense *core*, which goes to LAPACK.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from mcjax._engine.arrays import Array, cholesky, epsilon, invert_lower, matmul, namespace


class FactorSchedule(NamedTuple):
    """How to factorise a pattern. Variables are numbered in order of elimination, the core last.

    The entries of a matrix are its n diagonals, the rest of its lower triangle, and a spare. A
    list of updates is (chunks, columns, chunk size), and is padded with updates to a spare row.
    """

    order: Array  # (n,): the variable that is eliminated at each place
    places: Array  # (n,): the inverse
    owners: Array  # (entries,): the place of the pivot in each entry's column
    updates: Array  # entry[a] -= entry[b] · entry[c] / pivot[d]
    forward: Array  # x[a] -= L[b] · x[c]
    backward: Array  # the same, for Lᵀ
    core: Array  # (m, m): the entries of the core


class Factor(NamedTuple):
    """The map T from white coordinates, with T·Tᵀ = H⁻¹. Every array ends in the batch."""

    lower: Array  # (entries, batch), of L
    scales: Array  # (n − m, batch): D^(−1/2)
    core: Array  # (m, m, batch): its Cholesky factor
    directions: Array  # (rank, n, batch): orthonormal, where a low rank changes the widths
    stretches: Array  # (rank, batch): by this much, less one
    log_volume: Array  # (batch,): log det T
    is_concave: Array  # (batch,): whether every pivot was positive as it stood


def factorise(schedule: FactorSchedule, entries: Array, basis: Array, coupling: Array) -> Factor:
    """Of `entries` plus the low rank Uᵀ·C·U, for `basis` U (rank, n, batch) and `coupling` C.

    A pivot that is negative, or lost in rounding, is replaced, so that the result is a Gaussian.
    """
    size, num_sparse = len(schedule.order), len(schedule.order) - len(schedule.core)
    xp = namespace(entries)
    least = 4 * epsilon() * xp.abs(entries[:size]) + np.finfo(entries.dtype).tiny ** 0.5

    def update(entries: Array, b: Array, c: Array, d: Array) -> Array:
        pivots = xp.maximum(xp.abs(_take(entries, d)), _take(least, d))
        return _take(entries, b) * (_take(entries, c) / pivots)

    entries = _apply_updates(schedule.updates, update, entries)
    pivots = xp.maximum(xp.abs(entries[:size]), least)
    log_volume = -xp.log(pivots[:num_sparse]).sum(axis=0) / 2
    core = _take(entries, schedule.core)
    if core.size:
        core = _one_by_one(cholesky, core)
        log_volume -= xp.log(xp.diagonal(core)).sum(axis=-1)
    is_concave = (entries[:num_sparse] > least[:num_sparse]).all(axis=0) & xp.isfinite(log_volume)
    lower, scales = entries / _take(pivots, schedule.owners), 1 / xp.sqrt(pivots[:num_sparse])
    factor = Factor(lower, scales, core, basis[:0], basis[:0, 0], log_volume, is_concave)
    return _with_low_rank(schedule, factor, basis, coupling) if len(basis) else factor


def whiten(schedule: FactorSchedule, factor: Factor, gradient: Array) -> Array:
    """Tᵀ·g: a gradient (n, batch) in white coordinates."""
    xp = namespace(gradient)
    x = _substitute(schedule.forward, factor, _take(gradient, schedule.order))
    sparse, core = xp.split(x, [len(factor.scales)])
    core = _solve_core(factor, core, is_transposed=False)
    return _stretch(factor, xp.concatenate([factor.scales * sparse, core]))


def colour(schedule: FactorSchedule, factor: Factor, white: Array) -> Array:
    """T·ε: the offset from the mean (n, batch) at white coordinates."""
    xp = namespace(white)
    sparse, core = xp.split(_stretch(factor, white), [len(factor.scales)])
    x = xp.concatenate([factor.scales * sparse, _solve_core(factor, core, is_transposed=True)])
    return _take(_substitute(schedule.backward, factor, x), schedule.places)


def standardise(schedule: FactorSchedule, factor: Factor, offset: np.ndarray) -> np.ndarray:
    """T⁻¹·x, the inverse of `colour`. On the host, for a factor with no part of low rank."""
    x, lower = offset[schedule.order], np.asarray(factor.lower)
    products = np.array(x, np.float64, order="C")  # Lᵀ·x
    row, entry, column = np.swapaxes(schedule.forward, 0, 1).reshape(3, -1)
    is_real = row < len(x)  # and not padding
    _add_at(products, column[is_real], lower[entry[is_real]] * x[row[is_real]])
    sparse, core = np.split(products, [len(factor.scales)])
    return np.vstack([sparse / factor.scales, np.einsum("jib,jb->ib", factor.core, core)])


def log_det_slopes(schedule: FactorSchedule, factor: Factor) -> np.ndarray:
    """The derivative of log det H in each of its entries: H⁻¹ there, doubled off the diagonal.

    It is the factorisation run backwards, which gives the recursion of Takahashi, Fagan and Chen
    (1973). On the host, for a factor with no part of low rank.
    """
    lower = np.asarray(factor.lower, np.float64)
    slopes = np.zeros(lower.shape)
    slopes[: len(factor.scales)] = np.asarray(factor.scales, np.float64) ** 2
    if len(schedule.core):
        core = np.moveaxis(np.asarray(factor.core, np.float64), -1, 0)
        is_usable = np.isfinite(core).all(axis=(1, 2), keepdims=True)
        inverse = invert_lower(np.where(is_usable, core, np.eye(len(schedule.core))))
        products = np.where(is_usable, inverse.mT @ inverse, np.nan)
        _add_at(slopes, np.ravel(schedule.core), products.reshape(len(core), -1).T)
    for a, b, c, d in schedule.updates[::-1]:
        pull = slopes[a]
        _add_at(slopes, b, -pull * lower[c])
        _add_at(slopes, c, -pull * lower[b])
        _add_at(slopes, d, pull * lower[b] * lower[c])
    return slopes


def _add_at(table: np.ndarray, rows: Array, changes: Array) -> None:
    """In place. `np.add.at` is quick only on a vector."""
    places = np.asarray(rows)[:, None] * table.shape[1] + np.arange(table.shape[1])
    np.add.at(table.reshape(-1), places.ravel(), np.ravel(changes))


def _solve_core(factor: Factor, x: Array, is_transposed: bool) -> Array:
    if not x.size:
        return x
    if namespace(x) is not np:
        solve = functools.partial(solve_triangular, trans=int(is_transposed), lower=True)
        return _one_by_one(solve, factor.core, x)
    # A row at a time for the whole batch, which suits the small cores that the host is given.
    matrix, solved = np.swapaxes(factor.core, 0, int(is_transposed)), np.zeros_like(x)
    for i in range(len(x))[:: -1 if is_transposed else 1]:
        solved[i] = (x[i] - (matrix[i] * solved).sum(axis=0)) / matrix[i, i]
    return solved


def _with_low_rank(
    schedule: FactorSchedule, factor: Factor, basis: Array, coupling: Array
) -> Factor:
    """In white coordinates the matrix is I + Wᵀ·C·W, whose root differs from I on the span of W."""

    def diagonalise(white: Array, coupling: Array) -> tuple[Array, Array]:
        span, triangle = jnp.linalg.qr(white.T)
        extra, axes = jnp.linalg.eigh(matmul(matmul(triangle, coupling), triangle.T))
        return matmul(span, axes).T, 1 + extra

    white = jax.lax.map(lambda vector: whiten(schedule, factor, vector), basis)
    directions, curvatures = _one_by_one(diagonalise, white, coupling)
    widths = jax.lax.rsqrt(jnp.maximum(jnp.abs(curvatures), 4 * epsilon()))
    return factor._replace(
        directions=directions,
        stretches=widths - 1,
        log_volume=factor.log_volume + jnp.log(widths).sum(axis=0),
        is_concave=factor.is_concave & (curvatures > 0).all(axis=0),
    )


def _stretch(factor: Factor, white: Array) -> Array:
    if not len(factor.directions):
        return white
    amounts = factor.stretches * (factor.directions * white[None]).sum(axis=1)
    return white + (amounts[:, None] * factor.directions).sum(axis=0)


def _substitute(updates: Array, factor: Factor, x: Array) -> Array:
    def update(x: Array, b: Array, c: Array) -> Array:
        return _take(factor.lower, b) * _take(x, c)

    return (
        _apply_updates(updates, update, namespace(x).concatenate([x, x[:1]]))[:-1]
        if len(updates)
        else x
    )


def _apply_updates(updates: Array, update: Callable[..., Array], state: Array) -> Array:
    if isinstance(state, np.ndarray):
        state = state.copy()
        for rows, *operands in updates:
            _add_at(state, rows, -update(state, *operands))
        return state

    def subtract(state: jax.Array, chunk: Array) -> tuple[jax.Array, None]:
        change = -update(state, *chunk[1:])
        return state.at[chunk[0]].add(
            change, mode="promise_in_bounds", wrap_negative_indices=False
        ), None

    return jax.lax.scan(subtract, state, updates)[0] if len(updates) else state


def _take(table: Array, rows: Array) -> Array:
    if namespace(table, rows) is np:
        return table[rows]
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _one_by_one(function: Callable[..., Array | tuple], *batch: Array) -> Any:
    """Not under `vmap`: batched calls of LAPACK can deadlock on a CPU with few cores."""
    xp = namespace(*batch)
    leading = [xp.moveaxis(array, -1, 0) for array in batch]
    results = function(*leading) if xp is np else jax.lax.map(lambda one: function(*one), leading)
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), results)
