"""Batches of factorisations, which some versions of jaxlib can wait on for ever."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax._engine import lapack
from mcjax._engine.staging import compiled

ROOTS = np.random.default_rng(0).normal(size=(3, 5, 60, 60))
MATRICES = ROOTS @ ROOTS.mT + 60 * np.eye(60)
OPERATIONS = {
    "cholesky": jnp.linalg.cholesky,
    "slogdet": lambda a: jnp.linalg.slogdet(a)[1],
    "inverse": jnp.linalg.inv,
    "eigenvalues": jnp.linalg.eigvalsh,
    "qr": lambda a: jnp.linalg.qr(a)[1],
}


def largest_batch(function, *args):
    text = jax.jit(function).lower(*args).as_text()
    shapes = re.findall(r"custom_call @lapack.*?: \(tensor<([\dx]+)x[fc]", text)
    return max(math.prod(map(int, shape.split("x")[:-2])) for shape in shapes)


@pytest.mark.skipif(not lapack._MAY_DEADLOCK, reason="this jaxlib does not share out batches")
@pytest.mark.parametrize("name", OPERATIONS)
def test_only_our_kernels_are_looped_whatever_transforms_them(name):
    def total(matrices):
        return jax.vmap(OPERATIONS[name])(matrices).sum()

    ours, usual = (jax.vmap(jax.grad(f)) for f in (compiled()(total), total))
    assert largest_batch(ours, MATRICES) == 1
    assert largest_batch(usual, MATRICES) == 15


def test_looping_changes_no_result():
    kernel = compiled()(lambda a: (jnp.linalg.cholesky(a), jnp.linalg.inv(a[..., :20, :20])))
    factors, inverses = kernel(MATRICES)
    np.testing.assert_allclose(factors, np.linalg.cholesky(MATRICES), atol=1e-12)
    np.testing.assert_allclose(inverses, np.linalg.inv(MATRICES[..., :20, :20]), atol=1e-12)


TWO_PROCESSES = """
import jax, jax.numpy as jnp, numpy as np, mcjax
t = np.linspace(0, 10, 80)
y = np.sin([t, 2 * t]) + np.random.default_rng(0).normal(0, 0.3, (2, 80))

def process(p, y):
    covariance = jnp.exp(-((t[:, None] - t) ** 2) * jnp.exp(-p)) + 0.09 * jnp.eye(80)
    return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros(80), covariance) - p**2 / 2

target = mcjax.Target(lambda p: process(p[0], y[0]) + process(p[1], y[1]), np.zeros(2))
posterior = mcjax.infer(jax.random.key(0), target, ess=500)
proposal = mcjax.distributions.StudentT(5, posterior.mean(), posterior.std())
sample = lambda key: mcjax.importance_sample(key, target, proposal, 500).log_evidence.value
again = jax.jit(jax.vmap(sample))(jax.random.split(jax.random.key(1), 2))
assert posterior.reliable and np.allclose(again, posterior.log_evidence.value, atol=0.15)
"""


@pytest.mark.slow
def test_a_density_with_two_factorisations_finishes():
    """In a process of its own, since nothing can interrupt the deadlock."""
    subprocess.run([sys.executable, "-c", TWO_PROCESSES], check=True, timeout=600)
