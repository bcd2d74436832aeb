"""The search for mass beyond the draws, on exact draws with and without their far ends."""

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks import exact_targets as families
from mcjax._core.evaluator import Evaluator, TracedEvaluator
from mcjax._core.target import as_density
from mcjax._objectives.joint import JointDensity
from mcjax._optimize.missed_mass import find_missed_mass
from mcjax._optimize.modes import find_modes

DIM, SPREAD, COUNT = 12, 2.0, 8000


def funnel_draws(rng, missing):
    """Draws and log-weights of the funnel, less the share `missing` at its narrow end."""
    log_variance = SPREAD * stats.norm.ppf(rng.uniform(missing, 1, (COUNT, 1)))
    rest = np.exp(log_variance / 2) * rng.normal(size=(COUNT, DIM - 1))
    return np.hstack([log_variance, rest]), np.full(COUNT, np.log1p(-missing))


@pytest.mark.parametrize("engine", ["host", pytest.param("traced", marks=pytest.mark.slow)])
def test_the_missing_share_is_measured(engine, precision):
    target, rng = families.funnel(DIM, SPREAD).target, np.random.default_rng(0)
    z, log_weights = funnel_draws(rng, missing=0.05)
    if engine == "host":
        missed = find_missed_mass(rng, Evaluator(as_density(target)), z, log_weights, COUNT)
    else:
        search = jax.jit(
            lambda key, t, *draws: find_missed_mass(
                key, TracedEvaluator(as_density(t)), *draws, COUNT
            )
        )
        missed = search(jax.random.key(0), target, z, log_weights)
    # The conditional fits are exact here, and the quadrature errs low by design.
    assert 0.045 < missed.share < 0.05 / 0.95
    assert "along x[0]" in missed.check(target.space).sentences()[0]


def test_the_missing_tips_of_a_ridge_are_found():
    target, rng = families.banana(6, bend=1.5, width=0.1).target, np.random.default_rng(2)
    z = rng.normal(size=(COUNT, 6))
    z[:, 1] = stats.norm.ppf(rng.uniform(0.01, 0.99, COUNT))
    z[:, 0] = 1.5 * z[:, 1] ** 2 + 0.1 * z[:, 0]
    missed = find_missed_mass(
        rng, Evaluator(as_density(target)), z, np.full(COUNT, np.log(0.98)), COUNT
    )
    assert missed.check(target.space).fired
    assert 0.008 < missed.share < 0.02  # one tip at least


@pytest.mark.slow
def test_complete_draws_raise_no_alarm():
    target, rng = families.funnel(DIM, SPREAD).target, np.random.default_rng(1)
    for _ in range(100):
        missed = find_missed_mass(
            rng, Evaluator(as_density(target)), *funnel_draws(rng, missing=0.0), COUNT
        )
        assert not missed.check(target.space).fired


@np.errstate(all="ignore")
def test_starts_whose_gradient_overflows_in_a_neck_still_count():
    target = as_density(families.simulated_hierarchy(60, 0.8, centred=True, seed=6).target)
    evaluator = JointDensity(target)
    modes = find_modes(
        np.random.default_rng([0, 1]),
        evaluator,
        evaluator.start()[None],
    )
    assert modes.highest.value > evaluator.values(evaluator.start()[None])[0]
