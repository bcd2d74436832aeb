"""The action of a matrix exponential, accurate in every entry.

Evidence often selects a tiny entry of exp(QΔ), such as three jumps in a millisecond, which
general-purpose routines get right only relative to the largest. Shifting the diagonal
(uniformisation) makes every term of the series non-negative, so that nothing cancels.

Long times are reached by squaring, which doubles any error in the mass of a row. Beside a fast
process, a slow loss of mass would drown in that. So a matrix is kept as stochastic rows and the
logs of their masses, and those come from the rates of loss themselves, never from a row's sum.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Sparse: TypeAlias = Any  # a scipy.sparse array, which is imported only when needed

_JUMPS_PER_PIECE = 64.0  # keeps the terms of a series far from overflow
_MOST_TERMS = 1000  # by when they have underflowed


class Flow(NamedTuple):
    """A generator Q among some of the states, whose diagonal is implied."""

    jumps: Sparse  # the rates off the diagonal
    losses: np.ndarray  # minus the sums of the rows
    inside: np.ndarray  # the states that take part

    @classmethod
    def within(cls, jumps: Sparse, inside: np.ndarray) -> "Flow":
        """The process that is lost on leaving the states `inside`."""
        return cls(_among(jumps, inside), (jumps @ (1.0 * ~inside))[inside], inside)

    def with_reward(self, reward: Sparse) -> "Flow":
        """[[Q, R], [0, Q]], whose exponential holds ∫ exp(Qs) R exp(Q(Δ − s)) ds (Van Loan)."""
        from scipy import sparse

        reward = _among(reward, self.inside)
        jumps = sparse.block_array([[self.jumps, reward], [None, self.jumps]], format="csr")
        losses = np.concatenate([self.losses - reward.sum(axis=1), self.losses])
        return Flow(jumps, losses, np.tile(self.inside, 2))

    def forward(self, vector: np.ndarray, duration: float) -> tuple[np.ndarray, float]:
        """`vector @ expm(Q · duration)`, scaled to sum to one, and the log of the scale."""
        return self._apply(vector, duration, backward=False)

    def backward(self, vector: np.ndarray, duration: float) -> np.ndarray:
        """`expm(Q · duration) @ vector`, scaled to sum to one."""
        return self._apply(vector, duration, backward=True)[0]

    @np.errstate(divide="ignore")
    def _apply(
        self, given: np.ndarray, duration: float, backward: bool
    ) -> tuple[np.ndarray, float]:
        from scipy import sparse

        result = np.zeros_like(given)
        if not given[self.inside].any():
            return result, -np.inf
        vector, log_scale = normalized(given[self.inside])
        common = max(self.losses.min(), 0.0)  # a factor, which need not be rounded at every step
        losses = self.losses - common
        exits = self.jumps.sum(axis=1) + losses
        size, rate = len(vector), max(exits.max(), -losses.min(), 0.0)
        shifted = self.jumps + sparse.diags_array(rate - exits)
        # In logarithms, since the product may overflow.
        squarings = math.ceil(max(np.log2(rate) + np.log2(duration), 0.0))
        pieces = max(1, math.ceil(min(rate * duration, 1e30) / _JUMPS_PER_PIECE))
        # Rough costs. Stepping grows with the duration, and squaring only with its logarithm.
        if (
            pieces * 200 * (shifted.nnz + 10_000)
            > 30 * shifted.nnz * size + squarings * size**3 / 20
        ):
            step = math.ldexp(duration, -squarings)
            matrix, log_masses = _first_step(shifted * step, losses * step, rate * step)
            for _ in range(squarings):
                matrix, gained = _times_scaled_rows(matrix, matrix, log_masses)
                log_masses = log_masses + gained
            if backward:
                logs = np.log(matrix @ vector) + log_masses
                vector = normalized(np.exp(logs - np.nan_to_num(logs.max(), neginf=0.0)))[0]
            else:
                vector, gained = _times_scaled_rows(vector, matrix, log_masses)
                log_scale += gained
        else:
            piece = (shifted if backward else shifted.T).tocsr() * (duration / pieces)
            for _ in range(pieces):
                vector, gained = normalized(_series(piece, vector))
                log_scale += gained - rate * duration / pieces
        result[self.inside] = vector
        return result, log_scale - common * duration


def reachable(starts: np.ndarray, jumps: Sparse, allowed: np.ndarray) -> np.ndarray:
    """The states that jumps lead to from `starts`, without leaving those `allowed`."""
    found, into = starts & allowed, jumps.T
    while (new := (into @ (1.0 * found) > 0) & allowed & ~found).any():
        found = found | new
    return found


@np.errstate(divide="ignore")
def normalized(rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """Rows scaled to sum to one, unless they are zero, and the logs of their sums."""
    totals = rows.sum(axis=-1)
    return rows / np.where(totals > 0, totals, 1.0)[..., None], np.log(totals)


def _among(matrix: Sparse, inside: np.ndarray) -> Sparse:
    return matrix.tocsr()[inside][:, inside]


def _first_step(shifted: Sparse, losses: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """exp(shifted − shift), as stochastic rows and log-masses. An extra state takes the loss."""
    from scipy import sparse

    blocks = [[shifted, sparse.csr_array(losses[:, None])], [None, sparse.csr_array([[shift]])]]
    whole = _series(sparse.block_array(blocks, format="csr"), np.eye(len(losses) + 1))
    return normalized(whole[:-1, :-1])[0], np.log1p(-whole[:-1, -1] / whole[-1, -1])


def _series(matrix: Sparse, columns: np.ndarray) -> np.ndarray:
    total, term = columns.copy(), columns
    for order in range(1, _MOST_TERMS):
        term = matrix @ term / order
        total += term
        if (np.abs(term) <= 1e-17 * np.abs(total)).all():
            break
    return total


@np.errstate(divide="ignore")
def _times_scaled_rows(
    left: np.ndarray, right: np.ndarray, log_scales: np.ndarray
) -> tuple[np.ndarray, Any]:
    """`normalized(left @ diag(exp(log_scales)) @ right)`, where the scales may underflow.

    The rows of `left` and `right` sum to one.
    """
    logs = np.log(left) + log_scales
    peaks = np.nan_to_num(logs.max(axis=-1), neginf=0.0)
    product, log_totals = normalized(np.exp(logs - peaks[..., None]) @ right)
    change = left @ np.expm1(log_scales)  # the same total less one, accurate however small
    return product, np.where(change > -0.5, np.log1p(np.maximum(change, -0.5)), log_totals + peaks)
