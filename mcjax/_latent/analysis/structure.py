"""The Hessian of the latents: where it is not zero, and how to compute and factorise it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from mcjax._engine.arrays import Array, epsilon, float_dtype, to_device
from mcjax._engine.mesh import spread
from mcjax._engine.staging import compiled
from mcjax._latent.analysis.elements import Elements, find_elements
from mcjax._latent.analysis.sparsity import colour_columns, find_pattern
from mcjax._latent.batches import Batches, repeated, working
from mcjax._latent.linalg import factor as factors
from mcjax._latent.linalg.elimination import eliminate
from mcjax._latent.linalg.factor import Factor, FactorSchedule

_SPREADS = np.array([0.0, 1e-3, 1.0, 1e3])  # of points that span the units that a latent may have
_WORK_OF_ARITHMETIC = 10
_MOST_PROBED = 8  # draws at which to look for entries that the pattern lacks
_MOST_HOST_STEPS, _MOST_HOST_UPDATES = 16, 2**16  # each takes about as long as a call of XLA


class Curvature(NamedTuple):
    """The log-density to second order in u, at a batch of points."""

    value: np.ndarray  # (width,)
    gradient: np.ndarray  # (n, width)
    entries: np.ndarray  # (nonzeros, width), of the sparse part of the negative Hessian
    basis: np.ndarray  # (rank, n, width), of the rest
    coupling: np.ndarray  # (rank, rank, width)

    def where(self, keep: np.ndarray, other: "Curvature") -> "Curvature":
        if keep.all():
            return self
        return Curvature(*(np.where(keep, a, b) for a, b in zip(self, other, strict=True)))


def generic_point(
    rng: np.random.Generator, batches: Batches, theta: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One near the start. At it, products of parameters vanish where they are zero."""
    for scale in (0.1, 1e-3, 1e-6):
        near_theta, near_u = (x + scale * rng.standard_normal(len(x)) for x in (theta, u))
        (found,) = batches.derivatives(near_theta[:, None], near_u[:, None])
        if np.isfinite(found.value[0] + found.gradient[:, 0].sum()):
            return near_theta, near_u
    return theta, u


