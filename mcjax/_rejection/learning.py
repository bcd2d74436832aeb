"""Learning when to reject a step of a sequential sampler, after Weiss, Natarajan and Page.

A sampler proposes steps z ~ g. Ideally they would follow the posterior, and the ratio of
the two densities is the odds of a classifier that tells posterior steps from proposed ones.
Those odds are a step's *score*. Each rule below takes candidate steps with their logits,
and returns one of them with a correction c to its weight such that E[c·f(z)] = ∫ g·f for
every f. A poor classifier therefore costs efficiency, and never bias.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.validation import as_count, require
from mcjax._engine.arrays import Array, PyTree, logsumexp, to_host
from mcjax._engine.records import record, static

GROUP_SIZE = 4  # a training example is one step that was taken, and three that were not

_LOGIT_RANGE = math.log(1e-3), 7.0  # bounds the corrections, whatever has been learned
_DEFAULT_CANDIDATES = {"choose": 4, "reject": 8}
_PENALTIES = 1.0, 15.0, 200.0
_NUM_UPDATES, _BATCH_SIZE, _HELD_OUT_BATCHES = 300, 256, 48  # for each half of the examples
_NUM_BLOCKS = 64  # dealt to the halves in turn: long enough to keep a path's steps together


@record
class Rule:
    """How scores decide among candidates: "choose" or the paper's "reject"."""

    method: str = static()
    num_candidates: int = static()
    alpha: float = static()

    @property
    def num_draws(self) -> int:
        """How many proposals one step takes."""
        return self.num_candidates * (2 if self.method == "reject" else 1)


def as_rule(method: str, num_candidates: int | None, alpha: float) -> Rule:
    if method not in _DEFAULT_CANDIDATES:
        raise ValueError(
            f'method must be "choose" (the default) or "reject" (the paper\'s), not {method!r}.'
        )
    require(
        "alpha",
        np.asarray(alpha),
        lambda a: np.isfinite(a) & (a >= 1),
        "a finite number of at least 1",
    )
    count = _DEFAULT_CANDIDATES[method] if num_candidates is None else num_candidates
    return Rule(method, as_count("num_candidates", count), float(alpha))


def pick(masses: Array, u: Array) -> Array:
    """The index at the quantile u of `masses`. Rounding never selects a mass of zero."""
    size, totals = masses.size, jnp.cumsum(masses)
    rank = jnp.arange(size, dtype=jnp.int32) + jnp.int32(size) * (totals <= u * totals[-1])
    return jnp.where(masses > 0, rank, 2 * size).min() % size


def choose(u: Array, masses: Array, logits: Array) -> tuple[Array, Array]:
    """Take candidate j with probability mⱼaⱼ / S, where S = Σ m·a. Returns j and ln(S / aⱼ).

    The masses m must satisfy E[Σ m·f(z)] = ∫ g·f, as 1/K does for K draws from g.
    """
    logits = jnp.nan_to_num(logits)
    # Only the ratios of scores matter here, so their bounds are set around the mean score.
    centred = logits - logsumexp(logits + jnp.log(masses))
    scores = jnp.exp(jnp.clip(centred, *_LOGIT_RANGE))
    index = pick(masses * scores, u)
    return index, jnp.log((masses * scores).sum() / scores[index])


def reject(u: Array, masses: Array, logits: Array, alpha: float) -> tuple[Array, Array]:
    """Accept the first of K trials to pass, each with probability a = min(1, score / α).

    Accepted steps have the density g·a / Z, so the correction is Z / a. Taking Z to be 1/α,
    or estimating it from the number of trials, is biased; Σ m·a over further candidates is
    not. If all the trials fail, `choose` takes one of those, which supplies exactly the mass
    that the failures lost.

    Args:
        u: K + 1 uniforms.
        masses: Those of the further candidates, as for `choose`.
        logits: Those of K independent draws from g, and then those of the further candidates.
        alpha: The envelope constant α.
    """
    count = u.size - 1
    scores = jnp.exp(jnp.clip(jnp.nan_to_num(logits), *_LOGIT_RANGE))
    trials, further = jnp.split(jnp.minimum(scores / alpha, 1.0), [count])
    passed = u[:count] < trials
    first = jnp.argmax(passed)
    correction = jnp.log((masses * further).sum() / trials[first])
    spare, spare_correction = choose(u[count], masses, logits[count:])
    return (
        jnp.where(passed.any(), first, count + spare),
        jnp.where(passed.any(), correction, spare_correction),
    )


