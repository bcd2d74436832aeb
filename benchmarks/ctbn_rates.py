"""The posterior of a disease's rates from panel data: `infer` against NumPyro's NUTS.

    TABLES=folder python -m benchmarks.ctbn_rates

The folder must hold cav.csv, the heart transplant data of R's msm (Sharples et al., 2003), with
the columns PTNUM, years and state. Both samplers get the same density, made by
`ctbn.likelihood`, with exact times of death. Each is timed on its first call in a fresh process,
compilation included. The ESS is the least over the log-rates and their squared deviations.
"""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.linalg import expm

import mcjax
from benchmarks import nuts
from benchmarks.processes import command_line
from mcjax import ctbn

TRANSITIONS = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
ALIVE, DEAD = {1, 2, 3}, 4


def network(rates) -> ctbn.Network:
    transitions = dict(zip(TRANSITIONS, rates, strict=True))
    return ctbn.Network({"stage": ctbn.Variable.from_transitions([1, 2, 3, 4], transitions)})


def read_visits(exact_deaths: bool) -> dict:
    rows = np.genfromtxt(Path(os.environ["TABLES"]) / "cav.csv", delimiter=",", names=True)
    states = rows["state"].astype(int)
    return {
        "subject": rows["PTNUM"],
        "time": rows["years"],
        "variable": ["stage"] * len(rows),
        "state": states,
        "from_state": [ALIVE if exact_deaths and state == DEAD else None for state in states],
    }


def by_scipy(visits: dict, rates: np.ndarray) -> float:
    """The log-likelihood, given each patient's first visit."""
    generator, total = network(rates).variables["stage"].rates, 0.0
    for row in np.flatnonzero(np.diff(visits["subject"]) == 0):
        old, new = visits["state"][row : row + 2] - 1
        chances = expm(generator * (visits["time"][row + 1] - visits["time"][row]))[old]
        is_exact = visits["from_state"][row + 1] is not None
        total += np.log(chances[:3] @ generator[:3, new] if is_exact else chances[new])
    return total


def target() -> mcjax.Target:
    log_likelihood = ctbn.likelihood(
        network(np.ones(7)), read_visits(True), condition_on_first=True
    )

    def log_density(log_rates):
        prior = norm.logpdf(log_rates, -2.0, 2.0).sum()
        return prior + log_likelihood(network(jnp.exp(log_rates))).sum()

    return mcjax.Target(log_density, np.full(7, -2.0))


def measure(side: str, name: str, num_draws: str) -> dict:
    density, key = target(), jax.random.key(0)
    if side == "NUTS":
        return nuts.by_numpyro(key, density, int(num_draws)).figures(density)
    return nuts.by_mcjax(key, density)[1]


def run(quick: bool = False) -> dict:
    if "TABLES" not in os.environ:
        print("Skipped: set TABLES to a folder that holds cav.csv.")
        return {}
    figures, rates = {}, np.array([0.13, 0.04, 0.23, 0.34, 0.04, 0.13, 0.31])
    for name, exact_deaths in ("panel", False), ("exact_deaths", True):
        visits = read_visits(exact_deaths)
        ours = ctbn.likelihood(network(rates), visits, condition_on_first=True)(network(rates))
        figures[f"error_{name}"] = np.asarray(ours, float).sum() - by_scipy(visits, rates)
        print(f"Log-likelihood less SciPy's, {name}: {figures[f'error_{name}']:.1e}")
    print()
    num_draws = str(300 if quick else 1000)  # in each chain
    return figures | nuts.compare(__spec__.name, {"cav": ["NUTS"]}, num_draws)


if __name__ == "__main__":
    command_line(__doc__, run, measure)
