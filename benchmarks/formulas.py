"""Four mixed models from their formulas: `infer` against NumPyro's NUTS on the same posterior.

NUTS gets the effects in non-centred form, except for sleepstudy, whose data are strong. Each first
call is in a fresh process. TABLES names the folder of the CSV files.
"""

import json
import os
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import mcjax
from benchmarks import parallel_nuts, peers
from benchmarks.processes import in_fresh_process
from benchmarks.verdict.cases import as_matrix

MODELS = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
    "cbpp": ("incidence | trials(size) ~ C(period) + (1 | herd)", "binomial"),
    "toenail": ("outcome ~ treatment * month + (1 | ID)", "bernoulli"),
    "VerbAgg": ("r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "bernoulli"),
}
_NUM_DRAWS = 5000  # in each chain; enough to serve as a reference


def load(name: str) -> mcjax.Target:
    formula, family = MODELS[name]
    table = pd.read_csv(Path(os.environ["TABLES"]) / f"{name}.csv")
    return mcjax.glm.regression(formula, table, family=family)


def by_nuts(key, model: mcjax.Target, is_centred: bool, num_draws: int) -> tuple[dict, np.ndarray]:
    scaled = [] if is_centred else [(leaf, leaf.replace("effects", "sd")) for leaf in model.latent]

    def natural(p):
        return p | {effects: p[effects] * p[sd] for effects, sd in scaled}

    def log_density(p):
        jacobian = sum(p[effects].size * jax.numpy.log(p[sd]).sum() for effects, sd in scaled)
        return model.log_density(natural(p), *model.args) + jacobian

    sets = model.space.structure.unflatten(model.space.constraints)
    target = mcjax.Target(log_density, model.init, constraints=sets)
    chains = parallel_nuts.by_numpyro(key, target, num_draws)
    return chains.figures(target, natural), np.concatenate(chains.columns(target, natural))


def measure(sampler: str, name: str) -> dict:
    model, key = load(name), jax.random.key(0)
    if sampler == "mcjax":
        samples, seconds = peers.timed(mcjax.infer, key, model)
        figures = {"seconds": seconds, "ess": float(samples.least_ess) * samples.reliable}
        weights, columns = np.asarray(samples.weights), as_matrix(samples.draws)
    else:
        (figures, columns), weights = by_nuts(key, model, name == "sleepstudy", _NUM_DRAWS), None
    means = np.average(columns, 0, weights)
    sds = np.average((columns - means) ** 2, 0, weights) ** 0.5
    return figures | {"means": means.tolist(), "sds": sds.tolist()}


def run(quick: bool = False) -> dict:
    print("| Data | mcjax, s | Least ESS | NUTS to the same ESS, s | Ratio |\n" + "|---" * 5 + "|")
    rows = {}
    for name in list(MODELS)[: 1 if quick else None]:
        ours, theirs = (in_fresh_process(__spec__.name, side, name) for side in ("mcjax", "NUTS"))
        gaps = np.subtract(ours.pop("means"), theirs.pop("means")) / ours["sds"]
        error = np.hypot(ours["ess"] ** -0.5, theirs["ess"] ** -0.5)
        agreement = {
            "largest_z": np.abs(gaps).max() / error,
            "largest_sd_gap": np.abs(np.divide(theirs.pop("sds"), ours.pop("sds")) - 1).max(),
        }
        rows[name] = parallel_nuts.comparison(name, ours, [theirs]) | agreement
    for name, row in rows.items():
        print(
            f"{name}: against an ESS of {row['nuts']['ess']:,.0f}, the means are within "
            f"{row['largest_z']:.1f} standard errors, the sds within {row['largest_sd_gap']:.0%}."
        )
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        jax.config.update("jax_enable_x64", True)
        run()
