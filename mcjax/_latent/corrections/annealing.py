"""The correction for fields, and for whatever else does not fall into blocks."""

import dataclasses
import functools

import numpy as np

from mcjax._latent import kernels
from mcjax._latent.batches import working
from mcjax._latent.corrections.contract import Noise, Shifted
from mcjax._latent.fits.conditional import Fit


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

    def __str__(self) -> str:
        return f"{self.num_turns * self.num_steps} Hamiltonian steps"

    def __call__(self, fit: Fit, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        structure, size = self.fits.structure, len(fit.mean)
        batches, centre = structure.batches, self.fits.centre(fit)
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
            kernel = functools.partial(kernels.orbit, batches.layout, batches.target, *course)
            position, final_momentum = batches.runner.columns(
                kernel, batches.width, *given, position, momentum, cost=self.num_steps
            )
            log_proposal += energy(final_momentum) - energy(momentum)
        return self.fits.weigh(fit, position, log_proposal)
