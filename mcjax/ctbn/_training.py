"""Training an acceptor: finding posterior steps to tell apart from the base sampler's."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.arrays import Array, to_device
from mcjax._core.progress import Progress
from mcjax._core.randomness import host_generator
from mcjax._core.records import replace
from mcjax._core.validation import as_count, as_key, refuse_trace
from mcjax._methods.acceptance import GROUP_SIZE, as_rule, fit
from mcjax._weights.pareto import normalize
from mcjax.ctbn._acceptor import Acceptor, Guide, as_guide, untrained
from mcjax.ctbn._evidence import UNKNOWN, Jump, Observed, Schedule, as_horizon, as_schedule
from mcjax.ctbn._network import Network, Tables, as_network, sizes, tabulate
from mcjax.ctbn._paths import JumpList, Paths
from mcjax.ctbn._population import Population
from mcjax.ctbn._sampling import UNTRACED
from mcjax.ctbn._steps import STAY, Race, Situation, Step, look_ahead, noise_size

_MOST_STEPS, _MOST_ENTRIES = 2**18, 2**22  # kept for training; entries are steps × variables
_FEWEST_PATHS_PER_RECORD = 16  # local weights are compared within a record
_LONGEST_WINDOW = 8
_BATCH_SIZE = 4096


class Steps(NamedTuple):
    """Steps, each with the situation in which it was taken."""

    situation: Situation
    step: Step
    segment: Array


def learn_acceptor(
    key: jax.Array,
    model: Network,
    evidence_lists: Iterable[Any],
    horizon: float,
    *,
    method: str = "choose",
    num_paths: int = 1000,
    num_candidates: int | None = None,
    alpha: float = 2.0,
    window: int | None = None,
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
            about as many as it takes to observe each variable once.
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
    rng, tables = host_generator(host_key), tabulate(model)
    acceptor = untrained(model, tables, horizon, rule)
    shared = to_device(tables), as_guide(acceptor, model)

    with Progress(progress, unit="steps") as bar:
        bar.stage("Sampling training paths")
        if method == "choose":
            batches = _simulated_steps(path_key, model, schedules, count, bar)
        else:
            batches = _weighted_steps(path_key, model, schedules, count, window, bar)
        most = min(_MOST_STEPS, _MOST_ENTRIES // len(model.names))
        steps, weights = _concatenate(
            _thinned(rng, batch, math.ceil(most * share)) for batch, share in batches
        )
        bar.stage("Fitting")
        noise = rng.random((len(weights), GROUP_SIZE - 1, noise_size(len(model.names))), np.float32)
        examples, shape = (steps.situation, steps.step, noise), acceptor.coefficients.shape
        coefficients = fit(rng, _logits, shape, shared, examples, weights, method)
    return replace(acceptor, coefficients=coefficients)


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
    key: jax.Array, model: Network, patterns: list[Schedule], count: int, bar: Progress
) -> Iterator[tuple[tuple[Steps, np.ndarray], float]]:
    """Each simulated path's steps and weights, and its share of the training set."""
    blank = Schedule.blank(patterns[0].times[[0, -1]], len(model.names))
    population = Population(key, model, blank, count)
    population.advance_to(1, bar)
    for index, path in enumerate(population.paths()):
        steps = _steps_of(path, _observe(path, patterns[index % len(patterns)]))
        yield (steps, np.ones(len(steps.segment))), 1 / count


