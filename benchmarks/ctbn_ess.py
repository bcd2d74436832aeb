"""Effective sample sizes of the CTBN samplers, after Table 1 of Weiss, Natarajan and Page.

    python -m benchmarks.ctbn_ess [--sequences N] [--paths BASE PAPER DEFAULT] [--only TEXT]

Each acceptor is trained on 1,000 paths, unless `learn_acceptor` finds that it cannot pay, and is
tested on held-out records. The paper omits its durations, so those here were fitted to its base
sampler: this is no strict replication.
The defaults take about half an hour on one core. Partial records leave a much smaller ESS, so
there the learned samplers draw 8 times the paths, on an eighth of the sequences.

The learned samplers draw fewer than 100,000 paths, and their ESS is scaled up. *Scaling* checks
that on the first record: it is the ESS per path of a run 16 times as long, over the geometric
mean of its 16 parts'. *Forecast alone* is the ESS with the learned terms set to zero. *Covered*
counts the reliable runs whose 95% interval holds the exact ln P(e), and z is their error over
its standard error. Wherever the ESS exceeds 1,000, |error|·√ESS should be below 5.
*ESS/s with training* is for one record at 100,000 paths, charged with the whole of training.
Seconds are those of the CPU.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Sequence
from time import process_time as clock
from typing import NamedTuple

import jax
import numpy as np

import mcjax
from benchmarks.ctbn_records import Record, chain, full_record, partial_record
from mcjax import ctbn

SAMPLERS = {"base": None, "paper": "reject", "default": "choose"}
TRAINING_SEEDS = range(1000, 1020)
NUM_SEQUENCES, NUM_PATHS = 24, (100_000, 2048, 4096)
NOMINAL_PATHS, NUM_PARTS, PARTIAL_FACTOR = 100_000, 16, 8
COLUMNS = {
    "sequences": ("Sequences", "{}"),
    "paths": ("Paths", "{:,}"),
    "ess_per_100k": ("ESS per 100,000", "{:,.1f}"),
    "forecast_ess_per_100k": ("Forecast alone", "{:,.1f}"),
    "scaling": ("Scaling", "{:.2f}"),
    "paths_per_second": ("Paths/s", "{:,.0f}"),
    "ess_per_second": ("ESS/s", "{:,.1f}"),
    "ess_per_second_with_training": ("ESS/s with training", "{:,.1f}"),
    "rms_error": ("RMS error in ln P(e)", "{:.2g}"),
    "reliable": ("Reliable", "{}"),
    "covered": ("Covered", "{}"),
    "largest_z": ("Largest z", "{:.1f}"),
    "largest_error_root_ess": ("Largest error·√ESS", "{:.1f}"),
    "training_seconds": ("Training, s", "{:.2g}"),
}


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


def measure(problem: Problem, method: str | None, truths: list[float], num_paths: int) -> dict:
    """One row of the table. `truths` holds the exact ln P(e) of each test record."""
    model, horizon, record = problem
    training = [record(seed) for seed in TRAINING_SEEDS]
    acceptor, began = None, clock()
    if method is not None:
        acceptor = ctbn.learn_acceptor(jax.random.key(0), model, training, horizon, method=method)
    trained = clock()
    ctbn.importance_sample(jax.random.key(0), model, [], 1e-9, num_paths, acceptor=acceptor)
    compiled = clock()

    def sample(seed: int, acceptor: ctbn.Acceptor | None, count: int) -> tuple:
        evidence, key, start = record(seed), jax.random.key(10_000 + seed), clock()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mcjax.ReliabilityWarning)  # counted below
            result = ctbn.importance_sample(key, model, evidence, horizon, count, acceptor=acceptor)
        return result, clock() - start

    rows = []
    for seed, truth in enumerate(truths):
        result, seconds = sample(seed, acceptor, num_paths)
        estimate = result.log_evidence
        rows.append((result.ess, seconds, estimate.value - truth, estimate.stderr, result.reliable))
    ess, seconds, errors, stderr, reliable = np.array(rows, float).T
    z = np.abs(errors / stderr)[reliable > 0]
    row = {
        "paths": num_paths,
        "sequences": len(truths),
        "ess_per_100k": geometric_mean(ess) * NOMINAL_PATHS / num_paths,
        "paths_per_second": geometric_mean(num_paths / seconds),
        "ess_per_second": geometric_mean(ess / seconds),
        "rms_error": float(np.sqrt(np.mean(errors**2))),
        "reliable": len(z),
        "covered": int((z < 1.96).sum()),
        "largest_z": largest(z),
        "largest_error_root_ess": largest(np.abs(errors * np.sqrt(ess))[ess > 1000]),
        "compile_seconds": compiled - trained,
    }
    seconds_in_all = NOMINAL_PATHS / row["paths_per_second"] + trained - began
    row["ess_per_second_with_training"] = row["ess_per_100k"] / seconds_in_all
    if acceptor is None:
        return row
    row |= {"training_seconds": trained - began, "learned_terms": acceptor.has_learned_terms}
    if acceptor.has_learned_terms:
        blank = jax.tree.map(np.zeros_like, acceptor)
        ess = np.array([sample(seed, blank, num_paths)[0].ess for seed in range(len(truths))])
    row["forecast_ess_per_100k"] = geometric_mean(ess) * NOMINAL_PATHS / num_paths
    if num_paths < NOMINAL_PATHS and len(truths) >= NUM_PARTS:  # or it would outlast the rest
        whole = sample(0, acceptor, NUM_PARTS * num_paths)[0]
        parts = whole.weights.reshape(NUM_PARTS, -1)
        typical = geometric_mean(parts.sum(axis=1) ** 2 / (parts**2).sum(axis=1))
        row["scaling"] = float(whole.ess / NUM_PARTS / typical)
    return row


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def largest(values: np.ndarray) -> float | None:
    return float(values.max()) if values.size else None


def run(
    quick: bool = False,
    num_sequences: int = NUM_SEQUENCES,
    num_paths: Sequence[int] = NUM_PATHS,
    only: str = "",
) -> dict:
    """`num_paths` is for the base sampler, the paper's method and the default; 0 skips one."""
    if quick:
        num_sequences, num_paths, only = 1, (4096, 1024, 1024), "cycle 1"
    titles = ["Records", "Sampler", *(title for title, _ in COLUMNS.values())]
    print("|", " | ".join(titles), "|\n" + "|---" * len(titles) + "|")
    figures: dict[str, dict] = {}
    for name, problem in problems().items():
        if only not in name:
            continue
        factor = PARTIAL_FACTOR if name.startswith("partial") else 1
        truths = [
            float(ctbn.exact(problem.model, problem.record(seed), problem.horizon).log_evidence)
            for seed in range(max(num_sequences // factor, 1))
        ]
        for (sampler, method), count in zip(SAMPLERS.items(), num_paths, strict=True):
            if count == 0:
                continue
            row = measure(problem, method, truths, count * (factor if method else 1))
            figures.setdefault(name, {})[sampler] = row
            cells = [
                "" if row.get(column) is None else style.format(row[column])
                for column, (_, style) in COLUMNS.items()
            ]
            print("|", " | ".join([name, sampler, *cells]), "|", flush=True)
    return figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=NUM_SEQUENCES, help="the paper has 100")
    parser.add_argument("--paths", type=int, nargs=3, default=NUM_PATHS)
    parser.add_argument("--only", default="", help="run the rows whose name holds this text")
    options = parser.parse_args()
    run(False, options.sequences, options.paths, options.only)
