"""s(x): a penalised smooth. Its straight line is a coefficient, and its curves are effects.

The leaves are "effects(s(x))" of shape (smooths, curves) and "sd(s(x))". A factor in `by` has a
smooth for each level, with an sd of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, matmul, namespace
from mcjax._engine.records import record, static
from mcjax._structured.declaration import Columns, Entries, Form, Globals
from mcjax.glm import _priors as priors
from mcjax.glm._families.standard import HALF_LOG_TAU
from mcjax.glm._formula.factors.levels import Levels
from mcjax.glm._formula.language.expressions import Interpreter
from mcjax.glm._formula.language.limits import MOST_BASIS_COLUMNS
from mcjax.glm._formula.language.options import constant, refuse
from mcjax.glm._formula.language.syntax import Call
from mcjax.glm._formula.parameters import Parameters
from mcjax.glm._formula.terms.design import Context, TermDesign
from mcjax.glm._formula.terms.thin_plate import ThinPlate
from mcjax.glm._formula.variables import Factor, Numbers, variable_of
from mcjax.glm._model.predictor import Draw, Places, Term

_DEFAULT_SIZES = {1: 10, 2: 30}  # by dimension: mgcv's
# In units. The first curve has most of the prior's variance, so a wave that rises and falls by one
# unit three times needs an sd of about this.
_TYPICAL_SD = 5.0
_USAGE = (
    "s(x), s(x, k=20), s(x, by=g) or s(x, z). The basis is a thin plate spline, and a random "
    "effect is written (1 | g)"
)


class SmoothRows(NamedTuple):
    curves: Array  # (rows, curves)
    by: Array | None  # (rows, smooths): what multiplies each


@record
class Smooth(Term):
    prefix: str = static()
    key: str = static()
    rows: SmoothRows

    def values(self, draw: Draw) -> Array:
        effects, (curves, by) = draw[self.leaf("effects")], self.rows
        each = [matmul(effects[..., k, :], curves.T) for k in range(effects.shape[-2])]
        each = each if by is None else [by[:, k] * one for k, one in enumerate(each)]
        return sum(each[1:], each[0])

    def log_prior(self, draw: Draw) -> Array:
        effects, sds = draw[self.leaf("effects")], draw[self.leaf("sd")]
        constants = effects.shape[1] * (jnp.log(sds) + HALF_LOG_TAU)
        return -((effects / sds[:, None]) ** 2).sum() / 2 - constants.sum()

    def columns(self, places: Places) -> Columns:
        curves, by = np.asarray(self.rows.curves), self.rows.by
        values = curves if by is None else (by[:, :, None] * curves[:, None]).reshape(len(by), -1)
        return Columns(np.asarray(values), places[self.leaf("effects")].ravel())

    def form(self, places: Places) -> Form:
        own = places[self.leaf("effects")]

        def weights(given: Globals) -> tuple[Array, Array]:
            sds = given[self.leaf("sd")]
            return sds**-2.0, -own.shape[1] * (namespace(sds).log(sds) + HALF_LOG_TAU).sum(axis=1)

        return Form(Entries.of((own, own, 1.0, np.arange(len(own))[:, None])), weights)

    def from_prior(self, draws: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        effects, sds = draws[self.leaf("effects")], draws[self.leaf("sd")]
        return {self.leaf("effects"): rng.normal(0.0, sds[..., None], effects.shape)}


class SmoothDesign(TermDesign):
    def __init__(self, call: Call, context: Context) -> None:
        reader, self._call, self._nodes = context.reader, call, call.arguments
        options = {"k": None, "by": None, "bs": None} | call.options
        basis = "tp" if options["bs"] is None else constant(options["bs"])
        if len(self._nodes) not in _DEFAULT_SIZES or len(options) > 3 or basis != "tp":
            refuse(call, _USAGE)
        if factor := next((x for x in self._nodes if isinstance(reader.value(x), Levels)), None):
            raise ValueError(
                f"{call} needs numbers, but {factor} is a factor. For an effect of each level, "
                f"write (1 | {factor}), and for a smooth in each, s(x, by={factor})."
            )
        self.key = f"s({','.join(node.name for node in self._nodes)})"
        self._by, self._names = None, [self.key]
        if (by := options["by"]) is not None:
            self._by = variable_of(by, reader.value(by))
            labels = self._by.labels(in_full=True)
            self.key += f":{by.name}"
            self._names = [
                self.key if label is None else f"{self.key}[{label}]" for label in labels
            ]

        points, self._sizes = self._points(reader), context.sizes
        distinct, places = np.unique(points[self._sizes > 0], axis=0, return_inverse=True)
        size = self._size(options["k"] and constant(options["k"]), options["k"] is None, distinct)
        weights = np.bincount(places.ravel(), self._sizes[self._sizes > 0])
        self._spline = ThinPlate.of(distinct, weights, size)
        self._fitted = SmoothRows(self._spline(points), self._multipliers(reader))
        self.unpenalised, levels_of = self._lines(), self._levels_of(self._fitted)
        own = [points[(levels_of == k) & (self._sizes > 0)] for k in range(len(self._names))]
        self._lows = np.array([some.min(axis=0, initial=np.inf) for some in own])
        self._highs = np.array([some.max(axis=0, initial=-np.inf) for some in own])
        levels = [level.key for level in self._by.levels] if isinstance(self._by, Factor) else []
        self.spelling = [node.spelling for node in self._nodes], by and by.spelling, size, levels
        centres, spreads = self._spline[:2]
        self.landmarks = np.concatenate(
            [centres / spreads, np.log(spreads), self._spline.signature]
        )

    def declare(self, parameters: Parameters, prefix: str, unit: float) -> None:
        (curves, by), names = self._fitted, [prefix + name for name in self._names]
        effects = [f"{name}[{k + 1}]" for name in names for k in range(curves.shape[1])]
        shape = len(names), curves.shape[1]
        parameters.add_effects(f"{prefix}effects({self.key})", effects, shape)
        if isinstance(self._by, Numbers) and by is not None:
            unit /= float(np.average(by[:, 0] ** 2, weights=self._sizes)) ** 0.5 or 1.0
        meanings = {
            f"{prefix}sd({name})": f"How far {prefix}{name} may bend from a straight line"
            for name in self._names
        }
        prior = priors.exponential(np.full(len(names), _TYPICAL_SD * unit))
        parameters.add(f"{prefix}sd({self.key})", meanings, "positive", prior)

    def read(self, reader: Interpreter, prefix: str) -> Smooth:
        if reader.is_fit:
            return Smooth(prefix, self.key, self._fitted)
        points = self._points(reader)
        rows = SmoothRows(self._spline(points), self._multipliers(reader))
        lows, highs = (ends[self._levels_of(rows)].T for ends in (self._lows, self._highs))
        for node, x, low, high in zip(self._nodes, points.T, lows, highs, strict=True):
            if (beyond := np.flatnonzero((x < low) | (x > high))).size:
                verb = "has" if beyond.size == 1 else "have"
                reader.remarks.append(
                    f"{beyond.size:,} of the rows, first row {beyond[0]}, {verb} {node.name} "
                    f"beyond the data, which run from {low[beyond[0]]:g} to {high[beyond[0]]:g}. "
                    f"There {self.key} is extrapolated, and its interval allows for no more bends."
                )
        return Smooth(prefix, self.key, rows)

    @staticmethod
    def _levels_of(rows: SmoothRows) -> np.ndarray:
        """Which smooth each row has."""
        return (
            np.zeros(len(rows.curves), int)
            if rows.by is None
            else np.asarray(rows.by.argmax(axis=1))
        )

    def columns(self, reader: Interpreter) -> np.ndarray:
        lines, by = self._points(reader) - self._spline.centres, self._multipliers(reader)
        if by is None:
            return lines
        lines = (by[:, :, None] * lines[:, None]).reshape(len(lines), -1)
        return np.hstack([by, lines]) if isinstance(self._by, Numbers) else lines

    @property
    def factor(self) -> tuple[str, np.ndarray] | None:
        """The name and the indicators of a factor in `by`, whose smooths each average zero."""
        if self._by is None or isinstance(self._by, Numbers):
            return None
        return self._by.node.name, np.asarray(self._fitted.by)

    def _lines(self) -> list[tuple[str, str]]:
        lines = [
            (
                f"slope({name})" + (f"[{node.name}]" if len(self._nodes) > 1 else ""),
                f"Straight-line part of {name}, per unit of {node.name}",
            )
            for name in self._names
            for node in self._nodes
        ]
        if isinstance(self._by, Numbers):
            lines.insert(0, (f"level({self.key})", f"Average of {self.key}"))
        return lines

    def _points(self, reader: Interpreter) -> np.ndarray:
        return np.column_stack([reader.vector(node) for node in self._nodes])

    def _multipliers(self, reader: Interpreter) -> np.ndarray | None:
        if self._by is None:
            return None
        if isinstance(self._by, Numbers):
            return reader.vector(self._by.node)[:, None]
        return self._by.columns(self._by.read(reader), in_full=True)

    def _size(self, given: object, is_default: bool, distinct: np.ndarray) -> int:
        count, dim = distinct.shape
        size, least = _DEFAULT_SIZES[dim] if is_default else given, dim + 2
        if type(size) is not int or not least <= size <= MOST_BASIS_COLUMNS:
            raise ValueError(
                f"In {self._call}, k must be a whole number from {least} to {MOST_BASIS_COLUMNS}."
            )
        columns = " and ".join(repr(node.name) for node in self._nodes)
        if count < size:
            remedy = f"Write k={count} or less, or use" if count >= least else "Use"
            raise ValueError(
                f"{self._call} has a basis of size k={size}, but there are only {count} distinct "
                f"values of {columns}. {remedy} a plain term or a factor, as in "
                f"C({self._nodes[0]})."
            )
        centred = distinct - distinct.mean(axis=0)
        if np.linalg.matrix_rank(centred / np.where((s := centred.std(axis=0)) > 0, s, 1)) < dim:
            raise ValueError(f"In {self._call}, {columns} lie on one line. Smooth one of them.")
        return size
