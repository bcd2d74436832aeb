"""Leave-one-out scores from one fit, after Vehtari, Gelman and Gabry (2017).

Dividing each draw's weight by its likelihood of row i gives the posterior without that row.
The quotients are Pareto-smoothed, and their k says for which rows that can be trusted.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, logsumexp, to_device
from mcjax._engine.records import record, static
from mcjax._results import averages, pareto, policy
from mcjax._results.columns import as_frame
from mcjax._results.estimate import format_with_error
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, Judged, handed_on, literal, note, problem

_ROWS_LISTED = 5
# Pareto k is noisy. Weights that keep less than this share of the posterior's ESS, and whose k is
# above that of a finite variance, are often far heavier than they look.
_SHAKY_ESS_SHARE, _FINITE_VARIANCE = 0.25, 0.5
# Their scores are then too high by about this many standard errors, in every such row alike.
_SHAKY_BIAS = 2.0
_FEWEST_IN_A_REPAIR = 100  # effective draws, for an error of 0.1 in a score


@record
class LeaveOneOut(Judged):
    """How well a model predicts each row from the others.

    Attributes:
        elpd: The sum of the rows' log predictive densities. Higher is better.
        stderr: Its standard error over data sets, from the spread between rows.
        mcse: Its Monte Carlo standard error.
        effective_parameters: How much better the rows are predicted when they are left in.
        pointwise: The terms of `elpd`, of shape (rows,).
        pareto_k: For each row, the shape of its weights' tail, before any repair. It is high for
            influential rows.
        labels: Those of the groups, if whole groups were left out. They then stand for the rows.
        matched, refitted: The rows that were repaired by moment matching, and by a refit.
        reliable: Whether every diagnostic passed; `problems` and `notes` give the detail.
    """

    elpd: Array
    stderr: Array
    mcse: Array
    effective_parameters: Array
    pointwise: Array
    pareto_k: Array
    matched: Array
    refitted: Array
    checks: tuple[Check, ...]
    _counts: Array  # of the observations that each row stands for
    _responses: Array | None  # as on `Origin`
    labels: tuple[str, ...] | None = static(default=None)

    def to_pandas(self) -> Any:
        """The score and the Pareto k of each row, or of each group."""
        return as_frame(
            {"elpd": np.asarray(self.pointwise), "pareto_k": np.asarray(self.pareto_k)}, self.labels
        )

    def __repr__(self) -> str:
        mcse = f"{float(self.mcse):.2g}" if self.reliable else "withheld"
        lines = [
            f"Leave-one-out cross-validation of {self.pointwise.size:,} "
            + ("rows" if self.labels is None else "groups"),
            f"elpd {format_with_error(float(self.elpd), float(self.stderr))}"
            f"  (Monte Carlo error {mcse})",
            f"effective parameters {float(self.effective_parameters):.1f}, "
            f"largest Pareto k {np.max(np.asarray(self.pareto_k)):.2f}",
        ]
        return "\n".join(lines + self._verdict_lines())


class Score(NamedTuple):
    """One row's log predictive density, and the sources of its Monte Carlo error."""

    value: float
    influence: np.ndarray | float = 0.0  # of each of the posterior's draws
    variance: float = 0.0  # from other draws
    shared_error: float = 0.0  # that does not average out over rows


def is_dominated(log_weights: Array, k: Array | float, fewest: float) -> bool:
    """Whether normalised weights have a heavy tail, or count as fewer draws than `fewest`."""
    is_heavy = policy.is_heavy(k, log_weights.size) and policy.stands_out(np.exp(log_weights))
    return bool(is_heavy or not averages.effective_sample_size(log_weights) >= fewest)


def is_shaky(log_weights: Array, k: Array | float, whole_ess: Array | float) -> bool:
    """Whether normalised weights are usable, but worth replacing if that can be done."""
    is_uneven = averages.effective_sample_size(log_weights) < _SHAKY_ESS_SHARE * whole_ess
    return bool(is_uneven and not k < _FINITE_VARIANCE)


def is_sound(log_weights: Array, whole: Array) -> bool:
    """Whether a repair's normalised weights will do, given those that the same draws came with."""
    k, whole_ess = pareto.pareto_k(log_weights), averages.effective_sample_size(whole)
    return not (
        is_dominated(log_weights, k, _FEWEST_IN_A_REPAIR) or is_shaky(log_weights, k, whole_ess)
    )


