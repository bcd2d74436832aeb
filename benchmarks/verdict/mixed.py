"""Generated mixed models with exact answers, and the two kinds of latents that defeat one fit.

Given its scales, a Gaussian model's coefficients and effects are integrated by linear algebra. That
leaves at most four dimensions for `cubature`. The priors are `glm.regression`'s defaults, restated.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from benchmarks.posteriordb.database import LEVELS
from benchmarks.verdict.cases import Case, log_uniform
from benchmarks.verdict.cubature import integrate, weighted_quantiles
from mcjax import Target, constraints, glm
from mcjax.distributions import Normal

SIZES = (2, 5, 12, 30, 80, 200)  # groups
ROWS_IN_A_GROUP = 6  # on average
_PRIOR_SCALE = 2.5
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(25)


def _groups(rng, count: int) -> np.ndarray:
    """Unbalanced: each has a row, and the largest often has ten times the rows of the smallest."""
    shares = rng.dirichlet(np.full(count, log_uniform(rng, 0.7, 30)))
    return np.repeat(np.arange(count), 1 + rng.multinomial((ROWS_IN_A_GROUP - 1) * count, shares))


def _effects(rng, labels: np.ndarray, largest: float = 50.0) -> np.ndarray:
    """For each row. Their sd, over the noise's, runs from zero to dominant."""
    sd = log_uniform(rng, 0.05, largest) if rng.random() > 0.15 else 0.0
    return rng.normal(0, sd, labels.max() + 1)[labels]


def _response(rng, signal: np.ndarray) -> np.ndarray:
    return log_uniform(rng, 0.01, 1000) * (
        rng.normal(0, 10) + signal + rng.normal(size=len(signal))
    )


def intercepts(rng, size):
    g = _groups(rng, size)
    x = rng.normal(rng.normal(0, 20), log_uniform(rng, 0.3, 5), len(g))
    y = _response(rng, rng.normal() * (x - x.mean()) + _effects(rng, g))
    return gaussian_case(rng, y, x, g)


def within_and_between(rng, size):
    """The slope within the groups is not that between them, which often gives two modes."""
    g = _groups(rng, size)
    centres = rng.normal(0, log_uniform(rng, 2, 40), size)[g]
    x = centres + rng.normal(size=len(g))
    y = _response(rng, rng.normal(0, 1.5) * x + rng.normal(0, 2.5) * centres + _effects(rng, g, 1))
    return gaussian_case(rng, y, x, g)


def slopes(rng, size):
    """On a column that is usually far from centred, as ages are."""
    g = _groups(rng, size)
    visit = rng.uniform(-4, 4, len(g))
    origin = log_uniform(rng, 4, 100) if rng.random() > 0.2 else 0.0
    y = _response(rng, _effects(rng, g, 10) + (rng.normal() + _effects(rng, g, 3)) * visit)
    return gaussian_case(rng, y, origin + visit, g, has_slopes=True)


