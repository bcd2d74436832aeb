"""The fast route of `infer` for one data set of many, in fixed shapes and with no decisions.

It handles a posterior with one smooth mode. Anything else it only has to notice, so that the
data set can be handed to the full route.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core import sobol
from mcjax._core.arrays import Array, Key, invert_lower, matmul, triangular_factor
from mcjax._core.density import Density
from mcjax._core.evaluator import TracedEvaluator
from mcjax._core.records import replace
from mcjax._core.staging import (
    compiled,
)
from mcjax._distributions.quasi import mixture_from_uniforms
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.mixture_fit import DEFENCE_DF, lightest_df, refit, with_defence
from mcjax._optimize.laplace import principal_axes
from mcjax._optimize.newton import Ascent, maximize
from mcjax._results.pareto import usable_weights
from mcjax._results.policy import (
    has_light_tail,
    least_rounding,
    rounding_check,
    saturation_checks,
)
from mcjax._results.samples import Origin, Samples, weigh

_START_SCALES = np.array([0.0, 3.0, -3.0])
_RADII = np.geomspace(3, 300, 12)  # in standard deviations
_REACH = 15.0  # of the proposal, in typical distances from the mode
_EXPECTED_EFFICIENCY = 0.7


def draws_for(ess: int) -> int:
    bucket = 16 * sobol.NUM_SCRAMBLINGS
    return bucket * int(np.ceil(ess / _EXPECTED_EFFICIENCY / bucket))


@compiled(static=(2,), inline=True)  # so that finding its shapes and running it trace it once
def sample_lane(key: Key, target: Density, ess: int) -> tuple[Samples, Array]:
    """Weighted draws, and whether they can stand without the full route."""
    evaluator, space = TracedEvaluator(target), target.space
    search_key, scrambling_key = jax.random.split(key)
    position, value, factor, is_simple = _sole_mode(search_key, evaluator)

    df = lightest_df(space.dim)
    count, trial = draws_for(ess), max(256, 32 * space.dim)
    state = sobol.scramblings(scrambling_key, 2 * (space.dim + 2))

    def draw(mixture: TMixture, state: Array, count: int) -> tuple[Array, Array]:
        proposal = with_defence(mixture)
        u = sobol.points(state, 0, count // len(state)).reshape(count, -1)
        z = mixture_from_uniforms(proposal, u, (df, DEFENCE_DF))
        return z, evaluator.values(z) - proposal.log_prob(z)

    laplace_t = TMixture.single(position, factor, df)
    z, log_weights = draw(laplace_t, state[:1, :, : space.dim + 2], trial)
    fitted = refit(laplace_t, z, usable_weights(log_weights), iterations=1)
    adapted = replace(fitted, dfs=laplace_t.dfs)
    z, log_weights = draw(adapted, state[:, :, space.dim + 2 :], count)

    rounding = least_rounding(value)
    origin = Origin(
        "importance sampling",
        jnp.asarray(count + trial),
        (rounding_check(rounding), *saturation_checks(space, z, log_weights)),
        target.names,
        sobol.NUM_SCRAMBLINGS,
        evidence_error=rounding,
    )
    samples = weigh(space.constrain(z)[0], log_weights, origin)
    light_tail = has_light_tail(usable_weights(log_weights), samples.pareto_k, z)
    return samples, is_simple & samples.reliable & (samples.ess >= ess) & light_tail


def _sole_mode(key: Key, evaluator: TracedEvaluator) -> tuple[Array, Array, Array, Array]:
    """The mode reached from `init`, its value and factor, and whether it stands alone.

    As in `infer`, one wave of starts spreads round `init`, and a second round the mode.
    """
    space = evaluator.target.space
    noise = jax.random.normal(key, (6, space.dim))
    widest = space.widest_offsets[None]
    offsets = _START_SCALES[:, None] * noise[:1] / jnp.sqrt((noise[0] ** 2).mean())
    starts = space.unconstrain(evaluator.target.init)[None] + jnp.clip(offsets, -widest, widest)

    def wave(starts: Array, _: None) -> tuple[Array, tuple[Ascent, Array]]:
        ends = maximize(evaluator, starts, max_steps=25, tolerance=1e-3)
        points, heights = _rays(evaluator, ends.select(0), noise[1:])
        return _leads(points, heights), (ends, heights)

    waves, heights = jax.lax.scan(wave, starts, length=2)[1]  # scanned, to compile it once
    ends = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), waves)
    mode = ends.select(0)
    factor = triangular_factor(principal_axes(mode))
    white = matmul(ends.position - mode.position[None], invert_lower(factor).T)
    smooth = ends.at_smooth_peak
    rival = ((white**2).sum(axis=1) > 1) & (ends.value > mode.value - jnp.where(smooth, 30, 0))
    is_alone = smooth[0] & ~rival.any() & ~_has_shoulder(heights[0], space.dim)
    return mode.position, mode.value, factor, is_alone


def _rays(evaluator: TracedEvaluator, mode: Ascent, noise: Array) -> tuple[Array, Array]:
    """Points along rays from the mode, and their log-densities (rays, radii) less the mode's."""
    dim, factor = noise.shape[1], triangular_factor(principal_axes(mode))
    aligned = jnp.concatenate([jnp.ones((1, dim)), jnp.eye(dim)[:7]])
    directions = matmul(aligned, invert_lower(factor).T)
    directions = directions[:1] if dim == 1 else jnp.concatenate([noise, directions])
    directions = matmul(directions / jnp.linalg.norm(directions, axis=1, keepdims=True), factor.T)
    both_ways = jnp.stack([directions, -directions], axis=1).reshape(-1, 1, dim)
    points = (mode.position[None, None] + both_ways * _RADII[None, :, None]).reshape(-1, dim)
    heights = evaluator.values(points).reshape(len(both_ways), -1) - mode.value
    return points, jnp.where(jnp.isfinite(heights), heights, -jnp.inf)


def _leads(points: Array, heights: Array) -> Array:
    """Starts on the rays: where the density rises again, or else 7 sd out."""
    rises = jnp.diff(heights, axis=1, prepend=jnp.inf) > 0.1
    fallback = jnp.where(np.arange(len(_RADII)) == 2, -1e30, -jnp.inf)[None]
    scores = jnp.where(rises, heights, fallback).astype(jnp.float32).ravel()
    return points[jax.lax.top_k(scores, len(_START_SCALES))[1]]


def _has_shoulder(heights: Array, dim: int) -> Array:
    """Whether mass lies beyond the proposal's reach, along one ray or on a shell round the mode."""

    def is_massive(dim: int) -> Array:  # per unit of log radius, as a share of the Gaussian's mass
        log_shell = dim * np.log(_RADII) + (1 - dim / 2) * math.log(2) - math.lgamma(dim / 2)
        is_far = _REACH * dim**0.5 < _RADII
        return is_far[None] & (heights + log_shell[None] > math.log(1e-3))

    return is_massive(1).any() | (is_massive(dim).mean(axis=0) > 0.5).any()
