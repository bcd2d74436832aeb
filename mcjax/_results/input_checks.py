"""What a result must say about its inputs: data that float32 rounded, and discrete proposals."""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density, log_density_at
from mcjax._core.precision import guess_remainder
from mcjax._core.space import as_columns
from mcjax._core.widening import in_float64
from mcjax._distributions.joint import Joint
from mcjax._distributions.supports import discrete_names
from mcjax._engine.arrays import (
    Array,
    PyTree,
    epsilon,
    float_dtype,
    to_device,
    to_host,
    under_trace,
)
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.records import replace
from mcjax._engine.staging import compiled
from mcjax._results import resampling
from mcjax._results.pareto import usable_weights
from mcjax._results.policy import ROUNDING_LIMIT
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, literal, note, problem

_NUM_COMPARED = 32  # draws; the error is wanted only to within a factor of 1.5
_NUM_FOR_SPREAD = 256
_REMEDY = (
    "Subtract an origin from such data in NumPy first, as in t - t[0], or set "
    'jax.config.update("jax_enable_x64", True) before making them.'
)


def with_input_checks(samples: Samples, target: Density) -> Samples:
    """The result with `input_checks` in its verdict, and any model's fingerprint and review."""
    origin = samples._origin
    if target.has_fingerprint:
        responses, reading = target.data[-2:]
        origin = replace(origin, responses=responses, reading=reading)
    reviewed = target.review(target.data, samples.draws, samples.weights) if target.review else ()
    checks = input_checks(target, samples.draws, samples.log_weights)
    evidence = samples.log_evidence
    return replace(
        samples,
        checks=(*checks, *samples.checks, *reviewed),
        log_evidence=replace(evidence, checks=(*checks, *evidence.checks)),
        _origin=replace(origin, checks=(*checks, *origin.checks)),
    )


def input_checks(target: Density, draws: PyTree, log_weights: Array) -> tuple[Check, ...]:
    """Whether rounding the data to float32 has changed the density where the draws are.

    Nothing is evaluated unless some data are at risk. Then a few of the draws, which are in the
    natural space, are scored again in float64 with the data as they came. Where that cannot be
    done, as under a trace, only data whose values have merged are reported.
    """
    if float_dtype() == np.float64:
        return ()
    severe = list(target.risk.severe)
    if not under_trace(draws, log_weights):
        remainders, guessed = _remainders(target)
        if not (suspects := [*target.risk.at_risk, *guessed]):
            return ()
        if (error := _error_at(target, draws, log_weights, remainders)) is not None:
            text = (
                f"float32 is too coarse for {_listed(suspects)}, whose values are large "
                "and close together: rounding them moves the log-density by about {error:.2g} "
                f"nats. {_REMEDY}"
            )
            return (problem(np.bool_(not error < ROUNDING_LIMIT), text, error=np.float32(error)),)
        severe += guessed
    if not severe:
        return ()
    text = f"float32 is too coarse to tell the values of {_listed(severe)} apart. {_REMEDY}"
    return (problem(np.True_, text),)


def rounding_of_draws(draws: PyTree) -> jax.Array:
    """The error in a log-density, in nats, from storing draws that lie far from zero.

    An entry that never varies may be fixed on purpose, so its spread is taken to be one.
    """
    floats = [a[:_NUM_FOR_SPREAD] for a in jax.tree.leaves(draws) if a.dtype.kind == "f"]
    columns = jnp.asarray(as_columns(floats)) if floats else jnp.zeros((1, 1))
    spread = abs(columns - columns[:1]).mean(axis=0)
    in_spreads = abs(columns).min(axis=0) / jnp.where(spread > 0, spread, 1.0)
    return epsilon() / 4 * jnp.nan_to_num(in_spreads).max(initial=0.0)


def discrete_proposal_notes(proposal: Joint) -> tuple[Check, ...]:
    """A target does not say whether it is a density or a mass function: its proposal decides."""
    if not (names := discrete_names(proposal)):
        return ()
    text = (
        f"The proposal draws whole numbers for {_listed(names)}, so the target is read as a mass "
        "function there, and the evidence is a sum. For a density, use a continuous proposal."
    )
    return (note(np.True_, text),)


def _remainders(target: Density) -> tuple[dict[int, Array], list[str]]:
    """By place among the target's leaves; and the names of the data for which they are guesses."""
    start = len(jax.tree.leaves(target.init))
    remainders = {start + i: target.data[i + 1] for i in target.risk.followed_by_remainder}
    known = {*remainders, *(place + 1 for place in remainders)}
    leaves, guessed = jax.tree.leaves(target), []
    closed_over = range(len(leaves) - len(jax.tree.leaves(target.function)), len(leaves) - 1)
    names = dict(enumerate(target.data_names, start))
    names |= dict.fromkeys(closed_over, "an array that the log-density reads")
    for place, name in names.items():
        if place not in known and (guess := guess_remainder(leaves[place])) is not None:
            remainders[place] = guess
            guessed.append(name)
    return remainders, guessed


@np.errstate(all="ignore")
def _error_at(
    target: Density, draws: PyTree, log_weights: Array, remainders: dict[int, Array]
) -> float | None:
    """The root-mean-square error of the log-density, in nats; `None` if it cannot be measured."""
    weights = np.asarray(usable_weights(to_host(log_weights)))
    if target.stochastic or not weights.any():
        return None
    chosen = resampling.systematic(np.random.default_rng(0), weights, _NUM_COMPARED)
    points = jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], draws)
    points = to_device(points)  # so that both precisions see the same rounded draws
    if (exact := in_float64(log_density_at, target, points, remainders)) is None:
        return None
    errors = np.asarray(_log_densities(target, points)) - exact
    return float(np.sqrt(np.mean(np.where(np.isnan(errors), np.inf, errors) ** 2)))


@compiled()
def _log_densities(target: Density, points: PyTree) -> jax.Array:
    return map_in_chunks(lambda x: log_density_at(target, x), points)


def _listed(names: list[str]) -> str:
    return literal(" and ".join(dict.fromkeys(names)))
