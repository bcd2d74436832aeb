"""One metric, step size and length for all the chains, refitted over windows that grow."""

import math
from collections.abc import Iterator

import numpy as np

from mcjax._hamiltonian.chains import FIRST_STEPS, Chains, Tuning
from mcjax._hamiltonian.descent import replace_stragglers
from mcjax._hamiltonian.metrics import ALWAYS_MIXED, Root, Spread
from mcjax._hamiltonian.runs import Trace
from mcjax._hamiltonian.transition import NUM_LEVELS

_FIRST_WINDOW, _WINDOW_GROWTH, _MOST_WINDOWS = 12, 1.35, 10
_FEWEST_DRAWS = 400  # in all the windows; with fewer, the noise of a metric slows the chains
_LEARNING_RATE, _FINAL_RATE, _FINAL_MOVES = 0.6, 0.3, 12
_SETTLED_RATIO = 1.5  # between the widths, or the lengths of trajectories, of successive windows
_MOST_STEPS = 512  # on average; NUTS stops at the same length
# Over the stiffness, where about 1 is usual. Refusals at shorter steps come from a solver's errors
# or from jumps in the density, which no step would mend.
_LEAST_STEP = 0.3
_MOST_BLOCKED = 0.3  # the share of trajectories that may end at a wall before they are shortened

_MOST_MIXED = 512  # in more, its fit would take seconds
_DRAWS_FOR_EACH_DIMENSION = 4  # of a dense metric, since half of them have to judge it
_SLOW_STEPS = 64  # in a trajectory: correlations that may repay a dense metric, and compiling it
_WORK_OF_AN_ENTRY = 0.6  # of the matrix, in a leapfrog step


def tune(chains: Chains) -> Iterator[float]:
    """Fit one metric, step size and length for all.

    After each window it yields the steps that it would then take to cross the posterior.
    """
    root = Root(_typical(chains.tuning.scales), chains.tuning.mixing)
    _adopt(chains, root, float(_typical(chains.tuning.step_sizes)), FIRST_STEPS)
    windows: list[Trace] = []
    for number in range(_MOST_WINDOWS):
        before, steps_before = root, chains.tuning.num_steps
        length = round(_FIRST_WINDOW * _WINDOW_GROWTH**number)
        windows.append(trace := chains.run(length, _LEARNING_RATE))
        recent = Trace.joined(windows[len(windows) // 3 :])
        spread = Spread.of(recent.z, recent.gradients)
        root = _best_root(chains, spread, before)
        stiffness = np.float64(root.stiffness(spread))
        size, least = _step_size(trace), _LEAST_STEP / stiffness if 0 < stiffness < np.inf else 0.0
        if 0 < (easing := before.stiffness(spread) / stiffness) < np.inf:  # unless on a plateau
            size = max(size * easing, least)
        duration = math.pi / 2 * np.fmax(root.widest(spread), 1.0)  # a quarter of an orbit
        if (blocked := trace.is_blocked.mean()) > _MOST_BLOCKED / 2:
            duration = min(duration, steps_before * size * max(_MOST_BLOCKED / blocked, 0.5))
        size = min(size, duration)
        if trace.is_stuck.all() and trace.gradients.any():  # longer trajectories would only cost
            duration = min(duration, FIRST_STEPS * size)
        wanted = min(duration / size, _MOST_STEPS)
        _adopt(chains, root, size, min(wanted, FIRST_STEPS * 2 ** (number + 1)))
        is_settled = (
            not replace_stragglers(chains, trace)
            and chains.count * sum(w.values.shape[1] for w in windows) >= _FEWEST_DRAWS
            and wanted < _SETTLED_RATIO * steps_before
            and _are_alike(root, before)
            and _is_level(trace)
            and not _awaits_dense_metric(chains, spread)
        )
        if is_settled and number:
            break
        yield wanted * (duration / size / wanted) ** 2  # trajectories that are cut short diffuse
    _adopt(chains, root, size, wanted)
    size = min(max(_step_size(chains.run(_FINAL_MOVES, _FINAL_RATE)), least), duration)
    _adopt(chains, root, size, min(duration / size, _MOST_STEPS))


def root_of(chains: Chains) -> Root:
    """The metric that they share."""
    return Root(chains.tuning.scales[0], chains.tuning.mixing)


def _adopt(chains: Chains, root: Root, step_size: float, num_steps: float) -> None:
    scales, sizes = np.tile(root.scales, (chains.count, 1)), np.full(chains.count, step_size)
    chains.tuning = Tuning(scales, root.mixing_to_compile, sizes, num_steps, NUM_LEVELS)


def _step_size(trace: Trace) -> float:
    sizes = np.log(trace.step_sizes[:, trace.step_sizes.shape[1] // 4 :])
    return float(_typical(np.exp(sizes.mean(axis=1))))


def _typical(of_each_chain: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(np.median(np.log(of_each_chain), axis=0)))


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
    rise = np.median(second.mean(axis=1) - first.mean(axis=1))
    return bool(abs(rise) < second.std(axis=1).mean())
