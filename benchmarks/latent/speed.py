"""Effective draws a second on a first call: `infer` against NumPyro's NUTS.

mcjax gets each model as its authors wrote it. NUTS gets the non-centred form, and the centred one
too where the data are strong, and the better counts. Each call is in a fresh process.
"""

import statistics

import jax

import mcjax
from benchmarks import parallel_nuts, peers
from benchmarks.latent import accuracy
from benchmarks.processes import command_line, in_fresh_process

STRONG_DATA = ("rats", "radon_county", "verbagg")
_NUM_DRAWS = 1000  # in each chain


def measure(sampler: str, name: str, patience: str) -> dict:
    model = accuracy.load(name, centred=sampler != "non-centred")
    target, key = model.target(), jax.random.key(0)
    if sampler == "mcjax":
        samples, seconds = peers.timed(mcjax.infer, key, target)
        is_right = samples.reliable and accuracy.discrepancy(name, model, samples) <= 1
        return {"seconds": seconds, "ess": float(samples.least_ess) * is_right}
    chains = parallel_nuts.by_numpyro(key, target, _NUM_DRAWS, float(patience))
    return chains.figures(target, lambda draw: model.report(draw, model.data))


def run(quick: bool = False, names: tuple = (), patience: float = 600.0) -> dict:
    print("| Model | mcjax, s | Least ESS | NUTS to the same ESS, s | Ratio |\n" + "|---" * 5 + "|")
    rows = {}
    for name in names or accuracy.NAMES[: 1 if quick else None]:
        forms = ["non-centred"] + ["centred"] * any(word in name for word in STRONG_DATA)
        ours, *theirs = (
            in_fresh_process(__spec__.name, side, name, str(patience)) for side in ("mcjax", *forms)
        )
        rows[name] = parallel_nuts.comparison(name.split("-")[-1], ours, theirs)
    median = statistics.median(row["ratio"] for row in rows.values())
    print(f"| **Median** | | | | **{median:.1f}×** |")
    return {"models": rows, "median_ratio": median}


if __name__ == "__main__":
    command_line(__doc__, run, measure, accuracy.NAMES)
