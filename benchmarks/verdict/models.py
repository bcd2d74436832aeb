"""Models of simulated data that conjugacy or quadrature solves."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from benchmarks.posteriordb.database import LEVELS
from benchmarks.verdict.cases import NUM_EXACT_DRAWS, Case, log_uniform
from benchmarks.verdict.transported import random_units
from mcjax import Target, constraints

_PRIOR_SD = 3.0  # of a coefficient, in units of the noise
_PRIOR_SHAPE = 2.0  # of the inverse gamma on a variance


def _regression(p, gram, moments, total, count, unit):
    b, variance = p["b"], (p["sd"] / unit) ** 2
    squares = total - 2 * b @ moments + b @ gram @ b
    power = (count + b.size) / 2 + _PRIOR_SHAPE + 0.5
    return -power * jnp.log(variance) - (squares / 2 + 1) / variance


def regression(rng, dim):
    """A normal-inverse-gamma regression on correlated columns, with few rows or many."""
    size, unit = dim - 1, random_units(rng, 1)[0]
    count = size + int(log_uniform(rng, 3, 300))
    X = rng.normal(size=(count, size)) + rng.uniform(0, 1) * rng.normal(size=(count, 1))
    y = X @ rng.normal(size=size) / size**0.5 + rng.normal(size=count)
    gram = X.T @ X + np.eye(size) / _PRIOR_SD**2
    centre = np.linalg.solve(gram, X.T @ y)
    shape, rate = _PRIOR_SHAPE + count / 2, 1 + (y @ y - centre @ gram @ centre) / 2
    log_evidence = special.gammaln(shape) - shape * np.log(rate) + np.log(unit / 2)
    log_evidence -= np.linalg.slogdet(gram / (2 * np.pi))[1] / 2
    sds = np.sqrt(rate / rng.gamma(shape, size=(NUM_EXACT_DRAWS, 1)))
    noise = rng.normal(size=(NUM_EXACT_DRAWS, size)) @ np.linalg.inv(np.linalg.cholesky(gram))
    target = Target(
        _regression,
        {"b": np.zeros(size), "sd": unit},
        args=(gram, X.T @ y, y @ y, float(count), unit),
        constraints={"sd": constraints.positive},
    )
    means = np.append(centre, unit * rate**0.5 / special.poch(shape - 0.5, 0.5))
    return Case.simulated(
        target, log_evidence, means, np.hstack([centre + sds * noise, unit * sds])
    )


def _counts(p, concentrations, shapes, exposures):
    gammas = (shapes - 1) * jnp.log(p["rates"] * exposures) - p["rates"] * exposures
    return gammas.sum() + jnp.sum((concentrations - 1) * jnp.log(p["shares"]))


def counts(rng, dim):
    """Poisson rates and multinomial shares under Jeffreys' priors. An empty cell makes a pole."""
    half, level = dim // 2, log_uniform(rng, 1, 100)
    shapes, concentrations = (0.5 + rng.poisson(level * rng.random(n)) for n in (half, half + 1))
    exposures, total = random_units(rng, half), concentrations.sum()
    target = Target(
        _counts,
        {"rates": 1 / exposures, "shares": np.full(half + 1, 1 / (half + 1))},
        args=(concentrations, shapes, exposures),
        constraints={"rates": constraints.positive, "shares": constraints.simplex},
    )
    log_evidence = np.sum(special.gammaln(shapes) - np.log(exposures))
    log_evidence += special.gammaln(concentrations).sum() - special.gammaln(total)
    rates = stats.gamma(shapes, scale=1 / exposures)
    shares = stats.beta(concentrations, total - concentrations)
    quantiles = np.hstack([part.ppf(LEVELS[:, None]) for part in (rates, shares)])
    return Case(target, log_evidence, np.append(rates.mean(), shares.mean()), quantiles)


def _on_grid(target, grid, log_masses) -> Case:
    """A target of one parameter, from the masses of small cells round the points of `grid`."""
    masses = special.softmax(log_masses)
    quantiles = np.interp(LEVELS, np.cumsum(masses) - masses / 2, grid)
    return Case(target, special.logsumexp(log_masses), masses @ grid[:, None], quantiles[:, None])


def _kinked(x, y, slopes, level):
    return -jnp.sum(slopes * (y - x) * (level - (y < x)))


def kinks(rng, dim):
    """A quantile of up to 12 observations, by the asymmetric Laplace likelihood."""
    unit, level = random_units(rng, 1)[0], rng.uniform(0.1, 0.9)
    y = rng.normal(rng.normal(0, 5), 1, 12)
    slopes = log_uniform(rng, 0.5, 10) * (np.arange(12) < rng.integers(1, 13))
    steps, step = np.linspace(-8, 8, 40_001, retstep=True)
    gaps = y - (grid := y[0] + np.sinh(steps))[:, None]
    log_masses = -(gaps * (level - (gaps < 0))) @ slopes + np.log(np.cosh(steps) * step * unit)
    target = Target(_kinked, 0.0, args=(unit * y, slopes / unit, level))
    return _on_grid(target, unit * grid, log_masses)


