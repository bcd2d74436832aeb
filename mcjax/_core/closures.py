"""Cache keys for users' functions and objects.

`jit` caches compiled code by a function's identity, so after `y = new_data` in a notebook
a function that reads the global `y` would go on answering for the old data. A `Pinned`
function is equal to another only while the values that it reads are the same too.
"""

import contextlib
import dis
import functools
import types
import zlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_DEPTH = 4  # how far to follow helpers and attributes
_INSTALLED = ("jax", "mcjax", "numpy", "numpyro", "optax", "scipy")
_MUTATORS = {"append", "extend", "insert", "pop", "setdefault", "update"}
_CONTAINERS = "[]"  # stands among the written names for code that changes a list or a dict


class Pinned:
    """A function or object, usable as a static argument of `jit` whether hashable or not."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._kept: list[Any] = []  # keeps identities from being reused
        self._keeps_records = False
        self._state = self._snapshot(value, _DEPTH)

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)

    def __hash__(self) -> int:
        return hash(self._state)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pinned) and self._state == other._state

    def __reduce__(self) -> tuple:
        return Pinned, (self.value,)

    def _snapshot(self, value: Any, depth: int) -> Hashable:
        if isinstance(value, bool | int | float | str | None):
            return repr(value)
        if isinstance(value, types.MethodType):  # made anew at each access
            return self._snapshot(value.__func__, depth), self._snapshot(value.__self__, depth)
        self._kept.append(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return id(value), zlib.crc32(np.ascontiguousarray(value).data)
        self._keeps_records |= _CONTAINERS in _names(_code_of(value))[1]
        parts = _values_read_by(value) if depth else []
        if isinstance(value, dict | list) and self._keeps_records:
            # The function may be counting its own calls here, which must not compile it again.
            is_table = isinstance(value, dict)
            parts = [p for p in parts if is_table and isinstance(p, np.ndarray | jax.Array)]
        return id(value), tuple(self._snapshot(part, depth - 1) for part in parts)


def _values_read_by(value: Any) -> list[Any]:
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)
    is_installed = str(getattr(value, "__module__", "")).split(".")[0] in _INSTALLED
    if is_installed or isinstance(value, types.ModuleType | type):
        return []
    if not isinstance(value, types.FunctionType):
        written = _names(_code_of(value))[1]
        return [
            item for name, item in getattr(value, "__dict__", {}).items() if name not in written
        ]
    read, written = _names(value.__code__)
    found = [value.__globals__[name] for name in read if name in value.__globals__]
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a cell may still be empty
            found += [] if name in written else [cell.cell_contents]
    return found


def _code_of(value: Any) -> types.CodeType | None:
    function = value if isinstance(value, types.FunctionType) else type(value).__call__
    return getattr(function, "__code__", None)


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType | None) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that code only reads, and the names that it assigns."""
    read: set[str] = set()
    written: set[str] = set()
    for instruction in dis.get_instructions(code) if code else ():
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"):
            written.add(instruction.argval)
        elif instruction.opname == "STORE_SUBSCR" or (
            instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and instruction.argval in _MUTATORS
        ):
            written.add(_CONTAINERS)
        elif isinstance(instruction.argval, types.CodeType):
            inner_read, inner_written = _names(instruction.argval)
            read.update(inner_read)
            written.update(inner_written)
    return tuple(sorted(read - written)), frozenset(written)
