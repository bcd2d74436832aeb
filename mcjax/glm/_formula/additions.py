"""What follows the response's bar: trials, weights, standard errors, censoring and truncation."""

import numpy as np

from mcjax._engine.records import replace
from mcjax.glm._families.family import Family
from mcjax.glm._families.ranges import Range
from mcjax.glm._formula.factors.levels import Levels
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.options import read_options, refuse
from mcjax.glm._formula.language.syntax import Call, Constant, Node
from mcjax.glm._formula.language.terms import Formula
from mcjax.glm._model.likelihood import Likelihood

PAIRS = ("cbind", "p", "prop", "proportion")  # of successes and failures, or else trials
_LARGEST_COUNT = 2**53  # beyond it a float cannot tell whether it is whole
_LEFT, _EXACT, _RIGHT, _INTERVAL = -1, 0, 1, 2  # as in brms
_SIDES = {"left": _LEFT, "none": _EXACT, "right": _RIGHT, "interval": _INTERVAL}
_CODES = "'none', 'left', 'right' or 'interval', or else 0, -1, 1 or 2, where True is 1"
_BOUNDS = {"lower": "lower", "upper": "upper", "lb": "lower", "ub": "upper"}  # with brms's names


def read_weights(formula: Formula, reader: Interpreter) -> np.ndarray | None:
    if (node := _argument(formula, "weights")) is None:
        return None
    advice = "Weights are frequencies: how many observations the row stands for."
    if not (weights := read_counts(reader, node, advice)).any():
        raise ValueError(f"The weights, {node}, are all zero.")
    return weights


def read_known(family: Family, formula: Formula, reader: Interpreter) -> dict[str, np.ndarray]:
    """The parameters that the table gives. It refuses what does not suit the family."""
    for name in {"cens", "trunc"} & set(formula.additions):
        if not family._knows("log_tails"):
            raise ValueError(
                f"{formula.additions[name]} needs the tails of the family, which {family.name} "
                "lacks. Those with tails are gaussian, student_t, lognormal, gamma, weibull, "
                "exponential, beta, poisson, negative_binomial, and your own with log_tails."
            )
    known, trials = {}, _read_trials(formula, reader)
    if trials is not None:
        if "trials" not in family._reads:
            raise ValueError(
                'The formula has trials, so it needs family="binomial" or "beta_binomial".'
            )
        known["trials"] = trials
    elif family._reads == "trials":
        raise ValueError(f"The family {family.name} needs the trials. Write y | trials(n).")
    if (node := _argument(formula, "se")) is not None:
        if family._reads != "measurements":
            raise ValueError(
                f'se({node}) needs family="gaussian" or "student_t", not {family.name}.'
            )
        known["noise"] = errors = reader.vector(node)
        reader.demand(node, errors, errors > 0, "above 0. Correct it, or drop that row.")
    return known


def _argument(formula: Formula, function: str) -> Node | None:
    if (call := formula.additions.get(function)) is None:
        return None
    read_options(call, (), (), f"{function}(x), with one column")
    return call.arguments[0]


def _read_trials(formula: Formula, reader: Interpreter) -> np.ndarray | None:
    """As brms, lme4 or Bambi write them."""
    match formula.response, _argument(formula, "trials"):
        case Call(function), Node() if function in PAIRS:
            raise ValueError(f"{formula.response} gives the trials already. Drop | trials(...).")
        case _, Node() as trials:
            return read_counts(reader, trials)
        case Call("cbind", (successes, failures), options), _ if not options:
            return read_counts(reader, successes) + read_counts(reader, failures)
        case Call(function, (_, trials), options), _ if function in PAIRS and not options:
            return read_counts(reader, trials)
        case Call(function), _ if function in PAIRS:
            raise ValueError(f"{formula.response} must be like cbind(successes, failures).")
    return None


def read_counts(reader: Interpreter, node: Node, advice: str = "") -> np.ndarray:
    counts, rule = reader.vector(node), f"a whole number, and not negative. {advice}".strip()
    reader.demand(node, counts, (counts >= 0) & (counts % 1 == 0), rule)
    require_countable(reader, node, counts)
    return counts


def require_countable(reader: Interpreter, node: Node, counts: np.ndarray) -> None:
    reader.demand(node, counts, counts <= _LARGEST_COUNT, f"at most {_LARGEST_COUNT:.0e}.")


