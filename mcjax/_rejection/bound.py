"""The search for sup p/q, and the signs that there is none.

The ratio is evaluated on a pool of points that reaches far beyond the proposal's draws, and
Newton's method climbs from the best of them and from others spread widely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density, describe_point, masked_log_density
from mcjax._core.evaluator import Evaluator
from mcjax._core.space import Space, is_real
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.supports import require_volume, space_of
from mcjax._engine.arrays import Array, PyTree, Scalar, epsilon, to_host
from mcjax._engine.records import record
from mcjax._engine.staging import compiled
from mcjax._importance.adapt_proposal import draw_unconstrained
from mcjax._optimize.maxima import Maxima
from mcjax._optimize.newton import Differentiable
from mcjax._optimize.search import search
from mcjax._optimize.surface import Effort
from mcjax._rejection.accept_reject import rounding_of_ratio
from mcjax._results.verdict import Check, literal, problem

_PILOT_DRAWS = 2048
_MOST_DIRECTIONS = 32
_FAR_SCALES, _FAR_TRANSFORMED = 1000.0, 12.0  # in widths of the proposal; on a log or logit scale
_RISE = 0.05  # nats


class Envelope(NamedTuple):
    """A proposal, and the bound found for it: +inf if there is none."""

    proposal: Joint
    log_bound: float
    checks: tuple[Check, ...]
    num_evaluations: int


class Pool(NamedTuple):
    """Unconstrained points, with the log-ratio at each."""

    z: Array
    ratios: Array

    @classmethod
    def of(cls, ratio: Differentiable, z: Array) -> "Pool":
        values = ratio.values(z)
        return cls(z, np.where(np.isfinite(values), values, -np.inf))


def find_bound(
    rng: np.random.Generator, target: Density, proposal: Joint, hints: list[PyTree]
) -> Envelope:
    """The envelope for a user's proposal. `hints` are draws at which the ratio was high."""
    require_volume("proposal", proposal, "Pass log_bound as well.", target.space)
    space = _search_space(target.space, proposal)
    origin = np.zeros(space.dim)
    ratio = Evaluator(Density(origin, [], Space.of(origin), _LogRatio(space, target, proposal)))
    z, log_proposal = to_host(_pilot(rng.integers(2**31, dtype=np.int32), proposal, space))
    space, inside = to_host(space), log_proposal < np.inf
    pilot = z[inside] if inside.any() else z
    known = np.stack([space.unconstrain(x) for x in to_host([target.init, *hints])])
    known = known[np.isfinite(known).all(axis=1)]
    low, centre, high = np.quantile(pilot, [0.16, 0.5, 0.84], axis=0)
    width = np.where(high > low, (high - low) / 2, 1.0)
    near = Pool.of(ratio, np.concatenate([known, pilot]))
    towards = near.z[np.argsort(-near.ratios)[:4]] - centre
    far = Pool.of(ratio, rays(rng, centre, np.diag(width), towards))
    pool = climb(rng, ratio, Pool(*map(np.concatenate, zip(near, far, strict=True))), known)
    log_bound, check = judge(ratio, space, pool, centre, width)
    if np.isfinite(log_bound):
        log_bound += 2 * float(rounding_of_ratio(log_bound, 0.0))  # what `_LogRatio` took off
    return Envelope(proposal, log_bound, (check,), ratio.meter.num_evaluations)


def rays(rng: np.random.Generator, centre: Array, factor: Array, towards: Array) -> Array:
    """Points at doubling distances along coordinate axes, random directions and `towards`."""
    dim = len(centre)
    axes = np.diag(np.linalg.norm(factor, axis=1))[rng.permutation(dim)[:_MOST_DIRECTIONS]]
    others = rng.standard_normal((min(4 * dim, _MOST_DIRECTIONS), dim)) @ factor.T / dim**0.5
    directions = np.concatenate([axes, -axes, others, -others, towards])
    # Further out than this, a log-density of order distance² has no digits left.
    distances = np.exp2(np.arange(-2, 4 - np.log2(epsilon()) / 2))
    return (centre + distances[:, None, None] * directions).reshape(-1, dim)


