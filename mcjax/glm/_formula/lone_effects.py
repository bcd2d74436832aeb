"""The likelihood of rows that have an effect to themselves, with that effect integrated out.

Left out, such a row frees its effect, and no reweighting of the draws can follow it: the scores
come out too high even where Pareto k looks sound. Given the other parameters the effect is one
normal variable, so it is integrated out of the row's likelihood instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, PyTree, align, logsumexp, matmul, repeat, to_host
from mcjax.glm._formula.correlations import as_matrix
from mcjax.glm._formula.density import FormulaData, noise_of, pointwise, predictors

_NEWTON_STEPS = 12  # from a draw of the effect, and of at most one sd each
# The trapezoid rule in arcsinh of the distance from the mode, in sds. It reaches 16 of them, since
# beside a count of zero one tail is far wider than the curvature suggests.
_GRID, _SPACING = np.linspace(-3.5, 3.5, 41, retstep=True)
_NODES = np.sinh(_GRID)[:, None]
_LOG_WIDTHS = np.log(_SPACING * np.cosh(_GRID) / np.sqrt(2 * np.pi))[:, None]


def integrated_pointwise(own: FormulaData) -> Callable[[PyTree, FormulaData], Array] | None:
    """A function like `pointwise`; `None` if no row has an effect to itself."""
    counts = np.ones(len(own.offset)) if own.weights is None else to_host(own.weights)
    codes = [np.asarray(group.codes) for group in own.groups]
    is_lone = [(np.bincount(levels, counts)[levels] == 1) & (counts == 1) for levels in codes]
    if not (rows := np.flatnonzero(np.any(is_lone, axis=0))).size:
        return None

    def terms(draw: PyTree, data: FormulaData) -> Array:
        drawn = variance = jnp.zeros(len(rows))
        for group, lone in zip(data.groups, is_lone, strict=True):
            columns = group.columns[rows] * lone[rows, None]
            drawn += (columns * draw[f"effects({group.key})"][group.codes[rows]]).sum(axis=1)
            scaled, tied = columns * draw[f"sd({group.key})"][None], draw.get(f"cor({group.key})")
            mixed = scaled if tied is None else matmul(scaled, as_matrix(tied))
            variance += (scaled * mixed).sum(axis=1)
        family = jax.tree.map(lambda leaf: leaf[rows], data.family)
        rest, sd = predictors(draw, data)[rows] - drawn, jnp.sqrt(variance)

        def log_integrand(z: Array) -> Array:
            z, centre, scale = align(z, rest, sd)
            return family.pointwise(centre + scale * z, noise_of(draw)) - z**2 / 2

        integrals = _log_integrals(log_integrand, drawn / jnp.where(sd > 0, sd, 1.0))
        return jnp.asarray(pointwise(draw, data)).at[rows].set(integrals)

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
