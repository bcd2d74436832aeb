"""A user's distribution as the prior of one parameter."""

import numbers
from typing import Any

import jax
import numpy as np

from mcjax._core.constraints import Interval
from mcjax._distributions.joint import Joint
from mcjax._distributions.supports import require_continuous
from mcjax._engine.arrays import Array, Key
from mcjax._engine.staging import run_afresh
from mcjax.glm._priors import CutOff, Prior

_NUM_DRAWS = 1024  # to start from their median
_GRID, _STEP = np.linspace(-60, 60, 6001, retstep=True)  # in logs or log-odds


def read_prior(name: str, given: Any, within: Interval, start: float) -> Prior:
    """It is cut off at the parameter's bounds, so that Normal(0, s) on a scale is a half-normal.

    An unbounded parameter keeps its `start`, if the prior allows it.
    """
    prior = Joint.of(f"The prior of {name}", given, like=np.zeros(()))
    require_continuous(f"The prior of {name}", prior)
    draws = np.asarray(run_afresh(_draws, prior, jax.random.key(0)), np.float64)
    bounds = " and ".join(f"{float(x):g}" for x in (within.low, within.high) if x is not None)
    text, log_mass, is_inside = _describe(given), 0.0, np.asarray(within(draws))
    if bounds and not is_inside.any():
        where = (
            f"above {bounds}, where a scale"
            if within.high is None
            else f"between {bounds}, where it"
        )
        raise ValueError(f"The prior of {name} has next to no mass {where} lies.")
    if bounds and not is_inside.all():
        points, log_slopes = within.constrain(_GRID)
        log_densities = np.asarray(jax.vmap(prior.log_prob)(points), np.float64)
        log_mass = np.log(np.nansum(np.exp(log_densities + log_slopes)) * _STEP)
        text += f", cut off at {bounds}"
    if bounds or not np.isfinite(prior.log_prob(start)):
        start = float(np.median(draws[is_inside]))
    return Prior(CutOff(prior, within, np.asarray(log_mass)), np.array(start), [text])


def _draws(prior: Joint, key: Key) -> Array:
    return prior.sample(key, (_NUM_DRAWS,))


def _describe(distribution: Any) -> str:
    leaves = jax.tree.leaves(distribution)
    is_numbers = all(isinstance(x, numbers.Real | np.ndarray | jax.Array) for x in leaves)
    if not is_numbers or any(np.ndim(leaf) for leaf in leaves):
        return type(distribution).__name__
    return f"{type(distribution).__name__}({', '.join(f'{float(x):.4g}' for x in leaves)})"
