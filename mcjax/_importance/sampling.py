"""Self-normalised importance sampling.

Draws x ~ q get the weights w = p(x) / q(x). Then Σ w f(x) / Σ w estimates the posterior
expectation of f, and the mean weight estimates the evidence. See Owen (2013), chapter 9.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from mcjax._core import sobol
from mcjax._core.density import Density, check_data, check_inside, masked_log_density
from mcjax._core.space import Space
from mcjax._core.target import Target, as_density
from mcjax._core.validation import as_count, as_key, check_fits_in_memory
from mcjax._distributions.joint import Joint
from mcjax._distributions.quasi import Quasi
from mcjax._distributions.supports import discrete_names
from mcjax._engine.arrays import Array, Key, PyTree, is_traced, on_host_if_concrete
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.entry import entry_point
from mcjax._engine.mesh import as_mesh, local
from mcjax._engine.records import replace
from mcjax._engine.staging import compiled
from mcjax._importance.coverage import may_miss, probe_coverage
from mcjax._results.input_checks import (
    discrete_proposal_notes,
    rounding_of_draws,
    with_input_checks,
)
from mcjax._results.origin import Origin
from mcjax._results.policy import least_rounding, rounding_check, saturation_checks
from mcjax._results.samples import Samples, weigh
from mcjax._results.verdict import Check, announce


@entry_point
def importance_sample(
    key: Key,
    target: Target,
    proposal: Any,
    num_samples: int,
    *,
    smooth: bool = True,
    normalized: bool = True,
    qmc: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Samples:
    """Draw from a proposal, and weight the draws to match a target.

    It works in log space and in chunks of bounded memory, and runs under `jit` and `vmap`.

    Args:
        key: A random key.
        target: The density to match.
        proposal: A distribution over the natural space, or a pytree of them. Its tails
            should be at least as heavy as the target's.
        num_samples: How many draws.
        smooth: Whether `weights` are Pareto-smoothed. The evidence never is.
        normalized: Pass `False` if the proposal's `log_prob` lacks its constant. The
            evidence is then withheld.
        qmc: Draw at scrambled Sobol points, which for a smooth target in few dimensions
            cuts the error several-fold. Errors then come from 16 scramblings, so
            `num_samples` is rounded up to a multiple of 16; a power of two is best.
        chunk_size: Draws evaluated at once, by default to suit the model and the device.
            The answer does not depend on it.
        mesh: Devices to spread the evaluations over. Nor does it depend on them.

    Example:
        >>> import jax, mcjax
        >>> target = mcjax.Target(lambda x: -0.5 * (x - 1) ** 2, init=0.0)
        >>> proposal = mcjax.distributions.StudentT(4, 0.0, 1.5)
        >>> samples = mcjax.importance_sample(jax.random.key(0), target, proposal, 20_000)
        >>> round(float(samples.mean()), 1), samples.reliable
        (1.0, True)
    """
    key, density = as_key(key), as_density(target)
    count = as_count("num_samples", num_samples)
    chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
    check_fits_in_memory(
        f"Storing {count:,} draws", count * (density.space.dim + 4), "expectation, which streams"
    )
    joint = Joint.of("proposal", proposal, like=density.init)
    check_inside("init", density.space, density.init)
    quasi = Quasi.of("proposal", joint) if qmc else None
    probe = may_miss(joint, density.space)
    draws, log_weights, at_init, checks, cost = _draw_and_weigh(
        key, density, joint, quasi, count, chunk_size, as_mesh(mesh), probe
    )
    if not is_traced(at_init):
        check_data(density, float(at_init))
    origin = Origin(
        "importance sampling at Sobol points" if qmc else "importance sampling",
        cost,
        (*checks, *discrete_proposal_notes(joint)),
        density.names,
        num_replicates=sobol.NUM_SCRAMBLINGS if qmc else None,
        smooth=smooth,
        has_evidence=normalized,
    )
    # Only the weights visit the host.
    samples = on_host_if_concrete(weigh)(None, log_weights, origin)
    return announce(with_input_checks(replace(samples, draws=local(draws)), density))


@compiled(static=(4, 5, 6, 7))
def _draw_and_weigh(
    key: Key,
    target: Density,
    proposal: Joint,
    quasi: Quasi | None,
    count: int,
    chunk_size: int | None,
    mesh: Mesh | None,
    probe: bool,
) -> tuple[PyTree, Array, Array, tuple, Array]:
    if quasi is None:
        draws, log_proposal = proposal.sample_with_log_prob(key, count)
    else:
        state = sobol.scramblings(key, quasi.dim)
        draws, log_proposal = quasi.draw(state, 0, -(-count // len(state)))
    density = functools.partial(masked_log_density, target)
    # The start rides along with the draws, so that checking it compiles nothing more.
    points = jax.tree.map(lambda x, start: jnp.concatenate([x, start[None]]), draws, target.init)
    values = map_in_chunks(density, points, chunk_size, mesh)
    values, at_init = values[:-1], values[-1]
    log_weights = jnp.where(values == -jnp.inf, values, values - log_proposal)
    checks, probes = probe_coverage(density, proposal, draws, values) if probe else ((), 0)
    checks = (
        *checks,
        rounding_check(jnp.maximum(least_rounding(jnp.nanmax(values)), rounding_of_draws(draws))),
        # A count can sit on its bound exactly.
        *(() if discrete_names(proposal) else _saturation(target.space, draws, log_weights)),
    )
    return draws, log_weights, at_init, checks, jnp.asarray(len(values) + probes)


def _saturation(space: Space, draws: PyTree, log_weights: Array) -> tuple[Check, ...]:
    """The draws are rounded already, so ask whether points nearer the bounds would survive."""
    z = space.unconstrain(draws)
    return saturation_checks(space, z + 0.5 * jnp.sign(z) * space.is_transformed[None], log_weights)
