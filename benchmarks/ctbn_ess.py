"""Effective sample sizes of the CTBN samplers, after Table 1 of Weiss, Natarajan and Page.

    python -m benchmarks.ctbn_ess [--sequences N] [--paths BASE PAPER DEFAULT] [--only TEXT]

Each acceptor is trained on 1,000 paths and tested on held-out records. The paper omits its
durations, so those here were fitted to its base sampler: this is no strict replication.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

import mcjax
from benchmarks.ctbn_records import Record, chain, full_record, partial_record
from mcjax import ctbn

SAMPLERS = {"base": None, "paper": "reject", "default": "choose"}
TRAINING_SEEDS = range(1000, 1020)


class Problem(NamedTuple):
    model: ctbn.Network
    horizon: float
    record: Callable[[int], Record]


def problems() -> dict[str, Problem]:
    def full(model: ctbn.Network, horizon: float) -> Problem:
        return Problem(model, horizon, functools.partial(full_record, model=model, horizon=horizon))

    def partial(model: ctbn.Network, horizon: float, visible: list[str]) -> Problem:
        return Problem(
            model, horizon, lambda seed: partial_record(seed, model, horizon, visible, 40)
        )

    drug = ctbn.drug_network()
    visible = ["FullStomach", "Hungry", "Concentration", "JointPain", "Drowsy"]
    return {
        "full: cycle 1": full(ctbn.strong_cycle(1), 55.0),
        "full: cycle 2": full(ctbn.strong_cycle(2), 15.0),
        "full: cycle 3": full(ctbn.strong_cycle(3), 55.0),
        "full: drug": full(drug, 2.5),
        "partial: cycle 3": partial(ctbn.strong_cycle(3), 100.0, ["X1", "X2"]),
        "partial: chain 6": partial(chain(6), 10.0, ["V1", "V3", "V5"]),
        "partial: drug": partial(drug, 10.0, visible),
    }


def measure(problem: Problem, method: str | None, num_sequences: int, num_paths: int) -> dict:
    model, horizon, record = problem
    acceptor, began = None, time.perf_counter()
    if method is not None:
        training = [record(seed) for seed in TRAINING_SEEDS]
        acceptor = ctbn.learn_acceptor(jax.random.key(0), model, training, horizon, method=method)
    trained = time.perf_counter()
    ctbn.importance_sample(jax.random.key(0), model, [], 1e-9, 1024, acceptor=acceptor)
    compiled, rows = time.perf_counter(), []
    for seed in range(num_sequences):
        evidence, key = record(seed), jax.random.key(10_000 + seed)
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mcjax.ReliabilityWarning)  # counted below
            result = ctbn.importance_sample(
                key, model, evidence, horizon, num_paths, acceptor=acceptor
            )
        seconds = time.perf_counter() - start
        error = float(result.log_evidence) - float(
            ctbn.exact(model, evidence, horizon).log_evidence
        )
        rows.append((result.ess, seconds, error, result.reliable, result.log_evidence.stderr))
    ess, seconds, errors, reliable, stderr = np.array(rows, float).T
    return {
        "paths": num_paths,
        "sequences": num_sequences,
        "ess_per_100k": geometric_mean(ess) * 100_000 / num_paths,
        "ess_per_second": geometric_mean(ess / seconds),
        "rms_error": float(np.sqrt(np.mean(errors**2))),
        "reliable": int(reliable.sum()),
        "largest_reliable_z": float(np.abs(errors / stderr)[reliable > 0].max(initial=0)),
        "largest_error_root_ess": float(np.abs(errors * np.sqrt(ess))[ess > 1000].max(initial=0)),
        "training_seconds": trained - began,
        "compile_seconds": compiled - trained,
        "learned_terms": acceptor is not None and bool(acceptor.coefficients.any()),
    }


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def run(
    quick: bool = False,
    num_sequences: int = 10,
    num_paths: Sequence[int] = (100_000, 100_000, 100_000),
    only: str = "",
) -> dict:
    """`num_paths` is for the base sampler, the paper's method and the default; 0 skips one."""
    if quick:
        num_sequences, num_paths, only = 1, (4096, 1024, 1024), "cycle 1"
    print(
        "| Records | Sampler | Paths | ESS per 100,000 | ESS/s | RMS error in ln P(e) | Reliable "
        "| Training |\n|---|---|---|---|---|---|---|---|"
    )
    figures: dict[str, dict] = {}
    for name, problem in problems().items():
        for (sampler, method), count in zip(SAMPLERS.items(), num_paths, strict=True):
            if only not in name or count == 0:
                continue
            row = measure(problem, method, num_sequences, count)
            figures.setdefault(name, {})[sampler] = row
            training = f"{row['training_seconds']:.0f} s" if method else ""
            print(
                f"| {name} | {sampler} | {count:,} | {row['ess_per_100k']:,.0f} "
                f"| {row['ess_per_second']:,.1f} | {row['rms_error']:.4f} "
                f"| {row['reliable']} of {num_sequences} | {training} |",
                flush=True,
            )
    return figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=10, help="the paper has 100")
    parser.add_argument("--paths", type=int, nargs=3, default=[100_000] * 3)
    parser.add_argument("--only", default="", help="run the rows whose name holds this text")
    options = parser.parse_args()
    run(False, options.sequences, options.paths, options.only)
