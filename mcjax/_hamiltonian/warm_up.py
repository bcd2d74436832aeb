"""From any starts to tuned chains in the bulk of the posterior, by gradients alone.

First each chain finds its own way in, with its own steps and scales, since they may be in places
that are nothing alike. Then they share one tuning, refitted over windows that grow.
"""

import math
from collections.abc import Iterator

import numpy as np

from mcjax._core.density import check_starts
from mcjax._hamiltonian.chains import Chains, Trace, Tuning
from mcjax._hamiltonian.metrics import Root, Spread
from mcjax._hamiltonian.transition import NUM_LEVELS
from mcjax._objectives.objective import Objective

_START_RADII = 2.0, 1.0, 4.0, 2.0  # used in turn; the first is Stan's
_MOST_RETREATS, _RETREAT = 12, 4.0  # of a start with no density, towards the user's
_MOST_SIZINGS, _SIZING = 60, 4.0  # of the first step, which spans the range of float32
_DESCENT_MOVES, _DESCENT_STEPS, _DESCENT_RATE = 8, 8, 1.5
_FEWEST_DESCENTS, _MOST_DESCENTS = 2, 40
_MOST_SHRINKING = 1e3  # of a scale in one window, where a chain has hardly moved

_FIRST_WINDOW, _WINDOW_GROWTH, _MOST_WINDOWS = 12, 1.35, 10
_FEWEST_DRAWS = 400  # in all the windows; with fewer, the noise of a metric slows the chains
_LEARNING_RATE, _FINAL_RATE, _FINAL_MOVES = 0.6, 0.3, 12
_SETTLED_RATIO = 1.5  # between the widths, or the lengths of trajectories, of successive windows
_MOST_STEPS = 512  # on average; NUTS stops at the same length
_MOST_BLOCKED = 0.3  # the share of trajectories that may end at a wall before they are shortened

ALWAYS_MIXED = 64  # dimensions in which a dense metric costs nothing beside any gradient
_MOST_MIXED = 512  # in more, its fit would take seconds
_DRAWS_FOR_EACH_DIMENSION = 4  # of a dense metric, since half of them have to judge it
_SLOW_STEPS = 64  # in a trajectory: correlations that may repay a dense metric, and compiling it
_WORK_OF_AN_ENTRY = 0.6  # of the matrix, in a leapfrog step


def first_tuning(count: int, root: Root) -> Tuning:
    """`root` is a guess at the posterior's, or of ones."""
    dim = len(root.scales)
    sizes = np.full(count, dim**-0.25 / 2)
    return Tuning(np.tile(root.scales, (count, 1)), _mixing(root), sizes, _DESCENT_STEPS)


def started_apart(rng: np.random.Generator, objective: Objective, count: int) -> Chains:
    """A chain at each of the user's starts, and the rest scattered round them."""
    dim, known = objective.space.dim, objective.starts[:count]
    radii = np.minimum(np.resize(_START_RADII, (count, 1)), objective.space.widest_offsets)
    centres, offsets = np.resize(known, (count, dim)), radii * rng.uniform(-1, 1, (count, dim))
    offsets[: len(known)] = 0.0
    chains = Chains(rng, objective, centres + offsets, first_tuning(count, Root(np.ones(dim))))
    with objective.meter.unlimited():
        if objective.is_exact:
            check_starts(objective.target, objective.starts, objective.values(objective.starts))
    for _ in range(_MOST_RETREATS):
        if not (is_void := chains.state.log_density == -np.inf).any():
            break
        # The user's own start may be on a cusp, with no gradient.
        is_given = ~offsets.any(axis=1)
        offsets[is_void & is_given] = rng.uniform(-1, 1, dim)
        offsets[is_void] /= _RETREAT
        chains.state = chains.evaluated(centres + offsets)
    return chains


