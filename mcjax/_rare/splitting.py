"""Splitting, or subset simulation (Au and Beck, 2001): a way into the event without gradients.

The particles with the highest scores survive, and Markov chains that stay above their level
refill the population. It follows probability rather than density, so it also reaches events
that lie nowhere near their design points, as is common in many dimensions.
"""

import numpy as np

from mcjax._engine.arrays import Array
from mcjax._rare.event import Event, ScoredPoints, join

CHAIN_LENGTH = 8  # so an eighth of the particles survive each level
_PATIENCE = 4  # rounds spent on a plateau of the score
_ACCEPTANCE = 0.35
_FEW_INPUTS = 4


class Splitting:
    """A run that can be resumed. Once it has `arrived`, `particles` fill the event."""

    def __init__(self, event: Event, plain_draws: ScoredPoints) -> None:
        self.particles, self.log_probability = plain_draws, 0.0
        self.variance = 0.0  # of `log_probability`, generously
        self._event, self._level, self._stalls = event, -np.inf, 0
        self._chains = plain_draws.size // CHAIN_LENGTH
        self._steps = {"all": 0.6, "ordinary": 0.6, "walk": 0.6}

    @property
    def arrived(self) -> bool:
        return self._level == 0

    def advance(self, rng: np.random.Generator, allowance: int) -> None:
        """Climb until the event is reached, the score stalls or the allowance is spent."""
        cost = 2 * (CHAIN_LENGTH - 1) * self._chains
        for _ in range(allowance // cost):
            margins = self.particles.margin
            if self.arrived or self._stalls >= _PATIENCE or margins.max() == -np.inf:
                return
            # Where scores tie at the top, the level is the highest that leaves a survivor.
            lower = margins[margins < margins.max()].max(initial=self._level)
            level = min(np.sort(margins)[-self._chains - 1], lower, 0.0)
            if margins.max() > 0 and (margins[margins > level] > 0).all():
                level = 0.0
            self._stalls = self._stalls + 1 if level == self._level else 0
            self._level, survivors = float(level), self.particles.select(margins > level)
            self.log_probability += np.log(survivors.size / margins.size)
            # One or two survivors may be pure luck, whatever the true share.
            self.variance += 1 / 16 + 1 / survivors.size + 4 / survivors.size**2
            self._refill(rng, survivors)

    def _refill(self, rng: np.random.Generator, survivors: ScoredPoints) -> None:
        spread = survivors.u.std(axis=0) if survivors.size >= 8 else np.ones(self._event.dim)
        # Inputs that still look standard get a move of their own. If they are irrelevant its
        # step grows until it draws them afresh, where a shared step would let them drift.
        ordinary = (abs(survivors.u.mean(axis=0)) < 0.8) & (abs(np.log(spread)) < 0.5)
        states = [survivors.select(np.resize(rng.permutation(survivors.size), self._chains))]
        for _ in range(CHAIN_LENGTH - 1):
            here = self._rotate(rng, states[-1], "all", spread + 1e-9)
            if not self._event.frame.is_gaussian:
                here = self._walk(rng, here)
            elif ordinary.sum() > _FEW_INPUTS:
                here = self._rotate(rng, here, "ordinary", ordinary)
            else:
                here = self._rotate(rng, here, "all", spread + 1e-9)
            states.append(here)
        self.particles = join(*states)

    def _rotate(
        self, rng: np.random.Generator, here: ScoredPoints, move: str, spread: Array
    ) -> ScoredPoints:
        """A step that leaves a standard normal invariant, and so works in any dimension.

        See Papaioannou, Betz, Zwirglmaier and Straub (2015).
        """
        noise = np.minimum(self._steps[move] * spread, 1.0)
        u = np.sqrt(1 - noise**2) * here.u + noise * rng.standard_normal(here.u.shape)
        return self._judge(rng, here, u, (u**2 - here.u**2).sum(axis=1) / 2, move)

    def _walk(self, rng: np.random.Generator, here: ScoredPoints) -> ScoredPoints:
        """A step along the difference of two particles, which suits tails of any weight."""
        first, second = self.particles.u[rng.integers(self.particles.size, size=(2, here.size))]
        return self._judge(
            rng, here, here.u + self._steps["walk"] * (first - second), np.zeros(()), "walk"
        )

    def _judge(
        self,
        rng: np.random.Generator,
        here: ScoredPoints,
        u: Array,
        log_correction: Array,
        move: str,
    ) -> ScoredPoints:
        """Accept or reject each chain's step by Metropolis's rule, and tune the move."""
        there = self._event.at(u)
        log_ratio = there.log_density - here.log_density + log_correction
        accepted = (there.margin > self._level) & (log_ratio > -rng.exponential(size=here.size))
        self._steps[move] = min(
            self._steps[move] * float(np.exp(accepted.mean() - _ACCEPTANCE)), 3.0
        )
        return there.where(accepted, here)
