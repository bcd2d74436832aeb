"""A run of moves: what is tuned in it, one move on either engine, and many in one kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core import randomness
from mcjax._core.density import Density
from mcjax._core.derivatives import Plan
from mcjax._core.randomness import Source
from mcjax._engine.arrays import Array, Scalar, namespace
from mcjax._engine.staging import compiled
from mcjax._hamiltonian.flights import Fly, flown
from mcjax._hamiltonian.moves import Particles
from mcjax._hamiltonian.transition import Launch, transition

MOVES_IN_A_KERNEL = 32
_STUCK = 0.1  # nats for each √dim; a few draws of a Gaussian span about 2
_ACCEPTANCE = 0.8
_JITTER = 0.3  # of the step size either way, lest it resonate with some direction


class Trace(NamedTuple):
    """Each array begins (chains, moves); of one move, it begins with the chains alone."""

    z: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    step_sizes: np.ndarray
    chances: np.ndarray
    is_refined: np.ndarray
    is_divergent: np.ndarray
    is_blocked: np.ndarray

    @classmethod
    def joined(cls, parts: list["Trace"], axis: int = 1) -> "Trace":
        return cls(*(np.concatenate(fields, axis) for fields in zip(*parts, strict=True)))

    @property
    def is_stuck(self) -> np.ndarray:
        """For each chain: whether its density has varied far less than a posterior's does."""
        return np.asarray(np.ptp(self.values, axis=1) < _STUCK * self.z.shape[2] ** 0.5)

    def at(self, index: slice | tuple[slice, slice]) -> "Trace":
        return Trace(*(field[index] for field in self))


class Noise(NamedTuple):
    """Of moves, with axes for them and for the chains, or for either alone."""

    momenta: Array
    jitters: Array
    log_uniforms: Array

    @classmethod
    def of(cls, source: Source, shape: tuple[int, ...], dim: int) -> "Noise":
        normal_source, *others = randomness.split(source, 3)
        jitters, uniforms = (randomness.uniform(own, shape) for own in others)
        momenta = randomness.normal(normal_source, (*shape, dim))
        return cls(momenta, 2 * jitters - 1, namespace(uniforms).log1p(-uniforms))


class Pace(NamedTuple):
    """What a run keeps to."""

    scales: Array  # (chains, dim)
    num_levels: int | Array
    learning_rate: Scalar


def move(
    fly: Fly, pace: Pace, state: Particles, sizes: Array, length: Scalar, noise: Noise
) -> tuple[Trace, Array]:
    """Where it leaves the chains, with their step sizes; and the gradients that it took."""
    xp, strides = namespace(sizes), (sizes * (1 + _JITTER * noise.jitters))[:, None] * pace.scales
    launch = Launch(noise.momenta, strides, xp.full_like(sizes, length), noise.log_uniforms)
    state, outcome, spent = transition(fly, state, launch, pace.num_levels)
    sizes = sizes * xp.exp(
        pace.learning_rate * (outcome.chance - _ACCEPTANCE) * ~outcome.is_blocked
    )
    fields: tuple = *state, sizes, *outcome
    return Trace(*fields), spent


@compiled(static=(0,), quickly=True)
def moves_in_one_launch(
    plan: Plan,
    data: tuple[Density, Array | None],
    pace: Pace,
    start: tuple[Particles, Array],
    lengths: Array,
    seed: Array,
    allowance: Array,
) -> tuple[Trace, Array, Array]:
    """Moves of those `lengths`, up to the first zero or until the gradients pass the `allowance`.

    It gives room for `MOVES_IN_A_KERNEL` on a leading axis, how many it made, and the gradients.
    """
    key, shape = randomness.key_of(seed), start[0].z.shape

    def one(number: Array, state: Particles, sizes: Array) -> tuple[Trace, Array]:
        noise = Noise.of(jax.random.fold_in(key, number), shape[:1], shape[1])
        return move(
            lambda flights: flown(plan, data, flights), pace, state, sizes, lengths[number], noise
        )

    def add_move(carried: tuple) -> tuple:
        trace, number, spent, now = carried
        latest, more = one(number, *now)
        trace = jax.tree.map(lambda every, own: every.at[number].set(own), trace, latest)
        return trace, number + 1, spent + more, (Particles(*latest[:3]), latest.step_sizes)

    def goes_on(carried: tuple) -> Array:
        _, number, spent, _ = carried
        return (jnp.append(lengths, 0)[number] > 0) & (spent <= allowance)

    numbers, flags = jnp.zeros_like(start[1]), jnp.zeros(shape[0], bool)
    like = Trace(*start[0], numbers, numbers, flags, flags, flags)  # type: ignore[arg-type]
    room = jax.tree.map(lambda x: jnp.zeros((MOVES_IN_A_KERNEL, *x.shape), x.dtype), like)
    first: tuple = room, 0, jnp.zeros_like(allowance), start
    return jax.lax.while_loop(goes_on, add_move, first)[:3]
