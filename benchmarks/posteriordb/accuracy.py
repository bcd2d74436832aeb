"""Is `infer`, with its defaults and from naive starts, right whenever it says it is?"""

import time
import warnings
from collections.abc import Sequence

import jax

import mcjax
from benchmarks.posteriordb.database import discrepancy, load
from benchmarks.posteriordb.models import MODELS


def check(name: str, seeds: Sequence[int]) -> list[dict]:
    model, target = load(name)
    rows = []
    for seed in seeds:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
            samples = mcjax.infer(jax.random.key(seed), target)
        seconds = time.perf_counter() - began
        rows.append(
            {
                "posterior": name,
                "seed": seed,
                "route": samples.route,
                "evaluations": int(samples.num_evaluations),
                "seconds": seconds,
                "discrepancy": discrepancy(name, model, samples),
                "reliable": samples.reliable,
                "problems": samples.problems,
            }
        )
    return rows


def run(quick: bool = False, names: Sequence[str] = (), num_keys: int = 3) -> dict:
    names = names or list(MODELS)[: 3 if quick else None]
    print("| Posterior | Route | Evaluations | Error / tolerance | Reliable |\n" + "|---" * 5 + "|")
    rows, solved = [], 0
    for name in names:
        runs = check(name, range(1 if quick else num_keys))
        rows += runs
        solved += all(r["reliable"] and r["discrepancy"] <= 1 for r in runs)
        print(
            f"| {name} | {' / '.join(sorted({r['route'] for r in runs}))} "
            f"| {max(r['evaluations'] for r in runs):,} "
            f"| {max(r['discrepancy'] for r in runs):.2f} "
            f"| {sum(r['reliable'] for r in runs)} of {len(runs)} |"
        )
    silent = sum(r["reliable"] and not r["discrepancy"] <= 1 for r in rows)
    print(f"\nRight and reliable with every key: {solved} of {len(names)}.")
    print(f"Runs wrong yet marked reliable: {silent} of {len(rows)}.")
    return {"runs": rows, "right_and_reliable": solved, "wrong_yet_reliable": silent}
