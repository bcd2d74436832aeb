"""The compiled part of the likelihood: vectors of probabilities, carried across many gaps.

Let h be a step some 2⁻⁶⁰ of the longest gap. Squaring I + Qh gives exp(Q·2ᵏh) for every k, and
the binary digits of a gap Δ say which of these make up exp(QΔ). All gaps share the squares.

These are products of non-negative numbers, so nothing cancels, small entries keep their relative
accuracy, and eigenvalues play no part. Each square is scaled to be stochastic again, or its
rounding would double every time and swamp a slow process beside a fast one.

Arrays have their long axis last, where a CPU vectorises it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array
from mcjax.ctbn._exact.pieces import PackedPieces, Slot
from mcjax.ctbn._model.network import LONGEST_WRITTEN_SUM, Network, family, joint_states
from mcjax.ctbn._model.rates import SUM_TOLERANCE, is_distribution

_MOST_JUMPS_PER_STEP = 0.5  # keeps I + Qh non-negative, and free of oscillation


@functools.partial(jax.jit, static_argnums=(2, 3))
def log_likelihoods(
    network: Network, layout: PackedPieces, num_records: int, doublings: int
) -> jax.Array:
    """One for each record; NaN where the network's numbers are invalid or too large."""
    initial, jumps, is_valid = _on_joint_states(network)
    rates = jumps.sum(axis=0)
    is_resolved = (rates.sum(axis=1) * layout.step <= _MOST_JUMPS_PER_STEP).all(axis=0)
    rates = jnp.where(is_resolved[None, None], rates, 0.0)
    chances = initial[layout.owners % len(initial)]
    starts = jnp.where(layout.starts, jnp.where(layout.uses_initial[:, None], chances, 1.0), 0.0)
    pieces, sums = layout.terms
    logs = _log_masses(starts, rates, jumps, layout, doublings)[pieces]
    whole, given = jax.ops.segment_sum(logs, sums, 2 * num_records).reshape(2, -1)
    result = whole - jnp.where(whole > -jnp.inf, given, 0.0)
    return jnp.where(is_valid & is_resolved, result, jnp.nan)


