"""The marginal density of θ, as something to climb.

Its derivatives are differences over a stencil of conditional fits. Those come a batch at a time
and need nothing more compiled, where differentiating through the fit would need third derivatives.
"""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mcjax._core.arrays import Array
from mcjax._latent.batches import in_batches
from mcjax._latent.conditional import Fit, fit_conditional
from mcjax._latent.structure import Structure, pattern_at
from mcjax._optimize.newton import Ascent, maximize
from mcjax._optimize.peaks import LOG_SCALE_REACH
from mcjax._results.budget import Budget

# In standard deviations. Wide, so that a difference stands above rounding and a rough fit.
ROUGH_SPACING = 0.3
_MOST_RESIZINGS = 5
_FARTHEST_EXTRAPOLATION = 8.0  # standard deviations
_MOST_PROBED = 8

T = TypeVar("T")


class Anchor(NamedTuple):
    """A conditional mode and its slopes, from which to start the fits nearby."""

    theta: np.ndarray  # (d,)
    mode: np.ndarray  # (n,)
    axes: np.ndarray  # (d, d): columns about a standard deviation long
    slopes: np.ndarray  # (n, d), along those

    def whitened(self, theta: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.axes, theta - self.theta[:, None])

    def predict(self, theta: np.ndarray) -> np.ndarray:
        white = self.whitened(theta)
        white /= np.maximum(1.0, np.linalg.norm(white, axis=0) / _FARTHEST_EXTRAPOLATION)
        return self.mode[:, None] + self.slopes @ white


