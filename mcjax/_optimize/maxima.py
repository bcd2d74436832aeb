"""The ends of a search of fixed size, which can be traced."""

import jax
import numpy as np

from mcjax._engine.arrays import Array, invert_lower, matmul, namespace, triangular_factor
from mcjax._engine.records import record, replace, static
from mcjax._optimize.newton import Ascent, Differentiable, maximize
from mcjax._optimize.peaks import SAME_PEAK, Gaussians, laplace_log_evidence, principal_axes


@record
class Maxima:
    """A `Ledger` that climbs every start to its end, and keeps them all.

    Attributes:
        ends: Those of the latest wave come last. Places not yet filled have the value −inf.
    """

    ends: Ascent
    wave_size: int = static()
    max_steps: int = static()
    tolerance: float | None = static()

    @classmethod
    def empty(
        cls,
        like: Array,
        wave_size: int,
        num_waves: int = 1,
        *,
        max_steps: int,
        tolerance: float | None = None,
    ) -> "Maxima":
        """With room for whole waves of points `like` (dim,)."""
        places = namespace(like).zeros_like(like, shape=(wave_size * num_waves, like.size))
        return cls(Ascent.at(places), wave_size, max_steps, tolerance)

    def after_wave(self, objective: Differentiable, starts: Array) -> "Maxima":
        ends = maximize(objective, starts, max_steps=self.max_steps, tolerance=self.tolerance)
        return replace(self, ends=Ascent.join([self.ends.select(slice(len(starts), None)), ends]))

    @property
    def is_open(self) -> bool:
        return True

    @property
    def peaks(self) -> Gaussians:
        return self.heaviest(1)[0]

    def heaviest(self, count: int) -> tuple[Gaussians, Array]:
        """Distinct smooth maxima, and their log-masses (count,): −inf where there are fewer."""
        xp, ends = namespace(self.ends), self.ends
        factors = triangular_factor(principal_axes(ends))
        repeats = xp.triu(self._are_close(factors) & ends.at_smooth_peak[:, None], 1).any(axis=0)
        log_masses = laplace_log_evidence(ends.value, factors)
        log_masses = xp.where(ends.at_smooth_peak & ~repeats, log_masses, -np.inf)
        order = np.argsort(-log_masses)[:count] if xp is np else jax.lax.top_k(log_masses, count)[1]
        return Gaussians(ends.position[order], ends.value[order], factors[order]), log_masses[order]

    def _are_close(self, factors: Array) -> Array:
        """(n, n): whether each end is on the peak that each other is on."""
        positions = self.ends.position
        gaps = matmul(invert_lower(factors), positions.T[None] - positions[:, :, None])
        return (gaps**2).sum(axis=1) < SAME_PEAK
