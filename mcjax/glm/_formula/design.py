"""The right side of a formula as matrices, for the rows of a fit or new ones."""

import collections
import itertools
import math
from typing import NamedTuple, NoReturn, cast

import numpy as np

from mcjax._core.validation import check_fits_in_memory
from mcjax.glm._formula.factors import coding
from mcjax.glm._formula.factors.coding import Block, Piece
from mcjax.glm._formula.factors.levels import Levels
from mcjax.glm._formula.language import limits
from mcjax.glm._formula.language.expressions import Interpreter, Value
from mcjax.glm._formula.language.terms import Formula, Term, Terms
from mcjax.glm._formula.variables import Boolean, Factor, Numbers, column_name, variable_of

_ALIASED = 1e-10  # of the largest eigenvalue: far above rounding, and below any real information
_COPIES = 6  # of a design matrix at the peak, in floats of the working precision


class Column(NamedTuple):
    name: str
    block: Block
    labels: tuple[str | None, ...]  # one for each of the block's variables


class Columns(NamedTuple):
    """Those of some terms."""

    blocks: tuple[Block, ...]
    each: tuple[Column, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.each)

    @property
    def has_intercept(self) -> bool:
        return self.blocks[0] == Block(())


class Design:
    """What a formula made of the rows of a fit, by which it reads any others.

    Attributes:
        variables: Those that make columns, by their places in the formula's.
        fixed, groups: The columns of the coefficients, and those of each group term.
        remarks: On terms whose meaning may surprise.
    """

    def __init__(self, formula: Formula, reader: Interpreter) -> None:
        self.formula, self.learned, self.remarks = formula, reader.learned, list[str]()
        sides = [formula.fixed, *(term.columns for term in formula.groups)]
        used = sorted({v for side in sides for term in side.terms for v in term})
        values = {v: reader.value(formula.variables[v]) for v in used}
        self.variables = {v: variable_of(formula.variables[v], x) for v, x in values.items()}
        self._factors = {v for v, x in self.variables.items() if not isinstance(x, Numbers)}
        self._booleans = {v for v, x in self.variables.items() if isinstance(x, Boolean)}
        self._num_rows = len(reader.frame)
        if not formula.fixed.terms:
            raise ValueError("The formula has no fixed term. Keep at least the intercept.")
        self._ordinal = {v for v, x in values.items() if _is_implicitly_ordinal(x)}
        self._refuse_ids(reader)
        most = limits.most_columns(self._num_rows)
        fixed = self._blocks(formula.fixed, most, f"{self._num_rows:,} rows")
        most = min(most, limits.MOST_GROUP_COLUMNS)
        # lme4 splits the left of a double bar into single terms, whose factors are all in full.
        groups = [
            self._blocks(term.columns, most, "a group term", is_split=not term.is_correlated)
            for term in formula.groups
        ]
        self.fixed = self._columns(fixed)
        self.groups = list(map(self._columns, groups))

    def offset(self, reader: Interpreter) -> np.ndarray | None:
        offsets = [reader.vector(offset) for offset in self.formula.offsets]
        return np.sum(offsets, axis=0) if offsets else None

    def spelt(self, columns: Columns) -> list:
        """In terms that outlast a change of spelling."""
        nodes = self.formula.variables
        return [[(nodes[v].spelling, v in b.in_full) for v in b.variables] for b in columns.blocks]

    def name(self, term: Term) -> str:
        return ":".join(self.formula.variables[v].name for v in term)

    def _refuse_ids(self, reader: Interpreter) -> None:
        count = self._num_rows if reader.frequencies is None else reader.frequencies.sum()
        for factor in (x for x in self.variables.values() if isinstance(x, Factor)):
            if len(factor.levels) >= max(count, limits.MOST_SINGLE_LEVELS + 1):
                raise ValueError(
                    f"The factor {factor.node} has a level for each of its {len(factor.levels):,} "
                    "rows, as an id has, so nothing is left to learn from. Drop that term."
                )

    def _blocks(self, terms: Terms, most: int, where: str, is_split: bool = False) -> list[Block]:
        pieces = self._pieces_within(terms, most, where)
        wanted = set(pieces) if is_split else coding.kept_by_r(terms, self._factors)
        if omitted := {piece: found for piece, found in pieces.items() if piece not in wanted}:
            piece, term = next(iter(omitted.values()))
            self.remarks.append(
                f"As in R, {self.name(term)} is coded as if the formula had the term "
                f"{self.name(piece)}, so that effect is held at zero and the model depends on the "
                "order of the levels. Add the term, unless that is meant."
            )
            # Only here do contrasts change the span, so only here is R's default for them needed.
            for v in {v for own in wanted for v in own & self._ordinal if own - {v} in omitted}:
                self.variables[v] = cast(Factor, self.variables[v])._replace(contrasts="poly")
        return coding.blocks(terms, self._factors, self._booleans, wanted)

    def _pieces_within(self, terms: Terms, most: int, where: str) -> dict[Piece, tuple[Term, Term]]:
        """Each with the term that has it, unless they come to more than `most` columns."""
        sizes = {v: len(x.labels(in_full=False)) for v, x in self.variables.items()}
        pieces, widths, total = {}, collections.Counter[Term](), 0
        for piece, term in coding.spanned(terms, self._factors):
            pieces[frozenset(piece)], width = (piece, term), math.prod(sizes[v] for v in piece)
            widths[term] += width
            if (total := total + width) > most:
                self._refuse_width(widths.most_common(1)[0][0], most, where)
        request = f"A design of {self._num_rows:,} rows and {total:,} columns"
        check_fits_in_memory(request, _COPIES * self._num_rows * total, "fewer terms or rows")
        return pieces

    def _refuse_width(self, widest: Term, most: int, where: str) -> NoReturn:
        factors = [x for v in widest if isinstance(x := self.variables[v], Factor)]
        advice = "Keep the terms that matter."
        if factors:
            largest = max(factors, key=lambda factor: len(factor.levels))
            advice = (
                f"Its widest term is {limits.shortened(self.name(widest))}, where "
                f"{largest.node} has {len(largest.levels):,} levels. Many levels belong after a "
                f"bar, as in (1 | {largest.node})."
            )
        raise ValueError(
            f"The formula makes more than {most:,} columns, the limit for {where}. {advice}"
        )

    def _columns(self, blocks: list[Block]) -> Columns:
        """In a block, the labels of the first variable change fastest."""
        each = []
        for block in blocks:
            variables = [self.variables[v] for v in block.variables]
            choices = [self.variables[v].labels(v in block.in_full) for v in block.variables]
            for backwards in itertools.product(*choices[::-1]):
                name = ":".join(map(column_name, variables, backwards[::-1]))
                each.append(Column(name or "Intercept", block, backwards[::-1]))
        return Columns(tuple(blocks), tuple(each))

    def matrix(self, columns: Columns, reader: Interpreter) -> np.ndarray:
        used = dict.fromkeys(v for block in columns.blocks for v in block.variables)
        values, frame, parts = {v: self.variables[v].read(reader) for v in used}, reader.frame, []
        for block in columns.blocks:
            product = np.ones((len(frame), 1))
            for v in block.variables:
                own = self.variables[v].columns(values[v], v in block.in_full)
                with np.errstate(all="ignore"):
                    product = (own[:, :, None] * product[:, None]).reshape(len(frame), -1)
            parts.append(product)
            for row in np.flatnonzero(~np.isfinite(product).all(axis=1))[:1]:
                raise ValueError(
                    f"{self.name(block.variables)} overflows at {frame.locate(int(row))} of "
                    f"{frame.name}. Change the units of its columns."
                )
        return np.hstack(parts)


def _is_implicitly_ordinal(value: Value) -> bool:
    return isinstance(value, Levels) and value.is_ordinal and value.contrasts is None


def aliased(standardised: np.ndarray, names: tuple[str, ...]) -> list[str]:
    """The columns in some combination that is zero at every row."""
    sizes, axes = np.linalg.eigh(standardised.T @ standardised)
    shares = (axes[:, sizes <= _ALIASED * sizes.max()] ** 2).sum(axis=1)
    return [name for name, share in zip(names, shares, strict=True) if share > _ALIASED**0.5]
