"""Quantities derived from draws: what they keep of the labels, the weights and the verdict."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mcjax._core.space import entry_names, leaf_names
from mcjax._engine.arrays import PyTree, is_traced, to_device
from mcjax._engine.records import replace
from mcjax._results.columns import choose_columns, columns_at
from mcjax._results.estimate import as_level
from mcjax._results.verdict import literal, note, problem


def origin_of_mapped(samples: Any, mapped: PyTree, names: Sequence[str] | None) -> Any:
    """A leaf that comes through unchanged keeps its labels, and its place in a summary."""
    origin, num_leading = samples._origin, samples.weights.ndim
    before, after = (
        dict(zip(leaf_names(tree), jax.tree.leaves(tree), strict=True))
        for tree in (samples.draws, mapped)
    )
    if not after:
        raise ValueError(f"f must return an array or a pytree of arrays, not {mapped!r}.")
    kept = {
        name
        for name, leaf in after.items()
        if name in before
        and (leaf is before[name] or not is_traced(leaf, before))
        and (leaf is before[name] or np.array_equal(leaf, before[name], equal_nan=True))
    }
    labels = {name: entry_names(name, leaf.shape[num_leading:]) for name, leaf in after.items()}
    start = 0
    for name, leaf in before.items():
        size = math.prod(leaf.shape[num_leading:])
        if origin.names and name in kept:
            labels[name] = list(origin.names[start : start + size])
        start += size
    flat = tuple(label for some in labels.values() for label in some)
    inherited = flat if origin.names and kept and len(set(flat)) == len(flat) else None
    trailing = kept - set(origin.leading) if origin.leading else set()
    return replace(
        origin,
        names=inherited if names is None else _checked(names, len(flat)),
        leading=tuple(
            dict.fromkeys(
                name
                for name in (*origin.leading, *after)
                if origin.leading and name in after and name not in trailing
            )
        ),
        is_mapped=origin.is_mapped or not kept == set(before) == set(after),
    )


def with_values(
    samples: Any, values: np.ndarray, names: Sequence[str], remarks: Sequence[str], level: float
) -> Any:
    """The posterior of an array whose value at each draw is given."""
    is_live = np.asarray(samples.weights) > 0
    undefined = np.isnan(values[is_live]).reshape(is_live.sum(), -1).any(axis=0)
    text = (
        f"{literal(names[undefined.argmax()])} is NaN at some of the draws, so it has no summary."
    )
    checks = to_device(
        (
            *(note(np.True_, literal(own)) for own in dict.fromkeys(remarks)),
            problem(undefined.any(), text),
        )
    )
    origin = replace(
        samples._origin,
        checks=(*samples._origin.checks, *checks),
        names=tuple(names),
        leading=(),
        level=as_level(level),
        is_mapped=True,
    )
    return replace(
        samples, draws=to_device(values), checks=(*samples.checks, *checks), _origin=origin
    )


def picked(samples: Any, names: str | Sequence[str]) -> Any:
    chosen = choose_columns(samples, names)
    values, labels = columns_at(samples.draws, list(chosen)), tuple(chosen.values())
    if isinstance(names, str):
        shapes = dict(zip(leaf_names(samples.draws), jax.tree.leaves(samples.draws), strict=True))
        values = values[:, 0] if labels == (names,) else values.reshape(shapes[names].shape)
    origin = replace(samples._origin, names=labels, leading=(), is_mapped=True)
    return replace(samples, draws=to_device(values), _origin=origin)


def _checked(names: Sequence[str], size: int) -> tuple[str, ...]:
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not len(labels) == len(set(labels)) == size:
        raise ValueError(
            f"names must hold {size} distinct labels, one for each entry that f returns, not "
            f"{labels!r}."
        )
    return labels
