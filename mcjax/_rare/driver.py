"""`tail_probability`: find every region of an event, then estimate it by importance sampling."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax._core.randomness import host_generator
from mcjax._core.tables import as_float
from mcjax._core.target import Target
from mcjax._core.validation import as_count, as_key, refuse_trace, require
from mcjax._engine.arrays import Array, Key, PyTree
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._rare.distribution_source import DistributionSource
from mcjax._rare.estimation import estimate
from mcjax._rare.event import Event
from mcjax._rare.exploration import explore
from mcjax._rare.outcome import LARGEST_USABLE_ERROR, EventEstimate, report
from mcjax._rare.posterior_source import PosteriorSource
from mcjax._rare.tail_estimate import TailEstimate
from mcjax._results.verdict import announce

_DEFAULT_BUDGET, _SMALLEST_BUDGET = 1_000_000, 1000
_SEARCH_COST = 200  # batches; about what it takes to find and fit a proposal


@entry_point
def tail_probability(
    key: Key,
    target_or_distribution: Any,
    score: Callable[[PyTree], Array],
    threshold: float = 0.0,
    *,
    rtol: float = 0.02,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> TailEstimate:
    """Estimate P(score(x) > threshold), however small it is.

    It looks for the regions of the event by wide draws, by gradient searches from many starts
    and by splitting; puts heavy-tailed components on them; refines those by cross-entropy;
    and then takes fresh importance draws until the error is small enough. An event that is
    not rare is simply counted.

    Args:
        key: A random key.
        target_or_distribution: A distribution, a pytree of independent ones, or a `Target`.
            Numbers in the pytree are constant inputs. For a target, the error bar includes
            that of the normaliser.
        score: A function of one draw, in JAX, that returns a scalar. It need not have a
            gradient, but the more steadily it rises towards the event the better: return a
            quantity rather than a comparison.
        threshold: The event is that the score is strictly above it.
        rtol: The standard error to reach, relative to the probability.
        max_evaluations: The budget, at least 1,000. A gradient counts as one evaluation
            beyond its value. By default a million, after whatever `infer` needs for a target.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Returns:
        An `Estimate` that also has `log_value`, `log_stderr` and `samples`, weighted draws
        from inside the event. If the event was never reached it is zero, and unreliable.

    Example:
        >>> import jax, mcjax
        >>> normal = mcjax.distributions.Normal(0.0, 1.0)
        >>> tail = mcjax.tail_probability(jax.random.key(0), normal, lambda x: x, 10.0)
        >>> f"{float(tail):.0e}", tail.reliable, round(float(tail.samples.mean()), 1)
        ('8e-24', True, 10.1)
    """
    refuse_trace("tail_probability", "expectation with a proposal", key, threshold)
    key = as_key(key)
    if not callable(score):
        raise TypeError(f"score must be a function of one draw, not {type(score).__name__}.")
    cutoff = as_float(threshold, "threshold")
    require("threshold", cutoff, lambda t: t.ndim == 0 and np.isfinite(t), "one finite number")
    wanted = "between 0 and 1, such as 0.02"
    require("rtol", as_float(rtol, "rtol"), lambda r: r.ndim == 0 and 0 < r < 1, wanted)
    budget = _DEFAULT_BUDGET
    if max_evaluations is not None:
        budget = as_count("max_evaluations", max_evaluations, _SMALLEST_BUDGET)
    source = (
        PosteriorSource(target_or_distribution, score, has_own_budget=max_evaluations is None)
        if isinstance(target_or_distribution, Target)
        else DistributionSource(target_or_distribution, score)
    )
    refuse_trace("tail_probability", "expectation with a proposal", source.model)
    with Progress(progress, unit="evaluations") as bar, np.errstate(all="ignore"):
        event = Event(source.model, float(cutoff), budget, bar)
        aim = min(float(rtol), LARGEST_USABLE_ERROR)
        outcome = _solve(host_generator(key), source, event, aim)
        return announce(report(event, outcome, float(rtol), source.checks(outcome), source.names))


def _solve(
    rng: np.random.Generator,
    source: DistributionSource | PosteriorSource,
    event: Event,
    rtol: float,
) -> EventEstimate:
    z = source.start(rng, event, 16 * event.batch_size, rtol)
    share = np.mean(event.at_free(z)[1] > 0)
    counting_cost = (1 - share) / share / rtol**2
    if share >= 0.3 or counting_cost < min(_SEARCH_COST * event.batch_size, event.remaining):
        return source.count_hits(rng, event, float(share), rtol)

    normalizer_error, replicates = source.normalize(rng, event, rtol)
    if event.remaining < _SEARCH_COST * event.batch_size:
        return EventEstimate.out_of_budget(event)
    event.frame = source.fit_frame(rng, event)
    witnesses = source.witnesses(rng, event)
    regions = explore(rng, event, event.at(event.frame.from_free(z)))
    if regions.is_empty:
        return EventEstimate.not_reached(event)
    aim = np.sqrt(max(rtol**2 - normalizer_error**2, rtol**2 / 9))
    outcome = estimate(rng, event, regions, witnesses, aim)
    error = np.hypot(outcome.error, normalizer_error)
    if replicates is not None and np.isfinite(ratio := error / normalizer_error):
        # Welch and Satterthwaite's degrees of freedom: the numerator's are as good as infinite.
        replicates = 1 + int(min((replicates - 1) * ratio**4, 1000))
    return outcome._replace(error=error, num_replicates=replicates)
