"""`infer`: from a log-density to a checked posterior, by the cheapest route that works."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core import sobol
from mcjax._core.arrays import Array, Key, PyTree, special, to_device, to_host
from mcjax._core.density import Density, check_inside, describe_point
from mcjax._core.evaluator import Evaluator
from mcjax._core.mesh import as_mesh
from mcjax._core.progress import Progress
from mcjax._core.randomness import host_generator
from mcjax._core.records import replace
from mcjax._core.target import Target, as_density, as_draw
from mcjax._core.validation import as_count, as_key, check_fits_in_memory, refuse_trace, require
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.population import Round, coarsen
from mcjax._importance.route import first_round, sample_by_importance
from mcjax._optimize.laplace import check_hessian_fits, describe_direction
from mcjax._optimize.modes import Modes, find_modes
from mcjax._results.budget import Budget
from mcjax._results.policy import (
    FEWEST_EFFECTIVE_DRAWS,
    ROUNDING_LIMIT,
    least_rounding,
    rounding_check,
    saturation_checks,
)
from mcjax._results.rounding import hole_checks, measure_rounding
from mcjax._results.samples import Origin, Samples, weigh
from mcjax._results.verdict import Check, announce, literal, note, passes, problem
from mcjax._smc.route import NUM_REPLICATES, sample_by_smc


def infer(
    key: Key,
    target: Target,
    *,
    ess: int = 4000,
    starts: Sequence[PyTree] = (),
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    smooth: bool = True,
    qmc: bool | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Samples:
    """The posterior and the evidence of a target, with error bars and a verdict.

    It searches for modes from many starts, puts a Student-t proposal on each, adapts the
    mixture, and takes fresh importance draws. If those cannot reach `ess` with well-behaved
    weights, it goes on to sequential Monte Carlo. `route` on the result says which it took.

    Args:
        key: A random key.
        target: The density.
        ess: The effective sample size to reach.
        starts: More points like `init` from which to look for modes. No finite search can
            promise to find a narrow, distant mode, so name any that you suspect.
        max_evaluations: The budget, in evaluations of the density or its derivatives. By
            default 200 million, and fewer for a large model. It is checked between steps.
            When it is spent, the result so far comes back, marked unreliable.
        max_seconds: A budget in time as well. The result then depends on the machine.
        smooth: Whether the `weights` of importance draws are Pareto-smoothed.
        qmc: Whether the importance draws are scrambled Sobol points, whose errors come from
            16 replicates. By default they are where that pays: for a near-Gaussian posterior
            of up to 16 dimensions.
        mesh: Devices to spread the evaluations over. The result does not depend on them.
        progress: Whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jax.numpy as jnp, mcjax
        >>> target = mcjax.Target(lambda t: 12 * jnp.log(t) + 4 * jnp.log1p(-t), init=0.5,
        ...                       constraints=mcjax.constraints.unit_interval)
        >>> posterior = mcjax.infer(jax.random.key(0), target)
        >>> round(float(posterior.mean()), 2), posterior.reliable
        (0.72, True)
    """
    key, target = as_key(key), as_density(target)
    refuse_trace("infer", "laplace, adapt_proposal and importance_sample, or smc,", key, target)
    options = Options.of(ess, max_evaluations, max_seconds, smooth, qmc, mesh)
    check_hessian_fits(target)
    floats = 8 * options.ess * (target.space.dim + 4)
    check_fits_in_memory(f"An ess of {options.ess:,}", floats, "a smaller one")
    return announce(run_inference(key, target, options, starts, progress))


class Options(NamedTuple):
    """The keywords of `infer`, checked."""

    ess: int
    max_evaluations: int | None
    max_seconds: float | None
    smooth: bool
    qmc: bool | None
    mesh: Mesh | None

    @classmethod
    def of(
        cls,
        ess: Any,
        max_evaluations: Any = None,
        max_seconds: Any = None,
        smooth: bool = True,
        qmc: bool | None = None,
        mesh: Any = None,
    ) -> "Options":
        mesh = as_mesh(mesh)
        if max_evaluations is not None:
            max_evaluations = as_count("max_evaluations", max_evaluations)
        if max_seconds is not None:
            require("max_seconds", max_seconds, lambda seconds: seconds > 0, "positive")
            if mesh is not None and mesh.is_multi_process:
                raise ValueError(
                    "max_seconds would stop each process at a different step, and the rest would "
                    "wait for ever. On a mesh of several processes, use max_evaluations."
                )
        return cls(as_count("ess", ess), max_evaluations, max_seconds, smooth, qmc, mesh)


def run_inference(
    key: Key,
    target: Density,
    options: Options,
    starts: Sequence[PyTree] = (),
    progress: bool | None = None,
) -> Samples:
    """`infer`, without its checks of structure or its warning."""
    with Progress(progress, unit="evaluations") as bar, np.errstate(all="ignore"):
        evaluator = Evaluator(target, bar, options.mesh)
        special()  # imports SciPy's functions now, while XLA compiles in other threads
        budget = Budget(evaluator, options.max_evaluations, options.max_seconds)
        points = np.stack([evaluator.start(), *_unconstrained_starts(evaluator, starts)])
        rng = host_generator(key)
        return to_device(
            solve(rng, evaluator, points, options.ess, budget, bar, options.smooth, options.qmc)
        )


def solve(
    rng: np.random.Generator,
    evaluator: Evaluator,
    starts: Array,
    ess: int,
    budget: Budget,
    bar: Progress,
    smooth: bool = True,
    qmc: bool | None = False,
) -> Samples:
    """The escalation from route to route, on the host, from unconstrained `starts` (n, dim)."""
    bar.stage("Searching for modes")
    modes = find_modes(rng, evaluator, starts, budget)
    checks = _mode_checks(evaluator, modes)
    origin = Origin("importance sampling", 0, checks, evaluator.target.names, smooth=smooth)

    def finish(draws: Round, origin: Origin, rounding: float, *more: Check) -> Samples:
        spent, x = evaluator.num_evaluations, evaluator.space.constrain(draws.z)[0]
        more = (*more, *saturation_checks(evaluator.space, draws.z, draws.log_weights))
        origin = replace(
            origin,
            num_evaluations=np.asarray(spent, int if spent < 2**31 else float),
            checks=(*checks, rounding_check(np.float64(rounding)), *more),
            evidence_error=np.float64(rounding),
        )
        return weigh(x, draws.log_weights, origin)

    bar.stage("Importance sampling")
    initial, draws = first_round(rng, evaluator, modes, starts[0], budget)
    # No effort could make an improper or a coarsely rounded density reliable.
    if modes.flat_direction is not None:
        return finish(draws, origin, 0.0)
    coarse = float(least_rounding(np.float64(draws.log_evidence)))
    if coarse > ROUNDING_LIMIT and draws.ess > 0.05 * len(draws.z):
        return finish(draws, origin, coarse)

    outcome = sample_by_importance(rng, evaluator, modes, initial, draws, ess, budget, qmc)
    mixture, draws = outcome.mixture, outcome.draws
    route = "mixture " * (mixture.size > 1) + origin.route + " at Sobol points" * outcome.is_quasi
    replicates = sobol.NUM_SCRAMBLINGS if outcome.is_quasi else None
    origin = replace(origin, route=route, num_replicates=replicates)
    rounding = _rounding_at(evaluator, mixture, draws)
    has_failures = np.mean(~np.isfinite(draws.log_weights)) > 1e-3
    is_located = draws.ess > FEWEST_EFFECTIVE_DRAWS
    holes = (
        hole_checks(rng, evaluator, draws.z, draws.weights) if has_failures and is_located else ()
    )
    if outcome.succeeded or not passes(holes):
        return finish(draws, origin, rounding, *holes)

    bar.stage("Sequential Monte Carlo")
    # Every gradient pays for every component, so go back to one for each mode.
    base = mixture if mixture.size <= initial.size else coarsen(initial, mixture, rng)
    run = sample_by_smc(rng, evaluator, base, ess, budget)
    if run is None:
        return finish(draws, origin, rounding, budget.spent())
    origin = replace(origin, route="sequential Monte Carlo", num_replicates=NUM_REPLICATES)
    origin = replace(origin, correlated=True, smooth=False)
    more = (*run.checks, *hole_checks(rng, evaluator, run.draws.z, run.draws.weights))
    return finish(run.draws, origin, _rounding_at(evaluator, base, run.draws), *more)


def _rounding_at(evaluator: Evaluator, mixture: TMixture, draws: Round) -> float:
    """The rounding in the log-density near a typical draw."""
    typical = draws.z[np.argmax(np.cumsum(draws.weights) >= 0.5)]
    return measure_rounding(evaluator, typical, mixture.factors[np.argmax(mixture.log_shares)])


def _unconstrained_starts(evaluator: Evaluator, starts: Sequence[PyTree]) -> list[Array]:
    if isinstance(starts, dict) or not np.iterable(starts):
        raise TypeError("starts must be a list of points, each like init. For one, write [point].")
    space, points = evaluator.space, []
    for i, start in enumerate(starts):
        x = to_host(as_draw(f"starts[{i}]", start))
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(x))
        if jax.tree.structure(x) != space.structure or shapes != space.shapes:
            have, want = (jax.tree.map(np.shape, tree) for tree in (x, evaluator.target.init))
            raise ValueError(f"starts[{i}] must be like init, of shape {want}, not {have}.")
        check_inside(f"starts[{i}]", space, x)
        points.append(space.unconstrain(x))
        if not np.isfinite(value := evaluator.values(points[-1][None])[0]):
            raise ValueError(
                f"log_density is {value} at starts[{i}] ({describe_point(space, x)}), but must "
                "be finite."
            )
    return points


def _mode_checks(evaluator: Evaluator, modes: Modes) -> tuple[Check, ...]:
    if modes.flat_direction is not None:
        direction = literal(describe_direction(evaluator.space, modes.flat_direction))
        return (
            problem(
                np.True_,
                f"The density is flat along {direction}: it does not fall however far one goes, "
                "so it is improper. Add a prior, or remove a redundant parameter.",
            ),
        )
    count = np.int32(sum(peak.regular for peak in modes.peaks))
    return (
        problem(
            np.bool_(not modes.exhaustive),
            "The search found {count} modes and was still finding more. Remove the symmetry "
            "behind them, for example with an ordered constraint, or pass them as starts.",
            count=count,
        ),
        note(
            np.bool_(modes.exhaustive and count > 1),
            "Found {count} modes. If you suspect others, pass points near them as starts.",
            count=count,
        ),
    )
