"""Conditional fits as polynomials in θ, so that a draw needs no Newton step and no factorisation.

The more latents there are, the less θ varies, and the more nearly the fit is linear in it. Any
Gaussian gives proper weights, so the polynomial's error only adds to their noise, which is
measured. It grows quickly with distance, so far draws get a fit of their own.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, matmul, namespace, special
from mcjax._latent.fits.conditional import Fit
from mcjax._latent.linalg.factor import Factor
from mcjax._optimize.peaks import Peak

_SHARE_BEYOND = 0.001  # of a Gaussian's mass, outside the region that the polynomial serves
_SHARE_FITTED = 0.15  # of a t proposal's draws, likewise
_SPREAD = 1.2  # of the points that it is fitted to, in standard deviations: as wide as a proposal
# Nats of a log scale, over which a fit is near quadratic however many sds that is; and a limit.
_SMOOTH_RANGE, _MOST_REACH = 0.5, 4.0
_POINTS_FOR_A_TERM = 2.5
_MOST_TERMS, _MOST_COEFFICIENTS = 66, 2**25  # quadratic up to 10 globals, and 270 MB


class Region(NamedTuple):
    """An ellipsoid of θ, and the terms of a polynomial on it."""

    centre: np.ndarray  # (d,)
    axes: np.ndarray  # (d, d): columns a standard deviation long
    is_quadratic: bool = True
    bounds: tuple[np.ndarray, ...] = ()  # b · (θ − centre) < 1 leaves out a long tail
    reach: float = 1.0  # in radii, of the points that it covers
    is_wide: bool = False  # whether it is all scales, some of which vary too much for a polynomial

    @classmethod
    def round(cls, peak: Peak, is_logarithmic: np.ndarray, bounds: tuple) -> "Region":
        region = cls(np.asarray(peak.position), np.asarray(peak.factor), bounds=bounds)
        widest = np.linalg.norm(region.axes[is_logarithmic], axis=1).max(initial=0.0)
        reach = np.clip(_SMOOTH_RANGE / (region.radius * widest), 1.0, _MOST_REACH) if widest else 1
        return region._replace(
            reach=float(reach), is_wide=bool(is_logarithmic.all() and widest > _SMOOTH_RANGE)
        )

    @property
    def radius(self) -> float:
        return math.sqrt(special().chdtri(len(self.centre), _SHARE_BEYOND))

    @property
    def num_terms(self) -> int:
        return len(self.terms(self.centre[:, None]))

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Which of `points` (m, d)."""
        is_near = np.linalg.norm(self._whitened(points.T), axis=0) < self.reach * self.radius
        return np.all([is_near, *((points - self.centre) @ b < 1 for b in self.bounds)], axis=0)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points (count, d) inside."""
        white = _SPREAD * rng.standard_normal((len(self.centre), count))
        white /= np.maximum(1.0, 1.01 * np.linalg.norm(white, axis=0) / self.radius)
        return self.centre + (self.axes @ white).T

    def terms(self, theta: Array) -> Array:
        """(terms, batch), at `theta` (d, batch). Beyond the region they stay as at its edge."""
        xp, white = namespace(theta), self._whitened(theta)
        white /= xp.maximum(1.0, xp.linalg.norm(white, axis=0) / (self.reach * self.radius))
        first, second = np.triu_indices(len(white) * self.is_quadratic)
        return xp.vstack([xp.ones_like(white[:1]), white, white[first] * white[second]])

    def affordable(self, like: Fit) -> "Region | None":
        """With the highest degree whose coefficients fit in memory, for fits `like` that one."""
        most = min(_MOST_TERMS, _MOST_COEFFICIENTS // len(_packed(like, like.factor.directions)))
        options = self, self._replace(is_quadratic=False)
        return next((region for region in options if region.num_terms <= most), None)

    def num_points(self, step: int) -> int:
        """How many fits to take, in whole batches of `step`."""
        return step * math.ceil(_POINTS_FOR_A_TERM * self.num_terms / step)

    def _whitened(self, theta: Array) -> Array:
        return matmul(np.linalg.inv(self.axes), theta - self.centre[:, None])


class Interpolant(NamedTuple):
    """A `Shortcut`: least-squares polynomials for the numbers in a fit.

    Where the data far outweigh the priors, θ hardly changes L. One L can then be `shared`, which
    leaves only the mean and the pivots to interpolate.
    """

    region: Region
    coefficients: np.ndarray  # (numbers, terms)
    shapes: tuple[tuple[int, ...], ...]  # of the parts that those make up
    cost: float
    shared: tuple[Array, Array] | None = None  # a factor's `lower` and `core`

    @classmethod
    def through(
        cls, region: Region, fits: Iterable[Fit], cost: float, shared: Factor | None = None
    ) -> "Interpolant | None":
        """From fits of that `cost`, a batch at a time. `None` if they are not smooth maxima."""
        fits = fits if shared is None else map(without_lower, fits)
        gram, moments, directions = np.zeros((region.num_terms,) * 2), np.zeros(()), None
        for fit in fits:
            if not (fit.converged & np.asarray(fit.factor.is_concave)).all():
                return None
            if directions is None:
                directions = np.asarray(fit.factor.directions)[..., :1]
            terms = region.terms(fit.theta)
            gram, moments = gram + terms @ terms.T, moments + _packed(fit, directions) @ terms.T
        shapes = tuple(part.shape[:-1] for part in _parts(fit, fit.factor.directions))
        kept = None if shared is None else (shared.lower, shared.core)
        return cls(region, moments @ np.linalg.inv(gram), shapes, _SHARE_FITTED * cost, kept)

    def covers(self, points: np.ndarray) -> np.ndarray:
        return self.region.covers(points)

    def __call__(self, theta: Array) -> Fit:
        """At `theta` (d, batch)."""
        xp, ends = namespace(theta), np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        pieces = xp.split(matmul(self.coefficients, self.region.terms(theta)), ends)
        log_marginal, mean, lower, log_scales, core, directions, log_widths = (
            piece.reshape(*shape, theta.shape[1])
            for piece, shape in zip(pieces, self.shapes, strict=True)
        )
        if len(directions):  # the volume is right only if they are orthonormal
            directions = xp.linalg.qr(directions.T)[0].T
        log_volume = log_scales.sum(axis=0) + log_widths.sum(axis=0)
        if self.shared is not None:
            lower, core = map(xp.asarray, self.shared)
        sound = xp.ones(theta.shape[1], bool)
        parts = lower, xp.exp(log_scales), core, directions, xp.expm1(log_widths)
        return Fit(theta, mean, Factor(*parts, log_volume, sound), log_marginal, sound)


def without_lower(fit: Fit) -> Fit:
    lower, _, core, *_ = fit.factor
    return fit._replace(factor=fit.factor._replace(lower=lower[:0], core=core[:0, :0]))


def _parts(fit: Fit, reference: Array) -> list[Array]:
    """The numbers of a fit, in forms that vary smoothly. Directions take the `reference` signs."""
    lower, scales, core, directions, stretches = map(np.asarray, fit.factor[:5])
    agrees = (directions * np.asarray(reference)).sum(axis=1, keepdims=True) >= 0
    aligned = np.where(agrees, directions, -directions)
    return [fit.log_marginal, fit.mean, lower, np.log(scales), core, aligned, np.log1p(stretches)]


def _packed(fit: Fit, reference: Array) -> np.ndarray:
    width = fit.theta.shape[1]
    return np.vstack([part.reshape(-1, width) for part in _parts(fit, reference)], dtype=np.float64)
