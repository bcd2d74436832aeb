"""The verdict on what is particular to the latent route. Its weights are judged like any others."""

from typing import NamedTuple

import jax
import numpy as np

from mcjax._core.arrays import epsilon
from mcjax._core.records import replace
from mcjax._core.space import Space
from mcjax._importance.adaptation import Round
from mcjax._latent.batches import Batches
from mcjax._optimize.laplace import describe_direction
from mcjax._results.budget import Budget
from mcjax._results.policy import (
    FEWEST_EFFECTIVE_DRAWS,
    MOST_LOST_MASS,
    rounding_check,
    saturation_checks,
)
from mcjax._results.rounding import hole_checks, measure_rounding
from mcjax._results.verdict import Check, literal, note, problem

_MOST_EXAMINED_ENTRIES = 2**22  # of the draws, for checks that copy them


def globals_space(space: Space, inner: tuple[int, ...]) -> Space:
    """The space of θ. A draw keeps its structure, with `None` for the inner leaves."""
    kept = [leaf for leaf in range(len(space.shapes)) if leaf not in inner]
    marks = [None if leaf in inner else 0 for leaf in range(len(space.shapes))]
    return replace(
        space,
        structure=jax.tree.structure(space.structure.unflatten(marks)),
        **{
            field: tuple(getattr(space, field)[leaf] for leaf in kept)
            for field in ("constraints", "shapes", "free_shapes")
        },
    )


def search_checks(
    batches: Batches, num_modes: int, level: np.ndarray | None, has_distant_mode: bool
) -> tuple[Check, ...]:
    """`level` is any direction in which the marginal of θ does not fall."""
    checks = (
        problem(
            np.bool_(has_distant_mode),
            "Given the globals, the latents have another mode that the draws do not reach, as "
            "when labels or signs can switch. Remove the symmetry, for example with an ordered "
            "constraint, or leave those leaves out of latent.",
        ),
        note(
            np.bool_(num_modes > 1),
            "Found {count} modes of the globals. If you suspect others, pass points near them "
            "as starts.",
            count=np.int32(num_modes),
        ),
    )
    if level is None:
        return checks
    direction = describe_direction(globals_space(batches.space, batches.layout.inner), level)
    text = (
        f"With the latents integrated out, the density levels off along {literal(direction)} as "
        "far as it could be followed, so it is improper or nearly so. Give that parameter a "
        "proper prior, such as a half-normal for a scale."
    )
    return (*checks, problem(np.True_, text))


class _Line(NamedTuple):
    """The density along one direction, about a standard deviation long, as a density of its own."""

    batches: Batches
    origin: np.ndarray
    direction: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.batches.values(self.origin + points * self.direction)


def precision_checks(
    rng: np.random.Generator, batches: Batches, z: np.ndarray, draws: Round
) -> tuple[float, tuple[Check, ...]]:
    """The rounding in the log-density at whole draws `z` (S, dim), in nats, and the checks."""
    weights, every = np.asarray(draws.weights), -(-z.size // _MOST_EXAMINED_ENTRIES)
    typical, other = z[np.searchsorted(np.cumsum(weights), [0.5, 0.25]).clip(max=len(z) - 1)]
    widths = np.abs(z[::every] - typical).T @ weights[::every] / weights[::every].sum()
    # Rounding a parameter moves it by this many standard deviations, and the density likewise.
    grain = (
        epsilon() / 4 * np.sqrt(np.mean(np.nan_to_num(typical / widths, posinf=0, neginf=0) ** 2))
    )
    line = _Line(batches, typical, (other - typical) / (2 * len(typical)) ** 0.5)
    rounding = max(measure_rounding(line, np.zeros(1), np.ones((1, 1))), float(grain))
    checks = (
        rounding_check(np.float64(rounding)),
        *saturation_checks(batches.space, z[::every], draws.log_weights[::every]),
    )
    has_failures = np.mean(~np.isfinite(draws.log_weights)) > MOST_LOST_MASS
    if (
        has_failures
        and draws.ess > FEWEST_EFFECTIVE_DRAWS
        and len(typical) * 2**12 < 16 * _MOST_EXAMINED_ENTRIES
    ):
        checks += hole_checks(rng, batches, z, weights)
    return rounding, checks


def shortfall(achieved: float, ess: int, variance: float, remedy: str, budget: Budget) -> Check:
    """Why a run ended with too few effective draws, or with too heavy a tail to keep."""
    if not budget.remaining:
        return budget.spent()
    return problem(
        np.True_,
        "The weights stayed uneven, with an effective sample size of {achieved:,.0f} for the "
        "{ess:,} asked for. Given the globals, their logarithm has an sd of {noise:.2g}, which "
        f"should be below 1. {remedy}",
        achieved=np.float64(achieved),
        ess=np.asarray(ess),
        noise=np.float64(variance**0.5),
    )
