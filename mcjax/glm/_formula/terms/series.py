"""ar1(t | g): a stationary autoregression for each level of g, at the times that occur.

Effects that are d steps apart have the correlation ρᵈ, so a gap costs nothing. The leaves are
"effects(ar1(t|g))" of shape (times, 1), "sd(ar1(t|g))", and ρ itself, "ar1(t|g)".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._engine.records import record, replace, static
from mcjax._structured.declaration import Columns, Entries, Form, Globals
from mcjax.glm import _priors as priors
from mcjax.glm._families.standard import HALF_LOG_TAU
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.options import refuse
from mcjax.glm._formula.language.syntax import Call, Chain, Node, names_in
from mcjax.glm._formula.parameters import Parameters
from mcjax.glm._formula.terms.design import (
    Context,
    Grouping,
    Shown,
    TermDesign,
    fresh_normals,
    remark_on_new,
)
from mcjax.glm._model.predictor import Draw, Places, Term, is_alone, sole_groups

_LATEST = 2**31  # in size, so that a group's code and a time fit one integer together
_LEAST_COEFFICIENT = 1e-9  # in size, so that its logarithm has finite derivatives


class Gaps(NamedTuple):
    """Steps from one time to another; 0 stands for no other."""

    steps: Array
    is_odd: Array

    @classmethod
    def of(cls, steps: np.ndarray) -> "Gaps":
        return cls(1.0 * steps, steps % 2 == 1)

    def links(self, rho: Array) -> tuple[Array, Array]:
        """The correlations, and 1 less their squares. `rho` has a last axis of length 1."""
        xp, has_other = namespace(rho), self.steps > 0
        log_size = xp.log(xp.maximum(abs(rho), _LEAST_COEFFICIENT))
        # The first power or two are kept apart, so that the derivatives at zero are right.
        further = xp.maximum(self.steps - xp.where(self.is_odd, 1, 2), 0)
        links = xp.where(self.is_odd, rho, rho**2) * xp.exp(further * log_size)
        return has_other * links, xp.where(has_other, -xp.expm1(2 * self.steps * log_size), 1.0)


class Between(NamedTuple):
    """For new rows: the next fitted time of each, and the gaps to it and to the one before."""

    after: Array
    back: Gaps
    forward: Gaps
    is_new: Array


class SeriesRows(NamedTuple):
    codes: Array  # the row's own time or, if it is new, the one before
    between: Between | None = None


class Fresh(NamedTuple):
    """How to draw the new times in order, each from the time before it, which may be new too."""

    before: Array
    between: Between
    codes: Array  # (rows,), with the new times after the fitted ones


@record
class Series(Term):
    prefix: str = static()
    key: str = static()
    rows: SeriesRows
    gaps: Gaps  # from each fitted time to the one before
    fresh: Fresh | None = None

    def _leaves(self, draw: Draw) -> tuple[Array, Array, Array]:
        effects, sd = (draw[self.leaf(kind)] for kind in ("effects", "sd"))
        return effects[..., 0], sd[..., None], draw[self.prefix + self.key][..., None]

    def values(self, draw: Draw) -> Array:
        (effects, _, rho), (codes, between) = self._leaves(draw), self.rows
        if between is None:
            return effects[..., codes]
        back, forward, _ = self._bridge(rho, between)
        guess = back * effects[..., codes] + forward * effects[..., between.after]
        return np.where(between.is_new, guess, effects[..., codes])

    def from_prior(self, draws: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        effects, sd, rho = self._leaves(draws)
        links, shares = self.gaps.links(rho)
        series = rng.normal(0.0, sd * np.sqrt(shares), effects.shape)
        for time in range(1, series.shape[1]):
            series[:, time] += links[:, time] * series[:, time - 1]
        return {self.leaf("effects"): series[..., None]}

    @property
    def lacks_effects(self) -> Array | bool:
        return self.rows.between is not None and self.rows.between.is_new

    def variances(self, draw: Draw) -> Array:
        (_, sd, rho), between = self._leaves(draw), self.rows.between
        assert between is not None
        return between.is_new * sd**2 * self._bridge(rho, between)[2]

    def completed(self, draws: Draw, rng: np.random.Generator) -> tuple["Series", Draw]:
        if self.fresh is None:
            return self, {}
        (effects, sd, rho), (before, between, codes) = self._leaves(draws), self.fresh
        white = fresh_normals(rng, (len(effects), len(before)))
        back, forward, left = self._bridge(rho, between)
        known = forward * effects[:, between.after] + sd * np.sqrt(left) * white
        series = np.hstack([effects, known])
        for new, earlier in enumerate(before):
            series[:, effects.shape[1] + new] += back[:, new] * series[:, earlier]
        whole = replace(self, rows=SeriesRows(codes), fresh=None)
        return whole, {self.leaf("effects"): series[..., None]}

    def owners(self, groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return sole_groups(self.rows.codes, groups, counts)

    def log_prior(self, draw: Draw) -> Array:
        effects, sd, rho = self._leaves(draw)
        links, shares = self.gaps.links(rho)
        shocks = (effects - links * _shifted(effects)) / sd
        return -(shocks**2 / shares + jnp.log(shares)).sum() / 2 - len(effects) * (
            jnp.log(sd[0]) + HALF_LOG_TAU
        )

    def columns(self, places: Places) -> Columns:
        own = places[self.leaf("effects")][self.rows.codes]
        return Columns(np.ones(own.shape), own)

    def form(self, places: Places) -> Form:
        """Three matrices for each length of gap, from the square of each shock."""
        own = places[self.leaf("effects")][:, 0]
        steps, kinds, counts = np.unique(self.gaps.steps, return_inverse=True, return_counts=True)
        later, gaps = np.flatnonzero(self.gaps.steps), Gaps.of(steps[None])
        entries = Entries.of(
            (own, own, 1.0, kinds),
            (own[later], own[later - 1], -1.0, len(steps) + kinds[later]),
            (own[later - 1], own[later - 1], 1.0, 2 * len(steps) + kinds[later]),
        )

        def weights(given: Globals) -> tuple[Array, Array]:
            sd, rho = given[self.leaf("sd")][:, None], given[self.prefix + self.key][:, None]
            xp, (links, shares) = namespace(rho), gaps.links(rho)
            variances = sd**2 * shares
            powers = xp.concatenate([x / variances for x in (1.0, links, links**2)], axis=1)
            return powers, -(counts[None] * (xp.log(variances) / 2 + HALF_LOG_TAU)).sum(axis=1)

        return Form(entries, weights)

    def lone_rows(self, counts: np.ndarray) -> np.ndarray:
        return is_alone(self.rows.codes, counts)

    def freed(self, draw: Draw) -> tuple[Array, Array]:
        effects, sd, rho = self._leaves(draw)
        links, shares = self.gaps.links(rho)
        pulls = (effects - links * _shifted(effects)) / shares
        precisions = 1 / shares + namespace(rho).roll(links**2 / shares, -1, axis=-1)
        deviations = (pulls - namespace(rho).roll(links * pulls, -1, axis=-1)) / precisions
        return deviations[..., self.rows.codes], sd**2 / precisions[..., self.rows.codes]

    @staticmethod
    def _bridge(rho: Array, between: Between) -> tuple[Array, Array, Array]:
        """The weights of the two neighbours in the mean, and the share of the variance left."""
        (back, left), (forward, right) = between.back.links(rho), between.forward.links(rho)
        across = left + right - left * right
        return back * right / across, forward * left / across, left * right / across


def _shifted(effects: Array) -> Array:
    return namespace(effects).concatenate([0 * effects[..., :1], effects[..., :-1]], axis=-1)


class SeriesDesign(TermDesign):
    def __init__(self, call: Call, context: Context) -> None:
        reader, (self._time, nodes) = context.reader, _parts(call)
        self._grouping = grouping = Grouping.of(nodes, reader)
        self.key = f"ar1({self._time.name}|{grouping.name})" if nodes else f"ar1({self._time.name})"
        self._nodes = np.unique(_joined(grouping.codes(reader), self._times(reader)))
        groups, times = _split(self._nodes)
        self._steps = np.append(0, np.diff(times) * (np.diff(groups) == 0))
        if not self._steps.any():
            raise ValueError(
                f"In {call}, no series has two different values of {self._time.name!r}, so there "
                "is no autoregression to learn. Drop the term, or correct its time and grouping."
            )
        starts = [f"{label}:" if nodes else "" for label in grouping.labels]
        labels = [f"{starts[group]}{time}" for group, time in zip(groups, times, strict=True)]
        self.shown = Shown(self.key, labels, [self.key])
        self.whole_numbers = names_in(self._time)
        self.spelling = call.spelling, grouping.keys, self._nodes.tolist()

    def declare(self, parameters: Parameters, prefix: str, unit: float) -> None:
        assert self.shown is not None
        name, time = prefix + self.key, self._time.name
        effects = [f"{name}[{label}]" for label in self.shown.labels]
        parameters.add_effects(f"{prefix}effects({self.key})", effects, (len(effects), 1))
        sd = f"{prefix}sd({self.key})"
        meaning = f"Sd of the series {name} at any one time"
        parameters.add(sd, {sd: meaning}, "positive", priors.exponential(np.array(unit)))
        # At zero the series could not be told from the noise, which makes a poor start.
        prior = priors.uniform(-1.0, 1.0)._replace(start=np.array(0.5))
        meaning = f"Correlation of that series between one {time} and the next"
        parameters.add(name, {name: meaning}, "correlation", prior)
        if (step := np.gcd.reduce(self._steps)) > 1:
            parameters.remarks.append(
                f"Every gap in {time} is a multiple of {step}, but {name} is the correlation "
                f"across a gap of 1. To make that one step, divide {time} by {step}."
            )

    def read(self, reader: Interpreter, prefix: str) -> Series:
        nodes = _joined(self._grouping.codes(reader), self._times(reader))
        gaps = Gaps.of(self._steps)
        before, between = self._neighbours(nodes)
        remark_on_new(reader, np.asarray(between.is_new), f"time in {self.key}")
        if not between.is_new.any():
            return Series(prefix, self.key, SeriesRows(before), gaps)
        new = np.unique(nodes[between.is_new])
        every = np.concatenate([self._nodes, new])
        order = np.argsort(every)
        earlier = order[np.maximum(np.searchsorted(every[order], new) - 1, 0)]
        onward = self._neighbours(new)[1]._replace(back=_gaps(every[earlier], new))
        fresh = Fresh(earlier, onward, order[np.searchsorted(every[order], nodes)])
        return Series(prefix, self.key, SeriesRows(before, between), gaps, fresh)

    def unseen(self, reader: Interpreter, prefix: str) -> Series:
        groups = np.full(len(reader.frame), len(self._grouping.levels))
        rows = SeriesRows(*self._neighbours(_joined(groups, 0 * groups)))
        return Series(prefix, self.key, rows, Gaps.of(self._steps))

    def _neighbours(self, nodes: np.ndarray) -> tuple[np.ndarray, Between]:
        fitted = self._nodes
        after = np.searchsorted(fitted, nodes, side="right")
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(fitted) - 1)
        gaps = _gaps(fitted[before], nodes), _gaps(nodes, fitted[after])
        return before.astype(np.int32), Between(after, *gaps, fitted[before] != nodes)

    def _times(self, reader: Interpreter) -> np.ndarray:
        times = reader.vector(self._time)
        reader.demand(
            self._time,
            times,
            (times % 1 == 0) & (abs(times) < _LATEST),
            f"a whole number below {_LATEST:.0e} for {self.key}. Count the time in steps, such as "
            "days or visits.",
        )
        return times.astype(np.int64)


def _parts(call: Call) -> tuple[Node, tuple[Node, ...]]:
    """The time, and the variables whose levels each have a series."""
    match call.arguments if not call.options else ():
        case (Chain(("|",), (time, Chain((":", *_), nodes))),) if not isinstance(time, Chain):
            return time, nodes
        case (Chain(("|",), (time, node)),) if not any(isinstance(x, Chain) for x in (time, node)):
            return time, (node,)
        case (time,) if not isinstance(time, Chain):
            return time, ()
    refuse(call, "ar1(t), or ar1(t | g) for a series in each level of g. Put arithmetic in I(...)")


def _gaps(earlier: np.ndarray, later: np.ndarray) -> Gaps:
    return Gaps.of((_split(earlier)[0] == _split(later)[0]) * np.maximum(later - earlier, 0))


def _joined(groups: np.ndarray, times: np.ndarray) -> np.ndarray:
    return groups.astype(np.int64) * (2 * _LATEST) + (times + _LATEST)


def _split(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return nodes // (2 * _LATEST), nodes % (2 * _LATEST) - _LATEST
