"""Responses drawn from a regression, before its fit or after it."""

from typing import Any

import numpy as np

from mcjax._core.randomness import host_generator
from mcjax._core.target import Target
from mcjax._core.validation import as_count, as_key, check_fits_in_memory
from mcjax._engine.arrays import Array, Key, to_device
from mcjax._engine.entry import entry_point
from mcjax._results import resampling
from mcjax._results.samples import Samples
from mcjax._results.verdict import announce
from mcjax.glm._after.fitted import Drawn, require_fit
from mcjax.glm._formula.factors.labels import as_numbers
from mcjax.glm._model.density import as_leaves
from mcjax.glm._model.prior_draws import prior_draws
from mcjax.glm._model.regression import Needs, as_regression


@entry_point
def simulate(
    key: Key,
    model: Target,
    posterior: Samples | None = None,
    data: Any = None,
    *,
    num_draws: int = 1000,
    groups: str = "own",
) -> Array:
    """Responses of shape (num_draws, rows), each set from one draw of the parameters.

    They keep within any truncation, and are not censored. A level is given as its label if all the
    labels are numbers, and otherwise as its place among the model's levels, from 0.

    Args:
        key: A random key.
        model: A regression from this module.
        posterior: Its `Samples`. With none, the parameters come from the prior.
        data: The rows, with any trials or standard errors; by default those of the fit.
        num_draws: How many sets of responses.
        groups: "own" and "zero" are as in `fitted`. With "average", every row is of a new group.

    Example:
        >>> import jax, mcjax
        >>> table = {"y": [1, 0, 4], "x": [1, 2, 3]}
        >>> model = mcjax.glm.regression("y ~ x", table, family="poisson")
        >>> mcjax.glm.simulate(jax.random.key(0), model, num_draws=200).shape
        (200, 3)
    """
    own = drawn(key, model, posterior, as_count("num_draws", num_draws))
    rows = own.read("data", data, Needs(known=True, truncation=True, groups=groups))[0]
    request = f"Simulating {len(rows):,} rows {own.num_draws:,} times"
    check_fits_in_memory(request, 3 * own.num_draws * len(rows), "fewer draws", on_host=True)
    responses = own.responses(own.with_fresh_effects(rows, groups))
    if (numbers := as_numbers(own.model._levels or ["none"])) is not None:
        responses = numbers[responses.astype(int)]
    return to_device(responses)


def drawn(key: Key, model: Any, posterior: Any, count: int) -> Drawn:
    """Equally weighted draws of the posterior or, with none, of the prior."""
    rng = host_generator(as_key(key))
    if posterior is None:
        model = as_regression(model)
        return Drawn(model, prior_draws(model._data, model.init, rng, count), rng)
    model, weights = require_fit(model, posterior), np.asarray(announce(posterior).weights, float)
    chosen = rng.permutation(np.asarray(resampling.systematic(rng, weights / weights.sum(), count)))
    draws = {leaf: np.asarray(x)[chosen] for leaf, x in as_leaves(posterior.draws).items()}
    return Drawn(model, draws, rng)
