"""The picture behind rejection sampling: darts under an envelope."""

from typing import Any

import jax
import numpy as np

from mcjax._core.density import Density, masked_log_density
from mcjax._core.space import as_columns, from_columns
from mcjax._core.target import Target, as_density
from mcjax._core.validation import as_count
from mcjax._distributions.joint import Joint
from mcjax._engine.arrays import Array, PyTree, to_host
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.entry import entry_point
from mcjax._engine.staging import compiled
from mcjax._results.columns import parameter_names
from mcjax.plot._canvas import ALARM, GREY, REFERENCE, Axes, legend, panel, plain

_GRID_POINTS, _RANGE_DRAWS = 1000, 4000
_FEWEST_ACCEPTED = 20  # to show where the target is
_ROUNDING = 1e-3  # nats by which a tight bound may seem to be violated


@entry_point
def envelope(
    target: Target,
    proposal: Any,
    log_bound: float,
    *,
    num_points: int = 400,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Axes:
    """A one-dimensional target p under its envelope M·q. Returns the axes.

    Points fall evenly under the envelope, and those under the target too are accepted. Wherever
    the target rises above the envelope it is shaded red. Heights are divided by M.

    Args:
        target: The density p, of one scalar.
        proposal: The distribution q, such as the `proposal` that `rejection_sample` fitted.
        log_bound: ln M, such as the `log_bound` of its result.
        num_points: How many proposals to show.
        limits: The range to draw; by default that of the proposal's bulk and of the target.
        ax: The axes.

    Example:
        >>> import jax.numpy as jnp, mcjax
        >>> target = mcjax.Target(lambda x: -(x**2) / 2, init=0.0)
        >>> proposal = mcjax.distributions.Laplace(0.0, 1.0)
        >>> mcjax.plot.envelope(target, proposal, jnp.log(2) + 0.5).get_xlabel()
        'x'
    """
    density, num_points = as_density(target), as_count("num_points", num_points, minimum=0)
    like = jax.tree.map(lambda leaf: np.asarray(leaf)[None], density.init)
    if (size := as_columns(like).size) != 1:
        raise ValueError(
            f"target must have one parameter for its envelope to be drawn, not {size}."
        )
    if log_bound is None or np.shape(log_bound) != () or not np.isfinite(log_bound):
        raise ValueError(f"log_bound must be one finite number, not {log_bound}.")
    if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
        raise ValueError(f"limits must be (low, high), not {limits}.")
    joint = Joint.of("proposal", proposal, like=density.init)

    def heights(x: Array) -> tuple[np.ndarray, np.ndarray]:
        log_p, log_q = to_host(_log_densities(density, joint, from_columns(x[:, None], like)))
        with np.errstate(over="ignore"):
            return np.exp(np.fmax(log_p, -np.inf) - float(log_bound)), np.exp(log_q)

    x = as_columns(to_host(_propose(joint, max(num_points, _RANGE_DRAWS))))[:, 0]
    p, q = heights(x)
    darts = q * np.random.default_rng(0).random(x.size)
    accepted = darts < p
    grid = np.linspace(*(_range(x, accepted) if limits is None else limits), _GRID_POINTS)
    under, over = heights(grid)

    ax = panel(ax)
    ax.plot(grid, over, label="envelope", **REFERENCE)
    ax.plot(grid, under, color="C0", label="target")
    ax.fill_between(grid, under, color="C0", alpha=0.12, linewidth=0)
    shown = (np.arange(x.size) < num_points) & (x >= grid[0]) & (x <= grid[-1])
    for name, among, colour in ("accepted", accepted, "C0"), ("rejected", ~accepted, GREY):
        if (chosen := shown & among).any():
            text = f"{name}, {among.mean():.0%}"
            ax.scatter(x[chosen], darts[chosen], 7, color=colour, linewidths=0, label=text)
    if (violated := under > over * np.exp(_ROUNDING)).any():
        ax.fill_between(grid, over, under, violated, color=ALARM, alpha=0.6, label="bound violated")
    ax.set(xlabel=plain(parameter_names(like, density.names)[0]), ylabel="density / M")
    # A pole must not flatten the rest.
    top = min(1.2 * max(under.max(), np.quantile(q, 0.99)), 4 * np.quantile(q, 0.7))
    ax.set_ylim(0, None if violated.any() else min(ax.get_ylim()[1], top))
    legend(ax)
    return ax


def _range(x: Array, accepted: np.ndarray) -> tuple[float, float]:
    """A heavy-tailed proposal must not push the target into a corner, nor cut it off."""
    ends = np.quantile(x, [0.02, 0.98])
    if accepted.sum() >= _FEWEST_ACCEPTED:
        low, high = np.quantile(x[accepted], [0.002, 0.998])
        room = 0.75 * (high - low)
        ends = np.append(ends.clip(low - room, high + room), [low, high])
    margin = 0.08 * np.ptp(ends)
    return ends.min() - margin, ends.max() + margin


@compiled(static=(1,))
def _propose(proposal: Joint, count: int) -> PyTree:
    return proposal.sample(jax.random.key(0), (count,))


@compiled()
def _log_densities(target: Density, proposal: Joint, points: PyTree) -> tuple[Array, Array]:
    return map_in_chunks(lambda x: (masked_log_density(target, x), proposal.log_prob(x)), points)
