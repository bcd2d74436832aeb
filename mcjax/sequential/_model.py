"""A user's sequential proposal, and the checks on what it returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, Key, PyTree, float_dtype, namespace
from mcjax._core.chunks import map_in_chunks
from mcjax._core.closures import Pinned
from mcjax._core.records import initialize, record, replace, static
from mcjax._core.space import as_arrays


@record
class Model:
    """How to start one particle, and how to take it past one observation.

    Args:
        start: `start(key, *args)` draws the state before the first observation, which may be
            any pytree.
        step: `step(key, state, observation, *args)` returns a proposed next state and its
            log-weight, ln p(next, observation | state) − ln g(next | state, observation).
            When the proposal g is the model's own transition, that is the log-likelihood.
        args: Parameters and data. Changing them does not recompile.

    Example:
        >>> import jax
        >>> from jax.scipy.stats import norm
        >>> from mcjax import sequential
        >>> def step(key, x, y):
        ...     x = 0.9 * x + jax.random.normal(key)
        ...     return x, norm.logpdf(y, x, 1.0)
        >>> model = sequential.Model(jax.random.normal, step)
    """

    args: tuple
    _start: Pinned = static()
    _step: Pinned = static()

    def __init__(self, start: Callable, step: Callable, *, args: tuple = ()) -> None:
        for name, function in ("start", start), ("step", step):
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(x,).")
        args = tuple(map(_as_data, args))
        initialize(self, args=args, _start=Pinned(start), _step=Pinned(step))


def as_model(model: Any) -> Model:
    """The model, pinned afresh to whatever globals its functions read now."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sequential.Model, not {type(model).__name__}.")
    return replace(model, _start=Pinned(model._start.value), _step=Pinned(model._step.value))


def as_observations(observations: Any) -> PyTree:
    tree = _as_data(observations)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
    lengths = {shape[:1] for shape in shapes}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "observations must be an array, or a pytree of arrays, with one entry for each step "
            f"along the leading axis, not of shapes {shapes}."
        )
    return tree


def start_particles(key: Key, model: Model, count: int) -> PyTree:
    def start(key: Key) -> PyTree:
        return as_arrays(model._start(key, *model.args), jnp.asarray)

    return jax.vmap(start)(jax.random.split(key, count))


def map_particles(function: Callable, key: Key, states: PyTree) -> PyTree:
    """`function(own_key, state)` for every particle, in bounded memory."""

    def apply(particle: tuple[Array, PyTree]) -> PyTree:
        return function(jax.random.fold_in(key, particle[0]), particle[1])

    return map_in_chunks(apply, (jnp.arange(len(jax.tree.leaves(states)[0])), states))


def propose(key: Key, model: Model, state: PyTree, observation: PyTree) -> tuple[PyTree, Array]:
    outcome = model._step(key, state, observation, *model.args)
    if not (isinstance(outcome, tuple) and len(outcome) == 2):
        raise TypeError(
            f"step must return the pair (next_state, log_weight), not {_described(outcome)}."
        )
    proposed, log_weight = as_arrays(outcome[0], jnp.asarray), outcome[1]
    if jnp.shape(log_weight) != ():
        raise ValueError(
            f"step must return a scalar log-weight, not one of shape {jnp.shape(log_weight)}. "
            "Add up its terms."
        )
    if _described(proposed) != _described(state):
        raise ValueError(
            f"step must return a state like the one from start, {_described(state)}, not "
            f"{_described(proposed)}."
        )
    return proposed, jnp.asarray(log_weight, float_dtype())


def without_nan(log_weights: Array) -> Array:
    return jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)


def _as_data(tree: PyTree) -> PyTree:
    return as_arrays(tree, lambda leaf: namespace(leaf).asarray(leaf))


def _described(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)
