"""Networks, after Nodelman, Shelton and Koller (2002).

Each variable is a Markov jump process whose rates depend on its parents' current states.
Variables jump one at a time, so the graph may have cycles.
"""

import dataclasses
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from mcjax._engine.arrays import Array, is_traced
from mcjax.ctbn._model.labels import Axis, find_state
from mcjax.ctbn._model.rates import Transitions, checked_initial, checked_rates

LONGEST_WRITTEN_SUM = 8  # states; up to here, a CPU is faster with a sum that is written out

Structure: TypeAlias = tuple[tuple[str, Sequence[Hashable], Sequence[str]], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """One variable of a `Network`, which checks it.

    Frames, series and dicts are matched to the states by their labels. For `likelihood`, `rates`
    and `initial` may be traced, and may have a leading axis of records.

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

    @classmethod
    def from_transitions(
        cls,
        states: Sequence[Hashable],
        transitions: Mapping[tuple[Hashable, Hashable], Any],
        parents: Sequence[str] = (),
        initial: Any = None,
    ) -> "Variable":
        """A variable that can make only the jumps listed. Its `Network` fills in the matrix.

        Args:
            states: The names of its states.
            transitions: The rate for each pair (from, to): a number, or an array with an axis
                for each parent, or a dict by the parent's states. Arrays may have a leading
                axis of records too.
            parents: The names of its parents.
            initial: The probability of each state at time 0, uniform by default.

        Example:
            >>> from mcjax import ctbn
            >>> jumps = {("well", "ill"): 0.2, ("ill", "well"): 1.0, ("ill", "dead"): 0.5}
            >>> health = ctbn.Variable.from_transitions(["well", "ill", "dead"], jumps)
            >>> ctbn.Network({"health": health}).variables["health"].rates
            array([[-0.2,  0.2,  0. ],
                   [ 1. , -1.5,  0.5],
                   [ 0. ,  0. ,  0. ]])
        """
        if not isinstance(transitions, Mapping):
            raise TypeError(
                f"transitions must be a dict of rates by (from, to), not {transitions!r}."
            )
        return cls(states, Transitions(transitions), parents, initial)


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

    It is a pytree, whose leaves are the rates and the initial probabilities.

    Args:
        variables: A `Variable` for each name. Cycles are allowed.

    Attributes:
        variables: The checked variables, with `rates` and `initial` as arrays.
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

    _is_checked = True

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        if not isinstance(variables, Mapping):
            raise TypeError(f"variables must be a dict of Variables by name, not {variables!r}.")
        if not variables:
            raise ValueError("variables is empty. A network needs at least one Variable.")
        states = {name: _checked_states(name, v) for name, v in variables.items()}
        self._fill({name: _checked(name, v, states) for name, v in variables.items()})

    def _fill(self, variables: dict[str, Variable]) -> None:
        self._variables = variables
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


def as_any_network(model: Any, name: str = "model") -> Network:
    """A checked network, whose numbers may be traced, or be given for each of many records."""
    if not isinstance(model, Network):
        raise TypeError(f"{name} must be a ctbn.Network, not {type(model).__name__}.")
    return model if model._is_checked else Network(model.variables)


def as_network(model: Any) -> Network:
    """A checked network with one set of known rates."""
    model = as_any_network(model)
    if is_traced(model):
        raise TypeError(
            "The network's rates are traced, which only ctbn.likelihood allows. Call this "
            "outside jit, vmap and grad."
        )
    for name, count in record_axes(model).items():
        raise ValueError(
            f"The rates or initial probabilities of {name} have an extra leading axis, of length "
            f"{count}. If it is for a parent, name that in parents. Only ctbn.likelihood takes an "
            "axis of records."
        )
    return model


def record_axes(model: Network) -> dict[str, int]:
    """The length of each leading axis of records, for the variables that have one."""
    found = {}
    for name, v in model.variables.items():
        lengths = {*v.rates.shape[: -2 - len(v.parents)], *v.initial.shape[:-1]}
        if len(lengths) > 1:
            raise ValueError(
                f"The rates and initial probabilities of {name} must be for one number of "
                f"records, not {sorted(lengths)}."
            )
        if lengths:
            found[name] = lengths.pop()
    return found


def structure(model: Network) -> Structure:
    """Each variable's name, states and parents."""
    return tuple((name, v.states, v.parents) for name, v in model.variables.items())


def variable_index(model: Network, name: Any, where: str = "") -> int:
    if not isinstance(name, Hashable) or name not in model._positions:
        raise ValueError(f"Unknown variable {name!r}{where}. Use one of: {_listed(model.names)}.")
    return model._positions[name]


def state_index(model: Network, name: str, state: Any, where: str = "") -> int:
    states = model.variables[name].states
    if (index := find_state(states, state)) is None:
        raise ValueError(f"{name} has no state {state!r}{where}. Use one of: {list(states)}.")
    return index


def state_mask(model: Network, name: str, given: Any, where: str = "") -> np.ndarray:
    """Which of a variable's states are meant, by one of them or by a collection of them."""
    states = model.variables[name].states
    is_collection = isinstance(given, Collection) and not isinstance(given, str | bytes | Mapping)
    is_set = is_collection and getattr(given, "shape", None) != ()
    # A tuple may itself be the name of a state.
    members = list(given) if is_set and find_state(states, given) is None else [given]
    if not members:
        raise ValueError(f"The set of states of {name}{where} is empty.")
    mask = np.zeros(len(states), bool)
    mask[[state_index(model, name, member, where) for member in members]] = True
    return mask


def sizes(model: Network) -> list[int]:
    return [len(variable.states) for variable in model.variables.values()]


def joint_states(model: Network) -> np.ndarray:
    """Each variable's state (n, joint states), with the last variable changing fastest."""
    return np.indices(sizes(model)).reshape(len(model.names), -1)


def family(model: Network, i: int) -> list[int]:
    """The positions of variable i's parents and then its own, as the axes of its rates run."""
    return [*(variable_index(model, p) for p in model.variables[model.names[i]].parents), i]


def tabulate(model: Network) -> Tables:
    variables = list(model.variables.values())
    width = max(sizes(model))
    shape = len(variables), 1 + max(len(v.parents) for v in variables)
    families, strides = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    initial, blocks = np.zeros((len(variables), width)), []
    for i, variable in enumerate(variables):
        size, axes = len(variable.states), variable.rates.shape[:-1]
        families[i, : len(axes)] = family(model, i)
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
    *axes, own = (Axis(member, states[member]) for member in (*parents, name))
    rates = checked_rates(variable.rates, axes, own)
    return Variable(own.states, rates, parents, checked_initial(variable.initial, own))


def _flatten(model: Network) -> tuple[list[tuple[Any, Any]], Structure]:
    return [(v.rates, v.initial) for v in model.variables.values()], structure(model)


def _unflatten(parts: Structure, numbers: Iterable[tuple[Any, Any]]) -> Network:
    """JAX puts placeholders in the leaves, so checking waits for `as_network`."""
    model = object.__new__(Network)
    pairs = zip(parts, numbers, strict=True)
    model._fill({name: Variable(s, rates, p, initial) for (name, s, p), (rates, initial) in pairs})
    model._is_checked = False
    return model


jax.tree_util.register_pytree_node(Network, _flatten, _unflatten)
