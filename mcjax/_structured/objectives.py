"""The objectives of a declared model: its marginal or, if it has no effects, its joint density."""

import functools

import numpy as np
from jax.sharding import Mesh

from mcjax._core.density import Density, check_starts
from mcjax._core.derivatives import Plan, Work, plan_for
from mcjax._engine.arrays import Array
from mcjax._engine.meter import Meter
from mcjax._engine.runner import Runner
from mcjax._latent.batches import in_batches
from mcjax._latent.marginal import Marginal
from mcjax._latent.probing import NoMarginal, marginal_of
from mcjax._objectives.joint import JointDensity
from mcjax._structured.batches import DeclaredBatches, DeclaredHessian
from mcjax._structured.declaration import Declaration


def declared_marginal(
    target: Density,
    model: Declaration,
    starts: np.ndarray,
    meter: Meter,
    mesh: Mesh | None,
    ess: int,
) -> Marginal | NoMarginal:
    return marginal_of(DeclaredHessian(_checked(target, model, starts, meter, mesh)), starts, ess)


def _checked(
    target: Density, model: Declaration, starts: np.ndarray, meter: Meter, mesh: Mesh | None
) -> DeclaredBatches:
    with meter.unlimited():
        batches = DeclaredBatches(target, model, meter, mesh)
        check_starts(target, starts, batches.values(starts))
    return batches


class DeclaredJoint(JointDensity):
    """Its coefficients play the part of u. The few other parameters are differenced.

    Chains and tempering still compile the traced density, if it comes to them.
    """

    def __init__(
        self,
        target: Density,
        model: Declaration,
        starts: np.ndarray,
        meter: Meter,
        mesh: Mesh | None,
    ) -> None:
        self._batches = batches = _checked(target, model, starts, meter, mesh)
        self.target, self.space, self.meter, self.mesh = target, batches.space, meter, mesh
        self.starts = starts
        # It balances rounding against truncation, for coordinates that are all logs or log-odds.
        self._step, dim = 4 * batches.epsilon**0.25, self.space.dim - batches.size
        axes, pairs = np.eye(dim), np.triu_indices(dim, 1)
        corners = axes[pairs[0]] + axes[pairs[1]]
        self._stencil = self._step * np.vstack([axes, -axes, corners, -corners])
        hessian = batches.work * (batches.hessian_cost + 2 * len(self._stencil)) + self.space.dim**3
        self.work = Work(batches.work, 3 * batches.work, hessian)
        self._choose_effort(batches.footprint, hessian / batches.work * batches.footprint)

    @functools.cached_property
    def plan(self) -> Plan:  # type: ignore[override]
        return plan_for(self.target)

    @functools.cached_property
    def runner(self) -> Runner:  # type: ignore[override]
        return Runner(self.meter, self.plan.allows_threads(self.mesh))

    @property
    def is_widened(self) -> bool:
        return self._batches.is_widened

    @property
    def draws_on_device(self) -> bool:
        return self._batches.is_fused

    def approach(self, starts: np.ndarray) -> np.ndarray:
        return starts

    def values(self, points: Array) -> Array:
        self.meter.require(len(points))
        return self._batches.values(np.asarray(points))

    def trial_values(self, points: Array) -> Array:
        return self.values(points)

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        width = max(self._batches.width // (1 + len(self._stencil)), 1)
        parts = [
            self._derivatives_at(np.asarray(points[rows]))
            for rows in in_batches(len(points), width)
        ]
        values, gradients, hessians = map(np.concatenate, zip(*parts, strict=True))
        return values, gradients, hessians

    def _derivatives_at(self, points: np.ndarray) -> tuple[Array, Array, Array]:
        batches, (count, dim) = self._batches, points.shape
        latents, others = np.flatnonzero(batches.is_latent), np.flatnonzero(~batches.is_latent)
        theta, u = points.T[others], points.T[latents]
        here = batches.at(theta)("hessian", u)
        gradients, hessians = np.zeros((dim, count)), np.zeros((dim, dim, count))
        rows, columns = latents[batches.pattern.rows], latents[batches.pattern.columns]
        gradients[latents] = here.gradient
        hessians[rows, columns] = hessians[columns, rows] = -here.entries
        if size := len(others):
            moved = (theta[:, None] + self._stencil.T[:, :, None]).reshape(size, -1)
            values, slopes = self._in_batches(moved, np.tile(u, len(self._stencil)))
            rises = values.reshape(-1, count) - here.value
            slopes = slopes.reshape(len(u), -1, count)
            ahead, behind, corners = np.split(rises, [size, 2 * size])
            bends, (first, second) = ahead + behind, np.triu_indices(size, 1)
            across = (sum(np.split(corners, 2)) - bends[first] - bends[second]) / 2
            gradients[others] = (ahead - behind) / (2 * self._step)
            hessians[others, others] = bends / self._step**2
            first, second = others[first], others[second]
            hessians[first, second] = hessians[second, first] = across / self._step**2
            mixed = (slopes[:, :size] - slopes[:, size : 2 * size]) / (2 * self._step)
            hessians[np.ix_(latents, others)] = mixed
            hessians[np.ix_(others, latents)] = mixed.swapaxes(0, 1)
        return here.value, gradients.T, np.moveaxis(hessians, -1, 0)

    def _in_batches(self, theta: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        some = in_batches(u.shape[1], self._batches.width)
        parts = [self._batches.value_and_gradient(theta[:, own], u[:, own]) for own in some]
        values, gradients = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
        return values, gradients
