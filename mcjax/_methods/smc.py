"""The slow method: temper, then keep moving the particles until the ESS is reached."""

import time
from typing import NamedTuple

import jax
import numpy as np

from mcjax._core.space import as_columns
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, to_device, to_host
from mcjax._importance.mixture_fit import refit, with_defensive_component
from mcjax._importance.population import first_round, with_copies_at
from mcjax._methods.contract import Answer, GivesWay, Keep, Learned, Task
from mcjax._methods.judge import as_answer, find_holes, judge, missed_mass
from mcjax._objectives.draws import Round
from mcjax._objectives.joint import JointDensity
from mcjax._objectives.objective import host_work
from mcjax._optimize.modes import find_modes
from mcjax._results.averages import log_mean, replicate_ess
from mcjax._results.budget import spent_check
from mcjax._results.policy import replicates_agree
from mcjax._results.verdict import Check, passes, problem
from mcjax._smc.checks import is_trapped, replicate_checks
from mcjax._smc.stages import (
    MOST_STAGES,
    MOVES_PER_STAGE,
    SETTLING_STAGES,
    Stages,
    particle_log_weights,
    run_stages,
)
from mcjax._smc.tempering import Allocation, Population, advance

NUM_REPLICATES = 32
_ATTEMPTS = ((1, 1), (1, 1), (4, 2))  # multiples of the particles and of the moves
_DEFENSIVE_SHARE = 0.1
_MOST_COMPONENTS = 64  # with more, a replicate's particles could not even visit each once
_MOST_DIMENSIONS = 128  # in more, its dense metric and thousands of particles take many minutes
_FAR = 3.0  # standard deviations in the typical coordinate, where a component has no draws
_MOST_SNAPSHOTS = 64
_LEAST_GRADIENTS = 64.0  # for a particle: no run has fewer than 11 stages, of about 6 each
_MOVING_SHARE = 0.95  # of the budget; the rest is for the checks


class _Snapshots(NamedTuple):
    draws: Round
    ess: float
    checks: tuple[Check, ...]

    def with_check(self, check: Check) -> "_Snapshots":
        return self._replace(checks=(*self.checks, check))


def smc(task: Task, learned: Learned, keep: Keep) -> Answer | GivesWay:
    """Temper from the mixture that importance sampling left, or else from one on the modes."""
    rng, joint, base = task.rng, learned.objective, learned.mixture
    assert isinstance(joint, JointDensity)  # no other compiles so
    if base is None:
        task.meter.stage("Searching for modes")
        modes = find_modes(rng, joint, joint.starts)
        base, learned = first_round(rng, joint, modes.peaks)[0], Learned(joint, modes.checks)
    for points in task.exchange.leads:
        base = _covering(base, joint.own_coordinates(points))
    if joint.space.dim > _MOST_DIMENSIONS and not (learned.is_multimodal or task.options.method):
        return GivesWay("in so many dimensions it would do no better than chains")
    if base.size > _MOST_COMPONENTS:
        return GivesWay("there were too many modes to temper from")
    task.meter.stage("Sequential Monte Carlo")
    with task.meter.share(_MOVING_SHARE):
        run = _best_run(rng, joint, base, task.options.ess)
    if run is None:
        return GivesWay("the budget would not see the tempering through", lacked_budget=True)
    how = {"num_replicates": NUM_REPLICATES, "correlated": True, "smooth": False}
    answer = as_answer(learned, run.draws, "sequential Monte Carlo", **how)
    keep(answer.with_checks(*run.checks))
    holes, answer = find_holes(rng, answer), judge(rng, answer, base.main_factor)
    missed = missed_mass(rng, joint, run.draws, run.ess)
    checks = run.checks if not passes(run.checks) else (*run.checks, missed.check(joint.space))
    funnel = missed.funnel_check(joint.space, passes(checks))
    return answer.with_checks(*checks, funnel, *holes)


def _covering(base: TMixture, points: np.ndarray) -> TMixture:
    """With a copy of its main component on any of `points` (n, dim) that is far from them all."""
    for point in points:
        if (base.whiten(point[None]) ** 2).mean(axis=1).min() > _FAR**2:
            base = with_copies_at(base, point[None])
    return base


def _best_run(
    rng: np.random.Generator, evaluator: JointDensity, mixture: TMixture, ess: int
) -> _Snapshots | None:
    """The last of up to three runs from `mixture`; `None` if the budget allows not even one.

    A run that fails has still found the posterior, so the next starts from a fit to its
    particles. That path is short, and skips any abrupt change that threw the replicates apart.
    """
    fewest = int(np.clip(2 ** np.ceil(np.log2(ess / 2)), 2048, 2**16))
    run, cost_per_particle, agreed, meter = None, _LEAST_GRADIENTS, False, evaluator.meter
    earlier: list[Round] = []
    for size, moves in _ATTEMPTS:
        if agreed and size == 1:  # the path was not at fault, so only more effort can help
            continue
        if meter.remaining < cost_per_particle * size * fewest:
            return run and run.with_check(spent_check(meter))
        before = meter.num_evaluations
        base = with_defensive_component(mixture, _DEFENSIVE_SHARE)
        chain = _Chain(rng, evaluator, base, size * fewest, moves * MOVES_PER_STAGE)
        chain.extend(SETTLING_STAGES)
        if chain.out_of_budget and not chain.arrived:
            return run and run.with_check(spent_check(meter))
        run = chain.collect(ess)
        for draws in earlier:
            run = run.with_check(_fallen_evidence_check(draws, run.draws))
        # No new run can mend a steep neck or an endless schedule.
        if passes(run.checks) or not chain.arrived or is_trapped(chain.population):
            break
        cost_per_particle = (meter.num_evaluations - before) / (size * fewest)
        agreed = bool(replicates_agree(chain.population.log_evidences))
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
        ~(old - new <= 0.1 + 5 * np.hypot(old_error, new_error)) & np.isfinite(old),
        "An earlier run found an evidence {excess:.2g} nats higher, so these draws may miss part "
        "of the posterior. Pass points in any other modes as starts, or reparametrise the model.",
        excess=old - new,
    )


