"""What a marginal compiles of a user's density: pure functions of a batch of points."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from mcjax._core.density import Density, free_log_density, log_density_at
from mcjax._core.derivatives import Plan
from mcjax._engine.arrays import Array, PyTree, Scalar
from mcjax._engine.mesh import spread
from mcjax._engine.staging import compiled
from mcjax._latent.analysis.partition import Segment
from mcjax._latent.analysis.terms import split_of
from mcjax._latent.linalg.factor import Factor, colour, whiten
from mcjax._latent.linalg.schedule import FactorSchedule
from mcjax._latent.orbits import turn

A = TypeVar("A")  # an array on either engine


class Layout(NamedTuple):
    """What the kernels are compiled for."""

    segments: tuple[Segment, ...]
    plan: Plan
    mesh: Mesh | None

    @property
    def latent_leaves(self) -> tuple[int, ...]:
        return tuple(sorted({segment.leaf for segment in self.segments if segment.is_latent}))


class Derivatives(NamedTuple, Generic[A]):
    """With respect to the n latents and, after them, r totals taken as free."""

    gradient: A  # (n, batch)
    products: A  # (seeds, n + r, batch), of the negative Hessian
    slopes: A  # (r, n, batch), of the totals


def _each(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _pieces(layout: Layout, theta: Array, u: Array) -> Iterator[tuple[int, Array]]:
    """Each segment of z, with the number of its leaf."""
    taken = [0, 0]
    for leaf, length, is_latent in layout.segments:
        yield leaf, (u if is_latent else theta)[taken[is_latent] : taken[is_latent] + length]
        taken[is_latent] += length


def _join(layout: Layout, theta: Array, u: Array) -> jax.Array:
    """The whole of z, from its global and its latent coordinates."""
    return jnp.concatenate([piece for _, piece in _pieces(layout, theta, u)])


def _leaf_by_leaf(layout: Layout, target: Density, theta: Array, u: Array) -> Array:
    """The log-density without joining z, through which a batch of θ would spread to every leaf."""
    space, pieces = target.space, list(_pieces(layout, theta, u))

    def constrained(number: int) -> tuple[PyTree, Array]:
        z = jnp.concatenate([u[:0], *(piece for leaf, piece in pieces if leaf == number)])
        return space.of_leaves([leaf == number for leaf in range(len(space.shapes))]).constrain(z)

    draws, log_dets = zip(*map(constrained, range(len(space.shapes))), strict=True)
    return log_density_at(target, space.structure.unflatten(jax.tree.leaves(draws))) + sum(log_dets)


def _with_gradient(layout: Layout, function: Callable[..., Array]) -> Callable[..., tuple]:
    """With respect to its first argument."""
    if layout.plan.first == "reverse":
        return jax.value_and_grad(function)
    return lambda *args: jax.jacfwd(lambda *a: (function(*a),) * 2, has_aux=True)(*args)[::-1]


@compiled(static=(0,), quickly=True)
def values(layout: Layout, target: Density, theta: Array, u: Array) -> Array:
    at_each = _each(lambda theta, u: free_log_density(target, _join(layout, theta, u)))
    return spread(at_each, layout.mesh, theta, u)


@compiled(static=(0,), quickly=True)
def terms(layout: Layout, target: Density, theta: Array, u: Array) -> list[Array]:
    """Those that involve u, in parts (num_terms, batch)."""
    split = split_of(target, layout.latent_leaves)
    at_each = _each(lambda theta, u: split.terms(target, _join(layout, theta, u)))
    return spread(at_each, layout.mesh, theta, u)


@compiled(static=(0,), quickly=True)
def gradients(layout: Layout, target: Density, theta: Array, u: Array) -> tuple[Array, Array]:
    """Of the log-density, with respect to θ and to u."""

    def density(point: tuple[Array, Array]) -> Array:
        return free_log_density(target, _join(layout, *point))

    return spread(
        _each(lambda *point: _with_gradient(layout, density)(point)[1]), layout.mesh, theta, u
    )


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
    """The gradient, and products of the Hessian with the first `num_seeds` vectors.

    The vector for each of `seeds` (seeds, batch) is `weights` (n + r,) where `labels` equal it.
    """
    split = split_of(target, layout.latent_leaves)

    def density(u: Array, theta: Array) -> Array:
        return free_log_density(target, _join(layout, theta, u))

    def held(u: Array, totals: Array | None, theta: Array) -> tuple[Array, Array]:
        return split.with_totals_held(target, _join(layout, theta, u), totals)

    def about_totals(u: Array, theta: Array) -> tuple[Array, Array, Array]:
        totals, slopes = held(u, None, theta)[1], jax.jacrev(lambda u: held(u, None, theta)[1])(u)
        return totals, slopes, jax.grad(lambda totals: held(u, totals, theta)[0])(totals)

    def lagrangian(point: Array, theta: Array, multipliers: Array) -> Array:
        """It keeps the curvature within each total."""
        value, true_totals = held(point[: len(u)], point[len(u) :], theta)
        return value + (multipliers * true_totals).sum()

    def at_batch(theta: Array, u: Array, seeds: Array) -> Derivatives:
        if split.totals:
            gradient = _each(_with_gradient(layout, density))(u, theta)[1]
            totals, slopes, multipliers = _each(about_totals)(u, theta)
            point = jnp.concatenate([u, totals])
            product = _products(layout, lagrangian, point, theta, multipliers)[1]
        else:
            gradient, product = _products(layout, density, u, theta)
            slopes = jnp.zeros((0, *u.shape), u.dtype)

        def add_product(i: Array, products: jax.Array) -> Array:
            column = product(jnp.where(labels[:, None] == seeds[i][None], -weights[:, None], 0.0))
            return jax.lax.dynamic_update_index_in_dim(products, column, i, 0)

        empty = jnp.zeros((len(seeds), labels.size, u.shape[1]), u.dtype)
        products = jax.lax.fori_loop(0, num_seeds, add_product, empty)
        return Derivatives(gradient, products, slopes)

    return spread(at_batch, layout.mesh, theta, u, seeds)


@compiled(static=(0,), quickly=True)
def round_one_point(layout: Layout, target: Density, u: Array, theta: Array) -> tuple[Array, ...]:
    """The value, the gradient and the row sums of the negative Hessian, at one `u` (n,).

    It is not batched, so whatever does not involve θ is computed once for the whole batch.
    """

    def at_one(theta: Array) -> tuple[Array, ...]:
        at = jax.value_and_grad(lambda u: _leaf_by_leaf(layout, target, theta, u))
        (value, gradient), (_, sums) = jax.jvp(at, (u,), (-jnp.ones_like(u),))
        return value, gradient, sums

    return spread(_each(at_one), layout.mesh, theta)


@compiled(static=(0,), quickly=True)
def term_curvatures(
    layout: Layout, target: Density, directions: Array, theta: Array, u: Array
) -> list[Array]:
    """The `terms`' second derivatives (pairs, ...), along `directions` (pairs, 2, n)."""
    split = split_of(target, layout.latent_leaves)

    def at_one(theta: Array, u: Array) -> list[Array]:
        def at(u: Array) -> list[jax.Array]:
            return split.terms(target, _join(layout, theta, u))

        def along(pair: Array) -> list[Array]:
            first, second = pair[0], pair[1]
            return jax.jvp(lambda u: jax.jvp(at, (u,), (first,))[1], (u,), (second,))[1]

        return jax.vmap(along)(directions)

    return spread(_each(at_one), layout.mesh, theta, u)


