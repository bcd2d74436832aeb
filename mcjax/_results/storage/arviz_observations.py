"""The groups `log_likelihood` and `observed_data`, which `arviz.loo` and `arviz.compare` read."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mcjax._core.tables import read_array
from mcjax._core.target import as_target
from mcjax._core.validation import check_fits_in_memory
from mcjax._engine.arrays import float_dtype
from mcjax._engine.staging import shapes_of
from mcjax._results.observations import Observing, require_draws_of, stage_terms, term_blocks

_DEFAULT_NAME = "y"


def observation_groups(
    samples: Any, sources: np.ndarray, target: Any, log_likelihood: Any, observed_data: Any
) -> dict[str, dict[str, np.ndarray]]:
    """The arrays of each group, by name. `sources` (chain, draw) index the exported draws."""
    counts = None
    if target is not None:
        require_draws_of(as_target(target), samples, ("target", "samples"))
    if isinstance(target, Observing) and log_likelihood is None:
        log_likelihood, counts = target._pointwise, target._counts()
        if observed_data is None:
            observed_data = target._observed()
    observed = {
        name: np.array(read_array(f"observed_data[{name!r}]", values, masked_as_nan=True))
        for name, values in _by_name(observed_data, _sole_name(log_likelihood)).items()
    }
    terms = {
        name: _terms(samples, sources, target, given)
        for name, given in _by_name(log_likelihood, _sole_name(observed)).items()
    }
    for name in terms.keys() & observed.keys():
        if terms[name].shape[2:] != observed[name].shape[: terms[name].ndim - 2]:
            raise ValueError(
                f"log_likelihood has terms of shape {terms[name].shape[2:]} for {name!r}, but "
                f"observed_data has shape {observed[name].shape}."
            )
    groups = {"log_likelihood": terms, "observed_data": observed}
    if counts is not None:  # ArviZ knows no frequency weights
        request = f"The log-likelihood of {counts.sum():,.0f} observations"
        check_fits_in_memory(request, sources.size * int(counts.sum()), "mcjax.loo")
        groups = {
            group: {name: np.repeat(a, counts.astype(int), axis=-1) for name, a in arrays.items()}
            for group, arrays in groups.items()
        }
    return {group: arrays for group, arrays in groups.items() if arrays}


def _sole_name(given: Any) -> str:
    return (
        str(next(iter(given))) if isinstance(given, Mapping) and len(given) == 1 else _DEFAULT_NAME
    )


def _by_name(given: Any, default: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return {str(name): value for name, value in given.items()}
    return {} if given is None else {default: given}


def _terms(samples: Any, sources: np.ndarray, target: Any, given: Any) -> np.ndarray:
    """(chain, draw, ...), from a function or from its values at the weighted draws."""
    if not callable(given):
        table = read_array("log_likelihood", given)
        if table.ndim < 2 or len(table) != samples.weights.size:
            raise ValueError(
                "log_likelihood must be a function, or have the shape (draws, observations) with "
                f"{samples.weights.size:,} draws, not {table.shape}."
            )
        return table[sources]
    draws = jax.tree.map(lambda leaf: np.asarray(leaf)[sources.ravel()], samples.draws)
    terms = stage_terms(given, shapes_of(jax.tree.map(lambda leaf: leaf[0], draws)), target)
    shape = (*sources.shape, *terms.results.shape)
    check_fits_in_memory(f"A log-likelihood of shape {shape}", 2 * math.prod(shape), "mcjax.loo")
    data = [] if target is None else jax.tree.leaves(target._args)
    blocks = [block.T.astype(float_dtype()) for block in term_blocks(terms, data, draws)]
    return np.hstack(blocks).reshape(shape)