class _Chain:
    """One run, taken a stage at a time so that it can be shown, limited and interrupted."""

    def __init__(
        self,
        rng: np.random.Generator,
        evaluator: JointDensity,
        base: TMixture,
        num_particles: int,
        max_moves: int,
    ) -> None:
        self._rng, self._evaluator, self._meter = rng, evaluator, evaluator.meter
        self._layout = Allocation.of(num_particles, NUM_REPLICATES, base.dim)
        self._base, self._max_moves = base, max_moves
        self._stage_cost = 8 * self._layout.size
        self._stages = Stages.before(Population.at(base.draw(rng, self._layout.size), self._layout))
        self._snapshots: list[Array] = []
        self.out_of_budget = False

    @property
    def population(self) -> Population:
        return self._stages.population

    @property
    def arrived(self) -> bool:
        return self.population.beta.item() == 1

    def extend(self, num_snapshots: int) -> None:
        """Raise β to 1, and go on moving the particles until there are that many snapshots."""
        most = MOST_STAGES + num_snapshots
        self._stages = run_stages(self._stages, self._step, most, num_snapshots, self._can_afford)
        self.out_of_budget = len(self._snapshots) < num_snapshots and not self._can_afford()

    def collect(self, ess: int) -> _Snapshots:
        """More snapshots, until they hold enough information."""
        on_arrival, snapshots = self._stages.on_arrival, self._snapshots
        planned, achieved = SETTLING_STAGES, 0.0
        while True:
            draws = self._pool(snapshots or [on_arrival])
            natural = as_columns(self._evaluator.space.constrain(draws.z)[0])
            previous = achieved
            achieved = float(replicate_ess(draws.weights, natural, NUM_REPLICATES))
            # Moves cannot mend a lasting disagreement, such as one about the weights of modes.
            is_gaining = 1.2 * previous < achieved and len(snapshots) == planned
            agree = replicates_agree(self.population.log_evidences)
            is_sound = agree and not is_trapped(self.population)
            if achieved >= ess or not (is_gaining and is_sound) or planned >= _MOST_SNAPSHOTS:
                break
            planned *= 2
            self.extend(planned)
        shortfall = problem(
            np.bool_(self.arrived and not self.out_of_budget and not achieved >= ess),
            "The effective sample size stalled at {achieved:,.0f}, short of the {ess:,} asked "
            "for: the particles mix slowly. Reparametrise the model, ask for less, or use NUTS.",
            achieved=achieved,
            ess=np.asarray(ess),
        )
        checks = replicate_checks(self.population, self._layout, on_arrival)
        run = _Snapshots(draws, achieved, (*checks, shortfall))
        return run.with_check(spent_check(self._meter)) if self.out_of_budget else run

    def _can_afford(self) -> bool:
        return self._meter.remaining >= 2 * self._stage_cost

    def _step(self, number: Array, before: Population) -> Population:
        seed = self._rng.integers(2**32, size=2, dtype=np.uint32)
        key = jax.random.wrap_key_data(jax.device_put(seed), impl="threefry2x32")
        evaluator = self._evaluator
        # Half of what is left, since the time that a gradient takes may not be known yet.
        allowance = np.asarray(
            min(self._meter.remaining // (2 * self._layout.size), 2**30), np.int32
        )
        state = (evaluator.target, *to_device((self._base, before)), self._max_moves, allowance)
        began = time.monotonic()
        after = to_host(advance(evaluator.plan, self._layout, evaluator.mesh, key, *state))
        gradients = int(after.num_gradients - before.num_gradients)
        self._stage_cost = gradients * self._layout.size
        work = evaluator.work.gradient + host_work(self._base)
        self._meter.count(self._stage_cost, self._stage_cost * work)
        self._meter.note_pace(self._stage_cost, time.monotonic() - began)
        if before.beta == 1:
            self._snapshots.append(after.z)
        return after

    def _pool(self, snapshots: list[Array]) -> Round:
        """The snapshots of each replicate, made consecutive."""
        dim, pilot_size = self._base.dim, self._layout.pilot_size
        z = np.concatenate([z[pilot_size:].reshape(NUM_REPLICATES, -1, dim) for z in snapshots], 1)
        return Round(z.reshape(-1, dim), particle_log_weights(self.population, z.shape[1]))
