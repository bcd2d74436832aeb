"""The mixture that `smc` starts from when the user gives no proposal."""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density
from mcjax._core.evaluator import TracedEvaluator
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Key
from mcjax._engine.records import replace
from mcjax._importance.mixture_fit import broad_mixture, lightest_df
from mcjax._optimize.maxima import Maxima
from mcjax._optimize.search import search
from mcjax._optimize.surface import Effort

_EFFORT = Effort(num_scattered=11, scales=(1.0, 3.0, 3.0, 10.0, 10.0, 30.0))
_MOST_MODES = 4
_MANY_DIMENSIONS = 64  # where each start and each component is costly


def default_base(key: Key, target: Density) -> TMixture:
    """The broad mixture, and a t on each of the heaviest modes that a few starts reach."""
    space, start = target.space, target.space.unconstrain(target.init)
    effort = _EFFORT if space.dim <= _MANY_DIMENSIONS else Effort()
    ledger = Maxima.empty(start, 1 + effort.num_scattered, max_steps=60, tolerance=1e-4)
    maxima = search(key, TracedEvaluator(target), start[None], space.widest_offsets, effort, ledger)
    peaks, log_masses = maxima.heaviest(min(_MOST_MODES, ledger.wave_size))

    # Places that no mode fills get a copy of the first broad component.
    found, broad = log_masses > log_masses[0] - 15, broad_mixture(start)
    log_shares = jnp.where(found, (log_masses - log_masses[0]) / 2, -5.0)
    modes = TMixture(
        jax.nn.log_softmax(log_shares),
        jnp.where(found[:, None], peaks.positions, broad.locs[:1]),
        jnp.where(found[:, None, None], peaks.factors, broad.factors[:1]),
        jnp.where(found, lightest_df(space.dim), broad.dfs[0]),
    )
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), modes, broad)
    return replace(both, log_shares=both.log_shares - np.log(2))
