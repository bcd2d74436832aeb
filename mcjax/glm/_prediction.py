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
from mcjax._results.verdict import Check, Judged, announce, note, problem
from mcjax.glm._families import Bernoulli, Binomial, Family, Gaussian, Poisson
from mcjax.glm._fitted import Fitted
from mcjax.glm._regression import as_logistic
from mcjax.glm._scaling import Scaling

_ROWS_SHOWN = 10
_NODES = np.linspace(
    -6, 6, 61
)  # a normal's, which resolve a logistic curve up to an sd of about 10
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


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
    model: Target,
    posterior: Samples,
    X: Any,
    *,
    level: float = 0.95,
    scatter: bool = False,
    key: Key | None = None,
    progress: bool | None = None,
) -> Prediction:
    """The expected response at new rows, with credible intervals, in bounded memory.

    The interval shows uncertainty about the parameters. A row of a group that the fit has not
    seen gets the mean over that group's possible effects, and an interval that spans them.

    Args:
        model: A regression from this module.
        posterior: Its `Samples`.
        X: New rows, or one. A data frame's columns are matched by name. For a formula, a table
            like that of the fit, with no need of the response.
        level: The probability that each interval holds.
        scatter: Whether the interval is for a new observation, and not for its expectation. A
            binomial model then needs the trials, and predicts the number of successes.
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
    new, rng = (
        fitted.read("X", X, scatter),
        host_generator(jax.random.key(0) if key is None else as_key(key)),
    )
    weights, replicates = fitted.samples.weights, fitted.samples.num_replicates
    ends, count = np.array([1 - level, 1 + level]) / 2, len(new.rows.offset)
    table, heavy = np.empty((4, count)), np.empty(count, bool)
    new_effects = rng.standard_normal((len(weights), 1))
    with Progress(progress, total=count, unit="rows") as bar, np.errstate(all="ignore"):
        for rows in fitted.chunks(count):
            eta, sds = fitted.predictors(new.rows, rows)
            means = outcomes = fitted.family.mean(eta)
            if sds is not None:
                means, eta = _averaged(fitted.family, eta, sds), eta + sds * new_effects
                outcomes = fitted.family.mean(eta)
            if scatter:
                trials = np.ones(1) if new.trials is None else new.trials[rows]
                means = trials * means
                outcomes = _at_new_rows(fitted.family, trials).simulate(rng, eta, fitted.noise)
            table[0, rows], deviations = averages.centre(weights, means)
            table[1:3, rows] = averages.quantiles(weights, outcomes, ends)
            table[3, rows] = averages.standard_error(weights, deviations, replicates)
            heavy[rows] = heavy_columns(
                np.asarray(fitted.samples.log_weights), np.asarray(deviations)
            )
            bar.advance(rows.stop - rows.start)
    if scatter and not isinstance(fitted.family, Gaussian):
        table[1:3] = table[1:3].round()
    mean, lower, upper, stderr = to_device(list(table))
    heavy |= ~np.isfinite(np.asarray(mean))
    checks = (
        *posterior.checks,
        *new.checks,
        _tail_check(heavy, isinstance(fitted.family, Bernoulli | Binomial)),
    )
    return announce(Prediction(mean, lower, upper, stderr, to_device(checks), level))


def _averaged(family: Family, eta: np.ndarray, sds: np.ndarray) -> Array:
    """The expected response, when Gaussian noise with these `sds` is added to the predictor."""
    if isinstance(family, Gaussian):
        return eta
    if not isinstance(family, Bernoulli | Binomial):
        return np.exp(eta + sds**2 / 2)
    return sum(
        (m * family.mean(eta + x * sds) for x, m in zip(_NODES, _MASSES, strict=True)), 0 * eta
    )


def _at_new_rows(family: Family, trials: np.ndarray) -> Family:
    """One to simulate from, with these trials and one unit of exposure."""
    if isinstance(family, Binomial):
        return Binomial.of(0 * trials, trials)
    return Poisson.of(trials, trials) if isinstance(family, Poisson) else family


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
