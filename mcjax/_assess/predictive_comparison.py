"""Models ranked by their leave-one-out scores."""

import numpy as np

from mcjax._assess.scores import LeaveOneOut, spread_of_sum
from mcjax._engine.arrays import Array, to_device, to_host
from mcjax._engine.records import record, static
from mcjax._results.estimate import Estimate, format_with_error
from mcjax._results.verdict import Check, Judged, literal, note

_CLEAR_DIFFERENCE = 2.0  # standard errors


@record
class PredictiveComparison(Judged):
    """Models ranked by how well they predict observations that were left out.

    Attributes:
        ranking: The models' names, best first.
        elpd: For each name, an `Estimate` of its score. Its `stderr` is over data sets.
        elpd_difference: For each name, an `Estimate` of its score less the best one's. Its
            `stderr` comes from the rows' paired differences, with both Monte Carlo errors.
        reliable: Whether every score is; `problems` and `notes` give the detail.
    """

    ranking: tuple[str, ...] = static()
    elpd: dict[str, Estimate]
    elpd_difference: dict[str, Estimate]
    checks: tuple[Check, ...]

    def __repr__(self) -> str:
        def cell(estimate: Estimate) -> str:
            return format_with_error(float(estimate), float(estimate.stderr))

        rows = [("", "elpd", "difference")] + [
            (name, cell(self.elpd[name]), cell(self.elpd_difference[name])) for name in self.ranking
        ]
        return "\n".join(aligned(rows) + self._verdict_lines())


def aligned(rows: list[tuple[str, str, str]]) -> list[str]:
    first, second, third = (max(len(row[i]) for row in rows) for i in range(3))
    return [f"{name:{first}}  {a:>{second}}  {b:>{third}}" for name, a, b in rows]


def compare_scores(
    results: dict[str, LeaveOneOut], checks: tuple[Check, ...]
) -> PredictiveComparison:
    results = {name: to_host(result) for name, result in results.items()}
    totals = {name: result.pointwise.sum() for name, result in results.items()}
    ranking = tuple(sorted(results, key=lambda name: -totals[name]))
    best = results[ranking[0]]
    gaps: dict[str, tuple[Array, Array]] = {ranking[0]: (np.zeros(()), np.zeros(()))}
    for name in ranking[1:]:
        result = results[name]
        if not np.array_equal(result._counts, best._counts):
            raise ValueError(
                f"{ranking[0]} scores {best.pointwise.size:,} rows and {name} "
                f"{result.pointwise.size:,}, or their weights differ, so they cannot be paired. "
                "Fit every model to the same rows."
            )
        differences = result.pointwise - best.pointwise
        spread = spread_of_sum(np.asarray(differences), np.asarray(best._counts))
        gaps[name] = differences.sum(), np.sqrt(spread**2 + result.mcse**2 + best.mcse**2)
    if close := [n for n in ranking[1:] if -gaps[n][0] < _CLEAR_DIFFERENCE * gaps[n][1]]:
        text = (
            f"These data do not separate {ranking[0]} from {' or '.join(close)}: the difference "
            f"is within {_CLEAR_DIFFERENCE:g} standard errors."
        )
        checks = (*checks, note(np.True_, literal(text)))
    cost = np.asarray(0)
    elpd = {n: Estimate(results[n].elpd, results[n].stderr, cost, checks) for n in ranking}
    difference = {name: Estimate(*gaps[name], cost, checks) for name in ranking}
    return PredictiveComparison(
        ranking,
        {name: to_device(estimate) for name, estimate in elpd.items()},
        {name: to_device(estimate) for name, estimate in difference.items()},
        checks,
    )
