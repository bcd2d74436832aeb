"""What a logistic regression believes about its inputs."""

from typing import Any

import numpy as np

from mcjax._core.target import Target
from mcjax._core.validation import as_count
from mcjax._engine.arrays import Array, to_host
from mcjax._results import averages
from mcjax._results.samples import Samples
from mcjax.glm._after.fitted import Fitted
from mcjax.glm._matrix_model import MatrixModel, as_logistic
from mcjax.glm._tables import read_new_rows, read_signs
from mcjax.plot._canvas import INK, Axes, flag, legend, panel, plain
from mcjax.plot._draws import as_samples, representatives

_GRID_POINTS = 70
_CLASSES = (("#2166ac", "o"), ("#b2182b", "^"))


def decision_boundary(
    model: Target, posterior: Samples, X: Any, y: Any = None, *, num_draws: int = 30, ax: Any = None
) -> Axes:
    """The predicted probability, and how sure the boundary is. Returns the axes.

    For two inputs, colour is the posterior mean probability, the thick line is where that is one
    half, and thin lines are the boundaries of single draws. For one input, it draws the
    probability's curve, with a 90% credible band and the curves of single draws.

    Args:
        model: A `glm.logistic_regression` on one or two columns, with any basis.
        posterior: Its `Samples`.
        X: Rows, whose range is drawn.
        y: Their classes. If given, the rows are shown.
        num_draws: How many single draws to show, chosen by weight.
        ax: The axes.

    Example:
        >>> import jax, mcjax
        >>> hours, passed = [1, 2, 3, 4, 5, 6], [0, 0, 1, 0, 1, 1]
        >>> model = mcjax.glm.logistic_regression(hours, passed)
        >>> posterior = mcjax.infer(jax.random.key(0), model)
        >>> mcjax.plot.decision_boundary(model, posterior, hours, passed).get_ylabel()
        'probability of class 1'
    """
    model = as_logistic(model)
    fitted = Fitted(model, as_samples("posterior", posterior))
    if model._width > 2:
        raise ValueError(f"model must have one or two inputs to be drawn, not {model._width}.")
    table = read_new_rows("X", X, model._columns, model._width)
    rows, signs = table.values, None if y is None else read_signs("y", y, table)
    count = as_count("num_draws", num_draws, minimum=0)
    singles = _effects(model, fitted)[
        representatives(fitted.samples.weights, max(count, 1))[:count]
    ]
    margins = 0.08 * np.where(np.ptp(rows, axis=0) > 0, np.ptp(rows, axis=0), 10.0)
    sides = np.linspace(rows.min(axis=0) - margins, rows.max(axis=0) + margins, _GRID_POINTS).T
    names = model._columns or (("x",) if model._width == 1 else ("x[0]", "x[1]"))

    if model._width == 1:
        ax = panel(ax)
        _draw_curve(ax, model, fitted, singles, sides[0])
    else:
        ax = panel(ax, (5.8, 4.0))
        _draw_surface(ax, model, fitted, singles, sides)
    ax.set(**dict(zip(("xlabel", "ylabel"), map(plain, names), strict=False)))
    for value, (colour, marker) in enumerate(() if signs is None else _CLASSES):
        points = rows[signs == 2 * value - 1]
        height = points[:, 1] if model._width == 2 else np.full(len(points), value)
        style: dict[str, Any] = {"color": colour, "edgecolors": "white", "linewidths": 0.5}
        ax.scatter(
            points[:, 0], height, 26, marker=marker, zorder=3, label=f"class {value}", **style
        )
    legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0, columnspacing=1)
    flag(ax, posterior.reliable)
    return ax


def _draw_curve(
    ax: Axes, model: MatrixModel, fitted: Fitted, singles: Array, grid: np.ndarray
) -> None:
    features, weights = model.features_of("X", grid[:, None]), fitted.samples.weights
    curves = fitted.family.mean(_effects(model, fitted) @ features.T)
    lower, upper = averages.quantiles(weights, curves, np.array([0.05, 0.95]))
    for curve in fitted.family.mean(singles @ features.T):
        ax.plot(grid, curve, color=INK, alpha=0.18, linewidth=0.6)
    ax.plot(grid, averages.centre(weights, curves)[0], color=INK, linewidth=2, label="mean")
    ax.fill_between(grid, lower, upper, color="C0", alpha=0.2, linewidth=0, label="90% interval")
    ax.set_ylabel("probability of class 1")


def _draw_surface(
    ax: Axes, model: MatrixModel, fitted: Fitted, singles: Array, sides: np.ndarray
) -> None:
    grid = np.stack(np.meshgrid(*sides), axis=-1)
    features = model.features_of("X", grid.reshape(-1, 2))
    live = fitted.samples.weights > 0
    weights, effects = fitted.samples.weights[live], _effects(model, fitted)[live]
    chunks = (features[rows] @ effects.T for rows in fitted.chunks(len(features)))
    mean = np.concatenate([fitted.family.mean(logits) @ weights for logits in chunks])
    mean = mean.reshape(grid.shape[:2]).clip(0, 1)
    filled = ax.contourf(*sides, mean, np.linspace(0, 1, 11), cmap="RdBu_r", vmin=-0.8, vmax=1.8)
    ax.figure.colorbar(filled, ax=ax, label="probability of class 1")
    for logits in (singles @ features.T).reshape(-1, *mean.shape):
        ax.contour(*sides, logits, [0.0], colors=INK, alpha=0.25, linewidths=0.6)
    ax.contour(*sides, mean, [0.5], colors=INK, linewidths=2)


def _effects(model: MatrixModel, fitted: Fitted) -> Array:
    """(draws, p): the coefficients of the standardised features."""
    return to_host(model._scaling).effects(fitted.draws["coefficients"])
