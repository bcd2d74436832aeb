"""The value of a variable, such as `log(dose + 1)`. It is interpreted, and never run as Python."""

import ast
import copy
import operator
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from mcjax.glm._formula.columns import Frame, Levels

Value: TypeAlias = np.ndarray | Levels  # numbers are (rows,), or (rows, columns) from a basis

_ELEMENTWISE: dict[str, Callable[[np.ndarray], np.ndarray]] = {"I": np.positive} | {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
}
_FITTED = ("center", "scale", "poly", "bs")  # to the rows of the fit, and then reused for new ones
_CATEGORICAL = ("C", "factor", "as.factor")
TRANSFORMS = (*_ELEMENTWISE, *_FITTED, *_CATEGORICAL)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_WORDS = re.compile(r"""('[^']*'|"[^"]*"|\d[\d.]*(?:[eE][-+]?\d+)?)|`([^`]+)`|([^\W\d][\w.]*)|\^""")
_MOST_REPEATED = 10**7  # rows, once frequency weights are written out


class Interpreter:
    """Evaluates variables on a frame.

    Attributes:
        states: What `center`, `scale`, `poly` and `bs` learned from the first frame that they met.
        frequencies: How many observations each row stands for, while they learn it.
    """

    def __init__(self, frame: Frame, states: dict[str, Any]) -> None:
        self.frame, self.states = frame, states
        self.frequencies: np.ndarray | None = None

    def value(self, text: str) -> Value:
        """Numbers or levels, as the column or the call has it."""
        node = _parse(text)
        if isinstance(node, ast.Name) and node.id in self.frame:
            value = self.frame.as_it_stands(node.id)
            return value if isinstance(value, Levels) else self._finite(text, value)
        if isinstance(node, ast.Call) and _function(node) in _CATEGORICAL:
            return self._category(text, node)
        return self.numbers(text)

    def numbers(self, text: str) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._finite(text, self._evaluate(_parse(text)))

    def vector(self, text: str) -> np.ndarray:
        if (values := self.numbers(text)).ndim > 1:
            raise ValueError(f"{text} has several columns, where one is needed.")
        return values

    def levels(self, text: str) -> Levels:
        """Whatever the type of its entries."""
        if isinstance(node := _parse(text), ast.Name):
            return self.frame.levels(node.id)
        value = self.value(text)
        return value if isinstance(value, Levels) else Levels.of(self.vector(text))

    def _finite(self, text: str, values: Any) -> np.ndarray:
        values = np.full(len(self.frame), values) if np.ndim(values) == 0 else values
        if (bad := np.argwhere(~np.isfinite(values))).size:
            row = int(bad[0, 0])
            names = (n.id for n in ast.walk(_parse(text)) if isinstance(n, ast.Name))
            cells = {n: self.frame.column(n).values[row] for n in names if n in self.frame}
            raise ValueError(
                f"{text} is {values[tuple(bad[0])]} at {self.frame.locate(row)} of "
                f"{self.frame.name}, where "
                + " and ".join(f"column {name!r} is {cell}" for name, cell in cells.items())
                + ". It must be finite."
            )
        return np.asarray(values, np.float64)

    def _category(self, text: str, call: ast.Call) -> Levels:
        options = _options(call)
        if len(call.args) != 1 or set(options) - {"ref"}:
            raise ValueError(f"{text} must be like C(column), or C(column, ref='first level').")
        levels = self.levels(_source(call.args[0]))
        if "ref" not in options or text in self.states:  # new rows are matched to the fit's labels
            return levels
        if (first := str(options["ref"])) not in levels.labels:
            raise ValueError(f"{text} names no level. They are {', '.join(levels.labels[:20])}.")
        self.states[text] = first
        return levels.recoded((first, *(label for label in levels.labels if label != first)))

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=name):
                is_pi = name == "pi" and name not in self.frame
                return np.pi if is_pi else self.frame.numbers(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._evaluate(operand))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as label)]):
                levels = self.levels(_source(left))
                if self.states.setdefault(_source(node), label in levels.labels) is False:
                    raise ValueError(f"{_source(left)} is never {label!r} in {self.frame.name}.")
                return 1.0 * _OPERATORS[type(op)](np.array(levels.labels), label)[levels.codes]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._evaluate(left), self._evaluate(right))
            case ast.Compare(left, [relation], [right]) if type(relation) in _OPERATORS:
                # An infinity or a NaN would vanish in the comparison.
                sides = (self._finite(_source(s), self._evaluate(s)) for s in (left, right))
                return 1.0 * _OPERATORS[type(relation)](*sides)
            case ast.Call(args=[argument], keywords=[]) if _function(node) in _ELEMENTWISE:
                return _ELEMENTWISE[_function(node)](self._evaluate(argument))
            case ast.Call(args=[_, *_]) if _function(node) in _FITTED:
                return self._fitted(node)
        raise ValueError(
            f"A formula cannot use {_source(node)}. It allows columns, numbers, arithmetic, "
            f"comparisons, and these transforms: {', '.join(TRANSFORMS)}."
        )

    def _fitted(self, call: ast.Call) -> np.ndarray:
        name, text, x = _function(call), _source(call), self.vector(_source(call.args[0]))
        sizes = [*map(_constant, call.args[1:]), *_options(call).values()]
        is_basis, keyword = name in ("poly", "bs"), "degree" if name == "poly" else "df"
        is_size = all(isinstance(size, int) and size >= 1 + 2 * (name == "bs") for size in sizes)
        if len(sizes) != is_basis or set(_options(call)) - {keyword} or not is_size:
            raise ValueError(f"{text} must be like {name}(x{f', {keyword}=3' * is_basis}).")
        if text not in self.states:
            self.states[text] = _fit_transform(text, name, self._repeated(x), *sizes)
        low, high, transform = self.states[text]
        if name == "bs" and (outside := np.flatnonzero((x < low) | (x > high))).size:
            raise ValueError(
                f"{text} was fitted from {low:g} to {high:g}, but {self.frame.locate(outside[0])} "
                f"of {self.frame.name} has {x[outside[0]]:g}. A spline says nothing beyond that."
            )
        return transform(x)

    def _repeated(self, x: np.ndarray) -> np.ndarray:
        if self.frequencies is None:
            return x
        thinning = np.ceil(self.frequencies.sum() / _MOST_REPEATED)
        return np.repeat(x, np.ceil(self.frequencies / thinning).astype(int))


