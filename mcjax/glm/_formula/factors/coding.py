"""Which columns each term has.

Write a *piece* for a product of numeric variables and of factors' contrasts. The term x:a:b spans
the pieces x, x·a, x·b and x·a·b. R gives a factor contrasts, and so drops the pieces without it, if
the rest of the term lies within an earlier term. The pieces that R keeps are its model. Here each
goes to the first term that spans it, so that no column is redundant by construction. A term's
pieces are then joined into blocks: x and x·a make one slope for each level of a.
"""

import itertools
from collections.abc import Iterator, Set
from typing import NamedTuple, TypeAlias

from mcjax.glm._formula.language.terms import Term, Terms

Piece: TypeAlias = frozenset[int]


class Block(NamedTuple):
    """The products of some variables' columns. The intercept has no variable."""

    variables: Term
    in_full: frozenset[int] = frozenset()  # the factors with a column for every level


def spanned(terms: Terms, factors: Set[int]) -> Iterator[tuple[Term, Term]]:
    """Every piece once, with the first term that has it."""
    seen = set[Piece]()
    for term in terms.terms:
        for piece in _pieces(term, factors):
            if frozenset(piece) not in seen:
                seen.add(frozenset(piece))
                yield piece, term


def kept_by_r(terms: Terms, factors: Set[int]) -> set[Piece]:
    """The rule of `model.matrix`."""
    kept, earlier = set[Piece](), set[Piece]()
    lacks_intercept = () not in terms.terms
    for term in terms.terms:
        whole = frozenset(term)
        contrasted = {v for v in whole & factors if _is_within(whole - {v}, earlier)}
        if lacks_intercept and whole & factors:  # the first factor is in full, to stand in for it
            contrasted.discard(min(whole & factors, key=terms.mentioned.index))
            lacks_intercept = False
        kept.update(map(frozenset, _pieces(term, factors - contrasted)))
        earlier.add(whole)
    return kept


def blocks(terms: Terms, factors: Set[int], booleans: Set[int], wanted: Set[Piece]) -> list[Block]:
    """Columns that span the `wanted` pieces. Booleans stay single columns if that is enough."""
    if wanted <= {frozenset(piece) for piece, _ in spanned(terms, factors - booleans)}:
        factors = factors - booleans
    by_term: dict[Term, list[Term]] = {}
    for piece, term in spanned(terms, factors):
        if frozenset(piece) in wanted:
            by_term.setdefault(term, []).append(piece)
    return [block for pieces in by_term.values() for block in _joined(pieces, factors)]


def _is_within(margin: Piece, terms: set[Piece]) -> bool:
    return not margin or margin in terms or any(margin < term for term in terms)


def _pieces(term: Term, optional: Set[int]) -> Iterator[Term]:
    choices = [((v,), ()) if v in optional else ((v,),) for v in term]
    return (sum(chosen, ()) for chosen in itertools.product(*choices))


def _joined(pieces: list[Term], factors: Set[int]) -> list[Block]:
    """A block that has a factor's contrasts takes in the same block without that factor."""
    ages: dict[Block, int] = {}
    for age, piece in enumerate(sorted(pieces, key=len)):
        block = Block(piece)
        while partners := [
            (ages[lesser], factor, lesser)
            for factor in piece
            if factor in factors and factor not in block.in_full
            if (lesser := Block(tuple(v for v in piece if v != factor), block.in_full)) in ages
        ]:
            _, factor, lesser = min(partners)
            del ages[lesser]
            block = Block(piece, block.in_full | {factor})
        ages[block] = age
    return list(ages)
