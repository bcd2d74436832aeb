"""The cheapest correction that keeps the weights quiet, found by trying each on a few fits.

Noise of variance v in a log-weight divides the effective sample size by about eᵛ (Tran, Scharth,
Pitt and Kohn, 2013). So the work for an effective draw is the cost of a draw times that.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._engine.meter import Meter
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.corrections.annealing import Hamiltonian
from mcjax._latent.corrections.blocks import Blocks
from mcjax._latent.corrections.by_block import ByBlock
from mcjax._latent.corrections.contract import Correction, Shifted, Weigher
from mcjax._latent.corrections.joint_draw import OneDraw
from mcjax._latent.corrections.shapes import Shapes
from mcjax._latent.fits.conditional import Fit

_GAUSSIAN = 0.01  # a variance this small is rounding, or next to it
QUIET = 0.15  # more effort could gain no more than this share of the draws
TOLERABLE = 1.0  # above it the weights grow a tail, so the cheapest is no longer the best
_TAIL_FACTOR = 2.0  # noise is greatest in the tails of θ, which its variance depends on
_NEXT_COST = 16  # of the next trial and what follows it, over that of the last, at most
_SHIFT_STEPS, _SHIFT_RATE = 3, 0.8
_CANDIDATE_COUNTS = (2, 4, 8, 16, 32, 64, 128, 256)
_FEWEST_NODES = 6  # of a lattice; fewer candidates serve only as antithetic pairs
_MOST_CANDIDATE_ENTRIES = 2**25  # held at once
# Six steps to a turn cancel every harmonic of a cubic or quartic misfit.
_FEWEST_STEPS, _MOST_HAMILTONIAN_STEPS = 6, 400


class Trial(NamedTuple):
    correction: Correction
    variance: float  # of a log-weight, given θ
    cost: float  # of a draw, with its fit, in evaluations of the density

    @property
    def rank(self) -> tuple[float, float]:
        """The less, the better: first that the noise is tolerable, and then the work."""
        return max(self.variance, TOLERABLE), math.log(self.cost) + _TAIL_FACTOR * self.variance


class Trials:
    """Corrections tried on `fits`, which are at typical θ and cost `fit_cost` each.

    One that costs no more than `least_cost` in all is the best only if there is no other. A costly
    one that could not beat a `rival`, on other fits, is not tried.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        fits: list[Fit],
        fit_cost: float,
        meter: Meter,
        least_cost: float = 0.0,
        rival: Trial | None = None,
    ) -> None:
        self.fits, self.rng = fits, rng
        self._fit_cost, self._least_cost, self._meter = fit_cost, least_cost, meter
        self._done: list[Trial] = []
        self._rivals = [] if rival is None else [rival]

    @property
    def best(self) -> Trial:
        return min(self._done, key=lambda trial: (trial.cost <= self._least_cost, trial.rank))

    def attempt(self, correction: Correction) -> Trial:
        weigh = Weigher(correction)

        def gap(fit: Fit, rng: np.random.Generator) -> np.ndarray:
            return weigh(rng, fit) - weigh(rng, fit)

        jobs = zip(self.fits, self.rng.spawn(len(self.fits)), strict=True)
        gaps = correction.fits.structure.batches.runner.map(lambda job: gap(*job), jobs)
        is_live = np.concatenate([np.isfinite(fit.log_marginal) for fit in self.fits])
        squares = np.nan_to_num(np.concatenate(gaps)[is_live] ** 2, nan=1e4, posinf=1e4)
        variance = float(squares.sum() / max(2 * len(squares), 1))
        self._done.append(Trial(correction, variance, self._fit_cost + correction.cost))
        return self._done[-1]

    def is_settled(self, limit: float) -> bool:
        """Whether some variance is below `limit`, or else no more can be afforded."""
        enough = (t.variance < limit and t.cost > self._least_cost for t in self._done)
        if any(enough) or not self._done:
            return bool(self._done)
        num_draws = 2 * sum(len(fit.converged) for fit in self.fits)
        return self._meter.affordable(_NEXT_COST * self._done[-1].correction.cost) < num_draws

    def could_gain(self, correction: Correction) -> bool:
        """Whether it would be the best if it had no noise at all."""
        if not self._done or self.best.cost <= self._least_cost:
            return True
        ideal = Trial(correction, 0.0, self._fit_cost + correction.cost)
        return all(ideal.rank < other.rank for other in (self.best, *self._rivals))


