"""The Laplace approximation: a Gaussian matched to the mode and its curvature.

With mode m and −∇²log p(m) = Σ⁻¹, the posterior is near N(m, Σ) and the evidence near
p(m) · |2πΣ|^½. The fit is made in unconstrained space.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density, check_inside
from mcjax._core.derivatives import derivative_error
from mcjax._core.evaluator import Evaluator, TracedEvaluator
from mcjax._core.space import Space, as_columns, is_real
from mcjax._core.validation import check_fits_in_memory
from mcjax._distributions.multivariate import MultivariateNormal, MultivariateT
from mcjax._distributions.parameters import positive
from mcjax._distributions.pushforward import Pushforward
from mcjax._engine.arrays import (
    Array,
    PyTree,
    epsilon,
    is_traced,
    matmul,
    namespace,
    to_device,
    to_host,
    triangular_factor,
    under_trace,
)
from mcjax._engine.records import record, replace, static
from mcjax._optimize.first_order import LARGE_DIMENSION, approach_mode
from mcjax._optimize.newton import STATIONARY_DECREMENT, Ascent, Differentiable, maximize
from mcjax._optimize.peaks import (
    LOG_SCALE_RANGE,
    NEGLIGIBLE,
    drops,
    laplace_log_evidence,
    principal_axes,
)
from mcjax._optimize.propriety import describe_direction
from mcjax._optimize.units import extreme_units, in_units
from mcjax._results.input_checks import input_checks
from mcjax._results.policy import least_rounding, rounding_check
from mcjax._results.summary import laplace_table
from mcjax._results.verdict import Check, Judged, literal, passes, problem

# One standard deviation from the mode, a Gaussian has dropped by half a nat.
_LEAST_DROP, _MOST_DROP = 1e-3, 100.0
_FAR = 1e4  # standard deviations; a plateau that long is taken to be endless
_MATRICES_FOR_A_START = 10  # held at once in a Newton step, with the eigensolver's workspace
_MOST_PROBED = 64  # parameters, the widest first


@record
class LaplaceFit(Judged):
    """A Gaussian approximation, fitted in unconstrained space with the Jacobian included.

    Attributes:
        mode: The maximum in unconstrained space, mapped back to the natural space.
        covariance: In the natural space, by the delta method, in `ravel_pytree` order.
        log_evidence: Laplace's approximation to the log of the density's integral.
        converged: Whether the search ended at a maximum with positive curvature. If not,
            `problems` says why. It does not say that the approximation is good.
    """

    mode: PyTree
    covariance: Array
    log_evidence: Array
    checks: tuple[Check, ...]
    _loc: Array
    _factor: Array
    _space: Space
    _names: tuple[str, ...] | None = static()
    _title: str = static(default="Laplace approximation")

    @property
    def converged(self) -> Any:
        return passes(self.checks)

    def normal(self) -> Pushforward:
        """The Gaussian, as a distribution over the natural space."""
        normal = MultivariateNormal.from_factor(loc=self._loc, factor=self._factor)
        return Pushforward(normal, self._space)

    def student_t(self, df: float) -> Pushforward:
        """A t with the same centre and scale matrix, whose tails make it a safer proposal."""
        t = MultivariateT.from_factor(df=positive("df", df), loc=self._loc, factor=self._factor)
        return Pushforward(t, self._space)

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.log_evidence, "shape", None) != ():
            return f"LaplaceFit(mode={self.mode!r})"
        verdict = ["Converged."] if self.converged else self._verdict_lines()
        footer = [f"log evidence {float(self.log_evidence):.4f} (approximate)", *verdict]
        return repr(laplace_table(self.mode, self.covariance, self._names, self._title, footer))


def joint_laplace(
    target: Density, optimizer: Any, optimizer_steps: int, max_steps: int
) -> LaplaceFit:
    """The fit to all the parameters at once, from `init`."""
    check_hessians_fit(target)
    options = optimizer, optimizer_steps, max_steps
    if under_trace(target):
        check_inside("init", target.space, target.init)
        start = target.space.unconstrain(jax.tree.map(jnp.asarray, target.init))
        fit = _fit(TracedEvaluator(target), target.space, start, *options)[0]
        return replace(fit, checks=(*input_checks(target, fit.mode, fit._loc), *fit.checks))

    evaluator = Evaluator(target)
    with np.errstate(all="ignore"):
        start = evaluator.start()
        if (units := extreme_units(evaluator, start)) is not None:
            evaluator, start = Evaluator(in_units(target, units)), start / units
        fit, peak = _fit(evaluator, evaluator.space, start, *options)
        nearby = evaluator.space.constrain(fit._loc + np.vstack([fit._factor.T, -fit._factor.T]))[0]
        inputs = input_checks(target, nearby, np.zeros(2 * len(start)))
    if not peak.differentiable and np.array_equal(peak.position, start):
        raise derivative_error(target)
    return to_device(replace(fit, checks=(*inputs, *fit.checks)))


def _fit(
    evaluator: Evaluator | TracedEvaluator,
    space: Space,
    start: Array,
    optimizer: Any,
    optimizer_steps: int,
    max_steps: int,
) -> tuple[LaplaceFit, Ascent]:
    xp, target = namespace(start), evaluator.target
    if optimizer is not None or space.dim > LARGE_DIMENSION:
        start = approach_mode(evaluator.plan, optimizer, optimizer_steps, target, start)[0]
        start = to_host(start) if xp is np else start
    peak = maximize(evaluator, start[None], max_steps=max_steps).select(0)
    return fit_at(evaluator, space, peak, target.names), peak


def fit_at(
    objective: Differentiable, space: Space, peak: Ascent, names: tuple[str, ...] | None
) -> LaplaceFit:
    """The Gaussian where one ascent ended, with the verdict on it. On either engine."""
    spread = principal_axes(peak)
    factor = triangular_factor(spread)
    natural = matmul(_jacobian(space, peak.position), spread)
    checks = _checks(objective, space, peak, spread)
    if isinstance(peak.axes, np.ndarray) and not peak.concave:
        direction = literal(describe_direction(space, peak.axes[:, 0]))
        checks = tuple(_name_direction(check, direction) for check in checks)
    return LaplaceFit(
        mode=space.constrain(peak.position)[0],
        covariance=matmul(natural, natural.T),
        log_evidence=laplace_log_evidence(peak.value, factor),
        checks=checks,
        _loc=peak.position,
        _factor=factor,
        _space=space,
        _names=names,
    )


def _falls(
    objective: Differentiable, space: Space, peak: Ascent, spread: Array
) -> tuple[Array, Array, Array]:
    """How far the log-density falls round the peak, on the gentler side.

    Returns the falls one standard deviation along each principal axis; the least where one
    parameter moves by its own and the rest follow; and the least to a level far along one axis.
    """
    xp, dim = namespace(spread), space.dim
    sds = xp.linalg.norm(spread, axis=1)
    widest = xp.argsort(-sds)[:_MOST_PROBED]
    # Principal axes are arbitrary where curvatures are alike, and can all miss an asymptote.
    followed = matmul(spread[widest] / sds[widest, None], spread.T)
    alone = (widest[:, None] == np.arange(dim)[None]) * _FAR * sds[None]
    probes = xp.concatenate([followed, alone])
    on_log_scale = xp.abs(probes * space.is_transformed[None]).max(axis=1, keepdims=True)
    probes = probes / xp.maximum(on_log_scale / LOG_SCALE_RANGE, 1.0)
    offsets = xp.concatenate([spread.T, probes, probes[len(widest) :] / 2])
    falls = drops(objective, peak.position, peak.value, offsets)
    near, far, halfway = xp.split(falls[:, dim:], 3, axis=1)
    level = xp.where(xp.abs(far - halfway) < _LEAST_DROP, far, np.inf)
    return falls[:, :dim].min(axis=0), near.min(), level.min()


def _checks(
    objective: Differentiable, space: Space, peak: Ascent, spread: Array
) -> tuple[Check, ...]:
    xp = namespace(spread)
    drop, least_drop, level = _falls(objective, space, peak, spread)
    least_drop = xp.minimum(least_drop, drop.min())
    finite = xp.isfinite(peak.value) & peak.differentiable
    stationary = finite & (peak.decrement < STATIONARY_DECREMENT)
    saddle = stationary & (peak.curvatures[0] < -(epsilon() ** 0.5))
    # The Hessian alone cannot tell −x⁴, or an asymptote, from a peak: it only becomes small.
    rising = stationary & peak.concave & ~(least_drop > _LEAST_DROP)
    flat = stationary & ~saddle & ~rising & ~(peak.concave & (drop.max() < _MOST_DROP))
    levels_off = stationary & peak.concave & ~rising & (level < NEGLIGIBLE)
    advice = "Try infer, which can go on without a usable mode."
    return (
        problem(
            ~finite,
            "The log-density or its gradient is not finite where the search stopped. Check the "
            "start, the data and any jnp.where that hides a NaN.",
        ),
        problem(
            finite & ~stationary,
            "Newton's method did not converge: it stopped {distance:.3g} standard deviations "
            f"short. The maximum may be on a boundary or at a kink, or may not exist. {advice}",
            distance=xp.sqrt(peak.decrement),
        ),
        problem(saddle, f"The search stopped at a saddle, rising along some direction. {advice}"),
        problem(
            flat,
            "The log-density has zero curvature along some direction at the mode, so no Gaussian "
            f"fits it. {advice}",
        ),
        problem(
            rising,
            "The search did not stop at a maximum: one standard deviation away the log-density "
            f"is no lower ({{change:+.2g}} nats). The density may be improper. {advice}",
            change=-least_drop,
        ),
        problem(
            levels_off,
            "Far out on one side the log-density levels off, {level:.2g} nats below the mode, so "
            "the density is improper. Add a prior.",
            level=level,
        ),
        rounding_check(least_rounding(peak.value)),
    )


def _name_direction(check: Check, direction: str) -> Check:
    return replace(check, template=check.template.replace("some direction", direction))


def _jacobian(space: Space, z: Array) -> Array:
    """Of the flattened natural draw with respect to `z`."""

    def flattened(points: Array) -> Array:
        return as_columns(space.constrain(points)[0])

    if namespace(z) is jnp:
        return jax.jacfwd(lambda point: flattened(point[None])[0])(z)
    if all(map(is_real, space.constraints)):
        return np.eye(z.size) * (1.0 if space.units is None else space.units)
    # The transforms vary on a scale of one, so a five-point rule is exact to 10⁻¹², and free.
    h = 1e-3 * np.eye(z.size)
    near, far = (flattened(z + k * h) - flattened(z - k * h) for k in (1, 2))
    return (8 * near - far).T / 12e-3


def check_hessians_fit(target: Density, num_starts: int = 1) -> None:
    dim = target.space.dim
    check_fits_in_memory(
        f"A dense Hessian in {dim:,} dimensions, with its factors,",
        _MATRICES_FOR_A_START * num_starts * dim**2,
        'infer(method="chains"), which needs only gradients',
        on_host=True,
    )
