"""Checks on the arguments that many entry points share."""

import contextlib
import functools
import inspect
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, PyTree, Scalar, float_dtype, is_traced, under_trace
from mcjax._engine.backend import memory_limit


def as_key(key: Any) -> jax.Array:
    """One typed key, from a typed key or an old-style `PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise ValueError(f"key must be one key, not an array of keys of shape {key.shape}.")
        return key
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(
        "The first argument must be a random key, such as jax.random.key(0), "
        f"not {type(key).__name__}."
    )


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """A Python int from any whole number, `1e6` included."""
    if is_traced(value):
        raise TypeError(f"{name} fixes an array shape, so under jit it must be a static argument.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not float(number).is_integer() or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(float(number))


def require(name: str, value: Scalar, holds: Any, description: str) -> None:
    """Raise unless `holds(value)` everywhere. A traced value cannot be checked, and passes."""
    if is_traced(value):
        return
    value = np.asarray(value)
    if not np.all(holds(value)):
        shown = np.array2string(value, threshold=12, separator=", ")
        raise ValueError(f"{name} must be {description}, not {shown}.")


def refuse_trace(driver: str, alternative: str, *trees: PyTree) -> None:
    """Drivers decide in Python, so they cannot be traced."""
    if under_trace(*trees):
        raise TypeError(
            f"{driver} makes decisions in Python, so it cannot run under jit, vmap or grad. "
            f"Use {alternative} instead."
        )


@contextlib.contextmanager
def explaining_trace_errors(name: str) -> Iterator[None]:
    """Around a call of the user's function `name`: say why JAX could not trace it."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes an argument to NumPy or SciPy, which JAX cannot trace. Use jax.numpy "
            "and jax.scipy instead, or wrap outside code in jax.pure_callback, with "
            'vmap_method="sequential". It needs no gradient.'
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python `if`, `while`, `and` or `or` on an argument, or calls code that "
            "does, which JAX cannot trace. Use jnp.where, jax.lax.cond, & or |."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(
            f"{name} selects entries with a mask, as in y[y > 0], which JAX cannot trace. Use "
            "jnp.where, or select the data beforehand."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs the Python value of an argument (for float(), math.log, range or a "
            "shape), which JAX cannot trace. Use jax.numpy, and close over fixed sizes."
        ) from error


def refuse_numpyro_model(name: str, function: Any) -> None:
    """For an argument that has already proved unusable: say so if it calls `numpyro.sample`."""
    while isinstance(function, functools.partial):
        function = function.func
    if not inspect.isfunction(function) or "sample" not in function.__code__.co_names:
        return
    used = inspect.getclosurevars(function)
    values = (*used.globals.values(), *used.nonlocals.values())
    origins = (v.__name__ if inspect.ismodule(v) else getattr(v, "__module__", "") for v in values)
    if any(origin in ("numpyro", "numpyro.primitives") for origin in origins):
        raise TypeError(
            f"{name} is a NumPyro model, but mcjax needs its log-density. Write\n"
            "    info = numpyro.infer.util.initialize_model(key, model, model_args=args)\n"
            "    target = mcjax.Target(lambda z: -info.potential_fn(z), info.param_info.z)\n"
            "and see the recipe for NumPyro models in the manual (docs/recipes.md)."
        )


def returned_scalar(name: str, value: Any, remedy: str) -> Array:
    """What the user's function `name` returned, as one float. `remedy` is for an array."""
    if not (isinstance(value, int | float) or hasattr(value, "shape")):
        raise TypeError(f"{name} must return a scalar, not {type(value).__name__}.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar, but returned shape {jnp.shape(value)}. {remedy}"
        )
    return jnp.asarray(value, float_dtype())


def check_fits_in_memory(
    request: str, num_floats: int, alternative: str, *, on_host: bool = False
) -> None:
    """Refuse at once what could only end in an allocation failure. The host uses float64."""
    needed, limit = num_floats * (8 if on_host else float_dtype().itemsize), memory_limit()
    if needed > limit:
        raise ValueError(
            f"{request} needs about {needed / 1e9:,.0f} GB of memory, above this machine's limit "
            f"of {limit / 1e9:,.0f} GB. Use {alternative}."
        )


def require_one_result(user: str, samples: Any) -> None:
    if is_traced(samples) or samples.weights.ndim > 1:
        raise TypeError(
            f"{user} needs one concrete result. Return it from jit first, and pick one member of a "
            "batch with jax.tree.map(lambda a: a[i], samples)."
        )
