"""Ways to draw u given a fit, with a weight whose mean is the exact marginal density of θ.

All are unbiased whatever the quality of the fit. They differ in cost, and in how noisy the weight
is when there are many latents, since every latent's misfit adds to the variance of its logarithm.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mcjax._core.arrays import special
from mcjax._latent import kernels
from mcjax._latent.batches import working
from mcjax._latent.conditional import Fit
from mcjax._latent.guards import Guards
from mcjax._latent.shapes import Shapes
from mcjax._latent.structure import Structure

_LARGEST_LATTICE_BLOCK = 3  # in more dimensions a lattice of this size is no better than chance
_NARROWEST_LOGISTIC = 0.62  # the scale at which it fits a standard normal best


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

    def __call__(self, fit: Fit, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        """Draws of u (n, width), and their log-weights."""


@dataclasses.dataclass(frozen=True)
class Shifted:
    """Conditional fits, moved by `shift` (n, 1) in white coordinates from the mode to the mean."""

    structure: Structure
    shift: np.ndarray

    def place(self, fit: Fit, white: np.ndarray) -> np.ndarray:
        white = np.broadcast_to(white + self.shift, fit.mean.shape)
        return fit.mean + self.structure.colour(fit.factor, white)

    def weigh(
        self, fit: Fit, white: np.ndarray, log_proposal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`log_proposal` is that of `white`, without the constant of a standard normal."""
        u = self.place(fit, white)
        value = self.structure.batches.value_and_terms(fit.theta, u)[0]
        return u, value + fit.log_normalizer - log_proposal


@dataclasses.dataclass(frozen=True)
class OneDraw:
    """A single joint draw. It is exact for a Gaussian, and enough for a few latents.

    With `shapes`, it is enough for many independent ones too.
    """

    fits: Shifted
    shapes: Shapes | None = None
    guards: Guards | None = None

    @property
    def cost(self) -> float:
        return 1.0 if self.shapes is None else 1.5

    def __call__(self, fit: Fit, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        white, excess = noise.normal(len(fit.mean)), np.zeros(1)
        if self.guards is not None:
            white, excess = self.guards.apply(fit, white, noise.uniform(2))
        log_proposal = excess - (white**2).sum(axis=0) / 2
        if self.shapes is not None:
            rows = self.shapes.rows
            white[rows], log_slopes = self.shapes.apply(white[rows], fit.theta)
            log_proposal -= log_slopes.sum(axis=0)
        return self.fits.weigh(fit, white, log_proposal)

    def __str__(self) -> str:
        return "one joint draw" + ", shaped to each effect" * (self.shapes is not None)


class Blocks(NamedTuple):
    """The independent blocks, in white coordinates.

    Attributes:
        labels: (n,) the block of each coordinate; −1 for a separator.
        terms: (blocks, terms) adds up the terms that depend on one block alone.
        reaches: (blocks,) how many standard deviations away each has mass; more if another mode.
    """

    labels: np.ndarray
    terms: sparse.csr_array
    reaches: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.labels >= 0])

    @property
    def are_mostly_small(self) -> bool:
        """Whether most latents are in blocks that a lattice suits."""
        sizes = self.sizes
        return bool(2 * sizes[sizes <= _LARGEST_LATTICE_BLOCK].sum() > sizes.sum())

    @property
    def positions(self) -> np.ndarray:
        """(n,) the number of each coordinate within its block."""
        order = np.argsort(self.labels, kind="stable")
        ordered = self.labels[order]
        return (np.arange(len(order)) - np.searchsorted(ordered, ordered))[np.argsort(order)]


