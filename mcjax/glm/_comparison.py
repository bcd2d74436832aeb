"""Model comparison by evidence."""

import itertools
import zlib
from collections.abc import Mapping

import numpy as np

from mcjax._core.arrays import is_traced, to_device
from mcjax._core.records import record, replace, static
from mcjax._core.tables import row_labels
from mcjax._core.validation import refuse_trace
from mcjax._results.estimate import Estimate, format_with_error
from mcjax._results.pareto import normalize
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, Judged, announce, literal, problem
from mcjax.glm._tables import Table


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
    Regressions of different responses, as when one has lost rows to `dropna`, give an
    unreliable result. For other targets, only you can know that the data are the same.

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
    ) + _response_checks(dict(zip(names, posteriors.values(), strict=True)))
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


def fingerprint(responses: Table) -> np.ndarray | None:
    """The number of responses, and checksums of them in order, sorted, and of any row labels."""
    if is_traced(responses.values):
        return None
    values = np.asarray(responses.values[:, 0], np.float32) + 0.0  # one precision, and one zero
    index = row_labels(responses.source)
    labels = b"" if index is None else np.sort(np.asarray(index.to_flat_index(), str)).tobytes()
    contents = values.tobytes(), np.sort(values).tobytes(), labels
    return np.array([len(values), *(zlib.crc32(c) >> 8 for c in contents)], np.int32)


def _response_checks(posteriors: dict[str, Samples]) -> tuple[Check, ...]:
    """The order of the rows does not matter to the evidence, but which rows they are does."""
    known = {
        literal(name): np.asarray(fit._origin.responses).tolist()
        for name, fit in posteriors.items()
        if fit._origin.responses is not None
    }
    for (name, ours), (other, theirs) in itertools.combinations(known.items(), 2):
        if ours[0] != theirs[0]:
            finding = f"{name} was fitted to {ours[0]:,} rows and {other} to {theirs[0]:,}"
        elif ours[2] != theirs[2]:
            finding = f"{name} and {other} were fitted to different responses"
        elif ours[1] != theirs[1] and ours[3] and theirs[3] and ours[3] != theirs[3]:
            finding = f"{name} and {other} were fitted to rows with different labels"
        else:
            continue
        advice = "Fit every model to the same rows of one response, on one scale."
        return (problem(np.True_, f"{finding}, so their evidences cannot be compared. {advice}"),)
    return ()
