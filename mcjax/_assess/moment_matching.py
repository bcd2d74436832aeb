"""Moving a posterior's draws to where they would be without one observation.

After Paananen, Piironen, Bürkner and Vehtari (2021). Write p for the unnormalised posterior, and p₋
for it without the observation. For any affine map T, the posterior mean of p₋(Tz) |T| / p(z) is the
reciprocal of the predictive density. T is built up from moves that give the draws the moments that
the weights ask for, and that even the weights out.

Unlike the paper, each half of the draws is moved by a map fitted to the other half. The estimate
and its Pareto k are then free of overfitting, however many parameters there are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcjax._assess.left_out import LogDensities, log_densities_of
from mcjax._assess.scores import Score, is_sound
from mcjax._core.density import Density
from mcjax._engine.arrays import cholesky, invert_lower, logsumexp
from mcjax._results import averages, pareto, policy
from mcjax._results.samples import Samples

_BIAS = 0.5  # in standard errors; about what exact scores of hierarchical models show
_MOST_MOVES = 20
_LEAST_GAIN = 1.05  # in the ESS, for a move to be kept
_ENOUGH = 0.3  # of the posterior's own ESS
_CLEAR_SHIFT = 3.5  # standard errors, which few of a thousand unaffected coordinates reach
_DRAWS_PER_DIMENSION = 10  # effective ones, for a covariance to be worth matching
_SCALE_RANGE = (0.7, 2.0)  # of one move; uneven weights understate a spread


class _Move(NamedTuple):
    """z ↦ end + (z − start) · scale, where a matrix multiplies from the right."""

    start: np.ndarray
    end: np.ndarray
    scale: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        offsets = z - self.start
        return self.end + (offsets @ self.scale if self.scale.ndim == 2 else offsets * self.scale)

    @property
    def inverse(self) -> "_Move":
        scale = np.linalg.inv(self.scale) if self.scale.ndim == 2 else 1 / self.scale
        return _Move(self.end, self.start, scale)

    @property
    def log_det(self) -> float:
        return np.log(np.diagonal(self.scale) if self.scale.ndim == 2 else self.scale).sum()


class _Half(NamedTuple):
    z: np.ndarray
    log_weights: np.ndarray
    log_proposal: np.ndarray  # the posterior's log-density less the log-weight

    def log_weights_at(
        self, left_out: LogDensities, moved: np.ndarray, log_det: float
    ) -> np.ndarray:
        log_weights = left_out(moved) + log_det - self.log_proposal
        return np.where(self.log_weights > -np.inf, log_weights, -np.inf)


class MomentMatcher:
    """Scores rows of one posterior. `z` are its draws, unconstrained and all finite."""

    def __init__(self, target: Density, samples: Samples, z: np.ndarray) -> None:
        self._whole, self._count, size = log_densities_of(target), len(z), len(z) // 2
        self._rows = slice(0, size), slice(size, 2 * size)  # which keeps replicates whole
        model = target.declare and target.declare(target)
        self._may_have_bounds = not model or model.is_compiled or model.foreign is not None
        log_weights = np.asarray(pareto.normalize(samples.log_weights))
        self._halves = [
            _Half(z[rows], log_weights[rows], self._whole(z[rows]) - log_weights[rows])
            for rows in self._rows
        ]

    def score(self, without: Density, terms: np.ndarray) -> Score | None:
        """`None` if the weights stay uneven. `terms` are the row's log-likelihood at each draw."""
        left_out = log_densities_of(without)
        pairs = list(zip(self._halves, self._rows, strict=True))
        before, after = np.full((2, self._count), -np.inf)
        for (half, rows), (other, other_rows) in zip(pairs, pairs[::-1], strict=True):
            moves = _fit(left_out, other, other.log_weights - terms[other_rows])
            if self._may_have_bounds and not self._covers(
                half, half.log_weights - terms[rows], moves
            ):
                return None
            log_det = sum(move.log_det for move in moves)
            before[rows] = half.log_weights
            after[rows] = half.log_weights_at(left_out, _through(moves, half.z), log_det)
        shares = np.asarray(pareto.normalize(after))
        if not is_sound(shares, before):
            return None
        influence = np.exp(pareto.normalize(before)) - np.exp(shares)
        # What the maps leave uncovered raises every row's score alike, so the errors add up.
        bias = _BIAS * float(np.linalg.norm(influence))
        return Score(float(logsumexp(before) - logsumexp(after)), influence, shared_error=bias)

    def _covers(self, half: _Half, log_weights: np.ndarray, moves: list[_Move]) -> bool:
        """A move away from an undeclared bound leaves a gap that no moved draw can reach."""
        sources = _through([move.inverse for move in reversed(moves)], half.z)
        is_unreached = self._whole(sources) == -np.inf
        return bool(pareto.usable_weights(log_weights)[is_unreached].sum() <= policy.MOST_LOST_MASS)


def _through(moves: list[_Move], z: np.ndarray) -> np.ndarray:
    for move in moves:
        z = move(z)
    return z


def _fit(left_out: LogDensities, half: _Half, log_weights: np.ndarray) -> list[_Move]:
    z, moves, log_det = half.z, list[_Move](), 0.0
    enough = _ENOUGH * averages.effective_sample_size(half.log_weights)
    while len(moves) < _MOST_MOVES and (ess := _smoothed_ess(log_weights)) < enough:
        for move in _candidates(z, half.log_weights, log_weights):
            moved = move(z)
            trial = half.log_weights_at(left_out, moved, log_det + move.log_det)
            # Far from its goal a move gains no ESS, but the weights grow.
            has_risen = logsumexp(trial) > logsumexp(log_weights) + 1
            if has_risen or _smoothed_ess(trial) > _LEAST_GAIN * ess:
                z, log_weights, log_det = moved, trial, log_det + move.log_det
                moves.append(move)
                break
        else:
            break
    return moves


def _smoothed_ess(log_weights: np.ndarray) -> float:
    return float(averages.effective_sample_size(pareto.smooth(log_weights)[0]))


def _candidates(z: np.ndarray, own: np.ndarray, wanted: np.ndarray) -> Iterator[_Move]:
    """Moves from the moments under some log-weights to those under others, plainest first."""
    weights, aim = (np.exp(pareto.smooth(log_weights)[0]) for log_weights in (own, wanted))
    start, end, ess = weights @ z, aim @ z, 1 / (aim**2).sum()
    deviations, aimed = z - start, z - end
    sds = np.sqrt(weights @ deviations**2)
    scale = np.clip(np.nan_to_num(np.sqrt(aim @ aimed**2) / sds, nan=1.0), *_SCALE_RANGE)
    # In a hierarchical model most coordinates are unaffected, and their moments are only noise.
    is_clear = abs(end - start) > _CLEAR_SHIFT * sds / np.sqrt(ess)
    if is_clear.any() and not is_clear.all():
        yield _Move(start, np.where(is_clear, end, start), np.where(is_clear, scale, 1.0))
    yield _Move(start, end, np.ones_like(scale))
    yield _Move(start, end, scale)
    if 1 < z.shape[1] < ess / _DRAWS_PER_DIMENSION:
        have, want = (cholesky((d.T * w) @ d) for d, w in ((deviations, weights), (aimed, aim)))
        if np.isfinite(have).all() and np.isfinite(want).all():
            yield _Move(start, end, np.asarray(want @ invert_lower(have)).T)
