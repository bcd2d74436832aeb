"""Posteriors from the structured objective, against the generic one and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from assertions import FALSE_ALARM, assert_agrees, assert_covers, assert_matches
from compiling import compilations
from declared_models import MODELS, TABLE, load, undeclared
from scipy import special, stats

import mcjax
from benchmarks.verdict import mixed
from benchmarks.verdict.cases import as_matrix
from mcjax import glm
from mcjax.distributions import Normal

KEY = jax.random.key(0)
QUICK = "bernoulli", "flat"


def assert_same_posterior(ours, theirs):
    assert ours.reliable, ours.problems
    assert theirs.reliable, theirs.problems
    means, sds = (
        [as_matrix(jax.tree.map(lambda x: x[None], f(s)))[0] for s in (ours, theirs)]
        for f in (mcjax.Samples.mean, mcjax.Samples.std)
    )
    errors = sds[0] * np.hypot(ours.least_ess**-0.5, theirs.least_ess**-0.5)
    limit = stats.norm.isf(FALSE_ALARM / 2 / (len(errors) + 1))
    assert np.all(np.abs(means[0] - means[1]) < limit * errors)
    evidences = ours.log_evidence, theirs.log_evidence
    error = np.hypot(*(own.stderr for own in evidences))
    assert abs(evidences[0].value - evidences[1].value) < limit * error


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in MODELS]
)
def test_the_structured_and_generic_objectives_agree(name, float32):
    model = load(name)
    ours = mcjax.infer(KEY, model, ess=1000)
    assert_same_posterior(ours, mcjax.infer(jax.random.key(1), undeclared(model), ess=1000))


@pytest.mark.parametrize("name", ["slopes", "negative_binomial", "series", "flat ordinal"])
def test_a_small_model_compiles_nothing(name, precision):
    with compilations() as compiled:
        assert mcjax.infer(KEY, load(name), ess=500).reliable
    assert not compiled


def exact_evidence(model):
    """Of y ~ 1 + (1 | g), by a grid over both scales and the dense normal density of y."""
    y, same = TABLE.y.to_numpy(), np.equal.outer(*[TABLE.g.to_numpy()] * 2)
    logs, step = np.linspace(-7, 2.5, 400, retstep=True)
    # The groups are of equal size, so one basis diagonalises every covariance.
    of_groups, axes = np.linalg.eigh(same + 1e-3)
    is_mean, squares = np.arange(len(y)) == len(y) - 1, (axes.T @ (y - y.mean())) ** 2
    of_groups -= 1e-3 * len(y) * is_mean
    noise, sd = np.exp(logs)[:, None, None], np.exp(logs)[None, :, None]
    variances = noise**2 + sd**2 * of_groups + (2.5 * y.std()) ** 2 * len(y) * is_mean
    heights = -(squares / variances + np.log(2 * np.pi * variances)).sum(axis=2) / 2
    priors = stats.expon.logpdf(np.exp(logs), scale=y.std()) + logs
    return special.logsumexp(heights + priors[:, None] + priors) + 2 * np.log(step)


def test_the_evidence_of_a_gaussian_model_is_exact_and_its_interval_covers(precision):
    model = glm.regression("y ~ 1 + (1 | g)", TABLE)
    truth, fits = (
        exact_evidence(model),
        [mcjax.infer(k, model, ess=500) for k in jax.random.split(KEY, 40)],
    )
    assert_agrees(fits[0].log_evidence, truth, 1e-4)
    assert_covers(
        [low < truth < high for low, high in (fit.log_evidence.interval() for fit in fits)]
    )


def test_a_huge_log_density_in_float32_is_not_flagged_for_rounding(float32):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.poisson(30, 3000), "g": np.arange(3000) % 30, "w": 2000})
    for formula in ("y | weights(w) ~ 1", "y | weights(w) ~ 1 + (1 | g)"):
        fit = mcjax.infer(KEY, glm.regression(formula, table, family="poisson"), ess=500)
        assert fit.reliable, fit.problems
        assert fit.log_evidence.stderr > np.spacing(-fit.log_evidence.value) / 4
        assert any("float32 holds log_weights" in note for note in fit.notes)


@pytest.mark.slow
def test_a_million_rows_in_float32_agree_with_their_totals(float32):
    rng, count = np.random.default_rng(0), 10**6
    rows = pd.DataFrame({"g": rng.integers(50, size=count), "jitter": rng.normal(0, 1e-6, count)})
    rows["y"] = rng.logistic(size=count) < rng.normal(-0.5, 0.7, 50)[rows.g]
    totals = rows.groupby("g", as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    tall = glm.regression("y ~ 1 + offset(jitter) + (1 | g)", rows, family="bernoulli")
    short = glm.regression("y | trials(n) ~ 1 + (1 | g)", totals, family="binomial")
    fits = [mcjax.infer(KEY, model, ess=1000) for model in (tall, short)]
    assert fits[0].reliable, fits[0].problems
    orders = -np.sum(np.log1p(totals.n) + special.betaln(totals.y + 1, totals.n - totals.y + 1))
    assert_agrees(fits[0].log_evidence, float(fits[1].log_evidence.value) - orders, 0.1)


@pytest.mark.parametrize("formula", ["v ~ x", "v ~ x + (1 | g)"])
def test_the_cross_products_do_not_depend_on_where_a_prior_starts_the_noise(formula):
    table = TABLE.assign(v=TABLE.y * 1e-4)
    wide, wider = (
        glm.regression(formula, table, priors={"noise": Normal(0, s)}) for s in (0.1, 1e4)
    )
    near, far = (mcjax.infer(KEY, model, ess=1000).log_evidence for model in (wide, wider))
    assert_agrees(far, near.value - np.log(1e5), 4 * near.stderr)


@pytest.mark.parametrize("formula", ["v ~ x", "v ~ x + (1 | g)"])
def test_a_fit_that_is_too_close_for_cross_products_keeps_its_rows(formula):
    errors = 1e-7 * np.random.default_rng(7).normal(size=len(TABLE))
    fit = mcjax.infer(KEY, glm.regression(formula, TABLE.assign(v=TABLE.x + errors)), ess=1000)
    assert fit.reliable, fit.problems
    assert abs(fit.mean()["noise"] - errors.std()) < fit.std()["noise"]


def test_the_only_row_can_be_left_out():
    model = glm.regression("y ~ 1", {"y": [300]}, family="poisson")
    posterior = mcjax.infer(KEY, model)
    scores = glm.loo(model, posterior, key=KEY)
    assert_agrees(posterior.log_evidence, scores.elpd, 4 * scores.mcse)


def test_a_correlation_all_but_at_its_bound_is_not_called_improper():
    case = mixed.slopes(np.random.default_rng(359), 200)  # within 1e-6 of −1
    assert_matches(mcjax.infer(KEY, case.target), case)
