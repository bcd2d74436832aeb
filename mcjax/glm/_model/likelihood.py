"""A family with the responses of some rows, and whatever else is known of them."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, PyTree, namespace
from mcjax._engine.records import record, static
from mcjax.glm._families.family import Family
from mcjax.glm._families.ranges import Range

Eta: TypeAlias = Any  # linear predictors (..., rows); for a categorical response, a tuple of them
Values: TypeAlias = Mapping[str, Array]  # of the other parameters, which broadcast against those
T = TypeVar("T")


def take(by_row: T, rows: slice | np.ndarray) -> T:
    """Some rows of every leaf that has any."""
    return jax.tree.map(lambda leaf: leaf[rows] if np.ndim(leaf) else leaf, by_row)


@record
class Likelihood:
    """For new rows it has no responses, and gives only means and draws.

    Attributes:
        observed: The responses as numbers.
        prepared: The same, as the family takes them.
        known: Parameters that are data, such as the trials of a binomial.
        censoring: Where the response lies, at each row that `is_censored`.
        truncation: Where it had to lie to be in the table.
    """

    family: Family = static()
    observed: Array | None
    prepared: PyTree
    known: Values
    truncation: Range | None = None
    censoring: Range | None = None
    is_censored: Array | None = None

    @classmethod
    def of(cls, family: Family, y: Array, **known: Array) -> "Likelihood":
        return cls(family, y, family._prepare(y, **known), known)

    def pointwise(self, eta: Eta, parameters: Values) -> Array:
        own, values = _aligned((self, {**parameters, **self.known}), eta)
        terms = self.family.log_likelihood(own.prepared, eta, **values)
        if own.censoring is not None:
            masses = own.censoring.log_mass(self.family, eta, values)
            terms = namespace(terms, masses).where(own.is_censored, masses, terms)
        if own.truncation is not None:
            terms = terms - own.truncation.log_mass(self.family, eta, values)
        return terms

    def slopes(self, eta: Eta, parameters: Values) -> tuple[Array, Array] | None:
        """The derivative of `pointwise` in eta, and minus the second, if there are formulas."""
        if self.censoring is not None or self.truncation is not None:
            return None
        prepared, values = _aligned((self.prepared, {**parameters, **self.known}), eta)
        return self.family._slopes(prepared, eta, **values)

    @property
    def is_normal(self) -> bool:
        """Whether `pointwise` is quadratic in eta."""
        return self.family._is_normal and self.censoring is None and self.truncation is None

    def total(self, eta: Eta, parameters: Values, counts: Array | None, is_flat: bool) -> Array:
        """With each row standing for `counts` observations.

        Only if it `is_flat` may rows share their arithmetic. Latents need the terms one by one.
        """
        if counts is not None:
            # Nothing restrains the predictor of a row that is left out, and zero times −inf is
            # NaN. So such a row is made a copy of one that counts.
            def counted(x: Array) -> Array:
                if np.shape(x) != np.shape(counts):
                    return x
                return jnp.where(counts > 0, x, jax.lax.stop_gradient(x[jnp.argmax(counts)]))

            by_row = {name: x for name, x in parameters.items() if name != "cutpoints"}
            own, eta, by_row = jax.tree.map(counted, (self, eta, by_row))
            return (counts * own.pointwise(eta, {**parameters, **by_row})).sum()
        if not is_flat or self.censoring is not None or self.truncation is not None:
            return self.pointwise(eta, parameters).sum()
        return self.family._total(self.prepared, eta, **_aligned({**parameters, **self.known}, eta))

    def mean(self, eta: Eta, parameters: Values) -> np.ndarray:
        truncation, values = _aligned((self.truncation, {**parameters, **self.known}), eta)
        if truncation is None:
            return np.asarray(self.family.mean(eta, **values), np.float64)
        return np.asarray(truncation.mean(self.family, eta, values), np.float64)

    def simulate(self, rng: np.random.Generator, eta: Eta, parameters: Values) -> np.ndarray:
        truncation, values = _aligned((self.truncation, {**parameters, **self.known}), eta)
        if truncation is None:
            return np.asarray(self.family._simulate(rng, eta, **values))
        return truncation.simulate(self.family, rng, eta, values)

    def completed(self, rng: np.random.Generator, eta: Eta, parameters: Values) -> np.ndarray:
        """The responses, with each censored one drawn from where it is known to lie."""
        if self.censoring is None or self.is_censored is None or self.observed is None:
            return np.atleast_2d(np.asarray(self.observed))
        drawn = self.censoring.simulate(self.family, rng, eta, {**parameters, **self.known})
        return np.where(self.is_censored, drawn, self.observed)


def _aligned(tree: T, eta: Eta) -> T:
    """With leaves of the rank of `eta`, since a user may have made rank promotion an error."""
    if type(eta) is np.ndarray:
        return tree
    rank = jax.tree.leaves(eta)[0].ndim
    return jax.tree.map(
        lambda leaf: namespace(leaf).asarray(leaf)[(None,) * (rank - np.ndim(leaf))], tree
    )
