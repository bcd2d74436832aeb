"""Draws from a regression's prior, on the host."""

import numpy as np

from mcjax._engine.arrays import Array, PyTree, to_host
from mcjax.glm._model.density import Data, as_leaves
from mcjax.glm._priors import OnCutpoints, OnEntry


def prior_draws(data: Data, like: PyTree, rng: np.random.Generator, count: int) -> dict[str, Array]:
    """Each leaf of `like`, with a leading axis."""
    data, shapes = to_host(data), {leaf: x.shape for leaf, x in as_leaves(like).items()}
    draws = {leaf: np.zeros((count, *shape)) for leaf, shape in shapes.items()}
    # The defaults come first, then those that replace a slope, and last those of an intercept.
    for prior in sorted(data.priors, key=_turn):
        prior.draw_into(draws, rng)
    for term in data.rows.terms:
        draws |= term.from_prior(draws, rng)
    return dict(draws)


def _turn(prior: object) -> int:
    if isinstance(prior, OnCutpoints):
        return 3
    if not isinstance(prior, OnEntry):
        return 0
    return 2 if prior.entry == 0 else 1
