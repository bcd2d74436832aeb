"""The latent route of `infer`."""

import numpy as np
from scipy import sparse

from mcjax._core.arrays import to_host
from mcjax._core.density import check_starts
from mcjax._latent import checks
from mcjax._latent.batches import Batches
from mcjax._latent.blocks import find_blocks, has_distant_mode
from mcjax._latent.marginal import Marginal
from mcjax._latent.modes import MarginalMode, find_marginal_modes, level_direction
from mcjax._latent.roles import MOST_GLOBALS, Roles, find_roles
from mcjax._latent.sampler import Sampled, Sampler, pilot_fits
from mcjax._latent.structure import Structure, generic_point, pattern_at
from mcjax._optimize.laplace import gradient_error
from mcjax._results.budget import Budget
from mcjax._results.policy import is_worth_keeping
from mcjax._results.samples import Origin
from mcjax._results.verdict import literal, note, passes
from mcjax._routes.contract import Answer, GivesWay, Learned, Task

# Up to this many dimensions the routes that treat all parameters alike can take over.
_MOST_FOR_OTHER_ROUTES = 256
_COSTLY_DENSE = 32  # latents, whose Hessians for one fit cost more than a whole trajectory
_OTHER_SCALES = -3.0, 3.0  # shifts of their logarithms: a factor of twenty either way
_VOID = 100.0  # nats below the heaviest draw, where a weight is zero in float32
_REMEDY = "Reparametrise the model, name other leaves as latent, or use NUTS."


def latent_route(task: Task, learned: Learned, budget: Budget) -> Answer | GivesWay:
    """Sample the globals, with the latents integrated out by corrected Laplace fits."""
    target, rng = task.target, task.rng
    roles = find_roles(target)
    if not roles.latent:
        return GivesWay("no leaves are latent")
    is_inner, is_guess = roles.coordinates(target.space), target.latent is None
    has_successor = target.space.dim <= _MOST_FOR_OTHER_ROUTES
    if is_guess and has_successor and (~is_inner).sum() > MOST_GLOBALS:
        return GivesWay("too many parameters are global")
    suits_chains = is_guess and has_successor and not roles.is_centred
    if suits_chains and roles.is_mixed:
        return _leave_to_chains(learned)

    task.progress.stage("Finding the structure")
    batches = Batches(target, roles, task.progress, task.options.mesh)
    check_starts(target, task.starts, batches.values(task.starts))
    theta, u = task.starts[:, ~is_inner], task.starts[0, is_inner]
    nearby = generic_point(rng, batches, theta[0], u)
    pattern = pattern_at(rng, batches, *nearby)
    if is_guess and _is_dense(pattern) and not roles.is_hierarchical:
        return GivesWay("the large leaves are dense, and have no scale of their own")
    if suits_chains and batches.size >= _COSTLY_DENSE and pattern.nnz:
        # Entries can underflow at init, as a Gaussian process's do under a long length scale.
        is_scale = to_host(target.space).is_transformed[~is_inner]
        others = (nearby[0] + shift * is_scale for shift in _OTHER_SCALES)
        if _is_dense(pattern) or any(
            _is_dense(pattern_at(rng.spawn(1)[0], batches, other, nearby[1])) for other in others
        ):
            return _leave_to_chains(learned)

    task.progress.stage("Fitting the marginal")
    marginal = Marginal(Structure.of(rng, batches, pattern, *nearby), theta[0], u, budget)
    modes = find_marginal_modes(rng, marginal, theta[1:])
    if not np.isfinite(modes[0].end.value):
        if has_successor:
            return GivesWay("the latents had no finite gradient and Hessian at init")
        raise gradient_error(target)
    marginal = marginal.varied(anchors=[mode.anchor for mode in modes])
    fits = pilot_fits(rng, marginal, modes[0])
    if marginal.mend_structure(rng, fits[0]):
        modes[0] = MarginalMode(marginal.climb(), marginal.anchors[0])
        fits = pilot_fits(rng, marginal, modes[0])

    if not budget.remaining:  # the search was cut short, so no draws could be vouched for
        sampled = Sampler(task, marginal, modes, fits, None, budget).sample(is_doomed=True)
        return _as_answer(task, roles, marginal.structure, sampled).with_checks(budget.spent())
    blocks = find_blocks(rng, marginal.structure, fits[0])
    level = level_direction(marginal, modes[0])
    is_multimodal = has_distant_mode(rng, marginal.structure, fits[0], blocks)
    if has_successor and is_multimodal:
        return GivesWay("given the globals, the latents have several modes")
    findings = checks.search_checks(batches, len(modes), level, is_multimodal)
    sampled = Sampler(task, marginal, modes, fits, blocks, budget).sample(not passes(findings))
    draws, variance = sampled.drawn.outer, sampled.trial.variance
    answer = _as_answer(task, roles, marginal.structure, sampled)
    if not passes(findings):  # no other route could make it proper
        return answer.with_checks(*findings)
    is_precise, answer = passes(answer.origin.checks), answer.with_checks(*findings)
    if draws.ess >= task.options.ess and is_worth_keeping(draws.log_weights, draws.z, True):
        return answer if is_precise or not has_successor else GivesWay("rounding spoilt it", answer)
    if has_successor and budget.remaining:
        return GivesWay("its weights stayed uneven", answer)
    return answer.with_checks(
        checks.shortfall(draws.ess, task.options.ess, variance, _REMEDY, budget)
    )


def _is_dense(pattern: sparse.csr_array) -> bool:
    return bool(pattern.nnz > pattern.shape[0] ** 2 / 4)


def _leave_to_chains(learned: Learned) -> GivesWay:
    learned.is_non_centred = True
    return GivesWay("the latents are dense and non-centred, which suits chains better")


def _as_answer(task: Task, roles: Roles, structure: Structure, sampled: Sampled) -> Answer:
    batches, (draws, parts) = structure.batches, sampled.drawn
    z, names = batches.joined(draws.z, parts), batches.space.leaf_names
    rounding, precision = checks.precision_checks(task.rng, batches, z, draws)
    # Far in a proposal's tail the latents overflow, which would spoil a user's `weights @ draws`.
    heaviest = np.argmax(draws.weights)
    is_void = ~(draws.log_weights > draws.log_weights[heaviest] - _VOID)
    log_weights = np.where(is_void & np.isfinite(draws.log_weights), -np.inf, draws.log_weights)
    z[is_void] = z[heaviest]
    integrated = ", ".join(names[leaf] for leaf in batches.layout.inner)
    remark = note(
        np.True_,
        f"Integrated out {literal(integrated)}: {batches.size:,} latents ({structure.describe()}), "
        f"corrected by {sampled.trial.correction}.",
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
    return Answer(batches.space.constrain(z)[0], log_weights, origin)
