"""What a fitted regression says about new rows."""

from typing import Any

import jax
import numpy as np

from mcjax._core.randomness import host_generator
from mcjax._core.target import Target
from mcjax._core.validation import as_key, refuse_trace
from mcjax._engine.arrays import Array, Key, matmul, to_device, to_host
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._engine.records import record, static
from mcjax._infer.laplace import laplace
from mcjax._rare.driver import tail_probability
from mcjax._rare.tail_estimate import TailEstimate
from mcjax._results import averages
from mcjax._results.estimate import as_level
from mcjax._results.samples import Samples
from mcjax._results.summary import heavy_columns
from mcjax._results.verdict import Check, Judged, announce, literal, note, problem
from mcjax.glm._families.links import FOR_PROBABILITIES
from mcjax.glm._fitted import Fitted
from mcjax.glm._matrix_model import as_logistic
from mcjax.glm._model.regression import Needs
from mcjax.glm._scaling import Scaling

_ROWS_SHOWN = 10


@record
class Prediction(Judged):
    """The posterior of the expected response at each new row.

    Attributes:
        mean: Its mean: a probability, a value or a rate. Shape (rows,). For an ordinal or
            categorical response it has the probability of each level, and shape (rows, levels).
        lower, upper: The ends of its central credible interval.
        stderr: The Monte Carlo standard error of `mean`.
        level: The probability that the interval holds.
        levels: The labels of that second axis, if there is one.
        reliable: Whether the posterior is, and no mean rests on a few draws; `problems` and
            `notes` give the detail.
    """

    mean: Array
    lower: Array
    upper: Array
    stderr: Array
    checks: tuple[Check, ...]
    level: float = static()
    levels: tuple[str, ...] | None = static(default=None)

    def __repr__(self) -> str:
        table = np.stack([self.mean, self.lower, self.upper], axis=-1)
        labels = [f"{label}  " for label in ("level", *self.levels)] if self.levels else ["", ""]
        width = max(map(len, labels))
        lines = [f"row {labels[0]:<{width}}{'mean':>10}  {100 * self.level:g}% interval"] + [
            f"{row:<3} {label:<{width}}{mean:10.4g}  [{lower:.4g}, {upper:.4g}]"
            for row, own in enumerate(table[:_ROWS_SHOWN])
            for label, (mean, lower, upper) in zip(labels[1:], own.reshape(-1, 3), strict=True)
        ]
        if len(table) > _ROWS_SHOWN:
            lines.append(f"... {len(table) - _ROWS_SHOWN:,} more")
        return "\n".join(lines + self._verdict_lines())


