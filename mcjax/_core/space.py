"""The map between a user's draw (a constrained pytree) and a flat unconstrained vector.

Throughout the package `x` is a draw in the natural space, and `z` a vector of length
`dim` in unconstrained space, laid out in the order of `ravel_pytree`.
"""

import difflib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.constraints import Constraint, Interval, Shape, real
from mcjax._core.foreign_constraints import as_constraint
from mcjax._core.tables import as_float
from mcjax._engine.arrays import Array, PyTree, align, float_dtype, is_traced, namespace
from mcjax._engine.records import record, static


@record
class Space:
    """The structure, shapes and constraints of a draw. Methods accept leading batch axes."""

    constraints: tuple[Constraint, ...]
    structure: Any = static()
    shapes: tuple[Shape, ...] = static()
    free_shapes: tuple[Shape, ...] = static()
    units: Array | None = None  # (dim,), that `z` counts in where the user's are extreme

    @classmethod
    def of(cls, example: PyTree, constraints: PyTree = None) -> "Space":
        """The space of draws like `example`. `constraints` names only the constrained leaves."""
        leaves, structure = jax.tree.flatten(example)
        shapes = tuple(tuple(np.shape(leaf)) for leaf in leaves)
        per_leaf = _constraint_per_leaf(example, constraints)
        free_shapes = []
        for name, constraint, shape in zip(leaf_names(example), per_leaf, shapes, strict=True):
            try:
                free_shapes.append(constraint.free_shape(shape))
            except ValueError as error:
                raise ValueError(f"The constraint on {name} cannot hold: {error}.") from None
        return cls(per_leaf, structure, shapes, tuple(free_shapes))

    @property
    def dim(self) -> int:
        return sum(math.prod(shape) for shape in self.free_shapes)

    @property
    def example(self) -> PyTree:
        """The shapes and types of one draw."""
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, float_dtype()) for s in self.shapes)

    @property
    def leaf_names(self) -> list[str]:
        return leaf_names(self.structure.unflatten(range(len(self.shapes))))

    @property
    def is_transformed(self) -> np.ndarray:
        """Which entries of `z` are on a log or logit scale."""
        leaves = zip(self.constraints, self.free_shapes, strict=True)
        return np.concatenate([c.is_logarithmic(shape).ravel() for c, shape in leaves])

    @property
    def widest_offsets(self) -> np.ndarray:
        """How far to scatter starts in each entry of `z`: a log or logit scale soon saturates."""
        return np.where(self.is_transformed, 3.0, np.inf)

    def leaves_named(self, argument: str, names: Any) -> tuple[str, ...]:
        """The leaves that are called by any of `names`, or lie below one."""
        names = [names] if isinstance(names, str) else names
        if not (np.iterable(names) and all(isinstance(name, str) for name in names)):
            raise TypeError(f"{argument} must be names of leaves, such as ('u',), not {names!r}.")
        leaves, chosen = self.leaf_names, set()
        for name in names:
            below = [n for n in leaves if n == name or n.startswith((f"{name}.", f"{name}["))]
            if not below:
                raise ValueError(
                    f"{argument} names {name!r}, which is no leaf of init. Its leaves are "
                    f"{', '.join(leaves)}."
                )
            chosen.update(below)
        return tuple(leaf for leaf in leaves if leaf in chosen)

    def coordinates_of(self, is_kept: Sequence[bool]) -> np.ndarray:
        """Which entries of `z` belong to those leaves."""
        return np.repeat(is_kept, [math.prod(shape) for shape in self.free_shapes])

    def of_leaves(self, is_kept: Sequence[bool]) -> "Space":
        """The space of those leaves alone. A draw keeps its structure, with `None` for the rest."""
        marks = self.structure.unflatten(0 if kept else None for kept in is_kept)
        return Space(
            tuple(itertools.compress(self.constraints, is_kept)),
            jax.tree.structure(marks),
            tuple(itertools.compress(self.shapes, is_kept)),
            tuple(itertools.compress(self.free_shapes, is_kept)),
            None if self.units is None else self.units[self.coordinates_of(is_kept)],
        )

    def constrain(self, z: Array) -> tuple[PyTree, Array]:
        """The draw at `z`, and the log-determinant of the map's Jacobian."""
        batch, start = z.shape[:-1], 0
        leaves, log_det = [], namespace(z).zeros_like(z, shape=batch)
        if self.units is not None:
            z, log_det = z * align(self.units, z)[0], log_det + namespace(z).log(self.units).sum()
        for constraint, shape in zip(self.constraints, self.free_shapes, strict=True):
            leaf = z[..., start : start + math.prod(shape)].reshape(batch + shape)
            start += math.prod(shape)
            if not is_real(constraint):
                leaf, terms = constraint.constrain(leaf)
                log_det = log_det + terms.sum(axis=tuple(range(len(batch), terms.ndim)))
            leaves.append(leaf)
        return self.structure.unflatten(leaves), log_det

    def log_jacobian(self, z: Array) -> Array:
        return self.constrain(z)[1]

    def unconstrain(self, x: PyTree) -> Array:
        pieces = []
        for leaf, constraint, shape, free_shape in zip(
            self.structure.flatten_up_to(x),
            self.constraints,
            self.shapes,
            self.free_shapes,
            strict=True,
        ):
            batch = leaf.shape[: leaf.ndim - len(shape)]
            pieces.append(constraint.unconstrain(leaf).reshape((*batch, math.prod(free_shape))))
        z = namespace(pieces).concatenate(pieces, axis=-1)
        return z if self.units is None else z / align(self.units, z)[0]

    def contains(self, x: PyTree) -> Array:
        inside: Array = np.ones((), bool)
        for leaf, constraint, shape in zip(
            self.structure.flatten_up_to(x), self.constraints, self.shapes, strict=True
        ):
            members = constraint(leaf)
            event_axes = tuple(range(leaf.ndim - len(shape), members.ndim))
            inside = namespace(members).all(members, axis=event_axes) & inside
        return inside

    def coordinate_names(self) -> list[str]:
        """A name for each entry of `z`, marked where it is not on the natural scale."""
        return [
            name if is_real(constraint) else f"unconstrained({name})"
            for leaf, constraint, shape in zip(
                self.leaf_names, self.constraints, self.free_shapes, strict=True
            )
            for name in entry_names(leaf, shape)
        ]