class ByBlock:
    """Several candidates for each block, of which one is chosen by that block's own terms.

    The separators get one joint draw. The weight is that of the chosen point, over the chance of
    choosing it, so it is unbiased even if some terms are not told apart. Small blocks take their
    candidates from a randomly shifted lattice, through a logistic quantile: that is a quadrature
    rule, whose error falls far faster than that of random draws. Large ones take antithetic pairs.
    """

    def __init__(self, fits: Shifted, blocks: Blocks, num_candidates: int) -> None:
        self._fits, self._terms, self.num_candidates = fits, blocks.terms, num_candidates
        self.cost, self._labels = 1.0 + 1.5 * num_candidates, blocks.labels
        sizes = np.append(blocks.sizes, 0)[blocks.labels]
        self._separators = np.flatnonzero(blocks.labels < 0)
        self._small = np.flatnonzero((sizes > 0) & (sizes <= _LARGEST_LATTICE_BLOCK))
        self._large = np.flatnonzero(sizes > _LARGEST_LATTICE_BLOCK)
        members = np.flatnonzero(blocks.labels >= 0)
        shape = len(blocks.reaches), len(sizes)
        self._sums = sparse.csr_array(
            (np.ones(len(members)), (blocks.labels[members], members)), shape
        )
        # A wider rule reaches the tails and a narrower one resolves the peak. This balances them.
        dims, positions = sizes[self._small], blocks.positions[self._small]
        scales = np.maximum(0.3 * num_candidates ** (0.5 / dims), _NARROWEST_LOGISTIC)
        self._scales = np.maximum(scales, blocks.reaches[blocks.labels[self._small]] / 2.5)[:, None]
        generators = np.array(
            [_lattice(num_candidates, dim) for dim in range(1, _LARGEST_LATTICE_BLOCK + 1)]
        )
        self._strides = (generators[dims - 1] ** positions % num_candidates / num_candidates)[
            :, None
        ]

    def __str__(self) -> str:
        return f"{self.num_candidates} candidates for each block"

    def __call__(self, fit: Fit, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        count, size = self.num_candidates, len(fit.mean)
        white, log_proposals = np.zeros((2, count, size, noise.width))
        white[:, self._separators], log_shared = noise.student(len(self._separators))
        offsets, scores = noise.uniform(len(self._small)), []
        log_constants = math.log(2 * math.pi) / 2 - np.log(self._scales)
        for k in range(count):
            levels = offsets + k * self._strides
            levels -= np.floor(levels)
            lower, upper = np.log(levels), np.log1p(-levels)
            white[k, self._small] = self._scales * (lower - upper)
            log_proposals[k, self._small] = lower + upper + log_constants
            normal = -white[k - 1, self._large] if k % 2 else noise.normal(len(self._large))
            white[k, self._large], log_proposals[k, self._large] = normal, -(normal**2) / 2
            u = self._fits.place(fit, white[k])
            terms = self._fits.structure.batches.value_and_terms(fit.theta, u)[1]
            scores.append(self._terms @ terms - self._sums @ log_proposals[k])
        chosen, log_chances = _choose(np.array(scores), noise.uniform(self._terms.shape[0]))
        rows = np.concatenate([chosen, np.zeros_like(chosen[:1])])[self._labels][None]
        white, log_proposals = (
            np.take_along_axis(a, rows, axis=0)[0] for a in (white, log_proposals)
        )
        log_proposal = log_proposals.sum(axis=0) + (log_chances + math.log(count)).sum(axis=0)
        return self._fits.weigh(fit, white, log_shared + log_proposal)


def _choose(scores: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An index along the first axis, by the softmax of `scores`, and the log of its chance."""
    scores = np.where(np.isfinite(scores), scores, -1e300)
    weights = np.exp(scores - scores.max(axis=0))
    totals = np.cumsum(weights, axis=0)
    chosen = (totals < uniforms * totals[-1]).sum(axis=0)
    return chosen, np.log(np.take_along_axis(weights, chosen[None], axis=0)[0] / totals[-1])


@functools.cache
def _lattice(count: int, dim: int) -> int:
    """The g for which the points k·(1, g, g², …) / count, modulo 1, are furthest apart."""

    def closest(generator: int) -> float:
        points = np.arange(1, count)[:, None] * generator ** np.arange(dim) % count
        return float((np.minimum(points, count - points) ** 2).sum(axis=1).min())

    return max(range(1, count, 2), key=closest)


@dataclasses.dataclass(frozen=True)
class Hamiltonian:
    """Annealing from the fit to the density, by Hamiltonian motion in white coordinates.

    The fit is a harmonic oscillator of period 2π. Turning the rest of the density on over whole
    periods averages out its skew, which is most of the misfit. Fresh momenta for each turn divide
    what remains by their number. See Sohl-Dickstein and Culpepper (2012) for the weights.
    """

    fits: Shifted
    num_turns: int
    num_steps: int  # in each

    @property
    def cost(self) -> float:
        return 1.0 + 3 * self.num_turns * self.num_steps

    def __str__(self) -> str:
        return f"{self.num_turns * self.num_steps} Hamiltonian steps"

    def __call__(self, fit: Fit, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        structure, size = self.fits.structure, len(fit.mean)
        batches, centre = structure.batches, self.fits.place(fit, np.zeros((size, 1)))
        given = working(fit.theta), working(centre), fit.factor

        def draw() -> np.ndarray:
            return working(np.broadcast_to(noise.normal(size), fit.mean.shape))

        def energy(x: np.ndarray) -> np.ndarray:
            return (np.asarray(x, np.float64) ** 2).sum(axis=0) / 2

        position = draw()
        log_proposal = -energy(position)
        for turn in range(self.num_turns):
            strengths, momentum = working(np.array([turn, turn + 1]) / self.num_turns), draw()
            course = structure.schedule, strengths, np.int32(self.num_steps)
            moved = kernels.orbit(
                batches.layout, batches.target, *course, *given, position, momentum
            )
            position, final_momentum = map(np.asarray, moved)
            log_proposal += energy(final_momentum) - energy(momentum)
            batches.meter.advance(self.num_steps * batches.width)
        return self.fits.weigh(fit, position, log_proposal)
