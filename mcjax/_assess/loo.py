"""`loo`: score every row by importance sampling, and repair those for which that fails."""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from mcjax._assess.left_out import LeftOut
from mcjax._assess.moment_matching import MomentMatcher
from mcjax._assess.refit import refit_score
from mcjax._assess.scores import LeaveOneOut, Scores, listed
from mcjax._core.density import Density
from mcjax._core.randomness import host_generator
from mcjax._core.target import Target, as_density, as_target
from mcjax._core.validation import as_count, as_key, refuse_trace, require_one_result
from mcjax._engine.arrays import Array, Key, to_host
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._engine.records import replace
from mcjax._results import resampling
from mcjax._results.fingerprint import other_responses
from mcjax._results.observations import (
    Observing,
    Terms,
    as_observing,
    require_draws_of,
    stage_terms,
)
from mcjax._results.samples import Samples
from mcjax._results.verdict import Check, announce, problem

MAX_REFITS = 20
_NUM_STARTS = 3  # draws that a refit starts from, so that it keeps the posterior's modes
_MOST_FAILED_REFITS = 2  # the result is unreliable after one, and each may spend a whole budget
_MOST_FAILED_MATCHES = 10  # beyond what refits can take over; then the rest are not tried
_NUM_PROBES, _PROBE_WIDTH = 512, 1.5  # draws spread wider, to find a bound that one row sets


@entry_point
def loo(
    key: Key,
    target: Target,
    samples: Samples,
    log_likelihood: Callable[..., Array] | None = None,
    *,
    moment_match: bool = True,
    max_refits: int = MAX_REFITS,
    progress: bool | None = None,
) -> LeaveOneOut:
    """Leave-one-out cross-validation: how well the model predicts each observation from the rest.

    It reweights the draws, with Pareto smoothing. An observation for which a few draws then
    dominate is repaired by moment matching or, failing that, by a fit without it. The result has
    `elpd`, `stderr`, `mcse`, `pointwise`, `pareto_k` and a verdict; pass several to `compare`.

    Args:
        key: A random key, for the refits.
        target: The model.
        samples: Its posterior.
        log_likelihood: `log_likelihood(params, *args)`, which returns one term for each
            observation, in any shape. They must be terms that the target's density adds up. A
            regression from `mcjax.glm` needs none.
        moment_match: Whether to try moment matching before a refit.
        max_refits: How many refits to allow. An observation that is left with a Pareto k
            above the limit makes the result unreliable.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Example:
        >>> import jax, mcjax
        >>> from jax.scipy.stats import norm
        >>> def log_likelihood(mu, y):
        ...     return norm.logpdf(y, mu)
        >>> target = mcjax.Target(lambda mu, y: log_likelihood(mu, y).sum(), 0.0,
        ...                       args=([0.3, -0.6, 1.1, 0.2, -0.4],))
        >>> key = jax.random.key(0)
        >>> round(float(mcjax.loo(key, target, mcjax.infer(key, target), log_likelihood).elpd), 1)
        -6.3
    """
    key = as_key(key)
    refuse_trace("loo", "mcjax.psis", key, as_target(target), samples)
    if not isinstance(samples, Samples):
        raise TypeError(
            f"samples must be Samples, as from mcjax.infer, not {type(samples).__name__}."
        )
    require_one_result("loo", samples)
    require_draws_of(target, samples, ("target", "samples"))
    max_refits = as_count("max_refits", max_refits, minimum=0)
    return cross_validate(key, target, samples, log_likelihood, moment_match, max_refits, progress)


def cross_validate(
    key: Key | None,
    target: Target,
    samples: Samples,
    log_likelihood: Callable[..., Array] | Observing | None = None,
    moment_match: bool = True,
    max_refits: int = MAX_REFITS,
    progress: bool | None = None,
) -> LeaveOneOut:
    """`loo`, for draws that are the target's. With no key, nothing is repaired.

    An `Observing` in place of the function divides a regression's rows in another way.
    """
    density = as_density(target, may_be_stochastic=True)
    refuse_trace("loo", "mcjax.psis", density)
    samples = _of_the_same_rows(target, samples)
    model = log_likelihood if isinstance(log_likelihood, Observing) else None
    model = as_observing(target) if log_likelihood is None else model
    staged = functools.partial(stage_terms, example=density.space.example, target=target)
    own = None if model else staged(log_likelihood)
    terms = (model and model._terms_on_host()) or Terms.of(
        own or staged(model and model._pointwise), density.data
    )
    counts = model._counts() if model else None
    counts = np.ones(terms.size) if counts is None else counts
    with np.errstate(all="ignore"):
        rows = _rows(target, model, terms, samples)
        scores = _score_rows(samples, rows, counts, model or Observing(), progress)
        bounds = _bound_checks(density, terms, scores.samples)
        advice = "Check those rows for errors, or pass a key to have them repaired."
        if key is not None and scores.doubtful:
            left_out = (
                LeftOut.by_counts(density, model or Observing(), counts)
                if own is None
                else LeftOut.by_subtraction(density, own)
            )
            advice = _repair(key, left_out, terms, scores, moment_match, max_refits, progress)
        return announce(scores.result(advice, bounds))


