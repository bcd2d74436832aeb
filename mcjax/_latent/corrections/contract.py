"""A correction draws u given a fit, with a weight whose mean is the exact marginal density of θ.

All are unbiased whatever the quality of the fit. They differ in cost, and in how noisy the weight
is when there are many latents, since every latent's misfit adds to the variance of its logarithm.
"""

import dataclasses
import math
from typing import Any, Protocol

import numpy as np

from mcjax._core import randomness
from mcjax._core.randomness import Source
from mcjax._engine.arrays import Array, namespace
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Fit


class Noise:
    """Random numbers for a batch, on either engine. With a `width` of 1 the batch shares them.

    That makes the estimate smooth in θ, for a search. For sampling it would be a bias.
    """

    def __init__(self, source: Source, width: int) -> None:
        self._source, self.width = source, width

    def normal(self, *shape: int) -> Array:
        return randomness.normal(self._next(), (*shape, self.width))

    def uniform(self, *shape: int) -> Array:
        return randomness.uniform(self._next(), (*shape, self.width))

    def student(self, count: int) -> tuple[Array, Array]:
        """Draws a little heavier-tailed than the fit, and their log-densities over its constant."""
        df, normal = 4 * count + 16, self.normal(count)
        white = (
            normal * (df / randomness.chi_square(self._next(), np.array(df), (self.width,))) ** 0.5
        )
        constant = (
            math.lgamma((df + count) / 2) - math.lgamma(df / 2) - count / 2 * math.log(df / 2)
        )
        return white, constant - (df + count) / 2 * namespace(white).log1p(
            (white**2).sum(axis=0) / df
        )

    def _next(self) -> Source:
        self._source, own = randomness.split(self._source)
        return own


class Correction(Protocol):
    @property
    def cost(self) -> float:
        """Of a draw, in evaluations of the density."""

    @property
    def fits(self) -> "Shifted": ...

    @property
    def is_drawn_as_gaussian(self) -> np.ndarray:
        """(n,) the white coordinates whose tails it does not follow by itself."""

    def __call__(self, fit: Fit, noise: Noise) -> tuple[Array, Array]:
        """Draws of u (n, batch), and their log-weights."""


class Weigher:
    """A correction's log-weights alone, so that an accelerator can keep the draws."""

    def __init__(self, correction: Correction, shares_noise: bool = False) -> None:
        self._correction, self._shares_noise = correction, shares_noise

    def __call__(self, rng: np.random.Generator, fit: Fit) -> np.ndarray:
        structure, cost = self._correction.fits.structure, self._correction.cost
        source = rng if structure.fused is None else randomness.seed_for_kernel(rng)
        return np.asarray(structure.at_once(self, self._weigh, cost, source, *fit.essentials))

    def _weigh(self, source: Source, *essentials: Any) -> Array:
        fit = Fit(*essentials)
        source = source if isinstance(source, np.random.Generator) else randomness.key_of(source)
        return self._correction(
            fit, Noise(source, 1 if self._shares_noise else len(fit.converged))
        )[1]


@dataclasses.dataclass(frozen=True)
class Shifted:
    """Conditional fits, moved by `shift` (n, 1) in white coordinates from the mode to the mean."""

    structure: Structure
    shift: Array

    @classmethod
    def nowhere(cls, structure: Structure) -> "Shifted":
        return cls(structure, np.zeros((structure.batches.size, 1)))

    def centre(self, fit: Fit) -> Array:
        return self.place(fit, np.zeros_like(self.shift))

    def place(self, fit: Fit, white: Array) -> Array:
        white = namespace(fit.mean).broadcast_to(white + self.shift, fit.mean.shape)
        return fit.mean + self.structure.colour(fit.factor, white)

    def weigh(self, fit: Fit, white: Array, log_proposal: Array) -> tuple[Array, Array]:
        """`log_proposal` is that of `white`, without the constant of a standard normal."""
        u = self.place(fit, white)
        value = self.structure.batches.value(fit.theta, u)
        return u, value + fit.log_normalizer - log_proposal
