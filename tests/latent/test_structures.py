"""Each structure of the latents, in a linear Gaussian model whose evidence is one integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees
from jax.scipy.stats import norm, t
from scipy import linalg, special, stats

import mcjax
from mcjax._core.progress import Progress
from mcjax._core.target import as_density
from mcjax._latent import factor, kernels
from mcjax._latent.batches import Batches
from mcjax._latent.conditional import fit_conditional
from mcjax._latent.corrections import Hamiltonian, Noise, OneDraw, Shifted
from mcjax._latent.frozen import Frozen
from mcjax._latent.guards import Guards
from mcjax._latent.roles import Roles, find_roles
from mcjax._latent.structure import Structure, pattern_at

KEY = jax.random.key(0)
ROWS = np.arange(1200)
SCALES = np.exp(np.linspace(-4, 2.5, 500))


def grid_steps(u):
    field = u.reshape(12, 12)
    return jnp.concatenate([jnp.diff(field, axis=0).ravel(), jnp.diff(field, axis=1).ravel()])


# The number of latents, and the linear map to what is observed with unit noise.
STRUCTURES = {
    "independent": (300, lambda u: u),
    "banded": (300, lambda u: u[1:] + 0.5 * u[:-1]),
    "blocks of up to 2": (80, lambda u: u[::2] + 2 * u[1::2]),
    "100 independent given the other 20": (120, lambda u: u[ROWS % 100] + u[100 + ROWS // 60]),
    "sparse graph|banded": (144, grid_steps),
    "low rank": (100, lambda u: u - 3 * u.mean()),
    "dense": (70, lambda u: jnp.cumsum(u) / 3),
}


def target_of(size, observe, likelihood=norm.logpdf):
    def log_density(p, y):
        prior = norm.logpdf(p["u"], 0, p["scale"]).sum() - p["scale"]
        return prior + likelihood(y - observe(p["u"])).sum()

    rng = np.random.default_rng(size)
    y = np.asarray(jax.jit(observe)(1.3 * rng.normal(size=size)))
    y = y + rng.normal(size=y.shape)
    init, bounds = {"scale": 1.0, "u": np.zeros(size)}, {"scale": mcjax.constraints.positive}
    return mcjax.Target(log_density, init, args=(y,), constraints=bounds), y


def assert_integrates(samples, log_likelihoods):
    log_masses = log_likelihoods - SCALES + np.log(SCALES * np.log(SCALES[1] / SCALES[0]))
    assert samples.reliable, samples.problems
    assert_agrees(samples.log_evidence, special.logsumexp(log_masses), 1e-4)
    assert_agrees(samples.expect(lambda p: p["scale"]), special.softmax(log_masses) @ SCALES, 1e-4)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "dense")) for n in STRUCTURES]
)
def test_the_evidence_is_exact(name):
    size, observe = STRUCTURES[name]
    target, y = target_of(size, observe)
    axes, gains, _ = linalg.svd(jax.jit(jax.jacfwd(observe))(np.zeros(size)), full_matrices=False)
    along = axes.T @ y
    log_likelihoods = stats.norm.logpdf(along, 0, np.hypot(1, gains * SCALES[:, None])).sum(axis=1)
    log_likelihoods += stats.norm.logpdf(y).sum() - stats.norm.logpdf(along).sum()
    samples = mcjax.infer(KEY, target, ess=1000)
    assert_integrates(samples, log_likelihoods)
    assert any(word in " ".join(samples.notes) for word in name.split("|")), samples.notes


def test_latents_that_are_not_log_concave():
    target, y = target_of(40, lambda u: u, lambda r: t.logpdf(r, 3, scale=0.3))
    u, step = np.linspace(-30, 30, 6001, retstep=True)
    marginals = stats.norm.pdf(u, 0, SCALES[:, None]) @ stats.t.pdf(y - u[:, None], 3, scale=0.3)
    assert_integrates(mcjax.infer(KEY, target, ess=1000), np.log(marginals * step).sum(axis=1))


@pytest.fixture(scope="module")
def counts():
    """A chain of six Poisson log-rates, its structure, and its fits at a scale of 1."""
    with jax.enable_x64(True):
        target, y = target_of(6, lambda u: u[1:] + u[:-1], lambda r: r - jnp.exp(r))
        density, rng = as_density(target), np.random.default_rng(0)
        batches = Batches(density, find_roles(density), Progress(False, unit=""), None)
        structure = Structure(batches, pattern_at(rng, batches, np.zeros(1), np.ones(6)))
        theta, start = batches.repeated(np.zeros(1)), batches.repeated(np.zeros(6))
        return y, structure, fit_conditional(structure, theta, start, start, 1e-10)


def test_hamiltonian_weights_are_unbiased(counts):
    y, structure, fit = counts
    u, step = np.linspace(-9, 9, 601, retstep=True)
    message = stats.norm.pdf(u) * step
    for observed in y:
        residuals = observed - u[:, None] - u
        message = message @ np.exp(residuals - np.exp(residuals)) * stats.norm.pdf(u) * step
    correction = Hamiltonian(Shifted(structure, np.zeros((6, 1))), 2, 6)
    noise = Noise(np.random.default_rng(0), structure.batches.width)
    log_weights = np.concatenate([correction(fit, noise)[1] for _ in range(20)])
    ratios = np.exp(log_weights + 1) / message.sum()  # the prior of the scale is exp(−1)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05


def test_a_guard_tames_the_tail_of_a_group_with_no_successes():
    def log_density(p):
        prior = norm.logpdf(p["u"], 0, p["scale"]).sum()
        return prior + norm.logpdf(p["u"][1:]).sum() - 13 * jax.nn.softplus(p["u"][0])

    density = as_density(mcjax.Target(log_density, {"scale": 8.0, "u": np.zeros(4)}))
    rng, batches = (
        np.random.default_rng(0),
        Batches(density, Roles((1,)), Progress(False, unit=""), None),
    )
    structure = Structure(batches, pattern_at(rng, batches, np.ones(1), np.ones(4)))
    theta, start = batches.repeated(np.array([8.0])), batches.repeated(np.zeros(4))
    fit = fit_conditional(structure, theta, start, start, 1e-10)
    guards = Guards(structure).including(fit, fit.mean[:, :1] + np.c_[[-12.0, 1, 0, 0]])
    assert len(guards.forces) == 1
    assert len(guards.including(fit, fit.mean[:, :1] + np.c_[[-15.0, 0, 1, 0]]).forces) == 1

    correction = OneDraw(Shifted(structure, np.zeros((4, 1))), guards=guards)
    log_weights = np.concatenate(
        [correction(fit, Noise(rng, batches.width))[1] for _ in range(200)]
    )
    first = stats.norm(0, 8).expect(lambda u: special.expit(-u) ** 13)
    ratios = np.exp(log_weights) / (first * stats.norm.pdf(0, 0, np.hypot(8, 1)) ** 3)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05
    assert ratios.max() < 6  # with no guard there is no bound


def test_a_frozen_hessian_follows_the_scale(counts):
    _, structure, centre = counts
    theta = structure.batches.repeated(np.array([-6.0]))
    frozen = Frozen(structure, centre)(theta)
    np.testing.assert_allclose(frozen.factor.log_volume, 6 * -6.0, atol=1e-3)


def test_a_frozen_hessian_declines_where_its_height_would_be_all_rounding(counts):
    _, structure, centre = counts
    assert Frozen(structure, centre)(structure.batches.repeated(np.array([-40.0]))) is None


def test_the_kernels_lower_for_cuda(counts):
    _, structure, fit = counts
    batches, schedule, u = structure.batches, structure.schedule, fit.mean
    given, labels = (batches.layout, batches.target), np.zeros(6, np.int32)

    def everything(theta, u, entries):
        terms = kernels.value_and_terms.__wrapped__(*given, theta, u)
        seeds = jnp.zeros((2, batches.width), np.int32)
        products = kernels.derivatives.__wrapped__(*given, theta, u, labels, np.ones(6), seeds, 2)
        factored = factor.factorise(schedule, entries, u[None], jnp.ones((1, 1, batches.width)))
        course = schedule, np.ones(2), 6, theta, u, factored, u, u
        return terms, products, kernels.orbit.__wrapped__(*given, *course)

    exported = jax.export.export(jax.jit(everything), platforms=["cuda"])
    assert "callback" not in exported(fit.theta, u, fit.factor.lower).mlir_module()


def test_too_many_coupled_latents_are_refused_with_the_limit():
    with pytest.raises(ValueError, match=r"limit of 3,000.*centred form"):
        mcjax.infer(KEY, target_of(3200, jnp.cumsum)[0])
