"""Refitting a mixture of t distributions to weighted draws, by expectation-maximisation.

The updates are those of Cappé, Douc, Guillin, Marin and Robert (2008). Each is made in the
coordinates where the component is standard, and multiplies its factor by a well-conditioned
triangular matrix, so scale matrices stay positive definite even in float32.
"""

import numpy as np

from mcjax._distributions.multivariate import t_log_constant
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import (
    Array,
    cholesky,
    invert_lower,
    logsumexp,
    matmul,
    namespace,
    repeat,
    triangular_factor,
)
from mcjax._engine.records import replace
from mcjax._results.averages import tempering_exponent
from mcjax._results.pareto import normalize

_DF_GRID = np.array([1.0, 1.5, 2.5, 4.0, 6.5, 10.0, 18.0, 40.0, 120.0, 1000.0])
_DEFENSIVE_WIDTH, DEFENSIVE_DF, DEFENSIVE_SHARE = 1.6, 3.0, 1 / 16
_DF_MARGIN = 0.75  # keeps the tails heavier than the target's
_FEWEST_THINNED, _THINNED_FOR_EACH_DIMENSION = 4096, 512


def lightest_df(dim: int) -> float:
    """The most degrees of freedom in a proposal. On a Gaussian it keeps 85% of the draws."""
    return float(max(7, dim))


def broad_mixture(start: Array) -> TMixture:
    """Heavy-tailed components of scale 1 and 10 at the start, for when no mode is a guide."""
    xp, dim = namespace(start), start.size
    return TMixture(
        log_shares=xp.log(xp.asarray([0.7, 0.3])),
        locs=xp.stack([start, start]),
        factors=xp.stack([xp.eye(dim), 10 * xp.eye(dim)]),
        dfs=xp.asarray([5.0, 5.0]),
    )


def tempered_weights(log_weights: Array, dim: int) -> tuple[Array, Array]:
    """Normalised weights w^β and β, which is below 1 if w leaves too few draws to fit to.

    They aim at q^(1−β) · p^β, a step from the proposal towards the target.
    """
    xp = namespace(log_weights)
    log_weights = xp.where(xp.isfinite(log_weights), log_weights, -np.inf)
    live = xp.maximum((log_weights > -np.inf).sum(), 1)
    share = xp.minimum((40 + 4 * dim) / live, 0.5)
    beta = tempering_exponent(log_weights, share, xp.ones_like(log_weights[0]))
    return xp.exp(normalize(beta * normalize(log_weights))), beta


def refit(mixture: TMixture, z: Array, weights: Array, iterations: int = 3) -> TMixture:
    """The mixture moved towards draws `z` (n, dim), whose `weights` sum to one."""
    xp = namespace(z)
    z = xp.where((weights > 0)[:, None], z, mixture.locs[:1])
    z, weights = thinned(z, weights)
    ess = 1 / xp.maximum((weights**2).sum(), 1 / weights.size)
    fitted = repeat(iterations, lambda current: _em_step(current, z, weights, ess), mixture)
    return _discount_noise(mixture, fitted, ess * xp.exp(fitted.log_shares))


def thinned(z: Array, weights: Array) -> tuple[Array, Array]:
    """On the host, a large round without most of its lightest draws, which cost as much as any.

    Those below a quarter of the typical weight are resampled up to it, which loses at most a
    fifth of the ESS (Fearnhead and Clifford, 2003). Nor does a fit need more than so many.
    """
    if namespace(z) is not np or len(z) <= _FEWEST_THINNED or not weights.any():
        return z, weights
    most = max(_FEWEST_THINNED, _THINNED_FOR_EACH_DIMENSION * z.shape[1])
    least = np.clip((weights**2).sum() / 4, 1 / most, 1 / _FEWEST_THINNED)
    kept = np.diff(np.floor(np.cumsum(np.minimum(weights / least, 1)) + 0.5), prepend=0) > 0
    raised = np.maximum(weights[kept], least)
    return z[kept], raised / raised.sum()


def recentre(mixture: TMixture, previous: TMixture) -> TMixture:
    """The mixture stretched along the step that it has just taken from `previous`.

    Fitted to tempered weights, a proposal narrows faster than it travels, and would stall
    short of a distant target.
    """
    xp = namespace(mixture.locs)
    step = matmul(invert_lower(mixture.factors), (mixture.locs - previous.locs)[:, :, None])
    step = step / xp.maximum(1.0, xp.sqrt((step**2).sum(axis=1, keepdims=True)) / 3)
    stretch = cholesky(xp.eye(mixture.dim, dtype=step.dtype)[None] + step * step.mT)
    return replace(mixture, factors=matmul(mixture.factors, stretch))


