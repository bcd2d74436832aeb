"""`infer` against three NUTS samplers on every core, all scored by their worst parameter.

Each runs in a fresh process with no compilation cache. A ratio is the time that the peer would
take to reach `infer`'s `least_ess`, over `infer`'s time. nutpie runs if it and PyMC are installed,
with its diagonal and its low-rank mass matrix, and the better counts. A peer that gets stuck from
the naive start runs again from the posterior mean, and only that run is charged.
"""

import importlib.util
import os
import statistics
import tempfile

import jax
import numpy as np

import mcjax
from benchmarks import nuts, other_models
from benchmarks.posteriordb import database
from benchmarks.posteriordb.database import LEVELS
from benchmarks.processes import command_line, in_fresh_process
from benchmarks.verdict.cases import as_matrix

REGULAR = (
    "arK-arK",
    "bball_drive_event_0-hmm_drive_0",
    "diamonds-diamonds",
    "earnings-logearn_interaction",
    "eight_schools-eight_schools_noncentered",
    "gp_pois_regr-gp_regr",
    "kidiq-kidscore_momiq",
    "low_dim_gauss_mix-low_dim_gauss_mix",
    "nes2000-nes",
)
_HARD = "hudson_lynx_hare-lotka_volterra", "gp_pois_regr-gp_pois_regr", "mcycle_gp-accel_gp"
# Five of the sixteen are linear regressions, and three are Gaussian processes.
NAMES = (*REGULAR, *_HARD, *other_models.TARGETS)
JAX_PEERS = {"NumPyro": nuts.by_numpyro, "BlackJAX": nuts.by_blackjax}
_NUM_DRAWS, _PATIENCE = 2000, 15.0  # in each chain; seconds for a stage
_ASTRAY = 6.0  # standard errors; a peer that far off has a chain stuck in a minor mode
_FEWEST_REPEATS, _MOST_REPEATS, _SECONDS_OF_REPEATS = 2, 20, 4.0


def load(name: str) -> mcjax.Target:
    return other_models.TARGETS[name]() if name in other_models.TARGETS else database.load(name)[1]


def repeatedly(target: mcjax.Target) -> dict:
    runs = []
    while len(runs) <= _FEWEST_REPEATS or (
        len(runs) <= _MOST_REPEATS
        and sum(figures["seconds"] for _, figures in runs[1:]) < _SECONDS_OF_REPEATS
    ):
        runs.append(nuts.by_mcjax(jax.random.key(len(runs)), target))
    results, (first, *later) = zip(*runs, strict=True)
    return first | {
        "first": first["seconds"],
        "compiled": statistics.median(figures["seconds"] for figures in later),
        "ess": statistics.median(figures["ess"] for figures in (first, *later)),
        "quantile_ess": quantile_ess(results),
    }


def quantile_ess(results: tuple[mcjax.Samples, ...]) -> float:
    """How many independent draws would give the quantiles the spread that they have over runs."""
    runs = [(np.asarray(fit.weights), as_matrix(fit.draws)) for fit in results]
    weights, columns = map(np.concatenate, zip(*runs, strict=True))
    cuts = np.quantile(columns, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    shares = [[weights @ (columns < cut) for cut in cuts] for weights, columns in runs]
    return float(1 / np.mean(np.var(shares, axis=0, ddof=1).T / (LEVELS * (1 - LEVELS))))


def measure(sampler: str, name: str, start: str = "naive") -> dict | list[dict]:
    """The figures of mcjax, or those of each setting of a peer."""
    target = load(name)
    if sampler == "mcjax":
        return repeatedly(target)
    if start == "posterior":
        mean, space = mcjax.infer(jax.random.key(0), target).mean(), target.space
        sets = space.structure.unflatten(space.constraints)
        target = mcjax.Target(target.log_density, mean, args=target.args, constraints=sets)
    if sampler in JAX_PEERS:
        run = JAX_PEERS[sampler](jax.random.key(0), target, _NUM_DRAWS, _PATIENCE)
        return [run.figures(target)]
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ |= {"PYTENSOR_FLAGS": f"base_compiledir={empty_cache}"}
        from benchmarks import nutpie_peer, pymc_models

        build = pymc_models.MODELS[name.split("-")[-1]]
        runs = nutpie_peer.by_nutpie(target, build, _NUM_DRAWS, _PATIENCE)
    return [run.figures(target) for run in runs]


def _gap(ours: dict, run: dict) -> float:
    return float(np.nan_to_num(nuts.gap(ours, run)))


def compare(name: str, peers: list[str]) -> dict:
    ours, theirs, restarted = in_fresh_process(__spec__.name, "mcjax", name), {}, []
    for peer in peers:
        runs = in_fresh_process(__spec__.name, peer, name)
        if all(_gap(ours, run) > _ASTRAY for run in runs):
            runs = in_fresh_process(__spec__.name, peer, name, "posterior")
            restarted.append(peer)
        theirs[peer] = runs

    def ratio(rivals: list[dict], call: str, measure: str = "ess") -> float:
        seconds = min(
            nuts.seconds_for(run, ours[measure], call == "first", measure) for run in rivals
        )
        return seconds / ours[call] * (ours["ess"] > 0)

    ratios = {
        f"{peer}, {call}": ratio(theirs[peer], call)
        for call in ("first", "compiled")
        for peer in peers
    }
    every = [run for own in theirs.values() for run in own]
    ratios["quantiles, compiled"] = ratio(every, "compiled", "quantile_ess")
    largest_gap = max(min(_gap(ours, run) for run in runs) for runs in theirs.values())
    agreement = {"largest_gap": largest_gap, "restarted": restarted}
    return {"mcjax": ours, "peers": theirs, "ratios": ratios} | agreement


def run(quick: bool = False, names: tuple[str, ...] = ()) -> dict:
    peers = [*JAX_PEERS, *["nutpie"] * all(map(importlib.util.find_spec, ("nutpie", "pymc")))]
    available = NAMES if "POSTERIORDB" in os.environ else tuple(other_models.TARGETS)
    rows = {}
    for name in names or (("breast_cancer", "lasso") if quick else available):
        row = rows[name] = compare(name, peers)
        if len(rows) == 1:
            heads = ["Posterior", "First, s", "Compiled, s", "Least ESS", "Quantiles' ESS"]
            heads += row["ratios"]
            print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
        ours = row["mcjax"]
        cells = [f"{ours[call]:.3g}" for call in ("first", "compiled")]
        cells += [f"{ours[size]:,.0f}" for size in ("ess", "quantile_ess")]
        cells += [f"{ratio:,.1f}×" for ratio in row["ratios"].values()]
        print(f"| {name.split('-')[-1]} | {' | '.join(cells)} |", flush=True)
    medians = {k: statistics.median(r["ratios"][k] for r in rows.values()) for k in row["ratios"]}
    print(f"| **Median** | | | | | {' | '.join(f'**{r:.1f}×**' for r in medians.values())} |")
    largest = max(row["largest_gap"] for row in rows.values())
    print(f"\nThe peers' means are within {largest:.1f} standard errors of mcjax's.")
    return {"posteriors": rows, "medians": medians}


if __name__ == "__main__":
    command_line(__doc__, run, measure, NAMES)
