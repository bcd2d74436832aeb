"""From any starts to chains that stand apart in the bulk of the posterior, by gradients alone.

Each chain finds its own way in, with its own steps and scales, since they may be in places that
are nothing alike. That shows the posterior's units, so scouts can then set out from many standard
deviations away. Those that settle furthest apart go on, and will disagree if there are other modes.
"""

from typing import NamedTuple

import numpy as np

from mcjax._core.density import check_starts
from mcjax._core.derivatives import derivative_error
from mcjax._engine.arrays import Array
from mcjax._hamiltonian.chains import FEWEST_CHAINS, Chains, Tuning, num_chains_for
from mcjax._hamiltonian.metrics import Root, Spread
from mcjax._hamiltonian.moves import Particles
from mcjax._hamiltonian.runs import Trace
from mcjax._objectives.joint import JointDensity
from mcjax._objectives.objective import Objective
from mcjax._optimize.units import extreme_units

_START_RADII = 1.0, 2.0, 1.0, 2.0, 4.0, 2.0, 8.0, 4.0  # in turn, so only cheap chains start far out
_SCOUT_RADII = 16.0, 8.0, 32.0, 4.0, 16.0, 12.0, 24.0, 8.0  # in sds, each on both sides
_SCOUTS = {32: 1e4, 16: 1e5, 8: 1e6, 0: np.inf}  # by the most work in a gradient
_MOST_SCALED = 1024  # dimensions, in which a look along each for extreme units costs little
_MOST_RETREATS, _RETREAT = 12, 4.0  # of a start with no density, towards one that has
_MOST_SIZINGS, _SIZING = 60, 4.0  # of the first step, which spans the range of float32
_MOVES, _RATE = 8, 1.5  # in a window, and that at which a step size learns
_FEWEST_WINDOWS, _MOST_WINDOWS, _MOST_SCOUTING_WINDOWS = 2, 40, 10
_WINDOWS_TO_CATCH_UP = 4
_MOST_SHRINKING = 1e3  # of a scale in one window, where a chain has hardly moved
_MOST_OVER_RANGE = 10.0  # a width over that of a chain's draws, where the density is flat
_UNFREEZING = 30.0
_MOST_LEAPS, _LEAPING_POINTS = 4, 128
_NEGLIGIBLE = 7.0  # nats: a thousandth of the mass
# Nats for each dimension. A slow chain shows one gradient for all its draws, and for a Gaussian
# the mean of log|g| is this far below the log of the mean.
_SLOW_BIAS = 0.41


