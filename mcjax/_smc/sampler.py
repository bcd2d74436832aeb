"""Sequential Monte Carlo from start to finish, and the verdict on its replicates."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, Key, PyTree, is_traced, matmul, namespace, on_host_if_concrete
from mcjax._core.chunks import map_in_chunks
from mcjax._core.density import Density, check_data, check_inside, check_start, masked_log_density
from mcjax._core.derivatives import Plan, plan_for
from mcjax._core.evaluator import TracedEvaluator
from mcjax._core.records import record
from mcjax._core.space import Space
from mcjax._core.staging import (
    compiled,
)
from mcjax._core.target import Target, as_density
from mcjax._core.validation import as_count, as_key, check_fits_in_memory
from mcjax._distributions.joint import Joint
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.adapt_proposal import draw_unconstrained
from mcjax._importance.coverage import may_miss, probe_coverage
from mcjax._importance.starting_mixtures import default_base
from mcjax._optimize.laplace import check_hessian_fits
from mcjax._optimize.missed_mass import MissedMass, find_missed_mass
from mcjax._results import averages
from mcjax._results.pareto import usable_weights
from mcjax._results.policy import least_rounding, rounding_check, saturation_checks
from mcjax._results.samples import Origin, Samples, weigh
from mcjax._results.verdict import Check, announce, problem
from mcjax._smc.tempering import Layout, Population, advance

MOST_STAGES = 500
MOVES_PER_STAGE = 6
_SETTLING_STAGES = 4  # at β = 1, to see whether the particles still drift
_LEAST_SHARE_OF_REPLICATES = 0.4
_MOST_STEEP_SHARE, _MOST_MEMORY_PER_MOVE = 0.005, 0.955


def smc(
    key: Key,
    target: Target,
    num_particles: int,
    *,
    proposal: Any = None,
    max_moves: int = MOVES_PER_STAGE,
    max_stages: int = MOST_STAGES,
) -> Samples:
    """Adaptively tempered sequential Monte Carlo, for targets that defeat importance sampling.

    Particles travel from the proposal q to the target p through q^(1−β) · p^β, with
    self-tuning, preconditioned Hamiltonian moves. They form about 16 independent replicates,
    and the ESS, the errors and the verdict come from the differences between those. It runs
    under `jit` and `vmap`. `infer` calls on it when needed, after a search for modes.

    Args:
        key: A random key.
        target: The density p.
        num_particles: How many draws, in all; at least 64. It is rounded up if it cannot
            be divided into 12 to 24 equal replicates. A pilot of a quarter as many again
            does the tuning.
        proposal: Where the particles start, such as the prior. Only modes that it covers are
            found. By default, a mixture of t distributions: on the modes that a few
            starts reach, and broad ones at `init`.
        max_moves: The most trajectories in a stage.
        max_stages: The most stages.

    Example:
        >>> import jax, mcjax
        >>> target = mcjax.Target(lambda x: -((x**2 - 4) ** 2), init=0.0)
        >>> samples = mcjax.smc(jax.random.key(0), target, 4096)
        >>> round(float(samples.std())), samples.reliable
        (2, True)
    """
    key, target = as_key(key), as_density(target)
    count = as_count("num_particles", num_particles, minimum=64)
    check_hessian_fits(target)
    check_fits_in_memory(f"Moving {count:,} particles", 12 * count * target.space.dim, "fewer")
    check_inside("init", target.space, target.init)
    num_replicates = min(range(12, 25), key=lambda r: (-count % r, abs(r - 16)))
    layout = Layout.of(count, num_replicates, target.space.dim)
    joint = None if proposal is None else Joint.of("proposal", proposal, like=target.init)
    limits = as_count("max_moves", max_moves), as_count("max_stages", max_stages)
    probe = joint is not None and may_miss(joint, target.space)
    draws, log_weights, checks, missed, cost, at_init = _run(
        plan_for(target), layout, probe, key, target, joint, *limits
    )
    if not is_traced(at_init):
        (check_start if proposal is None else check_data)(target, float(at_init))
    origin = Origin(
        "sequential Monte Carlo",
        cost,
        (*checks, missed.check(target.space)),
        target.names,
        num_replicates,
        correlated=True,
        smooth=False,
    )
    return announce(on_host_if_concrete(weigh)(draws, log_weights, origin))


def particle_log_weights(population: Population, draws_per_replicate: int) -> Array:
    """Each replicate counts in proportion to its evidence, as properly weighted draws must."""
    return namespace(population).repeat(population.log_evidences, draws_per_replicate)


def replicate_checks(population: Population, layout: Layout, earlier_z: Array) -> tuple[Check, ...]:
    """The verdict on a finished run. `earlier_z` is where the particles were on reaching β = 1."""
    xp, replicates = namespace(population), layout.num_replicates
    arrived = population.beta == 1

    weights = usable_weights(particle_log_weights(population, layout.replicate_size))
    now, before = population.z[layout.pilot_size :], earlier_z[layout.pilot_size :]
    centre, deviations = averages.centre(weights, now)
    width = 2 * matmul(weights, xp.abs(deviations)) + 1e-30

    def features(z: Array) -> Array:  # bounded measures of location and spread
        squashed = xp.tanh((z - centre[None]) / width[None])
        return xp.concatenate([squashed, squashed**2], axis=1)

    change, deviations = averages.centre(weights, features(now) - features(before))
    error = averages.standard_error(weights, deviations, replicates)
    drift = (xp.abs(change) / (error + 0.002)).max()
    return (
        problem(
            ~arrived,
            "Tempering stopped at β = {beta:.3g}, short of 1, so the draws are not from the "
            "target. Start from a proposal closer to it, or check that the density is proper.",
            beta=population.beta,
        ),
        problem(
            arrived & ~replicates_agree(population),
            f"The {replicates} replicates disagree about the evidence, and count as only "
            "{effective:.1f}. Use more particles or moves, or reparametrise the model.",
            effective=averages.effective_sample_size(population.log_evidences),
        ),
        problem(
            arrived & ~(drift < _drift_limit(replicates, now.shape[1])),
            "The particles were still drifting after tempering ended, by {drift:.1f} standard "
            "errors. Use more moves, write a hierarchical model in non-centred form, and check "
            "that the density is proper.",
            drift=drift,
        ),
        problem(
            arrived & is_funnel(population),
            "The density looks like a funnel, whose neck is explored too slowly for honest "
            "errors: {share:.1%} of the particles are where it is ten times steeper than usual, "
            "and a stage of moves leaves a correlation of {memory:.2f}. Write a hierarchical "
            "model in non-centred form.",
            share=population.steep_share,
            memory=population.memory,
        ),
        problem(
            arrived & ~(population.acceptance > 0.2),
            "Only {acceptance:.0%} of moves were accepted, so the particles may be stuck. Declare "
            "any bounds in constraints, and look for jumps in the density.",
            acceptance=population.acceptance,
        ),
    )


def replicates_agree(population: Population) -> Array:
    """Whether enough of them carry weight for their spread to give an honest error."""
    evidences = population.log_evidences
    return averages.effective_sample_size(evidences) >= _LEAST_SHARE_OF_REPLICATES * evidences.size


def is_funnel(population: Population) -> Array:
    """Whether particles are caught in a steep neck, or only creep along it.

    Separate modes keep a correlation high too, but there it falls at once and then no further.
    """
    is_slow = population.memory > _MOST_MEMORY_PER_MOVE**population.num_moves
    creeps = 1 - population.memory > 2.5 * (1 - population.first_memory)
    return (population.steep_share > _MOST_STEEP_SHARE) | (is_slow & creeps)


def _drift_limit(num_replicates: int, dim: int) -> float:
    """The |t| that any of 2·dim statistics exceeds by chance once in a thousand runs."""
    df = num_replicates - 1
    return math.sqrt(df * math.expm1(2 * math.log(500 * dim) / df))


@record
class _Unconstrained:
    """A user's proposal, as a density over unconstrained vectors."""

    proposal: Joint
    space: Space

    def log_prob(self, z: Array) -> Array:
        x, log_det = self.space.constrain(z)
        return self.proposal.log_prob(x) + log_det


