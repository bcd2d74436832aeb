"""A target seen as a function of θ and u, over batches of a fixed width, from NumPy."""

from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core.arrays import float_dtype, to_device, to_host
from mcjax._core.density import Density
from mcjax._core.derivatives import plan_for
from mcjax._core.progress import Progress
from mcjax._core.validation import check_fits_in_memory
from mcjax._latent import kernels
from mcjax._latent.kernels import Derivatives, Layout
from mcjax._latent.roles import Roles
from mcjax._latent.terms import split_of

# A batch's largest temporary should stay in the cache, yet be wide enough for vector instructions.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**16, 2**24
_WIDTHS = 8, 256
_SEEDS_AT_ONCE = (
    6,
    64,
)  # share one pass over the data; more where their products are small beside it
_ARRAYS_IN_FLIGHT = 64  # of a batch's largest size, over the kernels and the host


def batch_width(entries_per_draw: int) -> int:
    entries = _CPU_ENTRIES if jax.default_backend() == "cpu" else _ACCELERATOR_ENTRIES
    return 1 << (int(np.clip(entries // entries_per_draw, *_WIDTHS)).bit_length() - 1)


def in_batches(points: np.ndarray, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Which rows of `points` (n, dim) each batch holds, and those as (dim, width), padded."""
    for start in range(0, len(points), width):
        rows = slice(start, min(start + width, len(points)))
        yield rows, np.resize(points[rows], (width, points.shape[1])).T


def working(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, float_dtype())


class Batches:
    """Arguments and results end in an axis of `width` draws. It counts evaluations on `meter`."""

    def __init__(self, target: Density, roles: Roles, meter: Progress, mesh: Mesh | None) -> None:
        self.target, self.space, self.meter = target, to_host(target.space), meter
        self.is_inner = roles.coordinates(self.space)
        self.size = int(self.is_inner.sum())
        self.layout = Layout(tuple(sorted(roles.latent + roles.locations)), plan_for(target), mesh)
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

    def count(self, evaluations: int) -> None:
        self.meter.advance(evaluations)

    def repeated(self, vector: np.ndarray) -> np.ndarray:
        return np.repeat(vector[:, None], self.width, axis=1)

    def joined(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Unconstrained points (n, dim), from rows of θ and of u."""
        z = np.empty((len(u), self.space.dim))
        z[:, ~self.is_inner], z[:, self.is_inner] = theta, u
        return z

    def value_and_terms(self, theta: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.meter.advance(self.width)
        value, terms = kernels.value_and_terms(self.layout, self.target, working(theta), working(u))
        return np.asarray(value, np.float64), np.asarray(terms)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Log-densities of whole unconstrained points (n, dim)."""
        values = np.empty(len(points))
        for rows, z in in_batches(points, self.width):
            values[rows] = self.value_and_terms(z[~self.is_inner], z[self.is_inner])[0][
                : rows.stop - rows.start
            ]
        return values

    def derivatives(
        self,
        theta: np.ndarray,
        u: np.ndarray,
        seeds: np.ndarray | None = None,
        labels: np.ndarray | jax.Array | None = None,
        weights: np.ndarray | None = None,
    ) -> Iterator[Derivatives]:
        """As `kernels.derivatives`, for a few of `seeds` (k, width) at a time; at least once."""
        seeds = np.zeros((0, self.width), np.int32) if seeds is None else seeds
        fixed = (
            working(theta),
            working(u),
            self._no_labels if labels is None else labels,
            self._ones if weights is None else working(weights),
        )
        self.meter.advance(self.width)
        for start in range(0, max(len(seeds), 1), self._num_seeds):
            some = seeds[start : start + self._num_seeds]
            padded = np.resize(some, (self._num_seeds, self.width)).astype(np.int32)
            found = kernels.derivatives(
                self.layout, self.target, *fixed, padded, np.int32(len(some))
            )
            value, gradient, products, slopes = map(np.asarray, found)
            yield Derivatives(value.astype(np.float64), gradient, products[: len(some)], slopes)
