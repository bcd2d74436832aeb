"""Axes, colours and labels, shared by all the plots."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

ALARM, INK, GREY = "#c0392b", "#222222", "#8a8a8a"
REFERENCE: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1.2}  # to compare with


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            'mcjax.plot needs matplotlib. In a clone of mcjax, run: pip install ".[plot]"'
        ) from error
    return matplotlib.pyplot


def panels(
    ax: Any, count: int, size: tuple[float, float], columns: int = 1, **sharing: Any
) -> np.ndarray:
    """A vector of `count` axes: the user's, or those of a new figure, each `size` inches."""
    plt = pyplot()
    if ax is not None:
        axes = np.asarray(ax, dtype=object).ravel()
        if not all(isinstance(item, plt.Axes) for item in axes):
            raise TypeError(f"ax must be matplotlib axes, as from plt.subplots, not {ax!r}.")
        if len(axes) < count:
            raise ValueError(f"ax holds {len(axes)} axes, but this plot needs {count}.")
        return axes[:count]
    rows = math.ceil(count / columns)
    inches = size[0] * columns, size[1] * rows + 0.4
    _, grid = plt.subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **sharing
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for panel in grid.flat[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return grid.ravel()[:count]


def panel(ax: Any, size: tuple[float, float] = (6.4, 3.2)) -> Axes:
    return panels(ax, 1, size)[0]


def plain(text: Any) -> str:
    """A user's name for something, kept from being read as a formula."""
    return str(text).replace("$", r"\$")


def legend(ax: Axes, *, beside: bool = False, **options: Any) -> None:
    """A legend of whatever has a label; `beside` keeps it off axes that are full."""
    if beside:
        options |= {"loc": "center left", "bbox_to_anchor": (1.0, 0.5)}
    handles, labels = ax.get_legend_handles_labels()
    # Plots that share axes may each have drawn the same reference line.
    options.setdefault("handles", list(dict(zip(labels, handles, strict=True)).values()))
    if options["handles"] or "title" in options:
        ax.legend(frameon=False, fontsize="small", handlelength=1.6, **options)


def note_left_out(ax: Axes, shown: int, total: int) -> None:
    if shown < total:
        text = f"The first {shown} of {total:,} are shown. Choose others with names=."
        ax.figure.supxlabel(text, color=GREY, fontsize="small")


def flag(ax: Axes, reliable: Any) -> None:
    """A picture travels without the warning that came with its result, so it carries its own."""
    if not reliable:
        ax.set_title("Unreliable", loc="right", color=ALARM, fontsize="medium", fontweight="bold")