def spread_of_sum(pointwise: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The standard error, over data sets, of the sum of terms that each stand for `counts`."""
    each = pointwise / np.maximum(counts, 1)
    total = counts.sum()
    return np.sqrt(counts @ (each - pointwise.sum() / total) ** 2 * total / max(total - 1, 1))


class Scores:
    """The rows' scores, as importance sampling gives them and then as repairs replace them.

    Attributes:
        doubtful: For each row that is worth repairing, its log-likelihood at the draws.
    """

    def __init__(
        self,
        samples: Samples,
        counts: np.ndarray,
        noun: str = "row",
        labels: tuple[str, ...] | None = None,
    ) -> None:
        self.samples, self._counts, self._noun, self._labels = samples, counts, noun, labels
        self._log_shares = np.log(samples.weights)
        self._void = np.flatnonzero(~(samples.log_weights > -np.inf))
        self._whole_ess = averages.effective_sample_size(samples.log_weights)
        self._left_out, self._left_in = np.zeros((2, len(counts)))
        self.k = np.full(len(counts), -np.inf)
        self.doubtful: dict[int, np.ndarray] = {}
        self._shaky: dict[int, Score] = {}  # the scores of those that are usable as they are
        self._repaired: dict[str, list[int]] = {"moment matching": [], "a refit": []}
        self._influence = np.zeros(samples.weights.size)
        self._variance = self._shared_error = 0.0

    def read(self, row: int, terms: np.ndarray, integrated: np.ndarray) -> None:
        """From a row's log-likelihood at each draw, and that averaged over its own effects."""
        if not self._counts[row]:
            return
        terms, integrated = np.array([terms, integrated])
        terms[self._void] = integrated[self._void] = 0.0
        _require_finite(row, terms)
        self._left_in[row] = logsumexp(self._log_shares + terms)
        if np.isnan(integrated).any():
            self.doubtful[row], self._left_out[row], self.k[row] = terms, self._left_in[row], np.inf
            return
        smoothed, self.k[row] = pareto.smooth(self.samples.log_weights - integrated)
        value = float(logsumexp(smoothed + integrated))
        score = Score(value, np.exp(smoothed + integrated - value) - np.exp(smoothed))
        if is_dominated(smoothed, self.k[row], policy.FEWEST_EFFECTIVE_DRAWS):
            self.doubtful[row], self._left_out[row] = terms, value
        elif is_shaky(smoothed, self.k[row], self._whole_ess):
            bias = _SHAKY_BIAS * float(np.linalg.norm(score.influence))
            self.doubtful[row], self._shaky[row] = terms, score._replace(shared_error=bias)
        else:
            self._enter(row, score)

    def worst_first(self) -> list[int]:
        return sorted(self.doubtful, key=lambda row: (row in self._shaky, -self.k[row]))

    def repair(self, row: int, score: Score, method: str) -> None:
        del self.doubtful[row]
        self._shaky.pop(row, None)
        self._repaired[method].append(row)
        self._enter(row, score)

    def _enter(self, row: int, score: Score) -> None:
        count = self._counts[row]
        self._left_out[row] = score.value
        self._influence += count * score.influence
        self._variance += count**2 * score.variance
        self._shared_error += count * score.shared_error

    def result(self, advice: str, checks: tuple[Check, ...] = ()) -> LeaveOneOut:
        """`advice` is for any rows that are still doubtful."""
        samples, counts = self.samples, self._counts
        for row, score in (shaky := self._shaky).items():
            del self.doubtful[row]
            self._enter(row, score)
        ones, influence = np.ones_like(self._influence), self._influence[:, None]
        error = averages.standard_error(ones, influence, samples.num_replicates)[0]
        pointwise = counts * self._left_out
        repairs = tuple(
            note(np.True_, f"Repaired by {method}, where reweighting failed: {self._listed(rows)}.")
            for method, rows in self._repaired.items()
            if rows
        )
        remark = note(
            np.bool_(len(shaky)),
            f"Pareto k is above {_FINITE_VARIANCE} for {self._listed(shaky)}, whose scores may be "
            "a little high. The Monte Carlo error allows for that.",
        )
        matched, refitted = (np.array(sorted(rows), int) for rows in self._repaired.values())
        result = LeaveOneOut(
            pointwise.sum(),
            spread_of_sum(pointwise, counts),
            np.sqrt((error + self._shared_error) ** 2 + self._variance),
            counts @ (self._left_in - self._left_out),
            pointwise,
            self.k,
            matched,
            refitted,
            (*handed_on(samples.checks), *checks, *self._doubts(advice), *repairs, remark),
            counts,
            samples._origin.responses,
            self._labels,
        )
        return to_device(result)

    def _listed(self, rows: Iterable[int]) -> str:
        return literal(listed(rows, self._noun, self._labels))

    def _doubts(self, advice: str) -> tuple[Check, ...]:
        if not self.doubtful:
            return ()
        worst, limit = self.worst_first()[0], policy.pareto_k_limit(self._influence.size)
        text = (
            f"A few draws dominate the score of {len(self.doubtful):,} of {self.k.size:,} "
            f"{self._noun}s. "
            f"Pareto k reaches {self.k[worst]:.2f} at {listed([worst], self._noun, self._labels)}, "
            f"against a limit of {limit:.2f}: "
            f"leaving such a {self._noun} out changes the posterior too much. {advice}"
        )
        return (problem(np.True_, literal(text)),)


def listed(rows: Iterable[int], noun: str = "row", labels: tuple[str, ...] | None = None) -> str:
    rows = sorted(rows)
    shown = (labels[row] if labels else str(row) for row in rows[:_ROWS_LISTED])
    more = f" and {len(rows) - _ROWS_LISTED:,} more" if len(rows) > _ROWS_LISTED else ""
    return f"{noun}{'s' if rows[1:] else ''} {', '.join(shown)}{more}"


def _require_finite(row: int, terms: np.ndarray) -> None:
    if not (finite := np.isfinite(terms)).all():
        raise ValueError(
            f"log_likelihood is {terms[~finite][0]} for observation {row}, at {(~finite).sum():,} "
            "draws that have weight. Its terms must be those that the target's density adds up."
        )
