"""The table that a result prints as."""

import functools
import html
from typing import Any

import jax
import numpy as np

from mcjax._core.space import as_columns
from mcjax._engine.arrays import Array, to_host
from mcjax._engine.records import replace
from mcjax._results import averages, pareto
from mcjax._results.columns import (
    aligned,
    as_frame,
    interval_labels,
    leading_first,
    parameter_names,
)
from mcjax._results.estimate import format_with_error
from mcjax._results.policy import is_heavy, pareto_k_limit, tail_shapes
from mcjax._results.verdict import as_note

_ROWS_AT_EACH_END, _EFFECTS_AT_EACH_END = 10, 2


class Summary(dict[str, dict[str, float]]):
    """A table of statistics, indexed as `summary[column][parameter]`.

    The columns are `mean`, `sd`, three quantiles such as `5%`, `50%` and `95%`, and `mcse`, the
    Monte Carlo standard error of the mean.
    `mcse` is NaN where the diagnostics discredit it. A long table prints
    abridged; `to_pandas()` has every row.
    """

    def __init__(
        self,
        columns: dict[str, dict[str, float]],
        title: str,
        footer: list[str],
        groups: tuple[int, ...] = (),
    ) -> None:
        super().__init__(columns)
        self._title, self._footer = title, footer
        self._groups = groups  # runs of rows that are abridged apart; all but the first, severely

    def to_pandas(self) -> Any:
        """The table as a data frame with one row for each parameter."""
        return as_frame(dict(self))

    def __repr__(self) -> str:
        return "\n".join([self._title, "", *aligned(self._cells()), "", *self._footer])

    def _repr_html_(self) -> str:
        def row(tag: str, name: str, *cells: str) -> str:
            first = f'<th style="text-align:left">{html.escape(name)}</th>'
            return f"<tr>{first}{''.join(f'<{tag}>{html.escape(c)}</{tag}>' for c in cells)}</tr>"

        header, *body = self._cells()
        footer = "<br>".join(map(html.escape, self._footer))
        footer = footer.replace("Unreliable:", '<strong style="color:#c0392b">Unreliable:</strong>')
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(self._title)}</p>'
            f"<table><thead>{row('th', *header)}</thead>"
            f"<tbody>{''.join(row('td', *cells) for cells in body)}</tbody></table>"
            f"<p>{footer}</p></div>"
        )

    def _cells(self) -> list[list[str]]:
        names, rows = list(self["sd"]), [["", *self]]
        for number, size in enumerate(self._groups or (len(names),)):
            group, names = names[:size], names[size:]
            kept = _EFFECTS_AT_EACH_END if number else _ROWS_AT_EACH_END
            if size <= 3 * kept:
                rows += map(self._row, group)
            else:
                gap = [f"... {size - 2 * kept:,} more"]
                rows += [*map(self._row, group[:kept]), gap, *map(self._row, group[-kept:])]
        return rows

    def _row(self, name: str) -> list[str]:
        """Three digits of the posterior's width set the precision of the whole row."""
        row = {column: entries[name] for column, entries in self.items()}
        quantiles = [value for column, value in row.items() if column.endswith("%")]
        width = (quantiles[-1] - quantiles[0]) / 3 if quantiles else row["sd"]
        cells = {column: _format(value, width) for column, value in row.items()}
        if "mcse" in row:
            cells["mcse"] = "-" if np.isnan(row["mcse"]) else _format(row["mcse"], 10 * row["mcse"])
        return [name, *cells.values()]


def _format(value: float, width: float) -> str:
    if not (np.isfinite(value) and np.isfinite(width) and width > 0):
        return f"{value:.4g}"
    last_digit = int(np.floor(np.log10(width))) - 2
    if -7 <= last_digit <= 4 and abs(value) < 1e9:
        return f"{value:.{max(-last_digit, 0)}f}"
    digits = int(np.floor(np.log10(abs(value) or width))) - last_digit
    return f"{value:.{min(max(digits, 0), 9)}e}"


