"""Hierarchical posteriors from posteriordb, as pure JAX log-densities.

Each builder takes the raw data and returns the model as its authors wrote it, most often
centred. With `centred=False` it returns the same posterior in non-centred form, which is what
NUTS needs and what the reference summaries were drawn from. `report` gives the same
quantities in either form. Set the precision before calling a builder.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.posteriordb.models import (
    Arrays,
    Builder,
    Model,
    _arrays,
    _cauchy,
    _inverse_gamma,
    _normal,
    _ones,
    _positive,
    _zeros,
)
from mcjax import constraints


def indices(raw: dict, *names: str) -> Arrays:
    return {k: jnp.asarray(np.asarray(raw[k]) - 1) for k in names}


def binomial_logit(successes, trials, logits):
    return (successes * logits - trials * jax.nn.softplus(logits)).sum()


def hierarchical(effects, rest, init: Arrays, bounds: dict, data: Arrays, centred: bool) -> Model:
    """`effects(p)` names each normal effect's (loc, scale); `rest(p, data)` is all other terms."""

    def natural(p: Arrays, d: Arrays) -> Arrays:
        return (
            dict(p)
            if centred
            else p | {k: loc + scale * p[k] for k, (loc, scale) in effects(p).items()}
        )

    def log_density(p: Arrays, d: Arrays):
        prior = sum(
            _normal(p[k], *(law if centred else (0.0, 1.0))) for k, law in effects(p).items()
        )
        return prior + rest(natural(p, d), d)

    return Model(log_density, init, bounds, data, natural)


def eight_schools(raw: dict, centred: bool = True) -> Model:
    def rest(p, d):
        return (
            _normal(p["mu"], 0, 5) + _cauchy(p["tau"], 5) + _normal(d["y"], p["theta"], d["sigma"])
        )

    init = _zeros(theta=8, mu=()) | _ones(tau=())
    return hierarchical(
        lambda p: {"theta": (p["mu"], p["tau"])},
        rest,
        init,
        _positive("tau"),
        _arrays(raw, "y", "sigma"),
        centred,
    )


def surgical(raw: dict, centred: bool = True) -> Model:
    def rest(p, d):
        return (
            _normal(p["mu"], 0, 1000)
            + _inverse_gamma(p["sigmasq"], 0.001, 0.001)
            + binomial_logit(d["r"], d["n"], p["b"])
        )

    init = _zeros(b=raw["N"], mu=()) | _ones(sigmasq=())
    return hierarchical(
        lambda p: {"b": (p["mu"], jnp.sqrt(p["sigmasq"]))},
        rest,
        init,
        _positive("sigmasq"),
        _arrays(raw, "r", "n"),
        centred,
    )


def rats(raw: dict, centred: bool = True) -> Model:
    def effects(p):
        return {k: (p[f"mu_{k}"], p[f"sigma_{k}"]) for k in ("alpha", "beta")}

    def rest(p, d):
        mean = p["alpha"][d["rat"]] + p["beta"][d["rat"]] * (d["x"] - d["xbar"])
        return (
            _normal(p["mu_alpha"], 0, 100)
            + _normal(p["mu_beta"], 0, 100)
            + _normal(d["y"], mean, p["sigma_y"])
        )

    scales = _ones(sigma_y=(), sigma_alpha=(), sigma_beta=())
    init = _zeros(alpha=raw["N"], beta=raw["N"], mu_alpha=(), mu_beta=()) | scales
    return hierarchical(
        effects,
        rest,
        init,
        _positive(*scales),
        _arrays(raw, "x", "y", "xbar") | indices(raw, "rat"),
        centred,
    )


def radon_slopes(raw: dict, centred: bool = True) -> Model:
    def effects(p):
        return {k: (p[f"mu_{k}"], p[f"sigma_{k}"]) for k in ("alpha", "beta")}

    def rest(p, d):
        mean = p["alpha"][d["county_idx"]] + p["beta"][d["county_idx"]] * d["floor_measure"]
        prior = (
            sum(_normal(p[k], 0, 1) for k in scales)
            + _normal(p["mu_alpha"], 0, 10)
            + _normal(p["mu_beta"], 0, 10)
        )
        return prior + _normal(d["log_radon"], mean, p["sigma_y"])

    scales = _ones(sigma_y=(), sigma_alpha=(), sigma_beta=())
    init = _zeros(alpha=raw["J"], beta=raw["J"], mu_alpha=(), mu_beta=()) | scales
    data = _arrays(raw, "floor_measure", "log_radon") | indices(raw, "county_idx")
    return hierarchical(effects, rest, init, _positive(*scales), data, centred)


