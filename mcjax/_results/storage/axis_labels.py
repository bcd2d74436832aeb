"""Labels for each axis of an array, from the names of its entries or from the user."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_INDEXED = re.compile(r"(.*?)\[(.*)\]", re.DOTALL)


def axis_labels(names: np.ndarray) -> list[list[str]]:
    """Of "x|g[a]" and the like: "a" on one axis and "x" on the other. Failing that, whole names."""
    labels = []
    for axis in range(names.ndim):
        line = np.moveaxis(names, axis, 0).reshape(names.shape[axis], -1)[:, 0].tolist()
        short = _what_varies(line)
        labels.append(short if len(set(short)) == len(line) else line)
    return labels


def _what_varies(line: list[str]) -> list[str]:
    matches = [match for name in line if (match := _INDEXED.fullmatch(name.rpartition("|")[2]))]
    if len(matches) < len(line):
        return line
    heads = [name.rpartition("|")[0] or match[1] for name, match in zip(line, matches, strict=True)]
    return [match[2] for match in matches] if len(set(heads)) == 1 < len(line) else heads


def with_named_axes(
    groups: dict[str, Any], dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]
) -> dict[str, Any]:
    """The user's names and labels, in every group but the one that `load` reads."""
    shown = {name: group for name, group in groups.items() if name != "weighted_draws"}
    for variable, names in dims.items():
        names = [names] if isinstance(names, str) else list(names)
        if not (holders := [name for name, group in shown.items() if variable in group.data_vars]):
            known = sorted({str(name) for group in shown.values() for name in group.data_vars})
            raise ValueError(f"dims names {variable!r}, but the variables are {known}.")
        for holder in holders:
            array = shown[holder][variable]
            own = [axis for axis in array.dims if axis not in ("chain", "draw")]
            if len(own) != len(names):
                raise ValueError(f"{variable!r} has {len(own)} axes, but dims names {len(names)}.")
            renamed = array.drop_vars(own).rename(dict(zip(own, names, strict=True)))
            shown[holder] = shown[holder].drop_dims(own).assign({variable: renamed})
    for axis, labels in coords.items():
        sizes = {name: group.sizes[axis] for name, group in shown.items() if axis in group.dims}
        if set(sizes.values()) != {len(labels)}:
            found = f"has the length {max(sizes.values())}" if sizes else "is not in dims"
            raise ValueError(f"coords has {len(labels)} labels for {axis!r}, which {found}.")
        shown |= {name: shown[name].assign_coords({axis: list(labels)}) for name in sizes}
    return groups | shown
