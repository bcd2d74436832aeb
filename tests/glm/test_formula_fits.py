import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import mcjax
from benchmarks.verdict import hierarchies
from mcjax import glm, plot
from mcjax.distributions import Normal

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.normal(size=160), "g": np.repeat(np.arange(20), 8), "n": 5})
TABLE["arm"] = np.tile(["a", "b"], 80)
TABLE["k"] = RNG.binomial(5, special.expit(TABLE.x - 2 + 1.5 * RNG.normal(size=20)[TABLE.g]))


@pytest.mark.parametrize(
    ("family", "response", "law"),
    [
        ("gaussian", "k", lambda eta, p: stats.norm.logpdf(TABLE.k, eta, p["noise"])),
        ("bernoulli", "I(k > 0)", lambda eta, p: special.log_expit(np.sign(TABLE.k - 0.5) * eta)),
        (
            "binomial",
            "k | trials(n)",
            lambda e, p: stats.binom.logpmf(TABLE.k, 5, special.expit(e)),
        ),
        ("poisson", "k", lambda eta, p: stats.poisson.logpmf(TABLE.k, np.exp(eta))),
        (
            "negative_binomial",
            "k",
            lambda eta, p: stats.nbinom.logpmf(
                TABLE.k, p["dispersion"] ** -2, 1 / (1 + np.exp(eta) * p["dispersion"] ** 2)
            ),
        ),
    ],
)
def test_the_density_is_scipys(family, response, law):
    extra = {"gaussian": ["noise"], "negative_binomial": ["dispersion"]}.get(family, [])
    priors = dict.fromkeys(["coefficients", "sd(g)", *extra], Normal(0.5, 2.0)) | {"cor(g)": 3}
    formula = f"{response} ~ x + offset(x / 7) + (x | g)"
    model = glm.regression(formula, TABLE, family=family, priors=priors)
    z = np.random.default_rng(1).normal(0, 0.5, model.space.dim)
    p = jax.tree.map(np.asarray, model.space).constrain(z)[0]
    (rho,), sds, u = p["cor(g)"], p["sd(g)"], p["effects(g)"]
    slopes = p["coefficients"] + u[TABLE.g]
    expected = law(slopes[:, 0] + TABLE.x * (slopes[:, 1] + 1 / 7), p).sum()
    covariance = np.outer(sds, sds) * [[1, rho], [rho, 1]]
    expected += stats.multivariate_normal.logpdf(u, cov=covariance).sum()
    expected += (
        stats.beta.logpdf(rho, 3, 3, -1, 2) + stats.norm.logpdf(p["coefficients"], 0.5, 2).sum()
    )
    scales = np.append(sds, [p[leaf] for leaf in extra])
    expected += stats.truncnorm.logpdf(scales, -0.25, np.inf, 0.5, 2).sum()
    assert jax.jit(model.log_density)(p, *model.args) == pytest.approx(expected, abs=1e-5)


def test_three_correlations_have_a_normalised_prior():
    from mcjax.glm._model import correlations

    points = np.random.default_rng(0).uniform(-1, 1, (200_000, 3))
    determinants = np.linalg.det(correlations.as_matrix(points))
    terms = 8 * np.maximum(determinants, 0) / np.exp(correlations.lkj_log_constant(3, 2.0))
    assert abs(terms.mean() - 1) < 4 * stats.sem(terms)
    point, effects = points[np.argmax(determinants > 0.2)], points[:5]
    white, log_determinant = correlations.whitened(point, effects)
    factor = np.linalg.cholesky(correlations.as_matrix(point))
    np.testing.assert_allclose(white @ factor.T, effects)
    assert log_determinant == pytest.approx(2 * np.log(np.diag(factor)).sum())


@pytest.fixture(scope="module")
def fitted():
    with jax.enable_x64(True):
        model = glm.regression("k | trials(n) ~ x + arm + (1 | g)", TABLE, family="binomial")
        return model, mcjax.infer(jax.random.key(0), model, ess=2000)


