"""Changes of variable that make a distribution close to standard normal.

Inputs that do not matter to an event can then be left exactly as they are, however many
there are. A frame need not be exact, since weights use the true density and its Jacobian.
"""

from typing import NamedTuple

import numpy as np

from mcjax._engine.arrays import Array, cholesky, invert_lower, special

_REACH, _SPACING = 38.0, 0.125  # of the knots in u; float64 ends near Φ(−38)
_KNOTS = np.arange(-_REACH, _REACH + _SPACING, _SPACING)
_WHOLE_TAILS = 7.0  # a table must reach this far, or the support has an undeclared edge


class NormalFrame(NamedTuple):
    """z = loc + scale · u for each coordinate, except those that are mixed or tabulated."""

    loc: Array  # (dim,)
    scale: Array  # (dim,)
    mixed: Array  # indices of the coordinates for which z = loc + factor @ u
    factor: Array
    tabulated: Array  # indices of the coordinates for which z is a cubic spline of u
    cubics: np.ndarray  # (len(tabulated), intervals, 4), highest power first
    is_gaussian: bool  # whether the distribution of u is standard normal

    @classmethod
    def of(
        cls, loc: Array, scale: Array, mixed: Array, factor: Array, tables: Array, gaussian: bool
    ) -> "NormalFrame":
        """`tables` (knots, dim) holds quantiles of the coordinates that have them, else NaN."""
        from scipy.interpolate import PchipInterpolator

        loc, scale, core = loc.copy(), scale.copy(), abs(_KNOTS) <= _WHOLE_TAILS
        centre = tables[_KNOTS == 0][0]
        slope = (tables[_KNOTS == 2][0] - tables[_KNOTS == -2][0]) / 4
        bend = abs(tables[core] - centre - _KNOTS[core, None] * slope).max(axis=0) / slope
        straight, curved = bend < 0.02, np.flatnonzero(bend >= 0.02)
        loc[straight], scale[straight], scale[mixed] = centre[straight], slope[straight], 1.0
        scale[curved] = 1.0
        cubics = PchipInterpolator(_KNOTS, tables[:, curved]).c if curved.size else np.empty(0)
        return cls(loc, scale, mixed, factor, curved, cubics.T.copy(), gaussian)

    @classmethod
    def affine(cls, loc: Array, factor: Array, gaussian: bool) -> "NormalFrame":
        every, none = np.arange(loc.size), np.arange(0)
        return cls(loc, np.ones(loc.size), every, factor, none, np.empty(0), gaussian)

    def to_free(self, u: Array) -> tuple[Array, Array]:
        """z for points (n, dim), and the log-determinant of the Jacobian."""
        z = self.loc + self.scale * u
        log_det = np.full(len(u), np.log(self.scale).sum() + np.log(self.factor.diagonal()).sum())
        if self.mixed.size:
            z[:, self.mixed] = self.loc[self.mixed] + u[:, self.mixed] @ self.factor.T
        if self.tabulated.size:
            z[:, self.tabulated], slopes = self._spline(u)
            log_det += np.log(slopes).sum(axis=1)
        return z, log_det

    def from_free(self, z: Array) -> Array:
        """The inverse of `to_free`, to a few digits."""
        u = (z - self.loc) / self.scale
        if self.mixed.size:
            u[:, self.mixed] = u[:, self.mixed] @ invert_lower(self.factor).T
        for table, column in enumerate(self.tabulated):
            u[:, column] = np.interp(z[:, column], self.cubics[table, :, 3], _KNOTS[:-1])
        return u

    def pull_back(self, u: Array, gradients: Array) -> Array:
        """Gradients with respect to z, as gradients with respect to u."""
        pulled = gradients * self.scale
        if self.mixed.size:
            pulled[:, self.mixed] = gradients[:, self.mixed] @ self.factor
        if self.tabulated.size:
            pulled[:, self.tabulated] *= self._spline(u)[1]
        return pulled

    def _spline(self, u: Array) -> tuple[Array, Array]:
        """Values and slopes, in blocks that fit the cache."""
        rows = max(1, 2**14 // self.tabulated.size)
        blocks = np.split(u[:, self.tabulated], range(rows, len(u), rows))
        values, slopes = zip(*map(self._spline_block, blocks), strict=True)
        return np.concatenate(values), np.concatenate(slopes)

    def _spline_block(self, u: Array) -> tuple[Array, Array]:
        inside = np.fmin(np.fmax(u, -_REACH), _REACH - 1e-9)  # beyond, the spline goes straight on
        interval = ((inside + _REACH) / _SPACING).astype(np.intp)
        t = inside + _REACH - interval * _SPACING
        entry = interval + np.arange(self.tabulated.size) * self.cubics.shape[1]
        a, b, c, d = np.moveaxis(np.take(self.cubics.reshape(-1, 4), entry, axis=0), -1, 0)
        slopes = np.maximum((3 * a * t + 2 * b) * t + c, 0.0)
        return ((a * t + b) * t + c) * t + d + slopes * (u - inside), slopes


def no_tables(dim: int) -> Array:
    return np.full((_KNOTS.size, dim), np.nan)


def robust_scale(z: Array) -> tuple[Array, Array]:
    """The median of each column, and the sd of a normal with the same quartiles."""
    low, median, high = np.quantile(z, [0.25, 0.5, 0.75], axis=0)
    return median, np.where(high > low, (high - low) / 1.349, 1.0)


def table_grid(standardised: Array) -> Array:
    """Where to evaluate each marginal density, in t = asinh((z − median) / scale).

    Power-law tails are exponential in t, so a coarse grid serves them. The draws join the
    grid so that no narrow peak falls between its points.
    """
    tail = np.geomspace(5.02, 80.0, 200)
    fixed = np.concatenate([-tail, np.linspace(-5, 5, 1201), tail])
    fixed = np.broadcast_to(fixed[:, None], (fixed.size, standardised.shape[1]))
    return np.sort(np.concatenate([fixed, np.arcsinh(standardised)]), axis=0)


def quantile_tables(t: Array, log_density: Array) -> tuple[Array, Array]:
    """t at each knot of u, and the integral of the density, for densities of t on a grid."""
    log_density = np.where(np.isfinite(log_density), log_density, -np.inf)
    higher = np.maximum(log_density[1:], log_density[:-1])
    fall = np.nan_to_num(abs(np.diff(log_density, axis=0)), nan=1.0).clip(1e-12, 1e6)
    # Each cell is integrated as an exponential, which stays accurate in steep tails.
    cells = higher + np.log(np.diff(t, axis=0) * -np.expm1(-fall) / fall)
    below = np.logaddexp.accumulate(cells, axis=0)
    above = np.logaddexp.accumulate(cells[::-1], axis=0)[::-1]
    below, above, total = below[:-1] - below[-1], above[1:] - below[-1], below[-1]
    u = special().ndtri_exp(np.minimum(below, above)) * np.where(below < above, 1, -1)
    tables = no_tables(t.shape[1])
    for column, known in enumerate(np.isfinite(u).T):
        reached = u[known, column]
        if known.any() and min(-reached[0], reached[-1]) > _WHOLE_TAILS:
            tables[:, column] = np.interp(_KNOTS, reached, t[1:-1][known, column])
    return tables, np.exp(total)


def moments(z: Array) -> tuple[Array, Array]:
    """A centre and a triangular scale for plain draws, which need not have a variance."""
    median, scale = robust_scale(z)
    standardised = (z - median) / scale
    radii = np.linalg.norm(standardised, axis=1, keepdims=True)
    standardised *= np.minimum(1, 2 * np.quantile(radii, 0.95) / radii)
    scatter = np.atleast_2d(np.cov(standardised.T))
    factor = cholesky(scatter + 1e-12 * np.eye(len(scatter)))
    return median + scale * standardised.mean(axis=0), scale[:, None] * factor


def sharpen(loc: Array, factor: Array, z: Array, gradients: Array) -> tuple[Array, Array, bool]:
    """Remove the sampling noise from `moments`, and say whether the density is Gaussian.

    A Gaussian's log-density has a linear gradient, so a regression on a few more draws than
    dimensions recovers it exactly. Where the regression fits badly the moments stand.
    """
    white, slopes = (z - loc) @ invert_lower(factor).T, gradients @ factor
    if not np.isfinite(slopes).all():
        return loc, factor, False
    design = np.column_stack([np.ones(len(z)), white])
    fitted = np.linalg.lstsq(design, slopes)[0]
    unexplained = ((slopes - design @ fitted) ** 2).sum() / (slopes**2).sum()
    precision = -(fitted[1:] + fitted[1:].T) / 2
    if not (unexplained < 0.05 and np.linalg.eigvalsh(precision)[0] > 0.25):
        return loc, factor, False
    covariance = np.linalg.inv(precision)
    return loc + factor @ covariance @ fitted[0], factor @ cholesky(covariance), unexplained < 1e-4
