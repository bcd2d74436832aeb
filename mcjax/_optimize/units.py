"""Units for parameters whose own are so large or small that a Hessian would leave the range of
floating point, and a step of one would mean nothing.
"""

import numpy as np

from mcjax._core.density import Density
from mcjax._core.evaluator import Evaluator
from mcjax._engine.arrays import Array, epsilon, float_dtype, to_device
from mcjax._engine.records import replace
from mcjax._optimize.profiles import along_axes

_ORDINARY = 2.0**16  # scales within this factor of one need no help
_STRIDE = 3  # between the scales tried, in powers of two, which multiply without rounding


def extreme_units(evaluator: Evaluator, start: Array) -> np.ndarray | None:
    """For each coordinate of `start` (dim,), the step over which the log-density bends.

    It is 1 where that is ordinary, and `None` if all are. The usual model pays five evaluations
    for each parameter.
    """
    if not (free := np.flatnonzero(~evaluator.space.is_transformed)).size:
        return None
    is_bent = _bends(evaluator, start, free, np.array([1 / _ORDINARY, _ORDINARY]))
    if not (extreme := free[is_bent[:, 0] | ~is_bent[:, 1]]).size:
        return None
    most = np.finfo(float_dtype()).maxexp - 2 * _STRIDE
    steps = 2.0 ** np.arange(-most, most, _STRIDE)
    is_bent = _bends(evaluator, start, extreme, steps)
    # Bent at every step is a start on the edge of the support, and at none is a straight line.
    found = is_bent.any(axis=1) & ~is_bent[:, 0]
    units = np.ones(len(start))
    units[extreme[found]] = steps[is_bent.argmax(axis=1)][found] / 2
    return units if found.any() else None


def in_units(target: Density, units: np.ndarray) -> Density:
    """The same density of draws, whose unconstrained coordinates count in `units`."""
    return replace(target, space=replace(target.space, units=to_device(units)))


def _bends(
    evaluator: Evaluator, start: Array, coordinates: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Whether the second difference over each of `steps` exceeds a nat, as (coordinates, steps)."""
    offsets = np.tile(np.concatenate([[0.0], steps, -steps]), (len(coordinates), 1))
    values = along_axes(evaluator, start, coordinates, offsets)
    centre, (ahead, behind) = values[:, :1], np.split(values[:, 1:], 2, axis=1)
    bends = np.abs(ahead + behind - 2 * centre)
    rounding = 64 * epsilon() * np.nan_to_num(np.abs(ahead) + np.abs(behind), posinf=0.0)
    # A cliff after a very long step is only overflow, which even a flat direction comes to.
    return (bends > 1 + rounding) & (np.isfinite(bends) | (steps <= _ORDINARY))