def with_defensive_component(mixture: TMixture, share: float = DEFENSIVE_SHARE) -> TMixture:
    """The mixture made safe to draw from (Hesterberg, 1995).

    A wide, heavy-tailed component over the whole of it bounds the weights where the fit is
    too narrow, and every component gets enough draws to correct its share.
    """
    xp, shares = namespace(mixture.locs), namespace(mixture.locs).exp(mixture.log_shares)
    centre, factor = mixture.locs[:1], mixture.factors[:1]
    if mixture.size > 1:
        centre = matmul(shares, mixture.locs)[None]
        spreads = xp.concatenate([mixture.factors, (mixture.locs - centre)[:, :, None]], axis=2)
        columns = xp.moveaxis(xp.sqrt(shares)[:, None, None] * spreads, 0, 1)
        factor = triangular_factor(columns.reshape(1, mixture.dim, -1))
    shares = (1 - share) * (0.9 * shares + 0.1 / mixture.size)
    return TMixture(
        log_shares=xp.log(xp.append(shares, share)),
        locs=xp.concatenate([mixture.locs, centre]),
        factors=xp.concatenate([mixture.factors, _DEFENSIVE_WIDTH * factor]),
        dfs=xp.append(mixture.dfs, xp.minimum(mixture.dfs.min(), DEFENSIVE_DF)),
    )


def _em_step(mixture: TMixture, z: Array, weights: Array, ess: Array) -> TMixture:
    xp, dim = namespace(z), mixture.dim
    white = xp.clip(mixture.whiten(z), -1e15, 1e15)
    radii = (white * white).sum(axis=1)
    owned = weights[None]
    if mixture.size > 1:
        joint = mixture.log_joint(radii)
        owned = owned * xp.exp(joint - logsumexp(joint, axis=0, keepdims=True))
    shares = owned.sum(axis=1) + 1e-12

    dfs = mixture.dfs[:, None]
    pull = owned * (dfs + dim) / (dfs + radii)  # a t discounts distant draws
    pull = pull / (pull.sum(axis=1, keepdims=True) + 1e-30)
    shift = matmul(white, pull[:, :, None])
    white = white - shift
    scatter = matmul(white * pull[:, None, :], white.mT)
    # A few imaginary draws from the component itself keep it from collapsing.
    identity = xp.eye(dim, dtype=z.dtype)[None]
    prior = ((1 + dim / 4) / (1 + dim / 4 + ess * shares))[:, None, None]
    root = cholesky((1 - prior) * scatter + prior * identity)
    root = xp.where(xp.isfinite(root).all(axis=(1, 2), keepdims=True), root, identity)

    radii = (matmul(invert_lower(root), white) ** 2).sum(axis=1)
    grid = xp.asarray(_DF_GRID, z.dtype)
    # The t's log-density, arranged so that each draw and df costs one sum and one logarithm.
    logs = matmul(xp.log(radii[:, None] + grid[None, :, None]), owned[:, :, None])[:, :, 0]
    falls = (logs / shares[:, None] - xp.log(grid)[None]) * (grid[None] + dim) / 2
    fits = t_log_constant(grid, dim)[None] - falls
    return TMixture(
        log_shares=xp.log(shares / shares.sum()),
        locs=mixture.locs + matmul(mixture.factors, shift)[:, :, 0],
        factors=matmul(mixture.factors, root),
        dfs=xp.minimum(_DF_MARGIN * grid[xp.argmax(fits, axis=1)], lightest_df(dim)),
    )


def _discount_noise(old: TMixture, new: TMixture, ess: Array) -> TMixture:
    """Keep only the part of each change that exceeds its sampling noise, as James and Stein do.

    In many dimensions, noise alone would spoil a proposal that was already good.
    """
    xp, dim = namespace(new.locs), new.dim
    to_white = invert_lower(old.factors)
    shift = matmul(to_white, (new.locs - old.locs)[:, :, None])[:, :, 0]
    root = matmul(to_white, new.factors)
    scatter = matmul(root, root.mT)
    size = xp.trace(scatter, axis1=1, axis2=2) / dim
    sphere = size[:, None, None] * xp.eye(dim, dtype=root.dtype)[None]

    def noise_share(noise: Array, change: Array) -> Array:
        return xp.minimum(noise / (ess * change + 1e-30), 1.0)

    drift = noise_share((dim - 1) * size, (shift**2).sum(axis=1))[:, None]
    blur = noise_share((dim**2 + dim - 2) * size**2, ((scatter - sphere) ** 2).sum(axis=(1, 2)))
    blended = matmul(old.factors, cholesky(scatter + blur[:, None, None] * (sphere - scatter)))
    return replace(
        new,
        locs=new.locs + drift * (old.locs - new.locs),
        factors=xp.where(
            xp.isfinite(blended).all(axis=(1, 2), keepdims=True), blended, new.factors
        ),
    )
