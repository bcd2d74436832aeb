"""Targets whose evidence and moments are known exactly, for tests and calibration studies.

Each has a `statistic` of one draw, with its true mean. Builders take their shape as arguments,
so that a test can use members of a family that no default was tuned on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import mcjax
from mcjax import Target, constraints

LOG_2PI = math.log(2 * math.pi)


class Exact(NamedTuple):
    target: Target
    log_evidence: float
    statistic: Callable
    mean: float


def _first(x):
    return jnp.ravel(x)[0]


def _mixture(x, log_shares, locs, scales):
    return jax.nn.logsumexp(log_shares + norm.logpdf(x[None], locs, scales[:, None]).sum(axis=1))


def mixture(shares, locs, scales, start=None) -> Exact:
    """Spherical Gaussians at `locs` (K, dim)."""
    shares, locs, scales = (np.asarray(a, float) for a in (shares, locs, scales))
    start = np.zeros(locs.shape[1]) if start is None else start
    target = Target(_mixture, start, args=(np.log(shares), locs, scales))
    return Exact(target, math.log(shares.sum()), _first, shares @ locs[:, 0] / shares.sum())


def _symmetric(x, distance):
    return jnp.logaddexp(norm.logpdf(x, distance), norm.logpdf(x, -distance)).sum()


def symmetric_modes(dim: int, distance: float) -> Exact:
    """A mode at each of the 2^dim corners of a cube."""
    return Exact(
        Target(_symmetric, np.zeros(dim), args=(distance,)), dim * math.log(2), _first, 0.0
    )


def _banana(x, bend, width):
    return norm.logpdf(x[0], bend * x[1] ** 2, width) + norm.logpdf(x[1:]).sum()


def banana(dim: int, bend: float, width: float) -> Exact:
    return Exact(Target(_banana, np.zeros(dim), args=(bend, width)), 0.0, _first, bend)


def _ring(x, radius, width):
    return -0.5 * ((jnp.linalg.norm(x) - radius) / width) ** 2


def ring(radius: float, width: float) -> Exact:
    """Started at its centre, where the gradient is NaN. It needs radius ≫ width."""
    log_evidence = 1.5 * LOG_2PI + math.log(radius * width)
    return Exact(Target(_ring, np.zeros(2), args=(radius, width)), log_evidence, _first, 0.0)


def _student(x, df):
    return jax.scipy.stats.t.logpdf(x, df).sum()


def _first_beyond_one(x):
    return _first(x) > 1


def heavy_tails(dim: int, df: float) -> Exact:
    """Independent t coordinates, whose joint tails no elliptical proposal matches."""
    target = Target(_student, np.full(dim, 0.5), args=(df,))
    return Exact(target, 0.0, _first_beyond_one, stats.t.sf(1, df))


def _truncated(x, loc):
    return jnp.where((x > 0).all(), norm.logpdf(x, loc).sum(), -jnp.inf)


def undeclared_boundary(dim: int, loc: float) -> Exact:
    """N(loc, 1) on the positive orthant. For loc < 0 the mode is in the corner."""
    target = Target(_truncated, np.ones(dim), args=(loc,))
    return Exact(
        target, dim * stats.norm.logcdf(loc), _first, stats.truncnorm.mean(-loc, np.inf, loc)
    )


def _gaussian(x, loc, root_precision):
    return -0.5 * jnp.sum((root_precision @ (x - loc)) ** 2)


def ill_conditioned(dim: int, condition: float, seed: int = 0) -> Exact:
    """A rotated Gaussian whose covariance has the given condition number."""
    rng = np.random.default_rng(seed)
    sds = np.geomspace(condition**-0.25, condition**0.25, dim)
    rotation, loc = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(size=dim)
    target = Target(_gaussian, np.zeros(dim), args=(loc, rotation / sds[:, None]))
    return Exact(target, dim / 2 * LOG_2PI + np.log(sds).sum(), _first, loc[0])


def _funnel(x, spread):
    return norm.logpdf(x[0], 0, spread) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def funnel(dim: int, spread: float = 3.0) -> Exact:
    """Neal's (2003)."""
    return Exact(Target(_funnel, np.zeros(dim), args=(spread,)), 0.0, _first, 0.0)


def _log_gammas(x, shape):
    return jnp.sum(shape * x - jnp.exp(x))


def skewed(dim: int, shape: float) -> Exact:
    """Logs of independent gammas."""
    target = Target(_log_gammas, np.zeros(dim), args=(shape,))
    return Exact(target, dim * special.gammaln(shape), _first, special.digamma(shape))


def _hyperprior(p):
    return norm.logpdf(p["mu"], 0, 5) + jax.scipy.stats.cauchy.logpdf(p["tau"], 0, 5) + math.log(2)


def _centred(p, y, errors):
    groups = norm.logpdf(p["theta"], p["mu"], p["tau"]) + norm.logpdf(y, p["theta"], errors)
    return _hyperprior(p) + groups.sum()


def _non_centred(p, y, errors):
    groups = norm.logpdf(p["theta"]) + norm.logpdf(y, p["mu"] + p["tau"] * p["theta"], errors)
    return _hyperprior(p) + groups.sum()


def _log_tau(p):
    return jnp.log(p["tau"])


def hierarchy(y, errors, centred: bool, latent=()) -> Exact:
    """y ~ N(θ, errors), θ ~ N(μ, τ). With θ and μ integrated out, quadrature in τ is exact.

    By default nothing is integrated out, so that the samplers meet the whole funnel.
    """
    y, errors = np.asarray(y, float), np.asarray(errors, float)
    log_tau, step = np.linspace(-25, 10, 7001, retstep=True)
    variances = np.exp(2 * log_tau)[:, None] + errors**2
    precision, pull = (1 / variances).sum(axis=1) + 1 / 25, (y / variances).sum(axis=1)
    log_joint = (
        stats.norm.logpdf(y, 0, np.sqrt(variances)).sum(axis=1)
        + (pull**2 / precision - np.log(25 * precision)) / 2
        + stats.halfcauchy.logpdf(np.exp(log_tau), 0, 5)
        + log_tau
    )
    target = mcjax.Target(
        _centred if centred else _non_centred,
        {"mu": 0.0, "tau": 1.0, "theta": np.zeros(len(y))},
        args=(y, errors),
        constraints={"tau": constraints.positive},
        latent=latent,
    )
    log_evidence = special.logsumexp(log_joint) + math.log(step)
    return Exact(target, log_evidence, _log_tau, special.softmax(log_joint) @ log_tau)


def eight_schools(centred: bool) -> Exact:
    """Rubin's (1981) coaching experiments."""
    return hierarchy([28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18], centred)


def simulated_hierarchy(groups: int, tau: float, centred: bool, seed: int = 0) -> Exact:
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.5, 1.5, groups)
    return hierarchy(rng.normal(rng.normal(1.0, tau, groups), errors), errors, centred)
