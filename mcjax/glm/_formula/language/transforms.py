"""Transforms that learn from the rows of the fit, and treat new rows alike, as R's do."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax.glm._formula.language.limits import MOST_BASIS_COLUMNS
from mcjax.glm._formula.language.options import constant, read_options, refuse
from mcjax.glm._formula.language.syntax import Call

_CUBIC = 3
_EVERYWHERE = (-np.inf, np.inf)


class Transform(NamedTuple):
    """`function((x − centre) / spread, learned)`, where the spread is the sample's sd."""

    function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    centre: float
    spread: float
    learned: np.ndarray
    domain: tuple[float, float] = _EVERYWHERE

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.function((x - self.centre) / self.spread, self.learned)

    @property
    def landmarks(self) -> np.ndarray:
        """All that it took from the data, as numbers that have no unit."""
        return np.append([self.centre / self.spread, np.log(self.spread)], self.learned)


def learn(call: Call, sample: np.ndarray) -> Transform:
    centre, spread = sample.mean(), sample.std(ddof=1) if np.ptp(sample) else 1.0
    if not 0 < spread < np.inf:
        raise ValueError(f"The values in {call} are too extreme to have an sd. Change their unit.")
    return TRANSFORMS[call.function](call, sample, Transform(_scaled, centre, spread, np.zeros(0)))


def _center(call: Call, sample: np.ndarray, standard: Transform) -> Transform:
    read_options(call, (), (), "center(x)")
    return standard._replace(function=_centred, learned=np.log(standard.spread))


def _centred(z: np.ndarray, log_spread: np.ndarray) -> np.ndarray:
    return z * np.exp(log_spread)


def _scale(call: Call, sample: np.ndarray, standard: Transform) -> Transform:
    read_options(call, (), (), "scale(x)")
    _require_distinct(call, sample, 1)
    return standard


def _scaled(z: np.ndarray, _: np.ndarray) -> np.ndarray:
    return z


def _poly(call: Call, sample: np.ndarray, standard: Transform) -> Transform:
    """Orthonormal on the sample, by the recurrence b₊ p₊ = (z − a) p − b p₋."""
    usage = "poly(x, 3). For raw powers, write x + I(x^2)"
    options = read_options(call, ("degree",), (), usage)
    degree = _size(call, constant(options["degree"]) if options else 1, 1, usage)
    _require_distinct(call, sample, degree)
    z, steps = standard(sample), [(0.0, len(sample) ** 0.5)]
    before, current = np.zeros_like(z), np.full_like(z, 1 / steps[0][1])
    for _ in range(degree):
        shift = z @ current**2
        following = (z - shift) * current - steps[-1][1] * before
        steps.append((shift, float(np.linalg.norm(following))))
        before, current = current, following / steps[-1][1]
    return standard._replace(function=_polynomials, learned=np.array(steps))


def _polynomials(z: np.ndarray, steps: np.ndarray) -> np.ndarray:
    columns = [np.zeros_like(z), np.full_like(z, 1 / steps[0, 1])]
    for (_, last_norm), (shift, norm) in itertools.pairwise(steps):
        columns.append(((z - shift) * columns[-1] - last_norm * columns[-2]) / norm)
    return np.column_stack(columns[2:])


def _bs(call: Call, sample: np.ndarray, standard: Transform) -> Transform:
    knots = _knots(call, sample, _CUBIC)
    domain = knots[0], knots[-1]
    return standard._replace(function=_b_splines, learned=standard(knots), domain=domain)


def _b_splines(z: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return _cubic_basis(knots, z)[:, 1:]


def _ns(call: Call, sample: np.ndarray, standard: Transform) -> Transform:
    knots = _knots(call, sample, 1)
    if knots[1] == knots[0] or knots[-2] == knots[-1]:
        raise ValueError(
            f"So many values in {call} are tied that a knot falls on the boundary. Lower df, or "
            "give the knots, as in ns(x, knots=c(1, 5))."
        )
    return standard._replace(function=_natural_splines, learned=standard(knots))


def _natural_splines(z: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Combinations of B-splines with no curvature at the ends, continued as straight lines."""
    ends, inside = knots[[0, -1]], np.clip(z, knots[0], knots[-1])
    slopes = _cubic_basis(knots, ends, derivative=1)[(z > inside).astype(int)]
    basis = _cubic_basis(knots, inside) + (z - inside)[:, None] * slopes
    curvatures = _cubic_basis(knots, ends, derivative=2)[:, 1:]
    return basis[:, 1:] @ np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:]


def _cubic_basis(knots: np.ndarray, z: np.ndarray, derivative: int = 0) -> np.ndarray:
    from scipy.interpolate import BSpline

    # A knot that repeats the upper end adds a function that is zero everywhere.
    num_idle = int((knots[:-1] == knots[-1]).sum())
    padded = np.pad(knots[: len(knots) - num_idle], _CUBIC, mode="edge")
    basis = BSpline(padded, np.eye(len(padded) - _CUBIC - 1), _CUBIC)(z, derivative)
    return np.pad(basis, ((0, 0), (0, num_idle)))


def _knots(call: Call, sample: np.ndarray, least_df: int) -> np.ndarray:
    """In order, with the two ends. Each inner one adds a column to `least_df`."""
    name = call.function
    usage = f"{name}(x, df=4), or {name}(x, knots=c(1, 5), Boundary.knots=c(0, 10))"
    nodes = read_options(call, ("df",), ("knots", "Boundary.knots"), usage)
    options = {option: constant(node) for option, node in nodes.items()}
    ends = _positions(call, options.get("Boundary.knots", (sample.min(), sample.max())), usage)
    if len(ends) != 2 or {"df", "knots"} <= set(options):
        refuse(call, usage)
    inner = _positions(call, options.get("knots", ()), usage)
    df = _size(call, options.get("df", least_df + len(inner)), least_df, usage)
    within = sample[(sample >= ends[0]) & (sample <= ends[1])]
    _require_distinct(call, within, df)
    if "knots" not in options:
        inner = np.quantile(within, np.linspace(0, 1, df - least_df + 2)[1:-1])
    elif ((inner <= ends[0]) | (inner >= ends[1])).any():
        raise ValueError(f"The knots of {call} must lie between {ends[0]:g} and {ends[1]:g}.")
    return np.concatenate([ends[:1], inner, ends[1:]])


def _positions(call: Call, given: Any, usage: str) -> np.ndarray:
    values = given if isinstance(given, tuple) else (given,)
    if not all(isinstance(value, int | float) for value in values):
        refuse(call, usage)
    return np.sort(np.array(values, float))


def _size(call: Call, size: Any, least: int, usage: str) -> int:
    if type(size) is not int:
        refuse(call, usage)
    if not least <= size <= MOST_BASIS_COLUMNS:
        raise ValueError(f"{call} must have from {least} to {MOST_BASIS_COLUMNS} columns.")
    return size


def _require_distinct(call: Call, sample: np.ndarray, num_columns: int) -> None:
    if (count := np.unique(sample).size) <= num_columns:
        raise ValueError(f"{call} needs more than the {count} distinct values that the data have.")


TRANSFORMS = {"center": _center, "scale": _scale, "poly": _poly, "bs": _bs, "ns": _ns}
