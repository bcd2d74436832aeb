"""Gaussians and their mixtures, pushed through random invertible maps.

A draw is x = loc + units · (mixing · y), where y has the family's shape. Every random choice is
an array in `args`, so a family compiles once for each dimension.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from jax.scipy.stats import norm
from scipy import special, stats

from benchmarks.verdict.cases import NUM_EXACT_DRAWS, Case, log_uniform
from mcjax import Target, constraints

EXTREME_SHARE = 0.25  # of the targets have units from 1e-20 to 1e20; the rest, 0.01 to 100
_NODES = np.linspace(-12, 12, 1201)[:, None]  # the trapezoid rule is exact to rounding here
_MASSES = special.softmax(-(_NODES[:, 0] ** 2) / 2)
_MOST_COMPONENTS = 4
_MOST_MIXED = 100  # dimensions; in more, the matrix would be nearly all of a study's time


def random_units(rng, dim):
    decades = 20 if rng.random() < EXTREME_SHARE else 2
    return 10 ** rng.uniform(-decades, decades, rng.choice([1, dim])) * np.ones(dim)


def _rotation(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def _noise(rng, dim):
    return rng.standard_normal((NUM_EXACT_DRAWS, dim))


def _placed_density(x, shape, parameters, loc, units, unmixing, constant):
    y = (x - loc) / units
    return shape(y if unmixing is None else unmixing @ y, *parameters) + constant


def placed(rng, shape, parameters, draws=None, means=None, most_condition=100.0) -> Case:
    """The normalised log-density `shape(y, *parameters)`, moved, mixed and put into units.

    It starts from zero or from one unit, wherever the mass is. With no `draws` it is improper.
    """
    dim = len(means)
    stretches = log_uniform(rng, 1, log_uniform(rng, 1, most_condition) ** 0.5, dim)
    is_small = dim <= _MOST_MIXED
    mixing = _rotation(rng, dim) * stretches if rng.random() < 0.5 and is_small else np.eye(dim)
    units, log_evidence = random_units(rng, dim), rng.uniform(-200, 20)
    loc = units * rng.normal(size=dim) * log_uniform(rng, 0.3, 10)
    constant = log_evidence - np.log(units).sum() - np.linalg.slogdet(mixing)[1]
    arguments = (
        shape,
        parameters,
        loc,
        units,
        np.linalg.inv(mixing) if is_small else None,
        constant,
    )
    target = Target(_placed_density, units * rng.integers(2), args=arguments)
    if draws is None:
        return Case(target)
    return Case.simulated(
        target, log_evidence, loc + units * (mixing @ means), loc + units * (draws @ mixing.T)
    )


def _gaussian(y):
    return norm.logpdf(y).sum()


def gaussian(rng, dim):
    return placed(rng, _gaussian, (), _noise(rng, dim), np.zeros(dim), most_condition=1e6)


def _skewed(y, skews):
    inner = jnp.arcsinh(y) - skews
    return jnp.sum(norm.logpdf(jnp.sinh(inner)) + jnp.log(jnp.cosh(inner) / jnp.sqrt(1 + y**2)))


def skewed(rng, dim):
    """The sinh-arcsinh map of Jones and Pewsey (2009)."""
    skews = rng.uniform(-1, 1, dim) * rng.uniform(0.1, 1.2)

    def forward(noise):
        return np.sinh(np.arcsinh(noise) + skews)

    return placed(rng, _skewed, (skews,), forward(_noise(rng, dim)), _MASSES @ forward(_NODES))


def _heavy(y, dfs, constant):
    return constant - jnp.sum((dfs + 1) / 2 * jnp.log1p(y**2 / dfs))


def heavy_tails(rng, dim):
    """Independent Student-t coordinates, from Cauchy's upwards."""
    dfs = log_uniform(rng, 1, 10) * log_uniform(rng, 1, 3, dim)
    draws = rng.standard_t(dfs, (NUM_EXACT_DRAWS, dim))
    means = np.where(dfs > 2, 0.0, np.nan)
    return placed(rng, _heavy, (dfs, stats.t.logpdf(0, dfs).sum()), draws, means)


