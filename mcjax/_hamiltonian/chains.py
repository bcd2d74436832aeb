"""A set of Hamiltonian chains. Under a fixed tuning they are independent of one another."""

import math
import time
from typing import NamedTuple

import numpy as np

from mcjax._core.randomness import seed_for_kernel
from mcjax._engine.arrays import Array, to_host
from mcjax._engine.backend import is_cpu
from mcjax._engine.threads import num_threads
from mcjax._hamiltonian.flights import Integrator
from mcjax._hamiltonian.metrics import Root
from mcjax._hamiltonian.moves import Particles
from mcjax._hamiltonian.runs import MOVES_IN_A_KERNEL, Noise, Pace, Trace, move, moves_in_one_launch
from mcjax._hamiltonian.transition import NUM_LEVELS, launched, most_gradients
from mcjax._objectives.joint import JointDensity
from mcjax._objectives.objective import Objective

NUM_BLOCKS = 32  # of draws: enough for their spread to give an error that is good to an eighth
FEWEST_CHAINS = 4  # fewer could not show that they disagree
# Of one gradient for every chain. Each pays for a warm-up, so more are worth having only while
# that is small beside the compilation.
_WORK_OF_A_STEP = 80_000
_WORTH_A_THREAD = 1_000_000  # work in a move: a few times that of the Python round it
# A CPU gains by sharing a gradient among chains only if it is tiny. Above that, it loses up to 3×.
_WORK_IN_LANES, _LANES = 2500, 8
FIRST_STEPS = 8  # in a trajectory, while long ones would be wasted under a poor metric
WORK_ON_THE_HOST = 50_000  # for one move of one chain
_WORK_IN_A_LAUNCH = 2e10  # on an accelerator, which bounds the wait for Ctrl-C or a deadline
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread the lengths of trajectories evenly


class Tuning(NamedTuple):
    """How the chains move: in the coordinates y, where z = scales · (mixing @ y).

    Attributes:
        scales: (chains, dim)
        mixing: (dim, dim), or `None` for a diagonal metric.
        step_sizes: (chains,)
        num_steps: The mean. Lengths are uniform up to twice it, so that no period defeats them.
        num_levels: Of delayed rejection.
    """

    scales: np.ndarray
    mixing: np.ndarray | None
    step_sizes: np.ndarray
    num_steps: float
    num_levels: int = NUM_LEVELS

    @classmethod
    def first(cls, count: int, root: Root) -> "Tuning":
        """For that many chains, from a guess at the posterior's `root`."""
        sizes = np.full(count, len(root.scales) ** -0.25 / 2)
        return cls(np.tile(root.scales, (count, 1)), root.mixing_to_compile, sizes, FIRST_STEPS)


def num_chains_for(objective: Objective, num_starts: int = 1) -> int:
    """A power of two up to `NUM_BLOCKS`, with a chain for each of the user's starts."""
    cheap = 2 ** math.floor(math.log2(_WORK_OF_A_STEP / objective.work.gradient))
    wanted = max(objective.batch_size, cheap, 2 ** math.ceil(math.log2(num_starts)))
    return int(np.clip(wanted, FEWEST_CHAINS, NUM_BLOCKS))


