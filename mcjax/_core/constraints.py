"""Sets that parameters live in, each with a smooth map from unconstrained space.

A constraint works on one leaf of a draw. Its methods accept leading batch axes and
either engine of `arrays`. Calling it tests membership, as NumPyro's constraints do.
"""

import abc
import functools
from typing import Any, ClassVar

import jax
import numpy as np

from mcjax._core.tables import as_float
from mcjax._engine.arrays import Array, align, epsilon, float_dtype, is_traced, namespace, softplus
from mcjax._engine.records import initialize, record, static

Shape = tuple[int, ...]


class Constraint(abc.ABC):
    """A set, with a bijection onto it from unconstrained space."""

    event_dim: ClassVar[int] = 0  # how many trailing axes make one member

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """Whether each member of `x` lies in the set."""

    @abc.abstractmethod
    def constrain(self, z: Array) -> tuple[Array, Array]:
        """The image of `z`, and terms whose sum is the log-determinant of the Jacobian."""

    @abc.abstractmethod
    def unconstrain(self, x: Array) -> Array:
        """The inverse of `constrain`."""

    def free_shape(self, shape: Shape) -> Shape:
        """The unconstrained shape of a leaf; `ValueError` if the leaf cannot be a member."""
        if len(shape) < self.event_dim:
            raise ValueError(f"{self} needs at least {self.event_dim} axes, not shape {shape}")
        return shape

    def is_logarithmic(self, free_shape: Shape) -> np.ndarray:
        """Which unconstrained entries are on a log or logit scale."""
        return np.zeros(free_shape, bool)


def _inside(bound: Array, sign: int) -> Array:
    """The bound moved by a step or two of the working precision."""
    xp = namespace(bound)
    return bound + sign * xp.maximum(xp.abs(bound) * epsilon(), np.finfo(float_dtype()).tiny)


@record
class Interval(Constraint):
    """Numbers between two bounds, either of which may be absent."""

    low: Array | None
    high: Array | None

    def __init__(self, low: Any = None, high: Any = None) -> None:
        low, high = _as_bound(low, -np.inf), _as_bound(high, np.inf)
        both_known = low is not None and high is not None and not is_traced(low, high)
        if both_known and not np.all(np.asarray(low) < np.asarray(high)):
            raise ValueError(f"An interval needs low < high, not low={low} and high={high}.")
        initialize(self, low=low, high=high)

    def _aligned(self, x: Array) -> tuple[Any, Array, Array, Array]:
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        x, low, high = align(as_float(x), low, high)
        return namespace(x), x, low, high

    def __call__(self, x: Array) -> Array:
        xp, x, low, high = self._aligned(x)
        return (x >= low) & (x <= high) & xp.isfinite(x)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        # Results are kept off the bounds, where rounding would put them and densities have poles.
        xp, z, low, high = self._aligned(z)
        if self.low is None and self.high is None:
            return z, xp.zeros_like(z)
        if self.high is None:
            return xp.maximum(low + xp.exp(z), _inside(low, 1)), z
        if self.low is None:
            return xp.minimum(high - xp.exp(z), _inside(high, -1)), z
        log_share, log_rest, width = -softplus(-z), -softplus(z), high - low
        # Measuring from the nearer bound keeps precision at both ends.
        x = xp.where(z < 0, low + width * xp.exp(log_share), high - width * xp.exp(log_rest))
        return xp.clip(x, _inside(low, 1), _inside(high, -1)), xp.log(width) + log_share + log_rest

    def unconstrain(self, x: Array) -> Array:
        xp, x, low, high = self._aligned(x)
        if self.high is None:
            return x if self.low is None else xp.log(x - low)
        return xp.log(high - x) if self.low is None else xp.log(x - low) - xp.log(high - x)

    def free_shape(self, shape: Shape) -> Shape:
        for bound in jax.tree.leaves(self):
            trailing = zip(np.shape(bound)[::-1], shape[::-1], strict=False)
            if np.ndim(bound) > len(shape) or any(n not in (1, size) for n, size in trailing):
                raise ValueError(f"a bound of shape {np.shape(bound)} does not fit shape {shape}")
        return shape

    def is_logarithmic(self, free_shape: Shape) -> np.ndarray:
        return np.full(free_shape, self.low is not None or self.high is not None)

    def __repr__(self) -> str:
        low, high = (_show(bound) for bound in (self.low, self.high))
        if self.high is None:
            return (
                "real" if self.low is None else "positive" if low == "0" else f"greater_than({low})"
            )
        return f"less_than({high})" if self.low is None else f"interval({low}, {high})"


