"""The models of `fair_speed` in PyMC, so that nutpie has a native gradient to call.

Each takes the `args` of the JAX model, and gives its variables the same names and constraints.
"""

import functools
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms


def _logaddexp(a, b):
    """PyTensor's own underflows inside a scan."""
    return a + pt.softplus(b - a)


def _regression(d: dict, slopes, sigma, intercept=0.0) -> None:
    pm.Normal("y", intercept + pt.dot(d["X"], slopes), sigma, observed=d["y"])


def flat_regression(d: dict) -> None:
    _regression(d, pm.Flat("beta", shape=d["X"].shape[1]), pm.HalfFlat("sigma"))


def kidscore(d: dict) -> None:
    _regression(d, pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5))


def ar_k(d: dict) -> None:
    slopes = pm.Normal("beta", 0, 10, shape=d["X"].shape[1])
    _regression(d, slopes, pm.HalfCauchy("sigma", 2.5), pm.Normal("alpha", 0, 10))


def diamonds(d: dict) -> None:
    slopes, sigma = pm.Normal("b", shape=d["X"].shape[1]), pm.HalfStudentT("sigma", 3, sigma=10)
    _regression(d, slopes, sigma, pm.StudentT("Intercept", 3, mu=8, sigma=10))


def eight_schools(d: dict) -> None:
    effects = pm.HalfCauchy("tau", 5) * pm.Normal("theta_trans", shape=8)
    pm.Normal("y", pm.Normal("mu", 0, 5) + effects, d["sigma"], observed=d["y"])


def gauss_mix(d: dict) -> None:
    means = pm.Normal("mu", 0, 2, shape=2, transform=transforms.ordered)
    share, sds = pm.Beta("theta", 5, 5), pm.HalfNormal("sigma", 2, shape=2)
    first, second = (pm.logp(pm.Normal.dist(means[i], sds[i]), d["y"]) for i in range(2))
    pm.Potential("y", _logaddexp(pt.log(share) + first, pt.log1p(-share) + second).sum())


def hmm_drive(d: dict) -> None:
    rows = pt.stack([pm.Dirichlet(f"theta{i + 1}", d["alpha"][i]) for i in range(2)])
    rising = transforms.Ordered(positive=True)
    phi, rate = (pm.Normal(name, [0, 3], transform=rising) for name in ("phi", "lambda"))
    evidence = pt.log(phi * rate) - d["u"][:, None] * phi - d["v"][:, None] * rate

    def step(own, belief, log_rows):
        return _logaddexp(belief[0] + log_rows[0], belief[1] + log_rows[1]) + own

    beliefs = _scan(step, evidence[1:], evidence[0], pt.log(rows))
    pm.Potential("y", _logaddexp(beliefs[-1, 0], beliefs[-1, 1]))


def _gp_covariance(x: np.ndarray, nugget):
    length, amplitude = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    return amplitude**2 * pt.exp(-0.5 * (x[:, None] - x) ** 2 / length**2) + nugget * np.eye(len(x))


def gp_regr(d: dict) -> None:
    covariance = _gp_covariance(d["x"], pm.HalfNormal("sigma"))
    pm.MvNormal("y", np.zeros(len(d["x"])), covariance, observed=d["y"])


def gp_pois_regr(d: dict) -> None:
    factor = pt.linalg.cholesky(_gp_covariance(d["x"], 1e-10))
    log_rates = factor @ pm.Normal("f_tilde", shape=len(d["x"]))
    pm.Potential("k", (d["k"] * log_rates - pt.exp(log_rates)).sum())


