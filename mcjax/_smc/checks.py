"""The verdict on a finished run of tempering."""

import math

from mcjax._core.arrays import Array, matmul, namespace
from mcjax._core.records import replace
from mcjax._results import averages, policy
from mcjax._results.pareto import usable_weights
from mcjax._results.verdict import Check, problem
from mcjax._smc.stages import particle_log_weights
from mcjax._smc.tempering import Allocation, Population


def replicate_checks(
    population: Population, layout: Allocation, earlier_z: Array
) -> tuple[Check, ...]:
    """The verdict on a finished run. `earlier_z` is where the particles were on reaching β = 1."""
    xp, replicates = namespace(population), layout.num_replicates
    arrived = population.beta == 1

    weights = usable_weights(particle_log_weights(population, layout.replicate_size))
    now, before = population.z[layout.pilot_size :], earlier_z[layout.pilot_size :]
    centre, deviations = averages.centre(weights, now)
    width = 2 * matmul(weights, xp.abs(deviations)) + 1e-30

    def features(z: Array) -> Array:  # bounded measures of location and spread
        squashed = xp.tanh((z - centre[None]) / width[None])
        return xp.concatenate([squashed, squashed**2], axis=1)

    change, deviations = averages.centre(weights, features(now) - features(before))
    error = averages.standard_error(weights, deviations, replicates)
    drift = (xp.abs(change) / (error + 0.002)).max()
    advice = "Use more particles or moves, or reparametrise the model."
    agreement = policy.agreement_check(population.log_evidences, advice)
    return (
        problem(
            ~arrived,
            "Tempering stopped at an exponent of {beta:.3g}, short of 1, so the draws are not "
            "from the target. Start from a proposal closer to it, or check that it is proper.",
            beta=population.beta,
        ),
        replace(agreement, fired=arrived & agreement.fired),
        problem(
            arrived & ~(drift < _drift_limit(replicates, now.shape[1])),
            "The particles were still drifting after tempering ended, by {drift:.1f} standard "
            "errors. Use more moves, or reparametrise the model.",
            drift=drift,
        ),
        problem(
            arrived & is_trapped(population),
            "Part of the posterior is explored too slowly for honest errors: {share:.1%} of the "
            "particles are where it is ten times steeper than usual, and a stage of moves leaves a "
            "correlation of {correlation:.2f}. Reparametrise so that its scale is more even.",
            share=population.steep_share,
            correlation=population.autocorrelation,
        ),
    )


def is_trapped(population: Population) -> Array:
    """Whether particles are caught in a steep neck, or only creep along it.

    Separate modes keep a correlation high too, but there it falls at once and then no further.
    """
    is_slow = population.autocorrelation > policy.MOST_AUTOCORRELATION**population.num_moves
    creeps = 1 - population.autocorrelation > 2.5 * (1 - population.first_autocorrelation)
    return (population.steep_share > policy.MOST_STEEP_SHARE) | (is_slow & creeps)


def _drift_limit(num_replicates: int, dim: int) -> float:
    """The |t| that any of 2·dim statistics exceeds by chance once in a thousand runs."""
    df = num_replicates - 1
    return math.sqrt(df * math.expm1(2 * math.log(500 * dim) / df))
