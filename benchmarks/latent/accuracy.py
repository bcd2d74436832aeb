"""Is `infer` right on hierarchical models, as their authors wrote them and with its defaults?"""

import argparse
import time
import warnings
from collections.abc import Sequence

import jax
import numpy as np

import mcjax
from benchmarks.latent import hierarchical, tables
from benchmarks.posteriordb.database import LEVELS, TOLERANCES, data_of
from benchmarks.posteriordb.models import Model
from benchmarks.references import quantiles_of

NAMES = (*hierarchical.MODELS, *tables.MODELS)


def load(name: str, centred: bool = True) -> Model:
    if name in tables.MODELS:
        return tables.MODELS[name](centred)
    return hierarchical.MODELS[name](data_of(name), centred)


def matching(patterns: Sequence[str]) -> list[str]:
    return [name for name in NAMES if any(pattern in name for pattern in patterns or [""])]


def discrepancy(name: str, model: Model, samples: mcjax.Samples) -> float:
    """The worst error, as a multiple of the accuracy benchmark's tolerance: right if at most 1.

    The tolerance is widened by three standard errors of the reference's own quantile.
    """
    reference = quantiles_of(name)
    reported = jax.device_get(jax.jit(jax.vmap(model.report, (0, None)))(samples.draws, model.data))
    weights, errors = np.asarray(samples.weights, float), []
    for label, known in reference.items():
        leaf, _, index = label.rstrip("]").partition("[")
        values = reported[leaf][:, int(index)] if index else reported[leaf]
        shares = weights @ (values[:, None] < np.array(known["quantiles"]))
        allowed = TOLERANCES + 3 * np.sqrt(LEVELS * (1 - LEVELS) / known["ess"])
        errors.append(abs(shares - LEVELS) / allowed)
    return float(np.max(errors))


def check(name: str, seed: int, centred: bool = True) -> dict:
    model, began = load(name, centred), time.process_time()
    with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
        samples = mcjax.infer(jax.random.key(seed), model.target())
    seconds = time.process_time() - began
    return {
        "model": name,
        "seed": seed,
        "cpu_seconds": seconds,
        "draws": len(samples.weights),
        "discrepancy": discrepancy(name, model, samples),
        "reliable": samples.reliable,
        "remarks": samples.problems + samples.notes,
    }


def run(
    quick: bool = False, names: Sequence[str] = (), num_keys: int = 3, centred: bool = True
) -> dict:
    print("| Model | Most CPU seconds | Most draws | Error / tolerance | Reliable | Remarks |")
    print("|---" * 6 + "|")
    rows = []
    for name in names or NAMES[: 2 if quick else None]:
        runs = [check(name, seed, centred) for seed in range(1 if quick else num_keys)]
        rows += runs
        worst = (max(r[field] for r in runs) for field in ("cpu_seconds", "draws", "discrepancy"))
        print(
            "| {} | {:.1f} | {:,} | {:.2f} ".format(name.split("-")[-1], *worst)
            + f"| {sum(r['reliable'] for r in runs)} of {len(runs)} "
            + f"| {' '.join(dict.fromkeys(text for r in runs for text in r['remarks']))} |",
            flush=True,
        )
    silent = sum(r["reliable"] and not r["discrepancy"] <= 1 for r in rows)
    print(f"\nRuns wrong yet marked reliable: {silent} of {len(rows)}.")
    return {"runs": rows, "wrong_yet_reliable": silent}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="run the models whose names contain these")
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--precision", choices=["float32", "float64"], default="float64")
    parser.add_argument("--non-centred", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.precision == "float64")
    run(names=matching(options.patterns), num_keys=options.keys, centred=not options.non_centred)