def descend(chains: Chains) -> None:
    """Until the chains have stopped rising. Stragglers get as long again as most needed."""
    _size_first_steps(chains)
    chains.tuning = chains.tuning._replace(num_steps=_DESCENT_STEPS)
    last = _MOST_DESCENTS
    for number in range(1, _MOST_DESCENTS + 1):
        before, tuning = chains.state.log_density, chains.tuning
        trace = chains.run(_DESCENT_MOVES, _DESCENT_RATE)
        spread = Spread.of(trace.z[:, 2:], trace.gradients[:, 2:])
        scales = np.fmax(spread.scales(), tuning.scales / _MOST_SHRINKING)
        scales = np.where(np.isnan(spread.scales()), tuning.scales, scales)
        forces = np.abs(spread.gradients).mean(axis=1) + 1e-300
        change = _largest(forces * tuning.scales) / _largest(forces * scales)
        sizes = np.minimum(chains.tuning.step_sizes * change, 1.0)
        chains.tuning = tuning._replace(scales=scales, step_sizes=sizes)
        is_level = trace.values[:, -1] - before < _fluctuation(chains.dim)
        is_level &= trace.chances.max(axis=1) > 0.5
        last = min(last, 2 * number) if is_level.mean() >= 0.5 else last
        if number >= last or (number >= _FEWEST_DESCENTS and is_level.all()):
            break
    _replace_stragglers(chains, trace)


