"""Events under an unnormalised density.

The probability is a ratio. `infer` supplies the normaliser, from a proposal that suits the
whole posterior, and the numerator gets a proposal of its own.
"""

from typing import Any

import numpy as np

from mcjax._core.target import Target, as_density
from mcjax._engine.arrays import Array
from mcjax._infer.driver import solve
from mcjax._methods.contract import Options
from mcjax._optimize.laplace import check_hessians_fit
from mcjax._rare import frames
from mcjax._rare.event import Event, ScoredDensity
from mcjax._rare.frames import NormalFrame
from mcjax._rare.outcome import EventEstimate
from mcjax._results import averages, resampling
from mcjax._results.budget import Limits
from mcjax._results.verdict import Check

_NORMALIZER_SHARE = 0.75  # of rtol; errors add in squares, which leaves as much again
_SMALLEST_ESS, _MOST_ENTRIES = 2000, 2**24


class PosteriorSource:
    def __init__(self, target: Target, score: Any, has_own_budget: bool) -> None:
        """With `has_own_budget`, fitting is limited as in `infer`, and not charged to the event."""
        self._target, self._has_own_budget = as_density(target), has_own_budget
        check_hessians_fit(self._target)
        self.model = ScoredDensity.of(self._target, target.space, target.space.example, score)
        self.names = target.names

    def checks(self, outcome: EventEstimate) -> tuple[Check, ...]:
        return self._samples.checks

    def start(self, rng: np.random.Generator, event: Event, count: int, rtol: float) -> Array:
        """Fit the posterior, and resample draws (count, dim) from it."""
        self._fit(rng, event, min(max(1 / rtol**2, _SMALLEST_ESS), event.budget / 16))
        return self._resample(rng, count)

    def fit_frame(self, rng: np.random.Generator, event: Event) -> NormalFrame:
        z = self._resample(rng, min(len(self._z), 20_000))
        distinct = rng.permutation(np.unique(z, axis=0))
        return NormalFrame.affine(
            *event.sharpen(*frames.moments(z), distinct, np.arange(event.dim))
        )

    def normalize(
        self, rng: np.random.Generator, event: Event, rtol: float
    ) -> tuple[float, int | None]:
        """Make the normaliser precise enough for its share of `rtol`, and tell `event` of it."""
        self._improve(rng, event, self._samples.log_evidence.stderr / (_NORMALIZER_SHARE * rtol))
        evidence = self._samples.log_evidence
        event.log_normalizer = float(evidence.value)
        return float(evidence.stderr), evidence.num_replicates

    def witnesses(self, rng: np.random.Generator, event: Event) -> None:
        """An unnormalised density has no parts that could be sampled apart."""

    def count_hits(
        self, rng: np.random.Generator, event: Event, share: float, rtol: float
    ) -> EventEstimate:
        """The weighted share of the posterior's own draws, for an event that is not rare."""
        self._improve(rng, event, np.sqrt((1 - share) / share / self._samples.ess) / rtol)
        outcome = self._weigh_hits(event)
        return (
            self._weigh_hits(event) if self._improve(rng, event, outcome.error / rtol) else outcome
        )

    def _weigh_hits(self, event: Event) -> EventEstimate:
        samples, inside = self._samples, event.at_free(self._z)[1] > 0
        (share,), deviations = averages.centre(samples.weights, inside[:, None].astype(float))
        (stderr,) = averages.standard_error(samples.weights, deviations, samples.num_replicates)
        error = np.hypot(stderr, 1 / samples.ess) / share  # as if one more had missed
        draws = (self._z[inside], samples.log_weights[inside])
        return EventEstimate(
            samples.route, np.log(share), error, *draws, (), samples.num_replicates
        )

    def _improve(self, rng: np.random.Generator, event: Event, excess: Array | float) -> bool:
        """Fit again if an error is `excess` times too large, and more draws can be had."""
        ess, cost = float(self._samples.ess), int(self._samples.num_evaluations)
        funds = np.inf if self._has_own_budget else event.remaining / 3
        growth = min(1.3 * excess**2, funds / cost, _MOST_ENTRIES / self._z.size)
        if not (excess > 1 and growth > 1.2 and self._samples.reliable):
            return False
        self._fit(rng, event, float(ess * growth))
        return True

    def _fit(self, rng: np.random.Generator, event: Event, ess: float) -> None:
        limits = Limits(None if self._has_own_budget else event.remaining // 2)
        options = Options(int(min(ess, _MOST_ENTRIES / event.dim)), qmc=False)
        self._samples = solve(rng, self._target, options, limits, event.progress)
        self._z = np.nan_to_num(event.space.unconstrain(self._samples.draws))
        event.meter.count(cost := int(self._samples.num_evaluations), is_shown=True)
        event.budget += cost if self._has_own_budget else 0

    def _resample(self, rng: np.random.Generator, count: int) -> Array:
        return self._z[
            resampling.shuffled(resampling.systematic, rng, self._samples.weights, count)
        ]