def climb(rng: np.random.Generator, ratio: Differentiable, pool: Pool, known: Array) -> Pool:
    """The pool, and the ends of ascents from its best points, from random ones and `known`."""
    count = 16 if pool.z.shape[1] <= 16 else 4
    ranked = np.argsort(-pool.ratios)[: max(np.isfinite(pool.ratios).sum(), 1)]
    # Ranks spaced geometrically favour high points without all falling on one hill.
    spaced = np.geomspace(1, len(ranked), count).astype(int) - 1
    chosen = np.union1d(ranked[spaced], rng.choice(ranked, count))
    starts = np.concatenate([known, pool.z[chosen]])
    ledger = Maxima.empty(starts[0], len(starts), max_steps=100)
    # The pool is scattered already, so one wave from these starts is effort enough.
    ends = search(
        rng, ratio, starts, np.full(starts.shape[1], np.inf), Effort(), ledger
    ).ends.position
    return Pool(*map(np.concatenate, zip(pool, Pool.of(ratio, ends), strict=True)))


def judge(
    ratio: Differentiable, space: Space, pool: Pool, centre: Array, width: Array
) -> tuple[float, Check]:
    """The highest log-ratio, or +inf if it is still rising far out or at a pole."""
    highest = pool.ratios.max()
    # A ratio that levels off reaches its limit, near enough, long before the end of a ray.
    level = pool.z[pool.ratios >= highest - _RISE / 10]
    top = level[np.argmin(np.abs((level - centre) / width).max(axis=1))]
    is_transformed = space.is_transformed
    radius = np.where(is_transformed, np.maximum(_FAR_TRANSFORMED, 8 * width), _FAR_SCALES * width)
    beside = top + np.array([1e-6, 3e-5, 1e-3])[:, None] * width
    inward, *away = ratio.values(np.vstack([centre + (top - centre) / 4, beside]))
    escapes = (
        (np.abs(top - centre) > radius).any() and highest - inward > _RISE and inward > -np.inf
    )
    # Beside a pole, the ratio falls by the same amount each time the distance is multiplied.
    falls = -np.diff(away)
    is_pole = falls.min() > _RISE and falls.max() < 2 * falls.min()
    place = literal(describe_point(space, space.constrain(top)[0]))
    unbounded = np.bool_(escapes or is_pole)
    check = problem(
        unbounded,
        f"No finite bound exists, so no draw was made: log p - log q is still rising at {place}, "
        f"where it is {highest:.3g}. The proposal's tails or poles must be at least as heavy as "
        "the target's. Try a heavier proposal, or infer.",
    )
    return np.inf if unbounded else float(highest), check


@record
class _LogRatio:
    """log p − log q, less its rounding, which far out would otherwise pass for a maximum."""

    space: Space
    target: Density
    proposal: Joint

    def __call__(self, z: Array, data: list[Array]) -> jax.Array:
        x = self.space.constrain(z)[0]
        log_density, log_proposal = masked_log_density(self.target, x), self.proposal.log_prob(x)
        doubt = jax.lax.stop_gradient(rounding_of_ratio(log_density, log_proposal))
        # Places that the proposal never visits are a matter for the probe of coverage.
        return jnp.where(log_proposal > -jnp.inf, log_density - log_proposal - doubt, -jnp.inf)


@compiled()
def _pilot(seed: Scalar, proposal: Joint, space: Space) -> tuple[Array, Array]:
    return draw_unconstrained(jax.random.key(seed), proposal, space, _PILOT_DRAWS)


def _search_space(space: Space, proposal: Joint) -> Space:
    """Where the target declares no bounds the proposal's serve, so the search can reach them."""
    pairs = zip(space.constraints, space_of(proposal).constraints, strict=True)
    constraints = [theirs if is_real(own) else own for own, theirs in pairs]
    return Space.of(draw_shapes(proposal), space.structure.unflatten(constraints))
