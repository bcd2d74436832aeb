"""Components of the first proposal for the long tails of the scales.

Data that cannot rule out a scale of zero leave its logarithm an exponential tail, far longer than
the curvature at the mode suggests. It often bends, as another scale takes over the variance. Rounds
of adaptation are too small to find it, and the final draws would meet it as a few huge weights, or
not at all. So each scale is held well out, and the other globals are fitted to it.
"""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import triangular_factor
from mcjax._latent.surface import LaplaceMarginal
from mcjax._optimize.newton import Ascent, advance, examine
from mcjax._optimize.peaks import Peak, laplace_log_evidence, principal_axes
from mcjax._optimize.profiles import Conditioned

# In standard deviations: where a tail starts, where the other globals stop following it, and where
# to look for one. Nearer, a tail that will hold 5% of the mass is still within a nat of a Gaussian.
_START, _BEND, _PROBE = 2.0, 3.0, 4.5
_LONG = -7.0  # nats at the probe, relative to the mode; the t covers anything lower by itself
_NARROWEST = 0.08  # nats; within a few such widths, a scale has not changed enough to bend
_FARTHEST = 8.0  # nats along a log scale, where an exponential tail has nothing left
_NUM_STATIONS = 8
_MOST_STEPS, _NEAR_ENOUGH = 2, 1.0  # of Newton's method, and the decrement at which it stops
_STRETCHES = [2.0]  # nats from a tail's start at which a new component takes over
_MOST_SHARE = 0.5  # of the mode's mass, since Laplace's formula only estimates a tail's
_LEAST_SHARE = 1e-4  # few runs have enough draws to meet less


class Tail(NamedTuple):
    """The θ beyond `bound · (θ − mode) = 1`, and a component of the proposal for some of them."""

    bound: np.ndarray
    component: Peak


class _Profile(NamedTuple):
    """The best points with one coordinate held."""

    positions: np.ndarray  # (n, d)
    values: np.ndarray  # (n,)
    factors: np.ndarray  # (n, d, d), of the covariance of the others
    log_volumes: np.ndarray  # (n,), of their Gaussian


def long_tails(surface: LaplaceMarginal, peak: Peak) -> list[Tail]:
    """Along each coordinate that is on a log scale, on either side."""
    centre, factor = np.asarray(peak.position), np.asarray(peak.factor)
    widths = np.linalg.norm(factor, axis=1)
    is_tried = surface.space.is_transformed & (widths > _NARROWEST) & (_BEND * widths < _FARTHEST)
    if not is_tried.any():
        return []
    sides = np.vstack([sign * np.eye(len(centre))[is_tried] for sign in (1, -1)])
    widths = np.tile(widths[is_tried], 2)[:, None]
    following = sides @ factor @ factor.T / widths
    distances = np.minimum(_PROBE * widths, _FARTHEST)
    starts = centre + _BEND * following + (distances - _BEND * widths) * sides
    probes = _profile(surface, starts, sides != 0, factor)
    log_mass = laplace_log_evidence(surface.expansion_near(centre).value, factor)
    at_mode = log_mass - np.log(widths[:, 0] * np.sqrt(2 * np.pi))
    if not (long := np.flatnonzero(probes.values + probes.log_volumes - at_mode > _LONG)).size:
        return []

    stations = np.geomspace(_START * widths[long], _FARTHEST, _NUM_STATIONS, axis=1)
    ways = probes.positions[long, None] - centre
    held = np.repeat(sides[long, None], _NUM_STATIONS, 1)
    starts = centre + np.minimum(stations / distances[long, None], 1) * ways
    starts = np.where(held != 0, centre + stations * held, starts)
    values = surface.values(np.concatenate(starts)).reshape(len(long), -1)
    tails = []
    for i, along, points, heights in zip(long, stations[..., 0], starts, values, strict=True):
        lengths = np.convolve(np.diff(along), [0.5, 0.5])  # as in the trapezoid rule
        shares = np.nan_to_num(np.exp(heights + probes.log_volumes[i] - log_mass)) * lengths
        shares *= along / along[0]  # a far draw sways a mean more, so more of them are needed
        parts = np.digitize(along - along[0], _STRETCHES)
        for own in (shares * (parts == part) for part in np.unique(parts)):
            if _LEAST_SHARE < own.sum() < np.inf:
                weights, steps = own / own.sum(), lengths[:, None] / 2 * sides[i]
                spread = (
                    np.vstack([points - weights @ points, steps]).T * np.tile(weights, 2) ** 0.5
                )
                shape = triangular_factor(np.hstack([spread, probes.factors[i]]))
                mass = peak.log_mass + np.log(min(own.sum(), _MOST_SHARE))
                value = float(mass - laplace_log_evidence(0.0, shape))
                component = Peak(weights @ points, value, shape, False, None)
                tails.append(Tail(sides[i] / (_START * widths[i]), component))
    return tails


def _profile(
    surface: LaplaceMarginal, starts: np.ndarray, is_held: np.ndarray, usual: np.ndarray
) -> _Profile:
    """Where the others have no maximum, they keep the `usual` factor of their covariance."""
    held = Conditioned(surface, is_held)
    ascent = examine(held, Ascent.at(starts), _NEAR_ENOUGH)
    for _ in range(_MOST_STEPS):
        if (ascent.done | (ascent.concave & (ascent.decrement < _NEAR_ENOUGH))).all():
            break
        ascent = examine(held, advance(held, ascent, _NEAR_ENOUGH), _NEAR_ENOUGH)
    is_known = ascent.concave & np.isfinite(ascent.decrement)
    # The held coordinate comes out of the fit as an independent unit normal.
    factors = np.where(is_known[:, None, None], principal_axes(ascent), usual)
    log_volumes = np.linalg.slogdet(factors)[1] + (len(usual) - 1) / 2 * np.log(2 * np.pi)
    log_volumes -= np.log(np.linalg.norm(factors[is_held], axis=1))
    gains = np.where(is_known, np.minimum(ascent.decrement, _NEAR_ENOUGH) / 2, 0.0)
    factors[is_held] = 0.0
    heights = np.asarray(ascent.value) + gains
    return _Profile(np.asarray(ascent.position), heights, factors, log_volumes)
