"""A variable's rates and initial probabilities: from what the user gave to checked arrays.

Either may be traced, and may have a leading axis of records. Only `likelihood` takes those.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax._core.tables import NotNumericError, read_array
from mcjax._engine.arrays import Array, float_dtype, is_traced, matmul, namespace
from mcjax.ctbn._model.labels import Axis, find_state, without_labels

SUM_TOLERANCE = 1e-5  # loose enough for numbers that have been through float32


class Transitions(dict[tuple[Hashable, Hashable], Any]):
    """The rate of each allowed jump. It becomes a matrix once the parents' states are known."""


def checked_rates(given: Any, parents: Sequence[Axis], own: Axis) -> Array:
    """Rates ([records,] *parents, from, to), whose rows sum to zero unless they are traced."""
    what, axes = f"rates of {own.variable}", (*parents, own, own)
    if isinstance(given, Transitions):
        rates = _matrix_of(given, parents, own)
    else:
        rates = _as_numbers(what, without_labels(what, given, axes))
    shape = tuple(len(axis.states) for axis in axes)
    if shape not in (rates.shape, rates.shape[1:]):
        order = ", ".join([*(str(parent.variable) for parent in parents), "from", "to"])
        raise ValueError(
            f"The {what} must have shape {shape}, indexed as [{order}], not {rates.shape}."
        )
    if not isinstance(rates, np.ndarray):
        return rates
    diagonal = np.eye(shape[-1], dtype=bool)
    jumps = np.where(diagonal, 0.0, rates)

    def refuse(bad_rows: np.ndarray | np.bool_, requirement: str) -> None:
        for *context, start in np.argwhere(bad_rows)[:1]:
            records, states = np.split(context, [rates.ndim - len(shape)])
            pairs = zip(parents, states, strict=True)
            when = ", ".join(f"{p.variable} = {p.states[k]!r}" for p, k in pairs)
            raise ValueError(
                f"The {what} from state {own.states[start]!r}{f' when {when}' * bool(when)}"
                f"{''.join(f' in record {r}' for r in records)} must {requirement}, "
                f"not {rates[(*context, start)].tolist()}."
            )

    refuse(~np.isfinite(rates).all(axis=-1), "be finite")
    refuse((jumps < 0).any(axis=-1), "be non-negative off the diagonal")
    exits = jumps.sum(axis=-1)
    refuse(
        np.abs(rates.sum(axis=-1)) > SUM_TOLERANCE * exits,
        "sum to zero, the diagonal entry being minus the sum of the others",
    )
    return _frozen(jumps - diagonal * exits[..., None])


def checked_initial(given: Any, own: Axis) -> Array:
    """Probabilities ([records,] states)."""
    what, size = f"initial probabilities of {own.variable}", len(own.states)
    if given is None:
        return _frozen(np.full(size, 1 / size))
    initial = _as_numbers(what, without_labels(what, given, [own]))
    has_shape = (size,) in (initial.shape, initial.shape[1:])
    if has_shape and not isinstance(initial, np.ndarray):
        return initial
    if not (has_shape and is_distribution(initial).all()):
        shown = initial.tolist() if isinstance(initial, np.ndarray) else f"of shape {initial.shape}"
        raise ValueError(
            f"The {what} must be {size} non-negative numbers that sum to 1, not {shown}."
        )
    return _frozen(np.divide(initial, initial.sum(axis=-1, keepdims=True)))


def is_distribution(initial: Array) -> Array:
    return (initial >= 0).all(axis=-1) & (abs(initial.sum(axis=-1) - 1) < SUM_TOLERANCE)


def _matrix_of(transitions: Transitions, parents: Sequence[Axis], own: Axis) -> Array:
    size, contexts = len(own.states), tuple(len(parent.states) for parent in parents)
    effects, values = np.zeros((len(transitions), size, size)), []
    for effect, (pair, given) in zip(effects, transitions.items(), strict=True):
        found = [find_state(own.states, end) for end in pair] if isinstance(pair, tuple) else []
        ends = [end for end in found if end is not None]
        if len(found) != 2 or len(set(ends)) != 2:
            raise ValueError(
                f"A transition of {own.variable} must be a pair (from, to) of different states "
                f"out of {list(own.states)}, not {pair!r}."
            )
        effect[ends[0], ends] = -1, 1
        what = f"rate of {own.variable} from {pair[0]!r} to {pair[1]!r}"
        value = _as_numbers(what, without_labels(what, given, parents))
        # A vector is never spread over several parents, or over records and parents: which?
        tail = value.shape[1:] if value.ndim > len(contexts) else value.shape
        fits = len(tail) == len(contexts) and all(
            a in (1, b) for a, b in zip(tail, contexts, strict=True)
        )
        if value.ndim and not fits:
            raise ValueError(
                f"The {what} must be a number or have shape {contexts}, with an axis for each "
                f"parent, after any axis of records, not shape {value.shape}."
            )
        if isinstance(value, np.ndarray) and not (np.isfinite(value) & (value >= 0)).all():
            raise ValueError(f"The {what} must be finite and non-negative, not {value.tolist()}.")
        values.append(value)
    records = {len(value) for value in values if value.ndim > len(contexts)}
    if len(records) > 1:
        raise ValueError(
            f"The rates of {own.variable} must be for one number of records, not {sorted(records)}."
        )
    xp, shape = namespace(values), (*records, *contexts)
    if not values:
        return np.zeros((*shape, size, size))
    stacked = xp.stack([xp.broadcast_to(value, shape) for value in values], axis=-1)
    return matmul(stacked, effects.reshape(len(values), -1)).reshape(*shape, size, size)


def _as_numbers(what: str, given: Any) -> Array:
    try:
        if is_traced(given):
            return jnp.asarray(given, float_dtype())
        return np.array(read_array(f"The {what}", given), dtype=np.float64)
    except NotNumericError:
        raise
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} must be a rectangular array of numbers, not {given!r}."
        ) from error


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
