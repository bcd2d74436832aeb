"""Results as weighted columns on the host, and the densities of those columns."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax._core.space import as_columns
from mcjax._core.validation import require_one_result
from mcjax._engine.arrays import Array, to_host
from mcjax._optimize.laplace import LaplaceFit
from mcjax._results import averages, resampling
from mcjax._results.samples import Samples

_LAPLACE_ENTRIES = 10**7


def as_samples(name: str, samples: Any) -> Samples:
    """One result that has something to show, on the host."""
    if not isinstance(samples, Samples):
        raise TypeError(
            f"{name} must be Samples, as from mcjax.infer, not {type(samples).__name__}."
        )
    require_one_result(f"Plotting {name}", samples)
    check_has_weight(samples)
    return to_host(samples)


def check_has_weight(result: Any) -> None:
    if not (np.asarray(result.weights) > 0).any():
        raise ValueError(f"There is nothing to plot. {' '.join(result.problems)}")


def representatives(weights: Array, count: int) -> np.ndarray:
    """Indices of draws to show one by one, chosen by weight, and the same at every call."""
    return np.asarray(resampling.systematic(np.random.default_rng(0), weights, count))


class Cloud(NamedTuple):
    """Weighted points."""

    values: np.ndarray  # (points, columns)
    weights: np.ndarray  # positive, with sum one

    @classmethod
    def of_samples(cls, samples: Samples, columns: list[int]) -> "Cloud":
        values, weights = np.asarray(as_columns(samples.draws)), np.asarray(samples.weights)
        return cls(values[:, columns][weights > 0], weights[weights > 0])

    @classmethod
    def of_laplace(cls, fit: Any, samples: Samples, columns: list[int]) -> "Cloud":
        """Many draws, since a constraint can leave the Gaussian's marginals no closed form."""
        if not isinstance(fit, LaplaceFit):
            raise TypeError(f"laplace must come from mcjax.laplace, not be {type(fit).__name__}.")
        drawn = jax.tree.map(lambda leaf: leaf.shape[1:], samples.draws)
        if (fitted := jax.tree.map(np.shape, fit.mode)) != drawn:
            raise ValueError(
                f"laplace has a mode of shape {fitted}, but the draws have shape {drawn}. Fit it "
                "to the same target."
            )
        fit = to_host(fit)
        count = int(np.clip(_LAPLACE_ENTRIES // fit._loc.size, 10_000, 400_000))
        noise = np.random.default_rng(0).standard_normal((count, fit._loc.size))
        with np.errstate(all="ignore"):
            draws = fit._space.constrain(fit._loc + noise @ fit._factor.T)[0]
        return cls(np.asarray(as_columns(draws))[:, columns], np.full(count, 1 / count))

    def span(self, column: int) -> tuple[float, float]:
        """Nearly all the mass, unless heavy tails would then squeeze the bulk into a line."""
        levels = np.array([0.001, 0.025, 0.975, 0.999])
        ends = averages.quantiles(self.weights, self.values[:, [column]], levels)[:, 0]
        bulk = ends[2] - ends[1]
        low, high = ends[[0, 3]]
        if high - low > 8 * bulk:
            low, high = max(low, ends[1] - bulk / 2), min(high, ends[2] + bulk / 2)
        margin = 0.0 if high > low else 0.01 * abs(low) or 0.5
        return low - margin, high + margin

    def density(self, columns: list[int], edges: list[np.ndarray], blur: float = 0.0) -> np.ndarray:
        """A histogram on even bins, blurred over `blur` of them. Mass outside is not rescaled."""
        from scipy.ndimage import gaussian_filter

        masses, _ = np.histogramdd(self.values[:, columns], edges, weights=self.weights)
        return gaussian_filter(masses, blur) / np.prod([side[1] - side[0] for side in edges])
