"""The proposal family that the drivers adapt: a mixture of multivariate t distributions."""

import jax
import numpy as np

from mcjax._core import randomness
from mcjax._core.constraints import Shape
from mcjax._core.randomness import Source
from mcjax._core.validation import as_key
from mcjax._distributions.multivariate import log_determinant, t_log_density
from mcjax._engine.arrays import Array, Key, Scalar, invert_lower, logsumexp, matmul, namespace
from mcjax._engine.records import record


@record
class TMixture:
    """K components over flat vectors, on either engine of `arrays`."""

    log_shares: Array  # (K,), normalised
    locs: Array  # (K, dim)
    factors: Array  # (K, dim, dim), lower triangular
    dfs: Array  # (K,)

    @classmethod
    def single(cls, loc: Array, factor: Array, df: Scalar) -> "TMixture":
        zero = namespace(loc).zeros_like(loc[:1])
        return cls(zero, loc[None], factor[None], zero + df)

    @property
    def size(self) -> int:
        return self.locs.shape[0]

    @property
    def dim(self) -> int:
        return self.locs.shape[1]

    @property
    def main_factor(self) -> Array:
        """That of the component with the largest share."""
        return self.factors[self.log_shares.argmax()]

    def draw(self, source: Source, count: int) -> Array:
        """Independent draws (count, dim)."""
        choice_source, normal_source, radius_source = randomness.split(source, 3)
        chosen = self.choose(randomness.uniform(choice_source, (count,)))
        dfs = namespace(chosen).asarray(self.dfs)[chosen]
        stretch = (dfs / randomness.chi_square(radius_source, dfs, (count,))) ** 0.5
        return self.place(
            chosen, randomness.normal(normal_source, (count, self.dim)) * stretch[:, None]
        )

    def choose(self, uniforms: Array) -> Array:
        """The component that each uniform falls in."""
        xp = namespace(uniforms)
        return (uniforms[None] >= xp.cumsum(xp.exp(self.log_shares))[:-1, None]).sum(axis=0)

    def place(self, chosen: Array, standard: Array) -> Array:
        """Move standard draws (n, dim) to their chosen components."""
        xp = namespace(standard)
        points = self.locs[:1] + matmul(standard, self.factors[0].T)
        for k in range(1, self.size):
            mine = chosen == k
            if xp is np:
                points[mine] = self.locs[k] + standard[mine] @ self.factors[k].T
            else:
                placed = self.locs[k][None] + matmul(standard, self.factors[k].T)
                points = xp.where(mine[:, None], placed, points)
        return points

    def whiten(self, z: Array) -> Array:
        """Points (n, dim) in the standard coordinates of each component, as (K, dim, n)."""
        return matmul(invert_lower(self.factors), z.T[None] - self.locs[:, :, None])

    def log_joint(self, squared_radii: Array) -> Array:
        """log(share · density) for each component and point, from squared radii (K, n)."""
        standard = t_log_density(squared_radii, self.dfs[:, None], self.dim)
        return standard + (self.log_shares - log_determinant(self.factors))[:, None]

    def sample(self, key: Key, sample_shape: Shape = ()) -> jax.Array:
        draws = self.draw(as_key(key), int(np.prod(sample_shape)))
        return jax.numpy.reshape(draws, (*sample_shape, self.dim))

    def log_prob(self, z: Array) -> Array:
        white = self.whiten(z.reshape(-1, self.dim))
        return logsumexp(self.log_joint((white * white).sum(axis=1)), axis=0).reshape(z.shape[:-1])
