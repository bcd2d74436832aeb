"""Time and peak memory at one and ten times each size, each in a fresh process."""

import json
import resource
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import mcjax
from benchmarks.processes import in_fresh_process, timed
from benchmarks.throughput import logistic_target, normal_data_sets, normal_target
from mcjax.distributions import Normal


def _streamed_draws(key, count):
    return lambda: mcjax.expectation(key, Normal(), jnp.cos, count)


def _stored_draws(key, count):
    target = logistic_target(200, 10)
    proposal = mcjax.laplace(target).student_t(10)
    return lambda: mcjax.importance_sample(key, target, proposal, count)


def _rows(key, count):
    target = logistic_target(count, 10)
    return lambda: mcjax.infer(key, target)


def _dimension(key, count):
    target = logistic_target(5000, count)
    return lambda: mcjax.infer(key, target)


def _data_sets(key, count):
    target = normal_target(normal_data_sets(count))
    return lambda: mcjax.infer_many(key, target).values


CASES = {
    "`expectation`, draws": (_streamed_draws, 10_000_000),
    "`importance_sample`, draws": (_stored_draws, 100_000),
    "`infer`, rows": (_rows, 5000),
    "`infer`, dimension": (_dimension, 10),
    "`infer_many`, data sets": (_data_sets, 1000),
}


def measure(case: str, size: int) -> dict:
    call = CASES[case][0](jax.random.key(0), size)
    first, again = timed(call)[1], timed(call)[1]
    return {"first": first, "compiled": again, "megabytes": _peak_megabytes()}


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def run(quick: bool = False) -> dict:
    print("| Growing | Size | First call | Compiled | Peak memory |\n|---|---|---|---|---|")
    results = {}
    for case, (_, size) in list(CASES.items())[: 1 if quick else None]:
        for count in (size, 10 * size):
            results[f"{case} {count}"] = row = in_fresh_process(__spec__.name, case, str(count))
            cells = f"{row['first']:.1f} s | {row['compiled']:.2f} s | {row['megabytes']:,.0f} MB"
            print(f"| {case} | {count:,} | {cells} |", flush=True)
    return results


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        jax.config.update("jax_enable_x64", True)
        run()
