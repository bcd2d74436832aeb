"""What draws keep of their labels when a function is applied to them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mcjax._core.space import entry_names, leaf_names
from mcjax._engine.arrays import PyTree, is_traced
from mcjax._engine.records import replace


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
        leading=tuple(name for name in after if trailing and name not in trailing),
        is_mapped=origin.is_mapped or not kept == set(before) == set(after),
    )


def _checked(names: Sequence[str], size: int) -> tuple[str, ...]:
    labels = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not len(labels) == len(set(labels)) == size:
        raise ValueError(
            f"names must hold {size} distinct labels, one for each entry that f returns, not "
            f"{labels!r}."
        )
    return labels
