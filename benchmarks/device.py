"""Six kinds of work on the chosen device: their traffic, and their time beside a CPU and NUTS.

With no accelerator, the CPU takes an accelerator's paths for the traffic, which then counts what
a GPU would see. Each measurement is in a fresh process, on simulated data.
"""

import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import exact_targets, nuts
from benchmarks.latent import tables
from benchmarks.processes import command_line, in_fresh_process, timed
from mcjax._datasets import o_rings
from mcjax._engine import traffic
from mcjax._engine.backend import as_accelerator, is_cpu

_NUM_SETS, _NUM_EXACT = 1000, 1_000_000
_LANES, _NUM_DRAWS = 64, 250  # of NUTS: chains in step, and the draws of each


class Case(NamedTuple):
    call: Callable  # of a key
    for_nuts: mcjax.Target
    ess: Callable = lambda result: float(result.least_ess) * result.reliable
    lanes: int = _LANES


def _inferred(target: mcjax.Target, for_nuts: mcjax.Target | None = None, **options) -> Case:
    return Case(lambda key: mcjax.infer(key, target, progress=False, **options), for_nuts or target)


def _tall() -> Case:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 10))
    return _inferred(
        mcjax.glm.logistic_regression(X, rng.logistic(size=len(X)) < X @ rng.normal(0, 0.5, 10))
    )


def _latents() -> Case:
    forms = (tables.sim_binary(centred, groups=20_000).target() for centred in (True, False))
    return _inferred(*forms)._replace(lanes=8)


def _many() -> Case:
    def log_density(p, y):
        return jax.scipy.stats.norm.logpdf(y, p["mean"], p["sd"]).sum() - jnp.log(p["sd"])

    def target(y):
        init, bounds = {"mean": 0.0, "sd": 1.0}, {"sd": mcjax.constraints.positive}
        return mcjax.Target(log_density, init, args=(y,), constraints=bounds)

    sets = np.random.default_rng(0).normal(size=(_NUM_SETS, 100))
    # For NUTS, a chain on each data set costs the same as that many on one.
    return Case(
        lambda key: mcjax.infer_many(key, target(sets), progress=False),
        target(sets[0]),
        lambda result: 1000.0 * np.sum(result.reliable),
        _NUM_SETS,
    )


def _rejection() -> Case:
    target = o_rings()
    return Case(
        lambda key: mcjax.rejection_sample(key, target, _NUM_EXACT, progress=False),
        target,
        lambda result: float(result.ess) * result.reliable,
    )


CASES = {
    "easy posterior": lambda: _inferred(o_rings()),
    "tall regression": _tall,
    "20,000 latents": _latents,
    "chains": lambda: _inferred(exact_targets.skewed(100, 1.0).target, method="chains"),
    "infer_many": _many,
    "rejection": _rejection,
}


def count_traffic(case: Case) -> dict:
    """Of a compiled call. The first has the same key, so that it needs the same programs."""
    with as_accelerator() if is_cpu() else contextlib.nullcontext(), traffic.counted() as seen:
        case.call(jax.random.key(0))
        seen.restart()
        began = time.perf_counter()
        result = jax.block_until_ready(case.call(jax.random.key(0)))
        seconds = time.perf_counter() - began
    kept = result.values if hasattr(result, "values") else (result.draws, result.weights)
    return {
        "launches": seen.launches,
        "megabytes_up": seen.bytes_up / 1e6,
        "megabytes_down": seen.bytes_down / 1e6,
        "megabytes_of_result": sum(leaf.nbytes for leaf in jax.tree.leaves(kept)) / 1e6,
        "host_share": 1 - seen.seconds / seconds,
        "reliable": bool(np.all(result.reliable)),
    }


def measure(what: str, name: str, patience: str = "inf") -> dict:
    case, key = CASES[name](), jax.random.key(0)
    if what == "traffic":
        return count_traffic(case)
    if what == "NUTS":
        chains = nuts.by_numpyro(key, case.for_nuts, _NUM_DRAWS, float(patience), case.lanes)
        return chains.figures(case.for_nuts) | {"means": None, "sds": None}
    (result, first), (_, compiled) = (timed(case.call, key) for _ in range(2))
    return {"seconds": first, "compiled": compiled, "ess": case.ess(result)}


def _traffic_table(names: tuple) -> dict:
    print(
        "| Case | Launches | MB up | MB down | MB in the result | Host's share |\n"
        + "|---" * 6
        + "|"
    )
    rows = {}
    for name in names:
        row = rows[name] = in_fresh_process(__spec__.name, "traffic", name)
        sizes = (f"{row[f'megabytes_{kind}']:,.2f}" for kind in ("up", "down", "of_result"))
        title = name + " (flagged)" * (not row["reliable"])
        print(
            f"| {title} | {row['launches']:,} | {' | '.join(sizes)} | {row['host_share']:.0%} |",
            flush=True,
        )
    return rows


def _time_table(names: tuple, patience: float) -> dict:
    print("\n| Case | First call, s | Compiled, s | On the CPU, s | NUTS to the same ESS, s |")
    print("|---" * 5 + "|")
    rows = {}
    for name in names:
        ours = in_fresh_process(__spec__.name, "mcjax", name)
        on_cpu = (
            ours if is_cpu() else in_fresh_process(__spec__.name, "mcjax", name, platform="cpu")
        )
        theirs = in_fresh_process(__spec__.name, "NUTS", name, str(patience))
        seconds, bound = nuts.seconds_for(theirs, ours["ess"]), "over " * (not theirs["ess"])
        ratios = {
            "CPU, compiled": on_cpu["compiled"] / ours["compiled"],
            "NUTS, first call": seconds / ours["seconds"],
        }
        rows[name] = {"mcjax": ours, "cpu": on_cpu, "nuts": theirs, "ratios": ratios}
        cells = (f"{x:.2f}" for x in (ours["seconds"], ours["compiled"], on_cpu["compiled"]))
        print(f"| {name} | {' | '.join(cells)} | {bound}{seconds:,.1f} |", flush=True)
    return rows


def run(quick: bool = False, names: tuple = (), patience: float = 60.0) -> dict:
    names = names or tuple(CASES)
    return {
        "traffic": _traffic_table(names),
        "times": _time_table(names, patience / 4 if quick else patience),
    }


if __name__ == "__main__":
    command_line(__doc__, run, measure, CASES)
