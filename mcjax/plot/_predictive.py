"""A regression's responses against those that it simulates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.target import Target
from mcjax._core.validation import as_count
from mcjax._engine.arrays import Key
from mcjax._results.samples import Samples
from mcjax.glm._after.fitted import Drawn, read_groups
from mcjax.glm._after.simulation import drawn
from mcjax.glm._formula.factors.labels import as_numbers
from mcjax.plot._canvas import INK, Axes, flag, legend, panel, panels, plain

_MOST_BINS, _MOST_PANELS, _MOST_LABELS = 30, 16, 40
_MOST_SIMULATED = 2**24  # responses of rows with frequency weights: about a second
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": np.std,
    "min": np.min,
    "max": np.max,
    "zeros": lambda y: np.mean(y == 0),
}


def predictive_check(
    key: Key,
    model: Target,
    posterior: Samples | None = None,
    *,
    by: Any = None,
    statistic: str | Callable[[np.ndarray], float] | None = None,
    num_replicates: int = 200,
    ax: Any = None,
) -> Any:
    """A histogram of the responses, against the 90% range of data simulated from the model.

    Zeros have a bin to themselves. A censored response is drawn from the model, within the range
    where it is known to lie. It returns the axes: a vector of them for histograms `by` group.

    Args:
        key: A random key.
        model: A regression from `glm`.
        posterior: Its `Samples`. With none, the check is of the prior.
        by: A column of the formula, or a label for each row, for a check of each group.
        statistic: To compare one number in place of the histogram: "mean", "median", "sd", "min",
            "max", "zeros" for their share, or a function of a vector of responses.
        num_replicates: How many data sets to simulate, at the rows and groups of the real one.
        ax: Axes to draw on.
    """
    function = _STATISTICS.get(statistic) if isinstance(statistic, str) else statistic
    if statistic is not None and not callable(function):
        raise ValueError(
            f"statistic must be a function or one of {list(_STATISTICS)}, not {statistic!r}."
        )
    own = drawn(key, model, posterior, as_count("num_replicates", num_replicates))
    counts = np.ones(len(own.rows)) if own.counts is None else own.counts
    codes, labels = (0 * counts, ("",)) if by is None else read_groups(own.model, by)
    sources, counts = _written_out(counts, _MOST_SIMULATED // own.num_draws)
    codes, rows = codes[sources], own.rows.at(sources)
    whole = _Data(own.responses(rows), own.observed(rows), counts)
    parts = {
        label: whole.at(codes == k) for k, label in enumerate(labels) if counts[codes == k].any()
    }
    name, axes = plain(own.model._response), np.empty(0)
    if function is not None:
        title = f"{statistic if isinstance(statistic, str) else 'statistic'} of {name}"
        found = {label: part.statistics(function, own) for label, part in parts.items()}
        ax = panel(ax)
        (_draw_statistic if by is None else _draw_statistics)(ax, found, title)
    elif len(parts) > _MOST_PANELS:
        raise ValueError(
            f'by has {len(parts):,} groups, too many for a histogram each. Add statistic="mean".'
        )
    else:
        size, columns = (6.4, 3.2) if by is None else (3.0, 2.2), math.ceil(len(parts) ** 0.5)
        axes = panels(ax, len(parts), size, columns)
        for ax, (label, part) in zip(axes, parts.items(), strict=True):
            _draw_histogram(ax, own, part, _edges(own, whole, len(part.counts)))
            ax.set(xlabel=name, ylabel="count", title=plain(label))
        ax = axes[0]
    legend(ax)
    flag(ax, posterior is None or posterior.reliable)
    return axes if by is not None and function is None else ax


def _written_out(counts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A row for each observation, and its count. Beyond `most` in all, several share a row."""
    copies = np.ceil(counts * min(most / counts.sum(), 1.0)).astype(int)
    sources = np.repeat(np.arange(len(counts)), copies)
    ranks = np.arange(len(sources)) - (np.cumsum(copies) - copies)[sources]
    each, spare = np.divmod(counts[sources], copies[sources])
    return sources, each + (ranks < spare)


