"""Does a proposal with a restricted support cover its target?

Weights cannot tell: they see only where the proposal goes. So the target is probed just
beyond the range of the draws, one coordinate at a time, from the draw where it is highest.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.space import Space, as_columns, from_columns
from mcjax._distributions.joint import Joint
from mcjax._distributions.pushforward import is_truncated
from mcjax._engine.arrays import Array, Key, PyTree, is_traced
from mcjax._engine.chunks import map_in_chunks
from mcjax._results.verdict import Check, note, problem

_OVERSHOOTS = (1e-3, 1e-2, 0.1, 1.0, 10.0)  # in units of the draws' range
_MOST_COORDINATES = 32
_PROBE_DRAWS = 256
_NEGLIGIBLE = 1e-5  # of the highest density seen


def may_miss(proposal: Joint, space: Space) -> bool:
    """False where the proposal is known to cover the space, so that no probe is needed."""
    fitted = proposal.as_pushforward()
    if fitted is None or jax.tree.structure(fitted.space) != jax.tree.structure(space):
        return proposal.is_restricted
    if is_truncated(fitted):
        return True
    bounds = zip(jax.tree.leaves(fitted.space), jax.tree.leaves(space), strict=True)
    return not is_traced(fitted.space, space) and not all(np.array_equal(*b) for b in bounds)


def probe_coverage(
    log_density: Callable[[PyTree], Array], proposal: Joint, draws: PyTree, values: Array
) -> tuple[tuple[Check, ...], int]:
    """Checks, and the evaluations spent on them. `values` is `log_density` at the draws."""
    columns = as_columns(draws)
    best = jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))
    low, high = columns.min(axis=0)[None], columns.max(axis=0)[None]
    overshoot = jnp.array(_OVERSHOOTS)[:, None] * (high - low)
    beyond = jnp.concatenate([low - overshoot, high + overshoot])
    size = columns.shape[1]
    moved = np.linspace(0, size - 1, min(size, _MOST_COORDINATES)).round()[:, None] == np.arange(
        size
    )
    probes = jnp.where(moved[:, None], beyond[None], columns[best][None, None]).reshape(-1, size)

    def outside_density(x: PyTree) -> Array:
        return jnp.where(proposal.support(x), -jnp.inf, log_density(x))

    points = jax.tree.map(lambda p, d: p.astype(d.dtype), from_columns(probes, draws), draws)
    outside = jnp.nanmax(map_in_chunks(outside_density, points))
    ratio = jnp.exp(outside - values[best])
    is_ours = (fitted := proposal.as_pushforward()) is not None and is_truncated(fitted)
    return (
        problem(
            ratio >= _NEGLIGIBLE,
            "The proposal does not cover the target: outside its support the density reaches "
            "{ratio:.2g} of the highest value seen, so results hold only for the part inside. "
            "Widen the proposal, or declare the bounds in constraints.",
            ratio=ratio,
        ),
        note(
            (outside > -jnp.inf) & (ratio < _NEGLIGIBLE) & (not is_ours),
            "The proposal does not cover the target, but where probed the density outside its "
            "support is only {ratio:.2g} of the highest value seen.",
            ratio=ratio,
        ),
    ), len(probes)


def probe_from_proposal(
    key: Key, log_density: Callable[[PyTree], Array], proposal: Joint
) -> tuple[tuple[Check, ...], int]:
    """`probe_coverage` for a method that does not keep its proposals."""
    draws = jax.lax.stop_gradient(proposal.sample(key, (_PROBE_DRAWS,)))
    values = map_in_chunks(log_density, draws)
    checks, num_probes = probe_coverage(log_density, proposal, draws, values)
    return checks, num_probes + _PROBE_DRAWS
