"""The route of `infer` for a density that the user can only estimate, without bias.

Importance sampling with such estimates in the weights is still exact (Tran, Scharth, Pitt and
Kohn, 2013), as long as every draw has a key of its own.
"""

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core.arrays import Array, to_host
from mcjax._core.density import Density, check_starts, free_log_density
from mcjax._core.derivatives import footprint_of
from mcjax._core.records import replace
from mcjax._core.staging import compiled
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.mixture_fit import broad_mixture
from mcjax._latent import checks
from mcjax._latent.batches import batch_width, in_batches, working
from mcjax._latent.kernels import spread
from mcjax._latent.outer import adapt_outer, draw_until, widened
from mcjax._results.budget import Budget
from mcjax._results.pareto import normalize, usable_weights
from mcjax._results.policy import (
    is_worth_keeping,
    least_rounding,
    rounding_check,
    saturation_checks,
)
from mcjax._results.samples import Origin
from mcjax._results.verdict import note
from mcjax._routes.contract import Answer, GivesWay, Learned, Task

_REPEATS = 64  # at one point, to measure the noise
_ATTEMPTS = 3
_REMEDY = "Make the estimate more precise, as with more particles, or start nearer the posterior."


def stochastic_route(task: Task, learned: Learned, budget: Budget) -> Answer | GivesWay:
    """Adapt a mixture from the starts by its weights alone, and take importance draws."""
    target, rng, ess = task.target, task.rng, task.options.ess
    if not target.stochastic:
        return GivesWay("the density is exact")
    width = batch_width(footprint_of(target))

    def estimate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.empty(len(points))
        for rows, z in in_batches(points, width):
            seeds = rng.integers(2**32, size=(2, width), dtype=np.uint32)
            found = _estimates(task.options.mesh, target, working(z), seeds)
            values[rows] = np.asarray(found)[: rows.stop - rows.start]
            task.progress.advance(width)
        return values, points[:, :0]

    def repeated(point: np.ndarray) -> np.ndarray:
        return estimate(np.tile(point, (_REPEATS, 1)))[0]

    def variance_at(mixture: TMixture) -> float:
        """Its square root is the sd of a log-normal with the same relative variance."""
        centre = np.asarray(mixture.locs[np.argmax(mixture.log_shares)])
        shares = usable_weights(repeated(centre))
        return float(np.log(max(_REPEATS * (shares**2).sum(), 1.0)))

    # An honest estimate may be zero now and then, so one that is not will do.
    check_starts(target, task.starts, np.array([np.fmax.reduce(repeated(z)) for z in task.starts]))
    task.progress.stage("Importance sampling")
    parts = [broad_mixture(start) for start in task.starts]
    mixture = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
    mixture = replace(mixture, log_shares=normalize(mixture.log_shares))
    mixture = adapt_outer(rng, estimate, mixture, 1.0, width, budget)
    mixture = adapt_outer(rng, estimate, mixture, variance_at(mixture), width, budget)
    for attempts_left in reversed(range(_ATTEMPTS)):
        (draws, _), mixture = draw_until(rng, estimate, mixture, ess, width, budget)
        is_kept = draws.ess >= ess and is_worth_keeping(
            draws.log_weights, draws.z, last_chance=True
        )
        if is_kept or not attempts_left or not budget.remaining:
            break
        mixture = widened(mixture, draws)

    space, variance = to_host(target.space), variance_at(mixture)
    rounding = least_rounding(np.float64(draws.log_evidence))
    findings = (
        note(
            np.True_,
            "The density was estimated, with an sd of {noise:.2g} in its logarithm. There was no "
            "search for other modes; pass points near any that you suspect as starts.",
            noise=np.float64(variance**0.5),
        ),
        rounding_check(rounding),
        *saturation_checks(space, draws.z, draws.log_weights),
        *([] if is_kept else [checks.shortfall(draws.ess, ess, variance, _REMEDY, budget)]),
    )
    origin = Origin(
        "importance sampling of an estimated density",
        0,
        findings,
        smooth=task.options.smooth,
        advice=_REMEDY,
        evidence_error=rounding,
    )
    return Answer(space.constrain(draws.z)[0], np.asarray(draws.log_weights), origin)


@compiled(static=(0,), quickly=True)
def _estimates(mesh: Mesh | None, target: Density, z: Array, seeds: Array) -> jax.Array:
    """Log-estimates at z (dim, batch), each with the key whose words are in `seeds` (2, batch)."""

    def at_one(z: Array, seed: jax.Array) -> jax.Array:
        return free_log_density(target, z, jax.random.wrap_key_data(seed, impl="threefry2x32"))

    return spread(jax.vmap(at_one, in_axes=-1), mesh, z, seeds)
