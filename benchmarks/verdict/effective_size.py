"""Does `least_ess` say what the spread of repeated runs does?"""

import warnings

import jax
import numpy as np

import mcjax
from benchmarks import exact_targets
from benchmarks.verdict.cases import as_matrix

CASES = {
    "Non-centred eight schools, independent draws": (
        lambda: exact_targets.eight_schools(centred=False),
        mcjax.infer,
    ),
    "Skewed, 4-d, Sobol points": (lambda: exact_targets.skewed(4, 12.0), mcjax.infer),
    "Curved ridge, 2-d, `smc`": (
        lambda: exact_targets.banana(2, 0.5, 0.7),
        lambda key, target: mcjax.smc(key, target, 1024),
    ),
}


def compare(name: str, num_runs: int) -> dict[str, float]:
    """Both reported sizes, as harmonic means, and the least that the runs' spread implies."""
    build, method = CASES[name]
    target, moments, sizes = build().target, [], []
    for seed in range(num_runs):
        with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
            samples = method(jax.random.key(seed), target)
        weights, draws = np.asarray(samples.weights, float), as_matrix(samples.draws)
        weights, draws = weights[weights > 0], draws[weights > 0]  # the others may overflow
        squares = (draws - weights @ draws) ** 2
        columns = np.hstack([draws, squares])
        moments.append([weights @ columns, weights @ (columns - weights @ columns) ** 2])
        sizes.append([float(samples.ess), float(samples.least_ess)])
    means, variances = np.swapaxes(moments, 0, 1)
    spread = (variances.mean(axis=0) / means.var(axis=0, ddof=1)).min()
    ess, least_ess = 1 / np.mean(1 / np.array(sizes), axis=0)
    return {"ess": round(ess), "least_ess": round(least_ess), "From the spread": round(spread)}
