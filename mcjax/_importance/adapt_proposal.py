"""Adaptive importance sampling with one multivariate t."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax._core.density import Density, check_data, check_inside, free_log_density
from mcjax._core.space import Space
from mcjax._core.target import Target, as_density
from mcjax._core.validation import as_count, as_key
from mcjax._distributions.joint import Joint
from mcjax._distributions.multivariate import MultivariateT
from mcjax._distributions.pushforward import Pushforward
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, Key, PyTree, is_traced
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.entry import entry_point
from mcjax._engine.staging import Staged, compiled
from mcjax._importance.adaptation import improve
from mcjax._importance.expectation import as_vector, stage_integrand
from mcjax._importance.mixture_fit import refit
from mcjax._objectives.draws import Round
from mcjax._results.verdict import warn

_SETTLING_ROUNDS = 3  # with untempered weights


@entry_point
def adapt_proposal(
    key: Key,
    target: Target,
    proposal: Any,
    *,
    f: Callable[[PyTree], PyTree] | None = None,
    num_samples: int | None = None,
    max_rounds: int = 40,
) -> Pushforward:
    """Fit the location, scale and degrees of freedom of a multivariate t to a target.

    Each round draws from the current proposal and refits it by weighted EM. While the
    weights are too uneven they are tempered, so a poor start moves in safe steps. The tails
    are kept heavier than the target's. It runs under `jit` and `vmap`.

    Args:
        key: A random key. Use another for the final draws.
        target: The density p.
        proposal: The distribution to start from, such as `laplace(target).student_t(5)`.
        f: Aim at `|f|·p`, the least-variance proposal for the integral of f·p. For an array
            or a pytree, `|f|` is the Euclidean norm.
        num_samples: Draws in each round; by default 2,048, or 40 for each dimension.
        max_rounds: The most rounds. It stops after three that need no tempering.

    Returns:
        A distribution over the natural space. The t itself is its `unconstrained`.

    Example:
        >>> import jax, mcjax
        >>> target = mcjax.Target(lambda x: -0.5 * ((x - 20) / 0.1) ** 2, init=0.0)
        >>> start = mcjax.distributions.Normal(0, 1)
        >>> proposal = mcjax.adapt_proposal(jax.random.key(0), target, start)
        >>> round(float(proposal.unconstrained.loc[0]), 1)
        20.0
    """
    key, density = as_key(key), as_density(target)
    if f is not None and not callable(f):
        raise TypeError(f"f must be a function of one draw, not {type(f).__name__}.")
    default = max(2048, 40 * density.space.dim)
    count = as_count("num_samples", default if num_samples is None else num_samples, minimum=32)
    joint = Joint.of("proposal", proposal, like=density.init)
    check_inside("init", density.space, density.init)
    aim = None if f is None else stage_integrand(f, density.space.example)
    t, settled, at_init = _adapt(
        key, density, joint, as_count("max_rounds", max_rounds), aim, count
    )
    if not is_traced(settled):
        check_data(density, float(at_init))
        if not settled:
            warn(
                f"After {max_rounds} rounds the proposal is still far from the target. Start from "
                "laplace(target), increase num_samples or max_rounds, or use infer."
            )
    return Pushforward(t, density.space)


def draw_unconstrained(key: Key, proposal: Joint, space: Space, count: int) -> tuple[Array, Array]:
    """Draws of a proposal and their log-densities, both moved to unconstrained space.

    A draw outside the constraints gets the log-density +inf, and so the weight zero.
    """
    x, log_proposal = proposal.sample_with_log_prob(key, count)
    x = jax.tree.map(lambda leaf: leaf.astype(log_proposal.dtype), x)
    z = space.unconstrain(x)
    inside = space.contains(x) & jnp.isfinite(z).all(axis=1)
    z = jnp.where(inside[:, None], z, z[jnp.argmax(inside)][None])
    z = jnp.where(jnp.isfinite(z), z, 0.0)
    return z, jnp.where(inside, log_proposal + space.constrain(z)[1], jnp.inf)


def rough_fit(z: Array) -> TMixture:
    """A t that matches unweighted draws, however heavy their tails."""
    sample = z[:256]
    centre = jnp.median(sample, axis=0)
    deviations = jnp.abs(sample - centre[None])
    width = 1.5 * jnp.median(deviations, axis=0)
    width = jnp.where(
        width > 0, width, jnp.where(deviations.any(axis=0), deviations.max(axis=0), 1)
    )
    guess = TMixture.single(centre, jnp.diag(width), 5.0)
    return refit(guess, z, jnp.full(len(z), 1 / len(z)), iterations=4)


class _Adapting(NamedTuple):
    number: Array
    settled: Array  # how many rounds needed no tempering
    mixture: TMixture
    z: Array
    log_proposal: Array
    at_init: Array


@compiled(static=(5,))
def _adapt(
    key: Key, target: Density, proposal: Joint, max_rounds: int, f: Staged | None, count: int
) -> tuple[MultivariateT, Array, Array]:
    space, (first_key, later_key) = target.space, jax.random.split(key)
    start = space.unconstrain(target.init)

    def log_aim(z: Array) -> tuple[Array, Array]:
        value = free_log_density(target, z)
        if f is None:
            return value, value
        sizes = jnp.log(jnp.abs(as_vector(f(space.constrain(z)[0]))))
        return value + jax.nn.logsumexp(2 * sizes) / 2, value

    def next_round(state: _Adapting) -> _Adapting:
        aims, values = map_in_chunks(log_aim, jnp.concatenate([state.z, start[None]]))
        draws = Round(state.z, aims[:-1] - state.log_proposal)
        # If no draw counts, f is zero at all of them, so look further out.
        mixture, _, settled = improve(state.mixture, draws, rescaling=2.0)
        z = mixture.draw(jax.random.fold_in(later_key, state.number), count)
        return _Adapting(
            state.number + 1, state.settled + settled, mixture, z, mixture.log_prob(z), values[-1]
        )

    z, log_proposal = draw_unconstrained(first_key, proposal, space, count)
    last = jax.lax.while_loop(
        lambda state: (state.number < max_rounds) & (state.settled < _SETTLING_ROUNDS),
        next_round,
        _Adapting(jnp.int32(0), jnp.int32(0), rough_fit(z), z, log_proposal, log_proposal[0]),
    )
    mixture = last.mixture
    t = MultivariateT.from_factor(df=mixture.dfs[0], loc=mixture.locs[0], factor=mixture.factors[0])
    return t, last.settled > 0, last.at_init
