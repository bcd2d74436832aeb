"""The Laplace approximation to the marginal of the globals, as TMB and glmmTMB make it."""

import jax
import numpy as np

from mcjax._core.arrays import epsilon, is_traced, to_host
from mcjax._core.density import Density, check_inside, check_start
from mcjax._core.progress import Progress
from mcjax._core.records import record, replace
from mcjax._latent import checks
from mcjax._latent.batches import Batches
from mcjax._latent.marginal import Marginal
from mcjax._latent.modes import MarginalMode, level_direction
from mcjax._latent.roles import Roles, find_roles
from mcjax._latent.structure import Structure, generic_point, pattern_at
from mcjax._optimize.laplace import LaplaceFit, fit_at, gradient_error
from mcjax._results.verdict import literal, note, problem


@record
class MarginalFit(LaplaceFit):
    """The result of `laplace` on a target with `latent`. No weights correct it.

    `mode` has the globals at the mode of their marginal, and the latents at theirs given those.
    `covariance`, `normal` and `student_t` are of the globals alone.
    """

    def __repr__(self) -> str:
        if is_traced(self):
            return f"MarginalFit(mode={self.mode!r})"
        fields = {name: vars(self)[name] for name in LaplaceFit.__dataclass_fields__}
        return repr(
            LaplaceFit(**fields | {"mode": to_host(self._space).constrain(to_host(self._loc))[0]})
        )


@np.errstate(all="ignore")
def marginal_laplace(target: Density, max_steps: int) -> MarginalFit:
    check_inside("init", target.space, target.init)
    roles, rng = Roles(find_roles(target).latent), np.random.default_rng(0)
    batches = Batches(target, roles, Progress(False, unit="evaluations"), None)
    start = np.asarray(batches.space.unconstrain(to_host(target.init)))
    check_start(target, batches.values(start[None])[0])
    theta, u = start[~batches.is_inner], start[batches.is_inner]
    nearby = generic_point(rng, batches, theta, u)
    structure = Structure.of(rng, batches, pattern_at(rng, batches, *nearby), *nearby)
    marginal = Marginal(structure, theta, u)
    end = marginal.climb(max_steps)
    if not np.isfinite(end.value):
        raise gradient_error(target)
    marginal.mend_structure(rng, next(marginal.fits(np.asarray(end.position)[None])))

    # A wide stencil is safe on the way up. At the top, the narrowest that rounding allows is exact.
    rounding = epsilon() * (abs(float(end.value)) + batches.size)
    marginal.spacing, marginal.tolerance = float(np.clip(4 * rounding**0.25, 0.02, 0.5)), 1e-10
    end = marginal.climb(max_steps, tolerance=marginal.spacing**4 / 16)
    conditional = next(marginal.fits(np.asarray(end.position)[None]))
    space = checks.globals_space(batches.space, roles.latent)
    fit = fit_at(marginal, space, end, _global_names(target, roles))
    level = level_direction(marginal, MarginalMode(end, marginal.anchors[0]))
    findings = (
        *fit.checks,
        *checks.search_checks(batches, 1, level, False),
        problem(
            ~conditional.converged[0] | ~np.asarray(conditional.factor.is_concave)[0],
            "Given the globals, the latents have no smooth maximum. Use infer, which needs none.",
        ),
        note(
            np.True_,
            f"This fit is uncorrected: {literal(', '.join(target.latent or ()))} "
            f"({marginal.structure.describe()}) were integrated out by Laplace's approximation, "
            "which is biased where each has few data. infer corrects it.",
        ),
    )
    (z,) = batches.joined(end.position[None], [conditional.mean.T[:1]])
    mode = batches.space.constrain(z)[0]
    title = "Laplace approximation to the marginal of the globals, uncorrected"
    return MarginalFit(**vars(replace(fit, mode=mode, checks=findings, _title=title)))


def _global_names(target: Density, roles: Roles) -> tuple[str, ...] | None:
    is_latent = [leaf in roles.latent for leaf in range(len(target.space.shapes))]
    hidden = np.repeat(is_latent, [leaf.size for leaf in jax.tree.leaves(target.init)])
    return target.names and tuple(n for n, h in zip(target.names, hidden, strict=True) if not h)
