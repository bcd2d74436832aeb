"""A first call of `infer(ess=1000)` against NumPyro's NUTS, each in a fresh process.

Both get NumPyro's own potential and its random start. mcjax is told nothing else.
"""

import statistics
import time
import warnings

import jax
from numpyro.infer.util import initialize_model

import mcjax
from benchmarks import parallel_nuts, peers
from benchmarks.processes import command_line, in_fresh_process
from benchmarks.verdict.cases import as_matrix
from benchmarks.zoo import fresh, public

MODELS = public.MODELS | fresh.MODELS
_ESS, _NUM_DRAWS = 1000, 3000  # the latter in each chain


def target_of(name: str, seed: int = 0) -> mcjax.Target:
    model, args = MODELS[name]()
    info = initialize_model(jax.random.key(seed), model, model_args=args)
    return mcjax.Target(lambda z: -info.potential_fn(z), info.param_info.z)


def measure(sampler: str, name: str, seed: str, patience: str) -> dict:
    target, key = target_of(name, int(seed)), jax.random.key(int(seed))
    if sampler == "nuts":
        return parallel_nuts.by_numpyro(key, target, _NUM_DRAWS, float(patience)).figures(target)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
        samples, seconds = peers.timed(lambda: mcjax.infer(key, target, ess=_ESS, progress=False))
    cpu_seconds = time.process_time() - began
    means, sds = (
        as_matrix(jax.tree.map(lambda x: x[None], tree))[0].tolist()
        for tree in (samples.mean(), samples.std())
    )
    return {
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "ess": float(samples.least_ess) * samples.reliable,
        "route": samples.route,
        "problems": samples.problems,
        "means": means,
        "sds": sds,
    }


def run(quick: bool = False, names: tuple = (), seed: int = 0, patience: float = 45.0) -> dict:
    print("| Model | mcjax, s | Least ESS | NUTS to the same ESS, s | Ratio |\n" + "|---" * 5 + "|")
    rows = {}
    for name in names or (["baseball_beta"] if quick else MODELS):
        ours, theirs = (
            in_fresh_process(__spec__.name, side, name, str(seed), str(patience))
            for side in ("mcjax", "nuts")
        )
        row = parallel_nuts.comparison(name, ours, [theirs])
        rows[name] = {
            "ratio": row["ratio"],
            "gap": parallel_nuts.gap(ours, theirs),
            "nuts": theirs,
        } | ours
    print("\n| Model | Route | CPU seconds | Largest gap in a mean |\n" + "|---" * 4 + "|")
    for name, row in rows.items():
        route = "Unreliable" if row["problems"] else row["route"]
        print(f"| {name} | {route} | {row['cpu_seconds']:.0f} | {row['gap']:.1f} |")
    medians = {
        f"the {len(ratios)} {kind} models": statistics.median(ratios)
        for kind, models in (("first", public.MODELS), ("fresh", fresh.MODELS))
        if (ratios := [row["ratio"] for name, row in rows.items() if name in models])
    }
    for kind, median in medians.items():
        print(f"\nThe median ratio of {kind} is {median:.1f}×.")
    return {"models": rows, "median_ratios": medians}


if __name__ == "__main__":
    command_line(__doc__, run, measure, MODELS)
