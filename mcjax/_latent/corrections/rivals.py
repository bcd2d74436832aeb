"""Other modes of the latents, given θ.

Where blocks are independent, each may have modes of its own, as when a subject's two rates can
swap or an outlier can be believed or not. Those are found block by block, and all are drawn, as is
the *shoulder* that is left where a second mode has just merged with the first. A mode that moves
many blocks at once, as when labels switch, can only be reported.

Most models are log-concave in u, and so have one mode. Both searches end after a few steps if
every Hessian that they met was concave, and every tangent passed above the known mode.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, epsilon
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.batches import repeated
from mcjax._latent.corrections.blocks import NARROWEST_LOGISTIC, Blocks
from mcjax._latent.fits.conditional import Course, Fit, fit_conditional, holding

_NEAR_SHARE = 5 / 8  # of the starts
_RADII = 2.5, 200.0  # their distances, in standard deviations
_SPREADS = 1.0, 2.0, 3.0  # of the others, in units of the spread among the blocks
_MOST_STEPS = 20  # of Newton's method; a start that needs more is crawling down an exponential
_STEPS_IF_CONCAVE = 2  # the second starts near the top of any bowl that the first was in
_SLACK = 1.0  # nats by which a tangent may fall short, through rounding
_LONGEST_STEP = 16.0  # times Newton's own
_ARRIVED, _ON_A_RIDGE = 0.05, 6.0  # Newton decrements
_SAME_MODE = 2.0  # standard deviations
_SAME_RIVAL = 0.35  # of its distance from the first mode, which is how far it may move with θ
_MOST_RIVALS = 3  # of a block; each costs a fit and a set of candidates for every draw
_DEPTH = 12.0  # nats of mass below the first mode, beyond which another does not matter
_FIRST_DEPTH = 100.0  # the same, under the one θ at which it happened to be found
_SCATTERS = np.array([5.0, -5.0, 20.0, -20.0, 80.0, -80.0])  # in standard deviations
_DISTANT = 4.0  # standard deviations


class _Ends(NamedTuple):
    u: np.ndarray  # (n, batch)
    log_shares: np.ndarray  # (blocks, batch): mass over the first mode's; −inf if it is no rival
    shoulders: np.ndarray  # (n, batch): the point on the way that the first mode covers worst
    neglect: np.ndarray  # (blocks, batch): the log of what that would add to the variance


def find_rivals(
    rng: np.random.Generator, structure: Structure, blocks: Blocks, fits: list[Fit]
) -> tuple[Blocks, bool]:
    """The blocks with their rivals, and whether there were no more. The `fits` are at typical θ."""
    means, labels = np.hstack([fit.mean for fit in fits]), blocks.by_variable(structure)
    cuts, everything = np.cumsum([len(fit.converged) for fit in fits])[:-1], np.arange(len(means))
    widths = np.median(np.hstack([structure.widths(fit.factor) for fit in fits]), axis=1)[:, None]

    def ascend(starts: np.ndarray) -> _Ends:
        jobs = zip(fits, np.split(starts, cuts, axis=1), strict=True)
        ends = structure.batches.runner.map(lambda job: _ascend(structure, blocks, *job), jobs)
        return _Ends(*(np.hstack(field) for field in zip(*ends, strict=True)))

    def lengths(offsets: np.ndarray) -> np.ndarray:
        return np.sqrt(blocks.sums(((offsets / widths) ** 2)[structure.elimination.schedule.order]))

    u, log_shares, shoulders, neglect = ascend(_starts(rng, structure, blocks, fits))
    rivals: list[np.ndarray] = []
    for _ in range(_MOST_RIVALS):
        if not (is_found := log_shares.max(axis=1) > -_FIRST_DEPTH).any():
            break
        best, is_moved = log_shares.argmax(axis=1)[labels], is_found[labels] & (labels >= 0)
        offsets, rival = u - means, u[everything, best]
        is_same = lengths(offsets - offsets[everything, best][:, None]) <= _SAME_RIVAL * lengths(
            offsets
        )
        # Its mass may vary by many nats with θ, so it is weighed under all of them.
        elsewhere = ascend(np.where(is_moved[:, None], rival[:, None], means)).log_shares
        matters = np.maximum(log_shares, elsewhere).max(axis=1) > -_DEPTH
        if matters.any():
            rivals.append(np.where(is_moved & matters[labels], rival, np.nan))
        log_shares = np.where(is_same, -np.inf, log_shares)
    is_shoulder = np.zeros(len(u), bool)
    if rivals:  # the blocks that have no second mode may still have the mass where it would be
        is_shoulder = np.isnan(rivals[0]) & (labels >= 0) & (neglect.max(axis=1) > -_DEPTH)[labels]
        worst = shoulders[everything, neglect.argmax(axis=1)[labels]]
        rivals[0] = np.where(is_shoulder, worst, rivals[0])
    found = dataclasses.replace(blocks, rivals=tuple(rivals), is_shoulder=is_shoulder)
    return found, not (log_shares > -_DEPTH).any()


def has_distant_mode(
    rng: np.random.Generator, structure: Structure, fit: Fit, is_watched: np.ndarray
) -> bool:
    """Whether scattered starts find a mode that matters, far off in a latent that `is_watched`."""
    column, count = int(np.argmax(fit.log_marginal)), len(fit.converged)
    theta, mode, height = (field[..., column] for field in (fit.theta, fit.mean, fit.log_marginal))
    offsets = structure.colour(fit.factor, rng.standard_normal(fit.mean.shape))
    widths = 1.5 * np.median(np.abs(offsets), axis=1, keepdims=True)
    starts = mode[:, None] + offsets * np.resize(_SCATTERS, count)
    starts[:, 0], starts[:, 1] = -mode, rng.permutation(mode)  # as when signs or labels can switch
    theta, safe_start = repeated(theta, count), repeated(mode, count)
    others = fit_conditional(structure, theta, starts, safe_start, Course(0.01, _STEPS_IF_CONCAVE))
    value, gradient = structure.batches.value_and_gradient(theta, others.mean)
    tangents = value + (gradient * (safe_start - others.mean)).sum(axis=0)
    is_concave = others.factor.is_concave & ~(
        tangents < height - fit.log_normalizer[column] - _SLACK
    )
    if not (is_concave | (others.log_marginal == -np.inf)).all():
        others = fit_conditional(
            structure, theta, others.mean, safe_start, Course(0.01, _MOST_STEPS)
        )
    is_distant = (np.abs(others.mean - mode[:, None]) > _DISTANT * widths)[is_watched].any(axis=0)
    return bool((others.converged & is_distant & (others.log_marginal > height - _DEPTH)).any())


def _starts(
    rng: np.random.Generator, structure: Structure, blocks: Blocks, fits: list[Fit]
) -> np.ndarray:
    """A column for each fit. Some are scattered round it, and the rest as widely as the blocks."""
    means, schedule = np.hstack([fit.mean for fit in fits]), structure.elimination.schedule
    (size, count), is_free = means.shape, (blocks.labels >= 0)[:, None]
    num_pairs = int(_NEAR_SHARE * count) // 2
    white = rng.standard_normal((size, num_pairs)) * is_free  # each block has its own direction
    white *= (
        np.geomspace(*_RADII, num_pairs)
        / np.sqrt(blocks.sums(white**2) / blocks.sizes[:, None])[blocks.labels]
    )
    white = np.pad(np.hstack([white, -white]), ((0, 0), (0, count - 2 * num_pairs)))
    parts = np.split(white, np.cumsum([len(fit.converged) for fit in fits])[:-1], axis=1)
    starts = means + np.hstack([*map(structure.colour, (fit.factor for fit in fits), parts)])

    # Symmetries come first: a change of sign, and a swap within the block.
    u, positions = means[schedule.order, -1], blocks.positions * is_free[:, 0]
    members = np.lexsort((positions, blocks.labels))
    swapped = u.copy()
    swapped[members] = u[np.lexsort((-positions, blocks.labels))]
    totals = np.bincount(positions, is_free[:, 0]).clip(1)
    centres, squares = (np.bincount(positions, u**k * is_free[:, 0]) / totals for k in (1, 2))
    spreads = np.sqrt(np.maximum(squares - centres**2, squares / 4))
    noise = rng.standard_normal((size, count - 2 * num_pairs - 2)) * np.resize(
        _SPREADS, count - 2 * num_pairs - 2
    )
    wide = np.column_stack(
        [-u, swapped, centres[positions, None] + spreads[positions, None] * noise]
    )
    starts[:, 2 * num_pairs :] = np.where(
        is_free[schedule.places], wide[schedule.places], means[:, 2 * num_pairs :]
    )
    return starts


def _ascend(structure: Structure, blocks: Blocks, fit: Fit, u: np.ndarray) -> _Ends:
    """Newton's method with the separators held, and a line search for each block by itself."""
    labels, is_free = blocks.by_variable(structure), (blocks.labels >= 0)[:, None]

    def heights_at(u: Array) -> np.ndarray:
        terms = blocks.of_terms(structure.batches.terms(fit.theta, u))
        return np.where(np.isnan(terms), -np.inf, terms)

    heights, at_mode = heights_at(u), heights_at(fit.mean)
    is_void, lengths = ~(heights > at_mode - 1 / epsilon()), np.ones(heights.shape)
    u, heights = np.where(is_void[labels], fit.mean, u), np.where(is_void, at_mode, heights)
    shoulders, neglect = u, np.full(heights.shape, -np.inf)
    seems_concave, order = True, structure.elimination.schedule.order
    curvature = structure.hessian.at(fit.theta)
    for number in range(1, _MOST_STEPS + 1):
        here = curvature(u)
        factor = structure.factorise(here, holding(labels < 0, here))
        white = np.where(is_free, np.nan_to_num(structure.whiten(factor, here.gradient)), 0.0)
        distances = blocks.sums(structure.standardise(fit.factor, u - fit.mean) ** 2)
        widening = blocks.log_volumes(factor) - blocks.log_volumes(fit.factor)
        log_shares, decrements = heights - at_mode + widening, blocks.sums(white**2)
        # A mass p where the candidates have density q adds p² / q, and their tails are exponential.
        here_neglect = 2 * (heights - at_mode) + np.sqrt(distances) / NARROWEST_LOGISTIC
        is_worse = (decrements < _ON_A_RIDGE) & (distances > _DISTANT**2) & (here_neglect > neglect)
        shoulders = np.where(is_worse[labels], u, shoulders)
        neglect = np.where(is_worse, here_neglect, neglect)
        tangents = heights + blocks.sums((here.gradient * (fit.mean - u))[order])
        seems_concave &= bool(factor.is_concave.all() and not (tangents < at_mode - _SLACK).any())
        is_home, has_arrived = ~(distances > _SAME_MODE**2), decrements < _ARRIVED
        if (is_home | has_arrived).all() or (seems_concave and number == _STEPS_IF_CONCAVE):
            break
        step = structure.colour(factor, white * lengths[blocks.labels])
        trial = u + np.nan_to_num(step) * (labels >= 0)[:, None]
        there = heights_at(trial)
        gains = (there > heights) & ~is_home
        u, heights = np.where(gains[labels], trial, u), np.where(gains, there, heights)
        lengths = _next_lengths(lengths, gains, np.asarray(decrements))
    is_rival = has_arrived & ~is_home & fit.converged
    return _Ends(u, np.where(is_rival, log_shares, -np.inf), shoulders, neglect)


def _next_lengths(lengths: np.ndarray, gains: np.ndarray, decrements: np.ndarray) -> np.ndarray:
    """Longer than Newton's own only far from any mode, where it may be crawling."""
    longest = np.where(decrements > _RADII[1], _LONGEST_STEP, 1.0)
    return np.where(gains, np.minimum(2 * lengths, longest), lengths / 4)
