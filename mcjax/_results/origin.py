"""How a set of draws was made, and by which routes."""

from typing import Any

from mcjax._engine.arrays import Array, Scalar
from mcjax._engine.records import record, static
from mcjax._results import policy
from mcjax._results.verdict import Check


@record
class RouteTried:
    """One of the routes that `infer` took.

    Attributes:
        name: Such as "importance sampling".
        num_evaluations: What it cost.
        reason: Why it gave way to the next; `None` if it gave the answer.
    """

    name: str = static()
    num_evaluations: Scalar
    reason: str | None = static()


@record
class Origin:
    """How a set of draws was made: all that a change of weights leaves as it is."""

    route: str = static()
    num_evaluations: Scalar
    checks: tuple[Check, ...] = ()
    names: tuple[str, ...] | None = static(default=None)
    num_replicates: int | None = static(default=None)
    correlated: bool = static(default=False)  # within a replicate, so Kish's ESS means nothing
    smooth: bool = static(default=True)
    has_evidence: bool = static(default=True)
    advice: str = static(default=policy.PROPOSAL_ADVICE)  # for when the weights are bad
    evidence_error: Scalar | None = None  # error in ln Z that the weights do not show
    allows_for_bumps: bool = static(default=False)  # whether that covers a few heavier draws
    # A replicate a little ahead of the others would pass for a heavy tail. It has its own check.
    judged_within_replicates: bool = static(default=False)
    routes: tuple[RouteTried, ...] = ()
    leading: tuple[str, ...] = static(default=())  # the leaves that a summary shows first, in full
    level: float = static(default=0.9)  # of a summary's intervals
    is_mapped: bool = static(default=False)  # whether the draws are functions of the target's
    is_reweighted: bool = static(default=False)  # whether their density is no longer the target's
    acceptance_rate: Array | None = None
    log_bound: Array | None = None
    proposal: Any = None
    responses: Array | None = None  # this and the next are a regression's `Fingerprint`
    reading: Array | None = None
