"""The thing sampled: an unnormalised log-density with its data and its constraints."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import (
    Array,
    PyTree,
    as_float,
    float_dtype,
    is_traced,
    to_device,
    under_trace,
)
from mcjax._core.closures import Pinned
from mcjax._core.records import initialize, record, replace, static
from mcjax._core.space import Space, as_arrays
from mcjax._core.validation import explaining_trace_errors, returned_scalar


@record
class Target:
    """An unnormalised log-density over a pytree of parameters.

    Args:
        log_density: `log_density(params, *args)`, in pure JAX. It takes one draw, in the
            natural space, and returns a scalar. Write no Jacobian terms.
        init: A scalar, array or pytree with a finite density. It starts the search for the
            mode and fixes the structure of every draw.
        args: The data. Pass them here rather than closing over them, and new data of the
            same shape reuse the compiled code. Lists and pandas objects become arrays.
            Numbers are traced; strings, booleans and functions are passed as they are.
        constraints: One of `mcjax.constraints` for every leaf, or a tree like `init` that
            names only the constrained leaves.
        names: Labels for the entries of a draw, in `ravel_pytree` order, to show in
            summaries in place of the names taken from the pytree.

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

    _density: Pinned = static()
    init: PyTree
    _args: tuple
    space: Space
    names: tuple[str, ...] | None = static()

    def __init__(
        self,
        log_density: Callable[..., Array],
        init: PyTree,
        *,
        args: Sequence[Any] = (),
        constraints: PyTree = None,
        names: Sequence[str] | None = None,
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
        initialize(
            self,
            _density=Pinned(log_density),
            init=_placed(init),
            _args=_placed(as_arrays(tuple(args), _as_argument)),
            space=space,
            names=None if names is None else tuple(map(str, names)),
        )

    @property
    def log_density(self) -> Callable[..., Array]:
        return self._density.value

    @property
    def args(self) -> tuple:
        """The data, as `log_density` receives them."""
        return jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Fixed) else leaf,
            self._args,
            is_leaf=lambda node: isinstance(node, _Fixed),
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


@record
class _Fixed:
    """An argument that is no array, kept out of the leaves."""

    value: Any = static()


def as_draw(name: str, tree: PyTree) -> PyTree:
    """A user's point with floating-point leaves."""
    try:
        return as_arrays(tree, as_float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold only numbers and arrays: {error}.") from None


def as_target(target: Any) -> Target:
    """The argument of an entry point, checked and tied to what its function reads now."""
    if not isinstance(target, Target):
        raise TypeError(
            f"target must be a mcjax.Target, not {type(target).__name__}. "
            "Wrap a log-density as mcjax.Target(log_density, init)."
        )
    return replace(target, _density=Pinned(target.log_density))


def _as_argument(leaf: Any) -> Any:
    is_numeric = isinstance(leaf, int | float | list) or hasattr(leaf, "__array__")
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, bool) or not is_numeric:
        return _Fixed(leaf)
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
    if under_trace():
        return jax.tree.map(lambda a: a if is_traced(a) else _in_working_precision(a), tree)
    return to_device(tree)


def _in_working_precision(array: Array) -> Array:
    return (
        array
        if isinstance(array, jax.Array)
        else array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    )


@jax.jit  # so that every transformation reuses one trace of the user's function
def log_density_at(target: Target, x: PyTree) -> Array:
    """The user's log-density at one draw, with the usual mistakes explained."""
    # A GPU's default TF32 products keep three digits, which would corrupt the weights.
    precision = jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
    with precision, explaining_trace_errors("log_density"):
        value = target.log_density(x, *target.args)
    return returned_scalar("log_density", value, "Add up its terms with .sum().")


@jax.jit
def free_log_density(target: Target, z: Array) -> Array:
    """The log-density of one unconstrained vector, Jacobian included."""
    x, log_det = target.space.constrain(z)
    return log_density_at(target, x) + log_det


def masked_log_density(target: Target, x: PyTree) -> Array:
    """The log-density at one draw of the natural space, zero outside the constraints."""
    return jnp.where(target.space.contains(x), log_density_at(target, x), -jnp.inf)


def describe_point(space: Space, x: PyTree) -> str:
    values = (np.array2string(np.asarray(v), threshold=6, precision=4) for v in jax.tree.leaves(x))
    return ", ".join(f"{n} = {v}" for n, v in zip(space.leaf_names, values, strict=True))


def check_inside(name: str, space: Space, x: PyTree) -> None:
    """Raise unless the point is strictly inside its constraints. A traced point passes."""
    if is_traced(space, x):
        return
    leaves = zip(space.leaf_names, space.constraints, jax.tree.leaves(x), strict=True)
    for leaf_name, constraint, leaf in leaves:
        leaf, constraint = np.asarray(leaf, np.float64), jax.tree.map(np.asarray, constraint)
        with np.errstate(all="ignore"):
            if np.all(constraint(leaf)) and np.all(np.isfinite(constraint.unconstrain(leaf))):
                continue
        raise ValueError(
            f"{name} has {leaf_name} = {np.array2string(leaf, threshold=12)}, which is not "
            f"strictly inside its constraint, {constraint}."
        )


def check_start(target: Target, value: float) -> None:
    """Raise unless `value`, the log-density at `init`, is finite."""
    check_data(target, value)
    if not np.isfinite(value):
        raise ValueError(
            f"log_density is {value} at init ({describe_point(target.space, target.init)}), but "
            "must be finite. Start where the density is positive, declare any bounds in "
            "constraints, and look for NaN in any data that it closes over."
        )


def check_data(target: Target, value: float) -> None:
    """Raise if the data explain why `value`, the log-density at `init`, is not finite.

    Methods that are given a proposal need no start, and call only this.
    """
    if np.isfinite(value):
        return
    for what, test in (("NaN", np.isnan), ("an infinity", np.isinf)):
        for path, leaf in jax.tree.leaves_with_path(target._args):
            if (bad := test(np.atleast_1d(leaf))).any():
                raise ValueError(
                    f"log_density is {value} at init, and args{jax.tree_util.keystr(path)} holds "
                    f"{what}, first at index {np.argwhere(bad)[0].tolist()}. Drop or fill in the "
                    "missing data."
                )
