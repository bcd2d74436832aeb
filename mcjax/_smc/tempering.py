"""One stage of tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Particles follow the densities q^(1−β) · p^β from β = 0 to 1. A stage raises β, resamples and
moves. The first particles are a pilot population: they alone choose β and tune the moves, and
they are dropped at the end. The rest form replicates that never exchange particles. Given the
pilot, these are exactly independent, and each gives an unbiased estimate of the evidence.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from mcjax._core.density import Density
from mcjax._core.derivatives import Plan, first_order
from mcjax._engine.arrays import Array, Key, logsumexp, namespace
from mcjax._engine.backend import chunk_size_for
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.staging import compiled
from mcjax._hamiltonian.moves import Particles, fit_metric, is_steep, move, quarter_orbit
from mcjax._results.averages import tempering_exponent
from mcjax._results.pareto import normalize
from mcjax._results.resampling import systematic

_KEPT_SHARE = 0.85  # of the ESS, by each increase of β
_LAST_RISE = 0.02
_ACCEPTANCE = 0.75
_DECORRELATED = 0.4  # the correlation with the start of a stage at which moves stop


class Allocation(NamedTuple):
    pilot_size: int
    num_replicates: int
    replicate_size: int

    @classmethod
    def of(cls, num_particles: int, num_replicates: int, dim: int) -> "Allocation":
        pilot_size = max(num_particles // 4, 256, 4 * dim)
        return cls(pilot_size, num_replicates, -(-num_particles // num_replicates))

    @property
    def size(self) -> int:
        return self.pilot_size + self.num_replicates * self.replicate_size


class Population(NamedTuple):
    z: Array  # (layout.size, dim), equally weighted within the pilot and each replicate
    beta: Array
    log_evidences: Array  # (num_replicates,), of the current tempered density
    step_size: Array
    autocorrelation: Array  # how much the last stage's moves left of where they began
    first_autocorrelation: Array  # the same, after the first of them
    num_moves: Array
    steep_share: Array  # of particles whose gradient is ten times the typical one
    num_gradients: Array  # for each particle

    @classmethod
    def at(cls, z: Array, layout: Allocation) -> "Population":
        xp = namespace(z)
        zero = xp.zeros((), z.dtype)
        return cls(
            z,
            beta=zero,
            log_evidences=xp.zeros(layout.num_replicates, z.dtype),
            step_size=zero + z.shape[1] ** -0.25,
            autocorrelation=zero,
            first_autocorrelation=zero,
            num_moves=xp.int32(0),
            steep_share=zero,
            num_gradients=xp.int32(0),
        )


@compiled(static=(0, 1, 2))
def advance(
    plan: Plan,
    layout: Allocation,
    mesh: Mesh | None,
    key: Key,
    target: Density,
    base: Any,
    population: Population,
    max_moves: Array | int,
    max_gradients: Array | None = None,
) -> Population:
    """The next stage. `base` has the `log_prob` of q over one z. At β = 1 it only moves.

    No move is begun that would take a particle past `max_gradients` in this stage.
    """
    resample_key, move_key = jax.random.split(key)
    pilot = slice(layout.pilot_size)
    chunk_size = chunk_size_for(max(plan.footprint, target.space.dim))
    if chunk_size < layout.size < 8 * chunk_size:
        chunk_size = max(chunk_size // 4, 1)  # so that padding the last chunk wastes little

    def on_target(z: Array) -> tuple[Array, Array]:
        at_one = functools.partial(first_order, plan, target)
        value, gradient = map_in_chunks(at_one, z, chunk_size, mesh)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), gradient

    def on_base(z: Array) -> tuple[Array, Array]:
        return map_in_chunks(jax.value_and_grad(base.log_prob), z, chunk_size)

    def temper(beta: Array, z: Array, p: tuple[Array, Array], q: tuple[Array, Array]) -> Particles:
        mixed = (
            jnp.where(beta < 1, beta * a + (1 - beta) * b, a) for a, b in zip(p, q, strict=True)
        )
        return Particles(z, *mixed)

    p, q = on_target(population.z), on_base(population.z)
    log_ratios = jnp.where(jnp.isfinite(q[0]), p[0] - q[0], -jnp.inf)
    room = 1 - population.beta
    # The last traces of q can still hide a tail of p, which no weight shows, so approach gently.
    longest = jnp.where(room > _LAST_RISE, room / 2, room)
    rise = tempering_exponent(log_ratios[pilot], _KEPT_SHARE, longest)
    beta = jnp.where(rise >= room, 1.0, population.beta + rise)
    log_weights = jnp.where(log_ratios > -jnp.inf, (beta - population.beta) * log_ratios, -jnp.inf)
    log_weights = jnp.where(room > 0, log_weights, 0.0)
    by_replicate = log_weights[layout.pilot_size :].reshape(layout.num_replicates, -1)

    particles = temper(beta, population.z, p, q)
    pilot_weights = jnp.exp(normalize(log_weights[pilot]))
    metric = fit_metric(particles.z[pilot], particles.gradient[pilot], pilot_weights)
    ancestors = _resample(resample_key, layout, pilot_weights, by_replicate)
    particles = jax.tree.map(lambda a: a[ancestors], particles)
    origin = jax.tree.map(lambda a: a[pilot], particles)

    def evaluate(z: Array) -> Particles:
        p = on_target(z)
        return temper(beta, z, p, jax.lax.cond(beta < 1, lambda: on_base(z), lambda: p))

    def move_all(state: tuple[Particles, Population]) -> tuple[Particles, Population]:
        particles, record = state
        num_steps = quarter_orbit(metric, record.step_size).astype(jnp.int32)
        keys = jax.random.split(jax.random.fold_in(move_key, record.num_moves))
        noise = jax.random.normal(keys[0], (layout.size, target.space.dim + 1))
        uniforms = jax.random.uniform(keys[1], (layout.size,))
        particles, chance = move(
            noise, uniforms, evaluate, particles, metric, record.step_size, num_steps
        )
        acceptance = chance[pilot].mean()
        # Rejections at a wall do not get rarer with smaller steps, so the step has a floor.
        step_size = record.step_size * jnp.exp(1.5 * (acceptance - _ACCEPTANCE))
        autocorrelation = _autocorrelation(origin, jax.tree.map(lambda a: a[pilot], particles))
        return particles, record._replace(
            step_size=jnp.clip(step_size, 1e-3, 2.0),
            autocorrelation=autocorrelation,
            first_autocorrelation=jnp.where(
                record.num_moves == 0, autocorrelation, record.first_autocorrelation
            ),
            num_moves=record.num_moves + 1,
            num_gradients=record.num_gradients + num_steps,
        )

    def goes_on(state: tuple[Particles, Population]) -> Array:
        record = state[1]
        is_wanted = (record.num_moves < max_moves) & ~(record.autocorrelation < _DECORRELATED)
        if max_gradients is None:
            return is_wanted
        used = record.num_gradients - population.num_gradients
        return is_wanted & (used + quarter_orbit(metric, record.step_size) < max_gradients)

    particles, record = jax.lax.while_loop(
        goes_on,
        move_all,
        (
            particles,
            population._replace(autocorrelation=jnp.ones_like(beta), num_moves=jnp.int32(0)),
        ),
    )
    return record._replace(
        z=particles.z,
        beta=beta,
        log_evidences=record.log_evidences
        + logsumexp(by_replicate)
        - math.log(layout.replicate_size),
        steep_share=is_steep(metric, particles.gradient).mean().astype(beta.dtype),
        num_gradients=record.num_gradients + 1,
    )


def _resample(key: Key, layout: Allocation, pilot_weights: Array, log_weights: Array) -> Array:
    """Ancestors of every particle, each from its own replicate or from the pilot."""

    def within(key: Key, weights: Array) -> Array:
        # A replicate that has died out keeps its particles, and its evidence of zero.
        return systematic(key, jnp.where(weights.any(), weights, 1.0), weights.size)

    keys = jax.random.split(key, layout.num_replicates + 1)
    local = jax.vmap(within)(keys[1:], jnp.exp(jax.vmap(normalize)(log_weights)))
    starts = layout.pilot_size + layout.replicate_size * jnp.arange(layout.num_replicates)
    return jnp.concatenate([within(keys[0], pilot_weights), (starts[:, None] + local).ravel()])


def _autocorrelation(before: Particles, after: Particles) -> Array:
    """The largest correlation of a coordinate, or of the log-density, with its former value."""

    def standardised(particles: Particles) -> Array:
        columns = jnp.column_stack([particles.z, particles.log_density])
        columns = jnp.where(jnp.isfinite(columns), columns, 0.0)
        columns -= columns.mean(axis=0, keepdims=True)
        columns = jnp.tanh(columns / (2 * jnp.abs(columns).mean(axis=0, keepdims=True) + 1e-30))
        columns -= columns.mean(axis=0, keepdims=True)
        return columns / (jnp.linalg.norm(columns, axis=0, keepdims=True) + 1e-30)

    return (standardised(before) * standardised(after)).sum(axis=0).max()
