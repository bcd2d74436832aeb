"""Effective draws a second on a first call: `infer` against NumPyro's NUTS.

mcjax gets each model as its authors wrote it. NUTS gets the non-centred form, and the centred one
too where the data are strong, and the better counts. Each call is in a fresh process.
"""

import jax

from benchmarks import nuts
from benchmarks.latent import accuracy
from benchmarks.processes import command_line

STRONG_DATA = ("rats", "radon_county", "verbagg")
_NUM_DRAWS = 1000  # in each chain


def measure(sampler: str, name: str, patience: str) -> dict:
    model = accuracy.load(name, centred=sampler != "non-centred")
    target, key = model.target(), jax.random.key(0)
    if sampler == "mcjax":
        samples, figures = nuts.by_mcjax(key, target)
        is_right = samples.reliable and accuracy.discrepancy(name, model, samples) <= 1
        reported = samples.map(lambda draw: model.report(draw, model.data))
        return figures | nuts.moments(reported) | {"ess": figures["ess"] * is_right}
    chains = nuts.by_numpyro(key, target, _NUM_DRAWS, float(patience))
    return chains.figures(target, lambda draw: model.report(draw, model.data))


def run(quick: bool = False, names: tuple = (), patience: float = 45.0) -> dict:
    forms = {
        name: ["non-centred"] + ["centred"] * any(word in name for word in STRONG_DATA)
        for name in names or accuracy.NAMES[: 1 if quick else None]
    }
    return nuts.compare(__spec__.name, forms, str(patience))


if __name__ == "__main__":
    command_line(__doc__, run, measure, accuracy.NAMES)
