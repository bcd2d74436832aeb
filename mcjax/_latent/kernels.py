"""What the latent route compiles of a user's density: pure functions of a batch of points."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from mcjax._core.arrays import Array, PyTree, Scalar
from mcjax._core.density import Density, free_log_density
from mcjax._core.derivatives import Plan
from mcjax._core.mesh import map_over_mesh
from mcjax._core.staging import compiled
from mcjax._latent.factor import Factor, FactorSchedule, colour, whiten
from mcjax._latent.terms import split_of

A = TypeVar("A")  # an array on either engine


class Layout(NamedTuple):
    """What the kernels are compiled for."""

    inner: tuple[int, ...]  # the leaves that are integrated out
    plan: Plan
    mesh: Mesh | None


class Derivatives(NamedTuple, Generic[A]):
    """With respect to the n inner coordinates and, after them, r totals taken as free."""

    value: A  # (batch,)
    gradient: A  # (n, batch)
    products: A  # (seeds, n + r, batch), of the negative Hessian
    slopes: A  # (r, n, batch), of the totals


def spread(function: Callable[..., PyTree], mesh: Mesh | None, *batch: PyTree) -> PyTree:
    """`function(*batch)`, with the last axis of every array shared among the devices."""
    if mesh is None:
        return function(*batch)
    width = jax.tree.leaves(batch)[0].shape[-1]
    share = -(-width // mesh.size)

    def deal(leaf: Array) -> Array:
        padded = jnp.pad(
            leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, share * mesh.size - width)], "edge"
        )
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], mesh.size, share), -2, 0)

    def collect(leaf: Array) -> Array:
        joined = jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], share * mesh.size)
        return joined[..., :width]

    results = map_over_mesh(lambda own: function(*own), jax.tree.map(deal, batch), mesh)
    return jax.tree.map(collect, results)


def _each(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _join(layout: Layout, target: Density, theta: Array, u: Array) -> jax.Array:
    """The whole of z, from its global and its inner coordinates."""
    pieces, taken = [], [0, 0]
    for leaf, shape in enumerate(target.space.free_shapes):
        side, size = int(leaf in layout.inner), math.prod(shape)
        pieces.append((theta, u)[side][taken[side] : taken[side] + size])
        taken[side] += size
    return jnp.concatenate(pieces)


def _with_gradient(layout: Layout, function: Callable[..., Array]) -> Callable[..., tuple]:
    """With respect to its first argument."""
    if layout.plan.first == "reverse":
        return jax.value_and_grad(function)
    return lambda *args: jax.jacfwd(lambda *a: (function(*a),) * 2, has_aux=True)(*args)[::-1]


@compiled(static=(0,), quickly=True)
def value_and_terms(layout: Layout, target: Density, theta: Array, u: Array) -> tuple[Array, Array]:
    """Log-densities (batch,), and their terms (num_terms, batch)."""
    split = split_of(target, layout.inner)

    def at_one(theta: Array, u: Array) -> tuple[Array, Array]:
        return split.value_and_terms(target, _join(layout, target, theta, u))

    return spread(_each(at_one), layout.mesh, theta, u)


@compiled(static=(0,), quickly=True)
def derivatives(
    layout: Layout,
    target: Density,
    theta: Array,
    u: Array,
    labels: Array,
    weights: Array,
    seeds: Array,
    num_seeds: Scalar,
) -> Derivatives:
    """The value, the gradient, and products of the Hessian with the first `num_seeds` vectors.

    The vector for each of `seeds` (seeds, batch) is `weights` (n + r,) where `labels` equal it.
    """
    split = split_of(target, layout.inner)

    def density(u: Array, theta: Array) -> Array:
        return free_log_density(target, _join(layout, target, theta, u))

    def held(u: Array, totals: Array | None, theta: Array) -> tuple[Array, Array]:
        return split.with_totals_held(target, _join(layout, target, theta, u), totals)

    def about_totals(u: Array, theta: Array) -> tuple[Array, Array, Array]:
        totals, slopes = held(u, None, theta)[1], jax.jacrev(lambda u: held(u, None, theta)[1])(u)
        return totals, slopes, jax.grad(lambda totals: held(u, totals, theta)[0])(totals)

    def lagrangian(point: Array, theta: Array, multipliers: Array) -> Array:
        """It keeps the curvature within each total."""
        value, true_totals = held(point[: len(u)], point[len(u) :], theta)
        return value + (multipliers * true_totals).sum()

    def at_batch(theta: Array, u: Array, seeds: Array) -> Derivatives:
        if split.totals:
            value, gradient = _each(_with_gradient(layout, density))(u, theta)
            totals, slopes, multipliers = _each(about_totals)(u, theta)
            point = jnp.concatenate([u, totals])
            product = _products(layout, lagrangian, point, theta, multipliers)[2]
        else:
            value, gradient, product = _products(layout, density, u, theta)
            slopes = jnp.zeros((0, *u.shape), u.dtype)

        def add_product(i: Array, products: jax.Array) -> Array:
            column = product(jnp.where(labels[:, None] == seeds[i][None], -weights[:, None], 0.0))
            return jax.lax.dynamic_update_index_in_dim(products, column, i, 0)

        empty = jnp.zeros((len(seeds), labels.size, u.shape[1]), u.dtype)
        products = jax.lax.fori_loop(0, num_seeds, add_product, empty)
        return Derivatives(value, gradient, products, slopes)

    return spread(at_batch, layout.mesh, theta, u, seeds)


@compiled(static=(0,), quickly=True)
def term_curvatures(
    layout: Layout, target: Density, theta: Array, u: Array, colours: Array, pairs: Array
) -> Array:
    """The terms' second derivatives (pairs, num_terms, batch), along each pair of colours."""
    split = split_of(target, layout.inner)

    def at_one(theta: Array, u: Array) -> Array:
        def terms(u: Array) -> Array:
            return split.value_and_terms(target, _join(layout, target, theta, u))[1]

        def along(pair: Array) -> Array:
            first, second = ((colours == colour).astype(u.dtype) for colour in pair)
            return jax.jvp(lambda u: jax.jvp(terms, (u,), (first,))[1], (u,), (second,))[1]

        return jax.vmap(along)(pairs)

    return spread(_each(at_one), layout.mesh, theta, u)


