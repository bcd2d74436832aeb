"""The parameters of a formula's model: their names, starts and priors."""

import difflib
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mcjax._core import constraints
from mcjax._distributions.joint import Joint
from mcjax._distributions.supports import require_continuous
from mcjax.glm._formula.correlations import Correlations, lkj_log_constant
from mcjax.glm._formula.density import Override
from mcjax.glm._regression import PRIOR_SCALE
from mcjax.glm._scaling import Scaling

LKJ_SHAPE = 2.0  # the least that keeps correlations of a few groups away from ±1
AVERAGE_ROW = "Intercept at the average row"  # the name under which `priors` takes it
_OFF_CENTRE = 1e-6  # in sds; a column that was centred has a mean of far less
_NUM_DRAWS = 1024  # of a user's prior, to start from its median
_LOG_GRID, _LOG_STEP = np.linspace(-60, 60, 6001, retstep=True)


class Parameters:
    """The leaves of a draw, added one by one with their default priors or the user's.

    Attributes:
        names: Those of each leaf's entries.
        described: A line on each prior, by name.
        remarks: On priors that may not do what was meant.
    """

    def __init__(self, priors: Any) -> None:
        if not isinstance(priors, Mapping | None):
            raise TypeError(
                "priors must be a dict from names to distributions, as in "
                f"{{'dose': Normal(0, 1)}}, not {priors!r}."
            )
        self._given, self._known = dict(priors or {}), list[str]()
        self.init: dict[str, np.ndarray] = {}
        self.constraints: dict[str, constraints.Constraint] = {}
        self.names: dict[str, list[str]] = {}
        self.described: dict[str, str] = {}
        self.scale_means: dict[str, np.ndarray] = {}
        self.is_default: dict[str, np.ndarray] = {}
        self.overrides: dict[tuple[str, int], Override] = {}
        self.remarks: list[str] = []

    def add_coefficients(
        self, names: tuple[str, ...], scaling: Scaling, has_intercept: bool
    ) -> None:
        sds = PRIOR_SCALE * scaling.unit / scaling.spreads
        defaults = [
            f"Normal({scaling.level + 0.0:.4g}, {sd:.4g}) at the average row"
            if is_intercept
            else f"Normal(0, {sd:.4g})"
            for sd, is_intercept in zip(sds, scaling.intercept, strict=True)
        ]
        start = np.array(scaling.constrain(np.zeros(len(names)))[0])
        self._add("coefficients", list(names), start, scaling, defaults)
        if has_intercept:
            self._place_intercept_prior(scaling)

    def _place_intercept_prior(self, scaling: Scaling) -> None:
        """One for the coefficient applies where every column is zero, unlike the default."""
        self._known.append(AVERAGE_ROW)
        if (given := self._given.get(AVERAGE_ROW)) is not None:
            if self._given.get("Intercept") is not None:
                raise ValueError(f"priors has both 'Intercept' and {AVERAGE_ROW!r}. Keep one.")
            level = self._override(AVERAGE_ROW, given, "coefficients", 0, float(scaling.level))
            start = self.init["coefficients"]
            start[0] = level - start[1:] @ scaling.centres[1:]
            self.described["Intercept"] = f"{_describe(given)} at the average row"
        elif not self.is_default["coefficients"][0]:
            self.described["Intercept"] += " where every column is zero"
            if np.abs(scaling.centres / scaling.spreads).max() > _OFF_CENTRE:
                self.remarks.append(
                    "The prior given for the Intercept applies where every column is zero, so it "
                    "bears on the other coefficients too. The default applies at the average row: "
                    f"for a prior there, name it {AVERAGE_ROW!r}."
                )

    def add_scales(self, leaf: str, names: list[str], means: np.ndarray) -> None:
        defaults = [f"Exponential with mean {mean:.4g}" for mean in means.ravel()]
        self.scale_means[leaf] = means
        self._add(leaf, names, np.array(means / 2), constraints.positive, defaults)

    def add_effects(self, leaf: str, names: list[str], shape: tuple[int, int]) -> None:
        self.init[leaf], self.names[leaf] = np.zeros(shape), self._distinct(names)

    def add_correlations(self, leaf: str, names: list[str], size: int) -> np.ndarray:
        """Returns the shape of their prior, and its log-constant."""
        shape = self._given.get(leaf, LKJ_SHAPE)
        if not isinstance(shape, numbers.Real) or not 0 < float(shape) < np.inf:
            raise ValueError(f"The prior of {leaf} is the shape of an LKJ, above 0, not {shape!r}.")
        self._known.append(leaf)
        self.init[leaf], self.names[leaf] = np.zeros(len(names)), self._distinct(names)
        self.constraints[leaf], self.described[leaf] = Correlations(), f"LKJ({shape:g})"
        return np.array([shape, lkj_log_constant(size, float(shape))])

    @property
    def default_scales(self) -> tuple[tuple[str, int, str], ...]:
        """The leaf, entry and name of each scale that has its default prior."""
        return tuple(
            (leaf, entry, name)
            for leaf in self.scale_means
            for entry, name in enumerate(self.names[leaf])
            if self.is_default[leaf].flat[entry]
        )

    def require_all_used(self) -> None:
        for name in (name for name in self._given if name not in self._known):
            near = difflib.get_close_matches(str(name), self._known) or self._known[:30]
            raise ValueError(f"priors names {name!r}, which the model lacks. It has {near}.")

    def _add(
        self,
        leaf: str,
        names: list[str],
        start: np.ndarray,
        constraint: constraints.Constraint,
        defaults: list[str],
    ) -> None:
        names = self._distinct(names)
        self._known += [leaf, *names]
        self.init[leaf], self.names[leaf], self.constraints[leaf] = start, names, constraint
        self.is_default[leaf] = np.ones(start.shape)
        for entry, name in enumerate(names):
            self.described[name] = defaults[entry]
            if (given := self._given.get(name, self._given.get(leaf))) is not None:
                start.flat[entry] = self._override(name, given, leaf, entry, start.flat[entry])
                is_cut_off = self.overrides[leaf, entry].log_mass != 0
                self.described[name] = _describe(given) + (", cut off at 0" if is_cut_off else "")

    def _override(self, name: str, given: Any, leaf: str, entry: int, start: float) -> float:
        """Returns a start at which the prior is positive."""
        prior = Joint.of(f"The prior of {name}", given, like=np.zeros(()))
        require_continuous(f"The prior of {name}", prior)
        is_positive = self.constraints[leaf] is constraints.positive
        median, log_mass = _median_and_log_mass(name, prior, is_positive)
        self.is_default[leaf].flat[entry] = 0.0
        self.overrides[leaf, entry] = Override(
            leaf, entry, name == AVERAGE_ROW, prior, np.asarray(log_mass)
        )
        return median if is_positive or not np.isfinite(prior.log_prob(start)) else start

    def _distinct(self, names: list[str]) -> list[str]:
        """A column may be called "noise", and two tuples of levels may be spelt alike."""
        taken, chosen = {name for others in self.names.values() for name in others}, []
        for name in names:
            while name in taken:
                name += "'"
            taken.add(name)
            chosen.append(name)
        return chosen


def _median_and_log_mass(name: str, prior: Joint, is_positive: bool) -> tuple[float, float]:
    """A prior on a scale is cut off at zero, so that Normal(0, s) is a half-normal."""
    draws = np.asarray(prior.sample(jax.random.key(0), (_NUM_DRAWS,)), np.float64)
    if not is_positive or (draws >= 0).all():
        return float(np.median(draws)), 0.0
    if not (draws > 0).any():
        raise ValueError(f"The prior of {name} has next to no mass above 0, where a scale lies.")
    log_densities = np.asarray(jax.vmap(prior.log_prob)(np.exp(_LOG_GRID)), np.float64)
    mass = np.nansum(np.exp(log_densities + _LOG_GRID)) * _LOG_STEP
    return float(np.median(draws[draws > 0])), float(np.log(mass))


def _describe(distribution: Any) -> str:
    leaves = jax.tree.leaves(distribution)
    is_numbers = all(isinstance(x, numbers.Real | np.ndarray | jax.Array) for x in leaves)
    if not is_numbers or any(np.ndim(leaf) for leaf in leaves):
        return type(distribution).__name__
    return f"{type(distribution).__name__}({', '.join(f'{float(x):.4g}' for x in leaves)})"
