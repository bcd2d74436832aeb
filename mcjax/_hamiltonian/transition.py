"""One move of Hamiltonian chains, with delayed rejection, on either engine.

A trajectory that diverges is flown again in shorter steps, so chains enter the stiff places that
they would otherwise only bounce off. The move stays reversible if the way back would also have
diverged at every longer step.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from mcjax._engine.arrays import Array, namespace, while_loop
from mcjax._hamiltonian.flights import Flight, Fly
from mcjax._hamiltonian.moves import Particles

T = TypeVar("T", Flight, Particles)

_DIVERGENCE = 20.0  # nats of error in the energy; a stable trajectory stays within a few
_REFINEMENT = 4  # steps in place of one, at each level
NUM_LEVELS = 3  # so the finest steps are a sixteenth of the usual


class Launch(NamedTuple):
    """What is random in a move, for each chain."""

    momentum: Array
    strides: Array
    num_steps: Array
    log_uniform: Array


class Outcome(NamedTuple):
    """For each chain.

    Attributes:
        chance: Of accepting the first trajectory, by which the step size is tuned.
        is_refined: Whether that one diverged.
        is_divergent: Whether even the finest did.
        is_blocked: Whether it ran into a place with no density, which shorter steps cannot mend.
    """

    chance: Array
    is_refined: Array
    is_divergent: Array
    is_blocked: Array


def transition(
    fly: Fly, here: Particles, launch: Launch, num_levels: int | Array
) -> tuple[Particles, Outcome, Array]:
    """The new state, how it came about, and the gradients that it took.

    With one level it is plain HMC, which may fall any distance, as from a wild start.
    """
    xp, start = namespace(here.z), launched(here, launch.momentum, launch.strides, launch.num_steps)
    end, level, spent = _refined(fly, start, xp.full(len(here.z), num_levels))
    fall = (here.log_density - end.value) + (end.momentum**2 - start.momentum**2).sum(axis=1) / 2
    is_reversible = (end.highest <= end.energy + _DIVERGENCE) | (num_levels == 1)
    is_sound = (end.highest <= end.ceiling) & is_reversible
    is_accepted = is_sound & (launch.log_uniform < -fall)
    there, to_check = Particles(end.z, end.value, end.gradient), level * is_accepted
    if xp is not np or to_check.any():
        back = launched(there, -end.momentum, launch.strides, launch.num_steps)
        _, way_back, more = _refined(fly, back, to_check)
        is_accepted, spent = is_accepted & (way_back == to_check), spent + more

    chance = xp.where(is_sound & (level == 0), xp.exp(-xp.maximum(fall, 0.0)), 0.0)
    is_blocked = xp.isnan(end.highest) & (num_levels > 1)
    outcome = Outcome(chance, level > 0, level == num_levels, is_blocked)
    return _where(is_accepted, there, here), outcome, spent


def most_gradients(num_steps: float, num_levels: int) -> int:
    """That one chain's move could take: every level, there and back."""
    return int(2 * num_steps * sum(_REFINEMENT**level for level in range(num_levels)))


def launched(here: Particles, momentum: Array, strides: Array, num_steps: Array) -> Flight:
    energy = (momentum**2).sum(axis=1) / 2 - here.log_density
    numbers = num_steps, energy + _DIVERGENCE, energy, namespace(energy).zeros_like(energy)
    return Flight(here.z, here.gradient, momentum, strides, here.log_density, *numbers)


def _refined(fly: Fly, start: Flight, num_levels: Array) -> tuple[Flight, Array, Array]:
    """The last trajectory of each chain, the number of its levels that diverged, and the steps."""

    def are_due(state: tuple) -> Array:
        level, _, levels, _ = state
        return (levels == level) & (level < num_levels)

    def fly_again(state: tuple) -> tuple:
        (level, end, levels, spent), is_due, factor = state, are_due(state), _REFINEMENT ** state[0]
        steps = start.steps_left * factor * is_due
        again = fly(start._replace(strides=start.strides / factor, steps_left=steps))
        # A long step can overflow at once, so only a second failure is taken for a wall.
        has_diverged = ~(again.highest <= again.ceiling) & (
            (level == 0) | (again.highest == again.highest)
        )
        return (
            level + 1,
            _where(is_due, again, end),
            levels + (is_due & has_diverged),
            spent + again.num_steps.sum(),
        )

    first = 0, start, 0 * num_levels, start.num_steps.sum()
    return while_loop(lambda state: are_due(state).any(), fly_again, first)[1:]


def _where(is_new: Array, new: T, old: T) -> T:
    """Row by row."""
    if (xp := namespace(is_new)) is np and is_new.all():
        return new
    pairs = zip(new, old, strict=True)
    return type(new)(
        *(xp.where(is_new if a.ndim == 1 else is_new[:, None], a, b) for a, b in pairs)
    )