def _on_joint_states(network: Network) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Initial probabilities (M, S), each variable's jumps (n, S, S, M), and if they are valid.

    M is the number of records, or 1 for whatever they share.
    """
    states = joint_states(network)
    differs = states[:, :, None] != states[:, None, :]
    initial, jumps, is_valid = jnp.ones((1, 1)), [], jnp.ones(1, bool)
    for i, variable in enumerate(network.variables.values()):
        size, shape = len(variable.states), variable.rates.shape[-2 - len(variable.parents) :]
        rates = variable.rates.reshape(-1, np.prod(shape[:-2], dtype=int), size, size)
        chances = variable.initial.reshape(-1, size)
        moves = jnp.where(np.eye(size, dtype=bool)[None, None], 0.0, rates)
        is_balanced = jnp.abs(rates.sum(axis=-1)) <= SUM_TOLERANCE * moves.sum(axis=-1)
        is_valid &= ((moves >= 0).all(axis=-1) & is_balanced).all(axis=(1, 2))
        is_valid &= is_distribution(chances)
        rows = np.ravel_multi_index(tuple(states[family(network, i)]), shape[:-1])
        entries = rates.reshape(len(rates), -1).T[rows[:, None] * size + states[i][None]]
        jumps.append(jnp.where((differs[i] & (differs.sum(axis=0) == 1))[..., None], entries, 0.0))
        initial = initial * chances[:, states[i]]
    return initial, jnp.stack(jnp.broadcast_arrays(*jumps)), is_valid


def _log_masses(
    starts: jax.Array, rates: jax.Array, jumps: jax.Array, layout: PackedPieces, doublings: int
) -> jax.Array:
    """The log of what each piece leaves of its vector in `starts` (pieces, S)."""
    size, _, count = rates.shape
    common_losses = None
    if layout.confinements is not None:
        rates, common_losses = _confined(rates, layout.confinements)
    squares = _squares(rates * layout.step, doublings)[-layout.slots.bits.shape[1] :, :size, :size]
    # With the identity last, where UNKNOWN points.
    identity = jnp.broadcast_to(jnp.eye(size, dtype=rates.dtype)[..., None], (1, *jumps.shape[1:]))
    seen_jumps = jnp.concatenate([*jumps, *identity], axis=-1)

    def flow(vectors: jax.Array, digit: tuple[jax.Array, Array]) -> tuple[jax.Array, None]:
        square, is_set = digit
        return jnp.where(is_set[None, None], _times(vectors, square), vectors), None

    def cross(carry: tuple[jax.Array, jax.Array], slot: Slot) -> tuple[tuple, jax.Array]:
        vectors = jnp.where(slot.opens[None, None], starts[slot.piece].T[None], carry[0])
        log_scales, owners = jnp.where(slot.opens, 0.0, carry[1]), owner_of[slot.piece]
        which = slot.confinement * count + owners
        own_squares = squares if squares.shape[-1] == 1 else squares[..., which]
        vectors = jax.lax.scan(flow, vectors, (own_squares, slot.bits))[0]
        vectors = jnp.where(slot.before[None], vectors, 0.0)
        if common_losses is not None:
            log_scales -= common_losses[which] * slot.gap
        if slot.jumper is not None and slot.after is not None:
            vectors = _times(vectors, seen_jumps[..., slot.jumper * count + owners])
            vectors = jnp.where(slot.after[None], vectors, 0.0)
        # A constant scale keeps the derivatives of a tiny mass from overflowing.
        mass = jax.lax.stop_gradient(_row_sums(vectors))
        vectors = vectors / jnp.where(mass > 0, mass, 1.0)
        log_scales += jnp.log(mass[0, 0])
        unit_mass = jnp.where(mass > 0, _row_sums(vectors), 1.0)  # which carries the derivatives
        return (vectors, log_scales), log_scales + jnp.log(unit_mass[0, 0])

    owner_of, width = layout.owners % count, layout.slots.gap.shape[1]
    blank = jnp.zeros((1, size, width), rates.dtype), jnp.zeros(width, rates.dtype)
    return jax.lax.scan(cross, blank, layout.slots)[1].ravel()[layout.ends]


def _confined(rates: jax.Array, confinements: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """Rates (S + 1, S + 1, C·M), in which what would break a confinement goes to a last state.

    The loss (C·M,) that all the allowed states share is taken out, since it would underflow.
    """
    size, allowed = len(rates), confinements.T[..., None]
    losses = jnp.where(allowed[None], 0.0, rates[:, :, None]).sum(axis=1)
    # Any constant would do, so it needs no derivative.
    common = jax.lax.stop_gradient(jnp.where(allowed, losses, jnp.inf).min(axis=0))
    losses = jnp.where(allowed, losses - common[None], 0.0)
    kept = jnp.where(allowed[None], rates[:, :, None], 0.0)
    rates = jnp.concatenate([kept, losses[:, None]], axis=1).reshape(size, size + 1, -1)
    return jnp.pad(rates, ((0, 1), (0, 0), (0, 0))), common.ravel()


def _squares(chances: jax.Array, count: int) -> jax.Array:
    """One step's matrix, from its entries (S, S, M) off the diagonal, and its repeated squares."""

    def square(matrices: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        product = _times(matrices, matrices)
        return product / _row_sums(product), matrices

    diagonal = np.eye(len(chances), dtype=bool)[..., None]
    first = jnp.where(diagonal, 1 - _row_sums(chances), chances)
    return jax.lax.scan(square, first, None, count)[1]


def _contract(left: jax.Array, right: jax.Array) -> jax.Array:
    if right.shape[-1] == 1:
        return jnp.einsum("ikw,kj->ijw", left, right[..., 0], precision="highest")
    return (left[:, :, None] * right[None]).sum(axis=1)


@jax.custom_jvp
def _times(left: jax.Array, right: jax.Array) -> jax.Array:
    """Matrix products, (R, S, W) by (S, S, W) or (S, S, 1)."""
    if len(right) > LONGEST_WRITTEN_SUM:
        return _contract(left, right)
    terms = (left[:, k, None] * right[None, k] for k in range(len(right)))
    return functools.reduce(jnp.add, terms)


@_times.defjvp
def _times_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """The derivatives of a sum that is written out are slow to compile, and slow to run."""
    return jax.jvp(_contract, primals, tangents)


def _row_sums(matrices: jax.Array) -> jax.Array:
    return _times(matrices, jnp.ones((matrices.shape[1], 1, 1), matrices.dtype))