class Chains:
    """At `starts` (chains, dim). One with no finite density and gradient has a value of −inf."""

    def __init__(
        self, rng: np.random.Generator, objective: Objective, starts: Array, tuning: Tuning
    ) -> None:
        self.rng, self.objective, self.tuning = rng, objective, tuning
        self.count, self.dim = len(starts), int(starts.shape[1])
        self._phase = rng.random()
        self.latest: Trace | None = None  # the last that `run` gave
        self.state = self.evaluated(starts)

    def evaluated(self, z: Array) -> Particles:
        """By a step of no size, so that no second program is compiled."""
        still, count = np.zeros(z.shape), len(z)
        start = launched(Particles(z, np.zeros(count), still), still, still, np.ones(count))
        end = self._integrator()(start)
        return Particles(end.z, np.where(np.isnan(end.highest), -np.inf, end.value), end.gradient)

    def run(self, num_moves: int, learning_rate: float = 0.0) -> Trace:
        """With a `learning_rate`, each chain tunes its own step size as it goes."""
        phases = (self._phase + _GOLDEN * np.arange(1, num_moves + 1)) % 1
        lengths = np.maximum(np.ceil(2 * self.tuning.num_steps * phases - 0.5), 1.0)
        pace, parts = Pace(self.tuning.scales, self.tuning.num_levels, learning_rate), []
        while len(lengths):
            parts.append(
                trace := self._in_one_launch(pace, lengths) or self._one_by_one(pace, lengths)
            )
            self.state = Particles(trace.z[:, -1], trace.values[:, -1], trace.gradients[:, -1])
            self.tuning = self.tuning._replace(step_sizes=trace.step_sizes[:, -1])
            lengths = lengths[trace.values.shape[1] :]
        self.latest, self._phase = Trace.joined(parts), phases[-1]
        self.objective.meter.count(0, WORK_ON_THE_HOST * self.latest.values.size)
        return self.latest

    def _one_by_one(self, pace: Pace, lengths: np.ndarray) -> Trace:
        # All drawn here, so that the result does not depend on the threads.
        fly, noise = self._integrator(), Noise.of(self.rng, (len(lengths), self.count), self.dim)

        def run_team(team: slice) -> Trace:
            state, sizes = Particles(*(x[team] for x in self.state)), self.tuning.step_sizes[team]
            own, moves = pace._replace(scales=pace.scales[team]), []
            for i, length in enumerate(lengths):
                made = move(fly, own, state, sizes, length, Noise(*(x[i, team] for x in noise)))[0]
                state, sizes = Particles(*made[:3]), made.step_sizes
                moves.append(made)
            return Trace(*(np.stack(field, axis=1) for field in zip(*moves, strict=True)))

        run_all = self.objective.runner.map if isinstance(self.objective, JointDensity) else map
        return Trace.joined(list(run_all(run_team, self._teams())), axis=0)

    def _in_one_launch(self, pace: Pace, lengths: np.ndarray) -> Trace | None:
        """The first of those moves, on an accelerator, if the budget could bear the worst."""
        objective, meter = self.objective, self.objective.meter
        if is_cpu() or not isinstance(objective, JointDensity) or objective.mesh is not None:
            return None
        worst = self.count * most_gradients(lengths.max(), self.tuning.num_levels)
        if (
            allowance := min(meter.remaining - worst, _WORK_IN_A_LAUNCH // objective.work.gradient)
        ) < 0:
            return None
        lengths = np.append(lengths, np.zeros(MOVES_IN_A_KERNEL))[:MOVES_IN_A_KERNEL]
        arguments = (
            (objective.target, self.tuning.mixing),
            Pace(
                pace.scales,
                np.asarray(pace.num_levels, np.int32),
                np.asarray(pace.learning_rate, float),
            ),
            (self.state, self.tuning.step_sizes),
            lengths,
            seed_for_kernel(self.rng),
            np.asarray(allowance, float),
        )
        began = time.monotonic()
        trace, count, spent = to_host(moves_in_one_launch(objective.plan, *arguments))
        meter.note_pace(int(spent), time.monotonic() - began)
        meter.charge(int(spent), float(spent) * objective.work.gradient)
        return Trace(*(field[:count].swapaxes(0, 1) for field in trace))

    def gather(self) -> bool:
        """Put any chain that has no density where another is; false if none has."""
        if (is_sound := np.isfinite(self.state.log_density)).any():
            self.replace(~is_sound)
        return bool(is_sound.any())

    def replace(self, is_lost: np.ndarray) -> None:
        """Put those chains where others are, with the others' tuning."""
        others = self.rng.choice(np.flatnonzero(~is_lost), self.count)
        donors = np.where(is_lost, others, np.arange(self.count))
        self.state = Particles(*(field[donors] for field in self.state))
        scales, step_sizes = self.tuning.scales[donors], self.tuning.step_sizes[donors]
        self.tuning = self.tuning._replace(scales=scales, step_sizes=step_sizes)

    def _integrator(self) -> Integrator:
        lanes = _LANES if self.objective.work.gradient < _WORK_IN_LANES else 1
        return Integrator(self.objective, self.tuning.mixing, lanes if is_cpu() else self.count)

    def _teams(self) -> list[slice]:
        """One for each thread that would repay its use, since XLA runs a loop on one core."""
        work = self.count * self.tuning.num_steps * self.objective.work.gradient
        most = num_threads() if is_cpu() and isinstance(self.objective, JointDensity) else 1
        size = -(-self.count // int(np.clip(work // _WORTH_A_THREAD, 1, most)))
        return [slice(first, first + size) for first in range(0, self.count, size)]
