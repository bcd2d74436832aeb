"""From rows of data to rows of features."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.tables import as_float
from mcjax._core.validation import as_count
from mcjax._engine.arrays import Array, is_traced, namespace
from mcjax._engine.chunks import map_once
from mcjax.glm._tables import Table

_MADE_UP_RANGE = (0.37, 0.83)  # in the domain of logs, roots and logits, and at no special point


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """A constant, then each power of every column. It takes one row or many."""

    degree: int

    def __call__(self, x: Array) -> Array:
        x = as_float(x)
        xp = namespace(x)
        x = xp.atleast_1d(x)
        powers = [x**power for power in range(1, self.degree + 1)]
        return xp.concatenate([xp.ones_like(x, shape=(*x.shape[:-1], 1)), *powers], axis=-1)

    def names(self, columns: tuple[str, ...]) -> list[str]:
        suffixes = ["", *(f"^{power}" for power in range(2, self.degree + 1))][: self.degree]
        return ["intercept", *(column + suffix for suffix in suffixes for column in columns)]


def polynomial(degree: int) -> Callable[[Array], Array]:
    """The basis (1, x₁, x₂, …, x₁², x₂², …) up to a given power, without cross terms.

    Example:
        >>> from mcjax import glm
        >>> glm.polynomial(3)([2.0, 3.0]).tolist()
        [1.0, 2.0, 3.0, 4.0, 9.0, 8.0, 27.0]
    """
    return Polynomial(as_count("degree", degree, minimum=0))


def expand(basis: Callable[[Array], Any], rows: Table) -> Array:
    """The features (rows, p)."""
    if isinstance(basis, Polynomial):
        with np.errstate(over="ignore"):
            features = basis(rows.values)
    else:
        features = _row_by_row(basis, rows.values)
    if features.ndim > 2 or features.size == 0:
        raise ValueError(
            f"basis must map one row to a vector of features, not to shape {features.shape[1:]}."
        )
    table = Table(f"basis({rows.name})", features.reshape(len(features), -1), None, rows.source)
    return table.complete("Check that the basis is defined for every row.").values


def landmarks(basis: Callable[[Array], Any], width: int) -> np.ndarray | None:
    """Features of a made-up row, which tell one function from another; `None` if it has none."""
    if isinstance(basis, Polynomial):  # whose features' names say all
        return np.zeros(0)
    try:
        features = np.asarray(_row_by_row(basis, np.linspace(*_MADE_UP_RANGE, width)[None]))
    except Exception:  # a user's function need only take the user's rows, and it may be traced
        return None
    return np.arcsinh(np.nan_to_num(features.ravel().astype(np.float64)))


def feature_names(basis: Callable[[Array], Any], rows: Table, count: int) -> list[str]:
    if not isinstance(basis, Polynomial):
        return [f"feature[{i}]" for i in range(count)]
    names = basis.names(rows.columns or tuple(f"x[{i}]" for i in range(rows.values.shape[1])))
    # Summaries are indexed by name, so a repeated one would hide a coefficient.
    return [f"{n}.{names[:i].count(n)}" if n in names[:i] else n for i, n in enumerate(names)]


def _row_by_row(basis: Callable[[Array], Any], values: Array) -> Array:
    def joined(row: Array, xp: Any) -> Array:
        features = basis(row)
        return xp.hstack(features) if isinstance(features, list | tuple) else xp.asarray(features)

    try:
        return as_float(map_once(lambda row: joined(row, jnp), values))
    except (jax.errors.JAXTypeError, ValueError):  # the basis is written in NumPy or plain Python
        if is_traced(values):
            raise
        with np.errstate(all="ignore"):
            return as_float([joined(row, np) for row in values])
