"""What an average needs to remember about its terms, in memory that does not grow with them.

Terms arrive in blocks of one size. `merge` is associative and commutative, up to rounding,
so blocks may be tallied in any grouping, on any device.
"""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, float_dtype
from mcjax._engine.records import record


@record
class Tally:
    """The moments and extremes of n columns of terms.

    The extremes are kept for each position in the block. The very largest terms seldom share
    a position, so these hold the tail, with no sorting as the blocks go by.
    """

    count: Array  # a float, which is exact for whole blocks of a power of two
    mean: Array  # (n,)
    remainder: Array  # (n,), what rounding has dropped from `mean`
    spread: Array  # (n,), the root mean square deviation: a variance could underflow
    lowest: Array  # (block size, n)
    highest: Array  # (block size, n)
    num_undefined: Array  # draws with a NaN or infinite term

    @classmethod
    def empty(cls, block_size: int, num_columns: int) -> "Tally":
        zero, zeros = np.zeros((), float_dtype()), np.zeros(num_columns, float_dtype())
        unseen = np.full((block_size, num_columns), np.inf, float_dtype())
        return cls(zero, zeros, zeros, zeros, unseen, -unseen, zero)

    @classmethod
    def of(cls, terms: Array, used: Array) -> "Tally":
        """Of one block (block size, n), of which only the rows that are `used` count."""
        count, used = used.sum(dtype=terms.dtype), used[:, None]
        rough = jnp.where(used, terms, 0.0).sum(axis=0) / jnp.maximum(count, 1)
        terms = jax.lax.stop_gradient(terms)
        deviations = jnp.where(used, terms - jax.lax.stop_gradient(rough)[None], 0.0)
        remainder = deviations.sum(axis=0) / jnp.maximum(count, 1)
        deviations = jnp.where(used, deviations - remainder[None], 0.0)
        peak = jnp.abs(deviations).max(axis=0)
        squares = ((deviations / jnp.where(peak > 0, peak, 1.0)[None]) ** 2).sum(axis=0)
        return cls(
            count,
            rough,
            remainder,
            peak * jnp.sqrt(squares / jnp.maximum(count, 1)),
            jnp.where(used, terms, jnp.inf),
            jnp.where(used, terms, -jnp.inf),
            (used & ~jnp.isfinite(terms)).any(axis=1).sum(dtype=terms.dtype),
        )

    def merge(self, other: "Tally") -> "Tally":
        """The update of Chan, Golub and LeVeque (1983), with a compensated mean."""
        count = self.count + other.count
        mine, theirs = (part.count / jnp.maximum(count, 1) for part in (self, other))
        gap = other.mean - self.mean
        mean, lost = _two_sum(self.mean, theirs * gap)
        remainder = self.remainder + theirs * (other.remainder - self.remainder) + lost
        within = jnp.hypot(jnp.sqrt(mine) * self.spread, jnp.sqrt(theirs) * other.spread)
        between = jnp.sqrt(mine * theirs) * (gap + (other.remainder - self.remainder))
        return Tally(
            count,
            mean,
            jax.lax.stop_gradient(remainder),
            jax.lax.stop_gradient(jnp.hypot(within, between)),
            jnp.minimum(self.lowest, other.lowest),
            jnp.maximum(self.highest, other.highest),
            self.num_undefined + other.num_undefined,
        )


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and its rounding error (Knuth)."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)
