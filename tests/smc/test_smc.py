import jax
import numpy as np
import pytest
from assertions import assert_covers, assert_solves

import mcjax
from benchmarks import exact_targets as families
from mcjax._methods import importance, smc
from mcjax._results.verdict import problem
from mcjax.distributions import Normal, Uniform

KEY = jax.random.key(0)


def two_modes(scale=0.5):
    return families.mixture([0.3, 0.7], [[-3, -3], [3, 3]], [scale, 1.0])


def test_it_weighs_separate_modes_from_the_default_start(either_precision):
    exact = two_modes()
    samples = mcjax.smc(KEY, exact.target, 2000)
    assert_solves(samples, exact)
    assert samples.draws.shape == (2000, 2)
    assert samples.draws.dtype == either_precision
    assert 100 < samples.ess < 2000


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("extra_evidence", [0.0, 5.0])
def test_infer_restarts_a_failed_run_and_remembers_its_evidence(extra_evidence, monkeypatch):
    collect, runs = smc._Chain.collect, []

    def spoil_the_first(chain, ess):
        runs.append(run := collect(chain, ess))
        if len(runs) > 1:
            return run
        draws = run.draws._replace(log_weights=run.draws.log_weights + extra_evidence)
        return run._replace(draws=draws).with_check(problem(np.True_, "Spoilt."))

    monkeypatch.setattr(smc._Chain, "collect", spoil_the_first)
    monkeypatch.setattr(importance, "LEAST_EFFICIENCY", 2.0)
    exact = two_modes()
    if extra_evidence:
        monkeypatch.setattr(smc, "replicates_agree", lambda _: False)  # so three runs
        with pytest.warns(mcjax.ReliabilityWarning, match="earlier run found an evidence 5 nats"):
            mcjax.infer(KEY, exact.target)
    else:
        assert_solves(mcjax.infer(KEY, exact.target), exact)
    assert len(runs) == (3 if extra_evidence else 2)
