"""Mixed models and a latent series, of tables from R's packages in the folder named by TABLES.

Each builder gives the centred joint density, with every constant. With `centred=False` it gives the
same posterior with standard normal latents, which suits NUTS; `report` gives the same in either.
"""

import csv
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import beta, norm

from benchmarks.posteriordb.models import Model
from mcjax import constraints

LIKELIHOODS = {
    "bernoulli": lambda y, eta, p: y * eta - jax.nn.softplus(eta),
    "normal": lambda y, eta, p: norm.logpdf(y, eta, p["sigma"]),
}


def read(name: str) -> dict[str, np.ndarray]:
    if "TABLES" not in os.environ:
        raise FileNotFoundError(f"Set TABLES to a folder that holds {name}.csv.")
    with (Path(os.environ["TABLES"]) / f"{name}.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    table = {}
    for column, values in zip(header, zip(*rows, strict=True), strict=True):
        try:
            table[column] = np.array(values, dtype=float)
        except ValueError:
            table[column] = np.array(values)
    return table


def half_normal(x, scale):
    return np.log(2) + norm.logpdf(x, 0, scale)


def random_intercepts(
    family: str, y, predictors: list, groups: dict, centred: bool = True
) -> Model:
    """beta ~ N(0, 5), and for each grouping g, u_g ~ N(0, sd_g). Scales are half-normal(5)."""
    scales = [f"sd_{g}" for g in groups] + ["sigma"] * (family == "normal")

    def natural(p, data):
        return p | {f"u_{g}": p[f"sd_{g}"] * p[f"u_{g}"] for g in groups if not centred}

    def log_density(p, data):
        prior = norm.logpdf(p["beta"], 0, 5).sum() + sum(half_normal(p[s], 5) for s in scales)
        for g in groups:
            prior += norm.logpdf(p[f"u_{g}"], 0, p[f"sd_{g}"] if centred else 1).sum()
        p = natural(p, data)
        eta = data["X"] @ p["beta"] + sum(p[f"u_{g}"][data[g]] for g in groups)
        return prior + LIKELIHOODS[family](data["y"], eta, p).sum()

    codes = {g: np.unique(column, return_inverse=True)[1] for g, column in groups.items()}
    X = np.column_stack([np.ones(len(y)), *predictors])
    init = {"beta": np.zeros(X.shape[1]), **dict.fromkeys(scales, 1.0)}
    init |= {f"u_{g}": np.zeros(code.max() + 1) for g, code in codes.items()}
    data = {"y": np.asarray(y, float), "X": X, **codes}
    return Model(log_density, init, dict.fromkeys(scales, constraints.positive), data, natural)


def bacteria(centred: bool = True) -> Model:
    t = read("bacteria")
    predictors = [t["trt"] == "drug", t["trt"] == "drug+", t["week"] > 2]
    return random_intercepts("bernoulli", t["y"] == "y", predictors, {"id": t["ID"]}, centred)


def toenail(centred: bool = True) -> Model:
    t = read("toenail")
    predictors = [t["treatment"], t["month"], t["treatment"] * t["month"]]
    return random_intercepts("bernoulli", t["outcome"], predictors, {"id": t["ID"]}, centred)


def sim_binary(centred: bool = True, groups: int = 2000, size: int = 4) -> Model:
    """Simulated with beta = (-1, 1) and an sd of 2."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    x = rng.normal(size=group.size)
    eta = x - 1 + 2 * rng.normal(size=groups)[group]
    y = rng.random(group.size) < 1 / (1 + np.exp(-eta))
    return random_intercepts("bernoulli", y, [x], {"id": group}, centred)


def verbagg(centred: bool = True) -> Model:
    t = read("VerbAgg")
    predictors = [(t["Anger"] - 20) / 5, t["Gender"] == "M"]
    predictors += [t["btype"] == "scold", t["btype"] == "shout", t["situ"] == "self"]
    groups = {"id": t["id"], "item": t["item"]}
    return random_intercepts("bernoulli", t["r2"] == "Y", predictors, groups, centred)


def insteval(centred: bool = True) -> Model:
    t = read("InstEval")
    return random_intercepts("normal", t["y"], [t["service"]], {"s": t["s"], "d": t["d"]}, centred)


def sv(centred: bool = True) -> Model:
    """Stochastic volatility of daily returns: y ~ N(0, exp(h / 2)), with h a stationary AR(1)."""

    def natural(p, data):
        if centred:
            return p
        shocks = (p["sigma"] * p["h"]).at[0].divide(jnp.sqrt(1 - p["phi"] ** 2))
        path = jax.lax.scan(lambda h, shock: (p["phi"] * h + shock,) * 2, 0.0, shocks)[1]
        return p | {"h": p["mu"] + path}

    def log_density(p, data):
        h, mu, phi, sigma = natural(p, data)["h"], p["mu"], p["phi"], p["sigma"]
        persistence = beta.logpdf((phi + 1) / 2, 20, 1.5) - np.log(2)
        prior = norm.logpdf(mu, 0, 5) + persistence + half_normal(sigma, 1)
        if centred:
            prior += norm.logpdf(h[0], mu, sigma / jnp.sqrt(1 - phi**2))
            prior += norm.logpdf(h[1:], mu + phi * (h[:-1] - mu), sigma).sum()
        else:
            prior += norm.logpdf(p["h"]).sum()
        return prior - (np.log(2 * np.pi) + h + data["y"] ** 2 * jnp.exp(-h)).sum() / 2

    y = read("SP500")["return"]
    init = {"mu": 0.0, "phi": 0.9, "sigma": 0.3, "h": np.zeros(len(y))}
    bounds = {"phi": constraints.interval(-1, 1), "sigma": constraints.positive}
    return Model(log_density, init, bounds, {"y": y - y.mean()}, natural)


MODELS = {model.__name__: model for model in (bacteria, toenail, sim_binary, verbagg, sv)}
