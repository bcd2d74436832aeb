"""Do nominal 95% intervals cover 95% of the time, on each route?

Also simulation-based calibration (Talts et al., 2018) of a logistic regression: the posterior
probability below a coefficient drawn from the prior must be uniform.
"""

import argparse
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mcjax
from benchmarks import exact_targets as families
from mcjax.distributions import StudentT

SMOOTH = {
    "skewed, 1-d": lambda: families.skewed(1, 2.5),
    "skewed, 4-d": lambda: families.skewed(4, 12.0),
    "skewed, 12-d": lambda: families.skewed(12, 40.0),
    "Gaussian, 8-d": lambda: families.ill_conditioned(8, 1e4),
    "truncated, 2-d": lambda: families.undeclared_boundary(2, 1.5),
}
AWKWARD = {
    "three modes": lambda: families.mixture([2, 5, 3], [[-6, 0], [4, 4], [0, -9]], [0.6, 2, 1]),
    "eight modes": lambda: families.symmetric_modes(3, 4.0),
    "banana": lambda: families.banana(2, 0.8, 0.5),
    "heavy tails": lambda: families.heavy_tails(3, 3.0),
    "eight schools": lambda: families.eight_schools(centred=False),
}
FOR_SMC = {
    "two modes": lambda: families.mixture([3, 7], [[-3, -3], [3, 3]], [0.6, 1]),
    "banana": lambda: families.banana(2, 0.5, 0.7),
    "skewed, 6-d": lambda: families.skewed(6, 1.5),
    "heavy tails": lambda: families.heavy_tails(2, 4.0),
    "Gaussian, 5-d": lambda: families.ill_conditioned(5, 100.0),
}


def _infer_by_smc(key, target):
    """With the other methods set to fail: targets that defeat them take too long to repeat."""
    with (
        mock.patch("mcjax._methods.importance.LEAST_EFFICIENCY", 2.0),
        mock.patch("mcjax._optimize.modes.Modes.are_one_hill", return_value=False),
        mock.patch("mcjax._methods.importance.MOST_PEAKS", 0),
    ):
        samples = mcjax.infer(key, target)
    assert samples.route == "sequential Monte Carlo"
    return samples


ROUTES = {
    "importance sampling": (SMOOTH, lambda key, target: mcjax.infer(key, target, qmc=False)),
    "Sobol points": (SMOOTH, lambda key, target: mcjax.infer(key, target, qmc=True)),
    "mixture": (AWKWARD, mcjax.infer),
    "SMC": (FOR_SMC, _infer_by_smc),
    "smc alone": (
        FOR_SMC,
        lambda key, target: mcjax.smc(key, target, 1024, proposal=StudentT(4, 0, 3)),
    ),
}


def _covers(estimate: mcjax.Estimate, truth: float) -> bool:
    low, high = estimate.interval()
    return bool(float(low) <= truth <= float(high))


def coverage(route: str, runs_per_target: int) -> dict[str, dict[str, float]]:
    """For each target, the shares of runs whose intervals cover, and that were marked reliable."""
    targets, method = ROUTES[route]
    table = {}
    for number, (name, build) in enumerate(targets.items()):
        exact, rows = build(), []
        for run_number in range(runs_per_target):
            with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
                samples = method(jax.random.key(10_000 * number + run_number), exact.target)
                mean = samples.expect(exact.statistic)
            covered = _covers(mean, exact.mean), _covers(samples.log_evidence, exact.log_evidence)
            rows.append((*covered, samples.reliable))
        table[name] = dict(
            zip(("mean", "evidence", "reliable"), np.mean(rows, axis=0), strict=True)
        )
    return table


def _logistic(w, X, y):
    return -jnp.logaddexp(0, -y * (X @ w)).sum() - (w**2).sum() / 8


def rank_uniformity(num_data_sets: int) -> list[float]:
    """A Kolmogorov–Smirnov p-value for each of three coefficients, with 30 rows of data."""
    rng, ranks = np.random.default_rng(0), []
    for number in range(num_data_sets):
        w, X = 2 * rng.normal(size=3), np.column_stack([np.ones(30), rng.normal(size=(30, 2))])
        y = np.where(rng.logistic(size=30) < X @ w, 1.0, -1.0)
        target = mcjax.Target(_logistic, np.zeros(3), args=(X, y))
        samples = mcjax.infer(jax.random.key(number), target, ess=1000)
        ranks.append(np.asarray(samples.weights) @ (np.asarray(samples.draws) < w))
    return [float(stats.kstest(column, "uniform").pvalue) for column in np.transpose(ranks)]


def run(quick: bool = False, routes=tuple(ROUTES)) -> dict:
    runs = 5 if quick else 200
    print("| Route | Runs | Mean | Worst target | ln Z | Worst target | Reliable |")
    print("|---" * 7 + "|")
    results = {}
    for route in routes:
        count = runs * 2 // 5 if "smc" in route.lower() else runs  # they cost ten times as much
        results[route] = table = coverage(route, count)
        cells = [
            f"{summary([row[column] for row in table.values()]):.1%}"
            for column in ("mean", "evidence", "reliable")
            for summary in (np.mean, np.min)
        ]
        print(f"| {route} | {count * len(table):,} | {' | '.join(cells[:-1])} |", flush=True)
    p_values = rank_uniformity(5 * runs)
    print(f"\nSimulation-based calibration, {5 * runs:,} data sets: p = {np.round(p_values, 2)}")
    return {"coverage": results, "rank_p_values": p_values}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--route", action="append", choices=ROUTES)
    jax.config.update("jax_enable_x64", True)
    run(routes=parser.parse_args().route or tuple(ROUTES))
