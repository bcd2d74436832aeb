"""Real data for the demo, the examples and the tests."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from mcjax._core.target import Target
from mcjax._engine.arrays import Array

# The 23 shuttle flights before Challenger, from Dalal, Fowlkes and Hoadley (1989).
LAUNCH_FAHRENHEIT = np.array(
    [66, 70, 69, 68, 67, 72, 73, 70, 57, 63, 70, 78, 67, 53, 67, 75, 70, 81, 76, 79, 75, 58, 76]
)
O_RING_DAMAGED = np.array([0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 0])


def damage_logit(p: dict[str, Array], fahrenheit: Array | float) -> Array:
    return p["a"] + p["b"] * (fahrenheit - 70) / 10


def _o_ring_log_density(p: dict[str, Array], fahrenheit: Array, damaged: Array) -> Array:
    logit = damage_logit(p, fahrenheit)
    log_prior = norm.logpdf(p["a"], 0, 10) + norm.logpdf(p["b"], 0, 10)
    return log_prior + jnp.sum(damaged * logit - jnp.logaddexp(0, logit))


def o_rings() -> Target:
    """logit P(damage) = a + b · (T − 70) / 10, with N(0, 10) priors."""
    return Target(
        _o_ring_log_density, {"a": 0.0, "b": 0.0}, args=(LAUNCH_FAHRENHEIT, O_RING_DAMAGED)
    )
