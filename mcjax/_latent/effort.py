"""The cheapest correction that keeps the weights quiet, found by trying each on a few fits.

Noise of variance v in a log-weight divides the effective sample size by about eᵛ (Tran, Scharth,
Pitt and Kohn, 2013). So the work for an effective draw is the cost of a draw times that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax._latent.conditional import Fit
from mcjax._latent.corrections import (
    Blocks,
    ByBlock,
    Correction,
    Hamiltonian,
    Noise,
    OneDraw,
    Shifted,
)
from mcjax._latent.shapes import Shapes
from mcjax._latent.structure import Structure
from mcjax._results.budget import Budget

_GAUSSIAN = 0.01  # a variance this small is rounding, or next to it
QUIET = 0.15  # more effort could gain no more than this share of the draws
_TOLERABLE = 1.0  # above it the weights grow a tail, so the cheapest is no longer the best
_SHIFT_STEPS, _SHIFT_RATE = 3, 0.8
_CANDIDATE_COUNTS = (8, 16, 32, 64, 128, 256)
_MOST_CANDIDATE_ENTRIES = 2**25  # held at once
# Six steps to a turn cancel every harmonic of a cubic or quartic misfit.
_FEWEST_STEPS, _MOST_HAMILTONIAN_STEPS = 6, 400


class Trial(NamedTuple):
    correction: Correction
    variance: float  # of a log-weight, given θ


def choose_correction(
    rng: np.random.Generator,
    structure: Structure,
    fits: list[Fit],
    blocks: Blocks | None,
    reshape: Callable[[np.ndarray], Shapes | None],
    budget: Budget,
    least_cost: float = 0.0,
) -> Trial:
    """`fits` are at typical θ, and `reshape` gives the shapes of the blocks about a shift.

    A correction that costs no more than `least_cost` is taken only if there is no other.
    """
    noise, trials = Noise(rng, structure.batches.width), list[Trial]()

    def attempt(correction: Correction) -> Trial:
        gaps = [correction(fit, noise)[1] - correction(fit, noise)[1] for fit in fits]
        is_live = np.concatenate([np.isfinite(fit.log_marginal) for fit in fits])
        squares = np.nan_to_num(np.concatenate(gaps)[is_live] ** 2, nan=1e4, posinf=1e4)
        trials.append(Trial(correction, float(squares.sum() / max(2 * len(squares), 1))))
        return trials[-1]

    def work(trial: Trial) -> tuple[bool, float, float]:
        log_work = math.log(structure.cost + trial.correction.cost) + trial.variance
        return trial.correction.cost <= least_cost, max(trial.variance, _TOLERABLE), log_work

    def is_settled(limit: float) -> bool:
        enough = (t.variance < limit and t.correction.cost > least_cost for t in trials)
        return any(enough) or not budget.remaining

    is_multimodal = blocks is not None and blocks.reaches.any()
    shifted = Shifted(structure, np.zeros((structure.batches.size, 1)))
    if not is_multimodal:
        attempt(OneDraw(shifted))
        if is_settled(_GAUSSIAN):
            return trials[0]
        shifted = _shifted_to_the_mean(noise, shifted, fits)
        attempt(OneDraw(shifted))
        if not is_settled(QUIET) and (shapes := reshape(shifted.shift)) is not None:
            attempt(OneDraw(shifted, shapes))
    if blocks is not None:
        # Between two modes the nodes must still be about a standard deviation apart.
        counts = [k for k in _CANDIDATE_COUNTS[:-1] if k >= 3 * blocks.reaches.max()]
        for number, count in enumerate([*counts, _CANDIDATE_COUNTS[-1]]):
            is_too_large = count * fits[0].mean.size > _MOST_CANDIDATE_ENTRIES
            if trials and (is_settled(QUIET) or is_too_large):
                break
            latest = attempt(ByBlock(shifted, blocks, count))
            # Then the noise is the separators', which more candidates do not touch.
            if number and latest.variance > 0.7 * trials[-2].variance and not is_multimodal:
                break
    if not (is_multimodal or is_settled(_TOLERABLE)):
        latest = attempt(Hamiltonian(shifted, 1, _FEWEST_STEPS))
        num_turns, num_steps = 1, _FEWEST_STEPS
        while not is_settled(_TOLERABLE / 2) and num_turns * num_steps < _MOST_HAMILTONIAN_STEPS:
            # More turns slow the annealing; more steps in each mend a force that is too stiff.
            options = (2 * num_turns, num_steps), (num_turns, 2 * num_steps)
            tried = {option: attempt(Hamiltonian(shifted, *option)) for option in options}
            (num_turns, num_steps), best = min(tried.items(), key=lambda item: item[1].variance)
            if work(latest) < work(best):
                break
            latest = best
    return min(trials, key=work)


def _shifted_to_the_mean(noise: Noise, shifted: Shifted, fits: list[Fit]) -> Shifted:
    """Variational steps: move the fit until the density's gradient averages to zero over it."""
    structure = shifted.structure
    for _ in range(_SHIFT_STEPS):
        forces = []
        for fit in fits:
            white = noise.normal(len(fit.mean))
            for side in (white, -white):
                (found,) = structure.batches.derivatives(fit.theta, shifted.place(fit, side))
                forces.append(structure.whiten(fit.factor, found.gradient) + side)
        force = np.clip(np.nan_to_num(np.hstack(forces)), -5, 5).mean(axis=1, keepdims=True)
        shifted = Shifted(structure, shifted.shift + _SHIFT_RATE * force)
    return shifted
