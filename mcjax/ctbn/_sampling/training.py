"""Training an acceptor: finding posterior steps to tell apart from the base sampler's."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.randomness import host_generator
from mcjax._core.validation import as_count, as_key, refuse_trace
from mcjax._engine.arrays import Array, Key, to_device
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._engine.records import replace
from mcjax._rejection.learning import GROUP_SIZE, as_rule, fit
from mcjax._results.averages import effective_sample_size
from mcjax._results.pareto import normalize
from mcjax._results.verdict import announce
from mcjax.ctbn._evidence.items import as_horizon
from mcjax.ctbn._evidence.schedule import Schedule, as_schedule
from mcjax.ctbn._evidence.tables import read_records
from mcjax.ctbn._model.network import Network, Tables, as_network, tabulate
from mcjax.ctbn._sampling.acceptor import Acceptor, Guide, as_guide, untrained
from mcjax.ctbn._sampling.driver import PILOT_SIZE, UNTRACED, sample
from mcjax.ctbn._sampling.ensemble import Ensemble
from mcjax.ctbn._sampling.replay import Steps, observe, steps_of
from mcjax.ctbn._sampling.steps import Race, Situation, names_sets, noise_size

_MOST_STEPS, _MOST_ENTRIES = 2**18, 2**22  # kept for training; entries are steps × variables
_FEWEST_PATHS_PER_RECORD = 16  # local weights are compared within a record
_LONGEST_WINDOW = 4
_BATCH_SIZE = 4096
# Learned terms nearly double the cost of a step, and rare jumps take a fifth of the paths. So
# once the forecast alone keeps this share of them, even perfect terms would gain nothing.
_AMPLE_ESS_SHARE = 0.4
_MOST_TRIAL_RECORDS = 3


@entry_point
def learn_acceptor(
    key: Key,
    model: Network,
    evidence_lists: Iterable[Any],
    horizon: float,
    *,
    method: str = "choose",
    num_paths: int = 1000,
    num_candidates: int | None = None,
    alpha: float = 2.0,
    window: int | None = None,
    train: bool | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Acceptor:
    """Learn which steps lead to the evidence, after Weiss, Natarajan and Page.

    A logistic regression scores each proposed step. Train once, on records like those to
    come, and pass the result to `importance_sample` for any of them. The regression starts from
    a forecast made from the rates, and is skipped where that leaves it little to gain.

    Args:
        key: A random key.
        model: The network.
        evidence_lists: A list of records, each as for `importance_sample`, or a table with a
            column of subjects. One record is enough.
        horizon: Time runs from 0 to this.
        method: "choose" picks one of a few stratified candidates in proportion to its score.
            It trains on simulated paths, observed as the records are; each is an exact
            posterior draw given its own observations. "reject" is the paper's method: accept
            with probability min(1, φ / (α(1 − φ))), where φ is fitted to coin-flip labels
            with local weights on the records themselves.
        num_paths: How many paths to train on.
        num_candidates: Jumps compared at each step, 4 by default; more give more even weights
            at more cost. For "reject", the most trials at each step, 8 by default.
        alpha: For "reject", the envelope constant α.
        window: For "reject", how many observation times a local weight spans. By default,
            about as many as it takes to observe each variable once, and at most 4.
        train: Whether to fit the regression. By default, only if some variable is hidden at
            some observation, and a trial of the forecast alone keeps under 40% of the paths.
        max_steps: The step limit of the training paths, as in `importance_sample`.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Example:
        >>> import jax
        >>> from mcjax import ctbn
        >>> model, evidence = ctbn.strong_cycle(1), [(t, "X1", 0) for t in range(0, 51, 5)]
        >>> acceptor = ctbn.learn_acceptor(jax.random.key(0), model, [evidence], 50.0)
        >>> result = ctbn.importance_sample(
        ...     jax.random.key(1), model, evidence, 50.0, 1000, acceptor=acceptor
        ... )
        >>> bool(result.ess > 800)  # about 100 without it
        True
    """
    refuse_trace("ctbn.learn_acceptor", UNTRACED, key, horizon)
    key, model, horizon = as_key(key), as_network(model), as_horizon(horizon)
    rule = as_rule(method, num_candidates, alpha)
    count = as_count("num_paths", num_paths, minimum=_FEWEST_PATHS_PER_RECORD)
    window = None if window is None else as_count("window", window)
    if not isinstance(train, bool | np.bool_ | None):
        raise TypeError(f"train must be True, False or None, not {train!r}.")
    records = read_records("evidence_lists", evidence_lists)
    schedules = [as_schedule(model, record, horizon) for record in records.evidence]
    path_key, host_key = jax.random.split(key)
    keys = (jax.random.fold_in(path_key, index) for index in itertools.count())
    rng, tables = host_generator(host_key), tabulate(model)
    acceptor = replace(untrained(model, tables, horizon, rule), notes=records.notes)
    shared = to_device(tables), as_guide(acceptor, model)

    with Progress(progress, unit="steps") as bar:
        if train is None:
            reason = _why_not_train(keys, model, schedules, shared[1], bar, max_steps)
        else:
            reason = None if train else "train is False"
        if reason is not None:
            notes = (f"Training was skipped: {reason}.", *records.notes)
            return replace(acceptor, notes=notes, _is_trained=False)

        def start(schedule: Schedule, count: int, guide: Guide | None) -> Ensemble:
            return Ensemble(next(keys), model, schedule, count, None, guide, max_steps)

        bar.stage("Sampling training paths")
        if method == "choose":
            batches = _simulated_steps(start, bar, model, schedules, count)
        else:
            batches = _weighted_steps(start, bar, shared, schedules, count, window)
        most = min(_MOST_STEPS, _MOST_ENTRIES // len(model.names))
        steps, weights = _concatenate(
            _thinned(rng, batch, math.ceil(most * share)) for batch, share in batches
        )
        bar.stage("Fitting")
        noise = rng.random((len(weights), GROUP_SIZE - 1, noise_size(len(model.names))), np.float32)
        examples, shape = (steps.situation, steps.step, noise), acceptor._coefficients.shape
        coefficients = fit(rng, _logits, shape, shared, examples, weights, method)
    return replace(acceptor, _coefficients=coefficients)


def _why_not_train(
    keys: Iterator[Key],
    model: Network,
    schedules: list[Schedule],
    forecast: Guide,
    bar: Progress,
    max_steps: int | None,
) -> str | None:
    def is_complete(schedule: Schedule) -> bool:
        is_known = (schedule.before[1:].sum(axis=-1) == 1).all(axis=-1)
        return bool((is_known | ~schedule.seen[1:].any(axis=-1)).all())

    if all(map(is_complete, schedules)):
        return "every variable is seen at every observation, so the forecast does the work"
    bar.stage("Trying the forecast alone")
    tried = np.unique(np.linspace(0, len(schedules) - 1, _MOST_TRIAL_RECORDS).astype(int))
    least = 1.0
    for k in tried:
        trial, _ = sample(
            next(keys), model, schedules[k], PILOT_SIZE, forecast, bar, None, max_steps
        )
        least = min(least, float(effective_sample_size(trial.log_weights)) / PILOT_SIZE)
        if least < _AMPLE_ESS_SHARE:
            return None
    return (
        f"the forecast alone gave an ESS of {least:.0%} of the paths, which leaves little to gain"
    )


def _logits(coefficients: Array, shared: tuple[Tables, Guide], example: tuple) -> Array:
    (tables, guide), (situation, taken, noise) = shared, example
    race = Race(tables, situation)
    steps = jax.tree.map(
        jnp.append, taken, jax.vmap(race.draw)(noise.astype(taken.remaining.dtype))
    )
    return guide._replace(coefficients=coefficients).logits(race, steps)


def _simulated_steps(
    start: Callable[..., Ensemble],
    bar: Progress,
    model: Network,
    patterns: list[Schedule],
    count: int,
) -> Iterator[tuple[tuple[Steps, np.ndarray], float]]:
    """Each simulated path's steps and weights, and its share of the training set."""
    with_sets = any(map(names_sets, patterns))
    ensemble = start(Schedule.blank(patterns[0].times[[0, -1]], model), count, None)
    ensemble.advance_to(1, bar)
    for path, pattern in zip(announce(ensemble.paths()), itertools.cycle(patterns), strict=False):
        steps = steps_of(path, observe(path, pattern), with_sets)
        yield (steps, np.ones(len(steps.segment))), 1 / count


