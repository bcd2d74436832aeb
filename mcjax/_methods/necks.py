"""A search for mass in the neck of a funnel, which a sampler can miss with no other symptom.

In a funnel the density rises along one coordinate as the others narrow. Hold that coordinate
beyond the draws, and the rest is an ordinary peak, which a Laplace fit and a few importance
draws integrate. That gives the marginal density there without bias, so a poor fit can hide a
neck but seldom invents one.
"""

import math
from typing import NamedTuple

import numpy as np

from mcjax._core import randomness
from mcjax._core.arrays import Array, is_traced, logsumexp, matmul, namespace, while_loop
from mcjax._core.randomness import Source
from mcjax._core.space import Space
from mcjax._methods.laplace_fit import principal_axes
from mcjax._methods.newton import Objective, maximize
from mcjax._results.verdict import Check, literal, problem
from mcjax._weights.averages import centre, log_mean
from mcjax._weights.pareto import usable_weights

_SCREENED_DRAWS = 1024
_MOST_SUSPECTS, _LEAST_CORRELATION = 3, 0.25  # of a coordinate with the log-density
_EDGE = 0.002  # the share of the weight beyond which the draws are checked
_DEPTHS = np.array([0.0, 0.4, 1.0, 2.0, 3.5, 6.0, 10.0, 16.0])  # past the edge, in widths
_GROUPS, _GROUP_SIZE = 3, 32
_LARGEST_SHIFT = 2.0  # standard errors


class Neck(NamedTuple):
    coordinate: Array
    share: Array  # of the posterior, that the draws lack
    shift: Array  # what that does to the coordinate's mean, in standard errors

    def check(self, space: Space) -> Check:
        is_known = not is_traced(self) and np.ndim(self.coordinate) == 0
        name = space.coordinate_names()[int(self.coordinate)] if is_known else "a parameter"
        return problem(
            self.shift > _LARGEST_SHIFT,
            f"The density looks like a funnel along {literal(name)}, and the draws miss at least "
            "{share:.1%} of the posterior in its neck. Write a hierarchical model in non-centred "
            "form.",
            share=self.share,
        )


def find_neck(
    source: Source, objective: Objective, z: Array, log_weights: Array, ess: Array
) -> Neck:
    """The worst neck beyond draws `z` (S, dim), whose mean weight estimates the evidence."""
    xp, weights = namespace(z), usable_weights(log_weights)
    zero = xp.zeros_like(weights[0])
    none = Neck(xp.asarray(0), zero, zero)
    if z.shape[1] == 1:
        return none
    every = -(-len(z) // _SCREENED_DRAWS)
    correlations = _correlations(z[::every], objective.values(z[::every]), weights[::every])
    suspects = xp.argsort(-xp.abs(correlations))[:_MOST_SUSPECTS]
    noise = randomness.normal(source, (_GROUPS * _GROUP_SIZE, z.shape[1]))
    log_evidence = log_mean(log_weights)[0]

    def is_suspect(state: tuple[Array, Neck]) -> Array:
        strength = xp.abs(correlations[suspects[xp.minimum(state[0], len(suspects) - 1)]])
        return (state[0] < len(suspects)) & (strength > _LEAST_CORRELATION)

    def probe(state: tuple[Array, Neck]) -> tuple[Array, Neck]:
        number, worst = state
        coordinate = suspects[number]
        inwards = xp.sign(correlations[coordinate]) * (xp.arange(z.shape[1]) == coordinate)
        share, pull = _beyond_edge(objective, z, weights, log_evidence, inwards, noise)
        neck = Neck(coordinate, share, pull * ess**0.5)
        pairs = zip(neck, worst, strict=True)
        worse = (xp.where(neck.shift > worst.shift, a, b).astype(b.dtype) for a, b in pairs)
        return number + 1, Neck(*worse)

    return while_loop(is_suspect, probe, (xp.asarray(0), none))[1]


def _correlations(z: Array, values: Array, weights: Array) -> Array:
    xp = namespace(z)
    weights = xp.where(xp.isfinite(values), weights, 0.0)
    deviations = centre(weights, xp.column_stack([z, values]))[1]
    deviations = deviations / xp.sqrt(matmul(weights, deviations**2))[None]
    return xp.nan_to_num(matmul(weights * deviations[:, -1], deviations[:, :-1]))


def _beyond_edge(
    objective: Objective,
    z: Array,
    weights: Array,
    log_evidence: Array,
    inwards: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """The mass that the draws lack along the axis `inwards`, and its moment in widths."""
    xp = namespace(z)
    depths = centre(weights, matmul(z, inwards)[:, None])[1][:, 0]
    width = 1.25 * matmul(weights, xp.abs(depths))  # for a Gaussian, its standard deviation
    order = xp.argsort(-depths)
    edge = order[xp.argmax(xp.cumsum(weights[order]) >= _EDGE)]
    starts = z[edge][None] + width * _DEPTHS[:, None] * inwards[None]
    log_marginals = _log_marginals(_Held(objective, inwards != 0), starts, noise) - log_evidence
    # Geometric means, which understate the mass under any tail as light as an exponential.
    masses = width * np.diff(_DEPTHS) * xp.exp((log_marginals[1:] + log_marginals[:-1]) / 2)
    moment = matmul(masses, depths[edge] / width + _DEPTHS[:-1] + np.diff(_DEPTHS) / 3)
    seen = xp.where(depths >= depths[edge], weights, 0.0)
    # The draws there are few, so give them the benefit of a factor of two.
    return xp.minimum(masses.sum() - seen.sum(), 1.0), moment - 2 * matmul(seen, depths) / width


class _Held(NamedTuple):
    """An objective that Newton's method climbs with one coordinate fixed."""

    objective: Objective
    is_held: Array

    def values(self, points: Array) -> Array:
        return self.objective.values(points)

    def derivatives(self, points: Array) -> tuple[Array, Array, Array]:
        xp, held = namespace(points), self.is_held
        value, gradient, hessian = self.objective.derivatives(points)
        crossed, identity = held[None, :, None] | held[None, None], xp.eye(len(held))[None]
        return value, xp.where(held[None], 0.0, gradient), xp.where(crossed, -identity, hessian)


def _log_marginals(objective: _Held, starts: Array, noise: Array) -> Array:
    """The log of the density's integral over the other coordinates, at each start."""
    xp, dim = namespace(starts), starts.shape[1]
    peaks = maximize(objective, starts, max_steps=12, tolerance=0.1)
    axes = principal_axes(peaks)
    offsets = matmul(noise[None], axes.mT)
    free = xp.where(objective.is_held[None, None], 0.0, offsets)
    values = objective.values((peaks.position[:, None] + free).reshape(-1, dim))
    # The held coordinate is an independent unit normal of the fit, so its term comes out.
    squares = (noise**2).sum(axis=1)[None] - ((offsets - free) ** 2).sum(axis=2)
    log_volume = xp.linalg.slogdet(axes)[1][:, None] + (dim - 1) / 2 * math.log(2 * math.pi)
    log_weights = values.reshape(squares.shape) + squares / 2 + log_volume
    log_weights = xp.where(xp.isfinite(log_weights), log_weights, -np.inf)
    by_group = logsumexp(log_weights.reshape(len(starts), _GROUPS, -1)) - math.log(_GROUP_SIZE)
    return xp.sort(by_group, axis=1)[:, _GROUPS // 2]  # the median, lest one lucky draw decide
