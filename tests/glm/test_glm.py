"""The regressions, their inputs, and what is computed from a fit."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiling import compilations
from scipy import integrate, special, stats

import mcjax
from mcjax import glm
from mcjax._datasets import LAUNCH_FAHRENHEIT, O_RING_DAMAGED
from mcjax.distributions import Exponential, MultivariateNormal, Normal

KEY = jax.random.key(0)
WARMTH = (LAUNCH_FAHRENHEIT - 70) / 10
ROWS = 60


def o_ring_model():
    return glm.logistic_regression(WARMTH, O_RING_DAMAGED, prior=Normal(0.0, 10.0))


def simulated(seed=0):
    """Two columns, their linear predictor, and labels."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, 2))
    eta = 0.5 + X @ [1.0, -0.7]
    return X, eta, rng.random(ROWS) < special.expit(eta)


def frame():
    return pd.DataFrame(simulated()[0], columns=["age", "dose"], index=np.arange(ROWS) + 100)


def log_density(model, draw):
    return float(model.log_density(jax.tree.map(jnp.asarray, draw), *model.args))


def assert_within_error(estimate, truth, slack=0.0):
    assert np.all(abs(estimate.value - np.asarray(truth)) <= 4 * estimate.stderr + slack)


def test_o_rings_match_quadrature(precision):
    model = o_ring_model()
    posterior = mcjax.infer(KEY, model)
    assert_within_error(posterior.expect(lambda beta: beta), [-1.3608, -2.8487])
    assert_within_error(posterior.log_evidence, -15.23586)
    cold = glm.predict(model, posterior, (31 - 70) / 10)
    assert abs(cold.mean[0] - 0.98905) < 4 * cold.stderr[0]


def test_densities_match_scipy():
    X, eta, y = simulated()
    beta, prior = np.array([0.5, 1.0, -0.7]), Normal(0.0, 3.0)
    log_prior = stats.norm(0, 3).logpdf(beta).sum()
    counts, exposure = np.arange(ROWS) % 7, np.linspace(1, 3, ROWS)
    cases = [
        (glm.logistic_regression(X, y, prior=prior), stats.bernoulli.logpmf(y, special.expit(eta))),
        (glm.linear_regression(X, counts, prior=prior, noise=2), stats.norm.logpdf(counts, eta, 2)),
        (
            glm.poisson_regression(X, counts, prior=prior, exposure=exposure),
            stats.poisson.logpmf(counts, exposure * np.exp(eta)),
        ),
    ]
    for model, terms in cases:
        assert log_density(model, beta) == pytest.approx(terms.sum() + log_prior, rel=1e-12)


def test_curvature_is_right_where_every_margin_is_zero():
    X, _, y = simulated()
    model = glm.logistic_regression(X, y, prior=Normal(0.0, 1.0))
    features = np.column_stack([np.ones(ROWS), X])
    hessian = jax.jit(jax.hessian(model.log_density))(jnp.zeros(3), *model.args)
    np.testing.assert_allclose(hessian, -features.T @ features / 4 - np.eye(3), rtol=1e-10)


def test_default_prior_is_normal_in_standardised_effects():
    X, _, y = simulated()
    X, beta = X * [3.0, 0.1] + [10.0, -2.0], np.array([0.3, -0.1, 0.4])
    effects = [beta[0] + X.mean(axis=0) @ beta[1:], *(X.std(axis=0) * beta[1:])]
    log_prior = stats.norm(0, 2.5).logpdf(effects).sum() + np.log(X.std(axis=0)).sum()
    terms = stats.bernoulli(special.expit(beta[0] + X @ beta[1:])).logpmf(y)
    assert log_density(glm.logistic_regression(X, y), beta) == pytest.approx(
        terms.sum() + log_prior
    )


def test_units_of_the_features_change_nothing(precision):
    X, _, y = simulated()
    raw = X * [1e6, 1.0] + [3e7, 2000.0]
    models = glm.logistic_regression(X, y), glm.logistic_regression(raw, y)
    plain, unscaled = (mcjax.infer(KEY, model) for model in models)
    assert_within_error(
        unscaled.log_evidence, plain.log_evidence.value, 4 * plain.log_evidence.stderr
    )
    one, other = glm.predict(models[0], plain, X), glm.predict(models[1], unscaled, raw)
    assert np.all(abs(one.mean - other.mean) < 4 * np.hypot(one.stderr, other.stderr))


