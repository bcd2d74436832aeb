"""One interface over whatever the user passed as a distribution.

That may be ours, NumPyro's or any object with `sample` and `log_prob`; a pytree of them;
or a scalar one that is to broadcast over an array.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.constraints import Constraint, Shape
from mcjax._core.space import is_real, leaf_names
from mcjax._distributions.foreign import as_pytree
from mcjax._distributions.pushforward import Pushforward, is_truncated
from mcjax._distributions.stepped import Stepped
from mcjax._engine.arrays import Array, Key, PyTree, float_dtype
from mcjax._engine.records import record, static
from mcjax._engine.staging import abstract, example_key, is_stageable


def is_distribution(candidate: Any) -> bool:
    has_methods = hasattr(candidate, "sample") and hasattr(candidate, "log_prob")
    return has_methods and not isinstance(candidate, type)


@record
class Joint:
    """Independent parts that together give one draw. A pytree, so it passes through `jit`."""

    parts: tuple[Any, ...]
    structure: Any = static()  # of the tree whose leaves are the parts
    repeats: tuple[Shape, ...] = static()  # the leading axes that each part is broadcast over

    @classmethod
    def of(cls, name: str, distribution: PyTree, like: PyTree = None) -> "Joint":
        """Adapt the argument called `name` to draws shaped `like`, by default its own."""
        if isinstance(distribution, Joint):
            return distribution
        given, structure = jax.tree.flatten(distribution, is_leaf=is_distribution)
        if not given or not all(map(is_distribution, given)):
            raise TypeError(
                f"{name} must have the methods sample(key, sample_shape) and log_prob(x), or be a "
                f"pytree of such distributions, not {distribution!r}."
            )
        given = [as_pytree(part) for part in given]
        if like is None:
            return cls(tuple(given), structure, ((),) * len(given))
        try:
            subtrees = structure.flatten_up_to(like)
        except (TypeError, ValueError):
            have = ", ".join(leaf_names(structure.unflatten(range(len(given)))))
            raise ValueError(
                f"{name} has parts for {have}, but a draw has {', '.join(leaf_names(like))}. "
                "Give it the same structure."
            ) from None
        spread = structure.unflatten(map(_spread_over, given, subtrees))
        parts, structure = jax.tree.flatten(spread, is_leaf=is_distribution)
        labels = leaf_names(structure.unflatten(range(len(parts))))
        pieces = zip(labels, parts, structure.flatten_up_to(like), strict=True)
        return cls(tuple(parts), structure, tuple(_repeat_for(name, *piece) for piece in pieces))

    def sample(self, key: Key, sample_shape: Shape = ()) -> PyTree:
        keys = jax.random.split(key, len(self.parts)) if len(self.parts) > 1 else [key]
        return self.structure.unflatten(
            part.sample(part_key, (*sample_shape, *repeat))
            for part, part_key, repeat in zip(self.parts, keys, self.repeats, strict=True)
        )

    def log_prob(self, x: PyTree) -> Array:
        """The log-density of one draw; −inf outside the support."""
        pieces = zip(self.parts, self.structure.flatten_up_to(x), strict=True)
        with jax.numpy_rank_promotion("allow"):  # broadcasting is this class's purpose
            total = sum(jnp.sum(part.log_prob(piece)) for part, piece in pieces)
        return jnp.where(self.support(x), total, -jnp.inf).astype(float_dtype())

    def sample_with_log_prob(self, key: Key, count: int) -> tuple[PyTree, Array]:
        """`count` draws along a leading axis, and their log-densities."""
        if (fitted := self.as_pushforward()) is not None:
            # Scoring before the transform spares a round trip that loses the far tails.
            if isinstance(inner := fitted.unconstrained, Stepped):
                z, log_prob = inner.sample_with_log_prob(key, count)
            else:
                log_prob = inner.log_prob(z := inner.sample(key, (count,)))
            x, log_det = fitted.space.constrain(z)
            return self.structure.unflatten([x]), log_prob - log_det
        x = self.sample(key, (count,))
        return x, jax.vmap(self.log_prob)(x)

    def support(self, x: PyTree) -> Array:
        """Whether one draw lies in the declared support of every part."""
        inside = jnp.array(True)
        for part, piece in zip(self.parts, self.structure.flatten_up_to(x), strict=True):
            if (support := _restriction(part)) is not None:
                with jax.numpy_rank_promotion("allow"):
                    inside &= jnp.all(support(piece))
        return inside

    @property
    def is_restricted(self) -> bool:
        """Whether some part declares a support smaller than the whole space."""
        return any(_restriction(part) is not None for part in self.parts)

    def as_pushforward(self) -> Pushforward | None:
        whole = jax.tree_util.treedef_is_leaf(self.structure) and self.repeats == ((),)
        return self.parts[0] if whole and isinstance(self.parts[0], Pushforward) else None


def _restriction(part: Any) -> Any:
    is_unbounded_fit = isinstance(part, Pushforward) and not is_truncated(part)
    if is_unbounded_fit and all(map(is_real, part.space.constraints)):
        return None
    support = getattr(part, "support", None)
    is_everything = isinstance(support, Constraint) and is_real(support)
    return support if callable(support) and not is_everything else None


def draw_shapes(distribution: Any) -> PyTree:
    """The `ShapeDtypeStruct`s of one draw."""
    if any(map(is_stageable, jax.tree.leaves(distribution, is_leaf=is_stageable))):
        return jax.eval_shape(lambda key: distribution.sample(key, ()), example_key())
    return _known_draw_shapes(*abstract(distribution), float_dtype())


@functools.lru_cache(maxsize=128)
def _known_draw_shapes(structure: Any, leaves: tuple, precision: np.dtype) -> PyTree:
    def draw(key: Key, leaves: tuple) -> PyTree:
        return structure.unflatten(leaves).sample(key, ())

    return jax.eval_shape(draw, example_key(), leaves)


def _spread_over(part: Any, subtree: PyTree) -> PyTree:
    """A scalar distribution given for several leaves serves each of them."""
    is_scalar = getattr(draw_shapes(part), "shape", None) == ()
    return jax.tree.map(lambda _: part, subtree) if is_scalar else part


def _repeat_for(name: str, label: str, part: Any, wanted: PyTree) -> Shape:
    drawn = draw_shapes(part)
    if jax.tree.structure(drawn) == jax.tree.structure(wanted):
        pairs = list(zip(jax.tree.leaves(drawn), jax.tree.leaves(wanted), strict=True))
        repeat = np.shape(pairs[0][1])[: max(0, np.ndim(pairs[0][1]) - pairs[0][0].ndim)]
        if all((*repeat, *have.shape) == np.shape(want) for have, want in pairs):
            return repeat
    shapes = [jax.tree.map(np.shape, tree) for tree in (drawn, wanted)]
    raise ValueError(f"{name} draws shape {shapes[0]} for {label}, which has shape {shapes[1]}.")
