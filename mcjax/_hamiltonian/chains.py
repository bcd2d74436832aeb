"""A set of Hamiltonian chains that move in step, and tune their moves from one another.

Once the warm-up has fixed the tuning they are independent, so their differences give the errors.
"""

import functools
import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density
from mcjax._core.derivatives import Plan, first_order
from mcjax._engine.arrays import Array, Scalar, float_dtype, namespace
from mcjax._engine.backend import chunk_size_for, is_cpu
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.meter import BudgetSpent
from mcjax._engine.staging import compiled
from mcjax._hamiltonian.moves import Metric, Particles, fit_metric, is_steep, move, quarter_orbit
from mcjax._objectives.joint import JointDensity
from mcjax._objectives.objective import Objective

NUM_CHAINS = 32  # enough for their spread to give an error that is itself good to an eighth
_CPU_TEAMS = 2  # each has a thread, since XLA runs a loop of small operations on one core
_ACCEPTANCE, _LEARNING_RATE = 0.8, 1.5
_STEP_SIZES = 1e-4, 2.0
_MOVES_AT_ONCE, _WORK_AT_ONCE = 16, 2**27  # the latter in entries; it bounds the wait for Ctrl-C
_WINDOWS = (8, 8, 16, 16, 32, 32, 64, 64)  # moves between fits of the metric
_FEWEST_WINDOWS = 3
_SETTLED_RATIO = 2.0  # between the widths of two metrics, in any direction
_STUCK = 0.05  # a chain's rate of acceptance
_LENGTHS = 1, 2, 4, 8  # to try, in eighths of an orbit
_TRIAL_MOVES, _MOST_STEPS = 8, 256


class Trace(NamedTuple):
    """Each array begins (moves, chains)."""

    states: Particles
    chances: Array  # of acceptance


