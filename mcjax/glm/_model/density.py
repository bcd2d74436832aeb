"""The log-posterior of a regression, as a function of a draw and of its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._engine.arrays import Array, PyTree, epsilon, float_dtype, namespace
from mcjax._engine.records import record
from mcjax._results.fingerprint import Fingerprint
from mcjax.glm._families.family import KINDS
from mcjax.glm._model.likelihood import Eta, Likelihood, Values, take
from mcjax.glm._model.predictor import Draw, Predictor, Term


@record
class Rows:
    """All that decides the distribution of some rows' responses, given a draw."""

    likelihood: Likelihood
    predictor: Any  # of the response: a `Predictor`, or for a categorical one a tuple of them
    others: dict[str, Predictor]  # of the parameters that have a formula

    def __len__(self) -> int:
        return len(self.predictors[0].features)

    @property
    def predictors(self) -> list[Predictor]:
        return jax.tree.leaves((self.predictor, self.others), _is_predictor)

    @property
    def terms(self) -> list[Term]:
        return [term for predictor in self.predictors for term in predictor.terms]

    @property
    def lacks_effects(self) -> np.ndarray:
        """For each row."""
        return np.asarray(np.any([own.lacks_effects for own in self.predictors], axis=0))

    def at(self, rows: slice | np.ndarray) -> "Rows":
        predictors = self.each(lambda predictor: predictor.at(rows))
        return Rows(take(self.likelihood, rows), *predictors)

    def each(self, function: Callable[[Predictor], Any]) -> tuple[Any, dict[str, Any]]:
        """What a function makes of `predictor` and of the `others`, in their shapes."""
        return jax.tree.map(function, (self.predictor, self.others), is_leaf=_is_predictor)

    def arguments(self, draw: Draw) -> tuple[Eta, Values]:
        """Those of the likelihood."""
        return self.linked(draw, *self.each(lambda predictor: predictor.values(draw)))

    def linked(self, draw: Draw, eta: Eta, others: Values) -> tuple[Eta, Values]:
        """Likewise, from given values of the linear predictors."""
        return linked(self.likelihood, draw, eta, others)


def linked(likelihood: Likelihood, draw: Draw, eta: Eta, others: Values) -> tuple[Eta, Values]:
    values = {"cutpoints": draw["cutpoints"]} if "cutpoints" in draw else {}
    for name, kind in likelihood.family.parameters.items():
        if name in others:
            values[name] = _off_the_bounds(KINDS[kind].link.inverse(others[name]), kind)
        elif name not in likelihood.known:
            values[name] = draw[name][..., None]
    return eta, values


def _is_predictor(node: Any) -> bool:
    return isinstance(node, Predictor)


def _off_the_bounds(values: Array, kind: str) -> Array:
    """A probability that rounds to 0 or 1 would have no logarithm, or no derivative."""
    if kind != "probability":
        return values
    return namespace(values).clip(values, np.finfo(float_dtype()).tiny ** 0.5, 1 - epsilon())


class Data(NamedTuple):
    """What the log-density reads."""

    rows: Rows
    weights: Array | None  # how many observations each row stands for, if not always one
    priors: tuple[Any, ...]  # each has a `log_prob` of the draw
    fingerprint: Fingerprint | None  # it comes last among the leaves


def as_leaves(draw: PyTree) -> Draw:
    """A regression on a matrix may have only coefficients, as a bare array."""
    return draw if isinstance(draw, dict) else {"coefficients": draw}


def pointwise(draw: PyTree, data: Data) -> Array:
    return data.rows.likelihood.pointwise(*data.rows.arguments(as_leaves(draw)))


def log_posterior(draw: PyTree, data: Data) -> Array:
    return with_counts(draw, data.weights, data)


def with_counts(draw: PyTree, counts: Array | None, data: Data) -> Array:
    draw, rows = as_leaves(draw), data.rows
    total = rows.likelihood.total(*rows.arguments(draw), counts, is_flat=not rows.terms)
    priors = [prior.log_prob(draw) for prior in data.priors]
    return sum([*priors, *(term.log_prior(draw) for term in rows.terms)], total)