def heavy_columns(log_weights: np.ndarray, deviations: Array) -> Array:
    """For each column (S, n), whether a few draws dominate its mean."""
    k = tail_shapes(deviations, np.exp(pareto.normalize(log_weights)))
    return is_heavy(k, log_weights.size)


def _statistics(samples: Any, levels: list[float], values: Array) -> np.ndarray:
    """Of each column (S, n): its mean, sd, quantiles and error, which is NaN for a heavy tail."""
    weights = samples.weights
    mean, deviations = averages.centre(weights, values)
    mcse = averages.standard_error(weights, deviations, samples.num_replicates)
    mcse = np.where(heavy_columns(samples.log_weights, deviations), np.nan, mcse)
    quantiles = averages.quantiles(weights, values, np.array(levels))
    return np.vstack([mean, np.sqrt(weights @ deviations**2), quantiles, mcse])


@np.errstate(all="ignore")
def summarize(samples: Any, level: float) -> Summary:
    labels, leading = samples._origin.names, samples._origin.leading
    low, high = interval_labels(level).items()
    levels = dict([low, ("50%", 0.5), high])
    samples = replace(to_host(replace(samples, draws=None)), draws=samples.draws)
    weights, names = samples.weights, parameter_names(samples.draws, labels)
    table = averages.by_columns(
        functools.partial(_statistics, samples, [*levels.values()]), weights, samples.draws
    )
    columns = dict(zip(["mean", "sd", *levels, "mcse"], table, strict=True))
    heavy = np.isnan(columns["mcse"])
    columns["mcse"] = np.where(samples.reliable, columns["mcse"], np.nan)
    footer = [*_facts(samples), *samples._verdict_lines()]
    if samples.reliable and heavy.any():
        listed = ", ".join(np.array(names)[heavy][:5]) + (", ..." if heavy.sum() > 5 else "")
        text = f"The tail of {listed} is too heavy for a mean and sd to be estimated"
        footer.append(as_note(f"{text}, and they may not exist. Use the quantiles."))
    route = samples.route[0].upper() + samples.route[1:]
    title = f"{route}: {weights.size:,} draws, {int(samples.num_evaluations):,} evaluations"
    order, groups = leading_first(samples.draws, leading)
    columns = {key: entries[order] for key, entries in columns.items()}
    return Summary(_by_name([names[i] for i in order], columns), title, footer, groups)


def laplace_table(
    mode: Any, covariance: Any, labels: tuple[str, ...] | None, title: str, footer: list[str]
) -> Summary:
    draw = jax.tree.map(lambda leaf: leaf[None], to_host(mode))
    columns = {"mode": as_columns(draw)[0], "sd": np.sqrt(np.diagonal(covariance))}
    return Summary(_by_name(parameter_names(draw, labels), columns), title, footer)


def _by_name(names: list[str], columns: dict[str, Any]) -> dict[str, dict[str, float]]:
    return {
        key: dict(zip(names, entries.tolist(), strict=True)) for key, entries in columns.items()
    }


def _facts(samples: Any) -> list[str]:
    evidence = samples.log_evidence
    error = float(evidence.stderr) if evidence.reliable else None
    value = float(evidence.value)
    facts = [f"ESS {samples.ess:,.0f}", f"least ESS {float(samples.least_ess):,.0f}"]
    if samples.num_replicates is not None:
        facts.append(f"errors from {samples.num_replicates} replicates")
    if samples.pareto_k > -np.inf:
        limit = pareto_k_limit(samples.weights.size, pareto.usable_weights(samples.log_weights))
        facts.append(f"Pareto k {samples.pareto_k:.2f} (limit {limit:.2f})")
    if samples.acceptance_rate is not None:
        facts.append(f"acceptance rate {samples.acceptance_rate:.3g}")
    shown = "withheld" if np.isnan(value) else format_with_error(value, error)
    abandoned = [
        f"Left {route.name} after {int(route.num_evaluations):,} evaluations: {route.reason}."
        for route in samples.routes
        if route.reason is not None and route.num_evaluations > 0
    ]
    return [f"log evidence {shown}", ", ".join(facts), *abandoned]