def tune(chains: Chains) -> Iterator[float]:
    """Fit one metric, step size and length for all. After each window it yields the length."""
    scales, sizes = (np.exp(np.median(np.log(x), axis=0)) for x in chains.tuning[0:3:2])
    root, windows = Root(scales, chains.tuning.mixing), list[Trace]()
    _adopt(chains, root, float(sizes), _DESCENT_STEPS)
    for number in range(_MOST_WINDOWS):
        length = round(_FIRST_WINDOW * _WINDOW_GROWTH**number)
        windows.append(trace := chains.run(length, _LEARNING_RATE))
        recent = Trace.joined(windows[len(windows) // 3 :])
        spread, before, steps_before = Spread.of(recent.z, recent.gradients), root, chains.tuning[3]
        root = _best_root(chains, spread, before)
        size = _step_size(trace) * np.nan_to_num(
            before.stiffness(spread) / root.stiffness(spread), nan=1.0
        )
        duration = math.pi / 2 * np.fmax(root.widest(spread), 1.0)
        if (blocked := trace.is_blocked.mean()) > _MOST_BLOCKED / 2:
            duration = min(duration, steps_before * size * max(_MOST_BLOCKED / blocked, 0.5))
        size = min(size, duration)
        wanted = min(duration / size, _MOST_STEPS)
        _adopt(chains, root, size, min(wanted, 2 * _DESCENT_STEPS * 2**number))
        is_settled = (
            not _replace_stragglers(chains, trace)
            and chains.count * sum(w.values.shape[1] for w in windows) >= _FEWEST_DRAWS
            and wanted < _SETTLED_RATIO * steps_before
            and _are_alike(root, before)
            and _is_level(trace)
            and not _awaits_dense_metric(chains, spread)
        )
        if is_settled and number:
            break
        yield wanted
    _adopt(chains, root, size, wanted)
    size = min(_step_size(chains.run(_FINAL_MOVES, _FINAL_RATE)), duration)
    _adopt(chains, root, size, min(duration / size, _MOST_STEPS))


def root_of(chains: Chains) -> Root:
    """The metric that they share."""
    return Root(chains.tuning.scales[0], chains.tuning.mixing)


def _mixing(root: Root) -> np.ndarray | None:
    """The identity in few dimensions, so that one program serves either kind of metric."""
    dim = len(root.scales)
    return np.eye(dim) if root.mixing is None and dim <= ALWAYS_MIXED else root.mixing


def _adopt(chains: Chains, root: Root, step_size: float, num_steps: float) -> None:
    scales, sizes = np.tile(root.scales, (chains.count, 1)), np.full(chains.count, step_size)
    chains.tuning = Tuning(scales, _mixing(root), sizes, num_steps, NUM_LEVELS)


def _size_first_steps(chains: Chains) -> None:
    """Lengthen or shorten single steps, until each chain has had one accepted and one refused."""
    chains.tuning = chains.tuning._replace(num_steps=0.5, num_levels=1)
    was_short, was_long = np.zeros((2, chains.count), bool)
    for _ in range(_MOST_SIZINGS):
        is_short = chains.run(1).chances[:, 0] > 0.5
        was_short, was_long = was_short | is_short, was_long | ~is_short
        factors = np.where(is_short, np.where(was_long, 1.0, _SIZING), 1 / _SIZING)
        chains.tuning = chains.tuning._replace(step_sizes=chains.tuning.step_sizes * factors)
        if (was_short & was_long).all():
            break
    scales = chains.tuning.scales * chains.tuning.step_sizes[:, None]
    chains.tuning = chains.tuning._replace(scales=scales, step_sizes=np.full(chains.count, 0.5))


def _largest(rows: np.ndarray) -> np.ndarray:
    """The 4-norm of each, without overflow."""
    peaks = rows.max(axis=1)
    return np.asarray(peaks * np.linalg.norm(rows / peaks[:, None], 4, axis=1))


def _fluctuation(dim: int) -> float:
    """Nats by which the log-densities of two draws seldom differ: three sds, for a Gaussian."""
    return 3 * dim**0.5 + 2


def _replace_stragglers(chains: Chains, trace: Trace) -> bool:
    """Those far below another in both density and mass. A wide mode is low in density alone."""
    late = trace.at(np.s_[:, trace.values.shape[1] // 2 :])
    heights = late.values.mean(axis=1)
    scales = Spread.of(late.z, late.gradients).scales()
    masses = heights + np.log(np.where(np.isnan(scales), chains.tuning.scales, scales)).sum(axis=1)
    margin = 2 * _fluctuation(chains.dim)
    is_outdone = (heights[:, None] < heights - margin) & (masses[:, None] < masses - margin)
    if not (is_straggler := is_outdone.any(axis=1)).any():
        return False
    chains.replace(is_straggler)
    return True


def _step_size(trace: Trace) -> float:
    sizes = np.log(trace.step_sizes[:, trace.step_sizes.shape[1] // 4 :])
    return float(np.exp(np.median(sizes.mean(axis=1))))


def _best_root(chains: Chains, spread: Spread, before: Root) -> Root:
    """Dense, if a fit to half of the chains would move the others for less work."""

    def diagonal(some: Spread) -> Root:
        scales = some.scales()[0]
        return Root(np.where(np.isnan(scales), before.scales, scales))

    def cost(root: Root) -> float:
        work = chains.objective.work.gradient * (1 if root.mixing is None else _surcharge(chains))
        return root.widest(judging) * root.stiffness(judging) * work

    fitted, judging = spread.pooled(np.s_[::2]), spread.pooled(np.s_[1::2])
    is_possible = _may_be_dense(chains) and _has_draws_for_dense_metric(spread)
    if is_possible and cost(Root.dense(fitted)) < cost(diagonal(fitted)):
        return Root.dense(spread)
    return diagonal(spread.pooled())


def _surcharge(chains: Chains) -> float:
    """The work of a step under a dense metric, over that under a diagonal one."""
    extra = _WORK_OF_AN_ENTRY * chains.dim**2 * (chains.dim > ALWAYS_MIXED)
    return 1 + extra / chains.objective.work.gradient


def _may_be_dense(chains: Chains) -> bool:
    is_slow = chains.tuning.num_steps >= _SLOW_STEPS * _surcharge(chains)
    return chains.tuning.mixing is not None or (is_slow and chains.dim <= _MOST_MIXED)


def _has_draws_for_dense_metric(spread: Spread) -> bool:
    count, length, dim = spread.z.shape
    return count * (length - 1) >= _DRAWS_FOR_EACH_DIMENSION * dim


def _awaits_dense_metric(chains: Chains, spread: Spread) -> bool:
    return _may_be_dense(chains) and not _has_draws_for_dense_metric(spread)


def _are_alike(root: Root, before: Root) -> bool:
    """In all but a few coordinates, which among many are noise."""
    changes = np.abs(np.log(root.scales / before.scales))
    return bool(np.quantile(changes, 0.95) < math.log(_SETTLED_RATIO))


def _is_level(trace: Trace) -> bool:
    first, second = np.array_split(trace.values, 2, axis=1)
    return bool(
        abs(np.median(second.mean(axis=1) - first.mean(axis=1))) < second.std(axis=1).mean()
    )
