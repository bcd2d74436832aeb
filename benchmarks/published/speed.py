"""A first call of `infer` on each formula against NumPyro's NUTS, each in a fresh process.

NUTS gets the model's own density, with its standardised coefficients, both centred and not. The
better counts.
"""

import jax
import jax.numpy as jnp

import mcjax
from benchmarks import nuts
from benchmarks.processes import command_line
from benchmarks.published.models import MODELS, TEXTBOOK, load
from mcjax.glm._model.correlations import as_matrix as correlation_matrix

NAMES = (*TEXTBOOK, *MODELS)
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
        return nuts.by_numpyro(key, model, _NUM_DRAWS, float(patience)).figures(model)
    if sampler == "non-centred":
        target = non_centred(model)
        chains = nuts.by_numpyro(key, target, _NUM_DRAWS, float(patience))
        return chains.figures(target, lambda draw: centred(model, draw)[0])
    return nuts.by_mcjax(key, model)[1]


def run(quick: bool = False, names: tuple = (), patience: float = 8.0) -> dict:
    forms = {
        name: ["centred"] + ["non-centred"] * bool(load(name).latent)
        for name in names or (["wine_ordinal"] if quick else NAMES)
    }
    return nuts.compare(__spec__.name, forms, str(patience))


if __name__ == "__main__":
    command_line(__doc__, run, measure, NAMES)