def choose_correction(
    structure: Structure,
    trials: Trials,
    blocks: Blocks | None,
    reshape: Callable[[Shifted], Shapes | None],
    enough: float,
) -> Trial:
    """From the cheapest upwards, until a variance is below `enough`.

    `reshape` gives the shapes of the blocks about shifted fits.
    """
    is_multimodal = blocks is not None and bool(blocks.rivals)
    shifted = Shifted.nowhere(structure)
    if not is_multimodal:
        trials.attempt(OneDraw(shifted))
        if trials.is_settled(_GAUSSIAN):
            return trials.best
        shifted = _shifted_to_the_mean(trials.rng, shifted, trials.fits)
        trials.attempt(OneDraw(shifted))
        if not trials.is_settled(enough) and (shapes := reshape(shifted)) is not None:
            trials.attempt(OneDraw(shifted, shapes))
    if blocks is not None:
        _try_candidates(trials, shifted, blocks, enough)
    if not (is_multimodal or trials.is_settled(TOLERABLE)):
        _try_annealing(trials, shifted)
    return trials.best


def _try_candidates(trials: Trials, shifted: Shifted, blocks: Blocks, enough: float) -> None:
    is_multimodal, fewest = bool(blocks.rivals), _FEWEST_NODES if blocks.are_mostly_small else 0
    counts, before = [k for k in _CANDIDATE_COUNTS[:-1] if k >= fewest], math.inf
    for count in (*counts, _CANDIDATE_COUNTS[-1]):
        correction = ByBlock(shifted, blocks, count)
        is_too_large = (
            count * (1 + len(blocks.rivals)) * trials.fits[0].mean.size > _MOST_CANDIDATE_ENTRIES
        )
        is_needed = is_multimodal and before == math.inf
        if not is_needed and (
            trials.is_settled(enough) or is_too_large or not trials.could_gain(correction)
        ):
            return
        variance = trials.attempt(correction).variance
        # Then the noise is the separators', which more candidates do not touch.
        if variance > 0.7 * before and not is_multimodal:
            return
        before = variance


def _try_annealing(trials: Trials, shifted: Shifted) -> None:
    num_turns, num_steps = 1, _FEWEST_STEPS
    if not trials.could_gain(Hamiltonian(shifted, 2 * num_turns, num_steps)):  # seldom less
        return
    latest = trials.attempt(Hamiltonian(shifted, num_turns, num_steps))
    while not trials.is_settled(TOLERABLE / 2) and num_turns * num_steps < _MOST_HAMILTONIAN_STEPS:
        # More turns slow the annealing; more steps in each mend a force that is too stiff.
        options = (2 * num_turns, num_steps), (num_turns, 2 * num_steps)
        if not trials.could_gain(Hamiltonian(shifted, *options[0])):
            return
        tried = {option: trials.attempt(Hamiltonian(shifted, *option)) for option in options}
        (num_turns, num_steps), best = min(tried.items(), key=lambda item: item[1].variance)
        if latest.rank < best.rank:
            return
        latest = best


def _shifted_to_the_mean(rng: np.random.Generator, shifted: Shifted, fits: list[Fit]) -> Shifted:
    """Variational steps: move the fit until the density's gradient averages to zero over it."""
    structure = shifted.structure

    def mean_force(shift: Array, white: Array, *essentials: Any) -> Array:
        fit, moved, xp = Fit(*essentials), Shifted(structure, shift), namespace(white)

        def force(side: Array) -> Array:
            slope = structure.batches.value_and_gradient(fit.theta, moved.place(fit, side))[1]
            return xp.clip(xp.nan_to_num(structure.whiten(fit.factor, slope) + side), -5, 5)

        return (force(white) + force(-white)) / 2

    for _ in range(_SHIFT_STEPS):
        forces = [
            structure.at_once(
                "shift",
                mean_force,
                2,
                shifted.shift,
                rng.standard_normal(fit.mean.shape),
                *fit.essentials,
            )
            for fit in fits
        ]
        force = np.hstack(forces).mean(axis=1, keepdims=True)
        shifted = Shifted(structure, shifted.shift + _SHIFT_RATE * force)
    return shifted
