"""Covariance and correlation matrices, their Cholesky factors, and arrays that sum to zero.

Every matrix here is made from the logs of standard deviations and from partial correlations. A
change of units then only shifts the coordinates, and a posterior is nearly Gaussian in them.
"""

import math
import numbers
from typing import ClassVar

import numpy as np

from mcjax._core.constraints import Constraint, Shape, corr_cholesky, correlation_factor
from mcjax._core.tables import as_float
from mcjax._engine.arrays import Array, align, cholesky, epsilon, matmul, namespace
from mcjax._engine.records import record, static


def _slack(size: int) -> float:
    """The relative error allowed to a sum of this many terms, which may have been float32."""
    return 1e-6 + size * epsilon()


def _diagonal(x: Array) -> Array:
    return namespace(x).diagonal(x, axis1=-2, axis2=-1)


def _times(terms: Array, powers: np.ndarray) -> Array:
    terms, aligned = align(terms, powers.astype(terms.dtype))
    return terms * aligned


def _gram(factor: Array) -> Array:
    product = matmul(factor, factor.mT)
    return (product + product.mT) / 2


def _is_positive_definite(x: Array) -> Array:
    xp = namespace(x)
    sds = xp.sqrt(abs(_diagonal(x)))
    is_symmetric = xp.abs(x - x.mT) <= _slack(x.shape[-1]) * sds[..., None] * sds[..., None, :]
    return xp.all(is_symmetric, (-2, -1)) & xp.all(_diagonal(cholesky(x)) > 0, -1)


class _Square(Constraint):
    """A set of square matrices, with a coordinate for each entry of the lower triangle."""

    event_dim: ClassVar[int] = 2
    has_free_diagonal: ClassVar[bool] = True

    def free_shape(self, shape: Shape) -> Shape:
        *batch, rows, columns = super().free_shape(shape)
        if rows != columns:
            raise ValueError(f"{self} needs a square matrix, not shape {shape}")
        return (*batch, rows * (rows - 1) // 2 + rows * self.has_free_diagonal)

    def is_logarithmic(self, free_shape: Shape) -> np.ndarray:
        return np.ones(free_shape, bool)


@record
class LowerCholesky(_Square):
    """Lower-triangular matrices with a positive diagonal. Densities are over that triangle."""

    def __call__(self, x: Array) -> Array:
        x = as_float(x)
        xp = namespace(x)
        is_lower = (x == xp.tril(x)) & xp.isfinite(x)
        return is_lower.all((-2, -1)) & (_diagonal(x) > 0).all(-1)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        return _scaled_factor(z)[:2]

    def unconstrain(self, x: Array) -> Array:
        xp = namespace(x)
        sds = xp.sqrt((x**2).sum(-1))
        return xp.concatenate([xp.log(sds), corr_cholesky.unconstrain(x / sds[..., None])], -1)

    def __repr__(self) -> str:
        return "lower_cholesky"


def _scaled_factor(z: Array) -> tuple[Array, Array, Array]:
    """The factor with these log-sds and partial correlations; its Jacobian; its log-diagonal."""
    xp, size = namespace(z), math.isqrt(2 * z.shape[-1])
    log_sds = z[..., :size]
    factor, terms, log_diagonal = correlation_factor(z[..., size:])
    # Row i is a radius times a point on a hemisphere in i + 1 dimensions.
    polar = _times(log_sds, np.arange(1, size + 1)) - log_diagonal
    return xp.exp(log_sds)[..., None] * factor, terms.sum(-1) + polar, log_sds + log_diagonal


@record
class PositiveDefinite(_Square):
    """Covariance matrices. Densities are over the lower triangle, as the Wishart's is."""

    def __call__(self, x: Array) -> Array:
        return _is_positive_definite(as_float(x))

    def constrain(self, z: Array) -> tuple[Array, Array]:
        factor, terms, log_diagonal = _scaled_factor(z)
        powers = np.arange(factor.shape[-1], 0, -1)
        return _gram(factor), terms + math.log(2) + _times(log_diagonal, powers)

    def unconstrain(self, x: Array) -> Array:
        return lower_cholesky.unconstrain(cholesky(x))

    def __repr__(self) -> str:
        return "positive_definite"


@record
class CorrMatrix(_Square):
    """Correlation matrices. Densities are over the strict lower triangle, as the LKJ's is."""

    has_free_diagonal: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        x = as_float(x)
        has_ones = namespace(x).abs(_diagonal(x) - 1) < _slack(x.shape[-1])
        return _is_positive_definite(x) & has_ones.all(-1)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        factor, terms, log_diagonal = correlation_factor(z)
        size = factor.shape[-1]
        is_diagonal, product = align(np.eye(size, dtype=bool), _gram(factor))
        squaring = _times(log_diagonal, np.arange(size)[::-1])
        return namespace(z).where(is_diagonal, 1.0, product), terms.sum(-1) + squaring

    def unconstrain(self, x: Array) -> Array:
        return corr_cholesky.unconstrain(cholesky(x))

    def __repr__(self) -> str:
        return "corr_matrix"


@record
class ZeroSum(Constraint):
    """Arrays that sum to zero along each of their last axes. Densities are over that subspace."""

    num_axes: int = static()

    def __call__(self, x: Array) -> Array:
        x = as_float(x)
        axes = tuple(range(-self.num_axes, 0))
        size = namespace(x).abs(x).max(axes, keepdims=True)
        inside = namespace(x).isfinite(x)
        for axis in axes:
            count = x.shape[axis]
            inside &= abs(x.sum(axis, keepdims=True)) <= _slack(count) * count * size
        return namespace(x).all(inside, axes)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        xp, x = namespace(z), z
        for axis in range(-self.num_axes, 0):
            x = xp.moveaxis(x, axis, -1)
            x = xp.concatenate([x, xp.zeros_like(x, shape=(*x.shape[:-1], 1))], axis=-1)
            x = xp.moveaxis(_reflect(x), -1, axis)
        return x, xp.zeros_like(z)

    def unconstrain(self, x: Array) -> Array:
        xp = namespace(x)
        for axis in range(-self.num_axes, 0):
            x = xp.moveaxis(_reflect(xp.moveaxis(x, axis, -1))[..., :-1], -1, axis)
        return x

    def free_shape(self, shape: Shape) -> Shape:
        if len(shape) < self.num_axes or 0 in shape:
            raise ValueError(f"{self} needs at least {self.num_axes} axes, not shape {shape}")
        return (*shape[: -self.num_axes], *(size - 1 for size in shape[-self.num_axes :]))

    def __repr__(self) -> str:
        return f"zero_sum({self.num_axes})"


def _reflect(x: Array) -> Array:
    """The reflection that exchanges vectors which end in zero with those which sum to zero."""
    mirror = np.full(x.shape[-1], x.shape[-1] ** -0.5)
    mirror[-1] += 1
    x, normal = align(x, (mirror / np.linalg.norm(mirror)).astype(x.dtype))
    return x - 2 * normal * (x * normal).sum(-1, keepdims=True)


lower_cholesky = LowerCholesky()
positive_definite = PositiveDefinite()
corr_matrix = CorrMatrix()


def zero_sum(event_dim: int = 1) -> Constraint:
    """Arrays that sum to zero along each of their last `event_dim` axes."""
    if not isinstance(event_dim, numbers.Integral) or event_dim < 1:
        raise ValueError(f"event_dim must be a number of axes, such as 1, not {event_dim!r}.")
    return ZeroSum(int(event_dim))
