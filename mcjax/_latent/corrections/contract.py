"""A correction draws u given a fit, with a weight whose mean is the exact marginal density of θ.

All are unbiased whatever the quality of the fit. They differ in cost, and in how noisy the weight
is when there are many latents, since every latent's misfit adds to the variance of its logarithm.
"""

import dataclasses
import math
from typing import NamedTuple, Protocol

import numpy as np

from mcjax._engine.arrays import special
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Fit


class Noise(NamedTuple):
    """Random numbers for a batch. With a `width` of 1 the whole batch shares them.

    That makes the estimate smooth in θ, for a search. For sampling it would be a bias.
    """

    rng: np.random.Generator
    width: int

    def normal(self, count: int) -> np.ndarray:
        return self.rng.standard_normal((count, self.width))

    def uniform(self, count: int) -> np.ndarray:
        return self.rng.random((count, self.width))

    def student(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws a little heavier-tailed than the fit, and their log-densities over its constant."""
        df, gammaln = 4 * count + 16, special().gammaln
        white = self.normal(count) * np.sqrt(df / self.rng.chisquare(df, self.width))
        constant = gammaln((df + count) / 2) - gammaln(df / 2) - count / 2 * math.log(df / 2)
        return white, constant - (df + count) / 2 * np.log1p((white**2).sum(axis=0) / df)


class Correction(Protocol):
    @property
    def cost(self) -> float:
        """Of a draw, in evaluations of the density."""

    @property
    def fits(self) -> "Shifted": ...

    @property
    def is_drawn_as_gaussian(self) -> np.ndarray:
        """(n,) the white coordinates whose tails it does not follow by itself."""

    def __call__(self, fit: Fit, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        """Draws of u (n, batch), and their log-weights."""


@dataclasses.dataclass(frozen=True)
class Shifted:
    """Conditional fits, moved by `shift` (n, 1) in white coordinates from the mode to the mean."""

    structure: Structure
    shift: np.ndarray

    @classmethod
    def nowhere(cls, structure: Structure) -> "Shifted":
        return cls(structure, np.zeros((structure.batches.size, 1)))

    def centre(self, fit: Fit) -> np.ndarray:
        return self.place(fit, np.zeros_like(self.shift))

    def place(self, fit: Fit, white: np.ndarray) -> np.ndarray:
        white = np.broadcast_to(white + self.shift, fit.mean.shape)
        return fit.mean + self.structure.colour(fit.factor, white)

    def weigh(
        self, fit: Fit, white: np.ndarray, log_proposal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`log_proposal` is that of `white`, without the constant of a standard normal."""
        u = self.place(fit, white)
        value = self.structure.batches.value(fit.theta, u)
        return u, value + fit.log_normalizer - log_proposal
