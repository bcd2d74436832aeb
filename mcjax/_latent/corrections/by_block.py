"""The correction for small groups, for blocks with several modes, and for segments of a series."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mcjax._engine.arrays import Array, logsumexp, namespace, set_at, stacked
from mcjax._engine.sparse import add_at
from mcjax._latent.corrections.blocks import LARGEST_LATTICE_BLOCK, NARROWEST_LOGISTIC, Blocks
from mcjax._latent.corrections.contract import Noise, Shifted
from mcjax._latent.fits.conditional import Course, Fit, fit_conditional

# From a candidate's number to it in white coordinates and as u, with each block's log-density.
Source: TypeAlias = Callable[[Array], tuple[Array, Array, Array]]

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

    def __call__(self, fit: Fit, noise: Noise) -> tuple[Array, Array]:
        blocks, batches, xp = self._blocks, self.fits.structure.batches, namespace(fit.mean)
        separators, log_shared = noise.student(len(self._separators))
        shared = self._spread(self._separators, separators)
        sources = (self._round_every_mode if blocks.rivals else self._round_the_mode)(
            fit, shared, noise
        )

        def scored(source: Source, number: Array) -> tuple[Array, Array, Array]:
            white, u, log_proposal = source(number)
            return white, log_proposal, blocks.of_terms(batches.terms(fit.theta, u)) - log_proposal

        parts = [
            stacked(functools.partial(scored, own), self.num_candidates, xp) for own in sources
        ]
        whites, log_proposals, scores = (
            parts[0] if len(parts) == 1 else map(xp.concatenate, zip(*parts, strict=True))
        )
        chosen, log_chances = _choose(scores, noise.uniform(len(blocks.sizes)))
        white = xp.take_along_axis(whites, chosen[blocks.labels][None], axis=0)[0]
        white = xp.where(blocks.labels[:, None] < 0, shared, white)
        of_blocks = xp.take_along_axis(log_proposals, chosen[None], axis=0)[0]
        log_proposal = (of_blocks + log_chances + math.log(len(scores))).sum(axis=0)
        return self.fits.weigh(fit, white, log_shared + log_proposal)

    def _round_the_mode(self, fit: Fit, shared: Array, noise: Noise) -> list[Source]:
        candidates = self._candidates(noise)

        def source(number: Array) -> tuple[Array, Array, Array]:
            white, log_densities = candidates(number)
            return (
                white + shared,
                self.fits.place(fit, white + shared),
                self._blocks.sums(log_densities),
            )

        return [source]

    def _round_every_mode(self, fit: Fit, shared: Array, noise: Noise) -> list[Source]:
        """White coordinates and densities are those of the first mode's fit."""
        structure, blocks, xp = self.fits.structure, self._blocks, namespace(fit.mean)
        centre, is_held = self.fits.place(fit, shared), blocks.by_variable(structure) < 0
        modes = [fit._replace(mean=centre)]
        for rank, rival in enumerate(blocks.rivals):
            is_still = is_held | (blocks.is_shoulder if rank == 0 else False)
            start = xp.where(np.isnan(rival)[:, None], centre, rival[:, None])
            course = Course(_RIVAL_TOLERANCE, _RIVAL_STEPS, -np.inf, is_held, is_still)
            modes.append(fit_conditional(structure, fit.theta, start, centre, course))
        narrowing = xp.stack([-blocks.log_volumes(mode.factor) for mode in modes])

        def source(mode: Fit, candidates: Callable, number: Array) -> tuple[Array, Array, Array]:
            white = xp.broadcast_to(candidates(number)[0], centre.shape)
            u = mode.mean + structure.colour(mode.factor, white)
            whites = [structure.standardise(other.factor, u - other.mean) for other in modes]
            parts = xp.stack([blocks.sums(self._log_densities(w)) for w in whites]) + narrowing
            mixture = logsumexp(xp.where(xp.isnan(parts), -np.inf, parts), axis=0)
            return whites[0], u, mixture - narrowing[0] - math.log(len(modes))

        return [functools.partial(source, mode, self._candidates(noise)) for mode in modes]

    def _candidates(self, noise: Noise) -> Callable[[Array], tuple[Array, Array]]:
        """By number: white coordinates, zero for the separators, and the log-density of each."""
        offsets = noise.uniform(len(self._small))
        normals = noise.normal(self.num_candidates // 2, len(self._large))
        xp, rows = namespace(offsets), np.append(self._small, self._large)

        def candidate(number: Array) -> tuple[Array, Array]:
            levels = offsets + number * self._strides
            levels = xp.maximum(levels - xp.floor(levels), np.finfo(levels.dtype).epsneg / 2)
            lower = xp.log(levels)
            upper = xp.log1p(-levels)
            normal = normals[number // 2] * (1 - 2 * (number % 2))
            white = xp.concatenate([self._scales * (lower - upper), normal])
            log_densities = xp.concatenate([lower + upper + self._log_constants, -(normal**2) / 2])
            return self._spread(rows, white), self._spread(rows, log_densities)

        return candidate

    def _spread(self, rows: np.ndarray, values: Array) -> Array:
        """With zeros for the other coordinates."""
        zeros = namespace(values).zeros((len(self._blocks.labels), values.shape[1]))
        return add_at(zeros, rows, values)

    def _log_densities(self, white: Array) -> Array:
        """As `_candidates` gives them, but anywhere."""
        xp, logits = namespace(white), abs(white[self._small] / self._scales)
        return set_at(
            -(white**2) / 2,
            self._small,
            self._log_constants - logits - 2 * xp.log1p(xp.exp(-logits)),
        )


def _choose(scores: Array, uniforms: Array) -> tuple[Array, Array]:
    """An index along the first axis, by the softmax of `scores`, and the log of its chance."""
    xp = namespace(scores)
    scores = xp.where(xp.isfinite(scores), scores, np.finfo(scores.dtype).min / 2)
    weights = xp.exp(scores - scores.max(axis=0))
    totals = xp.cumsum(weights, axis=0)
    chosen = (totals < uniforms * totals[-1]).sum(axis=0)
    return chosen, xp.log(xp.take_along_axis(weights, chosen[None], axis=0)[0] / totals[-1])


@functools.cache
def _lattice(count: int, dim: int) -> int:
    """The g for which the points k·(1, g, g², …) / count, modulo 1, are furthest apart."""

    def closest(generator: int) -> float:
        points = np.arange(1, count)[:, None] * generator ** np.arange(dim) % count
        return float((np.minimum(points, count - points) ** 2).sum(axis=1).min())

    return max(range(1, count, 2), key=closest)
