"""The README's chart: a dot for each model, at a peer's time over mcjax's on a first call."""

import argparse
import json
import statistics
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

_ROWS = {
    "published_speed": "Formulas, against NUTS",
    "latent_speed": "Hierarchical log-densities, against NUTS",
    "fair_speed": "Other log-densities, against NUTS",
    "zoo": "NumPyro models, against NUTS",
    "mixed_speed": "Formulas, against glmmTMB's point estimate",
}
_TICKS = 0.25, 1, 4, 16, 64, 256
_UNANSWERED = 0.2  # a ratio of zero has no place on a logarithmic axis, so it goes at the left


def ratios(name: str, figures: dict) -> list[float]:
    """Zero where mcjax gave no reliable answer."""
    if name == "fair_speed":
        return [row["ratios"]["NumPyro, first"] for row in figures["posteriors"].values()]
    rows = figures["models"].values()
    if name == "mixed_speed":
        return [row["glmmTMB"] / row["seconds"] * row["reliable"] for row in rows]
    return [row["ratio"] for row in rows]


def draw(figures: dict) -> Figure:
    figure = Figure(figsize=(8.5, 2.9), layout="constrained")
    axes, rng = figure.subplots(), np.random.default_rng(0)
    names = [name for name in _ROWS if name in figures]
    for height, name in enumerate(names):
        own = np.array(ratios(name, figures[name]))
        heights, median = height + rng.uniform(-0.17, 0.17, len(own)), statistics.median(own)
        colours = np.where(own < 1, "C3", "C0")
        axes.scatter(own[own > 0], heights[own > 0], 16, colours[own > 0], alpha=0.6, linewidths=0)
        unanswered = height + 0.2 * (np.arange(np.sum(own == 0)) - (np.sum(own == 0) - 1) / 2)
        axes.scatter(np.full(len(unanswered), _UNANSWERED), unanswered, 16, "C3", marker="x")
        axes.vlines(median, height - 0.3, height + 0.3, "black", linewidth=2)
    axes.axvline(1, color="0.5", linewidth=1)
    axes.set(xscale="log", xlabel="Times as fast (dots: models; bars: medians; crosses: no answer)")
    ticks = [tick for tick in _TICKS if tick < 2 * axes.get_xlim()[1]]
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    axes.set_yticks(range(len(names)), [_ROWS[name] for name in names])
    axes.tick_params(which="minor", bottom=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.invert_yaxis()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, help="files from python -m benchmarks")
    parser.add_argument("--output", type=Path, default=Path("docs/figures/speed.png"))
    options = parser.parse_args()
    saved = (json.loads(path.read_text())["figures"] for path in options.results)
    draw({name: own for part in saved for name, own in part.items()}).savefig(
        options.output, dpi=110
    )


if __name__ == "__main__":
    main()
