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
# In standard deviations: where a tail starts, where the other globals stop following it, and where
# to look for one. Nearer, a tail that will hold 5% of the mass is still within a nat of a Gaussian.
_START, _BEND, _PROBE = 2.0, 3.0, 4.5
_LONG = -6.5  # nats at the probe, relative to the mode; the t covers anything lower by itself
_FARTHEST = 10.0  # nats along a log scale; further, a fit loses its digits
_NUM_STATIONS = 8
_STRETCH = 2.5  # nats of an exponential tail that one t can cover
_MOST_SHARE = 0.5  # of the mode's mass, since the path along a tail only estimates its own
_LEAST_SHARE = 1e-4  # few runs have enough draws to meet less


class Tail(NamedTuple):
    """The θ beyond `fence · (θ − mode) = 1`, and a component of the proposal for some of them."""

    fence: np.ndarray
    log_mass: float
    centre: np.ndarray
    factor: np.ndarray


def long_tails(marginal: Marginal, mode: MarginalMode) -> list[Tail]:
    """Along the coordinates that have a bound: the near part of each, and the far part."""
    centre, factor = np.asarray(mode.end.position), mode.factor
    own = marginal.varied(anchors=[mode.anchor], shortcut=None)
    sides = np.vstack([sign * np.eye(len(centre))[marginal.is_transformed] for sign in (1, -1)])
    widths = np.linalg.norm(sides @ factor, axis=1, keepdims=True)
    slopes, steps = sides @ factor @ factor.T / widths, widths * sides

    def at(radii: np.ndarray, side: np.integer | slice) -> np.ndarray:
        # The other globals follow at first, and stop once the scale no longer matters to them.
        near = np.minimum(radii, _BEND)[:, None]
        return centre + near * slopes[side] + (radii[:, None] - near) * steps[side]

    probes = at(np.minimum(_PROBE, _FARTHEST / widths[:, 0]), slice(None))
    values, tails = own.values(np.vstack([centre, probes])), []
    for i in np.flatnonzero((values[1:] - values[0] > _LONG) & (_BEND * widths[:, 0] < _FARTHEST)):
        radii = np.geomspace(_START, _FARTHEST / widths[i, 0], _NUM_STATIONS)
        points = at(radii, i)
        masses = np.exp(own.values(points) - values[0]) * np.gradient(radii) / np.sqrt(2 * np.pi)
        is_far = (radii - _START) * widths[i] > _STRETCH
        for part in (masses * ~is_far, masses * is_far):
            if _LEAST_SHARE < (share := part.sum()) < np.inf:
                spread = np.sqrt(np.cov(radii, aweights=part, ddof=0))
                stretched = triangular_factor(np.column_stack([factor, spread * steps[i]]))
                log_mass = mode.log_mass + np.log(min(share, _MOST_SHARE))
                fence = sides[i] / (_START * widths[i])
                tails.append(Tail(fence, log_mass, part @ points / share, np.asarray(stretched)))
    return tails


def first_proposal(modes: list[MarginalMode], tails: list[Tail]) -> TMixture:
    parts = [(mode.log_mass, np.asarray(mode.end.position), mode.factor) for mode in modes]
    parts += [(tail.log_mass, tail.centre, tail.factor) for tail in tails]
    log_masses, centres, factors = map(np.array, zip(*parts, strict=True))
    return TMixture(normalize(log_masses), centres, factors, np.full(len(parts), _DF))
