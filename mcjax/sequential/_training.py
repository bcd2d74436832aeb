"""Training an acceptor on local weights, as Weiss, Natarajan and Page do.

A proposed step, weighted by all that its particle gathers over the next few observations, is
nearly a posterior step. The regression tells it from other proposals made in its place.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.randomness import host_generator
from mcjax._core.validation import as_count, as_key, refuse_trace
from mcjax._engine.arrays import Array, Key, PyTree, matmul, to_host
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._engine.staging import Staged, UserCode, compiled
from mcjax._rejection.learning import GROUP_SIZE, as_rule, fit
from mcjax._results.pareto import normalize
from mcjax._smc.islands import resample_islands
from mcjax.sequential._acceptor import Acceptor, draw_candidates, stage_features
from mcjax.sequential._model import (
    Model,
    as_model,
    as_observations,
    map_particles,
    propose,
    stage_model,
    start_particles,
    without_nan,
)

_FEWEST_PARTICLES = 32  # for each sequence; local weights are compared among them
_MOST_EXAMPLES = 2**18


@entry_point
def learn_acceptor(
    key: Key,
    model: Model,
    sequences: Sequence[PyTree],
    features: Callable[..., PyTree],
    *,
    method: str = "choose",
    num_paths: int = 1000,
    num_candidates: int | None = None,
    alpha: float = 2.0,
    window: int = 3,
    progress: bool | None = None,
) -> Acceptor:
    """Learn which proposed steps lead to high weights, by logistic regression.

    Args:
        key: A random key.
        model: The proposal and its weights.
        sequences: A list of sequences of observations, like those to come. One is enough.
        features: `features(state, proposed, observation, *args)` returns an array or a pytree
            of numbers. Their scales do not matter. To let the acceptor look ahead, put later
            observations into each step's `observation` too.
        method: "choose" picks one of a few proposals, in proportion to its weight times its
            learned odds, so the features need only foretell later weights. "reject" is the
            paper's method: accept with probability min(1, φ / (α(1 − φ))), where φ is fitted
            to coin-flip labels. The features must then explain the step's own weight too.
        num_paths: How many particles to train on, over all the sequences.
        num_candidates: Proposals compared at each step, 4 by default. For "reject", the most
            trials at each step, 8 by default.
        alpha: For "reject", the envelope constant α.
        window: How many observations a local weight spans, the step's own included.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Example:
        >>> import jax, numpy as np
        >>> from jax.scipy.stats import norm
        >>> from mcjax import sequential
        >>> def step(key, x, seen):
        ...     x = 0.9 * x + jax.random.normal(key)
        ...     return x, norm.logpdf(seen["now"], x, 1.0)
        >>> def features(x, proposed, seen):
        ...     return proposed**2, proposed * seen["next"]
        >>> model, ys = sequential.Model(jax.random.normal, step), 2 * np.sin(np.arange(13))
        >>> data, key = {"now": ys[:-1], "next": ys[1:]}, jax.random.key(0)
        >>> acceptor = sequential.learn_acceptor(key, model, [data], features, num_candidates=16)
        >>> result = sequential.importance_sample(key, model, data, 2000, acceptor=acceptor)
        >>> bool(result.ess > 300)  # under 10 without it
        True
    """
    refuse_trace("sequential.learn_acceptor", "an acceptor learned beforehand", key, model)
    key, model, rule = as_key(key), as_model(model), as_rule(method, num_candidates, alpha)
    if not callable(features):
        raise TypeError(f"features must be a function, not {type(features).__name__}.")
    if not isinstance(sequences, list | tuple) or not sequences or np.isscalar(sequences[0]):
        raise ValueError(
            "sequences must be a non-empty list of sequences of observations. For one, pass "
            "[observations]."
        )
    count = as_count("num_paths", num_paths, minimum=_FEWEST_PARTICLES)
    window = as_count("window", window)
    sequences = [as_observations(sequence) for sequence in sequences[: count // _FEWEST_PARTICLES]]
    steps, vector = stage_model(model, sequences[0]), stage_features(features, model, sequences[0])
    host_key, *keys = jax.random.split(key, 1 + len(sequences))
    rng, parts = host_generator(host_key), []
    with Progress(progress, total=len(sequences), unit="sequences") as bar:
        for own_key, observations in zip(keys, sequences, strict=True):
            found = _examples(own_key, steps, observations, vector, count // len(keys), window)
            kept = np.sort(rng.permutation(len(found[0]))[: _MOST_EXAMPLES // len(keys)])
            parts.append([column[kept] for column in to_host(found)])
            bar.advance(1)
    values, offsets, weights = map(np.concatenate, zip(*parts, strict=True))
    values, offsets, weights = _usable(values, offsets, weights)

    centre, whitening = _whitening(values, within_groups=method == "choose")
    offsets = offsets if method == "choose" else np.zeros_like(offsets)
    examples = (values - centre) @ whitening, offsets
    fitted = fit(rng, _logits, (1 + whitening.shape[1],), None, examples, weights, method)
    coefficients = whitening @ fitted[1:]
    return Acceptor(coefficients, fitted[0] - centre @ coefficients, rule, UserCode(features))


def _logits(coefficients: Array, _: None, example: tuple[Array, Array]) -> Array:
    values, offsets = example
    return coefficients[0] + matmul(values, coefficients[1:]) + offsets


@compiled(static=(4, 5))
def _examples(
    key: Key, model: Model, observations: PyTree, features: Staged, count: int, window: int
) -> tuple[Array, Array, Array]:
    """Groups of proposals along a particle filter: features, log-weights and local weights."""
    length = len(jax.tree.leaves(observations)[0])

    def observed(t: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[jnp.minimum(t, length - 1)], observations)

    def gain_after(key: Key, state: PyTree, t: Array) -> Array:
        def look_on(state: PyTree, later: Array) -> tuple[PyTree, Array]:
            state, gain = propose(jax.random.fold_in(key, later), model, state, observed(later))
            return state, jnp.where(later < length, gain, 0.0)

        return jax.lax.scan(look_on, state, t + jnp.arange(1, window))[1].sum()

    def advance(carry: tuple[PyTree, Array], inputs: tuple[jax.Array, Array]) -> tuple:
        (states, log_weights), (key, t) = carry, inputs
        move_key, resample_key = jax.random.split(key)
        ancestors, log_weights = resample_islands(resample_key, normalize(log_weights), 1)

        def move(key: Key, state: PyTree) -> tuple[PyTree, Array, Array, Array]:
            now_key, later_key = jax.random.split(key)
            proposed, gains, values = draw_candidates(
                now_key, model, features, state, observed(t), GROUP_SIZE
            )
            taken = jax.tree.map(lambda leaf: leaf[0], proposed)
            return taken, values, without_nan(gains), without_nan(gain_after(later_key, taken, t))

        states = jax.tree.map(lambda leaf: leaf[ancestors], states)
        states, values, gains, later = map_particles(move, move_key, states)
        log_weights = log_weights + gains[:, 0]
        return (states, log_weights), (values, gains, jnp.exp(normalize(log_weights + later)))

    start_key, steps_key = jax.random.split(key)
    start = start_particles(start_key, model, count), jnp.zeros(count)
    found: PyTree = jax.lax.scan(
        advance, start, (jax.random.split(steps_key, length), jnp.arange(length))
    )
    # In order of particle, so that each half of the examples covers every step.
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(count * length, *a.shape[2:]), found[1])


def _usable(values: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """The examples that have weight. An impossible proposal's features may be anything."""
    values, offsets, weights = (column[weights > 0] for column in (values, offsets, weights))
    if not weights.size:
        raise ValueError(
            "Every training particle had zero weight. Check the observations for NaN, and that "
            "the proposal can reach them."
        )
    undefined = ~np.isfinite(values)
    for _, _, index in np.argwhere(undefined & np.isfinite(offsets)[..., None])[:1]:
        raise ValueError(f"features must be finite, but entry {index} was NaN or infinite.")
    return [np.where(undefined, values[:, :1], values), offsets - offsets[:, :1], weights]


def _whitening(values: np.ndarray, within_groups: bool) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a matrix that make the features uncorrelated, dropping redundant ones.

    One learning rate and one penalty then suit whatever features the user gives.
    """
    deviations = values - values[:, :1] if within_groups else values - values[:1, :1]
    deviations -= deviations.mean(axis=1 if within_groups else (0, 1), keepdims=True)
    rows = deviations.reshape(len(values) * GROUP_SIZE, -1)
    scales = np.sqrt((rows**2).mean(axis=0))
    scales[scales == 0] = 1.0
    variances, axes = np.linalg.eigh((rows / scales).T @ (rows / scales) / len(rows))
    kept = variances > 1e-8
    return values.mean(axis=(0, 1)), axes[:, kept] / np.sqrt(variances[kept]) / scales[:, None]
