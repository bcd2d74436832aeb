"""`infer`: from a log-density to a checked posterior, by the cheapest route that works."""

from collections.abc import Sequence

import jax
import numpy as np

from mcjax._core.arrays import Array, PyTree, to_device, to_host
from mcjax._core.evaluator import Evaluator
from mcjax._core.progress import Progress
from mcjax._core.randomness import host_generator
from mcjax._core.records import replace
from mcjax._core.target import Target, as_draw, as_target, check_inside, describe_point
from mcjax._core.validation import as_count, as_key, check_fits_in_memory, refuse_trace, require
from mcjax._drivers.budget import Budget
from mcjax._drivers.importance_route import draw_until, sample_by_importance
from mcjax._drivers.modes import Modes, find_modes
from mcjax._drivers.population import Round, from_peaks
from mcjax._drivers.smc_route import NUM_REPLICATES, sample_by_smc
from mcjax._drivers.terrain import measure_rounding
from mcjax._methods.laplace_fit import check_hessian_fits, describe_direction
from mcjax._methods.mixture_fit import with_defence
from mcjax._results.diagnostics import least_rounding, rounding_check
from mcjax._results.samples import Origin, Samples, weigh
from mcjax._results.verdict import Check, announce, literal, note, problem


def infer(
    key: jax.Array,
    target: Target,
    *,
    ess: int = 4000,
    starts: Sequence[PyTree] = (),
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    smooth: bool = True,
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
        progress: Whether to show a bar. By default, on long runs in a terminal or notebook.

    Example:
        >>> import jax, jax.numpy as jnp, mcjax
        >>> target = mcjax.Target(lambda t: 12 * jnp.log(t) + 4 * jnp.log1p(-t), init=0.5,
        ...                       constraints=mcjax.constraints.unit_interval)
        >>> posterior = mcjax.infer(jax.random.key(0), target)
        >>> round(float(posterior.mean()), 2), posterior.reliable
        (0.72, True)
    """
    refuse_trace("infer", "laplace, adapt_proposal and importance_sample, or smc,", key, target)
    key, target, ess = as_key(key), as_target(target), as_count("ess", ess)
    if max_evaluations is not None:
        max_evaluations = as_count("max_evaluations", max_evaluations)
    if max_seconds is not None:
        require("max_seconds", max_seconds, lambda seconds: seconds > 0, "positive")
    check_hessian_fits(target)
    check_fits_in_memory(f"An ess of {ess:,}", 8 * ess * (target.space.dim + 4), "a smaller one")
    with Progress(progress, unit="evaluations") as bar, np.errstate(all="ignore"):
        evaluator = Evaluator(target, bar)
        budget = Budget(evaluator, max_evaluations, max_seconds)
        points = np.stack([evaluator.start(), *_unconstrained_starts(evaluator, starts)])
        samples = solve(host_generator(key), evaluator, points, ess, budget, bar, smooth)
    return announce(to_device(samples))


def solve(
    rng: np.random.Generator,
    evaluator: Evaluator,
    starts: Array,
    ess: int,
    budget: Budget,
    bar: Progress,
    smooth: bool = True,
) -> Samples:
    """The work of `infer`, on the host, from unconstrained `starts` (n, dim)."""
    bar.stage("Searching for modes")
    modes = find_modes(rng, evaluator, starts, budget)
    main = modes.peaks[0]
    rounding = max(
        measure_rounding(evaluator, main.position, main.factor), float(least_rounding(main.value))
    )
    checks = (*_mode_checks(evaluator, modes), rounding_check(np.float64(rounding)))
    origin = Origin(
        "importance sampling",
        0,
        names=evaluator.target.names,
        smooth=smooth,
        evidence_error=np.float64(rounding),
    )

    def finish(draws: Round, origin: Origin, *more: Check) -> Samples:
        cost = np.asarray(
            evaluator.num_evaluations, float if evaluator.num_evaluations >= 2**31 else int
        )
        origin = replace(origin, num_evaluations=cost, checks=(*checks, *more))
        return weigh(evaluator.space.constrain(draws.z)[0], draws.log_weights, origin)

    if main.flat_direction is not None or checks[-1].fired:
        # No effort could make this reliable, so draw only enough to show what is there.
        proposal = with_defence(from_peaks(modes.peaks))
        return finish(draw_until(rng, evaluator, proposal, min(ess, 1000), 0.5, budget), origin)

    bar.stage("Importance sampling")
    mixture, draws, succeeded = sample_by_importance(
        rng, evaluator, modes.peaks, starts[0], ess, budget
    )
    if mixture.size > 1:
        origin = replace(origin, route="mixture importance sampling")
    if succeeded:
        return finish(draws, origin)

    bar.stage("Sequential Monte Carlo")
    run = sample_by_smc(rng, evaluator, with_defence(mixture), ess, budget)
    if run is None:
        return finish(draws, origin, budget.spent())
    origin = replace(
        origin,
        route="sequential Monte Carlo",
        num_replicates=NUM_REPLICATES,
        correlated=True,
        smooth=False,
    )
    short = problem(
        np.bool_(run.arrived and not run.out_of_budget and not run.ess >= ess),
        f"The effective sample size stalled at {run.ess:,.0f}, short of the {ess:,} asked for: "
        "the particles mix slowly. Reparametrise the model, ask for less, or use NUTS.",
    )
    return finish(run.draws, origin, *run.checks, budget.spent() if run.out_of_budget else short)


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
    flat = modes.peaks[0].flat_direction
    if flat is not None:
        direction = literal(describe_direction(evaluator.space, flat))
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
