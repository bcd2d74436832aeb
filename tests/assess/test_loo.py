"""`loo` against exact leave-one-out densities, which Gaussian models have in closed form."""

import functools

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import quietly
from jax.scipy.stats import norm
from scipy import special, stats

import mcjax
from mcjax import constraints, glm

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(20), RNG.normal(size=20)])
CLEAN = X @ [1.0, 2.0] + RNG.normal(size=20)


def terms(p, X, y):
    return norm.logpdf(y, X @ p["beta"], p["sigma"])


@functools.cache
def line(outlier=0.0, columns=2):
    """Under the prior 1 / sigma, and with its posterior and its exact scores."""
    design, y = X[:, :columns], CLEAN + outlier * (np.arange(20) == 7)
    target = mcjax.Target(
        lambda p, X, y: terms(p, X, y).sum() - jnp.log(p["sigma"]),
        {"beta": np.zeros(columns), "sigma": 1.0},
        args=(design, y),
        constraints={"sigma": constraints.positive},
    )
    exact = []
    for row in range(20):
        others, rest, df = np.delete(design, row, 0), np.delete(y, row), 19 - columns
        beta, (squares,), *_ = np.linalg.lstsq(others, rest)
        leverage = design[row] @ np.linalg.solve(others.T @ others, design[row])
        scale = np.sqrt(squares / df * (1 + leverage))
        exact.append(stats.t.logpdf(y[row], df, design[row] @ beta, scale))
    return target, mcjax.infer(KEY, target), np.array(exact)


def assert_exact(result, exact):
    assert result.reliable
    assert abs(result.elpd - exact.sum()) < 4 * result.mcse
    assert result.mcse < 0.15
    np.testing.assert_allclose(result.pointwise, exact, atol=4 * result.mcse)


def test_a_regular_model_needs_no_repair():
    target, samples, exact = line()
    result = mcjax.loo(KEY, target, samples, terms)
    assert_exact(result, exact)
    assert result.matched.size == result.refitted.size == 0
    assert result.stderr == pytest.approx(np.sqrt(20 * exact.var(ddof=1)), rel=0.02)


@pytest.mark.parametrize("outlier", [15.0, 300.0])
@pytest.mark.parametrize("moment_match", [True, False])
def test_an_outlier_is_repaired(outlier, moment_match):
    target, samples, exact = line(outlier)
    result = mcjax.loo(KEY, target, samples, terms, moment_match=moment_match)
    assert_exact(result, exact)
    assert [*result.matched, *result.refitted] == [7]
    assert result.pareto_k[7] > 0.7
    assert "Repaired by" in repr(result)


def test_moment_matching_alone_mends_a_moderate_outlier():
    target, samples, exact = line(15.0)
    assert_exact(mcjax.loo(KEY, target, samples, terms, max_refits=0), exact)


def test_a_row_that_is_not_repaired_makes_the_result_unreliable():
    target, samples, _ = line(300.0)
    with pytest.warns(mcjax.ReliabilityWarning, match="at row 7.*raise max_refits"):
        result = mcjax.loo(KEY, target, samples, terms, moment_match=False, max_refits=0)
    assert "withheld" in repr(result)


def test_a_bound_that_one_row_sets_is_reported():
    def uniform(top, y):
        return jnp.where(y < top, -jnp.log(top), -jnp.inf)

    y = np.array([0.1, 0.3, 0.2, 0.25, 0.15, 1.0, 0.05, 0.12])
    target = mcjax.Target(lambda top, y: uniform(top, y).sum(), 2.0, args=(y,))
    with quietly():
        samples = mcjax.importance_sample(KEY, target, mcjax.distributions.Uniform(0.5, 6.0), 4000)
        result = mcjax.loo(KEY, target, samples, uniform)
    assert any("row 5 falls to zero" in text for text in result.problems)


@pytest.mark.slow
@pytest.mark.parametrize("moment_match", [True, False])
def test_a_hierarchical_model_matches_exact_refits(moment_match, precision):
    """One precise observation a group, so that leaving it out frees its effect."""
    y = np.random.default_rng(1).normal(0, 3, 12)

    def likelihood(p, y):
        return norm.logpdf(y, p["u"], 1.0)

    def log_density(p, y):
        prior = norm.logpdf(p["mu"], 0, 5) + norm.logpdf(p["tau"], 0, 5)
        return prior + norm.logpdf(p["u"], p["mu"], p["tau"]).sum() + likelihood(p, y).sum()

    def log_evidence(y):
        taus = np.arange(0.01, 25, 0.02)
        covariances = ((1 + tau**2) * np.eye(len(y)) + 25 for tau in taus)
        heights = [stats.multivariate_normal.logpdf(y, cov=c) for c in covariances]
        return special.logsumexp(heights + stats.norm.logpdf(taus, 0, 5))

    exact = log_evidence(y) - np.array([log_evidence(np.delete(y, i)) for i in range(12)])
    init = {"mu": 0.0, "tau": 1.0, "u": np.zeros(12)}
    target = mcjax.Target(log_density, init, args=(y,), constraints={"tau": constraints.positive})
    result = mcjax.loo(KEY, target, mcjax.infer(KEY, target), likelihood, moment_match=moment_match)
    assert result.matched.size + result.refitted.size >= 3
    assert result.reliable
    np.testing.assert_allclose(result.pointwise, exact, atol=4 * result.mcse)
    assert abs(result.elpd - exact.sum()) < 4 * result.mcse