def _products(
    layout: Layout, function: Callable[..., Array], point: Array, *given: Array
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Over a batch: the values, the gradients and products with the Hessians, by modes that work.

    The draws are independent, so the second derivative can be taken outside the `vmap`. That
    leaves JAX much less to trace.
    """

    def both(point: Array) -> tuple[Array, Array]:
        return _each(_with_gradient(layout, function))(point, *given)

    if layout.plan.second == "forward":
        gradient, product, value = jax.linearize(lambda u: both(u)[::-1], point, has_aux=True)
        return value, gradient, product
    if layout.plan.second == "reverse":
        gradient, pullback, value = jax.vjp(lambda u: both(u)[::-1], point, has_aux=True)
        return value, gradient, lambda vector: pullback(vector)[0]
    value, gradient = both(point)
    step = jnp.finfo(point.dtype).eps ** 0.5 * (1 + jnp.abs(point).max(axis=0, keepdims=True))
    return value, gradient, lambda vector: (both(point + step * vector)[1] - gradient) / step


@compiled(static=(0,), quickly=True)
def orbit(
    layout: Layout,
    target: Density,
    schedule: FactorSchedule,
    strengths: Array,
    num_steps: Scalar,
    theta: Array,
    mean: Array,
    factor: Factor,
    position: Array,
    momentum: Array,
) -> tuple[Array, Array]:
    """One turn of Hamiltonian motion in white coordinates, from the fit towards the density.

    The fit's own motion is a rotation, and is exact. The rest of the force is turned up evenly
    from `strengths[0]` to `strengths[1]`. Each step keeps volume, so weights can follow it.
    """
    angle = 2 * math.pi / num_steps

    def gradient_at(theta: Array, u: Array) -> Array:
        return _with_gradient(
            layout, lambda u: free_log_density(target, _join(layout, target, theta, u))
        )(u)[1]

    def turn(theta: Array, mean: Array, factor: Factor, *state: Array) -> tuple[Array, Array]:
        def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            position, momentum = state
            position, momentum = (
                jnp.cos(angle) * position + jnp.sin(angle) * momentum,
                jnp.cos(angle) * momentum - jnp.sin(angle) * position,
            )
            gradient = _each(gradient_at)(theta, mean + colour(schedule, factor, position))
            force = whiten(schedule, factor, gradient) + position
            strength = strengths[0] + (strengths[1] - strengths[0]) * (i + 0.5) / num_steps
            return position, momentum + angle * strength * jnp.where(
                jnp.isfinite(force), force, 0.0
            )

        return jax.lax.fori_loop(0, num_steps, step, state)

    return spread(turn, layout.mesh, theta, mean, factor, position, momentum)
