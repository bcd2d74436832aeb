"""A regression whose observations are whole groups of rows, for leaving one group out.

Left out, a group frees the effects that only its rows have, and no reweighting can follow those.
So they are integrated out of its likelihood, by importance sampling about their mode. One of the
candidates is the draw's own effects, which makes the reciprocal of the estimate unbiased, and that
is the weight which leaves the group out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._engine.arrays import Array, PyTree, logsumexp, repeat
from mcjax._results.observations import Observing
from mcjax.glm._model.density import Data, pointwise, with_counts
from mcjax.glm._model.regression import Regression

_MOST_FREED = 32  # effects of one group; more make the estimate too noisy to be worth its cost
_NEWTON_STEPS, _LONGEST_STEP = 3, 2.0  # from the draw's own effects, in sds of their prior
_NUM_NEAR, _NUM_WIDE = 24, 8  # candidates from the fit at the mode, and from the prior


class ByGroups(Observing):
    """`codes` (rows,) give each row's group, and `labels` name the groups."""

    _noun = "group"
    _labels: tuple[str, ...]

    def __init__(self, model: Regression, codes: np.ndarray, labels: tuple[str, ...]) -> None:
        self._args, self._codes, self._labels = model._args, codes, labels
        counts = model._counts()
        self._of_rows = np.ones(len(codes)) if counts is None else counts
        self._has_data = np.bincount(codes, self._of_rows) > 0
        owners = [term.owners(codes, self._of_rows) for term in model._data.rows.terms]
        self._needs_refit, sizes = np.zeros(len(labels), bool), np.zeros(len(labels), int)
        self._slots: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        for place, (term, own) in enumerate(zip(model._data.rows.terms, owners, strict=True)):
            if not term.is_independent:
                self._needs_refit[own[own >= 0]] = True
            elif (levels := np.flatnonzero(own >= 0)).size:
                width, columns = model.init[term.leaf("effects")].shape[1], []
                for group in own[levels]:
                    columns.append(sizes[group] + np.arange(width))
                    sizes[group] += width
                self._slots[place] = levels, own[levels, None], np.array(columns)
        self._needs_refit |= sizes > _MOST_FREED
        self._size = min(int(sizes.max()), _MOST_FREED)

    def _counts(self) -> np.ndarray:
        return 1.0 * self._has_data

    def _pointwise(self, draw: PyTree, data: Data) -> Array:
        terms = jnp.where(self._of_rows > 0, self._of_rows * pointwise(draw, data), 0.0)
        return jax.ops.segment_sum(terms, self._codes, len(self._labels))

    def _with_counts(self, draw: PyTree, counts: Array, data: Data) -> Array:
        return with_counts(draw, self._of_rows * jnp.asarray(counts)[self._codes], data)

    def _row_counts(self, counts: np.ndarray) -> np.ndarray:
        return self._of_rows * counts[self._codes]

    def _integrated_pointwise(self) -> Callable[..., Array]:
        def terms(draw: PyTree, data: Data) -> Array:
            found = self._integrated(draw, data) if self._size else self._pointwise(draw, data)
            return jnp.where(self._needs_refit, jnp.nan, found)

        return terms

    def _integrated(self, draw: PyTree, data: Data) -> Array:
        """Over z (groups, size): the freed effects, in which their prior is standard normal."""
        terms, own = data.rows.terms, jnp.zeros((len(self._labels), self._size))
        white = {place: jnp.asarray(terms[place].whitened(draw)) for place in self._slots}
        is_used = np.zeros(own.shape, bool)
        for place, (levels, groups, columns) in self._slots.items():
            own = own.at[groups, columns].set(white[place][levels], mode="drop")
            is_used[groups, np.minimum(columns, self._size - 1)] = True

        def log_integrand(z: jax.Array) -> Array:
            moved = dict(draw)
            for place, (levels, groups, columns) in self._slots.items():
                values = white[place].at[levels].set(z.at[groups, columns].get(mode="clip"))
                moved[terms[place].leaf("effects")] = terms[place].coloured(draw, values)
            return self._pointwise(moved, data) - (z**2).sum(axis=1) / 2

        key = jax.random.fold_in(jax.random.key(0), _bits(own.sum()))
        own = jnp.where(is_used, own, jax.random.normal(jax.random.fold_in(key, 1), own.shape))
        return _log_integrals(key, log_integrand, own)


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)


def _log_integrals(key: Any, log_integrand: Callable[[jax.Array], Array], own: Array) -> Array:
    """For each row of z, less the normal's constant. `own` is a draw from the integrand."""
    identity = jnp.eye(own.shape[1])

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, along = jax.linearize(jax.grad(lambda z: log_integrand(z).sum()), state[0])
        bends = jax.vmap(lambda axis: -along(jnp.broadcast_to(axis[None], own.shape)), 0, 1)(
            identity
        )
        factor = jnp.linalg.cholesky(bends)
        is_concave = jnp.isfinite(factor).all(axis=(1, 2), keepdims=True)
        factor = jnp.where(is_concave, factor, identity[None])
        step = jnp.nan_to_num(jax.scipy.linalg.cho_solve((factor, True), slopes[..., None])[..., 0])
        longest = jnp.maximum(abs(step).max(axis=1, keepdims=True), _LONGEST_STEP)
        return state[0] + step * _LONGEST_STEP / longest, factor

    first: tuple[Array, Array] = own, jnp.broadcast_to(identity[None], (*own.shape, own.shape[1]))
    mode, factor = repeat(_NEWTON_STEPS, newton, first)
    keys, count = jax.random.split(key), _NUM_NEAR + _NUM_WIDE
    noise = jax.random.normal(keys[0], (*own.shape, count))
    near = mode[..., None] + jax.scipy.linalg.solve_triangular(factor, noise, trans=1, lower=True)
    is_wide = jax.random.uniform(keys[1], (len(own), 1, count)) < _NUM_WIDE / count
    z = jnp.where(is_wide, noise, near).at[..., 0].set(own)

    log_volumes = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    white = jnp.einsum("gji,gjm->gim", factor, z - mode[..., None])
    log_proposal = jnp.logaddexp(
        np.log(_NUM_NEAR) + log_volumes - (white**2).sum(axis=1) / 2,
        np.log(_NUM_WIDE) - (z**2).sum(axis=1) / 2,
    )
    heights = jax.lax.map(log_integrand, jnp.moveaxis(z, -1, 0)).T
    return logsumexp(jnp.where(jnp.isnan(heights), -jnp.inf, heights) - log_proposal)