def _weighted_steps(
    key: jax.Array,
    model: Network,
    schedules: list[Schedule],
    count: int,
    window: int | None,
    bar: Progress,
) -> Iterator[tuple[tuple[Steps, np.ndarray], float]]:
    """The same for the base sampler's paths on each record, with their local weights."""
    schedules = schedules[: count // _FEWEST_PATHS_PER_RECORD]
    tables = to_device(tabulate(model))
    for index, schedule in enumerate(schedules):
        population = Population(
            jax.random.fold_in(key, index), model, schedule, count // len(schedules)
        )
        population.advance_to(len(schedule.held), bar)
        by_path = [_steps_of(path, schedule) for path in population.paths()]
        steps, lengths = _concatenate(by_path), [len(part.segment) for part in by_path]
        owners = np.repeat(np.arange(len(lengths)), lengths)
        weights = _local_weights(tables, steps, owners, window or _default_window(schedule))
        yield (steps, weights), 1 / len(schedules)


def _default_window(schedule: Schedule) -> int:
    seen = schedule.before[1:] != UNKNOWN
    return int(np.clip(round(seen.size / max(seen.sum(), 1)), 1, _LONGEST_WINDOW))


def _local_weights(tables: Tables, steps: Steps, owners: np.ndarray, window: int) -> np.ndarray:
    """The weight gathered from each step through the next `window` boundaries."""
    count = len(owners)
    batches = np.resize(np.arange(count), (-(-count // _BATCH_SIZE), _BATCH_SIZE))
    parts = [_log_weights(tables, _select(steps, batch)) for batch in batches]
    increments = np.concatenate(parts).astype(np.float64)[:count]
    is_dead = ~np.isfinite(increments)
    num_segments = steps.segment.max() + 1
    places = owners * num_segments + steps.segment
    ends = np.searchsorted(places, np.minimum(places + window, (owners + 1) * num_segments))

    def over_window(values: np.ndarray) -> np.ndarray:
        totals = np.append(0, np.cumsum(values))
        return totals[ends] - totals[:-1]

    local = over_window(np.where(is_dead, 0.0, increments))
    local[over_window(is_dead) > 0] = -np.inf
    # A factor common to a segment leaves the odds alone, and lets surprising evidence count.
    weights = np.empty(count)
    order = np.argsort(steps.segment, kind="stable")
    for members in np.split(order, np.cumsum(np.bincount(steps.segment))[:-1]):
        with np.errstate(divide="ignore"):
            weights[members] = len(members) * np.exp(normalize(local[members]))
    return weights


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _log_weights(tables: Tables, steps: Steps) -> Array:
    race = Race(tables, steps.situation)
    arrival = jnp.where(steps.step.variable == STAY, race.log_arrival(), 0.0)
    return race.log_weight(steps.step) + arrival


def _observe(path: Paths, pattern: Schedule) -> Schedule:
    """What would be recorded of one path, by someone who looks when and where `pattern` does.

    A variable watched over an interval shows any jumps that it makes there. An observed jump
    is matched by the same variable's jump nearest in time.
    """
    jumps = path._jumps
    segments = np.minimum(pattern.segment_at(jumps.time), len(pattern.held) - 1)
    shown = pattern.held[segments, jumps.variable]
    for b, i in np.argwhere(pattern.before != pattern.after):
        if (own := np.flatnonzero(jumps.variable == i)).size:
            shown[own[np.argmin(np.abs(jumps.time[own] - pattern.times[b]))]] = True

    times = np.union1d(pattern.times, jumps.time[shown])
    held = pattern.held[pattern.segment_at(times[:-1])]
    seen = np.pad(held, ((0, 1), (0, 0)))
    seen[np.searchsorted(times, pattern.times)] |= pattern.before != UNKNOWN
    seen[np.searchsorted(times, jumps.time[shown]), jumps.variable[shown]] = True
    states = _states_along(path._initial[0], jumps)
    before, after = (
        np.where(seen, states[np.searchsorted(jumps.time, times, side)], UNKNOWN)
        for side in ("left", "right")
    )
    return Schedule(times, before, after, held)


def _steps_of(path: Paths, schedule: Schedule) -> Steps:
    """The steps by which the base sampler would have made one path."""
    jumps, times = path._jumps, schedule.times
    unseen = jumps.select(~np.isin(jumps.time, times))
    num_stays = len(times) - 1
    ends = np.concatenate([unseen.time, times[1:]])
    order = np.argsort(ends, kind="stable")
    ends = ends[order]
    starts = np.append(0.0, ends[:-1])
    segments = np.searchsorted(times, ends) - 1
    variables = np.append(unseen.variable, np.full(num_stays, STAY, np.int32))[order]
    values = np.append(unseen.value, np.zeros(num_stays, np.int32))[order]

    states = _states_along(path._initial[0], jumps)[np.searchsorted(jumps.time, starts, "right")]
    ahead = _select(look_ahead(schedule, max(sizes(path.model))), segments)
    closes = times[segments + 1]
    situation = Situation(states, closes - starts, ahead)
    return Steps(situation, Step(variables, values, closes - ends), segments)


def _states_along(initial: np.ndarray, jumps: JumpList) -> np.ndarray:
    """The joint state at the start, and after each jump of one path."""
    count = len(jumps.time)
    latest = np.zeros((count + 1, len(initial)), int)
    latest[np.arange(count) + 1, jumps.variable] = np.arange(count) + 1
    latest = np.maximum.accumulate(latest)
    return np.where(latest > 0, np.append(0, jumps.value)[latest], initial).astype(np.int32)


def _thinned(rng: np.random.Generator, batch: tuple[Steps, np.ndarray], most: int) -> Any:
    count = len(batch[1])
    return batch if count <= most else _select(batch, np.sort(rng.permutation(count)[:most]))


def _select(tree: Any, indices: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[indices], tree)


def _concatenate(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
