"""Small hierarchies, and the parts that `infer` would make for them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import mcjax
from benchmarks.verdict import hierarchies
from mcjax._core.target import as_density
from mcjax._engine.meter import Meter
from mcjax._latent.analysis.partition import find_partition
from mcjax._latent.analysis.probed import ProbedHessian, pattern_at
from mcjax._latent.analysis.structure import Structure
from mcjax._latent.batches import repeated
from mcjax._latent.fits.conditional import Course, fit_conditional
from mcjax._latent.fits.fitter import Expansion, Fitter
from mcjax._latent.traced import TracedBatches
from mcjax._methods.contract import Exchange, Options, Task


def exact_fitter(structure):
    """For a model with one global."""
    zeros = np.zeros((structure.batches.size, 1))
    return Fitter(
        structure, (Expansion(np.zeros(1), -np.inf, zeros[:, 0], np.eye(1), zeros),), 1e-3
    )


def kind_of(correction):
    has_shapes = getattr(correction, "shapes", None) is not None
    has_rivals = hasattr(correction, "_blocks") and bool(correction._blocks.rivals)
    return type(correction).__name__ + " with shapes" * has_shapes + " with rivals" * has_rivals


def target_of(size, observe, likelihood=norm.logpdf):
    def log_density(p, y):
        prior = norm.logpdf(p["u"], 0, p["scale"]).sum() - p["scale"]
        return prior + likelihood(y - observe(p["u"])).sum()

    rng = np.random.default_rng(size)
    y = np.asarray(jax.jit(observe)(1.3 * rng.normal(size=size)))
    y = y + rng.normal(size=y.shape)
    init, bounds = {"scale": 1.0, "u": np.zeros(size)}, {"scale": mcjax.constraints.positive}
    return mcjax.Target(log_density, init, args=(y,), constraints=bounds), y


def task_for(target, ess=1000, seed=0):
    density = as_density(target, may_be_stochastic=True)
    start = jax.device_get(density.space).unconstrain(jax.device_get(density.init))
    return Task(
        np.random.default_rng(seed), density, start[None], Options(ess), Meter(), Exchange()
    )


def structure_of(target, partition=None):
    density, rng = as_density(target), np.random.default_rng(0)
    batches = TracedBatches(density, partition or find_partition(density), Meter())
    point = np.full(density.space.dim - batches.size, 0.5), rng.normal(size=batches.size)
    return Structure(ProbedHessian.of(rng, batches, pattern_at(rng, batches, *point), *point))


def fit_at(structure, theta, count=None, start=0.0):
    """A batch of fits at one θ."""
    count = count or structure.batches.width
    u = repeated(np.zeros(structure.batches.size) + start, count)
    return fit_conditional(
        structure, repeated(np.asarray(theta, float), count), u, u, Course(1e-12)
    )


def _skewed(residuals):
    return residuals - jnp.exp(residuals)


def _moving_sum(u):
    return 0.8 * (u + jnp.roll(u, 1) + jnp.roll(u, 2))


# Models, with the correction that each should get.
RNG = np.random.default_rng(0)
KINDS = {
    "Gaussian groups": (
        lambda: hierarchies.normal_target(RNG.normal(0, 2, 24), np.ones(24)),
        "OneDraw",
    ),
    "many binary groups": (
        lambda: hierarchies.binary_target(np.arange(600.0) % 5),
        "OneDraw with shapes",
    ),
    "mirrored groups": (
        lambda: target_of(30, lambda u: 3 * (u + 0.3) ** 2)[0],
        "ByBlock with rivals",
    ),
    "many skewed pairs": (
        lambda: target_of(1200, lambda u: 2 * jnp.stack([u[::2], u[::2] + u[1::2]]), _skewed)[0],
        "ByBlock",
    ),
    "a skewed field": (
        lambda: target_of(600, _moving_sum, _skewed)[0],
        "Hamiltonian",
    ),
}