class Standing(NamedTuple):
    """Of each chain: its mean log-density, and the log of the mass of a Gaussian like its draws."""

    heights: np.ndarray
    masses: np.ndarray
    margin: float  # by which either may be too low
    bias: float  # by which a mass may be too high besides

    @classmethod
    def of(cls, trace: Trace) -> "Standing":
        z, values, gradients, *_ = trace.at(np.s_[:, trace.values.shape[1] // 2 :])
        # One that is caught in a neck has no range, and so can outdo no other.
        widths = np.fmin(1 / np.abs(gradients).mean(axis=1), _MOST_OVER_RANGE * np.ptp(z, axis=1))
        log_volumes = np.log(np.maximum(widths, np.finfo(float).tiny)).sum(axis=1)
        noise = 2 * _fluctuation(z.shape[2]) / z.shape[1] ** 0.5
        heights = values.mean(axis=1)
        return cls(heights, heights + log_volumes, _NEGLIGIBLE + noise, _SLOW_BIAS * z.shape[2])

    def is_outdone_by(self, other: "Standing", hopes: np.ndarray | float = 0.0) -> np.ndarray:
        """In both, even after a rise by their `hopes`. A wide mode is low in density alone."""
        margin = self.margin + np.reshape(hopes, (-1, 1))
        is_lower = self.heights[:, None] < other.heights - margin
        is_lighter = self.masses[:, None] < other.masses - margin - other.bias
        return np.asarray((is_lower & is_lighter).any(axis=1))


def started_apart(rng: np.random.Generator, objective: Objective) -> Chains:
    """A chain at each of the user's starts, and the rest scattered round them."""
    count, dim = num_chains_for(objective, len(objective.starts)), objective.space.dim
    centres, root = objective.starts[_furthest_apart(objective.starts, count)], Root(np.ones(dim))
    chains = Chains(rng, objective, centres, Tuning.first(count, root))
    if isinstance(objective, JointDensity):
        with objective.meter.unlimited():
            values = np.asarray(objective.values(objective.starts))
        check_starts(objective.target, objective.starts, values)
        units = extreme_units(objective, centres[0]) if dim <= _MOST_SCALED else None
        root = root if units is None else Root(units)
    radii = np.minimum(np.resize(_START_RADII, (count, 1)), objective.space.widest_offsets)
    offsets = radii * root.scales * rng.uniform(-1, 1, (count, dim))
    is_given = np.arange(count)[:, None] < len(objective.starts)
    chains.tuning = Tuning.first(count, root)
    chains.state = chains.evaluated(np.where(is_given, centres, centres + offsets))
    _retreat(chains, centres, offsets)  # the user's own too, which may be on a cusp
    if not chains.gather():
        raise derivative_error(objective.target)
    return chains


def find_the_bulk(chains: Chains) -> None:
    first = chains.tuning
    for number in range(_MOST_LEAPS + 1):
        chains.tuning = first
        _size_first_steps(chains)
        standing = _descend(chains, _MOST_WINDOWS)[0]
        if number == _MOST_LEAPS or not _leap(chains, first.scales[0]):
            break
    chains.replace(standing.is_outdone_by(standing))
    if count := next(n for n, most in _SCOUTS.items() if chains.objective.work.gradient <= most):
        _add_scouts(chains, standing, count)


def replace_stragglers(chains: Chains, trace: Trace) -> bool:
    """Whether there were any."""
    standing = Standing.of(trace)
    chains.replace(is_straggler := standing.is_outdone_by(standing))
    return bool(is_straggler.any())


def _retreat(chains: Chains, centres: Array, offsets: np.ndarray) -> None:
    for number in range(1, _MOST_RETREATS + 1):
        if not (is_void := chains.state.log_density == -np.inf).any():
            break
        nearer = centres + offsets / _RETREAT**number
        chains.state = chains.evaluated(np.where(is_void[:, None], nearer, chains.state.z))


def _leap(chains: Chains, units: np.ndarray) -> bool:
    """If the best chain is stuck, move to any far higher points that values alone can find.

    Far out a gradient can be finite and wrong, as when an ODE is solved backwards for it.
    """
    best = np.argmax(chains.state.log_density)
    if chains.latest is None or not chains.latest.is_stuck[best]:
        return False
    shrinkages, radii = chains.rng.random((2, _LEAPING_POINTS, 1))
    noise = chains.rng.uniform(-1, 1, (_LEAPING_POINTS, chains.dim))
    points = shrinkages**0.5 * chains.state.z[best] + radii**2 * units * noise
    values = np.nan_to_num(chains.objective.values(points), nan=-np.inf, posinf=-np.inf)
    highest = np.argsort(-values)[: chains.count]
    if not values[highest[0]] > chains.state.log_density[best] + chains.dim + _NEGLIGIBLE:
        return False
    if not np.isfinite((state := chains.evaluated(points[highest])).log_density[0]):
        return False
    chains.state = state
    return chains.gather()


def _size_first_steps(chains: Chains) -> None:
    """Lengthen or shorten single steps, until each chain has had one accepted and one refused."""
    first = chains.tuning
    chains.tuning = first._replace(num_steps=0.5, num_levels=1)
    was_short, was_long = np.zeros((2, chains.count), bool)
    for _ in range(_MOST_SIZINGS):
        is_short = chains.run(1).chances[:, 0] > 0.5
        was_short, was_long = was_short | is_short, was_long | ~is_short
        factors = np.where(is_short, np.where(was_long, 1.0, _SIZING), 1 / _SIZING)
        chains.tuning = chains.tuning._replace(step_sizes=chains.tuning.step_sizes * factors)
        if (was_short & was_long).all():
            break
    scales = first.scales * (chains.tuning.step_sizes / first.step_sizes)[:, None] / 2
    chains.tuning = first._replace(scales=scales, num_levels=1)


def _descend(chains: Chains, most_windows: int) -> tuple[Standing, np.ndarray]:
    """Until they have stopped rising, and which have. Stragglers get as long again as most took."""
    for number in range(1, most_windows + 1):
        before, tuning = chains.state.log_density, chains.tuning
        trace = chains.run(_MOVES, _RATE)
        spread = Spread.of(trace.z[:, _MOVES // 4 :], trace.gradients[:, _MOVES // 4 :])
        scales = np.maximum(spread.scales(), tuning.scales / _MOST_SHRINKING)
        # A coordinate that stayed while the others moved has steps too short for the precision.
        has_moved = ~np.isnan(scales).all(axis=1, keepdims=True)
        scales = np.where(np.isnan(scales), tuning.scales * _UNFREEZING**has_moved, scales)
        forces = np.abs(spread.gradients).mean(axis=1) + np.finfo(float).tiny
        easing = np.nan_to_num(
            _largest(forces * tuning.scales) / _largest(forces * scales), nan=1.0
        )
        sizes = np.minimum(chains.tuning.step_sizes * easing, 1.0)
        chains.tuning = tuning._replace(scales=scales, step_sizes=sizes)

        rises, standing = trace.values[:, -1] - before, Standing.of(trace)
        # Steps that are all accepted may still be far too short to show a slope.
        is_tuned = (trace.chances.max(axis=1) > 0.5) & (trace.chances.min(axis=1) < 0.9)
        is_level = (rises < _fluctuation(chains.dim)) & is_tuned
        most_windows = min(most_windows, 2 * number) if is_level.mean() >= 0.5 else most_windows
        if number >= most_windows or (number >= _FEWEST_WINDOWS and is_level.all()):
            break
        if number >= _FEWEST_WINDOWS and chains.count == FEWEST_CHAINS:
            # Gradients are dear, and far out they can be dearer still, as for a stiff ODE.
            hopes = _WINDOWS_TO_CATCH_UP * np.maximum(rises, 0.0)
            chains.replace(standing.is_outdone_by(standing, hopes))
    return standing, is_level


def _add_scouts(chains: Chains, standing: Standing, count: int) -> None:
    """Of the chains and any scouts that do as well, keep those that are furthest apart."""
    rng, objective, best = chains.rng, chains.objective, np.argmax(standing.heights)
    centre, units = chains.state.z[best], np.exp(np.median(np.log(chains.tuning.scales), axis=0))
    noise = np.resize(_SCOUT_RADII, (count // 2, 1)) * rng.standard_normal((count // 2, chains.dim))
    widest = objective.space.widest_offsets
    offsets = np.clip(units * np.concatenate([noise, -noise]), -widest, widest)
    tuning = Tuning.first(count, Root(units))._replace(num_levels=1)
    scouts = Chains(rng, objective, centre + offsets, tuning)
    _retreat(scouts, centre, offsets)
    if not scouts.gather():
        return
    theirs, is_level = _descend(scouts, _MOST_SCOUTING_WINDOWS)
    heights, masses = map(np.append, standing[:2], theirs[:2])
    everyone = standing._replace(heights=heights, masses=masses)
    is_kept = ~everyone.is_outdone_by(everyone) & np.append(np.ones(chains.count, bool), is_level)
    if not is_kept.any():  # a scout is still climbing, far above the chains
        is_kept = ~everyone.is_outdone_by(everyone)
    state = Particles(
        *(np.concatenate(x)[is_kept] for x in zip(chains.state, scouts.state, strict=True))
    )
    both = chains.tuning, scouts.tuning
    scales = np.concatenate([each.scales for each in both])[is_kept]
    step_sizes = np.concatenate([each.step_sizes for each in both])[is_kept]
    chosen = _furthest_apart(state.z / units, chains.count)
    chains.state = Particles(*(field[chosen] for field in state))
    chains.tuning = chains.tuning._replace(scales=scales[chosen], step_sizes=step_sizes[chosen])


def _furthest_apart(points: np.ndarray, count: int) -> np.ndarray:
    """That many indices, from the first. They repeat only if the points are too few."""
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distances = np.fmin(distances, _largest(np.abs(points - points[chosen[-1]]) + 1e-30))
        chosen.append(int(np.argmax(distances)))
    return np.resize(chosen, count)


def _largest(rows: np.ndarray) -> np.ndarray:
    """The 4-norm of each, which both one large entry and many middling ones raise."""
    peaks = rows.max(axis=1)
    return np.asarray(peaks * np.linalg.norm(rows / peaks[:, None], 4, axis=1))


def _fluctuation(dim: int) -> float:
    """Nats by which the log-densities of two draws seldom differ: three sds, for a Gaussian."""
    return 3 * dim**0.5 + 2
