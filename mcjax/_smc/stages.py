"""The loop over the stages of tempering, on either engine.

`smc` runs it under a trace. `infer` runs it on the host, where it can be shown and stopped.
"""

from collections.abc import Callable
from typing import NamedTuple

from mcjax._engine.arrays import Array, Scalar, namespace, while_loop
from mcjax._smc.tempering import Population

MOST_STAGES = 500
MOVES_PER_STAGE = 6
SETTLING_STAGES = 4  # at β = 1, to see whether the particles still drift


class Stages(NamedTuple):
    """A run so far."""

    population: Population
    num_done: Array
    num_settling: Array  # of them, since the one that reached β = 1
    on_arrival: Array  # where that one left the particles

    @classmethod
    def before(cls, population: Population) -> "Stages":
        none = namespace(population).int32(0)
        return cls(population, none, none, population.z)


def run_stages(
    stages: Stages,
    step: Callable[[Array, Population], Population],
    max_stages: Scalar,
    num_settling: int = SETTLING_STAGES,
    can_afford: Callable[[], bool] = lambda: True,
) -> Stages:
    """Take `step(number, population)` until β = 1, and until that many stages have followed."""
    xp = namespace(stages)

    def goes_on(stages: Stages) -> Array:
        is_wanted = (stages.num_done < max_stages) & (stages.num_settling < num_settling)
        return is_wanted & can_afford()

    def next_stage(stages: Stages) -> Stages:
        had_arrived, moved = stages.population.beta == 1, step(stages.num_done, stages.population)
        on_arrival = xp.where(had_arrived, stages.on_arrival, moved.z)
        return Stages(moved, stages.num_done + 1, stages.num_settling + had_arrived, on_arrival)

    return while_loop(goes_on, next_stage, stages)


def particle_log_weights(population: Population, draws_per_replicate: int) -> Array:
    """Each replicate counts in proportion to its evidence, as properly weighted draws must."""
    return namespace(population).repeat(population.log_evidences, draws_per_replicate)