def _kinked(y, shares):
    return jnp.sum(jnp.log(shares * (1 - shares)) - y * (shares - (y < 0)))


def kinked(rng, dim):
    """Independent asymmetric Laplace coordinates, as under a lasso."""
    shares = rng.uniform(0.25, 0.75, dim)
    above, below = rng.exponential(size=(2, NUM_EXACT_DRAWS, dim))
    draws, means = above / shares - below / (1 - shares), 1 / shares - 1 / (1 - shares)
    return placed(rng, _kinked, (shares,), draws, means)


def _kinked_modes(y, shares, log_masses, locs):
    return jax.nn.logsumexp(log_masses + jax.vmap(_kinked, (0, None))(y - locs, shares))


def kinked_modes(rng, dim):
    """Two copies of `kinked`, apart along one coordinate, which only tempering can weigh."""
    shares, mass = rng.uniform(0.35, 0.65, dim), rng.uniform(0.2, 0.8)
    locs = np.outer([0.0, rng.uniform(10, 20)], np.arange(dim) == 0)
    above, below = rng.exponential(size=(2, NUM_EXACT_DRAWS, dim))
    draws = above / shares - below / (1 - shares) + locs[1 * (rng.random(NUM_EXACT_DRAWS) < mass)]
    means = 1 / shares - 1 / (1 - shares) + mass * locs[1]
    return placed(rng, _kinked_modes, (shares, np.log([1 - mass, mass]), locs), draws, means)


def _ridge(y, bends):
    return norm.logpdf(y - bends * (y[0] ** 2 - 1)).sum()


def ridge(rng, dim):
    """Up to three coordinates follow a parabola in the first."""
    bends, bent = np.zeros(dim), rng.integers(1, min(dim, 4))
    bends[1 : bent + 1] = log_uniform(rng, 0.1, 3) * rng.uniform(-1, 1, bent)
    noise = _noise(rng, dim)
    return placed(rng, _ridge, (bends,), noise + bends * (noise[:, :1] ** 2 - 1), np.zeros(dim))


def _funnel(y, slopes):
    return jnp.sum(norm.logpdf(y * jnp.exp(-slopes * y[0])) - slopes * y[0])


def funnel(rng, dim):
    """The first coordinate is the log of the others' scale. Neal's has a slope of 1.5."""
    slopes = np.append(0.0, np.full(dim - 1, log_uniform(rng, 0.1, 1.5)))
    noise = _noise(rng, dim)
    return placed(rng, _funnel, (slopes,), noise * np.exp(slopes * noise[:, :1]), np.zeros(dim))


