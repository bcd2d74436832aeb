"""The right side of one formula: its columns and its terms, which make a linear predictor."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcjax._core.precision import RoundingRisk
from mcjax.glm._formula.description import coefficient_meanings
from mcjax.glm._formula.design import Design, aliased
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.terms import Formula
from mcjax.glm._formula.parameters import Parameters
from mcjax.glm._formula.terms.design import Context, TermDesign
from mcjax.glm._formula.terms.groups import group_designs
from mcjax.glm._formula.terms.smooths import SmoothDesign
from mcjax.glm._model.predictor import Predictor
from mcjax.glm._scaling import Scaling

_IN_SPAN = 1e-7  # of a column's length, that the others leave; rounding leaves far less


class Side:
    """With cutpoints, the columns are coded as if there were an intercept, which is then dropped.

    Attributes:
        offset: At the rows of the fit; zeros if there is none.
        scaling: That of all the columns, with any such intercept, once `scale` has set it.
    """

    scaling: Scaling

    def __init__(
        self,
        formula: Formula,
        context: Context,
        calls: Sequence[TermDesign] = (),
        has_cutpoints: bool = False,
    ) -> None:
        if has_cutpoints and () not in formula.fixed.terms:
            fixed = formula.fixed._replace(terms=((), *formula.fixed.terms))
            formula = formula._replace(fixed=fixed)
        reader, self._sizes, self._first = context.reader, context.sizes, int(has_cutpoints)
        self.design = design = Design(formula, reader)
        self.calls, self.groups = calls, group_designs(design, context)
        self.terms: list[TermDesign] = [*self.groups, *self.calls]
        offset = design.offset(reader)
        self.offset = np.zeros(len(reader.frame)) if offset is None else offset

        self._features, self._kept = design.matrix(design.fixed, reader), list[list[int]]()
        self._lines = [line for term in self.terms for line in self._add_lines(term, reader)]
        self.names = [*design.fixed.names, *(name for name, _ in self._lines)]

    def _add_lines(self, term: TermDesign, reader: Interpreter) -> list[tuple[str, str]]:
        """The straight lines of a smooth, but for any that the formula has already."""
        columns, kept = term.columns(reader), list[int]()
        for place in reversed(range(columns.shape[1])):  # so a first level is the one to go
            others = [np.ones((len(columns), 1)), self._features, columns[:, kept]]
            if not self._spans(np.hstack(others), columns[:, place]):
                kept.insert(0, place)
        self._features = np.hstack([self._features, columns[:, kept]])
        self._kept.append(kept)
        rest = "" if len(kept) == columns.shape[1] else ", beyond that of the earlier terms"
        return [(term.unpenalised[place][0], term.unpenalised[place][1] + rest) for place in kept]

    def scale(self, level: float, unit: float) -> None:
        """For a predictor that is typically `level`, net of the offset, and varies by `unit`."""
        # With no intercept to take up the level, the other coefficients must reach it.
        width = unit if self.design.fixed.has_intercept else np.hypot(level, unit)
        self.scaling, self._unit = Scaling.of(self._features, level, width, self._sizes), unit

    def declare_coefficients(self, parameters: Parameters, prefix: str, predicted: str) -> None:
        design = self.design
        meanings = zip(design.fixed.names, coefficient_meanings(design, predicted), strict=True)
        if named := [*meanings, *self._lines][self._first :]:
            has_intercept = design.fixed.has_intercept and not self._first
            parameters.add_coefficients(prefix, named, self._own_scaling, has_intercept)

    def declare_terms(self, parameters: Parameters, prefix: str) -> None:
        for term in self.terms:
            term.declare(parameters, prefix, self._unit)

    def predictor(self, reader: Interpreter, prefix: str, groups: str = "own") -> Predictor:
        features = self._features if reader.is_fit else self._new_features(reader)
        standardised = self._own_scaling.standardize(features[:, self._first :])
        terms = tuple(
            term.read(reader, prefix)
            if groups == "own" or not term.shown
            else term.unseen(reader, prefix)
            for term in self.terms
            if groups != "zero" or not term.shown
        )
        return Predictor(prefix, self._own_scaling, standardised, self.design.offset(reader), terms)

    @property
    def risk(self) -> RoundingRisk:
        return self.scaling.rounding_risk(self.names)

    def remarks(self) -> Iterator[str]:
        standardised = np.asarray(self.scaling.standardize(self._features))
        if undetermined := aliased(standardised[self._sizes > 0], tuple(self.names)):
            yield (
                f"The columns {', '.join(undetermined)} are empty or collinear, so only the prior "
                "determines each of their coefficients."
            )
        yield from self.design.remarks
        grouped = {group.grouping.name for group in self.groups}
        for smooth in (term for term in self.calls if isinstance(term, SmoothDesign)):
            name, indicators = smooth.factor or ("", np.empty((0, 0)))
            if name not in grouped and not all(
                self._spans(self._features, x) for x in indicators.T
            ):
                yield (
                    f"As in mgcv, each smooth of {smooth.key} averages zero, so the levels of "
                    f"{name} share one mean. Add the term {name}, unless that is meant."
                )

    @property
    def _own_scaling(self) -> Scaling:
        return self.scaling.without_intercept() if self._first else self.scaling

    def _new_features(self, reader: Interpreter) -> np.ndarray:
        fixed = self.design.matrix(self.design.fixed, reader)
        pairs = zip(self.terms, self._kept, strict=True)
        return np.hstack([fixed, *(term.columns(reader)[:, kept] for term, kept in pairs)])

    def _spans(self, features: np.ndarray, column: np.ndarray) -> bool:
        used = self._sizes > 0
        standardised = np.asarray(Scaling.of(features, 0.0, 1.0).standardize(features))[used]
        left = column[used] - standardised @ np.linalg.lstsq(standardised, column[used])[0]
        return bool(np.linalg.norm(left) <= _IN_SPAN * np.linalg.norm(column[used]))
