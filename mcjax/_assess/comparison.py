"""Model comparison by evidence, or by leave-one-out scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcjax._assess.predictive_comparison import (
    PredictiveComparison,
    compare_scores,
    estimates_table,
)
from mcjax._assess.scores import LeaveOneOut
from mcjax._core.validation import refuse_trace
from mcjax._engine.arrays import to_device
from mcjax._engine.records import record, replace, static
from mcjax._results.columns import aligned
from mcjax._results.estimate import Estimate, format_with_error
from mcjax._results.fingerprint import other_responses
from mcjax._results.pareto import normalize
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, Judged, announce, handed_on, literal, problem


@record
class Comparison(Judged):
    """Models ranked by evidence.

    Attributes:
        ranking: The models' names, best first.
        log_bayes_factor: For each name, an `Estimate` of its log evidence less the best one's.
        probability: For each name, an `Estimate` of its posterior probability, if all the
            models were equally likely beforehand.
        reliable: Whether every evidence is; `problems` and `notes` give the detail.
    """

    ranking: tuple[str, ...] = static()
    log_bayes_factor: dict[str, Estimate]
    probability: dict[str, Estimate]
    checks: tuple[Check, ...]

    def to_pandas(self, level: float = 0.95) -> Any:
        """A row for each model, best first, with the Monte Carlo interval of each factor."""
        columns = {"probability": self.probability, "log_bayes_factor": self.log_bayes_factor}
        return estimates_table(self.ranking, columns, "log_bayes_factor", level)

    def __repr__(self) -> str:
        def cell(estimate: Estimate) -> str:
            error = float(estimate.stderr) if self.reliable else None
            return format_with_error(float(estimate), error)

        rows = [("", "log Bayes factor", "probability")] + [
            (name, cell(self.log_bayes_factor[name]), f"{float(self.probability[name]):.3g}")
            for name in self.ranking
        ]
        return "\n".join(aligned(rows) + self._verdict_lines())


def compare(
    posteriors: Mapping[str, Samples] | Mapping[str, LeaveOneOut],
) -> Comparison | PredictiveComparison:
    """Rank models of the same responses, by their evidence or by their leave-one-out scores.

    Given `Samples`, the result has `ranking`, `log_bayes_factor` and `probability`. Given results
    of `loo`, it has `ranking`, `elpd`, `elpd_difference` with its error, and the stacking `weight`.

    The evidence depends on the prior however much data there is: widening the prior of one
    coefficient tenfold costs its model about log 10. `loo` does not share that trait.
    Regressions of different responses, as when one has lost rows to `dropna`, give an
    unreliable result. A density against a probability, as of a Gaussian model and a Poisson one,
    is refused, and so are different weights. For other targets, only you can know that the data
    are the same.

    Args:
        posteriors: The `Samples` of each model, by name, each from its own key; or the result
            of `loo` for each, with the observations in one order.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> labels = [0, 0, 0, 1, 0, 1, 0, 1, 1, 1]
        >>> def fit(key, x):
        ...     return mcjax.infer(jax.random.key(key), mcjax.glm.logistic_regression(x, labels))
        >>> mcjax.glm.compare({"seat": fit(0, [1, 2, 2, 1, 1, 2, 2, 1, 2, 1]),
        ...                    "hours": fit(1, hours)}).ranking
        ('hours', 'seat')
    """
    given = list(posteriors.values()) if isinstance(posteriors, Mapping) else []
    kinds = [kind for kind in (Samples, LeaveOneOut) if all(isinstance(g, kind) for g in given)]
    if len(kinds) != 1:
        raise TypeError(
            'posteriors must map names to Samples, as in {"linear": mcjax.infer(key, model), ...}, '
            "or else every name to a result of loo."
        )
    refuse_trace("compare", "the log_evidence of each posterior", given)
    named: dict[str, Any] = {str(name): result for name, result in posteriors.items()}
    if kinds == [Samples]:
        return announce(_compare_evidences(named))
    fingerprints = {name: result._responses for name, result in named.items()}
    checks = _each_verdict(named) + _response_checks(fingerprints, are_paired=True)
    return announce(compare_scores(named, checks))


def _compare_evidences(posteriors: dict[str, Samples]) -> Comparison:
    names, evidences = list(posteriors), [p.log_evidence for p in posteriors.values()]
    values, errors = np.array([(float(e.value), float(e.stderr)) for e in evidences]).T
    order = np.argsort(-values, kind="stable")
    fingerprints = {name: fit._origin.responses for name, fit in posteriors.items()}
    checks = _each_verdict(dict(zip(names, evidences, strict=True)))
    checks += _response_checks(fingerprints, are_paired=False)
    cost = np.asarray(sum(int(evidence.num_evaluations) for evidence in evidences))
    replicates = min((e.num_replicates for e in evidences if e.num_replicates), default=None)

    def estimates(results: np.ndarray, jacobian: np.ndarray) -> dict[str, Estimate]:
        stderrs = np.sqrt(jacobian**2 @ errors**2)
        return {
            names[i]: to_device(Estimate(results[i], stderrs[i], cost, checks, None, replicates))
            for i in order
        }

    identity = np.eye(len(names))
    with np.errstate(all="ignore"):
        shares = np.exp(normalize(values))
        factors = estimates(values - values[order[0]], identity - identity[order[0]])
        probabilities = estimates(shares, shares[:, None] * (identity - shares))
    return Comparison(tuple(names[i] for i in order), factors, probabilities, checks)


def _each_verdict(results: Mapping[str, Judged]) -> tuple[Check, ...]:
    return tuple(
        replace(check, template=f"{literal(name)}: {check.template}")
        for name, result in results.items()
        for check in handed_on(result.checks)
        if check.is_problem or not isinstance(result, LeaveOneOut)
    )


def _response_checks(fingerprints: dict[str, Any], *, are_paired: bool) -> tuple[Check, ...]:
    known = {name: given for name, given in fingerprints.items() if given is not None}
    if (found := other_responses(known, are_paired=are_paired)) is None:
        return ()
    what = "scores" if are_paired else "evidences"
    text = f"{found.finding}, so their {what} cannot be compared. {found.advice}"
    if found.is_certain:
        raise ValueError(text)
    return (problem(np.True_, literal(text)),)
