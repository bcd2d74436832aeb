"""A search for mass just beyond the draws, which a sampler can miss with no other symptom.

Samplers stop short in the neck of a funnel and at the tips of a curved ridge. Hold one
coordinate out there, and the rest is an ordinary peak, which a Laplace fit and a few importance
draws integrate. That gives the marginal density without bias, so a poor fit can hide mass but
seldom invents it.
"""

import math
from typing import NamedTuple

import numpy as np

from mcjax._core import randomness
from mcjax._core.randomness import Source
from mcjax._engine.arrays import Array, is_traced, logsumexp, matmul, namespace, while_loop
from mcjax._optimize.newton import Ascent, Differentiable, maximize
from mcjax._optimize.peaks import principal_axes
from mcjax._optimize.profiles import Conditioned
from mcjax._optimize.surface import Coordinates
from mcjax._results.averages import centre, log_mean
from mcjax._results.pareto import usable_weights
from mcjax._results.policy import FUNNEL_NARROWING, LARGEST_SHIFT
from mcjax._results.verdict import Check, literal, problem

_SCREENED_DRAWS = 1024
_MOST_FUNNELS, _MOST_TAILS = 2, 3
_LEAST_CORRELATION = 0.25  # of a coordinate with the log-density
_LEAST_THIRD_MOMENT = 1.6  # of one side of a coordinate; twice a Gaussian's
_LEAST_SQUARE = 1.5  # of one side, in the tail of another; three times an independent one's
_EDGE = 0.002  # the share of the weight beyond which the draws are checked
_DEPTHS = np.array([0.0, 0.4, 1.0, 2.0, 3.5, 6.0, 10.0, 16.0])  # past the edge, in widths
_NARROWING_DEPTH = 3  # an index into those
_FITTED = 1.0  # a Newton decrement: within a standard deviation of a maximum
_GROUPS, _GROUP_SIZE = 3, 32


class MissedMass(NamedTuple):
    coordinate: Array
    share: Array  # of the posterior, that the draws lack
    shift: Array  # the most that this does to the mean of any coordinate, in standard errors
    neck: Array  # the coordinate along which the others narrow most
    narrowing: Array  # the log of the volume that they lose, from the edge to two widths beyond

    def check(self, space: Coordinates) -> Check:
        fired = ~(self.shift <= LARGEST_SHIFT)
        return problem(
            fired,
            "The draws miss about {share:.1%} of the posterior, which lies beyond the last of them "
            f"along {_name(space, self.coordinate, fired)}. Reparametrise so that the other "
            "parameters neither bend nor narrow along it.",
            share=self.share,
        )

    def funnel_check(self, space: Coordinates, has_passed: Array | bool) -> Check:
        """Names a funnel, where one was measured, as the setting of a run that has failed."""
        fired = (self.narrowing > FUNNEL_NARROWING) & (has_passed ^ np.True_)
        return problem(
            fired,
            f"The density is a funnel along {_name(space, self.neck, fired)}: just beyond the "
            "draws the other parameters lose all but {kept:.2g} of their volume. Name its "
            "effects in Target(latent=...), or write a hierarchical model in non-centred form.",
            kept=namespace(self).exp(-self.narrowing),
        )


def _name(space: Coordinates, coordinate: Array, fired: Array) -> str:
    # A sentence is part of a result's structure, which must not vary among reliable ones.
    is_named = not is_traced(coordinate, fired) and np.ndim(fired) == 0 and fired
    return literal(space.coordinate_names()[int(coordinate)]) if is_named else "a parameter"


