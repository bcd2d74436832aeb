"""Distributions that a user wrote, whose methods are staged like any other function of theirs."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.constraints import Shape
from mcjax._engine.arrays import Array, Key, PyTree
from mcjax._engine.records import record, static
from mcjax._engine.staging import Stageable, Staged, UserCode, example_key, stage

# What their classes compute depends on their leaves alone, so they can be compiled as they are.
_LIBRARIES = ("builtins", "collections", "mcjax", "numpyro")
_OPTIONAL_METHODS = ("cdf", "icdf")


def as_pytree(distribution: Any) -> Any:
    """The distribution in a form that a `compiled` kernel accepts as an argument."""
    if _is_from_library(distribution):
        return distribution
    return Foreign(distribution if _has_numeric_leaves(distribution) else UserCode(distribution))


def as_given(part: Any) -> Any:
    """The inverse of `as_pytree`."""
    return part.distribution if isinstance(part, Foreign) else part


@record
class Foreign(Stageable):
    """Stands for a user's distribution, and reads it afresh at every use."""

    _held: Any

    @property
    def distribution(self) -> Any:
        return self._held.value if isinstance(self._held, UserCode) else self._held

    def __getattr__(self, name: str) -> Any:
        if name not in ("sample", "log_prob", "support", *_OPTIONAL_METHODS):
            raise AttributeError(name)
        return getattr(self.distribution, name)

    def _staged(self) -> "_StagedDistribution":
        given = self.distribution
        sample = stage(lambda key: given.sample(key, ()), example_key())
        draw = sample.results
        with jax.numpy_rank_promotion("allow"):
            methods = {"log_prob": Batched.of(given.log_prob, draw)}
            for name in _OPTIONAL_METHODS:
                try:
                    methods[name] = Batched.of(getattr(given, name), draw)
                except (AttributeError, NotImplementedError, TypeError):
                    continue
            support = staged_support(getattr(given, "support", None), draw)
        return _StagedDistribution(sample, methods, support)


@record
class Batched:
    """A function staged for one draw, which maps itself over any leading axes."""

    function: Staged
    rank: int = static()  # of the first leaf of one draw

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], draw: PyTree) -> "Batched":
        return cls(stage(function, draw), jax.tree.leaves(draw)[0].ndim)

    def __call__(self, x: PyTree) -> PyTree:
        mapped: Callable[[PyTree], PyTree] = functools.partial(Staged.__call__, self.function)
        for _ in range(np.ndim(jax.tree.leaves(x)[0]) - self.rank):
            mapped = jax.vmap(mapped)
        return mapped(x)


def draw_each(sample_one: Callable[[Key], PyTree], key: Key, shape: Shape) -> PyTree:
    """Draws with the leading axes `shape`, from a sampler that was staged for one."""
    draws = jax.vmap(sample_one)(jax.random.split(key, math.prod(shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), draws)


def staged_support(support: Any, draw: PyTree) -> Any:
    """A declared support in a form that is safe to compile, with any bounds that it states."""
    if _is_from_library(support):
        return support
    low, high = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    contains = Batched.of(support, draw) if callable(support) else None
    return _StagedSupport(contains, low, high, bool(getattr(support, "is_discrete", False)))


@record
class _StagedSupport:
    contains: Batched | None
    lower_bound: Array | None
    upper_bound: Array | None
    is_discrete: bool = static()

    def __call__(self, x: PyTree) -> Array:
        return jnp.array(True) if self.contains is None else self.contains(x)


@record
class _StagedDistribution:
    _sample: Staged
    _methods: dict[str, Batched]
    support: Any

    def sample(self, key: Key, sample_shape: Shape = ()) -> PyTree:
        return draw_each(lambda own_key: self._sample(own_key), key, tuple(sample_shape))

    def __getattr__(self, name: str) -> Batched:
        if name.startswith("_") or name not in self._methods:
            raise AttributeError(name)
        return self._methods[name]


def _has_numeric_leaves(tree: Any) -> bool:
    numeric = (jax.Array, np.ndarray, np.generic, int, float)
    return all(isinstance(leaf, numeric) for leaf in jax.tree.leaves(tree))


def _is_from_library(tree: Any) -> bool:
    def is_known(structure: Any) -> bool:
        kind = (structure.node_data() or (type(None),))[0]
        if issubclass(kind, Stageable) and kind.__module__.startswith("mcjax."):
            return True  # it looks after whatever it holds
        return kind.__module__.split(".")[0] in _LIBRARIES and all(
            map(is_known, structure.children())
        )

    return _has_numeric_leaves(tree) and is_known(jax.tree.structure(tree))
