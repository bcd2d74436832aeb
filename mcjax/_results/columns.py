"""The entries of a draw as labelled columns: their names, their order, and a choice of them."""

import difflib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mcjax._core.space import entry_names, leaf_names, told_apart

_MOST_LISTED = 8


def parameter_names(draws: Any, labels: tuple[str, ...] | None) -> list[str]:
    """One name for each scalar entry of a draw, in `ravel_pytree` order."""
    if labels:
        return list(labels)
    leaves = zip(leaf_names(draws), jax.tree.leaves(draws), strict=True)
    return told_apart(name for own, leaf in leaves for name in entry_names(own, leaf.shape[1:]))


def leading_first(draws: Any, leading: tuple[str, ...]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The order of the rows, and the sizes of their groups: the leading leaves, then each other."""
    sizes = [leaf.size // len(leaf) for leaf in jax.tree.leaves(draws)]
    if not leading:
        return np.arange(sum(sizes)), ()
    ranks = [leading.index(name) if name in leading else len(leading) for name in leaf_names(draws)]
    others = [size for size, rank in zip(sizes, ranks, strict=True) if rank == len(leading)]
    return np.argsort(np.repeat(ranks, sizes), kind="stable"), (sum(sizes) - sum(others), *others)


def choose_columns(samples: Any, names: str | Sequence[str] | None) -> dict[int, str]:
    """The label of each column named, where the name of an array stands for all its entries.

    By default they are all there, in the order of a summary.
    """
    labels = parameter_names(samples.draws, samples._origin.names)
    if names is None:
        order = leading_first(samples.draws, samples._origin.leading)[0]
        return {column: labels[column] for column in order.tolist()}
    if not isinstance(names, str | Sequence):
        raise TypeError(f"names must be a parameter's name, or a list of them, not {names!r}.")
    sizes = [leaf.size // len(leaf) for leaf in jax.tree.leaves(samples.draws)]
    owners = np.repeat(leaf_names(samples.draws), sizes).tolist()
    chosen: dict[int, str] = {}
    for name in [names] if isinstance(names, str) else names:
        source = labels if name in labels else owners
        if name not in source:
            close = difflib.get_close_matches(str(name), labels, n=1)
            listed = ", ".join(labels[:_MOST_LISTED]) + (", ..." if labels[_MOST_LISTED:] else "")
            hint = f"Did you mean {close[0]!r}?" if close else f"There are {listed}."
            raise ValueError(f"names holds {name!r}, which is not a parameter. {hint}")
        chosen |= {i: labels[i] for i, other in enumerate(source) if other == name}
    if not chosen:
        raise ValueError("names is empty. Name a parameter, or pass None for all of them.")
    return chosen


def columns_at(draws: Any, places: Sequence[int]) -> np.ndarray:
    """(draws, places), with no copy of the others."""
    leaves = [np.asarray(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(draws)]
    starts = np.cumsum([0, *(leaf.shape[1] for leaf in leaves)])
    owners = np.searchsorted(starts, places, side="right") - 1
    return np.stack([leaves[k][:, i - starts[k]] for k, i in zip(owners, places, strict=True)], 1)


def interval_labels(level: float) -> dict[str, float]:
    """Such as "5%" and "95%", with their probabilities."""
    return {f"{100 * end:.4g}%": end for end in ((1 - level) / 2, (1 + level) / 2)}


def as_frame(columns: Any, index: Any = None) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas. Run: pip install pandas") from error
    return pandas.DataFrame(columns, index)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table, whose first column is of names. A row of one cell is left as it is."""
    widths = [max(len(row[i]) for row in rows if len(row) > 1) for i in range(len(rows[0]))]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    ]