def find_missed_mass(
    source: Source, objective: Differentiable, z: Array, log_weights: Array, ess: Array | float
) -> MissedMass:
    """The worst omission from draws `z` (S, dim), whose mean weight estimates the evidence."""
    xp, weights = namespace(z), usable_weights(log_weights)
    zero = xp.zeros_like(weights[0])
    none = MissedMass(xp.asarray(0), zero, zero, xp.asarray(0), zero)
    if z.shape[1] == 1:
        return none
    every = -(-len(z) // _SCREENED_DRAWS)
    suspects, count = _suspects(z[::every], objective.values(z[::every]), weights[::every])
    noise = randomness.normal(source, (_GROUPS * _GROUP_SIZE, z.shape[1]))
    log_evidence = log_mean(log_weights)[0]

    def probe(state: tuple[Array, MissedMass]) -> tuple[Array, MissedMass]:
        number, worst = state
        side, coordinate = xp.divmod(suspects[number], z.shape[1])
        outwards = (1 - 2 * side) * (xp.arange(z.shape[1]) == coordinate).astype(z.dtype)
        share, pull, narrowing = _beyond_edge(objective, z, weights, log_evidence, outwards, noise)
        missed = MissedMass(coordinate, share, pull * ess**0.5, coordinate, narrowing)
        is_worse = (missed.shift > worst.shift,) * 3 + (narrowing > worst.narrowing,) * 2
        fields = zip(is_worse, missed, worst, strict=True)
        worse = (xp.where(takes, new, old).astype(old.dtype) for takes, new, old in fields)
        return number + 1, MissedMass(*worse)

    return while_loop(lambda state: state[0] < count, probe, (xp.asarray(0), none))[1]


def _widths(weights: Array, deviations: Array) -> Array:
    """For a Gaussian, standard deviations; but they exist for heavier tails too."""
    return 1.25 * matmul(weights, namespace(weights).abs(deviations))


def _sides(standard: Array) -> Array:
    """The positive parts of standardised points (n, dim) and then of their negatives."""
    xp = namespace(standard)
    return xp.maximum(xp.concatenate([standard, -standard], axis=1), 0.0)


def _suspects(z: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Indices into the `_sides`, and how many of the first are worth a look.

    The log-density rises towards a funnel's neck. A curved ridge gives one coordinate a long
    tail, whose separate tips are told apart by the coordinates that are extreme along with it.
    """
    xp = namespace(z)
    weights = xp.where(xp.isfinite(values), weights, 0.0)
    weights = weights / weights.sum()
    deviations = centre(weights, xp.column_stack([z, values]))[1]
    standard = xp.nan_to_num(deviations / _widths(weights, deviations)[None])
    correlations = matmul(weights * standard[:, -1], standard[:, :-1])
    funnels = xp.concatenate([correlations, -correlations]) / _LEAST_CORRELATION
    sides = _sides(standard[:, :-1])
    tails = matmul(weights, sides**3) / _LEAST_THIRD_MOMENT
    in_longest = weights * sides[:, xp.argmax(tails)] ** 3
    partners = matmul(in_longest / in_longest.sum(), sides**2) / _LEAST_SQUARE
    tails = xp.maximum(tails, xp.minimum(xp.nan_to_num(partners), tails.max()))
    # Each kind has its own places, because the mouth of a funnel makes many long tails.
    is_suspect = _leading(funnels, _MOST_FUNNELS) | _leading(tails, _MOST_TAILS)
    return xp.argsort(~is_suspect), is_suspect.sum()


def _leading(scores: Array, most: int) -> Array:
    """Marks the `most` highest scores, if they exceed 1."""
    xp = namespace(scores)
    return (xp.argsort(xp.argsort(-scores)) < most) & (scores > 1)


def _beyond_edge(
    objective: Differentiable,
    z: Array,
    weights: Array,
    log_evidence: Array,
    outwards: Array,
    noise: Array,
) -> tuple[Array, Array, Array]:
    """Along the axis `outwards`: the mass that the draws lack, its largest moment in widths, and
    the narrowing.
    """
    xp = namespace(z)
    mean, deviations = centre(weights, z)
    widths, depths = _widths(weights, deviations), matmul(deviations, outwards)
    order = xp.argsort(-depths)
    edge = order[xp.argmax(xp.cumsum(weights[order]) >= _EDGE)]
    seen = xp.where(depths >= depths[edge], weights, 0.0)

    held = Conditioned(objective, outwards != 0)
    starts = z[edge][None] + _DEPTHS[:, None] * (widths * outwards)[None]
    peaks = maximize(held, starts, max_steps=12, tolerance=0.1)
    log_marginals = _log_marginals(held, peaks, noise) - log_evidence
    # Geometric means, which understate the mass under any tail as light as an exponential.
    lengths = np.diff(_DEPTHS) * matmul(widths, xp.abs(outwards))
    masses = lengths * xp.exp((log_marginals[1:] + log_marginals[:-1]) / 2)
    places = (2 * peaks.position[:-1] + peaks.position[1:]) / 3 - mean[None]
    found = matmul(masses, _sides(xp.where(masses[:, None] > 0, places / widths[None], 0.0)))
    # The draws out there are few, so give them some benefit of the doubt.
    lacking = found - 1.5 * matmul(seen, _sides(deviations / widths[None]))
    log_volumes = xp.linalg.slogdet(principal_axes(peaks))[1]
    # With any other coordinate held, a fit slides down the neck, and its volume means nothing.
    is_fitted = peaks.concave & (peaks.decrement < _FITTED)
    narrowing = log_volumes[0] - log_volumes[_NARROWING_DEPTH]
    narrowing = xp.where(is_fitted[0] & is_fitted[_NARROWING_DEPTH], narrowing, 0.0)
    return xp.clip(masses.sum() - seen.sum(), 0.0, 1.0), lacking.max(), narrowing


def _log_marginals(objective: Conditioned, peaks: Ascent, noise: Array) -> Array:
    """The log of the density's integral over the other coordinates, round each of `peaks`."""
    xp, (count, dim) = namespace(noise), peaks.position.shape
    axes = principal_axes(peaks)
    offsets = matmul(noise[None], axes.mT)
    free = xp.where(objective.is_held[None, None], 0.0, offsets)
    values = objective.values((peaks.position[:, None] + free).reshape(-1, dim))
    # The held coordinate is an independent unit normal of the fit, so its term comes out.
    squares = (noise**2).sum(axis=1)[None] - ((offsets - free) ** 2).sum(axis=2)
    log_volume = xp.linalg.slogdet(axes)[1][:, None] + (dim - 1) / 2 * math.log(2 * math.pi)
    log_weights = values.reshape(squares.shape) + squares / 2 + log_volume
    log_weights = xp.where(xp.isfinite(log_weights), log_weights, -np.inf)
    by_group = logsumexp(log_weights.reshape(count, _GROUPS, -1)) - math.log(_GROUP_SIZE)
    return xp.sort(by_group, axis=1)[:, _GROUPS // 2]  # the median, lest one lucky draw decide
