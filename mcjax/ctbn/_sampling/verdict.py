"""Whether weighted paths can be trusted, and if not, why."""

import numpy as np

from mcjax._engine.records import replace
from mcjax._results.origin import Origin
from mcjax._results.samples import Samples, weigh
from mcjax._results.verdict import Check, literal, problem
from mcjax._smc import islands
from mcjax.ctbn._evidence.schedule import Schedule, describe_boundary, why_impossible
from mcjax.ctbn._model.paths import Paths
from mcjax.ctbn._sampling.ensemble import Ensemble


@np.errstate(all="ignore")
def judge(
    paths: Paths,
    schedule: Schedule,
    ensemble: Ensemble,
    ess_history: list[float],
    num_islands: int | None,
    guided: bool,
) -> Samples:
    """The ensemble's weights and evidence, with all the checks on them."""
    resampled, log_weights = num_islands is not None, ensemble.log_weights
    route = "Importance sampling with a learned acceptor" if guided else "Importance sampling"
    if resampled:
        route += ", resampled"
    is_conditioned = schedule.seen[1:].any()
    origin = Origin(
        route,
        np.int64(ensemble.num_steps),
        num_replicates=num_islands,
        smooth=False,
        advice=_advice(guided, resampled),
        evidence_error=islands.unseen_share(log_weights) * is_conditioned,
        allows_for_bumps=True,
        judged_within_replicates=True,
    )
    weighed = weigh(None, log_weights, origin)
    checks = weighed.checks
    if num_islands is not None and ess_history:
        checks = (
            *checks,
            islands.collapse_check(np.array(ess_history), schedule.times[1:], "time", num_islands),
            islands.agreement_check(log_weights, num_islands),
        )
    if weighed.ess > 0:
        checks = (*paths.checks, *checks)
    else:  # the usual diagnostics would only bury the cause
        checks = (_dead_end(paths, schedule, ensemble),) if paths.reliable else paths.checks
    log_evidence = replace(weighed.log_evidence, checks=checks)
    return replace(weighed, log_evidence=log_evidence, checks=checks)


def _advice(guided: bool, resampled: bool) -> str:
    remedies = {"an acceptor from ctbn.learn_acceptor": guided, "resample=True": resampled}
    untried = [remedy for remedy, was_tried in remedies.items() if not was_tried]
    options = " or ".join(untried) or "an acceptor with a larger num_candidates"
    return f"Take more paths, or pass {options}."


def _dead_end(paths: Paths, schedule: Schedule, ensemble: Ensemble) -> Check:
    """Why no path has any weight."""
    if reason := why_impossible(paths.model, schedule):
        return problem(np.True_, f"The evidence has probability zero: {literal(reason)}.")
    furthest = describe_boundary(paths.model, schedule, int(ensemble.walkers.segment.max()))
    return problem(
        np.True_,
        f"No path could match {literal(furthest)}: the evidence has probability zero, or is too "
        "rare for this many paths. On a small network, ctbn.exact can tell which.",
    )