def radon_county(raw: dict, centred: bool = True) -> Model:
    def rest(p, d):
        return _normal(p["mu_a"], 0, 1) + _normal(d["y"], p["a"][d["county"]], p["sigma_y"])

    init = _zeros(a=raw["J"], mu_a=()) | _ones(sigma_a=(), sigma_y=())
    bounds = dict.fromkeys(("sigma_a", "sigma_y"), constraints.interval(0, 100))
    return hierarchical(
        lambda p: {"a": (p["mu_a"], p["sigma_a"])},
        rest,
        init,
        bounds,
        _arrays(raw, "y") | indices(raw, "county"),
        centred,
    )


def election88(raw: dict, centred: bool = True) -> Model:
    """Five crossed factors."""
    factors = {"a": "age", "b": "edu", "c": "age_edu", "d": "state", "e": "region_full"}

    def rest(p, d):
        logits = d["X"] @ p["beta"] + sum(p[k][d[column]] for k, column in factors.items())
        return _normal(p["beta"], 0, 100) + binomial_logit(d["y"], 1, logits)

    c = _arrays(raw, "black", "female", "v_prev_full", "y")
    x = jnp.column_stack(
        [jnp.ones(raw["N"]), c["black"], c["female"], c["v_prev_full"], c["female"] * c["black"]]
    )
    scales = {f"sigma_{k}": jnp.ones(()) for k in factors}
    init = (
        {k: jnp.zeros(raw[f"n_{column}"]) for k, column in factors.items()}
        | _zeros(beta=5)
        | scales
    )
    data = {"X": x, "y": c["y"]} | indices(raw, *factors.values())
    bounds = dict.fromkeys(scales, constraints.interval(0, 100))
    return hierarchical(
        lambda p: {k: (0.0, p[f"sigma_{k}"]) for k in factors}, rest, init, bounds, data, centred
    )


def lsat(raw: dict, centred: bool = True) -> Model:
    """A Rasch model of 1,000 students with five answers each. It has one form only."""

    def log_density(p, d):
        prior = _normal(p["alpha"], 0, 100) + _normal(p["beta"], 0, 100) + _normal(p["theta"], 0, 1)
        return prior + binomial_logit(d["r"], 1, p["beta"] * p["theta"][:, None] - p["alpha"])

    answers = np.repeat(raw["response"], np.diff(raw["culm"], prepend=0), axis=0)
    return Model(
        log_density,
        _zeros(alpha=5, theta=raw["N"]) | _ones(beta=()),
        _positive("beta"),
        {"r": jnp.asarray(answers, float)},
    )


def bym2(raw: dict, centred: bool = True) -> Model:
    """Accidents in 1,921 tracts: a field on a graph, with a soft sum-to-zero. One form only."""

    def log_density(p, d):
        mixed = (
            jnp.sqrt(1 - p["rho"]) * p["theta"]
            + jnp.sqrt(p["rho"] / d["scaling_factor"]) * p["phi"]
        )
        log_rate = jnp.log(d["E"]) + p["beta0"] + p["sigma"] * mixed
        field = -((p["phi"][d["node1"]] - p["phi"][d["node2"]]) ** 2).sum() / 2 + _normal(
            p["phi"].sum(), 0, 0.001 * p["phi"].size
        )
        prior = (
            sum(_normal(p[k], 0, 1) for k in ("beta0", "theta", "sigma"))
            - jnp.log(p["rho"] * (1 - p["rho"])) / 2
        )
        return prior + field + (d["y"] * log_rate - jnp.exp(log_rate)).sum()

    init = _zeros(theta=raw["N"], phi=raw["N"], beta0=()) | {
        "sigma": jnp.ones(()),
        "rho": jnp.asarray(0.5),
    }
    data = _arrays(raw, "y", "E", "scaling_factor") | indices(raw, "node1", "node2")
    return Model(log_density, init, _positive("sigma") | {"rho": constraints.unit_interval}, data)


# posteriordb's name for the posterior, which begins with that of its data.
MODELS: dict[str, Builder] = {
    "eight_schools-eight_schools_centered": eight_schools,
    "surgical_data-surgical_model": surgical,
    "rats_data-rats_model": rats,
    "radon_mn-radon_variable_intercept_slope_centered": radon_slopes,
    "radon_mod-radon_county": radon_county,
    "election88-election88_full": election88,
    "lsat_data-lsat_model": lsat,
    "traffic_accident_nyc-bym2_offset_only": bym2,
}
