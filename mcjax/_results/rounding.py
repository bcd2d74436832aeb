"""What the working precision does to a log-density: noise, and holes where it fails outright."""

from typing import Protocol

import numpy as np

from mcjax._core.density import Density
from mcjax._core.widening import values_in_float64
from mcjax._engine.arrays import Array, epsilon, float_dtype, invert_lower
from mcjax._engine.meter import Meter
from mcjax._results.policy import MOST_LOST_MASS, least_rounding, precision_advice
from mcjax._results.verdict import Check, problem

_NUM_MOVES, _NUM_RETRIED = 2048, 512


class Evaluates(Protocol):
    def values(self, points: np.ndarray) -> Array:
        """Log-densities of unconstrained points (n, dim)."""


class EvaluatesTarget(Evaluates, Protocol):
    @property
    def target(self) -> Density: ...

    @property
    def meter(self) -> Meter: ...


def measure_rounding(
    evaluator: Evaluates, position: Array, factor: Array, is_widened: bool = False
) -> float:
    """The noise in the log-density, in nats: its roughness over a short stretch.

    The stretch is 3% of a standard deviation, and the median of third differences ignores a
    kink or a cliff in it. `factor` is a root of the covariance, or the diagonal of one. A sum that
    `is_widened` to float64 loses nothing by its size.
    """
    is_diagonal = factor.ndim == 1
    direction = (factor if is_diagonal else factor.sum(axis=1)) / len(factor) ** 0.5
    points = position + np.linspace(0, 0.03, 32)[:, None] * direction
    values = np.asarray(evaluator.values(np.asarray(points)))
    roughness = np.abs(np.diff(values, n=3))
    roughness = roughness[np.isfinite(roughness)]
    noise = np.median(roughness) / 3.0 if roughness.size else 0.0  # 0.674 · √20 = 3.0
    # Rounding a parameter moves it by this many standard deviations, and the density likewise.
    steps = position / factor if is_diagonal else invert_lower(factor) * position
    grain = epsilon() / 4 * np.linalg.norm(steps) / len(factor) ** 0.5
    return float(max(noise, grain, 0.0 if is_widened else least_rounding(values[0])))


def hole_checks(
    rng: np.random.Generator, evaluator: EvaluatesTarget, z: Array, weights: Array
) -> tuple[Check, ...]:
    """Whether the density has mass beside the draws that float32 turns into NaN or zero.

    A failed Cholesky factor, or log(1 − p) where p rounds to 1, looks just like the edge of the
    support. So Metropolis moves that fail in float32 are tried again in float64.
    """
    if float_dtype() == np.float64 or not weights.any():
        return ()
    here, first, second = z[rng.choice(len(z), (3, _NUM_MOVES), p=weights / weights.sum())]
    there = here + 2.4 / (2 * z.shape[1]) ** 0.5 * (first - second)
    failed = ~np.isfinite(evaluator.values(np.asarray(there)))
    if failed.mean() <= MOST_LOST_MASS:
        return ()
    chosen = np.resize(np.flatnonzero(failed), _NUM_RETRIED)  # one shape, so one compilation
    evaluator.meter.charge(2 * _NUM_RETRIED)
    wide = values_in_float64(evaluator.target, np.concatenate([there[chosen], here[chosen]]))
    if wide is None:
        return ()
    chances = np.exp(np.minimum(wide[:_NUM_RETRIED] - wide[_NUM_RETRIED:], 0.0))
    share = failed.mean() * np.nan_to_num(chances).mean()
    return (
        problem(
            share > MOST_LOST_MASS,
            "Rounding in float32 makes the log-density NaN or infinite at {share:.1%} of points "
            f"near the draws where in float64 it has mass, which is lost. {precision_advice()}",
            share=share,
        ),
    )
