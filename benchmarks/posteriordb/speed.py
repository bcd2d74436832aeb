"""Effective draws per second, fit included: `infer` against dense-mass NUTS.

Each first call runs in a fresh process with no compilation cache. Imports and loading the
data are not timed. Once both are compiled, mcjax and BlackJAX take turns in one process, so that
a change in the machine's speed falls on both, and each gets the median of its calls.
"""

import argparse
import json
import statistics
from collections.abc import Callable

import jax

import mcjax
from benchmarks import peers
from benchmarks.posteriordb.database import load
from benchmarks.processes import in_fresh_process

POSTERIORS = (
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
ROUNDS, CALLS_PER_ROUND = 3, 5


def _time(sample: Callable, target: mcjax.Target, seed: int) -> dict:
    result, seconds = peers.timed(sample, jax.random.key(seed), target)
    if isinstance(result, mcjax.Samples):
        ess = float(result.ess) if result.reliable else 0.0
    else:
        ess = peers.chain_ess(peers.natural_columns(target, result))
    return {"seconds": seconds, "ess": ess, "rate": ess / seconds}


def measure(sampler: str, name: str) -> dict[str, list[dict]]:
    """The first call of a sampler and, after that of mcjax, the compiled comparison."""
    if sampler == "numpyro":
        import numpyro.infer  # noqa: F401 - so that the import is not timed

        return {"numpyro": [_time(peers.numpyro_nuts, load(name)[1], 0)]}
    _, target = load(name)
    calls = {"first": [_time(mcjax.infer, target, 0)], "compiled": [], "blackjax": []}
    nuts = peers.blackjax_nuts.lower(jax.random.key(0), target).compile()
    for first_seed in range(1, ROUNDS * CALLS_PER_ROUND, CALLS_PER_ROUND):
        seeds = range(first_seed, first_seed + CALLS_PER_ROUND)
        calls["compiled"] += [_time(mcjax.infer, target, seed) for seed in seeds]
        calls["blackjax"].append(_time(nuts, target, first_seed))
    return calls


def run(quick: bool = False) -> dict:
    print("| Posterior | First call | NumPyro | Ratio | Compiled | BlackJAX | Ratio |")
    print("|---" * 7 + "|")
    rows = {}
    for name in POSTERIORS[:1] if quick else POSTERIORS:
        calls = {}
        for sampler in ("mcjax", "numpyro"):
            calls |= in_fresh_process(__spec__.name, sampler, name)
        rows[name], cells = {"calls": calls}, []
        for kind, peer in (("first", "numpyro"), ("compiled", "blackjax")):
            rows[name][kind] = _median(calls[kind], "rate") / _median(calls[peer], "rate")
            cells += [f"{_median(calls[side], 'seconds'):.3g} s" for side in (kind, peer)]
            cells.append(f"{rows[name][kind]:.1f}×")
        print(f"| {name.split('-')[1]} | {' | '.join(cells)} |", flush=True)
    medians = {kind: _median(rows.values(), kind) for kind in ("first", "compiled")}
    print(f"| **Median** | | | **{medians['first']:.1f}×** | | | **{medians['compiled']:.1f}×** |")
    return {"posteriors": rows, "ratios": medians}


def _median(rows, field: str) -> float:
    return statistics.median(row[field] for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    if worker := parser.parse_args().worker:
        print(json.dumps(measure(*worker)))
    else:
        jax.config.update("jax_enable_x64", True)
        run()
