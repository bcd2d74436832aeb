"""Fits of each kind of model, through everything that follows a fit."""

import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from assertions import FALSE_ALARM, assert_agrees, quietly
from made_up import at_one_point
from scipy import linalg, special, stats
from test_terms import field_covariance, grid_and_islands

import mcjax
from benchmarks.published import accuracy, models
from mcjax import glm, plot
from mcjax.glm._families import FAMILIES

KEY, SIZE = jax.random.key(0), 120
PAIRS, NUM_AREAS = grid_and_islands(4)


def simulated():
    rng = np.random.default_rng(0)
    x, g, t = rng.uniform(-1, 1, SIZE), np.arange(SIZE) % NUM_AREAS, np.arange(SIZE) // NUM_AREAS
    eta = 0.5 + x + rng.normal(0, 0.4, NUM_AREAS)[g]
    size, count = rng.gamma(4, np.exp(eta) / 4), rng.poisson(2 * np.exp(eta))
    is_kept = rng.random(SIZE) > 0.3
    columns = {"x": x, "g": g, "t": t, "n": 10, "se": rng.uniform(0.4, 0.7, SIZE)}
    columns |= {"real": rng.normal(eta, 0.5), "size": size, "share": size / (1 + size)}
    columns |= {"count": count, "zeros": count * is_kept, "amount": size * is_kept}
    columns |= {"k": rng.binomial(10, size / (1 + size)), "yes": rng.logistic(eta) > 0}
    columns["level"] = np.digitize(rng.logistic(eta), [-0.5, 1.0]) + 1
    columns["kind"] = np.array(["a/b", "c d", "e"])[columns["level"] - 1]
    return pd.DataFrame(columns).assign(seen=np.minimum(size, 3), is_late=size > 3)


TABLE = simulated()
KINSHIP = pd.DataFrame(linalg.toeplitz(0.6 ** np.arange(NUM_AREAS + 1)))
RESPONSES = {"gaussian": "real", "student_t": "real", "beta": "share", "bernoulli": "yes"}
RESPONSES |= {"ordinal": "level", "categorical": "kind", "poisson": "count"}
RESPONSES |= dict.fromkeys(["binomial", "beta_binomial"], "k | trials(n)")
RESPONSES |= dict.fromkeys(["lognormal", "gamma", "weibull", "exponential"], "size")
RESPONSES |= dict.fromkeys(["hurdle_gamma", "hurdle_lognormal"], "amount")


class Logistic(glm.Family):
    is_density, parameters = True, {"scale": "positive"}

    def log_likelihood(self, y, eta, scale):
        return jax.scipy.stats.logistic.logpdf(y, eta, scale)

    def mean(self, eta, scale):
        return eta

    def sample(self, key, eta, scale):
        return eta + scale * jax.random.logistic(key, eta.shape)

    def log_tails(self, y, eta, scale):
        return jax.nn.log_sigmoid((y - eta) / scale), jax.nn.log_sigmoid((eta - y) / scale)

    def default_prior(self, name, spread):
        return mcjax.distributions.Normal(0.0, spread)


