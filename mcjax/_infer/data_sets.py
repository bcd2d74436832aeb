"""A target that holds many data sets, taken apart."""

from typing import Any, TypeVar

import jax
import numpy as np

from mcjax._core.density import Density, check_inside
from mcjax._core.target import Target, as_density
from mcjax._engine.arrays import Array, to_device

T = TypeVar("T", Target, Density)


class DataSets:
    """A sequence of targets. `varying` maps the place of each leaf that differs to its values."""

    def __init__(self, target: Target, in_axes: Any) -> None:
        self.varying = {}
        leaves = jax.tree.leaves_with_path(target)
        for i, ((path, leaf), axis) in enumerate(zip(leaves, _axes(target, in_axes), strict=True)):
            if axis is None:
                continue
            if not -leaf.ndim <= axis < leaf.ndim:
                raise ValueError(
                    f"in_axes asks for axis {axis} of args{jax.tree_util.keystr(path[1:])}, which "
                    f"has shape {leaf.shape}. Give None for an argument that is shared."
                )
            self.varying[i] = np.moveaxis(np.asarray(leaf), axis, 0)
        counts = sorted({len(leaf) for leaf in self.varying.values()})
        if len(counts) != 1 or counts == [0]:
            raise ValueError(
                "The arguments that in_axes maps over must hold one positive number of data sets, "
                f"not {counts or 'none'}. Pass the data in args, and None for what is shared."
            )
        self.count = counts[0]
        self._first = as_density(with_data(target, self._row(0)))

    def __getitem__(self, i: int) -> Density:
        return with_data(self._first, self._row(i))

    def _row(self, i: int) -> dict[int, Array]:
        return to_device({place: leaf[i] for place, leaf in self.varying.items()})


def with_data(target: T, data: dict[int, Array]) -> T:
    """A `Target`, or its `Density`, with the leaves at some places replaced."""
    leaves, structure = jax.tree.flatten(target)
    return structure.unflatten(data.get(i, leaf) for i, leaf in enumerate(leaves))


def _axes(target: Target, in_axes: Any) -> list[int | None]:
    """For each leaf of the target, the axis that runs over data sets."""
    if jax.tree.leaves(target.init)[0].ndim > len(target.space.shapes[0]):  # it came out of vmap
        if in_axes != 0:
            raise ValueError(f"A target built under vmap needs in_axes=0, not {in_axes!r}.")
        return [0] * len(jax.tree.leaves(target))
    check_inside("init", target.space, target.init)
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes, prefix = jax.tree.flatten(in_axes, is_leaf=lambda axis: axis is None)
    try:
        groups = prefix.flatten_up_to(target._args)
    except (TypeError, ValueError):
        raise ValueError(
            f"in_axes must be one axis, or have an entry for each of the {len(target.args)} args, "
            f"not {in_axes!r}."
        ) from None
    of_args = (
        axis for axis, group in zip(axes, groups, strict=True) for _ in jax.tree.leaves(group)
    )
    paths = jax.tree.leaves_with_path(target)
    return [next(of_args) if path[0].name == "_args" else None for path, _ in paths]
