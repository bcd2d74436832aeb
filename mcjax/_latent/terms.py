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

from mcjax._core.arrays import Array, float_dtype
from mcjax._core.density import Density, log_density_at
from mcjax._core.programs import Equation
from mcjax._core.space import is_real
from mcjax._core.staging import abstract
from mcjax._latent.graph import Atom, Graph, is_among, size_of

_RESHAPES = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")
_FEWEST_SUMMED = 48  # a shorter sum makes a dense patch that costs less than a low rank does
_MOST_TOTALS = 8


class _Term(NamedTuple):
    """An array whose entries, times the factors and over the divisors, are added to the total."""

    factors: tuple[Atom, ...]
    divisors: tuple[Atom, ...]
    sign: int


class Split(NamedTuple):
    """The graph of a density over (draw, target), with its terms and totals marked."""

    graph: Graph
    addends: list[_Term]
    totals: list[Atom]
    latent: tuple[int, ...]

    @property
    def num_totals(self) -> int:
        return sum(map(size_of, self.totals))

    def value_and_terms(self, target: Density, z: Array) -> tuple[jax.Array, jax.Array]:
        """The log-density at z (dim,), and a vector of the terms that depend on the latents."""
        x, log_det = target.space.constrain(z)
        atoms = [atom for term in self.addends for atom in term.factors + term.divisors]
        (value, *values), _ = self.graph.evaluate([*self.graph.jaxpr.outvars, *atoms], (x, target))
        parts, remaining = _jacobian_terms(target, z, self.latent), iter(values)
        for term in self.addends:
            product = functools.reduce(jnp.multiply, (next(remaining) for _ in term.factors))
            product = functools.reduce(
                jnp.divide, (next(remaining) for _ in term.divisors), product
            )
            parts.append(term.sign * jnp.ravel(product).astype(z.dtype))
        return value + log_det, jnp.concatenate([jnp.zeros(0, z.dtype), *parts])

    def with_totals_held(
        self, target: Density, z: Array, held: Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """The log-density if the totals were `held` (num_totals,), and what they really are."""
        x, log_det = target.space.constrain(z)
        if held is None:
            (value, *totals), _ = self.graph.evaluate(
                [*self.graph.jaxpr.outvars, *self.totals], (x, target)
            )
        else:
            pieces = jnp.split(held, np.cumsum([size_of(total) for total in self.totals])[:-1])
            fixed = {t: p.reshape(t.aval.shape) for t, p in zip(self.totals, pieces, strict=True)}
            (value,), totals = self.graph.evaluate(self.graph.jaxpr.outvars, (x, target), fixed)
        return value + log_det, jnp.concatenate([total.ravel() for total in totals])


def split_of(target: Density, latent: tuple[int, ...]) -> Split:
    """`latent` numbers the leaves that are integrated out."""
    return _split(*abstract(target), latent, float_dtype())


@functools.lru_cache(maxsize=64)
def _split(structure: Any, leaves: tuple, latent: tuple[int, ...], precision: np.dtype) -> Split:
    target = structure.unflatten(leaves)
    graph = Graph.of(lambda x, t: log_density_at(t, x), target.space.example, target)
    varying = graph.downstream(graph.inputs[i] for i in latent)
    makers = {result: equation for equation in graph.jaxpr.eqns for result in equation.outvars}
    addends, summed = [], set()
    pending = [_Term((graph.jaxpr.outvars[0],), (), 1)]
    while pending:
        term = pending.pop()
        if not is_among(head := term.factors[0], varying):
            continue
        if head in makers and (parts := _unfold(term, makers[head], varying)) is not None:
            pending += parts
            summed.add(head)
        else:
            addends.append(term)
    totals = [
        result
        for result, equation in makers.items()
        if result in varying and result not in summed and _is_total(equation, result, varying)
    ]
    return Split(
        graph, addends, totals if sum(map(size_of, totals)) <= _MOST_TOTALS else [], latent
    )


def _unfold(term: _Term, equation: Equation, varying: set[Atom]) -> list[_Term] | None:
    """The term as a sum of simpler ones, if the operation that made its first factor allows."""
    name, operands, (head, *scalars) = equation.primitive.name, equation.invars, term.factors
    if any(size_of(scalar) != 1 for scalar in scalars):
        return None
    if name == "concatenate" and all(size_of(operand) == 1 for operand in operands):
        return [term._replace(factors=(operand, *scalars)) for operand in operands]
    if size_of(head) != 1:
        return None
    moving = [operand for operand in operands if is_among(operand, varying)]
    if name in ("add", "add_any", "sub", "neg", "reduce_sum", *_RESHAPES):
        signs = {"sub": (1, -1), "neg": (-1,)}.get(name, (1, 1))
        pairs = zip(operands, signs, strict=False)
        return [_Term((atom, *scalars), term.divisors, term.sign * sign) for atom, sign in pairs]
    is_inner_product = name == "dot_general" and all(atom.aval.ndim == 1 for atom in operands)
    if is_inner_product or (name == "mul" and len(moving) == 1):
        other = operands[1] if operands[0] is moving[0] else operands[0]
        return [term._replace(factors=(moving[0], other, *scalars))]
    if name == "div" and not is_among(operands[1], varying):
        return [_Term((operands[0], *scalars), (operands[1], *term.divisors), term.sign)]
    if name == "select_n":  # as in `where(is_valid, log_density, -inf)`
        cases = [operand for operand in operands[1:] if is_among(operand, varying)]
        return [term._replace(factors=(cases[0], *scalars))] if len(cases) == 1 else None
    return None


def _is_total(equation: Equation, result: Atom, varying: set[Atom]) -> bool:
    if (
        equation.primitive.name not in ("reduce_sum", "dot_general")
        or result.aval.dtype.kind != "f"
    ):
        return False
    summed = max(size_of(atom) for atom in equation.invars if is_among(atom, varying))
    return size_of(result) <= _MOST_TOTALS and summed >= _FEWEST_SUMMED * size_of(result)


def _jacobian_terms(target: Density, z: Array, latent: tuple[int, ...]) -> list[jax.Array]:
    space = target.space
    z = z if space.units is None else z * space.units
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in space.free_shapes)])
    return [
        jnp.ravel(
            space.constraints[i].constrain(z[ends[i] : ends[i + 1]].reshape(space.free_shapes[i]))[
                1
            ]
        )
        for i in latent
        if not is_real(space.constraints[i])
    ]
