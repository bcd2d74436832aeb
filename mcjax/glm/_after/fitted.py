"""A regression and some draws on the host, where work on rows is done chunk by chunk."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mcjax._core import tables
from mcjax._core.randomness import host_generator
from mcjax._core.validation import as_key, refuse_trace, require_one_result
from mcjax._engine.arrays import Array, Key, to_host
from mcjax._engine.records import replace
from mcjax._results.observations import require_draws_of
from mcjax._results.samples import Samples
from mcjax.glm._formula.columns import Frame, require_index
from mcjax.glm._formula.factors.labels import as_numbers
from mcjax.glm._formula.model import FormulaModel
from mcjax.glm._formula.specification import Specification
from mcjax.glm._model.density import Rows, as_leaves
from mcjax.glm._model.predictor import Predictor
from mcjax.glm._model.regression import GROUPS, Needs, Regression, as_regression

_ENTRIES_PER_CHUNK, _MOST_FRESH = 2**20, 2**22
_NODES = np.linspace(-6, 6, 61)  # a normal's; they resolve a logistic curve up to an sd of 10
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_NUM_PAIRS = 16  # of antithetic effects for each draw, where several predictors have new ones
_SCALES = "response", "link"

Moves = Mapping[str, Any]  # for each predictor, by prefix: a new effect, in its sds


def require_fit(model: Any, posterior: Any) -> Regression:
    """The model, once it is known to be a regression whose draws these are."""
    model = as_regression(model)
    if not isinstance(posterior, Samples):
        raise TypeError(
            "posterior must be the Samples from mcjax.infer(key, model), not a "
            f"{type(posterior).__name__}."
        )
    refuse_trace("This function of glm", "posterior.expect", model, posterior)
    require_one_result("This function of glm", posterior)
    require_draws_of(model, posterior, ("model", "posterior"))
    return model


def as_formula(model: Any, function: str) -> Specification:
    if not isinstance(as_regression(model), FormulaModel):
        raise TypeError(
            f"{function} needs a model that knows its columns. Build it with glm.regression, from "
            "a formula."
        )
    return model.specification


def read_groups(model: Regression, by: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's group and their labels, from a column's name or from a label for each row."""
    if isinstance(by, str):
        table = as_formula(model, "A column's name in by").table
        if by not in table:
            raise ValueError(
                f"by names {by!r}, but the model keeps only the columns that it uses: "
                f"{', '.join(map(repr, table))}. For another, pass the column itself."
            )
        found = Frame("data", table).levels(by)
    else:
        found = Frame("The call", {"by": by}).levels("by")
    if len(found.codes) != len(model._data.rows) or len(found.levels) < 2:
        raise ValueError(
            f"by must put the {len(model._data.rows):,} rows in at least two groups, but has "
            f"{len(found.codes):,} entries and {len(found.levels):,} groups."
        )
    require_index("by", by, model._row_labels)
    return found.codes, found.labels


