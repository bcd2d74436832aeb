"""Weighted paths, and the queries that they answer."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mcjax._engine.records import replace
from mcjax._results import averages
from mcjax._results.estimate import Estimate, format_with_error
from mcjax._results.policy import FEWEST_EFFECTIVE_DRAWS
from mcjax._results.samples import Samples
from mcjax._results.verdict import Judged, problem
from mcjax._smc.islands import unseen_share
from mcjax.ctbn._evidence.items import as_query_times
from mcjax.ctbn._evidence.schedule import Schedule
from mcjax.ctbn._model.network import variable_index
from mcjax.ctbn._model.paths import Paths

_MOST_ENTRIES = 2**24  # states of all paths at several times, held at once


class Posterior(Judged):
    """The result of `importance_sample`. Each answer is an `Estimate` that carries its verdict.

    Attributes:
        model: The network.
        horizon: The end of time.
        paths: The sampled `Paths`. They are weighted, and one of weight zero may stop early.
        log_weights: Their raw log-weights. The mean weight is unbiased for the evidence.
        weights: The weights, normalised.
        ess: The effective sample size: (Σw)² / Σw², or after resampling, the number of
            independent paths that would estimate the numbers of jumps as precisely.
        pareto_k: The shape of the weights' tail; see `mcjax.psis`.
        log_evidence: The log-probability of the evidence; a density, if jumps were observed.
        num_evaluations: The number of steps taken by all the paths.
        reliable: Whether every diagnostic passed; `problems` and `notes` give the detail.
    """

    @np.errstate(invalid="ignore", divide="ignore")
    def __init__(self, paths: Paths, schedule: Schedule, weighed: Samples) -> None:
        self.model, self.horizon, self.paths = paths.model, paths.horizon, paths
        self.log_weights, self.weights = weighed.log_weights, weighed.weights
        self.ess, self.pareto_k = weighed.ess, weighed.pareto_k
        self.checks = (*weighed.checks, *schedule.checks)
        self.num_evaluations = weighed.num_evaluations
        self._schedule, self._route = schedule, weighed.route
        self._num_replicates = weighed.num_replicates
        self._unseen_share = unseen_share(self.log_weights)
        if self._num_replicates is not None and self.ess > 0:
            counts = np.stack([paths.num_jumps(name) for name in self.model.names], axis=1)
            self.ess = averages.replicate_ess(self.weights, counts, self._num_replicates)
            few_histories = problem(
                ~(self.ess >= FEWEST_EFFECTIVE_DRAWS),
                "Resampling has left so few distinct histories that the effective sample size is "
                f"{{ess:.1f}}, below the {FEWEST_EFFECTIVE_DRAWS} that error bars need. Take more "
                "paths, or learn an acceptor.",
                ess=self.ess,
            )
            self.checks = (*self.checks, few_histories)
        self.log_evidence = replace(weighed.log_evidence, checks=self.checks)

    def marginal(self, name: str, t: Any) -> Estimate:
        """The probability of each of a variable's states at time `t`, whose axes come first."""
        i, times = variable_index(self.model, name), as_query_times(t, self.horizon)
        values = np.arange(len(self.model.variables[name].states))
        flat, schedule = times.ravel(), self._schedule
        table = np.empty((2, flat.size, values.size))
        batch = max(1, _MOST_ENTRIES // len(self.paths))
        for first in range(0, flat.size, batch):
            states = self.paths.state_at(name, flat[first : first + batch], as_index=True)
            for k, column in enumerate(states.T, first):
                table[:, k] = self._average(column[:, None] == values)

        last = schedule.segment_at(times)
        during = np.append(schedule.during[:, i], schedule.after[-1:, i], axis=0)[last]
        on_boundary = (schedule.times[last] == times)[..., None]
        allowed = np.where(on_boundary, schedule.after[last, i], during)[..., : values.size]
        mean, stderr = table.reshape(2, *times.shape, values.size)
        return self._estimate(mean, stderr, allowed & (allowed.sum(axis=-1, keepdims=True) > 1))

    def time_in(self, name: str, state: Hashable) -> Estimate:
        """The expected time that a variable spends in a state, or in a set of states."""
        mean, stderr = self._average(self.paths.time_in(name, state)[:, None])[:, 0]
        return self._estimate(mean, stderr, self._time_unobserved(name))

    def num_jumps(self, name: str) -> Estimate:
        """The expected number of a variable's jumps, observed ones included."""
        mean, stderr = self._average(self.paths.num_jumps(name)[:, None])[:, 0]
        return self._estimate(mean, stderr, self._time_unobserved(name) > 0)

    def __repr__(self) -> str:
        evidence = self.log_evidence
        error = float(evidence.stderr) if self.reliable else None
        return "\n".join(
            [
                f"{self._route}: {len(self.paths):,} paths, {int(self.num_evaluations):,} steps",
                f"log evidence  {format_with_error(float(evidence), error)}",
                f"effective sample size  {self.ess:,.0f}",
                *self._verdict_lines(),
            ]
        )

    def _time_unobserved(self, name: str) -> float:
        held = self._schedule.held[:, variable_index(self.model, name)]
        return np.diff(self._schedule.times)[~held].sum()

    @np.errstate(invalid="ignore")
    def _average(self, values: np.ndarray) -> np.ndarray:
        """The means of the columns, and their standard errors."""
        mean, deviations = averages.centre(self.weights, values.astype(np.float64))
        stderr = averages.standard_error(self.weights, deviations, self._num_replicates)
        spread = np.sqrt(self.weights @ deviations**2)
        return np.stack([mean, np.hypot(stderr, self._unseen_share * spread)])

    @np.errstate(invalid="ignore", divide="ignore")
    def _estimate(self, mean: np.ndarray, stderr: np.ndarray, leeway: Any) -> Estimate:
        """`leeway` is how far one path can move the quantity: zero if the evidence fixes it.

        What no path did may still have a probability near 1 / ESS, so the error allows for that.
        """
        stderr = np.hypot(stderr, leeway / self.ess)
        return Estimate(mean, stderr, self.num_evaluations, self.checks, None, self._num_replicates)
