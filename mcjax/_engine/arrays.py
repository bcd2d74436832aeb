"""One piece of code, two engines.

Every eager `jax.numpy` operation is a compilation, and compilation is nearly all of
a first call. So the small steps of each method (a Newton update, a Pareto fit, a
weighted mean) are written against `xp = namespace(...)`. Given JAX arrays they trace
like any other JAX code; given NumPy arrays they run at once on the host, in float64.
This module holds the few operations that the two libraries spell differently.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from mcjax._engine.traffic import download, note_upload

Array: TypeAlias = jax.Array | np.ndarray  # on either engine; say which where only one will do
Scalar: TypeAlias = Array | np.number | np.bool_ | float  # or a batch of them, under `vmap`
Key: TypeAlias = jax.Array  # one typed random key
PyTree: TypeAlias = Any
P = ParamSpec("P")
T = TypeVar("T")
_HOSTED = frozenset((np.ndarray, np.float64, np.bool_, float, int))


class Functions(Protocol):
    """A module whose functions each return an array."""

    def __getattr__(self, name: str) -> Callable[..., Array]: ...


class Engine(Functions, Protocol):
    """`numpy` or `jax.numpy`."""

    @property
    def linalg(self) -> Any: ...


def namespace(*trees: PyTree) -> Engine:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    for tree in trees:
        if type(tree) not in _HOSTED:
            break
    else:  # the hot path of the drivers
        return np
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_trace(*trees: PyTree) -> bool:
    """Whether a leaf is a tracer, or the caller is inside any transformation.

    The second matters for a function that closes over a tracer, which no leaf would show.
    """
    from jax.extend.core import find_top_trace

    return is_traced(trees) or type(find_top_trace(())).__name__ != "EvalTrace"


def float_dtype() -> np.dtype:
    """The user's working precision."""
    return np.dtype(np.float64 if jax.enable_x64.value else np.float32)


def epsilon() -> float:
    return 2.0**-52 if jax.enable_x64.value else 2.0**-23


def to_host(tree: T) -> T:
    """The tree with NumPy leaves, floats widened to float64."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return leaf
        leaf = download(leaf)
        return leaf.astype(np.float64, copy=False) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(convert, tree)


def widened(array: Array) -> Array:
    """In float64, if it is on the host."""
    return np.asarray(array, np.float64) if namespace(array) is np else array


def to_device(tree: T) -> T:
    """The tree with its NumPy leaves as JAX arrays in the working precision."""
    leaves, structure = jax.tree.flatten(tree)
    hosted = {id(leaf): leaf for leaf in leaves if isinstance(leaf, np.ndarray | np.generic)}
    note_upload(list(hosted.values()))
    with np.errstate(over="ignore"):
        placed = dict(zip(hosted, jax.device_put(list(hosted.values())), strict=True))
    return structure.unflatten(placed.get(id(leaf), leaf) for leaf in leaves)


def on_host_if_concrete(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in NumPy unless it is being traced; either way, return JAX arrays."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced(args, kwargs):
            args, kwargs = to_device((args, kwargs))
            return function(*args, **kwargs)
        args, kwargs = to_host((args, kwargs))
        with np.errstate(all="ignore"):  # infinities are ordinary values here, as in JAX
            return to_device(function(*args, **kwargs))

    return wrapper


def while_loop(condition: Callable[[T], Scalar], body: Callable[[T], T], state: T) -> T:
    if namespace(state) is jnp:
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def when(condition: Scalar, make: Callable[[], T], otherwise: T) -> T:
    """`make()`, which is not run unless the condition holds."""
    if namespace(condition) is jnp:
        return jax.lax.cond(condition, make, lambda: otherwise)
    return make() if condition else otherwise


def stacked(function: Callable[[Any], T], count: int, xp: Engine) -> T:
    """Its results for 0 to `count` − 1, along a new leading axis."""
    if xp is jnp:
        return jax.lax.map(function, jnp.arange(count))
    return jax.tree.map(lambda *parts: np.array(parts), *map(function, range(count)))


def repeat(times: Any, body: Callable[[T], T], state: T) -> T:
    if namespace(state) is jnp:
        return jax.lax.fori_loop(0, times, lambda _, carried: body(carried), state)
    for _ in range(times):
        state = body(state)
    return state


def special(*trees: PyTree) -> Any:
    """The `scipy.special` that matches `namespace`."""
    if namespace(*trees) is jnp:
        import jax.scipy.special

        return jax.scipy.special
    return scipy.special


def softplus(x: Array) -> Array:
    """log(1 + eˣ). NumPy's own `logaddexp` is ten times slower than its parts."""
    if namespace(x) is jnp:
        return jnp.logaddexp(x, 0.0)
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def logsumexp(x: Array, axis: int = -1, keepdims: bool = False) -> Array:
    xp = namespace(x)
    peak = xp.max(x, axis=axis, keepdims=True)
    peak = xp.where(xp.isfinite(peak), peak, 0.0)
    total = xp.log(xp.sum(xp.exp(x - peak), axis=axis, keepdims=True)) + peak
    return total if keepdims else xp.squeeze(total, axis)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision: a GPU's default TF32 keeps only three digits."""
    return jnp.matmul(a, b, precision="highest") if namespace(a, b) is jnp else a @ b


def cholesky(matrices: Array) -> Array:
    """Lower Cholesky factors; NaN, as in JAX, for a matrix that is not positive definite."""
    if namespace(matrices) is jnp:
        return jnp.linalg.cholesky(matrices)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(matrices, np.nan)
        if len(matrices) == 1:
            return cholesky(matrices[0])[None]
        return np.concatenate([cholesky(half) for half in np.array_split(matrices, 2)])


def triangular_factor(spread: Array) -> Array:
    """The Cholesky factor of A·Aᵀ, without squaring the condition number to form it."""
    xp = namespace(spread)
    lower = xp.linalg.qr(spread.mT, mode="r").mT
    return lower * xp.where(xp.diagonal(lower, axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]


def invert_lower(factors: Array) -> Array:
    """Inverses of lower-triangular matrices (..., d, d)."""
    if namespace(factors) is jnp:
        identity = jnp.broadcast_to(jnp.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
        return jax.lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
    # On the transpose LU never pivots, so this is plain back-substitution.
    return np.linalg.inv(factors.mT).mT


def argsort_largest(x: Array, count: int) -> Array:
    """Indices of the `count` largest entries of a vector, ascending, in linear time."""
    indices: Array
    if namespace(x) is np:
        indices = np.argpartition(x, x.size - count)[x.size - count :]
        return indices[np.argsort(x[indices], kind="stable")]
    # `top_k` is fifty times faster in float32. The order within the tail is then made exact.
    indices = jax.lax.top_k(x.astype(jnp.float32), count)[1][::-1]
    return indices if x.dtype == jnp.float32 else indices[jnp.argsort(x[indices])]


def set_at(x: Array, index: Any, values: Array) -> Array:
    if namespace(x, values) is jnp:
        return jnp.asarray(x).at[index].set(values)
    x = x.copy()
    x[index] = values
    return x


def align(*arrays: Scalar) -> list[Array]:
    """Arrays padded to one rank, so they broadcast even when rank promotion is an error."""
    xp = namespace(*arrays)
    rank = max(np.ndim(a) for a in arrays)
    if xp is np:
        return [np.array(a, copy=None, ndmin=rank) for a in arrays]
    return [xp.reshape(a, (1,) * (rank - np.ndim(a)) + np.shape(a)) for a in arrays]
