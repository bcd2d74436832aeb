"""The likelihood of rows that have an effect to themselves, with that effect integrated out.

Left out, such a row frees its effect, and no reweighting of the draws can follow it: the scores
come out too high even where Pareto k looks sound. Given the other parameters the effect is one
normal variable, so it is integrated out of the row's likelihood instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, PyTree, align, logsumexp, namespace, repeat, to_host
from mcjax.glm._model.density import Data, Rows, pointwise
from mcjax.glm._model.predictor import Draw, Predictor

_NEWTON_STEPS = 12  # from a draw of the effect, and of at most one sd each
# The trapezoid rule in arcsinh of the distance from the mode. Beside a count of zero one tail is
# far wider than the curvature suggests, and under heavy tails the prior makes a second mode.
_GRID, _SPACING = np.linspace(-1.0, 1.0, 61, retstep=True)
_REACH_IN_WIDTHS, _REACH_PAST_ZERO = 16.0, 5.0
_STEP = 1e-3  # of a difference, in the prior's sds. It only places the nodes


class LoneRows(NamedTuple):
    """Those that have an effect to themselves.

    A row that has some in several predictors has those of the first integrated out.
    """

    chosen: np.ndarray
    is_lone: dict[str, list[np.ndarray]]  # by a predictor's prefix, for each of its terms

    @classmethod
    def of(cls, data: Data) -> "LoneRows | None":
        counts = (
            np.ones(len(data.rows)) if data.weights is None else np.asarray(to_host(data.weights))
        )
        is_lone, is_taken = {}, np.zeros(len(counts), bool)
        for own in data.rows.predictors:
            is_lone[own.prefix] = [term.lone_rows(counts) & ~is_taken for term in own.terms]
            is_taken = np.any([is_taken, *is_lone[own.prefix]], axis=0)
        return cls(np.flatnonzero(is_taken), is_lone) if is_taken.any() else None

    def among(self, first: int, size: int) -> np.ndarray:
        return self.chosen[(self.chosen >= first) & (self.chosen < first + size)]

    def pointwise(self, draw: PyTree, data: Data) -> Array:
        """As `density.pointwise`, with those effects integrated out."""
        integrals = self.integrals(data.rows, self.chosen, draw)
        return jnp.asarray(pointwise(draw, data)).at[self.chosen].set(integrals)

    def integrals(self, every: Rows, chosen: np.ndarray, draw: Draw) -> Array:
        """Of some of them. On the host the draw has a leading axis, for many."""
        rows = every.at(chosen)
        parts = {
            own.prefix: _freed(own, draw, [lone[chosen] for lone in self.is_lone[own.prefix]])
            for own in rows.predictors
        }

        def log_integrand(z: Array) -> Array:
            def values(own: Predictor) -> Array:
                centre, scale, _ = align(*parts[own.prefix][:2], z)
                return centre + scale * z

            return rows.likelihood.pointwise(*rows.linked(draw, *rows.each(values))) - z**2 / 2

        first, *others = (drawn for _, _, drawn in parts.values())
        return _log_integrals(log_integrand, sum(others, first))


def _freed(own: Predictor, draw: Draw, is_lone: list[np.ndarray]) -> tuple[Array, Array, Array]:
    """The predictor's mean and sd over its lone effects, and their drawn value in those sds."""
    values = own.values(draw)
    xp = namespace(values)
    drawn = variance = xp.zeros_like(values)
    for term, lone in zip(own.terms, is_lone, strict=True):
        if lone.any():
            deviations, variances = term.freed(draw)
            drawn, variance = drawn + lone * deviations, variance + lone * variances
    sd = xp.sqrt(variance)
    return values - drawn, sd, drawn / xp.where(sd > 0, sd, 1.0)


def _log_integrals(log_integrand: Callable[[Array], Array], start: Array) -> Array:
    """Over each entry of z, less log √(2π). The function is elementwise."""
    xp = namespace(start)

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, bend = _slopes(log_integrand, state[0])
        width = xp.maximum(-bend, 1.0) ** -0.5
        return state[0] + width * xp.clip(width * slope, -1.0, 1.0), width

    first: tuple[Array, Array] = start, xp.ones_like(start)
    mode, width = repeat(_NEWTON_STEPS, newton, first)
    reach = xp.arcsinh(xp.maximum(_REACH_IN_WIDTHS, (xp.abs(mode) + _REACH_PAST_ZERO) / width))
    grid = _GRID.reshape(-1, *[1] * reach.ndim) * reach[None]
    nodes = mode[None] + width[None] * xp.sinh(grid)
    heights: Array = log_integrand(nodes) + xp.log(xp.cosh(grid))
    return logsumexp(heights, axis=0) + xp.log(width * reach * _SPACING / np.sqrt(2 * np.pi))


def _slopes(function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """The first two derivatives of an elementwise function."""
    if namespace(z) is jnp:
        return jax.jvp(jax.grad(lambda z: function(z).sum()), (z,), (jnp.ones_like(z),))
    behind, here, ahead = function(np.add.outer([-_STEP, 0.0, _STEP], z))
    return (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * here) / _STEP**2
