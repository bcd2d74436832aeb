"""What a model declares. A *place* is an index into the whole unconstrained vector."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from mcjax._engine.arrays import Array, PyTree

Globals: TypeAlias = Mapping[str, Array]  # the leaves of θ in the natural space, as (batch, ...)


class Columns(NamedTuple):
    """Part of a linear predictor: row i adds `values[i]` times the coordinates at `places[i]`."""

    values: np.ndarray  # (rows, k)
    places: np.ndarray  # (rows, k), or (k,) if every row has the same


class Linear(NamedTuple):
    """A linear predictor. No two share a coordinate."""

    offset: np.ndarray  # (rows,)
    parts: Sequence[Columns]


class Slopes(NamedTuple):
    """Of each row's log-likelihood, in the predictors that were asked for."""

    terms: Array
    first: Sequence[Array]
    weights: Sequence[Sequence[Array]]  # minus the second derivatives, as a lower triangle


class RowLikelihood(Protocol):
    """A pytree whose arrays are scalars or by row. Predictors and results are (batch, rows)."""

    @property
    def responses(self) -> Array:
        """If it is quadratic in one predictor: the value of that which fits each row best."""

    def terms(self, etas: Sequence[Array], given: Globals) -> Array: ...

    def slopes(self, etas: Sequence[Array], given: Globals, wanted: Sequence[int]) -> Slopes: ...


class Entries(NamedTuple):
    """Of several symmetric matrices: each entry once for its pair. The place −1 holds a one."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    matrices: np.ndarray  # which each belongs to

    @classmethod
    def of(cls, *parts: tuple) -> "Entries":
        """From tuples of the four fields, which broadcast."""
        fields = zip(*(map(np.ravel, np.broadcast_arrays(*part)) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def renumbered(self, numbers: np.ndarray) -> "Entries":
        return self._replace(rows=numbers[self.rows], columns=numbers[self.columns])


class Form(NamedTuple):
    """A Gaussian log-density, c − ½ Σ wₖ · zᵀMₖz, in which only c and the weights depend on θ."""

    entries: Entries
    weights: Callable[[Globals], tuple[Array, Array]]  # w (batch, matrices) and c (batch,)


class Foreign(NamedTuple):
    """Priors that are a user's JAX code, as a function of one draw of the leaves that they read."""

    log_prob: Callable[[PyTree], Array]
    leaves: frozenset[str]


class Declaration(NamedTuple):
    """Its parts add up to the log-density of the unconstrained vector, less the Jacobian of θ.

    Attributes:
        counts: The observations that each row stands for.
        forms: The priors that are Gaussian in the latents.
        log_prior: Of the globals, as (batch,), on either engine.
        effects, locations, scales: The leaves with those roles in a `Partition`. With no effects
            nothing is integrated out.
        is_concave, is_quadratic: Whether the log-density is so in the latents.
        noise: If it is quadratic, a leaf that is the sd of every row; "" if the rows read none.
        is_compiled: Whether only JAX can evaluate the likelihood.
        proper: Leaves with a proper prior, along which the likelihood is bounded.
    """

    likelihood: RowLikelihood
    predictors: Sequence[Linear]
    counts: np.ndarray
    forms: Sequence[Form]
    log_prior: Callable[[Globals], Array | float]
    foreign: Foreign | None
    effects: frozenset[str]
    locations: frozenset[str]
    scales: frozenset[str]
    is_concave: bool
    is_quadratic: bool
    noise: str | None
    is_compiled: bool
    proper: frozenset[str] = frozenset()
