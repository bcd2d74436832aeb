"""The Hessian of the latents: where it is not zero, and how to compute and factorise it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from mcjax._core.arrays import Array, epsilon, float_dtype, to_device
from mcjax._core.staging import compiled
from mcjax._latent import factor as factors
from mcjax._latent.batches import Batches, working
from mcjax._latent.elements import Elements, find_elements
from mcjax._latent.elimination import eliminate
from mcjax._latent.factor import Factor, FactorSchedule
from mcjax._latent.kernels import spread
from mcjax._latent.sparsity import colour_columns, find_pattern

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
        (found,) = batches.derivatives(batches.repeated(near_theta), batches.repeated(near_u))
        if np.isfinite(found.value[0] + found.gradient[:, 0].sum()):
            return near_theta, near_u
    return theta, u


def pattern_at(
    rng: np.random.Generator, batches: Batches, theta: np.ndarray, u: np.ndarray
) -> sparse.csr_array:
    """The Hessian's pattern at one point (θ, u)."""
    size, width = batches.size, batches.width
    point = batches.repeated(theta), batches.repeated(u)
    weights = rng.uniform(1, 2, size + batches.num_totals)  # so that entries do not cancel

    def probe(labels: np.ndarray, wanted: np.ndarray) -> sparse.csr_array:
        seeds = np.resize(wanted, (-(-len(wanted) // width), width))
        labels = np.append(labels, [-1] * batches.num_totals).astype(np.int32)
        parts = batches.derivatives(*point, seeds, labels, weights)
        # A NaN is no entry: the fit will report it.
        touched = (np.abs(part.products[:, :size]) > 0 for part in parts)
        hits = [sparse.csc_array(np.moveaxis(rows, 1, 0).reshape(size, -1)) for rows in touched]
        return sparse.csr_array(sparse.hstack(hits, format="csc")[:, : len(wanted)])

    return find_pattern(probe, size)


class Structure:
    """A pattern, coloured and ordered for elimination."""

    def __init__(self, batches: Batches, pattern: sparse.csr_array) -> None:
        self.batches, self.pattern = batches, pattern
        self.elimination, self._colouring = eliminate(pattern), colour_columns(pattern)
        self.schedule: FactorSchedule = to_device(self.elimination.schedule)
        colours, rows, columns = self._colouring
        self._slots = self.elimination.locate(rows, columns)
        count = self._colouring.num_colours
        self._labels = to_device(
            np.append(colours, count + np.arange(batches.num_totals)).astype(np.int32)
        )
        self._seeds = batches.repeated(np.arange(count + batches.num_totals))
        self._elements: Elements | None = None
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
        """With the entries taken from the terms, if that is cheaper, and right at (θ, u)."""
        structure = cls(batches, pattern)
        structure._elements = find_elements(rng, batches, pattern, structure._colouring, theta, u)
        point = batches.repeated(theta), batches.repeated(u)
        if structure.is_by_terms and not structure.holds_at(rng, *point)[0]:
            structure._elements = None
        return structure

    @property
    def is_by_terms(self) -> bool:
        return self._elements is not None

    @property
    def cost(self) -> float:
        """Of a fit, roughly, in evaluations of the density."""
        schedule = self.elimination.schedule
        arithmetic = schedule.updates.size / 4 + len(schedule.core) ** 3 / 100
        passes = len(self._elements.pairs if self._elements else self._seeds)
        return 3 + passes / 2 + arithmetic / (10 * self.batches.footprint)

    def curvature(self, theta: np.ndarray, u: np.ndarray) -> Curvature:
        if self._elements is not None:
            ((value, gradient, _, no_basis),) = self.batches.derivatives(theta, u)
            entries = self._elements.entries(self.batches, theta, u)
            return Curvature(value, gradient, entries, no_basis, no_basis[:, :0])
        size, (colours, rows, columns) = self.batches.size, self._colouring
        parts = list(self.batches.derivatives(theta, u, self._seeds, self._labels))
        value, gradient, products, slopes = parts[0]
        products = np.concatenate([part.products for part in parts]) if len(parts) > 1 else products
        # With the totals s(u) as variables of their own, the chain rule adds this low rank.
        of_totals, rank = products[self._colouring.num_colours :], len(slopes)
        coupling = np.zeros((2 * rank, 2 * rank, len(value)))
        coupling[:rank, :rank] = of_totals[:, size:]
        coupling[:rank, rank:] = coupling[rank:, :rank] = np.eye(rank)[:, :, None]
        basis = np.concatenate([slopes, of_totals[:, :size]])
        return Curvature(value, gradient, products[colours[columns], rows], basis, coupling)

    def factorise(self, curvature: Curvature, extra_diagonal: np.ndarray | None = None) -> Factor:
        entries = np.zeros((self.elimination.num_entries, self.batches.width), float_dtype())
        entries[self._slots] = curvature.entries
        if extra_diagonal is not None:
            entries[self.elimination.schedule.places] += extra_diagonal
        low_rank = working(curvature.basis), working(curvature.coupling)
        if self._is_on_host:
            with np.errstate(all="ignore"):
                return factors.factorise(self.elimination.schedule, entries, *low_rank)
        return _factorise(self.batches.layout.mesh, self.schedule, entries, *low_rank)

    def whiten(self, factor: Factor, gradient: np.ndarray) -> np.ndarray:
        return self._apply(factors.whiten, factor, gradient)

    def colour(self, factor: Factor, white: np.ndarray) -> np.ndarray:
        return self._apply(factors.colour, factor, white)

    def resolves(self, factor: Factor, mean: np.ndarray) -> np.ndarray:
        """Whether each fit of a batch is wider than a step of floating point, in every latent."""
        widths = np.vstack([np.asarray(factor.scales), 1 / np.diagonal(np.asarray(factor.core)).T])
        return ~(widths < epsilon() * np.abs(mean[self.elimination.schedule.order])).any(axis=0)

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
            shape = "a sparse graph" + f" with a dense core of {core:,}" * (core > 0)
        return shape + ", plus low rank" * (self.batches.num_totals > 0)

    def _precompile(self) -> None:
        """The two substitutions, while the caller waits for the factorisation."""
        batches, schedule = self.batches, self.elimination.schedule
        rank, size, core = 2 * batches.num_totals, batches.size, len(schedule.core)

        def blank(*shape: int) -> np.ndarray:
            return working(np.zeros((*shape, batches.width)))

        sparse_part = blank(self.elimination.num_entries), blank(size - core), blank(core, core)
        factor = Factor(*sparse_part, blank(rank, size), blank(rank), blank(), blank() > 0)
        for operation in (self.whiten, self.colour):
            batches.precompile(operation, factor, blank(size))

    def _random_products(
        self, rng: np.random.Generator, theta: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size, seeds = self.batches.size, np.zeros((1, self.batches.width), np.int32)
        weights = np.append(rng.standard_normal(size), np.zeros(self.batches.num_totals))
        (found,) = self.batches.derivatives(theta, u, seeds, None, weights)
        return weights[:size], found.products[0, :size]

    def _spreading(self, vector: np.ndarray) -> sparse.csr_array:
        """The matrix that takes a Hessian's `entries` to its product with `vector`."""
        _, rows, columns = self._colouring
        numbers, size = np.arange(len(rows)), self.batches.size
        values = np.append(vector[columns], vector[rows[size:]])
        places = np.append(rows, columns[size:]), np.append(numbers, numbers[size:])
        return sparse.csr_array((values, places), (size, len(rows)))

    def _apply(self, operation: Callable[..., Array], factor: Factor, x: np.ndarray) -> np.ndarray:
        if self._is_on_host:
            with np.errstate(all="ignore"):
                return np.asarray(operation(self.elimination.schedule, factor, x), np.float64)
        mesh = self.batches.layout.mesh
        return np.asarray(_solve(operation, mesh, self.schedule, factor, working(x)), np.float64)


def _is_light(schedule: FactorSchedule, batches: Batches) -> bool:
    """Whether NumPy would factorise a batch about as soon as XLA, with nothing to compile."""
    tapes, core = (schedule.updates, schedule.forward, schedule.backward), len(schedule.core)
    updates = max(tape.shape[0] * tape.shape[-1] for tape in tapes) + core**2
    is_short = max(map(len, tapes)) + core <= _MOST_HOST_STEPS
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
