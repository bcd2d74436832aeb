"""Plots of a fitted regression: its group effects, and a posterior predictive check."""

from typing import Any

import numpy as np

from mcjax._core.randomness import host_generator
from mcjax._core.target import Target
from mcjax._core.validation import as_count, as_key
from mcjax._engine.arrays import Key
from mcjax._results import averages
from mcjax._results.estimate import as_level
from mcjax._results.samples import Samples
from mcjax.glm._fitted import Fitted
from mcjax.glm._formula.model import FormulaModel
from mcjax.plot._canvas import INK, REFERENCE, Axes, flag, legend, panel, panels, plain

_MOST_LABELS, _MOST_BINS = 40, 30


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


def predictive_check(
    key: Key, model: Target, posterior: Samples, *, num_replicates: int = 200, ax: Any = None
) -> Axes:
    """A histogram of the responses, against the 90% range of data simulated from the fit.

    A censored response is drawn from the fit, within the range where it is known to lie.

    Args:
        key: A random key.
        model: A regression from `glm`.
        posterior: Its `Samples`.
        num_replicates: How many data sets to simulate, at the rows and groups of the real one.
        ax: Axes to draw on.
    """
    fitted, count = Fitted(model, posterior), as_count("num_replicates", num_replicates)
    simulated, observed = fitted.replicates(host_generator(as_key(key)), count)
    low, high = np.quantile(simulated, [0.001, 0.999])
    low, high = min(low, observed.min()), max(high, observed.max())
    if fitted.family.is_density:
        edges = np.linspace(low, high, min(int(observed.shape[1] ** 0.5) + 2, _MOST_BINS) + 1)
    else:
        step = 1 if fitted.model._levels else np.ceil((high - low + 1) / _MOST_BINS)
        edges = np.arange(np.floor(low), high + step + 0.5, step) - 0.5
    seen, expected = (
        [np.histogram(y, edges, weights=fitted.counts)[0] for y in ys]
        for ys in (observed, simulated)
    )
    lower, upper = np.quantile(expected, [0.05, 0.95], axis=0)
    ax = panel(ax)
    ax.stairs(upper, edges, baseline=lower, fill=True, alpha=0.35, label="simulated, 90%")
    label = "observed" if fitted.rows.likelihood.censoring is None else "observed, or imputed"
    ax.plot((edges[1:] + edges[:-1]) / 2, np.mean(seen, axis=0), "o", color=INK, ms=4, label=label)
    ax.set(xlabel=plain(fitted.model._response), ylabel="count")
    if levels := fitted.model._levels:
        ax.set_xticks(range(len(levels)), map(plain, levels))
    legend(ax)
    flag(ax, posterior.reliable)
    return ax
