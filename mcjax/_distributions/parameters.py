"""Reading, checking and showing what users pass to a distribution."""

import numbers
from typing import Any

import numpy as np

from mcjax._core.constraints import Shape
from mcjax._core.tables import as_float
from mcjax._core.validation import as_count, require
from mcjax._engine.arrays import Array, is_traced


def finite(name: str, value: Any) -> Array:
    value = _numeric(name, value)
    require(name, value, np.isfinite, "finite")
    return value


def positive(name: str, value: Any) -> Array:
    value = finite(name, value)
    require(name, value, lambda v: v > 0, "positive")
    return value


def probability(name: str, value: Any) -> Array:
    value = _numeric(name, value)
    require(name, value, lambda v: ~((v < 0) | (v > 1)), "between 0 and 1")
    return value


def as_shape(sample_shape: Any) -> Shape:
    """A tuple of sizes; one number stands for one axis, as in NumPy."""
    is_one = isinstance(sample_shape, numbers.Real) or getattr(sample_shape, "ndim", None) == 0
    sizes = [sample_shape] if is_one else sample_shape
    return tuple(as_count("Each size in sample_shape", size, minimum=0) for size in sizes)


def describe(distribution: Any, **shown: Any) -> str:
    """A `repr` in the terms of the constructor."""

    def text(value: Any) -> str:
        if not hasattr(value, "shape") or not hasattr(value, "__array__") or is_traced(value):
            return getattr(value, "__name__", repr(value))
        return " ".join(np.array2string(np.asarray(value), threshold=12, separator=", ").split())

    arguments = ", ".join(f"{name}={text(value)}" for name, value in shown.items())
    return f"{type(distribution).__name__}({arguments})"


def _numeric(name: str, value: Any) -> Array:
    try:
        if value is not None:  # which NumPy would read as NaN
            return as_float(value, name)
    except (TypeError, ValueError) as error:
        if hasattr(value, "shape"):  # an array or a table, whose fault the reader has located
            raise TypeError(str(error)) from None
    raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
