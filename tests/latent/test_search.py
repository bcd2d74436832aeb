"""Mixed models whose marginal has several modes, or none, against linear algebra and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees, assert_covers, assert_matches, quietly
from jax.scipy.stats import norm
from latent_parts import task_for
from scipy import special, stats

import mcjax
from benchmarks.verdict import hierarchies, mixed
from benchmarks.verdict.cases import judge
from mcjax._latent.probing import find_marginal
from mcjax._methods import importance
from mcjax._optimize.modes import find_modes

KEY = jax.random.key(0)


def test_the_heavier_mode_is_found_where_slopes_differ_within_and_between_groups(float32):
    rng, g = np.random.default_rng(4), np.repeat(np.arange(36), 4)
    centres = rng.normal(0, 25, 36)[g]
    x = centres + rng.normal(size=len(g))
    case = mixed.gaussian_case(rng, 0.8 * x - 3 * centres + rng.normal(size=len(g)), x, g)
    assert case.means[1] < -1.6  # the slope between the groups, though the other is nearer to init
    assert_matches(mcjax.infer(KEY, case.target), case)


@pytest.mark.slow
def test_a_dominant_factor_whose_determinant_float32_roughens(float32):
    rng, rows = np.random.default_rng(0), np.arange(1200)
    g, h, x = rows % 40, rng.permutation(rows) % 15, rng.normal(size=1200)
    case = mixed.gaussian_case(rng, x + rng.normal(0, 18, 15)[h] + rng.normal(size=1200), x, g, h=h)
    assert_matches(mcjax.infer(KEY, case.target, max_evaluations=100_000), case)


@pytest.mark.slow
def test_slopes_on_an_uncentred_column(precision):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(14), 9)
    visit = np.tile(np.arange(9.0) - 4, 14)
    y = rng.normal(size=14)[g] + rng.normal(0.2, 0.4, 14)[g] * visit + rng.normal(0, 0.25, len(g))
    case = mixed.gaussian_case(rng, y, 50 + visit, g, has_slopes=True)
    for seed in range(3):
        assert_matches(mcjax.infer(jax.random.key(seed), case.target), case)
    assert mcjax.laplace(case.target).mode["cor(g)"][0] < -0.99


@pytest.mark.parametrize("num_parts", [pytest.param(2, marks=pytest.mark.slow), 4])
def test_a_field_with_more_islands_than_constraints_is_improper(num_parts, either_precision):
    with pytest.warns(mcjax.ReliabilityWarning, match="along .*scale.* improper"):
        mcjax.infer(KEY, mixed.field(np.random.default_rng(0), 12, num_parts).target)


@pytest.mark.slow
@pytest.mark.parametrize("num_parts", [2, 4])
def test_so_is_one_whose_data_hold_the_open_end_hundreds_of_nats_down(num_parts, precision):
    for seed in range(3):
        with pytest.warns(mcjax.ReliabilityWarning, match="along .*scale.* improper"):
            mcjax.infer(KEY, mixed.field(np.random.default_rng(seed), 200, num_parts).target)


@pytest.mark.slow
def test_the_tail_of_the_noise_is_followed_where_a_field_takes_over_its_variance():
    """It holds 2% of the mass, and bends away from every straight line through the mode."""
    case = mixed.field(np.random.default_rng(724), 12)
    for seed in range(4):
        assert_matches(mcjax.infer(jax.random.key(seed), case.target), case)


@pytest.mark.slow
def test_pairs_of_effects_that_can_swap(precision):
    """Only the sum and the product of each pair are seen."""
    rng, means = np.random.default_rng(0), np.array([0.8, -0.6])

    def seen(first, second):
        return jnp.stack([first + second, first * second], axis=-1)

    def log_density(p, y):
        effects = norm.logpdf(p["u"], means, p["sd"]).sum() - p["sd"]
        return effects + norm.logpdf(y, seen(*p["u"].T), 0.1).sum()

    y = rng.normal(seen(*rng.normal(means, 0.6, (60, 2)).T), 0.1)
    u, step = np.linspace(-3.5, 3.5, 500, retstep=True)
    sds, curve = np.linspace(0.3, 1.2, 91), np.asarray(seen(u[:, None], u), float)
    first, second = (stats.norm.pdf(u, mean, sds[:, None]) * step for mean in means)
    tables = (stats.norm.pdf(row, curve, 0.1).prod(axis=-1) for row in y)
    log_masses = sum(np.log((first @ table * second).sum(axis=1)) for table in tables) - sds

    init, bounds = {"sd": 1.0, "u": np.tile(means, (60, 1))}, {"sd": mcjax.constraints.positive}
    target = mcjax.Target(log_density, init, args=(y,), constraints=bounds, latent=("u",))
    samples = mcjax.infer(KEY, target, ess=1000)
    assert samples.reliable
    assert "latents integrated out" in samples.route
    assert_agrees(samples.log_evidence, special.logsumexp(log_masses) + np.log(0.01))
    assert_agrees(samples.expect(lambda p: p["sd"]), special.softmax(log_masses) @ sds)


@pytest.fixture
def by_chains(monkeypatch):
    """With importance sampling set to fail: marginals that defeat it take long to solve exactly."""
    monkeypatch.setattr(importance, "LEAST_EFFICIENCY", 2.0)
    return hierarchies.binary_case(np.random.default_rng(0).binomial(4, np.linspace(0.02, 0.9, 24)))


@pytest.mark.slow
def test_chains_run_on_the_marginal_and_their_errors_cover(by_chains):
    records = []
    for seed in range(12):
        with quietly():
            samples = mcjax.infer(
                jax.random.key(seed), by_chains.target, ess=1000, method="marginal"
            )
        assert samples.route == "Hamiltonian chains with the latents integrated out"
        records.append(judge(by_chains, samples))
    assert all(record["reliable"] and record["worst_score"] < 5 for record in records)
    assert_covers([record["evidence_covered"] for record in records])
    shares = [record["means_covered"] for record in records]  # a run's means err together
    assert abs(np.mean(shares) - 0.95) < 3 * stats.sem(shares)


def test_a_scale_too_small_to_resolve_gets_no_weight_from_rounding():
    rng, density, starts, _, meter, _ = task_for(mixed.field(np.random.default_rng(773), 12).target)
    with np.errstate(all="ignore"):
        marginal = find_marginal(rng, density, starts, meter, None, 1000)
        peaks = find_modes(rng, marginal, marginal.starts).peaks
        far = np.column_stack([np.full(32, 2.6), np.linspace(-60, -36, 32), np.full(32, 1.9)])
        estimates = marginal.tuned(rng, peaks)[0].estimate(rng, far).log_weights
    assert not (estimates > peaks[0].value + 10).any()
