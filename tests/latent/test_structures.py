"""Each structure of the latents, in a linear Gaussian model whose evidence is one integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees
from jax.scipy.stats import t
from latent_parts import structure_of, target_of
from scipy import linalg, special, stats

import mcjax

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
    "a grid": (144, grid_steps),
    "low rank": (100, lambda u: u - 3 * u.mean()),
    "dense": (70, lambda u: jnp.cumsum(u) / 3),
}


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
    samples = mcjax.infer(KEY, target, ess=1000, method="marginal")
    assert_integrates(samples, log_likelihoods)
    slopes = np.asarray(jax.jacfwd(observe)(np.zeros(size)) != 0, float)
    meeting = (slopes.T @ slopes > 0) & ~np.eye(size, dtype=bool) & (name != "low rank")
    np.testing.assert_array_equal(structure_of(target).hessian.pattern.toarray() != 0, meeting)


def test_crossed_factors_take_their_hessian_from_the_terms():
    hessian = structure_of(target_of(*STRUCTURES["100 independent given the other 20"])[0]).hessian
    assert hessian.is_by_terms
    assert hessian.cost < hessian.colouring.num_colours / 2  # what the products alone would cost


def test_latents_that_are_not_log_concave():
    target, y = target_of(40, lambda u: u, lambda r: t.logpdf(r, 3, scale=0.3))
    u, step = np.linspace(-30, 30, 6001, retstep=True)
    marginals = stats.norm.pdf(u, 0, SCALES[:, None]) @ stats.t.pdf(y - u[:, None], 3, scale=0.3)
    assert_integrates(mcjax.infer(KEY, target, ess=1000), np.log(marginals * step).sum(axis=1))


def test_too_many_coupled_latents_are_refused_with_the_limit():
    with pytest.raises(ValueError, match=r"limit of 3,000.*centred form"):
        mcjax.infer(KEY, target_of(3200, jnp.cumsum)[0], method="marginal")