def long_funnel(rng, dim):
    """Up to a tenth of the coordinates have the first as the log of their scale."""
    slopes, narrowed = np.zeros(dim), rng.integers(2, dim // 10 + 1)
    slopes[1 : narrowed + 1] = log_uniform(rng, 0.1, 1.5)
    noise = _noise(rng, dim)
    draws = noise * np.exp(slopes * noise[:, :1])
    return placed(rng, _funnel, (slopes,), draws, np.zeros(dim))


def two_modes(rng, dim):
    """Of unequal mass and 8 to 20 sd apart, along one coordinate or along all."""
    direction = rng.normal(size=dim) if rng.random() < 0.5 else np.eye(dim)[0]
    locs = np.outer([0.0, rng.uniform(8, 20)], direction / np.linalg.norm(direction))
    return _placed_mixture(rng, rng.dirichlet([4.0, 4.0]), locs, np.ones((2, dim)))


def _mixture(y, log_shares, locs, scales):
    return jax.nn.logsumexp(log_shares + norm.logpdf(y[None], locs, scales).sum(axis=1))


def _placed_mixture(rng, shares, locs, scales):
    owners = rng.choice(len(shares), NUM_EXACT_DRAWS, p=shares)
    draws = locs[owners] + scales[owners] * _noise(rng, locs.shape[1])
    # Repeated, so that any number of components shares one program.
    kept = np.arange(_MOST_COMPONENTS) % len(shares)
    parameters = np.log(shares / np.bincount(kept))[kept], locs[kept], scales[kept]
    return placed(rng, _mixture, parameters, draws, shares @ locs)


def mixture(rng, dim):
    """Two to four modes of unequal mass and width, from overlapping to about 20 sd apart."""
    count = rng.integers(2, _MOST_COMPONENTS + 1)
    locs = rng.normal(size=(count, dim)) * log_uniform(rng, 2, 14) / dim**0.5
    scales = log_uniform(rng, 0.6, 1.6, (count, dim))
    return _placed_mixture(rng, rng.dirichlet(np.full(count, 2.0)), locs, scales)


def spike(rng, dim):
    """A tenth to a half of the mass in a peak 3 to 30 times narrower, at a typical point."""
    share, width = rng.uniform(0.1, 0.5), log_uniform(rng, 1 / 30, 1 / 3)
    locs = np.stack([np.zeros(dim), rng.normal(size=dim)])
    scales = np.outer([1, width], np.ones(dim))
    return _placed_mixture(rng, np.array([1 - share, share]), locs, scales)


def _bounded(x, loc, unmixing, units, constant):
    size, share = x["size"] / units, x["share"]
    inside = (size > 0).all() & (share > 0).all() & (share < 1).all()
    size, share = jnp.where(inside, size, 1.0), jnp.where(inside, share, 0.5)
    below_one = jnp.log(-jnp.expm1(-size))
    probit = jax_special.ndtri(share)
    y = jnp.concatenate([probit, size + below_one])
    log_jacobian = -norm.logpdf(probit).sum() - below_one.sum()
    return jnp.where(inside, _gaussian(unmixing @ (y - loc)) + log_jacobian + constant, -jnp.inf)


def bounded(rng, dim):
    """Shares by the probit map and sizes by softplus, neither of which `constraints` undo.

    A third of those in two dimensions do not declare their bounds.
    """
    half, units = dim // 2, random_units(rng, dim // 2)
    factor = np.linalg.cholesky(np.corrcoef(rng.normal(size=(dim, 3 * dim))))
    sds = np.append(rng.uniform(0.1, 0.8, half), rng.uniform(0.2, 1.5, half))
    loc, mixing = np.append(rng.uniform(-1, 1, half), rng.uniform(0, 4, half)), factor.T * sds

    def forward(y):
        return np.hstack([special.ndtr(y[:, :half]), units * np.logaddexp(0, y[:, half:])])

    constant = -np.log(units).sum() - np.linalg.slogdet(mixing)[1]
    declared = {"share": constraints.unit_interval, "size": constraints.positive}
    target = Target(
        _bounded,
        {"share": np.full(half, 0.5), "size": units},
        args=(loc, np.linalg.inv(mixing.T), units, constant),
        constraints=None if dim == 2 and rng.random() < 1 / 3 else declared,
    )
    means = _MASSES @ forward(loc + sds * _NODES)
    return Case.simulated(target, 0.0, means, forward(loc + _noise(rng, dim) @ mixing))


def _improper(y, left, right, power):
    softplus = jax.nn.softplus
    first = left * softplus(-y[0]) + right * softplus(y[0]) + power / 2 * jnp.log1p(y[0] ** 2)
    return _gaussian(y[1:]) - first


def improper(rng, dim):
    """Along one direction it is flat, or levels off on one side, or falls no faster than 1/|y|."""
    kinds = (0.0, 0.0, 0.0), (log_uniform(rng, 1, 30), 0.0, 0.0), (0.0, 0.0, rng.uniform(0.3, 1))
    return placed(rng, _improper, tuple(map(float, kinds[rng.integers(3)])), means=np.zeros(dim))
