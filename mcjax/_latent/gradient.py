"""The gradient of Laplace's marginal, at a cost that does not grow with the number of globals.

With û(θ) the conditional mode and H = −∇ᵤ²f there, the marginal is f(θ, û) − ½ log det H. The
derivative of the second term is Σᵢⱼ (H⁻¹)ᵢⱼ ∂Hᵢⱼ, which needs H⁻¹ only where H is not zero, and
takes one third derivative of f for each colour of the Hessian. One more term allows for û moving
with θ. This is TMB's adjoint method (Kristensen et al., 2016), except that the higher derivatives
are differences of ∇f. So they compile next to nothing, and are exact for Gaussian latents.
"""

import numpy as np

from mcjax._engine.arrays import epsilon
from mcjax._latent.analysis.probed import ProbedHessian
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.fits.conditional import Fit

_CORNERS = (1, 1), (1, -1), (-1, 1), (-1, -1)
_VALUES_IN_A_GRADIENT = 2.5  # by time


def gradient_cost(structure: Structure) -> float:
    """In values of the density. It takes a traced gradient, and a Hessian with no low rank."""
    if not isinstance(hessian := structure.hessian, ProbedHessian) or hessian.batches.num_totals:
        return np.inf
    return _VALUES_IN_A_GRADIENT * (len(_CORNERS) * hessian.colouring.num_colours + 3)


def marginal_gradient(structure: Structure, fit: Fit) -> np.ndarray:
    """(d, batch), from converged fits."""
    hessian = structure.hessian
    assert isinstance(hessian, ProbedHessian)
    dim, (colours, rows, columns) = len(fit.theta), hessian.colouring
    step = 2 * epsilon() ** 0.2  # in standard deviations; it balances rounding against truncation

    def gradient_at(offset: np.ndarray | float) -> np.ndarray:
        return hessian.batches.gradients(fit.theta, fit.mean + step * offset)

    def shortened(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """So that no coordinate is over a standard deviation long; and by what factor."""
        length = np.abs(vector / widths).max(axis=0) + np.finfo(float).tiny
        return vector / length, length

    widths, sensitivities = structure.widths(fit.factor), structure.log_det_slopes(fit.factor)
    total = gradient_at(0.0)
    for colour in range(hessian.colouring.num_colours):
        entries = np.flatnonzero(colours[columns] == colour)
        seed, paired = widths * (colours == colour)[:, None], np.zeros(widths.shape)
        paired[rows[entries]] = sensitivities[entries] / widths[columns[entries]]
        paired, length = shortened(paired)
        third = sum(a * b * gradient_at(a * paired + b * seed) for a, b in _CORNERS)
        total += third * length / (8 * step**2)
    response, length = shortened(np.asarray(structure.solve(fit.factor, total[dim:])))
    second = (gradient_at(response) - gradient_at(-response)) * length / (2 * step)
    return total[:dim] + second[:dim]
