"""A log-density split into the terms that it adds up, and the totals that it feeds back in.

Terms tell how well each block of latents fits on its own. A *total* is a sum over many latents
that is then used non-linearly, as by a soft sum-to-zero or a subtracted mean. It makes the Hessian
dense, but with the totals held fixed the rest is sparse, and they add only a low rank.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._core.density import Density, log_density_at
from mcjax._core.space import is_real
from mcjax._engine.arrays import Array, float_dtype
from mcjax._engine.jaxprs.graph import Atom, Graph, shape_of, size_of
from mcjax._engine.jaxprs.sums import Term, find_sums
from mcjax._engine.staging import abstract


class Split(NamedTuple):
    """The graph of a density over (draw, target), with its terms and totals marked."""

    graph: Graph
    addends: list[Term]
    totals: list[Atom]
    latent: tuple[int, ...]

    @property
    def num_totals(self) -> int:
        return sum(map(size_of, self.totals))

    def terms(self, target: Density, z: Array) -> list[jax.Array]:
        """Those that depend on the latents, as vectors. Joining them would double XLA's time."""
        x = target.space.constrain(z)[0]
        atoms = [atom for term in self.addends for atom in term.factors + term.divisors]
        values, _ = self.graph.evaluate(atoms, (x, target))
        parts, remaining = _jacobian_terms(target, z, self.latent), iter(values)
        for term in self.addends:
            product = functools.reduce(jnp.multiply, (next(remaining) for _ in term.factors))
            product = functools.reduce(
                jnp.divide, (next(remaining) for _ in term.divisors), product
            )
            parts.append(term.sign * jnp.ravel(product).astype(z.dtype))
        return parts or [jnp.zeros(0, z.dtype)]

    def with_totals_held(
        self, target: Density, z: Array, held: Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """The log-density if the totals were `held` (num_totals,), and what they really are."""
        x, log_det = target.space.constrain(z)
        if held is None:
            (value, *totals), _ = self.graph.evaluate(
                [self.graph.output, *self.totals], (x, target)
            )
        else:
            pieces = jnp.split(held, np.cumsum([size_of(total) for total in self.totals])[:-1])
            fixed = {t: p.reshape(shape_of(t)) for t, p in zip(self.totals, pieces, strict=True)}
            (value,), totals = self.graph.evaluate([self.graph.output], (x, target), fixed)
        return value + log_det, jnp.concatenate([total.ravel() for total in totals])


def split_of(target: Density, latent: tuple[int, ...]) -> Split:
    """`latent` numbers the leaves that have any latent coordinate."""
    return _split(*abstract(target), latent, float_dtype())


@functools.lru_cache(maxsize=64)
def _split(structure: Any, leaves: tuple, latent: tuple[int, ...], precision: np.dtype) -> Split:
    target = structure.unflatten(leaves)
    graph = Graph.of(lambda x, t: log_density_at(t, x), target.space.example, target)
    return Split(graph, *find_sums(graph, latent), latent)


def _jacobian_terms(target: Density, z: Array, latent: tuple[int, ...]) -> list[jax.Array]:
    space = target.space
    z = z if space.units is None else z * space.units
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in space.free_shapes)])
    bounded = [i for i in latent if not is_real(space.constraints[i])]
    leaves = {i: z[ends[i] : ends[i + 1]].reshape(space.free_shapes[i]) for i in bounded}
    return [jnp.ravel(space.constraints[i].constrain(leaf)[1]) for i, leaf in leaves.items()]
