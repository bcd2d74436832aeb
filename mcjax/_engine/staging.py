"""Users' functions, traced afresh at every call, and compiled only when they have changed.

`jax.jit` looks compiled code up by a function's identity. After `y = new_data` in a notebook it
answers for the old `y`, and a new lambda compiles all over again. So no user's function is ever
given to it here. An entry point *stages* the function: JAX traces it as it is now, into a
`Program` and the constants that it read. Kernels are `compiled` for the program, and take the
constants as arguments.
"""

import functools
import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp

from mcjax._engine.arrays import Array, PyTree, to_device, under_trace
from mcjax._engine.backend import is_cpu, quick_compilation
from mcjax._engine.jaxprs.programs import Program, lift
from mcjax._engine.lapack import without_deadlock
from mcjax._engine.mesh import refuse_bound
from mcjax._engine.records import record, static
from mcjax._engine.traffic import launch

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_MOST_KERNELS = 128  # several times what a session uses at once; each holds a few megabytes


@record
class Staged:
    """A function as it was when traced. It is a pytree, whose leaves are what it read."""

    constants: list[Array]
    program: Program = static()
    outputs: Any = static()  # the structure of what it returns

    @property
    def results(self) -> PyTree:
        """The shapes and types of what it returns."""
        return self.outputs.unflatten(self.program.results)

    def __call__(self, *args: PyTree) -> PyTree:
        """At arguments shaped like those that it was traced with."""
        return self.outputs.unflatten(self.program(self.constants, jax.tree.leaves(args)))


def stage(function: Callable[..., PyTree], *examples: PyTree) -> Staged:
    """Trace `function` now, at arguments with the shapes and types of `examples`."""
    # JAX remembers traces by the function, so it is given a new one.
    trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
    jaxpr, outputs = trace(*shapes_of(examples))
    refuse_bound(jaxpr.consts)
    program, constants = lift(jaxpr)
    placed = constants if under_trace() else to_device(constants)
    return Staged(placed, program, jax.tree.structure(outputs))


def example_key() -> jax.ShapeDtypeStruct:
    """The shape and type of a key of the user's default kind."""
    return _example_key(jax.default_prng_impl.value)


@functools.cache
def _example_key(kind: str) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: jax.random.key(0, impl=kind))


def shapes_of(tree: PyTree) -> PyTree:
    def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
        canonical = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(getattr(leaf, "shape", ()), canonical)

    return jax.tree.map(shape_of, tree)


def abstract(tree: PyTree) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """A hashable description of everything in a tree that compiled code depends on."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(shapes_of(leaves))


@record
class UserCode:
    """A user's function or object in a record, kept as it is until the record is staged."""

    _held: "Held" = static()

    def __init__(self, value: Any) -> None:
        vars(self)["_held"] = Held(value)

    @property
    def value(self) -> Any:
        return self._held.value

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)


class Held:
    """Part of a pytree's structure, so it must compare without looking inside."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Held):
            return False
        is_plain = isinstance(self.value, types.MethodType | str | int)  # made anew at each use
        return self.value is other.value or (is_plain and self.value == other.value)


class Stageable:
    """A record that holds `UserCode`, and knows the arguments at which to stage it."""

    def _staged(self) -> Any:
        """An equivalent that holds none, and so is safe to compile."""
        raise NotImplementedError


def is_stageable(node: Any) -> bool:
    return isinstance(node, Stageable)


def staged(tree: T) -> T:
    """The tree with every user's function in it as it computes now."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_stageable)
    return structure.unflatten(node._staged() if is_stageable(node) else node for node in nodes)


def _flatten_staged(tree: PyTree) -> tuple[list[Array], Any]:
    """`jax.tree.flatten(staged(tree))`, in one pass if nothing is left to stage."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_stageable)
    return jax.tree.flatten(staged(tree)) if any(map(is_stageable, nodes)) else (nodes, structure)


class RecentlyUsed(Generic[T]):
    """A cache that forgets the entry which has gone unused for longest."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.Lock()
        self._entries: OrderedDict[Hashable, T] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            entry = self._entries[key] = self._entries.pop(key, None) or make()
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)
            return entry


_kernels: RecentlyUsed[Callable[..., Any]] = RecentlyUsed(_MOST_KERNELS)


def compiled(
    *,
    static: tuple[int, ...] = (),
    donate: tuple[int, ...] = (),
    inline: bool = False,
    quickly: bool = False,
) -> Callable[[F], F]:
    """`jax.jit`, for a kernel whose arguments may hold users' functions.

    It stages any that are not staged yet. `jit` would keep every program that it has ever met,
    so each gets a `jit` of its own, which goes when the cache forgets it.
    """

    def decorate(kernel: F) -> F:
        @functools.wraps(kernel)
        def call(*args: Any) -> Any:
            # Only leaves go to JAX, whose own caches would keep the structure, programs and all.
            parts: list[tuple[list[Array], Any]] = [
                ([], a) if i in static else _flatten_staged(a) for i, a in enumerate(args)
            ]
            leaves, forms = zip(*parts, strict=True)
            shapes = tuple([getattr(leaf, "shape", ()) for some in leaves for leaf in some])

            is_whole = quickly and not under_trace()  # XLA's options are for whole programs

            def on_leaves(*leaves: list[Array]) -> Any:
                pairs = enumerate(zip(forms, without_deadlock(leaves), strict=True))
                return kernel(*(f if i in static else f.unflatten(some) for i, (f, some) in pairs))

            def new_jit() -> Callable[..., Any]:
                on_leaves.__name__ = kernel.__name__
                options = quick_compilation(jax.tree.leaves(leaves)) if is_whole else None
                return jax.jit(
                    on_leaves, donate_argnums=donate, inline=inline, compiler_options=options
                )

            return launch(
                _kernels.get((kernel, forms, shapes, is_whole, is_cpu()), new_jit), *leaves
            )

        return cast(F, call)

    return decorate


def run_afresh(kernel: Callable[..., T], *args: PyTree) -> T:
    """Compile a kernel that calls a user's object in ways that cannot be staged beforehand.

    The whole of it is traced at every call, which costs more than `compiled` does.
    """
    return _run(stage(kernel, *args), args)


@compiled()
def _run(function: Staged, args: tuple) -> Any:
    return function(*args)
