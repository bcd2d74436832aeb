"""Integrals over a few dimensions, in float64 and with none of mcjax: the references' last step.

Newton's method from many starts finds the modes. Scrambled Sobol points, through a mixture of
heavy-tailed distributions on them, then give errors well below those of the runs being judged.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

LogDensity = Callable[[np.ndarray], np.ndarray]  # from points (n, d)

_NUM_STARTS, _NUM_STEPS, _SPACING = 64, 40, 0.01
_LENGTHS = np.array([0.03, 0.1, 0.3, 1.0, 2.0])
_LONGEST_STEP, _DEPTH, _DF = 2.0, 16.0, 4
_ROUNDS = (2**11, 2**12, 2**15)  # points; all but the last refit the mixture
_FEWEST_EFFECTIVE, _MOST_EXTRA_ROUNDS = 60, 40
_WIDENINGS = {1.0: 0.75, 2.5: 0.25}  # and their shares


def integrate(rng, log_density: LogDensity, low, high) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the logarithms of their masses. Every mode must be near the box."""
    parts = _modes(rng, log_density, np.asarray(low, float), np.asarray(high, float))
    rounds, num_extra = list(_ROUNDS), 0
    while rounds:
        count = rounds.pop(0)
        shares = 0.9 * special.softmax([part[0] for part in parts]) + 0.1 / len(parts)
        proposals = [
            (share * own, stats.multivariate_t(centre, widening**2 * shape, _DF))
            for share, (_, centre, shape) in zip(shares, parts, strict=True)
            for widening, own in _WIDENINGS.items()
        ]
        sizes = [2 ** round(np.log2(max(share * count, 64))) for share, _ in proposals]
        pairs = list(zip(sizes, (t for _, t in proposals), strict=True))
        points = np.concatenate([_sobol_t(rng, t, size) for size, t in pairs])
        densities = np.array([np.log(size) + t.logpdf(points) for size, t in pairs])
        total = special.logsumexp(densities, axis=0)
        log_masses = _finite(log_density, points) - total
        owned = np.exp(densities - total).reshape(len(parts), len(_WIDENINGS), -1).sum(axis=1)
        masses = special.softmax(log_masses)
        # On a ridge too thin for the stencil, the mixture first has to creep towards the mass.
        if rounds and masses @ masses > 1 / _FEWEST_EFFECTIVE and num_extra < _MOST_EXTRA_ROUNDS:
            masses, rounds, num_extra = _tempered(log_masses), [count, *rounds], num_extra + 1
        weights = owned * masses
        parts = [_refitted(part, points, own) for part, own in zip(parts, weights, strict=True)]
    return points, log_masses


def _tempered(log_masses: np.ndarray) -> np.ndarray:
    flatter = (special.softmax(log_masses * 0.8**k) for k in range(200))
    return next(masses for masses in flatter if masses @ masses < 1 / _FEWEST_EFFECTIVE)


def weighted_quantiles(values, weights, levels) -> np.ndarray:
    """(levels, columns), of `values` (n, columns)."""
    orders = np.argsort(values, axis=0).T
    return np.transpose(
        [
            np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, column[order])
            for column, order in zip(values.T, orders, strict=True)
        ]
    )


def _finite(log_density: LogDensity, points: np.ndarray) -> np.ndarray:
    flat = points.reshape(-1, points.shape[-1])
    with np.errstate(all="ignore"):
        values = np.concatenate([*map(log_density, np.array_split(flat, 1 + len(flat) // 1024))])
    return np.where(np.isfinite(values), values, -np.inf).reshape(points.shape[:-1])


def _modes(rng, log_density: LogDensity, low, high) -> list[tuple]:
    """Each as its log-mass, its place and its covariance."""
    dim = len(low)
    x = low + (high - low) * stats.qmc.Sobol(dim, rng=rng).random(_NUM_STARTS)
    axes, (i, j) = _SPACING * np.eye(dim), np.triu_indices(dim, 1)
    stencil = np.vstack([np.zeros(dim), axes, -axes, axes[i] + axes[j], -axes[i] - axes[j]])
    for _ in range(_NUM_STEPS):
        values = _finite(log_density, x[:, None] + stencil)
        is_new = np.unique(np.round(x, 1), axis=0, return_index=True)[1]
        is_new = is_new[np.isfinite(values[is_new]).all(axis=1)]
        x, values = x[is_new], values[is_new]
        ends = np.cumsum([1, dim, dim, len(i)])
        centre, ahead, behind, up, down = np.split(values, ends, axis=1)
        bends, hessian = ahead + behind - 2 * centre, np.zeros((len(x), dim, dim))
        hessian[:, i, j] = hessian[:, j, i] = (
            up + down - 2 * centre - bends[:, i] - bends[:, j]
        ) / 2
        stiffness, vectors = np.linalg.eigh(-(hessian + bends[:, None] * np.eye(dim)) / _SPACING**2)
        covariance = vectors / np.maximum(abs(stiffness), 0.05)[:, None] @ vectors.mT
        step = (covariance @ (ahead - behind)[..., None])[..., 0] / (2 * _SPACING)
        step /= np.maximum(1, abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP)
        trials = x[:, None] + _LENGTHS[:, None] * step[:, None]
        x = trials[np.arange(len(x)), _finite(log_density, trials).argmax(axis=1)]
    log_masses, found = centre[:, 0] + np.linalg.slogdet(covariance)[1] / 2, []
    for k in np.argsort(-centre[:, 0]):
        gaps = ((x[k] - at) @ np.linalg.solve(shape, x[k] - at) for _, at, shape in found)
        if log_masses[k] > log_masses.max() - _DEPTH and all(gap > 4 for gap in gaps):
            found.append((log_masses[k], x[k], covariance[k]))
    return found


def _sobol_t(rng, t, size: int) -> np.ndarray:
    uniforms = stats.qmc.Sobol(t.dim + 1, rng=rng).random(size).clip(1e-12, 1 - 1e-12)
    stretch = np.sqrt(_DF / stats.chi2.ppf(uniforms[:, :1], _DF))
    return t.loc + stretch * special.ndtri(uniforms[:, 1:]) @ np.linalg.cholesky(t.shape).T


def _refitted(part: tuple, points: np.ndarray, weights: np.ndarray) -> tuple:
    if not weights.sum() ** 2 > 50 * (weights**2).sum():
        return np.log(weights.sum() + 1e-300), *part[1:]
    shape = np.atleast_2d(np.cov(points.T, aweights=weights))
    return np.log(weights.sum()), np.average(points, axis=0, weights=weights), shape
