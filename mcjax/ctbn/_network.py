"""Networks, after Nodelman, Shelton and Koller (2002).

Each variable is a Markov jump process whose rates depend on its parents' current states.
Variables jump one at a time, so the graph may have cycles.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from mcjax._core.arrays import Array

_TOLERANCE = 1e-5  # on sums, loose enough for numbers that have been through float32


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """One variable of a `Network`, which checks it.

    Attributes:
        states: The names of its states, usually strings or integers.
        rates: `rates[p1, ..., pk, a, b]` is the rate of jumping from state a to state b while
            the parents are in states p1, ..., pk. Each row sums to zero.
        parents: The names of its parents, in the order of the leading axes of `rates`.
        initial: The probability of each state at time 0, uniform by default.
    """

    states: Sequence[Hashable]
    rates: Any
    parents: Sequence[str] = ()
    initial: Any = None


class Tables(NamedTuple):
    """A network of n variables, of at most V states, as flat arrays.

    Each variable has a *row* for each state of its family, itself and its parents. The size
    is thus the sum of the families' sizes, never that of the joint state space.
    """

    rates: Array  # (rows, V), with zero for staying put
    exit_rates: Array  # (rows,)
    first_rows: Array  # (n,)
    families: Array  # (n, largest family)
    strides: Array  # likewise; zero for padding
    initial: Array  # (n, V)

    def rows(self, state: Array) -> Array:
        """The row in force for each variable, given a joint state (n,)."""
        return self.first_rows + (state[self.families] * self.strides).sum(axis=-1, dtype=np.int32)


class Network:
    """A continuous-time Bayesian network. Its variables are independent at time 0.

    Args:
        variables: A `Variable` for each name. Cycles are allowed.

    Attributes:
        variables: The checked variables, with `rates` and `initial` as NumPy arrays.
        names: Their names, in order.

    Example:
        >>> from mcjax import ctbn
        >>> flip = [[-1.0, 1.0], [2.0, -2.0]]
        >>> follow = [[[-0.1, 0.1], [3.0, -3.0]], [[-3.0, 3.0], [0.1, -0.1]]]
        >>> ctbn.Network({
        ...     "switch": ctbn.Variable(["off", "on"], flip),
        ...     "lamp": ctbn.Variable(["dark", "lit"], follow, parents=["switch"]),
        ... })
        Network of 2 variables
          switch: off, on
          lamp | switch: dark, lit
    """

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        if not isinstance(variables, Mapping):
            raise TypeError(f"variables must be a dict of Variables by name, not {variables!r}.")
        if not variables:
            raise ValueError("variables is empty. A network needs at least one Variable.")
        states = {name: _checked_states(name, v) for name, v in variables.items()}
        self._variables = {name: _checked(name, v, states) for name, v in variables.items()}
        self._positions = {name: i for i, name in enumerate(variables)}
        self.names = tuple(variables)

    @property
    def variables(self) -> Mapping[str, Variable]:
        return MappingProxyType(self._variables)

    def __repr__(self) -> str:
        lines = [f"Network of {len(self.names)} variable{'s' * (len(self.names) > 1)}"]
        for name, variable in self._variables.items():
            given = f" | {_listed(variable.parents)}" if variable.parents else ""
            lines.append(f"  {name}{given}: {_listed(variable.states)}")
        return "\n".join(lines)


def as_network(model: Any) -> Network:
    if not isinstance(model, Network):
        raise TypeError(f"model must be a ctbn.Network, not {type(model).__name__}.")
    return model


def variable_index(model: Network, name: Any, where: str = "") -> int:
    if not isinstance(name, Hashable) or name not in model._positions:
        raise ValueError(f"Unknown variable {name!r}{where}. Use one of: {_listed(model.names)}.")
    return model._positions[name]


def state_index(model: Network, name: str, state: Any, where: str = "") -> int:
    states = model.variables[name].states
    state = state.item() if getattr(state, "shape", None) == () else state
    # A table that mixes words and numbers in one column holds them all as text.
    for known in states, tuple(map(str, states)):
        if isinstance(state, Hashable) and state in set(known):
            return known.index(state)
    raise ValueError(f"{name} has no state {state!r}{where}. Use one of: {list(states)}.")


def sizes(model: Network) -> list[int]:
    return [len(variable.states) for variable in model.variables.values()]


def tabulate(model: Network) -> Tables:
    variables = list(model.variables.values())
    width = max(sizes(model))
    shape = len(variables), 1 + max(len(v.parents) for v in variables)
    families, strides = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    initial, blocks = np.zeros((len(variables), width)), []
    for i, variable in enumerate(variables):
        size, axes = len(variable.states), variable.rates.shape[:-1]
        families[i, : len(axes)] = [*(variable_index(model, p) for p in variable.parents), i]
        strides[i, : len(axes)] = [math.prod(axes[k + 1 :]) for k in range(len(axes))]
        initial[i, :size] = variable.initial
        block = np.maximum(variable.rates, 0.0).reshape(-1, size)
        blocks.append(np.pad(block, ((0, 0), (0, width - size))))
    rates = np.concatenate(blocks)
    first_rows = np.cumsum([0, *map(len, blocks[:-1])], dtype=np.int32)
    return Tables(rates, rates.sum(axis=1), first_rows, families, strides, initial)


def _listed(items: Iterable[Any]) -> str:
    return ", ".join(map(str, items))


def _checked_states(name: str, variable: Any) -> tuple[Hashable, ...]:
    if not isinstance(variable, Variable):
        raise TypeError(f"{name} must be a ctbn.Variable, not {type(variable).__name__}.")
    given: Any = variable.states
    given = given.tolist() if hasattr(given, "tolist") else given
    # A set has no order to match the rates to.
    states = (
        tuple(given) if isinstance(given, Iterable) and not isinstance(given, str | set) else ()
    )
    if not states or not all(isinstance(state, Hashable) for state in states):
        raise ValueError(
            f'The states of {name} must be a list of names, such as ["off", "on"], not {given!r}.'
        )
    if len(set(states)) < len(states):
        raise ValueError(f"The states of {name} must be distinct, not {list(states)}.")
    return states


def _checked(name: str, variable: Variable, states: dict[str, tuple]) -> Variable:
    parents = (variable.parents,) if isinstance(variable.parents, str) else tuple(variable.parents)
    for parent in parents:
        if parent not in states:
            raise ValueError(
                f"{name} has the unknown parent {parent!r}. Use one of: {_listed(states)}."
            )
    if name in parents or len(set(parents)) < len(parents):
        raise ValueError(
            f"The parents of {name} must be distinct and not include {name}, not {list(parents)}."
        )
    rates = _checked_rates(name, variable.rates, parents, states)
    initial = _checked_initial(name, variable.initial, len(states[name]))
    rates.flags.writeable = initial.flags.writeable = False
    return Variable(states[name], rates, parents, initial)


def _as_numbers(what: str, given: Any) -> np.ndarray:
    try:
        return np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} must be a rectangular array of concrete numbers, not {given!r}."
        ) from error


def _checked_rates(name: str, given: Any, parents: tuple, states: dict[str, tuple]) -> np.ndarray:
    rates = _as_numbers(f"rates of {name}", given)
    shape = tuple(len(states[member]) for member in (*parents, name, name))
    if rates.shape != shape:
        raise ValueError(
            f"The rates of {name} must have shape {shape}, indexed as "
            f"[{_listed((*parents, 'from', 'to'))}], not {rates.shape}."
        )
    diagonal = np.eye(shape[-1], dtype=bool)
    jumps = np.where(diagonal, 0.0, rates)

    def refuse(bad_rows: Array, requirement: str) -> None:
        for *context, start in np.argwhere(bad_rows)[:1]:
            given = [f"{p} = {states[p][k]!r}" for p, k in zip(parents, context, strict=True)]
            raise ValueError(
                f"The rates of {name} from state {states[name][start]!r}"
                f"{f' when {_listed(given)}' if given else ''} must {requirement}, "
                f"not {rates[(*context, start)].tolist()}."
            )

    refuse(~np.isfinite(rates).all(axis=-1), "be finite")
    refuse((jumps < 0).any(axis=-1), "be non-negative off the diagonal")
    exits = jumps.sum(axis=-1)
    refuse(
        np.abs(rates.sum(axis=-1)) > _TOLERANCE * exits,
        "sum to zero, the diagonal entry being minus the sum of the others",
    )
    return jumps - diagonal * exits[..., None]


def _checked_initial(name: str, given: Any, size: int) -> np.ndarray:
    if given is None:
        return np.full(size, 1 / size)
    initial = _as_numbers(f"initial probabilities of {name}", given)
    if initial.shape != (size,) or (initial < 0).any() or not abs(initial.sum() - 1) < _TOLERANCE:
        raise ValueError(
            f"The initial probabilities of {name} must be {size} non-negative numbers that sum "
            f"to 1, not {initial.tolist()}."
        )
    return initial / initial.sum()
