"""The parameters of a formula's model: their names, meanings, starts and priors."""

import difflib
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcjax._core import constraints
from mcjax._core.space import told_apart
from mcjax.glm import _priors as priors
from mcjax.glm._families.family import KINDS
from mcjax.glm._formula.user_priors import read_prior
from mcjax.glm._model.correlations import LKJ, Correlations
from mcjax.glm._priors import PRIOR_SCALE, OnCutpoints, OnEntry, OnLeaf, Prior
from mcjax.glm._scaling import Scaling

LKJ_SHAPE = 2.0  # the least that keeps correlations of a few groups away from ±1
AVERAGE_ROW = "Intercept at the average row"  # the name under which `priors` takes it
_CUTPOINT_SCALE = 2 * PRIOR_SCALE  # the outer ones mark rare levels, and lie beyond an intercept
_OFF_CENTRE = 1e-6  # in sds; a column that was centred has a mean of far less
_RANGES = {name: kind.constraint for name, kind in KINDS.items()} | {
    "correlation": constraints.Interval(-1.0, 1.0)
}


class Parameters:
    """The leaves of a draw, added one by one with their default priors or the user's.

    Attributes:
        names: Those of each leaf's entries.
        meanings, described: A line on each parameter and on its prior, by name.
        remarks: On what may not do what was meant.
    """

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(
                "priors must be a dict from names to distributions, as in "
                f"{{'dose': Normal(0, 1)}}, not {given!r}."
            )
        self._given, self._known = dict(given or {}), list[str]()
        self.init: dict[str, np.ndarray] = {}
        self.constraints: dict[str, constraints.Constraint] = {}
        self.latent: list[str] = []
        self.names: dict[str, list[str]] = {}
        self.meanings: dict[str, str] = {}
        self.described: dict[str, str] = {}
        self.remarks: list[str] = []
        self._defaults: dict[str, OnLeaf] = {}
        self._others: dict[tuple[str, int], OnEntry | OnLeaf | OnCutpoints] = {}

    @property
    def priors(self) -> tuple[OnLeaf | OnEntry | OnCutpoints, ...]:
        return *self._defaults.values(), *self._others.values()

    @property
    def default_scales(self) -> tuple[tuple[int, int, str], ...]:
        """For each scale that has a default exponential: its place in `priors`, entry and name."""
        return tuple(
            (place, entry, name)
            for place, (leaf, prior) in enumerate(self._defaults.items())
            if isinstance(prior.density, priors.Exponential)
            for entry, name in enumerate(self.names[leaf])
            if (leaf, entry) not in self._others
        )

    @property
    def leading(self) -> tuple[str, ...]:
        """The leaves that people report, in the order in which the model prints them."""
        return tuple(leaf for leaf in self.init if leaf not in self.latent)

    def has_default(self, leaf: str) -> bool:
        return leaf in self._defaults

    def add(self, leaf: str, meanings: Mapping[str, str], kind: str, default: Prior) -> None:
        self._add(leaf, list(meanings.items()), _RANGES[kind], _RANGES[kind], default)

    def add_coefficients(
        self,
        prefix: str,
        meanings: Sequence[tuple[str, str]],
        scaling: Scaling,
        has_intercept: bool,
    ) -> None:
        texts = [
            f"Normal({scaling.level + 0.0:.4g}, {sd:.4g}) at the average row"
            if is_intercept
            else f"Normal(0, {sd:.4g})"
            for sd, is_intercept in zip(
                PRIOR_SCALE * scaling.unit / scaling.spreads, scaling.intercept, strict=True
            )
        ]
        start = np.array(scaling.constrain(np.zeros(len(meanings)))[0])
        default = Prior(priors.Standardised(scaling), start, texts)
        named = [(prefix + name, meaning) for name, meaning in meanings]
        self._add(f"{prefix}coefficients", named, scaling, constraints.real, default)
        if has_intercept:
            self._place_intercept_prior(prefix, scaling)

    def _place_intercept_prior(self, prefix: str, scaling: Scaling) -> None:
        """One for the coefficient applies where every column is zero, unlike the default."""
        leaf, name, at_average = f"{prefix}coefficients", f"{prefix}Intercept", prefix + AVERAGE_ROW
        self._known.append(at_average)
        if (given := self._given.get(at_average)) is not None:
            if self._given.get(name) is not None:
                raise ValueError(f"priors has both {name!r} and {at_average!r}. Keep one.")
            prior = read_prior(at_average, given, constraints.real, float(scaling.level))
            row, start = np.append(1.0, scaling.centres[1:]), self.init[leaf]
            start[0] = prior.start - start[1:] @ row[1:]
            self._replace(OnEntry(leaf, 0, prior.density, row))
            self.described[name] = f"{prior.texts[0]} at the average row"
        elif (leaf, 0) in self._others:
            self.described[name] += " where every column is zero"
            if np.abs(scaling.centres / scaling.spreads).max() > _OFF_CENTRE:
                self.remarks.append(
                    f"The prior given for the {name} applies where every column is zero, so it "
                    "bears on the other coefficients too. The default applies at the average row: "
                    f"for a prior there, name it {at_average!r}."
                )

    def add_cutpoints(
        self, names: list[str], meaning: str, start: np.ndarray, scaling: Scaling
    ) -> None:
        """`scaling` is that of the columns with an intercept, and `start` is at the average row."""
        leaf, at_average = "cutpoints", "cutpoints at the average row"
        given = {name: self._given[name] for name in (leaf, at_average) if name in self._given}
        if len(given) > 1:
            raise ValueError(f"priors has both {leaf!r} and {at_average!r}. Keep one.")
        prior, start = priors.normal(_CUTPOINT_SCALE), start - scaling.level
        for name, distribution in given.items():
            prior = read_prior(name, distribution, constraints.real, 0.0)
        if leaf in given:
            where, row, offset = "where every column is zero", None, np.zeros(())
        else:
            row = scaling.centres[1:] if len(scaling.centres) > 1 else None
            where, offset = "at the average row", -np.asarray(scaling.level)
        self._others[leaf, 0] = OnCutpoints(prior.density, row, offset)
        self._declare(leaf, names, start, constraints.ordered_vector)
        self._known += [leaf, at_average]
        self.meanings[leaf], self.described[leaf] = meaning, f"{prior.texts[0]} {where}, in order"

    def add_effects(self, leaf: str, names: list[str], shape: tuple[int, ...]) -> None:
        self._declare(leaf, names, np.zeros(shape), constraints.real)
        self.latent.append(leaf)

    def add_correlations(self, leaf: str, names: list[str], size: int, meaning: str) -> None:
        shape = self._given.get(leaf, LKJ_SHAPE)
        if not isinstance(shape, numbers.Real) or not 0 < float(shape) < np.inf:
            raise ValueError(f"The prior of {leaf} is the shape of an LKJ, above 0, not {shape!r}.")
        self._declare(leaf, names, np.zeros(len(names)), Correlations())
        self._known.append(leaf)
        self._others[leaf, 0] = OnLeaf(leaf, LKJ.of(size, float(shape)))
        self.meanings[leaf], self.described[leaf] = meaning, f"LKJ({shape:g})"

    def require_all_used(self) -> None:
        for name in (name for name in self._given if name not in self._known):
            near = difflib.get_close_matches(str(name), self._known) or self._known[:30]
            raise ValueError(f"priors names {name!r}, which the model lacks. It has {near}.")

    def _add(
        self,
        leaf: str,
        meanings: Sequence[tuple[str, str]],
        constraint: constraints.Constraint,
        within: constraints.Interval,
        default: Prior,
    ) -> None:
        start = np.array(default.start, np.float64)
        names = self._declare(leaf, [name for name, _ in meanings], start, constraint)
        self._known += [leaf, *names]
        self._defaults[leaf] = OnLeaf(leaf, default.density)
        for entry, name in enumerate(names):
            self.meanings[name], self.described[name] = meanings[entry][1], default.texts[entry]
            if (given := self._given.get(name, self._given.get(leaf))) is not None:
                prior = read_prior(name, given, within, start.flat[entry])
                start.flat[entry], self.described[name] = prior.start, prior.texts[0]
                centre = None
                if isinstance(constraint, Scaling) and constraint.intercept[0] and entry:
                    centre = np.asarray(constraint.centres[entry] / constraint.spreads[0])
                self._replace(OnEntry(leaf, entry, prior.density, None, centre))

    def _replace(self, prior: OnEntry) -> None:
        leaf, start = prior.leaf, self.init[prior.leaf]
        self._others[leaf, prior.entry] = prior
        applies = np.array(
            [(leaf, entry) not in self._others for entry in range(start.size)], float
        )
        if applies.any():
            density = self._defaults[leaf].density
            self._defaults[leaf] = OnLeaf(leaf, density, applies.reshape(start.shape))
        else:
            self._defaults.pop(leaf, None)

    def _declare(
        self, leaf: str, names: list[str], start: np.ndarray, constraint: constraints.Constraint
    ) -> list[str]:
        """A column may be called "noise", and two tuples of levels may be spelt alike."""
        if leaf in self.init:
            raise ValueError(f"The model would have two parameters called {leaf!r}. Keep one term.")
        chosen = told_apart(names, (name for others in self.names.values() for name in others))
        self.init[leaf], self.names[leaf], self.constraints[leaf] = start, chosen, constraint
        return chosen
