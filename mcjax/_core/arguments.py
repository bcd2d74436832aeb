"""A user's `args`, stored as a pytree whose leaves are arrays, and handed back as they came."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax._core import tables
from mcjax._core.precision import Rounded, with_remainders
from mcjax._core.space import as_arrays, is_number_list
from mcjax._engine.arrays import Array, PyTree, float_dtype, is_traced, to_device, under_trace
from mcjax._engine.records import record
from mcjax._engine.staging import UserCode

_CHOSEN_TIME_UNITS = ("Y", "M", "W", "D", "h", "m", "s")  # finer ones are libraries' defaults
_MOST_SIZES_TRIED = 8  # singly, at one trace each


@record
class Fixed:
    """An argument that is not traced, kept out of the leaves."""

    code: UserCode


def read_arguments(args: tuple, trace: Callable[[tuple], Any]) -> tuple:
    """A copy of the arguments, in the working precision and with any remainders that matter.

    Args:
        args: As the user gave them.
        trace: Traces the user's function at arguments stored like the result. It shows which
            integers are needed as Python values, and is not called if there are none.
    """
    given = jax.tree.leaves_with_path(args, is_leaf=is_number_list)
    named = {f"args{jax.tree_util.keystr(path)}": leaf for path, leaf in given}
    tables.require_aligned(named, may_be_unrelated=True)
    names = (f"args{jax.tree_util.keystr(path)}" for path, _ in given)
    stored = _with_sizes_fixed(as_arrays(args, lambda leaf: _read(next(names), leaf)), trace)
    arrays, structure = jax.tree.flatten(stored)
    return placed(structure.unflatten(with_remainders(arrays)))


def as_given(args: tuple) -> tuple:
    """Stored arguments, as the user's function receives them."""

    def unwrap(node: Any) -> Any:
        if isinstance(node, Fixed):
            return node.code.value
        return node.value if isinstance(node, Rounded) else node

    return jax.tree.map(unwrap, args, is_leaf=lambda node: isinstance(node, Fixed | Rounded))


def placed(tree: PyTree) -> PyTree:
    """A copy on the device. While `jit` stages the caller, placing would hide known values."""
    tree = jax.tree.map(_copy_in_working_precision, tree)
    return tree if under_trace() else to_device(tree)


def _read(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    is_data = isinstance(leaf, int | float | list) or hasattr(leaf, "__array__")
    if isinstance(leaf, bool | str) or not is_data:
        return Fixed(UserCode(leaf))
    array = tables.read_array(name, _count_time_units(name, leaf))
    if array.dtype.kind in "iu" and float_dtype() == np.float32:
        narrow = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.size and not narrow.min <= int(array.min()) <= int(array.max()) <= narrow.max:
            return array.astype(np.float64)  # JAX would wrap these round in silence
    return array


def _count_time_units(name: str, leaf: Any) -> Any:
    """NumPy's times in a unit that the user chose, as numbers of it. Others are left to refuse."""
    if type(leaf) not in (np.ndarray, np.datetime64, np.timedelta64) or leaf.dtype.kind not in "mM":
        return leaf
    if (unit := np.datetime_data(leaf.dtype)[0]) not in _CHOSEN_TIME_UNITS:
        return leaf
    warnings.warn(
        f"{name} has the type {leaf.dtype}, and is read as numbers of that unit"
        f"{' since 1970' * (leaf.dtype.kind == 'M')}. Convert it yourself, as in "
        f"(t - start) / np.timedelta64(1, {unit!r}).",
        stacklevel=2,
    )
    return np.where(np.isnat(leaf), np.nan, np.asarray(leaf).astype(np.float64))


def _with_sizes_fixed(stored: tuple, trace: Callable[[tuple], Any]) -> tuple:
    """Integers stay traced, so that new values compile nothing, unless they serve as shapes."""
    leaves, structure = jax.tree.flatten(stored)
    sizes = {
        i
        for i, leaf in enumerate(leaves)
        if leaf.shape == ()
        and jax.dtypes.issubdtype(leaf.dtype, np.integer)
        and not is_traced(leaf)
    }

    def fixing(places: set[int]) -> tuple:
        return structure.unflatten(
            Fixed(UserCode(int(leaf))) if i in places else leaf for i, leaf in enumerate(leaves)
        )

    def traces(places: set[int]) -> bool:
        try:
            trace(fixing(places))
        except Exception:  # any other cause is explained by the call that uses the function
            return False
        return True

    if not sizes or traces(set()) or not traces(sizes):
        return stored
    for i in sorted(sizes)[:_MOST_SIZES_TRIED]:
        if len(sizes) > 1 and traces(sizes - {i}):
            sizes.remove(i)
    return fixing(sizes)


@np.errstate(over="ignore")
def _copy_in_working_precision(array: Array) -> Array:
    """JAX may share the user's buffer, or reuse an earlier float32 copy of it."""
    if isinstance(array, jax.Array):
        return array
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))
