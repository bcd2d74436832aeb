"""Sampling by composition: choose a component, then draw from it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core import constraints
from mcjax._core.constraints import Shape
from mcjax._core.space import as_arrays
from mcjax._core.tables import as_float
from mcjax._core.validation import as_key, require
from mcjax._distributions.foreign import as_given
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.parameters import as_shape, describe, finite, probability
from mcjax._distributions.roots import solve_increasing
from mcjax._distributions.univariate import Univariate
from mcjax._engine.arrays import Array, Key, PyTree, align, epsilon
from mcjax._engine.records import initialize, record, replace, static
from mcjax._engine.staging import compiled


@record
class Mixture:
    """A weighted mixture of distributions, which may be of different families.

    Mixing a wide component into a proposal bounds its weights (defensive sampling), and
    one component for each mode serves a multimodal target.

    Args:
        weights: K non-negative numbers. They are normalised.
        components: A list of K distributions, or pytrees of them, whose draws have one
            shape; or one built-in one-dimensional distribution with parameters of length K.
        stratified: Give each component its exact share of the draws along the first axis,
            to within one, in random order. Averages stay unbiased and lose the variance
            between components, so reported standard errors err on the large side.

    Example:
        >>> import jax
        >>> from mcjax.distributions import Mixture, Normal, Uniform
        >>> mixture = Mixture([0.7, 0.3], [Normal(-9.0, 1.0), Uniform(0.0, 1.0)], stratified=True)
        >>> int((mixture.sample(jax.random.key(0), (1000,)) > 0).sum())
        300
    """

    weights: Array
    _joints: tuple[Joint, ...]
    stratified: bool = static()

    def __init__(self, weights: Any, components: Any, *, stratified: bool = False) -> None:
        weights = finite("weights", weights)
        require("weights", weights, lambda w: (w >= 0) & (w.sum() > 0), "non-negative, not all 0")
        components = _as_list(components)
        if weights.shape != (len(components),):
            raise ValueError(
                f"weights must have one entry for each of the {len(components)} components, "
                f"not shape {weights.shape}."
            )
        joints = aligned_joints({f"components[{i}]": c for i, c in enumerate(components)})
        initialize(self, weights=weights / weights.sum(), _joints=joints, stratified=stratified)

    def __repr__(self) -> str:
        return describe(self, weights=self.weights, components=list(self.components))

    @property
    def components(self) -> tuple[PyTree, ...]:
        return tuple(
            joint.structure.unflatten(map(as_given, joint.parts)) for joint in self._joints
        )

    @property
    def support(self) -> Callable[[PyTree], Array]:
        """The union of the components' supports."""
        if not all(joint.is_restricted for joint in self._joints):
            return constraints.real
        return lambda x: jnp.any(self._for_each_draw(Joint.support, x), axis=-1)

    def sample(self, key: Key, sample_shape: Shape = ()) -> PyTree:
        """Draws with the leading axes `sample_shape`."""
        shape = as_shape(sample_shape)
        choice_key, *keys = jax.random.split(as_key(key), 1 + len(self._joints))
        chosen = self._choose(choice_key, shape)

        def select(*candidates: Array) -> Array:
            index = chosen.reshape(shape + (1,) * (candidates[0].ndim - len(shape)))
            return jnp.select([index == k for k in range(len(candidates))], list(candidates))

        draws = (joint.sample(key, shape) for joint, key in zip(self._joints, keys, strict=True))
        return jax.tree.map(select, *draws)

    def log_prob(self, x: PyTree) -> jax.Array:
        """The log-density of each whole draw in `x`."""
        terms, weights = align(self._for_each_draw(Joint.log_prob, x), self.weights)
        return jax.nn.logsumexp(terms, axis=-1, b=weights)

    def cdf(self, x: Array) -> jax.Array:
        """P(X ≤ x), if the components are scalar and have a `cdf`."""
        shares, weights = align(self._from_each("cdf", as_float(x)), self.weights)
        return (weights * shares).sum(axis=-1)

    def icdf(self, u: Array) -> jax.Array:
        """The inverse of `cdf`, if the components are scalar and have `cdf` and `icdf`."""
        return _invert(self, probability("u", u))

    def _choose(self, key: Key, shape: Shape) -> Array:
        if self.stratified and shape:
            # Later axes may be entries of one draw, so each is stratified independently.
            order_key, shift_key = jax.random.split(key)
            cells = jax.lax.broadcasted_iota(np.int32, shape, 0)
            cells = jax.random.permutation(order_key, cells, independent=True)
            u = (cells + jax.random.uniform(shift_key, (1, *shape[1:]))) / shape[0]
        else:
            u = jax.random.uniform(key, shape)
        totals = jnp.cumsum(self.weights)
        u = jnp.minimum(u, 1 - epsilon()) * totals[-1]  # so that a last weight of 0 is never met
        return jnp.searchsorted(totals, u, side="right", method="compare_all")

    def _for_each_draw(self, method: Callable[[Joint, PyTree], Array], x: PyTree) -> Array:
        """A method of one draw, over the leading axes of `x` and then over the components."""
        x = as_arrays(x, jnp.asarray)

        def over_components(draw: PyTree) -> Array:
            return jnp.stack([method(joint, draw) for joint in self._joints])

        one_draw = jax.tree.leaves(draw_shapes(self._joints[0]))[0]
        mapped = over_components
        for _ in range(jax.tree.leaves(x)[0].ndim - one_draw.ndim):
            mapped = jax.vmap(mapped)
        return mapped(x)

    def _from_each(self, method: str, x: Array) -> Array:
        is_scalar = getattr(draw_shapes(self._joints[0]), "shape", None) == ()
        if not (is_scalar and all(hasattr(part, method) for part in self.components)):
            raise TypeError(
                f"A mixture has {method} only if its components are scalar and have it."
            )
        return jnp.stack([getattr(part, method)(x) for part in self.components], axis=-1)


