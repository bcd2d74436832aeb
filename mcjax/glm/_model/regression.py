"""The `Target` that every regression is. A front end adds how it reads new rows."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arguments import as_given
from mcjax._core.density import Density
from mcjax._core.precision import RoundingRisk
from mcjax._core.target import Target
from mcjax._engine.arrays import Array, PyTree, to_host
from mcjax._engine.records import record, replace, static
from mcjax._results.fingerprint import Fingerprint
from mcjax._results.observations import Observing, Terms
from mcjax.glm._families.family import BuiltIn
from mcjax.glm._model.declaring import Declaring
from mcjax.glm._model.density import Data, Rows, as_leaves, log_posterior, pointwise, with_counts
from mcjax.glm._model.lone_effects import LoneRows
from mcjax.glm._model.predictor import Draw
from mcjax.glm._model.prior_draws import prior_draws

GROUPS = "own", "zero", "average"
_ENTRIES_AT_ONCE, _TERMS_AT_ONCE = 2**20, 2**17  # the latter stay in cache
_NUM_PRIOR_DRAWS = 500  # in an export; enough for a plot


class Needs(NamedTuple):
    """What must be read from new rows, beside their predictors."""

    known: bool = False  # the trials or standard errors; if not, each is 1
    truncation: bool = False
    groups: str = "own"  # as in `fitted`


@record
class _OwnDensity:
    """It has no code of the user's, which might have changed, so it is traced only if compiled."""

    structure: Any = static()  # of the model's arguments

    def __call__(self, draw: PyTree, leaves: list[Array]) -> jax.Array:
        return jnp.asarray(log_posterior(draw, *as_given(self.structure.unflatten(leaves))))


@record
class Regression(Target, Observing):
    _risk: RoundingRisk = static()

    _pointwise, _with_counts = staticmethod(pointwise), staticmethod(with_counts)

    @property
    def _data(self) -> Data:
        return self.args[0]

    @property
    def _response(self) -> str:
        return "y"

    @property
    def _levels(self) -> tuple[str, ...] | None:
        """Those of an ordinal or categorical response."""
        return None

    @property
    def _row_labels(self) -> Any:
        """The index of the table that was fitted."""
        return None

    def _new_rows(self, name: str, table: Any, needs: Needs) -> tuple[Rows, list[str]]:
        """Those of a table or, with none, of the fit, on the host; and any remarks on them."""
        raise NotImplementedError

    def _staged(self) -> Density:
        density = Target._staged(self)
        risk = RoundingRisk(*map(operator.add, density.risk, self._risk))
        declare = Declaring(jax.tree.structure(self._args))
        has_fingerprint = self._fingerprint() is not None
        return replace(density, risk=risk, has_fingerprint=has_fingerprint, declare=declare)

    def _function(self) -> Callable[..., jax.Array]:
        data = self._data
        is_ours = isinstance(data.rows.likelihood.family, BuiltIn)
        if is_ours and all(prior.is_built_in for prior in data.priors):
            return _OwnDensity(jax.tree.structure(self._args))
        return Target._function(self)

    def _observed(self) -> dict[str, np.ndarray]:
        return {self._response: np.asarray(to_host(self._data.rows.likelihood.observed))}

    def _counts(self) -> np.ndarray | None:
        return None if self._data.weights is None else np.asarray(to_host(self._data.weights))

    def _integrated_pointwise(self) -> Callable[..., Array] | None:
        lone = LoneRows.of(self._data)
        return None if lone is None else lone.pointwise

    def _terms_on_host(self, are_integrated: bool = False) -> Terms | None:
        rows = to_host(self._data.rows)
        if not isinstance(rows.likelihood.family, BuiltIn) or not all(
            t.is_declared for t in rows.terms
        ):
            return None
        lone = LoneRows.of(self._data) if are_integrated else None

        @np.errstate(all="ignore")
        def block(draws: Draw, first: int, size: int) -> np.ndarray:
            some = rows.at(slice(first, first + size))
            terms = np.ascontiguousarray(some.likelihood.pointwise(*some.arguments(draws)).T)
            if lone is not None:
                for row in lone.among(first, size):
                    terms[row - first] = lone.integrals(rows, np.array([row]), draws)[:, 0]
            return terms

        def given(draws: PyTree) -> Callable[[int, int], np.ndarray]:
            return functools.partial(block, as_leaves(to_host(draws)))

        return Terms(len(rows), given, _TERMS_AT_ONCE)

    @np.errstate(all="ignore")
    def _simulated(self, rng: np.random.Generator, draws: PyTree) -> np.ndarray:
        rows, draws = to_host(self._data.rows), as_leaves(to_host(draws))
        if (counts := self._counts()) is not None:
            rows = rows.at(np.repeat(np.arange(len(rows)), counts.astype(int)))
        size = max(_ENTRIES_AT_ONCE // len(rows), 1)
        starts = range(0, len(next(iter(draws.values()))), size)
        parts = ({leaf: x[start : start + size] for leaf, x in draws.items()} for start in starts)
        return np.vstack([rows.likelihood.simulate(rng, *rows.arguments(own)) for own in parts])

    def _prior(self, rng: np.random.Generator) -> PyTree:
        draws = prior_draws(self._data, self.init, rng, _NUM_PRIOR_DRAWS)
        return draws if isinstance(self.init, dict) else draws["coefficients"]

    def _fingerprint(self) -> Fingerprint | None:
        return self._data.fingerprint


def as_regression(model: Any) -> Regression:
    if not isinstance(model, Regression):
        raise TypeError(
            "model must come from glm.regression, logistic_regression, linear_regression or "
            f"poisson_regression, not be a {type(model).__name__}."
        )
    return model
