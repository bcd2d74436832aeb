"""The structure of a pytree as JSON, from which it is rebuilt without importing anything.

A node is `{"kind", "keys", "children"}`, and a leaf is the name of its variable. A user's own class
cannot be rebuilt without running code that the file names, so it comes back as a named tuple with
the same fields, or failing that as an ordered dict.
"""

import collections
import keyword
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mcjax._engine.arrays import PyTree


def describe(node: PyTree, names: Iterator[str]) -> Any:
    """`names` gives those of the leaves, in order."""
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return next(names)
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    steps = [path[0] for path, _ in pairs]
    children = [describe(child, names) for _, child in pairs]
    keys: list[Any] = [jax.tree_util.keystr((step,), simple=True) for step in steps]
    if (
        all(isinstance(step, jax.tree_util.SequenceKey) for step in steps)
        and type(node) is not dict
    ):
        return {"kind": "list" if isinstance(node, list) else "tuple", "children": children}
    if all(isinstance(step, jax.tree_util.GetAttrKey) for step in steps) and steps:
        if all(map(_is_field_name, keys)):
            name = type(node).__name__
            return {"kind": "fields", "name": name, "keys": keys, "children": children}
    elif all(isinstance(step, jax.tree_util.DictKey) and _is_plain(step.key) for step in steps):
        kind = "ordered" if isinstance(node, collections.OrderedDict) else "dict"
        return {"kind": kind, "keys": [_plain(step.key) for step in steps], "children": children}
    return {"kind": "ordered", "keys": keys, "children": children}


def rebuild(description: Any, leaf: Callable[[str], Any]) -> PyTree:
    """The tree, with `leaf(name)` at each leaf."""
    if description is None or isinstance(description, str):
        return None if description is None else leaf(description)
    kind, children = description["kind"], [rebuild(c, leaf) for c in description["children"]]
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    if kind == "fields":  # `namedtuple` refuses any name that is not a plain identifier
        name = description["name"] if _is_field_name(description["name"]) else "Draw"
        return collections.namedtuple(name, list(description["keys"]))(*children)
    mapping = {"dict": dict, "ordered": collections.OrderedDict}[kind]
    return mapping(zip(map(_hashable, description["keys"]), children, strict=True))


def _is_field_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")


def _is_plain(key: Any) -> bool:
    if isinstance(key, tuple):
        return all(map(_is_plain, key))
    return isinstance(key, str | int | float | np.integer | np.floating)


def _plain(key: Any) -> Any:
    if isinstance(key, tuple):
        return list(map(_plain, key))
    return key.item() if isinstance(key, np.generic) else key


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