class Subspace(NamedTuple):
    """Some coordinates of a space, on the host."""

    whole: Space
    is_kept: np.ndarray  # (whole.dim,)

    @property
    def dim(self) -> int:
        return int(self.is_kept.sum())

    @property
    def is_transformed(self) -> np.ndarray:
        return self.whole.is_transformed[self.is_kept]

    @property
    def widest_offsets(self) -> np.ndarray:
        return self.whole.widest_offsets[self.is_kept]

    def coordinate_names(self) -> list[str]:
        return list(itertools.compress(self.whole.coordinate_names(), self.is_kept))

    def embedded(self, points: Array) -> np.ndarray:
        """Points (n, dim) of the whole space, with zero for the other coordinates."""
        z = np.zeros((len(points), len(self.is_kept)))
        z[:, self.is_kept] = points
        return z

    def log_jacobian(self, z: Array) -> Array:
        return self.whole.log_jacobian(self.embedded(z))


def is_real(constraint: Constraint) -> bool:
    return isinstance(constraint, Interval) and constraint.low is None and constraint.high is None


def leaf_names(tree: PyTree) -> list[str]:
    """`mu`, `group.sd` or `x[0]` for each leaf; a bare array is `x`."""
    return told_apart(_path_name(path) for path, _ in jax.tree.leaves_with_path(tree))


def told_apart(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """With a prime after each that is taken already, as `a.b` may be by `b` within `a`."""
    used, chosen = set(taken), []
    for name in names:
        while name in used:
            name += "'"
        used.add(name)
        chosen.append(name)
    return chosen


def entry_names(leaf_name: str, shape: Shape) -> list[str]:
    if not shape:
        return [leaf_name]
    return [f"{leaf_name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def _path_name(path: tuple) -> str:
    name = ""
    for key in path:
        part = jax.tree_util.keystr((key,), simple=True)
        if isinstance(key, jax.tree_util.SequenceKey):
            name = f"{name or 'x'}[{part}]"
        else:
            name = f"{name}.{part}" if name else part
    return name or "x"


def as_arrays(tree: PyTree, convert: Any) -> PyTree:
    """Apply `convert` to each leaf, taking a (nested) list of numbers as one leaf."""
    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def is_number_list(node: Any) -> bool:
    def is_number(item: Any) -> bool:
        is_scalar_array = getattr(item, "shape", None) == () and not is_traced(item)
        return isinstance(item, int | float) or is_scalar_array or is_number_list(item)

    if not (isinstance(node, list) and node and all(map(is_number, node))):
        return False
    return len({len(item) if isinstance(item, list) else -1 for item in node}) == 1


def _constraint_per_leaf(example: PyTree, constraints: PyTree) -> tuple[Constraint, ...]:
    """Match by path, so that a constraint covers every leaf below the place that it names."""

    def steps(path: tuple) -> tuple[str, ...]:
        return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)

    paths = [steps(path) for path, _ in jax.tree.leaves_with_path(example)]
    per_leaf: list[Constraint] = [real] * len(paths)

    def is_leaf(node: Any) -> bool:
        return callable(node) and not isinstance(node, Mapping)

    for path, given in jax.tree.leaves_with_path(constraints, is_leaf=is_leaf):
        constraint = as_constraint(_path_name(path), given)
        covered = [i for i, leaf in enumerate(paths) if leaf[: len(path)] == steps(path)]
        if not covered:
            name, names = _path_name(path), leaf_names(example)
            close = difflib.get_close_matches(name, names, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(names)}."
            raise ValueError(f"constraints names {name!r}, which is not in init. {hint}")
        for i in covered:
            per_leaf[i] = constraint
    return tuple(per_leaf)


def as_columns(tree: PyTree) -> Array:
    """Leaves that share a leading axis, as one floating-point matrix in `ravel_pytree` order."""
    leaves = [as_float(leaf) for leaf in jax.tree.leaves(tree)]
    columns = [leaf.reshape(leaf.shape[0], math.prod(leaf.shape[1:])) for leaf in leaves]
    return namespace(columns).concatenate(columns, axis=1)


def from_columns(rows: Array, like: PyTree) -> PyTree:
    """The inverse of `as_columns`, with the leading axes of `rows` in place of those of `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *(math.prod(leaf.shape[1:]) for leaf in leaves)])
    return structure.unflatten(
        rows[..., start:end].reshape((*rows.shape[:-1], *leaf.shape[1:]))
        for leaf, start, end in zip(leaves, ends, ends[1:], strict=False)
    )
