"""Building and fitting each mixed model, over R's time for its point estimate.

Every call is the first in a fresh process, with the imports and the table already loaded. The
median of three counts. R's packages are skipped if they are absent.
"""

import statistics

import jax
import pandas as pd

import mcjax
from benchmarks.mixed import r
from benchmarks.mixed.models import MODELS, Model, path_of
from benchmarks.processes import command_line, in_fresh_process, peak_gigabytes, timed

_REPEATS = 3
_ONCE = "insteval"  # which takes minutes


def first_call(model: Model, table: pd.DataFrame, seed: int = 0, ess: int = 4000) -> dict:
    def fit(key):
        target = mcjax.glm.regression(model.formula, table, family=model.family)
        return mcjax.infer(key, target, ess=ess, progress=False)

    samples, seconds = timed(fit, jax.random.key(seed))
    return {"seconds": seconds, "reliable": samples.reliable, "gigabytes": peak_gigabytes()}


def measure(name: str, seed: str) -> dict:
    return first_call(MODELS[name], pd.read_csv(path_of(MODELS[name])), int(seed))


def _row(name: str, repeats: int) -> dict:
    model, ours, theirs = MODELS[name], [], {"glmmTMB": [], "lme4": []}
    for seed in range(repeats):  # in turns, so that both sides meet the same machine
        ours.append(in_fresh_process(__spec__.name, name, str(seed)))
        for package, times in theirs.items():
            times.append(r.seconds(package, model, path_of(model)))
    row = {
        "seconds": statistics.median(run["seconds"] for run in ours),
        "reliable": all(run["reliable"] for run in ours),
        "gigabytes": max(run["gigabytes"] for run in ours),
    }
    return row | {peer: statistics.median(times) for peer, times in theirs.items() if all(times)}


def run(quick: bool = False, names: tuple = ()) -> dict:
    print("| Model | mcjax, s | GB | glmmTMB, s | Ratio | lme4, s | Ratio |\n" + "|---" * 7 + "|")
    rows, ratios = {}, {"glmmTMB": [], "lme4": []}
    for name in names or (["sleepstudy", "cbpp"] if quick else MODELS):
        row = rows[name] = _row(name, 1 if quick or name == _ONCE else _REPEATS)
        cells = [
            f"{row['seconds']:.2f}" + " (flagged)" * (not row["reliable"]),
            f"{row['gigabytes']:.1f}",
        ]
        for peer, own in ratios.items():
            own += [row["seconds"] / row[peer]] if peer in row else []
            cells += [f"{row[peer]:.2f}", f"{own[-1]:.1f}×"] if peer in row else ["", ""]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
    medians = {peer: statistics.median(own) for peer, own in ratios.items() if own}
    cells = (f"**{medians[peer]:.1f}×**" if peer in medians else "" for peer in ratios)
    print("| **Median** | | | | {} | | {} |".format(*cells))
    return {"models": rows, "median_ratios": medians}


if __name__ == "__main__":
    command_line(__doc__, run, measure, MODELS)