def test_separable_data_give_a_proper_posterior():
    X = simulated()[0]
    model = glm.logistic_regression(X, X[:, 0] > 0)
    posterior = mcjax.infer(KEY, model)
    assert posterior.reliable
    low, high = glm.predict(model, posterior, [[-2.0, 0.0], [2.0, 0.0]]).mean
    assert low < 0.01 < 0.99 < high


@pytest.mark.parametrize("second", [lambda x: 2 * x, np.ones_like, np.zeros_like])
def test_redundant_columns_are_harmless(second):
    X, _, y = simulated()
    posterior = mcjax.infer(
        KEY, glm.logistic_regression(np.column_stack([X[:, 0], second(X[:, 0])]), y)
    )
    assert posterior.reliable
    assert np.isfinite(posterior.std()).all()


def test_ridge_mode_and_evidence_are_exact():
    X, eta, _ = simulated()
    y, features = eta + np.cos(np.arange(ROWS)), np.column_stack([np.ones(ROWS), X])
    fit = mcjax.laplace(glm.linear_regression(X, y, noise=0.7, prior=Normal(0.0, 0.5)))
    ridge = np.linalg.solve(features.T @ features + (0.7 / 0.5) ** 2 * np.eye(3), features.T @ y)
    marginal = stats.multivariate_normal(cov=0.25 * features @ features.T + 0.49 * np.eye(ROWS))
    np.testing.assert_allclose(fit.mode, ridge, rtol=1e-6)
    assert fit.log_evidence == pytest.approx(marginal.logpdf(y), abs=1e-6)


def test_unknown_noise_matches_quadrature():
    X, eta, _ = simulated()
    y, features = eta + np.cos(np.arange(ROWS)), np.column_stack([np.ones(ROWS), X])
    model = glm.linear_regression(X, y, prior=Normal(0.0, 2.0))
    posterior = mcjax.infer(KEY, model)
    grid = np.linspace(0.4, 1.4, 61)
    covariances = (4 * features @ features.T + sd**2 * np.eye(ROWS) for sd in grid)
    joint = [stats.multivariate_normal(cov=c).pdf(y) for c in covariances]
    joint = joint * stats.expon(scale=y.std()).pdf(grid)
    evidence = integrate.simpson(joint, x=grid)
    assert_within_error(posterior.log_evidence, np.log(evidence))
    noise = integrate.simpson(grid * joint, x=grid) / evidence
    assert_within_error(posterior.expect(lambda draw: draw["noise"]), noise)
    assert list(posterior.summary()["mean"]) == ["intercept", "x[0]", "x[1]", "noise"]
    assert glm.loo(model, posterior).effective_parameters == pytest.approx(4, abs=1)


def test_large_counts_survive_float32(float32):
    X = simulated()[0]
    beta = np.array([9.0, 0.3, -0.2])
    counts = np.random.default_rng(1).poisson(np.exp(beta[0] + X @ beta[1:]))
    posterior = mcjax.infer(KEY, glm.poisson_regression(X, counts))
    assert posterior.reliable
    assert np.all(abs(posterior.mean() - beta) < 4 * posterior.std())


def test_a_mean_that_a_few_draws_dominate_is_not_trusted():
    X = simulated()[0]
    model = glm.poisson_regression(X, np.arange(ROWS) % 3)
    posterior = mcjax.infer(KEY, model)
    assert glm.predict(model, posterior, 3 * X).reliable
    with pytest.warns(mcjax.ReliabilityWarning, match="at 2 of the rows, first at row 1"):
        assert not glm.predict(model, posterior, [[0, 0], [50, 0], [1e4, 0]]).reliable


def test_a_fit_that_is_unreliable_or_has_other_columns_is_refused():
    table, y = frame(), simulated()[2]
    posterior, swapped = mcjax.infer(KEY, glm.logistic_regression(table, y)), table[["dose", "age"]]
    with pytest.raises(ValueError, match="same columns in the same order"):
        glm.logistic_regression(swapped, y, prior=posterior)
    with pytest.raises(ValueError, match="Pass the posterior of this model"):
        glm.predict(glm.logistic_regression(swapped, y), posterior, table)
    with pytest.warns(mcjax.ReliabilityWarning):
        spoilt = posterior.reweight(400 * np.asarray(posterior.draws)[:, 0])
    with pytest.raises(ValueError, match="cannot be trusted"):
        glm.logistic_regression(table, y, prior=spoilt)


