"""A posterior without one of its observations. One compiled program serves every choice of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arguments import as_given
from mcjax._core.density import Density, free_log_density
from mcjax._engine.arrays import Array, Key, PyTree, float_dtype, to_device
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.meter import Meter
from mcjax._engine.records import record, replace
from mcjax._engine.staging import Staged, compiled, stage
from mcjax._structured.batches import DeclaredBatches
from mcjax._structured.declaration import Declaration

# At unconstrained points (n, dim), with −inf for NaN.
LogDensities: TypeAlias = Callable[[np.ndarray], np.ndarray]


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


@dataclasses.dataclass(frozen=True)
class LeftOut:
    """The densities that each lack one observation of a target."""

    whole: Density
    _function: _Subtracting | _Recounting
    _declare: Callable[[int, Density], Declaration | None] | None = None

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

        def declare(row: int, target: Density) -> Declaration | None:
            fewer = model._row_counts(counts - (np.arange(len(counts)) == row))
            return declared._replace(counts=fewer) if declared and fewer.any() else None

        declared, own = whole.declare and whole.declare(whole), counts.astype(float_dtype())
        function = _Recounting(
            to_device(own), stage(with_counts, whole.space.example, own, whole.data)
        )
        return cls(whole, function, declare if declared else None)

    def without(self, row: int) -> Density:
        function = _Without(np.asarray(row, np.int32), self._function)
        declare = self._declare and functools.partial(self._declare, row)
        return replace(self.whole, function=function, declare=declare)


def log_densities_of(target: Density) -> LogDensities:
    model = target.declare and target.declare(target)
    batches = DeclaredBatches(target, model, Meter(), None) if model else None

    def log_densities(z: np.ndarray) -> np.ndarray:
        values = batches.values(z) if batches else _log_densities(target, z.astype(float_dtype()))
        return np.where(np.isnan(values), -np.inf, np.asarray(values, np.float64))

    return log_densities


@compiled()
def _log_densities(target: Density, z: Array) -> jax.Array:
    return map_in_chunks(lambda point: free_log_density(target, point), z)
