"""The one search for maxima, from many starts, on either engine.

It goes in waves. The first spreads round the user's start, in the user's units. Later ones spread
round the peaks found, in standard deviations, and follow up what rays from them turn up. Each
caller chooses the `Effort`, and the `Ledger` that climbs each wave and keeps its ends: `Maxima`
has fixed shapes and can be traced, while `modes.py` has one that decides as it goes.
No finite search can promise to find a mode whose basin is small.
"""

from typing import Protocol, Self, TypeVar

import numpy as np

from mcjax._core import randomness
from mcjax._core.randomness import Source
from mcjax._engine.arrays import Array, matmul, namespace, while_loop
from mcjax._optimize.newton import Differentiable
from mcjax._optimize.peaks import Gaussians
from mcjax._optimize.rays import promising_starts
from mcjax._optimize.surface import Effort


class Ledger(Protocol):
    """What a search has found so far."""

    def after_wave(self, objective: Differentiable, starts: Array) -> Self:
        """With the ends of ascents from `starts` (n, dim)."""

    @property
    def peaks(self) -> Gaussians:
        """Those to look round, heaviest first."""

    @property
    def is_open(self) -> Array | bool:
        """Whether another wave is called for."""

    @property
    def wave_size(self) -> int:
        """How many starts it is to have."""


L = TypeVar("L", bound=Ledger)


def search(
    source: Source,
    objective: Differentiable,
    starts: Array,
    widest: Array,
    effort: Effort,
    ledger: L,
) -> L:
    """The ledger, after waves from `starts` (n, dim) and round them.

    `widest` (dim,) limits how far a start is scattered in each coordinate.
    """
    xp, (first_source, later_source) = namespace(starts), randomness.split(source)
    scales, noise = _spread(first_source, effort.scales, effort.num_scattered, starts.shape[1])
    starts = xp.concatenate([starts, starts[:1] + np.minimum(scales, widest[None]) * noise])
    if effort.most_waves == 1:
        return ledger.after_wave(objective, starts)

    def goes_on(number: int, ledger: L) -> Array | bool:
        return (number < effort.most_waves) & ledger.is_open

    def wave(state: tuple[int, L, Array]) -> tuple[int, L, Array]:
        number, ledger, starts = state[0] + 1, state[1].after_wave(objective, state[2]), state[2]
        if xp is not np or goes_on(number, ledger):  # traced, it is one body for every wave
            own_source = randomness.fold_in(later_source, number)
            starts = _later_starts(own_source, objective, ledger, widest, effort)
        return number, ledger, starts

    return while_loop(lambda state: goes_on(*state[:2]), wave, (0, ledger, starts))[1]


def _later_starts(
    source: Source, objective: Differentiable, ledger: Ledger, widest: Array, effort: Effort
) -> Array:
    """Starts round the peaks. Up to half give their places to promising points on rays."""
    ray_source, scatter_source = randomness.split(source)
    peaks, count = ledger.peaks, ledger.wave_size
    xp, most = namespace(peaks), min(count // 2, effort.num_rays)
    leads, is_promising = promising_starts(ray_source, objective, peaks, effort, most)
    scattered = _round_peaks(scatter_source, peaks, count, widest, effort)[::-1]
    chosen = xp.where(is_promising[:, None], leads, scattered[:most])
    return xp.concatenate([chosen, scattered[most:]]).astype(scattered.dtype)


def _spread(source: Source, scales: tuple, count: int, dim: int) -> tuple[np.ndarray, Array]:
    """Scales (count, 1) and noise (count, dim), in opposite pairs so that both sides are tried."""
    pairs = -(-count // 2)
    noise = randomness.normal(source, (pairs, dim))
    xp = namespace(noise)
    # With few dimensions a short draw would waste its scale.
    noise = noise * xp.maximum(1.0, 0.7 / xp.linalg.norm(noise, axis=1, keepdims=True))
    both_sides = xp.stack([noise, -noise], axis=1).reshape(-1, dim)
    return np.resize(scales, pairs).repeat(2)[:count, None], both_sides[:count]


def _round_peaks(
    source: Source, peaks: Gaussians, count: int, widest: Array, effort: Effort
) -> Array:
    """(count, dim): the mirror image of the heaviest peak, and points scattered round them all."""
    xp, centres = namespace(peaks), peaks.positions
    noise_source, owner_source, donor_source = randomness.split(source, 3)
    scales, noise = _spread(noise_source, effort.later_scales, count - 1, centres.shape[1])
    owners = randomness.integers(owner_source, (count,), len(centres))[np.arange(count - 1) // 2]
    steps = matmul(peaks.factors[owners], noise[:, :, None])[:, :, 0]
    starts = centres[owners] + xp.clip(scales * steps, -2 * widest[None], 2 * widest[None])
    if len(centres) > 1:
        # Modes that come from symmetries share coordinates, so recombine those of known ones.
        donors = randomness.integers(donor_source, starts.shape, len(centres))
        recombined = xp.take_along_axis(centres, donors, axis=0) + steps
        starts = xp.where(np.arange(count - 1)[:, None] % 3 == 0, recombined, starts)
    mirrored = xp.where(np.isinf(widest), -centres[0], centres[0])
    return xp.concatenate([mirrored[None], starts])