def test_an_earlier_fit_as_prior_equals_fitting_all_the_data():
    (X, eta, _), (more, more_eta, _) = simulated(), simulated(1)
    options = {"noise": 1.0, "prior": MultivariateNormal(np.zeros(3), np.eye(3))}
    first = glm.linear_regression(X, eta, **options)
    features = np.column_stack([np.ones(2 * ROWS), np.vstack([X, more])])
    exact = np.linalg.solve(features.T @ features + np.eye(3), features.T @ np.r_[eta, more_eta])
    for earlier, tolerance in [(mcjax.laplace(first), 1e-6), (mcjax.infer(KEY, first), 0.01)]:
        second = glm.linear_regression(more, more_eta, noise=1.0, prior=earlier)
        np.testing.assert_allclose(mcjax.laplace(second).mode, exact, atol=tolerance)


def test_a_prior_with_bounded_support_constrains_the_coefficients():
    numpyro = pytest.importorskip("numpyro.distributions")
    X, _, y = simulated()
    ours = mcjax.infer(KEY, glm.logistic_regression(X, y, prior=Exponential(1.0)))
    theirs = mcjax.infer(KEY, glm.logistic_regression(X, y, prior=numpyro.Exponential(1.0)))
    assert ours.draws.min() > 0
    assert_within_error(theirs.log_evidence, ours.log_evidence.value)


def test_every_spelling_of_the_labels_gives_one_model():
    X, _, y = simulated()
    spellings = [y, y.astype(int).tolist(), 2.0 * y - 1, jnp.asarray(y), y[:, None]]
    spellings += [pd.Series(y, dtype="boolean"), pd.Series(y.astype(int), dtype="category")]
    values = {log_density(glm.logistic_regression(X.tolist(), s), np.ones(3)) for s in spellings}
    assert len(values) == 1


def test_column_names_reach_the_summary_and_match_new_rows():
    table, y = frame(), simulated()[2]
    model = glm.logistic_regression(table, y)
    posterior = mcjax.infer(KEY, model)
    assert list(posterior.summary()["mean"]) == ["intercept", "age", "dose"]
    expected = glm.predict(model, posterior, table.to_numpy()).mean
    shuffled = table[["dose", "age"]].assign(note="ignored")
    np.testing.assert_allclose(glm.predict(model, posterior, shuffled).mean, expected)
    for row in (shuffled.iloc[3], table.to_numpy()[3]):
        np.testing.assert_allclose(glm.predict(model, posterior, row).mean, expected[3:4])
    with pytest.raises(ValueError, match="lacks the column 'dose'"):
        glm.predict(model, posterior, table[["age"]])
    cubic = glm.logistic_regression(table, y, basis=glm.polynomial(3))
    assert cubic.names == ("intercept", "age", "dose", "age^2", "dose^2", "age^3", "dose^3")


@pytest.mark.parametrize(
    "basis",
    [
        lambda x: jnp.concatenate([jnp.ones(1), x, x**2]),
        lambda x: (1, x, x**2),
        lambda x: np.array([1, x[0], x[1], x[0] ** 2, x[1] ** 2]),
    ],
)
def test_a_basis_may_be_written_in_any_style(basis):
    X, _, y = simulated()
    ours, theirs = (glm.logistic_regression(X, y, basis=b) for b in (glm.polynomial(2), basis))
    assert log_density(theirs, np.ones(5)) == pytest.approx(log_density(ours, np.ones(5)))


