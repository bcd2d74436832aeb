"""Hamiltonian motion in white coordinates, on either engine."""

import math
from collections.abc import Callable

from mcjax._engine.arrays import Array, Scalar, namespace, repeat


def turn(
    pull: Callable[[Array], Array],
    strengths: Array,
    num_steps: Scalar,
    position: Array,
    momentum: Array,
) -> tuple[Array, Array]:
    """One period of a fit, moving from it towards the density whose gradient is `pull`.

    The fit's own motion is a rotation, and is exact. The rest of the force is turned up evenly
    from `strengths[0]` to `strengths[1]`. Each step keeps volume, so weights can follow it.
    """
    xp, angle = namespace(position), 2 * math.pi / num_steps
    cos, sin, rise = xp.cos(angle), xp.sin(angle), (strengths[1] - strengths[0]) / num_steps

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        position, momentum, strength = state
        position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
        force = pull(position) + position
        kick = angle * strength * xp.where(xp.isfinite(force), force, 0.0)
        return position, momentum + kick, strength + rise

    return repeat(num_steps, step, (position, momentum, strengths[0] + rise / 2))[:2]
