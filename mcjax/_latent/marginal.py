"""The marginal density of the globals, as an `Objective`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from mcjax._core.derivatives import Work
from mcjax._core.space import is_real
from mcjax._engine.arrays import Array, PyTree, epsilon
from mcjax._latent.analysis.partition import leaves_with, numbers_within_roles
from mcjax._latent.batches import Batches
from mcjax._latent.corrections.choice import Trial
from mcjax._latent.corrections.contract import Shifted
from mcjax._latent.corrections.joint_draw import Exact, OneDraw
from mcjax._latent.corrections.tails import HeavyTails
from mcjax._latent.estimator import Estimator
from mcjax._latent.fits.conditional import rough_tolerance
from mcjax._latent.fits.fitter import Fitter
from mcjax._latent.surface import LaplaceMarginal
from mcjax._latent.suspects import suspected_optima
from mcjax._latent.tuning import Pilot, strengthened, tune
from mcjax._objectives.draws import Round
from mcjax._objectives.objective import Objective
from mcjax._optimize.modes import MOST_WAVES
from mcjax._optimize.peaks import Peak
from mcjax._optimize.surface import Costs, Effort
from mcjax._optimize.valleys import RIPPLE
from mcjax._results.rounding import measure_rounding
from mcjax._results.verdict import INTEGRATED_OUT, Check, literal, note, problem

_OWN_STARTS, _MOST_SCATTERED = 3, 3  # in the first wave: `init` with the suspects, and others
_RAY_WORK = 2**17  # rays × entries in each fit; a few hundredths of a second
_FEWEST_RAYS, _MOST_RAYS = 4, 16
# Near, since a fit that starts further from its mode takes dozens of steps.
_SCATTERING = Effort(
    scales=(1.0, 2.0, 0.5, 3.0),
    most_waves=MOST_WAVES,
    later_scales=(6.0, 12.0, 4.0, 24.0),
    radii=tuple(np.geomspace(4, 64, 8)),
    many_hills=4,
)
_STEP_OVER_STENCIL = 8  # the time of a Hessian at a far point, over what its stencil suggests
_HOPELESS_NOISE = 4.0  # a variance; it would leave 2% of the draws, with a heavy tail
_WILD = 300.0  # nats below the bulk, where the latents are so strained that fits take many steps
_NUM_TYPICAL = 32  # whole draws, from which to take the widths of the latents


class Marginal(Objective):
    """Laplace's approximation gives its values. Once `tuned`, a correction gives its estimates."""

    title = " with the latents integrated out"
    advice = "Reparametrise the model, name other leaves as latent, or use NUTS."
    tolerance, blur = 0.005, RIPPLE  # its derivatives are differences, and its fits inexact

    def __init__(
        self,
        surface: LaplaceMarginal,
        starts: np.ndarray,
        estimator: Estimator | None = None,
        pilot: Pilot | None = None,
    ) -> None:
        self._surface, self.estimator, self._pilot = surface, estimator, pilot
        self.whole = self._batches = batches = surface.structure.batches
        self.target, self.meter, self.space = batches.target, batches.meter, surface.space
        self.starts, self.batch_size = starts, batches.grain
        self._is_scale = batches.partition.is_scale[~batches.is_latent]
        self.leading = leaves_with(batches.space, ~batches.partition.is_effect)
        self.value_cost, self.gradient_cost = surface.fit_cost, surface.gradient_cost
        self.draw_cost = surface.fit_cost if estimator is None else estimator.trial.cost
        work = surface.fit_cost * batches.footprint
        self.costs = Costs(work, _STEP_OVER_STENCIL * surface.hessian_cost * batches.footprint)
        costs = self.value_cost, self.gradient_cost, surface.hessian_cost
        self.work = Work(*(cost * batches.work for cost in costs))
        # Starts that share one batch cost no more than one.
        num_scattered = np.clip(
            batches.grain // surface.stencil_size - _OWN_STARTS, 0, _MOST_SCATTERED
        )
        num_rays = np.clip(_RAY_WORK // work, _FEWEST_RAYS, min(4 * self.space.dim, _MOST_RAYS))
        self.effort = _SCATTERING._replace(num_scattered=int(num_scattered), num_rays=int(num_rays))
        if estimator is not None and pilot is not None:
            self.noise, self.bias = estimator.trial.variance, pilot.bias
            if not pilot.covers_all_modes:
                self.flaw = "given the globals, the latents have several modes"
                self.has_hidden_modes = True
            elif self.noise > _HOPELESS_NOISE:
                self.flaw = "given the globals, the latents are too far from Gaussian"

    @property
    def may_be_logarithms(self) -> np.ndarray:
        return self.space.is_transformed | self._is_scale

    @property
    def may_be_open(self) -> np.ndarray:
        return self.may_be_logarithms & ~self._batches.is_proper[~self._batches.is_latent]

    @property
    def is_widened(self) -> bool:
        return self._batches.is_widened

    def values(self, points: Array) -> Array:
        return self._surface.values(points)

    def precise_values(self, points: np.ndarray) -> Array:
        return self._surface.precise_values(points)

    def gradients(self, points: np.ndarray) -> tuple[Array, Array]:
        return self._surface.gradients(points)

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        return self._surface.derivatives(points)

    def suspects(self, point: np.ndarray, is_peak: bool) -> np.ndarray:
        return suspected_optima(self._surface.space, self._is_scale, point, is_peak)

    def estimate(self, rng: np.random.Generator, points: np.ndarray) -> Round:
        return (self.estimator or self._plain_estimator(points[0]))(rng, points)

    def tuned(
        self, rng: np.random.Generator, peaks: Sequence[Peak]
    ) -> tuple[Objective, Sequence[Peak]]:
        if not peaks:
            untuned = Marginal(self._surface, self.starts)
            untuned.flaw = "the search found no peak of the marginal"
            return untuned, peaks
        self.meter.stage("Choosing a correction")
        estimator, pilot, components = tune(rng, self._surface, peaks)
        surface = self._surface
        if pilot.structure is not surface.structure:
            surface = LaplaceMarginal(pilot.structure, estimator.fitter.expansions)
        return Marginal(surface, self.starts, estimator, pilot), components

    def allowing_for_tails(self, draws: Round) -> Objective | None:
        wider = self.estimator and self.estimator.allowing_for_tails(draws)
        return Marginal(self._surface, self.starts, wider, self._pilot) if wider else None

    def strengthened(self, rng: np.random.Generator, draws: Round) -> Objective:
        if self.estimator is None or self._pilot is None:
            return self
        stronger = strengthened(rng, self.estimator, self._pilot, draws)
        return Marginal(self._surface, self.starts, stronger, self._pilot)

    def own_coordinates(self, points: np.ndarray) -> np.ndarray:
        return points[:, ~self._batches.is_latent]

    def moved_to(self, point: np.ndarray) -> Objective | None:
        theta, u = point[~self._batches.is_latent], point[self._batches.is_latent]
        surface = LaplaceMarginal.starting_at(self._surface.structure, theta, u)
        if self.values(self.starts[:1])[0] > surface.values(theta[None])[0] - _WILD:
            return None
        return Marginal(surface, np.vstack([theta, self.starts[1:]]))

    def completed(self, draws: Round) -> Array:
        return self._batches.joined(draws.z, draws.latents)

    def natural(self, draws: Round) -> PyTree:
        """The effects may be most of the memory in use, so they are copied once and not widened."""
        batches, space, leaves = self._batches, self._batches.space, []
        numbers = numbers_within_roles(batches.is_latent)
        for i, constraint in enumerate(space.constraints):
            own = space.coordinates_of(is_kept := np.arange(len(space.shapes)) == i)
            is_latent, places = batches.is_latent[own], numbers[own]
            span = slice(*(places[is_latent][[0, -1]] + [0, 1])) if is_latent.any() else slice(0)
            z = np.concatenate([part[:, span] for part in draws.latents])
            if not (is_latent.all() and is_real(constraint)):
                z, latents = np.empty((len(z), len(places))), z
                z[:, is_latent], z[:, ~is_latent] = latents, draws.z[:, places[~is_latent]]
            leaves += jax.tree.leaves(space.of_leaves(is_kept.tolist()).constrain(z)[0])
        return space.structure.unflatten(leaves)

    def rounding(self, draws: Round, factor: Array) -> float:
        levels = (np.arange(_NUM_TYPICAL) + 0.5) / _NUM_TYPICAL
        rows = np.searchsorted(np.cumsum(draws.weights), levels).clip(max=len(draws.z) - 1)
        typical, *others = self.completed(draws.at(np.roll(rows, _NUM_TYPICAL // 2)))
        widths = np.abs(others - typical).mean(axis=0)
        # Rounding a parameter moves it by this many standard deviations, and the density likewise.
        steps = np.nan_to_num(typical / widths, posinf=0, neginf=0)
        grain = epsilon() / 4 * np.sqrt(np.mean(steps**2))
        direction = (others[_NUM_TYPICAL // 4] - typical) / (2 * len(typical)) ** 0.5
        line = _Line(self._batches, typical, direction)
        return max(
            measure_rounding(line, np.zeros(1), np.ones((1, 1)), self.is_widened), float(grain)
        )

    def remarks(self, rng: np.random.Generator, draws: Round) -> tuple[Check, ...]:
        batches, estimator = self._batches, self.estimator or self._plain_estimator(self.starts[0])
        names = literal(", ".join(leaves_with(batches.space, batches.is_latent)))
        how = (
            "They are Gaussian given the other parameters, so that step is exact."
            if isinstance(estimator.trial.correction, Exact)
            else "A Gaussian fit stood in for them, and the weights correct its error."
        )
        return (
            note(np.True_, f"{INTEGRATED_OUT} {names} ({batches.size:,} latent values). {how}"),
            problem(
                np.bool_(self._pilot is not None and not self._pilot.covers_all_modes),
                "The latent parameters have another mode that the draws do not reach, as when "
                "labels or signs can switch. Remove the symmetry, for example with an ordered "
                "constraint, or leave those parameters out of Target(latent=...).",
            ),
        )

    def _plain_estimator(self, theta: np.ndarray) -> Estimator:
        """For a few draws near `theta`, where there was no call or no budget for tuning."""
        structure, expansion = self._surface.structure, self._surface.expansion_near(theta)
        trial = Trial(OneDraw(Shifted.nowhere(structure)), np.nan, self.draw_cost)
        fitter = Fitter(structure, (expansion,), rough_tolerance(structure))
        return Estimator(fitter, trial, HeavyTails(structure))


class _Line(NamedTuple):
    """The density along one direction, about a standard deviation long, as a density of its own."""

    batches: Batches
    origin: np.ndarray
    direction: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.batches.values(self.origin + points * self.direction)
