"""The shape of a posterior, beside its Laplace approximation."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.validation import as_count
from mcjax._optimize.laplace import LaplaceFit
from mcjax._results.columns import choose_columns
from mcjax._results.samples import Samples
from mcjax.plot._canvas import (
    GREY,
    INK,
    REFERENCE,
    Axes,
    flag,
    legend,
    note_left_out,
    panels,
    plain,
)
from mcjax.plot._draws import Cloud, as_samples

_MOST_MARGINALS, _MOST_PAIRED = 12, 5
_CONTOUR_MASSES = np.array([0.95, 0.8, 0.5])
_SHARES_OF_SCOTT = (0.8, 0.2, 0.05)  # the kernel's variance, relative to Scott's rule
_CELLS = 96  # along each side of the grid behind a smooth curve or a contour


def marginals(
    samples: Samples,
    *,
    laplace: LaplaceFit | None = None,
    names: str | Sequence[str] | None = None,
    bins: int | None = None,
    label: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A weighted histogram of each parameter. Returns a vector of axes.

    Args:
        samples: The posterior.
        laplace: A fit to draw over it, in the natural space.
        names: Parameters as `summary` names them, or whole arrays. By default the first 12.
        bins: How many bins; by default to suit the effective sample size.
        label: A name for the legend. To compare posteriors, draw each on the same axes.
        ax: One axes for each parameter.

    Example:
        >>> import jax, mcjax
        >>> target = mcjax.Target(lambda x: 5 * jax.numpy.log(x) - 2.7 * x, init=1.0)
        >>> posterior = mcjax.infer(jax.random.key(0), target)
        >>> mcjax.plot.marginals(posterior, laplace=mcjax.laplace(target))[0].get_xlabel()
        'x'
    """
    scene = _Scene.of(samples, laplace, names, _MOST_MARGINALS)
    bins = None if bins is None else as_count("bins", bins)
    count = len(scene.labels)
    size = (5.0, 2.6) if count == 1 else (3.6, 2.4) if count == 2 else (2.6, 1.9)
    axes = panels(ax, count, size, columns=math.ceil(count / math.ceil(count / 4)))
    label = label or ("posterior" if laplace is not None else None)
    for i, panel in enumerate(axes):
        scene.draw_marginal(panel, i, bins, label)
        panel.set_xlabel(scene.labels[i])
        if label is not None and count > 2:
            panel.margins(y=0.4)  # small panels have no other room for the legend
    legend(axes[0])
    scene.annotate(axes[0], is_own_figure=ax is None)
    return axes


