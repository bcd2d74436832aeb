"""Leapfrog trajectories: on a CPU, the only part of a chain that is compiled."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density
from mcjax._core.derivatives import Plan, first_order
from mcjax._engine.arrays import Array, float_dtype, matmul, namespace, while_loop
from mcjax._engine.backend import placement
from mcjax._engine.meter import BudgetSpent
from mcjax._engine.pointwise import Pointwise
from mcjax._engine.staging import abstract
from mcjax._engine.threads import num_threads
from mcjax._objectives.joint import JointDensity
from mcjax._objectives.objective import Objective

_WORK_AT_ONCE = 2e8  # in one call of the kernel, which bounds the wait for Ctrl-C or a deadline
_NUM_VECTORS = 4  # of a `Flight`'s fields, which come first
_NUM_NUMBERS = 5


class Flight(NamedTuple):
    """A trajectory part of the way along: of one chain, or with a leading axis of several.

    Attributes:
        strides: The step in each coordinate, for a unit of (mixed) momentum.
        steps_left: It ends when there are none, or once its energy has passed the `ceiling`.
        highest: The highest energy so far; NaN once there has been no finite density or gradient.
        num_steps: Those taken.
    """

    z: Array
    gradient: Array
    momentum: Array
    strides: Array
    value: Array
    steps_left: Array
    ceiling: Array
    highest: Array
    num_steps: Array

    @property
    def energy(self) -> Array:
        return (self.momentum**2).sum(axis=-1) / 2 - self.value

    @property
    def is_under_way(self) -> Array:
        return (self.steps_left > 0) & (self.highest <= self.ceiling)

    def at(self, rows: Array) -> "Flight":
        return Flight(*(field[rows] for field in self))

    def put(self, rows: Array, other: "Flight") -> None:
        for field, new in zip(self, other, strict=True):
            field[rows] = new


Fly: TypeAlias = Callable[[Flight], Flight]  # several, each to its end


def _leapfrog(
    gradient_at: Callable[[Any], tuple[Array, Array]], mixing: Array | None, flight: Flight
) -> Flight:
    """One step. The metric's root is `mixing` (dim, dim), if any, with rows times the strides."""
    xp = namespace(flight.z)

    def kicked(momentum: Array, gradient: Array) -> Array:
        impulse = flight.strides * gradient / 2
        return momentum + (impulse if mixing is None else matmul(impulse, mixing))

    momentum = kicked(flight.momentum, flight.gradient)
    z = flight.z + flight.strides * (momentum if mixing is None else matmul(momentum, mixing.T))
    value, gradient = gradient_at(z)
    after = flight._replace(
        z=z, gradient=gradient, momentum=kicked(momentum, gradient), value=value
    )
    energy = after.energy
    return after._replace(
        highest=xp.where(xp.isfinite(energy), xp.maximum(flight.highest, energy), np.nan),
        steps_left=flight.steps_left - 1,
        num_steps=flight.num_steps + 1,
    )


class Integrator:
    """Flies several chains under one `mixing`, and charges the meter for every gradient.

    `at_once` of them share each evaluation. Where that is one, none waits for another's end.
    """

    def __init__(self, objective: Objective, mixing: Array | None, at_once: int) -> None:
        self._objective, self._mixing, self._at_once = objective, mixing, at_once
        self._program = None
        if isinstance(objective, JointDensity):
            data = objective.target, None if mixing is None else np.asarray(mixing, float_dtype())
            settings = objective.plan, objective.mesh, at_once, float_dtype(), placement()
            self._program = _program(*abstract(data), *settings).on(data)

    def __call__(self, flights: Flight) -> Flight:
        """To their ends."""
        flights = Flight(*(np.array(field, np.float64) for field in flights))
        while (rows := np.flatnonzero(flights.is_under_way)).size:
            flights.put(rows, self._leg(flights.at(rows)))
        return flights

    def _leg(self, flights: Flight) -> Flight:
        objective, count = self._objective, len(flights.z)
        if self._program is None:  # its gradient is itself a driver, as a marginal's is
            return _leapfrog(objective.gradients, self._mixing, flights)
        # Teams in other threads may be sizing their legs by the same remainder.
        if not (affordable := objective.meter.affordable(count * num_threads())):
            raise BudgetSpent
        work = objective.work.gradient * -(-count // self._at_once)
        allowed = np.minimum(flights.steps_left, min(_WORK_AT_ONCE // work + 1, affordable))
        self._program.wait()
        began = time.monotonic()
        rows = self._program(np.asarray(_packed(flights._replace(steps_left=allowed))))
        after = _unpacked(rows.astype(np.float64))
        taken = after.num_steps - flights.num_steps
        objective.meter.note_pace(gradients := int(taken.sum()), time.monotonic() - began)
        objective.meter.charge(gradients, gradients * objective.work.gradient)
        return after._replace(steps_left=flights.steps_left - taken)


def _packed(flight: Flight) -> Array:
    """One array, because each that goes to the device or back costs as much as a short flight."""
    numbers = [number[..., None] for number in flight[_NUM_VECTORS:]]
    return namespace(flight.z).concatenate([*flight[:_NUM_VECTORS], *numbers], axis=-1)


def _unpacked(row: Array) -> Flight:
    dim = (row.shape[-1] - _NUM_NUMBERS) // _NUM_VECTORS
    vectors = (row[..., i * dim : (i + 1) * dim] for i in range(_NUM_VECTORS))
    return Flight(*vectors, *(row[..., i] for i in range(-_NUM_NUMBERS, 0)))


def flown(plan: Plan, data: tuple[Density, Array | None], flights: Flight) -> Flight:
    """A `Fly` under a trace, in which the chains keep in step. `data` ends with any mixing."""
    return jax.vmap(functools.partial(_to_its_end, plan, data))(flights)


def _to_its_end(plan: Plan, data: tuple[Density, Array | None], flight: Flight) -> Flight:
    target, mixing = data
    step = functools.partial(_leapfrog, functools.partial(first_order, plan, target), mixing)
    return while_loop(lambda flight: flight.is_under_way, step, flight)


def _fly(plan: Plan, data: tuple[Density, Array | None], row: Array) -> Array:
    return _packed(_to_its_end(plan, data, _unpacked(row)))


@functools.lru_cache(maxsize=64)
def _program(
    structure: Any, leaves: tuple, plan: Plan, mesh: Mesh | None, at_once: int, *settings: Any
) -> Pointwise:
    data = structure.unflatten(leaves)
    size = _NUM_VECTORS * data[0].space.dim + _NUM_NUMBERS
    fly = functools.partial(_fly, plan)
    return Pointwise(fly, data, size, (size,), at_once, mesh, is_single_threaded=True)
