"""Plots of a fitted regression: its group effects, and the effect of any column."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcjax._core.target import Target
from mcjax._results import averages
from mcjax._results.estimate import as_level
from mcjax._results.samples import Samples
from mcjax.glm._after.fitted import Fitted, as_formula
from mcjax.glm._after.grid import Axis, as_names, make_grid, require_column, typical_row
from mcjax.glm._after.questions import means
from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.factors.labels import label_of
from mcjax.glm._formula.model import FormulaModel
from mcjax.plot._canvas import REFERENCE, Axes, flag, legend, panel, panels, plain

_MOST_LABELS = 40
_POINTS_ON_A_LINE, _POINTS_ON_A_SIDE = 80, 25


def group_effects(
    model: Target,
    posterior: Samples,
    group: str | None = None,
    *,
    level: float = 0.9,
    ax: Any = None,
) -> np.ndarray:
    """The median and interval of each level's effect, in a panel for each effect of a grouping.

    Args:
        model: From `glm.regression`, with a group term, a series or a map.
        posterior: Its `Samples`.
        group: The name of the grouping; by default the first in the formula. A series goes by
            that of its term, such as "ar1(t|g)".
        level: The probability that each interval holds.
        ax: Axes, one for each effect.
    """
    level, fitted = as_level(level), Fitted(model, posterior)
    sides = model.specification.prefixed if isinstance(model, FormulaModel) else []
    terms = [(prefix, t.key, t.shown) for prefix, side in sides for t in side.terms if t.shown]
    names = list(dict.fromkeys(shown.grouping for *_, shown in terms))
    if not names:
        raise ValueError(
            "model has no group effects. Add a term such as (1 | site) to its formula."
        )
    if (group := names[0] if group is None else group) not in names:
        raise ValueError(f"group must be one of {names}, not {group!r}.")
    ends, table = np.array([(1 - level) / 2, 0.5, (1 + level) / 2]), {}
    for prefix, key, shown in terms:
        for k, column in enumerate(shown.columns if shown.grouping == group else ()):
            labels, effects = np.array(shown.labels), fitted.draws[f"{prefix}effects({key})"]
            table[prefix + column] = averages.quantiles(
                fitted.samples.weights, effects[..., k], ends
            )
    order, places = np.argsort(next(iter(table.values()))[1]), np.arange(len(labels))
    height = 1.2 + 0.17 * min(len(labels), _MOST_LABELS)
    axes = panels(ax, len(table), (3.4, height), len(table), sharey=True)
    for one, (column, (low, median, high)) in zip(axes, table.items(), strict=True):
        one.hlines(places, low[order], high[order], color="C0", alpha=0.6)
        one.plot(median[order], places, ".", color="C0")
        one.axvline(0, **REFERENCE)
        one.set_xlabel(f"{plain(column)}, with {100 * level:g}% intervals")
    is_few = len(labels) <= _MOST_LABELS
    axes[0].set_yticks(places if is_few else [], map(plain, labels[order]) if is_few else [])
    axes[0].set_ylabel(plain(group))
    flag(axes[-1], posterior.reliable)
    return axes


def conditional_effects(
    model: Target,
    posterior: Samples,
    of: str | Sequence[str],
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    groups: str | None = None,
    scale: str = "response",
    level: float = 0.9,
    ax: Any = None,
) -> Axes:
    """The expected response against one column, as its median and band, with the others held.

    A numeric column is held at its mean, and a factor at its commonest level.

    Args:
        model: From `glm.regression`.
        posterior: Its `Samples`.
        of: The column; or two numeric ones, for a map of the median.
        by: A factor, or a column whose values `at` gives, with a curve for each.
        at: Other values at which to hold columns, or those at which to draw `of`.
        groups: As in `glm.fitted`. By default "zero", or "own" if `of` or `by` is a grouping or the
            time of a series.
        scale: "response" or "link".
        level: The probability that each band holds.
        ax: Axes to draw on.
    """
    known, columns = as_formula(model, "conditional_effects"), as_names("of", of)
    varied, level, at = [*columns, *as_names("by", by)], as_level(level), dict(at or {})
    for column in varied:
        require_column(known, "of" if column in columns else "by", column)
    if groups is None:
        groups = "zero" if {*varied, *at} <= {*known.read_without_groups("zero")} else "own"
    known, outputs = known.under(groups), Fitted(model, posterior).outputs(scale)
    is_map = len(columns) == 2 and by is None and not {*columns} & {*known.factors}
    if len(columns) != 1 and not (is_map and outputs == [""]):
        raise ValueError(
            "of must be one column or, for a response that is a number, two numeric ones."
        )
    frame, typical = Frame("data", known.table), typical_row(known)
    for column in (own for own in columns if own not in known.factors and own not in at):
        x, count = frame.numbers(column), _POINTS_ON_A_SIDE if is_map else _POINTS_ON_A_LINE
        at[column] = np.linspace(x.min(), x.max(), count)
        if column in known.times:
            at[column] = np.arange(x.min(), x.max() + 1, max(np.ptp(x) // (4 * count), 1))
    found = means(model, posterior, varied, data=typical, at=at, groups=groups, scale=scale)
    axes = make_grid(known, varied, typical, at, None, []).axes
    if is_map and len(axes) > 2:
        raise ValueError(f"A map has no room for several values of {axes[2].column!r}. Give one.")
    ends = np.asarray(found.quantile([(1 - level) / 2, 0.5, (1 + level) / 2]))
    ends, ax = ends.reshape(3, len(axes[0].values), -1), panel(ax, (6.4, 3.6))
    title = known.responses.name if outputs == [""] else "probability"
    title = plain("linear predictor" if scale == "link" else title)
    if is_map:
        filled = ax.contourf(axes[0].values, axes[1].values, ends[1].T, 12)
        ax.figure.colorbar(filled, ax=ax, label=title)
        ax.set(xlabel=plain(columns[0]), ylabel=plain(columns[1]))
    else:
        names = itertools.product(*(axis.labels for axis in axes[1:]), outputs)
        labels = [plain(", ".join(filter(None, own))) or None for own in names]
        _draw_curves(ax, axes[0], ends, labels, is_factor=columns[0] in known.factors)
        ax.set(xlabel=plain(columns[0]), ylabel=f"{title}, with {100 * level:g}% bands")
        legend(ax, beside=len(labels) > 4)
    flag(ax, found.reliable)
    return ax


def _draw_curves(
    ax: Axes, axis: Axis, ends: np.ndarray, labels: list[Any], is_factor: bool
) -> None:
    places = np.arange(len(axis.values))
    for k, ((low, median, high), label) in enumerate(
        zip(np.moveaxis(ends, -1, 0), labels, strict=True)
    ):
        if is_factor:
            x = places + 0.6 * ((k + 0.5) / len(labels) - 0.5)
            ax.vlines(x, low, high, color=f"C{k}")
            ax.plot(x, median, "o", color=f"C{k}", label=label)
        else:
            ax.fill_between(axis.values, low, high, color=f"C{k}", alpha=0.2, linewidth=0)
            ax.plot(axis.values, median, color=f"C{k}", label=label)
    if is_factor:
        shown = places if len(places) <= _MOST_LABELS else places[:0]
        ax.set_xticks(shown, [plain(label_of(value)) for value in axis.values[shown]])
        ax.set_xlim(-0.5, len(places) - 0.5)
