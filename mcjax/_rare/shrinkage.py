"""Fitting one component to weighted draws, keeping only what stands out from their noise.

With n effective draws, a plain fit multiplies the variance of the weights by about
exp(dim / n) through its mean, and by far more through its covariance. Here an input that
the event does not care about stays, very nearly, standard normal.
"""

import numpy as np

from mcjax._distributions.multivariate import t_log_density
from mcjax._engine.arrays import Array
from mcjax._rare.proposal import StretchedT

_FEW_INPUTS = 4  # up to here there is too little to pool, and too little noise to matter
_DFS = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0, 512.0, 2048.0])


def fit_component(u: Array, weights: Array, ess: float, hint: Array) -> StretchedT:
    """Fit to draws whose `weights` sum to one. `hint` is the likely direction of the mean."""
    dim, mean = u.shape[1], weights @ u
    variances = weights @ (u - mean) ** 2 + 1e-24
    hint, errors = _unit(hint), np.sqrt(np.maximum(variances, np.median(variances)) / ess)
    along = hint * (hint @ mean)
    loc = along + denoise(mean - along, errors)

    # An event is thin across its boundary. That is an axis, not a trait of each input.
    offsets, normal = u - mean, _unit(loc)
    thinness = max(np.median(variances) - weights @ (offsets @ normal) ** 2, 0.0)
    log_variances = np.log(variances + normal**2 * thinness * (dim > _FEW_INPUTS))
    scales = np.exp(denoise(log_variances, np.full(dim, np.sqrt(2.5 / ess))) / 2)

    scaled = (u - loc) / scales * np.sqrt(weights)[:, None]
    involved = (abs(loc) > 5 * errors) | (abs(np.log(scales)) > 4 / np.sqrt(ess))
    basis = _special_axes(scaled, weights, _unit(loc * scales), involved)
    projected = scaled @ basis
    spreads, rotation = np.linalg.eigh(projected.T @ projected)
    others = dim - spreads.size
    rest = max(((scaled**2).sum() - spreads.sum()) / others, 1e-12) if others else 1.0
    stretches = np.sqrt(np.maximum(spreads, 1e-12) / rest) * (1 + 2 / ess)
    fitted = StretchedT(loc, scales * np.sqrt(rest), basis @ rotation, stretches, np.inf)
    return _fit_tails(fitted, u, weights)


def denoise(values: Array, errors: Array) -> Array:
    """Posterior means of noisy values, under a prior that is fitted to them all.

    The prior is the nonparametric estimate of Kiefer and Wolfowitz (1956). Values that
    agree within their errors are pooled, whether at zero or elsewhere; outliers are kept.
    """
    if values.size <= _FEW_INPUTS:
        return values
    spacing = np.median(errors) / 2
    atoms = np.union1d(np.round(values / spacing), [0.0]) * spacing
    misfit = ((values[:, None] - atoms) / errors[:, None]) ** 2 / 2
    likelihood = np.exp(misfit.min(axis=1, keepdims=True) - misfit)
    prior = np.ones(atoms.size)
    for _ in range(40):
        posterior = likelihood * prior
        posterior /= posterior.sum(axis=1, keepdims=True)
        prior = posterior.sum(axis=0) + (2 + values.size / 4) * (atoms == 0) + 1e-12
    return posterior @ atoms


def _special_axes(scaled: Array, weights: Array, normal: Array, involved: Array) -> Array:
    """The normal, the inputs involved if they are few, and other directions that stand out.

    Uneven weights make chance directions look extreme, so those that half of the draws
    suggest must be confirmed by the other half.
    """
    dim, ess = normal.size, 1 / (weights**2).sum()
    if dim <= _FEW_INPUTS:
        return np.eye(dim)
    few = np.flatnonzero(involved & (involved.sum() ** 2 < ess / 4))
    axes = _orthonormal(np.column_stack([normal, np.arange(dim)[:, None] == few]))
    if ess < 4 * dim:
        return axes
    across = scaled - scaled @ axes @ axes.T
    directions = np.linalg.eigh(across[::2].T @ across[::2])[1]
    directions = directions[:, ((axes.T @ directions) ** 2).sum(axis=0) < 0.5]
    if directions.size == 0:
        return axes
    spreads = np.log(((across[1::2] @ directions) ** 2).sum(axis=0) + 1e-300)
    unusual = abs(spreads - np.median(spreads)) > 4 * np.sqrt(4 / ess) + 0.1
    return _orthonormal(np.column_stack([axes, directions[:, unusual]]))


def _orthonormal(vectors: Array) -> Array:
    basis, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return basis[:, sizes > 1e-6]


def _fit_tails(component: StretchedT, u: Array, weights: Array) -> StretchedT:
    """Choose the degrees of freedom, and the overall scale that goes with them."""
    dim, radii = u.shape[1], component.squared_radii(u)[None]
    dfs = _DFS[max(8, 4 * dim) >= _DFS, None]
    sizes = np.ones_like(dfs)
    for _ in range(12):
        pulls = weights * (dfs + dim) / (dfs + radii / sizes)
        sizes = (pulls * radii).sum(axis=1, keepdims=True) / pulls.sum(axis=1, keepdims=True) / dim
        sizes = np.maximum(sizes, 1e-12)
    best = np.argmax((t_log_density(radii / sizes, dfs, dim) - dim / 2 * np.log(sizes)) @ weights)
    return component._replace(scales=component.scales * sizes[best] ** 0.5, df=dfs[best, 0])


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) + 1e-300)
