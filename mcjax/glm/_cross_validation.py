"""Leave-one-out cross-validation from one fit, after Vehtari, Gelman and Gabry (2017).

Dividing each draw's weight by its likelihood of row i gives the posterior without that row.
The quotients are Pareto-smoothed, and their k says for which rows that can be trusted.
"""

import numpy as np

from mcjax._core.arrays import Array, logsumexp, to_device
from mcjax._core.progress import Progress
from mcjax._core.records import record
from mcjax._core.target import Target
from mcjax._core.validation import check_fits_in_memory, refuse_trace
from mcjax._results import averages, pareto, policy
from mcjax._results.estimate import format_with_error
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, Judged, announce, problem
from mcjax.glm._regression import Fitted


@record
class LeaveOneOut(Judged):
    """How well a model predicts each row from the others.

    Attributes:
        elpd: The sum of the rows' log predictive densities. Higher is better.
        stderr: Its standard error over data sets, from the spread between rows.
        mcse: Its Monte Carlo standard error.
        effective_parameters: How much better the rows are predicted when they are left in.
        pointwise: The terms of `elpd`, of shape (rows,).
        pareto_k: For each row, the shape of its weights' tail. It is high for influential rows.
        reliable: Whether every diagnostic passed; `problems` and `notes` give the detail.
    """

    elpd: Array
    stderr: Array
    mcse: Array
    effective_parameters: Array
    pointwise: Array
    pareto_k: Array
    checks: tuple[Check, ...]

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


def log_likelihood(model: Target, posterior: Samples) -> Array:
    """The log-likelihood of each row at each draw, of shape (draws, rows).

    The draws are weighted: average over them with `posterior.weights`.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> model = mcjax.glm.logistic_regression(hours, [0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
        >>> posterior = mcjax.infer(jax.random.key(0), model)
        >>> (posterior.weights @ mcjax.glm.log_likelihood(model, posterior)).shape
        (10,)
    """
    refuse_trace("log_likelihood", "posterior.expect", model, posterior)
    fitted = Fitted.of(model, posterior)
    draws, count = len(fitted.effects), len(fitted.data.features)
    request = f"The log-likelihood of {count:,} rows at {draws:,} draws"
    check_fits_in_memory(request, 3 * draws * count, "glm.loo, which works in chunks")
    table = np.empty((draws, count))
    with np.errstate(all="ignore"):
        for rows in fitted.chunks(count):
            table[:, rows] = fitted.log_likelihood(rows)
    return to_device(table)


def loo(model: Target, posterior: Samples, *, progress: bool | None = None) -> LeaveOneOut:
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling.

    Unlike the evidence, it is hardly affected by the width of a vague prior.

    Args:
        model: A regression from this module.
        posterior: Its `Samples`.
        progress: Whether to show a bar; by default only on long runs that someone watches.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> model = mcjax.glm.logistic_regression(hours, [0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
        >>> round(float(mcjax.glm.loo(model, mcjax.infer(jax.random.key(0), model)).elpd))
        -6
    """
    refuse_trace("loo", "mcjax.psis", model, posterior)
    fitted = Fitted.of(model, posterior)
    samples, count = fitted.samples, len(fitted.data.features)
    live = samples.log_weights > -np.inf
    left_out, left_in, k = np.empty((3, count))
    influence = np.zeros(live.size)  # of each draw on the sum, which gives its Monte Carlo error
    with Progress(progress, total=count, unit="rows") as bar, np.errstate(all="ignore"):
        log_weights = np.log(samples.weights)
        for rows in fitted.chunks(count):
            terms = np.where(live[None], fitted.log_likelihood(rows).T, 0.0)
            left_in[rows] = logsumexp(log_weights[None] + terms)
            for row, term in enumerate(terms, rows.start):
                smoothed, k[row] = pareto.smooth(samples.log_weights - term)
                left_out[row] = logsumexp(smoothed + term)
                influence += np.exp(smoothed + term - left_out[row]) - np.exp(smoothed)
            bar.advance(len(terms))
    mcse = averages.standard_error(np.ones(live.size), influence[:, None], samples.num_replicates)
    limit = policy.pareto_k_limit(live.size)
    is_heavy = policy.is_heavy(k, live.size)
    influential = problem(
        is_heavy.any(),
        f"Pareto k is above the limit of {limit:.2f} for {{count:,}} of {count:,} rows, and "
        "reaches {k:.2f} at row {row}: leaving such a row out changes the posterior too much. "
        "Check those rows for errors, or refit without each.",
        count=is_heavy.sum(),
        k=k.max(),
        row=k.argmax(),
    )
    stderr, optimism = np.sqrt(count * left_out.var()), (left_in - left_out).sum()
    checks = (*posterior.checks, influential)
    result = LeaveOneOut(left_out.sum(), stderr, mcse[0], optimism, left_out, k, checks)
    return announce(to_device(result))
