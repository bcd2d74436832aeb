"""Run the seeds of each study in both precisions, and report the verdict's error rates.

Thresholds are set on the even seeds, and the odd ones are reported.
"""

import collections
import json
import re
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np

import mcjax
from benchmarks.verdict import effective_size
from benchmarks.verdict.runs import MIXED_CELLS, RUNS_IN_A_CELL, STUDIES

HALVES = ("tuning", "reported")
PRECISIONS = ("float64", "float32")
_RUNS = {study: 25 if study.startswith("infer,") else 150 for study in STUDIES}
_RUNS |= {"chains alone": 110, "infer, too large for Hessians": 60}
_RUNS |= {"infer": 513, "infer, modes beyond importance sampling": 10}
_RUNS["mixed models"] = len(MIXED_CELLS) * RUNS_IN_A_CELL


def run_one(study: str, half: str, precision: str, number: int) -> dict:
    """Each precision has seeds of its own, so that every run is of a different target."""
    seed = 4 * number + 2 * PRECISIONS.index(precision) + HALVES.index(half)
    began = time.process_time()
    with (
        jax.enable_x64(precision == "float64"),
        warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning),
    ):
        record = STUDIES[study](np.random.default_rng(seed), jax.random.key(seed), number)
    labels = {"study": study, "half": half, "precision": precision, "number": number}
    return labels | record | {"seconds": time.process_time() - began}


def collect(study: str, half: str, numbers: Iterable[int], log: Path | None = None) -> list[dict]:
    """The records of these runs. Each is added to `log` as it comes, and none there is rerun."""
    lines = log.read_text().splitlines() if log and log.exists() else []
    saved = {
        (r["study"], r["half"], r["precision"], r["number"]): r for r in map(json.loads, lines)
    }
    records = []
    for number in numbers:
        for precision in PRECISIONS:
            label = study, half, precision, number
            records.append(saved.get(label) or run_one(*label))
            if log and label not in saved:
                with log.open("a") as file:
                    print(json.dumps(records[-1]), file=file)
    return records


def rates(records: Sequence[dict]) -> dict[str, float]:
    """An improper target that is called reliable is wrong. Coverage is of the reliable runs."""
    proper = [r for r in records if r["proper"]]
    trusted = [r for r in proper if r["reliable"]]

    def mean(values: Iterable) -> float:
        known = [value for value in values if value is not None]
        return float(np.mean(known)) if known else np.nan

    return {
        "Runs": len(records),
        "Wrong yet reliable": mean(r["reliable"] and not r.get("right") for r in records),
        "False alarms": mean(not r["reliable"] and r["usable"] for r in proper),
        "Right and reliable": mean(r["reliable"] and r["right"] for r in proper),
        "Means covered": mean(r["means_covered"] for r in trusted),
        "ln Z covered": mean(r["evidence_covered"] for r in trusted),
    }


def causes(records: Sequence[dict]) -> dict[str, dict[str, int]]:
    """For each check, how often it fired, and what it did when no other check fired."""
    table: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for record in records:
        names = {_opening_words(sentence) for sentence in record["problems"]}
        for name in names:
            alone, usable = len(names) == 1, record.get("usable", False)
            table[name].update(
                {
                    "Fired": 1,
                    "Only catch": alone and not usable,
                    "Only false alarm": alone and usable,
                }
            )
    return {name: {k: int(v) for k, v in row.items()} for name, row in sorted(table.items())}


def times(records: Sequence[dict]) -> dict[int, dict[str, float]]:
    """For each size, the median CPU seconds of a compiled call, and the most over that."""
    table = {}
    for size in sorted({r["size"] for r in records}):
        seconds = [r["fitting"] for r in records if r["size"] == size]
        table[size] = {"median": np.median(seconds), "ratio": max(seconds) / np.median(seconds)}
    return table


def _opening_words(sentence: str) -> str:
    return " ".join(re.sub(r"\S*(\d|\binf\b|\bnan\b)\S*", "#", sentence).split()[:5])


def _print_table(title: str, rows: dict[str, dict]) -> None:
    def cell(value: float) -> str:
        return f"{value:,}" if isinstance(value, int) else f"{value:.1%}".replace("nan%", "")

    columns = list(next(iter(rows.values()), {}))
    print(f"\n| {title} | {' | '.join(columns)} |\n" + "|---" * (len(columns) + 1) + "|")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(map(cell, row.values()))} |", flush=True)


def report(study: str, records: Sequence[dict]) -> dict:
    figures = {"all": rates(records)}
    for field in ("family", "precision", "route"):
        groups = dict.fromkeys(r[field] for r in records if field in r)
        if len(groups) > 1:
            figures |= {g: rates([r for r in records if r[field] == g]) for g in groups}
    _print_table(study, figures)
    _print_table("Check", causes(records))
    if "size" in records[0]:
        figures["times"] = times(records)
        print("\n| Groups | Median CPU seconds | Longest over median |\n|---|---|---|")
        for size, row in figures["times"].items():
            print(f"| {size} | {row['median']:.2f} | {row['ratio']:.1f} |")
    return figures


def run(
    quick: bool = False,
    studies: Sequence[str] = tuple(STUDIES),
    half: str = "reported",
    count: int | None = None,
    log: Path | None = None,
) -> dict:
    """`count` is the number of runs in each precision."""
    counts = {study: count or (3 if quick else _RUNS[study]) for study in studies}
    figures = {s: report(s, collect(s, half, range(n), log)) for s, n in counts.items()}
    if len(studies) == len(STUDIES):
        sizes = {
            name: effective_size.compare(name, 3 if quick else 200) for name in effective_size.CASES
        }
        _print_table("Effective sample size", sizes)
        figures["least_ess"] = sizes
    return figures
