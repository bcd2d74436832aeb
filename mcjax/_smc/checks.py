"""The verdict on a finished run of tempering."""

from mcjax._engine.arrays import Array
from mcjax._engine.records import replace
from mcjax._hamiltonian.drift import drift_between, drift_limit
from mcjax._results import policy
from mcjax._results.pareto import usable_weights
from mcjax._results.verdict import Check, problem
from mcjax._smc.stages import particle_log_weights
from mcjax._smc.tempering import Allocation, Population


def replicate_checks(
    population: Population, layout: Allocation, earlier_z: Array
) -> tuple[Check, ...]:
    """The verdict on a finished run. `earlier_z` is where the particles were on reaching β = 1."""
    replicates, arrived = layout.num_replicates, population.beta == 1

    weights = usable_weights(particle_log_weights(population, layout.replicate_size))
    now, before = population.z[layout.pilot_size :], earlier_z[layout.pilot_size :]
    drift = drift_between(before, now, weights, replicates)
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
            arrived & ~(drift < drift_limit(replicates, now.shape[1])),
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