def fit(
    rng: np.random.Generator,
    logits: Callable[[Array, PyTree, PyTree], Array],
    shape: tuple[int, ...],
    shared: PyTree,
    examples: PyTree,
    weights: np.ndarray,
    method: str,
) -> np.ndarray:
    """Coefficients of a ridge logistic regression, its penalty chosen by cross-validation.

    Each half of the examples is fitted, and judged on the other half. The result is the mean
    of the two fits, or zeros if they do not beat zeros.

    Args:
        rng: The source of minibatches and coin flips.
        logits: `logits(coefficients, shared, example)`, one for each of the example's
            `GROUP_SIZE` steps. The step taken comes first, and the others are draws from g.
        shape: That of the coefficients.
        shared: Whatever `logits` needs that all examples share.
        examples: NumPy arrays with a leading axis, in order of path.
        weights: Those that make the steps taken a sample of the posterior.
        method: For "choose", which needs only ratios of scores, the regression is
            conditional on the group. For "reject", labels come from a fair coin.
    """
    count = weights.size
    is_odd = np.arange(count) * min(_NUM_BLOCKS, count) // count % 2
    halves = weights * is_odd, weights * (1 - is_odd)
    if not all(half.sum() > 0 for half in halves):
        raise ValueError(
            "Too few training paths have any weight to learn from. Check that the observations "
            "are possible under the model, or raise num_paths."
        )
    # Drawing examples in proportion to their weights leaves the loss unweighted.
    size = _NUM_UPDATES + _HELD_OUT_BATCHES, _BATCH_SIZE
    drawn = np.stack([rng.choice(count, size, p=half / half.sum()) for half in halves])
    batches, checks = drawn[:, :_NUM_UPDATES], drawn[::-1, _NUM_UPDATES:]
    effective = weights.sum() ** 2 / (weights**2).sum()
    penalties = np.array(_PENALTIES) / effective
    labelled = examples, (_coin_rejections(rng, count) if method == "reject" else None)
    padding = np.arange(1 << (count - 1).bit_length()) % count  # to reuse compiled code
    labelled = jax.tree.map(lambda leaf: leaf[padding], labelled)
    fits, losses = to_host(_descend(logits, shape, shared, labelled, batches, checks, penalties))

    # The first fit is all zeros. Another must beat it by a standard error, or the noise in its
    # coefficients would spoil a sampler that had nothing to learn.
    excess = losses - losses[:, :1]
    error = excess.std(axis=0) / math.sqrt(min(effective, len(losses)))
    return fits[..., np.nanargmin(excess.mean(axis=0) + error)]


def _coin_rejections(rng: np.random.Generator, count: int) -> np.ndarray:
    """How often a fair coin rejected each spare step; the last stands in for any later ones."""
    tails = rng.geometric(0.5, (count, 1)) - 1
    beyond = np.maximum(tails - np.arange(GROUP_SIZE - 1), 0).astype(np.float64)
    beyond[:, :-1] = beyond[:, :-1] > 0
    return beyond


def _loss(logits: Array, rejections: Array | None) -> Array:
    if rejections is None:
        return -jax.nn.log_softmax(logits)[0]
    return jax.nn.softplus(-logits[0]) + (rejections * jax.nn.softplus(logits[1:])).sum()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _descend(
    logits: Callable[[Array, PyTree, PyTree], Array],
    shape: tuple[int, ...],
    shared: PyTree,
    labelled: PyTree,
    batches: Array,
    checks: Array,
    penalties: Array,
) -> tuple[Array, Array]:
    """Zeros and a fit for each penalty, on the last axis, with their held-out losses."""
    import optax  # deferred: only training needs it

    def batch_losses(coefficients: Array, batch: Array) -> Array:
        examples, rejections = jax.tree.map(lambda leaf: leaf[batch], labelled)
        values = jax.vmap(lambda example: logits(coefficients, shared, example))(examples)
        return jax.vmap(_loss)(values, rejections)

    # One fit for each penalty, side by side on the last axis, where they share memory reads.
    losses = jax.vmap(batch_losses, (-1, None), -1)

    def objective(fits: Array, batch: Array) -> Array:
        squares = (fits**2).reshape(-1, penalties.size).sum(axis=0)
        return (losses(fits, batch).mean(axis=0) + penalties * squares).sum()

    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, _NUM_UPDATES))

    def update(carry: tuple[jax.Array, PyTree], batch: Array) -> tuple[tuple, None]:
        fits, state = carry
        change, state = optimizer.update(jax.grad(objective)(fits, batch), state)
        return (fits + change, state), None

    def descend(batches: Array) -> Array:
        zeros = jnp.zeros((*shape, penalties.size))
        fits = jax.lax.scan(update, (zeros, optimizer.init(zeros)), batches)[0][0]
        return jnp.concatenate([zeros[..., :1], fits], axis=-1)

    halves = jax.lax.map(descend, batches)
    fits = jnp.stack([*halves, halves.mean(axis=0)], axis=-2)
    side_by_side = functools.partial(losses, fits.reshape(*shape, -1))
    found = jax.lax.map(side_by_side, checks.reshape(-1, _BATCH_SIZE))
    first, second, mean = jnp.unstack(found.reshape(2, -1, *fits.shape[-2:]), axis=2)
    # The mean is less noisy than either half, but has seen every example. What it gains over
    # them comes from the curvature of the loss, in which the labels cancel, so it is no leak.
    gain = (first + second) / 2 - mean
    return fits[..., 2, :], jnp.concatenate([first[0] - gain[0], second[1] - gain[1]])
