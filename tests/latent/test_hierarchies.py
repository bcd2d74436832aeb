"""Hierarchies whose evidence, means and quantiles quadrature gives."""

import jax
import numpy as np
import pytest
from assertions import assert_covers, assert_matches, quietly
from jax.scipy.stats import norm
from scipy import optimize, special

import mcjax
from benchmarks.latent import calibration
from benchmarks.verdict import hierarchies
from mcjax.constraints import positive

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
SDS = RNG.uniform(0.5, 1.5, 24)
Y = RNG.normal(1, np.hypot(SDS, 1.5))
SUCCESSES = RNG.binomial(4, special.expit(RNG.normal(-1, 2.5, 60)))


@pytest.mark.parametrize("y", [Y, 1 + 0.3 * SDS * RNG.normal(size=24)], ids=["wide", "at zero"])
def test_a_centred_normal_hierarchy(y, precision):
    case = hierarchies.normal_case(y, SDS)
    assert_matches(mcjax.infer(KEY, case.target), case)


@pytest.mark.slow
def test_the_long_tail_of_a_scale_that_could_be_zero_needs_no_other_route():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        case = hierarchies.normal_case(rng.normal(1, np.hypot(SDS, 0.9)), SDS)
        samples = mcjax.infer(jax.random.key(seed), case.target)
        assert "latents integrated out" in samples.route
        assert_matches(samples, case)


@pytest.mark.slow
def test_error_bars_cover_where_the_latents_have_heavy_tails():
    """Few groups, some with no successes, whose effects have tails as wide as their prior."""
    case, hits = hierarchies.binary_case(np.array([0, 0, 0, 4, 4, 1, 0, 3])), []
    for seed in range(40):
        samples = mcjax.infer(jax.random.key(seed), case.target, ess=1000)
        effect, (low, high) = samples.expect(lambda p: p["u"][0]), samples.log_evidence.interval()
        hits.append(
            [
                low < case.log_evidence < high,
                abs(effect.value - case.means[2]) < 1.96 * effect.stderr,
            ]
        )
    assert_covers(np.array(hits))


def test_binary_groups():
    case = hierarchies.binary_case(SUCCESSES)
    samples = mcjax.infer(KEY, case.target)
    assert_matches(samples, case)
    lines = repr(samples).splitlines()
    assert [line.split()[0] for line in lines[3:6]] == ["mean", "scale", "u[0]"]
    assert "... 56 more" in lines[7]
    assert "(60 latent values)" in lines[-2]
    assert max(map(len, lines[-2:])) <= 80
    assert np.isfinite(samples.draws["u"]).all()


def test_the_non_centred_form_has_the_same_posterior():
    def log_density(p, y, sds):
        prior = norm.logpdf(p["mean"], 0, 2) + np.log(2) + norm.logpdf(p["scale"], 0, 1.5)
        fit = norm.logpdf(y, p["mean"] + p["scale"] * p["u"], sds).sum()
        return prior + norm.logpdf(p["u"]).sum() + fit

    case = hierarchies.normal_case(Y, SDS)
    init, bounds = case.target.init, {"scale": positive}
    samples = mcjax.infer(KEY, mcjax.Target(log_density, init, args=(Y, SDS), constraints=bounds))
    assert "latents integrated out" in samples.route
    assert_matches(samples.map(lambda p: p | {"u": p["mean"] + p["scale"] * p["u"]}), case)


def test_laplace_gives_the_mode_of_the_marginal_and_says_that_it_is_uncorrected():
    def minus_log_marginal(point):
        mean, scale = point[0], np.exp(point[1])
        prior = norm.logpdf(mean, 0, 2) + norm.logpdf(scale, 0, 1.5) + point[1]
        return -float(prior + norm.logpdf(Y, mean, np.hypot(SDS, scale)).sum())

    best = optimize.minimize(minus_log_marginal, [0.0, 0.0], method="Nelder-Mead", tol=1e-8).x
    fit = mcjax.laplace(hierarchies.normal_target(Y, SDS, latent=("u",)))
    np.testing.assert_allclose([fit.mode["mean"], np.log(fit.mode["scale"])], best, atol=1e-3)
    assert "uncorrected" in " ".join(fit.notes)


def test_a_flat_prior_on_the_log_of_a_scale_is_improper():
    def log_density(p, y, sds):
        effects = norm.logpdf(p["u"], 0, p["scale"]).sum()
        return effects + norm.logpdf(y, p["u"], sds).sum() - jax.numpy.log(p["scale"])

    init, bounds = {"scale": 1.0, "u": np.zeros(24)}, {"scale": positive}
    target = mcjax.Target(log_density, init, args=(Y / 2, SDS), constraints=bounds)
    with pytest.warns(mcjax.ReliabilityWarning, match="levels off along .*scale"):
        mcjax.infer(KEY, target)


def test_the_budget_is_honoured():
    with quietly():
        samples = mcjax.infer(KEY, hierarchies.normal_target(Y, SDS), max_evaluations=3000)
    assert "max_evaluations" in " ".join(samples.problems)
    assert samples.num_evaluations < 10_000  # a few batches more, to have something to show


def test_a_latent_that_names_no_leaf_is_an_error_that_lists_them():
    with pytest.raises(ValueError, match=r"effects.*mean.*scale.*u"):
        hierarchies.normal_target(Y, SDS, latent=("effects",))


@pytest.mark.slow
@pytest.mark.parametrize("family", [hierarchies.normal_groups, hierarchies.binary_groups])
def test_error_bars_cover(family):
    for hits in calibration.coverage(family, 40).T:
        assert_covers(hits)


@pytest.mark.slow
def test_simulation_based_calibration_of_small_binary_groups():
    assert min(calibration.rank_uniformity(60)) > 0.003
