"""The thing sampled: an unnormalised log-density with its data and its constraints."""

import collections
import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from mcjax._core.arrays import (
    Array,
    Key,
    PyTree,
    as_float,
    float_dtype,
    to_device,
    under_trace,
)
from mcjax._core.density import Density
from mcjax._core.programs import digest
from mcjax._core.records import initialize, record, static
from mcjax._core.space import Space, as_arrays
from mcjax._core.staging import Held, Stageable, Staged, UserCode, example_key, shapes_of, stage
from mcjax._core.validation import explaining_trace_errors, returned_scalar


@record
class Target(Stageable):
    """An unnormalised log-density over a pytree of parameters.

    Args:
        log_density: `log_density(params, *args)`, in pure JAX. It takes one draw, in the
            natural space, and returns a scalar. Write no Jacobian terms.
        init: A scalar, array or pytree with a finite density. It starts the search for the
            mode and fixes the structure of every draw.
        args: The data. Arrays, lists and frames are copied now, as arrays, and are traced, as
            numbers are. Strings, booleans, functions and other objects are passed as they
            are. Like whatever `log_density` closes over, they are read afresh by each call.
        constraints: One of `mcjax.constraints` for every leaf, or a tree like `init` that
            names only the constrained leaves.
        names: Labels for the entries of a draw, in `ravel_pytree` order, to show in
            summaries in place of the names taken from the pytree.
        latent: The names of the leaves to integrate out, such as group effects or a latent
            series. By default `infer` works them out; `()` says that there are none.
        stochastic: Whether the function is `log_density(params, key, *args)`, and returns the
            log of an unbiased, non-negative estimate of the density, as a particle filter does.

    A target is a pytree, so it passes through `jit` and `vmap`. Only its structure is
    checked here; values are checked by the call that uses it.

    Example:
        >>> import mcjax
        >>> from jax.scipy.stats import norm
        >>> def log_density(p, y):
        ...     return norm.logpdf(y, p["mu"], p["sigma"]).sum()
        >>> mcjax.Target(log_density, {"mu": 0.0, "sigma": 1.0}, args=([1.2, 0.7, 2.9, 1.6],),
        ...              constraints={"sigma": mcjax.constraints.positive})
        Target(log_density; mu: real, sigma: positive)
    """

    _reading: "_Reading" = static(before_flattening=lambda reading: reading.before_flattening())
    init: PyTree
    _args: tuple
    space: Space
    names: tuple[str, ...] | None = static()
    latent: tuple[str, ...] | None = static()
    stochastic: bool = static()

    def __init__(
        self,
        log_density: Callable[..., Array],
        init: PyTree,
        *,
        args: Sequence[Any] = (),
        constraints: PyTree = None,
        names: Sequence[str] | None = None,
        latent: Sequence[str] | None = None,
        stochastic: bool = False,
    ) -> None:
        if not callable(log_density):
            raise TypeError(f"log_density must be a function, not {type(log_density).__name__}.")
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args must be a tuple, not {type(args).__name__}. For one, write args=(y,)."
            )
        init = as_draw("init", init)
        space = Space.of(init, constraints)
        if space.dim == 0:
            raise ValueError(f"init has no free parameters: {init!r}.")
        size = sum(leaf.size for leaf in jax.tree.leaves(init))
        if names is not None and len(names) != size:
            raise ValueError(f"names has {len(names)} labels, but a draw has {size} entries.")
        if names is not None and len(set(map(str, names))) < size:
            repeated = collections.Counter(map(str, names)).most_common(1)[0][0]
            raise ValueError(f"names must be distinct, but {repeated!r} is repeated.")
        if not isinstance(stochastic, bool | np.bool_):
            raise TypeError(f"stochastic must be True or False, not {stochastic!r}.")
        latent = None if latent is None else space.leaves_named("latent", latent)
        if stochastic and latent:
            raise ValueError(
                "A stochastic density has no Hessian by which to integrate leaves out. Drop "
                "latent, and integrate them out within the estimate."
            )
        data = _placed(as_arrays(tuple(args), _as_argument))
        trace = functools.partial(
            _stage_density, log_density, space.example, shapes_of(data), stochastic
        )
        initialize(
            self,
            _reading=_Reading(log_density, trace),
            init=_placed(init),
            _args=data,
            space=space,
            names=None if names is None else tuple(map(str, names)),
            latent=latent,
            stochastic=bool(stochastic),
        )

    @property
    def log_density(self) -> Callable[..., Array]:
        return self._reading.function

    @property
    def args(self) -> tuple:
        """The data, as `log_density` receives them."""
        return _as_given(self._args)

    def _staged(self) -> Density:
        arrays = jax.tree.leaves_with_path(self._args)
        return Density(
            self.init,
            [array for _, array in arrays],
            self.space,
            _stage_density(self.log_density, self.space.example, self._args, self.stochastic),
            self.names,
            tuple(f"args{jax.tree_util.keystr(path)}" for path, _ in arrays),
            self.latent,
            self.stochastic,
        )

    def __repr__(self) -> str:
        space = self.space
        leaves = ", ".join(
            f"{name}{list(shape) or ''}: {constraint}"
            for name, shape, constraint in zip(
                space.leaf_names, space.shapes, space.constraints, strict=True
            )
        )
        return f"Target({getattr(self.log_density, '__name__', 'log_density')}; {leaves})"


