"""What a fitted regression says about new rows."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mcjax._core.target import Target
from mcjax._core.validation import refuse_trace
from mcjax._engine.arrays import Array, Key, matmul, to_device, to_host
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._engine.records import record, static
from mcjax._infer.laplace import laplace
from mcjax._rare.driver import tail_probability
from mcjax._rare.tail_estimate import TailEstimate
from mcjax._results import averages
from mcjax._results.columns import aligned, as_frame
from mcjax._results.estimate import as_level
from mcjax._results.samples import Samples
from mcjax._results.summary import heavy_columns
from mcjax._results.verdict import Check, Judged, announce, handed_on, literal, note, problem
from mcjax.glm._after.fitted import Fitted
from mcjax.glm._families.links import FOR_PROBABILITIES
from mcjax.glm._matrix_model import as_logistic
from mcjax.glm._model.regression import Needs
from mcjax.glm._scaling import Scaling

_ROWS_SHOWN = 10


@dataclasses.dataclass(frozen=True)
class _Labels:
    """Those of the rows. They play no part in comparisons, so predictions share one structure."""

    value: Sequence[Any] = dataclasses.field(compare=False)


@record
class Prediction(Judged):
    """The posterior of the expected response at each new row.

    Attributes:
        mean: Its mean: a probability, a value or a rate. Shape (rows,). For an ordinal or
            categorical response it has the probability of each level, and shape (rows, levels).
        median, lower, upper: Its median, and the ends of its central credible interval.
        stderr: The Monte Carlo standard error of `mean`; NaN for a new level with no finite mean.
        level: The probability that the interval holds.
        levels: The labels of that second axis, if there is one.
        reliable: Whether the posterior is, and no mean rests on a few draws; `problems` and
            `notes` give the detail.
    """

    mean: Array
    lower: Array
    upper: Array
    stderr: Array
    median: Array
    checks: tuple[Check, ...]
    level: float = static()
    levels: tuple[str, ...] | None = static()
    _rows: _Labels = static()

    def to_pandas(self) -> Any:
        """A row for each that was predicted, with its index, or for each of its levels."""
        fields = "mean", "median", "lower", "upper", "stderr"
        frame = as_frame({field: np.ravel(getattr(self, field)) for field in fields})
        frame.index = as_frame(None, self._rows.value).index.repeat(len(self.levels or [None]))
        if self.levels:
            frame.insert(0, "level", self.levels * len(self.mean))
        return frame

    def __repr__(self) -> str:
        means = np.where(np.isnan(self.stderr), np.nan, self.mean)
        table = np.stack([means, self.median, self.lower, self.upper], axis=-1)
        labels = [f", {label}" for label in self.levels] if self.levels else [""]
        first = "row, level" if self.levels else "row"
        rows = [(first, "mean", "median", f"{100 * self.level:g}% interval")] + [
            (
                f"{row}{label}",
                f"{mean:.4g}".replace("nan", "-"),
                f"{median:.4g}",
                f"[{lower:.4g}, {upper:.4g}]",
            )
            for row, own in zip(self._rows.value, table[:_ROWS_SHOWN], strict=False)
            for label, (mean, median, lower, upper) in zip(labels, own.reshape(-1, 4), strict=True)
        ]
        more = [f"... {len(table) - _ROWS_SHOWN:,} more"] if len(table) > _ROWS_SHOWN else []
        return "\n".join(aligned(rows) + more + self._verdict_lines())


@entry_point
def predict(
    model: Target,
    posterior: Samples,
    X: Any = None,
    *,
    level: float = 0.95,
    scatter: bool = False,
    groups: str = "own",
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
            like that of the fit, with no need of the response. By default the fit's own rows.
        level: The probability that each interval holds.
        scatter: Whether the interval is for a new observation, and not for its expectation. A
            binomial model then needs the trials, and predicts the number of successes. An ordinal
            one predicts the level's number: its label if that is one, or else its rank from 1.
        groups: "own", "zero" or "average", as in `fitted`.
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
    level, own = as_level(level), Fitted(model, posterior, key)
    family, levels = own.family, None if scatter else own.model._levels
    scores, shocks = own.scores() if scatter else None, own.shocks()
    new, remarks = own.read("X", X, Needs(scatter, truncated, groups))
    table = np.empty((6, len(new), len(levels or [None])))
    with Progress(progress, total=len(new), unit="rows") as bar, np.errstate(all="ignore"):
        for some in own.chunks(len(new)):
            rows = new.at(some)
            means = outcomes = own.means(rows)
            if scatter or (groups == "own" and rows.lacks_effects.any()):
                outcomes = own.outcomes(rows, shocks, scatter)
            if scores is not None:
                means, outcomes = (means @ scores)[..., None], scores[outcomes.astype(int)]
            table[:, some] = _summarised(own.samples, means, outcomes, level)
            bar.advance(len(rows))
    if scores is not None:
        table[1:4] = scores[abs(table[1:4, ..., None] - scores).argmin(axis=-1)]
    elif scatter and not family.is_density:
        table[1:4] = table[1:4].round()
    is_probability = family.link.name in FOR_PROBABILITIES
    table[4][(table[5] > 0) & new.lacks_effects[:, None] & (not is_probability)] = np.nan
    mean, lower, median, upper, stderr = to_device(list(table[:5] if levels else table[:5, :, 0]))
    heavy = ((table[5] > 0) | ~np.isfinite(np.asarray(mean)).reshape(table[4].shape)).any(1)
    checks = (
        *handed_on(posterior.checks),
        *(note(np.True_, literal(text)) for text in dict.fromkeys(remarks)),
        *_tail_checks(np.asarray(heavy), new.lacks_effects, is_probability),
    )
    labels = _Labels(own.row_labels(X, len(new)))
    return announce(
        Prediction(mean, lower, upper, stderr, median, to_device(checks), level, levels, labels)
    )


def _summarised(samples: Samples, means: np.ndarray, outcomes: np.ndarray, level: float) -> Array:
    """From (draws, rows, outputs): the mean, three quantiles, its error, and if it is heavy."""
    weights, levels = samples.weights, np.array([1 - level, 1, 1 + level]) / 2
    mean, deviations = averages.centre(weights, means.reshape(len(means), -1))
    error = averages.standard_error(weights, deviations, samples.num_replicates)
    heavy = heavy_columns(np.asarray(samples.log_weights), np.asarray(deviations))
    quantiles = averages.quantiles(weights, outcomes.reshape(len(means), -1), levels)
    return np.vstack([mean, quantiles, error, heavy]).reshape(6, *means.shape[1:])


def _tail_checks(heavy: np.ndarray, is_new: np.ndarray, is_probability: bool) -> list[Check]:
    """A probability is bounded, so missing its tail costs only relative accuracy."""
    finding = "A few draws dominate the mean at {count:,} of the rows, first at row {row}"

    def where(is_so: np.ndarray) -> dict[str, Any]:
        return {"count": is_so.sum(), "row": is_so.argmax()}

    if is_probability:
        limit = "its distance from 0 or 1 is known only roughly there."
        return [note(heavy.any(), f"{finding}, so {limit}", **where(heavy))]
    far, unseen = heavy & ~is_new, heavy & is_new
    advice = "They may be far from the data. Use their intervals, and not their means."
    cause = "A new level's effect may be so large that no mean exists. Use their medians."
    return [
        problem(far.any(), f"{finding}. {advice}", **where(far)),
        note(unseen.any(), f"{finding}. {cause}", **where(unseen)),
    ]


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