def with_entry(values, index, entry):
    values = np.array(values, dtype=object)
    values[index] = entry
    return values


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X, with_entry(y, 7, 2)), "labels.*has 2 at row 7"),
        (lambda X, y: (X, with_entry(y, 7, -1)), "labels.*has -1 at row 7"),
        (lambda X, y: (X, with_entry(y, 7, "yes")), "'yes' at row 7.*y == label"),
        (lambda X, y: (X, pd.Series(with_entry(y, 7, pd.NA), dtype="boolean")), "nan at row 7"),
        (lambda X, y: (X.mask(X.iloc[4, 1] == X), y), r"row 4 \(index 104\), column 'dose'"),
        (lambda X, y: (X.assign(dose=np.inf), y), "inf at row 0.*'dose', and 59 more"),
        (lambda X, y: (X.assign(site="a"), y), "must be numeric.*column 'site'"),
        (lambda X, y: (X, y[:-1]), "X has 60 rows but y has 59, so row 59"),
        (lambda X, y: (X, pd.Series(y, X.index[::-1])), "same index in different orders"),
        (lambda X, y: ([[1, 2], [3]], [0, 1]), "same number of entries"),
        (lambda X, y: ([], []), "at least one row"),
    ],
)
def test_bad_data_are_located(spoil, message):
    with pytest.raises(ValueError, match=message):
        glm.logistic_regression(*spoil(frame(), simulated()[2]))


def test_other_mistakes_are_explained():
    X, eta, y = simulated()
    with pytest.raises(ValueError, match=r"counts, but has 0\.5 at row 0"):
        glm.poisson_regression(X, np.full(ROWS, 0.5))
    with pytest.raises(ValueError, match=r"basis\(X\).*nan at row 0, column 1"):
        glm.logistic_regression(X, y, basis=jnp.log)
    with pytest.raises(ValueError, match=r"prior draws shape \(2,\)"):
        glm.logistic_regression(X, y, prior=Normal(np.zeros(2), 1.0))
    with pytest.raises(TypeError, match="decision boundary"):
        glm.boundary_probability(KEY, glm.linear_regression(X, eta), X[0])
    with pytest.raises(ValueError, match="Pass the posterior of this model"):
        glm.loo(glm.logistic_regression(X, y), mcjax.infer(KEY, o_ring_model()))


def test_models_are_built_under_jit_and_vmap(strict):
    X, y = (
        np.stack(parts) for parts in zip(*(simulated(seed)[::2] for seed in range(2)), strict=True)
    )

    def at_ones(X, y):
        model = glm.logistic_regression(X, y)
        return model.log_density(jnp.ones(3), *model.args)

    batched = jax.jit(jax.vmap(at_ones))
    np.testing.assert_allclose(batched(X, 1.0 * y), [at_ones(X[i], y[i]) for i in range(2)])
    assert np.isnan(batched(X, y * np.array([[1.0], [2.0]]))).tolist() == [False, True]


def test_predictions_agree_with_the_posterior_in_any_chunk(strict):
    model = o_ring_model()
    posterior = mcjax.infer(KEY, model)
    grid = np.linspace(-2, 2, 500)
    prediction = glm.predict(model, posterior, grid, level=0.8)
    for row in (0, 499):
        chance = special.expit(np.asarray(posterior.draws) @ [1.0, grid[row]])
        assert prediction.mean[row] == pytest.approx(float(posterior.weights @ chance))
        for end, level in ((prediction.lower, 0.1), (prediction.upper, 0.9)):
            assert posterior.weights[chance < end[row]].sum() == pytest.approx(level, abs=0.002)
    assert "80% interval" in repr(pickle.loads(pickle.dumps(prediction)))


def test_boundary_probability_matches_quadrature(strict):
    a, b = np.meshgrid(np.linspace(0, 5, 401), np.linspace(-12, 5, 401))
    eta = a[..., None] + b[..., None] * WARMTH
    terms = (O_RING_DAMAGED * eta - np.logaddexp(0, eta)).sum(axis=-1)
    density = np.exp(terms + 15.23586) * stats.norm(0, 10).pdf(a) * stats.norm(0, 10).pdf(b)
    truth = integrate.simpson(integrate.simpson(density, x=a[0]), x=b[:, 0])
    assert_within_error(glm.boundary_probability(KEY, o_ring_model(), 0.0), truth)


