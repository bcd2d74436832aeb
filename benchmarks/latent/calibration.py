"""Are the latent route's error bars honest, and its posteriors calibrated?"""

import warnings

import jax
import numpy as np
from scipy import special, stats

import mcjax
from benchmarks.verdict import hierarchies

ESS = 1000
QUANTITIES = "ln Z", "the scale", "one effect"


def _infer(seed: int, target: mcjax.Target) -> mcjax.Samples:
    with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
        return mcjax.infer(jax.random.key(seed), target, ess=ESS)


def coverage(family, num_runs: int, num_groups: int = 40) -> np.ndarray:
    """Whether each run's 95% intervals for `QUANTITIES` hold the truth, over ten data sets."""
    cases = [family(np.random.default_rng(seed), num_groups + 2) for seed in range(10)]
    hits = []
    for seed in range(num_runs):
        case = cases[seed % len(cases)]
        samples = _infer(seed, case.target)
        table, evidence = samples.summary(), samples.log_evidence
        values = [evidence.value, table["mean"]["scale"], table["mean"]["u[0]"]]
        errors = [evidence.stderr, table["mcse"]["scale"], table["mcse"]["u[0]"]]
        truths = [case.log_evidence, *case.means[1:3]]
        hits.append(np.abs(np.subtract(values, truths)) < 1.96 * np.array(errors))
    return np.array(hits)


def rank_uniformity(num_runs: int, num_groups: int = 40) -> list[float]:
    """Simulation-based calibration on binary groups: p-values for the mean, scale and an effect."""
    ranks = []
    for seed in range(num_runs):
        rng = np.random.default_rng(seed)
        mean, scale = rng.normal(0, hierarchies.MEAN_SD), abs(rng.normal(0, hierarchies.SCALE_SD))
        u = rng.normal(mean, scale, num_groups)
        successes = rng.binomial(hierarchies.TRIALS, special.expit(u)).astype(float)
        samples = _infer(seed, hierarchies.binary_target(successes))
        draws = jax.tree.map(np.asarray, samples.draws)
        columns = np.column_stack([draws["mean"], draws["scale"], draws["u"][:, 0]])
        ranks.append(np.asarray(samples.weights) @ (columns < [mean, scale, u[0]]))
    return [float(stats.kstest(column, "uniform").pvalue) for column in np.transpose(ranks)]


def run(quick: bool = False) -> dict:
    num_runs, figures = 10 if quick else 200, {}
    print(f"| Groups | Runs | {' | '.join(QUANTITIES)} |\n" + "|---" * 5 + "|")
    for family in hierarchies.normal_groups, hierarchies.binary_groups:
        figures[family.__name__] = shares = coverage(family, num_runs).mean(axis=0).tolist()
        cells = " | ".join(f"{share:.1%}" for share in shares)
        print(f"| {family.__name__} | {num_runs} | {cells} |", flush=True)
    figures["ranks"] = rank_uniformity(num_runs)
    print(f"\nKolmogorov–Smirnov p-values of the ranks: {np.round(figures['ranks'], 2)}")
    return figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
