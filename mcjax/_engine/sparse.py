"""A sparse matrix that multiplies a batch, on either engine."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from mcjax._engine.arrays import Array, namespace
from mcjax._engine.records import record

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(table: Array, rows: Array) -> Array:
    """Those rows of a table. They must exist."""
    if namespace(table, rows) is np:
        return np.asarray(table).take(rows, axis=0)
    return jnp.asarray(table).at[rows].get(**_IN_BOUNDS)


def add_at(table: Array, rows: Array | slice, changes: Array) -> Array:
    """NumPy changes the table in place, and its `rows` must be distinct."""
    if namespace(table, changes) is np:
        table[rows] += changes
        return table
    return jnp.asarray(table).at[rows].add(changes, **_IN_BOUNDS)


@record
class Sparse:
    """Row i has `values[i]` in the columns `places[i]`. Both are (rows, slots).

    That form is a gather to JAX, and compressed rows to SciPy.
    """

    places: Array
    values: Array

    @classmethod
    def picking(cls, places: Array, value: float = 1.0) -> "Sparse":
        """With one entry in each row."""
        return cls(places[:, None], np.full((len(places), 1), value))

    def times(self, x: Array) -> Array:
        """From (columns, batch) to (rows, batch)."""
        if namespace(self.places, x) is np:
            used, matrix, _ = self._compressed
            return matrix @ x[used]
        slots = zip(self.places.T, self.values.T, strict=True)
        parts = (values[:, None] * take(x, places) for places, values in slots)
        return sum(parts, jnp.zeros((len(self.places), x.shape[1]), x.dtype))

    def add_transposed(self, total: Array, x: Array) -> Array:
        """`total` (columns, batch) plus the transpose times x (rows, batch), as in `add_at`."""
        if namespace(self.places, total, x) is np:
            used, _, transposed = self._compressed
            return add_at(total, used, transposed @ x)
        for places, values in zip(self.places.T, self.values.T, strict=True):
            total = add_at(jnp.asarray(total), places, values[:, None] * x)
        return total

    @functools.cached_property
    def _compressed(self) -> tuple[np.ndarray | slice, sparse.csr_array, sparse.csc_array]:
        """Over only the columns that are used, so that a few rows of a wide matrix stay cheap."""
        (count, slots), places = self.places.shape, np.ravel(self.places)
        first = int(places.min()) if places.size else 0
        width = int(places.max(initial=-1)) + 1 - first
        used: np.ndarray | slice = slice(first, first + width)
        if width > places.size:
            used, places = np.unique(places, return_inverse=True)
            first, width = 0, len(used)
        starts = slots * np.arange(count + 1, dtype=np.int32)
        parts = np.ravel(self.values), (places - first).astype(np.int32), starts
        matrix = sparse.csr_array(parts, (count, width))
        return used, matrix, matrix.T
