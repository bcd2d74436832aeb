"""What a fitted regression says about new rows."""

from typing import Any

import jax
import numpy as np

from mcjax._core.arrays import Array, Key, matmul, to_device, to_host
from mcjax._core.entry import entry_point
from mcjax._core.progress import Progress
from mcjax._core.records import record, static
from mcjax._core.target import Target
from mcjax._core.validation import refuse_trace
from mcjax._infer.laplace import laplace
from mcjax._rare.driver import tail_probability
from mcjax._rare.tail_estimate import TailEstimate
from mcjax._results import averages
from mcjax._results.estimate import as_level
from mcjax._results.samples import Samples
from mcjax._results.summary import heavy_columns
from mcjax._results.verdict import Check, Judged, announce, note, problem
from mcjax.glm._families import Bernoulli
from mcjax.glm._regression import Fitted, as_logistic, as_regression
from mcjax.glm._scaling import Scaling

_ROWS_SHOWN = 10


@record
class Prediction(Judged):
    """The posterior of the expected response at each new row.

    Attributes:
        mean: Its mean: a probability, a value or a rate. Shape (rows,).
        lower, upper: The ends of its central credible interval.
        stderr: The Monte Carlo standard error of `mean`.
        level: The probability that the interval holds.
        reliable: Whether the posterior is, and no mean rests on a few draws; `problems` and
            `notes` give the detail.
    """

    mean: Array
    lower: Array
    upper: Array
    stderr: Array
    checks: tuple[Check, ...]
    level: float = static()

    def __repr__(self) -> str:
        table = np.column_stack([self.mean, self.lower, self.upper])
        lines = [f"row {'mean':>10}  {100 * self.level:g}% interval"] + [
            f"{row:<3} {mean:10.4g}  [{lower:.4g}, {upper:.4g}]"
            for row, (mean, lower, upper) in enumerate(table[:_ROWS_SHOWN])
        ]
        if len(table) > _ROWS_SHOWN:
            lines.append(f"... {len(table) - _ROWS_SHOWN:,} more")
        return "\n".join(lines + self._verdict_lines())


@entry_point
def predict(
    model: Target, posterior: Samples, X: Any, *, level: float = 0.95, progress: bool | None = None
) -> Prediction:
    """The expected response at new rows, with credible intervals, in bounded memory.

    The interval shows uncertainty about the coefficients. It leaves out the scatter of a
    new observation around its expectation.

    Args:
        model: A regression from this module.
        posterior: Its `Samples`.
        X: New rows, or one. A data frame's columns are matched by name.
        level: The probability that each interval holds.
        progress: Whether to show a bar; by default only on long runs that someone watches.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> model = mcjax.glm.logistic_regression(hours, [0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
        >>> posterior = mcjax.infer(jax.random.key(0), model)
        >>> [round(p, 1) for p in mcjax.glm.predict(model, posterior, [2.75, 5.0]).mean.tolist()]
        [0.5, 0.9]
    """
    refuse_trace("predict", "posterior.expect", model, posterior, X)
    level = as_level(level)
    fitted, features = Fitted.of(model, posterior), as_regression(model).features_of("X", X)
    weights, replicates = fitted.samples.weights, fitted.samples.num_replicates
    ends = np.array([1 - level, 1 + level]) / 2
    table, heavy = np.empty((4, len(features))), np.empty(len(features), bool)
    with Progress(progress, total=len(features), unit="rows") as bar, np.errstate(all="ignore"):
        for rows in fitted.chunks(len(features)):
            # Transposed so that the draws of a row are adjacent in memory, for sorting.
            responses = fitted.data.family.mean((features[rows] @ fitted.effects.T).T)
            table[0, rows], deviations = averages.centre(weights, responses)
            table[1:3, rows] = averages.quantiles(weights, responses, ends)
            table[3, rows] = averages.standard_error(weights, deviations, replicates)
            heavy[rows] = heavy_columns(
                np.asarray(fitted.samples.log_weights), np.asarray(deviations)
            )
            bar.advance(rows.stop - rows.start)
    mean, lower, upper, stderr = to_device(list(table))
    heavy |= ~np.isfinite(np.asarray(mean))
    checks = (*posterior.checks, _tail_check(heavy, isinstance(fitted.data.family, Bernoulli)))
    return announce(Prediction(mean, lower, upper, stderr, to_device(checks), level))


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
    data, features = model.args[0], model.features_of("x", x)
    if len(features) != 1:
        raise ValueError(f"x must be one row, not {len(features)}. Call this once for each.")
    at_mode = features[0] @ to_host(data.scaling).effects(to_host(laplace(model).mode))
    against = features[0] if at_mode < 0 else -features[0]
    score = jax.tree_util.Partial(_margin, data.scaling, against)
    return tail_probability(key, model, score, 0.0, **options)


def _margin(scaling: Scaling, features: Array, coefficients: Array) -> Array:
    return matmul(features, scaling.effects(coefficients))
