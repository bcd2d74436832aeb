"""The compiled part of sampling: starting a chunk of paths, and advancing it.

Every path keeps its own segment, so none waits for another at a boundary. Each call is given
a fresh number, which selects its random numbers without a separate call to split the key.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcjax._engine.arrays import Array, Key
from mcjax._rejection.learning import choose, pick
from mcjax.ctbn._model.network import Tables
from mcjax.ctbn._sampling.acceptor import Guide, defensive_logits
from mcjax.ctbn._sampling.defensive import DOUBTED_SHARE, Floors
from mcjax.ctbn._sampling.steps import STAY, Outlook, Race, Situation, noise_size

_STEPS_PER_CALL = 64
_STARTING_CANDIDATES = 32


class Walker(NamedTuple):
    """How far a path has come."""

    state: Array
    segment: Array
    remaining: Array
    num_steps: Array
    alive: Array  # false once its weight is zero

    def is_active(self, stop: Array, max_steps: Array) -> Array:
        return self.alive & (self.segment < stop) & (self.num_steps < max_steps)


class Move(NamedTuple):
    """What a step leaves on record."""

    variable: Array  # STAY if nothing jumped
    value: Array
    segment: Array
    remaining: Array
    log_weight: Array
    log_rarity: Array  # the part of it that undoes the raising of a rare jump's rate
    instant: Array  # a jump after a wait that rounding reduced to nothing


class Course(NamedTuple):
    """Everything that stays fixed while paths are sampled."""

    tables: Tables
    outlook: Outlook  # for every segment, padded
    floors: Floors  # likewise
    guide: Guide | None


@functools.partial(jax.jit, static_argnums=5)
def start(
    key: Key, call: Array, course: Course, chances: Array, log_rarities: Array, count: int
) -> tuple[Array, Array]:
    """States at time 0, and corrections to their log-weights for the guide's choice.

    They are proposed with `chances` (n, V), which the network's exceed by `log_rarities`.
    """
    tables, guide, num_variables = course.tables, course.guide, len(chances)
    draw = jax.vmap(functools.partial(jax.vmap(pick), chances))
    if guide is None:
        return draw(_uniforms(key, call, (count, num_variables))), jnp.zeros(count)
    ahead = jax.tree.map(lambda table: table[0], course.outlook)

    def logit(state: Array) -> Array:
        return guide.log_outlook(tables, Situation(state, ahead.gap, ahead))

    def choose_start(u: Array) -> tuple[Array, Array]:
        states, masses = draw(u[:, 1:]), jnp.full(len(u), 1 / len(u))
        rarities = log_rarities[jnp.arange(num_variables)[None], states].sum(axis=1)
        logits = defensive_logits(jax.vmap(logit)(states), rarities, DOUBTED_SHARE, masses)
        index, correction = choose(u[0, 0], masses, logits)
        return states[index], correction

    shape = count, _STARTING_CANDIDATES, num_variables + 1
    return jax.vmap(choose_start)(_uniforms(key, call, shape))


@jax.jit
def advance(
    key: Key, call: Array, course: Course, walkers: Walker, stop: Array, max_steps: Array
) -> tuple[Walker, Move, Array]:
    """Step towards the boundary `stop`. Returns the walkers, their moves, and how many.

    It returns early once half the paths have finished, so that the caller can pack the
    stragglers of many chunks into one.
    """
    size, num_variables = walkers.state.shape
    noise = noise_size(num_variables)
    width = 1 + (noise if course.guide is None else course.guide.rule.num_draws * (noise + 1))
    key = jax.random.fold_in(key, call)

    def step_one(u: jax.Array, walker: Walker) -> tuple[Walker, Move]:
        active = walker.is_active(stop, max_steps)
        return jax.tree.map(
            lambda new, old: jnp.where(active, new, old),
            _take_step(u, course, walker),
            (walker, _no_move()),
        )

    def step_all(carry: tuple[Walker, Move, Array]) -> tuple[Walker, Move, Array]:
        walkers, moves, count = carry
        walkers, move = jax.vmap(step_one)(_uniforms(key, count, (size, width)), walkers)
        moves = jax.tree.map(lambda log, new: log.at[count].set(new), moves, move)
        return walkers, moves, count + 1

    def is_busy(carry: tuple[Walker, Move, Array]) -> Array:
        walkers, _, count = carry
        return (walkers.is_active(stop, max_steps).sum() > half) & (count < _STEPS_PER_CALL)

    half = walkers.is_active(stop, max_steps).sum() // 2
    blank = jax.tree.map(lambda x: jnp.full((_STEPS_PER_CALL, size), x), _no_move())
    return jax.lax.while_loop(is_busy, step_all, (walkers, blank, jnp.int32(0)))


def _take_step(u: jax.Array, course: Course, walker: Walker) -> tuple[Walker, Move]:
    """The first uniform settles an observed jump whose end is a set of states."""
    tables, outlook, floors, guide = course
    ahead = jax.tree.map(lambda table: table[walker.segment], outlook)
    least = floors.rates[floors.periods[walker.segment], tables.rows(walker.state)]
    least = least * floors.focus[walker.segment]
    race = Race(tables, Situation(walker.state, walker.remaining, ahead), least)
    log_weight: Array
    if guide is None:
        step, log_weight = race.draw(u[1:]), jnp.zeros(())
    else:
        rows = u[1:].reshape(guide.rule.num_draws, -1)
        step, log_weight = guide.draw(rows, race, floors.score)
    stays, (arrival, log_arrival) = step.variable == STAY, race.arrive(u[0])
    log_weight += race.log_weight(step) + jnp.where(stays, log_arrival, 0.0)
    log_rarity = race.log_rarity(step)
    log_weight += log_rarity + race.log_waiting(step)
    step = jax.tree.map(functools.partial(jnp.where, stays), arrival, step)
    moved = Walker(
        state=step.applied_to(walker.state),
        segment=walker.segment + stays,
        remaining=jnp.where(stays, outlook.gap[walker.segment + 1], step.remaining),
        num_steps=walker.num_steps + 1,
        alive=log_weight > -jnp.inf,
    )
    instant = ~stays & (step.remaining == walker.remaining)
    place = walker.segment, step.remaining
    return moved, Move(step.variable, step.value, *place, log_weight, log_rarity, instant)


def _uniforms(key: Key, counter: Array, shape: tuple[int, ...]) -> jax.Array:
    # One long vector suits a CPU better than an array with short rows, or a key for each path.
    return jax.random.uniform(jax.random.fold_in(key, counter), (math.prod(shape),)).reshape(shape)


def _no_move() -> Move:
    zero = jnp.zeros(())
    return Move(jnp.int32(STAY), jnp.int32(0), jnp.int32(0), zero, zero, zero, jnp.bool(False))
