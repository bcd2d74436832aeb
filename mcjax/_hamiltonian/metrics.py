"""Metrics for chains, from their draws and gradients, and what moving under each would cost.

Only the spread within each chain counts. That between chains would make a metric as wide as the
distance between separate modes.
"""

from typing import NamedTuple

import numpy as np

from mcjax._hamiltonian.moves import fit_metric

# Gradients that hardly vary say that a coordinate is wide, but they cannot see a wall. So a scale
# is at most this many times the spread of the draws.
_MOST_OVER_SPREAD = 4.0
_OUTLYING = 6.0  # mean absolute deviations, to which a draw or a gradient is cut back
_POWER_ITERATIONS = 6
ALWAYS_MIXED = 64  # dimensions in which a dense metric costs nothing beside any gradient


class Spread(NamedTuple):
    """Draws and gradients (chains, n, dim), each less its mean in the chain."""

    z: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, gradients: np.ndarray) -> "Spread":
        offsets = (x - x[:, :1] for x in (z, gradients))  # so that what never moved gives just zero
        return cls(*(x - x.mean(axis=1, keepdims=True) for x in offsets))

    def pooled(self, chains: slice = slice(None)) -> "Spread":
        """As if of one chain."""
        return Spread(*(x[chains].reshape(1, -1, x.shape[2]) for x in self))

    def scales(self) -> np.ndarray:
        """(chains, dim): exact for independent Gaussians from two draws. NaN if none has moved."""
        widths, slopes = (_robust_sd(x) for x in self)
        scales = np.minimum(np.sqrt(widths / slopes), _MOST_OVER_SPREAD * widths)
        return np.where(scales > 0, scales, np.nan)


class Root(NamedTuple):
    """A metric: z = scales · (mixing @ y), and without a `mixing` it is diagonal."""

    scales: np.ndarray
    mixing: np.ndarray | None = None

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Root":
        scales = np.linalg.norm(matrix, axis=1)
        return cls(scales, matrix / scales[:, None])

    @classmethod
    def dense(cls, spread: Spread) -> "Root":
        (z,), (gradients,) = spread.pooled()
        return cls.of(np.asarray(fit_metric(z, gradients, np.full(len(z), 1 / len(z))).root))

    @property
    def factor(self) -> np.ndarray:
        """The matrix, or its diagonal."""
        return self.scales if self.mixing is None else self.scales[:, None] * self.mixing

    @property
    def mixing_to_compile(self) -> np.ndarray | None:
        """Never `None` in few dimensions, so that one program serves either kind of metric."""
        dim = len(self.scales)
        return np.eye(dim) if self.mixing is None and dim <= ALWAYS_MIXED else self.mixing

    def whiten(self, offsets: np.ndarray) -> np.ndarray:
        offsets = offsets / self.scales
        return offsets if self.mixing is None else offsets @ np.linalg.inv(self.mixing).T

    def colour(self, white: np.ndarray) -> np.ndarray:
        return self.scales * (white if self.mixing is None else white @ self.mixing.T)

    def force(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients with respect to y."""
        forces = gradients * self.scales
        return forces if self.mixing is None else forces @ self.mixing

    def widest(self, spread: Spread) -> float:
        """The largest sd in y. Half of the draws find a direction, and the rest measure it."""
        white = _reined_in(self.whiten(spread.pooled().z[0]))
        halves, variances = np.array_split(white, 2), [(white**2).mean(axis=0).max()]
        for finding, measuring in (halves, halves[::-1]):
            direction = finding[np.argmax((finding**2).sum(axis=1))]
            for _ in range(_POWER_ITERATIONS):
                direction = finding.T @ (finding @ direction)
                direction = direction / np.linalg.norm(direction)
            variances.append(np.mean((measuring @ direction) ** 2))
        return float(np.sqrt(np.fmax(variances[0], np.mean(variances[1:]))))

    def stiffness(self, spread: Spread) -> float:
        """What the step size is inversely proportional to: (Σ λ²)^¼, for curvatures λ in y."""
        forces = _reined_in(self.force(spread.pooled().gradients[0]))
        first, second = np.array_split(forces, 2)  # whose product is free of their own noise
        across = np.mean((first[-256:] @ second[-256:].T) ** 2)
        return float(max(across, ((forces**2).mean(axis=0) ** 2).sum()) ** 0.25)


def _reined_in(deviations: np.ndarray) -> np.ndarray:
    """(..., n, dim), so that no one excursion sets a width."""
    limit = _OUTLYING * np.abs(deviations).mean(axis=-2, keepdims=True)
    return np.asarray(np.clip(deviations, -limit, limit))


def _robust_sd(deviations: np.ndarray) -> np.ndarray:
    deviations = _reined_in(deviations)
    sizes = np.abs(deviations).max(axis=-2, keepdims=True) + 1e-300  # squares could overflow
    return np.asarray(sizes[..., 0, :] * np.sqrt(((deviations / sizes) ** 2).mean(axis=-2)))
