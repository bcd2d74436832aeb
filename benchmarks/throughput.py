"""How near importance sampling comes to the cost of the density alone; `infer_many` against
vmapped NUTS; and what Sobol points gain.
"""

import functools
import statistics
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import mcjax
from benchmarks import exact_targets as families
from benchmarks import nuts
from benchmarks.processes import timed
from mcjax._core.density import log_density_at
from mcjax._core.target import as_density
from mcjax._datasets import o_rings
from mcjax._engine.chunks import map_in_chunks


def _logistic(w, X, y):
    return -jnp.logaddexp(0, -y * (X @ w)).sum() - (w**2).sum() / 8


def logistic_target(rows: int, dim: int) -> mcjax.Target:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, dim)) / np.sqrt(dim)
    y = np.where(rng.logistic(size=rows) < X @ rng.normal(size=dim), 1.0, -1.0)
    return mcjax.Target(_logistic, np.zeros(dim), args=(X, y))


@jax.jit
def _bare_density(target, draws):
    return map_in_chunks(functools.partial(log_density_at, as_density(target)), draws)


def limit(quick: bool) -> dict:
    target, key, count = logistic_target(1000, 25), jax.random.key(0), 2 ** (12 if quick else 16)
    sample = functools.partial(
        mcjax.importance_sample, key, target, mcjax.laplace(target).student_t(25), count
    )
    draws = sample().draws
    _bare_density(target, draws)
    pairs = [(timed(sample)[1], timed(_bare_density, target, draws)[1]) for _ in range(5)]
    ours, bare = (count / statistics.median(times) for times in zip(*pairs, strict=True))
    print(
        f"importance_sample: {ours:,.0f} draws/s; bare density: {bare:,.0f}; {ours / bare:.0%}.\n"
    )
    return {"importance_sample": ours, "bare_density": bare, "ratios": {"limit": ours / bare}}


def _normal_model(p, y):
    return norm.logpdf(y, p["mu"], p["sigma"]).sum() + norm.logpdf(p["mu"], 0, 10) - p["sigma"]


def normal_target(y) -> mcjax.Target:
    limits = {"sigma": mcjax.constraints.positive}
    return mcjax.Target(_normal_model, {"mu": 0.0, "sigma": 1.0}, args=(y,), constraints=limits)


def normal_data_sets(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(rng.normal(0, 3, (count, 1)), rng.lognormal(0, 0.5, (count, 1)), (count, 20))


def many(quick: bool) -> dict:
    """NUTS's chains move in step, all on one data set, so that none waits for a harder one."""
    y, key = normal_data_sets(64 if quick else 4096), jax.random.key(0)
    _, first = timed(lambda: mcjax.infer_many(key, normal_target(y)).values)
    result, seconds = timed(mcjax.infer_many, key, normal_target(y))
    model, lanes = normal_target(y[0]), min(len(y), 256)
    chains = nuts.by_numpyro(key, model, 500, lanes=lanes).figures(model)
    theirs = lanes / nuts.seconds_for(chains, 1000 * lanes, is_first=False)
    ours = len(y) / seconds
    print(
        f"infer_many: {ours:,.0f} posteriors/s (first call {first:.1f} s, "
        f"{result.retried.sum()} of {len(y):,} retried); vectorised NUTS: {theirs:,.0f}; "
        f"{ours / theirs:.1f}×.\n"
    )
    return {
        "first_call": first,
        "infer_many": ours,
        "nuts": theirs,
        "ratios": {"many": ours / theirs},
    }


def sobol_gain(quick: bool) -> dict:
    """Mean squared errors at equal draws, random over Sobol."""
    targets = {
        "skewed, 1-d": families.skewed(1, 3.0),
        "O-rings, 2-d": families.Exact(o_rings(), -15.23586, lambda p: p["b"], -2.8487),
        "skewed, 3-d": families.skewed(3, 10.0),
        "skewed, 5-d": families.skewed(5, 20.0),
        "skewed, 16-d": families.skewed(16, 50.0),
    }
    print("| Posterior | Gain for a mean | Gain for ln Z |\n|---|---|---|")
    gains = {}
    for name, exact in targets.items():

        def squared_errors(seed, qmc, exact=exact):
            samples = mcjax.infer(jax.random.key(seed), exact.target, qmc=qmc)
            found = [samples.expect(exact.statistic).value, samples.log_evidence.value]
            return (np.array(found) - [exact.mean, exact.log_evidence]) ** 2 * samples.weights.size

        plain, quasi = (
            np.mean([squared_errors(seed, qmc) for seed in range(5 if quick else 100)], axis=0)
            for qmc in (False, True)
        )
        gains[name] = (plain / quasi).tolist()
        print(f"| {name} | {gains[name][0]:.0f}× | {gains[name][1]:.0f}× |")
    return gains


def import_seconds() -> float:
    code = "import time, jax; t = time.perf_counter(); import mcjax; print(time.perf_counter() - t)"
    seconds = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    print(f"Importing mcjax after JAX: {seconds:.2f} s.\n")
    return seconds


def run(quick: bool = False) -> dict:
    parts = {"import": import_seconds(), "limit": limit(quick), "many": many(quick)}
    ratios = parts["limit"]["ratios"] | parts["many"]["ratios"]
    return parts | {"sobol_gain": sobol_gain(quick), "ratios": ratios}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run()
