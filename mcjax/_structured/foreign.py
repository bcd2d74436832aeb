"""Priors that are a user's JAX code. They read few coordinates, so they make a small kernel."""

import functools

import jax
import numpy as np

from mcjax._core.space import Space
from mcjax._engine.arrays import Array, float_dtype
from mcjax._engine.runner import Runner
from mcjax._engine.sparse import add_at, take
from mcjax._engine.staging import Staged, compiled, stage
from mcjax._structured.declaration import Foreign
from mcjax._structured.passes import Sums
from mcjax._structured.pattern import Pattern


class ForeignPrior:
    """With its derivatives in the latents that it reads, which are at `places` in u."""

    def __init__(self, prior: Foreign, space: Space, is_latent: np.ndarray, runner: Runner) -> None:
        is_kept = [name in prior.leaves for name in space.leaf_names]
        own, is_read = space.of_leaves(is_kept), space.coordinates_of(is_kept)
        self.places, self._globals = (np.flatnonzero(is_read[x]) for x in (is_latent, ~is_latent))
        order, self._runner = np.argsort(np.argsort(is_latent[is_read], kind="stable")), runner

        def log_prob(u: Array, theta: Array) -> Array:
            return prior.log_prob(own.constrain(jax.numpy.concatenate([theta, u])[order])[0])

        shapes = (np.zeros(len(places), float_dtype()) for places in (self.places, self._globals))
        self._function = stage(log_prob, *shapes)
        self._lower = np.tril_indices(len(self.places))
        self.pairs = self.places[self._lower[0]], self.places[self._lower[1]]

    def added_to(self, sums: Sums, pattern: Pattern, width: int, theta: Array, u: Array) -> Sums:
        """In whichever fields `sums` has. Its terms are left out: no block of u has any alone."""
        point = (
            x.astype(float_dtype()) for x in (take(u, self.places), take(theta, self._globals))
        )
        kernel = functools.partial(_derivatives, self._function)
        value, gradient, hessian = self._runner.columns(kernel, width, *point, cost=0)
        sums = sums._replace(value=sums.value + value)
        if len(sums.gradient):
            sums = sums._replace(gradient=add_at(sums.gradient, self.places, gradient))
        if len(sums.entries):
            slots = pattern.locate(*self.pairs)
            sums = sums._replace(entries=add_at(sums.entries, slots, -hessian[self._lower]))
        return sums


@compiled(quickly=True)
def _derivatives(log_prob: Staged, u: Array, theta: Array) -> tuple[Array, Array, Array]:
    def at_one(u: Array, theta: Array) -> tuple[Array, Array, Array]:
        if not len(u):
            return log_prob(u, theta), u, u[:, None] * u[None]

        def slopes(u: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(log_prob)(u, theta)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slopes, has_aux=True)(u)
        return value, gradient, hessian

    return jax.vmap(at_one, in_axes=-1, out_axes=-1)(u, theta)
