"""A pass over the rows: their terms, and the gradient and Hessian of the sum. One algorithm.

NumPy runs it in float64 and compiles nothing. For many rows the same steps are one kernel.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._engine.arrays import Array, float_dtype, is_traced, namespace, to_device
from mcjax._engine.backend import row_tile
from mcjax._engine.mesh import spread
from mcjax._engine.runner import Runner
from mcjax._engine.sparse import add_at, take
from mcjax._engine.staging import Staged, compiled, stage
from mcjax._latent.batches import in_batches
from mcjax._structured.declaration import Globals
from mcjax._structured.pattern import Pattern
from mcjax._structured.tiles import Tile

Wanted: TypeAlias = Literal["value", "terms", "gradient", "hessian"]

# Of a tile on the host. Its arrays then fit a core's cache, and outweigh the Python between them.
_ROWS, _ENTRIES = 2048, 2**16
_RUN = 32  # rows; near the root of a tile's, so that both of its sums are short
_FEWEST_DRAWS = 8  # at once, since NumPy's innermost loops run along them
_HESSIANS_AT_ONCE = 8  # in a kernel; a search asks for few, and pays for any padding


class Sums(NamedTuple):
    """Whatever was not wanted is empty. Every array ends in the batch."""

    value: Array
    terms: Array  # (rows, batch)
    gradient: Array  # (n, batch)
    entries: Array  # (nonzeros, batch), of the negative Hessian


class _Totals(NamedTuple):
    gradient: Array
    entries: Array
    borders: tuple[Array, ...]  # (n, p · batch): the Hessian's columns for each dense part


class _Point(NamedTuple):
    """Every array ends in the batch."""

    theta: Array
    given: Globals
    u: Array


class Rows:
    """The likelihood as a function of θ and u.

    Attributes:
        is_compiled: Whether a kernel runs it. Under a trace one always does.
    """

    def __init__(
        self,
        every: Tile,
        size: int,
        pattern: Pattern,
        runner: Runner,
        mesh: Mesh | None,
        is_compiled: bool,
    ) -> None:
        self.is_compiled, self._runner, self._mesh = is_compiled, runner, mesh
        self._every, self._num_entries = every.with_crossings(pattern), len(pattern)
        self._dense = [np.asarray(every.designs[k].dense.places) for k in every.active]
        self._borders = [
            (rows * len(places) + columns, pattern.locate(rows, places[columns]))
            for places, (rows, columns) in zip(self._dense, every.bordered(size), strict=True)
        ]
        self._programs: dict[Wanted, Staged] = {}

    def __len__(self) -> int:
        return len(self._every)

    def __call__(self, wanted: Wanted, theta: Array, given: Globals, u: Array) -> Sums:
        point = _Point(theta, {name: x.T for name, x in given.items()}, u)
        if is_traced(point):
            return self._by_loop(wanted, self._stack, point)
        if self.is_compiled:
            width = _HESSIANS_AT_ONCE if wanted == "hessian" else self._shape[1]
            run = functools.partial(self._launch, wanted, width)
        else:
            width = max(_ENTRIES // len(self._tiles[0]), _FEWEST_DRAWS)
            run = functools.partial(self._on_host, wanted)
        if u.shape[1] <= width:
            return run(point)
        parts = [
            run(jax.tree.map(lambda x, some=some: np.ascontiguousarray(x[..., some]), point))
            for some in in_batches(u.shape[1], width)
        ]
        return Sums(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    @functools.cached_property
    def _tiles(self) -> list[Tile]:
        return self._every.split(_ROWS)

    @functools.cached_property
    def _shape(self) -> tuple[int, int]:
        return row_tile(len(self))

    @functools.cached_property
    def _stack(self) -> Tile:
        with jax.ensure_compile_time_eval():
            return to_device(self._every.stacked(self._shape[0], _RUN))

    def _on_host(self, wanted: Wanted, point: _Point) -> Sums:
        totals, values, terms = self._zeros(wanted, point.u), [], []
        for tile in self._tiles:
            totals, (value, own) = _add_tile(wanted, point, totals, tile)
            values.append(value)
            terms.append(own)
        return self._finished(sum(values[1:], values[0]), np.concatenate(terms), totals)

    def _by_loop(self, wanted: Wanted, stack: Tile, point: _Point, adds_up: bool = True) -> Sums:
        step: Callable[..., tuple[_Totals, Any]] = functools.partial(_add_tile, wanted, point)
        totals, (values, terms) = jax.lax.scan(step, self._zeros(wanted, point.u), stack)
        terms = terms.reshape(-1, point.u.shape[1])[: len(self)]
        return self._finished(values.sum(axis=0) if adds_up else values, terms, totals)

    def _launch(self, wanted: Wanted, width: int, point: _Point) -> Sums:
        """The tiles' values are added in float64, since their sum has too many digits for less."""
        if wanted not in self._programs:

            def program(stack: Tile, point: _Point) -> Sums:
                return spread(
                    lambda own: self._by_loop(wanted, stack, own, False), self._mesh, point
                )

            example = jax.tree.map(lambda x: np.empty((*x.shape[:-1], width), float_dtype()), point)
            self._programs[wanted] = stage(program, self._stack, example)
        kernel = functools.partial(_run, self._programs[wanted], self._stack)
        found = self._runner.columns(
            kernel, width, jax.tree.map(lambda x: x.astype(float_dtype()), point), cost=0
        )
        value, *others = (np.array(field, np.float64) for field in found)
        return Sums(value.sum(axis=0), *others)

    def _zeros(self, wanted: Wanted, u: Array) -> _Totals:
        xp, (size, width), is_full = namespace(u), u.shape, wanted == "hessian"
        gradient = xp.zeros((size * (is_full or wanted == "gradient"), width))
        borders = tuple(xp.zeros((size, len(places) * width)) for places in self._dense if is_full)
        return _Totals(gradient, xp.zeros((self._num_entries * is_full, width)), borders)

    def _finished(self, value: Array, terms: Array, totals: _Totals) -> Sums:
        entries = totals.entries
        for border, (sources, slots) in zip(totals.borders, self._borders, strict=False):
            entries = add_at(entries, slots, take(border.reshape(-1, entries.shape[1]), sources))
        return Sums(value, terms, totals.gradient, entries)


