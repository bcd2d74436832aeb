"""Centred hierarchies of simulated groups, solved by quadrature, and an estimated density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from benchmarks.posteriordb.database import LEVELS
from benchmarks.verdict.cases import Case, log_uniform
from mcjax import Target, constraints

MEAN_SD, SCALE_SD = 2.0, 1.5  # of the normal prior on the mean, and the half-normal on the scale
TRIALS = 4


def _hierarchy(p, likelihood, *data):
    prior = norm.logpdf(p["mean"], 0, MEAN_SD) + np.log(2) + norm.logpdf(p["scale"], 0, SCALE_SD)
    return prior + norm.logpdf(p["u"], p["mean"], p["scale"]).sum() + likelihood(p["u"], *data)


def _normal(u, y, sds):
    return norm.logpdf(y, u, sds).sum()


def _binary(u, successes):
    return jnp.sum(successes * u - TRIALS * jax.nn.softplus(u))


def _target(likelihood, *data, **options) -> Target:
    init = {"mean": 0.0, "scale": 1.0, "u": np.zeros(len(data[0]))}
    bounds = {"scale": constraints.positive}
    return Target(_hierarchy, init, args=(likelihood, *data), constraints=bounds, **options)


def normal_target(y, sds, **options) -> Target:
    return _target(_normal, y, sds, **options)


def binary_target(successes, **options) -> Target:
    return _target(_binary, successes, **options)


def _midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count, (high - low) / count


def _quantiles(grid, masses):
    return np.interp(LEVELS, np.cumsum(masses) - masses / 2, grid)


def normal_case(y, sds) -> Case:
    """Given the scale everything is Gaussian, which leaves one integral."""
    scales, step = _midpoints(0, 7 * SCALE_SD, 1500)
    variances = sds**2 + scales[:, None] ** 2
    precisions = (1 / variances).sum(axis=1) + MEAN_SD**-2
    centres = (y / variances).sum(axis=1) / precisions
    log_masses = stats.norm.logpdf(y, 0, variances**0.5).sum(axis=1) + precisions * centres**2 / 2
    log_masses += stats.halfnorm.logpdf(scales, 0, SCALE_SD) + np.log(step / MEAN_SD)
    log_masses -= np.log(precisions) / 2
    masses, pooling = special.softmax(log_masses), sds**2 / variances
    locs = np.column_stack([centres, y + pooling * (centres[:, None] - y)])
    spreads = pooling * scales[:, None] ** 2 + pooling**2 / precisions[:, None]
    spreads = np.column_stack([1 / precisions, spreads]) ** 0.5
    low, high = np.full((2, len(LEVELS), locs.shape[1]), np.array([-50.0, 50.0])[:, None, None])
    for _ in range(24):
        middle = (low + high) / 2
        is_below = masses @ special.ndtr((middle[:, None] - locs) / spreads) < LEVELS[:, None]
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    means = np.insert(masses @ locs, 1, masses @ scales)
    quantiles = np.insert(middle, 1, _quantiles(scales, masses), axis=1)
    return Case(normal_target(y, sds), special.logsumexp(log_masses), means, quantiles)


def binary_case(successes) -> Case:
    """Groups with as many successes are alike, which leaves three integrals for each count."""
    (means, mean_step), (scales, scale_step) = _midpoints(-6, 6, 120), _midpoints(0, 8, 160)
    nodes, step = _midpoints(-7, 7, 140)
    u = means[:, None, None] + scales[:, None] * nodes
    counts = np.arange(TRIALS + 1)
    joint = np.exp(counts[:, None, None, None] * u - TRIALS * np.logaddexp(0, u))
    joint *= stats.norm.pdf(nodes) * step
    marginals = joint.sum(axis=-1)
    log_masses = np.tensordot(np.bincount(successes, minlength=TRIALS + 1), np.log(marginals), 1)
    log_masses += stats.norm.logpdf(means, 0, MEAN_SD)[:, None] + np.log(mean_step * scale_step)
    log_masses += stats.halfnorm.logpdf(scales, 0, SCALE_SD)
    masses = special.softmax(log_masses)
    edges = np.linspace(-60, 60, 6001)
    cells, effects = np.digitize(u, edges).clip(1, 6000).ravel() - 1, []
    for count in counts:
        shares = (joint[count] * (masses / marginals[count])[..., None]).ravel()
        binned = np.bincount(cells, shares, 6000)
        effects.append([shares @ u.ravel(), *_quantiles((edges[1:] + edges[:-1]) / 2, binned)])
    margins = (means, masses.sum(axis=1)), (scales, masses.sum(axis=0))
    overall = [[m @ x, *_quantiles(x, m)] for x, m in margins]
    table = np.vstack([overall, np.array(effects)[successes]])
    target = binary_target(successes.astype(float))
    return Case(target, special.logsumexp(log_masses), table[:, 0], table[:, 1:].T)


def normal_groups(rng, dim):
    """Groups measured with known errors. The scale is often too small to tell from zero."""
    sds = log_uniform(rng, 0.2, 2) * log_uniform(rng, 0.5, 2, dim - 2)
    return normal_case(rng.normal(rng.normal(), np.hypot(log_uniform(rng, 0.05, 3), sds)), sds)


def binary_groups(rng, dim):
    """Groups of four trials, for which Laplace's approximation is biased."""
    logits = rng.normal(rng.normal(0, 0.7), log_uniform(rng, 0.3, 2.5), dim - 2)
    return binary_case(rng.binomial(TRIALS, special.expit(logits)))


def _estimated(x, key, loc, sds, noise):
    return norm.logpdf(x, loc, sds).sum() + noise * jax.random.normal(key) - noise**2 / 2


def estimated(rng, dim):
    """A Gaussian times log-normal noise, whose logarithm has an sd of up to 1."""
    loc, sds = rng.normal(0, 3, dim), log_uniform(rng, 0.05, 3, dim)
    arguments = loc, sds, rng.uniform(0.1, 1)
    target = Target(_estimated, np.zeros(dim), args=arguments, stochastic=True)
    return Case(target, 0.0, loc, stats.norm.ppf(LEVELS[:, None], loc, sds))
