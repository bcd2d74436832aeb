import jax
import numpy as np
import pytest
from assertions import assert_covers, assert_solves

import mcjax
from benchmarks import exact_targets as families
from mcjax.distributions import Normal, Uniform

KEY = jax.random.key(0)


def two_modes(scale=0.5):
    return families.mixture([0.3, 0.7], [[-3, -3], [3, 3]], [scale, 1.0])


def test_it_weighs_separate_modes_from_the_default_start(precision):
    exact = two_modes()
    samples = mcjax.smc(KEY, exact.target, 2000)
    assert_solves(samples, exact)
    assert samples.draws.shape == (2000, 2)
    assert samples.draws.dtype == precision
    assert 100 < samples.ess < 2000


def test_error_bars_from_replicates_cover_under_jit_and_vmap():
    exact = two_modes()

    def run(key):
        samples = mcjax.smc(key, exact.target, 512, proposal=Normal(0.0, 4.0), max_moves=2)
        return samples.log_evidence, samples.expect(exact.statistic)

    estimates = jax.jit(jax.vmap(run))(jax.random.split(KEY, 100))
    for estimate, truth in zip(estimates, (exact.log_evidence, exact.mean), strict=True):
        low, high = estimate.interval()
        assert_covers((low < truth) & (truth < high))
        assert np.mean(estimate.reliable) > 0.9


def test_an_unfinished_run_and_a_narrow_proposal_say_so():
    target, proposal = two_modes().target, Uniform(-4.0, 4.0)
    with pytest.warns(mcjax.ReliabilityWarning, match="short of 1"):
        mcjax.smc(KEY, target, 512, proposal=proposal, max_stages=1)
    with pytest.warns(mcjax.ReliabilityWarning, match="does not cover"):
        mcjax.smc(KEY, target, 512, proposal=proposal)
