"""The search for the modes of the marginal of θ, and for directions in which it has none."""

from typing import NamedTuple

import numpy as np

from mcjax._core.arrays import triangular_factor
from mcjax._latent.marginal import Anchor, Marginal
from mcjax._optimize.newton import Ascent
from mcjax._optimize.peaks import NEGLIGIBLE, Gaussians, laplace_log_evidence, principal_axes
from mcjax._optimize.rays import promising_starts

_MOST_RIVALS = 3
_RAY_WORK = 2**17  # rays × entries in each fit; a few tenths of a second
_RADII = np.geomspace(4, 64, 8)  # in standard deviations; further out, a fit takes dozens of steps
_WAY_BACK = np.array([0.1, 0.25, 0.5, 0.75])  # shares of it
_FAR_OUT = np.array([7.0, 10.0, 13.0])  # nats along a log scale; further, the fit loses its digits


class MarginalMode(NamedTuple):
    """A mode of the marginal."""

    end: Ascent
    anchor: Anchor

    @property
    def factor(self) -> np.ndarray:
        """From the Hessian or, if there is no smooth peak, from the stencil."""
        return np.asarray(
            triangular_factor(principal_axes(self.end) if self.end.concave else self.anchor.axes)
        )

    @property
    def log_mass(self) -> float:
        return float(laplace_log_evidence(self.end.value, self.factor))


def find_marginal_modes(
    rng: np.random.Generator, marginal: Marginal, other_starts: np.ndarray
) -> list[MarginalMode]:
    """Heaviest first: from the anchor, from `other_starts` (m, d), and from what rays turn up."""
    first = marginal.anchors[0]

    def climb_from(anchor: Anchor, max_steps: int) -> MarginalMode:
        own = marginal.varied(anchors=[anchor])
        return MarginalMode(own.climb(max_steps), own.anchors[0])

    def add(start: np.ndarray, anchor: Anchor, max_steps: int) -> None:
        found = climb_from(anchor._replace(theta=start, slopes=0 * anchor.slopes), max_steps)
        gaps = (np.linalg.solve(m.factor, found.end.position - m.end.position) for m in modes)
        if found.end.at_smooth_peak and all(gap @ gap > 4 for gap in gaps):
            modes.append(found)

    modes = [climb_from(first, 100)]
    if not np.isfinite(modes[0].end.value) or marginal.is_spent:
        return modes
    for start in other_starts:
        add(start, first, 100)
    (end, anchor), dim = modes[0], len(first.theta)
    peak = Gaussians(end.position[None], end.value[None], modes[0].factor[None])
    scanner = marginal.varied(anchors=[anchor], floor=float(end.value), tolerance=marginal.rough)
    work = marginal.structure.cost * marginal.structure.batches.footprint
    num_rays = int(np.clip(_RAY_WORK // work, 4, min(4 * dim, 16)))
    leads, is_promising = promising_starts(rng, scanner, peak, num_rays, _MOST_RIVALS, _RADII)
    # A sign that the density does not identify gives a mirror image, in one parameter or in all.
    flips = np.where(np.vstack([np.eye(dim), np.ones(dim)]) * ~marginal.is_transformed, -1, 1)
    mirrors = np.unique(flips * end.position, axis=0)
    leads = np.concatenate([leads[is_promising], mirrors])
    values = scanner.values(leads)
    is_rival = values > np.maximum(peak.explain(leads) + 2, end.value - NEGLIGIBLE)
    for i in np.flatnonzero(is_rival)[np.argsort(-values[is_rival])][:_MOST_RIVALS]:
        way_back = scanner.values(leads[i] + _WAY_BACK[:, None] * (end.position - leads[i]))
        if (np.diff(way_back, prepend=values[i]) < 0).any():  # or else it is on the peak's own tail
            add(leads[i], anchor, 20)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE]


def level_direction(marginal: Marginal, mode: MarginalMode) -> np.ndarray | None:
    """A coordinate direction in which the marginal levels off while it still matters, if any.

    A flat prior on the log of a scale does this as the scale goes to zero.
    """
    dim, position = len(mode.end.position), mode.end.position
    sides = np.concatenate([np.eye(dim), -np.eye(dim)])
    widths = np.linalg.norm(mode.factor, axis=1)
    reaches = np.where(
        marginal.is_transformed, _FAR_OUT[:, None], 10 * _FAR_OUT[:, None] ** 2 * widths
    )
    points = position + sides[None] * reaches[:, None]
    scanner = marginal.varied(floor=float(mode.end.value), tolerance=0.1)
    heights = scanner.values(points.reshape(-1, dim)).reshape(len(reaches), -1) - mode.end.value
    is_level = (heights.min(axis=0) > -NEGLIGIBLE) & (heights[-1] > heights[:-1].max(axis=0) - 0.1)
    return sides[np.argmax(is_level)] if is_level.any() else None