MODELS = {
    name: (f"{RESPONSES.get(name, 'zeros')} ~ x + (1 | g)", {"family": name}) for name in FAMILIES
}
MODELS |= {
    "own": (["real | cens(real > 9) ~ x", "scale ~ x"], {"family": Logistic()}),
    "thresholds": ("level ~ (1 | g)", {"family": "ordinal", "link": "probit"}),
    "zeros": (["zeros ~ x + (1 | g)", "zero ~ (1 | g)"], {"family": "zero_inflated_poisson"}),
    "errors": ("real | se(se) ~ x + (1 | g:t)", {}),
    "censored": ("seen | cens(is_late) ~ x + (1 | g)", {"family": "gamma"}),
    "truncated": ("size | trunc(lower=0.1) ~ x + (1 | g)", {"family": "lognormal"}),
    "smooth": (["real ~ s(x)", "noise ~ s(x, k=5)"], {}),
    "series": ("count ~ x + ar1(t | g)", {"family": "poisson"}),
    "areas": ("count ~ x + bym2(g)", {"family": "poisson", "structures": {"g": PAIRS}}),
    "kin": ("real ~ x + (1 | g)", {"structures": {"g": KINSHIP}}),
}
QUICK = ("own", "ordinal")


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODELS],
)
def test_everything_that_follows_a_fit(name, float32, tmp_path):
    formula, options = MODELS[name]
    model = glm.regression(formula, TABLE, **options)
    fit = mcjax.infer(KEY, model, ess=1000)
    assert fit.reliable
    fit.save(tmp_path / "fit.nc")
    loaded = mcjax.load(tmp_path / "fit.nc")
    assert loaded.summary()["mean"] == fit.summary()["mean"]

    # On average over the rows, the predictions must be what was seen.
    expected = np.asarray(glm.predict(model, loaded, TABLE).mean)
    (observed,) = model._observed().values()
    if expected.ndim > 1:
        observed = observed[:, None] == np.arange(3)
    observed = (
        TABLE["size"] if name == "censored" else observed / (10 if "trials" in formula else 1)
    )
    errors = 3 * np.std(observed, axis=0) / SIZE**0.5
    np.testing.assert_array_less(abs(expected.mean(axis=0) - observed.mean(axis=0)), errors)
    new = glm.predict(model, fit, TABLE[:3].assign(g=NUM_AREAS), scatter=name != "categorical")
    assert np.all(
        (new.lower <= new.median) & (new.median <= new.upper) & (new.lower < new.upper)
    ), new

    if name != "own":
        glm.save(tmp_path / "model.nc", model, fit)
        again, stored = glm.load(tmp_path / "model.nc")
        assert repr(again) == repr(model)
        np.testing.assert_array_equal(glm.predict(again, stored).mean, expected)
    np.testing.assert_allclose(glm.means(model, fit).mean(), expected.mean(axis=0), rtol=1e-4)
    for groups in ("zero", "average") if "x" in model.specification.inputs else ():
        assert np.isfinite(glm.slopes(model, fit, "x", groups=groups).quantile(0.5)).all()
    assert glm.simulate(KEY, model, num_draws=5).shape == (5, SIZE)
    assert glm.sensitivity(model, fit).reliable

    terms = np.asarray(glm.log_likelihood(model, fit))
    within = special.logsumexp(terms, axis=0, b=np.asarray(fit.weights)[:, None]).sum()
    scores = glm.loo(model, fit, key=KEY)
    assert within - model.space.dim < scores.elpd < within
    (exported,) = fit.to_arviz(target=model).log_likelihood.data_vars.values()
    assert exported.shape[-1] == SIZE
    assert plot.predictive_check(KEY, model, fit).get_ylabel() == "count"
    if model.latent and name != "smooth":
        assert len(plot.group_effects(model, fit)) == 1 + (name in ("zeros", "categorical"))
    plt.close("all")
    with quietly():
        assert np.isfinite(mcjax.laplace(model).log_evidence)


def test_a_new_group_is_averaged_over_in_every_predictor():
    formula, options = MODELS["zeros"]
    model = glm.regression(formula, TABLE, **options)
    draw = model.init | {"sd(g)": np.array([0.8]), "zero~sd(g)": np.array([2.0])}
    draw |= {"coefficients": np.array([0.5, 1.0]), "zero~coefficients": np.array([-1.0])}
    fit = at_one_point(model, draw)
    found = glm.predict(model, fit, {"x": [0.2], "g": [99]})
    kept = stats.norm(1.0, 2.0).expect(special.expit)
    assert found.mean[0] == pytest.approx(kept * np.exp(0.7 + 0.32), abs=4 * float(found.stderr[0]))
    assert found.stderr[0] < 0.02


def test_a_prediction_keeps_within_a_truncation_unless_told_not_to():
    model = glm.regression("real | trunc(lower=low) ~ 1", TABLE.assign(low=-5.0))
    fit = at_one_point(model, {"coefficients": np.zeros(1), "noise": np.ones(())})
    found = glm.predict(model, fit, {"low": [0.0, -np.inf]}, scatter=True)
    np.testing.assert_allclose(found.mean, [stats.halfnorm.mean(), 0], atol=1e-9)
    assert found.lower[0] > 0 > found.lower[1]
    assert glm.predict(model, fit, {"x": [0]}, truncated=False).mean[0] == 0


