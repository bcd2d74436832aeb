"""Reference posteriors from posteriordb as pure JAX log-densities.

Parameters live in their natural, constrained space and the densities carry no
Jacobian terms. A parameter with no prior term has a flat prior.
Set the precision before calling a builder.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import stats
from jax.scipy.special import logsumexp

from mcjax import Target, constraints

Arrays = dict[str, Array]
Scalar = Callable[[Arrays, Arrays], Array]


def _parameters(p: Arrays, d: Arrays) -> Arrays:
    return dict(p)


@dataclass(frozen=True)
class Model:
    log_density: Scalar
    init: Arrays
    constraints: dict[str, Any]
    data: Arrays
    report: Callable[[Arrays, Arrays], Arrays] = _parameters

    def target(self, **options) -> Target:
        arguments = {"args": (self.data,), "constraints": self.constraints}
        return Target(self.log_density, self.init, **arguments, **options)


Builder = Callable[[dict], Model]


def _arrays(raw: dict, *names: str) -> Arrays:
    """The named fields (all, if none is named) as floating-point arrays."""
    return {k: jnp.asarray(raw[k], dtype=float) for k in names or raw}


def _zeros(**shapes: int | tuple) -> Arrays:
    return {k: jnp.zeros(shape) for k, shape in shapes.items()}


def _ones(**shapes: int | tuple) -> Arrays:
    return {k: jnp.ones(shape) for k, shape in shapes.items()}


def _positive(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, constraints.positive)


# Log-densities, summed over all elements.


def _normal(x: Array, loc: Array | float, scale: Array | float) -> Array:
    return stats.norm.logpdf(x, loc, scale).sum()


def _lognormal(x: Array, loc: Array | float, scale: Array | float) -> Array:
    return _normal(jnp.log(x), loc, scale) - jnp.log(x).sum()


def _cauchy(x: Array, scale: float) -> Array:
    return -jnp.log1p((x / scale) ** 2).sum()


def _student3(x: Array, loc: float, scale: float) -> Array:
    return -2 * jnp.log1p(((x - loc) / scale) ** 2 / 3).sum()


def _gamma(x: Array, shape: float, rate: float) -> Array:
    return ((shape - 1) * jnp.log(x) - rate * x).sum()


def _inverse_gamma(x: Array, shape: float, scale: float) -> Array:
    return (-(shape + 1) * jnp.log(x) - scale / x).sum()


# Linear regressions.


def _regression(
    design: Callable[[Arrays], tuple[Array, Array]],
    prior: Scalar = lambda p, d: jnp.zeros(()),
    slopes: str = "beta",
    intercept: str | None = None,
) -> Builder:
    """y ~ Normal(X @ slopes [+ intercept], sigma), where (y, X) = design(data)."""

    def log_density(p: Arrays, d: Arrays) -> Array:
        mean = d["X"] @ p[slopes] + (p[intercept] if intercept else 0.0)
        return prior(p, d) + _normal(d["y"], mean, p["sigma"])

    def build(raw: dict) -> Model:
        y, x = design(_arrays(raw))
        shapes = ({intercept: ()} if intercept else {}) | {slopes: x.shape[1]}
        init = _zeros(**shapes) | _ones(sigma=())
        return Model(log_density, init, _positive("sigma"), {"y": y, "X": x})

    return build


def _with_ones(*columns: Array) -> Array:
    return jnp.column_stack([jnp.ones(len(columns[0])), *columns])


def _crossed(a: Array, b: Array) -> Array:
    return _with_ones(a, b, a * b)


def _centred(x: Array) -> Array:
    return x - x.mean(axis=0)


def _z(x: Array) -> Array:
    return _centred(x) / x.std(ddof=1)


def _levels_2_to_4(x: Array) -> list[Array]:
    return [(x == level).astype(float) for level in (2, 3, 4)]


def _earnings(design: Callable[[Array, Array], Array], link: Callable = jnp.log) -> Builder:
    return _regression(lambda d: (link(d["earn"]), design(d["height"], d["male"])))


def _kidiq(design: Callable[[Array, Array], Array], flat: bool = False) -> Builder:
    return _regression(
        lambda d: (d["kid_score"], design(d["mom_hs"], d["mom_iq"])),
        lambda p, d: jnp.zeros(()) if flat else _cauchy(p["sigma"], 2.5),
    )


def _nes_design(d: Arrays) -> tuple[Array, Array]:
    ages = _levels_2_to_4(d["age_discrete"])
    x = _with_ones(d["real_ideo"], d["race_adj"], *ages, d["educ1"], d["gender"], d["income"])
    return d["partyid7"], x


def _lagged(d: Arrays) -> tuple[Array, Array]:
    y, order = d["y"], int(d["K"])
    return y[order:], jnp.column_stack([y[order - lag : -lag] for lag in range(1, order + 1)])


ar_k = _regression(
    _lagged,
    lambda p, d: _normal(p["alpha"], 0, 10) + _normal(p["beta"], 0, 10) + _cauchy(p["sigma"], 2.5),
    intercept="alpha",
)

diamonds = _regression(
    lambda d: (d["Y"], _centred(d["X"][:, 1:])),
    lambda p, d: (
        _normal(p["b"], 0, 1) + _student3(p["Intercept"], 8, 10) + _student3(p["sigma"], 0, 10)
    ),
    slopes="b",
    intercept="Intercept",
)


# Hierarchical and mixture models.


def eight_schools(raw: dict) -> Model:
    def report(p: Arrays, d: Arrays) -> Arrays:
        return {"theta": p["mu"] + p["tau"] * p["theta_trans"], "mu": p["mu"], "tau": p["tau"]}

    def log_density(p: Arrays, d: Arrays) -> Array:
        prior = _normal(p["theta_trans"], 0, 1) + _normal(p["mu"], 0, 5) + _cauchy(p["tau"], 5)
        return prior + _normal(d["y"], report(p, d)["theta"], d["sigma"])

    init = _zeros(theta_trans=raw["J"], mu=()) | _ones(tau=())
    return Model(log_density, init, _positive("tau"), _arrays(raw, "y", "sigma"), report)


def gauss_mix(raw: dict) -> Model:
    def log_density(p: Arrays, d: Arrays) -> Array:
        log_weights = jnp.stack([jnp.log(p["theta"]), jnp.log1p(-p["theta"])])
        prior = (
            _normal(p["mu"], 0, 2) + _normal(p["sigma"], 0, 2) + 4 * log_weights.sum()
        )  # Beta(5, 5)
        joint = log_weights + stats.norm.logpdf(d["y"][:, None], p["mu"], p["sigma"])
        return prior + logsumexp(joint, axis=1).sum()

    init = {"mu": jnp.array([-1.0, 1.0]), "sigma": jnp.ones(2), "theta": jnp.full((), 0.5, float)}
    limits = {"mu": constraints.ordered_vector, "theta": constraints.unit_interval}
    return Model(log_density, init, limits | _positive("sigma"), _arrays(raw, "y"))


# Two-state hidden Markov models.


def _hmm(
    emission: Scalar,
    prior_means: dict[str, tuple[float, float]],
    order: Any,
    fields: tuple[str, ...],
) -> Builder:
    """`emission` gives (time, state) log-likelihoods; the first state is uniform.

    Each emission parameter has a unit-variance normal prior. The transition rows
    are Dirichlet(alpha) where the data hold an alpha, and flat otherwise.
    """

    def log_density(p: Arrays, d: Arrays) -> Array:
        log_transition = jnp.log(jnp.stack([p["theta1"], p["theta2"]]))

        def step(belief: Array, evidence: Array) -> tuple[Array, None]:
            return logsumexp(belief[:, None] + log_transition, axis=0) + evidence, None

        evidence = emission(p, d)
        belief, _ = lax.scan(step, evidence[0], evidence[1:])
        prior = sum(_normal(p[k], jnp.array(mean, float), 1) for k, mean in prior_means.items())
        return prior + ((d.get("alpha", 1.0) - 1) * log_transition).sum() + logsumexp(belief)

    def build(raw: dict) -> Model:
        rows = ("theta1", "theta2")
        init = {k: jnp.ones(2) / 2 for k in rows} | {k: jnp.array([1.0, 2.0]) for k in prior_means}
        limits = dict.fromkeys(rows, constraints.simplex) | dict.fromkeys(prior_means, order)
        return Model(log_density, init, limits, _arrays(raw, *fields))

    return build


def _exponential_emission(p: Arrays, d: Arrays) -> Array:
    return (
        jnp.log(p["phi"] * p["lambda"]) - d["u"][:, None] * p["phi"] - d["v"][:, None] * p["lambda"]
    )


_DRIVE_MEANS = {"phi": (0.0, 3.0), "lambda": (0.0, 3.0)}
hmm_drive_0 = _hmm(
    _exponential_emission, _DRIVE_MEANS, constraints.positive_ordered_vector, ("u", "v", "alpha")
)


# Gaussian processes.


def gp_covariance(p: Arrays, x: Array, nugget: Array | float) -> Array:
    distance = (x[:, None] - x) / p["rho"]
    return p["alpha"] ** 2 * jnp.exp(-0.5 * distance**2) + nugget * jnp.eye(len(x))


def _gp_prior(p: Arrays) -> Array:
    return _gamma(p["rho"], 25, 4) + _normal(p["alpha"], 0, 2)


def gp_regr(raw: dict) -> Model:
    def log_density(p: Arrays, d: Arrays) -> Array:
        covariance = gp_covariance(p, d["x"], p["sigma"])  # sigma is a variance in this model
        likelihood = stats.multivariate_normal.logpdf(d["y"], jnp.zeros_like(d["y"]), covariance)
        return _gp_prior(p) + _normal(p["sigma"], 0, 1) + likelihood

    init = _ones(rho=(), alpha=(), sigma=())
    return Model(log_density, init, _positive(*init), _arrays(raw, "x", "y"))


def gp_pois_regr(raw: dict) -> Model:
    def report(p: Arrays, d: Arrays) -> Arrays:
        f = jnp.linalg.cholesky(gp_covariance(p, d["x"], 1e-10)) @ p["f_tilde"]
        return {"rho": p["rho"], "alpha": p["alpha"], "f": f}

    def log_density(p: Arrays, d: Arrays) -> Array:
        f = report(p, d)["f"]
        return _gp_prior(p) + _normal(p["f_tilde"], 0, 1) + (d["k"] * f - jnp.exp(f)).sum()

    init = _ones(rho=(), alpha=()) | _zeros(f_tilde=raw["N"])
    return Model(log_density, init, _positive("rho", "alpha"), _arrays(raw, "x", "k"), report)


def accel_gp(raw: dict) -> Model:
    """Basis-function GPs, one for the mean and one for the log standard deviation."""

    def process(p: Arrays, d: Arrays, tag: str) -> tuple[Array, Array]:
        amplitude, length, z = p[f"sdgp_{tag}"], p[f"lscale_{tag}"], p[f"zgp_{tag}"]
        decay = jnp.exp(-0.25 * (length * d[f"slambda_{tag}"][:, 0]) ** 2)
        root_spectrum = amplitude * (2 * jnp.pi) ** 0.25 * jnp.sqrt(length) * decay
        prior = (
            _student3(amplitude, 0, 36)
            + _inverse_gamma(length, 1.124909, 0.0177)
            + _normal(z, 0, 1)
        )
        return d[f"Xgp_{tag}"] @ (root_spectrum * z), prior

    def log_density(p: Arrays, d: Arrays) -> Array:
        (f, f_prior), (g, g_prior) = process(p, d, "1"), process(p, d, "sigma_1")
        prior = (
            f_prior
            + g_prior
            + _student3(p["Intercept"], -13, 36)
            + _student3(p["Intercept_sigma"], 0, 10)
        )
        return prior + _normal(d["Y"], p["Intercept"] + f, jnp.exp(p["Intercept_sigma"] + g))

    scales = _ones(sdgp_1=(), lscale_1=(), sdgp_sigma_1=(), lscale_sigma_1=())
    free = _zeros(
        Intercept=(), Intercept_sigma=(), zgp_1=raw["NBgp_1"], zgp_sigma_1=raw["NBgp_sigma_1"]
    )
    data = _arrays(raw, "Y", "Xgp_1", "slambda_1", "Xgp_sigma_1", "slambda_sigma_1")
    return Model(log_density, free | scales, _positive(*scales), data)


# Ordinary differential equations.


def _rk4(rate: Callable[[Array, Array], Array], start: Array, grid: Array) -> Array:
    """The state at grid[1:], by one classical Runge-Kutta step per interval."""

    def step(y: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        t, h = interval
        k1 = rate(t, y)
        k2 = rate(t + h / 2, y + h / 2 * k1)
        k3 = rate(t + h / 2, y + h / 2 * k2)
        k4 = rate(t + h, y + h * k3)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return y, y

    return lax.scan(step, start, (grid[:-1], jnp.diff(grid)))[1]


def _subdivide(knots: Array, steps: int) -> Array:
    inner = jnp.linspace(knots[:-1], knots[1:], steps, endpoint=False, axis=1)
    return jnp.append(inner, knots[-1])


def lotka_volterra(raw: dict, steps: int = 8) -> Model:
    """Solved for the log populations, which keeps the populations positive."""

    def log_density(p: Arrays, d: Arrays) -> Array:
        growth, predation, death, conversion = p["theta"]
        own, cross = jnp.stack([growth, -death]), jnp.stack([-predation, conversion])
        start = jnp.log(p["z_init"])
        path = _rk4(lambda t, x: own + cross * jnp.exp(x[::-1]), start, d["grid"])
        fitted = jnp.vstack([start, path[steps - 1 :: steps]])
        prior = _normal(p["theta"][::2], 1, 0.5) + _normal(p["theta"][1::2], 0.05, 0.05)
        prior += _lognormal(p["sigma"], -1, 1) + _lognormal(p["z_init"], jnp.log(10.0), 1)
        return prior + _lognormal(d["y"], fitted, p["sigma"])

    d = _arrays(raw)
    data = {
        "y": jnp.vstack([d["y_init"], d["y"]]),
        "grid": _subdivide(jnp.append(0.0, d["ts"]), steps),
    }
    init = _ones(theta=4, z_init=2, sigma=2)
    return Model(log_density, init, _positive(*init), data)


MODELS: dict[str, Builder] = {
    "arK-arK": ar_k,
    "bball_drive_event_0-hmm_drive_0": hmm_drive_0,
    "diamonds-diamonds": diamonds,
    "earnings-earn_height": _earnings(lambda h, male: _with_ones(h), jnp.asarray),
    "earnings-log10earn_height": _earnings(lambda h, male: _with_ones(h), jnp.log10),
    "earnings-logearn_height": _earnings(lambda h, male: _with_ones(h)),
    "earnings-logearn_height_male": _earnings(_with_ones),
    "earnings-logearn_interaction": _earnings(_crossed),
    "earnings-logearn_interaction_z": _earnings(lambda h, male: _crossed(_z(h), male)),
    "earnings-logearn_logheight_male": _earnings(lambda h, male: _with_ones(jnp.log(h), male)),
    "eight_schools-eight_schools_noncentered": eight_schools,
    "gp_pois_regr-gp_pois_regr": gp_pois_regr,
    "gp_pois_regr-gp_regr": gp_regr,
    "hudson_lynx_hare-lotka_volterra": lotka_volterra,
    "kidiq-kidscore_interaction": _kidiq(_crossed),
    "kidiq-kidscore_momhs": _kidiq(lambda hs, iq: _with_ones(hs)),
    "kidiq-kidscore_momhsiq": _kidiq(_with_ones),
    "kidiq-kidscore_momiq": _kidiq(lambda hs, iq: _with_ones(iq)),
    "kidiq_with_mom_work-kidscore_interaction_c": _kidiq(
        lambda hs, iq: _crossed(_centred(hs), _centred(iq)), flat=True
    ),
    "kidiq_with_mom_work-kidscore_interaction_c2": _kidiq(
        lambda hs, iq: _crossed(hs - 0.5, iq - 100), flat=True
    ),
    "kidiq_with_mom_work-kidscore_interaction_z": _kidiq(
        lambda hs, iq: _crossed(_z(hs) / 2, _z(iq) / 2), flat=True
    ),
    "kidiq_with_mom_work-kidscore_mom_work": _regression(
        lambda d: (d["kid_score"], _with_ones(*_levels_2_to_4(d["mom_work"])))
    ),
    "low_dim_gauss_mix-low_dim_gauss_mix": gauss_mix,
    "mcycle_gp-accel_gp": accel_gp,
    **{f"nes{year}-nes": _regression(_nes_design) for year in range(1972, 2001, 4)},
}
