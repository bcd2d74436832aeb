"""Plain Monte Carlo and unbiased importance sampling.

With draws x ~ q and weights w = p(x) / q(x), the mean of f·w is unbiased for E_p[f] as long
as q covers every place where f·p is not zero. Plain Monte Carlo is the case q = p. Unlike
self-normalised importance sampling it needs p normalised. See Owen (2013), chapters 2 and 9.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import (
    Array,
    PyTree,
    epsilon,
    float_dtype,
    namespace,
    on_host_if_concrete,
    under_trace,
)
from mcjax._core.chunks import map_in_chunks
from mcjax._core.closures import Pinned
from mcjax._core.progress import Progress
from mcjax._core.records import record, static
from mcjax._core.space import as_columns, from_columns
from mcjax._core.target import Target
from mcjax._core.validation import as_count, as_key
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.mixture import aligned_joints
from mcjax._methods.blocks import block_size_for, timed_spans
from mcjax._methods.coverage import probe_coverage
from mcjax._results import diagnostics
from mcjax._results.estimate import Estimate
from mcjax._results.verdict import Check, announce, note, problem
from mcjax._weights.tally import Tally

_PROBE_DRAWS = 256


def expectation(
    key: jax.Array,
    distribution: Any,
    f: Callable[[PyTree], PyTree],
    num_samples: int,
    *,
    proposal: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """An unbiased estimate of E[f(X)], with its standard error.

    It streams in constant memory, with sums that stay accurate in float32, and runs under
    `jit`, `vmap` and `grad`. The verdict judges the tail of the terms f·w; the weights alone
    may be as wild as they like where f is small.

    Args:
        key: A random key.
        distribution: The distribution of X, or a pytree of them. It must be normalised.
        f: A function of one draw, giving a number, a boolean, an array or a pytree.
        num_samples: How many draws.
        proposal: A distribution to draw from instead. The best is proportional to |f|·p;
            `adapt_proposal` and `tune_proposal` look for it.
        progress: Whether to show a progress bar; by default, on long interactive runs.

    Example:
        >>> import jax, mcjax
        >>> from mcjax.distributions import Normal
        >>> tail = mcjax.expectation(
        ...     jax.random.key(0), Normal(), lambda x: x > 5, 100_000, proposal=Normal(5.0)
        ... )
        >>> f"{tail.value:.1e}", tail.reliable
        ('2.9e-07', True)
    """
    key, count = as_key(key), as_count("num_samples", num_samples)
    integrand = Integrand.of(distribution, f, proposal)
    draw = draw_shapes(integrand.distribution)
    value = value_shapes(f, draw)
    size = min(count, block_size_for(max(_num_entries(draw), _num_entries(value))))
    num_blocks, last_size = -(-count // size), (count - 1) % size + 1
    if num_blocks >= 2**31:
        raise ValueError(f"num_samples must be below {size * 2**31:.1e}, not {count:.1e}.")

    tally = Tally.empty(size, _num_entries(value))
    run = (key, integrand, num_blocks, last_size)
    if under_trace():  # not through `jit`, whose cache would keep any tracer that f closes over
        tally, probe = _tally_blocks(*run, tally, 0, num_blocks), _probe
    else:
        tally_blocks, probe = jax.jit(_tally_blocks), jax.jit(_probe)
        with Progress(progress, total=num_blocks * size, unit="draws") as bar:
            for first, last in timed_spans(num_blocks):
                tally = jax.block_until_ready(tally_blocks(*run, tally, first, last))
                bar.advance((last - first) * size)

    restricted = integrand.proposal is not None and integrand.proposal.is_restricted
    coverage, num_probes = (
        probe(jax.random.fold_in(key, num_blocks), integrand) if restricted else ((), 0)
    )
    like = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape), leaf.dtype), value)
    conclude = functools.partial(_conclude, like=like, count=count, weighted=proposal is not None)
    return announce(on_host_if_concrete(conclude)(tally, coverage, num_probes))


@record
class Integrand:
    """The terms f·w of an unbiased average."""

    f: Pinned = static()
    distribution: Joint
    proposal: Joint | None

    @classmethod
    def of(cls, distribution: Any, f: Any, proposal: Any) -> "Integrand":
        if isinstance(distribution, Target):
            raise TypeError(
                "distribution must be normalised, and a Target is not. Use infer(key, target) or "
                "importance_sample, and then .expect(f)."
            )
        if not callable(f):
            raise TypeError(f"f must be a function of one draw, not {type(f).__name__}.")
        if proposal is None:
            return cls(Pinned(f), Joint.of("distribution", distribution), None)
        joints = aligned_joints({"distribution": distribution, "proposal": proposal})
        return cls(Pinned(f), *joints)

    def values(self, x: PyTree) -> Array:
        """f at one draw, as a vector."""
        return as_vector(self.f(x))

    def terms(self, key: jax.Array, count: int) -> Array:
        """f·w at `count` fresh draws, as (count, n)."""
        if self.proposal is None:
            return map_in_chunks(self.values, self.distribution.sample(key, (count,)))
        draws, log_proposal = self.proposal.sample_with_log_prob(key, count)
        log_density = jax.vmap(self.distribution.log_prob)(draws)
        weights = jnp.exp(log_density - log_proposal)[:, None]
        values = map_in_chunks(self.values, draws)
        # f need not be defined where p is zero, nor w finite where f is.
        vanishes = (log_density == -jnp.inf)[:, None] | ((values == 0) & jnp.isinf(weights))
        return jnp.where(vanishes, 0.0, values) * jnp.where(vanishes, 0.0, weights)


def as_vector(value: PyTree) -> Array:
    return as_columns(jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype())[None], value))[0]


def value_shapes(f: Callable[[PyTree], PyTree], draw: PyTree) -> PyTree:
    """The `ShapeDtypeStruct`s of f at one draw, with the usual mistakes explained."""
    try:
        value = jax.eval_shape(lambda x: f(x), draw)  # a fresh function, so never a stale trace
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "f uses NumPy, math or a Python `if` on its argument, which JAX cannot trace. "
            "Use jax.numpy, and jnp.where for a choice."
        ) from error
    if _num_entries(value) == 0:
        raise TypeError(f"f must return at least one number, not {value!r}.")
    if any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(value)):
        raise TypeError("f must be real. Return a complex value z as (z.real, z.imag).")
    return value


def _num_entries(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def _tally_blocks(
    key: jax.Array,
    integrand: Integrand,
    num_blocks: Array,
    last_size: Array,
    tally: Tally,
    first: Array,
    last: Array,
) -> Tally:
    size = len(tally.lowest)

    def add_block(index: Array, tally: Tally) -> Tally:
        used = (index < num_blocks - 1) | (jnp.arange(size) < last_size)
        return tally.merge(Tally.of(integrand.terms(jax.random.fold_in(key, index), size), used))

    return jax.lax.fori_loop(first, last, add_block, tally)


def _probe(key: jax.Array, integrand: Integrand) -> tuple[tuple[Check, ...], int]:
    """Whether the proposal covers |f|·p."""
    assert integrand.proposal is not None

    def log_size(x: PyTree) -> Array:
        size = jnp.log(jnp.abs(integrand.values(x)).max()) + integrand.distribution.log_prob(x)
        return jax.lax.stop_gradient(size)

    return probe_from_proposal(key, log_size, integrand.proposal)


def probe_from_proposal(
    key: jax.Array, log_density: Callable[[PyTree], Array], proposal: Joint
) -> tuple[tuple[Check, ...], int]:
    """`probe_coverage` for a method that does not keep its proposals."""
    draws = jax.lax.stop_gradient(proposal.sample(key, (_PROBE_DRAWS,)))
    values = map_in_chunks(log_density, draws)
    checks, num_probes = probe_coverage(log_density, proposal, draws, values)
    return checks, num_probes + _PROBE_DRAWS


def _conclude(
    tally: Tally,
    coverage: tuple[Check, ...],
    num_probes: Array,
    *,
    like: PyTree,
    count: int,
    weighted: bool,
) -> Estimate:
    xp = namespace(tally)
    mean = tally.mean + xp.where(xp.isfinite(tally.remainder), tally.remainder, 0.0)
    stderr = tally.spread / (math.sqrt(count - 1) if count > 1 else np.nan)
    deviations = xp.maximum(tally.highest - mean[None], mean[None] - tally.lowest)
    # Under the ideal proposal the terms differ only by rounding, whose tail means nothing.
    constant = deviations.max(axis=0) <= 256 * epsilon() * xp.abs(mean)
    undefined, too_few = tally.num_undefined > 0, count < diagnostics.FEWEST_EFFECTIVE_DRAWS
    k = diagnostics.heaviest_tail(xp.where(constant[None] | undefined | too_few, 0.0, deviations))

    # An event that no draw hit, or none missed, could still have a probability near 1 / count.
    is_event = np.concatenate(
        [np.full(math.prod(v.shape[1:]), v.dtype == bool) for v in jax.tree.leaves(like)]
    )
    unseen = constant & (mean == 0)
    certain = constant & is_event & (not weighted)
    advice = "Aim a proposal with heavier tails at f, or use tail_probability for a rare event."
    checks = (
        *coverage,
        *diagnostics.integrand_checks(k, max(count, diagnostics.FEWEST_EFFECTIVE_DRAWS), advice),
        problem(
            undefined,
            "f·w is NaN or infinite at {count:,.0f} draws. Check f, and the parameters of the "
            "distributions.",
            count=tally.num_undefined,
        ),
        problem(
            xp.asarray(too_few),
            f"The estimate is unbiased, but its error bar needs at least "
            f"{diagnostics.FEWEST_EFFECTIVE_DRAWS} draws, not {count}. Take more.",
        ),
        problem(
            unseen.all() | (unseen & is_event & weighted).any(),
            "f·w is zero at every draw, so the error is unknown. Aim a proposal at where f is "
            "not zero, or use tail_probability for a rare event.",
        ),
        note(
            certain.any() & ~unseen.all(),
            "An event held at every draw or at none, so its error is given as 1 / num_samples.",
        ),
    )
    stderr = xp.where(certain, 1 / count, stderr)
    cost = xp.asarray(num_probes + (count if count < 2**30 else float(count)))
    return Estimate(from_columns(mean, like), from_columns(stderr, like), cost, checks)