def _as_bound(bound: Any, absent: float) -> Array | None:
    if bound is None or is_traced(bound):
        return None if bound is None else as_float(bound)
    bound = np.asarray(bound, dtype=np.float64)
    if np.all(bound == absent):
        return None
    if not np.all(np.isfinite(bound)):
        raise ValueError(f"A bound must be finite throughout or absent throughout, not {bound}.")
    # A scalar, because JAX remembers an array's conversion even after the precision changes.
    return bound[()]


def _show(bound: Any) -> str:
    is_number = getattr(bound, "shape", None) == () and not is_traced(bound)
    return f"{float(bound):g}" if is_number else str(bound)


@record
class Simplex(Constraint):
    """Positive vectors that sum to one. Densities are over the first K − 1 coordinates."""

    event_dim: ClassVar[int] = 1

    def __call__(self, x: Array) -> Array:
        x = as_float(x)
        return (x >= 0).all(-1) & (abs(x.sum(-1) - 1) < 1e-6 + x.shape[-1] * epsilon())

    def constrain(self, z: Array) -> tuple[Array, Array]:
        # Stick-breaking, under which a Dirichlet has independent coordinates.
        xp = namespace(z)
        z, offset = align(z, _stick_offset(z.shape[-1]))
        log_share, log_rest = -softplus(offset - z), -softplus(z - offset)
        zero = xp.zeros_like(z, shape=(*z.shape[:-1], 1))
        log_stick = xp.concatenate([zero, xp.cumsum(log_rest, axis=-1)], axis=-1)
        log_x = log_stick + xp.concatenate([log_share, zero], axis=-1)
        return xp.exp(log_x), log_x

    def unconstrain(self, x: Array) -> Array:
        xp = namespace(x)
        rest = xp.cumsum(x[..., :0:-1], axis=-1)[..., ::-1]
        log_odds, offset = align(xp.log(x[..., :-1] / rest), _stick_offset(x.shape[-1] - 1))
        return log_odds + offset

    def free_shape(self, shape: Shape) -> Shape:
        return (*super().free_shape(shape)[:-1], shape[-1] - 1)

    def is_logarithmic(self, free_shape: Shape) -> np.ndarray:
        return np.ones(free_shape, bool)

    def __repr__(self) -> str:
        return "simplex"


def _stick_offset(num_breaks: int) -> np.ndarray:
    """Shifts that send the origin to the uniform vector."""
    return np.log(np.arange(num_breaks, 0, -1))


@record
class Ordered(Constraint):
    """Increasing vectors, optionally positive."""

    event_dim: ClassVar[int] = 1
    positive: bool = static(default=False)

    def __call__(self, x: Array) -> Array:
        x = as_float(x)
        increasing = (x[..., 1:] > x[..., :-1]).all(-1)
        return increasing & (x[..., 0] > (0 if self.positive else -np.inf))

    def constrain(self, z: Array) -> tuple[Array, Array]:
        xp, free = namespace(z), int(not self.positive)
        gaps = xp.concatenate([z[..., :free], xp.exp(z[..., free:])], axis=-1)
        return xp.cumsum(gaps, axis=-1), z[..., free:]

    def unconstrain(self, x: Array) -> Array:
        xp = namespace(x)
        first = xp.log(x[..., :1]) if self.positive else x[..., :1]
        return xp.concatenate([first, xp.log(xp.diff(x, axis=-1))], axis=-1)

    def is_logarithmic(self, free_shape: Shape) -> np.ndarray:
        return np.broadcast_to((np.arange(free_shape[-1]) > 0) | self.positive, free_shape)

    def __repr__(self) -> str:
        return "positive_ordered_vector" if self.positive else "ordered_vector"


