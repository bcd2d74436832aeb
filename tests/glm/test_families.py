"""Each family against SciPy or a closed form: its density, mean, draws and tails."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from mcjax._engine.arrays import to_device
from mcjax._engine.records import replace
from mcjax.glm._families import FAMILIES, as_family, standard
from mcjax.glm._families.ranges import Range
from mcjax.glm._model.likelihood import Likelihood
from mcjax.glm._model.row_likelihood import ByPredictors

ETA, TRIALS, NUM_DRAWS = 0.4, 12, 20_000
MU, P = np.exp(ETA), special.expit(ETA)
CUTPOINTS, OTHER_LEVELS = np.array([-1.0, 0.2, 0.5, 2.0]), np.array([-0.3, 1.1])
INVERSES = {"probit": special.ndtr, "cloglog": lambda x: -np.expm1(-np.exp(x))}


def table(masses):
    return stats.rv_discrete(values=(np.arange(len(masses)), masses / masses.sum()))


def with_zeros(counts, zero, is_hurdle):
    masses = counts.pmf(np.arange(400))
    masses[0] *= not is_hurdle
    return table((1 - zero) * masses / masses.sum() + zero * (np.arange(400) == 0))


def ranks(cdf):
    return table(np.diff(cdf(CUTPOINTS - ETA), prepend=0, append=1))


NEGATIVE_BINOMIAL = stats.nbinom(0.7**-2, 1 / (1 + MU * 0.7**2))
CASES = {
    "gaussian": ({"noise": 1.7}, stats.norm(ETA, 1.7)),
    "gaussian log": ({"noise": 1.7}, stats.norm(MU, 1.7)),
    "student_t": ({"noise": 1.7, "df": 4.5}, stats.t(4.5, ETA, 1.7)),
    "lognormal": ({"noise": 0.6}, stats.lognorm(0.6, scale=MU)),
    "gamma": ({"shape": 0.7}, stats.gamma(0.7, scale=MU / 0.7)),
    "weibull": ({"shape": 1.8}, stats.weibull_min(1.8, scale=MU)),
    "exponential": ({}, stats.expon(scale=MU)),
    "beta": ({"precision": 5.0}, stats.beta(5 * P, 5 * (1 - P))),
    "bernoulli": ({}, stats.bernoulli(P)),
    "binomial": ({}, stats.binom(TRIALS, P)),
    "beta_binomial": ({"precision": 5.0}, stats.betabinom(TRIALS, 5 * P, 5 * (1 - P))),
    "poisson": ({}, stats.poisson(MU)),
    "negative_binomial": ({"dispersion": 0.7}, NEGATIVE_BINOMIAL),
    "ordinal": ({"cutpoints": CUTPOINTS}, ranks(special.expit)),
    "categorical": ({}, table(np.exp([0, ETA, *OTHER_LEVELS]))),
}
for kind in ("zero_inflated", "hurdle"):
    for name in ("poisson", "negative_binomial"):
        values, counts = CASES[name]
        CASES[f"{kind}_{name}"] = values | {"zero": 0.3}, with_zeros(counts, 0.3, kind == "hurdle")
for link, inverse in INVERSES.items():
    p = inverse(ETA)
    CASES[f"bernoulli {link}"] = {}, stats.bernoulli(p)
    CASES[f"binomial {link}"] = {}, stats.binom(TRIALS, p)
    CASES[f"beta {link}"] = {"precision": 5.0}, stats.beta(5 * p, 5 * (1 - p))
    CASES[f"ordinal {link}"] = {"cutpoints": CUTPOINTS}, ranks(inverse)
WITH_TAILS = [name for name in CASES if as_family(name.split()[0], None)._knows("log_tails")]


def arguments(case, y):
    """The likelihood of `y`, with its predictors and its other parameters."""
    name, link = (*case.split(), None)[:2]
    family, eta = as_family(name, link), np.full(len(y), ETA)
    known = {"trials": np.full(len(y), 1.0 * TRIALS)} if "trials" in family._reads else {}
    if name == "categorical":
        eta = (eta, *(np.full(len(y), other) for other in OTHER_LEVELS))
    values = {name: np.atleast_1d(value) for name, value in CASES[case][0].items()}
    return Likelihood.of(family, y, **known), eta, values


def spread_of(exact):
    return 1.0 * np.unique(exact.ppf([1e-5, 0.01, 0.2, 0.5, 0.6, 0.9, 1 - 1e-5]))


def assert_follows(draws, cdf, points):
    shares, expected = (draws[:, None] <= points).mean(axis=0), np.clip(cdf(points), 0, 1)
    errors = np.sqrt(expected * (1 - expected) / len(draws))
    np.testing.assert_array_less(abs(shares - expected), 4.5 * errors + 3 / len(draws))


def test_every_family_has_a_case():
    assert set(FAMILIES) - set(CASES) == {"hurdle_gamma", "hurdle_lognormal"}


@pytest.mark.parametrize("case", CASES)
def test_the_density_on_both_engines(case, float32, strict):
    exact = CASES[case][1]
    likelihood, eta, values = arguments(case, y := spread_of(exact))
    expected = exact.logpdf(y) if likelihood.family.is_density else exact.logpmf(y)
    np.testing.assert_allclose(likelihood.pointwise(eta, values), expected, atol=1e-9)
    found = jax.jit(Likelihood.pointwise)(*to_device((likelihood, eta, values)))
    np.testing.assert_allclose(found, expected, atol=2e-5, rtol=2e-6)


@pytest.mark.parametrize("case", CASES)
def test_the_mean_and_the_draws(case):
    exact, rng = CASES[case][1], np.random.default_rng(0)
    likelihood, eta, values = arguments(case, np.full(NUM_DRAWS, 1.0 * exact.ppf(0.6)))
    mean = likelihood.mean(eta, values)[..., 0]
    assert mean == pytest.approx(exact.pmf(np.arange(len(mean))) if mean.ndim else exact.mean())
    assert_follows(likelihood.simulate(rng, eta, values), exact.cdf, spread_of(exact))


@pytest.mark.parametrize("name", ["gamma", "lognormal"])
def test_a_hurdle_before_a_density(name):
    values, exact = {k: np.array([v]) for k, v in CASES[name][0].items()}, CASES[name][1]
    values["zero"], y = np.array([0.3]), np.append(0.0, spread_of(exact))
    likelihood = Likelihood.of(as_family(f"hurdle_{name}", None), y)
    expected = np.log([0.3, *(0.7 * exact.pdf(y[1:]))])
    np.testing.assert_allclose(likelihood.pointwise(np.full(len(y), ETA), values), expected)
    eta = np.full(NUM_DRAWS, ETA)
    assert likelihood.mean(eta, values)[0] == pytest.approx(0.7 * exact.mean())
    draws = likelihood.simulate(np.random.default_rng(0), eta, values)
    assert_follows(draws, lambda y: 0.3 + 0.7 * exact.cdf(y), y)


@pytest.mark.parametrize("case", WITH_TAILS)
def test_the_tails(case):
    exact = CASES[case][1]
    likelihood, eta, values = arguments(case, y := spread_of(exact))
    found = likelihood.family.log_tails(y, eta, **values)
    np.testing.assert_allclose(found, [exact.logcdf(y), exact.logsf(y)], atol=2e-6)


@pytest.mark.parametrize("case", WITH_TAILS)
@pytest.mark.parametrize("shares", [(0.3, 1.0), (0.0, 0.7), (0.3, 0.95), (0.9999, 1.0)])
def test_a_truncated_response(case, shares):
    exact, size = CASES[case][1], NUM_DRAWS if shares[0] < 0.99 else 400
    low, high = exact.ppf(shares)
    likelihood, eta, values = arguments(case, np.full(size, y := 1.0 * exact.ppf(np.mean(shares))))
    is_density, ends = likelihood.family.is_density, (np.full(size, end) for end in (low, high))
    likelihood = replace(likelihood, truncation=Range.of(likelihood.family, *ends, y))
    below = low if is_density else low - 1
    mass = exact.sf(below) - exact.sf(high)
    expected = (exact.logpdf(y) if is_density else exact.logpmf(y)) - np.log(mass)
    assert likelihood.pointwise(eta, values)[0] == pytest.approx(expected, abs=1e-5)
    if is_density:
        total = integrate.quad(lambda x: x * exact.pdf(x), low, high)[0]
    else:
        total = (counts := np.arange(max(low, 0), min(high, 400) + 1)) @ exact.pmf(counts)
    assert likelihood.mean(eta, values)[0] == pytest.approx(total / mass, rel=1e-4)
    draws = likelihood.simulate(np.random.default_rng(0), eta, values)
    assert low <= draws.min() <= draws.max() <= high
    points = exact.ppf(np.linspace(*shares, 6)[1:-1])
    assert_follows(draws, lambda x: (exact.sf(below) - exact.sf(x)) / mass, points)


SHAPES = [0.05, 0.5, 3.0, 80.0, 1e5]
SHARES = np.array([1e-12, 1e-3, 0.1, 0.3, 0.5, 0.8, 0.99, 1 - 1e-9])


@pytest.mark.parametrize("a", SHAPES)
def test_incomplete_functions_at_any_shape(a):
    x, exact = stats.gamma.ppf(SHARES, a), np.log([SHARES, 1 - SHARES])
    np.testing.assert_allclose(standard.gamma_tails(np.log(x / a), np.array([a])), exact, atol=1e-3)
    for b in SHAPES:
        x, rest = stats.beta.ppf(SHARES[1:-1], a, b), stats.beta.isf(SHARES[1:-1], b, a)
        log_odds, exact = np.log(x / rest), np.log([SHARES[1:-1], 1 - SHARES[1:-1]])
        found = standard.beta_tails(log_odds - np.log(a / b), np.array([a]), np.array([b]))
        np.testing.assert_allclose(found, exact, atol=1e-3 if min(a, b) < 0.5 else 1e-5)


@pytest.mark.parametrize("name", ["student_t", "gamma", "weibull", "negative_binomial"])
def test_the_tails_have_second_derivatives_in_every_parameter(name, float32):
    y, names = spread_of(CASES[name][1]), list(CASES[name][0])
    family, start = as_family(name, None), np.array([ETA, *CASES[name][0].values()])

    def total(x):
        values = {name: x[k : k + 1] for k, name in enumerate(names, 1)}
        return sum(family.log_tails(y + 0 * x[0], x[:1], **values)).sum()

    steps = 1e-3 * np.eye(len(start))
    expected = [
        [sum(i * j * total(start + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    found = jax.jit(jax.hessian(total))(start)
    np.testing.assert_allclose(found, np.array(expected) / 4e-6, rtol=0.01, atol=0.01)


def test_large_shapes_and_trials_keep_their_digits(float32):
    z, size = np.array([-2.0, 0.0, 1.0]), 1e6
    cases = [
        ("gamma", 1 + z / 1e3, {}, {"shape": size}, stats.gamma(size, scale=1 / size).logpdf),
        ("beta", 0.5 + z / 2e3, {}, {"precision": size}, stats.beta(size / 2, size / 2).logpdf),
        ("student_t", z, {}, {"noise": 1.0, "df": size}, stats.t(size).logpdf),
        (
            "beta_binomial",
            size / 2 + 700 * z,
            {"trials": np.full(3, size)},
            {"precision": size},
            stats.betabinom(size, size / 2, size / 2).logpmf,
        ),
    ]
    for name, y, known, values, exact in cases:
        given = Likelihood.of(as_family(name, None), y, **known), np.zeros(3), values
        found = jax.jit(Likelihood.pointwise)(*to_device(given))
        np.testing.assert_allclose(found, exact(y), atol=1e-3)


@pytest.mark.parametrize("case", [case for case in CASES if case != "categorical"])
def test_its_derivatives_in_the_predictor_are_those_of_jax(case):
    y = np.unique(CASES[case][1].ppf([0.05, 0.3, 0.6, 0.95]))
    likelihood, eta, values = arguments(case, y)
    eta = eta + np.linspace(-1.5, 2, len(y))
    rows = ByPredictors(likelihood, jax.tree.structure((0, {})))
    given = {name: x[None] if name == "cutpoints" else x for name, x in values.items()}
    _, (first,), ((weight,),) = rows.slopes([eta[None]], given, [0])
    slopes = jax.grad(lambda eta: likelihood.pointwise(eta, values).sum())
    exact = jax.jit(lambda eta: jax.jvp(slopes, (eta,), (-np.ones(len(y)),)))(eta)
    tolerance = 1e-10 if likelihood.slopes(eta, values) else 1e-4  # of formulas, or of differences
    for ours, theirs in zip((first, weight), exact, strict=True):
        np.testing.assert_allclose(
            np.broadcast_to(ours[0], eta.shape), theirs, tolerance, tolerance
        )
