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
    is_funnel,
    particle_log_weights,
    replicate_checks,
)
from mcjax._methods.tempering import Layout, Population, advance
from mcjax._results.verdict import Check, passes, problem
from mcjax._weights.averages import replicate_ess

NUM_REPLICATES = 32
_ATTEMPTS = 3
_FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS = 4, 64


class Run(NamedTuple):
    draws: Round
    checks: tuple[Check, ...]


def sample_by_smc(
    rng: np.random.Generator, evaluator: Evaluator, base: TMixture, ess: int, budget: Budget
) -> Run | None:
    """The last of up to three ever larger runs; `None` if the budget allows not even one."""
    num_particles = int(np.clip(2 ** np.ceil(np.log2(ess / 2)), 2048, 2**16))
    max_moves, run = MOVES_PER_STAGE, None
    for _ in range(_ATTEMPTS):
        before = evaluator.num_evaluations
        chain = _Chain(rng, evaluator, base, num_particles, max_moves, budget)
        if not chain.temper() and chain.out_of_budget:
            return run and Run(run.draws, (*run.checks, budget.spent()))
        run = chain.collect(ess)
        # More particles cannot mend a funnel, an endless schedule or a gulf between replicates.
        is_hopeless = is_funnel(chain.population) or np.std(chain.population.log_evidences) > 4
        if passes(run.checks) or not chain.arrived or is_hopeless:
            break
        if budget.remaining < 4 * (evaluator.num_evaluations - before):
            return Run(run.draws, (*run.checks, budget.spent()))
        num_particles, max_moves = 4 * num_particles, 2 * max_moves
    return run


class _Chain:
    """One run, taken a stage at a time so that it can be shown, limited and interrupted."""

    def __init__(
        self,
        rng: np.random.Generator,
        evaluator: Evaluator,
        base: TMixture,
        num_particles: int,
        max_moves: int,
        budget: Budget,
    ) -> None:
        self._rng, self._evaluator, self._budget = rng, evaluator, budget
        self._layout = Layout.of(num_particles, NUM_REPLICATES, base.dim)
        self._base, self._max_moves = base, max_moves
        self._stage_cost = 8 * self._layout.size
        self.population = Population.at(base.draw(rng, self._layout.size), self._layout)
        self.out_of_budget = False

    @property
    def arrived(self) -> bool:
        return self.population.beta.item() == 1

    def temper(self) -> bool:
        """Raise β to 1, and say whether that was done."""
        for _ in range(MOST_STAGES):
            if self.arrived or not self._step():
                break
        return self.arrived

    def collect(self, ess: int) -> Run:
        """Snapshots of the particles as they go on moving, until they hold enough information."""
        on_arrival = self.population.z
        snapshots: list[Array] = []
        planned, achieved = _FEWEST_SNAPSHOTS, 0.0
        while True:
            while self.arrived and len(snapshots) < planned and self._step():
                snapshots.append(self.population.z)
            draws = self._pool(snapshots or [on_arrival])
            natural = as_columns(self._evaluator.space.constrain(draws.z)[0])
            previous, achieved = achieved, replicate_ess(draws.weights, natural, NUM_REPLICATES)
            # Moves cannot mend a lasting disagreement, such as one about the weights of modes.
            is_gaining = 1.2 * previous < achieved and len(snapshots) == planned
            is_hopeful = is_gaining and not is_funnel(self.population)
            if achieved >= ess or not is_hopeful or planned >= _MOST_SNAPSHOTS:
                break
            planned *= 2
        shortfall = problem(
            np.bool_(self.arrived and not self.out_of_budget and not achieved >= ess),
            "The effective sample size stalled at {achieved:,.0f}, short of the {ess:,} asked "
            "for: the particles mix slowly. Reparametrise the model, ask for less, or use NUTS.",
            achieved=achieved,
            ess=np.asarray(ess),
        )
        checks = (*replicate_checks(self.population, self._layout, on_arrival), shortfall)
        return Run(draws, (*checks, self._budget.spent()) if self.out_of_budget else checks)

    def _step(self) -> bool:
        """Advance by one stage, if the budget allows."""
        self.out_of_budget = self._budget.remaining < self._stage_cost
        if self.out_of_budget:
            return False
        seed: Array = self._rng.integers(2**32, size=2, dtype=np.uint32)
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        evaluator, before = self._evaluator, self.population
        state = (evaluator.target, *to_device((self._base, before)), self._max_moves)
        self.population = to_host(
            advance(evaluator.plan, self._layout, evaluator.mesh, key, *state)
        )
        gradients = int(self.population.num_gradients - before.num_gradients)
        self._stage_cost = gradients * self._layout.size
        evaluator.count(self._stage_cost)
        return True

    def _pool(self, snapshots: list[Array]) -> Round:
        """The snapshots of each replicate, made consecutive."""
        dim, pilot_size = self._base.dim, self._layout.pilot_size
        z = np.concatenate([z[pilot_size:].reshape(NUM_REPLICATES, -1, dim) for z in snapshots], 1)
        return Round(z.reshape(-1, dim), particle_log_weights(self.population, z.shape[1]))
