"""One step of one path under the sampler of Fan, Xu and Shelton (2010).

A step is the next jump, or else a *stay* until the next boundary. Jumps that would contradict an
interval of evidence, or put the next observation out of reach, are barred, and their rate is
charged to the weight. A variable is *forced* if it is not in the state, or set of states, in
which it is next seen, and otherwise *free*. Forced variables run exponential clocks truncated at
their observation; the free ones share one ordinary clock. Rare jumps are proposed at no less than
a floor. Below, F(t) = 1 − exp(−qt) for an exit rate q.

Time is counted down to the next boundary. Repeated forced jumps shrink what remains
geometrically, which absolute times could not resolve in float32.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, epsilon
from mcjax._rejection.learning import pick
from mcjax.ctbn._evidence.schedule import UNKNOWN, Schedule, viable_states
from mcjax.ctbn._model.network import LONGEST_WRITTEN_SUM, Network, Tables

STAY = -1
DEPTH = 2  # how many of each variable's coming observations an acceptor sees
NUM_KINDS = 4  # of observation: a state, the end of a hold, a jump out of the blue, and a set

# A variable with less chance than this of moving in time is left free. That ends the endless
# run of forced jumps of one that cannot reach its target, and keeps F clear of underflow.
_HOPELESS = 1e-25
_TINY = float(np.finfo(np.float32).tiny)


class Outlook(NamedTuple):
    """The evidence that lies ahead of a segment, or a table of that for every segment.

    A set of states is a list of W, padded with UNKNOWN. W is 1 unless the evidence names a set.
    """

    gap: Array  # the segment's length
    allowed: Array  # (n, V): the states to which each variable may jump meanwhile
    held: Array  # (n,): whether it is seen not to move
    targets: Array  # (n, W): the states in which each variable is next seen
    entered: Array  # (n, W): those to which it is then seen to jump
    waits: Array  # (DEPTH, n): from the segment's end to each variable's next observations
    outcomes: Array  # (DEPTH, n): their kind · V + the first state that they leave, or UNKNOWN
    jumper: Array  # the variable seen to jump at the segment's end, or STAY

    def misses(self, state: Array) -> Array:
        """Which variables must move before they are next seen."""
        return (self.targets[:, 0] != UNKNOWN) & (self.targets != state[:, None]).all(axis=1)


class Situation(NamedTuple):
    state: Array  # (n,)
    remaining: Array  # until the next boundary
    ahead: Outlook


class Step(NamedTuple):
    variable: Array  # or STAY
    value: Array
    remaining: Array  # after the step; zero for a stay

    def applied_to(self, state: Array) -> jax.Array:
        return jnp.where(jnp.arange(state.size) == self.variable, self.value, state)


def names_sets(schedule: Schedule) -> bool:
    """Whether any evidence leaves a choice of states."""
    masks = schedule.before[1:], schedule.after[1:]
    return any((mask.sum(axis=-1)[schedule.seen[1:]] > 1).any() for mask in masks)


def look_ahead(model: Network, schedule: Schedule, with_sets: bool) -> Outlook:
    """The outlook of each segment."""
    during, before, after = schedule.during, schedule.before[1:], schedule.after[1:]
    (count, num_variables, width), ends = during.shape, schedule.times[1:]
    columns, held, jumps = np.arange(num_variables), schedule.held, schedule.jumps[1:]
    following = np.append(during[1:], np.ones_like(during[:1]), axis=0)
    interval_goes_on = ((during == before) & (following == before)).all(axis=-1) & ~jumps
    noted = schedule.seen[1:] & ~interval_goes_on
    kinds = np.where(after.sum(axis=-1) > 1, 3, np.where(held, 1, 2 * jumps))
    outcomes = kinds * width + after.argmax(axis=-1)

    def listed(masks: np.ndarray) -> np.ndarray:
        states = np.argsort(~masks, kind="stable")[..., : width if with_sets else 1]
        return np.where(np.take_along_axis(masks, states, axis=-1), states, UNKNOWN)

    # Each variable's next observation. Those with none point past the end.
    upcoming = np.where(noted, np.arange(count)[:, None], count)
    first = np.minimum.accumulate(upcoming[::-1])[::-1]

    def at(table: np.ndarray, segments: np.ndarray, missing: int) -> np.ndarray:
        padded = np.append(table, np.full_like(table[:1], missing), axis=0)
        return padded[np.minimum(segments, count), columns].astype(np.int32)

    later = [first]
    while len(later) < DEPTH:
        later.append(at(first, later[-1] + 1, count))
    coming = np.stack(later, axis=1)
    return Outlook(
        gap=np.diff(schedule.times),
        allowed=viable_states(model, schedule),
        held=held,
        targets=at(listed(before), first, UNKNOWN),
        entered=at(listed(after & jumps[..., None]), first, UNKNOWN),
        waits=ends[np.minimum(coming, count - 1)] - ends[:, None, None],
        outcomes=at(outcomes, coming, UNKNOWN),
        jumper=np.where(jumps.any(axis=1), schedule.jumper[1:], STAY).astype(np.int32),
    )


def noise_size(num_variables: int) -> int:
    """Uniforms for one draw: the leading clock, the variable, its value, and every clock."""
    return 3 + num_variables + 1


class Race:
    """The clocks that run in a situation: one for each forced variable, then the shared one.

    `floors` (n, V) are the least rates to propose. A forced variable keeps its own clock, and
    they bear only on where it goes.
    """

    def __init__(self, tables: Tables, situation: Situation, floors: Array | None = None) -> None:
        state, remaining, ahead = situation
        self.tables, self.situation, self.rows = tables, situation, tables.rows(state)
        all_rates = tables.rates[self.rows]
        self.barred_rate = _by_variable(jnp.where(ahead.allowed, 0.0, all_rates)).sum()
        self.open_rates = self.proposed = jnp.where(ahead.allowed, all_rates, 0.0)
        if floors is not None:
            self.proposed = jnp.where(self.open_rates > 0, jnp.maximum(all_rates, floors), 0.0)
        self.exit_rates = rates = _by_variable(self.open_rates)
        self.proposed_exits = _by_variable(self.proposed)
        in_time = _chance(rates, remaining + ahead.waits[0])
        self.forced = ahead.misses(state) & (in_time > _HOPELESS)
        self.free_rates = jnp.where(self.forced, 0.0, self.proposed_exits)

        self.rates = jnp.append(jnp.where(self.forced, rates, 0.0), self.free_rates.sum())
        self.truncation = jnp.append(jnp.where(self.forced, in_time, 1.0), 1.0)
        later = jnp.append(jnp.where(self.forced, _chance(rates, ahead.waits[0]), 1.0), 1.0)
        silent = jnp.cumprod(jnp.exp(-self.rates * remaining) * later / self.truncation)
        self.stay_mass = silent[-1]
        # The chance that a clock rings before the boundary and none listed before it does.
        self.within = _chance(self.rates, remaining)
        self.leads = self.within / self.truncation * jnp.append(1.0, silent[:-1])

    def draw(self, u: Array) -> Step:
        """A step of the base sampler."""
        # The first clock's own uniform is spare: it either leads, or is silent.
        jumps = u[3] * (self.leads.sum() + self.stay_mass) < self.leads.sum()
        return jax.tree.map(lambda a, b: jnp.where(jumps, a, b), self._jump(u), self._stay())

    def candidates(self, u: jax.Array) -> tuple[Step, Array]:
        """K stratified jumps and the stay, with their masses, from uniforms (K, noise_size).

        The stay, often much the likeliest step, has its exact mass. Sampling it instead would
        add noise at every boundary.
        """
        count = len(u)
        strata = jnp.arange(count, dtype=u.dtype) / count
        u = u.at[:, 0].set(strata + u[:, 0] / count)
        u = u.at[:, 1:3].set((strata[:, None] + u[:1, 1:3]) % 1.0)
        steps = jax.tree.map(jnp.append, jax.vmap(self._jump)(u), self._stay())
        return steps, jnp.append(jnp.full(count, self.leads.sum() / count), self.stay_mass)

    def log_weight(self, step: Step) -> Array:
        """The log of the step's density under the network over that under the base sampler.

        It takes the proposed rates for the network's. `log_rarity` and `log_waiting` mend that.
        """
        _, remaining, ahead = self.situation
        still_to_move = _chance(self.exit_rates, step.remaining + ahead.waits[0])
        lost = self.forced & (jnp.arange(self.rows.size) != step.variable) & (still_to_move > 0)
        forcing = jnp.log(self.truncation[:-1] / jnp.where(lost, still_to_move, 1.0)).sum()
        return forcing - self.barred_rate * (remaining - step.remaining)

    def log_rarity(self, step: Step) -> Array:
        """The log of a jump's rate in the network over its rate in the proposal."""
        totals = jnp.where(self.forced, self.proposed_exits / self.exit_rates, 1.0)
        ratios = jnp.where(
            self.open_rates > 0, self.open_rates / self.proposed * totals[:, None], 1.0
        )
        return jnp.where(step.variable == STAY, 0.0, jnp.log(ratios[step.variable, step.value]))

    def log_waiting(self, step: Step) -> Array:
        """The log of the same ratio for the chance that nothing happened before the step."""
        excess = jnp.where(self.forced, 0.0, self.proposed_exits - self.exit_rates).sum()
        return excess * (self.situation.remaining - step.remaining)

    def arrive(self, u: Array) -> tuple[Step, Array]:
        """The end of a stay: any jump seen at the boundary, and the evidence's log-weight."""
        state, remaining, ahead = self.situation
        missed = (ahead.waits[0] == 0) & ahead.misses(state)
        values = ahead.entered[ahead.jumper]
        rates = jnp.where(
            values == UNKNOWN, 0.0, self.tables.rates[self.rows[ahead.jumper], values]
        )
        density = jnp.where(ahead.jumper == STAY, 1.0, rates.sum())
        step = Step(ahead.jumper, jnp.maximum(values[pick(rates, u)], 0), jnp.zeros_like(remaining))
        return step, jnp.log(jnp.where(missed.any(), 0.0, density))

    def _stay(self) -> Step:
        return Step(jnp.int32(STAY), jnp.int32(0), jnp.zeros_like(self.situation.remaining))

    def _jump(self, u: Array) -> Step:
        """A step of the base sampler, given that it is a jump."""
        clocks, almost_one = jnp.arange(self.rates.size, dtype=jnp.int32), 1 - epsilon()
        lead = pick(self.leads, u[0])
        # What is left of u[0] sets the leading clock, so stratifying it stratifies the time.
        passed = jnp.where(clocks < lead, self.leads, 0.0).sum()
        spare = (u[0] * self.leads.sum() - passed) / jnp.maximum(self.leads[lead], _TINY)
        levels = jnp.where(clocks == lead, spare * self.within, u[3:] * self.truncation)
        running = (clocks >= lead) & (self.rates > 0)
        delays = -jnp.log1p(-jnp.clip(levels, 0.0, almost_one)) / jnp.where(
            running, self.rates, 1.0
        )
        delays = jnp.where(running, delays, jnp.inf)

        winner = jnp.where(delays == delays.min(), clocks, clocks.size).min()  # argmin is slower
        variable = jnp.where(winner < self.rows.size, winner, pick(self.free_rates, u[1]))
        value = pick(self.proposed[variable], u[2])
        remaining = self.situation.remaining
        return Step(variable, value, jnp.maximum(remaining - delays.min(), remaining * epsilon()))


def _by_variable(rates: Array) -> Array:
    """Sums over the states. On a CPU, a short one is much faster if written out."""
    if rates.shape[1] > LONGEST_WRITTEN_SUM:
        return rates.sum(axis=1)
    return functools.reduce(jnp.add, (rates[:, k] for k in range(rates.shape[1])))


def _chance(rates: Array, duration: Array) -> Array:
    return -jnp.expm1(-rates * duration)
