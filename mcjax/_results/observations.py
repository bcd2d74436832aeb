"""The log-likelihood of each observation, as a user or a regression supplies it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arguments import as_given
from mcjax._core.target import Target
from mcjax._core.validation import explaining_trace_errors
from mcjax._engine.arrays import Array, PyTree, float_dtype, to_device
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.staging import Staged, compiled, stage
from mcjax._results.fingerprint import Fingerprint, other_reading

_MOST_ENTRIES_AT_ONCE = 2**25  # of a table of terms: 270 MB in float64


class Observing:
    """A target that knows its own observations, as a regression does."""

    _pointwise: Callable[..., Array]  # (params, *args): for each row, one observation's term
    _with_counts: Callable[..., Array]  # (params, counts, *args): the log-density at other counts
    _noun = "row"  # what an observation is
    _labels: tuple[str, ...] | None = None  # of the observations, if they are not just numbered

    def _observed(self) -> dict[str, np.ndarray]:
        """The responses, under their name."""
        raise NotImplementedError

    def _counts(self) -> np.ndarray | None:
        """How many observations each row stands for, if that is not always one."""
        return None

    def _integrated_pointwise(self) -> Callable[..., Array] | None:
        """Like `_pointwise`, but with any parameters that only one row has integrated out.

        It is NaN for a row whose own parameters cannot be, which then needs a refit.
        """
        return None

    def _terms_on_host(self, are_integrated: bool = False) -> "Terms | None":
        """Those of either function above, if NumPy can give them, and so compile nothing."""
        return None

    def _row_counts(self, counts: np.ndarray) -> np.ndarray:
        """Those of a `Declaration`'s rows, given those that `_with_counts` takes."""
        return counts

    def _simulated(self, rng: np.random.Generator, draws: PyTree) -> np.ndarray:
        """Responses (draws, observations), with as many for a row as it stands for."""
        raise NotImplementedError

    def _prior(self, rng: np.random.Generator) -> PyTree:
        """Some draws from it."""
        raise NotImplementedError

    def _fingerprint(self) -> Fingerprint | None:
        """`None` if its data were traced."""
        raise NotImplementedError


def as_observing(target: Any) -> Observing:
    if not isinstance(target, Observing):
        raise TypeError(
            "log_likelihood is needed: only the regressions of mcjax.glm know their own. Give a "
            "function of (params, *args) that returns one term for each observation."
        )
    return target


def stage_terms(log_likelihood: Any, example: PyTree, target: Target | None) -> Staged:
    """A function of a draw and of the target's arrays, that gives the terms in their own shape."""
    if not callable(log_likelihood):
        raise TypeError(
            "log_likelihood must be a function of (params, *args), not "
            f"{type(log_likelihood).__name__}."
        )
    arrays, structure = jax.tree.flatten(() if target is None else target._args)

    def at(x: PyTree, data: list[Array]) -> Array:
        with explaining_trace_errors("log_likelihood"):
            terms = log_likelihood(x, *as_given(structure.unflatten(data)))
        if not getattr(terms, "shape", ()) or terms.size == 0:
            got = f"shape {terms.shape}" if hasattr(terms, "shape") else type(terms).__name__
            raise ValueError(
                "log_likelihood must return an array with one term for each observation, not "
                f"{got}. Do not add the terms up."
            )
        return jnp.asarray(terms, float_dtype())

    return stage(at, example, arrays)


class Terms(NamedTuple):
    """The observations' log-likelihoods, flattened.

    Attributes:
        given: From draws to a function of `first` and `size`, which gives the terms of so many
            consecutive observations, as (size, draws).
    """

    size: int
    given: Callable[[PyTree], Callable[[int, int], np.ndarray]]
    entries_at_once: int = _MOST_ENTRIES_AT_ONCE

    @classmethod
    def of(cls, terms: Staged, data: list[Array]) -> "Terms":
        def block(draws: PyTree, first: int, size: int) -> np.ndarray:
            found = _terms_from(terms, data, draws, np.asarray(first, np.int32), size)
            return np.ascontiguousarray(np.asarray(found).T, np.float64)

        return cls(terms.results.size, lambda draws: functools.partial(block, to_device(draws)))

    def blocks(self, draws: PyTree) -> Iterator[np.ndarray]:
        """All of them, as consecutive blocks (observations, draws)."""
        num_draws, block = len(jax.tree.leaves(draws)[0]), self.given(draws)
        size = min(self.size, max(self.entries_at_once // num_draws, 1))
        for start in range(0, self.size, size):
            first = min(start, self.size - size)  # the last overlaps, and so needs no new program
            yield block(first, size)[start - first :]


@compiled(static=(4,))
def _terms_from(terms: Staged, data: list[Array], draws: PyTree, first: Array, size: int) -> Array:
    def at(x: PyTree) -> Array:
        return jax.lax.dynamic_slice_in_dim(terms(x, data).ravel(), first, size)

    return map_in_chunks(at, draws)


def require_draws_of(target: Target, samples: Any, names: tuple[str, str]) -> None:
    """Raise if the draws cannot be those of the target. `names` are those of the two arguments."""
    ours, theirs = names
    remedy = f"Pass the posterior of this {ours}."
    drawn = jax.tree.map(lambda leaf: leaf.shape[1:], samples.draws)
    if drawn != (wanted := jax.tree.map(np.shape, target.init)):
        raise ValueError(
            f"{theirs} has draws of shape {drawn}, but those of {ours} have shape {wanted}. "
            + remedy
        )
    if samples._origin.is_mapped:
        raise ValueError(f"{theirs} came from map, so it holds other quantities. {remedy}")
    own = target._fingerprint() if isinstance(target, Observing) else None
    difference = other_reading(None if own is None else own.reading, samples._origin.reading)
    if difference == "":  # labels may still differ, as those of dates do with their resolution
        return
    if target.names and samples._origin.names:
        for found, expected in zip(samples._origin.names, target.names, strict=True):
            if found != expected:
                raise ValueError(
                    f"{theirs} has the parameters of another {ours}: {found!r} where this one has "
                    f"{expected!r}. {remedy}"
                )
    if difference:
        raise ValueError(
            f"{theirs} was fitted with {difference}, so this {ours} would misread its draws. "
            + remedy
        )
