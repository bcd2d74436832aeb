"""What every public function that runs users' code does on the way in and out."""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar

import jax

from mcjax._engine.mesh import on_own_mesh

P = ParamSpec("P")
T = TypeVar("T")

_CALLBACK_FAILURE = re.compile("callback error", re.IGNORECASE)
_RAISED = re.compile(r"^[\w.]*(?:Error|Exception|Warning): .+", re.MULTILINE)


class DebugSwitches(NamedTuple):
    """JAX's settings for finding faults in one's own code."""

    disable_jit: bool = False
    debug_nans: bool = False
    debug_infs: bool = False

    @classmethod
    def current(cls) -> "DebugSwitches":
        return cls(*(getattr(jax.config, f"jax_{name}") for name in cls._fields))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.disable_jit(self.disable_jit),
            jax.debug_nans(self.debug_nans),
            jax.debug_infs(self.debug_infs),
        ):
            yield


_suspended: contextvars.ContextVar[DebugSwitches | None] = contextvars.ContextVar(
    "suspended", default=None
)


def users_switches() -> DebugSwitches:
    """As the caller of the entry point has them."""
    return _suspended.get() or DebugSwitches.current()


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Set full precision, suspend JAX's debugging switches, and explain a callback that raises.

    A GPU's default TF32 products keep three digits, which would corrupt any weight or estimate.
    Every function of the user's is traced within such a call, so this covers them all.

    Infinite log-weights, and NaN at far trial points, are ordinary values in these methods, and
    their millions of evaluations cannot run without `jit`. The switches still apply where they
    can help, to the user's density at `init`.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            precision = jax.default_matmul_precision.value or "highest"
            with jax.default_matmul_precision(precision):
                if not any(switches := DebugSwitches.current()):
                    return on_own_mesh(function, *args, **kwargs)
                with _suspending(switches):
                    return on_own_mesh(function, *args, **kwargs)
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
            if not _CALLBACK_FAILURE.search(str(error)):
                raise
            raise jax.errors.JaxRuntimeError(_explain(str(error))) from error

    return call


@contextlib.contextmanager
def _suspending(switches: DebugSwitches) -> Iterator[None]:
    token = _suspended.set(switches)
    try:
        with DebugSwitches().applied():
            yield
    finally:
        _suspended.reset(token)


def _explain(report: str) -> str:
    cause = [report.splitlines()[0], *_RAISED.findall(report)][-1].rstrip(". ")
    if "equinox" in report.lower():
        remedy = (
            "Pass throw=False to the solver of diffrax, optimistix or lineax, and return -jnp.inf "
            "where its result is not successful. For eqx.error_if, set EQX_ON_ERROR=nan in the "
            "environment."
        )
    else:
        remedy = "Catch the exception inside the callback, and return -inf or NaN there."
    return (
        f"Your function raised an error while running ({cause}). It is evaluated at trial points "
        f"far from where the mass is, and must return a value at each. {remedy}"
    )
