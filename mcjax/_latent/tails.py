"""The first proposal for θ: a t at each mode of the marginal, and one on each long tail.

Data that cannot rule out a scale of zero leave its logarithm an exponential tail, far longer than
the curvature at the mode suggests. Rounds of adaptation are too small to find it, and the final
draws would then meet it as a few huge weights.
"""

from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import triangular_factor
from mcjax._distributions.t_mixture import TMixture
from mcjax._latent.marginal import Marginal
from mcjax._latent.modes import MarginalMode
from mcjax._results.pareto import normalize

_DF = 5.0
_START, _PROBE = 2.0, 3.0  # of a tail, and where to look for one, in standard deviations
_RADII = np.array([_START, _PROBE, 4.5, 7.0, 10.0, 15.0])
_LONG = 1.5  # nats above a Gaussian at the probe; the t covers less by itself
_FARTHEST = 10.0  # nats along a log scale; further, a fit loses its digits
_MOST_SHARE = 0.5  # of the mode's mass, since the path along a tail only estimates its own


class Tail(NamedTuple):
    """The θ beyond `fence · (θ − mode) = 1`, and a component of the proposal for them."""

    fence: np.ndarray
    log_mass: float
    centre: np.ndarray
    factor: np.ndarray


def long_tails(marginal: Marginal, mode: MarginalMode) -> list[Tail]:
    """Along the coordinates that have a bound."""
    centre, factor = np.asarray(mode.end.position), mode.factor
    own = marginal.varied(anchors=[mode.anchor], shortcut=None)
    sides = np.vstack([sign * np.eye(len(centre))[marginal.is_transformed] for sign in (1, -1)])
    widths = np.linalg.norm(sides @ factor, axis=1, keepdims=True)
    slopes = sides @ factor @ factor.T / widths
    values = own.values(np.vstack([centre, centre + _PROBE * slopes]))
    tails = []
    for i in np.flatnonzero(values[1:] - values[0] > _LONG - _PROBE**2 / 2):
        radii, step = _RADII[widths[i] * _RADII < _FARTHEST], widths[i] * sides[i]
        if len(radii) < 2:
            continue
        # The other globals follow at first, and stop once the scale no longer matters to them.
        near = np.minimum(radii, _PROBE)
        points = centre + np.outer(near, slopes[i]) + np.outer(radii - near, step)
        masses = np.exp(own.values(points) - values[0]) * np.gradient(radii) / np.sqrt(2 * np.pi)
        if 0 < (share := masses.sum()) < np.inf:
            spread = np.sqrt(np.cov(radii, aweights=masses, ddof=0))
            stretched = np.asarray(triangular_factor(np.column_stack([factor, spread * step])))
            log_mass = mode.log_mass + np.log(min(share, _MOST_SHARE))
            fence = sides[i] / (_START * widths[i])
            tails.append(Tail(fence, log_mass, masses @ points / share, stretched))
    return tails


def first_proposal(modes: list[MarginalMode], tails: list[Tail]) -> TMixture:
    parts = [(mode.log_mass, np.asarray(mode.end.position), mode.factor) for mode in modes]
    parts += [(tail.log_mass, tail.centre, tail.factor) for tail in tails]
    log_masses, centres, factors = map(np.array, zip(*parts, strict=True))
    return TMixture(normalize(log_masses), centres, factors, np.full(len(parts), _DF))