def _of_the_same_rows(target: Target, samples: Samples) -> Samples:
    """With the fingerprint of the rows to be scored, which must be rows that were fitted."""
    own = target._fingerprint() if isinstance(target, Observing) else None
    if own is None:
        return samples
    origin = samples._origin
    if origin.responses is not None and not origin.is_reweighted:
        fingerprints = {"The posterior": origin.responses, "this model": own.responses}
        if (found := other_responses(fingerprints, are_paired=False)) is not None:
            raise ValueError(
                f"{found.finding}, so these rows cannot be left out of it. Fit this model, or "
                "score rows that the fit never saw with glm.log_likelihood."
            )
    return replace(samples, _origin=replace(origin, responses=own.responses))


def _rows(
    target: Target, model: Observing | None, terms: Terms, samples: Samples
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each row's log-likelihood at the draws, and that averaged over any effects of its own."""

    def by_row(terms: Terms) -> Iterator[np.ndarray]:
        return itertools.chain.from_iterable(terms.blocks(samples.draws))

    # Reweighting may have changed the effects' distribution, which the average relies on.
    averaged = (
        model._integrated_pointwise() if model and not samples._origin.is_reweighted else None
    )
    if model is None or averaged is None:
        return ((row, row) for row in by_row(terms))
    if (integrated := model._terms_on_host(are_integrated=True)) is None:
        staged = stage_terms(averaged, target.space.example, target)
        integrated = Terms.of(staged, jax.tree.leaves(target._args))
    return zip(by_row(terms), by_row(integrated), strict=True)


def _score_rows(
    samples: Samples,
    rows: Iterator[tuple[np.ndarray, np.ndarray]],
    counts: np.ndarray,
    model: Observing,
    progress: bool | None,
) -> Scores:
    """By importance sampling alone."""
    hosted = replace(to_host(replace(samples, draws=None)), draws=samples.draws)
    if not hosted.weights.any():
        raise ValueError(f"No draw has a positive weight. {' '.join(samples.problems)}")
    scores = Scores(hosted, counts, model._noun, model._labels)
    with Progress(progress, total=len(counts), unit="rows") as bar:
        for row, terms in enumerate(rows):
            scores.read(row, *terms)
            bar.advance(1)
    return scores


def _repair(
    key: Key,
    left_out: LeftOut,
    terms: Terms,
    scores: Scores,
    moment_match: bool,
    max_refits: int,
    progress: bool | None,
) -> str:
    """Replace what doubtful scores can be, and return advice about any that remain."""
    target, samples, rng = left_out.whole, scores.samples, host_generator(key)
    if not samples.reliable:
        return "They were not repaired, because the posterior itself is unreliable."
    if samples._origin.is_reweighted:
        return "Reweighted draws are not the target's own, so fit the new density to repair them."
    z = _unconstrained(target, samples)
    advice = "Check those rows for errors, or raise max_refits."
    with Progress(progress, total=len(scores.doubtful), unit="repairs") as bar:
        if moment_match and not target.stochastic:
            matcher, failures = MomentMatcher(target, samples, z), 0
            for row in scores.worst_first():
                score = matcher.score(left_out.without(row), scores.doubtful[row])
                if score is not None:
                    scores.repair(row, score, "moment matching")
                    bar.advance(1)
                elif (failures := failures + 1) > max_refits + _MOST_FAILED_MATCHES:
                    break
        chosen = resampling.systematic(rng, samples.weights, _NUM_STARTS)
        starts = [to_host(target.space).constrain(point)[0] for point in z[chosen]]
        reasons = []
        for row in scores.worst_first()[:max_refits]:
            outcome = refit_score(rng, left_out.without(row), terms, row, samples, starts)
            if isinstance(outcome, str):
                reasons.append(outcome)
            else:
                scores.repair(row, outcome, "a refit")
            bar.advance(1)
            if len(reasons) == _MOST_FAILED_REFITS:
                break
    return reasons[0] if reasons else advice


def _unconstrained(target: Density, samples: Samples) -> np.ndarray:
    """A draw that has no coordinates, having no weight or lying on a bound, borrows another's."""
    z = np.asarray(to_host(target.space).unconstrain(to_host(samples.draws)))
    is_finite = np.isfinite(z).all(axis=1)
    return np.where(is_finite[:, None], z, z[np.argmax(samples.weights * is_finite)])


def _bound_checks(target: Density, terms: Terms, samples: Samples) -> tuple[Check, ...]:
    """Without a row that rules out some parameters, the posterior has mass where no draw is."""
    chosen = resampling.systematic(np.random.default_rng(0), samples.weights, _NUM_PROBES)
    space = to_host(target.space)
    z = space.unconstrain(to_host(jax.tree.map(lambda a: np.asarray(a)[chosen], samples.draws)))
    centre = np.median(z, axis=0)
    probes = space.constrain(centre + _PROBE_WIDTH * (z - centre))[0]
    rules_out = np.vstack([block == -np.inf for block in terms.blocks(probes)])
    is_alone = rules_out[:, rules_out.sum(axis=0) == 1].any(axis=1)
    if not is_alone.any():
        return ()
    text = (
        f"The likelihood of {listed(np.flatnonzero(is_alone).tolist())} falls to zero at the edge "
        "of the posterior. Without such a row there is mass beyond, where no draw is, so its score "
        "is too high. Fit a target without it."
    )
    return (problem(np.True_, text),)
