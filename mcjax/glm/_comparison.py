"""Model comparison by evidence."""

from collections.abc import Mapping

import numpy as np

from mcjax._core.arrays import to_device
from mcjax._core.records import record, replace, static
from mcjax._core.validation import refuse_trace
from mcjax._results.estimate import Estimate, format_with_error
from mcjax._results.pareto import normalize
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, Judged, announce, literal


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

    def __repr__(self) -> str:
        def cell(estimate: Estimate) -> str:
            error = float(estimate.stderr) if self.reliable else None
            return format_with_error(float(estimate), error)

        rows = [("", "log Bayes factor", "probability")] + [
            (name, cell(self.log_bayes_factor[name]), f"{float(self.probability[name]):.3g}")
            for name in self.ranking
        ]
        first, second = (max(len(row[i]) for row in rows) for i in (0, 1))
        lines = [f"{name:{first}}  {factor:>{second}}  {share:>11}" for name, factor, share in rows]
        return "\n".join(lines + self._verdict_lines())


def compare(posteriors: Mapping[str, Samples]) -> Comparison:
    """Rank models of the same responses by their evidence.

    The evidence depends on the prior however much data there is: widening the prior of one
    coefficient tenfold costs its model about log 10. `loo` does not share that trait.

    Args:
        posteriors: The `Samples` of each model, by name, each from its own key.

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
    is_named = isinstance(posteriors, Mapping) and len(posteriors) > 0
    if not is_named or not all(isinstance(fit, Samples) for fit in posteriors.values()):
        raise TypeError(
            'posteriors must map names to Samples, as in {"linear": mcjax.infer(key, model), ...}.'
        )
    refuse_trace("compare", "the log_evidence of each posterior", list(posteriors.values()))
    names, evidences = list(map(str, posteriors)), [p.log_evidence for p in posteriors.values()]
    values, errors = np.array([(float(e.value), float(e.stderr)) for e in evidences]).T
    order = np.argsort(-values, kind="stable")
    checks = tuple(
        replace(check, template=f"{literal(name)}: {check.template}")
        for name, evidence in zip(names, evidences, strict=True)
        for check in evidence.checks
    )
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
    return announce(Comparison(tuple(names[i] for i in order), factors, probabilities, checks))
