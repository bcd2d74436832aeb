"""Integrable poles, such as that of a gamma density whose bound was not declared.

A pole has mass on every scale, and weights have a heavy tail under any proposal with a least
width. So it gets a component on each scale, down to where the mass left is negligible.
"""

import numpy as np

from mcjax._optimize.peaks import Peak
from mcjax._optimize.profiles import along_axes
from mcjax._optimize.surface import Surface

_RATIO = 6.0  # between scales; a t with four degrees of freedom spans it evenly
_RADII = _RATIO ** np.arange(-36.0, 10.0)
_LEAST_POWER, _FEWEST_SCALES = 0.02, 3
_LEAST_LOG_SHARE = np.log(1e-5)


def find_pole(surface: Surface, highest: Peak) -> list[Peak]:
    """Components from the narrowest outwards, if the `highest` point found is on a pole."""
    dim = len(highest.position)
    offsets = np.tile([_RADII, -_RADII], (dim, 1, 1))
    values = along_axes(surface, highest.position, np.arange(dim), offsets).max(axis=1)
    powers = -np.diff(values) / np.log(_RATIO)
    # One power below 1 holds over several scales, and then gives way to a proper tail.
    is_steady = (powers[:, 1:] > _LEAST_POWER) & (np.abs(np.diff(powers)) < 0.1 * powers[:, 1:])
    is_steady &= powers[:, 1:] < 1
    steady = is_steady[coordinate := int(np.argmax(is_steady.sum(axis=1)))]
    log_masses = values[coordinate] + np.log(_RADII)
    if steady.sum() < _FEWEST_SCALES or (widest := np.argmax(log_masses)) == len(_RADII) - 1:
        return []
    widths = _RADII[np.argmax(values < highest.value - 0.5, axis=1)] / 2
    components = []
    for scale in np.flatnonzero(log_masses[: widest + 1] > log_masses[widest] + _LEAST_LOG_SHARE):
        widths[coordinate] = _RADII[scale]
        height = float(values[coordinate, scale])
        components.append(Peak(highest.position, height, np.diag(widths), False, None))
    return components
