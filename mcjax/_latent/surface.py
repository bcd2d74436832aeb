"""Laplace's approximation to the marginal of θ, as something to climb.

Its Hessian comes from differences along the axes of a nearby one, so that correlations do no harm.
With few globals they are differences of values, which need nothing more compiled. With more they
are differences of `gradient`, whose number grows only in proportion.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcjax._core.space import Subspace
from mcjax._engine.arrays import Array
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import MOST_STEPS, Fit
from mcjax._latent.fits.fitter import Expansion, Fitter, nearest
from mcjax._latent.gradient import gradient_cost, marginal_gradient
from mcjax._optimize.peaks import LOG_SCALE_RANGE

_MOST_RESIZINGS = 5
_GROWTH = 0.2, 8.0  # of an axis; within this range, the stencil was near enough the right size
_WORTH_COMPILING = 1.25  # the cost of a Hessian from values over that of one from gradients
_FAR_STEPS = 20  # of Newton's method, where a value is only wanted if it comes easily
# In roundings of its diagonal entry. Below the first a pivot is noise, and its logarithm would lure
# an ascent. Above the second that is good to a few per cent.
_LOST_PIVOT, _PRECISE_PIVOT = 16, 256
# A stencil is widened until it falls by so many times the roughness. Otherwise rounding passes for
# curvature, which shortens the axes, so that the next stencil sees still more of it.
_FALL_OVER_ROUGHNESS, _WIDEST_SPACING = 4.0, 1.5
_WORST_CONDITION = 1e12  # of the axes, in any units; it leaves a solve four digits
_NEAR = 8.0  # standard deviations, within which an expansion's slopes still help
_MOST_EXPANSIONS, _MOST_REMEMBERED = 48, 2**23  # the latter in entries


class Precision(NamedTuple):
    """The defaults are safe on the way up.

    Attributes:
        spacing: Of the stencil, in standard deviations, at the least.
        tolerance: The Newton decrement of the conditional fits.
        is_central: Whether gradients are differenced on both sides.
    """

    spacing: float = 0.3
    tolerance: float = 1e-4
    is_central: bool = False


class _Local(NamedTuple):
    """The marginal to second order round an expansion, along its axes."""

    expansion: Expansion
    gradient: np.ndarray
    hessian: np.ndarray


class _Fitted(NamedTuple):
    values: np.ndarray  # (m,)
    modes: np.ndarray  # (m, n), or (m, 0) if there are too many to keep
    gradients: np.ndarray  # (m, d), if they were asked for
    roughness: np.ndarray  # (m,), as in an `Expansion`


class LaplaceMarginal:
    """It remembers where it has been, which changes where Newton's method starts and no value.

    `height` may replace Laplace's value of each fit by any other that is smooth in θ.
    """

    def __init__(
        self,
        structure: Structure,
        expansions: Sequence[Expansion],
        precision: Precision = Precision(),  # noqa: B008
        height: Callable[[Fit], np.ndarray] | None = None,
    ) -> None:
        self.structure, self._precision, self._height = structure, precision, height
        self.space = Subspace(structure.batches.space, ~structure.batches.is_latent)
        self._is_transformed, dim = self.space.is_transformed, self.space.dim
        self._origin, self._expansions = expansions[0].theta, list(expansions)
        self._epsilon = structure.batches.epsilon
        self._peaks: list[Expansion] = []
        self._latest_modes: dict[bytes, np.ndarray] = {}
        self.fit_cost = structure.fit_cost
        by_differences = 2 * dim * self.fit_cost
        self._has_gradient = height is None and gradient_cost(structure) < by_differences
        self.gradient_cost = self.fit_cost + min(gradient_cost(structure), by_differences)
        self.stencil_size = (dim + 1) * (dim + 2) // 2
        saving = self.stencil_size * self.fit_cost / ((dim + 1) * self.gradient_cost)
        self._by_gradients = self._has_gradient and saving > _WORTH_COMPILING
        self.hessian_cost = (
            self.stencil_size * self.fit_cost / (saving if self._by_gradients else 1)
        )

    @classmethod
    def starting_at(
        cls, structure: Structure, theta: np.ndarray, u: np.ndarray
    ) -> "LaplaceMarginal":
        is_transformed = structure.batches.space.is_transformed[~structure.batches.is_latent]
        scales = np.where(is_transformed, 0.1, 0.1 * np.maximum(np.abs(theta), 0.1))
        slopes = np.zeros((len(u), len(theta)))
        return cls(structure, [Expansion(theta, -np.inf, u, np.diag(scales), slopes)])

    def values(self, points: Array) -> np.ndarray:
        """−inf where there is no density or plainly no mass, and NaN where a pivot is lost."""
        points = np.asarray(points)
        found = self._fitted(Fitter(self.structure, self._known, self._precision.tolerance), points)
        # Newton's method will differentiate at one of them next.
        pairs = zip(points, found.modes, found.values, strict=True)
        self._latest_modes = {p.tobytes(): u for p, u, value in pairs if u.size and value > -np.inf}
        return found.values

    def precise_values(self, points: np.ndarray) -> np.ndarray:
        """However deep they lie. NaN where a fit is unfinished, or a pivot lost in rounding."""
        values = np.full(len(points), np.nan)

        def store(rows: np.ndarray, fit: Fit) -> None:
            is_precise = fit.converged & (fit.least_pivot > _PRECISE_PIVOT * self._epsilon)
            values[rows] = np.where(is_precise, fit.log_marginal, np.nan)

        fitter = Fitter(self.structure, self._known, self._precision.tolerance, False, _FAR_STEPS)
        dataclasses.replace(fitter, needs_factors=False).map(store, points)
        return values

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (m,) and gradients (m, d)."""
        fitter = Fitter(self.structure, self._known, self._precision.tolerance)
        count, dim = points.shape
        if self._has_gradient:
            found = self._fitted(fitter, points, with_gradients=True)
            return found.values, found.gradients
        base = self.expansion_near(points[0])
        axes = self._spacing(base) * base.axes
        star = points[:, None] + np.vstack([np.zeros(dim), axes.T, -axes.T])
        values = self._fitted(fitter, star.reshape(-1, dim)).values.reshape(count, -1)
        return values[:, 0], (values[:, 1 : dim + 1] - values[:, dim + 1 :]) / 2 @ np.linalg.inv(
            axes
        )

    def derivatives(self, points: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = np.asarray(points)
        parents, bases = self._bases(points)
        measure = self._from_gradients if self._by_gradients else self._from_values
        found: dict[int, _Local] = {}
        for _ in range(_MOST_RESIZINGS):
            measured = dict(zip(bases, measure(list(bases.values())), strict=True))
            found |= measured
            resized = {i: self._resized(local) for i, local in measured.items()}
            if not (bases := {i: base for i, base in resized.items() if base is not None}):
                break
        locals_ = [found[i] for i in range(len(points))]
        self._remember(parents, locals_)
        to_white = np.linalg.inv([local.expansion.axes for local in locals_])
        gradients = np.array([local.gradient for local in locals_])[:, None] @ to_white
        hessians = (
            to_white.mT @ np.array([_known_part(local.hessian) for local in locals_]) @ to_white
        )
        return np.array([local.expansion.value for local in locals_]), gradients[:, 0], hessians

    def expansion_near(self, theta: np.ndarray) -> Expansion:
        return self._known[nearest(self._known, theta[None])[0][0]]

    def expansion_at(self, theta: np.ndarray) -> Expansion:
        if not np.array_equal(self.expansion_near(theta).theta, theta):
            self.derivatives(theta[None])
        return self.expansion_near(theta)

    @property
    def _known(self) -> tuple[Expansion, ...]:
        return (*self._peaks, *self._expansions)

    def _unpruned(self, expansions: Sequence[Expansion]) -> Fitter:
        """Once there is a peak, no stencil waits long for a θ at which the latents only crawl."""
        max_steps = _FAR_STEPS if self._peaks else MOST_STEPS
        return Fitter(
            self.structure, tuple(expansions), self._precision.tolerance, False, max_steps
        )

    def _bases(self, points: np.ndarray) -> tuple[list[Expansion], dict[int, Expansion]]:
        """The expansion that is nearest to each point, and that one moved there."""
        known, (owners, distances) = self._known, nearest(self._known, points)
        modes = [self._latest_modes.get(point.tobytes()) for point in points]
        if missing := [i for i, mode in enumerate(modes) if mode is None]:
            fitted = self._fitted(self._unpruned(known), points[missing], keeps_modes=True)
            for i, value, mode in zip(missing, fitted.values, fitted.modes, strict=True):
                modes[i] = mode if value > -np.inf else known[owners[i]].mode
        parents = [known[owner] for owner in owners]
        return parents, {
            i: parent._replace(
                theta=points[i], mode=mode, slopes=parent.slopes * (distance < _NEAR)
            )
            for i, (parent, mode, distance) in enumerate(
                zip(parents, modes, distances, strict=True)
            )
            if mode is not None
        }

    def _spacing(self, base: Expansion) -> float:
        above_rounding = min((2 * _FALL_OVER_ROUGHNESS * base.roughness) ** 0.5, _WIDEST_SPACING)
        return max(self._precision.spacing, above_rounding)

    def _on_stencils(
        self, bases: list[Expansion], offsets: np.ndarray, with_gradients: bool = False
    ) -> list[_Fitted]:
        """At the same `offsets` (k, d) along the axes of each base, in steps of the spacing."""
        points = np.concatenate([b.theta + self._spacing(b) * offsets @ b.axes.T for b in bases])
        owners = np.repeat(np.arange(len(bases)), len(offsets))
        found = self._fitted(self._unpruned(bases), points, owners, True, with_gradients)
        return [
            _Fitted(*parts) for parts in zip(*(np.split(f, len(bases)) for f in found), strict=True)
        ]

    def _from_values(self, bases: list[Expansion]) -> list[_Local]:
        dim = self.space.dim
        axes, (first, second) = np.eye(dim), np.triu_indices(dim, 1)
        offsets = np.vstack([np.zeros(dim), axes, -axes, axes[first] + axes[second]])

        def local(base: Expansion, found: _Fitted) -> _Local:
            spacing = self._spacing(base)
            (centre,), ahead, behind, corners = np.split(found.values, [1, dim + 1, 2 * dim + 1])
            hessian = np.diag(ahead + behind - 2 * centre)
            hessian[first, second] = corners - ahead[first] - ahead[second] + centre
            hessian[second, first] = hessian[first, second]
            # At the edge of the support, the side that has a density gives the slope.
            sides = np.stack([ahead - centre, centre - behind]) / spacing
            is_known = np.isfinite(sides)
            gradient = np.where(is_known, sides, 0.0).sum(axis=0) / is_known.sum(axis=0).clip(1)
            gradient[np.isnan(ahead + behind)] = np.nan  # the precision ends, and so must an ascent
            slopes = (found.modes[1 : dim + 1] - found.modes[dim + 1 : 2 * dim + 1]) / (2 * spacing)
            slopes[~np.isfinite(ahead + behind)] = 0.0
            return _Local(_moved(base, found, slopes), gradient, hessian / spacing**2)

        return list(map(local, bases, self._on_stencils(bases, offsets)))

    def _from_gradients(self, bases: list[Expansion]) -> list[_Local]:
        dim, is_central = self.space.dim, self._precision.is_central
        offsets = np.vstack([np.zeros(dim), np.eye(dim), *([-np.eye(dim)] if is_central else [])])
        ahead, behind = slice(1, dim + 1), slice(dim + 1, None) if is_central else slice(1)

        def local(base: Expansion, found: _Fitted) -> _Local:
            along, span = found.gradients @ base.axes, self._spacing(base) * (1 + is_central)
            hessian = (along[ahead] - along[behind]) / span
            slopes = (found.modes[ahead] - found.modes[behind]) / span
            slopes[~np.isfinite(found.values[ahead] + found.values[behind])] = 0.0
            gradient = np.where(np.isnan(found.values).any(), np.nan, along[0])
            return _Local(_moved(base, found, slopes), gradient, (hessian + hessian.T) / 2)

        return list(map(local, bases, self._on_stencils(bases, offsets, with_gradients=True)))

    def _fitted(
        self,
        fitter: Fitter,
        points: np.ndarray,
        owners: np.ndarray | None = None,
        keeps_modes: bool = False,
        with_gradients: bool = False,
    ) -> _Fitted:
        count, size = len(points), self.structure.batches.size
        keeps_modes |= count * size <= _MOST_REMEMBERED and not with_gradients
        modes = np.zeros((count, size if keeps_modes else 0))
        gradients = np.full(points.shape, np.nan)
        found = _Fitted(np.full(count, -np.inf), modes, gradients, np.zeros(count))
        # A sum of like terms errs by half a rounding for each, and a small pivot magnifies that.
        summed_error = self.structure.batches.footprint / 2 * self._epsilon
        is_in_range = np.abs(points - self._origin)[:, self._is_transformed] < LOG_SCALE_RANGE
        inside = np.flatnonzero(np.isfinite(points).all(axis=1) & is_in_range.all(axis=1))

        def store(rows: np.ndarray, fit: Fit) -> None:
            heights = fit.log_marginal if self._height is None else self._height(fit)
            is_lost = (heights > -np.inf) & ~(fit.least_pivot > _LOST_PIVOT * self._epsilon)
            is_given_up = fit.is_cut_off & (fitter.max_steps < MOST_STEPS)
            heights = np.where(np.isnan(heights) | is_given_up, -np.inf, heights)
            found.values[inside[rows]] = np.where(is_lost, np.nan, heights)
            found.roughness[inside[rows]] = np.nan_to_num(summed_error / np.abs(fit.least_pivot))
            if keeps_modes:
                found.modes[inside[rows]] = fit.mean.T
            if with_gradients:
                found.gradients[inside[rows]] = marginal_gradient(self.structure, fit).T

        fitter = dataclasses.replace(
            fitter, needs_factors=with_gradients or self._height is not None
        )
        fitter.map(store, points[inside], None if owners is None else owners[inside])
        return found

    def _resized(self, local: _Local) -> Expansion | None:
        """With better axes, if those of the stencil were far from a standard deviation long."""
        expansion = local.expansion
        growth = self._growth(expansion.axes, np.diagonal(local.hessian))
        if (
            not np.isfinite(expansion.value)
            or ((growth > _GROWTH[0]) & (growth < _GROWTH[1])).all()
        ):
            return None
        if _is_degenerate(axes := expansion.axes * growth):
            return None
        return expansion._replace(axes=axes, slopes=expansion.slopes * growth)

    def _growth(self, axes: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """What makes each axis an sd long, by degrees, and at most 1 on a log scale."""
        growth = np.clip(np.nan_to_num(np.abs(curvatures) ** -0.5, nan=0.1), 0.01, 30)
        return np.minimum(growth, 1 / np.abs(axes[self._is_transformed]).max(axis=0, initial=1e-9))

    def _remember(self, parents: list[Expansion], found: list[_Local]) -> None:
        """Each new expansion, turned to its Hessian's axes, takes the place of its parent."""
        fresh: list[Expansion] = []
        for expansion, gradient, hessian in found:
            if not np.isfinite(expansion.value):
                continue
            stiffness, rotation = np.linalg.eigh(-_known_part(hessian))
            change = rotation * self._growth(expansion.axes @ rotation, stiffness)
            change = np.eye(len(change)) if _is_degenerate(expansion.axes @ change) else change
            turned = expansion._replace(
                axes=expansion.axes @ change, slopes=expansion.slopes @ change
            )
            if stiffness[0] > 0 and np.sum((gradient @ change) ** 2) < 1:  # a peak, which stays
                others = [p for p in self._peaks if np.sum(turned.whitened(p.theta[None]) ** 2) > 4]
                self._peaks = [turned, *others]
            else:
                fresh.append(turned)
        if fresh or self._peaks:
            rest = [old for old in self._expansions if all(old is not parent for parent in parents)]
            room = int(
                np.clip(_MOST_REMEMBERED // found[0].expansion.slopes.size, 4, _MOST_EXPANSIONS)
            )
            self._expansions = [*fresh, *rest][:room]
            self._peaks = sorted(self._peaks, key=lambda peak: -peak.value)[:room]


def _is_degenerate(axes: np.ndarray) -> bool:
    """Where rounding passes for curvature, an axis shrinks at each step until it is lost."""
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    is_usable = np.isfinite(lengths).all() and lengths.all()
    return not (is_usable and np.linalg.cond(axes / lengths) < _WORST_CONDITION)


def _known_part(hessian: np.ndarray) -> np.ndarray:
    """Where a stencil left the support, its axes are taken to be right."""
    return np.where(np.isfinite(hessian), hessian, -np.eye(len(hessian)))


def _moved(base: Expansion, found: _Fitted, slopes: np.ndarray) -> Expansion:
    """With what a stencil found at its centre, and `slopes` (d, n)."""
    value, mode, roughness = float(found.values[0]), found.modes[0].copy(), found.roughness[0]
    return base._replace(value=value, mode=mode, slopes=slopes.T, roughness=float(roughness))
