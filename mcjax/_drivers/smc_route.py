"""The slow route of `infer`: temper, then keep moving the particles until the ESS is reached."""

from typing import NamedTuple

import jax
import numpy as np

from mcjax._core.arrays import Array, to_device, to_host
from mcjax._core.evaluator import Evaluator
from mcjax._core.space import as_columns
from mcjax._distributions.t_mixture import TMixture
from mcjax._drivers.budget import Budget
from mcjax._drivers.population import Round
from mcjax._methods.tempered_smc import (
    MOST_STAGES,
    MOVES_PER_STAGE,
    particle_log_weights,
    replicate_checks,
)
from mcjax._methods.tempering import Layout, Population, advance
from mcjax._results.verdict import Check, passes
from mcjax._weights.averages import replicate_ess
from mcjax._weights.pareto import normalize

NUM_REPLICATES = 32
_ATTEMPTS = 3
_FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS = 4, 32


class Run(NamedTuple):
    draws: Round
    checks: tuple[Check, ...]
    ess: float
    arrived: bool
    out_of_budget: bool


def sample_by_smc(
    rng: np.random.Generator, evaluator: Evaluator, base: TMixture, ess: int, budget: Budget
) -> Run | None:
    """The best of up to three ever larger runs; `None` if the budget allows not even one."""
    num_particles = int(np.clip(2 ** np.ceil(np.log2(ess / 2)), 2048, 2**16))
    max_moves, best = MOVES_PER_STAGE, None
    for _ in range(_ATTEMPTS):
        layout = Layout.of(num_particles, NUM_REPLICATES, base.dim)
        before = evaluator.num_evaluations
        run = _run(rng, evaluator, base, layout, max_moves, ess, budget)
        if not run.arrived:
            return (
                best._replace(out_of_budget=run.out_of_budget)
                if best
                else None
                if run.out_of_budget
                else run
            )
        best = run
        if passes(run.checks) and run.ess >= ess:
            break
        if budget.remaining < 3 * (evaluator.num_evaluations - before):
            return run._replace(out_of_budget=True)
        num_particles, max_moves = 4 * num_particles, 2 * max_moves
    return best


def _run(
    rng: np.random.Generator,
    evaluator: Evaluator,
    base: TMixture,
    layout: Layout,
    max_moves: int,
    ess: int,
    budget: Budget,
) -> Run:
    z, on_device = to_device((base.draw(rng, layout.size), base))
    population, cost = Population.at(z, layout), 8 * layout.size

    def step() -> bool:
        """Advance by one stage, if the budget allows."""
        nonlocal population, cost
        if budget.remaining < cost:
            return False
        key = jax.random.wrap_key_data(
            rng.integers(2**32, size=2, dtype=np.uint32), impl="threefry2x32"
        )
        spent = int(population.num_gradients)
        population = advance(
            evaluator.plan, layout, key, evaluator.target, on_device, population, max_moves
        )
        cost = (int(population.num_gradients) - spent) * layout.size
        evaluator.count(cost)
        return True

    affordable = True
    for _ in range(MOST_STAGES):
        if population.beta.item() == 1 or not (affordable := step()):
            break
    arrived, first = population.beta.item() == 1, to_host(population.z)

    snapshots: list[Array] = []
    planned, achieved = _FEWEST_SNAPSHOTS, 0.0
    while True:
        while arrived and len(snapshots) < planned and (affordable := step()):
            snapshots.append(to_host(population.z))
        draws = _pool(snapshots or [first], to_host(population), layout)
        previous, achieved = achieved, _ess(evaluator, draws)
        # Moves cannot mend what the replicates disagree on for good, such as the weights of modes.
        if (
            not (arrived and affordable)
            or not 1.2 * previous < achieved < ess
            or planned >= _MOST_SNAPSHOTS
        ):
            break
        planned *= 2
    checks = replicate_checks(to_host(population), layout, first)
    return Run(draws, checks, achieved, arrived, not affordable)


def _pool(snapshots: list[Array], population: Population, layout: Layout) -> Round:
    """The snapshots of each replicate, made consecutive."""
    dim = snapshots[0].shape[1]
    blocks = [z[layout.pilot_size :].reshape(layout.num_replicates, -1, dim) for z in snapshots]
    z = np.concatenate(blocks, axis=1)
    return Round(z.reshape(-1, dim), particle_log_weights(population, z.shape[1]))


def _ess(evaluator: Evaluator, draws: Round) -> float:
    natural = as_columns(evaluator.space.constrain(draws.z)[0])
    return float(replicate_ess(np.exp(normalize(draws.log_weights)), natural, NUM_REPLICATES))
