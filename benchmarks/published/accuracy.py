"""Posterior means against R's estimates, in R's standard errors, for three keys."""

import argparse
import re
import warnings

import jax
import numpy as np

import mcjax
from benchmarks.processes import timed
from benchmarks.published.models import MODELS, load
from benchmarks.references import r_fit
from mcjax import glm


def _plain(name: str) -> str:
    name = name.replace("intrcpt", "Intercept").removeprefix("cutpoints")
    return re.sub(r"[\[\]() ]", "", name)


def gaps(name: str, model: mcjax.Target, samples: mcjax.Samples) -> dict[str, float]:
    """For each of R's coefficients, or each of its points on a smooth."""
    fit, weights = r_fit(name), np.asarray(samples.weights)
    means = {_plain(row): mean for row, mean in samples.summary()["mean"].items()}
    if "times" in fit:
        curve = glm.predict(model, samples, {"times": fit["times"]}).mean
        found = (np.asarray(curve) - fit["fit"]) / fit["se"]
        return {f"at {time}": float(gap) for time, gap in zip(fit["times"], found, strict=True)}
    if "shape" in samples.draws:
        means["Logscale"] = -weights @ np.log(samples.draws["shape"])
    if "zero" in samples.draws:
        means["zero~Intercept"] = weights @ jax.scipy.special.logit(samples.draws["zero"])
    # glmmTMB's dispersion model is of log variances.
    parts = ("", "coefficients", 1), ("zero~", "zi", 1), ("noise~", "disp", 2)
    return {
        prefix + row: float(factor * means[prefix + _plain(row)] - own["estimate"]) / own["se"]
        for prefix, part, factor in parts
        for row, own in (fit.get(part) or {}).items()
    }


def run(quick: bool = False, names: tuple = (), num_keys: int = 3) -> dict:
    print("| Model | Reliable | Seconds | Largest gap | In |\n" + "|---" * 5 + "|")
    rows = {}
    for name in names or list(MODELS)[: 1 if quick else None]:
        model, keys = load(name), map(jax.random.key, range(1 if quick else num_keys))
        with warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning):
            fits = [timed(lambda k=key, m=model: mcjax.infer(k, m)) for key in keys]
            found = [pair for samples, _ in fits for pair in gaps(name, model, samples).items()]
        row, gap = max(found, key=lambda pair: abs(pair[1]))
        reliable = sum(samples.reliable for samples, _ in fits)
        seconds = ", ".join(f"{seconds:.1f}" for _, seconds in fits)
        print(f"| {name} | {reliable} of {len(fits)} | {seconds} | {gap:.2f} | {row} |", flush=True)
        rows[name] = {"reliable": reliable / len(fits), "gap": gap}
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(MODELS)}")
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    run(names=options.names, num_keys=options.keys)