def test_compare_ranks_scores_with_the_error_of_their_difference():
    fits = {"level": line(0.0, 1), "line": line()}
    ranked = mcjax.compare({n: mcjax.loo(KEY, *fit[:2], terms) for n, fit in fits.items()})
    gaps = fits["level"][2] - fits["line"][2]
    assert ranked.ranking == ("line", "level")
    assert ranked.elpd_difference["level"].value == pytest.approx(gaps.sum(), abs=0.2)
    assert ranked.elpd_difference["level"].stderr == pytest.approx(20**0.5 * gaps.std(), rel=0.03)
    assert float(ranked.elpd_difference["line"]) == 0
    assert "difference" in repr(ranked)


def test_compare_refuses_what_cannot_be_paired():
    target, samples, _ = line()
    whole = mcjax.loo(KEY, target, samples, terms)
    part = mcjax.loo(KEY, target, samples, lambda *given: terms(*given)[:10])
    with pytest.raises(ValueError, match="cannot be paired"):
        mcjax.compare({"whole": whole, "part": part})
    with pytest.raises(TypeError, match="every name to a result of loo"):
        mcjax.compare({"scores": whole, "draws": samples})


def test_a_regression_knows_its_likelihood_and_the_order_of_its_rows():
    models = [glm.linear_regression(X[rows, 1], CLEAN[rows]) for rows in (np.s_[:], np.s_[::-1])]
    fits = [mcjax.infer(KEY, model) for model in models]
    forwards, backwards = (mcjax.loo(KEY, *pair) for pair in zip(models, fits, strict=True))
    np.testing.assert_allclose(forwards.pointwise, glm.loo(models[0], fits[0]).pointwise)
    with pytest.warns(mcjax.ReliabilityWarning, match="different orders"):
        glm.compare({"forwards": forwards, "backwards": backwards})
    np.testing.assert_array_equal(fits[0].to_arviz(models[0]).observed_data["y"], CLEAN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_likelihood": lambda *given: terms(*given).sum()}, "Do not add the terms up"),
        ({"log_likelihood": lambda *given: jnp.log(terms(*given))}, "nan for observation 0"),
        ({"log_likelihood": None}, "log_likelihood is needed"),
        ({"samples": lambda: line(0.0, 1)[1]}, "Pass the posterior of this target"),
        ({"samples": lambda: line()[1].map(lambda p: p | {"sigma": 1.0})}, "came from map"),
        ({"max_refits": -1}, "max_refits"),
    ],
)
def test_mistakes_are_named(change, message):
    given = {"samples": lambda: line()[1], "log_likelihood": terms} | change
    with pytest.raises((TypeError, ValueError), match=message):
        mcjax.loo(KEY, line()[0], given.pop("samples")(), **given)


def test_arviz_can_score_and_compare_what_is_exported(tmp_path):
    exported = {}
    for name, (target, samples, exact) in {"level": line(0.0, 1), "line": line()}.items():
        data = samples.to_arviz(target, log_likelihood=terms, observed_data={"height": CLEAN})
        data.to_netcdf(tmp_path / f"{name}.nc")
        exported[name] = arviz.from_netcdf(tmp_path / f"{name}.nc")
        scored = arviz.loo(exported[name])
        elpd = scored.elpd if hasattr(scored, "elpd") else scored.elpd_loo
        assert elpd == pytest.approx(exact.sum(), abs=0.25)
    assert list(arviz.compare(exported).index) == ["line", "level"]
    table = jax.vmap(lambda p: terms(p, X, CLEAN))(samples.draws)
    np.testing.assert_allclose(
        samples.to_arviz(log_likelihood=table).log_likelihood["y"], data.log_likelihood["height"]
    )
    with pytest.raises(ValueError, match=r"shape \(draws, observations\)"):
        samples.to_arviz(log_likelihood=table.T)
    with pytest.raises(ValueError, match="observed_data has shape"):
        samples.to_arviz(log_likelihood=table, observed_data=CLEAN[:5])
