"""Effective draws per second, fit included: `infer` against dense-mass NUTS.

Each first call runs in a fresh process with no compilation cache. Imports and loading the
data are not timed. BlackJAX is compiled beforehand, and compiled mcjax is the median of five.
"""

import argparse
import json
import statistics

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
SAMPLERS = {"mcjax": mcjax.infer, "numpyro": peers.numpyro_nuts, "blackjax": peers.blackjax_nuts}


def measure(sampler: str, name: str) -> list[dict]:
    """One timed call of a peer; of mcjax, the first call and five more."""
    if sampler == "numpyro":
        import numpyro.infer  # noqa: F401 - so that the import is not timed
    _, target = load(name)
    sample, calls = SAMPLERS[sampler], []
    if sampler == "blackjax":
        sample = sample.lower(jax.random.key(0), target).compile()
    for seed in range(6 if sampler == "mcjax" else 1):
        result, seconds = peers.timed(sample, jax.random.key(seed), target)
        if sampler == "mcjax":
            ess = float(result.ess) if result.reliable else 0.0
        else:
            ess = peers.chain_ess(peers.natural_columns(target, result))
        calls.append({"seconds": seconds, "ess": ess, "rate": ess / seconds})
    return calls


def run(quick: bool = False) -> dict:
    print("| Posterior | First call | NumPyro | Ratio | Compiled | BlackJAX | Ratio |")
    print("|---" * 7 + "|")
    rows = {}
    for name in POSTERIORS[:1] if quick else POSTERIORS:
        calls = {sampler: in_fresh_process(__spec__.name, sampler, name) for sampler in SAMPLERS}
        pairs = {
            "first": (calls["mcjax"][:1], calls["numpyro"]),
            "compiled": (calls["mcjax"][1:], calls["blackjax"]),
        }
        rows[name], cells = {"calls": calls}, []
        for kind, (ours, theirs) in pairs.items():
            rows[name][kind] = _median(ours, "rate") / _median(theirs, "rate")
            cells += [f"{_median(side, 'seconds'):.3g} s" for side in (ours, theirs)]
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
