"""A posterior without one of its observations. One compiled program serves every choice of it."""

from collections.abc import Callable

import jax
import numpy as np

from mcjax._core.arrays import Array, Key, PyTree, float_dtype
from mcjax._core.chunks import map_in_chunks
from mcjax._core.density import Density, free_log_density
from mcjax._core.records import record, replace
from mcjax._core.staging import Staged, compiled


@record
class _Without:
    row: Array
    terms: Staged
    whole: Callable[..., jax.Array]

    def __call__(self, x: PyTree, data: list[Array], *key: Key) -> jax.Array:
        return self.whole(x, data, *key) - self.terms(x, data).ravel()[self.row]


def without(target: Density, terms: Staged, row: int) -> Density:
    return replace(target, function=_Without(np.asarray(row, np.int32), terms, target.function))


def log_densities(target: Density, z: np.ndarray) -> np.ndarray:
    """At unconstrained points (n, dim), with −inf for NaN."""
    values = np.asarray(_log_densities(target, z.astype(float_dtype())), np.float64)
    return np.where(np.isnan(values), -np.inf, values)


@compiled()
def _log_densities(target: Density, z: Array) -> jax.Array:
    return map_in_chunks(lambda point: free_log_density(target, point), z)
