"""Do 95% intervals cover the true rates of a network with a hidden variable?

    python -m benchmarks.ctbn_coverage [--trials N]

An infection, which nobody sees, comes and goes, and a fever follows it. Each trial draws the six
rates from the prior, simulates 100 patients who start well and have their temperature taken on
eight visits, and fits them with `ctbn.likelihood` and `infer`.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import mcjax
from mcjax import ctbn

PRIOR_MEAN, PRIOR_SD = np.log([0.3, 0.4, 0.1, 2.0, 2.0, 0.2]), 0.5
NUM_PATIENTS, VISITS, NUM_TRIALS = 100, np.array([0.3, 0.7, 1.5, 2.0, 3.2, 4.0, 4.4, 6.0]), 50


def network(rates) -> ctbn.Network:
    def switch(on, off, parents=()):
        return ctbn.Variable.from_transitions([0, 1], {(0, 1): on, (1, 0): off}, parents, [1, 0])

    fever = switch(rates[2:4], rates[4:], ["infection"])
    return ctbn.Network({"infection": switch(*rates[:2]), "fever": fever})


def trial(seed: int) -> tuple[np.ndarray, bool]:
    """Whether each interval holds its true rate, and whether the fit is reliable."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(PRIOR_MEAN, PRIOR_SD)
    model, (data_key, key) = network(np.exp(truth)), jax.random.split(jax.random.key(seed))
    paths = ctbn.simulate(data_key, model, VISITS[-1] + 0.1, NUM_PATIENTS)
    visits = VISITS + rng.uniform(0, 0.1, (NUM_PATIENTS, len(VISITS)))
    records = [
        [(t, "fever", s) for t, s in zip(times, path.state_at("fever", times)[0], strict=True)]
        for path, times in zip(paths, visits, strict=True)
    ]
    log_likelihood = ctbn.likelihood(model, records)

    def log_density(log_rates):
        prior = norm.logpdf(log_rates, PRIOR_MEAN, PRIOR_SD).sum()
        return prior + log_likelihood(network(jnp.exp(log_rates))).sum()

    with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
        fit = mcjax.infer(key, mcjax.Target(log_density, PRIOR_MEAN), ess=1000)
    low, high = np.asarray(fit.quantile([0.025, 0.975]))
    return (low < truth) & (truth < high), fit.reliable


def run(quick: bool = False, num_trials: int = NUM_TRIALS) -> dict:
    hits, reliable = map(np.array, zip(*map(trial, range(2 if quick else num_trials)), strict=True))
    print(f"{hits.sum()} of {hits.size} intervals hold the true rate; by rate, {hits.sum(axis=0)}.")
    print(f"{reliable.sum()} of {reliable.size} fits are reliable.")
    return {"coverage": hits.mean(), "reliable": reliable.mean()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=NUM_TRIALS)
    run(False, parser.parse_args().trials)
