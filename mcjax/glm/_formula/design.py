"""The right side of a formula as matrices and integer codes, for the rows of a fit or new ones."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mcjax.glm._formula.columns import Levels
from mcjax.glm._formula.expressions import Interpreter, Value
from mcjax.glm._formula.syntax import Formula

_PLACEHOLDER = re.compile(r"(v\d+)(?:\[(?:T\.)?(\d+)\])?")
_ALIASED = 1e-10  # of the largest eigenvalue: far above rounding, and below any real information


class Columns(NamedTuple):
    """How to make the columns of some terms."""

    spec: Any  # formulaic's
    names: tuple[str, ...]


class Grouping(NamedTuple):
    """A term with effects for each level of a grouping."""

    name: str
    placeholders: tuple[str, ...]  # of the variables whose tuples are the levels
    levels: tuple[tuple[str, ...], ...]
    columns: Columns
    is_correlated: bool

    @property
    def labels(self) -> list[str]:
        return [":".join(level) for level in self.levels]


class GroupRows(NamedTuple):
    codes: np.ndarray  # (rows,); −1 for a level that the fit did not see
    columns: np.ndarray  # (rows, k)


class Rows(NamedTuple):
    features: np.ndarray  # (rows, p)
    offset: np.ndarray  # (rows,)
    groups: tuple[GroupRows, ...]


class Design:
    """What a formula made of the rows of a fit, by which it reads any others."""

    def __init__(self, formula: Formula, reader: Interpreter) -> None:
        self.formula, self.states = formula, reader.states
        sides = [formula.fixed, *(term.columns for term in formula.groups)]
        used = {
            str(factor) for side in sides for term in self._terms(side) for factor in term.factors
        }
        values = {v: reader.value(formula.variables[v]) for v in formula.variables if v in used}
        self._labels = {v: x.labels if isinstance(x, Levels) else None for v, x in values.items()}
        self.fixed = self._columns(formula.fixed, values, len(reader.frame))
        if not self.fixed.names:
            raise ValueError(f"{formula.text!r} has no fixed term. Keep at least the intercept.")
        self.groupings = tuple(self._groupings(reader, values))

    def rows(self, reader: Interpreter) -> Rows:
        values = {v: self._as_fitted(reader, v) for v in self._labels}
        offsets = [reader.vector(offset) for offset in self.formula.offsets]
        tuples = [self._tuples(reader, g.placeholders) for g in self.groupings]
        count, groups = len(reader.frame), []
        for grouping, (codes, levels) in zip(self.groupings, tuples, strict=True):
            places = {level: place for place, level in enumerate(grouping.levels)}
            codes = np.array([places.get(level, -1) for level in levels], np.int32)[codes]
            groups.append(GroupRows(codes, _matrix(grouping.columns.spec, values, count)[0]))
        features = _matrix(self.fixed.spec, values, count)[0]
        return Rows(features, sum(offsets, np.zeros(count)), tuple(groups))

    def _groupings(self, reader: Interpreter, values: dict[str, Value]) -> Iterator[Grouping]:
        seen = set()
        for term in self.formula.groups:
            columns = self._columns(term.columns, values, len(reader.frame))
            factors = [tuple(map(str, t.factors)) for t in self._terms(f"0 + {term.groupings}")]
            if not columns.names or not factors or ("1",) in factors:
                raise ValueError(f"A group term of {self.formula.text!r} is empty on one side.")
            for placeholders in factors:
                name = ":".join(self._name(v) for v in placeholders)
                levels = self._tuples(reader, placeholders)[1]
                if len(levels) < 2:
                    raise ValueError(
                        f"The grouping {name} has only the level {':'.join(levels[0])!r}, so "
                        "nothing can be learned of how groups vary. Drop its term."
                    )
                for effect in ((frozenset(placeholders), column) for column in columns.names):
                    if effect in seen:
                        raise ValueError(
                            f"Two terms give {name} an effect of {effect[1]}. To leave the "
                            f"intercept out of one, write (0 + x | {name})."
                        )
                    seen.add(effect)
                yield Grouping(name, placeholders, levels, columns, term.is_correlated)

    def _tuples(
        self, reader: Interpreter, placeholders: tuple[str, ...]
    ) -> tuple[np.ndarray, tuple[tuple[str, ...], ...]]:
        """Each row's code, and the tuples of labels that occur."""
        parts = [reader.levels(self.formula.variables[v]) for v in placeholders]
        codes = np.zeros(len(parts[0].codes), np.int64)
        for part in parts:
            _, firsts, codes = np.unique(
                codes * len(part.labels) + part.codes, return_index=True, return_inverse=True
            )
        return codes, tuple(tuple(part.at(row) for part in parts) for row in firsts)

    def _as_fitted(self, reader: Interpreter, placeholder: str) -> Value:
        text, labels = self.formula.variables[placeholder], self._labels[placeholder]
        if labels is None:
            return reader.numbers(text)
        given = reader.levels(text)
        if (unseen := np.flatnonzero((levels := given.recoded(labels)).codes < 0)).size:
            raise ValueError(
                f"{reader.frame.name} has {given.at(unseen[0])!r} at "
                f"{reader.frame.locate(int(unseen[0]))}, column {text!r}, but the fit knows only "
                f"the levels {', '.join(map(repr, labels[:20]))}."
            )
        return levels

    def _terms(self, side: str) -> Any:
        try:
            import formulaic
        except ImportError as error:
            raise ImportError(
                'Formulas need formulaic. In a clone of mcjax, run: pip install ".[glm]"'
            ) from error
        try:
            return formulaic.Formula(side)
        except formulaic.errors.FormulaicError:
            written = re.sub(r"v\d+", lambda v: self.formula.variables[v.group()], side)
            raise ValueError(f"formula has terms that cannot be read: {written}") from None

    def _columns(self, side: str, values: dict[str, Value], count: int) -> Columns:
        def named(match: re.Match) -> str:
            placeholder, number = match.groups()
            if number is None:
                return self._name(placeholder)
            labels = self._labels[placeholder]
            return (
                f"{self._name(placeholder)}[{labels[int(number)] if labels else int(number) + 1}]"
            )

        spec = _matrix(self._terms(side), values, count)[1]
        return Columns(spec, tuple(_PLACEHOLDER.sub(named, name) for name in spec.column_names))

    def _name(self, placeholder: str) -> str:
        return self.formula.variables[placeholder].replace("`", "")


def _matrix(spec: Any, values: dict[str, Value], count: int) -> tuple[np.ndarray, Any]:
    """From terms, or from the spec that an earlier call returned."""
    import formulaic
    import pandas

    frame, bases = pandas.DataFrame(index=range(count)), {}
    for placeholder, value in values.items():
        if isinstance(value, Levels):
            frame[placeholder] = pandas.Categorical.from_codes(
                value.codes, range(len(value.labels))
            )
        elif value.ndim == 1:
            frame[placeholder] = value
        else:
            bases[placeholder] = dict(enumerate(value.T))
    matrix = formulaic.model_matrix(spec, frame, context=bases, output="numpy", na_action="raise")
    return np.asarray(matrix, np.float64), matrix.model_spec


def aliased(standardised: np.ndarray, names: tuple[str, ...]) -> list[str]:
    """The columns in some combination that is zero at every row."""
    sizes, axes = np.linalg.eigh(standardised.T @ standardised)
    shares = (axes[:, sizes <= _ALIASED * sizes.max()] ** 2).sum(axis=1)
    return [name for name, share in zip(names, shares, strict=True) if share > _ALIASED**0.5]
