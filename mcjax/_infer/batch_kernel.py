"""The fast route of `infer` for one data set of many, in fixed shapes and with no decisions.

It handles a posterior with one smooth mode. Anything else it only has to notice, so that the
data set can be handed to the full route.
"""

import jax.numpy as jnp
import numpy as np

from mcjax._core import sobol
from mcjax._core.density import Density
from mcjax._core.evaluator import TracedEvaluator
from mcjax._distributions.quasi import mixture_from_uniforms, stretch_tables
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, Key, invert_lower, matmul
from mcjax._engine.records import replace
from mcjax._engine.staging import compiled
from mcjax._importance.mixture_fit import DEFENSIVE_DF, lightest_df, refit, with_defensive_component
from mcjax._optimize.maxima import Maxima
from mcjax._optimize.peaks import SAME_PEAK
from mcjax._optimize.profiles import AxisProfile
from mcjax._optimize.scans import may_need_a_scan
from mcjax._optimize.search import search
from mcjax._optimize.slabs import find_plateaus
from mcjax._optimize.surface import Effort
from mcjax._results.origin import Origin
from mcjax._results.pareto import usable_weights
from mcjax._results.policy import has_light_tail, least_rounding, rounding_check, saturation_checks
from mcjax._results.samples import Samples, weigh

# Under `vmap` every data set pays for the slowest, so the effort is the least that notices trouble.
_EFFORT = Effort(num_scattered=2, scales=(3.0,), most_waves=2, num_rays=20)
_RIVAL_DEPTH = 30.0  # nats; a mode this far down could hold mass only if it were very much wider
_EXPECTED_EFFICIENCY = 0.7


def draws_for(ess: int) -> int:
    bucket = 16 * sobol.NUM_SCRAMBLINGS
    return bucket * int(np.ceil(ess / _EXPECTED_EFFICIENCY / bucket))


@compiled(static=(2,), inline=True)  # so that finding its shapes and running it trace it once
def sample_one_data_set(key: Key, target: Density, ess: int) -> tuple[Samples, Array]:
    """Weighted draws, and whether they can stand without the full route."""
    evaluator, space = TracedEvaluator(target), target.space
    position, value, factor, is_simple = _sole_mode(evaluator)

    df = lightest_df(space.dim)
    count, trial = draws_for(ess), max(256, 32 * space.dim)
    state = sobol.scramblings(key, 2 * (space.dim + 2))

    def draw(mixture: TMixture, state: Array, count: int) -> tuple[Array, Array]:
        proposal = with_defensive_component(mixture)
        u = sobol.points(state, 0, count // len(state)).reshape(count, -1)
        z = mixture_from_uniforms(proposal, u, stretch_tables((df, DEFENSIVE_DF)))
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


def _sole_mode(evaluator: TracedEvaluator) -> tuple[Array, Array, Array, Array]:
    """The heaviest mode, its value and its factor, and whether it stands alone."""
    space = evaluator.target.space
    start = space.unconstrain(evaluator.target.init)
    effort = _EFFORT._replace(num_rays=min(4 * space.dim, _EFFORT.num_rays))
    size = 1 + effort.num_scattered
    ledger = Maxima.empty(start, size, effort.most_waves, max_steps=25, tolerance=1e-3)
    # Fixed offsets serve a search as well as random ones, which are a fifth of the code to compile.
    maxima = search(
        np.random.default_rng(0), evaluator, start[None], space.widest_offsets, effort, ledger
    )
    peaks, ends = maxima.peaks, maxima.ends
    position, value, factor = (field[0] for field in peaks)
    white = matmul(ends.position - position[None], invert_lower(factor).T)
    smooth = ends.at_smooth_peak
    is_high = ends.value > value - jnp.where(smooth, _RIVAL_DEPTH, 0)
    has_rival = (((white**2).sum(axis=1) > SAME_PEAK) & is_high).any()
    profile = AxisProfile.of(evaluator, space, peaks)
    may_hide_mass = find_plateaus(profile).hold_mass | may_need_a_scan(evaluator, profile)
    return position, value, factor, smooth[0] & ~has_rival & ~may_hide_mass
