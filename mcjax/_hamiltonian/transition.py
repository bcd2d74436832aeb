"""One move of Hamiltonian chains, with delayed rejection.

A trajectory that diverges is flown again in shorter steps, so chains enter the stiff places that
they would otherwise only bounce off. The move stays reversible if the way back would also have
diverged at every longer step.
"""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array
from mcjax._hamiltonian.flights import Flight, Integrator
from mcjax._hamiltonian.moves import Particles

_DIVERGENCE = 20.0  # nats of error in the energy; a stable trajectory stays within a few
_REFINEMENT = 4  # steps in place of one, at each level
NUM_LEVELS = 3  # so the finest steps are a sixteenth of the usual


class Launch(NamedTuple):
    """What is random in a move, for each chain."""

    momentum: np.ndarray
    strides: np.ndarray
    num_steps: np.ndarray
    log_uniform: np.ndarray


class Outcome(NamedTuple):
    """For each chain.

    Attributes:
        chance: Of accepting the first trajectory, by which the step size is tuned.
        is_refined: Whether that one diverged.
        is_divergent: Whether even the finest did.
        is_blocked: Whether it ran into a place with no density, which shorter steps cannot mend.
    """

    chance: np.ndarray
    is_refined: np.ndarray
    is_divergent: np.ndarray
    is_blocked: np.ndarray


def transition(
    fly: Integrator, here: Particles, launch: Launch, num_levels: int
) -> tuple[Particles, Outcome]:
    """With one level it is plain HMC, which may fall any distance, as from a wild start."""
    start = launched(here, launch.momentum, launch.strides, launch.num_steps)
    end, level = _refined(fly, start, np.full(len(here.z), num_levels))
    fall = (here.log_density - end.value) + (end.momentum**2 - start.momentum**2).sum(axis=1) / 2
    is_sound = end.highest <= end.ceiling
    if num_levels > 1:  # the way back must not diverge
        is_sound &= end.highest <= end.energy + _DIVERGENCE
    is_accepted = is_sound & (launch.log_uniform < -fall)
    there = Particles(end.z, end.value, end.gradient)
    if (to_check := level * is_accepted).any():
        back = launched(there, -end.momentum, launch.strides, launch.num_steps)
        is_accepted &= _refined(fly, back, to_check)[1] == to_check

    chance = np.where(is_sound & (level == 0), np.exp(-np.maximum(fall, 0.0)), 0.0)
    is_blocked = np.isnan(end.highest) & (num_levels > 1)
    outcome = Outcome(chance, level > 0, level == num_levels, is_blocked)
    for new, old in zip(there, here, strict=True):
        new[~is_accepted] = old[~is_accepted]
    return there, outcome


def launched(
    here: Particles, momentum: Array, strides: np.ndarray, num_steps: np.ndarray
) -> Flight:
    energy = (momentum**2).sum(axis=1) / 2 - here.log_density
    numbers = num_steps, energy + _DIVERGENCE, energy, np.zeros(len(energy))
    return Flight(here.z, here.gradient, momentum, strides, here.log_density, *numbers)


def _refined(fly: Integrator, start: Flight, num_levels: np.ndarray) -> tuple[Flight, np.ndarray]:
    """The last trajectory of each chain, and the number of its levels that diverged."""
    end = fly(start._replace(steps_left=start.steps_left * (num_levels > 0)))
    # A long step can overflow at once, so only a second failure is taken for a wall.
    levels, level = np.array(~(end.highest <= end.ceiling) & (num_levels > 0), int), 1
    while (rows := np.flatnonzero((levels == level) & (level < num_levels))).size:
        again, factor = start.at(rows), _REFINEMENT**level
        again = fly(
            again._replace(strides=again.strides / factor, steps_left=again.steps_left * factor)
        )
        end.put(rows, again)
        levels[rows] += again.highest > again.ceiling
        level += 1
    return end, levels
