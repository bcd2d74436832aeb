"""What a distribution's declared support says about its draws."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from mcjax._core import constraints
from mcjax._core.constraints import Constraint, Interval
from mcjax._core.foreign_constraints import innermost, is_discrete, same_set
from mcjax._core.matrix_constraints import CorrMatrix, LowerCholesky, PositiveDefinite, ZeroSum
from mcjax._core.space import Space, is_real, leaf_names
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.pushforward import Pushforward
from mcjax._engine.arrays import epsilon, under_trace
from mcjax._engine.staging import compiled

_NUMPYRO_REGIONS = ("_L1Ball", "_Cat")  # its other sets are surfaces, such as spheres
# A target that does not declare one of these is taken to be a density over every entry.
_SURFACES = (CorrMatrix, LowerCholesky, PositiveDefinite, ZeroSum)
_NUM_DRAWS = 256  # by which a distribution is examined
_NUDGE = 1e-3  # how far each is moved, as a share of their spread
_FEWEST_INSIDE = 0.25  # of them; in many dimensions most draws lie near some edge


def space_of(joint: Joint) -> Space:
    """The space of a distribution's draws.

    An integer stands for the unit interval around it, so a range of them is half a unit wider at
    each end. A support that has no map here is left for `log_prob` to mask, which is right only
    after `require_volume`.
    """
    per_part = [
        part.space.structure.unflatten(part.space.constraints)
        if isinstance(part, Pushforward)
        else _as_constraint(_support(part)) or constraints.real
        for part in joint.parts
    ]
    return Space.of(draw_shapes(joint), joint.structure.unflatten(per_part))


def require_volume(name: str, joint: Joint, remedy: str, space: Space | None = None) -> None:
    """Raise if a support that has no map here is a surface, or cannot be told from one.

    A density on a sphere is no density of the entries, and a search or
    a proposal in their space would never land on it. Leaves that `space` constrains are exempt.
    """
    covered = [False] * len(joint.parts) if space is None else _constrained_parts(joint, space)
    for label, part, is_covered in zip(_labels(joint), joint.parts, covered, strict=True):
        if is_covered or isinstance(part, Pushforward):
            continue
        known = _as_constraint(support := _support(part))
        if space is not None and isinstance(known, _SURFACES):
            raise ValueError(
                f"{name} draws {label} from {known}, but the target does not confine it to that "
                "set. Declare it in the target's constraints."
            )
        if known:
            continue
        if type(support).__module__.startswith("numpyro."):
            has_volume = type(support).__name__ in _NUMPYRO_REGIONS
        else:
            has_volume = callable(support) and bool(
                under_trace() or _share_inside_when_nudged(Joint.of(name, part)) > _FEWEST_INSIDE
            )
        if not has_volume:
            raise ValueError(
                f"{name} declares a support for {label} that mcjax has no coordinates for"
                f"{_describe(support)}, and that is not known to fill its space. {remedy}"
            )


def discrete_names(joint: Joint) -> list[str]:
    """The names of the leaves whose draws are whole numbers."""
    return list(itertools.compress(leaf_names(draw_shapes(joint)), discrete_leaves(joint)))


def require_continuous(name: str, joint: Joint, space: Space | None = None) -> None:
    """Raise unless the distribution has a density, in `space` if that is given."""
    if discrete := discrete_names(joint):
        raise ValueError(
            f"{name} draws whole numbers for {discrete[0]}, which must be continuous here. Give it "
            "a continuous distribution."
        )
    require_volume(name, joint, "Give a distribution with a density over every entry.", space)


def require_same_kind(joints: dict[str, Joint]) -> None:
    """Raise if weights would divide a mass function by a density, or the reverse."""
    kinds = {name: discrete_leaves(joint) for name, joint in joints.items()}
    for i, flags in enumerate(zip(*kinds.values(), strict=True)):
        if len(set(flags)) == 1:
            continue
        discrete, other = (list(joints)[flags.index(flag)] for flag in (True, False))
        # Whole numbers may come as floats, with no support declared.
        if under_trace() or not _draws_are_whole(joints[other])[i]:
            raise ValueError(
                f"{discrete} draws whole numbers for {leaf_names(draw_shapes(joints[other]))[i]}, "
                f"but {other} is continuous there, so their ratio is no weight. Make both "
                "discrete, or both continuous."
            )


def discrete_leaves(joint: Joint) -> list[bool]:
    """Whether each leaf of a draw is a whole number, which NumPyro may store as a float."""
    draws = joint.structure.flatten_up_to(draw_shapes(joint))
    return [
        leaf.dtype.kind in "biu" or is_discrete(_support(part))
        for part, draw in zip(joint.parts, draws, strict=True)
        for leaf in jax.tree.leaves(draw)
    ]


def _labels(joint: Joint) -> list[str]:
    return leaf_names(joint.structure.unflatten(range(len(joint.parts))))


def _constrained_parts(joint: Joint, space: Space) -> list[bool]:
    flags = space.structure.unflatten([not is_real(c) for c in space.constraints])
    return [all(jax.tree.leaves(part)) for part in joint.structure.flatten_up_to(flags)]


def _support(part: Any) -> Any:
    return innermost(getattr(part, "support", None))


def _as_constraint(support: Any) -> Constraint | None:
    """The set, or one around it that `log_prob` can mask; `None` if it is not recognised."""
    if support is None:
        return constraints.real
    if type(support).__name__ == "_Boolean":
        return Interval(-0.5, 1.5)
    try:
        if not is_discrete(support):
            return same_set(support)
        low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
        return Interval(None if low is None else low - 0.5, None if high is None else high + 0.5)
    except ValueError:  # bounded in some entries only
        return constraints.real


def _describe(support: Any) -> str:
    return "" if type(support).__module__.startswith("mcjax.") else f" ({support!r})"


@compiled()
def _share_inside_when_nudged(joint: Joint) -> jax.Array:
    draw_key, nudge_key = jax.random.split(jax.random.key(0))

    def nudge(leaf: jax.Array) -> jax.Array:
        if leaf.dtype.kind != "f":
            return leaf
        spread = jnp.median(abs(leaf - jnp.median(leaf, axis=0, keepdims=True)), 0, keepdims=True)
        size = _NUDGE * jnp.where(spread > 0, spread, 1.0) + 4 * epsilon() * abs(leaf)
        return leaf + size * jax.random.normal(nudge_key, leaf.shape, leaf.dtype)

    draws = jax.tree.map(nudge, joint.sample(draw_key, (_NUM_DRAWS,)))
    return jax.vmap(joint.support)(draws).mean()


@compiled()
def _draws_are_whole(joint: Joint) -> list[jax.Array]:
    draws = joint.sample(jax.random.key(0), (_NUM_DRAWS,))
    return [jnp.all(leaf == jnp.round(leaf)) for leaf in jax.tree.leaves(draws)]
