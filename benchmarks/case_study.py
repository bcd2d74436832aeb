"""The case study of Jung (2023): how likely is a far point to be on the other side of a boundary?

A cubic logistic regression is fitted to linearly separable data, and becomes the prior for an
S-shaped second data set. The paper gives no data, so both sets are generated here from a fixed
seed, and the point x_K and the t's degrees of freedom are our choices.

The paper compares plain sampling of the Laplace Gaussian with a t proposal. This adds
`tail_probability` at equal cost, and the answer under the true posterior.

    python -m benchmarks.case_study
"""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats
from scipy.special import expit, ndtr

import mcjax
from benchmarks.processes import timed
from mcjax import glm

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
BASIS = glm.polynomial(3)
FAR_POINT = np.array([0.0, 1.0])
DF = 4.0
SAMPLE_SIZES = (1000, 2000, 5000, 10_000, 20_000)


class Experiment(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    model: mcjax.Target
    fit: mcjax.LaplaceFit


def experiments() -> tuple[Experiment, Experiment]:
    rng = np.random.default_rng(2023)

    def fitted(X: np.ndarray, y: np.ndarray, prior: Any) -> Experiment:
        model = glm.logistic_regression(X, y, basis=BASIS, prior=prior)
        return Experiment(X, y, model, mcjax.laplace(model))

    X = rng.uniform(-2, 2, (40, 2))
    first = fitted(X, X[:, 1] > 0.5 * X[:, 0], None)
    X = rng.uniform(-2, 2, (120, 2))
    height = X[:, 1] - (0.7 * X[:, 0] ** 3 - 1.3 * X[:, 0])
    return first, fitted(X, rng.random(len(X)) < expit(4 * height), first.fit)


def score(beta: jax.Array) -> jax.Array:
    """Positive where the coefficients put the far point in the negative class."""
    return -beta @ BASIS(FAR_POINT)


def repeated_estimates(
    rng: np.random.Generator, depth: float, df: float, repeats: int
) -> np.ndarray:
    """(repeats, sizes), from a t proposal or, with infinite `df`, from the Gaussian itself.

    In whitened coordinates the event is that the first one exceeds `depth`, and a weight
    depends only on the radius, so the other six are drawn as one chi-square, and only for
    the hits. Within a repeat, a larger sample extends the smaller ones.
    """
    sizes, dim = np.array(SAMPLE_SIZES), BASIS(FAR_POINT).size
    normal, t = stats.multivariate_normal(np.zeros(dim)), stats.multivariate_t(np.zeros(dim), df=df)
    estimates = np.empty((repeats, sizes.size))
    for row in estimates:
        first = rng.standard_normal(sizes[-1])
        stretch = np.sqrt(df / rng.chisquare(df, sizes[-1])) if np.isfinite(df) else 1.0
        hits, weights = np.flatnonzero(first * stretch > depth), np.zeros(sizes[-1])
        weights[hits] = 1.0
        if np.isfinite(df):
            radii = stretch[hits] * np.sqrt(first[hits] ** 2 + rng.chisquare(dim - 1, hits.size))
            points = radii[:, None] * np.eye(dim)[0]
            weights[hits] = np.exp(normal.logpdf(points) - t.logpdf(points))
        row[:] = weights.cumsum()[sizes - 1] / sizes
    return estimates


def adaptive_estimates(gaussian: Any, repeats: int) -> tuple[np.ndarray, np.ndarray]:
    """Values and verdicts, when the search and the gradients are paid for from the sample size."""
    results = np.empty((2, repeats, len(SAMPLE_SIZES)))
    with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
        for repeat, column in np.ndindex(results.shape[1:]):
            key, budget = jax.random.key(repeat * len(SAMPLE_SIZES) + column), SAMPLE_SIZES[column]
            tail = mcjax.tail_probability(key, gaussian, score, rtol=1e-4, max_evaluations=budget)
            results[:, repeat, column] = float(tail), tail.reliable
    return results[0], results[1]


def run(quick: bool = False) -> dict:
    num_draws, repeats, adaptive_repeats = (10**6, 100, 5) if quick else (10**8, 3000, 100)
    first, second = experiments()
    gaussian, features = second.fit.normal(), BASIS(FAR_POINT)
    keys = jax.random.split(jax.random.key(0), 4)

    truth, seconds = timed(mcjax.expectation, keys[0], gaussian, lambda b: score(b) > 0, num_draws)
    spread = np.sqrt(features @ second.fit.covariance @ features)
    depth, rng = -float(score(second.fit.mode) / spread), np.random.default_rng(0)
    adaptive, verdicts = adaptive_estimates(gaussian, adaptive_repeats)
    estimates = {
        "plain sampling": repeated_estimates(rng, depth, np.inf, repeats),
        "t proposal": repeated_estimates(rng, depth, DF, repeats),
        "tail_probability": adaptive,
    }
    errors = {
        name: ((np.asarray(values) - float(truth)) ** 2).mean(axis=0).tolist()
        for name, values in estimates.items()
    }
    exact = glm.boundary_probability(keys[1], second.model, FAR_POINT, rtol=0.01)
    figures = {
        "gaussian": {"value": float(truth), "stderr": float(truth.stderr), "seconds": seconds},
        "closed_form": float(ndtr(-depth)),
        "posterior": {"value": float(exact), "stderr": float(exact.stderr)},
        "sample_sizes": list(SAMPLE_SIZES),
        "mean_squared_error": errors,
        "share_reliable": verdicts.mean(axis=0).tolist(),
    }
    _print_table(figures, num_draws)
    if not quick:
        _draw_boundaries(keys[2], first, "The prior, learned from separable data", "prior")
        _draw_boundaries(keys[3], second, "The Gaussian fit to the S-shaped data", "posterior")
        _draw_errors(errors)
    return figures


def _print_table(figures: dict, num_draws: int) -> None:
    errors, gaussian, exact = (figures[k] for k in ("mean_squared_error", "gaussian", "posterior"))
    print(f"| Evaluations | {' | '.join(errors)} | Marked reliable |\n|---|---|---|---|---|")
    for i, size in enumerate(SAMPLE_SIZES):
        cells = " | ".join(f"{values[i]:.2e}" for values in errors.values())
        print(f"| {size:,} | {cells} | {figures['share_reliable'][i]:.0%} |")
    print(
        f"\nMean squared errors. From {num_draws:,} draws the Gaussian's probability is "
        f"{gaussian['value']:.4e} ± {gaussian['stderr']:.1e}; the closed form is "
        f"{figures['closed_form']:.4e}. The true posterior's is {exact['value']:.3e} ± "
        f"{exact['stderr']:.1e}, so the Gaussian's is "
        f"{gaussian['value'] / exact['value']:.3g} times it."
    )


def _new_axes(title: str) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(5, 4.2), layout="constrained").subplots(subplot_kw={"title": title})


