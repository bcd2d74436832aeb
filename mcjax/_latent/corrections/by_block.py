"""The correction for small groups, for blocks with several modes, and for segments of a series."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from mcjax._engine.arrays import logsumexp
from mcjax._latent.corrections.blocks import LARGEST_LATTICE_BLOCK, NARROWEST_LOGISTIC, Blocks
from mcjax._latent.corrections.contract import Noise, Shifted
from mcjax._latent.fits.conditional import Fit, fit_conditional

_RIVAL_STEPS, _RIVAL_TOLERANCE = 6, 0.5  # of Newton's method, which starts near the rival's mode


class ByBlock:
    """Several candidates for each block, of which one is chosen by that block's own terms.

    The separators get one joint draw. The weight is that of the chosen point, over the chance of
    choosing it, so it is unbiased even if some terms are not told apart. Small blocks take their
    candidates from a randomly shifted lattice, through a logistic quantile: that is a quadrature
    rule, whose error falls far faster than that of random draws. Large ones take antithetic pairs.
    Each rival mode gets a fit and candidates of its own, and all are weighed as one mixture.
    """

    def __init__(self, fits: Shifted, blocks: Blocks, num_candidates: int) -> None:
        self.fits, self.num_candidates, self._blocks = fits, num_candidates, blocks
        num_rivals = len(blocks.rivals)
        self.cost = (
            1 + 1.5 * num_candidates * (1 + num_rivals) + 2 * fits.structure.cost * num_rivals
        )
        sizes = np.append(blocks.sizes, 0)[blocks.labels]
        self._separators = np.flatnonzero(blocks.labels < 0)
        self._small = np.flatnonzero((sizes > 0) & (sizes <= LARGEST_LATTICE_BLOCK))
        self._large = np.flatnonzero(sizes > LARGEST_LATTICE_BLOCK)
        self.is_drawn_as_gaussian = (sizes == 0) | (sizes > LARGEST_LATTICE_BLOCK)
        # A wider rule covers the tails and a narrower one resolves the peak. This balances them.
        dims, positions = sizes[self._small], blocks.positions[self._small]
        self._scales = np.maximum(0.3 * num_candidates ** (0.5 / dims), NARROWEST_LOGISTIC)[:, None]
        self._log_constants = math.log(2 * math.pi) / 2 - np.log(self._scales)
        generators = np.array(
            [_lattice(num_candidates, d + 1) for d in range(LARGEST_LATTICE_BLOCK)]
        )
        strides = generators[dims - 1] ** positions % num_candidates
        self._strides = strides[:, None] / num_candidates

    def __str__(self) -> str:
        if not self._blocks.rivals:
            return f"{self.num_candidates} candidates for each block"
        return f"{self.num_candidates} candidates at each of a block's modes"

    def __call__(self, fit: Fit, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        blocks, batches = self._blocks, self.fits.structure.batches
        shared = np.zeros((len(fit.mean), noise.width))
        shared[self._separators], log_shared = noise.student(len(self._separators))
        draw = self._round_every_mode if blocks.rivals else self._round_the_mode
        whites, log_proposals, scores = [], [], []
        for white, u, log_proposal in draw(fit, shared, noise):
            whites.append(white)
            log_proposals.append(log_proposal)
            scores.append(blocks.terms @ batches.terms(fit.theta, u) - log_proposal)
        chosen, log_chances = _choose(np.array(scores), noise.uniform(len(blocks.sizes)))
        white = np.take_along_axis(np.array(whites), chosen[blocks.labels][None], axis=0)[0]
        white[self._separators] = shared[self._separators]
        of_blocks = np.take_along_axis(np.array(log_proposals), chosen[None], axis=0)[0]
        log_proposal = (of_blocks + log_chances + math.log(len(scores))).sum(axis=0)
        return self.fits.weigh(fit, white, log_shared + log_proposal)

    def _round_the_mode(
        self, fit: Fit, shared: np.ndarray, noise: Noise
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each candidate in white coordinates and as u, with each block's log-density."""
        for white, log_densities in self._candidates(noise):
            yield (
                white + shared,
                self.fits.place(fit, white + shared),
                self._blocks.sums @ log_densities,
            )

    def _round_every_mode(
        self, fit: Fit, shared: np.ndarray, noise: Noise
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The same. White coordinates and densities are those of the first mode's fit."""
        structure, blocks = self.fits.structure, self._blocks
        centre, is_held = self.fits.place(fit, shared), blocks.by_variable(structure) < 0
        modes = [fit._replace(mean=centre)]
        for rank, rival in enumerate(blocks.rivals):
            is_still = is_held | (blocks.is_shoulder if rank == 0 else False)
            start = np.where(np.isnan(rival)[:, None], centre, rival[:, None])
            course = _RIVAL_TOLERANCE, -np.inf, _RIVAL_STEPS, is_held, is_still
            modes.append(fit_conditional(structure, fit.theta, start, centre, *course))
        narrowing = np.array([-blocks.log_volumes(mode.factor) for mode in modes])
        for mode in modes:
            for white, _ in self._candidates(noise):
                u = mode.mean + structure.colour(mode.factor, np.broadcast_to(white, centre.shape))
                whites = [structure.standardise(other.factor, u - other.mean) for other in modes]
                parts = np.array([blocks.sums @ self._log_densities(w) for w in whites]) + narrowing
                mixture = logsumexp(np.where(np.isnan(parts), -np.inf, parts), axis=0)
                yield whites[0], u, mixture - narrowing[0] - math.log(len(modes))

    def _candidates(self, noise: Noise) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """White coordinates, zero for the separators, and the log-density of each."""
        offsets, normal = noise.uniform(len(self._small)), np.zeros(0)
        for k in range(self.num_candidates):
            white, log_densities = np.zeros((2, len(self._blocks.labels), noise.width))
            levels = offsets + k * self._strides
            levels -= np.floor(levels)
            lower, upper = np.log(levels), np.log1p(-levels)
            white[self._small] = self._scales * (lower - upper)
            log_densities[self._small] = lower + upper + self._log_constants
            normal = -normal if k % 2 else noise.normal(len(self._large))
            white[self._large], log_densities[self._large] = normal, -(normal**2) / 2
            yield white, log_densities

    def _log_densities(self, white: np.ndarray) -> np.ndarray:
        """As `_candidates` gives them, but anywhere."""
        log_densities, logits = -(white**2) / 2, np.abs(white[self._small] / self._scales)
        log_densities[self._small] = self._log_constants - logits - 2 * np.log1p(np.exp(-logits))
        return log_densities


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
