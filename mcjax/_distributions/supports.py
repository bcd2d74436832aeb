"""The space that a distribution's draws live in, read from its declared support."""

from typing import Any

from mcjax._core import constraints
from mcjax._core.constraints import Constraint, Interval
from mcjax._core.space import Space
from mcjax._distributions.joint import Joint, draw_shapes
from mcjax._distributions.pushforward import Pushforward

_NUMPYRO_SETS: dict[str, Constraint] = {
    "_Simplex": constraints.simplex,
    "_OrderedVector": constraints.ordered_vector,
    "_PositiveOrderedVector": constraints.positive_ordered_vector,
    "_CorrCholesky": constraints.corr_cholesky,
    "_Boolean": Interval(-0.5, 1.5),
}


def space_of(joint: Joint) -> Space:
    """The space of a distribution's draws. A support that is not recognised counts as real.

    An integer stands for the unit interval around it, so a range of them is half a unit
    wider at each end.
    """
    per_part = [
        part.space.structure.unflatten(part.space.constraints)
        if isinstance(part, Pushforward)
        else _as_constraint(getattr(part, "support", None))
        for part in joint.parts
    ]

    return Space.of(draw_shapes(joint), joint.structure.unflatten(per_part))


def _as_constraint(support: Any) -> Constraint:
    support = getattr(support, "base_constraint", support)
    if isinstance(support, Constraint):
        return support
    if type(support).__name__ in _NUMPYRO_SETS:
        return _NUMPYRO_SETS[type(support).__name__]
    margin = 0.5 if getattr(support, "is_discrete", False) else 0.0
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    try:
        return Interval(
            None if low is None else low - margin, None if high is None else high + margin
        )
    except ValueError:  # bounded in some entries only; `log_prob` masks those
        return constraints.real
