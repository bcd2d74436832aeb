"""The Hessian of a traced density, whose pattern and entries come from products with it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mcjax._engine.arrays import Array, epsilon, namespace, to_device
from mcjax._latent.analysis.elements import Elements, possible_elements
from mcjax._latent.analysis.sparsity import colour_columns, find_pattern
from mcjax._latent.batches import Curvature, Hessian, repeated
from mcjax._latent.traced import TracedBatches

_SPREADS = np.array([0.0, 1e-3, 1.0, 1e3])  # of points that span the units that a latent may have
_ELSEWHERE = 0.3  # far enough to show a change of design, and near enough to have a density
_MOST_PROBED = 8  # draws at which to look for entries that the pattern lacks


def generic_point(
    rng: np.random.Generator, batches: TracedBatches, theta: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One near the start. At it, products of parameters vanish where they are zero."""
    for scale in (0.1, 1e-3, 1e-6):
        near_theta, near_u = (x + scale * rng.standard_normal(len(x)) for x in (theta, u))
        value, gradient = batches.value_and_gradient(near_theta[:, None], near_u[:, None])
        if np.isfinite(value[0] + gradient.sum()):
            return near_theta, near_u
    return theta, u


def pattern_at(
    rng: np.random.Generator, batches: TracedBatches, theta: np.ndarray, u: np.ndarray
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


class ProbedHessian(Hessian):
    batches: TracedBatches
    frozen_cost = 3.0

    def __init__(self, batches: TracedBatches, pattern: sparse.csr_array) -> None:
        self.batches, self.pattern, self.colouring = batches, pattern, colour_columns(pattern)
        colours, self.rows, self.columns = self.colouring
        count = self.colouring.num_colours
        totals = count + np.arange(batches.num_totals)
        self._labels = to_device(np.append(colours, totals).astype(np.int32))
        self._seeds = np.arange(count + batches.num_totals)
        self._use(None)

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        batches: TracedBatches,
        pattern: sparse.csr_array,
        theta: np.ndarray,
        u: np.ndarray,
    ) -> "ProbedHessian":
        """With what (θ, u) shows: whether it is quadratic, and if the terms give it cheaply."""
        hessian = cls(batches, pattern)
        # At another point too, since the design must not have changed with either θ or u.
        points = [
            np.column_stack([x, x + _ELSEWHERE * rng.standard_normal(len(x))]) for x in (theta, u)
        ]
        for elements in possible_elements(rng, batches, pattern, hessian.colouring, theta, u):
            hessian._use(elements)
            if hessian.holds_at(rng, *points).all():
                break
            hessian._use(None)
        spread = u[:, None] + _SPREADS * rng.standard_normal((len(u), len(_SPREADS)))
        parts = hessian.at(repeated(theta, len(_SPREADS)))(spread)[2:]
        hessian.is_quadratic = all(np.allclose(p, p[..., :1], 64 * epsilon(), 0) for p in parts)
        return hessian

    def _use(self, elements: Elements | None) -> None:
        self._elements = elements
        self.cost = 3 + len(elements.directions if elements else self._seeds) / 2

    @property
    def is_by_terms(self) -> bool:
        return self._elements is not None

    def at(self, theta: Array) -> Callable[[Array], Curvature]:
        def by_terms(u: Array) -> Curvature:
            assert self._elements is not None
            entries = self._elements.entries(self.batches, theta, u)
            return Curvature.sparse(*self.batches.value_and_gradient(theta, u), entries)

        return by_terms if self.is_by_terms else lambda u: self._by_products(theta, u)

    def frozen(self, theta: np.ndarray, u: np.ndarray) -> Callable[[Array], Curvature]:
        """With centred effects and plenty of data, θ changes little but the diagonal.

        One product gives that change, however many the whole Hessian would take.
        """
        centre, first_sums = self.at(theta)(u), self.batches.with_row_sums(theta, u)[2]

        def renewed(theta: Array) -> Curvature:
            value, gradient, sums = self.batches.with_row_sums(theta, u)
            entries, *low_rank = (
                namespace(sums).repeat(part, len(value), -1) for part in centre[2:]
            )
            diagonal = entries[: len(u)] + (sums - first_sums)
            entries = namespace(sums).concatenate([diagonal, entries[len(u) :]])
            return Curvature(value, gradient, entries, *low_rank)

        return renewed

    def mended(self, rng: np.random.Generator, theta: Array, u: Array) -> "ProbedHessian | None":
        theta, u = np.asarray(theta), np.asarray(u)
        failed = np.flatnonzero(~self.holds_at(rng, theta, u))[:_MOST_PROBED]
        more = [pattern_at(rng, self.batches, theta[:, i], u[:, i]) for i in failed]
        pattern = sum(more, self.pattern)
        if pattern.nnz > self.pattern.nnz or (more and self.is_by_terms):
            return ProbedHessian(self.batches, pattern)
        return None

    def holds_at(self, rng: np.random.Generator, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Whether the pattern accounts for a random product, at each of a batch of points."""
        entries, size = self.at(theta)(u).entries, self.batches.size
        weights = np.append(rng.standard_normal(size), np.zeros(self.batches.num_totals))
        seeds = np.zeros((1, u.shape[1]), np.int32)
        (found,) = self.batches.derivatives(theta, u, seeds, None, weights)
        spreading = self._spreading(weights[:size])
        errors = np.abs(spreading @ entries - found.products[0, :size])
        return ~(errors > epsilon() ** 0.5 * 16 * (abs(spreading) @ np.abs(entries))).any(axis=0)

    def _by_products(self, theta: Array, u: Array) -> Curvature:
        size, (colours, rows, columns), xp = self.batches.size, self.colouring, namespace(u)
        seeds = repeated(self._seeds, u.shape[1])
        parts = list(self.batches.derivatives(theta, u, seeds, self._labels))
        value, (gradient, products, slopes) = self.batches.value(theta, u, cost=0), parts[0]
        products = xp.concatenate([part.products for part in parts]) if len(parts) > 1 else products
        entries = products[colours[columns], rows]
        if not (rank := len(slopes)):
            return Curvature.sparse(value, gradient, entries)
        # With the totals s(u) as variables of their own, the chain rule adds this low rank.
        of_totals = products[self.colouring.num_colours :]
        identity = np.eye(rank)[:, :, None].repeat(len(value), axis=2)
        halves = [of_totals[:, size:], identity], [identity, 0 * identity]
        coupling = xp.concatenate([xp.concatenate(half, axis=1) for half in halves])
        basis = xp.concatenate([slopes, of_totals[:, :size]])
        return Curvature(value, gradient, entries, basis, coupling)

    def _spreading(self, vector: np.ndarray) -> sparse.csr_array:
        """The matrix that takes a Hessian's `entries` to its product with `vector`."""
        numbers, size = np.arange(len(self.rows)), self.batches.size
        values = np.append(vector[self.columns], vector[self.rows[size:]])
        places = np.append(self.rows, self.columns[size:]), np.append(numbers, numbers[size:])
        return sparse.csr_array((values, places), (size, len(self.rows)))
