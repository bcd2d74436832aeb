"""A target seen as a function of θ and u, a batch at a time."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from mcjax._core.density import Density
from mcjax._core.validation import check_fits_in_memory
from mcjax._engine.arrays import Array, float_dtype, namespace, to_host
from mcjax._engine.backend import batch_width, cpu_batch_width, is_cpu
from mcjax._engine.meter import Meter
from mcjax._engine.runner import Runner
from mcjax._latent.analysis.partition import Partition

_ARRAYS_IN_FLIGHT = 64  # of a batch's largest size, over the kernels and the host


def in_batches(count: int, width: int) -> list[slice]:
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def repeated(vector: Array, count: int) -> np.ndarray:
    """As that many columns."""
    return np.repeat(vector[:, None], count, axis=1)


def working(array: Array) -> Array:
    return np.ascontiguousarray(array, float_dtype()) if namespace(array) is np else array


class Batches(abc.ABC):
    """Arguments and results end in an axis of at most `width` draws.

    Attributes:
        footprint: Entries in the largest array of one evaluation.
        work: Of an evaluation.
        grain: The draws that a CPU takes at once. Pilots and rounds are sized by it and never by
            the `width`, so that the device does not change the method.
        dtype: That of its arithmetic.
        is_proper: The coordinates along which the density is known to have a finite integral.
        num_totals: See `analysis/terms.py`.
    """

    footprint: int
    work: float
    grain: int
    width: int
    runner: Runner
    num_totals = 0
    is_widened = False  # as an `Objective` may be
    is_padded = True  # whether a few draws cost as much as a whole batch

    def __init__(
        self, target: Density, partition: Partition, meter: Meter, mesh: Mesh | None
    ) -> None:
        self.target, self.space, self.meter, self.mesh = target, to_host(target.space), meter, mesh
        self.partition, self.is_latent = partition, partition.is_latent
        self.size, self.dtype = int(self.is_latent.sum()), float_dtype()
        self.is_proper = np.zeros_like(self.is_latent)

    def _choose_widths(self, footprint: int, work: float) -> None:
        self.footprint, self.work = footprint, work
        self.grain, self.width = cpu_batch_width(footprint, work), batch_width(footprint, work)

    def _check_memory(self, entries: int) -> None:
        check_fits_in_memory(
            f"A model with {self.size:,} latents and {self.footprint:,} terms",
            _ARRAYS_IN_FLIGHT * self.width * entries,
            "fewer rows, as by adding up those that are alike",
        )

    @property
    def is_fused(self) -> bool:
        """Whether whole fits and corrections are to be kernels; see `fusion.py`."""
        return not is_cpu()

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @abc.abstractmethod
    def value(self, theta: Array, u: Array) -> Array:
        """Log-densities (batch,)."""

    @abc.abstractmethod
    def terms(self, theta: Array, u: Array) -> Array:
        """Those of their terms (num_terms, batch) that involve u."""

    @abc.abstractmethod
    def value_and_gradient(self, theta: Array, u: Array) -> tuple[Array, Array]:
        """With respect to u."""

    @abc.abstractmethod
    def owners_of_terms(
        self, theta: np.ndarray, u: np.ndarray, offset: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        """For each term, the label of the latents that it involves; −1 for none, or several.

        Latents with the label −1 do not count. Any probing is at (θ, u), by moves of `offset`.
        """

    def values(self, points: np.ndarray) -> np.ndarray:
        """Log-densities of any number of whole unconstrained points (m, dim)."""
        parts = (points[rows].T for rows in in_batches(len(points), self.width))
        found = self.runner.map(lambda z: self.value(z[~self.is_latent], z[self.is_latent]), parts)
        return np.concatenate([np.zeros(0), *found])

    def joined(self, theta: Array, parts: tuple[np.ndarray, ...]) -> np.ndarray:
        """Unconstrained points (m, dim), from rows of θ and of u, which come in `parts`."""
        z, start = np.empty((len(theta), self.space.dim)), 0
        z[:, ~self.is_latent] = theta
        # By runs of columns, which is ten times as fast as by a mask.
        runs = np.flatnonzero(np.diff(self.is_latent, prepend=False, append=False)).reshape(-1, 2)
        for u in parts:
            pieces = np.split(u, np.cumsum(np.diff(runs))[:-1], axis=1)
            for (first, last), piece in zip(runs, pieces, strict=True):
                z[start : start + len(u), first:last] = piece
            start += len(u)
        return z


class Curvature(NamedTuple):
    """The log-density to second order in u, at a batch of points."""

    value: Array  # (width,)
    gradient: Array  # (n, width)
    entries: Array  # (nonzeros, width), of the sparse part of the negative Hessian
    basis: Array  # (rank, n, width), of the rest
    coupling: Array  # (rank, rank, width)

    @classmethod
    def sparse(cls, value: Array, gradient: Array, entries: Array) -> "Curvature":
        no_basis = gradient[None][:0]
        return cls(value, gradient, entries, no_basis, no_basis[:, :0])

    def where(self, keep: Array, other: "Curvature") -> "Curvature":
        if (xp := namespace(keep)) is np and keep.all():
            return self
        return Curvature(*(xp.where(keep, a, b) for a, b in zip(self, other, strict=True)))


class Hessian(abc.ABC):
    """How the second derivatives in u are had.

    Attributes:
        pattern: Where they are not zero, off the diagonal.
        rows, columns: Of a `Curvature`'s entries: the diagonal, and one of each symmetric pair.
        cost, frozen_cost: Of a `Curvature`, in evaluations of the density.
        is_quadratic: Whether it is the same at every u, so that one Newton step is exact.
        first: Any latents that are known to be the best to eliminate first.
        closed_form: If it is quadratic, and there is one: the `Curvature` at u = 0 by θ.
        is_definite: Whether the density is known, and not just seen, to be log-concave in u.
    """

    batches: Batches
    pattern: sparse.csr_array
    rows: np.ndarray
    columns: np.ndarray
    cost: float
    frozen_cost: float
    is_quadratic = False
    is_definite = False
    first: np.ndarray | None = None
    closed_form: Callable[[Array], Curvature] | None = None

    @abc.abstractmethod
    def at(self, theta: Array) -> Callable[[Array], Curvature]:
        """As a function of u."""

    @abc.abstractmethod
    def frozen(self, theta: np.ndarray, u: np.ndarray) -> Callable[[Array], Curvature]:
        """As a function of θ, at the `u` of one point, with only what is cheap to renew renewed."""

    def mended(self, rng: np.random.Generator, theta: Array, u: Array) -> "Hessian | None":
        """With any entries that were zero at the start and not at these draws, as at a hinge."""
        return None
