"""Models ranked by their leave-one-out scores."""

from typing import Any

import numpy as np

from mcjax._assess.scores import LeaveOneOut, spread_of_sum
from mcjax._engine.arrays import Array, to_device, to_host
from mcjax._engine.records import record, static
from mcjax._results.columns import aligned, as_frame, interval_labels
from mcjax._results.estimate import Estimate, format_with_error
from mcjax._results.verdict import Check, Judged, literal, note

_CLEAR_DIFFERENCE = 2.0  # standard errors
_LEAST_WEIGHT, _LEAST_DENSITY = 1e-9, 1e-300  # which keep the logarithms finite


@record
class PredictiveComparison(Judged):
    """Models ranked by how well they predict observations that were left out.

    Attributes:
        ranking: The models' names, best first.
        elpd: For each name, an `Estimate` of its score. Its `stderr` is over data sets.
        elpd_difference: For each name, an `Estimate` of its score less the best one's. Its
            `stderr` comes from the rows' paired differences, with both Monte Carlo errors.
        weight: For each name, its share in the mixture of the models' predictions that has the
            best score: the stacking weights of Yao, Vehtari, Simpson and Gelman (2018).
        reliable: Whether every score is; `problems` and `notes` give the detail.
    """

    ranking: tuple[str, ...] = static()
    elpd: dict[str, Estimate]
    elpd_difference: dict[str, Estimate]
    checks: tuple[Check, ...]
    weight: dict[str, Array]

    def to_pandas(self, level: float = 0.95) -> Any:
        """A row for each model, best first, with an interval for each difference."""
        columns = {"elpd": self.elpd, "elpd_difference": self.elpd_difference}
        frame = estimates_table(self.ranking, columns, "elpd_difference", level)
        return frame.assign(weight=[float(self.weight[name]) for name in self.ranking])

    def __repr__(self) -> str:
        def cell(estimate: Estimate) -> str:
            return format_with_error(float(estimate), float(estimate.stderr))

        rows = [("", "elpd", "difference", "weight")] + [
            (
                name,
                cell(self.elpd[name]),
                cell(self.elpd_difference[name]),
                f"{float(self.weight[name]):.2f}",
            )
            for name in self.ranking
        ]
        return "\n".join(aligned(rows) + self._verdict_lines())


def estimates_table(
    ranking: tuple[str, ...], columns: dict[str, dict[str, Estimate]], main: str, level: float
) -> Any:
    """Each estimate with its error, and the `main` one with its interval."""
    table = {}
    for title, estimates in columns.items():
        table[title] = [float(estimates[name].value) for name in ranking]
        table[f"{title}_stderr"] = [float(estimates[name].stderr) for name in ranking]
    ends = np.array([columns[main][name].interval(level) for name in ranking], float)
    return as_frame(table | dict(zip(interval_labels(level), ends.T, strict=True)), ranking)


def stacking_weights(pointwise: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """From the scores (models, rows) of rows that stand for `counts` observations."""
    from scipy import optimize

    scores = pointwise[:, counts > 0] / counts[counts > 0]
    shares = counts[counts > 0] / counts.sum()
    densities = np.nan_to_num(np.exp(scores - scores.max(axis=0)))

    # With the sum of the weights as a penalty, the optimum lies on the simplex by itself.
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = weights @ densities + _LEAST_DENSITY
        return weights.sum() - shares @ np.log(mixed), 1 - densities @ (shares / mixed)

    start, bounds = np.full(len(scores), 1 / len(scores)), [(_LEAST_WEIGHT, None)] * len(scores)
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best.x / best.x.sum()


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
        if result.labels != best.labels:
            raise ValueError(
                f"{ranking[0]} and {name} leave out different groups, so their scores cannot be "
                "paired. Give loo the same by for every model."
            )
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
    pointwise = np.array([results[name].pointwise for name in ranking])
    weights = stacking_weights(pointwise, np.asarray(best._counts))
    return PredictiveComparison(
        ranking,
        {name: to_device(estimate) for name, estimate in elpd.items()},
        {name: to_device(estimate) for name, estimate in difference.items()},
        checks,
        to_device(dict(zip(ranking, weights, strict=True))),
    )
