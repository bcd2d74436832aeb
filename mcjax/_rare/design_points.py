"""Design points: the most probable point of each region of the event.

Both searches move a batch of starts at once, and return the best point inside the event
that each has visited. Neither needs to be exact, since cross-entropy refines the result.
"""

import math

import numpy as np

from mcjax._engine.arrays import Array
from mcjax._rare.event import Event, ScoredPoints

_GRADIENT_STEPS, _BLIND_STEPS = 30, 160
_SETTLED = 0.03  # a step this short, in standard deviations, ends a search
_SAME_REGION = 1.5  # nats: how far short of a design point's tangent plane it still serves


def search(rng: np.random.Generator, event: Event, starts: Array, allowance: int) -> ScoredPoints:
    """Design points from starts (batch_size, dim), with repeats, for at most `allowance`."""
    limit = event.num_evaluations + allowance
    best, solved = _follow_gradients(event, starts, limit)
    inside = best.margin > 0
    unsolved = inside & ~solved
    if unsolved.sum() > inside.sum() / 4:
        # The whole batch is paid for, so starts with no work of their own repeat another's.
        repeated = np.where(
            inside, np.arange(best.size), np.resize(np.flatnonzero(unsolved), best.size)
        )
        best = _retreat(rng, event, best.select(repeated), limit)
    return best.hits


def _follow_gradients(event: Event, starts: Array, limit: int) -> tuple[ScoredPoints, Array]:
    """Climb the density under the linearised constraint, within a trust region.

    For a standard normal a full step is that of Hasofer, Lind, Rackwitz and Fiessler.
    Returns the best points, and which of them satisfy the optimality conditions.
    """
    here, uphill, outward = event.with_gradients(starts)
    best, pace, radius = here, np.ones(here.size), 1 + _length(starts) / 2
    for _ in range(_GRADIENT_STEPS):
        steepness = _length(outward)
        guided = (steepness > 0) & np.isfinite(steepness) & np.isfinite(here.margin)
        normal = np.where(guided[:, None], outward / steepness[:, None], 0.0)
        pull = _length(uphill)
        aim = 0.01 / (1 + pull)  # just inside, so that the search ends in the event
        shortfall = np.where(guided, aim - here.margin / steepness, 0.0)

        along = (uphill * normal).sum(axis=1)
        sideways = pace[:, None] * (uphill - along[:, None] * normal) * guided[:, None]
        sideways *= np.minimum(1, radius / (_length(sideways) + 1e-300))[:, None]
        step = (
            sideways + np.maximum(shortfall, pace * along).clip(-radius, radius)[:, None] * normal
        )
        settled = (_length(step) < _SETTLED) & ((here.margin > 0) | (radius < 1e-6) | ~guided)
        if settled.mean() > 0.95 or event.num_evaluations + 2 * here.size > limit:
            break

        there, next_uphill, next_outward = event.with_gradients(here.u + step)
        improved = (there.margin > 0) & (
            (best.margin <= 0) | (there.log_density > best.log_density)
        )
        best = there.where(improved, best)
        price = 1 + 2 * np.maximum(pull, _length(next_uphill))  # exceeds the Lagrange multiplier
        repaid = np.maximum(shortfall, 0) - np.maximum(aim - there.margin / steepness, 0)
        accepted = guided & (there.log_density - here.log_density + price * repaid > 0)
        # The curvature met along the step sets the next pace, as in Barzilai and Borwein.
        curvature = ((uphill - next_uphill) * step).sum(axis=1) / _length(step) ** 2
        natural = np.where(curvature > 0, 1 / curvature, np.inf)
        pace = np.where(accepted, np.minimum(2 * pace, natural), pace / 3)
        radius = np.where(accepted, np.maximum(radius, 2 * _length(step)), _length(step) / 3)
        here = there.where(accepted, here)
        uphill = np.where(accepted[:, None], next_uphill, uphill)
        outward = np.where(accepted[:, None], next_outward, outward)
    residual = _length(uphill - along[:, None] * normal)
    return best, guided & (residual < 0.5 + 0.1 * pull) & ((shortfall > -0.5) | (pull < 0.5))


def _retreat(
    rng: np.random.Generator, event: Event, here: ScoredPoints, limit: int
) -> ScoredPoints:
    """A random search that needs no gradient: keep any move that is more probable and inside.

    Half the moves zero a random set of inputs, which soon discards those that do not matter.
    The rest turn the others a little and draw them in.
    """
    count, dim = here.u.shape
    history = [here.log_density]
    for _ in range(min(_BLIND_STEPS, (limit - event.num_evaluations) // count)):
        share, turn, shrink = np.exp(rng.uniform(-np.array([2.5, 4, 6])[:, None], -0.4, (3, count)))
        active, length = here.u != 0, _length(here.u)
        zeroed = np.where(rng.random((count, dim)) < share[:, None], 0.0, here.u)
        noise = rng.standard_normal((count, dim)) * (active | (dim <= 8))
        turned = here.u + noise * (turn * length / (_length(noise) + 1e-300))[:, None]
        turned *= ((1 - shrink) * length / (_length(turned) + 1e-300))[:, None]
        zeroing = (rng.random(count) < 0.5) & ((zeroed != 0) != active).any(axis=1)
        there = event.at(np.where(zeroing[:, None], zeroed, turned))
        here = there.where((there.margin > 0) & (there.log_density > here.log_density), here)
        history.append(here.log_density)
        if len(history) > 20 and np.quantile(history[-1] - history[-21], 0.75) < 0.3:
            break
    return here


def explained(u: Array, centres: Array) -> Array:
    """(points, centres): whether a point lies beyond the tangent plane at a design point.

    A design point near the origin has no such plane, and explains only its neighbours.
    """
    squares, products = (centres**2).sum(axis=1), u @ centres.T
    near = (u**2).sum(axis=1)[:, None] - 2 * products + squares < 1
    return near | ((squares > _SAME_REGION) & (products > squares - _SAME_REGION))


def distinct(found: ScoredPoints, known: ScoredPoints) -> ScoredPoints:
    """The most probable of `found` in each region that `known` does not explain."""
    found = found.select(~explained(found.u, known.u).any(axis=1))
    found = found.select(np.argsort(-found.log_density))
    covers, kept = explained(found.u, found.u), np.zeros(found.size, bool)
    for i in range(found.size):
        kept[i] = not (covers[i] & kept).any()
    return found.select(kept)


def log_masses(points: ScoredPoints) -> Array:
    """Roughly, the log-probability of the half-space beyond each design point."""
    volume = points.u.shape[1] / 2 * math.log(2 * math.pi)
    return points.log_density + volume - np.log(2 + 2.5 * _length(points.u))


def _length(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=1)
