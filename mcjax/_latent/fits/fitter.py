"""Conditional fits at any number of θ, each started from what a nearby θ predicts."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mcjax._latent.analysis.structure import Structure
from mcjax._latent.batches import in_batches
from mcjax._latent.fits.conditional import MOST_STEPS, Fit, fit_conditional, fit_in_closed_form

T = TypeVar("T")

_FARTHEST_EXTRAPOLATION = 8.0  # standard deviations


class Expansion(NamedTuple):
    """The conditional mode of u, to first order round one θ: a warm start for the fits nearby."""

    theta: np.ndarray  # (d,)
    value: float  # of Laplace's marginal there; −inf if it is not known
    mode: np.ndarray  # (n,)
    axes: np.ndarray  # (d, d): columns about a standard deviation long
    slopes: np.ndarray  # (n, d), along those
    roughness: float = 0.0  # nats by which rounding may move the marginal nearby

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """Points (m, d) as multiples (d, m) of the axes."""
        return np.linalg.solve(self.axes, (points - self.theta).T)

    def predict(self, points: np.ndarray) -> np.ndarray:
        """Modes (n, m)."""
        white = self.whitened(points)
        white /= np.maximum(1.0, np.linalg.norm(white, axis=0) / _FARTHEST_EXTRAPOLATION)
        return self.mode[:, None] + self.slopes @ white


def nearest(expansions: Sequence[Expansion], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For points (m, d), the number of the nearest expansion in its own units, and the distance."""
    centres, axes = (
        np.array([getattr(e, field) for e in expansions]) for field in ("theta", "axes")
    )
    white = np.linalg.solve(axes, points.T - centres[:, :, None])
    distances = np.nan_to_num(np.linalg.norm(white, axis=1), nan=np.inf)
    return distances.argmin(axis=0), distances.min(axis=0)


class Shortcut(Protocol):
    """A cheaper way to conditional fits. Its errors only add noise to the weights."""

    @property
    def cost(self) -> float:
        """Of a draw's fit, in evaluations of the density."""

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Which of `points` (m, d) it is good for."""

    def __call__(self, theta: np.ndarray) -> Fit | None:
        """At `theta` (d, batch); `None` if it fails at any."""


@dataclasses.dataclass(frozen=True)
class Fitter:
    """How to fit.

    Attributes:
        tolerance: The Newton decrement at which a fit takes one last step, and stops.
        prunes: Whether to leave a θ unfinished once it is plainly far below its expansion.
    """

    structure: Structure
    expansions: tuple[Expansion, ...]
    tolerance: float
    prunes: bool = True
    max_steps: int = MOST_STEPS
    shortcut: Shortcut | None = None

    def fits(self, points: np.ndarray) -> list[Fit]:
        """Batches of fits at points (m, d), in no order."""
        return self.map(lambda rows, fit: fit, points)

    def map(
        self,
        use: Callable[[np.ndarray, Fit], T],
        points: np.ndarray,
        owners: np.ndarray | None = None,
    ) -> list[T]:
        """`use(rows, fit)` for each batch, on the thread that made it, so that few are held.

        `owners` (m,) number the expansion that each point starts from; by default the nearest.
        """
        batches, order = self.structure.batches, np.arange(len(points))
        if self.structure.hessian.closed_form:  # which needs no start
            owners = order
        elif owners is None:
            owners, distances = nearest(self.expansions, points)
            # Far points take more steps, and a batch waits for its slowest, so they go together.
            order = np.argsort(distances)
        is_covered = self.shortcut.covers(points) if self.shortcut else np.zeros(len(points), bool)
        groups = order[~is_covered[order]], order[is_covered[order]]
        jobs = [own[rows] for own in groups for rows in in_batches(len(own), batches.width)]

        def run(rows: np.ndarray) -> T:
            has_shortcut = self.shortcut is not None and is_covered[rows[0]]
            fit = self.shortcut(points[rows].T) if self.shortcut and has_shortcut else None
            return use(rows, fit or self._by_newton(points[rows], owners[rows]))

        return batches.runner.map(run, jobs)

    def _by_newton(self, points: np.ndarray, owners: np.ndarray) -> Fit:
        if self.structure.hessian.closed_form:
            return fit_in_closed_form(self.structure, points.T)
        start, safe_start = np.empty((2, self.structure.batches.size, len(points)))
        floor = np.full(len(points), -np.inf)
        for number in np.unique(owners):
            expansion, own = self.expansions[number], np.flatnonzero(owners == number)
            start[:, own], safe_start[:, own] = (
                expansion.predict(points[own]),
                expansion.mode[:, None],
            )
            floor[own] = expansion.value if self.prunes else -np.inf
        return fit_conditional(
            self.structure, points.T, start, safe_start, self.tolerance, floor, self.max_steps
        )