class Drawn:
    """Of a model from any function of `glm`.

    Attributes:
        rows: The model's own.
        counts: How many observations each stands for, if that is not always one.
    """

    def __init__(self, model: Regression, draws: Any, rng: np.random.Generator) -> None:
        self.model, self.rng, self.rows = model, rng, to_host(model._data.rows)
        self.draws: dict[str, Array] = dict(as_leaves(to_host(draws)))
        self.num_draws = len(next(iter(self.draws.values())))
        self.family, self.counts = self.rows.likelihood.family, model._counts()

    def chunks(self, num_rows: int) -> list[slice]:
        size = max(1, _ENTRIES_PER_CHUNK // (self.num_draws * len(self.model._levels or [None])))
        return [slice(start, min(start + size, num_rows)) for start in range(0, num_rows, size)]

    def read(self, name: str, table: Any, needs: Needs) -> tuple[Rows, list[str]]:
        """Those of a table or, with none, of the fit; and any remarks on them."""
        if not isinstance(needs.groups, str) or needs.groups not in GROUPS:
            raise ValueError(f"groups must be one of {list(GROUPS)}, not {needs.groups!r}.")
        return self.model._new_rows(name, table, needs)

    def row_labels(self, table: Any, count: int) -> Sequence[Any]:
        """A frame's index if it names each row once, and otherwise their numbers."""
        index = self.model._row_labels if table is None else tables.row_labels(table)
        is_usable = index is not None and len(index) == count and index.is_unique
        return index.to_flat_index() if is_usable else range(count)

    def outputs(self, scale: str) -> list[str]:
        """A label for each number that a row has on that scale; [""] if there is only one."""
        if not isinstance(scale, str) or scale not in _SCALES:
            raise ValueError(f"scale must be one of {list(_SCALES)}, not {scale!r}.")
        levels = self.model._levels or ()
        if scale == "link":
            levels = levels[1:] if isinstance(self.rows.predictor, tuple) else ()
        return [f"{self.model._response}[{label}]" for label in levels] or [""]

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

    def with_fresh_effects(self, rows: Rows, groups: str) -> Rows:
        """Under "own", `draws` gain an effect for each new level, which its rows then share."""
        if groups != "own":
            return rows

        def completed(own: Predictor) -> Predictor:
            found = [term.completed(self.draws, self.rng) for term in own.terms]
            self.draws |= {leaf: x for _, leaves in found for leaf, x in leaves.items()}
            return replace(own, terms=tuple(term for term, _ in found))

        return Rows(rows.likelihood, *rows.each(completed))

    def in_blocks(self, rows: Rows, groups: str) -> Iterator[tuple[slice, "Drawn", Rows]]:
        """`with_fresh_effects`, for few enough draws at a time that those fit in memory."""
        num_new = int(rows.lacks_effects.sum()) if groups == "own" else 0
        size = max(_MOST_FRESH // max(num_new, 1), 1)
        for some in (slice(start, start + size) for start in range(0, self.num_draws, size)):
            own = Drawn(self.model, {leaf: x[some] for leaf, x in self.draws.items()}, self.rng)
            yield some, own, own.with_fresh_effects(rows, groups)

    def log_likelihood(self, some: slice) -> np.ndarray:
        """Of some of the model's own rows, as (draws, rows)."""
        rows = self.rows.at(some)
        return np.asarray(rows.likelihood.pointwise(*rows.arguments(self.draws)))

    @np.errstate(all="ignore")
    def responses(self, rows: Rows) -> np.ndarray:
        """(draws, rows). Where an effect is unknown, each row has one of its own."""
        parts = []
        for some in map(rows.at, self.chunks(len(rows))):
            shape = self.num_draws, len(some)
            unknown = [own.prefix for own in some.predictors if own.lacks_effects.any()]
            moves = {prefix: self.rng.standard_normal(shape) for prefix in unknown}
            parts.append(some.likelihood.simulate(self.rng, *_Spread(some, self.draws).at(moves)))
        return np.hstack(parts)

    @np.errstate(all="ignore")
    def observed(self, rows: Rows) -> np.ndarray:
        """The real responses (draws or 1, rows), with the censored ones drawn."""
        likelihood = rows.likelihood
        if likelihood.censoring is None:
            return np.atleast_2d(np.asarray(likelihood.observed))
        return likelihood.completed(self.rng, *rows.arguments(self.draws))

    @np.errstate(all="ignore")
    def means(self, rows: Rows, scale: str = "response") -> np.ndarray:
        """(draws, rows, outputs), averaged over any effects that are unknown."""
        if scale == "link":
            return np.stack(jax.tree.leaves(rows.each(lambda own: own.values(self.draws))[0]), -1)
        means = self.outcomes(rows, {})
        if (chosen := np.flatnonzero(rows.lacks_effects)).size:
            spread = _Spread(rows.at(chosen), self.draws)
            terms = (mass * spread.mean(moves) for mass, moves in self._rule(spread))
            means[:, chosen] = sum(terms)
        return means

    @np.errstate(all="ignore")
    def outcomes(self, rows: Rows, moves: Moves, scatter: bool = False) -> np.ndarray:
        """(draws, rows, outputs): with given new effects, the expected response or a draw of it."""
        spread = _Spread(rows, self.draws)
        if not scatter:
            return spread.mean(moves)
        return rows.likelihood.simulate(self.rng, *spread.at(moves))[..., None]

    def shocks(self) -> Moves:
        """One new effect in each draw."""
        shape = self.num_draws, 1
        return {own.prefix: self.rng.standard_normal(shape) for own in self.rows.predictors}

    def _rule(self, spread: "_Spread") -> list[tuple[float, Moves]]:
        """Masses and effects, by which to average the mean over new levels."""
        sds, is_whole = spread.sds, spread.rows.likelihood.truncation is None
        if self.family._is_proportional and is_whole and list(sds) == [""]:
            return [(1.0, {"": sds[""] / 2} if self.family.link.name == "log" else {})]
        if len(sds) == 1:
            return [(mass, dict.fromkeys(sds, x)) for mass, x in zip(_MASSES, _NODES, strict=True)]
        return [(1 / len(self._pairs), moves) for moves in self._pairs]

    @functools.cached_property
    def _pairs(self) -> list[Moves]:
        """The same for every row, so that their noise cancels from differences."""
        moves = [self.shocks() for _ in range(_NUM_PAIRS)]
        return moves + jax.tree.map(np.negative, moves)


class _Spread:
    """Some rows' predictors, as their means and sds over the effects that are unknown."""

    def __init__(self, rows: Rows, draws: Mapping[str, Array]) -> None:
        self.rows, self._draws = rows, draws
        self._centres = {own.prefix: own.values(draws) for own in rows.predictors}

    @functools.cached_property
    def sds(self) -> dict[str, np.ndarray]:
        unknown = (own for own in self.rows.predictors if own.lacks_effects.any())
        return {own.prefix: own.sds(self._draws) for own in unknown}

    def at(self, moves: Moves) -> tuple[Any, Any]:
        def values(own: Predictor) -> Any:
            centre = self._centres[own.prefix]
            is_moved = own.prefix in moves and own.prefix in self.sds
            return centre + self.sds[own.prefix] * moves[own.prefix] if is_moved else centre

        return self.rows.linked(self._draws, *self.rows.each(values))

    def mean(self, moves: Moves) -> np.ndarray:
        likelihood = self.rows.likelihood
        if likelihood.truncation is not None and not likelihood.family._knows("log_excess"):
            raise ValueError(
                f"The family {likelihood.family.name} has no log_excess, so the mean of its "
                "truncated response is not known. Write that method, or use glm.predict with "
                "truncated=False."
            )
        means = np.array(likelihood.mean(*self.at(moves)))
        return means[..., None] if means.ndim == 2 else np.moveaxis(means, 0, -1)


class Fitted(Drawn):
    """With the weighted draws of a posterior; `samples` is its copy on the host."""

    def __init__(self, model: Any, posterior: Any, key: Key | None = None) -> None:
        model = require_fit(model, posterior)
        self.posterior, self.samples = posterior, to_host(posterior)
        rng = np.random.default_rng(0) if key is None else host_generator(as_key(key))
        super().__init__(model, self.samples.draws, rng)
