"""The Laplace approximation to the marginal of the globals, as TMB and glmmTMB make it."""

import jax
import numpy as np

from mcjax._core.density import Density, check_inside, check_start
from mcjax._core.derivatives import derivative_error
from mcjax._engine.arrays import epsilon, is_traced, to_host
from mcjax._engine.meter import Meter
from mcjax._engine.records import record, replace
from mcjax._latent.analysis.partition import find_partition
from mcjax._latent.analysis.probed import ProbedHessian, generic_point, pattern_at
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Fit
from mcjax._latent.fits.fitter import Expansion, Fitter
from mcjax._latent.marginal import Marginal
from mcjax._latent.surface import LaplaceMarginal, Precision
from mcjax._latent.traced import TracedBatches
from mcjax._optimize.laplace import LaplaceFit, fit_at
from mcjax._optimize.newton import Ascent, maximize
from mcjax._optimize.peaks import measure_peak
from mcjax._optimize.propriety import peak_checks
from mcjax._results.verdict import literal, note, problem

_EXACT = 1e-10  # the Newton decrement of a conditional fit
_HIGHER = 1.0  # nats; a smaller gain may be on the same peak, or on a mirror image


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
    partition, rng, latent = find_partition(target), np.random.default_rng(0), target.latent
    assert partition is not None and latent  # noqa: PT018
    batches = TracedBatches(target, partition.without_locations(), Meter())
    start = np.asarray(batches.space.unconstrain(to_host(target.init)))
    check_start(target, batches.values(start[None])[0])
    theta, u = start[~batches.is_latent], start[batches.is_latent]
    nearby = generic_point(rng, batches, theta, u)
    structure = Structure(
        ProbedHessian.of(rng, batches, pattern_at(rng, batches, *nearby), *nearby)
    )
    rough = LaplaceMarginal.starting_at(structure, theta, u)
    end = _highest_end(Marginal(rough, theta[None]), max_steps)
    if not np.isfinite(end.value):
        raise derivative_error(target)
    expansion = rough.expansion_at(np.asarray(end.position))
    near = _conditional(structure, expansion)
    draw = near.mean + structure.colour(near.factor, rng.standard_normal(near.mean.shape))
    if (mended := structure.hessian.mended(rng, near.theta, draw)) is not None:
        structure = Structure(mended)

    # A wide stencil is safe on the way up. At the top, the narrowest that rounding allows is exact.
    rounding = epsilon() * (abs(float(end.value)) + batches.size)
    spacing = float(np.clip(4 * rounding**0.25, 0.02, 0.5))
    surface = LaplaceMarginal(structure, [expansion], Precision(spacing, _EXACT, is_central=True))
    marginal, tolerance = Marginal(surface, theta[None]), spacing**4 / 16
    end = maximize(marginal, end.position[None], max_steps=max_steps, tolerance=tolerance).select(0)
    conditional = _conditional(structure, surface.expansion_at(np.asarray(end.position)))
    fit = fit_at(
        marginal,
        batches.space.of_leaves([name not in latent for name in batches.space.leaf_names]),
        end,
        _global_names(target, latent),
    )
    findings = (
        *fit.checks,
        *peak_checks(marginal, measure_peak(marginal, end)),
        problem(
            ~conditional.converged[0] | ~np.asarray(conditional.factor.is_concave)[0],
            "With the other parameters fixed, the latent ones have no smooth maximum. Use infer, "
            "which needs none.",
        ),
        note(
            np.True_,
            f"This fit is uncorrected: {literal(', '.join(latent))} were integrated out by "
            "Laplace's approximation, which is biased where each has few data. infer corrects it.",
        ),
    )
    (z,) = batches.joined(end.position[None], (np.asarray(conditional.mean).T,))
    mode = batches.space.constrain(z)[0]
    title = "Laplace approximation with the latents integrated out, uncorrected"
    return MarginalFit(**vars(replace(fit, mode=mode, checks=findings, _title=title)))


def _highest_end(marginal: Marginal, max_steps: int) -> Ascent:
    """That of the ascent from `init`, unless one from a suspected optimum is far higher."""
    (start,) = starts = marginal.starts
    if max_steps:
        starts = np.vstack([start, marginal.suspects(start, is_peak=False)])
    ends = maximize(marginal, starts, max_steps=max_steps, tolerance=marginal.tolerance)
    gains = np.where(ends.at_smooth_peak, ends.value - ends.value[0], -np.inf)
    return ends.select(int(np.argmax(gains)) if gains.max() > _HIGHER else 0)


def _conditional(structure: Structure, expansion: Expansion) -> Fit:
    return Fitter(structure, (expansion,), _EXACT).fits(expansion.theta[None])[0]


def _global_names(target: Density, latent: tuple[str, ...]) -> tuple[str, ...] | None:
    is_latent = [name in latent for name in target.space.leaf_names]
    hidden = np.repeat(is_latent, [leaf.size for leaf in jax.tree.leaves(target.init)])
    return target.names and tuple(n for n, h in zip(target.names, hidden, strict=True) if not h)