class Chains:
    """From `starts` (NUM_CHAINS, dim), with a first guess at the posterior's `factor`."""

    def __init__(
        self, rng: np.random.Generator, objective: Objective, starts: Array, factor: Array
    ) -> None:
        self._rng, self._objective = rng, objective
        self._dim = starts.shape[1]
        self.metric = Metric(factor, np.ones(()), np.full((), float(self._dim)))
        self.step_size = self._dim**-0.25 / 2
        self.num_steps = 1
        # A step of no size is accepted from a log-density of −inf, and so evaluates the starts.
        # It also compiles, which two threads would each do.
        self._state = Particles(starts, np.full(NUM_CHAINS, -np.inf), np.zeros(starts.shape))
        self._advance(np.ones(1, int), 0.0, 0.0, is_first=True)

    def warm_up(self) -> None:
        """Fit the metric until it settles, and then the size and the number of the steps."""
        for number, window in enumerate(_WINDOWS, 1):
            # The fit needs several draws for each dimension.
            trace = self.run(max(window, self._dim // 4), is_learning=True)
            before, values = self.metric, trace.states.log_density
            z, _, gradient = (np.concatenate(part[len(part) // 4 :]) for part in trace.states)
            self.metric = fit_metric(z, gradient, np.full(len(z), 1 / len(z)))
            self._replace(trace.chances.mean(axis=0) < _STUCK)
            ratios = np.linalg.svd(np.linalg.solve(before.root, self.metric.root))[1]
            self.step_size = float(np.clip(self.step_size / np.median(ratios), *_STEP_SIZES))
            is_steady = np.abs(np.log(ratios)).max() < math.log(_SETTLED_RATIO)
            is_level = abs(np.median(values[-1]) - np.median(values[0])) < np.std(values[-1])
            if number >= _FEWEST_WINDOWS and is_steady and is_level:
                break
        self.run(_TRIAL_MOVES, is_learning=True)
        self._choose_length()

    def run(self, num_moves: int, is_learning: bool = False) -> Trace:
        """That many moves. It raises `BudgetSpent` before any that the budget cannot finish."""
        parts, objective = list[Trace](), self._objective
        most_gradients = _WORK_AT_ONCE // max(objective.costs.value, self._dim)
        while num_moves > 0:
            if is_learning:
                self.num_steps = int(quarter_orbit(self.metric, np.asarray(self.step_size)))
            gradients = NUM_CHAINS * self.num_steps
            if not (affordable := objective.meter.affordable(gradients * objective.gradient_cost)):
                raise BudgetSpent
            most = _TRIAL_MOVES // 2 if is_learning else _MOVES_AT_ONCE
            count = max(min(int(most_gradients // gradients), affordable, most, num_moves), 1)
            rate = _LEARNING_RATE if is_learning else 0.0
            trace, self.step_size = self._advance(
                np.full(count, self.num_steps), self.step_size, rate
            )
            parts, num_moves = [*parts, trace], num_moves - count
        return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)

    def steep_share(self, trace: Trace) -> float:
        return float(is_steep(self.metric, trace.states.gradient.reshape(-1, self._dim)).mean())

    def _choose_length(self) -> None:
        """The one that decorrelates the slowest coordinate, or its square, for the least work."""
        eighth, best = quarter_orbit(self.metric, np.asarray(self.step_size)) / 2, (0.0, 1)
        for length in sorted({min(math.ceil(n * eighth), _MOST_STEPS) for n in _LENGTHS}):
            if best[0] * length >= 1:  # even independent draws would not repay it
                break
            self.num_steps, start = length, self._state.z
            z = np.concatenate([start[None], self.run(_TRIAL_MOVES).states.z])
            z = z - np.median(z, axis=(0, 1))
            squashed = np.tanh(z / (2 * np.abs(z).mean(axis=(0, 1)) + 1e-300))
            features = np.concatenate([squashed, squashed**2], axis=-1)
            jumps = (np.diff(features, axis=0) ** 2).mean(axis=(0, 1)) / features.var(axis=(0, 1))
            slowest = min(np.nan_to_num(jumps).min(), 2.0)  # twice the fall in the correlation
            best = max(best, (slowest / (4 - slowest) / length, length))
        self.num_steps = best[1]

    def _replace(self, is_stuck: Array) -> None:
        if not is_stuck.all():
            donors = self._rng.choice(np.flatnonzero(~is_stuck), NUM_CHAINS)
            chosen = np.where(is_stuck, donors, np.arange(NUM_CHAINS))
            self._state = Particles(*(field[chosen] for field in self._state))

    def _advance(
        self, lengths: np.ndarray, step_size: float, rate: float, is_first: bool = False
    ) -> tuple[Trace, float]:
        shape = NUM_CHAINS, _MOVES_AT_ONCE
        noise = self._rng.standard_normal((*shape, self._dim + 1)), self._rng.random(shape)
        course = _Course(lengths, self._state, self.metric, np.asarray(step_size), rate, noise)
        if isinstance(self._objective, JointDensity):
            trace, learned = _on_device(self._objective, course, is_first)
        else:
            trace, learned = _on_host(self._objective, course)
        self._state = Particles(*(field[-1] for field in trace.states))
        return trace, learned if rate else step_size


class _Course(NamedTuple):
    """A few moves of every chain."""

    lengths: np.ndarray  # of each move, in leapfrog steps
    start: Particles
    metric: Metric
    step_size: Array
    rate: Scalar  # at which the step size learns
    noise: tuple[Array, Array]  # normal (chains, moves, dim + 1), and uniform (chains, moves)


def _one_move(
    evaluate: Callable[[Array], Particles], course: _Course, carry: tuple, inputs: tuple
) -> tuple[tuple[Particles, Array], Trace]:
    (state, size), (length, (normals, uniforms)) = carry, inputs
    xp = namespace(normals)
    state, chance = move(normals, uniforms, evaluate, state, course.metric, size, length)
    learned = xp.clip(size * xp.exp(course.rate * (chance.mean() - _ACCEPTANCE)), *_STEP_SIZES)
    return (state, xp.where(length * course.rate > 0, learned, size)), Trace(state, chance)


def _on_host(objective: Objective, course: _Course) -> tuple[Trace, float]:
    """For an objective whose gradient is itself a driver, as a marginal's is."""

    def evaluate(z: Array) -> Particles:
        value, gradient = objective.gradients(np.asarray(z))
        return Particles(z, np.where(np.isfinite(value), value, -np.inf), gradient)

    carry, traces = (course.start, course.step_size), []
    for number, length in enumerate(course.lengths):
        noise = tuple(part[:, number] for part in course.noise)
        carry, trace = _one_move(evaluate, course, carry, (length, noise))
        traces.append(trace)
    return jax.tree.map(lambda *fields: np.stack(fields), *traces), float(carry[1])


def _on_device(joint: JointDensity, course: _Course, is_first: bool) -> tuple[Trace, float]:
    count, gradients = len(course.lengths), NUM_CHAINS * int(course.lengths.sum())
    joint.meter.charge(gradients)
    course = jax.tree.map(lambda x: np.asarray(x, float_dtype()), course)
    lengths = np.pad(course.lengths, (0, _MOVES_AT_ONCE - count)).astype(np.int32)

    def advance_team(team: np.ndarray) -> tuple[Trace, Array]:
        start, noise = jax.tree.map(lambda x: x[team], (course.start, course.noise))
        own = course._replace(lengths=lengths, start=start, noise=noise)
        return jax.device_get(_moves(joint.plan, joint.mesh, joint.target, own))

    teams, began = np.split(np.arange(NUM_CHAINS), _CPU_TEAMS if is_cpu() else 1), time.monotonic()
    moved = list(map(advance_team, teams)) if is_first else joint.runner.map(advance_team, teams)
    if not is_first:
        joint.meter.note_pace(gradients, time.monotonic() - began, is_steady=True)
    traces, learned = zip(*moved, strict=True)
    trace = jax.tree.map(
        lambda *parts: np.concatenate([x[:count] for x in parts], 1, dtype=np.float64), *traces
    )
    return trace, statistics.geometric_mean(map(float, learned)) if course.rate else 0.0


@compiled(static=(0, 1), quickly=True)
def _moves(plan: Plan, mesh: Mesh | None, target: Density, course: _Course) -> tuple[Trace, Array]:
    """The moves, and the step size that they have learned."""
    chunk_size = chunk_size_for(max(plan.footprint, target.space.dim))

    def evaluate(z: Array) -> Particles:
        at_one = functools.partial(first_order, plan, target)
        value, gradient = map_in_chunks(at_one, z, chunk_size, mesh)
        return Particles(z, jnp.where(jnp.isfinite(value), value, -jnp.inf), gradient)

    inputs = course.lengths, tuple(jnp.swapaxes(part, 0, 1) for part in course.noise)
    one_move = functools.partial(_one_move, evaluate, course)
    (_, step_size), trace = jax.lax.scan(one_move, (course.start, course.step_size), inputs)
    return trace, step_size