@compiled()
def _run(program: Staged, stack: Tile, point: _Point) -> Sums:
    return program(stack, point)


def _add_tile(
    wanted: Wanted, point: _Point, totals: _Totals, tile: Tile
) -> tuple[_Totals, tuple[Array, Array]]:
    """The totals with one more tile; and its value, with any terms that are wanted."""
    etas = [design.values(point.theta, point.u).T for design in tile.designs]
    given = {name: x.T for name, x in point.given.items()}

    def counted(by_row: Array) -> Array:
        by_row = (
            by_row
            if by_row.shape == etas[0].shape
            else namespace(by_row).broadcast_to(by_row, etas[0].shape)
        )
        return by_row.T if tile.counts is None else tile.counts * by_row.T

    if wanted in ("value", "terms"):
        terms = counted(tile.likelihood.terms(etas, given))
        return totals, (_total(terms), terms if wanted == "terms" else terms[:0])
    terms, first, weights = tile.likelihood.slopes(etas, given, tile.active)
    designs, (gradient, entries, borders) = [tile.designs[k] for k in tile.active], totals
    for design, slope in zip(designs, first, strict=True):
        gradient = design.add_transposed(gradient, counted(slope))
    if wanted == "hessian":
        entries, borders = _add_hessian(tile, [[*map(counted, row)] for row in weights], totals)
    return _Totals(gradient, entries, borders), (_total(counted(terms)), terms.T[:0])


def _total(terms: Array) -> Array:
    """Over the rows. A kernel adds short runs first: in one long sum of float32 terms that are
    much alike, as under factors, the roundings all lean one way."""
    if not is_traced(terms):
        return terms.sum(axis=0)
    runs = terms.reshape(-1, _RUN, terms.shape[1]).sum(axis=1)
    return jax.lax.optimization_barrier(runs).sum(axis=0)  # or XLA would make it one sum again


def _add_hessian(
    tile: Tile, weights: list[list[Array]], totals: _Totals
) -> tuple[Array, tuple[Array, ...]]:
    """Zᵀ·W·Z, from a lower triangle of `weights` (rows, batch)."""
    designs, entries, borders = [tile.designs[k] for k in tile.active], totals.entries, []
    for crossing, weight in zip(tile.crossings, itertools.chain(*weights), strict=True):
        entries = crossing.add_transposed(entries, weight) if crossing.places.size else entries
    for j, border in enumerate(totals.borders):
        for i, design in enumerate(designs if border.size else ()):
            weighted = designs[j].dense.values[:, :, None] * weights[max(i, j)][min(i, j)][:, None]
            border = design.add_transposed(border, weighted.reshape(len(tile), -1))
        borders.append(border)
    return entries, tuple(borders)