def _pole(x, power, loc, is_two_sided):
    return norm.logpdf(x, loc) - power * jnp.log(jnp.where(is_two_sided > 0, jnp.abs(x), x))


def poles(rng, dim):
    """A Gaussian times |x|^−power: on the real line, or on x > 0, declared or not."""
    power, loc, kind = rng.uniform(0.1, 0.7), rng.uniform(-1, 2), rng.integers(3)
    logs, step = np.linspace(-80, 3, 40_001, retstep=True)
    grid = np.append(-np.exp(logs[::-1]), np.exp(logs)) if kind == 0 else np.exp(logs)
    log_masses = stats.norm.logpdf(grid, loc) + (1 - power) * np.log(abs(grid)) + np.log(step)
    declared = constraints.positive if kind == 1 else None
    target = Target(_pole, 1.0, args=(power, loc, float(kind == 0)), constraints=declared)
    return _on_grid(target, grid, log_masses)


def _signal(p, columns, t, y, scale):
    first, second = columns(jnp, p["place"], t, scale)
    mean = p["sizes"][0] * first + p["sizes"][1] * second
    return norm.logpdf(y, mean).sum() + norm.logpdf(p["sizes"], 0, _PRIOR_SD).sum()


def _simulated(rng, columns, t, scale, sizes, num_cells) -> Case:
    y = sizes @ np.array(columns(np, rng.uniform(0.1, 0.9), t, scale)) + rng.normal(size=len(t))
    return located(rng, columns, t, y, scale, num_cells)


def located(rng, columns, t, y, scale, num_cells) -> Case:
    """Two linear coefficients of columns that depend on a place in (0, 1), under a flat prior.

    Given the place they are Gaussian, which leaves a sum over cells.
    """
    places = (np.arange(num_cells) + 0.5) / num_cells
    X = np.stack(np.broadcast_arrays(*columns(np, places[:, None], t, scale)), axis=1)
    covariances = np.linalg.inv(X @ X.mT + np.eye(2) / _PRIOR_SD**2)
    centres = (covariances @ (X @ y)[..., None])[..., 0]
    log_masses = ((X @ y * centres).sum(axis=1) + np.linalg.slogdet(covariances)[1]) / 2
    log_masses += stats.norm.logpdf(y).sum() - np.log(_PRIOR_SD**2 * num_cells)
    masses = special.softmax(log_masses)
    cells = rng.choice(num_cells, NUM_EXACT_DRAWS, p=masses)
    noise = np.linalg.cholesky(covariances)[cells] @ rng.normal(size=(NUM_EXACT_DRAWS, 2, 1))
    within = (cells + rng.random(NUM_EXACT_DRAWS)) / num_cells
    target = Target(
        _signal,
        {"place": 0.5, "sizes": np.ones(2)},
        args=(columns, t, y, scale),
        constraints={"place": constraints.unit_interval},
    )
    means = masses @ np.column_stack([places, centres])
    draws = np.column_stack([within, centres[cells] + noise[..., 0]])
    return Case.simulated(target, special.logsumexp(log_masses), means, draws)


def before_and_after(xp, place, t, scale):
    return 1.0 * (t < place), 1.0 * (t >= place)


def steps(rng, dim):
    """A change point in 60 observations, of a size from doubtful to plain."""
    sizes = rng.normal() + np.array([0, log_uniform(rng, 0.5, 4)])
    return _simulated(rng, before_and_after, np.arange(60) / 60, 1.0, sizes, 60)


def sine_and_cosine(xp, place, t, scale):
    return xp.sin(2 * np.pi * scale * place * t), xp.cos(2 * np.pi * scale * place * t)


def periods(rng, dim):
    """A frequency from 40 irregular times, under a prior 10 to 1,000 side lobes wide."""
    lobes, phase = log_uniform(rng, 10, 1000), rng.uniform(0, 2 * np.pi)
    sizes = rng.uniform(1.5, 3) * np.array([np.cos(phase), np.sin(phase)])
    return _simulated(rng, sine_and_cosine, rng.random(40), lobes, sizes, int(50 * lobes) + 2000)


def _line_and_baseline(xp, place, t, scale):
    return xp.exp(-(((t - place) / scale) ** 2) / 2), xp.ones_like(t)


def lines(rng, dim):
    """A spectral line one to three channels wide, anywhere in 120 channels."""
    sizes = np.array([rng.uniform(3, 8), rng.normal()])
    t, width = (np.arange(120) + 0.5) / 120, rng.uniform(0.5, 1.5) / 120
    return _simulated(rng, _line_and_baseline, t, width, sizes, 6000)
