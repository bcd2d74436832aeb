"""`inverse_cdf`: from an unnormalised one-dimensional density to a distribution."""

from typing import Any

import jax
import numpy as np

from mcjax._core.constraints import Interval
from mcjax._core.density import Density, check_inside, check_start
from mcjax._core.target import Target, as_density
from mcjax._core.validation import refuse_trace
from mcjax._distributions.parameters import finite
from mcjax._distributions.tabulated import Tabulated, log_density_along
from mcjax._engine.arrays import Array, PyTree, float_dtype, is_traced, to_device
from mcjax._engine.entry import entry_point
from mcjax._engine.progress import Progress
from mcjax._engine.records import record, replace
from mcjax._engine.staging import Stageable, UserCode
from mcjax._inversion.interpolation import tabulate
from mcjax._inversion.line import Line
from mcjax._inversion.quadrature import Cells, integrate
from mcjax._results.input_checks import input_checks
from mcjax._results.policy import least_rounding, precision_advice
from mcjax._results.verdict import Check, Judged, announce, problem

# For each precision: the u-error aimed at, the most that is reliable, and the least tail kept.
_ACCURACY = {"float64": (2e-11, 1e-10, 1e-20), "float32": (2e-7, 1e-4, 1e-11)}


@record
class Inverted(Tabulated, Judged, Stageable):
    """The result of `inverse_cdf`: a distribution, with a verdict on its accuracy."""

    checks: tuple[Check, ...]
    # The table and `log_prob` keep to the density as it was. This is for printing and pickling.
    _source: UserCode | None

    def _staged(self) -> "Inverted":
        return replace(self, _source=None)

    def __reduce__(self) -> tuple:
        source = self._source and self._source.value
        return _unpickled, (source, self._table, self.log_evidence, self.u_error, self.checks)

    def __repr__(self) -> str:
        title = f"inverse_cdf({self._source and self._source.value!r})"
        if is_traced(self) or getattr(self.u_error, "shape", None) != ():
            return title
        facts = f"log evidence {self.log_evidence:.7g}, u-error {self.u_error:.0e}"
        return "\n".join([title, facts, *self._verdict_lines()])


def _unpickled(source: Target, *fields: Any) -> Inverted:
    table, log_evidence, u_error, checks = fields
    return Inverted(as_density(source), table, log_evidence, u_error, checks, UserCode(source))


