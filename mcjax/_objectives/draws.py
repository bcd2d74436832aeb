"""Weighted draws of an objective."""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, logsumexp
from mcjax._results.averages import effective_sample_size
from mcjax._results.pareto import usable_weights


class Sobol(NamedTuple):
    """The `state` of some scramblings, and how many of their points have been used, in all."""

    state: Array
    num_made: int


class Round(NamedTuple):
    """Weighted draws in unconstrained space.

    Attributes:
        latents: Whatever was integrated out, drawn along with them. It may be most of the memory
            in use, so it stays in the parts that it came in: (n, size) in all.
    """

    z: Array
    log_weights: Array
    latents: tuple[np.ndarray, ...] = ()

    @property
    def weights(self) -> Array:
        return usable_weights(self.log_weights)

    @property
    def ess(self) -> float:
        finite = np.where(np.isfinite(self.log_weights), self.log_weights, -np.inf)
        return float(effective_sample_size(finite))

    @property
    def log_evidence(self) -> float:
        finite = self.log_weights[np.isfinite(self.log_weights)]
        return float(logsumexp(finite) - np.log(len(self.z))) if finite.size else -np.inf

    def followed_by(self, later: "Round", num_replicates: int = 1) -> "Round":
        """Both as one. Each is that many consecutive replicates, and so is the result."""

        def joined(*parts: Array) -> np.ndarray:
            blocks = [part.reshape(num_replicates, -1, *part.shape[1:]) for part in parts]
            return np.concatenate(blocks, axis=1).reshape(-1, *parts[0].shape[1:])

        log_weights = joined(self.log_weights, later.log_weights)
        return Round(joined(self.z, later.z), log_weights, self.latents + later.latents)

    def at(self, rows: np.ndarray) -> "Round":
        if not self.latents:
            return Round(self.z[rows], self.log_weights[rows])
        starts = np.cumsum([0, *map(len, self.latents)])
        parts = np.searchsorted(starts, rows, side="right") - 1
        pairs = zip(parts, rows - starts[parts], strict=True)
        latents = np.array([self.latents[part][row] for part, row in pairs])
        return Round(self.z[rows], self.log_weights[rows], (latents,))

    def heaviest(self, count: int) -> "Round":
        return self.at(np.argsort(-self.weights)[:count])
