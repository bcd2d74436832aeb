"""What passes between the host and the device. On a CPU it can be counted, though not timed."""

import contextlib
import contextvars
import dataclasses
import time
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

T = TypeVar("T")
Inspect: TypeAlias = Callable[[Callable[..., Any], tuple], None]


@dataclasses.dataclass
class Traffic:
    """Of the calls made while it was `counted`.

    Attributes:
        seconds: Spent waiting for kernels.
        inspect: What to call with each new program, and the shapes of its arguments.
        fetched: Arrays that have come down. JAX keeps their copies, so none does so twice.
    """

    launches: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    seconds: float = 0.0
    inspect: Inspect | None = None
    programs: set[Callable[..., Any]] = dataclasses.field(default_factory=set)
    fetched: MutableMapping[int, Any] = dataclasses.field(
        default_factory=weakref.WeakValueDictionary
    )

    def restart(self) -> None:
        self.launches, self.bytes_up, self.bytes_down, self.seconds = 0, 0, 0, 0.0


_current: contextvars.ContextVar[Traffic | None] = contextvars.ContextVar("traffic", default=None)


@contextlib.contextmanager
def counted(inspect: Inspect | None = None) -> Iterator[Traffic]:
    """Within it every launch is waited for, so that its time can be told from the host's."""
    token = _current.set(traffic := Traffic(inspect=inspect))
    try:
        yield traffic
    finally:
        _current.reset(token)


def launch(program: Callable[..., T], *args: Any, source: Callable[..., T] | None = None) -> T:
    """Call a compiled function. `source` is the `jit` that it came from, if it is not one."""
    leaves = [] if (traffic := _current.get()) is None else jax.tree.leaves(args)
    if traffic is None or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return program(*args)
    if traffic.inspect and (jitted := source or program) not in traffic.programs:
        traffic.programs.add(jitted)
        traffic.inspect(jitted, jax.tree.map(lambda x: jax.eval_shape(lambda: x), args))
    note_upload(leaves)
    began = time.perf_counter()
    results = jax.block_until_ready(program(*args))
    traffic.launches += 1
    traffic.seconds += time.perf_counter() - began
    return results


def note_upload(leaves: list[Any]) -> None:
    if (traffic := _current.get()) is not None:
        hosted = (leaf for leaf in leaves if isinstance(leaf, np.ndarray))
        traffic.bytes_up += sum(
            x.size * jax.dtypes.canonicalize_dtype(x.dtype).itemsize for x in hosted
        )


def download(array: Any) -> np.ndarray:
    if isinstance(array, jax.Array) and (traffic := _current.get()) is not None:
        traffic.bytes_down += array.nbytes * (id(array) not in traffic.fetched)
        traffic.fetched[id(array)] = array
    return np.asarray(array)