def pattern_at(
    rng: np.random.Generator, batches: Batches, theta: np.ndarray, u: np.ndarray
) -> sparse.csr_array:
    """The Hessian's pattern at one point (θ, u)."""
    size, width = batches.size, batches.width
    weights = rng.uniform(1, 2, size + batches.num_totals)  # so that entries do not cancel

    def probe(labels: np.ndarray, wanted: np.ndarray) -> sparse.csr_array:
        count = min(len(wanted), width)
        seeds = np.resize(wanted, (-(-len(wanted) // count), count))
        labels = np.append(labels, [-1] * batches.num_totals).astype(np.int32)
        parts = batches.derivatives(
            repeated(theta, count), repeated(u, count), seeds, labels, weights
        )
        # A NaN is no entry: the fit will report it.
        touched = (np.abs(part.products[:, :size]) > 0 for part in parts)
        hits = [sparse.csc_array(np.moveaxis(rows, 1, 0).reshape(size, -1)) for rows in touched]
        return sparse.csr_array(sparse.hstack(hits, format="csc")[:, : len(wanted)])

    return find_pattern(probe, size)


class Structure:
    """A pattern, coloured and ordered for elimination. It never changes.

    Attributes:
        is_quadratic: Whether the Hessian is the same at every u, so that one Newton step is exact.
    """

    def __init__(self, batches: Batches, pattern: sparse.csr_array) -> None:
        self.batches, self.pattern, self.is_quadratic = batches, pattern, False
        self._elements: Elements | None = None
        self.elimination, self.colouring = eliminate(pattern), colour_columns(pattern)
        self.schedule: FactorSchedule = to_device(self.elimination.schedule)
        colours, rows, columns = self.colouring
        self._slots = self.elimination.locate(rows, columns)
        count = self.colouring.num_colours
        self._labels = to_device(
            np.append(colours, count + np.arange(batches.num_totals)).astype(np.int32)
        )
        self._seeds = np.arange(count + batches.num_totals)
        self._is_on_host = _is_light(self.elimination.schedule, batches)
        if not self._is_on_host:
            self._precompile()

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        batches: Batches,
        pattern: sparse.csr_array,
        theta: np.ndarray,
        u: np.ndarray,
    ) -> "Structure":
        """With what (θ, u) shows: whether it is quadratic, and if the terms give it cheaply."""
        structure = cls(batches, pattern)
        structure._elements = find_elements(rng, batches, pattern, structure.colouring, theta, u)
        if structure.is_by_terms and not structure.holds_at(rng, theta[:, None], u[:, None])[0]:
            structure._elements = None
        points = u[:, None] + _SPREADS * rng.standard_normal((len(u), len(_SPREADS)))
        here = structure.curvature(repeated(theta, len(_SPREADS)), points)
        parts = here.entries, here.basis, here.coupling
        structure.is_quadratic = all(np.allclose(p, p[..., :1], 64 * epsilon(), 0) for p in parts)
        return structure

    def mended(
        self, rng: np.random.Generator, theta: np.ndarray, u: np.ndarray
    ) -> "Structure | None":
        """With any entries that were zero at the start and not at these draws, as at a hinge."""
        failed = np.flatnonzero(~self.holds_at(rng, theta, u))[:_MOST_PROBED]
        more = [pattern_at(rng, self.batches, theta[:, i], u[:, i]) for i in failed]
        pattern = sum(more, self.pattern)
        if pattern.nnz > self.pattern.nnz or (more and self.is_by_terms):
            return Structure(self.batches, pattern)
        return None

    @property
    def is_by_terms(self) -> bool:
        return self._elements is not None

    @property
    def cost(self) -> float:
        """Of a fit, roughly, in evaluations of the density."""
        passes = len(self._elements.pairs if self._elements else self._seeds)
        return 3 + passes / 2 + self._arithmetic / (10 * self.batches.footprint)

    @property
    def _arithmetic(self) -> float:
        """Of a factorisation."""
        schedule = self.elimination.schedule
        return schedule.updates.size / 4 + len(schedule.core) ** 3 / 100

    def curvature(self, theta: np.ndarray, u: np.ndarray) -> Curvature:
        if self._elements is not None:
            ((value, gradient, _, no_basis),) = self.batches.derivatives(theta, u)
            entries = self._elements.entries(self.batches, theta, u)
            return Curvature(value, gradient, entries, no_basis, no_basis[:, :0])
        size, (colours, rows, columns) = self.batches.size, self.colouring
        seeds = repeated(self._seeds, u.shape[1])
        parts = list(self.batches.derivatives(theta, u, seeds, self._labels))
        value, gradient, products, slopes = parts[0]
        products = np.concatenate([part.products for part in parts]) if len(parts) > 1 else products
        # With the totals s(u) as variables of their own, the chain rule adds this low rank.
        of_totals, rank = products[self.colouring.num_colours :], len(slopes)
        coupling = np.zeros((2 * rank, 2 * rank, len(value)))
        coupling[:rank, :rank] = of_totals[:, size:]
        coupling[:rank, rank:] = coupling[rank:, :rank] = np.eye(rank)[:, :, None]
        basis = np.concatenate([slopes, of_totals[:, :size]])
        return Curvature(value, gradient, products[colours[columns], rows], basis, coupling)

    def factorise(self, curvature: Curvature, extra_diagonal: np.ndarray | None = None) -> Factor:
        entries = np.zeros((self.elimination.num_entries, len(curvature.value)), float_dtype())
        entries[self._slots] = curvature.entries
        if extra_diagonal is not None:
            entries[self.elimination.schedule.places] += extra_diagonal
        low_rank = working(curvature.basis), working(curvature.coupling)
        self.batches.meter.count(0, _WORK_OF_ARITHMETIC * self._arithmetic * self.batches.width)
        if self._is_on_host:
            with np.errstate(all="ignore"):
                return factors.factorise(self.elimination.schedule, entries, *low_rank)
        kernel = functools.partial(_factorise, self.batches.layout.mesh, self.schedule)
        return self.batches.runner.columns(kernel, self.batches.width, entries, *low_rank, cost=0)

    def whiten(self, factor: Factor, gradient: np.ndarray) -> np.ndarray:
        return self._apply(factors.whiten, factor, gradient)

    def colour(self, factor: Factor, white: np.ndarray) -> np.ndarray:
        return self._apply(factors.colour, factor, white)

    def solve(self, factor: Factor, gradient: np.ndarray) -> np.ndarray:
        return self.colour(factor, self.whiten(factor, gradient))

    def standardise(self, factor: Factor, offset: np.ndarray) -> np.ndarray:
        return factors.standardise(self.elimination.schedule, factor, offset)

    def log_det_slopes(self, factor: Factor) -> np.ndarray:
        """For each of a `Curvature`'s entries."""
        return factors.log_det_slopes(self.elimination.schedule, factor)[self._slots]

    def widths(self, factor: Factor) -> np.ndarray:
        """Each latent's sd (n, batch), given those that are eliminated after it."""
        by_place = np.vstack([factor.scales, 1 / np.diagonal(factor.core).T], dtype=np.float64)
        return by_place[self.elimination.schedule.places]

    def resolves(self, factor: Factor, mean: np.ndarray) -> np.ndarray:
        """Whether each fit of a batch is wider than a step of floating point, in every latent."""
        return ~(self.widths(factor) < epsilon() * np.abs(mean)).any(axis=0)

    def holds_at(self, rng: np.random.Generator, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Whether the pattern accounts for a random product, at each of a batch of points."""
        entries = self.curvature(theta, u).entries
        weights, products = self._random_products(rng, theta, u)
        spreading = self._spreading(weights)
        errors, sizes = np.abs(spreading @ entries - products), abs(spreading) @ np.abs(entries)
        return ~(errors > epsilon() ** 0.5 * 16 * sizes).any(axis=0)

    def describe(self) -> str:
        """Such as "independent", "banded" or "nested"."""
        blocks, core = self.elimination.blocks, len(self.elimination.schedule.core)
        degrees, sizes = np.diff(self.pattern.indptr), np.bincount(blocks[blocks >= 0], minlength=1)
        num_separators, size = int((blocks < 0).sum()), len(blocks)
        # The levels of a small crossed factor have many more neighbours than those of a large one.
        has_hubs = 0 < (is_hub := degrees > 2 * np.median(degrees)).sum() < size / 2
        if not degrees.any():
            shape = "independent"
        elif degrees.min() > size / 2:
            shape = "dense"
        elif not num_separators and len(sizes) > 1:
            shape = f"{len(sizes):,} independent blocks of up to {sizes.max()}"
        elif np.abs(np.subtract(*self.pattern.nonzero())).max() <= degrees.max() < size / 4:
            shape = "banded"
        elif self.elimination.keys.size == self.pattern.nnz // 2 and degrees.max() < size - 1:
            shape = "nested"
        elif has_hubs and not self.pattern[~is_hub][:, ~is_hub].nnz:
            shape = f"{(~is_hub).sum():,} independent given the other {is_hub.sum():,}"
        elif sizes.max() <= 4:
            shape = f"{len(sizes):,} blocks, independent given the other {num_separators:,}"
        else:
            shape = f"a sparse graph with a dense core of {core:,}" if core else "a sparse graph"
        return f"{shape}, plus low rank" if self.batches.num_totals else shape

    def _precompile(self) -> None:
        """The two substitutions, while the caller waits for the factorisation."""
        batches, schedule = self.batches, self.elimination.schedule
        rank, size, core = 2 * batches.num_totals, batches.size, len(schedule.core)

        def blank(*shape: int) -> np.ndarray:
            return working(np.zeros((*shape, batches.width)))

        sparse_part = blank(self.elimination.num_entries), blank(size - core), blank(core, core)
        factor = Factor(*sparse_part, blank(rank, size), blank(rank), blank(), blank() > 0)
        for operation in (factors.whiten, factors.colour):
            batches.runner.precompile(self._solver(operation), factor, blank(size))

    def _random_products(
        self, rng: np.random.Generator, theta: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size, seeds = self.batches.size, np.zeros((1, u.shape[1]), np.int32)
        weights = np.append(rng.standard_normal(size), np.zeros(self.batches.num_totals))
        (found,) = self.batches.derivatives(theta, u, seeds, None, weights)
        return weights[:size], found.products[0, :size]

    def _spreading(self, vector: np.ndarray) -> sparse.csr_array:
        """The matrix that takes a Hessian's `entries` to its product with `vector`."""
        _, rows, columns = self.colouring
        numbers, size = np.arange(len(rows)), self.batches.size
        values = np.append(vector[columns], vector[rows[size:]])
        places = np.append(rows, columns[size:]), np.append(numbers, numbers[size:])
        return sparse.csr_array((values, places), (size, len(rows)))

    def _apply(self, operation: Callable[..., Array], factor: Factor, x: np.ndarray) -> np.ndarray:
        if self._is_on_host:
            with np.errstate(all="ignore"):
                return np.asarray(operation(self.elimination.schedule, factor, x), np.float64)
        runner, width, kernel = self.batches.runner, self.batches.width, self._solver(operation)
        return np.asarray(runner.columns(kernel, width, factor, working(x), cost=0), np.float64)

    def _solver(self, operation: Callable[..., Array]) -> Callable[..., Array]:
        return functools.partial(_solve, operation, self.batches.layout.mesh, self.schedule)


def _is_light(schedule: FactorSchedule, batches: Batches) -> bool:
    """Whether NumPy would factorise a batch about as soon as XLA, with nothing to compile."""
    lists, core = (schedule.updates, schedule.forward, schedule.backward), len(schedule.core)
    updates = max(each.shape[0] * each.shape[-1] for each in lists) + core**2
    is_short = max(map(len, lists)) + core <= _MOST_HOST_STEPS
    return is_short and updates * batches.width <= _MOST_HOST_UPDATES and not batches.num_totals


@compiled(static=(0,), quickly=True)
def _factorise(mesh: Mesh | None, schedule: FactorSchedule, *matrix: Array) -> Factor:
    return spread(functools.partial(factors.factorise, schedule), mesh, *matrix)


@compiled(static=(0, 1), quickly=True)
def _solve(
    operation: Callable[..., Array],
    mesh: Mesh | None,
    schedule: FactorSchedule,
    factor: Factor,
    x: Array,
) -> jax.Array:
    return spread(functools.partial(operation, schedule), mesh, factor, x)
