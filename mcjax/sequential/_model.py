"""A user's sequential proposal, and the checks on what it returns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.space import as_arrays
from mcjax._core.tables import read_array, require_aligned
from mcjax._engine.arrays import Array, Key, PyTree, float_dtype
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.records import initialize, record, replace
from mcjax._engine.staging import Staged, UserCode, example_key, stage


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
    _start: UserCode | Staged
    _step: UserCode | Staged

    def __init__(self, start: Callable, step: Callable, *, args: tuple = ()) -> None:
        for name, function in ("start", start), ("step", step):
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(x,).")
        args = tuple(_as_data(f"args[{i}]", arg) for i, arg in enumerate(args))
        initialize(self, args=args, _start=UserCode(start), _step=UserCode(step))


def as_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a sequential.Model, not {type(model).__name__}.")
    return model


def stage_start(model: Model) -> Staged:
    def start(key: Key, args: tuple) -> PyTree:
        return as_arrays(model._start(key, *args), jnp.asarray)

    return stage(start, example_key(), model.args)


def stage_model(model: Model, observations: PyTree) -> Model:
    """The model as its functions compute now, for steps through such observations."""
    first = stage_start(model)
    examples = example_key(), first.results, one_observation(observations), model.args
    step = stage(functools.partial(_checked_step, model._step), *examples)
    return replace(model, _start=first, _step=step)


def one_observation(observations: PyTree) -> PyTree:
    """The shapes and types of an entry."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), observations)


def as_observations(observations: Any) -> PyTree:
    named = jax.tree.leaves_with_path(observations)
    if isinstance(observations, dict | tuple):
        require_aligned({f"observations{jax.tree_util.keystr(path)}": leaf for path, leaf in named})
    tree = _as_data("observations", observations, masked_as_nan=True)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
    lengths = {shape[:1] for shape in shapes}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "observations must be an array, or a pytree of arrays, with one entry for each step "
            f"along the leading axis, not of shapes {shapes}."
        )
    return tree


def start_particles(key: Key, model: Model, count: int) -> PyTree:
    return jax.vmap(model._start, (0, None))(jax.random.split(key, count), model.args)


def map_particles(function: Callable, key: Key, states: PyTree) -> PyTree:
    """`function(own_key, state)` for every particle, in bounded memory."""

    def apply(particle: tuple[Array, PyTree]) -> PyTree:
        return function(jax.random.fold_in(key, particle[0]), particle[1])

    return map_in_chunks(apply, (jnp.arange(len(jax.tree.leaves(states)[0])), states))


def propose(key: Key, model: Model, state: PyTree, observation: PyTree) -> tuple[PyTree, Array]:
    """A next state and its log-weight, from a staged model."""
    return model._step(key, state, observation, model.args)


def _checked_step(
    step: Callable, key: Key, state: PyTree, observation: PyTree, args: tuple
) -> tuple[PyTree, Array]:
    outcome = step(key, state, observation, *args)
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


def _as_data(name: str, tree: PyTree, masked_as_nan: bool = False) -> PyTree:
    def read(leaf: Any) -> Array:
        if isinstance(leaf, jax.Array):
            return leaf
        array = read_array(name, leaf, masked_as_nan=masked_as_nan)
        # Without x64, JAX would wrap a large integer round in silence.
        held = jax.dtypes.canonicalize_dtype(array.dtype)
        wraps = array.dtype.kind in "iu" and (array.astype(held) != array).any()
        return array.astype(np.float64) if wraps else array

    return as_arrays(tree, read)


def _described(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)
