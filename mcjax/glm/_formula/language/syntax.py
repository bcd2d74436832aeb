"""The text of a formula as a tree, by R's grammar. Nothing in it is ever run as Python."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from mcjax.glm._formula.language.limits import MOST_CHARACTERS, MOST_NESTING, shortened

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?:splines::|stats::)?(?P<name>`[^`]+`|[^\W\d][\w.]*)
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<symbol>\|\||\*\*|%in%|[=!<>]=|[-+*:/^|~(),=<>])
    )""",
    re.VERBOSE,
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_LOOSEST_FIRST = (
    *(("~",), ("|", "||"), COMPARISONS, ("+", "-"), ("*", "/")),
    *(("%in%",), (":",), ("a sign",), ("^",)),
)
_BINDING = {symbol: rank for rank, some in enumerate(_LOOSEST_FIRST, 1) for symbol in some}
_TRUTHS = {"TRUE": True, "FALSE": False, "True": True, "False": False}


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    source: str = dataclasses.field(kw_only=True)  # as it was written

    @property
    def name(self) -> str:
        """What a summary calls it."""
        return self.source.replace("`", "")

    @property
    def spelling(self) -> str:
        """The same for two nodes that differ only in spaces, quotes and the like."""
        return " ".join(token.spelling for token in _tokens(self.source))

    def __str__(self) -> str:
        return shortened(self.source)


@dataclasses.dataclass(frozen=True, eq=False)
class Name(Node):
    label: str

    @property
    def truth(self) -> bool | None:
        """What it stands for, if it is TRUE or FALSE and not a column."""
        return _TRUTHS.get(self.label)


@dataclasses.dataclass(frozen=True, eq=False)
class Constant(Node):
    value: int | float | str


@dataclasses.dataclass(frozen=True, eq=False)
class Call(Node):
    function: str
    arguments: tuple[Node, ...]
    options: dict[str, Node]


@dataclasses.dataclass(frozen=True, eq=False)
class Brackets(Node):
    inner: Node


@dataclasses.dataclass(frozen=True, eq=False)
class Signed(Node):
    sign: str
    operand: Node


@dataclasses.dataclass(frozen=True, eq=False)
class Chain(Node):
    """Operands joined by operators that bind alike. It is flat, so a long sum is not deep."""

    operators: tuple[str, ...]
    operands: tuple[Node, ...]


def parse(text: str) -> Node:
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"formula has {len(text):,} characters, above the limit of {MOST_CHARACTERS:,}."
        )
    return _Parser(text).whole()


def names_in(node: Node) -> list[str]:
    """Of the columns that it may use, and of its functions."""
    return [token.text.strip("`") for token in _tokens(node.source) if token.kind == "name"]


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int

    @property
    def spelling(self) -> str:
        if self.kind == "text":
            return repr(self.text[1:-1])
        return f"`{self.text.strip('`')}`" if self.kind == "name" else self.text


def _tokens(text: str) -> Iterator[_Token]:
    position, end = 0, len(text.rstrip())
    while position < end:
        if (match := _TOKEN.match(text, position)) is None:
            raise ValueError(
                f"formula cannot be read from {shortened(text[position:].strip())!r}. Name each "
                "column, in backticks if it has spaces or symbols, and put arithmetic in I(...). "
                "For R's !x, write x == 0."
            )
        kind, position = str(match.lastgroup), match.end()
        spelt = "^" if match[kind] == "**" else match[kind]
        yield _Token(kind, spelt, position - len(match.group().lstrip()), position)


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str) -> None:
        self._text, self._place, self._depth = text, 0, 0
        self._tokens = [*_tokens(text), _Token("end", "", len(text), len(text))]

    def whole(self) -> Node:
        node = self._expression()
        self._expect("")
        return node

    @property
    def _next(self) -> _Token:
        return self._tokens[self._place]

    def _take(self) -> _Token:
        self._place += 1
        return self._tokens[self._place - 1]

    def _since(self, first: _Token) -> str:
        return self._text[first.start : self._tokens[self._place - 1].end]

    def _expression(self, floor: int = 0) -> Node:
        """As far as operators bind more tightly than `floor`."""
        first, node = self._next, self._operand()
        while (binding := _BINDING.get(self._next.text, 0)) > floor:
            operators, operands = [], [node]
            while _BINDING.get(self._next.text) == binding:
                operators.append(self._take().text)
                is_power = operators[-1] == "^"  # which alone groups from the right
                operands.append(
                    self._nested(binding - 1) if is_power else self._expression(binding)
                )
            node = Chain(tuple(operators), tuple(operands), source=self._since(first))
        return node

    def _nested(self, floor: int = 0) -> Node:
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise ValueError(f"formula nests its brackets more than {MOST_NESTING} deep.")
        node = self._expression(floor)
        self._depth -= 1
        return node

    def _operand(self) -> Node:
        if self._next.kind in ("symbol", "end") and self._next.text not in ("(", "+", "-"):
            self._refuse_missing_operand()
        token = self._take()
        if token.kind == "number":
            return Constant(_number(token.text), source=token.text)
        if token.kind == "text":
            return Constant(token.text[1:-1], source=token.text)
        if token.kind == "name":
            is_call = self._next.text == "("
            return self._call(token) if is_call else Name(token.text.strip("`"), source=token.text)
        if token.text == "(":
            inner = self._nested()
            self._expect(")")
            return Brackets(inner, source=self._since(token))
        return Signed(token.text, self._nested(_BINDING["a sign"]), source=self._since(token))

    def _call(self, function: _Token) -> Call:
        self._take()
        arguments, options = list[Node](), dict[str, Node]()
        while self._next.text != ")":
            if self._next.kind == "name" and self._tokens[self._place + 1].text == "=":
                option, _ = self._take().text, self._take()
                if option in options:
                    raise ValueError(f"formula gives {function.text} the option {option} twice.")
                options[option] = self._nested()
            else:
                arguments.append(self._nested())
            if self._next.text != ",":
                break
            self._take()
        self._expect(")")
        name = function.text.removeprefix("np.")
        return Call(name, tuple(arguments), options, source=self._since(function))

    def _expect(self, text: str) -> None:
        """What must follow a whole operand."""
        previous, found = self._tokens[self._place - 1], self._take()
        if found.text == text:
            return
        if found.text in ("", ")"):
            raise ValueError(f"formula has brackets that do not pair: {shortened(self._text)!r}.")
        if found.text in (",", "="):
            raise ValueError(f"In {shortened(self._text)!r}, {found.text!r} is out of place.")
        raise ValueError(
            f"formula has no operator between {shortened(previous.text)} and "
            f"{shortened(found.text)}. Put a name that has spaces in backticks."
        )

    def _refuse_missing_operand(self) -> NoReturn:
        previous = self._tokens[self._place - 1].text
        if self._next.text == "~" or previous in ("~", "") or not self._text.strip():
            raise ValueError(
                f"formula must have a response, one ~ and terms, unlike {shortened(self._text)!r}."
            )
        raise ValueError(f"formula lacks a term after a {previous}: {shortened(self._text)!r}.")


def _number(text: str) -> int | float:
    if math.isinf(float(text)):
        raise ValueError(f"formula has the number {shortened(text, 20)}, which is too large.")
    return int(text.lstrip("0") or "0") if text.isdigit() else float(text)
