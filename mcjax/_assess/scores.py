"""Leave-one-out scores from one fit, after Vehtari, Gelman and Gabry (2017).

Dividing each draw's weight by its likelihood of row i gives the posterior without that row.
The quotients are Pareto-smoothed, and their k says for which rows that can be trusted.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import Array, logsumexp, to_device
from mcjax._core.progress import Progress
from mcjax._core.records import record
from mcjax._results import averages, pareto, policy
from mcjax._results.estimate import format_with_error
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, Judged, literal, note, problem

_ROWS_LISTED = 5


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

    def __repr__(self) -> str:
        mcse = f"{float(self.mcse):.2g}" if self.reliable else "withheld"
        lines = [
            f"Leave-one-out cross-validation of {self.pointwise.size:,} rows",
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
    evidence_error: float = 0.0  # from the posterior's evidence, which rows may share


def is_dominated(log_weights: Array, k: Array | float, fewest: float) -> bool:
    """Whether normalised weights have a heavy tail, or count as fewer draws than `fewest`."""
    is_heavy = policy.is_heavy(k, log_weights.size) and policy.stands_out(np.exp(log_weights))
    return bool(is_heavy or not averages.effective_sample_size(log_weights) >= fewest)


def spread_of_sum(pointwise: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The standard error, over data sets, of the sum of terms that each stand for `counts`."""
    each = pointwise / np.maximum(counts, 1)
    return np.sqrt(counts @ (each - pointwise.sum() / counts.sum()) ** 2)


class Scores:
    """The rows' scores, as importance sampling gives them and then as repairs replace them.

    Attributes:
        doubtful: For each row whose score cannot be trusted, its terms at the draws.
    """

    def __init__(self, samples: Samples, counts: np.ndarray) -> None:
        self.samples, self._counts = samples, counts
        self._left_out, self._left_in = np.zeros((2, len(counts)))
        self.k = np.full(len(counts), -np.inf)
        self.doubtful: dict[int, np.ndarray] = {}
        self._repaired: dict[str, list[int]] = {"moment matching": [], "a refit": []}
        self._influence = np.zeros(samples.weights.size)
        self._variance = self._evidence_error = 0.0

    def read(self, blocks: Iterable[np.ndarray], bar: Progress) -> None:
        """Score every row, from consecutive blocks (rows, draws) of the log-likelihood."""
        samples, row = self.samples, 0
        live, log_shares = samples.log_weights > -np.inf, np.log(samples.weights)
        for block in blocks:
            for given in block:
                terms = np.where(live, given, 0.0)
                if self._counts[row]:
                    _require_finite(row, terms)
                    self._left_in[row] = logsumexp(log_shares + terms)
                    smoothed, self.k[row] = pareto.smooth(samples.log_weights - terms)
                    if is_dominated(smoothed, self.k[row], policy.FEWEST_EFFECTIVE_DRAWS):
                        self.doubtful[row] = terms
                        self._left_out[row] = logsumexp(smoothed + terms)
                    else:
                        value = float(logsumexp(smoothed + terms))
                        influence = np.exp(smoothed + terms - value) - np.exp(smoothed)
                        self._enter(row, Score(value, influence))
                row += 1
                bar.advance(1)

    def worst_first(self) -> list[int]:
        return sorted(self.doubtful, key=lambda row: -self.k[row])

    def repair(self, row: int, score: Score, method: str) -> None:
        del self.doubtful[row]
        self._repaired[method].append(row)
        self._enter(row, score)

    def _enter(self, row: int, score: Score) -> None:
        count = self._counts[row]
        self._left_out[row] = score.value
        self._influence += count * score.influence
        self._variance += count**2 * score.variance
        self._evidence_error += count * score.evidence_error

    def result(self, advice: str, checks: tuple[Check, ...] = ()) -> LeaveOneOut:
        """`advice` is for any rows that are still doubtful."""
        samples, counts = self.samples, self._counts
        ones, influence = np.ones_like(self._influence), self._influence[:, None]
        error = averages.standard_error(ones, influence, samples.num_replicates)[0]
        pointwise = counts * self._left_out
        repairs = tuple(
            note(np.True_, f"Repaired by {method}: {listed(rows)}.")
            for method, rows in self._repaired.items()
            if rows
        )
        matched, refitted = (np.array(sorted(rows), int) for rows in self._repaired.values())
        result = LeaveOneOut(
            pointwise.sum(),
            spread_of_sum(pointwise, counts),
            np.sqrt((error + self._evidence_error) ** 2 + self._variance),
            counts @ (self._left_in - self._left_out),
            pointwise,
            self.k,
            matched,
            refitted,
            (*samples.checks, *checks, *self._doubts(advice), *repairs),
            counts,
            samples._origin.responses,
        )
        return to_device(result)

    def _doubts(self, advice: str) -> tuple[Check, ...]:
        if not self.doubtful:
            return ()
        worst, limit = self.worst_first()[0], policy.pareto_k_limit(self._influence.size)
        text = (
            f"A few draws dominate the score of {len(self.doubtful):,} of {self.k.size:,} rows. "
            f"Pareto k reaches {self.k[worst]:.2f} at row {worst}, against a limit of {limit:.2f}: "
            f"leaving such a row out changes the posterior too much. {advice}"
        )
        return (problem(np.True_, literal(text)),)


def listed(rows: Iterable[int]) -> str:
    rows = sorted(rows)
    more = f" and {len(rows) - _ROWS_LISTED:,} more" if len(rows) > _ROWS_LISTED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_ROWS_LISTED]))}{more}"


def _require_finite(row: int, terms: np.ndarray) -> None:
    if not (finite := np.isfinite(terms)).all():
        raise ValueError(
            f"log_likelihood is {terms[~finite][0]} for observation {row}, at {(~finite).sum():,} "
            "draws that have weight. Its terms must be those that the target's density adds up."
        )
