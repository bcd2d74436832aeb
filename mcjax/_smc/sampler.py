"""`smc`: sequential Monte Carlo from start to finish, as one compiled program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density, check_data, check_inside, check_start, masked_log_density
from mcjax._core.derivatives import Plan, plan_for
from mcjax._core.evaluator import TracedEvaluator
from mcjax._core.space import Space
from mcjax._core.target import Target, as_density
from mcjax._core.validation import as_count, as_key, check_fits_in_memory
from mcjax._distributions.joint import Joint
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, Key, PyTree, is_traced, on_host_if_concrete
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.entry import entry_point
from mcjax._engine.records import record
from mcjax._engine.staging import compiled
from mcjax._importance.adapt_proposal import draw_unconstrained
from mcjax._importance.coverage import may_miss, probe_coverage
from mcjax._optimize.laplace import check_hessians_fit
from mcjax._optimize.missed_mass import MissedMass, find_missed_mass
from mcjax._results import averages
from mcjax._results.input_checks import with_input_checks
from mcjax._results.origin import Origin
from mcjax._results.pareto import usable_weights
from mcjax._results.policy import least_rounding, rounding_check, saturation_checks
from mcjax._results.samples import Samples, weigh
from mcjax._results.verdict import Check, announce, passes
from mcjax._smc.checks import replicate_checks
from mcjax._smc.stages import MOST_STAGES, MOVES_PER_STAGE, Stages, particle_log_weights, run_stages
from mcjax._smc.start import default_base
from mcjax._smc.tempering import Allocation, Population, advance


@entry_point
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
    key, density = as_key(key), as_density(target)
    count = as_count("num_particles", num_particles, minimum=64)
    check_hessians_fit(density)
    check_fits_in_memory(f"Moving {count:,} particles", 12 * count * density.space.dim, "fewer")
    check_inside("init", density.space, density.init)
    num_replicates = min(range(12, 25), key=lambda r: (-count % r, abs(r - 16)))
    layout = Allocation.of(count, num_replicates, density.space.dim)
    joint = None if proposal is None else Joint.of("proposal", proposal, like=density.init)
    limits = as_count("max_moves", max_moves), as_count("max_stages", max_stages)
    probe = joint is not None and may_miss(joint, density.space)
    draws, log_weights, checks, missed, cost, at_init = _run(
        plan_for(density), layout, probe, key, density, joint, *limits
    )
    if not is_traced(at_init):
        (check_start if proposal is None else check_data)(density, float(at_init))
    checks = (*checks, missed.check(density.space))
    origin = Origin(
        "sequential Monte Carlo",
        cost,
        (*checks, missed.funnel_check(density.space, passes(checks))),
        density.names,
        num_replicates,
        correlated=True,
        smooth=False,
    )
    samples = on_host_if_concrete(weigh)(draws, log_weights, origin)
    return announce(with_input_checks(samples, density))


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
    layout: Allocation,
    probe: bool,
    key: Key,
    target: Density,
    proposal: Joint | None,
    max_moves: Array | int,
    max_stages: Array | int,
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

    def step(number: Array, population: Population) -> Population:
        key = jax.random.fold_in(stage_key, number)
        return advance(plan, layout, None, key, target, base, population, max_moves)

    population, *_, earlier_z = run_stages(
        Stages.before(Population.at(z, layout)), step, max_stages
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