def arguments_of(text: str, functions: tuple[str, ...]) -> list[str] | None:
    """If the variable is a call of one of these."""
    node = _parse(text)
    is_call = isinstance(node, ast.Call) and _function(node) in functions and not node.keywords
    return list(map(_source, node.args)) if isinstance(node, ast.Call) and is_call else None


class _Transform:
    """One of the fitted transforms, on values that have been centred and scaled."""

    def __init__(self, name: str, sample: np.ndarray, size: int | None) -> None:
        self._name, self._size, self._state = name, size, dict[str, Any]()
        self._centre, self._scale = sample.mean(), 1.0 if name == "center" else sample.std(ddof=1)
        self(sample)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        from formulaic.transforms import basis_spline, poly

        x = (x - self._centre) / self._scale
        if self._name == "poly":
            return np.asarray(poly(x, self._size, _state=self._state))
        if self._name == "bs":
            return np.column_stack(list(basis_spline(x, self._size, _state=self._state).values()))
        return x


def _fit_transform(
    text: str, name: str, sample: np.ndarray, size: int | None = None
) -> tuple[float, float, _Transform]:
    if (count := np.unique(sample).size) <= (size or name == "scale"):
        raise ValueError(f"{text} needs more than the {count} distinct values that the data have.")
    return sample.min(), sample.max(), _Transform(name, sample, size)


def _parse(text: str) -> ast.expr:
    """Names may hold dots or stand in backticks, and ^ is a power, as in R."""
    names: list[str] = []

    def spelled(match: re.Match) -> str:
        literal, quoted, bare = match.groups()
        if literal or not (quoted or bare):
            return literal or "**"
        names.append(quoted or bare)
        return f"n{len(names) - 1}"

    try:
        tree = ast.parse(_WORDS.sub(spelled, text).strip(), mode="eval")
    except (SyntaxError, ValueError):
        raise ValueError(f"formula has a variable that cannot be read: {text}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[int(node.id[1:])]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names[int(node.arg[1:])]
    return tree.body


def _source(node: ast.expr) -> str:
    """Text that `_parse` would read back."""

    class Quoting(ast.NodeTransformer):
        def visit_Name(self, name: ast.Name) -> ast.Name:
            return ast.Name(name.id if re.fullmatch(r"[^\W\d][\w.]*", name.id) else f"`{name.id}`")

    return ast.unparse(Quoting().visit(copy.deepcopy(node)))


def _function(call: ast.Call) -> str:
    return call.func.id.removeprefix("np.") if isinstance(call.func, ast.Name) else ""


def _constant(node: ast.expr) -> Any:
    return node.value if isinstance(node, ast.Constant) else None


def _options(call: ast.Call) -> dict[str | None, Any]:
    return {keyword.arg: _constant(keyword.value) for keyword in call.keywords}