def bounded(
    family: Family,
    formula: Formula,
    reader: Interpreter,
    y: np.ndarray,
    known: dict[str, np.ndarray],
) -> Likelihood:
    """That of valid responses, with any censoring and truncation."""
    node, (sides, low, high) = formula.response, _read_censoring(formula, reader, y)
    # A censored response need only leave some room, as an interval from a time of 0 does.
    is_at_edge = (sides >= _RIGHT) & (y == family.support[0])
    is_at_edge |= (sides == _LEFT) & (y == family.support[1])
    is_valid = np.asarray(family.is_valid(y))
    reader.demand(node, y, is_valid | is_at_edge, family.requirement)
    inside = float(np.sort(y[is_valid])[is_valid.sum() // 2]) if is_valid.any() else _inside(family)
    prepared = family._prepare(np.where(is_valid, y, inside), **known)
    likelihood = Likelihood(family, y, prepared, known)

    if (truncation := _read_truncation(formula, reader)) is not None:
        low, high = np.maximum(low, truncation[0]), np.minimum(high, truncation[1])
        has_room = (low < high) | ((low == high) & ((sides == _EXACT) | (not family.is_density)))
        rule = f"within {formula.additions['trunc']}. Correct the bounds, or drop that row."
        reader.demand(node, y, has_room, rule)
        likelihood = replace(likelihood, truncation=Range.of(family, *truncation, inside))
    if (is_censored := sides != _EXACT).any():
        low, high = np.where(is_censored, low, -np.inf), np.where(is_censored, high, np.inf)
        censoring = Range.of(family, low, high, inside)
        likelihood = replace(likelihood, censoring=censoring, is_censored=is_censored)
    return likelihood


def new_truncation(family: Family, formula: Formula, reader: Interpreter) -> Range | None:
    bounds = _read_truncation(formula, reader)
    return None if bounds is None else Range.of(family, *bounds, _inside(family))


def _inside(family: Family) -> float:
    low, high = family.support
    return float(np.clip(0.5, low + min(1, (high - low) / 2), high - min(1, (high - low) / 2)))


def _read_censoring(
    formula: Formula, reader: Interpreter, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kind of each row, and the least and the most that its response may be."""
    if (call := formula.additions.get("cens")) is None:
        return np.full(len(y), _EXACT), y, y
    options = read_options(call, ("upper",), (), "cens(c), or cens(c, upper) for intervals")
    sides = _read_sides(call.arguments[0], reader)
    low, high = np.where(sides == _LEFT, -np.inf, y), np.where(sides == _RIGHT, np.inf, y)
    if not (is_interval := sides == _INTERVAL).any():
        return sides, low, high
    if "upper" not in options:
        raise ValueError(
            f"{call.arguments[0]} marks an interval at {reader.frame.locate(is_interval.argmax())} "
            f"of {reader.frame.name}. Give its upper end, as in cens({call.arguments[0]}, upper). "
            "If 1 and 2 stand for censored and observed, as in R's Surv, write cens(status == 1)."
        )
    ends = reader.bounds(options["upper"])
    rule = f"above {formula.response}, which is the lower end of that interval."
    reader.demand(options["upper"], ends, ~is_interval | (ends > y), rule)
    return sides, low, np.where(is_interval, ends, high)


def _read_sides(node: Node, reader: Interpreter) -> np.ndarray:
    if isinstance(node, Constant) and isinstance(node.value, str) and node.value in _SIDES:
        return np.full(len(reader.frame), _SIDES[node.value])
    if not isinstance(value := reader.value(node), Levels):
        sides = reader.vector(node)
        reader.demand(node, sides, np.isin(sides, list(_SIDES.values())), f"{_CODES}.")
        return sides
    by_value = _SIDES | {str(side): side for side in _SIDES.values()}
    sides = np.array([by_value.get(own.value.lower(), np.nan) for own in value.levels])[value.codes]
    for row in np.flatnonzero(np.isnan(sides))[:1].tolist():
        raise ValueError(
            f"{node} is {value.at(row).label!r} at {reader.frame.locate(row)} of "
            f"{reader.frame.name}, but must be {_CODES}. To name the level that is censored on "
            f"the right, write cens({node} == 'level')."
        )
    return sides


def _read_truncation(formula: Formula, reader: Interpreter) -> tuple[np.ndarray, np.ndarray] | None:
    if (call := formula.additions.get("trunc")) is None:
        return None
    nodes = dict(zip(("lower", "upper"), call.arguments, strict=False))
    nodes |= {_BOUNDS[name]: node for name, node in call.options.items() if name in _BOUNDS}
    if not nodes or len(nodes) != len(call.arguments) + len(call.options):
        refuse(call, "trunc(lower=0), trunc(upper=limit) or trunc(lower=0, upper=limit)")
    size = len(reader.frame)
    bounds = {"lower": np.full(size, -np.inf), "upper": np.full(size, np.inf)}
    for name, node in nodes.items():
        bounds[name] = ends = 1.0 * reader.bounds(node)
        reader.demand(node, ends, ~np.isnan(ends), "a number, or infinite where there is no bound.")
    low, high = bounds.values()
    reader.demand(
        next(iter(nodes.values())),
        bounds[next(iter(nodes))],
        low < high,
        f"such that {call} leaves some room.",
    )
    return low, high
