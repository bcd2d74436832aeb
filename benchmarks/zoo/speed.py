"""A first call of `infer(ess=1000)` against NumPyro's NUTS, each in a fresh process.

Both get NumPyro's own potential and its random start. mcjax is told nothing else.
"""

import statistics

import jax
from numpyro.infer.util import initialize_model

import mcjax
from benchmarks import nuts
from benchmarks.processes import command_line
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
        return nuts.by_numpyro(key, target, _NUM_DRAWS, float(patience)).figures(target)
    return nuts.by_mcjax(key, target, ess=_ESS)[1]


def run(quick: bool = False, names: tuple = (), seed: int = 0, patience: float = 20.0) -> dict:
    forms = dict.fromkeys(names or (["baseball_beta"] if quick else MODELS), ("nuts",))
    rows = nuts.compare(__spec__.name, forms, str(seed), str(patience))["models"]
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