@compiled(static=(0, 1, 2))
def _run(
    plan: Plan,
    layout: Layout,
    probe: bool,
    key: Key,
    target: Density,
    proposal: Joint | None,
    max_moves: Array,
    max_stages: Array,
) -> tuple[PyTree, Array, tuple[Check, ...], MissedMass, Array, Array]:
    search_key, start_key, stage_key, edge_key = jax.random.split(key, 4)
    base: TMixture | _Unconstrained
    if proposal is None:
        base = default_base(search_key, target)
        z, inside = base.draw(start_key, layout.size), None
    else:
        base = _Unconstrained(proposal, target.space)
        z, log_proposal = draw_unconstrained(start_key, proposal, target.space, layout.size)
        inside = log_proposal < jnp.inf
        z = jnp.where(inside[:, None], z, jnp.nan)  # a draw outside the constraints dies at once

    def stage(
        state: tuple[Array, Array, Population, Array],
    ) -> tuple[Array, Array, Population, Array]:
        count, settled, population, earlier_z = state
        key = jax.random.fold_in(stage_key, count)
        population = advance(plan, layout, None, key, target, base, population, max_moves)
        earlier_z = jnp.where(settled == 0, population.z, earlier_z)
        return count + 1, settled + (population.beta == 1), population, earlier_z

    *_, population, earlier_z = jax.lax.while_loop(
        lambda state: (state[0] < max_stages) & (state[1] <= _SETTLING_STAGES),
        stage,
        (jnp.int32(0), jnp.int32(0), Population.at(z, layout), z),
    )
    z = population.z[layout.pilot_size :]
    draws = target.space.constrain(z)[0]
    log_weights = particle_log_weights(population, layout.replicate_size)
    density = functools.partial(masked_log_density, target)
    few = jax.tree.map(lambda x, start: jnp.concatenate([start[None], x[:15]]), draws, target.init)
    values = jax.vmap(density)(few)
    checks = (
        *replicate_checks(population, layout, earlier_z),
        rounding_check(least_rounding(jnp.nanmax(values))),
        *saturation_checks(target.space, z, log_weights),
    )
    if probe and proposal is not None:
        checks += probe_coverage(density, proposal, draws, map_in_chunks(density, draws))[0]
    ess = averages.replicate_ess(usable_weights(log_weights), z, layout.num_replicates)
    missed = find_missed_mass(edge_key, TracedEvaluator(target), z, log_weights, ess)
    cost = population.num_gradients * np.float32(layout.size)
    return draws, log_weights, checks, missed, cost, values[0]
