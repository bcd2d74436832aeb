"""Plain Monte Carlo and unbiased importance sampling.

With draws x ~ q and weights w = p(x) / q(x), the mean of f·w is unbiased for E_p[f] as long
as q covers every place where f·p is not zero. Plain Monte Carlo is the case q = p. Unlike
self-normalised importance sampling it needs p normalised. See Owen (2013), chapter 9.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcjax._core import sobol
from mcjax._core.blocks import block_size_for, fold_blocks, timed_spans
from mcjax._core.space import as_columns, from_columns
from mcjax._core.target import Target
from mcjax._core.validation import as_count, as_key, explaining_trace_errors
from mcjax._distributions.from_inverse_cdf import unresolved_mass
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.mixture import aligned_joints
from mcjax._distributions.quasi import Quasi
from mcjax._distributions.supports import require_same_kind
from mcjax._engine.arrays import (
    Array,
    Key,
    PyTree,
    epsilon,
    float_dtype,
    namespace,
    on_host_if_concrete,
    under_trace,
)
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.entry import entry_point
from mcjax._engine.mesh import as_mesh, num_devices
from mcjax._engine.progress import Progress
from mcjax._engine.records import record, static
from mcjax._engine.staging import Staged, compiled, stage, staged
from mcjax._importance.coverage import probe_from_proposal
from mcjax._importance.tally import Tally
from mcjax._results import policy
from mcjax._results.estimate import Estimate
from mcjax._results.verdict import Check, announce, passes, problem

_BLOCKS_PER_DEVICE = 8  # between one exchange of tallies and the next
_WITNESSES = 256  # draws from the distribution, with which a proposal is checked


@entry_point
def expectation(
    key: Key,
    distribution: Any,
    f: Callable[[PyTree], PyTree],
    num_samples: int,
    *,
    proposal: Any = None,
    qmc: bool = False,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Estimate:
    """An unbiased estimate of E[f(X)], with its standard error.

    It streams in constant memory, with sums that stay accurate in float32, and runs under
    `jit`, `vmap` and `grad`. The verdict judges the tail of the terms f·w; the weights alone
    may be as wild as they like where f is small. Up to 256 more draws, from the distribution
    itself, look for mass that a proposal has missed.

    Args:
        key: A random key.
        distribution: The distribution of X, or a pytree of them. It must be normalised.
        f: A function of one draw, giving a number, a boolean, an array or a pytree.
        num_samples: How many draws.
        proposal: A distribution to draw from instead. The best is proportional to `|f|·p`;
            `adapt_proposal` and `tune_proposal` look for it.
        qmc: Draw at scrambled Sobol points, which for a smooth f in few dimensions cuts the
            error by orders of magnitude and stays unbiased. Errors then come from 16
            scramblings, so `num_samples` is rounded up to a multiple of 16; a power of two
            is best.
        mesh: Devices to spread the draws over. The answer does not depend on them.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Example:
        >>> import jax, mcjax
        >>> from mcjax.distributions import Normal
        >>> tail = mcjax.expectation(
        ...     jax.random.key(0), Normal(), lambda x: x > 5, 100_000, proposal=Normal(5.0)
        ... )
        >>> f"{tail.value:.1e}", tail.reliable
        ('2.9e-07', True)
    """
    key, count, mesh = as_key(key), as_count("num_samples", num_samples), as_mesh(mesh)
    integrand = Integrand.of(distribution, f, proposal, qmc)
    draw = draw_shapes(integrand.distribution)
    value = integrand.f.results
    # Each scrambling has its own columns of the tally, so a row is one draw from every one.
    streams = sobol.NUM_SCRAMBLINGS if qmc else 1
    rows = -(-count // streams)
    size = min(rows, block_size_for(max(_num_entries(draw), _num_entries(value))) // streams)
    if rows >= (most := 2**32 if qmc else size * 2**30):
        raise ValueError(f"num_samples must be below {most * streams:.1e}, not {count:.1e}.")
    num_blocks = -(-rows // size)
    share = 1 if mesh is None else min(_BLOCKS_PER_DEVICE, -(-num_blocks // mesh.size))
    plan = _Plan(num_blocks, (rows - 1) % size + 1, share * num_devices(mesh), mesh)
    num_rounds = -(-num_blocks // plan.blocks_per_round)

    tally = Tally.empty(size, streams * _num_entries(value))
    if under_trace():  # with known bounds the loop is a scan, which `grad` can go back through
        tally = _tally_rounds(key, integrand, plan, tally, 0, num_rounds)
    else:
        advance = functools.partial(compiled()(_tally_rounds), key, integrand, plan)
        round_size = plan.blocks_per_round * size * streams
        with Progress(progress, total=num_rounds * round_size, unit="draws") as bar:
            for first, last in timed_spans(num_rounds, mesh):
                tally = jax.block_until_ready(advance(tally, first, last))
                bar.advance((last - first) * round_size)

    findings = _Findings()
    if proposal is not None:
        findings = _probe(key, num_blocks, integrand, tally, min(count, _WITNESSES))
    like = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape), leaf.dtype), value)
    weighted_by = None if proposal is None else integrand.distribution
    conclude = functools.partial(
        _conclude, like=like, count=rows * streams, streams=streams, weighted_by=weighted_by
    )
    return announce(on_host_if_concrete(conclude)(tally, findings))


@record
class Integrand:
    """The terms f·w of an unbiased average."""

    f: Staged
    distribution: Joint
    proposal: Joint | None
    quasi: Quasi | None

    @classmethod
    def of(cls, distribution: Any, f: Any, proposal: Any, qmc: bool) -> "Integrand":
        if isinstance(distribution, Target):
            raise TypeError(
                "distribution must be normalised, and a Target is not. Use infer(key, target) or "
                "importance_sample, and then .expect(f)."
            )
        if not callable(f):
            raise TypeError(f"f must be a function of one draw, not {type(f).__name__}.")
        named = {"distribution": distribution} | (
            {} if proposal is None else {"proposal": proposal}
        )
        joints = aligned_joints(named)
        require_same_kind(dict(zip(named, joints, strict=True)))
        quasi = Quasi.of(list(named)[-1], joints[-1]) if qmc else None
        # f meets draws of both, so it takes the wider of their types.
        draw = jax.tree.map(
            lambda *leaves: jax.ShapeDtypeStruct(leaves[0].shape, jnp.result_type(*leaves)),
            *map(draw_shapes, joints),
        )
        return staged(
            cls(stage_integrand(f, draw), joints[0], None if proposal is None else joints[1], quasi)
        )

    def values(self, x: PyTree) -> Array:
        """f at one draw, as a vector."""
        return as_vector(self.f(x))

    def block(self, key: Key, index: Array, size: int) -> Array:
        """The terms of a block, as (size, n) or, at Sobol points, (size, scramblings × n)."""
        if self.quasi is None:
            source = self.distribution if self.proposal is None else self.proposal
            return self._terms(*source.sample_with_log_prob(jax.random.fold_in(key, index), size))
        state = sobol.scramblings(jax.random.fold_in(key, 0), self.quasi.dim)
        first = jnp.asarray(index, jnp.uint32) * size
        terms = self._terms(*self.quasi.draw(state, first, size))
        return terms.reshape(len(state), size, -1).swapaxes(0, 1).reshape(size, -1)

    def _terms(self, draws: PyTree, log_proposal: Array) -> Array:
        values = map_in_chunks(self.values, draws)
        return values if self.proposal is None else self.weighted(values, draws, log_proposal)

    def weighted(self, values: Array, draws: PyTree, log_proposal: Array) -> Array:
        """f·w, given the `values` of f at the draws."""
        log_density = jax.vmap(self.distribution.log_prob)(draws)
        weights = jnp.exp(log_density - log_proposal)[:, None]
        # f need not be defined where p is zero, nor w finite where f is.
        vanishes = (log_density == -jnp.inf)[:, None] | ((values == 0) & jnp.isinf(weights))
        return jnp.where(vanishes, 0.0, values) * jnp.where(vanishes, 0.0, weights)


def derived_density_check(distribution: Joint, stderr: Array) -> tuple[Check, ...]:
    """For the weighted estimate of a probability, which reads the density far into its tails."""
    if not (mass := unresolved_mass(distribution)):
        return ()
    text = (
        f"A density derived from a quantile function can misplace a mass of {mass:.0e} in "
        f"{float_dtype()}, more than the standard error. Pass log_prob to FromInverseCDF."
    )
    return (problem((stderr < mass).any(), text),)


def as_vector(value: PyTree) -> Array:
    return as_columns(jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype())[None], value))[0]


def stage_integrand(f: Callable[[PyTree], PyTree], draw: PyTree) -> Staged:
    """f at draws like `draw`, with the usual mistakes explained."""
    with explaining_trace_errors("f"):
        function = stage(f, draw)
    if _num_entries(function.results) == 0:
        raise TypeError(f"f must return at least one number, not {function.results!r}.")
    if any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(function.results)):
        raise TypeError("f must be real. Return a complex value z as (z.real, z.imag).")
    return function


def _num_entries(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


@record
class _Plan:
    """The blocks of a run. Those of one round are made at once, across any mesh."""

    num_blocks: Array | int
    last_size: Array | int
    blocks_per_round: int = static()
    mesh: Mesh | None = static()


def _tally_rounds(
    key: Key, integrand: Integrand, plan: _Plan, tally: Tally, first: Array | int, last: Array | int
) -> Tally:
    size, per_round = len(tally.lowest), plan.blocks_per_round

    def tally_block(index: Array) -> Tally:
        in_last = (index == plan.num_blocks - 1) & (jnp.arange(size) < plan.last_size)
        return Tally.of(integrand.block(key, index, size), (index < plan.num_blocks - 1) | in_last)

    def add_round(number: Array, tally: Tally) -> Tally:
        return fold_blocks(
            tally_block, Tally.merge, tally, number * per_round, per_round, plan.mesh
        )

    return jax.lax.fori_loop(first, last, add_round, tally)


class _Findings(NamedTuple):
    """What probes learnt about a proposal, which its own draws cannot show."""

    coverage: tuple[Check, ...] = ()
    missed: Array | float = 0.0  # for each entry of f, a lower bound on E|f| where no draw went
    cost: Array | int = 0


@compiled(static=(4,))
def _probe(
    key: Key, index: Array | int, integrand: Integrand, tally: Tally, count: int
) -> _Findings:
    """Whether the proposal covers |f|·p: in its support, and in where it really went."""
    integrand = jax.lax.stop_gradient(integrand)
    distribution, proposal = integrand.distribution, integrand.proposal
    assert proposal is not None
    support_key, witness_key = jax.random.split(jax.random.fold_in(key, index))

    # A witness whose term dwarfs every term seen is in a place that the proposal did not visit.
    witnesses = distribution.sample(witness_key, (count,))
    values = jax.lax.stop_gradient(map_in_chunks(integrand.values, witnesses))
    terms = integrand.weighted(values, witnesses, jax.vmap(proposal.log_prob)(witnesses))
    largest = jnp.maximum(tally.highest, -tally.lowest).reshape(-1, values.shape[1]).max(axis=0)
    sizes = jnp.where(jnp.abs(terms) > 2 * largest[None], jnp.abs(values), 0.0)
    # Two standard errors down, so that it takes several witnesses to count.
    missed = sizes.mean(axis=0) - 2 * jnp.linalg.norm(sizes, axis=0) / count
    if not proposal.is_restricted:
        return _Findings((), missed, count)

    def log_size(x: PyTree) -> Array:
        size = jnp.log(jnp.abs(integrand.values(x)).max()) + distribution.log_prob(x)
        return jax.lax.stop_gradient(size)

    coverage, num_probes = probe_from_proposal(support_key, log_size, proposal)
    return _Findings(coverage, missed, count + num_probes)


def _conclude(
    tally: Tally,
    findings: _Findings,
    *,
    like: PyTree,
    count: int,
    streams: int,
    weighted_by: Joint | None,
) -> Estimate:
    xp, weighted = namespace(tally), weighted_by is not None
    mean, stderr = _mean_and_error(tally, count, streams)
    above = tally.highest.reshape(-1, mean.size) - mean[None]
    below = mean[None] - tally.lowest.reshape(-1, mean.size)
    extremes = xp.where(above >= below, above, -below)
    # Under the ideal proposal the terms differ only by rounding, whose tail means nothing.
    constant = xp.abs(extremes).max(axis=0) <= 256 * epsilon() * xp.abs(mean)
    undefined, too_few = tally.num_undefined > 0, count < policy.FEWEST_EFFECTIVE_DRAWS
    k = policy.heaviest_tail(xp.where(constant[None] | undefined | too_few, 0.0, extremes))

    is_event, unseen = policy.events_among(like), constant & (mean == 0)
    if streams > 1:  # every scrambling may hit an event equally often, and still be one hit out
        stderr = xp.where(is_event & (not weighted), xp.maximum(stderr, 1 / count), stderr)
    error, constancy = policy.allow_for_constant_events(
        xp.maximum(stderr, epsilon() / 2 * xp.abs(mean)),  # no finer than its terms are rounded
        constant & is_event & (not weighted),
        unseen.all() | (unseen & is_event & weighted).any(),
        count,
        "num_samples",
    )
    advice = "Aim a proposal with heavier tails at f, or use tail_probability for a rare event."
    checks = (
        *findings.coverage,
        problem(
            xp.any(findings.missed > stderr) & passes(findings.coverage) & ~unseen.all(),
            "The proposal misses a region that matters: draws from the distribution show about "
            "{missed:.2g} or more of the mean of |f| in places that it never reached. Widen it, "
            "or mix it with the distribution.",
            missed=xp.max(xp.where(findings.missed > stderr, findings.missed, 0.0)),
        ),
        *policy.integrand_checks(k, max(count, policy.FEWEST_EFFECTIVE_DRAWS), advice),
        problem(
            undefined,
            "f times the weight is NaN or infinite at {count:,.0f} or more draws. Check f, and the "
            "parameters of the distributions.",
            count=tally.num_undefined,
        ),
        problem(
            xp.asarray(too_few),
            f"The estimate is unbiased, but its error bar needs at least "
            f"{policy.FEWEST_EFFECTIVE_DRAWS} draws, not {count}. Take more.",
        ),
        *constancy,
    )
    if weighted_by is not None:
        checks += derived_density_check(weighted_by, xp.where(is_event, stderr, np.inf))
    cost = xp.asarray(findings.cost + (count if count < 2**30 else float(count)))
    value, error = from_columns(mean, like), from_columns(error, like)
    return Estimate(value, error, cost, checks, num_replicates=streams if streams > 1 else None)


def _mean_and_error(tally: Tally, count: int, streams: int) -> tuple[Array, Array]:
    xp = namespace(tally)
    means = tally.mean + xp.where(xp.isfinite(tally.remainder), tally.remainder, 0.0)
    if streams == 1:
        return means, tally.spread / (math.sqrt(count - 1) if count > 1 else np.nan)
    means = means.reshape(streams, -1)
    mean, scale = means.mean(axis=0), xp.abs(means).max(axis=0)
    # Scaled, since squares of tiny means underflow. Sobol points can be as good as rounding.
    spread = (means / xp.where(scale > 0, scale, 1.0)[None]).std(axis=0, ddof=1)
    return mean, scale * xp.hypot(spread / math.sqrt(streams), epsilon())