def test_predictions_for_known_and_new_groups(fitted):
    model, posterior = fitted
    assert "integrated out" in posterior.route
    new = {"arm": ["b", "b"], "g": ["3", "elsewhere"], "x": [-1.0, -1.0]}
    prediction = glm.predict(model, posterior, pl.DataFrame(new))
    draws, weights = jax.tree.map(np.asarray, (posterior.draws, posterior.weights))
    eta = draws["coefficients"] @ [1, -1, 1]
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    averaged = special.expit(eta[:, None] + draws["sd(g)"] * nodes) @ masses / masses.sum()
    known = special.expit(eta + draws["effects(g)"][:, 3, 0])
    np.testing.assert_allclose(prediction.mean, [weights @ known, weights @ averaged], rtol=1e-4)
    assert prediction.mean[1] > 1.5 * weights @ special.expit(eta)
    assert "new level of g" in " ".join(prediction.notes)

    counts = glm.predict(model, posterior, new | {"n": [50, 50]}, scatter=True, level=0.8)
    np.testing.assert_allclose(counts.mean, 50 * prediction.mean)
    below = weights @ stats.binom.cdf(
        float(counts.upper[0]) + np.array([-1, 0]), 50, known[:, None]
    )
    assert below[0] - 0.03 < 0.9 < below[1] + 0.03


def test_new_rows_need_known_fixed_levels_and_every_column(fitted):
    with pytest.raises(ValueError, match="'c' at row 0, column 'arm'"):
        glm.predict(*fitted, {"arm": ["c"], "g": [1], "x": [0.0]})
    with pytest.raises(ValueError, match="lacks the column 'g'"):
        glm.predict(*fitted, {"arm": ["a"], "x": [0.0]})


def test_fitted_transforms_are_reused_for_new_rows():
    model = glm.regression("k ~ bs(x, df=4) + scale(g) + poly(I(g + x), 2):arm", TABLE)
    posterior = mcjax.infer(jax.random.key(0), model, ess=500)
    whole, some = (glm.predict(model, posterior, t).mean for t in (TABLE, TABLE.iloc[[9, 3]]))
    np.testing.assert_allclose(some, np.asarray(whole)[[9, 3]])
    assert abs(np.mean(whole) - TABLE.k.mean()) < 0.02


def test_the_log_likelihood_and_loo(fitted):
    model, posterior = fitted
    draw = jax.tree.map(lambda leaf: np.asarray(leaf)[0], posterior.draws)
    features = np.column_stack([np.ones(160), TABLE.x, TABLE.arm == "b"])
    eta = features @ draw["coefficients"] + draw["effects(g)"][TABLE.g, 0]
    expected = stats.binom.logpmf(TABLE.k, 5, special.expit(eta))
    np.testing.assert_allclose(glm.log_likelihood(model, posterior)[0], expected, atol=1e-9)
    pooled = glm.regression("k | trials(n) ~ x + arm", TABLE, family="binomial")
    pooled_posterior = mcjax.infer(jax.random.key(1), pooled)
    assert glm.compare({"pooled": pooled_posterior, "groups": posterior}).ranking[0] == "groups"
    key = jax.random.key(2)
    scores = {"pooled": glm.loo(pooled, pooled_posterior), "groups": mcjax.loo(key, *fitted)}
    assert glm.compare(scores).ranking[0] == "groups"


def test_it_is_saved_and_plotted(fitted, tmp_path):
    model, posterior = fitted
    posterior.save(tmp_path / "fit.nc")
    loaded = mcjax.load(tmp_path / "fit.nc")
    (ax,) = plot.group_effects(model, loaded)
    medians = np.sort(np.asarray(posterior.quantile(0.5)["effects(g)"])[:, 0])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), medians)
    ax = plot.predictive_check(jax.random.key(0), model, loaded)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.bincount(TABLE.k))
    upper, _, lower = ax.patches[0].get_data()
    assert lower[0] <= (TABLE.k == 0).sum() <= upper[0]


def test_groups_that_do_not_vary_match_quadrature(float32):
    successes = np.full(30, 2)
    table = {"k": successes, "n": np.full(30, hierarchies.TRIALS), "g": np.arange(30)}
    priors = {"Intercept": Normal(0, hierarchies.MEAN_SD), "sd(g)": Normal(0, hierarchies.SCALE_SD)}
    model = glm.regression("k | trials(n) ~ (1 | g)", table, family="binomial", priors=priors)
    posterior, exact = mcjax.infer(jax.random.key(0), model), hierarchies.binary_case(successes)
    scale, evidence = posterior.expect(lambda p: p["sd(g)"][0]), posterior.log_evidence
    assert abs(scale.value - exact.means[1]) < 4 * scale.stderr + 0.002 < 0.03
    assert abs(evidence.value - 30 * np.log(6) - exact.log_evidence) < 4 * evidence.stderr + 0.002