def test_loo_matches_arviz():
    arviz = pytest.importorskip("arviz")
    X, _, y = simulated()
    model = glm.logistic_regression(X, y)
    # 3√S is whole here, so ArviZ 1, which rounds the tail length down, takes the same tail.
    posterior = mcjax.importance_sample(KEY, model, mcjax.laplace(model).student_t(30), 4096)
    # ArviZ knows only equal weights. Any draws will do to compare the arithmetic.
    even = posterior.reweight(-posterior.log_weights)
    terms = np.asarray(glm.log_likelihood(model, even))
    np.testing.assert_allclose(
        terms[0], stats.bernoulli(special.expit(even.draws[0, 0] + X @ even.draws[0, 1:])).logpmf(y)
    )
    groups = {
        "posterior": {"beta": np.asarray(even.draws)[None]},
        "log_likelihood": {"y": terms[None]},
    }
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = glm.loo(model, even), arviz.loo(data, pointwise=True, reff=1.0)
    np.testing.assert_allclose(ours.pointwise, theirs.loo_i if is_old else theirs.elpd_i, atol=1e-8)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-6)
    bessel = np.sqrt(len(y) / (len(y) - 1)) if is_old else 1.0  # ArviZ 0 divides by n
    assert ours.stderr == pytest.approx(theirs.se * bessel)
    assert ours.effective_parameters == pytest.approx(theirs.p_loo if is_old else theirs.p)


@pytest.mark.slow
def test_loo_and_prediction_errors_cover_the_closed_form():
    X, eta, _ = simulated()
    y, features = eta + np.cos(np.arange(ROWS)), np.column_stack([np.ones(ROWS), X])
    precision = np.linalg.inv(features @ features.T + np.eye(ROWS))
    sds = precision.diagonal() ** -0.5
    elpd = stats.norm(0, sds).logpdf(precision @ y * sds**2).sum()
    at_first_row = (features @ features.T @ precision @ y)[0]
    model = glm.linear_regression(X, y, noise=1.0, prior=Normal(0.0, 1.0))
    scores = []
    for seed in range(40):
        posterior = mcjax.infer(jax.random.key(seed), model, ess=1500)
        left_out, predicted = glm.loo(model, posterior), glm.predict(model, posterior, X[0])
        miss = (predicted.mean[0] - at_first_row) / predicted.stderr[0]
        scores.append([(left_out.elpd - elpd) / left_out.mcse, miss])
    assert np.all(np.mean(np.abs(scores) < 1.96, axis=0) >= 0.85)  # 0.95, less three errors
    assert np.all(np.std(scores, axis=0) > 0.6)


def test_loo_names_a_row_that_is_too_influential():
    X, eta, _ = simulated()
    X[11], eta[11] = 30.0, -40.0
    model = glm.linear_regression(X, eta, noise=1.0, prior=Normal(0.0, 1.0))
    with pytest.warns(mcjax.ReliabilityWarning, match="at row 11"):
        assert "withheld" in repr(glm.loo(model, mcjax.infer(KEY, model)))


def test_compare_gives_exact_bayes_factors():
    X, eta, _ = simulated()
    y, features = eta + np.cos(np.arange(ROWS)), np.column_stack([np.ones(ROWS), X])
    posteriors, exact = {}, {}
    for seed, (name, sd) in enumerate({"vague": 3.0, "apt": 1.0}.items()):
        model = glm.linear_regression(X, y, noise=1.0, prior=Normal(0.0, sd))
        posteriors[name] = mcjax.infer(jax.random.key(seed), model)
        exact[name] = stats.multivariate_normal(
            cov=sd**2 * features @ features.T + np.eye(ROWS)
        ).logpdf(y)
    comparison = glm.compare(posteriors)
    assert comparison.ranking == ("apt", "vague")
    assert_within_error(comparison.log_bayes_factor["vague"], exact["vague"] - exact["apt"])
    assert_within_error(comparison.probability["apt"], special.expit(exact["apt"] - exact["vague"]))
    assert repr(comparison).splitlines()[1].startswith("apt")
    with pytest.warns(mcjax.ReliabilityWarning):
        spoilt = posteriors["apt"].reweight(lambda beta: 400 * beta[0])
    with pytest.warns(mcjax.ReliabilityWarning, match="spoilt: "):
        assert not glm.compare({**posteriors, "spoilt": spoilt}).reliable


def test_new_data_and_pickled_models_reuse_compiled_code():
    first, second = (
        glm.logistic_regression(*simulated(seed)[::2], basis=glm.polynomial(2)) for seed in range(2)
    )
    mode = mcjax.laplace(first).mode
    with compilations() as events:
        assert not np.array_equal(mcjax.laplace(second).mode, mode)
        assert np.array_equal(mcjax.laplace(pickle.loads(pickle.dumps(first))).mode, mode)
    assert not events