def _save(axes: Any, name: str) -> None:
    FIGURES.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(FIGURES / f"case-study-{name}.png", dpi=90)


def _draw_boundaries(key: jax.Array, experiment: Experiment, title: str, name: str) -> None:
    axes, line = _new_axes(title), np.linspace(-2.2, 2.2, 160)
    features = BASIS(np.stack(np.meshgrid(line, line), axis=-1))
    for beta in np.asarray(experiment.fit.normal().sample(key, (40,))):
        axes.contour(line, line, features @ beta, [0], colors="0.35", linewidths=0.6, alpha=0.4)
    axes.contour(line, line, features @ np.asarray(experiment.fit.mode), [0], colors="black")
    axes.scatter(*experiment.X[experiment.y].T, s=14, marker="o", label="positive", zorder=3)
    axes.scatter(*experiment.X[~experiment.y].T, s=14, marker="s", label="negative", zorder=3)
    axes.scatter(*FAR_POINT, s=170, marker="*", color="C3", label="$x_K$", zorder=4)
    axes.set(xlabel="$x_1$", ylabel="$x_2$")
    axes.figure.legend(loc="outside lower center", ncols=3, frameon=False)
    _save(axes, name)


def _draw_errors(errors: dict[str, list[float]]) -> None:
    axes = _new_axes("Estimating the Gaussian's tail")
    for (name, values), marker in zip(errors.items(), "os^", strict=True):
        axes.loglog(SAMPLE_SIZES, values, marker=marker, label=name)
    axes.set(xlabel="evaluations", ylabel="mean squared error")
    axes.set_xticks(SAMPLE_SIZES, [f"{size:,}" for size in SAMPLE_SIZES])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.legend(frameon=False)
    _save(axes, "errors")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
