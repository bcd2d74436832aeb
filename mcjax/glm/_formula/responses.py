"""The left side of a formula: the responses of each family, with any trials and weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax.glm._families import Bernoulli, Binomial, Family, Gaussian, NegativeBinomial, Poisson
from mcjax.glm._formula.columns import Levels
from mcjax.glm._formula.expressions import Interpreter, arguments_of
from mcjax.glm._formula.syntax import Formula

LINKS = {
    "gaussian": "identity",
    "bernoulli": "logit",
    "binomial": "logit",
    "poisson": "log",
    "negative_binomial": "log",
}


class Responses(NamedTuple):
    family: Family
    name: str
    modelled: str = ""  # which of two levels counts as a success

    def typical(self, offset: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        """A linear predictor net of the offset, and a change in it."""
        y = np.asarray(self.family.observed)
        if isinstance(self.family, Gaussian):
            level = np.average(y - offset, weights=weights)
            spread = np.average((y - offset - level) ** 2, weights=weights) ** 0.5
            if not spread > 0:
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
    if "trials" in formula.additions:
        return _counts(reader, formula.additions["trials"])
    match arguments_of(formula.response, ("cbind",)), _proportion(formula):
        case [successes, failures], _:
            return _counts(reader, successes) + _counts(reader, failures)
        case _, [_, trials]:
            return _counts(reader, trials)
    return None


def read_responses(family: str, formula: Formula, reader: Interpreter) -> Responses:
    trials = read_trials(formula, reader)
    text = (
        arguments_of(formula.response, ("cbind",)) or _proportion(formula) or [formula.response]
    )[0]
    name = text.replace("`", "")
    if trials is not None and family != "binomial":
        raise ValueError(f'{formula.text!r} has trials, so it needs family="binomial".')
    if family == "gaussian":
        return Responses(Gaussian(reader.vector(text)), name)
    if trials is not None:
        successes = _counts(reader, text, "Give the number of successes, not their share.")
        _demand(reader, text, successes, lambda y: y <= trials, "at most the number of trials")
        return Responses(Binomial.of(successes, trials), name)
    if family in ("bernoulli", "binomial"):
        return _two_classes(reader, text, name)
    counts = _counts(reader, text, "For rates, model the counts with offset(log(exposure)).")
    if family == "poisson":
        return Responses(Poisson.of(counts, np.ones(len(counts))), name)
    return Responses(NegativeBinomial(counts), name)


def _proportion(formula: Formula) -> list[str] | None:
    return arguments_of(formula.response, ("p", "prop", "proportion"))


def _two_classes(reader: Interpreter, text: str, name: str) -> Responses:
    advice = "For counts of successes write y | trials(n), and to choose one level I(y == 'yes')."
    if not isinstance(value := reader.value(text), Levels):
        failure = -1 if (value == -1).sum() > (value == 0).sum() else 0
        _demand(reader, text, value, lambda y: (y == 1) | (y == failure), f"0 or 1. {advice[:-1]}")
        return Responses(Bernoulli(np.sign(value - 0.5)), name)
    if len(value.labels) != 2:
        row = int(np.argmax(value.codes == np.bincount(value.codes).argmin()))
        raise ValueError(
            f"The response {name} must have two levels, not {len(value.labels)}. The rarest is "
            f"{value.at(row)!r}, at {reader.frame.locate(row)}. {advice}"
        )
    return Responses(Bernoulli(2.0 * value.codes - 1), name, value.labels[1])


def _counts(reader: Interpreter, text: str, advice: str = "") -> np.ndarray:
    counts = reader.vector(text)
    rule = "a whole number, and not negative" + f". {advice[:-1]}" * bool(advice)
    _demand(reader, text, counts, lambda y: (y >= 0) & (y % 1 == 0), rule)
    return counts


def _demand(
    reader: Interpreter,
    text: str,
    values: np.ndarray,
    holds: Callable[[np.ndarray], np.ndarray],
    rule: str,
) -> None:
    for row in np.flatnonzero(~holds(values))[:1].tolist():
        raise ValueError(
            f"{text} is {values[row]:g} at {reader.frame.locate(row)} of {reader.frame.name}, but "
            f"must be {rule}."
        )
