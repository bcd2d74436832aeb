"""Sampled paths, stored as one flat list of jumps."""

import operator
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax._results.verdict import Check, Judged
from mcjax.ctbn._evidence.items import Jump, as_query_times
from mcjax.ctbn._model.network import Network, sizes, state_mask, variable_index


class JumpList(NamedTuple):
    """Jumps in order of path, then of time. Paths differ too much in length to be padded."""

    path: np.ndarray
    time: np.ndarray
    variable: np.ndarray
    value: np.ndarray

    @classmethod
    def merge(cls, parts: "list[JumpList]") -> "JumpList":
        """Join lists that follow one another in time."""
        empty = cls(*(np.zeros(0, dtype) for dtype in (np.int32, float, np.int32, np.int32)))
        joined = cls(*map(np.concatenate, zip(empty, *parts, strict=True)))
        return joined.select(np.argsort(joined.path, kind="stable"))

    def select(self, which: np.ndarray) -> "JumpList":
        return JumpList(*(column[which] for column in self))

    def of_paths(self, paths: np.ndarray) -> "JumpList":
        """The jumps of these paths, which may repeat, numbered afresh from 0."""
        paths = paths.astype(self.path.dtype)  # or the search would convert the whole list
        starts = np.searchsorted(self.path, paths)
        counts = np.searchsorted(self.path, paths, side="right") - starts
        owners = np.repeat(np.arange(len(paths), dtype=np.int32), counts)
        chosen = np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners]
        return self.select(chosen)._replace(path=owners)


class Paths(Judged):
    """Paths of a network. Each query gives an array with one entry for each path.

    `len(paths)` counts them, and an index, a slice or a mask selects some as new `Paths`.

    Attributes:
        model: The network.
        horizon: The end of time.
        reliable: False if any path was cut short by the step limit, or rounding blurred the
            times of the jumps; `problems` gives the detail.
    """

    def __init__(
        self,
        model: Network,
        horizon: float,
        initial: np.ndarray,
        jumps: JumpList,
        checks: tuple[Check, ...] = (),
    ) -> None:
        self.model, self.horizon, self.checks = model, horizon, checks
        self._initial, self._jumps = initial, jumps

    def state_at(self, name: str, t: Any, *, as_index: bool = False) -> np.ndarray:
        """A variable's state at the time or times `t`, of shape `(paths, *t.shape)`.

        With `as_index`, each is given as its position in the variable's `states`.
        """
        i, times = variable_index(self.model, name), as_query_times(t, self.horizon)
        jumps = self._jumps_of(i)
        # Each jump adds its change of index to all the later times.
        grid, places = np.unique(times.ravel(), return_inverse=True)
        changes = np.zeros((len(self), len(grid) + 1), np.int32)
        cells = jumps.path, np.searchsorted(grid, jumps.time)
        np.add.at(changes, cells, jumps.value - self._values_left(i, jumps))
        indices = self._initial[:, i, None] + changes.cumsum(axis=1, dtype=np.int32)[:, places]
        indices = indices.reshape(len(self), *times.shape)
        return indices if as_index else _as_array(self.model.variables[name].states)[indices]

    def time_in(self, name: str, state: Hashable) -> np.ndarray:
        """The time that a variable spends in a state, or in a set of states."""
        i, mask = variable_index(self.model, name), state_mask(self.model, name, state)
        jumps = self._jumps_of(i)
        entries = mask[jumps.value].astype(int) - mask[self._values_left(i, jumps)]
        changes = np.bincount(jumps.path, entries * (self.horizon - jumps.time), len(self))
        return self.horizon * mask[self._initial[:, i]] + changes

    def num_jumps(self, name: str) -> np.ndarray:
        """How many times a variable jumps."""
        jumps = self._jumps_of(variable_index(self.model, name))
        return np.bincount(jumps.path, minlength=len(self))

    def jumps(self, index: int) -> list[Jump]:
        """The jumps of one path, in order of time. `state_at(name, 0)` gives its start."""
        path = self[operator.index(index)]
        state, found = path._initial[0].copy(), []
        for _, time, i, value in zip(*path._jumps, strict=True):
            name = self.model.names[i]
            labels = self.model.variables[name].states
            found.append(Jump(name, labels[state[i]], labels[value], float(time)))
            state[i] = value
        return found

    def jump_table(self) -> dict[str, np.ndarray]:
        """Every jump, in the columns `path`, `time`, `variable` and `state`, the one entered.

        Rows are in order of path, then of time. `pandas.DataFrame` takes the result as it is.
        """
        path, time, variable, value = self._jumps
        labels = [state for v in self.model.variables.values() for state in v.states]
        states = _as_array(labels)[np.cumsum([0, *sizes(self.model)])[variable] + value]
        names = _as_array(self.model.names)[variable]
        return {"path": path.copy(), "time": time.copy(), "variable": names, "state": states}

    def __len__(self) -> int:
        return len(self._initial)

    def __getitem__(self, which: Any) -> "Paths":
        chosen = np.atleast_1d(np.arange(len(self))[which])
        jumps = self._jumps.of_paths(chosen)
        return Paths(self.model, self.horizon, self._initial[chosen], jumps, self.checks)

    def __iter__(self) -> Iterator["Paths"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        title = (
            f"{len(self):,} path{'s' * (len(self) != 1)} from time 0 to {self.horizon:g}, "
            f"with {len(self._jumps.path):,} jumps"
        )
        return "\n".join([title, *(self._verdict_lines() if self.problems else [])])

    def _follow(self, strides: np.ndarray) -> tuple[np.ndarray, JumpList, np.ndarray, np.ndarray]:
        """Σ strides · state: at time 0, the jumps that change it, and before and after each."""
        jumps = self._jumps.select(strides[self._jumps.variable] > 0)
        changes = np.zeros(len(jumps.path), int)
        for i in np.flatnonzero(strides).tolist():
            own = jumps.variable == i
            changes[own] = strides[i] * (jumps.value[own] - self._values_left(i, jumps.select(own)))
        first, totals = self._initial @ strides, np.append(0, changes.cumsum())
        before = first[jumps.path] + totals[:-1] - totals[np.searchsorted(jumps.path, jumps.path)]
        return first, jumps, before, before + changes

    def _jumps_of(self, i: int) -> JumpList:
        return self._jumps.select(self._jumps.variable == i)

    def _values_left(self, i: int, jumps: JumpList) -> np.ndarray:
        is_first = np.diff(jumps.path, prepend=-1) > 0
        return np.where(is_first, self._initial[jumps.path, i], np.roll(jumps.value, 1))


def _as_array(labels: Sequence[Hashable]) -> np.ndarray:
    if len(set(map(type, labels))) == 1 and np.isscalar(labels[0]):
        return np.array(labels)
    return np.fromiter(labels, object)  # NumPy would turn a mixture into text