@compiled()
def _invert(mixture: Mixture, u: Array) -> jax.Array:
    """The quantile lies between the least and the greatest of the components' quantiles."""
    quantiles, weights = align(mixture._from_each("icdf", u), mixture.weights)
    low = jnp.where(weights > 0, quantiles, jnp.inf).min(axis=-1)
    high = jnp.where(weights > 0, quantiles, -jnp.inf).max(axis=-1)
    tail = jnp.minimum(u, 1 - u)

    def residual(x: Array) -> tuple[Array, Array]:
        return (mixture.cdf(x) - u) / tail, jnp.exp(mixture.log_prob(x)) / tail

    root = solve_increasing(residual, low / 2 + high / 2, low, high)
    return jnp.where(u == 0, low, jnp.where(u == 1, high, root))


def aligned_joints(named: dict[str, PyTree]) -> tuple[Joint, ...]:
    """The distributions, broadcast to the largest of their draws."""
    shapes = [draw_shapes(Joint.of(name, distribution)) for name, distribution in named.items()]

    def extent(draw: PyTree) -> tuple[int, int, int]:
        leaves = jax.tree.leaves(draw)
        size = sum(math.prod(leaf.shape) for leaf in leaves)
        return size, not hasattr(draw, "shape"), leaves[0].ndim

    like = max(shapes, key=extent)
    return tuple(Joint.of(name, distribution, like) for name, distribution in named.items())


def without_strata(tree: PyTree) -> PyTree:
    """The same distributions, with every mixture among them giving independent draws."""
    return _each_mixture(lambda mixture: replace(mixture, stratified=False), tree)


def with_equal_weights(tree: PyTree) -> PyTree:
    """The same distributions, with the rare components of every mixture made common."""

    def level(mixture: Mixture) -> Mixture:
        present = mixture.weights > 0
        return replace(mixture, weights=present / present.sum())

    return _each_mixture(level, tree)


def has_mixture(tree: PyTree) -> bool:
    return any(map(_is_mixture, jax.tree.leaves(tree, is_leaf=_is_mixture)))


def _is_mixture(node: Any) -> bool:
    return isinstance(node, Mixture)


def _each_mixture(change: Callable[[Mixture], Mixture], tree: PyTree) -> PyTree:
    def visit(node: Any) -> Any:
        if not _is_mixture(node):
            return node
        return change(replace(node, _joints=_each_mixture(change, node._joints)))

    return jax.tree.map(visit, tree, is_leaf=_is_mixture)


def _as_list(components: Any) -> Sequence[PyTree]:
    if isinstance(components, list | tuple) and components:
        return components
    if isinstance(components, Univariate) and len(shape := draw_shapes(components).shape) == 1:
        return [
            jax.tree.map(lambda p, k=k: p.reshape(-1)[k % p.size], components)
            for k in range(shape[0])
        ]
    raise TypeError(
        "components must be a non-empty list of distributions, or a one-dimensional "
        f"distribution with a vector of parameters, not {components!r}."
    )
