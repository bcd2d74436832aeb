"""Training an acceptor: finding posterior steps to tell apart from the base sampler's."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, Key, to_device
from mcjax._core.progress import Progress
from mcjax._core.randomness import host_generator
from mcjax._core.records import replace
from mcjax._core.validation import as_count, as_key, refuse_trace
from mcjax._rejection.learning import GROUP_SIZE, as_rule, fit
from mcjax._results.pareto import normalize
from mcjax._results.verdict import announce
from mcjax.ctbn._acceptor import Acceptor, Guide, as_guide, untrained
from mcjax.ctbn._evidence import UNKNOWN, Jump, Observed, Schedule, as_horizon, as_schedule
from mcjax.ctbn._network import Network, Tables, as_network, tabulate
from mcjax.ctbn._population import Population
from mcjax.ctbn._replay import Steps, observe, steps_of
from mcjax.ctbn._sampling import UNTRACED
from mcjax.ctbn._steps import Race, Situation, noise_size

_MOST_STEPS, _MOST_ENTRIES = 2**18, 2**22  # kept for training; entries are steps × variables
_FEWEST_PATHS_PER_RECORD = 16  # local weights are compared within a record
_LONGEST_WINDOW = 4
_BATCH_SIZE = 4096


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
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Acceptor:
    """Learn which steps lead to the evidence, after Weiss, Natarajan and Page.

    A logistic regression scores each proposed step. Train once, on records like those to
    come, and pass the result to `importance_sample` for any of them.

    Args:
        key: A random key.
        model: The network.
        evidence_lists: A list of records, each as for `importance_sample`. One is enough.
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
        max_steps: The step limit of the training paths, as in `importance_sample`.
        progress: Whether to show a progress bar; by default, on long interactive runs.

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
    schedules = [as_schedule(model, record, horizon) for record in _records(evidence_lists)]
    path_key, host_key = jax.random.split(key)
    keys = (jax.random.fold_in(path_key, index) for index in itertools.count())
    rng, tables = host_generator(host_key), tabulate(model)
    acceptor = untrained(model, tables, horizon, rule)
    shared = to_device(tables), as_guide(acceptor, model)

    with Progress(progress, unit="steps") as bar:

        def start(schedule: Schedule, count: int, guide: Guide | None) -> Population:
            return Population(next(keys), model, schedule, count, guide, max_steps)

        bar.stage("Sampling training paths")
        if method == "choose":
            batches = _simulated_steps(start, bar, schedules, count)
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


def _records(evidence_lists: Any) -> list[Any]:
    is_list = isinstance(evidence_lists, Iterable) and not hasattr(evidence_lists, "columns")
    records = list(evidence_lists) if is_list else []

    def is_one_observation(entry: Any) -> bool:
        is_row = isinstance(entry, tuple | list) and len(entry) > 0 and np.isscalar(entry[0])
        return is_row or isinstance(entry, Observed | Jump | str)

    if not records or any(map(is_one_observation, records)):
        raise ValueError(
            "evidence_lists must be a non-empty list of evidence lists. For one, pass [evidence]."
        )
    return records


def _logits(coefficients: Array, shared: tuple[Tables, Guide], example: tuple) -> Array:
    (tables, guide), (situation, taken, noise) = shared, example
    race = Race(tables, situation)
    steps = jax.tree.map(
        jnp.append, taken, jax.vmap(race.draw)(noise.astype(taken.remaining.dtype))
    )
    return guide._replace(coefficients=coefficients).logits(race, steps)


def _simulated_steps(
    start: Callable[..., Population], bar: Progress, patterns: list[Schedule], count: int
) -> Iterator[tuple[tuple[Steps, np.ndarray], float]]:
    """Each simulated path's steps and weights, and its share of the training set."""
    blank = Schedule.blank(patterns[0].times[[0, -1]], patterns[0].held.shape[1])
    population = start(blank, count, None)
    population.advance_to(1, bar)
    for path, pattern in zip(announce(population.paths()), itertools.cycle(patterns), strict=False):
        steps = steps_of(path, observe(path, pattern))
        yield (steps, np.ones(len(steps.segment))), 1 / count


def _weighted_steps(
    start: Callable[..., Population],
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
    for schedule in schedules:
        population = start(schedule, count // len(schedules), guide)
        history = [population.log_weights.copy()]
        for boundary in range(1, len(schedule.times)):
            population.advance_to(boundary, bar)
            history.append(population.log_weights.copy())
        by_path = [steps_of(path, schedule) for path in announce(population.paths())]
        steps = _concatenate(by_path)
        opens = np.concatenate([np.diff(part.segment, prepend=-1) > 0 for part in by_path])
        # The forecast stands in for what lies beyond a window. Without it, later observations
        # would seem not to matter, and the learned terms would be fitted to cancel it.
        forecasts = _forecasts(shared, _select(steps.situation, opens)).reshape(len(by_path), -1)
        expected = np.array(history) + np.pad(forecasts.T, ((0, 1), (0, 0)))
        weights = _local_weights(expected, window or _default_window(schedule))
        yield (steps, weights.T.ravel()[np.cumsum(opens) - 1]), 1 / len(schedules)


def _default_window(schedule: Schedule) -> int:
    seen = schedule.before[1:] != UNKNOWN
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