def _products(
    layout: Layout, function: Callable[..., Array], point: Array, *given: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Over a batch: the gradients and products with the Hessians, by modes that work.

    The draws are independent, so the second derivative can be taken outside the `vmap`. That
    leaves JAX much less to trace.
    """

    def gradient_at(point: Array) -> Array:
        return _each(_with_gradient(layout, function))(point, *given)[1]

    if layout.plan.second == "forward":
        return jax.linearize(gradient_at, point)
    if layout.plan.second == "reverse":
        gradient, pullback = jax.vjp(gradient_at, point)
        return gradient, lambda vector: pullback(vector)[0]
    gradient = gradient_at(point)
    step = jnp.finfo(point.dtype).eps ** 0.5 * (1 + jnp.abs(point).max(axis=0, keepdims=True))
    return gradient, lambda vector: (gradient_at(point + step * vector) - gradient) / step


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
    """A `turn`, with the density and the factor in one program."""

    def gradient_at(theta: Array, u: Array) -> Array:
        return _with_gradient(layout, lambda u: free_log_density(target, _join(layout, theta, u)))(
            u
        )[1]

    def at_batch(theta: Array, mean: Array, factor: Factor, *state: Array) -> tuple[Array, Array]:
        def pull(white: Array) -> Array:
            u = mean + colour(schedule, factor, white)
            return whiten(schedule, factor, _each(gradient_at)(theta, u))

        return turn(pull, strengths, num_steps, *state)

    return spread(at_batch, layout.mesh, theta, mean, factor, position, momentum)