def nested(rng, size):
    g = _groups(rng, size)
    outer = np.arange(size) % int(np.clip(size // 3, 2, 15))
    return _two_factors(rng, g, outer[g])


def crossed(rng, size):
    g = _groups(rng, size)
    return _two_factors(rng, g, rng.permutation(len(g)) % int(np.clip(size // 3, 3, 15)))


def _two_factors(rng, g, h):
    x = rng.normal(size=len(g))
    y = _response(rng, rng.normal() * x + _effects(rng, g, 20) + _effects(rng, h, 20))
    return gaussian_case(rng, y, x, g, h=h)


def gaussian_case(rng, y, x, g, has_slopes=False, h=None) -> Case:
    """Of y ~ x + (1 | g), with slopes for g or with a second factor h."""
    unit, size = y.std(), g.max() + 1
    # Everything but g's effects, scaled to a standard prior, and then the response.
    fixed = _PRIOR_SCALE * np.column_stack([np.ones(len(y)), (x - x.mean()) / x.std()])
    others = np.eye(h.max() + 1)[h] if h is not None else np.empty((len(y), 0))
    rest = np.column_stack([fixed, others, (y - y.mean()) / unit])
    own = np.column_stack([np.ones(len(y)), has_slopes * x / np.sqrt(np.mean(x**2))])
    by_group = np.eye(size)[g].T
    a, b, c = (by_group @ (own[:, i] * own[:, j]) for i, j in ((0, 0), (0, 1), (1, 1)))
    first, second = (by_group @ (own[:, [i]] * rest) for i in (0, 1))
    mixed = np.einsum("gi,gj->gij", first, second)
    squares = np.einsum("gi,gj->gij", first, first), np.einsum("gi,gj->gij", second, second)
    products = np.concatenate([squares[0], mixed + mixed.mT, squares[1]]).reshape(3 * size, -1)
    dim, count = 2 + 2 * has_slopes + (h is not None), rest.shape[1] - 1

    def given(theta):
        """The log-density of θ, and the mean and covariance of all but g's effects."""
        noise, sds = np.exp(theta[:, :1]), np.exp(theta[:, 1 : min(dim, 3)])
        rho = np.tanh(theta[:, 3:]) if has_slopes else 0.0
        gap = np.cosh(theta[:, 3:]) ** -2 if has_slopes else 1.0  # 1 − ρ²
        s, t = sds[:, :1] / noise, has_slopes * sds[:, -1:] / noise
        det = (s * t) ** 2 * gap
        volumes = 1 + s**2 * a + 2 * rho * s * t * b + t**2 * c + det * (a * c - b**2)
        shrinkage = np.hstack([s**2 + det * c, rho * s * t - det * b, t**2 + det * a])
        gram = (rest.T @ rest).ravel() - (shrinkage / np.tile(volumes, 3)) @ products
        scales = np.ones((len(theta), count + 1)) / noise
        scales[:, 2:-1] *= sds[:, -1:]
        gram = gram.reshape(-1, count + 1, count + 1) * scales[:, None] * scales[:, :, None]
        is_usable = (scales.max(axis=1) < 1e5) & (abs(theta).max(axis=1) < 25)  # no mass is beyond
        gram = np.where(is_usable[:, None, None], gram, 0.0)
        precision, pull = gram[:, :-1, :-1] + np.eye(count), gram[:, :-1, -1]
        covariance = np.linalg.inv(precision)
        mean = (covariance @ pull[..., None])[..., 0]
        misfit = gram[:, -1, -1] - (pull * mean).sum(axis=1)
        value = misfit + np.linalg.slogdet(precision)[1] + np.log(volumes).sum(axis=1)
        value = -value / 2 - len(y) * np.log(np.sqrt(2 * np.pi) * unit * noise[:, 0])
        value += (np.log(spreads := np.hstack([noise, sds])) - spreads).sum(axis=1)
        value += (np.log(0.75) + 2 * np.log(gap[:, 0])) if has_slopes else 0.0
        return np.where(is_usable & (misfit > 0), value, -np.inf), mean, covariance

    low, high = np.array([[-7, -7, -7, -5], [0.5, 5, 3, 5]])[:, :dim]
    theta, log_masses = integrate(rng, lambda theta: given(theta)[0], low, high)
    theta, log_masses = (part[log_masses > log_masses.max() - 25] for part in (theta, log_masses))
    _, mean, covariance = given(theta)
    to_natural = _PRIOR_SCALE * unit * np.array([[1, -x.mean() / x.std()], [0, 1 / x.std()]])
    centres = mean[:, :2] @ to_natural.T + [y.mean(), 0]
    widths = np.sqrt(np.einsum("ij,njk,ik->ni", to_natural, covariance[:, :2, :2], to_natural))
    natural = unit * np.exp(theta[:, :3])
    known = {"Intercept": (centres[:, 0], widths[:, 0]), "x": (centres[:, 1], widths[:, 1])}
    known |= {"noise": natural[:, 0], "sd(Intercept|g)": natural[:, 1]}
    if has_slopes:
        known["sd(x|g)"] = natural[:, 2] / np.sqrt(np.mean(x**2))
        known["cor(Intercept,x|g)"] = np.tanh(theta[:, 3])
    if h is not None:
        known["sd(Intercept|h)"] = natural[:, 2]
    formula = f"y ~ x + ({'x' if has_slopes else 1} | g){'' if h is None else ' + (1 | h)'}"
    model = glm.regression(formula, {"y": y, "x": x, "g": g} | ({} if h is None else {"h": h}))
    return _case(model, model.names, log_masses, known)


def _case(target, names, log_masses, known: dict) -> Case:
    """Each of the `known` entries is a value at every point, or a normal's mean and sd there."""
    weights = special.softmax(log_masses)
    means, quantiles = np.full(len(names), np.nan), np.full((len(LEVELS), len(names)), np.nan)
    for name, values in known.items():
        place = names.index(name)
        if not isinstance(values, tuple):
            means[place] = weights @ values
            quantiles[:, place] = weighted_quantiles(values[:, None], weights, LEVELS)[:, 0]
            continue
        means[place] = weights @ values[0]
        spread = np.sqrt(weights @ ((values[0] - means[place]) ** 2 + values[1] ** 2))
        low, high = means[place] + np.outer([-5, 5], np.full(len(LEVELS), spread))
        for _ in range(16):
            middle = (low + high) / 2
            is_below = special.ndtr((middle[:, None] - values[0]) / values[1]) @ weights < LEVELS
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        quantiles[:, place] = middle
    return Case(target, float(special.logsumexp(log_masses)), means, quantiles)


def counts(rng, size):
    """Poisson, with each group's effect integrated by adaptive Gauss-Hermite quadrature."""
    g = _groups(rng, size)
    x = rng.integers(2, size=len(g)).astype(float)
    x[:2] = 0, 1
    y = rng.poisson(np.exp(rng.uniform(-1, 2) + rng.normal(0, 0.5) * x + _effects(rng, g, 1.2)))
    totals, rows = np.bincount(g, y), np.stack([np.bincount(g, 1 - x), np.bincount(g, x)])

    def log_density(theta):
        sd, rates = np.exp(theta[:, 2:]), np.exp(np.cumsum(theta[:, :2], axis=1)) @ rows
        u = np.log((totals + 0.5) / rates) * sd**2 / (sd**2 + 1 / (totals + 0.5))
        for _ in range(6):
            stiffness = rates * np.exp(u) + sd**-2
            u += np.clip((totals - rates * np.exp(u) - u / sd**2) / stiffness, -2, 1)
        widths, integral = stiffness**-0.5, 0.0

        def height(u):
            return totals * u - rates * np.exp(u) - (u / sd) ** 2 / 2

        top = height(u)
        for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
            integral += weight * np.exp(height(u + widths * node) - top + node**2 / 2)
        groups = (top + np.log(integral * widths / sd) - np.log(2 * np.pi) / 2).sum(axis=1)
        prior = stats.norm.logpdf(np.hstack([theta[:, :2], sd]), 0, [3, 1, 1]).sum(axis=1)
        fixed = theta[:, :2] @ [y.sum(), y @ x] - special.gammaln(y + 1).sum()
        return groups + fixed + prior + np.log(2) + theta[:, 2]

    theta, log_masses = integrate(rng, log_density, [-2, -1, -4], [3, 1, 1])
    priors = {"Intercept": Normal(0.0, 3.0), "x": Normal(0.0, 1.0), "sd(g)": Normal(0.0, 1.0)}
    table = {"y": y, "x": x, "g": g}
    model = glm.regression("y ~ x + (1 | g)", table, family="poisson", priors=priors)
    known = {"Intercept": theta[:, 0], "x": theta[:, 1]}
    known["sd(Intercept|g)"] = np.exp(theta[:, 2].clip(max=20))
    return _case(model, model.names, log_masses, known)


def _field(p, first, second, y):
    f = p["f"]
    field = -((f[first] - f[second]) ** 2).sum() / 2 + norm.logpdf(f.sum(), 0, 0.001 * len(y))
    prior = norm.logpdf(p["mean"], 0, 5) + norm.logpdf(p["noise"]) + norm.logpdf(p["scale"])
    return prior + field + norm.logpdf(y, p["mean"] + p["scale"] * f, p["noise"]).sum()


def field(rng, size, num_parts=1):
    """An intrinsic field on a ladder, whose one constraint leaves it proper only in one part."""
    count = 2 * max(size, 12)
    cuts = 2 * np.linspace(0, count // 2, num_parts + 1).astype(int)[1:-1]
    rails = [(i, i + 2) for i in range(count - 2) if not np.isin([i + 1, i + 2], cuts).any()]
    first, second = np.array([*rails, *((i, i + 1) for i in range(0, count, 2))]).T
    y = log_uniform(rng, 0.1, 2) * np.sin(np.arange(count) / log_uniform(rng, 3, 30))
    y = y + rng.normal(rng.normal(), log_uniform(rng, 0.2, 1), count)
    init = {"f": np.zeros(count), "mean": 0.0, "noise": 1.0, "scale": 1.0}
    bounds = dict.fromkeys(["noise", "scale"], constraints.positive)
    target = Target(_field, init, args=(first, second, y), constraints=bounds)
    if num_parts > 1:
        return Case(target)
    differences = np.eye(count)[first] - np.eye(count)[second]
    stiffness, axes = np.linalg.eigh(differences.T @ differences)
    stiffness[0], along = 1e6 / count, axes.T @ y  # the first axis is the constant one
    constant = np.log(2 * np.pi / stiffness).sum() / 2 + stats.norm.logpdf(0, 0, 0.001 * count)

    def log_density(theta):
        variances = np.exp(2 * theta[:, :1]) + np.exp(2 * theta[:, 1:]) / stiffness
        variances[:, 0] += 25 * count
        prior = (stats.norm.logpdf(np.exp(theta)) + theta).sum(axis=1)
        return constant + prior + stats.norm.logpdf(along, 0, variances**0.5).sum(axis=1)

    theta, log_masses = integrate(rng, log_density, [-4, -5], [1, 1])
    known = dict(zip(["noise", "scale"], np.exp(theta.clip(max=20)).T, strict=True))
    return _case(target, [*range(count), "mean", "noise", "scale"], log_masses, known)


def improper_field(rng, size):
    return field(rng, size, num_parts=int(rng.integers(2, 5)))


def _squares(p, y, noise):
    prior = norm.logpdf(p["mean"], 1.5, 0.3) + jnp.log(2) + norm.logpdf(p["scale"])
    effects = norm.logpdf(p["u"], p["mean"], p["scale"]).sum()
    return prior + effects + norm.logpdf(y, p["u"] ** 2, noise).sum()


def two_modes(rng, size):
    """Only the square of each effect is seen, so it has a second mode with the other sign."""
    noise, count = log_uniform(rng, 0.05, 0.5), max(size, 3)
    y = rng.normal(rng.normal(1.5, log_uniform(rng, 0.3, 0.9), count) ** 2, noise)
    edges = np.sqrt(np.maximum(y + noise * np.array([[-6.0], [6.0]]), 0))  # of each narrow bump
    inner, weights = np.polynomial.legendre.leggauss(48)
    u = edges[0] + (edges[-1] - edges[0]) * (inner[:, None] + 1) / 2
    masses = stats.norm.pdf(y, u**2, noise) * weights[:, None] * (edges[-1] - edges[0]) / 2

    def log_density(theta):
        mean, sd, groups = theta[:, :1], np.exp(theta[:, 1:]), 0.0
        for node, mass in zip(np.vstack([u, -u]), np.vstack([masses, masses]), strict=True):
            groups += mass * np.exp(-(((node - mean) / sd) ** 2) / 2)
        prior = stats.norm.logpdf(mean, 1.5, 0.3) + stats.halfnorm.logpdf(sd) + theta[:, 1:]
        return prior[:, 0] + np.log(groups / sd / np.sqrt(2 * np.pi)).sum(axis=1)

    theta, log_masses = integrate(rng, log_density, [0, -2], [2.5, 1])
    init, bounds = {"mean": 1.5, "scale": 1.0, "u": np.ones(count)}, {"scale": constraints.positive}
    target = Target(_squares, init, args=(y, noise), constraints=bounds)
    known = {"mean": theta[:, 0], "scale": np.exp(theta[:, 1].clip(max=20))}
    return _case(target, ["mean", "scale", *range(count)], log_masses, known)


FAMILIES = {
    "intercepts": intercepts,
    "within and between": within_and_between,
    "slopes": slopes,
    "nested": nested,
    "crossed": crossed,
    "counts": counts,
    "field": field,
    "improper field": improper_field,
    "blocks with two modes": two_modes,
}