class _Data(NamedTuple):
    simulated: np.ndarray  # (replicates, rows)
    observed: np.ndarray  # the same, or (1, rows) if none is censored
    counts: np.ndarray

    def at(self, rows: np.ndarray) -> "_Data":
        return _Data(self.simulated[:, rows], self.observed[:, rows], self.counts[rows])

    def statistics(self, function: Callable[..., Any], own: Drawn) -> tuple[np.ndarray, float]:
        """Of each replicate, and of the real responses."""
        numbers, repeats = as_numbers(own.model._levels or ["none"]), self.counts.astype(int)

        def of(y: np.ndarray) -> float:
            return float(
                function(np.repeat(y if numbers is None else numbers[y.astype(int)], repeats))
            )

        return np.array(list(map(of, self.simulated))), float(np.mean(list(map(of, self.observed))))


def _edges(own: Drawn, data: _Data, num_rows: int) -> np.ndarray:
    low, high = np.quantile(np.nan_to_num(data.simulated), [0.001, 0.999], method="nearest")
    least, most = data.observed.min(), data.observed.max()
    # A wide prior would otherwise squeeze the data into one bin.
    low, high = np.clip([low, high], least - 2 * (most - least + 1), most + 2 * (most - least + 1))
    low, high = min(low, least), max(high, most)
    if own.family.is_density:
        edges = np.linspace(low, high, min(int(num_rows**0.5) + 2, _MOST_BINS) + 1)
        has_zeros = own.family._has_mass_at_zero
        return (
            np.concatenate([[-edges[1], np.finfo(float).tiny], edges[1:]]) if has_zeros else edges
        )
    step = 1 if own.model._levels else np.ceil((high - low + 1) / _MOST_BINS)
    first = 1 if low == 0 else np.floor(low)
    return (
        np.concatenate([[0] if low == 0 else [], np.arange(first, high + step + 0.5, step)]) - 0.5
    )


def _draw_histogram(ax: Axes, own: Drawn, data: _Data, edges: np.ndarray) -> None:
    seen, expected = (
        [np.histogram(y, edges, weights=data.counts)[0] for y in ys]
        for ys in (data.observed, data.simulated)
    )
    lower, upper = np.quantile(expected, [0.05, 0.95], axis=0)
    ax.stairs(upper, edges, baseline=lower, fill=True, alpha=0.35, label="simulated, 90%")
    label = "observed" if own.rows.likelihood.censoring is None else "observed, or imputed"
    ax.plot((edges[1:] + edges[:-1]) / 2, np.mean(seen, axis=0), "o", color=INK, ms=4, label=label)
    if levels := own.model._levels:
        ax.set_xticks(range(len(levels)), map(plain, levels))
    elif not own.family.is_density:
        ax.locator_params("x", integer=True)


def _draw_statistic(ax: Axes, found: dict[str, tuple[np.ndarray, float]], title: str) -> None:
    ((simulated, observed),) = found.values()
    ends = np.quantile(np.nan_to_num(simulated), [0.01, 0.99], method="nearest")
    ax.hist(simulated, _MOST_BINS, range=tuple(ends), alpha=0.5, label="simulated")
    label = f"observed; {np.mean(simulated >= observed):.0%} are as large"
    ax.axvline(observed, color=INK, label=label)
    ax.set(xlabel=title, ylabel="data sets")


def _draw_statistics(ax: Axes, found: dict[str, tuple[np.ndarray, float]], title: str) -> None:
    places, (simulated, observed) = np.arange(len(found)), zip(*found.values(), strict=True)
    ends = np.quantile(simulated, [0.05, 0.95], axis=1, method="nearest")
    ax.vlines(places, *ends, linewidth=min(8, 200 / len(found)), alpha=0.35, label="simulated, 90%")
    ax.plot(places, observed, "o", color=INK, ms=4, label="observed")
    is_few = len(found) <= _MOST_LABELS
    ax.set_xticks(places if is_few else [], map(plain, found) if is_few else [])
    ax.tick_params("x", labelrotation=90 if sum(map(len, found)) > 60 else 0)
    ax.set(xlim=(-0.7, len(found) - 0.3), ylabel=title)
