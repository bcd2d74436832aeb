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
# The trapezoid rule in arcsinh of the distance from the mode. Beside a count of zero one tail is
# far wider than the curvature suggests, and under heavy tails the prior makes a second mode.
_GRID, _SPACING = np.linspace(-1.0, 1.0, 61, retstep=True)
_REACH_IN_WIDTHS, _REACH_PAST_ZERO = 16.0, 5.0


def integrated_pointwise(own: Data) -> Callable[[PyTree, Data], Array] | None:
    """A function like `pointwise`; `None` if no row has an effect to itself.

    A row that has some in several predictors has those of the first integrated out.
    """
    counts = np.ones(len(own.rows)) if own.weights is None else np.asarray(to_host(own.weights))
    is_lone, is_taken = {}, np.zeros(len(counts), bool)
    for predictor in own.rows.predictors:
        is_lone[predictor.prefix] = [term.lone_rows(counts) & ~is_taken for term in predictor.terms]
        is_taken = np.any([is_taken, *is_lone[predictor.prefix]], axis=0)
    if not (chosen := np.flatnonzero(is_taken)).size:
        return None

    def terms(draw: PyTree, data: Data) -> Array:
        rows = data.rows.at(chosen)
        parts = {
            own.prefix: _freed(own, draw, [lone[chosen] for lone in is_lone[own.prefix]])
            for own in rows.predictors
        }

        def log_integrand(z: Array) -> Array:
            def values(own: Predictor) -> Array:
                centre, scale, _ = align(*parts[own.prefix][:2], z)
                return centre + scale * z

            return rows.likelihood.pointwise(*rows.linked(draw, *rows.each(values))) - z**2 / 2

        start = sum((drawn for _, _, drawn in parts.values()), jnp.zeros(()))
        return (
            jnp.asarray(pointwise(draw, data)).at[chosen].set(_log_integrals(log_integrand, start))
        )

    return terms


def _freed(own: Predictor, draw: PyTree, is_lone: list[np.ndarray]) -> tuple[Array, Array, Array]:
    """The predictor's mean and sd over its lone effects, and their drawn value in those sds."""
    drawn = variance = jnp.zeros(len(own.features))
    for term, lone in zip(own.terms, is_lone, strict=True):
        if lone.any():
            deviations, variances = term.freed(draw)
            drawn, variance = drawn + lone * deviations, variance + lone * variances
    sd = jnp.sqrt(variance)
    return own.values(draw) - drawn, sd, drawn / jnp.where(sd > 0, sd, 1.0)


def _log_integrals(log_integrand: Callable[[Array], Array], start: Array) -> Array:
    """Over each entry of z, less log √(2π). The function is elementwise."""

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = jax.grad(lambda z: log_integrand(z).sum())
        slope, bend = jax.jvp(slopes, (state[0],), (jnp.ones_like(start),))
        width = jnp.maximum(-bend, 1.0) ** -0.5
        return state[0] + width * jnp.clip(width * slope, -1.0, 1.0), width

    first: tuple[Array, Array] = start, jnp.ones_like(start)
    mode, width = repeat(_NEWTON_STEPS, newton, first)
    reach = jnp.arcsinh(jnp.maximum(_REACH_IN_WIDTHS, (jnp.abs(mode) + _REACH_PAST_ZERO) / width))
    grid = _GRID[:, None] * reach[None]
    nodes = mode[None] + width[None] * jnp.sinh(grid)
    heights: Array = log_integrand(nodes) + jnp.log(jnp.cosh(grid))
    return logsumexp(heights, axis=0) + jnp.log(width * reach * _SPACING / np.sqrt(2 * np.pi))
