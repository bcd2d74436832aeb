"""`rejection_sample`: exact, independent draws from an unnormalised density."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core.blocks import timed_spans
from mcjax._core.density import (
    Density,
    check_data,
    check_inside,
    log_density_at,
    masked_log_density,
)
from mcjax._core.randomness import host_generator
from mcjax._core.tables import as_float
from mcjax._core.target import Target, as_density
from mcjax._core.validation import as_count, as_key, check_fits_in_memory, refuse_trace
from mcjax._distributions.joint import Joint
from mcjax._distributions.mixture import without_strata
from mcjax._distributions.parameters import finite
from mcjax._engine.arrays import (
    Array,
    Key,
    PyTree,
    float_dtype,
    on_host_if_concrete,
    to_host,
    under_trace,
)
from mcjax._engine.entry import entry_point
from mcjax._engine.mesh import as_mesh, local, num_devices
from mcjax._engine.progress import Progress
from mcjax._engine.records import replace
from mcjax._engine.staging import compiled, staged
from mcjax._importance.coverage import may_miss, probe_from_proposal
from mcjax._rejection.accept_reject import Counts, Request, exact_samples, run_blocks
from mcjax._rejection.bound import Envelope, find_bound
from mcjax._rejection.envelope import build_envelope
from mcjax._results.input_checks import discrete_proposal_notes, with_input_checks
from mcjax._results.origin import Origin
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, announce, note

# Nats added to the bound found, at the first attempt and after each violation.
_MARGINS = (1e-9, 0.01, 0.03, 0.1, 0.3, 1.0)


@entry_point
def rejection_sample(
    key: Key,
    target: Target,
    num_samples: int,
    *,
    proposal: Any = None,
    log_bound: Any = None,
    max_proposals: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Samples:
    """Exact, independent draws from a target, with the acceptance rate and the evidence.

    A proposal x is accepted with probability exp(log p(x) − log q(x) − log_bound). Every
    proposal is checked against the bound. If one that the library found is violated, it is
    raised and sampling starts again; if yours is, the result is unreliable.

    The cost grows exponentially with dimension. A request that the budget cannot meet ends
    early, as an unreliable result that gives the estimated cost. Draws not made are NaN.

    Args:
        key: A random key.
        target: The density p.
        num_samples: How many draws.
        proposal: The distribution q. By default one is fitted to the target: a step density
            in one dimension, or else a mixture of heavy-tailed t distributions.
        log_bound: An upper bound on log p − log q. By default it is found by optimising from
            many starts. With this and `proposal`, the call runs under `jit` and `vmap`.
        max_proposals: The budget, rounded up to whole blocks. By default 100 for each draw,
            and at least some tens of seconds' worth.
        mesh: Devices to spread the proposals over. The draws do not depend on them.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Returns:
        `Samples` with equal weights, `acceptance_rate`, the `log_bound` used and any `proposal`
        that was fitted. Pass those two back for more draws with no search, or to `plot.envelope`.

    Example:
        >>> import jax, jax.numpy as jnp, mcjax
        >>> target = mcjax.Target(lambda x: jnp.log(2 * x), 0.5,
        ...                       constraints=mcjax.constraints.unit_interval)
        >>> samples = mcjax.rejection_sample(jax.random.key(0), target, 10_000,
        ...     proposal=mcjax.distributions.Uniform(0, 1), log_bound=jnp.log(2))
        >>> round(float(samples.acceptance_rate), 1), samples.reliable
        (0.5, True)
    """
    key, density, count = as_key(key), as_density(target), as_count("num_samples", num_samples)
    if max_proposals is not None:
        max_proposals = as_count("max_proposals", max_proposals, minimum=count)
    check_fits_in_memory(f"Storing {count:,} draws", count * (2 * density.space.dim + 4), "fewer")
    check_inside("init", density.space, density.init)
    request = Request.of(density, count, max_proposals, as_mesh(mesh), log_bound is None)
    if proposal is not None:
        proposal = staged(without_strata(Joint.of("proposal", proposal, like=density.init)))
    if log_bound is None:
        alternative = "rejection_sample with both proposal and log_bound"
        refuse_trace("The search for a bound", alternative, key, density, proposal)
    else:
        log_bound = _as_bound(log_bound, proposal)

    sampling_key, search_key, probe_key = jax.random.split(key, 3)
    with Progress(progress, total=count, unit="draws") as bar:
        if log_bound is None:
            envelope, (draws, counts) = _search_and_run(
                sampling_key, host_generator(search_key), density, proposal, request, bar
            )
        else:
            envelope = Envelope(proposal, log_bound, (), 0)
            draws, counts = _run(sampling_key, density, envelope, request, bar)
    if not under_trace() and counts.num_accepted == 0:
        check_data(density, float(log_density_at(density, density.init)))

    checks, cost = envelope.checks, envelope.num_evaluations
    if proposal is not None:
        checks = (*checks, *discrete_proposal_notes(proposal))
    if proposal is not None and may_miss(proposal, density.space):
        coverage, num_probes = _probe(probe_key, density, proposal)
        checks, cost = (*checks, *coverage), cost + num_probes
    fitted = envelope.proposal.as_pushforward() if proposal is None else None
    origin = Origin("rejection sampling", cost, checks, density.names, proposal=fitted)
    # The draws stay where they are: only the small arrays visit the host.
    samples = on_host_if_concrete(exact_samples)(
        None, request, counts, as_float(envelope.log_bound), origin
    )
    return announce(with_input_checks(replace(samples, draws=draws), density))


def _as_bound(log_bound: Any, proposal: Joint | None) -> Array:
    if proposal is None:
        raise ValueError(
            "log_bound bounds the ratio of the target to a proposal, so it needs one. Pass "
            "proposal too, or neither."
        )
    log_bound = finite("log_bound", log_bound)
    if log_bound.ndim:
        raise ValueError(f"log_bound must be a scalar, not shape {log_bound.shape}.")
    return log_bound.astype(float_dtype())


def _run(
    key: Key, target: Density, envelope: Envelope, request: Request, bar: Progress
) -> tuple[PyTree, Counts]:
    """Sample under one bound, until the request closes."""
    run = functools.partial(run_blocks, key, target, envelope.proposal, envelope.log_bound, request)
    state = request.nothing_yet(target)
    if under_trace():
        return run(state, request.max_blocks)
    shown, per_round = 0, num_devices(request.mesh)
    for _, last in timed_spans(-(-int(request.max_blocks) // per_round), request.mesh):
        state = run(state, np.asarray(last * per_round, np.int32))
        counts = to_host(state[1])
        made = min(int(counts.num_accepted), request.count)
        bar.advance(made - shown)
        shown = made
        if counts.num_blocks < last * per_round or made == request.count:
            break
    if shown < request.count:
        bar.advance(-shown)  # a restart begins from nothing
    return local(state)


def _search_and_run(
    key: Key,
    rng: np.random.Generator,
    target: Density,
    proposal: Joint | None,
    request: Request,
    bar: Progress,
) -> tuple[Envelope, tuple[PyTree, Counts]]:
    """Find a bound and sample. A violation discards the draws, and guides a new search."""
    hints: list[PyTree] = []
    spent, seen = 0, -np.finfo(float_dtype()).max
    for attempt, margin in enumerate(_MARGINS):
        bar.stage("Searching for a bound")
        with np.errstate(all="ignore"):
            if proposal is None:
                found = build_envelope(rng, target, hints)
            else:
                found = find_bound(rng, target, proposal, hints)
                found = found._replace(log_bound=max(found.log_bound, seen))
        spent += found.num_evaluations
        restarts = note(
            np.bool_(attempt > 0),
            "A proposal violated the bound found, so it was raised and sampling started again "
            "({count} times in all).",
            count=np.int32(attempt),
        )
        log_bound = float_dtype().type(found.log_bound + margin)
        envelope = Envelope(found.proposal, log_bound, (*found.checks, restarts), spent)
        if log_bound == np.inf:
            return envelope, request.nothing_yet(target)
        bar.stage("Sampling")
        state = _run(jax.random.fold_in(key, attempt), target, envelope, request, bar)
        counts = to_host(state[1])
        if not log_bound < counts.highest_ratio < np.inf:
            break
        hints.append(counts.worst_draw)
        spent, seen = spent + int(counts.num_blocks) * request.block_size, counts.highest_ratio
    return envelope, state


@compiled()
def _probe(key: Key, target: Density, proposal: Joint) -> tuple[tuple[Check, ...], int]:
    return probe_from_proposal(key, functools.partial(masked_log_density, target), proposal)
