"""The left side of a formula: the responses of each family, with any trials and weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import float_dtype
from mcjax.glm._families import Bernoulli, Binomial, Family, Gaussian, NegativeBinomial, Poisson
from mcjax.glm._formula.factors.levels import Level, Levels
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.syntax import Call, Node
from mcjax.glm._formula.language.terms import Formula

LINKS = {
    "gaussian": "identity",
    "bernoulli": "logit",
    "binomial": "logit",
    "poisson": "log",
    "negative_binomial": "log",
}
_PAIRS = ("cbind", "p", "prop", "proportion")  # of successes and failures, or else trials
_LARGEST_COUNT = 2**53  # beyond it a float cannot tell whether it is whole


class Responses(NamedTuple):
    family: Family
    node: Node
    success: Level | None = None  # of two levels

    @property
    def name(self) -> str:
        return self.node.name

    @np.errstate(all="ignore")
    def typical(self, offset: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        """A linear predictor net of the offset, and a change in it."""
        level, unit = self._typical(offset, weights)
        if not np.isfinite(np.append(offset, [level, unit]).astype(float_dtype())).all():
            raise ValueError(
                f"The response {self.name}, or an offset, is too large for {float_dtype()}. Change "
                "its unit."
            )
        return level, unit

    def _typical(self, offset: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        y = np.asarray(self.family.observed)
        if isinstance(self.family, Gaussian):
            level = np.average(y - offset, weights=weights)
            spread = np.average((y - offset - level) ** 2, weights=weights) ** 0.5
            if spread == 0:
                raise ValueError(
                    f"The response {self.name} never varies, so it has no noise to fit."
                )
            return float(level), float(spread)
        if isinstance(self.family, Bernoulli | Binomial):
            return -float(np.average(offset, weights=weights)), 1.0
        exposure = weights @ np.exp(offset - offset.max())
        return float(np.log((weights @ y + 0.5) / exposure) - offset.max()), 1.0


def read_weights(formula: Formula, reader: Interpreter) -> np.ndarray | None:
    if "weights" not in formula.additions:
        return None
    advice = "Weights are frequencies: how many observations the row stands for."
    weights = _counts(reader, formula.additions["weights"], advice)
    if not weights.any():
        raise ValueError(f"The weights, {formula.additions['weights']}, are all zero.")
    return weights


def read_trials(formula: Formula, reader: Interpreter) -> np.ndarray | None:
    """As brms, lme4 or Bambi write them."""
    match formula.response, formula.additions.get("trials"):
        case Call(function), Node() if function in _PAIRS:
            raise ValueError(f"{formula.response} gives the trials already. Drop | trials(...).")
        case _, Node() as trials:
            return _counts(reader, trials)
        case Call("cbind", (successes, failures), options), _ if not options:
            return _counts(reader, successes) + _counts(reader, failures)
        case Call(function, (_, trials), options), _ if function in _PAIRS and not options:
            return _counts(reader, trials)
        case Call(function), _ if function in _PAIRS:
            raise ValueError(f"{formula.response} must be like cbind(successes, failures).")
    return None


def read_responses(family: str, formula: Formula, reader: Interpreter) -> Responses:
    trials, node = read_trials(formula, reader), formula.response
    if isinstance(node, Call) and node.function in _PAIRS:
        node = node.arguments[0]
    if trials is not None and family != "binomial":
        raise ValueError('The formula has trials, so it needs family="binomial".')
    if family == "gaussian":
        return Responses(Gaussian(reader.vector(node)), node)
    if trials is not None:
        successes = _counts(reader, node, "Give the number of successes, not their share.")
        _demand(reader, node, successes, lambda y: y <= trials, "at most the number of trials.")
        if not (trials if reader.frequencies is None else trials * reader.frequencies).any():
            raise ValueError(f"No row of {reader.frame.name} has a trial, so nothing was observed.")
        return Responses(Binomial.of(successes, trials), node)
    if family in ("bernoulli", "binomial"):
        return _two_classes(reader, node)
    counts = _counts(reader, node, "For rates, model the counts with offset(log(exposure)).")
    if family == "poisson":
        return Responses(Poisson.of(counts, np.ones(len(counts))), node)
    return Responses(NegativeBinomial.of(counts), node)


def _two_classes(reader: Interpreter, node: Node) -> Responses:
    advice = "For counts of successes write y | trials(n), and to choose one level I(y == 'yes')."
    if not isinstance(value := reader.value(node), Levels):
        value = reader.vector(node)
        failure = -1 if (value == -1).sum() > (value == 0).sum() else 0
        _demand(reader, node, value, lambda y: (y == 1) | (y == failure), f"0 or 1. {advice}")
        return Responses(Bernoulli(np.sign(value - 0.5)), node)
    if len(value.levels) != 2:
        row = int(np.argmax(value.codes == np.bincount(value.codes).argmin()))
        raise ValueError(
            f"The response {node} must have two levels, not {len(value.levels)}. The rarest is "
            f"{value.at(row).label!r}, at {reader.frame.locate(row)}. {advice}"
        )
    return Responses(Bernoulli(2.0 * value.codes - 1), node, value.levels[1])


def _counts(reader: Interpreter, node: Node, advice: str = "") -> np.ndarray:
    counts, rule = reader.vector(node), f"a whole number, and not negative. {advice}".strip()
    _demand(reader, node, counts, lambda y: (y >= 0) & (y % 1 == 0), rule)
    _demand(reader, node, counts, lambda y: y <= _LARGEST_COUNT, f"at most {_LARGEST_COUNT:.0e}.")
    return counts


def _demand(
    reader: Interpreter,
    node: Node,
    values: np.ndarray,
    holds: Callable[[np.ndarray], np.ndarray],
    rule: str,
) -> None:
    for row in np.flatnonzero(~holds(values))[:1].tolist():
        raise ValueError(
            f"{node} is {values[row]:g} at {reader.frame.locate(row)} of {reader.frame.name}, but "
            f"must be {rule}"
        )
