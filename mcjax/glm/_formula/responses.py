"""The left side of a formula: its responses, read as the family takes them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import float_dtype
from mcjax.glm._families.binomial import Bernoulli
from mcjax.glm._families.family import Family, Typical
from mcjax.glm._formula import additions
from mcjax.glm._formula.factors.functions import FACTORS, declares_levels, factored
from mcjax.glm._formula.factors.labels import as_numbers
from mcjax.glm._formula.factors.levels import Level, Levels, listed
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.syntax import Call, Node
from mcjax.glm._formula.language.terms import Formula
from mcjax.glm._model.likelihood import Likelihood

_MOST_LEVELS = 100  # of a response; the density has code for each
# What is cut off cannot be seen. Beyond one sd, a normal has under half of its own.
_TRUNCATED_WIDTH = 3.0


class Responses(NamedTuple):
    likelihood: Likelihood
    node: Node
    success: Level | None = None  # of two levels
    levels: tuple[Level, ...] | None = None  # of an ordinal or categorical response

    @property
    def name(self) -> str:
        return self.node.name

    @property
    def values(self) -> np.ndarray:
        """Numbers that are the same whichever family reads the column."""
        y = np.asarray(self.likelihood.observed)
        if self.levels is None:
            return y
        numbers = as_numbers([level.label for level in self.levels])
        ranks = np.argsort(np.argsort([level.label for level in self.levels]))
        return 1.0 * (ranks if numbers is None else numbers)[y.astype(int)]

    @np.errstate(all="ignore")
    def typical(self, offset: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
        """A linear predictor net of the offset, a change in it, and the response's spread."""
        likelihood, y = self.likelihood, np.asarray(self.likelihood.observed)
        if likelihood.censoring is not None and likelihood.is_censored is not None:
            middles = (likelihood.censoring.low + likelihood.censoring.high) / 2
            y = np.where(likelihood.is_censored, middles, y)
        found = likelihood.family._typical(y, offset, weights)
        level, unit, spread = self._widened(found, weights)
        if not np.isfinite(np.append(offset, [level, unit, spread]).astype(float_dtype())).all():
            raise ValueError(
                f"The response {self.name}, or an offset, is too large for {float_dtype()}. Change "
                "its unit."
            )
        if spread == 0:
            raise ValueError(f"The response {self.name} never varies, so it has no noise to fit.")
        return level, unit, spread

    def _widened(self, found: Typical, weights: np.ndarray) -> tuple[float, float, float]:
        """What is recorded of a censored or truncated response varies less than it does itself."""
        likelihood, spread, seen, lean = self.likelihood, found.spread, 1.0, 0.0
        if (ranges := likelihood.censoring) is not None:
            sides = 1.0 * ranges.has_low - ranges.has_high
            seen = max(weights @ (sides == 0), 1.0) / weights.sum()
            lean = weights @ sides / max(weights @ abs(sides), 1.0)
        if spread is None:
            # A constant hazard would put the level this much further out, and any other elsewhere.
            beyond = -np.log(seen)
            return float(found.level + lean * beyond), float(np.hypot(1.0, beyond / 2)), 1.0
        if "noise" in likelihood.known:
            errors = np.average(likelihood.known["noise"] ** 2, weights=weights)
            spread = (spread**2 + errors) ** 0.5
        spread /= seen
        if likelihood.truncation is not None:
            spread *= _TRUNCATED_WIDTH
        return found.level, 1.0 if found.unit is None else float(spread), float(spread)


def read_responses(family: Family, formula: Formula, reader: Interpreter) -> Responses:
    node, known = formula.response, additions.read_known(family, formula, reader)
    if isinstance(node, Call) and node.function in additions.PAIRS:
        node = node.arguments[0]
    if "trials" in known:
        return _successes(family, node, reader, known["trials"])
    if family._reads in _OF_LEVELS:
        return _OF_LEVELS[family._reads](family, node, reader)
    y = reader.vector(node)
    if not family.is_density:
        additions.require_countable(reader, node, y)
    return Responses(additions.bounded(family, formula, reader, y, known), node)


def _successes(family: Family, node: Node, reader: Interpreter, trials: np.ndarray) -> Responses:
    y = additions.read_counts(reader, node, "Give the number of successes, not their share.")
    reader.demand(node, y, y <= trials, "at most the number of trials.")
    if not (trials if reader.frequencies is None else trials * reader.frequencies).any():
        raise ValueError(f"No row of {reader.frame.name} has a trial, so nothing was observed.")
    return Responses(Likelihood.of(family, y, trials=trials), node)


def _two_classes(family: Family, node: Node, reader: Interpreter) -> Responses:
    family = Bernoulli().checked(family.link.name)
    advice = "For counts of successes write y | trials(n), and to choose one level I(y == 'yes')."
    if not isinstance(value := reader.value(node), Levels):
        y = reader.vector(node)
        failure = -1 if (y == -1).sum() > (y == 0).sum() else 0
        reader.demand(node, y, (y == 1) | (y == failure), f"0 or 1. {advice}")
        return Responses(Likelihood.of(family, 1.0 * (y == 1)), node)
    if len(value.levels) != 2:
        row = int(np.argmax(value.codes == np.bincount(value.codes).argmin()))
        raise ValueError(
            f"The response {node} must have two levels, not {len(value.levels)}. The rarest is "
            f"{value.at(row).label!r}, at {reader.frame.locate(row)}. {advice} For more levels, "
            "use the family ordinal or categorical."
        )
    return Responses(Likelihood.of(family, 1.0 * value.codes), node, value.levels[1])


def _read_levels(family: Family, node: Node, reader: Interpreter) -> Levels:
    if not isinstance(reader.value(node), Levels):
        y = reader.vector(node)
        rule = f"a whole number or a label for the family {family.name}."
        reader.demand(node, y, y % 1 == 0, f"{rule} If such values are levels, write C({node}).")
    found = reader.levels(node)
    if not 2 <= len(found.levels) <= _MOST_LEVELS:
        raise ValueError(
            f"The response {node} must have from 2 to {_MOST_LEVELS} levels for the family "
            f"{family.name}, but has {listed(found.levels)}. Merge them, or choose another family."
        )
    return found


def _levels(family: Family, node: Node, reader: Interpreter) -> Responses:
    found = _read_levels(family, node, reader)
    return Responses(Likelihood.of(family, 1.0 * found.codes), node, levels=found.levels)


def _ranks(family: Family, node: Node, reader: Interpreter) -> Responses:
    found = _read_levels(family, node, reader)
    # A category that is not ordered lists its labels sorted, or as they first occurred.
    if not (found.is_ordinal or _declares_levels(node)):
        if (numbers := as_numbers(found.labels)) is None:
            raise ValueError(
                f"The response {node} has the levels {listed(found.levels)}, but nothing gives "
                "their order. Make the column an ordered category, or list them, as in "
                f"factor({factored(node)}, levels=c('low', 'high'))."
            )
        found = found.recoded(tuple(found.levels[place] for place in np.argsort(numbers)))
    return Responses(Likelihood.of(family, 1.0 * found.codes), node, levels=found.levels)


def _declares_levels(node: Node) -> bool:
    if not (isinstance(node, Call) and node.function in FACTORS):
        return False
    return declares_levels(node) or _declares_levels(node.arguments[0])


_OF_LEVELS: dict[str, Callable[[Family, Node, Interpreter], Responses]] = {
    "classes": _two_classes,
    "trials or classes": _two_classes,
    "levels": _levels,
    "ranks": _ranks,
}