def _weighted_steps(
    start: Callable[..., Ensemble],
    bar: Progress,
    shared: tuple[Tables, Guide],
    schedules: list[Schedule],
    count: int,
    window: int | None,
) -> Iterator[tuple[tuple[Steps, np.ndarray], float]]:
    """The same for paths sampled on each record, with their local weights.

    The forecast guides these paths. The base sampler's weights are so uneven, even over a
    short window, that they would drown what there is to learn about hidden variables.
    """
    schedules = schedules[: count // _FEWEST_PATHS_PER_RECORD]
    guide = shared[1]._replace(rule=as_rule("choose", None, shared[1].rule.alpha))
    with_sets = any(map(names_sets, schedules))
    for schedule in schedules:
        ensemble = start(schedule, count // len(schedules), guide)
        history = [ensemble.log_weights.copy()]
        for boundary in range(1, len(schedule.times)):
            ensemble.advance_to(boundary, bar)
            history.append(ensemble.log_weights.copy())
        by_path = [steps_of(path, schedule, with_sets) for path in announce(ensemble.paths())]
        steps = _concatenate(by_path)
        opens = np.concatenate([np.diff(part.segment, prepend=-1) > 0 for part in by_path])
        # The forecast stands in for what lies beyond a window. Without it, later observations
        # would seem not to matter, and the learned terms would be fitted to cancel it.
        forecasts = _forecasts(shared, _select(steps.situation, opens)).reshape(len(by_path), -1)
        expected = np.array(history) + np.pad(forecasts.T, ((0, 1), (0, 0)))
        weights = _local_weights(expected, window or _default_window(schedule))
        yield (steps, weights.T.ravel()[np.cumsum(opens) - 1]), 1 / len(schedules)


def _default_window(schedule: Schedule) -> int:
    seen = schedule.seen[1:]
    return int(np.clip(round(seen.size / max(seen.sum(), 1)), 1, _LONGEST_WINDOW))


@np.errstate(invalid="ignore", divide="ignore")
def _local_weights(log_weights: np.ndarray, window: int) -> np.ndarray:
    """What each path gathers over `window` segments, from log-weights (boundaries, paths)."""
    last = len(log_weights) - 1
    ends = log_weights[np.minimum(np.arange(last) + window, last)]
    gains = np.where(ends > -np.inf, ends - log_weights[:-1], -np.inf)
    # A factor common to a segment leaves the odds alone, and lets surprising evidence count.
    return np.exp([normalize(row) for row in gains])


def _forecasts(shared: tuple[Tables, Guide], situations: Situation) -> np.ndarray:
    count = len(situations.remaining)
    batches = np.resize(np.arange(count), (-(-count // _BATCH_SIZE), _BATCH_SIZE))
    return np.concatenate([_forecast(shared, _select(situations, b)) for b in batches])[:count]


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _forecast(shared: tuple[Tables, Guide], situation: Situation) -> Array:
    tables, guide = shared
    return guide.log_outlook(tables, situation)


def _thinned(rng: np.random.Generator, batch: tuple[Steps, np.ndarray], most: int) -> Any:
    count = len(batch[1])
    return batch if count <= most else _select(batch, np.sort(rng.permutation(count)[:most]))


def _select(tree: Any, indices: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[indices], tree)


def _concatenate(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
