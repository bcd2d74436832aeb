"""The slow route of `infer`: temper, then keep moving the particles until the ESS is reached."""

from typing import NamedTuple

import jax
import numpy as np

from mcjax._core.arrays import Array, to_device, to_host
from mcjax._core.evaluator import Evaluator
from mcjax._core.space import as_columns
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.mixture_fit import refit, with_defence
from mcjax._importance.population import Round
from mcjax._optimize.missed_mass import find_missed_mass
from mcjax._results.averages import log_mean, replicate_ess
from mcjax._results.budget import Budget
from mcjax._results.verdict import Check, passes, problem
from mcjax._smc.sampler import (
    MOST_STAGES,
    MOVES_PER_STAGE,
    is_funnel,
    particle_log_weights,
    replicate_checks,
    replicates_agree,
)
from mcjax._smc.tempering import Layout, Population, advance

NUM_REPLICATES = 32
_ATTEMPTS = ((1, 1), (1, 1), (4, 2))  # multiples of the particles and of the moves
_DEFENCE_SHARE = 0.1
_FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS = 4, 64


class Run(NamedTuple):
    draws: Round
    ess: float
    checks: tuple[Check, ...]

    def with_check(self, check: Check) -> "Run":
        return self._replace(checks=(*self.checks, check))


def sample_by_smc(
    rng: np.random.Generator, evaluator: Evaluator, mixture: TMixture, ess: int, budget: Budget
) -> Run | None:
    """The last of up to three runs from `mixture`; `None` if the budget allows not even one.

    A run that fails has still found the posterior, so the next starts from a fit to its
    particles. That path is short, and skips any abrupt change that threw the replicates apart.
    """
    fewest = int(np.clip(2 ** np.ceil(np.log2(ess / 2)), 2048, 2**16))
    run, cost_per_particle, agreed = None, 0.0, False
    earlier: list[Round] = []
    for size, moves in _ATTEMPTS:
        if agreed and size == 1:  # the path was not at fault, so only more effort can help
            continue
        if run is not None and budget.remaining < cost_per_particle * size * fewest:
            return run.with_check(budget.spent())
        before = evaluator.num_evaluations
        base = with_defence(mixture, _DEFENCE_SHARE)
        chain = _Chain(rng, evaluator, base, size * fewest, moves * MOVES_PER_STAGE, budget)
        if not chain.temper() and chain.out_of_budget:
            return run and run.with_check(budget.spent())
        run = chain.collect(ess)
        for draws in earlier:
            run = run.with_check(_fallen_evidence_check(draws, run.draws))
        # No new run can mend a funnel or an endless schedule.
        if not chain.arrived or is_funnel(chain.population):
            break
        if passes(run.checks):
            missed = find_missed_mass(rng, evaluator, *run.draws, run.ess)
            return run.with_check(missed.check(evaluator.space))
        cost_per_particle = (evaluator.num_evaluations - before) / (size * fewest)
        agreed = bool(replicates_agree(chain.population))
        earlier.append(run.draws)
        # Unweighted, so that every region which any replicate has reached is covered.
        z = np.concatenate([draws.z[np.isfinite(draws.log_weights)] for draws in earlier])
        if not len(z):
            break
        mixture = refit(mixture, z, np.full(len(z), 1 / len(z)), iterations=12)
    return run


def _fallen_evidence_check(earlier: Round, later: Round) -> Check:
    """An unbiased estimate of the evidence can be far too low, but seldom far too high."""
    (old, old_error), (new, new_error) = (
        log_mean(draws.log_weights, NUM_REPLICATES) for draws in (earlier, later)
    )
    return problem(
        old - new > 0.1 + 5 * np.hypot(old_error, new_error),
        "An earlier run found an evidence {excess:.2g} nats higher, so these draws may miss part "
        "of the posterior. Pass points in any other modes as starts, or reparametrise the model.",
        excess=old - new,
    )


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
            is_sound = replicates_agree(self.population) and not is_funnel(self.population)
            if achieved >= ess or not (is_gaining and is_sound) or planned >= _MOST_SNAPSHOTS:
                break
            planned *= 2
        shortfall = problem(
            np.bool_(self.arrived and not self.out_of_budget and not achieved >= ess),
            "The effective sample size stalled at {achieved:,.0f}, short of the {ess:,} asked "
            "for: the particles mix slowly. Reparametrise the model, ask for less, or use NUTS.",
            achieved=achieved,
            ess=np.asarray(ess),
        )
        checks = replicate_checks(self.population, self._layout, on_arrival)
        run = Run(draws, achieved, (*checks, shortfall))
        return run.with_check(self._budget.spent()) if self.out_of_budget else run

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
