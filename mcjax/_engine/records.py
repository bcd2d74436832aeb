"""Immutable records that are pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(*, before_flattening: Callable[[Any], None] | None = None, **options: Any) -> Any:
    """A field that is part of the pytree's structure rather than a leaf. It must be hashable.

    `before_flattening` is called on its value whenever JAX is about to read it.
    """
    return dataclasses.field(metadata={"static": True, "hook": before_flattening}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    Unlike `jax.tree_util.register_dataclass`, rebuilding the pytree bypasses `__init__`.
    A class may therefore define its own, to convert and check what the user passed,
    without meeting the placeholders that JAX's transformations put in the leaves.
    """
    options = {"init": "__init__" not in vars(cls), "repr": cls.__repr__ is object.__repr__}
    made: Any = dataclasses.dataclass(frozen=True, eq=False, **options)(cls)
    fields = dataclasses.fields(made)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if not field.metadata.get("static")]
    hooks = {field.name: hook for field in fields if (hook := field.metadata.get("hook"))}
    keys = [jax.tree_util.GetAttrKey(name) for name in moving]

    def flatten(instance: Any) -> tuple[list, tuple]:
        state = vars(instance)
        for name, hook in hooks.items():
            hook(state[name])
        return [state[name] for name in moving], tuple([state[name] for name in fixed])

    def flatten_with_keys(instance: Any) -> tuple[list, tuple]:
        children, structure = flatten(instance)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple, children: Any) -> Any:
        instance = object.__new__(made)
        vars(instance).update(zip(fixed + moving, (*structure, *children), strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(made, flatten_with_keys, unflatten, flatten)
    return made


def initialize(instance: Any, **fields: Any) -> None:
    """Set the fields of a record from its own `__init__`."""
    vars(instance).update(fields)


def replace(instance: T, **changes: Any) -> T:
    """A copy of a record with some fields changed, bypassing `__init__`."""
    copy = object.__new__(type(instance))
    vars(copy).update(vars(instance), **changes)
    return copy
