"""A first call of `infer` on each formula against NumPyro's NUTS, each in a fresh process.

NUTS gets the model's own density, with its standardised coefficients, both centred and not. The
better counts.
"""

import statistics

import jax
import jax.numpy as jnp
import numpy as np

import mcjax
from benchmarks import parallel_nuts, peers
from benchmarks.processes import command_line, in_fresh_process
from benchmarks.published.models import MODELS, load
from benchmarks.verdict.cases import as_matrix
from mcjax.glm._model.correlations import as_matrix as correlation_matrix

_NUM_DRAWS = 1000  # in each chain


def centred(model: mcjax.Target, draw: dict) -> tuple[dict, jax.Array]:
    """A draw whose effects are in units of their scales, as the model has it; and its Jacobian."""
    draw, log_volume = dict(draw), 0.0
    for leaf in model.latent:
        sds, tied = (draw.get(leaf.replace("effects(", f"{kind}(")) for kind in ("sd", "cor"))
        if "effects(s(" in leaf:
            draw[leaf] *= sds[:, None]
            log_volume += draw[leaf].shape[1] * jnp.log(sds).sum()
        else:
            factor = (
                jnp.eye(sds.size) if tied is None else jnp.linalg.cholesky(correlation_matrix(tied))
            )
            draw[leaf] = draw[leaf] @ factor.T * sds
            log_volume += len(draw[leaf]) * jnp.log(sds * jnp.diag(factor)).sum()
    return draw, log_volume


def non_centred(model: mcjax.Target) -> mcjax.Target:
    def log_density(draw, data):
        draw, log_volume = centred(model, draw)
        return model.log_density(draw, data) + log_volume

    sets = model.space.structure.unflatten(model.space.constraints)
    return mcjax.Target(log_density, model.init, args=model.args, constraints=sets)


def measure(sampler: str, name: str, patience: str) -> dict:
    model, key = load(name), jax.random.key(0)
    if sampler == "centred":
        return parallel_nuts.by_numpyro(key, model, _NUM_DRAWS, float(patience)).figures(model)
    if sampler == "non-centred":
        target = non_centred(model)
        chains = parallel_nuts.by_numpyro(key, target, _NUM_DRAWS, float(patience))
        return chains.figures(target, lambda draw: centred(model, draw)[0])
    samples, seconds = peers.timed(lambda: mcjax.infer(key, model, progress=False))
    means, sds = (
        as_matrix(jax.tree.map(lambda x: x[None], tree))[0].tolist()
        for tree in (samples.mean(), samples.std())
    )
    ess = float(samples.least_ess) * samples.reliable
    return {"seconds": seconds, "ess": ess, "means": means, "sds": sds}


def run(quick: bool = False, names: tuple = (), patience: float = 8.0) -> dict:
    print("| Model | mcjax, s | Least ESS | NUTS to the same ESS, s | Ratio |\n" + "|---" * 5 + "|")
    rows = {}
    for name in names or (["wine_ordinal"] if quick else MODELS):
        sides = ["mcjax", "centred", *(["non-centred"] if load(name).latent else [])]
        ours, *theirs = (in_fresh_process(__spec__.name, x, name, str(patience)) for x in sides)
        row = parallel_nuts.comparison(name, ours, theirs)
        rows[name] = {"ratio": row["ratio"], "gap": parallel_nuts.gap(ours, row["nuts"])}
    median = statistics.median(row["ratio"] for row in rows.values())
    print(f"| **Median** | | | | **{median:.1f}×** |")
    widest = max(rows, key=lambda name: np.nan_to_num(rows[name]["gap"]))
    print(f"\nThe means differ by at most {rows[widest]['gap']:.1f} errors, in {widest}.")
    return {"models": rows, "median_ratio": median}


if __name__ == "__main__":
    command_line(__doc__, run, measure, MODELS)