class Shortcut(Protocol):
    """A cheaper way to conditional fits. Its errors only add noise to the weights."""

    @property
    def cost(self) -> float:
        """Of a draw's fit, in evaluations of the density."""

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Which of `points` (m, d) it is good for."""

    def __call__(self, theta: np.ndarray) -> Fit | None:
        """At `theta` (d, width); `None` if it fails at any."""


class Marginal:
    """An `Objective` over θ. Its anchor follows the points at which it is differentiated."""

    def __init__(
        self, structure: Structure, theta: np.ndarray, u: np.ndarray, budget: Budget | None = None
    ) -> None:
        self.structure, self._budget = structure, budget
        batches = structure.batches
        self.is_transformed = batches.space.is_transformed[~batches.is_inner]
        scales = np.where(self.is_transformed, 0.1, 0.1 * np.maximum(np.abs(theta), 0.1))
        self.anchors = [Anchor(theta, u, np.diag(scales), np.zeros((len(u), len(theta))))]
        self.spacing, self.tolerance, self.floor = ROUGH_SPACING, 1e-4, -np.inf
        self.estimate: Callable[[Fit], np.ndarray] = lambda fit: fit.log_marginal
        self.shortcut: Shortcut | None = None

    @property
    def rough(self) -> float:
        """A Newton decrement at which the Hessian misfits far less than the Gaussian itself."""
        return 0.5 + 0.02 * self.structure.batches.size

    @property
    def is_spent(self) -> bool:
        return self._budget is not None and not self._budget.remaining

    def varied(self, **changes: object) -> "Marginal":
        other = copy.copy(self)
        vars(other).update({"anchors": list(self.anchors)} | changes)
        return other

    def fits(self, points: np.ndarray) -> Iterator[Fit]:
        """Batches of fits at points (m, d), in no order. The last may repeat some."""
        return self.for_each_fit(points, lambda rows, fit: fit)

    def for_each_fit(self, points: np.ndarray, use: Callable[[np.ndarray, Fit], T]) -> Iterator[T]:
        """`use(rows, fit)` for each batch, on the thread that made it, so that few are held."""
        distances = np.array([np.linalg.norm(a.whitened(points.T), axis=0) for a in self.anchors])
        batches, nearest = self.structure.batches, distances.argmin(axis=0)
        is_covered = self.shortcut.covers(points) if self.shortcut else np.zeros(len(points), bool)
        # Far points take more steps, and a batch waits for its slowest, so they go together.
        order, jobs = np.argsort(distances.min(axis=0)), list[tuple[np.ndarray, np.ndarray]]()
        for number, covered in itertools.product(range(len(self.anchors)), (False, True)):
            own = order[((nearest == number) & (is_covered == covered))[order]]
            jobs += [(own[rows], theta) for rows, theta in in_batches(points[own], batches.width)]

        def run(job: tuple[np.ndarray, np.ndarray]) -> T:
            (rows, theta), anchor = job, self.anchors[nearest[job[0][0]]]
            fit = self.shortcut(theta) if self.shortcut and is_covered[rows[0]] else None
            if fit is None:
                starts = anchor.predict(theta), batches.repeated(anchor.mode)
                fit = fit_conditional(self.structure, theta, *starts, self.tolerance, self.floor)
            return use(rows, fit)

        return batches.map(run, jobs)

    def values(self, points: Array) -> np.ndarray:
        return self._values_and_modes(np.asarray(points), keeps_modes=False)[0]

    def derivatives(self, points: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, gradient, hessian = map(np.array, zip(*map(self._differences, points), strict=True))
        return value, gradient, hessian

    def climb(self, max_steps: int = 100, tolerance: float = 0.02) -> Ascent:
        """From the anchor to a mode, where the anchor is left."""
        start = self.anchors[0].theta[None]
        return maximize(self, start, max_steps=max_steps, tolerance=tolerance).select(0)

    def mend_structure(self, rng: np.random.Generator, fit: Fit) -> bool:
        """Add any entries that were zero at the start and are not at draws, as behind a hinge."""
        old = self.structure
        u = fit.mean + old.colour(fit.factor, rng.standard_normal(fit.mean.shape))
        failed = np.flatnonzero(~old.holds_at(rng, fit.theta, u) & fit.converged)[:_MOST_PROBED]
        more = [pattern_at(rng, old.batches, fit.theta[:, i], u[:, i]) for i in failed]
        pattern = sum(more, old.pattern)
        if pattern.nnz > old.pattern.nnz or (more and old.is_by_terms):
            self.structure = Structure(old.batches, pattern)
        return self.structure is not old

    def _values_and_modes(
        self, points: np.ndarray, keeps_modes: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        values = np.full(len(points), -np.inf)
        modes = np.zeros((self.structure.batches.size, len(points) * keeps_modes))
        offsets = np.abs(points - self.anchors[0].theta)[:, self.is_transformed]
        in_reach = np.flatnonzero(
            np.isfinite(points).all(axis=1) & (offsets < LOG_SCALE_REACH).all(axis=1)
        )
        if self.is_spent and not keeps_modes:
            return values, modes  # so no step gains, and the climb ends

        def store(rows: np.ndarray, fit: Fit) -> None:
            values[in_reach[rows]] = self.estimate(fit)[: len(rows)]
            if keeps_modes:
                modes[:, in_reach[rows]] = fit.mean[:, : len(rows)]

        list(self.for_each_fit(points[in_reach], store))
        return np.where(np.isnan(values), -np.inf, values), modes

    def _differences(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The stencil lies along the axes of the last Hessian, so that correlations do no harm."""
        dim, axes, spacing = len(theta), self.anchors[0].axes, self.spacing
        for _ in range(_MOST_RESIZINGS):
            steps = spacing * axes.T
            star = np.concatenate([theta[None], theta + steps, theta - steps])
            values, modes = self._values_and_modes(star, keeps_modes=True)
            centre, ahead, behind = values[0], values[1 : dim + 1], values[dim + 1 :]
            if not np.isfinite(centre):
                return centre, np.full(dim, np.nan), np.full((dim, dim), np.nan)
            slopes = (modes[:, 1 : dim + 1] - modes[:, dim + 1 :]) / (2 * spacing)
            slopes[:, ~np.isfinite(ahead + behind)] = 0.0
            self.anchors[0] = Anchor(theta, modes[:, 0], axes, slopes)
            curvatures = (2 * centre - ahead - behind) / spacing**2
            resized = self._resized(axes, curvatures)
            growth = np.linalg.norm(resized, axis=0) / np.linalg.norm(axes, axis=0)
            if ((growth > 0.2) & (growth < 8)).all():
                break
            axes = resized
        anchor = self.anchors[0]
        first, second = np.triu_indices(dim, 1)
        corners = self._values_and_modes(theta + steps[first] + steps[second], keeps_modes=False)[0]
        hessian = np.diag(-curvatures)
        hessian[first, second] = (corners - ahead[first] - ahead[second] + centre) / spacing**2
        hessian[second, first] = hessian[first, second]
        hessian = np.where(np.isfinite(hessian), hessian, -np.eye(dim))
        # At the edge of the support, the side that has a density gives the slope.
        sides = np.stack([ahead - centre, centre - behind]) / spacing
        is_known = np.isfinite(sides)
        gradient = np.where(is_known, sides, 0.0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)

        stiffness, rotation = np.linalg.eigh(-hessian)
        to_white, next_axes = (
            np.linalg.inv(anchor.axes),
            self._resized(anchor.axes @ rotation, stiffness),
        )
        self.anchors[0] = anchor._replace(
            axes=next_axes, slopes=anchor.slopes @ to_white @ next_axes
        )
        return centre, gradient @ to_white, to_white.T @ hessian @ to_white

    def _resized(self, axes: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """Each axis made a standard deviation long, by degrees, and at most 1 on a log scale."""
        growth = np.clip(np.nan_to_num(np.abs(curvatures) ** -0.5, nan=0.1), 0.01, 30)
        on_log_scale = np.abs(axes[self.is_transformed]).max(axis=0, initial=0.0)
        return axes * np.minimum(growth, 1 / on_log_scale)
