"""A model as its formulas specify it, put together from their parts."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mcjax._core import tables
from mcjax._core.precision import RoundingRisk
from mcjax.glm._families.family import KINDS, BuiltIn, Family
from mcjax.glm._fingerprint import fingerprint
from mcjax.glm._formula import additions
from mcjax.glm._formula.columns import Frame
from mcjax.glm._formula.description import describe
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.syntax import Name, names_in
from mcjax.glm._formula.language.terms import Formula, expand
from mcjax.glm._formula.parameters import Parameters
from mcjax.glm._formula.reading import reading_of
from mcjax.glm._formula.responses import read_responses
from mcjax.glm._formula.side import Side
from mcjax.glm._formula.terms import CALLS
from mcjax.glm._formula.terms.design import Context
from mcjax.glm._formula.terms.structures import Structures
from mcjax.glm._formula.user_priors import read_prior
from mcjax.glm._model.density import Data, Rows
from mcjax.glm._model.likelihood import Likelihood
from mcjax.glm._model.regression import Needs
from mcjax.glm._priors import Prior


class Specification:
    """All that a model knows besides its arrays.

    Attributes:
        main, others: The right side of the response's formula, and of each other parameter's.
        prefixes: Those of the response's predictors. A categorical one has several.
        formulas, family, priors, structures, table: What would build it again.
        inputs, factors: The columns that it predicts from, and those of them that have levels.
        times: Those that must be whole numbers.
    """

    def __init__(
        self, formulas: Any, reader: Interpreter, family: Family, priors: Any, structures: Any
    ) -> None:
        self.formulas, self.family = _as_list(formulas), family
        self._formula, *others = (expand(text, CALLS) for text in self.formulas)
        self._weights = reader.frequencies = additions.read_weights(self._formula, reader)
        self.responses = responses = read_responses(family, self._formula, reader)
        likelihood, self.parameters = responses.likelihood, Parameters(priors)
        self.counts = np.ones(len(reader.frame)) if self._weights is None else self._weights
        sizes = self.counts * np.asarray(likelihood.known.get("trials", 1.0))
        context = Context(reader, Structures(structures), sizes)
        formulas = {"": self._formula} | dict(_by_parameter(others, likelihood))
        # These come first, since a group term takes any structure that none of them has claimed.
        calls = {
            name: [CALLS[call.function](call, context) for call in formula.calls]
            for name, formula in formulas.items()
        }
        self.main = Side(self._formula, context, calls[""], has_cutpoints=family._reads == "ranks")
        self.others = {name: Side(formulas[name], context, calls[name]) for name in calls if name}
        context.structures.require_all_used()
        self._refuse_row_effects()

        self.prefixes = [""]
        if family._reads == "levels":
            self.prefixes = [f"{level.label}~" for level in (responses.levels or ())[1:]]
        self._declare(*responses.typical(self.main.offset, sizes))
        self.parameters.require_all_used()
        remarks = [
            *self._remarks_on_responses(),
            *(remark for side in self._sides for remark in side.remarks()),
            *reader.remarks,
            *self.parameters.remarks,
        ]
        self.remarks = tuple(dict.fromkeys(remarks))
        designs = [side.design for side in self._sides]
        notes = (*self._censoring(), *self.remarks)
        self.text = describe(designs, self._facts(family), self.parameters, notes)

        frame = reader.frame
        self.priors, self.structures = dict(priors or {}), context.structures.kept
        self.row_labels = tables.row_labels(frame.source)
        self.table = {label: frame.kept(label) for label in frame.used}
        added = [call for name, call in self._formula.additions.items() if name in ("trunc", "se")]
        nodes = [
            *added,
            *(x for own in formulas.values() for x in (*own.variables, *own.offsets, *own.calls)),
        ]
        named = {name for node in nodes for name in names_in(node)}
        self.inputs = [label for label in frame.used if label in named]
        self.factors = [label for label in self.inputs if frame.is_factor(label)]
        self.times = {name for own in calls.values() for term in own for name in term.whole_numbers}

    def data(self, reader: Interpreter) -> Data:
        likelihood, responses = self.responses.likelihood, self.responses
        rows, how = self._rows(likelihood, reader), reading_of(self.main, self.others, responses)
        _require_pointwise(rows, self.parameters.init)
        checksums = fingerprint(
            responses.values, reader.frame.source, likelihood, self._weights, how
        )
        return Data(rows, self._weights, self.parameters.priors, checksums)

    def new_rows(self, reader: Interpreter, needs: Needs) -> Rows:
        family, fitted = self.responses.likelihood.family, self.responses.likelihood
        truncation = None
        if needs.truncation:
            truncation = additions.new_truncation(family, self._formula, reader)
        known = dict.fromkeys(fitted.known, np.ones(()))
        if needs.known or truncation is not None:
            known = additions.read_known(family, self._formula, reader)
        return self._rows(Likelihood(family, None, None, known, truncation), reader, needs.groups)

    def under(self, groups: str) -> "Specification":
        """Under "zero" or "average", a grouping or a time may be a plain number in other terms."""
        if groups not in ("zero", "average"):
            return self
        frame, other = self._read_under(groups), copy.copy(self)
        other.factors = [c for c in self.factors if c not in frame.used or frame.is_factor(c)]
        other.times = set()
        return other

    def read_without_groups(self, groups: str) -> list[str]:
        """The columns that still matter."""
        return self._read_under(groups).used

    def _read_under(self, groups: str) -> Frame:
        reader = Interpreter(Frame("data", self.table), self.main.design.learned)
        self.new_rows(reader, Needs(truncation=True, groups=groups))
        return reader.frame

    def require_outside_groups(self, columns: list[str | None], groups: str) -> None:
        for column in {*columns} - {None, *self.read_without_groups(groups)}:
            raise ValueError(
                f"{column!r} bears only on effects that groups={groups!r} leaves out, so nothing "
                'would change with it. Use groups="own".'
            )

    @property
    def risk(self) -> RoundingRisk:
        risks = zip(*(side.risk for side in self._sides), strict=True)
        return RoundingRisk(*(sum(parts, ()) for parts in risks))

    @property
    def prefixed(self) -> list[tuple[str, Side]]:
        """Every predictor."""
        own = [(prefix, self.main) for prefix in self.prefixes]
        return own + [(f"{name}~", side) for name, side in self.others.items()]

    @property
    def _sides(self) -> list[Side]:
        return [self.main, *self.others.values()]

    def _rows(self, likelihood: Likelihood, reader: Interpreter, groups: str = "own") -> Rows:
        own = tuple(self.main.predictor(reader, prefix, groups) for prefix in self.prefixes)
        others = {
            name: side.predictor(reader, f"{name}~", groups) for name, side in self.others.items()
        }
        return Rows(likelihood, own if self.prefixes[0] else own[0], others)

    def _declare(self, level: float, unit: float, spread: float) -> None:
        parameters, (likelihood, _, _, levels) = self.parameters, self.responses
        family, response = likelihood.family, self.responses.name
        self.main.scale(level, unit)
        for place, prefix in enumerate(self.prefixes, 1):
            subject = family._subject.format(response)
            if prefix and levels:
                subject = f"{response} being {levels[place].label} and not {levels[0].label}"
            self.main.declare_coefficients(parameters, prefix, family.link.phrase.format(subject))
        if family._reads == "ranks":
            self._declare_cutpoints()
        for name in (name for name in family.parameters if name not in likelihood.known):
            kind, default = family.parameters[name], family.default_prior(name, spread)
            if not isinstance(default, Prior):
                default = read_prior(name, default, KINDS[kind].constraint, 0.0)
            if (side := self.others.get(name)) is None:
                meaning = family.meanings.get(name, f"A parameter of {family.name}")
                parameters.add(name, {name: meaning.replace("{}", response)}, kind, default)
                continue
            link = KINDS[kind].link
            typical = link.apply(default.start) - np.average(side.offset, weights=self.counts)
            side.scale(float(typical), spread if kind == "real" else 1.0)
            side.declare_coefficients(parameters, f"{name}~", link.phrase.format(name))
        for prefix, side in self.prefixed:
            side.declare_terms(parameters, prefix)

    def _declare_cutpoints(self) -> None:
        likelihood = self.responses.likelihood
        labels = [x.label for x in self.responses.levels or ()]
        link, places = likelihood.family.link, np.asarray(likelihood.observed, int)
        totals = np.cumsum(np.bincount(places, self.counts) + 0.5)
        names = [f"cutpoints[{a}|{b}]" for a, b in itertools.pairwise(labels)]
        meaning = link.phrase.format(f"{self.responses.name} being at most each level")
        meaning = f"{meaning.removeprefix('the ')}, where every column is zero"
        start = np.asarray(link.apply(totals[:-1] / totals[-1]))
        self.parameters.add_cutpoints(
            names, meaning[0].upper() + meaning[1:], start, self.main.scaling
        )

    def _refuse_row_effects(self) -> None:
        likelihood = self.responses.likelihood
        if not likelihood.family._hides_row_effects or "noise" in likelihood.known:
            return
        for group in self.main.groups:
            if group.known is None and len(group.grouping.levels) >= self.counts.sum():
                raise ValueError(
                    f"The grouping {group.grouping.name} has one row for each level, so its "
                    "effects cannot be told from the noise. Drop its term, or give known standard "
                    "errors with | se(...)."
                )

    def _facts(self, family: Family) -> str:
        sizes = [f"{len(self.counts):,} rows"]
        shown = (term.shown for side in self._sides for term in side.terms if term.shown)
        sizes += dict.fromkeys(f"{len(own.labels):,} levels of {own.grouping}" for own in shown)
        return f"Family {family.name}, with the {family.link.name} link. {'; '.join(sizes)}."

    def _remarks_on_responses(self) -> Iterator[str]:
        (_, _, success, levels), name = self.responses, self.responses.name
        if success is not None:
            yield f"The probability modelled is that {name} is {success.label!r}."
        if levels is not None and not self.prefixes[0]:
            yield f"The levels of {name} are {' < '.join(level.label for level in levels)}."

    def _censoring(self) -> Iterator[str]:
        """No remark, since a program is compiled for its remarks, and these counts vary."""
        if (ranges := self.responses.likelihood.censoring) is not None:
            kinds = {
                "at least as recorded": ranges.has_low & ~ranges.has_high,
                "at most as recorded": ranges.has_high & ~ranges.has_low,
                "within bounds": ranges.has_low & ranges.has_high,
            }
            parts = [f"{self.counts @ x:,.0f} {kind}" for kind, x in kinds.items() if x.any()]
            yield f"Some values of {self.responses.name} are censored: {', '.join(parts)}."


def _as_list(formulas: Any) -> list[Any]:
    return list(formulas) if isinstance(formulas, list | tuple) and formulas else [formulas]


def _by_parameter(formulas: list[Formula], likelihood: Likelihood) -> list[tuple[str, Formula]]:
    family, found = likelihood.family, dict[str, Formula]()
    free = [name for name in family.parameters if name not in likelihood.known]
    for formula in formulas:
        name = formula.response.label if isinstance(formula.response, Name) else ""
        if name not in free or formula.additions or name in found:
            choices = f"each of {', '.join(free)} once" if free else "none"
            raise ValueError(
                f"formula has {formula.text!r}, but after the response's it takes only formulas "
                f"for other parameters, such as 'noise ~ x'. This {family.name} model allows "
                f"{choices}."
            )
        found[name] = formula
    return [(name, found[name]) for name in free if name in found]


def _require_pointwise(rows: Rows, draw: dict[str, np.ndarray]) -> None:
    """A user's family may add its terms up, which nothing else would notice."""
    family = rows.likelihood.family
    if isinstance(family, BuiltIn):
        return
    terms = jax.eval_shape(lambda own, x: own.likelihood.pointwise(*own.arguments(x)), rows, draw)
    if (shape := getattr(terms, "shape", None)) != (len(rows),):
        raise ValueError(
            f"{family.name}.log_likelihood must return a term for each of the {len(rows):,} rows, "
            f"not shape {shape}. Do not add the terms up."
        )
