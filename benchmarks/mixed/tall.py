"""A logistic regression with 100 groups and ever more rows, against glmmTMB on 200,000."""

import tempfile
from pathlib import Path

from benchmarks.mixed import r
from benchmarks.mixed.models import TALL, tall_table
from benchmarks.mixed.speed import first_call
from benchmarks.processes import command_line, in_fresh_process

_AGAINST_R = 200_000, 4000
_SIZES = _AGAINST_R, (125_000, 1000), (250_000, 1000), (500_000, 1000), (1_000_000, 1000)


def measure(num_rows: str, ess: str) -> dict:
    return first_call(TALL, tall_table(int(num_rows)), ess=int(ess))


def _by_r(num_rows: int) -> float | None:
    with tempfile.TemporaryDirectory() as folder:
        tall_table(num_rows).to_csv(path := Path(folder) / "tall.csv", index=False)
        return r.seconds("glmmTMB", TALL, path)


def run(quick: bool = False) -> dict:
    print(
        "| Rows | `ess` | mcjax, s | µs for a row | GB | glmmTMB, s | Ratio |\n" + "|---" * 7 + "|"
    )
    rows = {}
    for num_rows, ess in [(10_000, 1000)] if quick else _SIZES:
        row = rows[num_rows] = in_fresh_process(__spec__.name, str(num_rows), str(ess))
        seconds, peer = row["seconds"], " | "
        if ((num_rows, ess) == _AGAINST_R or quick) and (theirs := _by_r(num_rows)):
            row["glmmTMB"], peer = theirs, f"{theirs:.1f} | {seconds / theirs:.2f}×"
        ours = f"{seconds:.1f}" + " (flagged)" * (not row["reliable"])
        pace = 1e6 * seconds / num_rows
        print(
            f"| {num_rows:,} | {ess:,} | {ours} | {pace:.0f} | {row['gigabytes']:.1f} | {peer} |",
            flush=True,
        )
    return rows


if __name__ == "__main__":
    command_line(__doc__, run, measure)
