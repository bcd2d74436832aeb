"""The proposal family: mixtures of t distributions that differ from the frame in few ways.

A `TMixture` has dim² numbers in each component, which hundreds of inputs or of regions would
make both noisy and slow. These have a scale for each input, and a few special axes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcjax._distributions.multivariate import t_log_density
from mcjax._engine.arrays import Array, logsumexp

NEARLY_NORMAL = 1e6  # degrees of freedom


class StretchedT(NamedTuple):
    """loc + scales · (a standard t draw, stretched along each of `axes`)."""

    loc: Array  # (dim,)
    scales: Array  # (dim,)
    axes: Array  # (dim, rank), orthonormal
    stretches: Array  # (rank,)
    df: float

    @classmethod
    def sphere(cls, loc: Array, scale: float, df: float) -> "StretchedT":
        return cls(loc, np.full(loc.size, scale), np.empty((loc.size, 0)), np.empty(0), df)

    def widened(self) -> "StretchedT":
        """At least as wide as the frame, with heavier tails: it bounds this one's weights."""
        return self._replace(
            scales=np.maximum(self.scales, 1),
            stretches=np.maximum(self.stretches, 1),
            df=min(self.df / 2, heavy_df(self.loc.size)),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        white = rng.standard_normal((count, self.loc.size))
        white *= np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        white += (white @ self.axes * (self.stretches - 1)) @ self.axes.T
        return self.loc + self.scales * white

    def squared_radii(self, u: Array) -> Array:
        scaled = (u - self.loc) / self.scales
        along = (scaled @ self.axes) ** 2 @ (self.stretches**-2 - 1)
        return np.maximum(np.einsum("nd,nd->n", scaled, scaled) + along, 0)

    def log_prob(self, u: Array) -> Array:
        log_volume = np.log(self.scales).sum() + np.log(self.stretches).sum()
        return (
            t_log_density(self.squared_radii(u), np.asarray(self.df, float), u.shape[1])
            - log_volume
        )


def heavy_df(dim: int) -> float:
    """Tails as heavy as they can be while most draws keep the radius of a normal's."""
    return max(4.0, dim / 2)


class EventProposal(NamedTuple):
    components: list[StretchedT]
    shares: Array

    @classmethod
    def of(cls, components: list[StretchedT], sizes: Array | Sequence[int]) -> "EventProposal":
        return cls(components, np.asarray(sizes) / np.sum(sizes))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws, grouped by component."""
        counts = zip(self.components, rng.multinomial(count, self.shares), strict=True)
        return np.concatenate([component.draw(rng, n) for component, n in counts if n])

    def log_joint(self, u: Array) -> Array:
        """log(share · density), as (components, points)."""
        rows = max(64, 2**15 // u.shape[1])  # a block stays in the cache for every component
        blocks = np.split(u, range(rows, len(u), rows))
        densities = [np.stack([c.log_prob(block) for c in self.components]) for block in blocks]
        return np.concatenate(densities, axis=1) + np.log(self.shares)[:, None]

    def log_prob(self, u: Array) -> Array:
        return logsumexp(self.log_joint(u), axis=0)


def blend(*parts: tuple[float, EventProposal]) -> EventProposal:
    """A mixture of mixtures. An empty one gives up its share."""
    components = [component for _, part in parts for component in part.components]
    return EventProposal.of(
        components, np.concatenate([share * part.shares for share, part in parts])
    )
