"""Wider draws along the few directions in which the latents' tails are heavier than their fit's.

A small group with no successes has a likelihood that is flat on one side, so there its effect is
as wide as its prior. Trials on a few fits seldom show that, but the heaviest draws of a run do.
"""

import math
from typing import NamedTuple

import numpy as np

from mcjax._latent.conditional import Fit
from mcjax._latent.structure import Structure

MOST_GUARDS = 6  # each costs a substitution for every draw
# This share of the draws is from half a t with 2 df and this scale, which outlasts a normal prior.
_SHARE, _SCALE = 0.4, 3.0
_PROBE, _HEAVY = 3.5, 3.0  # a tail is heavy if, this many sd out, it is that many nats too high
_SHORT_WAY = 0.05  # of a draw's offset, within which the density is still quadratic
_PARALLEL = 0.9  # the cosine above which one guard serves for both directions


class Guards(NamedTuple):
    """A defensive mixture: some draws are stretched along one of a few directions.

    Each is kept as a `force` (n, 1), a gradient in u, which means the same under every θ's fit.
    """

    structure: Structure
    forces: tuple[np.ndarray, ...] = ()

    def apply(
        self, fit: Fit, white: np.ndarray, uniforms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the mixture, and its log-density over a standard normal's.

        They are made from standard draws `white`, and two rows of `uniforms`.
        """
        axes = np.array([self._axis(fit, force) for force in self.forces])
        is_chosen = np.floor(uniforms[0] * len(axes) / _SHARE) == np.arange(len(axes))[:, None]
        stretches = _SCALE / np.sqrt(-np.log1p(-uniforms[1]))
        along = (axes * white).sum(axis=1)
        white = white + ((is_chosen * (stretches * np.abs(along) - along))[:, None] * axes).sum(0)
        along = (axes * white).sum(axis=1)
        gains = along**2 / 2 - 1.5 * np.log(2 + (along / _SCALE) ** 2) + math.log(8 * math.pi) / 2
        gains = np.where(along > 0, gains, -np.inf)
        stretched = np.logaddexp.reduce(gains) + math.log(_SHARE / _SCALE / len(axes))
        return white, np.logaddexp(stretched, math.log1p(-_SHARE))

    def including(self, fit: Fit, draws: np.ndarray) -> "Guards":
        """With one more for each of `draws` (n, m) that lay in a new heavy tail.

        Their own fits are the first m of the batch.
        """

        def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            (found,) = self.structure.batches.derivatives(fit.theta, points)
            return found.value, found.gradient.astype(np.float64)

        offset, (height, slope) = np.zeros(fit.mean.shape), at(fit.mean)
        offset[:, : draws.shape[1]] = draws - fit.mean[:, : draws.shape[1]]
        # The second pass is free of what the draw's other coordinates add to the force.
        for _ in range(2):
            quadratic = slope + (at(fit.mean + _SHORT_WAY * offset)[1] - slope) / _SHORT_WAY
            force = at(fit.mean + offset)[1] - quadratic
            axis = self._axis(fit, force)
            offset = self.structure.colour(fit.factor, _PROBE * axis)
        is_heavy = (height - at(fit.mean + offset)[0] < _PROBE**2 / 2 - _HEAVY) & axis.any(axis=0)
        forces = self.forces
        for i in np.flatnonzero(is_heavy[: draws.shape[1]]):
            cosines = (self._axis(fit, other)[:, i] @ axis[:, i] for other in forces)
            if len(forces) < MOST_GUARDS and max(cosines, default=0.0) < _PARALLEL:
                forces = (*forces, force[:, [i]])
        return self._replace(forces=forces)

    @np.errstate(invalid="ignore")
    def _axis(self, fit: Fit, force: np.ndarray) -> np.ndarray:
        """The unit vector in white coordinates along which it pushes; 0 if the fit failed."""
        axis = self.structure.whiten(fit.factor, np.broadcast_to(force, fit.mean.shape))
        return np.nan_to_num(axis / np.linalg.norm(axis, axis=0), posinf=0, neginf=0)
