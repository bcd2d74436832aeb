"""Conditional fits at any number of θ, each started from what a nearby θ predicts."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mcjax._engine.arrays import Array, widened
from mcjax._engine.threads import sharing_blas
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.batches import in_batches
from mcjax._latent.fits.conditional import (
    MOST_STEPS,
    Course,
    Fit,
    fit_conditional,
    fit_in_closed_form,
)

T = TypeVar("T")

_THREADED_CORE = 128  # rows of a dense factor, from which OpenBLAS uses threads of its own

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

    def __call__(self, theta: Array) -> Fit:
        """At `theta` (d, batch), on either engine. One at which it fails has not `converged`."""


class Job(NamedTuple):
    """Some of the points, to be fitted in one batch."""

    rows: np.ndarray
    owners: np.ndarray  # the numbers of the expansions that they start from
    has_shortcut: bool


@dataclasses.dataclass(frozen=True)
class Fitter:
    """How to fit.

    Attributes:
        tolerance: The Newton decrement at which a fit takes one last step, and stops.
        prunes: Whether to leave a θ unfinished once it is plainly far below its expansion.
        needs_factors: If not, an accelerator keeps them, and fits have only their volumes.
    """

    structure: Structure
    expansions: tuple[Expansion, ...]
    tolerance: float
    prunes: bool = True
    max_steps: int = MOST_STEPS
    shortcut: Shortcut | None = None
    needs_factors: bool = True

    def fits(self, points: np.ndarray) -> list[Fit]:
        """Batches of fits at points (m, d), in no order."""
        return self.map(lambda rows, fit: fit, points)

    def priced_fits(self, points: np.ndarray) -> tuple[list[Fit], float]:
        """With the cost of a fit by the shortcut, which includes Newton's method where it fails."""
        assert self.shortcut is not None
        failures: list[int] = []
        fits = self.map(lambda rows, fit: fit, points, on_failure=failures.append)
        return fits, self.shortcut.cost + self.structure.fit_cost * sum(failures) / len(points)

    def map(
        self,
        use: Callable[[np.ndarray, Fit], T],
        points: np.ndarray,
        owners: np.ndarray | None = None,
        on_failure: Callable[[int], None] = lambda count: None,
    ) -> list[T]:
        """`use(rows, fit)` for each batch, on the thread that made it, so that few are held.

        `owners` (m,) number the expansion that each point starts from; by default the nearest.
        `on_failure` is told at how many of a batch's points the shortcut failed.
        """
        batches = self.structure.batches

        def run(job: Job) -> T:
            if job.has_shortcut and self.shortcut is not None:
                fit = self.shortcut(points[job.rows].T)
                if fit.converged.all():
                    return use(job.rows, fit)
                on_failure(int(np.sum(~fit.converged)))
            return use(job.rows, self._by_newton(points[job.rows], job.owners))

        jobs = self.jobs(points, owners, batches.width, batches.width)
        is_dense = len(jobs) > 1 and len(self.structure.elimination.schedule.core) >= _THREADED_CORE
        with sharing_blas if is_dense else contextlib.nullcontext():
            return batches.runner.map(run, jobs)

    def jobs(
        self, points: np.ndarray, owners: np.ndarray | None, width: int, shortcut_width: int
    ) -> list[Job]:
        order = np.arange(len(points))
        if self.structure.hessian.closed_form:  # which needs no start
            owners = order
        elif owners is None:
            owners, distances = nearest(self.expansions, points)
            # Far points take more steps, and a batch waits for its slowest, so they go together.
            order = np.argsort(distances)
        is_covered = self.shortcut.covers(points) if self.shortcut else np.zeros(len(points), bool)
        jobs = []
        for has_shortcut, size in ((False, width), (True, shortcut_width)):
            own = order[is_covered[order] == has_shortcut]
            jobs += [
                Job(own[some], owners[own[some]], has_shortcut)
                for some in in_batches(len(own), size)
            ]
        return jobs

    def starts(self, points: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, ...]:
        """The predicted modes (n, m), those of the expansions, and the floors (m,)."""
        start, safe_start = np.empty(
            (2, self.structure.batches.size, len(points)), self.structure.batches.dtype
        )
        floor = np.full(len(points), -np.inf)
        for number in np.unique(owners):
            expansion, own = self.expansions[number], owners == number
            some = slice(None) if own.all() else np.flatnonzero(own)
            start[:, some] = expansion.predict(points[some])
            safe_start[:, some] = expansion.mode[:, None]
            floor[some] = expansion.value if self.prunes else -np.inf
        return start, safe_start, floor

    def affordable_course(self, count: int, spare: int = 0) -> Course:
        """For a kernel, which cannot ask the meter between steps. `spare` evaluations follow."""
        meter = self.structure.batches.meter
        meter.require(count * (spare + 2))  # a start may need its safe one
        steps = np.clip(meter.affordable(count) - spare - 1, 1, self.max_steps)
        return Course(np.asarray(self.tolerance, float), np.asarray(steps, np.int32))

    def charge(self, count: int, evaluations: int, cost: float) -> None:
        """For a kernel's draws, each with so many `evaluations`, of that `cost` in all."""
        batches = self.structure.batches
        batches.meter.announce(work := count * cost * batches.work)
        batches.meter.count(count * evaluations, work)

    def _by_newton(self, points: np.ndarray, owners: np.ndarray) -> Fit:
        structure, batches = self.structure, self.structure.batches
        if structure.hessian.closed_form:
            return fit_in_closed_form(structure, points.T)
        start, safe_start, floor = self.starts(points, owners)
        if structure.fused is None:
            course = Course(self.tolerance, self.max_steps, floor)
            return fit_conditional(structure, points.T, widened(start), widened(safe_start), course)

        def climb(course: Course, theta: Array, start: Array, safe: Array, floor: Array) -> Fit:
            fit = fit_conditional(structure, theta, start, safe, course._replace(floor=floor))
            return fit if self.needs_factors else fit._replace(factor=fit.factor.emptied())

        course, batch = self.affordable_course(len(points)), (points.T, start, safe_start, floor)
        fit: Fit = structure.fused(self.needs_factors, climb, batches.width, course, *batch)
        steps = int(np.max(fit.num_steps))
        self.charge(len(points), steps, steps * structure.cost)
        return fit._replace(
            theta=points.T, mean=widened(fit.mean), log_marginal=widened(fit.log_marginal)
        )
