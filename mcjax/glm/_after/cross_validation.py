"""How well a regression fits, and predicts, each of its own rows."""

from typing import Any

import numpy as np

from mcjax._assess.loo import MAX_REFITS, cross_validate
from mcjax._assess.scores import LeaveOneOut
from mcjax._core.target import Target
from mcjax._core.validation import as_count, as_key, check_fits_in_memory, refuse_trace
from mcjax._engine.arrays import Array, Key, to_device
from mcjax._engine.entry import entry_point
from mcjax._results.samples import Samples
from mcjax.glm._after.by_groups import ByGroups
from mcjax.glm._after.fitted import Fitted, read_groups, require_fit


def log_likelihood(model: Target, posterior: Samples) -> Array:
    """The log-likelihood of each row at each draw, of shape (draws, rows).

    The draws are weighted: average over them with `posterior.weights`. A row with a frequency
    weight gives the term of one of its observations.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> model = mcjax.glm.logistic_regression(hours, [0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
        >>> posterior = mcjax.infer(jax.random.key(0), model)
        >>> (posterior.weights @ mcjax.glm.log_likelihood(model, posterior)).shape
        (10,)
    """
    refuse_trace("log_likelihood", "posterior.expect", model, posterior)
    fitted = Fitted(model, posterior)
    draws, count = fitted.num_draws, len(fitted.rows)
    request = f"The log-likelihood of {count:,} rows at {draws:,} draws"
    check_fits_in_memory(request, 3 * draws * count, "glm.loo, which works in chunks")
    table = np.empty((draws, count))
    with np.errstate(all="ignore"):
        for rows in fitted.chunks(count):
            table[:, rows] = fitted.log_likelihood(rows)
    return to_device(table)


@entry_point
def loo(
    model: Target,
    posterior: Samples,
    *,
    by: Any = None,
    key: Key | None = None,
    max_refits: int = MAX_REFITS,
    progress: bool | None = None,
) -> LeaveOneOut:
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling.

    Unlike the evidence, it is hardly affected by the width of a vague prior.

    Args:
        model: A regression from this module.
        posterior: Its `Samples`.
        by: A column of the formula, or a label for each row, to leave out one whole group at a
            time. That scores predictions for new groups.
        key: A random key. With one, rows that are too influential are repaired as by `mcjax.loo`.
        max_refits: As in `mcjax.loo`.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Example:
        >>> import jax, mcjax
        >>> hours = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
        >>> model = mcjax.glm.logistic_regression(hours, [0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
        >>> round(float(mcjax.glm.loo(model, mcjax.infer(jax.random.key(0), model)).elpd))
        -6
    """
    refuse_trace("loo", "mcjax.psis", model, posterior)
    own, max_refits = require_fit(model, posterior), as_count("max_refits", max_refits, minimum=0)
    groups = None if by is None else ByGroups(own, *read_groups(own, by))
    key = None if key is None else as_key(key)
    return cross_validate(key, own, posterior, groups, by is None, max_refits, progress)