@entry_point
def inverse_cdf(target: Target, *, points: Any = (), progress: bool | None = None) -> Inverted:
    """Turn any one-dimensional density into a distribution that is sampled by inversion.

    It finds the mass, integrates the density, and fits piecewise polynomials to the quantile
    function. The u-error, `|u − F(icdf(u))|`, is below 1e-10 in float64 and about 1e-6 in
    float32, or the mass of one floating-point step where that is larger. Where it falls well
    short, the result is unreliable. Several modes, jumps, gaps, poles, heavy tails and
    far-tail truncation are all allowed, and no derivative is needed.

    No finite search can promise to see a narrow spike on a smooth background, far from the
    start, from zero and from the bounds. Name such places in `points`.

    Args:
        target: An unnormalised density over one number.
        points: More places around which to search.
        progress: Whether to show a bar. By default a long run does, or writes lines to a log.

    Returns:
        A distribution with `sample`, `log_prob`, `cdf` and `icdf`, which run under `jit` and
        `vmap`, and the attributes `log_evidence`, `u_error`, `reliable` and `problems`.

    Example:
        >>> import mcjax
        >>> beyond_six = mcjax.constraints.greater_than(6.0)
        >>> tail = mcjax.inverse_cdf(mcjax.Target(lambda x: -x**2 / 2, 7.0, constraints=beyond_six))
        >>> round(float(tail.icdf(0.5)), 4)
        6.1116
    """
    density = as_density(target)
    refuse_trace("inverse_cdf", "a result made beforehand, whose methods can be traced,", density)
    if target.space.dim != 1 or not isinstance(target.space.constraints[0], Interval):
        raise ValueError(
            f"inverse_cdf needs a target over one number, not {target!r}. Use rejection_sample "
            "or infer."
        )
    check_inside("init", target.space, target.init)
    tolerance, acceptable, least = _ACCURACY[float_dtype().name]
    with Progress(progress, unit="evaluations") as bar, np.errstate(all="ignore"):
        line = Line(density, bar)
        edges, values = line.survey(np.ravel(np.asarray(finite("points", points), np.float64)))
        if values.max() == -np.inf:
            check_start(density, float(log_density_along(density, np.array(line.start))))
        _check_tails_fall(line, edges, values)
        cells = integrate(line, edges, values, tolerance / 100, least)
        table, fit_error = tabulate(line, cells, tolerance, least)
        lost = _mass_out_of_range(line, edges, values, cells)
    log_evidence = np.asarray(cells.log_total)
    u_error, rounding = np.asarray(fit_error + cells.error + lost), least_rounding(log_evidence)
    is_noisy = rounding > 1e3 * acceptable
    u_error = np.maximum(u_error, rounding * is_noisy)
    checks = (
        *input_checks(density, *_weighted_points(density, cells)),
        problem(
            np.bool_(lost > acceptable),
            f"A share of about {{lost:.1g}} of the mass lies beyond the range of {float_dtype()}, "
            "and is left out. Sample the logarithm of the variable instead.",
            lost=np.float64(lost),
        ),
        problem(
            ~(u_error < acceptable) & (lost <= acceptable),
            f"The u-error may reach {{error:.1g}}, above {acceptable:g}. Either the density has "
            "too much detail, as in a tail that oscillates for ever, or rounding makes it noisy. "
            f"{precision_advice()}",
            error=u_error,
        ),
    )
    table, log_evidence, u_error, checks = to_device((table, log_evidence, u_error, checks))
    return announce(Inverted(density, table, log_evidence, u_error, checks, UserCode(target)))


@np.errstate(all="ignore")
def _weighted_points(density: Density, cells: Cells) -> tuple[PyTree, np.ndarray]:
    """The middle of each cell as a draw, and the log of its mass."""
    middles = cells.left / 2 + cells.right / 2
    draws = jax.tree.map(lambda leaf: middles.reshape(-1, *leaf.shape), density.init)
    return draws, np.log(-np.diff(cells.above, append=0.0))


def _open_tails(line: Line, edges: Array, values: Array) -> list[tuple[float, float, float]]:
    """For each tail alive until squares overflow: its last x, log(|x|·density) and decay rate."""
    tails = []
    for sign in (-1, 1):
        alive = np.flatnonzero((sign * edges > 0) & (values > -np.inf))[::sign]
        distances = np.abs(edges[alive])
        if len(alive) and distances[-1] > np.sqrt(line.limits.max) / 2**12:
            ends = [max(np.searchsorted(distances, distances[-1] / 2**16) - 1, 0), -1]
            log_distances = np.log(distances[ends])
            inner, outer = values[alive[ends]] + log_distances
            decay = (inner - outer) / np.diff(log_distances).item()
            tails.append((float(edges[alive[-1]]), outer, decay))
    return [tail for tail in tails if np.isinf(line.high if tail[0] > 0 else line.low)]


def _check_tails_fall(line: Line, edges: Array, values: Array) -> None:
    for x, _, rate in _open_tails(line, edges, values):
        if rate < 1e-4:
            raise ValueError(
                f"The density has no finite integral: out to {x:.1g} it falls no faster than "
                "1 / |x|. Check its sign, or declare its bounds in constraints."
            )


def _mass_out_of_range(line: Line, edges: Array, values: Array, cells: Cells) -> float:
    tails = _open_tails(line, edges, values)
    return sum(np.exp(log_size - cells.log_total) / rate for _, log_size, rate in tails)