@record
class CorrCholesky(Constraint):
    """Cholesky factors of correlation matrices. Densities are over the strict lower triangle."""

    event_dim: ClassVar[int] = 2

    def __call__(self, x: Array) -> Array:
        x = as_float(x)
        xp = namespace(x)
        unit_rows = abs((x**2).sum(-1) - 1) < 1e-6 + x.shape[-1] * epsilon()
        positive_diagonal = xp.diagonal(x, axis1=-2, axis2=-1) > 0
        return (unit_rows & positive_diagonal & (x == xp.tril(x)).all(-1)).all(-1)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        return correlation_factor(z)[:2]

    def unconstrain(self, x: Array) -> Array:
        xp = namespace(x)
        left = xp.cumsum(x[..., ::-1] ** 2, axis=-1)[..., ::-1]
        rows, columns = np.tril_indices(x.shape[-1], -1)
        return xp.arcsinh(x[..., rows, columns] / xp.sqrt(left[..., rows, columns + 1]))

    def free_shape(self, shape: Shape) -> Shape:
        *batch, rows, columns = super().free_shape(shape)
        if rows != columns:
            raise ValueError(f"{self} needs a square matrix, not shape {shape}")
        return (*batch, rows * (rows - 1) // 2)

    def is_logarithmic(self, free_shape: Shape) -> np.ndarray:
        return np.ones(free_shape, bool)

    def __repr__(self) -> str:
        return "corr_cholesky"


@functools.cache
def below_the_diagonal(size: int) -> np.ndarray:
    """A square with 1, 2, 3, … there, row by row, and 0 elsewhere."""
    is_below = np.tri(size, k=-1, dtype=int)
    # JAX remembers how it converted an array, even after the precision has been switched.
    return (is_below * np.cumsum(is_below).reshape(size, size)).astype(np.int32)


def correlation_factor(z: Array) -> tuple[Array, Array, Array]:
    """A correlation matrix's Cholesky factor, the terms of its Jacobian, and its log-diagonal."""
    # tanh(z) are partial correlations: each takes its share of what is left of a unit row.
    xp = namespace(z)
    size = round((1 + (1 + 8 * z.shape[-1]) ** 0.5) / 2)
    zero = xp.zeros_like(z, shape=(*z.shape[:-1], 1))
    square = xp.concatenate([zero, z], axis=-1)[..., below_the_diagonal(size)]
    log_sech = np.log(2) + square - softplus(2 * square)
    log_left = xp.cumsum(log_sech, axis=-1) - log_sech
    shares, diagonal = align(xp.tanh(square), np.eye(size))
    factor = (shares + diagonal) * xp.exp(log_left)
    return factor, xp.tril(log_left + 2 * log_sech, -1), log_left[..., -1]


real = Interval()
positive = Interval(0.0)
unit_interval = Interval(0.0, 1.0)
simplex = Simplex()
ordered_vector = Ordered()
positive_ordered_vector = Ordered(positive=True)
corr_cholesky = CorrCholesky()


def greater_than(a: Any) -> Constraint:
    """Numbers above `a`, which may be an array."""
    return Interval(low=a)


def less_than(b: Any) -> Constraint:
    """Numbers below `b`, which may be an array."""
    return Interval(high=b)


def interval(a: Any, b: Any) -> Constraint:
    """Numbers between `a` and `b`, which may be arrays."""
    return Interval(a, b)
