"""The learned step of a user's model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, Key, PyTree, float_dtype, is_traced, matmul
from mcjax._engine.records import record
from mcjax._engine.staging import Staged, UserCode, stage
from mcjax._rejection.learning import Rule, choose, reject
from mcjax.sequential._model import Model, one_observation, propose, stage_start, without_nan


@record
class Acceptor:
    """A learned guide for `importance_sample`, made by `learn_acceptor`.

    Whatever its coefficients are, the estimate of the evidence stays unbiased.

    Attributes:
        coefficients: One for each feature.
        intercept: The constant of the logistic regression.
    """

    coefficients: Array
    intercept: Array
    _rule: Rule
    _features: UserCode | Staged

    @property
    def has_learned_terms(self) -> bool:
        """Whether the features helped on held-out particles. If not, the coefficients are zero."""
        return bool(np.any(self.coefficients))

    def __repr__(self) -> str:
        title = f"Acceptor, method={self._rule.method!r}"
        if is_traced(self) or self.has_learned_terms:
            return f"{title}: learned terms kept, with coefficients {self.coefficients}"
        return f"{title}: no learned terms, since they did not help on held-out particles"


def as_acceptor(acceptor: Any) -> Acceptor:
    if not isinstance(acceptor, Acceptor):
        raise TypeError(
            f"acceptor must come from sequential.learn_acceptor, not {type(acceptor).__name__}."
        )
    return acceptor


def stage_features(features: Callable[..., PyTree], model: Model, observations: PyTree) -> Staged:
    """From a state, a proposed one, an observation and args to one vector."""

    def vector(state: PyTree, proposed: PyTree, observation: PyTree, args: tuple) -> Array:
        leaves = jax.tree.leaves(features(state, proposed, observation, *args))
        joined = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaf) for leaf in leaves)])
        return joined.astype(float_dtype())

    state = stage_start(model).results
    return stage(vector, state, state, one_observation(observations), model.args)


def draw_candidates(
    key: Key,
    model: Model,
    features: Callable[..., Array],
    state: PyTree,
    observation: PyTree,
    count: int,
) -> tuple[PyTree, Array, Array]:
    """Proposed next states, their log-weights and their features."""

    def draw(key: Key) -> tuple[PyTree, Array, Array]:
        proposed, log_weight = propose(key, model, state, observation)
        return proposed, log_weight, features(state, proposed, observation, model.args)

    return jax.vmap(draw)(jax.random.split(key, count))


def learned_step(
    key: Key, model: Model, acceptor: Acceptor, state: PyTree, observation: PyTree
) -> tuple[PyTree, Array]:
    rule, (draw_key, decision_key) = acceptor._rule, jax.random.split(key)
    states, log_weights, features = draw_candidates(
        draw_key, model, acceptor._features, state, observation, rule.num_draws
    )
    if features.shape[1:] != jnp.shape(acceptor.coefficients):
        raise ValueError(
            f"acceptor was learned with {jnp.size(acceptor.coefficients)} features, but this model "
            f"and these observations give {features.shape[1]}. Call learn_acceptor on them."
        )
    logits = matmul(features, acceptor.coefficients) + acceptor.intercept
    masses = jnp.full(rule.num_candidates, 1 / rule.num_candidates)
    if rule.method == "choose":
        # A step's own weight is known, so the regression has only to foresee the later ones.
        logits = logits + without_nan(log_weights)
        index, correction = choose(jax.random.uniform(decision_key), masses, logits)
    else:
        u = jax.random.uniform(decision_key, (rule.num_candidates + 1,))
        index, correction = reject(u, masses, logits, rule.alpha)
    return jax.tree.map(lambda leaf: leaf[index], states), log_weights[index] + correction
