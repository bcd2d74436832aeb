"""A regression and its posterior on the host, where work on rows is done chunk by chunk."""

from typing import Any

import jax
import numpy as np

from mcjax._engine.arrays import to_host
from mcjax._results.observations import require_draws_of
from mcjax._results.samples import Samples
from mcjax.glm._formula.factors.labels import as_numbers
from mcjax.glm._model.density import Rows, as_leaves
from mcjax.glm._model.predictor import Predictor
from mcjax.glm._model.regression import Regression, as_regression

_ENTRIES_PER_CHUNK = 2**20
_NODES = np.linspace(-6, 6, 61)  # a normal's; they resolve a logistic curve up to an sd of 10
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_NUM_PAIRS = 16  # of antithetic effects for each draw, where several predictors have new ones


def require_fit(model: Any, posterior: Any) -> Regression:
    """The model, once it is known to be a regression whose draws these are."""
    model = as_regression(model)
    if not isinstance(posterior, Samples):
        raise TypeError(
            "posterior must be the Samples from mcjax.infer(key, model), not a "
            f"{type(posterior).__name__}."
        )
    require_draws_of(model, posterior, ("model", "posterior"))
    return model


class Fitted:
    """Of a model from any function of `glm`.

    Attributes:
        rows: The model's own.
        counts: How many observations each stands for, if that is not always one.
    """

    def __init__(self, model: Any, posterior: Any) -> None:
        self.model = require_fit(model, posterior)
        self.samples, self.rows = to_host(posterior), to_host(self.model._data.rows)
        self.draws, self.num_draws = as_leaves(self.samples.draws), len(self.samples.weights)
        self.family, self.counts = self.rows.likelihood.family, self.model._counts()

    def chunks(self, num_rows: int) -> list[slice]:
        size = max(1, _ENTRIES_PER_CHUNK // (self.num_draws * len(self.model._levels or [None])))
        return [slice(start, min(start + size, num_rows)) for start in range(0, num_rows, size)]

    def log_likelihood(self, some: slice) -> np.ndarray:
        """Of some of the model's own rows, as (draws, rows)."""
        rows = self.rows.at(some)
        return np.asarray(rows.likelihood.pointwise(*rows.arguments(self.draws)))

    @np.errstate(all="ignore")
    def replicates(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Simulated responses (count, rows), each from one draw, and the real ones completed."""
        weights, likelihood = np.asarray(self.samples.weights), self.rows.likelihood
        chosen = rng.choice(len(weights), count, p=weights / weights.sum())
        arguments = self.rows.arguments({leaf: x[chosen] for leaf, x in self.draws.items()})
        return likelihood.simulate(rng, *arguments), likelihood.completed(rng, *arguments)

    def scores(self) -> np.ndarray | None:
        """The number that stands for each level of an ordinal response."""
        if (levels := self.model._levels) is None:
            return None
        if "cutpoints" not in self.draws:
            raise ValueError(
                "The levels of a categorical response have no order, so a new one has no interval. "
                "Drop scatter=True, for the probability of each."
            )
        numbers = as_numbers(levels)
        return 1.0 + np.arange(len(levels)) if numbers is None else numbers

    def shocks(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """For each predictor, by prefix: a standard effect of a new level in each draw."""
        return {
            own.prefix: rng.standard_normal((self.num_draws, 1)) for own in self.rows.predictors
        }

    def expected(
        self, rng: np.random.Generator, rows: Rows, shocks: dict[str, np.ndarray], scatter: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """In each draw, the expected response over any new effects, and an outcome with `shocks`.

        The outcome is the expected response again or, with `scatter`, a draw of it.
        """
        likelihood, draws = rows.likelihood, self.draws
        centres = {own.prefix: own.values(draws) for own in rows.predictors}
        sds = {own.prefix: sd for own in rows.predictors if (sd := own.sds(draws)) is not None}

        def at(moves: dict[str, Any]) -> tuple[Any, Any]:
            def values(own: Predictor) -> Any:
                centre = centres[own.prefix]
                return centre + sds[own.prefix] * moves[own.prefix] if own.prefix in sds else centre

            return rows.linked(draws, *rows.each(values))

        outcomes = (
            likelihood.simulate(rng, *at(shocks)) if scatter else likelihood.mean(*at(shocks))
        )
        if not (sds or scatter):
            return outcomes, outcomes
        rule = self._rule(rng, rows, sds)
        return np.asarray(sum(mass * likelihood.mean(*at(x)) for mass, x in rule)), outcomes

    def _rule(
        self, rng: np.random.Generator, rows: Rows, sds: dict[str, np.ndarray]
    ) -> list[tuple[float, dict[str, Any]]]:
        """Masses and standard effects, by which to average the mean over new levels."""
        is_plain = self.family._is_proportional and rows.likelihood.truncation is None
        if not sds or (is_plain and list(sds) == [""]):
            return [(1.0, {"": sds[""] / 2 if sds and self.family.link.name == "log" else 0.0})]
        if len(sds) == 1:
            return [(mass, dict.fromkeys(sds, x)) for mass, x in zip(_MASSES, _NODES, strict=True)]
        moves = [self.shocks(rng) for _ in range(_NUM_PAIRS)]
        moves += jax.tree.map(np.negative, moves)
        return [(1 / len(moves), move) for move in moves]
