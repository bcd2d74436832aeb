"""A safeguarded Newton method that maximises a function from many starts at once.

Coordinates are scaled by the Hessian's diagonal, so the path does not depend on the units
of the parameters. In the eigenbasis of the scaled Hessian, a step is

    length · gradient / (|curvature| + damping),

which climbs whatever the signs of the curvatures. Each iteration tries a ladder of lengths
and dampings in one batch and keeps the best. Progress is measured by the Newton decrement
gᵀH⁻¹g, the squared distance to the maximum in standard deviations.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mcjax._engine.arrays import Array, epsilon, matmul, namespace, while_loop

STATIONARY_DECREMENT = 0.01  # a tenth of a standard deviation from the maximum
# The first rung is Newton's own step.
_LENGTHS = np.array([1, 2, 4, 0.4, 1, 1, 1, 1])
_DAMPINGS = np.array([0, 1 / 16, 1 / 16, 1 / 16, 1 / 16, 1, 16, 256])
_PATIENCE = 6  # consecutive steps without a gain
_LARGEST_GAIN = 1e6  # nats; where curvature vanishes, this gives a coordinate its scale


class Differentiable(Protocol):
    """A function and its first two derivatives, over batches of points (n, dim)."""

    def values(self, points: Array) -> Array: ...

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]: ...


class Ascent(NamedTuple):
    """The state of each start, along a leading axis."""

    position: Array
    value: Array
    axes: Array  # (dim, dim); its columns a make the Hessian diagonal: −aᵀHa = curvature
    curvatures: Array  # ascending, and of order one; all positive at a maximum
    slopes: Array  # the gradient along each axis
    decrement: Array
    damping: Array
    failures: Array
    differentiable: Array  # whether the gradient is finite
    done: Array

    @classmethod
    def at(cls, starts: Array) -> "Ascent":
        """Ascents about to begin from `starts` (n, dim)."""
        xp, (count, dim) = namespace(starts), starts.shape
        zero = xp.zeros_like(starts[:, 0])
        return cls(
            position=starts,
            value=zero - np.inf,
            axes=xp.zeros_like(starts, shape=(count, dim, dim)),
            curvatures=xp.zeros_like(starts),
            slopes=xp.zeros_like(starts),
            decrement=zero + np.inf,
            damping=zero + 0.25,
            failures=zero.astype(np.int32),
            differentiable=zero == 0,
            done=zero != 0,
        )

    @classmethod
    def join(cls, parts: list["Ascent"]) -> "Ascent":
        return cls(*map(namespace(parts[0].done).concatenate, zip(*parts, strict=True)))

    def select(self, which: Array | slice | int) -> "Ascent":
        return Ascent(*(field[which] for field in self))

    @property
    def concave(self) -> Array:
        """Whether the curvature is positive, beyond rounding, in every direction."""
        return self.curvatures[..., 0] > curvature_floor()

    @property
    def aim(self) -> Array:
        """Where Newton's own step would land."""
        xp = namespace(self.slopes)
        step = self.slopes / xp.maximum(xp.abs(self.curvatures), curvature_floor())
        return self.position + matmul(self.axes, step[..., None])[..., 0]

    @property
    def at_smooth_peak(self) -> Array:
        return self.concave & (self.decrement < STATIONARY_DECREMENT)


def curvature_floor() -> float:
    return 8 * epsilon()


def maximize(
    objective: Differentiable,
    starts: Array,
    *,
    max_steps: int = 200,
    tolerance: float | None = None,
) -> Ascent:
    """Climb from each of `starts` (n, dim), on either engine.

    Args:
        objective: The function and its derivatives, over batches of points.
        starts: Where to begin. A start with no finite value stays where it is.
        max_steps: The most iterations for any start.
        tolerance: The decrement at which to stop; by default as small as precision allows.
    """
    enough = epsilon() ** 1.25 if tolerance is None else tolerance

    def iterate(state: tuple[int, Ascent]) -> tuple[int, Ascent]:
        step, ascent = state
        ascent = _unless_done(lambda a: examine(objective, a, enough), ascent)
        ascent = ascent._replace(done=ascent.done | (step >= max_steps))
        return step + 1, _unless_done(lambda a: advance(objective, a, enough), ascent)

    return while_loop(lambda state: ~state[1].done.all(), iterate, (0, Ascent.at(starts)))[1]


