"""Intervals side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcjax._results import averages
from mcjax._results.columns import choose_columns, columns_at, leading_first
from mcjax._results.estimate import as_level
from mcjax._results.samples import Samples
from mcjax.plot._canvas import REFERENCE, Axes, flag, note_left_out, panel, plain
from mcjax.plot._draws import as_samples

_MOST_ROWS = 40


def forest(
    samples: Samples,
    *,
    names: str | Sequence[str] | None = None,
    level: float | None = None,
    reference: float | None = None,
    ax: Any = None,
) -> Axes:
    """The median of each entry, with its central 50% in bold and a wider interval.

    Args:
        samples: Such as those of `glm.contrasts`, or any posterior.
        names: Entries as `summary` names them, or whole arrays. By default up to 40 that are not
            effects of single groups.
        level: The probability that the wider interval holds; by default that of the summary.
        reference: Where to draw a line. By default at 0 for differences, and at 1 for ratios.
        ax: Axes to draw on.
    """
    samples = as_samples("samples", samples)
    level = samples._origin.level if level is None else as_level(level)
    chosen = list(choose_columns(samples, names).items())
    sizes = leading_first(samples.draws, samples._origin.leading)[1]
    total = sizes[0] if names is None and sizes else len(chosen)
    columns, labels = zip(*chosen[: min(total, _MOST_ROWS) if names is None else None], strict=True)
    levels = np.array([(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2])
    ends = averages.quantiles(samples.weights, columns_at(samples.draws, columns), levels)

    is_own_figure, places = ax is None, -np.arange(len(labels))
    ax = panel(ax, (6.4, 0.8 + 0.28 * len(labels)))
    ax.hlines(places, ends[0], ends[4], color="C0")
    ax.hlines(places, ends[1], ends[3], color="C0", linewidth=4)
    ax.plot(ends[2], places, "o", color="C0", markerfacecolor="white")
    for sign, neutral in (("] - ", 0.0), ("] / ", 1.0)) if reference is None else ():
        reference = neutral if all(sign in label for label in labels) else reference
    if reference is not None:
        ax.axvline(reference, **REFERENCE)
    ax.set_yticks(places, map(plain, labels))
    ax.set(xlabel=f"median, with 50% and {100 * level:g}% intervals", ylim=(0.4 - len(labels), 0.6))
    if is_own_figure:
        note_left_out(ax, len(labels), total)
    flag(ax, samples.reliable)
    return ax
