"""One step of one path under the sampler of Fan, Xu and Shelton (2010).

A step is the next jump, or else a *stay* until the next boundary. A variable is *held* while
an interval of evidence covers it, *forced* if it differs from its next observed state, and
otherwise *free*. Forced variables run exponential clocks truncated at their observation;
the free ones share one ordinary clock. Below, F(t) = 1 − exp(−qt) for an exit rate q.

Time is counted down to the next boundary. Repeated forced jumps shrink what remains
geometrically, which absolute times could not resolve in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, epsilon
from mcjax._rejection.learning import pick
from mcjax.ctbn._evidence import UNKNOWN, Schedule
from mcjax.ctbn._network import Tables

STAY = -1
DEPTH = 2  # how many of each variable's coming observations an acceptor sees
NUM_KINDS = 3  # of observation: a state, the end of a hold, and a jump out of the blue

# A variable with less chance than this of moving in time is left free. That ends the endless
# run of forced jumps of one that cannot reach its target, and keeps F clear of underflow.
_HOPELESS = 1e-25
_TINY = float(np.finfo(np.float32).tiny)


class Outlook(NamedTuple):
    """The evidence that lies ahead of a segment, or a table of that for every segment."""

    gap: Array  # the segment's length
    held: Array  # (n,)
    target: Array  # (n,): the state in which each variable is next seen, or UNKNOWN
    waits: Array  # (DEPTH, n): from the segment's end to each variable's next observations
    outcomes: Array  # (DEPTH, n): their kind · V + the state that they leave, or UNKNOWN
    jumper: Array  # the variable seen to jump at the segment's end, or STAY
    jump_value: Array


class Situation(NamedTuple):
    state: Array  # (n,)
    remaining: Array  # until the next boundary
    ahead: Outlook


class Step(NamedTuple):
    variable: Array  # or STAY
    value: Array
    remaining: Array  # after the step; zero for a stay

    def applied_to(self, state: Array) -> Array:
        return jnp.where(jnp.arange(state.size) == self.variable, self.value, state)


def look_ahead(schedule: Schedule, width: int) -> Outlook:
    """The outlook of each segment, for variables of at most `width` states."""
    held, before, after = schedule.held, schedule.before[1:], schedule.after[1:]
    count, columns, ends = len(held), np.arange(held.shape[1]), schedule.times[1:]
    jumps = before != after
    hold_goes_on = held & np.append(held[1:], np.zeros_like(held[:1]), axis=0) & ~jumps
    noted = (before != UNKNOWN) & ~hold_goes_on
    outcomes = np.where(held, 1, 2 * jumps) * width + after

    # Each variable's next observation. Those with none point past the end.
    upcoming = np.where(noted, np.arange(count)[:, None], count)
    first = np.minimum.accumulate(upcoming[::-1])[::-1]

    def at(table: np.ndarray, segments: np.ndarray, missing: int) -> np.ndarray:
        found = table[np.minimum(segments, count - 1), columns]
        return np.where(segments < count, found, missing).astype(np.int32)

    following = [first]
    while len(following) < DEPTH:
        following.append(at(first, following[-1] + 1, count))
    coming = np.stack(following, axis=1)
    return Outlook(
        gap=np.diff(schedule.times),
        held=held,
        target=at(before, first, UNKNOWN),
        waits=ends[np.minimum(coming, count - 1)] - ends[:, None, None],
        outcomes=at(outcomes, coming, UNKNOWN),
        jumper=np.where(jumps.any(axis=1), jumps.argmax(axis=1), STAY).astype(np.int32),
        jump_value=(after * jumps).sum(axis=1, dtype=np.int32),
    )


def noise_size(num_variables: int) -> int:
    """Uniforms for one draw: the leading clock, the variable, its value, and every clock."""
    return 3 + num_variables + 1


class Race:
    """The clocks that run in a situation: one for each forced variable, then the shared one."""

    def __init__(self, tables: Tables, situation: Situation) -> None:
        state, remaining, ahead = situation
        self.tables, self.situation, self.rows = tables, situation, tables.rows(state)
        self.exit_rates = rates = tables.exit_rates[self.rows]
        in_time = _chance(rates, remaining + ahead.waits[0])
        self.forced = (ahead.target != UNKNOWN) & (ahead.target != state) & (in_time > _HOPELESS)
        self.free_rates = jnp.where(self.forced | ahead.held, 0.0, rates)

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

    def candidates(self, u: Array) -> tuple[Step, Array]:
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
        """The log of the step's density under the network over that under the base sampler."""
        _, remaining, ahead = self.situation
        still_to_move = _chance(self.exit_rates, step.remaining + ahead.waits[0])
        lost = self.forced & (jnp.arange(self.rows.size) != step.variable) & (still_to_move > 0)
        forcing = jnp.log(self.truncation[:-1] / jnp.where(lost, still_to_move, 1.0)).sum()
        holding = jnp.where(ahead.held, self.exit_rates, 0.0).sum() * (remaining - step.remaining)
        return forcing - holding

    def log_arrival(self) -> Array:
        """The further log-weight of a stay: that of the evidence at the boundary."""
        state, _, ahead = self.situation
        missed = (ahead.waits[0] == 0) & (ahead.target != UNKNOWN) & (ahead.target != state)
        rate = self.tables.rates[self.rows[ahead.jumper], ahead.jump_value]
        return jnp.log(jnp.where(missed.any(), 0.0, jnp.where(ahead.jumper == STAY, 1.0, rate)))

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
        value = pick(self.tables.rates[self.rows[variable]], u[2])
        remaining = self.situation.remaining
        return Step(variable, value, jnp.maximum(remaining - delays.min(), remaining * epsilon()))


def _chance(rates: Array, duration: Array) -> Array:
    return -jnp.expm1(-rates * duration)
