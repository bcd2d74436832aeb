"""Mixtures to start from when the user gives no proposal."""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, Key, invert_lower, matmul, namespace, triangular_factor
from mcjax._core.density import Density
from mcjax._core.evaluator import TracedEvaluator
from mcjax._core.records import replace
from mcjax._distributions.t_mixture import TMixture
from mcjax._importance.mixture_fit import lightest_df
from mcjax._optimize.laplace import laplace_log_evidence, principal_axes
from mcjax._optimize.newton import maximize

_SCALES = np.array([0.0, 1, -1, 3, -3, 3, -3, 10, -10, 10, -10, 30])
_MOST_MODES = 4
_MANY_DIMENSIONS = 64  # where each start and each component is costly


def broad_mixture(start: Array) -> TMixture:
    """Heavy-tailed components of scale 1 and 10 at the start, for when no mode is a guide."""
    xp, dim = namespace(start), start.size
    return TMixture(
        log_shares=xp.log(xp.asarray([0.7, 0.3])),
        locs=xp.stack([start, start]),
        factors=xp.stack([xp.eye(dim), 10 * xp.eye(dim)]),
        dfs=xp.asarray([5.0, 5.0]),
    )


def default_base(key: Key, target: Density) -> TMixture:
    """The broad mixture, and a t on each of the heaviest modes that a few starts reach."""
    space = target.space
    scales = _SCALES if space.dim <= _MANY_DIMENSIONS else _SCALES[:1]
    noise = jax.random.normal(key, (len(scales) // 2 + 1, space.dim))
    offsets = scales[:, None] * noise[(np.arange(len(scales)) + 1) // 2]
    widest, start = space.widest_offsets[None], space.unconstrain(target.init)
    starts = start[None] + jnp.clip(offsets, -widest, widest)
    ends = maximize(TracedEvaluator(target), starts, max_steps=60, tolerance=1e-4)

    factors = triangular_factor(principal_axes(ends))
    gaps = matmul(invert_lower(factors), ends.position.T[None] - ends.position[:, :, None])
    repeats = jnp.triu(((gaps**2).sum(axis=1) < 1) & ends.at_smooth_peak[:, None], 1).any(axis=0)
    log_masses = laplace_log_evidence(ends.value, factors)
    log_masses = jnp.where(ends.at_smooth_peak & ~repeats, log_masses, -jnp.inf)
    log_masses, chosen = jax.lax.top_k(log_masses, min(_MOST_MODES, len(scales)))

    # Places that no mode fills get a copy of the first broad component.
    found, broad = log_masses > log_masses[0] - 15, broad_mixture(start)
    log_shares = jnp.where(found, (log_masses - log_masses[0]) / 2, -5.0)
    modes = TMixture(
        jax.nn.log_softmax(log_shares),
        jnp.where(found[:, None], ends.position[chosen], broad.locs[:1]),
        jnp.where(found[:, None, None], factors[chosen], broad.factors[:1]),
        jnp.where(found, lightest_df(space.dim), broad.dfs[0]),
    )
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), modes, broad)
    return replace(both, log_shares=both.log_shares - np.log(2))
