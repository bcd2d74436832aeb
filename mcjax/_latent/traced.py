"""The batches of a user's own density, which are compiled from its trace."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density
from mcjax._core.derivatives import plan_for
from mcjax._engine.arrays import Array, namespace, to_device, widened
from mcjax._engine.meter import Meter
from mcjax._engine.runner import Runner
from mcjax._latent import kernels
from mcjax._latent.analysis.partition import Partition
from mcjax._latent.analysis.terms import split_of
from mcjax._latent.batches import Batches, in_batches, repeated, working
from mcjax._latent.kernels import Derivatives, Layout

# Products share one pass over the data: more of them where they are small beside it.
_SEEDS_AT_ONCE = 6, 64
_MANY_ROWS, _ROWS_FOR_A_LATENT = 4096, 16  # with fewer, a pass over them is not most of a draw
_WORK_ON_THE_HOST = 40  # for each latent, between one evaluation and the next
_VALUE_SHARE, _PRODUCT_SHARE = 0.25, 0.5  # of the work of an evaluation


class TracedBatches(Batches):
    def __init__(
        self, target: Density, partition: Partition, meter: Meter, mesh: Mesh | None = None
    ) -> None:
        super().__init__(target, partition, meter, mesh)
        plan = plan_for(target)
        self.layout = Layout(partition.segments(self.space), plan, mesh)
        self.runner = Runner(meter, plan.allows_threads(mesh))
        self.num_totals = split_of(target, self.layout.latent_leaves).num_totals
        work = plan.work + _WORK_ON_THE_HOST * self.size
        self._choose_widths(max(plan.footprint, self.size), work)
        self._check_memory(self.footprint)
        self._num_seeds = int(np.clip(2 * self.footprint // self.size, *_SEEDS_AT_ONCE))
        self._no_labels = to_device(np.zeros(self.size + self.num_totals, np.int32))
        self._ones = to_device(np.ones(self.size + self.num_totals))
        blank = working(np.zeros((self.space.dim, self.width)))
        no_seeds = np.zeros((0, self.width), np.int32)
        first_call = functools.partial(self._derivatives, None, None)
        point = blank[self.size :], blank[: self.size]
        self.runner.precompile(first_call, *point, no_seeds)
        self.runner.precompile(functools.partial(kernels.terms, self.layout, target), *point)

    def value(self, theta: Array, u: Array, cost: int = 1) -> Array:
        return widened(self._launch(kernels.values, theta, u, cost, _VALUE_SHARE))

    def terms(self, theta: Array, u: Array) -> Array:
        return namespace(u).concatenate(self._launch(kernels.terms, theta, u, 1, 2 * _VALUE_SHARE))

    def value_and_gradient(self, theta: Array, u: Array) -> tuple[Array, Array]:
        (found,) = self.derivatives(theta, u)
        return self.value(theta, u, cost=0), found.gradient

    def gradients(self, theta: Array, u: Array) -> np.ndarray:
        """With respect to θ and then to u, as (d + n, batch)."""
        return np.vstack(self._launch(kernels.gradients, theta, u, 1, 1.0), dtype=np.float64)

    def owners_of_terms(
        self, theta: np.ndarray, u: np.ndarray, offset: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        """Those whose label has a bit are moved, and then the others, so a term's changes spell
        its label.
        """
        powers = 1 << np.arange(max(int(labels.max()).bit_length(), 1))
        has_bit, is_member = labels & powers[:, None] > 0, labels >= 0
        points = u + np.vstack([has_bit & is_member, ~has_bit & is_member]) * offset

        def terms_at(points: np.ndarray) -> Array:
            return self.terms(repeated(theta, len(points)), points.T)

        # In the same places of a batch, since vector instructions may round differently.
        still = terms_at(np.tile(u, (min(len(points), self.width), 1)))
        changes = [
            terms_at(points[rows]) != still[:, : rows.stop - rows.start]
            for rows in in_batches(len(points), self.width)
        ]
        with_bit, without_bit = np.hsplit(np.hstack(changes), 2)
        owners = with_bit @ powers
        is_single = (with_bit != without_bit).all(axis=1) & (owners <= labels.max())
        return np.where(is_single, owners, -1)

    @property
    def shares_rows(self) -> bool:
        """Whether `round_one_point` may repay its compilation, by reading many rows just once."""
        plan, fewest = self.layout.plan, max(_MANY_ROWS, _ROWS_FOR_A_LATENT * self.size)
        is_usual = (plan.first, plan.second, self.num_totals) == ("reverse", "forward", 0)
        return is_usual and self.footprint >= fewest

    def with_row_sums(self, theta: Array, u: np.ndarray) -> tuple[Array, Array, Array]:
        """The value, the gradient and the negative Hessian's row sums, for one `u` (n, 1)."""
        if self.shares_rows:
            kernel = functools.partial(
                kernels.round_one_point, self.layout, self.target, working(u[:, 0])
            )
            found = self.runner.columns(kernel, self.width, working(theta), work=self.work)
            return widened(found[0]), found[1], found[2]
        at = namespace(theta).repeat(u, theta.shape[1], 1)
        (own,) = self.derivatives(theta, at, np.zeros((1, theta.shape[1]), np.int32))
        return self.value(theta, at, cost=0), own.gradient, own.products[0, : len(u)]

    def term_curvatures(self, theta: Array, u: Array, directions: Array) -> Array:
        share = _PRODUCT_SHARE * len(directions)
        parts = self._launch(kernels.term_curvatures, theta, u, 0, share, directions)
        return namespace(u).concatenate(parts, axis=1)

    def derivatives(
        self,
        theta: Array,
        u: Array,
        seeds: np.ndarray | None = None,
        labels: Array | None = None,
        weights: np.ndarray | None = None,
    ) -> Iterator[Derivatives[Array]]:
        """As `kernels.derivatives`, for a few of `seeds` (k, batch) at a time; at least once.

        However many products it takes, each point counts as one evaluation.
        """
        seeds = np.zeros((0, u.shape[1]), np.int32) if seeds is None else seeds
        kernel = functools.partial(self._derivatives, labels, weights)
        point = working(theta), working(u)
        for start in range(0, max(len(seeds), 1), self._num_seeds):
            some = seeds[start : start + self._num_seeds]
            cost, work = int(not start), self.work * (1 + _PRODUCT_SHARE * len(some))
            found = self.runner.columns(kernel, self.width, *point, some, cost=cost, work=work)
            yield found._replace(products=found.products[: len(some)])

    def _launch(
        self, kernel: Callable, theta: Array, u: Array, cost: int, share: float, *more: Array
    ) -> Any:
        bound = functools.partial(kernel, self.layout, self.target, *more)
        point = working(theta), working(u)
        return self.runner.columns(bound, self.width, *point, cost=cost, work=share * self.work)

    def _derivatives(
        self,
        labels: Array | None,
        weights: np.ndarray | None,
        theta: np.ndarray,
        u: np.ndarray,
        seeds: np.ndarray,
    ) -> Derivatives[jax.Array]:
        return kernels.derivatives(
            self.layout,
            self.target,
            theta,
            u,
            self._no_labels if labels is None else labels,
            self._ones if weights is None else working(weights),
            np.resize(seeds, (self._num_seeds, u.shape[1])).astype(np.int32),
            np.int32(len(seeds)),
        )
