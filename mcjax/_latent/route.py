"""The latent route of `infer`."""

import numpy as np

from mcjax._core.arrays import float_dtype
from mcjax._core.density import check_starts
from mcjax._distributions.t_mixture import TMixture
from mcjax._latent import checks
from mcjax._latent.batches import Batches
from mcjax._latent.blocks import find_blocks, has_distant_mode
from mcjax._latent.conditional import Fit
from mcjax._latent.corrections import Blocks, Correction, Noise
from mcjax._latent.effort import choose_correction
from mcjax._latent.marginal import Marginal, MarginalMode, find_marginal_modes, level_direction
from mcjax._latent.outer import Drawn, Estimator, adapt_outer, draw_outer, draw_until, widened
from mcjax._latent.roles import MOST_GLOBALS, Roles, find_roles
from mcjax._latent.structure import Structure, first_pattern
from mcjax._optimize.laplace import gradient_error
from mcjax._results.budget import Budget
from mcjax._results.pareto import normalize
from mcjax._results.policy import is_worth_keeping
from mcjax._results.samples import Origin
from mcjax._results.verdict import literal, note, passes
from mcjax._routes.contract import Answer, GivesWay, Learned, Task

# Up to this many dimensions the routes that treat all parameters alike can take over.
_MOST_FOR_OTHER_ROUTES = 256
_PILOT_FITS = 32  # enough to tell a quiet weight from a noisy one
_ATTEMPTS = 3
_CHEAP_RUN = 10**8  # evaluations × entries in each: a few seconds, so worth repeating for its tail
_HOPELESS_VARIANCE = 4.0  # of a log-weight; it would leave 2% of the draws, with a heavy tail
_BIAS_WORTH_A_CLIMB = 0.75  # in standard deviations; one round of adaptation mends less
_REMEDY = "Reparametrise the model, name other leaves as latent, or use NUTS."
_DF = 5.0  # of the first proposal; the log of a scale has an exponential tail


def latent_route(task: Task, learned: Learned, budget: Budget) -> Answer | GivesWay:
    """Sample the globals, with the latents integrated out by corrected Laplace fits."""
    target, rng = task.target, task.rng
    roles = Roles(()) if target.stochastic else find_roles(target)
    if not roles.latent:
        return GivesWay("no leaves are latent")
    is_inner, is_guess = roles.coordinates(target.space), target.latent is None
    has_successor = target.space.dim <= _MOST_FOR_OTHER_ROUTES
    if is_guess and has_successor and (~is_inner).sum() > MOST_GLOBALS:
        return GivesWay("too many parameters are global")

    task.progress.stage("Finding the structure")
    batches = Batches(target, roles, task.progress, task.options.mesh)
    check_starts(target, task.starts, batches.values(task.starts))
    theta, u = task.starts[:, ~is_inner], task.starts[0, is_inner]
    pattern = first_pattern(rng, batches, theta[0], u)
    if is_guess and not roles.is_hierarchical and pattern.nnz > batches.size**2 / 4:
        return GivesWay("the large leaves are dense, and have no scale of their own")

    task.progress.stage("Fitting the marginal")
    marginal = Marginal(Structure(batches, pattern), theta[0], u, budget)
    modes = find_marginal_modes(rng, marginal, theta[1:])
    if not np.isfinite(modes[0].end.value):
        if has_successor:
            return GivesWay("the latents had no finite gradient and Hessian at init")
        raise gradient_error(target)
    marginal = marginal.varied(anchors=[mode.anchor for mode in modes])
    fits = _pilot_fits(rng, marginal, modes[0])
    if marginal.mend_pattern(rng, fits[0]):
        modes[0] = MarginalMode(marginal.climb(), marginal.anchors[0])
        fits = _pilot_fits(rng, marginal, modes[0])

    blocks = find_blocks(rng, marginal.structure, fits)
    findings = checks.search_checks(
        batches,
        len(modes),
        level_direction(marginal, modes[0]),
        has_distant_mode(rng, marginal.structure, fits[0], blocks),
    )
    if has_successor and not passes(findings):
        return GivesWay("the latents have several modes, or the globals have none")

    run = _Run(task, marginal, modes, fits, budget)
    drawn, correction, variance = run.sample(blocks, is_doomed=not passes(findings))
    answer = _as_answer(task, roles, marginal, modes[0], drawn, correction)
    answer = answer.with_checks(*findings)
    is_enough = drawn.outer.ess >= task.options.ess
    if is_enough and is_worth_keeping(drawn.outer.log_weights, drawn.outer.z, last_chance=True):
        return (
            answer
            if passes(answer.origin.checks) or not has_successor
            else GivesWay("rounding spoilt its fits", answer)
        )
    if has_successor and budget.remaining:
        return GivesWay("its weights stayed uneven", answer)
    return answer.with_checks(
        checks.shortfall(drawn.outer.ess, task.options.ess, variance, _REMEDY, budget)
    )


