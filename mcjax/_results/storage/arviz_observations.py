"""The groups of an export that have an entry for each observation."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.tables import read_array
from mcjax._core.target import as_target
from mcjax._core.validation import check_fits_in_memory, explaining_trace_errors
from mcjax._engine.arrays import PyTree, float_dtype
from mcjax._engine.chunks import map_once
from mcjax._engine.staging import shapes_of
from mcjax._results.observations import Observing, Terms, require_draws_of, stage_terms

_DEFAULT_NAME = "y"


class Observations(NamedTuple):
    """The arguments of `to_arviz`."""

    target: Any
    log_likelihood: Any
    observed_data: Any
    predictive: Any


def observation_groups(
    samples: Any, sources: np.ndarray, given: Observations
) -> tuple[dict[str, dict[str, np.ndarray]], PyTree]:
    """The arrays of each group, by name, and any draws from the prior.

    `sources` (chain, draw) index the exported draws.
    """
    target, log_likelihood, observed_data, predictive = given
    counts = prior = None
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
    name = _sole_name(observed)
    drawn = jax.tree.map(lambda x: np.asarray(x)[sources.ravel()], samples.draws)
    if callable(predictive):
        groups["posterior_predictive"] = _predictions(predictive, drawn, sources, target, name)
    elif predictive not in (None, False):
        raise TypeError(
            f"predictive must be a function of (key, params, *args), not {predictive!r}."
        )
    elif predictive is None and isinstance(target, Observing) and given.log_likelihood is None:
        rng = np.random.default_rng(0)  # the same result always gives the same file
        prior = target._prior(rng)
        pairs = ("posterior", drawn, sources.shape), ("prior", prior, (1, -1))
        for group, draws, shape in pairs:
            with np.errstate(over="ignore"):
                responses = target._simulated(rng, draws).astype(float_dtype())
            groups[f"{group}_predictive"] = {name: responses.reshape(*shape, responses.shape[1])}
    return {group: arrays for group, arrays in groups.items() if arrays}, prior


def _predictions(
    simulate: Any, draws: PyTree, sources: np.ndarray, target: Any, name: str
) -> dict[str, np.ndarray]:
    keys, args = jax.random.split(jax.random.key(0), sources.size), getattr(target, "args", ())
    with explaining_trace_errors("predictive"):
        found = map_once(lambda pair: simulate(*pair, *args), (keys, draws))
    arrays = {own: np.asarray(x) for own, x in _by_name(found, name).items()}
    return {own: x.reshape(*sources.shape, *x.shape[1:]) for own, x in arrays.items()}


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
    blocks = [block.T.astype(float_dtype()) for block in Terms.of(terms, data).blocks(draws)]
    return np.hstack(blocks).reshape(shape)
