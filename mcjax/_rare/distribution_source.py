"""Events under a distribution that can be sampled."""

import functools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.constraints import Interval
from mcjax._core.space import Space
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.mixture import has_mixture, with_equal_weights, without_strata
from mcjax._distributions.supports import require_volume, space_of
from mcjax._engine.arrays import Array, PyTree, to_device, to_host
from mcjax._engine.records import replace
from mcjax._engine.staging import compiled, staged
from mcjax._importance.expectation import derived_density_check
from mcjax._rare import frames
from mcjax._rare.constants import with_point_masses
from mcjax._rare.event import LARGEST_INTEGER, Event, ScoredDensity, Witnesses
from mcjax._rare.frames import NormalFrame
from mcjax._rare.outcome import MOST_ENTRIES_KEPT, EventEstimate
from mcjax._results.verdict import Check, problem

_NAME = "target_or_distribution"
_PLAIN = "plain sampling"
_DRAWS_AT_ONCE = 4096
_LANDMARKS = 256
_FARTHEST = 700.0  # in unconstrained space, for a draw that rounding has put on a bound


class DistributionSource:
    names = None

    def __init__(self, distribution: Any, score: Any) -> None:
        joint = staged(without_strata(Joint.of(_NAME, with_point_masses(distribution))))
        self.model = ScoredDensity.of(joint, space_of(joint), draw_shapes(joint), score)
        self._checks: tuple[Check, ...] = ()
        self._joint, self._space = joint, to_host(self.model.space)

    def checks(self, outcome: EventEstimate) -> tuple[Check, ...]:
        stderr = np.exp(outcome.log_value) * np.float64(outcome.error)
        is_weighted = outcome.route != _PLAIN
        return self._checks + (derived_density_check(self._joint, stderr) if is_weighted else ())

    def start(self, rng: np.random.Generator, event: Event, count: int, rtol: float) -> Array:
        """Independent draws (count, dim)."""
        return self._draw(rng, count)

    def fit_frame(self, rng: np.random.Generator, event: Event) -> NormalFrame:
        """Tabulate the quantiles of independent inputs, and whiten the others together."""
        remedy = (
            "The event is too rare to count, so pass the independent variables from which such "
            "a draw is built, and build it inside score."
        )
        require_volume(_NAME, self._joint, remedy)
        z = self._draw(rng, _DRAWS_AT_ONCE)
        loc, scale = frames.robust_scale(z)
        separate = _separate_coordinates(self._joint, self._space)
        tables = (
            self._tabulate(self._landmarks(rng, z), loc, scale, separate)
            if separate.any()
            else frames.no_tables(loc.size)
        )
        mixed = np.flatnonzero(~separate)
        factor: Array = np.empty((0, 0))
        gaussian = bool(np.isfinite(tables[0, separate]).all())
        if mixed.size:
            z = self._draw(rng, max(_DRAWS_AT_ONCE, 16 * mixed.size))
            centre, factor = frames.moments(z[:, mixed])
            loc[mixed], factor, exact = event.sharpen(centre, factor, z, mixed)
            gaussian &= exact
        return NormalFrame.of(loc, scale, mixed, factor, tables, gaussian)

    def normalize(
        self, rng: np.random.Generator, event: Event, rtol: float
    ) -> tuple[float, int | None]:
        """The error of the normaliser, which is known, and the replicates behind that error."""
        return 0.0, None

    def witnesses(self, rng: np.random.Generator, event: Event) -> Witnesses | None:
        """Hits from every component of any mixture, however rare, and the log-mass of each."""
        count = event.batch(_LANDMARKS) if has_mixture(self._joint) else 0
        if count == 0:
            return None
        levelled = with_equal_weights(self._joint)
        z = self._draw(rng, count, levelled)
        points = event.at(event.frame.from_free(z))
        log_ratios = to_host(_log_ratios(self._joint, levelled, to_device(event.draws_at(z))))
        return Witnesses(points.hits, log_ratios[points.margin > 0] - np.log(count))

    def count_hits(
        self, rng: np.random.Generator, event: Event, share: float, rtol: float
    ) -> EventEstimate:
        """Plain sampling, for an event that is not rare."""
        total, hits, kept, error = 0, 0, [], np.inf
        while error > rtol:
            wanted = max((1 - share) / share / rtol**2 - total, 32 * event.batch_size)
            count = event.batch(min(wanted, 4 * _DRAWS_AT_ONCE))
            if count == 0:
                break
            z = self._draw(rng, count)
            inside = z[event.at_free(z)[1] > 0]
            kept += [inside] if hits * event.dim < MOST_ENTRIES_KEPT else []
            total, hits = total + count, hits + len(inside)
            share = max(hits, 1) / total
            error = math.sqrt((1 - share + 1 / total) / max(hits, 1))  # as if one more had missed
        z = np.concatenate(kept)
        return EventEstimate(_PLAIN, np.log(hits / total), error, z, np.zeros(len(z)))

    def _landmarks(self, rng: np.random.Generator, z: Array) -> Array:
        """Draws that mark each peak of the density, even that of a mixture's rarest component."""
        if has_mixture(self._joint):
            return self._draw(rng, _LANDMARKS, with_equal_weights(self._joint))
        return z[:_LANDMARKS]

    def _draw(self, rng: np.random.Generator, count: int, joint: Joint | None = None) -> Array:
        def as_real(leaf: Array, is_discrete: bool) -> Array:
            return leaf + rng.uniform(-0.5, 0.5, leaf.shape) if is_discrete else leaf

        discrete = self._space.structure.unflatten(self.model.are_discrete)
        seeds = rng.integers(2**31, size=-(-count // _DRAWS_AT_ONCE), dtype=np.int32)
        batches = (
            jax.tree.map(as_real, to_host(_sample(joint or self._joint, seed)), discrete)
            for seed in seeds
        )
        z = np.concatenate([self._space.unconstrain(x) for x in batches])[:count]
        return np.nan_to_num(z, posinf=_FARTHEST, neginf=-_FARTHEST)

    def _tabulate(self, landmarks: Array, loc: Array, scale: Array, separate: Array) -> Array:
        t = frames.table_grid((landmarks - loc) / scale)
        log_density = to_host(
            _marginals(replace(self.model, score=None), to_device(loc + scale * np.sinh(t)))
        )
        tables = frames.no_tables(loc.size)
        tables[:, separate], masses = frames.quantile_tables(
            t[:, separate], (log_density + np.log(scale * np.cosh(t)))[:, separate]
        )
        mass = masses[np.argmax(abs(np.log(masses)))]
        self._checks = (
            problem(
                ~(abs(np.log(mass)) < 0.1),
                "The distribution's density integrates to {mass:.3g} over one input, not to 1. If "
                "its log_prob lacks a constant, pass it as a mcjax.Target. If it is discrete, its "
                "draws must have an integer dtype.",
                mass=mass,
            ),
        )
        return loc + scale * np.sinh(tables)


@compiled()
def _sample(joint: Joint, seed: Array) -> PyTree:
    return joint.sample(jax.random.key(seed), (_DRAWS_AT_ONCE,))


@compiled()
def _log_ratios(joint: Joint, other: Joint, draws: PyTree) -> Array:
    return jax.vmap(lambda x: joint.log_prob(x) - other.log_prob(x))(draws)


def _entrywise(part: Any, x: Array) -> Array | None:
    """The log-density of each entry of a draw, or None if they are not independent."""
    if not isinstance(x, jax.Array):
        return None
    part = part.base_dist if hasattr(part, "reinterpreted_batch_ndims") else part
    with jax.numpy_rank_promotion("allow"):
        log_density = part.log_prob(x)
        if jnp.shape(log_density) != x.shape:
            return None
        support = getattr(part, "support", None)
        return jnp.where(support(x), log_density, -jnp.inf) if callable(support) else log_density


@compiled()
def _per_leaf(joint: Joint, x: PyTree) -> list[Array | None]:
    pieces = zip(joint.parts, joint.structure.flatten_up_to(x), strict=True)
    return [
        log_density
        for part, piece in pieces
        for log_density in [_entrywise(part, piece)] * len(jax.tree.leaves(piece))
    ]


def _separate_coordinates(joint: Joint, space: Space) -> Array:
    """Which entries of z are independent of all the others."""
    shapes = jax.eval_shape(lambda x: _per_leaf(joint, x), draw_shapes(joint))
    return np.concatenate(
        [
            np.full(math.prod(free), shape is not None and isinstance(constraint, Interval))
            for shape, constraint, free in zip(
                shapes, space.constraints, space.free_shapes, strict=True
            )
        ]
    )


@compiled()
@functools.partial(jax.vmap, in_axes=(None, 0))
def _marginals(model: ScoredDensity, z: Array) -> Array:
    """The log-density of each separate entry of z, Jacobian included; zero for the others."""
    space, pieces, start = model.space, [], 0
    leaves = zip(
        _per_leaf(cast(Joint, model.density), model.draw_at(z)[0]),
        space.constraints,
        space.free_shapes,
        model.are_discrete,
        strict=True,
    )
    for log_density, constraint, shape, is_discrete in leaves:
        free = z[start : start + math.prod(shape)].reshape(shape)
        start += free.size
        piece = jnp.zeros_like(free)
        if log_density is not None and isinstance(constraint, Interval):
            x, log_det = constraint.constrain(free)
            overflows = is_discrete & (jnp.abs(x) >= LARGEST_INTEGER)
            piece = jnp.where(overflows, -jnp.inf, log_density + log_det)
        pieces.append(piece.reshape(-1))
    return jnp.concatenate(pieces)