@entry_point
def predict(
    model: Target,
    posterior: Samples,
    X: Any,
    *,
    level: float = 0.95,
    scatter: bool = False,
    truncated: bool = True,
    key: Key | None = None,
    progress: bool | None = None,
) -> Prediction:
    """The expected response at new rows, with credible intervals, in bounded memory.

    The interval shows uncertainty about the parameters. A row of a group that the fit has not
    seen gets the mean over that group's possible effects, and an interval that spans them. So does
    a new time of a series.

    Args:
        model: A regression from this module.
        posterior: Its `Samples`.
        X: New rows, or one. A data frame's columns are matched by name. For a formula, a table
            like that of the fit, with no need of the response.
        level: The probability that each interval holds.
        scatter: Whether the interval is for a new observation, and not for its expectation. A
            binomial model then needs the trials, and predicts the number of successes. An ordinal
            one predicts the level's number: its label if that is one, or else its rank from 1.
        truncated: Whether a response with `trunc(...)` keeps within its bounds, which the new
            rows must then have. No prediction is censored.
        key: A random key, for new groups and the scatter. By default a fixed one.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> model = mcjax.glm.logistic_regression(hours, [0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
        >>> posterior = mcjax.infer(jax.random.key(0), model)
        >>> [round(p, 1) for p in mcjax.glm.predict(model, posterior, [2.75, 5.0]).mean.tolist()]
        [0.5, 0.9]
    """
    refuse_trace("predict", "posterior.expect", model, posterior, X)
    level, fitted = as_level(level), Fitted(model, posterior)
    family, levels = fitted.family, None if scatter else fitted.model._levels
    scores = fitted.scores() if scatter else None
    new, remarks = fitted.model._new_rows("X", X, Needs(scatter, truncated))
    if new.likelihood.truncation is not None and not family._knows("log_excess"):
        raise ValueError(
            f"The family {family.name} has no log_excess, so the mean of its truncated response "
            "is not known. Write that method, or pass truncated=False."
        )
    rng = host_generator(jax.random.key(0) if key is None else as_key(key))
    shocks, width = fitted.shocks(rng), len(levels or [None])
    table, heavy = np.empty((4, len(new), width)), np.empty((len(new), width), bool)
    with Progress(progress, total=len(new), unit="rows") as bar, np.errstate(all="ignore"):
        for rows in fitted.chunks(len(new)):
            means, outcomes = fitted.expected(rng, new.at(rows), shocks, scatter)
            if scores is not None:
                means, outcomes = np.tensordot(scores, means, 1), scores[outcomes.astype(int)]
            if levels:
                means, outcomes = (
                    np.moveaxis(x, 0, -1).reshape(x.shape[1], -1) for x in (means, outcomes)
                )
            found = _summarised(fitted.samples, means, outcomes, level)
            table[:, rows], heavy[rows] = (
                found[0].reshape(4, -1, width),
                found[1].reshape(-1, width),
            )
            bar.advance(rows.stop - rows.start)
    if scores is not None:
        table[1:3] = scores[abs(table[1:3, ..., None] - scores).argmin(axis=-1)]
    elif scatter and not family.is_density:
        table[1:3] = table[1:3].round()
    mean, lower, upper, stderr = to_device(list(table if levels else table[..., 0]))
    heavy |= ~np.isfinite(np.asarray(mean)).reshape(heavy.shape)
    checks = (
        *posterior.checks,
        *(note(np.True_, literal(text)) for text in dict.fromkeys(remarks)),
        _tail_check(np.asarray(heavy.any(axis=1)), family.link.name in FOR_PROBABILITIES),
    )
    return announce(Prediction(mean, lower, upper, stderr, to_device(checks), level, levels))


def _summarised(
    samples: Samples, means: np.ndarray, outcomes: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each column: the mean, its interval and its error; and whether a few draws dominate."""
    weights, ends = samples.weights, np.array([1 - level, 1 + level]) / 2
    mean, deviations = averages.centre(weights, means)
    error = averages.standard_error(weights, deviations, samples.num_replicates)
    heavy = heavy_columns(np.asarray(samples.log_weights), np.asarray(deviations))
    return np.vstack([mean, averages.quantiles(weights, outcomes, ends), error]), np.asarray(heavy)


def _tail_check(heavy: np.ndarray, is_probability: bool) -> Check:
    """A probability is bounded, so missing its tail costs only relative accuracy."""
    finding = "A few draws dominate the mean at {count:,} of the rows, first at row {row}"
    where = {"count": heavy.sum(), "row": heavy.argmax()}
    if is_probability:
        limit = "its distance from 0 or 1 is known only roughly there."
        return note(heavy.any(), f"{finding}, so {limit}", **where)
    advice = "They may be far from the data. Use their intervals, and not their means."
    return problem(heavy.any(), f"{finding}. {advice}", **where)


def boundary_probability(key: Key, model: Target, x: Any, **options: Any) -> TailEstimate:
    """The probability that a point lies on the other side of the decision boundary.

    The posterior mode puts `x` in one class. This is the posterior probability of the
    coefficients that put it in the other, however small that is.

    Args:
        key: A random key.
        model: A logistic regression.
        x: One row.
        **options: Passed to `mcjax.tail_probability`, such as `rtol`.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> model = mcjax.glm.logistic_regression(hours, [0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
        >>> round(float(mcjax.glm.boundary_probability(jax.random.key(0), model, 5.0)), 2)
        0.02
    """
    refuse_trace("boundary_probability", "posterior.expect", key, model, x)
    model = as_logistic(model)
    scaling, features = model._scaling, model.features_of("x", x)
    if len(features) != 1:
        raise ValueError(f"x must be one row, not {len(features)}. Call this once for each.")
    at_mode = features[0] @ to_host(scaling).effects(to_host(laplace(model).mode))
    against = features[0] if at_mode < 0 else -features[0]
    score = jax.tree_util.Partial(_margin, scaling, against)
    return tail_probability(key, model, score, 0.0, **options)


def _margin(scaling: Scaling, features: Array, coefficients: Array) -> Array:
    return matmul(features, scaling.effects(coefficients))
