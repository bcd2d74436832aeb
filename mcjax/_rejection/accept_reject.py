"""Rejection sampling under a known bound (von Neumann, 1951).

If p ≤ M·q, a proposal x ~ q that is accepted with probability p(x) / (M·q(x)) is an exact
draw from p, and the share accepted estimates Z / M. Proposals are made a block at a time and
the accepted ones packed into the output, so no draw waits for another's bad luck.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcjax._core.blocks import block_size_for, fold_blocks
from mcjax._core.constraints import Interval
from mcjax._core.density import Density, masked_log_density
from mcjax._core.derivatives import plan_for
from mcjax._distributions.bits import open_uniform
from mcjax._distributions.joint import Joint
from mcjax._engine.arrays import Array, Key, PyTree, Scalar, epsilon, float_dtype, namespace
from mcjax._engine.backend import chunk_size_for
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.mesh import num_devices
from mcjax._engine.records import record, replace, static
from mcjax._engine.staging import compiled
from mcjax._results import policy
from mcjax._results.estimate import Estimate
from mcjax._results.origin import Origin
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, problem

_SMALLEST_BLOCK, _USUAL_BLOCK, _LARGEST_BLOCK = 2**8, 2**12, 2**16
_DEFAULT_WORK = 2**32  # proposals × entries in each; some tens of seconds on a laptop
_PILOT_SHARE = 1 / 64  # of the budget, after which acceptance probabilities are believed
_OPTIMISM = 1000.0  # their mean is skewed, and usually falls short of the true rate
_MOST_NAN = 2**16


def rounding_of_ratio(log_density: Scalar, log_proposal: Scalar) -> Array:
    """How far rounding alone may push log p − log q."""
    xp = namespace(log_density, log_proposal)
    return 8 * epsilon() * (1 + xp.abs(log_density) + xp.abs(log_proposal))


@record
class Counts:
    """What some blocks of proposals showed. `merge` is associative."""

    num_blocks: Array
    num_accepted: Array
    num_nan: Array
    log_expected: Array  # of the sum of the acceptance probabilities
    highest_density: Array
    highest_ratio: Array  # log p − log q, less its rounding
    worst_draw: PyTree  # where that was seen

    def merge(self, other: "Counts") -> "Counts":
        is_worse = other.highest_ratio > self.highest_ratio
        return Counts(
            self.num_blocks + other.num_blocks,
            self.num_accepted + other.num_accepted,
            self.num_nan + other.num_nan,
            jnp.logaddexp(self.log_expected, other.log_expected),
            jnp.maximum(self.highest_density, other.highest_density),
            jnp.maximum(self.highest_ratio, other.highest_ratio),
            jax.tree.map(functools.partial(jnp.where, is_worse), other.worst_draw, self.worst_draw),
        )


@record
class Request:
    """How many draws are wanted, and the blocks that may be spent on them."""

    count: int = static()
    block_size: int = static()
    chunk_size: int = static()
    mesh: Mesh | None = static()
    max_blocks: Array
    ends_at_violation: Array

    @classmethod
    def of(
        cls,
        target: Density,
        count: int,
        max_proposals: int | None,
        mesh: Mesh | None,
        ends_at_violation: bool,
    ) -> "Request":
        footprint, dim = plan_for(target).footprint, target.space.dim
        work, enough = footprint + 8 * dim, 2 << count.bit_length()
        # Large blocks are quicker, but the end of the last is wasted, so they suit long runs.
        largest = min(max(enough // 32, _USUAL_BLOCK), _LARGEST_BLOCK)
        size = max(min(enough, block_size_for(work, largest)), _SMALLEST_BLOCK)
        if max_proposals is None:
            affordable = min(max(_DEFAULT_WORK // work, 2**20), 2**27)
            max_proposals = max(100 * count, affordable)
        max_blocks = np.int32(min(-(-max_proposals // size), 2**30))
        chunk_size = size if footprint <= 16 else chunk_size_for(footprint)  # scalars need none
        return cls(
            count, size, chunk_size, mesh, np.asarray(max_blocks), np.asarray(ends_at_violation)
        )

    @compiled()
    def nothing_yet(self, target: Density) -> tuple[PyTree, Counts]:
        """Room for the draws, which are NaN until they are made, and empty counts."""
        dtype = float_dtype()

        def blank(*leading: int) -> PyTree:
            return jax.tree.map(lambda x: jnp.full(leading + x.shape, np.nan, dtype), target.init)

        none, zero = jnp.int32(0), jnp.zeros((), dtype)
        least = zero - jnp.inf
        return blank(self.count), Counts(none, none, zero, least, least, least, blank())

    def is_open(self, counts: Counts, log_bound: Scalar) -> Array:
        """Whether draws are missing and, on an optimistic view, the budget could supply them."""
        xp = namespace(counts)
        blocks, accepted = (
            n.astype(float_dtype()) for n in (counts.num_blocks, counts.num_accepted)
        )
        hope = accepted + 4 * xp.sqrt(accepted) + 10
        # With nothing accepted, the probabilities still show how far off success is.
        informed = (blocks > _PILOT_SHARE * self.max_blocks) & (counts.log_expected > -np.inf)
        hope = xp.where(informed, xp.minimum(hope, _OPTIMISM * xp.exp(counts.log_expected)), hope)
        within_reach = hope * (self.max_blocks - blocks) >= (self.count - accepted) * blocks
        only_nan = counts.num_nan >= xp.maximum(blocks * self.block_size, _MOST_NAN)
        violated = self.ends_at_violation & (counts.highest_ratio > log_bound)
        return (counts.num_accepted < self.count) & within_reach & ~only_nan & ~violated


@compiled(donate=(5,))
def run_blocks(
    key: Key,
    target: Density,
    proposal: Joint,
    log_bound: Scalar,
    request: Request,
    state: tuple[PyTree, Counts],
    last_block: Array,
) -> tuple[PyTree, Counts]:
    """Add the accepted draws of further blocks, up to `last_block` or until the request closes."""

    def propose(index: Array) -> tuple[PyTree, Array, Counts]:
        return _propose(jax.random.fold_in(key, index), target, proposal, log_bound, request)

    def absorb(state: tuple[PyTree, Counts], block: tuple) -> tuple[PyTree, Counts]:
        (draws, counts), (proposed, accepted, more) = state, block
        # Other devices may have made blocks beyond the one that closes the request.
        wanted = request.is_open(counts, log_bound)
        pack = functools.partial(_pack, accepted & wanted, counts.num_accepted)
        merged = jax.tree.map(functools.partial(jnp.where, wanted), counts.merge(more), counts)
        return jax.tree.map(pack, draws, proposed), merged

    def add_round(state: tuple[PyTree, Counts]) -> tuple[PyTree, Counts]:
        first, mesh = state[1].num_blocks, request.mesh
        return fold_blocks(propose, absorb, state, first, num_devices(mesh), mesh)

    def goes_on(state: tuple[PyTree, Counts]) -> Array:
        return (state[1].num_blocks < last_block) & request.is_open(state[1], log_bound)

    return jax.lax.while_loop(goes_on, add_round, state)


def _pack(accepted: Array, filled: Array, kept: Array, fresh: Array) -> Array:
    """`kept`, with the accepted rows of `fresh` from row `filled` on, as far as they fit.

    Unwanted rows all go to a spare one: skipping them would be a branch that no CPU predicts.
    """
    width = min(len(kept), len(fresh))
    start = jnp.minimum(filled, len(kept) - width)
    places = jnp.minimum(filled - start + _running_count(accepted) - 1, width)
    window = jnp.concatenate([jax.lax.dynamic_slice_in_dim(kept, start, width), fresh[:1]])
    window = window.at[jnp.where(accepted, places, width)].set(
        fresh, mode="promise_in_bounds", wrap_negative_indices=False
    )
    return jax.lax.dynamic_update_slice_in_dim(kept, window[:-1], start, axis=0)


def _running_count(flags: Array) -> Array:
    """`cumsum`, by counting the bits of 32 flags at a time: several times as fast on a CPU."""
    shifts = jnp.arange(32, dtype=jnp.uint32)[None]
    words = (flags.reshape(-1, 32).astype(jnp.uint32) << shifts).sum(axis=1, dtype=jnp.uint32)
    totals = jax.lax.population_count(words)
    within = jax.lax.population_count(words[:, None] << (31 - shifts))
    return ((jnp.cumsum(totals) - totals)[:, None] + within).ravel().astype(jnp.int32)


def _propose(
    key: Key, target: Density, proposal: Joint, log_bound: Scalar, request: Request
) -> tuple[PyTree, Array, Counts]:
    """One block of proposals, which of them are accepted, and their counts."""
    draw_key, accept_key = jax.random.split(key)
    draws, log_proposal = proposal.sample_with_log_prob(draw_key, request.block_size)
    draws = jax.tree.map(lambda leaf: leaf.astype(float_dtype()), draws)
    values = map_in_chunks(functools.partial(masked_log_density, target), draws, request.chunk_size)
    if not all(isinstance(constraint, Interval) for constraint in target.space.constraints):
        # An entry of a simplex can underflow onto the boundary, where the density may have a pole.
        interior = jnp.isfinite(target.space.unconstrain(draws)).all(axis=1)
        values = jnp.where(interior, values, -jnp.inf)
    ratios = jnp.where(values == -jnp.inf, values, values - log_proposal)
    nan = jnp.isnan(ratios - log_bound) | jnp.isnan(jax.tree.leaves(draws)[0].ravel()[0])
    values, ratios = (jnp.where(nan, -jnp.inf, a) for a in (values, ratios))
    sure = jnp.where(jnp.isfinite(ratios), ratios - rounding_of_ratio(values, log_proposal), ratios)
    highest = sure.max()  # and then its place, which together are quicker than `argmax`
    worst = jnp.where(sure == highest, jnp.arange(len(sure), dtype=jnp.int32), 0).max()
    # Relative to the best, so that their sum shows how far off even a hopeless request is.
    log_chances = jnp.where(nan, -jnp.inf, jnp.minimum(ratios - log_bound, 0.0))
    log_best = jnp.nan_to_num(log_chances.max(), neginf=0.0)
    chances = jnp.exp(log_chances - log_best)
    accepted = open_uniform(accept_key, chances.shape) < chances * jnp.exp(log_best)
    counts = Counts(
        num_blocks=jnp.int32(1),
        num_accepted=accepted.sum(dtype=jnp.int32),
        num_nan=nan.sum(dtype=jnp.int32).astype(float_dtype()),
        log_expected=log_best + jnp.log(chances.sum()),
        highest_density=values.max(),
        highest_ratio=highest,
        worst_draw=jax.tree.map(lambda leaf: leaf[worst], draws),
    )
    return draws, accepted, counts


def exact_samples(
    draws: PyTree, request: Request, counts: Counts, log_bound: Array, origin: Origin
) -> Samples:
    """The result, on either engine. `origin` brings the checks and cost of any set-up.

    Equal weights have no tail to fit, and exact draws are reliable however few they are, so
    this does not go through `weigh`.
    """
    xp = namespace(counts)
    proposed, accepted = counts.num_blocks * float(request.block_size), counts.num_accepted * 1.0
    rate = accepted / xp.maximum(proposed, 1)
    log_evidence = log_bound + xp.log(rate)
    stderr = xp.sqrt(xp.maximum(1 - rate, 1 / proposed) / accepted)
    checks = (
        *origin.checks,
        problem(
            counts.highest_ratio > log_bound,
            "The bound is false, so the draws are not exact: log p - log q reached {seen:.6g} (a "
            "ratio of {ratio:.4g}), above log_bound = {bound:.6g}. Increase it; if no bound will "
            "do, the proposal needs heavier tails.",
            seen=counts.highest_ratio,
            ratio=xp.exp(counts.highest_ratio),
            bound=log_bound,
        ),
        *_shortfall_checks(request, counts, proposed),
        policy.rounding_check(policy.least_rounding(counts.highest_density)),
        policy.nan_note(counts.num_nan, proposed),
    )
    cost = origin.num_evaluations + proposed
    cost = cost.astype(int) if xp is np and cost < 2**31 else cost
    made = xp.minimum(counts.num_accepted, request.count)
    log_weights, weights = _equal_weights(request.count, made, log_evidence)
    origin = replace(origin, checks=checks, num_evaluations=cost, evidence_error=stderr)
    origin = replace(origin, acceptance_rate=rate, log_bound=log_bound)
    return Samples(
        draws=draws,
        log_weights=log_weights,
        weights=weights,
        ess=made * 1.0,
        pareto_k=xp.full_like(rate, -np.inf),
        log_evidence=Estimate(log_evidence, stderr, cost, checks),
        num_evaluations=cost,
        checks=checks,
        acceptance_rate=rate,
        log_bound=log_bound,
        _origin=origin,
    )


@functools.partial(jax.jit, static_argnums=0)  # so that they are made on the device
def _equal_weights(count: int, made: Array, log_weight: Array) -> tuple[Array, Array]:
    is_made = jnp.arange(count) < made
    return jnp.where(is_made, log_weight, -jnp.inf), jnp.where(is_made, 1 / made, 0.0)


def _shortfall_checks(request: Request, counts: Counts, proposed: Array) -> tuple[Check, ...]:
    xp = namespace(counts)
    short = (counts.num_accepted < request.count) & (proposed > 0)
    blind = counts.log_expected == -np.inf
    log10_rate = (counts.log_expected - xp.log(proposed)) / math.log(10)
    return (
        problem(
            short & ~blind,
            f"Only {{made:,}} of the {request.count:,} draws were made. The acceptance rate is "
            "about 10^{rate:.1f}, so they would take about 10^{cost:.1f} proposals, and "
            "max_proposals is {budget:,.0f}. Rejection worsens exponentially with dimension: use "
            "infer, or a closer proposal.",
            made=counts.num_accepted,
            rate=log10_rate,
            cost=math.log10(request.count) - log10_rate,
            budget=request.max_blocks * float(request.block_size),
        ),
        problem(
            short & blind,
            "No draw was made: the density was zero or NaN at all {total:,.0f} proposals. Check "
            "the parameters and log_bound for NaN, or move the proposal.",
            total=proposed,
        ),
    )