class _Reading:
    """A target's function, as part of the structure that a user's own `jit` is compiled for.

    `jit` would take two targets of one function for the same, even if a global that it reads had
    changed between them. So when a target is first taken apart, this notes what it computes.
    """

    def __init__(self, function: Callable[..., Array], trace: Callable[[], Staged]) -> None:
        self.function, self._trace, self._is_noted = function, trace, False
        self._computes: Hashable = None

    def before_flattening(self) -> None:
        if self._is_noted:
            return
        self._is_noted = True
        with contextlib.suppress(Exception):  # the call that uses the target will explain
            now = self._trace()
            self._computes = now.program, tuple(map(digest, now.constants))

    def __reduce__(self) -> tuple:
        return _Reading, (self.function, self._trace)

    def __hash__(self) -> int:
        return hash(self._computes)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Reading)
            and self._computes == other._computes
            and Held(self.function) == Held(other.function)
        )


def _stage_density(
    log_density: Callable[..., Array], init: PyTree, args: tuple, stochastic: bool
) -> Staged:
    """A function of a draw and the arrays of `args`, with the usual mistakes explained."""
    arrays, structure = jax.tree.flatten(args)

    def at(x: PyTree, data: list[Array], *key: Key) -> Array:
        # A GPU's default TF32 products keep three digits, which would corrupt the weights.
        precision = jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
        with precision, explaining_trace_errors("log_density"):
            value = log_density(x, *key, *_as_given(structure.unflatten(data)))
        return returned_scalar("log_density", value, "Add up its terms with .sum().")

    return stage(at, init, arrays, *([example_key()] if stochastic else []))


def _as_given(args: tuple) -> tuple:
    def is_held(node: Any) -> bool:
        return isinstance(node, _Fixed)

    return jax.tree.map(lambda node: node.value if is_held(node) else node, args, is_leaf=is_held)


@record
class _Fixed:
    """An argument that is no array, kept out of the leaves."""

    code: UserCode

    @property
    def value(self) -> Any:
        return self.code.value


def as_draw(name: str, tree: PyTree) -> PyTree:
    """A user's point with floating-point leaves."""
    try:
        return as_arrays(tree, as_float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers and arrays: {error}.") from None


def as_target(target: Any) -> Target:
    if not isinstance(target, Target):
        raise TypeError(
            f"target must be a mcjax.Target, not {type(target).__name__}. "
            "Wrap a log-density as mcjax.Target(log_density, init)."
        )
    return target


def as_density(target: Any, *, may_be_stochastic: bool = False) -> Density:
    """The argument of an entry point, checked, and staged as its function computes now."""
    if as_target(target).stochastic and not may_be_stochastic:
        raise ValueError(
            "This method needs the density itself, but the target is stochastic and only "
            "estimates it. Use mcjax.infer."
        )
    return target._staged()


def _as_argument(leaf: Any) -> Any:
    is_numeric = isinstance(leaf, int | float | list) or hasattr(leaf, "__array__")
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, bool) or not is_numeric:
        return _Fixed(UserCode(leaf))
    array = np.asarray(leaf)
    if array.dtype.kind in "biufc":
        fits = array.dtype.kind not in "iu" or float_dtype() == np.float64
        # Without x64, JAX would wrap a large integer round in silence.
        return array if fits or np.all(np.abs(array) < 2**31) else array.astype(np.float64)
    try:  # a frame of mixed numeric columns, or nullable ones
        is_frame = hasattr(leaf, "to_numpy")
        return leaf.to_numpy(dtype=np.float64, na_value=np.nan) if is_frame else as_float(array)
    except (TypeError, ValueError) as error:
        raise TypeError(f"args must hold numeric data: {error}. Encode it as numbers.") from None


def _placed(tree: PyTree) -> PyTree:
    """On the device, once. While `jit` stages the caller that would hide known values."""
    tree = jax.tree.map(_copy_in_working_precision, tree)
    return tree if under_trace() else to_device(tree)


@np.errstate(over="ignore")
def _copy_in_working_precision(array: Array) -> Array:
    """JAX may share the user's buffer, or reuse an earlier float32 copy of it."""
    if isinstance(array, jax.Array):
        return array
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))
