"""The correlations of a group's effects, held as a vector so that a summary shows each once."""

import math
from typing import Any, ClassVar

import numpy as np

from mcjax._core.constraints import Constraint, Shape, below_the_diagonal
from mcjax._core.matrix_constraints import corr_matrix
from mcjax._engine.arrays import Array, namespace, softplus, special
from mcjax._engine.records import record


@record
class Correlations(Constraint):
    """The strict lower triangles of correlation matrices, row by row."""

    event_dim: ClassVar[int] = 1

    def __call__(self, x: Array) -> Array:
        return corr_matrix(as_matrix(x))

    def constrain(self, z: Array) -> tuple[Array, Array]:
        if z.shape[-1] == 1:  # the usual case, of an intercept and a slope
            return namespace(z).tanh(z), 2 * (math.log(2) + z - softplus(2 * z))
        matrix, terms = corr_matrix.constrain(z)
        rows, columns = np.nonzero(below_the_diagonal(matrix.shape[-1]))
        return matrix[..., rows, columns], terms

    def unconstrain(self, x: Array) -> Array:
        return (
            namespace(x).arctanh(x) if x.shape[-1] == 1 else corr_matrix.unconstrain(as_matrix(x))
        )

    def is_logarithmic(self, free_shape: Shape) -> np.ndarray:
        return np.ones(free_shape, bool)

    def __repr__(self) -> str:
        return "correlations"


def as_matrix(correlations: Array) -> Array:
    xp, count = namespace(correlations), correlations.shape[-1]
    places = below_the_diagonal((1 + math.isqrt(1 + 8 * count)) // 2)
    padded = xp.concatenate([xp.ones_like(correlations[..., :1]), correlations], axis=-1)
    return padded[..., places + places.T]


def whitened(correlations: Array, effects: Array) -> tuple[Array, Array]:
    """Standardised effects (levels, k) made independent, and the log-determinant of their matrix.

    Cholesky's method is written out, since LAPACK is slow on many tiny matrices.
    """
    xp, matrix = namespace(correlations, effects), as_matrix(correlations)
    columns: list[Array] = []
    log_determinant: Array = np.zeros(())
    for _ in range(effects.shape[1]):
        pivot, first = matrix[0, 0], effects[:, 0]
        slopes = matrix[1:, 0] / pivot
        columns.append(first / xp.sqrt(pivot))
        log_determinant = log_determinant + xp.log(pivot)
        matrix = matrix[1:, 1:] - slopes[:, None] * matrix[:1, 1:]
        effects = effects[:, 1:] - first[:, None] * slopes[None]
    return xp.stack(columns, axis=1), xp.asarray(log_determinant)


def inverted(correlations: Array) -> tuple[Array, Array]:
    """The inverses and log-determinants of a batch (batch, pairs), by sweeping each pivot."""
    xp, matrix = namespace(correlations), as_matrix(correlations)
    log_determinants = xp.zeros(len(matrix))
    for k, axis in enumerate(np.eye(matrix.shape[-1])[:, None]):
        pivots, column = matrix[:, k, k], matrix[:, k] - axis
        log_determinants += xp.log(pivots)
        matrix = (
            matrix
            - column[:, None] * (column / pivots[:, None])[..., None]
            - 2 * (axis.T * axis)[None]
        )
    return -matrix, log_determinants


@record
class LKJ:
    """The prior of `Correlations`, proportional to det^(shape − 1)."""

    is_built_in: ClassVar[bool] = True
    shape: Array
    log_constant: Array

    @classmethod
    def of(cls, size: int, shape: float) -> "LKJ":
        return cls(np.array(shape), np.array(lkj_log_constant(size, shape)))

    def log_prob(self, correlations: Array) -> Array:
        """Of one vector, or of a batch."""
        if correlations.ndim > 1:
            log_determinant = inverted(correlations)[1]
        else:
            log_determinant = whitened(correlations, as_matrix(correlations)[:0])[1]
        return (self.shape - 1) * log_determinant - self.log_constant

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        """Its partial correlations are independent betas."""
        size = as_matrix(np.zeros(shape[-1])).shape[-1]
        half = self.shape + (size - 2 - np.tril_indices(size, -1)[1]) / 2
        return Correlations().constrain(np.arctanh(2 * rng.beta(half, half, shape) - 1))[0]


def lkj_log_constant(size: int, shape: float) -> Any:
    """The integral of det^(shape − 1) (Lewandowski, Kurowicka and Joe, 2009)."""
    k = np.arange(1, size)
    half = shape + (k - 1) / 2
    return np.sum(k * ((2 * half - 1) * math.log(2) + special().betaln(half, half)))