def pairs(
    samples: Samples,
    *,
    laplace: LaplaceFit | None = None,
    names: str | Sequence[str] | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The regions that hold 50%, 80% and 95% of each pair's weight. Returns a square of axes.

    The marginals are on the diagonal, and the axes above it are hidden.

    Args:
        samples: The posterior.
        laplace: A fit, whose 50% and 95% contours are drawn over it.
        names: Parameters as `summary` names them, or whole arrays. By default the first 5.
        ax: n × n axes, for n parameters.

    Example:
        >>> import jax, mcjax
        >>> target = mcjax.Target(lambda x: -x[0] ** 2 - (x[1] - x[0]) ** 2, init=[0.0, 0.0])
        >>> mcjax.plot.pairs(mcjax.infer(jax.random.key(0), target)).shape
        (2, 2)
    """
    scene = _Scene.of(samples, laplace, names, _MOST_PAIRED)
    count = len(scene.labels)
    if count < 2:
        raise ValueError("pairs needs two parameters or more. For one, use marginals.")
    side = max(1.6, 5.2 / count)
    axes = panels(ax, count**2, (side, 0.85 * side), columns=count).reshape(count, count)
    for row, column in itertools.product(range(count), repeat=2):
        panel = axes[row, column]
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            scene.draw_marginal(panel, row, None, "posterior" if laplace is not None else None)
        else:
            scene.draw_pair(panel, column, row)
            panel.set_ylabel(scene.labels[row] if column == 0 else "")
        panel.set_xlim(scene.spans[column])
        panel.set_xlabel(scene.labels[column] if row == count - 1 else "")
        panel.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
    handles, _ = axes[0, 0].get_legend_handles_labels()
    title = "Shaded: 50%, 80%\nand 95% of the mass"
    if handles:
        title += "\nDashed: 50% and 95%"
    legend(axes[0, -1], handles=handles, title=title, title_fontsize="small", loc="center")
    scene.annotate(axes[0, 0], is_own_figure=ax is None)
    return axes


class _Scene(NamedTuple):
    """The chosen columns of a posterior and of its approximation, with a range for each."""

    posterior: Cloud
    laplace: Cloud | None
    labels: list[str]
    spans: list[tuple[float, float]]
    ess: float
    reliable: bool
    num_asked_for: int

    @classmethod
    def of(cls, samples: Any, fit: Any, names: Any, most: int) -> "_Scene":
        samples = as_samples("samples", samples)
        chosen = choose_columns(samples, names)
        columns = list(chosen)[: most if names is None else None]
        posterior = Cloud.of_samples(samples, columns)
        laplace = None if fit is None else Cloud.of_laplace(fit, samples, columns)
        spans = [posterior.span(i) for i in range(len(columns))]
        if laplace is not None:
            spans = list(map(_widened, spans, laplace.values.T))
        labels = [plain(chosen[column]) for column in columns]
        ess = float(np.fmax(samples.ess, 1))
        return cls(posterior, laplace, labels, spans, ess, samples.reliable, len(chosen))

    def draw_marginal(self, ax: Axes, i: int, bins: int | None, label: str | None) -> None:
        low, high = self.posterior.span(i)
        bins = bins or int(np.clip(2.5 * self.ess ** (1 / 3), 10, 100))
        edges = np.linspace(low, high, bins + 1)
        if not (self.posterior.values[:, i] % 1).any():  # counts need bins of whole numbers
            width = math.ceil((high - low) / bins)
            edges = np.arange(math.floor(low) - 0.5, high + width + 0.5, width)
        heights = self.posterior.density([i], [edges])
        colour = f"C{len(ax.patches)}"  # each posterior on these axes has drawn one patch
        shape = ax.stairs(heights, edges, fill=True, label=label and plain(label))
        shape.set(facecolor=(colour, 0.35), edgecolor=colour, linewidth=1.0)
        if self.laplace is not None:
            grid = self._edges(i)
            curve = self.laplace.density([i], [grid], blur=1.0)
            ax.plot(_centres(grid), curve, label="Laplace", **REFERENCE)
        if (hidden := 1 - heights @ np.diff(edges)) > 0.005:
            where: dict[str, Any] = {"transform": ax.transAxes, "ha": "right", "va": "center"}
            ax.text(1, 0.5, f"{hidden:.0%} out\nof view", color=GREY, fontsize="small", **where)
        ax.set_yticks([])
        ax.spines[["left", "top", "right"]].set_visible(False)
        _thin_ticks(ax)

    def draw_pair(self, ax: Axes, i: int, j: int) -> None:
        edges = [self._edges(i), self._edges(j)]
        grid, cell = list(map(_centres, edges)), np.prod([side[1] - side[0] for side in edges])
        density = _smooth_density(self.posterior, [i, j], edges, self.ess)
        levels = _levels(density, cell, _CONTOUR_MASSES)
        shades = [("C0", alpha) for alpha in (0.2, 0.45, 0.8)][-len(levels) :]
        ax.contourf(*grid, density.T, [*levels, 2 * density.max() + 1], colors=shades)
        if self.laplace is not None:
            density = _smooth_density(self.laplace, [i, j], edges, len(self.laplace.weights) / 10)
            levels = _levels(density, cell, _CONTOUR_MASSES[::2])
            ax.contour(*grid, density.T, levels, colors=INK, linestyles="--", linewidths=1.0)
        ax.set_ylim(self.spans[j])
        _thin_ticks(ax)

    def annotate(self, ax: Axes, is_own_figure: bool) -> None:
        flag(ax, self.reliable)
        if is_own_figure:
            note_left_out(ax, len(self.labels), self.num_asked_for)

    def _edges(self, i: int) -> np.ndarray:
        return np.linspace(*self.spans[i], _CELLS + 1)


def _widened(span: tuple[float, float], values: np.ndarray) -> tuple[float, float]:
    """Room for the approximation too, but not so much that a wild one hides the posterior."""
    (low, high), width = span, span[1] - span[0]
    ends = np.clip(np.quantile(values, [0.001, 0.999], method="nearest"), low - width, high + width)
    return np.fmin(low, ends[0]), np.fmax(high, ends[1])


def _thin_ticks(ax: Axes) -> None:
    """Round numbers, few enough that their labels do not collide in a small panel."""
    count = int(np.clip(ax.bbox.width / ax.figure.dpi / 0.4, 3, 6))
    ax.locator_params(axis="x", nbins=count, steps=[1, 2, 5, 10])


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _smooth_density(
    cloud: Cloud, columns: list[int], edges: list[np.ndarray], ess: float
) -> np.ndarray:
    """A kernel estimate whose kernel is tilted like the cloud, so a thin ridge stays thin."""
    from scipy.signal import fftconvolve

    counts = cloud.density(columns, edges)
    if not counts.any():
        return counts
    cells = np.indices(counts.shape).reshape(2, -1)
    spread = np.cov(cells, aweights=counts.ravel(), ddof=0)
    offsets = np.indices((_CELLS + 1,) * 2) - _CELLS // 2

    def kernel_of(share: float) -> np.ndarray:
        precision = np.linalg.inv(share * ess ** (-1 / 3) * spread + 0.2 * np.eye(2))
        bump = np.exp(-np.einsum("iab,ij,jab->ab", offsets, precision, offsets) / 2)
        return bump / bump.sum()

    def cross_validated_error(kernel: np.ndarray) -> float:
        masses = counts / counts.sum()
        smooth = fftconvolve(masses, kernel, mode="same")
        return (smooth**2).sum() - 2 * ((masses * smooth).sum() - kernel.max() / ess)

    # Scott's rule suits one round hump, but would blur separate modes and curved ridges.
    kernel = min(map(kernel_of, _SHARES_OF_SCOTT), key=cross_validated_error)
    # Mass that the kernel carries past a bound is handed back, or edges would look empty.
    kept = fftconvolve(np.ones_like(counts), kernel, mode="same")
    return fftconvolve(counts / kept, kernel, mode="same").clip(0)


def _levels(density: np.ndarray, cell: float, masses: np.ndarray) -> np.ndarray:
    """The heights, ascending, above which the density holds each of the masses."""
    ordered = np.sort(density.ravel())[::-1]
    ranks = np.searchsorted(np.cumsum(ordered) * cell, masses)
    return np.unique(np.maximum(ordered[ranks.clip(max=ordered.size - 1)], 1e-6 * ordered[0]))
