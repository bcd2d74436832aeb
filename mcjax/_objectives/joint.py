"""The user's density as it stands, with exact derivatives."""

import time
from collections.abc import Sequence

import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density, check_starts
from mcjax._core.derivatives import Work, footprint_of, work_of
from mcjax._core.evaluator import Evaluator
from mcjax._core.space import Space
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, to_host
from mcjax._engine.backend import is_cpu
from mcjax._engine.meter import Meter
from mcjax._objectives.draws import Round, Sobol
from mcjax._objectives.objective import Objective
from mcjax._objectives.on_device import drawn_on_device
from mcjax._optimize.first_order import LARGE_DIMENSION, approach_mode
from mcjax._optimize.laplace import check_hessians_fit
from mcjax._optimize.modes import MOST_WAVES
from mcjax._optimize.peaks import Peak
from mcjax._optimize.surface import Costs, Effort
from mcjax._optimize.units import extreme_units, in_units
from mcjax._results.rounding import measure_rounding

# Starts in a wave, by the most entries in a Hessian. In few dimensions they also cover more.
_WAVE_SIZES = {32: 2**8, 16: 2**16, 8: np.inf}
_HESSIANS_FOR_A_START = 8  # of the first wave, in the whole of an easy search
_RAY_WORK = 2**14  # rays × entries in each evaluation; about the cost of a Newton step for a wave
_FEWEST_RAYS, _MOST_RAYS = 32, 256
_TIMED_STEPS, _MOST_FIRST_ORDER_STEPS = 3, 1000
_GRADIENTS_IN_A_STEP = 2  # of L-BFGS: one, and about one more in its line search


class JointDensity(Evaluator, Objective):
    """An `Evaluator` with the sizes of search that suit it."""

    space: Space
    is_exact = True

    def __init__(
        self,
        target: Density,
        meter: Meter | None = None,
        mesh: Mesh | None = None,
        starts: np.ndarray | None = None,
        has_hessians: bool = True,
    ) -> None:
        dim, wave_size = target.space.dim, _wave_size(target.space.dim, footprint_of(target))
        if has_hessians:
            check_hessians_fit(target, 2 * wave_size)  # one wave's stragglers climb with the next
        super().__init__(target, meter, mesh, has_hessians)
        # A long loop of small operations, as in an ODE solver, costs more than its arrays suggest.
        entries = max(self.plan.footprint, 2 * self.plan.num_operations)
        self._choose_effort(self.plan.footprint, dim * entries + dim**3)
        self.starts = (
            np.asarray(self.space.unconstrain(to_host(target.init)))[None]
            if starts is None
            else starts
        )

    def _choose_effort(self, footprint: int, hessian_cost: float) -> None:
        dim = self.space.dim
        num_rays = np.clip(_RAY_WORK // (footprint + 4 * dim), _FEWEST_RAYS, _MOST_RAYS)
        num_rays = _FEWEST_RAYS if dim == 1 else int(num_rays)
        self.effort = Effort(
            _wave_size(dim, footprint) - 1, most_waves=MOST_WAVES, num_rays=num_rays
        )
        self.costs = Costs(footprint, hessian_cost)

    @classmethod
    def checked(
        cls,
        target: Density,
        meter: Meter,
        mesh: Mesh | None,
        starts: np.ndarray,
        has_hessians: bool = True,
    ) -> "JointDensity":
        """With valid `starts` (n, dim), and in other units if Hessians would need them."""
        joint = cls(target, meter, mesh, starts, has_hessians)
        if not has_hessians:  # its values are still being compiled, and the chains check the starts
            return joint
        if target.space.dim > LARGE_DIMENSION:
            joint._first_order(starts[0], 0)  # compiled now, so that no later step waits for it
        with meter.unlimited():
            check_starts(target, starts, np.asarray(joint.values(starts)))
        if (units := extreme_units(joint, starts[0])) is None:
            return joint
        return cls(in_units(target, units), meter, mesh, starts / units)

    @staticmethod
    def least_work(target: Density, ess: int) -> float:
        """Of the search and of importance draws, were the posterior Gaussian."""
        dim = target.space.dim
        work = Work.of(work_of(target), dim)
        search = _HESSIANS_FOR_A_START * _wave_size(dim, footprint_of(target)) * work.hessian
        return search + 2 * ess * (work.value + dim**2)

    @property
    def whole(self) -> "JointDensity":  # type: ignore[override]
        return self

    @property
    def draws_on_device(self) -> bool:
        return not is_cpu()

    def draw(
        self, rng: np.random.Generator, proposal: TMixture, count: int, points: Sobol | None = None
    ) -> Round:
        if not self.draws_on_device:
            return super().draw(rng, proposal, count, points)
        self.meter.charge(count, count * self.work.value)
        began = time.monotonic()
        draws = drawn_on_device(rng, self.target, self.mesh, proposal, count, points)
        self.meter.note_pace(count, time.monotonic() - began)
        return draws

    def own_coordinates(self, points: np.ndarray) -> np.ndarray:
        return points if self.space.units is None else points / self.space.units

    def whole_peaks(self, peaks: Sequence[Peak]) -> Sequence[Peak]:
        if (units := self.space.units) is None:
            return peaks
        return [
            p._replace(position=units * p.position, factor=units[:, None] * p.factor) for p in peaks
        ]

    def approach(self, starts: np.ndarray) -> np.ndarray:
        """In many dimensions, by L-BFGS."""
        if self.space.dim <= LARGE_DIMENSION:
            return starts
        ends = starts.copy()
        if self.meter.max_seconds < np.inf:  # a gradient alone may take fifty values' time
            self._first_order(starts[0], _TIMED_STEPS)
        for i, start in enumerate(starts):
            affordable = self.meter.affordable(_GRADIENTS_IN_A_STEP) // (2 * len(starts))
            if affordable:
                ends[i] = self._first_order(start, min(affordable, _MOST_FIRST_ORDER_STEPS))
        return ends

    def _first_order(self, start: np.ndarray, max_steps: int) -> np.ndarray:
        began = time.monotonic()
        end, steps = to_host(approach_mode(self.plan, None, max_steps, self.target, start))
        if gradients := _GRADIENTS_IN_A_STEP * int(steps):
            self.meter.count(gradients)
            self.meter.note_pace(gradients, time.monotonic() - began, is_steady=True)
        return np.asarray(end)

    def rounding(self, draws: Round, factor: Array) -> float:
        typical = draws.z[np.argmax(np.cumsum(draws.weights) >= 0.5)]
        return measure_rounding(self, typical, factor, self.is_widened)


def _wave_size(dim: int, footprint: int) -> int:
    entries = dim * (footprint + dim**2)
    return next(size for size, most in _WAVE_SIZES.items() if entries <= most)
