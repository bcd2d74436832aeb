"""A formula expanded into its response, terms, offsets and group terms, as by R's `terms`."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, NoReturn, TypeAlias

from mcjax.glm._formula.language.limits import MOST_COLUMNS, MOST_PRODUCTS, shortened
from mcjax.glm._formula.language.syntax import (
    Brackets,
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Signed,
    parse,
)

Term: TypeAlias = tuple[int, ...]  # the places of its variables in `Formula.variables`
_TermSet: TypeAlias = dict[frozenset[int], Term]  # a:b is b:a, and is named as it first came
_ADDITIONS = ("trials", "weights", "se", "cens", "trunc")


class Terms(NamedTuple):
    """Those of the fixed part, or of the left of one bar."""

    terms: tuple[Term, ...]  # in order of degree; the intercept is the empty one
    mentioned: tuple[int, ...]  # the variables, in the order in which they were written


class GroupTerm(NamedTuple):
    """(columns | grouping)."""

    columns: Terms
    grouping: Term
    is_correlated: bool


class Formula(NamedTuple):
    text: str
    response: Node
    additions: dict[str, Call]  # those after the response's bar, by function
    fixed: Terms
    offsets: tuple[Node, ...]
    groups: tuple[GroupTerm, ...]
    calls: tuple[Call, ...]  # of the terms that have effects of another kind, such as s(x)
    variables: tuple[Node, ...]  # each a column's name or a call


def expand(text: object, term_functions: Collection[str] = ()) -> Formula:
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x + (1 | g)', not {text!r}.")
    match parse(text):
        case Chain(("~",), (left, right)):
            response, additions = _response(left)
        case _:
            raise ValueError(
                f"formula must have a response, one ~ and terms, unlike {shortened(text)!r}."
            )
    expander = _Expander(term_functions)
    fixed, variables = expander.terms(right, is_fixed=True), expander.variables
    if (expander.places.get(response.spelling),) in fixed.terms:
        raise ValueError(f"The response {response} is also a term of the formula. Drop that term.")
    offsets, groups = tuple(expander.offsets.values()), tuple(expander.group_terms())
    calls = tuple(expander.calls.values())
    return Formula(text, response, additions, fixed, offsets, groups, calls, tuple(variables))


def _response(left: Node) -> tuple[Node, dict[str, Call]]:
    response, added = left, tuple[Node, ...]()
    if isinstance(left, Chain) and left.operators == ("|",):
        response, rest = left.operands
        is_sum = isinstance(rest, Chain) and set(rest.operators) == {"+"}
        added = rest.operands if isinstance(rest, Chain) and is_sum else (rest,)
    additions = {x.function: x for x in added if isinstance(x, Call) and x.function in _ADDITIONS}
    if not isinstance(response, Name | Call) or len(additions) < len(added):
        raise ValueError(
            f"The left of the formula, {left}, must be one variable, as in y, log(y) or I(y / n), "
            "and then perhaps a bar and a sum of any of trials(n), weights(w), se(s), cens(c) and "
            "trunc(lower=a, upper=b)."
        )
    return response, additions


def _has_one_argument(call: Call) -> bool:
    return len(call.arguments) == 1 and not call.options


class _Expander:
    """Wilkinson and Rogers's algebra. As in R, 0 and 1 are no terms, but switch the intercept."""

    def __init__(self, term_functions: Collection[str]) -> None:
        self._term_functions = term_functions
        self.calls: dict[str, Call] = {}
        self.variables: list[Node] = []
        self.places: dict[str, int] = {}  # by spelling
        self.offsets: dict[str, Node] = {}
        self._bars: list[Chain] = []
        self._mentioned: list[int] = []
        self._switches: list[bool] = []  # of the intercept; the last one holds
        self._num_products = 0

    def terms(self, node: Node, *, is_fixed: bool = False) -> Terms:
        self._mentioned, self._switches = [], []
        terms = sorted(self._expand(node, True, is_fixed).values(), key=len)
        has_intercept = self._switches[-1] if self._switches else True
        return Terms(((), *terms) if has_intercept else (*terms,), (*self._mentioned,))

    def group_terms(self) -> Iterator[GroupTerm]:
        for bar in self._bars:
            columns, groupings = map(self.terms, bar.operands)
            if self._switches or not columns.terms or groupings.terms == ((),):
                raise ValueError(
                    f"The group term ({bar}) must have terms on the left of its bar, and only "
                    "groupings on the right, as in (1 + x | g)."
                )
            for grouping in groupings.terms[1:]:
                yield GroupTerm(columns, grouping, bar.operators == ("|",))

    def _expand(self, node: Node, is_added: bool, stands_alone: bool = False) -> _TermSet:
        """`stands_alone` says that only sums and brackets lie between `node` and the tilde."""
        match node:
            case Brackets(Chain(("|" | "||",)) as bar) if stands_alone:
                self._bars.append(bar)
            case Call("offset") if stands_alone and _has_one_argument(node):
                self.offsets.setdefault(node.spelling, node.arguments[0])
            case Call(function) if function in self._term_functions:
                if not stands_alone:
                    raise ValueError(
                        f"In the formula, {node} is out of place. Add it as a term of its own. A "
                        "smooth for each level of a factor is written s(x, by=g)."
                    )
                self.calls.setdefault(node.spelling, node)
            case Call("offset") | Chain(("|" | "||", *_)):
                raise ValueError(
                    f"In the formula, {node} is out of place. Add each offset(x) and each "
                    "(terms | group) as a term of its own."
                )
            case Name() | Call():
                return self._variable(node)
            case Constant(0 | 1 as value):
                self._switches.append(bool(value) == is_added)
            case Brackets(inner) | Signed("+", inner):
                return self._expand(inner, is_added, stands_alone)
            case Signed("-", operand):
                self._expand(operand, not is_added)
            case Chain(("+" | "-", *_)):
                return self._sum(node, is_added, stands_alone)
            case Chain(("^",), (base, exponent)):
                return self._power(base, exponent, is_added)
            case Chain((":" | "*" | "/" | "%in%", *_)):
                return self._interactions(node, is_added)
            case _:
                raise ValueError(
                    f"In a formula, {node} is no term. The only numbers are 0 and 1, for the "
                    "intercept. Put arithmetic and comparisons in I(...)."
                )
        return {}

    def _variable(self, node: Node) -> _TermSet:
        place = self.places.setdefault(node.spelling, len(self.variables))
        if place == len(self.variables):
            self.variables.append(node)
        self._mentioned.append(place)
        return {frozenset([place]): (place,)}

    def _sum(self, chain: Chain, is_added: bool, stands_alone: bool) -> _TermSet:
        terms: _TermSet = {}
        for sign, operand in zip(("+", *chain.operators), chain.operands, strict=True):
            if sign == "+":
                _extend(terms, self._expand(operand, is_added, stands_alone).values(), chain)
            else:
                for removed in self._expand(operand, not is_added):
                    terms.pop(removed, None)
        return terms

    def _interactions(self, chain: Chain, is_added: bool) -> _TermSet:
        terms = self._expand(chain.operands[0], is_added)
        for operator, operand in zip(chain.operators, chain.operands[1:], strict=True):
            left, right = list(terms.values()), list(self._expand(operand, is_added).values())
            if not left or (not right and operator in (":", "%in%")):
                _refuse_empty_side(chain)
            if operator == "*":
                _extend(terms, [*right, *self._products(left, right, chain)], chain)
            elif operator == "/":
                _extend(terms, self._products([_joined(left)], right, chain), chain)
            else:
                inner = right if operator == ":" else [_joined(right)]
                terms = _extend({}, self._products(left, inner, chain), chain)
        return terms

    def _power(self, base: Node, exponent: Node, is_added: bool) -> _TermSet:
        if not isinstance(base, Brackets):
            raise ValueError(
                f"In a formula, a power of {base} means its interactions with itself. For "
                f"arithmetic write I({base}**2), or poly({base}, 2)."
            )
        power = exponent.value if isinstance(exponent, Constant) else None
        if not isinstance(power, int) or power < 1:
            raise ValueError(f"The power of {base} must be a whole number above 0, not {exponent}.")
        terms = factors = self._expand(base, is_added)
        # No interaction is a product of more terms than there are, or than it has variables.
        for _ in range(min(power, len(factors), len(_joined(factors.values()))) - 1):
            terms = _extend({}, self._products([*factors.values()], [*terms.values()], base), base)
        return terms

    def _products(self, left: list[Term], right: list[Term], node: Node) -> Iterator[Term]:
        self._num_products += len(left) * len(right)
        if self._num_products > MOST_PRODUCTS:
            raise ValueError(
                f"Expanding {node} takes more than the limit of {MOST_PRODUCTS:,} products of "
                "terms. Keep the interactions that matter."
            )
        return map(_joined, itertools.product(left, right))


def _joined(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(itertools.chain.from_iterable(terms)))


def _extend(terms: _TermSet, others: Iterable[Term], node: Node) -> _TermSet:
    for term in others:
        terms.setdefault(frozenset(term), term)
        if len(terms) > MOST_COLUMNS:
            raise ValueError(
                f"{node} has more than the limit of {MOST_COLUMNS:,} terms. Keep those that matter."
            )
    return terms


def _refuse_empty_side(chain: Chain) -> NoReturn:
    raise ValueError(
        f"In the formula, one side of {chain} has no variable, so there is nothing to interact "
        "with. Add a 0 or a 1 as a term of its own, and put arithmetic in I(...)."
    )
