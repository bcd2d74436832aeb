"""A formula, split into its response, fixed terms, offsets and group terms."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

_NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")
_SYMBOL = re.compile(r"\d+|\|\||\*\*|[-+*:/^|~()]")
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_ADDITIONS = ("trials", "weights")


class GroupTerm(NamedTuple):
    """(columns | groupings). Both are formulas in placeholders."""

    columns: str
    groupings: str
    is_correlated: bool


class Formula(NamedTuple):
    """Each variable is a column's name or a call, and has a placeholder: `v0`, `v1` and so on."""

    text: str
    response: str
    additions: dict[str, str]  # the arguments of trials() and weights()
    fixed: str
    offsets: tuple[str, ...]
    groups: tuple[GroupTerm, ...]
    variables: dict[str, str]  # by placeholder


def parse(text: object) -> Formula:
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x + (1 | g)', not {text!r}.")
    sides = _split(list(_tokens(text)), "~")
    if len(sides) != 2 or not all(sides):
        raise ValueError(f"formula must have a response, one ~ and terms, unlike {text!r}.")
    placeholders: dict[str, str] = {}

    def with_placeholders(tokens: list[str]) -> str:
        if stray := [t for t in tokens if t in ("|", "||") or _argument(t, "offset")]:
            raise ValueError(
                f"In {text!r}, {stray[0]} is out of place. Add each offset(...) and each "
                "(terms | group) to the formula as a term of its own."
            )
        return " ".join(
            t if _SYMBOL.fullmatch(t) else placeholders.setdefault(t, f"v{len(placeholders)}")
            for t in tokens
        )

    fixed, offsets, groups = list[str](), list[str](), list[GroupTerm]()
    for sign, term in _signed_terms(sides[1]):
        bar = _bar_within(term) if sign == "+" else None
        if sign == "+" and len(term) == 1 and (offset := _argument(term[0], "offset")):
            offsets.append(offset)
        elif bar is not None:
            columns, groupings = map(with_placeholders, (term[1:bar], term[bar + 1 : -1]))
            groups.append(GroupTerm(columns, groupings, term[bar] == "|"))
        else:
            fixed += [sign, with_placeholders(term)]
    variables = {placeholder: variable for variable, placeholder in placeholders.items()}
    response, additions = _response(text, sides[0])
    return Formula(
        text, response, additions, " ".join(["1", *fixed]), tuple(offsets), tuple(groups), variables
    )


def _tokens(text: str) -> Iterator[str]:
    """Symbols, and variables. A call is one token, with its arguments."""
    position, previous = 0, "~"
    while rest := text[position:].lstrip():
        position = len(text) - len(rest)
        if (match := _NAME.match(rest) or _SYMBOL.match(rest)) is None:
            raise ValueError(
                f"formula cannot be read from {rest!r}. Name each column, in backticks if it has "
                "spaces or symbols, and put arithmetic in I(...)."
            )
        token, after = match.group(), rest[match.end() :]
        is_variable = not _SYMBOL.fullmatch(token)
        if is_variable and after.lstrip().startswith("("):
            token += after[: _end_of_call(text, after)]
        if is_variable and (
            previous == ")" or previous.isdigit() or not _SYMBOL.fullmatch(previous)
        ):
            raise ValueError(
                f"formula has no operator between {previous} and {token}. Put a name that has "
                "spaces in backticks."
            )
        if token in ("**", "^") and previous != ")":
            raise ValueError(
                f"In a formula, a power of {previous} means its interactions with itself. For "
                f"arithmetic write I({previous}**2), or poly({previous}, 2)."
            )
        yield token
        position, previous = position + len(token), token


def _end_of_call(text: str, after: str) -> int:
    depth = 0
    for match in re.finditer(rf"{_QUOTED}|[()]", after):
        depth += {"(": 1, ")": -1}.get(match.group(), 0)
        if not depth:
            return match.end()
    raise ValueError(f"formula has a bracket that is never closed: {text!r}.")


def _outermost(tokens: list[str]) -> list[int]:
    """The places of the tokens that no brackets enclose."""
    depth, places = 0, []
    for place, token in enumerate(tokens):
        depth += {"(": 1, ")": -1}.get(token, 0)
        if not depth:
            places.append(place)
    return places


def _split(tokens: list[str], symbol: str) -> list[list[str]]:
    if tokens.count("(") != tokens.count(")"):
        raise ValueError(f"formula has brackets that do not pair: {' '.join(tokens)!r}.")
    cuts = [-1, *(i for i in _outermost(tokens) if tokens[i] == symbol), len(tokens)]
    return [tokens[start + 1 : end] for start, end in itertools.pairwise(cuts)]


def _signed_terms(tokens: list[str]) -> Iterator[tuple[str, list[str]]]:
    for added in _split(tokens, "+"):
        first, *removed = _split(added, "-")
        if not added or not all(removed):
            raise ValueError(f"formula lacks a term beside a + or a -: {' '.join(tokens)!r}.")
        yield from [("+", first)] * bool(first)
        yield from (("-", term) for term in removed)


def _bar_within(term: list[str]) -> int | None:
    """Where the bar is, if the term is (... | ...)."""
    if term[0] != "(" or len(_outermost(term)) > 1:
        return None
    return next((1 + i for i in _outermost(term[1:-1]) if term[1 + i] in ("|", "||")), None)


def _argument(token: str, function: str) -> str | None:
    match = re.fullmatch(rf"{function}\s*\((.+)\)", token, re.DOTALL)
    return match.group(1) if match else None


def _response(text: str, tokens: list[str]) -> tuple[str, dict[str, str]]:
    response, *rest = _split(tokens, "|")
    terms = [term for side in rest for term in _split(side, "+")]
    additions = {
        name: argument
        for term in terms
        for name in _ADDITIONS
        if len(term) == 1 and (argument := _argument(term[0], name))
    }
    if len(response) != 1 or _SYMBOL.fullmatch(response[0]) or len(additions) < len(terms):
        raise ValueError(
            f"The left of {text!r} must be one variable, as in y, log(y) or I(y / n), and then "
            "perhaps | trials(n), | weights(w) or | trials(n) + weights(w)."
        )
    return response[0], additions
