"""Adaptive resampling for sequential samplers, in independent islands.

Resampling makes particles share ancestors, so their spread no longer measures the error.
They are therefore kept in equal, consecutive blocks that never mix. Each island's mean weight
is an unbiased estimate of the evidence, and errors come from the differences between islands.
"""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.validation import as_count
from mcjax._engine.arrays import Array, Key, logsumexp, namespace
from mcjax._results import averages, pareto, policy, resampling
from mcjax._results.policy import FEWEST_EFFECTIVE_DRAWS
from mcjax._results.verdict import Check, problem

# With fewer effective draws than this in each, 40% of the variance lies between the islands.
_FEWEST_PER_ISLAND = 2.5


def plan_islands(num_samples: int, resample: bool, num_replicates: int) -> tuple[int, int | None]:
    """The number of particles, rounded up to fill the islands, and of islands, if any."""
    count = as_count("num_samples", num_samples)
    if not isinstance(resample, bool | np.bool_):
        raise TypeError(f"resample must be True or False, not {resample!r}.")
    if not resample:
        return count, None
    islands = as_count("num_replicates", num_replicates, minimum=2)
    return -(-count // islands) * islands, islands


def resample_islands(key: Key, log_weights: Array, num_islands: int) -> tuple[Array, Array]:
    """Each particle's ancestor and new log-weight.

    The islands are resampled once their ESS is below half in all, and each keeps its mean
    weight. One that was left out would stand out afterwards like a heavy tail.
    """
    blocks = log_weights.reshape(num_islands, -1)
    size = blocks.shape[1]
    is_time = surviving(log_weights, num_islands) < log_weights.size / 2

    def refresh(key: Key, block: Array) -> tuple[Array, Array]:
        due = is_time & jnp.isfinite(block.max())
        chosen = resampling.systematic(key, jnp.exp(pareto.normalize(block)), size)
        mean = averages.log_mean(block)[0]
        return jnp.where(due, chosen, jnp.arange(size)), jnp.where(due, mean, block)

    ancestors, blocks = jax.vmap(refresh)(jax.random.split(key, num_islands), blocks)
    return (ancestors + size * jnp.arange(num_islands)[:, None]).ravel(), blocks.ravel()


def surviving(log_weights: Array, num_islands: int) -> Array:
    """The sum of the islands' effective sample sizes."""
    blocks = log_weights.reshape(num_islands, -1)
    return jax.vmap(averages.effective_sample_size)(blocks).sum()


def unseen_share(log_weights: Array) -> Array:
    """The share of the weight that errors should allow for a particle never drawn.

    A product of many weights is skewed. A run that misses its rare, heavy particles comes out
    low, and with a small spread too. Allowing for one of twice the heaviest weight restores
    the coverage of intervals, and fades faster than the error as particles are added.
    """
    return 2 * namespace(log_weights).exp(pareto.normalize(log_weights).max())


def collapse_check(ess: Array, places: Array, place: str, num_islands: int | None) -> Check:
    """Resampling hides a collapse of the weights, so `ess` is watched at each of `places`."""
    worst = namespace(ess).argmin(ess)
    # An island's ESS is at least 1 however badly it does.
    fewest = max(FEWEST_EFFECTIVE_DRAWS, 5 * (num_islands or 1))
    return problem(
        ~(ess[worst] >= fewest),
        f"At {place} {{place:g}} the effective sample size fell to {{ess:.1f}}, below the "
        f"{fewest} that error bars need. Take more samples, or learn an acceptor.",
        place=places[worst],
        ess=ess[worst],
    )


def parting_check(stderr: Array, sds: Array, num_islands: int) -> Check:
    """Whether the islands' views of the state have parted, from its mean's errors (steps, n).

    That happens when only some of them draw a rare event. Their mean is then biased, by far more
    than their spread shows.
    """
    xp = namespace(stderr)
    sizes = (xp.where(stderr > 0, sds / xp.where(stderr > 0, stderr, 1.0), np.inf) ** 2).min(axis=1)
    has_parted = sizes < max(FEWEST_EFFECTIVE_DRAWS, _FEWEST_PER_ISLAND * num_islands)
    first = xp.argmax(has_parted)
    return problem(
        has_parted.any(),
        f"From step {{step}} the {num_islands} replicates disagree about the state, whose mean has "
        "an effective sample size of {ess:.1f} there. Some may have missed a rare event. Take more "
        "samples, or propose such events more often and correct the log-weight.",
        step=first,
        ess=sizes[first],
    )


def agreement_check(log_weights: Array, num_islands: int) -> Check:
    log_evidences = logsumexp(log_weights.reshape(num_islands, -1))
    return policy.agreement_check(log_evidences, "Take more samples, or learn an acceptor.")
