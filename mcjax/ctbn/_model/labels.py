"""Rates and probabilities that come with labels, put in the order of the states."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.tables import column_labels, is_frame, read_array, row_labels


class Axis(NamedTuple):
    """An axis that runs over the states of a variable."""

    variable: str
    states: tuple[Hashable, ...]


def find_state(states: Sequence[Hashable], label: Any) -> int | None:
    """The position of the state that a label names, if any."""
    label = label.item() if getattr(label, "shape", None) == () else label
    # A table that mixes words and numbers in one column holds them all as text.
    for known in states, tuple(map(str, states)):
        with contextlib.suppress(TypeError):  # a list cannot be hashed, and is no state
            if label in set(known):
                return known.index(label)
    return None


def without_labels(what: str, given: Any, axes: Sequence[Axis]) -> Any:
    """`given` with any frames, series, dicts and labelled arrays in it replaced by plain ones.

    Its last axes are the `axes`. Whatever is of the wrong shape is left for the caller to refuse.
    """
    if isinstance(given, jax.Array | np.ndarray | float | int):
        return given
    _refuse_labelled_records(what, given, axes)
    if not axes:
        return given
    if isinstance(given, Mapping):
        values, order = list(given.values()), _order(what, list(given), axes[0])
        return [without_labels(what, values[k], axes[1:]) for k in order]
    if isinstance(given, list | tuple):
        inner = axes if _rank(given) > len(axes) else axes[1:]
        return [without_labels(what, item, inner) for item in given]
    labels = _axis_labels(what, given, axes)
    if labels is None:
        return given
    array = read_array(f"The {what}", given)
    for k in range(-min(len(labels), len(axes)), 0):
        if (along := labels[k]) is not None:
            array = np.take(array, _order(what, along, axes[k]), axis=k)
    return array


def _refuse_labelled_records(what: str, given: Any, axes: Sequence[Axis]) -> None:
    """A network does not know the subjects, so it could only drop their labels."""
    rows = row_labels(given)
    if rows is not None and _rank(given) > len(axes) and rows.tolist() != list(range(len(rows))):
        raise ValueError(
            f"The index of the {what} would be ignored, since an axis of records goes by position. "
            "Put it in order first, with .loc[list(log_likelihood.subjects)].to_numpy()."
        )


def _rank(given: Any) -> int:
    if isinstance(given, Mapping | list | tuple):
        items = given.values() if isinstance(given, Mapping) else given
        return 1 + _rank(next(iter(items), 0))
    return len(getattr(given, "shape", ()))


def _axis_labels(what: str, given: Any, axes: Sequence[Axis]) -> list[list | None] | None:
    """The labels along each axis that has any; `None` for data of a kind that never has."""
    if hasattr(given, "dims") and hasattr(given, "coords"):  # xarray
        names = [axis.variable for axis in axes]
        for dim, name in zip(reversed(given.dims), reversed(names), strict=False):
            if dim in names and dim != name:
                raise ValueError(
                    f"The axes of the {what} must be in the order {names}, not {list(given.dims)}."
                )
        return [given[dim].values.tolist() if dim in given.coords else None for dim in given.dims]
    rows = row_labels(given)
    if rows is not None and getattr(rows, "nlevels", 1) > 1:
        raise ValueError(
            f"The {what} have an index of several levels. Give a dict by the first level instead."
        )
    if not is_frame(given):
        return None if rows is None else [_unless_numbering(what, rows.tolist(), axes[-1])]
    columns = _unless_numbering(what, column_labels(given), axes[-1])
    if len(axes) == 1:  # the rows are records
        return [None, columns]
    rows = None if rows is None else _unless_numbering(what, rows.tolist(), axes[-2])
    # The diagonal of a rate matrix ties its two axes to one order, which is checked later.
    if axes[-2] == axes[-1] and given.shape[0] == given.shape[1]:
        return [rows or columns, columns or rows]
    return [rows, columns]


def _unless_numbering(what: str, labels: list, axis: Axis) -> list | None:
    """A frame numbers its rows and columns by default, and those numbers are no labels."""
    positions = list(range(len(labels)))
    if labels not in (positions, [f"column_{k}" for k in positions]):
        return labels
    if set(labels) == set(axis.states) and tuple(labels) != axis.states:
        raise ValueError(
            f"The labels {labels} of the {what} could be positions or states, which are in the "
            f"order {list(axis.states)}. Pass an array in that order, or a dict."
        )
    return None


def _order(what: str, labels: list, axis: Axis) -> list[int]:
    """Where each state is among the labels."""
    found = [find_state(axis.states, label) for label in labels]
    if len(found) != len(axis.states) or set(found) != set(range(len(found))):
        raise ValueError(
            f"The labels of the {what} must be the states of {axis.variable}, {list(axis.states)}, "
            f"in any order, not {labels}. Relabel them, or pass an array to go by position."
        )
    return [found.index(k) for k in range(len(found))]
