"""The three regressions: each checks its responses and names a likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax._core.tables import require_aligned
from mcjax._core.target import Target
from mcjax._distributions.parameters import positive
from mcjax._engine.arrays import Array, namespace
from mcjax._engine.entry import entry_point
from mcjax.glm._families.binomial import Bernoulli
from mcjax.glm._families.gaussian import Gaussian
from mcjax.glm._families.poisson import Poisson
from mcjax.glm._matrix_model import MatrixModel
from mcjax.glm._model.likelihood import Likelihood
from mcjax.glm._tables import read_column, read_signs, read_table


@entry_point
def logistic_regression(
    X: Any, y: Any, *, basis: Callable[[Array], Any] | None = None, prior: Any = None
) -> Target:
    """The posterior of β in P(y = 1) = σ(β · basis(x)).

    The likelihood and the prior are normalised, so the evidence is that of the labels.
    It runs under `jit` and `vmap`, where bad data give a NaN density instead of an error.

    Args:
        X: An array or a data frame with one row for each observation, or a single column.
            A frame's column names label the summary.
        y: Labels: 0 and 1, −1 and +1, or booleans.
        basis: A function from one row to its features. The default prepends a constant;
            see also `polynomial`.
        prior: Any distribution of the coefficients; a scalar one applies to each. It may
            be an earlier fit: a `LaplaceFit`, or `Samples`, which are replaced by the
            normal distribution with their mean and covariance. By default a change of one
            sd in a feature moves the log-odds by Normal(0, 2.5), and so do the log-odds
            themselves at the average row. That keeps separable data and collinear
            columns proper, and makes predictions independent of the features' units.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> passed = [0, 0, 0, 1, 0, 1, 0, 1, 1, 1]
        >>> model = mcjax.glm.logistic_regression(hours, passed)
        >>> intercept, slope = mcjax.infer(jax.random.key(0), model).mean()
        >>> bool(intercept < 0 < slope)
        True
    """
    rows = read_table("X", X)
    labels = (read_signs("y", y, rows) + 1) / 2
    return MatrixModel(rows, y, Likelihood.of(Bernoulli(), labels), basis, prior)


@entry_point
def linear_regression(
    X: Any,
    y: Any,
    *,
    basis: Callable[[Array], Any] | None = None,
    prior: Any = None,
    noise: Any = None,
) -> Target:
    """The posterior of β in y ~ Normal(β · basis(x), noise).

    With a known `noise` and `prior=Normal(0, τ)` it is ridge regression: the mode is the
    ridge solution with the penalty (noise / τ)².

    Args:
        X, basis: As in `logistic_regression`.
        y: The responses.
        prior: As in `logistic_regression`, with the default in units of the sd of `y` and
            centred on its mean. A distribution of whole draws sets the noise's prior too.
        noise: The sd of the errors. If it is not given it is inferred, under an
            exponential prior whose mean is the sd of `y`, and a draw is then
            `{"coefficients": β, "noise": sd}`.

    Example:
        >>> import mcjax
        >>> prior = mcjax.distributions.Normal(0.0, 1.0)
        >>> model = mcjax.glm.linear_regression(
        ...     [1.0, 2.0], [2.0, 5.0], basis=lambda x: x, prior=prior, noise=1.0)
        >>> round(float(mcjax.laplace(model).mode[0]), 3)  # Σxy / (Σx² + 1)
        2.0
    """
    rows = read_table("X", X)
    responses = read_column("y", y, rows).values[:, 0]
    if noise is not None and (noise := positive("noise", noise)).ndim:
        raise ValueError(f"noise must be one number, not shape {noise.shape}.")
    spread = responses.std()
    unit = namespace(spread, noise).where(spread > 0, spread, 1.0 if noise is None else noise)
    likelihood = Likelihood.of(Gaussian(), responses, **({} if noise is None else {"noise": noise}))
    return MatrixModel(rows, y, likelihood, basis, prior, level=responses.mean(), unit=unit)


@entry_point
def poisson_regression(
    X: Any,
    y: Any,
    *,
    basis: Callable[[Array], Any] | None = None,
    prior: Any = None,
    exposure: Any = None,
) -> Target:
    """The posterior of β in y ~ Poisson(exposure · exp(β · basis(x))).

    Args:
        X, basis: As in `logistic_regression`.
        y: The counts.
        prior: As in `logistic_regression`, with the default centred on the overall rate.
        exposure: The time or population behind each count; 1 by default. Predictions are
            rates for one unit of it.

    Example:
        >>> import mcjax
        >>> model = mcjax.glm.poisson_regression([0, 1, 2, 3], [100, 200, 400, 800])
        >>> round(float(mcjax.laplace(model).mode[1]), 2)  # log 2
        0.69
    """
    rows = read_table("X", X)
    counted = read_column("y", y, rows).demand(
        lambda v: (v >= 0) & (v % 1 == 0), "counts", "For rates, pass the counts and exposure."
    )
    counts = counted.values[:, 0]
    sizes: Array = np.ones(len(counts))
    if exposure is not None:
        exposed = read_column("exposure", exposure, rows)
        require_aligned({"y": y, "exposure": exposure})
        sizes = exposed.demand(lambda v: v > 0, "positive numbers", "Drop that row.").values[:, 0]
    level = namespace(counts, sizes).log((counts.sum() + 0.5) / sizes.sum())
    offset = None if exposure is None else namespace(sizes).log(sizes)
    likelihood = Likelihood.of(Poisson(), counts)
    return MatrixModel(rows, y, likelihood, basis, prior, level=level, offset=offset)
