"""Thin plate regression splines in one or two dimensions (Wood, 2003), as mixed-model columns."""

from typing import NamedTuple

import numpy as np

MOST_KNOTS = 400  # four times the largest basis, and an eigenproblem of some milliseconds
_ROWS_AT_ONCE = 4096
# On a square grid, pairs of basis functions would be equally smooth, and rounding would mix them.
_STRETCH = np.array([1.0, 1.001])


class ThinPlate(NamedTuple):
    """Curves whose roughness is proportional to the sum of their squared coefficients.

    On the rows of the fit they are orthogonal to one another and to every straight line, and their
    squares add up to 1 on average.
    """

    centres: np.ndarray  # (d,)
    spreads: np.ndarray
    knots: np.ndarray  # (knots, d), standardised
    mixing: np.ndarray  # (1 + d + knots, curves)

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, size: int) -> "ThinPlate":
        """`points` (n, d) are distinct and sorted. The `size` counts the lines too, as mgcv's k."""
        centres = np.average(points, axis=0, weights=weights)
        spreads = np.average((points - centres) ** 2, axis=0, weights=weights) ** 0.5
        spreads, dim = spreads * _STRETCH[: len(spreads)], len(spreads)
        knots = ((points - centres) / spreads)[_spread_out(len(points))]
        roughness, axes = np.linalg.eigh(_kernel(knots, knots))
        kept = np.argsort(-abs(roughness))[:size]
        roughness, axes = roughness[kept], axes[:, kept]
        free = np.linalg.qr(axes.T @ _lines(knots), mode="complete")[0][:, dim + 1 :]
        penalties, turns = np.linalg.eigh(free.T @ (roughness[:, None] * free))
        mixing = np.pad(axes @ free @ turns / np.sqrt(abs(penalties)), ((dim + 1, 0), (0, 0)))

        roots = np.sqrt(weights / weights.sum())[:, None]
        curves = roots * cls(centres, spreads, knots, mixing)(points)
        lines = roots * _lines((points - centres) / spreads)
        mixing[: dim + 1] = -np.linalg.lstsq(lines, curves)[0]
        _, sizes, turns = np.linalg.svd(curves + lines @ mixing[: dim + 1], full_matrices=False)
        spline = cls(centres, spreads, knots, mixing @ turns.T / np.linalg.norm(sizes))
        return spline._replace(mixing=spline.mixing * np.sign(spline.signature))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        z = (points - self.centres) / self.spreads
        parts = np.array_split(z, -(-len(z) // _ROWS_AT_ONCE))
        return np.vstack(
            [np.hstack([_lines(p), _kernel(p, self.knots)]) @ self.mixing for p in parts]
        )

    @property
    def signature(self) -> np.ndarray:
        """The curves at a point of no symmetry, which fixes their signs and tells bases apart."""
        point = np.array([[0.6180339887, -0.3247179572]])[:, : len(self.centres)]
        return self(self.centres + self.spreads * point)[0]


def _spread_out(count: int) -> np.ndarray:
    """Places among sorted points, with both ends. A fixed stride could follow a grid's lines."""
    if count <= MOST_KNOTS:
        return np.arange(count)
    shares = np.arange(MOST_KNOTS - 1) * (5**0.5 - 1) / 2 % 1
    return np.unique(np.append((shares * count).astype(int), count - 1))


def _lines(z: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(z)), z])


def _kernel(z: np.ndarray, knots: np.ndarray) -> np.ndarray:
    squares = ((z[:, None] - knots[None]) ** 2).sum(axis=-1)
    if z.shape[1] == 1:
        return squares * np.sqrt(squares)
    return squares * np.log(np.where(squares > 0, squares, 1.0))
