"""A likelihood as a function of its linear predictors, with its derivatives in them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, namespace
from mcjax._engine.records import record, static
from mcjax._structured.declaration import Globals, Slopes
from mcjax.glm._model.density import linked
from mcjax.glm._model.likelihood import Eta, Likelihood, Values

# Of a difference, in widths of the likelihood. It errs by about 10⁻⁷ either way in float64, and is
# long enough to step over the seams of a tail that is found by quadrature.
_STEP = 2e-3


@record
class ByPredictors:
    """`structure` is that of the response's predictor and the others."""

    likelihood: Likelihood
    structure: Any = static()

    @property
    def responses(self) -> Array:
        return self.likelihood.prepared

    def terms(self, etas: Sequence[Array], given: Globals) -> Array:
        return self.likelihood.pointwise(*self._arguments(etas, given))

    def slopes(self, etas: Sequence[Array], given: Globals, wanted: Sequence[int]) -> Slopes:
        """By the family's own formulas if it has any, and otherwise as suits the engine."""
        eta, parameters = self._arguments(etas, given)
        terms = self.likelihood.pointwise(eta, parameters)
        if tuple(wanted) == (0,) and (known := self.likelihood.slopes(eta, parameters)):
            return Slopes(terms, [known[0]], [[known[1]]])

        def moved(changes: dict[int, Array]) -> Array:
            return self.terms(
                [x + changes[k] if k in changes else x for k, x in enumerate(etas)], given
            )

        if namespace(terms) is jnp:
            return _by_jax(moved, terms, wanted)
        width = self.likelihood.family._width(**parameters, **self.likelihood.known)
        return _by_differences(moved, terms, {k: _STEP * (1.0 if k else width) for k in wanted})

    def _arguments(self, etas: Sequence[Array], given: Globals) -> tuple[Eta, Values]:
        return linked(self.likelihood, given, *self.structure.unflatten(etas))


def _by_jax(moved: Callable[[dict], Array], terms: Array, wanted: Sequence[int]) -> Slopes:
    zeros = {k: jnp.zeros_like(terms) for k in wanted}
    first, along = jax.linearize(jax.grad(lambda changes: moved(changes).sum()), zeros)
    rows = (along(zeros | {k: -jnp.ones_like(terms)}) for k in wanted)
    weights = [[row[k] for k in wanted[: i + 1]] for i, row in enumerate(rows)]
    return Slopes(terms, [first[k] for k in wanted], weights)


def _by_differences(moved: Callable[[dict], Array], terms: Array, steps: dict[int, Any]) -> Slopes:
    def either_way(*some: int) -> tuple[Array, Array]:
        ahead, behind = (moved({k: sign * steps[k] for k in some}) for sign in (1, -1))
        return ahead - behind, 2 * terms - (ahead + behind)

    rises, bends = zip(*map(either_way, steps), strict=True)
    order, weights = list(steps), [list[Array]() for _ in steps]
    for j, i in itertools.combinations(range(len(order)), 2):
        across = either_way(order[i], order[j])[1] - bends[i] - bends[j]
        weights[i].append(across / (2 * steps[order[i]] * steps[order[j]]))
    for row, bend, step in zip(weights, bends, steps.values(), strict=True):
        row.append(bend / np.square(step))
    return Slopes(terms, [x / (2 * h) for x, h in zip(rises, steps.values(), strict=True)], weights)
