"""NumPyro's constraints as ours. They are known by their names, so NumPyro is never imported."""

from typing import Any

from mcjax._core import constraints, matrix_constraints
from mcjax._core.constraints import Constraint, Interval

NUMPYRO_SETS: dict[str, Constraint] = {
    "_Real": constraints.real,
    "_Simplex": constraints.simplex,
    "_OrderedVector": constraints.ordered_vector,
    "_PositiveOrderedVector": constraints.positive_ordered_vector,
    "_CorrCholesky": constraints.corr_cholesky,
    "_CorrMatrix": matrix_constraints.corr_matrix,
    "_PositiveDefinite": matrix_constraints.positive_definite,
    "_LowerCholesky": matrix_constraints.lower_cholesky,
    "_SoftplusLowerCholesky": matrix_constraints.lower_cholesky,
}


def innermost(support: Any) -> Any:
    """Without the wrappers that only say how many axes make one event."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def is_discrete(support: Any) -> bool:
    try:
        return bool(getattr(support, "is_discrete", False))
    except NotImplementedError:  # NumPyro's, when it cannot say
        return False


def same_set(support: Any) -> Constraint | None:
    """`None` if there is no such constraint here; `ValueError` if bounds are absent in places."""
    if isinstance(support := innermost(support), Constraint):
        return support
    if (name := type(support).__name__) in NUMPYRO_SETS:
        return NUMPYRO_SETS[name]
    if name == "_ZeroSum":
        return matrix_constraints.zero_sum(support.event_dim)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if is_discrete(support) or (low is None and high is None):
        return None
    return Interval(low, high)


def as_constraint(leaf_name: str, given: Any) -> Constraint:
    """What the user gave as the constraint on a leaf."""
    if given is matrix_constraints.zero_sum:
        return given()
    is_numpyros = type(given).__module__.startswith("numpyro.distributions.constraints")
    if not (is_numpyros or isinstance(given, Constraint)):
        raise TypeError(
            f"The constraint on {leaf_name} must come from mcjax.constraints, such as "
            f"mcjax.constraints.positive or interval(0, 1), not {given!r}."
        )
    if is_discrete(given):
        raise ValueError(
            f"The constraint on {leaf_name} is {given!r}, but parameters must be continuous. Sum "
            "it out of the density."
        )
    if (constraint := same_set(given)) is None:
        raise ValueError(
            f"The constraint on {leaf_name} is {given!r}, which mcjax has no coordinates for. Let "
            "NumPyro do the transforms, through numpyro.infer.util.initialize_model."
        )
    return constraint
