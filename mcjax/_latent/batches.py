"""A target seen as a function of θ and u, over batches of a fixed width, from NumPy."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core.arrays import Array, PyTree, float_dtype, to_device, to_host
from mcjax._core.density import Density
from mcjax._core.derivatives import plan_for
from mcjax._core.progress import Progress
from mcjax._core.threads import in_background, map_in_threads
from mcjax._core.validation import check_fits_in_memory
from mcjax._latent import kernels
from mcjax._latent.kernels import Derivatives, Layout
from mcjax._latent.roles import Roles
from mcjax._latent.terms import split_of

S = TypeVar("S")
T = TypeVar("T")

# A batch's largest temporary should stay in the cache, yet be wide enough for vector instructions.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**16, 2**24
_WIDTHS = 8, 256
# Products share one pass over the data: more of them where they are small beside it.
_SEEDS_AT_ONCE = 6, 64
_ARRAYS_IN_FLIGHT = 64  # of a batch's largest size, over the kernels and the host


def batch_width(entries_per_draw: int) -> int:
    entries = _CPU_ENTRIES if jax.default_backend() == "cpu" else _ACCELERATOR_ENTRIES
    return 1 << (int(np.clip(entries // entries_per_draw, *_WIDTHS)).bit_length() - 1)


def in_batches(points: np.ndarray, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Which rows of `points` (n, dim) each batch holds, and those as (dim, width), padded."""
    for start in range(0, len(points), width):
        rows = slice(start, min(start + width, len(points)))
        yield rows, np.resize(points[rows], (width, points.shape[1])).T


def working(array: Array) -> np.ndarray:
    return np.ascontiguousarray(array, float_dtype())


class Batches:
    """Arguments and results end in an axis of `width` draws. It counts evaluations on `meter`."""

    def __init__(self, target: Density, roles: Roles, meter: Progress, mesh: Mesh | None) -> None:
        self.target, self.space, self.meter = target, to_host(target.space), meter
        self.is_inner = roles.coordinates(self.space)
        self.size = int(self.is_inner.sum())
        self.layout = Layout(tuple(sorted(roles.latent + roles.locations)), plan_for(target), mesh)
        self._may_use_threads = self.layout.plan.allows_threads(mesh)
        self.num_totals = split_of(target, self.layout.inner).num_totals
        self.footprint = max(self.layout.plan.footprint, self.size)
        self.width = batch_width(self.footprint)
        self._num_seeds = int(np.clip(2 * self.footprint // self.size, *_SEEDS_AT_ONCE))
        check_fits_in_memory(
            f"A model with {self.size:,} latents and {self.footprint:,} terms",
            _ARRAYS_IN_FLIGHT * self.width * self.footprint,
            "fewer rows, as by adding up those that are alike",
        )
        self._no_labels = to_device(np.zeros(self.size + self.num_totals, np.int32))
        self._ones = to_device(np.ones(self.size + self.num_totals))
        blank = working(np.zeros((self.space.dim, self.width)))
        self.precompile(self._derivatives, blank[self.size :], blank[: self.size])

    def precompile(self, kernel: Callable[..., object], *examples: PyTree) -> None:
        """Call a kernel on another thread. The call that needs it then finds it compiled."""
        if self._may_use_threads:
            in_background(kernel, *examples)

    def map(self, function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
        """Over batches. Their kernels are too small for XLA to share out among the cores."""
        return (map_in_threads if self._may_use_threads else map)(function, items)

    def count(self, evaluations: int) -> None:
        self.meter.advance(evaluations)

    def repeated(self, vector: np.ndarray) -> np.ndarray:
        return np.repeat(vector[:, None], self.width, axis=1)

    def joined(self, theta: Array, parts: list[np.ndarray]) -> np.ndarray:
        """Unconstrained points (m, dim), from rows of θ and of u. It uses up u's `parts`."""
        z, start = np.empty((len(theta), self.space.dim)), 0
        z[:, ~self.is_inner] = theta
        while parts:
            u = parts.pop(0)
            z[start : start + len(u), self.is_inner] = u
            start += len(u)
        return z

    def value_and_terms(self, theta: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.meter.advance(self.width)
        value, terms = kernels.value_and_terms(self.layout, self.target, working(theta), working(u))
        return np.asarray(value, np.float64), np.asarray(terms)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Log-densities of whole unconstrained points (m, dim)."""
        values = np.empty(len(points))
        for rows, z in in_batches(points, self.width):
            found = self.value_and_terms(z[~self.is_inner], z[self.is_inner])[0]
            values[rows] = found[: rows.stop - rows.start]
        return values

    def owners_of_terms(
        self, theta: np.ndarray, u: np.ndarray, offset: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        """For each term, the label of the latents that it involves; −1 for none, or several.

        Those whose label has a bit are moved by `offset`, and then the others, so a term's changes
        spell its label. Latents with the label −1 stay where they are.
        """
        powers = 1 << np.arange(max(int(labels.max()).bit_length(), 1))
        has_bit, is_member = labels & powers[:, None] > 0, labels >= 0
        moves = np.vstack([has_bit & is_member, ~has_bit & is_member])
        theta = self.repeated(theta)
        still = self.value_and_terms(theta, self.repeated(u))[1]
        changes = [
            (self.value_and_terms(theta, points)[1] != still)[:, : rows.stop - rows.start]
            for rows, points in in_batches(u + moves * offset, self.width)
        ]
        with_bit, without_bit = np.hsplit(np.hstack(changes), 2)
        owners = with_bit @ powers
        is_single = (with_bit != without_bit).all(axis=1) & (owners <= labels.max())
        return np.where(is_single, owners, -1)

    def term_curvatures(
        self, theta: np.ndarray, u: np.ndarray, colours: Array, pairs: Array
    ) -> np.ndarray:
        point = working(theta), working(u)
        return np.asarray(kernels.term_curvatures(self.layout, self.target, *point, colours, pairs))

    def derivatives(
        self,
        theta: np.ndarray,
        u: np.ndarray,
        seeds: np.ndarray | None = None,
        labels: Array | None = None,
        weights: np.ndarray | None = None,
    ) -> Iterator[Derivatives[np.ndarray]]:
        """As `kernels.derivatives`, for a few of `seeds` (k, width) at a time; at least once."""
        seeds = np.zeros((0, self.width), np.int32) if seeds is None else seeds
        point = working(theta), working(u)
        self.meter.advance(self.width)
        for start in range(0, max(len(seeds), 1), self._num_seeds):
            some = seeds[start : start + self._num_seeds]
            found = self._derivatives(*point, some, labels, weights)
            value, gradient, products, slopes = map(np.asarray, found)
            yield Derivatives(value.astype(np.float64), gradient, products[: len(some)], slopes)

    def _derivatives(
        self,
        theta: np.ndarray,
        u: np.ndarray,
        seeds: np.ndarray | tuple = (),
        labels: Array | None = None,
        weights: np.ndarray | None = None,
    ) -> Derivatives[jax.Array]:
        return kernels.derivatives(
            self.layout,
            self.target,
            theta,
            u,
            self._no_labels if labels is None else labels,
            self._ones if weights is None else working(weights),
            np.resize(seeds, (self._num_seeds, self.width)).astype(np.int32),
            np.int32(len(seeds)),
        )