def accel_gp(d: dict) -> None:
    def process(tag: str):
        amplitude = pm.HalfStudentT(f"sdgp_{tag}", 3.0, sigma=36.0)
        length = pm.InverseGamma(f"lscale_{tag}", 1.124909, 0.0177)
        frequencies = d[f"slambda_{tag}"][:, 0]
        decay = pt.exp(-0.25 * (length * frequencies) ** 2)
        z = pm.Normal(f"zgp_{tag}", shape=len(frequencies))
        return pt.dot(d[f"Xgp_{tag}"], amplitude * (2 * np.pi) ** 0.25 * length**0.5 * decay * z)

    mean = pm.StudentT("Intercept", 3, mu=-13.0, sigma=36.0) + process("1")
    log_sd = pm.StudentT("Intercept_sigma", 3, mu=0, sigma=10) + process("sigma_1")
    pm.Normal("y", mean, pt.exp(log_sd), observed=d["Y"])


def lotka_volterra(d: dict) -> None:
    theta = pm.TruncatedNormal("theta", [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0)
    start = pt.log(pm.LogNormal("z_init", np.log(10), 1, shape=2))

    def step(h, hare, lynx, theta):
        def rates(share, of_hare, of_lynx):
            return (
                theta[0] - theta[1] * pt.exp(lynx + share * h * of_lynx),
                theta[3] * pt.exp(hare + share * h * of_hare) - theta[2],
            )

        k = [(0.0, 0.0)]
        for share in (0.0, 0.5, 0.5, 1.0):
            k.append(rates(share, *k[-1]))
        return [
            x + h / 6 * (k[1][i] + 2 * k[2][i] + 2 * k[3][i] + k[4][i])
            for i, x in enumerate((hare, lynx))
        ]

    path = pt.stack(_scan(step, pt.constant(np.diff(d["grid"])), [start[0], start[1]], theta), 1)
    stride = len(d["grid"]) // (len(d["y"]) - 1)
    fitted = pt.concatenate([start[None], path[stride - 1 :: stride]])
    pm.LogNormal("y", fitted, pm.LogNormal("sigma", -1, 1, shape=2), observed=d["y"])


def breast_cancer(data) -> None:
    """On standardised features, which are the coordinates that the other peers get."""
    features, scaling = data.rows.predictor.features, data.rows.predictor.scaling
    signs = 2 * data.rows.likelihood.observed - 1
    z = pm.Normal("z", 0, 2.5, shape=features.shape[1])
    pm.Potential("y", -pt.softplus(-signs * pt.dot(features, z)).sum())
    slopes = z / scaling.spreads
    pm.Deterministic("x", slopes - scaling.intercept * (slopes * scaling.centres).sum())


def garch(y: np.ndarray) -> None:
    mean, omega = pm.Flat("mu"), pm.Exponential("omega", 1)
    alpha, beta = pm.Uniform("alpha"), pm.Uniform("beta")
    variances = _scan(
        lambda shock, variance, persistence: shock + persistence * variance,
        omega + alpha * (y[:-1] - mean) ** 2,
        pt.constant(1.0, dtype="float64"),
        beta * (1 - alpha),
    )
    pm.Normal("y", mean, pt.sqrt(pt.concatenate([np.ones(1), variances])), observed=y)


def lasso(y: np.ndarray) -> None:
    pm.Normal("y", pm.Laplace("x", 0, 0.2, shape=len(y)), observed=y)


def horseshoe(y: np.ndarray) -> None:
    scales = pm.HalfCauchy("local", 1, shape=len(y)) * pm.HalfCauchy("global", 1)
    pm.Normal("y", pm.Normal("z", shape=len(y)) * scales, observed=y)


_scan: Callable = functools.partial(pytensor.scan, return_updates=False)

MODELS: dict[str, Callable] = {
    "arK": ar_k,
    "hmm_drive_0": hmm_drive,
    "diamonds": diamonds,
    "logearn_interaction": flat_regression,
    "eight_schools_noncentered": eight_schools,
    "gp_regr": gp_regr,
    "kidscore_momiq": kidscore,
    "low_dim_gauss_mix": gauss_mix,
    "nes": flat_regression,
    "lotka_volterra": lotka_volterra,
    "gp_pois_regr": gp_pois_regr,
    "accel_gp": accel_gp,
    **{model.__name__: model for model in (breast_cancer, garch, lasso, horseshoe)},
}
