"""The correction for fields, and for whatever else does not fall into blocks."""

import dataclasses
import functools

import numpy as np

from mcjax._engine.arrays import Array, namespace, widened
from mcjax._latent import kernels
from mcjax._latent.batches import working
from mcjax._latent.corrections.contract import Noise, Shifted
from mcjax._latent.fits.conditional import Fit
from mcjax._latent.orbits import turn
from mcjax._latent.traced import TracedBatches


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

    @property
    def is_drawn_as_gaussian(self) -> np.ndarray:
        return np.ones(len(self.fits.shift), bool)

    def __call__(self, fit: Fit, noise: Noise) -> tuple[Array, Array]:
        xp = namespace(fit.mean)
        centre = self.fits.centre(fit)
        dtype = self.fits.structure.batches.dtype

        def draw() -> Array:
            return xp.broadcast_to(noise.normal(len(centre)), centre.shape).astype(dtype)

        position = draw()
        log_proposal = -(widened(position) ** 2).sum(axis=0) / 2
        for number in range(self.num_turns):
            strengths, momentum = np.array([number, number + 1]) / self.num_turns, draw()
            position, final_momentum = self._turn(fit, centre, strengths, position, momentum)
            log_proposal += (widened(final_momentum) ** 2 - widened(momentum) ** 2).sum(axis=0) / 2
        return self.fits.weigh(fit, position, log_proposal)

    def _turn(
        self, fit: Fit, centre: Array, strengths: Array, position: Array, momentum: Array
    ) -> tuple[Array, Array]:
        structure, batches = self.fits.structure, self.fits.structure.batches
        if isinstance(batches, TracedBatches):
            course = structure.schedule, working(strengths), np.int32(self.num_steps)
            kernel = functools.partial(kernels.orbit, batches.layout, batches.target, *course)
            given = working(fit.theta), working(centre), fit.factor, position, momentum
            return batches.runner.columns(kernel, batches.width, *given, cost=self.num_steps)

        def pull(white: Array) -> Array:
            u = centre + structure.colour(fit.factor, white)
            return structure.whiten(fit.factor, batches.value_and_gradient(fit.theta, u)[1])

        return turn(pull, strengths, self.num_steps, position, momentum)
