"""What a route hands back, and how that becomes the user's result."""

from typing import NamedTuple

import numpy as np

from mcjax._core.space import as_columns
from mcjax._engine.arrays import Array, epsilon, float_dtype, logsumexp, to_device
from mcjax._engine.records import replace
from mcjax._rare.event import Event
from mcjax._rare.tail_estimate import TailEstimate
from mcjax._results.budget import as_number
from mcjax._results.estimate import Estimate
from mcjax._results.origin import Origin
from mcjax._results.pareto import normalize
from mcjax._results.policy import FEWEST_EFFECTIVE_DRAWS, precision_advice
from mcjax._results.samples import Samples, weigh
from mcjax._results.verdict import Check, note, problem

MOST_ENTRIES_KEPT = 2**23  # of the draws from inside the event
LARGEST_USABLE_ERROR = 0.5 / FEWEST_EFFECTIVE_DRAWS**0.5  # beyond it the estimate is too skewed


class EventEstimate(NamedTuple):
    route: str
    log_value: float
    error: float  # relative
    z: Array  # draws from inside the event
    log_weights: Array  # theirs, up to a constant
    checks: tuple[Check, ...] = ()
    num_replicates: int | None = None
    mean_margin: float = np.inf  # of the score over the threshold, within the event

    @classmethod
    def not_reached(cls, event: Event) -> "EventEstimate":
        check = problem(
            np.True_,
            "Event not reached: the highest score in {count:,} evaluations was {best:.6g}, and the "
            "threshold is {threshold:.6g}. The event may be impossible. If it is not, use a score "
            "that rises steadily towards it, or increase max_evaluations.",
            count=as_number(event.num_evaluations),
            best=np.float64(event.highest_margin + event.threshold),
            threshold=np.float64(event.threshold),
        )
        return cls._failure(event, check)

    @classmethod
    def out_of_budget(cls, event: Event) -> "EventEstimate":
        check = problem(
            np.True_,
            f"Event not reached: fitting the posterior took {event.num_evaluations:,} evaluations, "
            "which left too few to search for it. Increase max_evaluations.",
        )
        return cls._failure(event, check)

    @classmethod
    def _failure(cls, event: Event, check: Check) -> "EventEstimate":
        return cls("search", -np.inf, np.nan, np.empty((0, event.dim)), np.empty(0), (check,))


def report(
    event: Event,
    outcome: EventEstimate,
    rtol: float,
    checks: tuple[Check, ...],
    names: tuple | None,
) -> TailEstimate:
    log_value, error = np.minimum(outcome.log_value, 0.0), np.asarray(outcome.error, float)
    value, cost = np.exp(log_value), as_number(event.num_evaluations)
    checks = (
        *checks,
        *outcome.checks,
        *_precision_checks(error, rtol, log_value),
        note(
            np.bool_(event.num_undefined > 0),
            "The score was NaN at {count:,} points, which count as outside the event.",
            count=as_number(event.num_undefined),
        ),
    )
    samples = None
    if len(outcome.z):
        checks = (*checks, _resolution_check(event, outcome))
        log_estimate = Estimate(log_value, error, cost, checks, None, outcome.num_replicates)
        samples = _samples(event, outcome, log_estimate, names)
    fields = (value, value * error, cost, checks, None, outcome.num_replicates)
    tail = TailEstimate(*fields, samples, outcome.route, log_value=log_value, log_stderr=error)
    return to_device(tail)


def _precision_checks(error: Array, rtol: float, log_value: Array) -> tuple[Check, ...]:
    reached, usable = log_value > -np.inf, error <= LARGEST_USABLE_ERROR
    return (
        problem(
            reached & ~usable,
            "The relative error is still {error:.0%}, too large for the error bar itself to be "
            "trusted. Increase max_evaluations.",
            error=error,
        ),
        note(
            usable & (error > rtol),
            f"The budget ran out at a relative error of {{error:.2%}}, short of rtol = {rtol:g}. "
            "Increase max_evaluations for more digits.",
            error=error,
        ),
        note(
            reached & (log_value + np.log(error) < np.log(np.finfo(float_dtype()).tiny)),
            f"The probability or its error underflows {float_dtype()}. Read log_value and "
            "log_stderr instead.",
        ),
    )


def _resolution_check(event: Event, outcome: EventEstimate) -> Check:
    """Inputs and scores are rounded, and an event can be finer than their spacing."""
    weights = np.exp(normalize(outcome.log_weights[:2000]))
    x = as_columns(event.space.constrain(outcome.z[:2000])[0])
    spread = np.sqrt(weights @ (x - weights @ x) ** 2)
    # An entry that a constraint fixes has no spread, and a few draws show none.
    unknown = (np.ptp(x, axis=0) == 0) & (x.shape[1] > event.dim) | (weights.max() > 0.5)
    of_inputs = np.where(unknown, 0.0, weights @ abs(x) / spread).max()
    coarseness = epsilon() * np.maximum(of_inputs, abs(event.threshold) / outcome.mean_margin)
    return problem(
        coarseness > np.clip(4 * outcome.error, 0.02, 0.25),  # the bias can reach half of it
        "Within the event, the score or an input varies over only about {steps:.0f} steps of "
        f"{float_dtype()}, so rounding decides which draws are inside. {precision_advice()}",
        steps=1 / coarseness,
    )


def _samples(
    event: Event, outcome: EventEstimate, log_estimate: Estimate, names: tuple | None
) -> Samples:
    """Scaled so that their evidence is the probability. They share its verdict."""
    log_mean = logsumexp(outcome.log_weights) - np.log(outcome.log_weights.size)
    origin = Origin(
        f"{outcome.route}, inside the event",
        log_estimate.num_evaluations,
        log_estimate.checks,
        names,
        evidence_error=log_estimate.stderr,
    )
    log_weights = outcome.log_weights - log_mean + log_estimate.value
    samples = weigh(event.draws_at(outcome.z), log_weights, origin)
    return replace(samples, checks=log_estimate.checks, log_evidence=log_estimate)