def _pilot_fits(rng: np.random.Generator, marginal: Marginal, mode: MarginalMode) -> list[Fit]:
    width = marginal.structure.batches.width
    noise = rng.standard_normal((width * -(-_PILOT_FITS // width), len(mode.factor)))
    offsets = np.clip(
        noise @ mode.factor.T, -(widest := np.where(marginal.is_transformed, 3, np.inf)), widest
    )
    own = marginal.varied(anchors=[mode.anchor], tolerance=_tolerance(marginal))
    return [fit for _, fit in own.fits(mode.end.position + offsets)]


def _tolerance(marginal: Marginal) -> float:
    """A Hessian taken this near the mode misfits far less than the Gaussian itself does."""
    return 0.5 + 0.02 * marginal.structure.batches.size


class _Run:
    """The choice of a correction, the adaptation of a proposal for θ, and the final draws."""

    def __init__(
        self,
        task: Task,
        marginal: Marginal,
        modes: list[MarginalMode],
        fits: list[Fit],
        budget: Budget,
    ) -> None:
        self._task, self._modes, self._fits, self._budget = task, modes, fits, budget
        self._marginal = marginal.varied(
            tolerance=_tolerance(marginal), floor=float(modes[0].end.value)
        )

    def sample(self, blocks: Blocks | None, is_doomed: bool) -> tuple[Drawn, Correction, float]:
        """The draws, with the correction that made them and the variance of its log-weights."""
        task, budget, structure = self._task, self._budget, self._marginal.structure
        rng, width = task.rng, structure.batches.width
        task.progress.stage("Correcting the fit")
        correction, variance = choose_correction(rng, structure, self._fits, blocks, budget)
        if self._recentre(correction):
            correction, variance = choose_correction(rng, structure, self._fits, blocks, budget)
        mixture = TMixture(
            normalize(np.array([mode.log_mass for mode in self._modes])),
            np.array([mode.end.position for mode in self._modes]),
            np.array([mode.factor for mode in self._modes]),
            np.full(len(self._modes), _DF),
        )
        if is_doomed or variance > _HOPELESS_VARIANCE:
            return (
                draw_outer(rng, self._estimator(correction), mixture, 16 * _PILOT_FITS),
                correction,
                variance,
            )
        task.progress.stage("Importance sampling")
        mixture = adapt_outer(rng, self._estimator(correction), mixture, variance, width, budget)[0]
        for attempts_left in reversed(range(_ATTEMPTS)):
            before = budget.num_evaluations
            drawn = draw_until(
                rng, self._estimator(correction), mixture, task.options.ess, width, budget
            )
            cost = budget.num_evaluations - before
            is_costly = cost * structure.batches.footprint > _CHEAP_RUN
            is_kept = is_worth_keeping(
                drawn.outer.log_weights, drawn.outer.z, last_chance=is_costly
            )
            if (
                (is_kept and drawn.outer.ess >= task.options.ess)
                or not attempts_left
                or budget.remaining < cost
            ):
                break
            mixture = widened(mixture, drawn.outer)
            drawn = drawn._replace(inner=np.empty(0))  # two runs' latents might not fit in memory
            correction, variance = choose_correction(
                rng, structure, self._fits, blocks, budget, correction.cost
            )
        return drawn, correction, variance

    def _estimator(self, correction: Correction) -> Estimator:
        batches = self._marginal.structure.batches
        noise = Noise(self._task.rng, batches.width)  # fresh numbers for every draw

        def estimate(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            log_estimates, u = (
                np.empty(len(theta)),
                np.empty((len(theta), batches.size), float_dtype()),
            )
            for rows, fit in self._marginal.fits(theta):
                drawn, log_weights = correction(fit, noise)
                has_density = fit.log_marginal != -np.inf
                log_estimates[rows] = np.where(has_density, log_weights, -np.inf)[: len(rows)]
                u[rows] = drawn.T[: len(rows)]
            return log_estimates, u

        return estimate

    def _recentre(self, correction: Correction) -> bool:
        """Move to the mode of the corrected marginal, if Laplace's is biased. Say if it was far."""
        noise, mode = Noise(self._task.rng, self._marginal.structure.batches.width), self._modes[0]
        errors = np.concatenate([correction(f, noise)[1] - f.log_marginal for f in self._fits])
        if not np.std(errors[np.isfinite(errors)]) > _BIAS_WORTH_A_CLIMB:
            return False
        seed = self._task.rng.integers(2**63)

        def smooth_estimate(fit: Fit) -> np.ndarray:
            return correction(fit, Noise(np.random.default_rng(seed), 1))[1]

        corrected = self._marginal.varied(
            anchors=[mode.anchor],
            estimate=smooth_estimate,
            spacing=1.0,
            tolerance=0.01,
            floor=-np.inf,
        )
        end = corrected.climb(max_steps=6, tolerance=0.5)
        if not (end.concave and np.isfinite(end.value)):
            return False
        self._modes[0] = MarginalMode(end, corrected.anchors[0])
        self._marginal.anchors[0] = corrected.anchors[0]
        self._fits = _pilot_fits(
            self._task.rng, self._marginal.varied(floor=-np.inf), self._modes[0]
        )
        self._marginal.floor = float(np.median([fit.log_marginal for fit in self._fits]))
        return bool(
            np.linalg.norm(np.linalg.solve(mode.factor, end.position - mode.end.position)) > 2
        )


def _as_answer(
    task: Task,
    roles: Roles,
    marginal: Marginal,
    mode: MarginalMode,
    drawn: Drawn,
    correction: Correction,
) -> Answer:
    structure, batches = marginal.structure, marginal.structure.batches
    z, names = batches.joined(drawn.outer.z, drawn.inner), batches.space.leaf_names
    rounding, precision = checks.precision_checks(task.rng, batches, z, drawn.outer)
    integrated = ", ".join(names[leaf] for leaf in batches.layout.inner)
    remark = note(
        np.True_,
        f"Integrated out {literal(integrated)}: {batches.size:,} latents ({structure.describe()}), "
        f"corrected by {correction}.",
    )
    origin = Origin(
        "importance sampling with the latents integrated out",
        0,
        (remark, *precision),
        smooth=task.options.smooth,
        advice=_REMEDY,
        evidence_error=np.float64(rounding),
        leading=tuple(name for leaf, name in enumerate(names) if leaf not in roles.latent),
    )
    return Answer(batches.space.constrain(z)[0], np.asarray(drawn.outer.log_weights), origin)
