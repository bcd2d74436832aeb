"""A posterior without one of its observations. One compiled program serves every choice of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arguments import as_given
from mcjax._core.density import Density, free_log_density
from mcjax._engine.arrays import Array, Key, PyTree, float_dtype, to_device
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.records import record, replace
from mcjax._engine.staging import Staged, compiled, stage


@record
class _Subtracting:
    terms: Staged
    whole: Callable[..., jax.Array]

    def __call__(self, row: Array, x: PyTree, data: list[Array], *key: Key) -> jax.Array:
        return self.whole(x, data, *key) - self.terms(x, data).ravel()[row]


@record
class _Recounting:
    counts: Array
    with_counts: Staged

    def __call__(self, row: Array, x: PyTree, data: list[Array]) -> jax.Array:
        return self.with_counts(x, self.counts - (jnp.arange(len(self.counts)) == row), data)


@record
class _Without:
    row: Array
    function: _Subtracting | _Recounting

    def __call__(self, *arguments: Any) -> jax.Array:
        return self.function(self.row, *arguments)


@record
class LeftOut:
    """The densities that each lack one observation of a target."""

    whole: Density
    _function: _Subtracting | _Recounting

    @classmethod
    def by_subtraction(cls, whole: Density, terms: Staged) -> "LeftOut":
        """For any target. It loses digits where the row's own term is huge."""
        return cls(whole, _Subtracting(terms, whole.function))

    @classmethod
    def by_counts(cls, whole: Density, model: Any, counts: np.ndarray) -> "LeftOut":
        """For an `Observing` model, in whose density the row then plays no part."""
        structure = jax.tree.structure(model._args)

        def with_counts(x: PyTree, counts: Array, data: list[Array]) -> Array:
            return model._with_counts(x, counts, *as_given(structure.unflatten(data)))

        counts = counts.astype(float_dtype())
        staged = stage(with_counts, whole.space.example, counts, whole.data)
        return cls(whole, _Recounting(to_device(counts), staged))

    def without(self, row: int) -> Density:
        return replace(
            self.whole, function=_Without(np.asarray(row, np.int32), self._function), declare=None
        )


def log_densities(target: Density, z: np.ndarray) -> np.ndarray:
    """At unconstrained points (n, dim), with −inf for NaN."""
    values = np.asarray(_log_densities(target, z.astype(float_dtype())), np.float64)
    return np.where(np.isnan(values), -np.inf, values)


@compiled()
def _log_densities(target: Density, z: Array) -> jax.Array:
    return map_in_chunks(lambda point: free_log_density(target, point), z)
