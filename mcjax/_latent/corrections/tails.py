"""Defensive draws along the few directions in which the latents have heavier tails than their fit.

A small group with no successes has a likelihood that is flat on one side, so there its effect is
as wide as its prior. Trials on a few fits seldom show that, but the heaviest draws of a run do.

Some fits are then moved out along such a direction before they are corrected. Each of the moved
Gaussians takes its share of every point, as in a mixture (Veach and Guibas, 1995). The shares add
up to one, so the weight stays unbiased whatever the correction does with the fit.
"""

import dataclasses
from typing import Any

import numpy as np

from mcjax._engine.arrays import Array, logsumexp, matmul, namespace, widened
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
_PROBE_COST = 6  # evaluations


@dataclasses.dataclass(frozen=True)
class HeavyTails:
    """Each is kept as a `force` (n, 1), a gradient in u, which means the same at every θ."""

    structure: Structure
    forces: tuple[np.ndarray, ...] = ()

    def correct(self, correction: Correction, fit: Fit, noise: Noise) -> tuple[Array, Array]:
        """As `correction(fit, noise)`, with some of the fits moved."""
        if not self.forces:
            return correction(fit, noise)
        xp = namespace(fit.mean)
        axes, lengths = map(xp.stack, zip(*(self._axis(fit, f) for f in self.forces), strict=True))
        chances = np.append(np.tile(_SHARE * _CHANCES / len(axes), len(axes)), 1 - _SHARE)
        chosen = (noise.uniform(1) > np.cumsum(chances)[:-1, None]).sum(axis=0)
        is_chosen = np.arange(len(chances))[:, None] == chosen
        moves = (_DISTANCES[:, None] * is_chosen[:-1].reshape(len(axes), len(_DISTANCES), -1)).sum(
            axis=1
        )
        offset = self.structure.colour(fit.factor, (moves[:, None] * axes).sum(axis=0))
        u, log_weights = correction(fit._replace(mean=fit.mean + offset), noise)

        along = matmul(np.hstack(self.forces).T, u - correction.fits.centre(fit)) / lengths
        along = xp.nan_to_num(along, posinf=0.0, neginf=0.0)
        gains = _DISTANCES[:, None] * (along[:, None] - _DISTANCES[:, None] / 2)
        ratios = xp.vstack([*gains, xp.zeros(len(chosen))])  # log-densities over the unmoved fit's
        mixture = logsumexp(ratios + np.log(chances)[:, None], axis=0)
        return u, log_weights + ratios[chosen, np.arange(len(chosen))] - mixture

    def including(self, correction: Correction, fit: Fit, draws: np.ndarray) -> "HeavyTails":
        """With one more for each of `draws` (n, batch) that lay in a new heavy tail of its fit."""
        is_gaussian = correction.is_drawn_as_gaussian[self.structure.elimination.schedule.places]
        force, is_heavy = self.structure.at_once(
            "tails", self._probe, _PROBE_COST, is_gaussian[:, None], draws, *fit.essentials
        )
        forces, axis = self.forces, self._axis(fit, force)[0] if is_heavy.any() else force
        for i in np.flatnonzero(is_heavy):
            cosines = (self._axis(fit, other)[0][:, i] @ axis[:, i] for other in forces)
            if len(forces) < MOST_TAILS and max(cosines, default=0.0) < _PARALLEL:
                forces = (*forces, force[:, [i]])
        return HeavyTails(self.structure, forces)

    def _probe(self, is_gaussian: Array, draws: Array, *essentials: Any) -> tuple[Array, Array]:
        """The force on each draw beyond a Gaussian's, and whether the tail along it is heavy."""
        fit = Fit(*essentials)

        def at(points: Array) -> tuple[Array, Array]:
            value, gradient = self.structure.batches.value_and_gradient(fit.theta, points)
            return value, widened(gradient)

        offset, (height, slope) = draws - fit.mean, at(fit.mean)
        # The second pass is free of what the draw's other coordinates add to the force.
        for _ in range(2):
            quadratic = slope + (at(fit.mean + _SHORT_WAY * offset)[1] - slope) / _SHORT_WAY
            force = (at(fit.mean + offset)[1] - quadratic) * is_gaussian
            axis = self._axis(fit, force)[0]
            offset = self.structure.colour(fit.factor, _PROBE * axis)
        fall = height - at(fit.mean + offset)[0]
        return force, (fall < _PROBE**2 / 2 - _HEAVY) & axis.any(axis=0)

    @np.errstate(invalid="ignore")
    def _axis(self, fit: Fit, force: Array) -> tuple[Array, Array]:
        """The unit white vector along which it pushes, or 0 if the fit failed; and its strength."""
        xp = namespace(fit.mean)
        axis = self.structure.whiten(fit.factor, xp.broadcast_to(force, fit.mean.shape))
        length = xp.linalg.norm(axis, axis=0)
        return xp.nan_to_num(axis / length, posinf=0, neginf=0), length