@pytest.mark.slow
def test_bym2_agrees_with_a_dense_density_written_by_hand():
    table = TABLE.groupby("g", as_index=False)["count"].sum()
    priors = {"Intercept": mcjax.distributions.Normal(3.0, 2.0)}
    options = {"family": "poisson", "priors": priors, "structures": {"g": PAIRS}}
    ours = mcjax.infer(KEY, glm.regression("count ~ bym2(g)", table, **options))
    field, y = field_covariance(PAIRS, NUM_AREAS), table["count"].to_numpy()

    def log_density(p):
        covariance = p["sd"] ** 2 * (p["share"] * field + (1 - p["share"]) * np.eye(NUM_AREAS))
        total = jax.scipy.stats.multivariate_normal.logpdf(p["b"], 0 * p["b"], covariance)
        total += jax.scipy.stats.norm.logpdf(p["level"], 3, 2) - p["sd"]
        return total + jax.scipy.stats.poisson.logpmf(y, jnp.exp(p["level"] + p["b"])).sum()

    init = {"b": np.zeros(NUM_AREAS), "level": 3.0, "sd": 0.5, "share": 0.5}
    sets = {"sd": mcjax.constraints.positive, "share": mcjax.constraints.unit_interval}
    theirs = mcjax.infer(KEY, mcjax.Target(log_density, init, constraints=sets, latent=["b"]))
    pairs = [(ours.log_evidence, theirs.log_evidence)]
    for own, other in [("sd(bym2(g))", "sd"), ("bym2(g)", "share"), ("effects(bym2(g))", "b")]:
        pairs.append(
            (ours.expect(lambda p, k=own: p[k].ravel()), theirs.expect(lambda p, k=other: p[k]))
        )
    for first, second in pairs:
        assert_agrees(first, second.value, 4 * second.stderr)


CALIBRATED = {
    "ordinal": ("y ~ x", "ordinal"),
    "zero-inflated": (["y ~ x", "zero ~ x"], "zero_inflated_poisson"),
    "censored": ("y | cens(c) ~ x", "weibull"),
    "smooth": ("y ~ s(x, k=6)", "gaussian"),
}


def prior_and_data(name, rng, x):
    """Drawn without the library, but for the smooth's basis."""
    coefficients = rng.normal(0, 0.7, 2)
    eta, truth = coefficients[0] + coefficients[1] * x, {"coefficients": coefficients}
    if name == "ordinal":
        truth = {"coefficients": coefficients[1:], "cutpoints": np.sort(rng.normal(0, 0.7, 2))}
        return truth, {"y": np.digitize(rng.logistic(coefficients[1] * x), truth["cutpoints"])}
    if name == "zero-inflated":
        truth["zero~coefficients"] = zero = rng.normal(0, 0.7, 2)
        return truth, {"y": rng.poisson(np.exp(eta)) * (rng.logistic(zero[0] + zero[1] * x) < 0)}
    if name == "censored":
        truth["shape"] = rng.gamma(4, 1 / 3)
        times, ends = np.exp(eta) * rng.weibull(truth["shape"], len(x)), rng.uniform(0.5, 3, len(x))
        return truth, {"y": np.minimum(times, ends), "c": times > ends}
    curves = (
        glm.regression("x ~ s(I(x), k=6)", {"x": x}).args[0].rows.predictor.terms[0].rows.curves
    )
    truth |= {"noise": rng.gamma(4, 1 / 3), "sd(s(x))": rng.gamma(4, 1 / 3, 1)}
    truth["effects(s(x))"] = rng.normal(0, truth["sd(s(x))"], (1, 4))
    return truth, {"y": rng.normal(eta + curves @ truth["effects(s(x))"][0], truth["noise"])}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALIBRATED)
def test_simulation_based_calibration(name, float32):
    (formula, family), rng, x = CALIBRATED[name], np.random.default_rng(0), np.linspace(-1, 1, 40)
    normal, gamma = mcjax.distributions.Normal(0.0, 0.7), mcjax.distributions.Gamma(4.0, 3.0)
    ranks = []
    while len(ranks) < 100:
        truth, table = prior_and_data(name, rng, x)
        # Choosing by the data leaves the ranks uniform.
        if name == "ordinal" and len(set(table["y"])) < 3:
            continue
        leaves = [leaf for leaf in truth if "effects" not in leaf]
        priors = {k: normal if k.endswith(("coefficients", "cutpoints")) else gamma for k in leaves}
        model = glm.regression(formula, table | {"x": x}, family=family, priors=priors)
        fit = mcjax.infer(jax.random.key(len(ranks)), model, ess=400)
        below = [np.reshape(fit.draws[k] < truth[k], (len(fit.weights), -1)) for k in truth]
        ranks.append(np.asarray(fit.weights) @ np.hstack(below))
    assert (
        min(stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)) > FALSE_ALARM
    )


@pytest.mark.slow
@pytest.mark.skipif("TABLES" not in os.environ, reason="set TABLES to the folder of its data")
@pytest.mark.parametrize("name", models.MODELS)
def test_published_analyses_agree_with_r(name, float32):
    model = models.load(name)
    gaps = accuracy.gaps(name, model, mcjax.infer(KEY, model))
    assert max(map(abs, gaps.values())) < 0.5, gaps