def _unless_done(update: Callable[[Ascent], Ascent], ascent: Ascent) -> Ascent:
    xp, done = namespace(ascent.done), ascent.done
    if xp is not np:
        pairs = zip(ascent, update(ascent), strict=True)
        return Ascent(
            *(
                xp.where(done.reshape(-1, *[1] * (a.ndim - 1)), a, b.astype(a.dtype))
                for a, b in pairs
            )
        )
    if done.all() or not done.any():
        return ascent if done.all() else update(ascent)
    active = np.flatnonzero(~done)  # on the host, finished starts cost nothing
    merged = Ascent(*(field.copy() for field in ascent))
    for field, values in zip(merged, update(ascent.select(active)), strict=True):
        field[active] = values
    return merged


def examine(objective: Differentiable, ascent: Ascent, tolerance: float) -> Ascent:
    """Differentiate at the current position, and decide whether to stop there."""
    xp = namespace(ascent.position)
    value, gradient, hessian = objective.derivatives(ascent.position)
    differentiable = xp.all(xp.isfinite(gradient), axis=1)
    usable = differentiable & xp.isfinite(value)
    gradient = xp.where(usable[:, None], gradient, 0.0)

    diagonal = xp.abs(xp.diagonal(hessian, axis1=1, axis2=2))
    scale = xp.sqrt(xp.where(xp.isfinite(diagonal), diagonal, 0.0))
    scale = xp.maximum(scale, xp.abs(gradient) / _LARGEST_GAIN**0.5)
    unit = 1 / xp.where(scale > 1e-18, scale, 1.0)
    scaled = -hessian * unit[:, :, None] * unit[:, None, :]
    curvatures, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    axes = unit[:, :, None] * vectors

    slopes = matmul(gradient[:, None], axes)[:, 0]
    decrement = (slopes**2 / xp.maximum(xp.abs(curvatures), curvature_floor())).sum(axis=1)
    # Once rounding hides the gains, the decrement stops falling and nothing more can be had.
    at_floor = (decrement < _resolution(value)) & (decrement > ascent.decrement / 2)
    stationary = (decrement < tolerance) | at_floor
    no_way_up = curvatures[:, 0] > -(epsilon() ** 0.5)
    return ascent._replace(
        value=xp.where(xp.isnan(value), -np.inf, value),
        axes=axes,
        curvatures=curvatures,
        slopes=slopes,
        decrement=xp.where(usable, decrement, np.inf),
        differentiable=differentiable,
        done=~usable | (stationary & no_way_up) | (ascent.failures >= _PATIENCE),
    )


def advance(objective: Differentiable, ascent: Ascent, tolerance: float) -> Ascent:
    """Move to the best rung of the ladder, if it is an improvement."""
    xp = namespace(ascent.position)
    count, dim = ascent.position.shape
    # A saddle has no slope to follow, so lean along any direction that curves upwards.
    lean = xp.sqrt(xp.maximum(-ascent.curvatures - curvature_floor(), 0.0))
    slopes = xp.copysign(xp.maximum(xp.abs(ascent.slopes), lean), ascent.slopes)
    stiffness = xp.maximum(xp.abs(ascent.curvatures), curvature_floor())
    dampings = ascent.damping[:, None] * _DAMPINGS[None]
    steps = _LENGTHS[None, :, None] * slopes[:, None] / (stiffness[:, None] + dampings[:, :, None])
    trials = ascent.position[:, None] + matmul(steps, ascent.axes.mT)
    values = objective.values(trials.reshape(-1, dim)).reshape(count, -1)
    gains = xp.where(xp.isfinite(values), values - ascent.value[:, None], -np.inf)

    # Close to a maximum the gradient is more accurate than a difference of values.
    resolution = _resolution(ascent.value)
    trusted = ascent.concave & (ascent.decrement < resolution) & (gains[:, 0] > -resolution)
    rows, rung = xp.arange(count), xp.where(trusted, 0, xp.argmax(gains, axis=1))
    gain = gains[rows, rung]
    moves = trusted | (gain > 0)
    damping = xp.where(moves, dampings[rows, xp.maximum(rung, 1)], ascent.damping * 4096)
    return ascent._replace(
        position=xp.where(moves[:, None], trials[rows, rung], ascent.position),
        damping=xp.clip(damping, 1e-8, 1e30),
        failures=xp.where(trusted | (gain > tolerance), 0, ascent.failures + 1),
    )


def _resolution(value: Array) -> Array:
    """The least gain that can be told from rounding, with room for long sums."""
    return 64 * epsilon() * (namespace(value).abs(value) + 16)
