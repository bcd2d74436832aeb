"""The value of a variable, such as `log(dose + 1)`. It is interpreted, and never run as Python."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.factors import functions as factors
from mcjax.glm._formula.factors import label_checks
from mcjax.glm._formula.factors.levels import Level, Levels, find, listed
from mcjax.glm._formula.language.syntax import (
    COMPARISONS,
    Brackets,
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Signed,
    names_in,
)
from mcjax.glm._formula.language.transforms import TRANSFORMS, Transform, learn

# Floats or booleans are (rows,), or (rows, columns) from a basis.
Value: TypeAlias = np.ndarray | Levels

_ELEMENTWISE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
}
_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_INSTEAD = {  # of the functions that R's packages add to formulas
    "Surv": "time | cens(status == 0)",
    **dict.fromkeys(("te", "ti", "t2", "gp"), "s(x) or s(x, z)"),
    **dict.fromkeys(("ar", "arma"), "ar1(t | g)"),
    **dict.fromkeys(("gr", "frailty"), "(1 | g), with any covariance in structures"),
    "car": "bym2(area), with the neighbours in structures",
}
_MOST_REPEATED = 10**7  # rows, once frequency weights are written out


@dataclasses.dataclass
class Learned:
    """What the variables took from the rows of the fit. The keys are their spellings."""

    transforms: dict[str, Transform] = dataclasses.field(default_factory=dict)
    levels: dict[str, tuple[Level, ...]] = dataclasses.field(default_factory=dict)


class Interpreter:
    """Evaluates variables on the rows of a fit or, given what was `learned` there, on new ones.

    Attributes:
        is_fit: Whether the rows are those of the fit.
        frequencies: How many observations each row stands for, while transforms are learned.
        remarks: On what the data held that is doubtful, but was let through.
    """

    def __init__(self, frame: Frame, learned: Learned | None = None) -> None:
        self.frame, self.learned, self.is_fit = frame, learned or Learned(), learned is None
        self.frequencies: np.ndarray | None = None
        self.remarks: list[str] = []
        self._checked: dict[tuple[str, bool], Levels] = {}

    def value(self, node: Node) -> Value:
        """Numbers, booleans or levels, as the column or the call has it."""
        match _unwrapped(node):
            case Name(label) if label in self.frame and self.frame.holds_levels(label):
                return self.levels(node)
            case Call(function) if function in factors.FACTORS:
                return self.levels(node)
        return self._finite(node)

    def numbers(self, node: Node) -> np.ndarray:
        return self._finite(node).astype(np.float64, copy=False)

    def vector(self, node: Node) -> np.ndarray:
        if (values := self.numbers(node)).ndim > 1:
            raise ValueError(f"{node} has several columns, where one is needed.")
        return values

    def bounds(self, node: Node) -> np.ndarray:
        """Like `vector`, but a column or a constant may be infinite, and a column missing."""
        match _unwrapped(node):
            case Name(label) if label in self.frame:
                return self.frame.numbers(label, may_be_missing=True)
            case Name("Inf" | "inf") | Signed("+", Name("Inf" | "inf")):
                return np.full(len(self.frame), np.inf)
            case Signed("-", Name("Inf" | "inf")):
                return np.full(len(self.frame), -np.inf)
        return self.vector(node)

    def demand(self, node: Node, values: np.ndarray, holds: np.ndarray, rule: str) -> None:
        """Raise at the first row where a rule does not hold of a variable's `values`."""
        for row in np.flatnonzero(~holds)[:1].tolist():
            raise ValueError(
                f"{node} is {values[row]:g} at {self.frame.locate(row)} of {self.frame.name}, but "
                f"must be {rule}"
            )

    def levels(self, node: Node, *, is_declared: bool = False) -> Levels:
        """Whatever the type of its entries. New rows get the fit's levels, in no set order."""
        if isinstance(node := _unwrapped(node), Call) and node.function in factors.FACTORS:
            is_declared |= factors.declares_levels(node)
            inner = self.levels(node.arguments[0], is_declared=is_declared)
            return factors.arranged(node, inner) if self.is_fit else inner
        if (key := (node.spelling, is_declared)) not in self._checked:
            self._checked[key] = self._read_levels(node, is_declared)
        return self._checked[key]

    def _read_levels(self, node: Node, is_declared: bool) -> Levels:
        label = node.label if isinstance(node, Name) else None
        levels = self.frame.levels(label) if label else Levels.of(self.vector(node))
        known = self.learned.levels.setdefault(node.spelling, levels.levels)
        if not self.is_fit:
            levels = levels.as_known(known)
        if label:
            column, believed = self.frame.column(label), () if self.is_fit else known
            self.remarks += label_checks.remarks(column, levels, believed, is_declared)
        return levels

    def _finite(self, node: Node) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self._evaluate(node)
        values = np.full(len(self.frame), values) if np.ndim(values) == 0 else values
        if (bad := np.argwhere(~np.isfinite(values))).size:
            row, names = int(bad[0, 0]), (name for name in names_in(node) if name in self.frame)
            cells = {name: self.frame.column(name).values[row] for name in names}
            where = " and ".join(f"column {name!r} is {cell}" for name, cell in cells.items())
            raise ValueError(
                f"{node} is {values[tuple(bad[0])]} at {self.frame.locate(row)} of "
                f"{self.frame.name}{f', where {where}' if cells else ''}. It must be finite."
            )
        return values

    def _evaluate(self, node: Node) -> Any:
        match node := _unwrapped(node):
            case Constant(int() | float() as number):
                return np.float64(number)
            case Name("pi") if "pi" not in self.frame:
                return np.float64(np.pi)
            case Name(label) if label not in self.frame and node.truth is not None:
                return np.bool_(node.truth)
            case Name(label):
                return self.frame.numbers(label)
            case Signed(sign, operand):
                return (-1.0 if sign == "-" else 1.0) * self._evaluate(operand)
            case Chain(("==" | "!=" as relation,), (left, Constant(str() as label))) | Chain(
                ("==" | "!=" as relation,), (Constant(str() as label), left)
            ):
                return self._is_level(left, label) == (relation == "==")
            case Chain((relation,), (left, right)) if relation in COMPARISONS:
                # An infinity or a NaN would vanish in the comparison.
                return _operate(node, relation, self._finite(left), self._finite(right))
            case Chain(("+" | "-" | "*" | "/" | "^", *_) as operators, (first, *others)):
                values = self._evaluate(first)
                for operator, operand in zip(operators, others, strict=True):
                    values = _operate(node, operator, values, self._evaluate(operand))
                return values
            case Call(function, (argument,), options) if function in _ELEMENTWISE and not options:
                return _ELEMENTWISE[function](1.0 * self._evaluate(argument))
            case Call(function, (argument, *_)) if function in TRANSFORMS:
                return self._transformed(node, self.vector(argument))
            case Call(function) if function in _INSTEAD:
                raise ValueError(f"A formula cannot use {node}. Write {_INSTEAD[function]}.")
        raise ValueError(
            f"A formula cannot use {node} as numbers. It allows columns, numbers, arithmetic, "
            f"comparisons, and these transforms: {', '.join(['I', *_ELEMENTWISE, *TRANSFORMS])}. "
            f"Factors come from {', '.join(factors.FACTORS)}."
        )

    def _is_level(self, node: Node, label: str) -> np.ndarray:
        levels = self.levels(node)
        (place,) = find([Level.of(label)], levels.levels)
        if place is None and self.is_fit:
            raise ValueError(
                f"{node} is never {label!r} in {self.frame.name}. It has {listed(levels.levels)}."
            )
        return levels.codes == (-1 if place is None else place)

    def _transformed(self, call: Call, x: np.ndarray) -> np.ndarray:
        if call.spelling not in self.learned.transforms:
            self.learned.transforms[call.spelling] = learn(call, self._repeated(x))
        transform = self.learned.transforms[call.spelling]
        low, high = transform.domain
        if (outside := np.flatnonzero((x < low) | (x > high))).size:
            raise ValueError(
                f"{call} was fitted from {low:g} to {high:g}, but {self.frame.locate(outside[0])} "
                f"of {self.frame.name} has {x[outside[0]]:g}. A spline says nothing beyond that."
            )
        return transform(x)

    def _repeated(self, x: np.ndarray) -> np.ndarray:
        if self.frequencies is None:
            return x
        thinning = np.ceil(self.frequencies.sum() / _MOST_REPEATED)
        return np.repeat(x, np.ceil(self.frequencies / thinning).astype(int))


def _unwrapped(node: Node) -> Node:
    """Brackets and I() change nothing, not even a type."""
    match node:
        case Brackets(inner):
            return _unwrapped(inner)
        case Call("I", (inner,), options) if not options:
            return _unwrapped(inner)
    return node


def _operate(node: Node, operator: str, left: Any, right: Any) -> np.ndarray:
    if np.ndim(left) == np.ndim(right) == 2 and left.shape != right.shape:
        raise ValueError(f"{node} combines {left.shape[1]} columns with {right.shape[1]}.")
    # As in R, a vector meets each column of a basis, and booleans count as 0 and 1.
    return _OPERATORS[operator](1.0 * left.T, 1.0 * right.T).T
