"""The likelihood of rows that have an effect to themselves, with that effect integrated out.

Left out, such a row frees its effect, and no reweighting of the draws can follow it: the scores
come out too high even where Pareto k looks sound. Given the other parameters the effect is one
normal variable, so it is integrated out of the row's likelihood instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, PyTree, align, logsumexp, repeat, to_host
from mcjax.glm._model.density import Data, pointwise
from mcjax.glm._model.predictor import Predictor

_NEWTON_STEPS = 12  # from a draw of the effect, and of at most one sd each
# The trapezoid rule in arcsinh of the distance from the mode, in sds. It reaches 16 of them, since
# beside a count of zero one tail is far wider than the curvature suggests.
_GRID, _SPACING = np.linspace(-3.5, 3.5, 41, retstep=True)
_NODES = np.sinh(_GRID)[:, None]
_LOG_WIDTHS = np.log(_SPACING * np.cosh(_GRID) / np.sqrt(2 * np.pi))[:, None]


def integrated_pointwise(own: Data) -> Callable[[PyTree, Data], Array] | None:
    """A function like `pointwise`; `None` if no row's own predictor has an effect to itself."""
    if not isinstance(own.rows.predictor, Predictor):
        return None
    counts = np.ones(len(own.rows)) if own.weights is None else np.asarray(to_host(own.weights))
    is_lone = [term.lone_rows(counts) for term in own.rows.predictor.terms]
    if not (chosen := np.flatnonzero(np.any(is_lone, axis=0))).size:
        return None

    def terms(draw: PyTree, data: Data) -> Array:
        rows = data.rows.at(chosen)
        drawn = variance = jnp.zeros(len(chosen))
        for term, lone in zip(rows.predictor.terms, is_lone, strict=True):
            if lone.any():
                deviations, variances = term.freed(draw)
                drawn += lone[chosen] * deviations
                variance += lone[chosen] * variances
        (eta, parameters), sd = rows.arguments(draw), jnp.sqrt(variance)

        def log_integrand(z: Array) -> Array:
            z, centre, scale = align(z, eta - drawn, sd)
            return rows.likelihood.pointwise(centre + scale * z, parameters) - z**2 / 2

        integrals = _log_integrals(log_integrand, drawn / jnp.where(sd > 0, sd, 1.0))
        return jnp.asarray(pointwise(draw, data)).at[chosen].set(integrals)

    return terms


def _log_integrals(log_integrand: Callable[[Array], Array], start: Array) -> Array:
    """Over each entry of z, less log √(2π). The function is elementwise, and concave."""

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = jax.grad(lambda z: log_integrand(z).sum())
        slope, bend = jax.jvp(slopes, (state[0],), (jnp.ones_like(start),))
        width = jnp.maximum(-bend, 1.0) ** -0.5
        return state[0] + width * jnp.clip(width * slope, -1.0, 1.0), width

    first: tuple[Array, Array] = start, jnp.ones_like(start)
    mode, width = repeat(_NEWTON_STEPS, newton, first)
    heights = log_integrand(mode[None] + width[None] * _NODES)
    return logsumexp(heights + _LOG_WIDTHS, axis=0) + jnp.log(width)
