import jax
import numpy as np
import pytest
from assertions import assert_agrees, assert_matches
from jax.scipy.stats import norm
from scipy import special, stats

import mcjax
from benchmarks.verdict import hierarchies
from mcjax import sequential


def test_a_noisy_estimate_of_a_gaussian(precision):
    case = hierarchies.estimated(np.random.default_rng(0), 3)
    assert_matches(mcjax.infer(jax.random.key(0), case.target), case)


def test_other_methods_refuse_an_estimate():
    with pytest.raises(ValueError, match="stochastic"):
        mcjax.laplace(hierarchies.estimated(np.random.default_rng(0), 3).target)


@pytest.mark.slow
def test_a_particle_filter_learns_what_a_kalman_filter_does():
    def step(key, x, y, decay):
        x = decay * x + jax.random.normal(key)
        return x, norm.logpdf(y, x)

    def log_density(decay, key, ys):
        model = sequential.Model(lambda key, _: jax.random.normal(key), step, args=(decay,))
        options = {"resample": True, "num_replicates": 2}
        return sequential.importance_sample(key, model, ys, 128, **options).log_evidence.value

    ys = 2 * np.sin(np.arange(20) / 2)
    decays = np.linspace(-1, 1, 2001)[1::2]
    mean, variance, log_masses = 0.0, 1.0, np.log(2 / len(decays))
    for y in ys:
        mean, variance = decays * mean, decays**2 * variance + 1
        log_masses = log_masses + stats.norm.logpdf(y, mean, (variance + 1) ** 0.5)
        mean, variance = (mean + variance * y) / (variance + 1), variance / (variance + 1)

    bounds = mcjax.constraints.interval(-1, 1)
    target = mcjax.Target(log_density, 0.0, args=(ys,), constraints=bounds, stochastic=True)
    samples = mcjax.infer(jax.random.key(0), target, ess=1000)
    assert_agrees(samples.log_evidence, special.logsumexp(log_masses))
    assert_agrees(samples.expect(lambda decay: decay), special.softmax(log_masses) @ decays)
