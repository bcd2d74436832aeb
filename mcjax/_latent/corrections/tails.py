"""Defensive draws along the few directions in which the latents have heavier tails than their fit.

A small group with no successes has a likelihood that is flat on one side, so there its effect is
as wide as its prior. Trials on a few fits seldom show that, but the heaviest draws of a run do.

Some fits are then moved out along such a direction before they are corrected. Each of the moved
Gaussians takes its share of every point, as in a mixture (Veach and Guibas, 1995). The shares add
up to one, so the weight stays unbiased whatever the correction does with the fit.
"""

import dataclasses

import numpy as np

from mcjax._engine.arrays import logsumexp
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.corrections.contract import Correction, Noise
from mcjax._latent.fits.conditional import Fit

MOST_TAILS = 6  # each costs a substitution for every draw
_SHARE = 0.3  # of the fits are moved
_DISTANCES = np.arange(2.0, 17.0, 2.0)  # in standard deviations; a prior is up to 4 times as wide
_CHANCES = _DISTANCES**-1.5 / (_DISTANCES**-1.5).sum()  # they fall more slowly than any such tail
_PROBE, _HEAVY = 3.5, 3.0  # a tail is heavy if, this many sd out, it is that many nats too high
_SHORT_WAY = 0.05  # of a draw's offset, within which the density is still quadratic
_PARALLEL = 0.9  # the cosine above which one tail serves for both directions


@dataclasses.dataclass(frozen=True)
class HeavyTails:
    """Each is kept as a `force` (n, 1), a gradient in u, which means the same at every θ."""

    structure: Structure
    forces: tuple[np.ndarray, ...] = ()

    def correct(
        self, correction: Correction, fit: Fit, noise: Noise
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `correction(fit, noise)`, with some of the fits moved."""
        if not self.forces:
            return correction(fit, noise)
        axes, lengths = map(np.array, zip(*(self._axis(fit, f) for f in self.forces), strict=True))
        chances = np.append(np.tile(_SHARE * _CHANCES / len(axes), len(axes)), 1 - _SHARE)
        chosen = np.searchsorted(np.cumsum(chances)[:-1], noise.uniform(1)[0])
        is_chosen = np.arange(len(chances))[:, None] == chosen
        moves = _DISTANCES @ is_chosen[:-1].reshape(len(axes), len(_DISTANCES), -1)
        offset = self.structure.colour(fit.factor, (moves[:, None] * axes).sum(axis=0))
        u, log_weights = correction(fit._replace(mean=fit.mean + offset), noise)

        along = np.hstack(self.forces).T @ (u - correction.fits.centre(fit)) / lengths
        along = np.nan_to_num(along, posinf=0.0, neginf=0.0)
        gains = _DISTANCES[:, None] * (along[:, None] - _DISTANCES[:, None] / 2)
        gains = np.vstack([*gains, np.zeros(len(chosen))])  # log-densities over the unmoved fit's
        mixture = logsumexp(gains + np.log(chances)[:, None], axis=0)
        return u, log_weights + gains[chosen, np.arange(len(chosen))] - mixture

    def including(self, correction: Correction, fit: Fit, draws: np.ndarray) -> "HeavyTails":
        """With one more for each of `draws` (n, batch) that lay in a new heavy tail of its fit."""

        def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = self.structure.batches.value_and_gradient(fit.theta, points)
            return value, gradient.astype(np.float64)

        offset, (height, slope) = draws - fit.mean, at(fit.mean)
        is_gaussian = correction.is_drawn_as_gaussian[:, None]
        # The second pass is free of what the draw's other coordinates add to the force.
        for _ in range(2):
            quadratic = slope + (at(fit.mean + _SHORT_WAY * offset)[1] - slope) / _SHORT_WAY
            force = at(fit.mean + offset)[1] - quadratic
            force = force * is_gaussian[self.structure.elimination.schedule.places]
            axis = self._axis(fit, force)[0]
            offset = self.structure.colour(fit.factor, _PROBE * axis)
        is_heavy = (height - at(fit.mean + offset)[0] < _PROBE**2 / 2 - _HEAVY) & axis.any(axis=0)
        forces = self.forces
        for i in np.flatnonzero(is_heavy):
            cosines = (self._axis(fit, other)[0][:, i] @ axis[:, i] for other in forces)
            if len(forces) < MOST_TAILS and max(cosines, default=0.0) < _PARALLEL:
                forces = (*forces, force[:, [i]])
        return HeavyTails(self.structure, forces)

    @np.errstate(invalid="ignore")
    def _axis(self, fit: Fit, force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit white vector along which it pushes, or 0 if the fit failed; and its strength."""
        axis = self.structure.whiten(fit.factor, np.broadcast_to(force, fit.mean.shape))
        length = np.linalg.norm(axis, axis=0)
        return np.nan_to_num(axis / length, posinf=0, neginf=0), length
