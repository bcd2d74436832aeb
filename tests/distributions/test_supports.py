"""A declared support is honoured, or refused: it is never taken for the real line."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from assertions import assert_agrees
from numpyro.distributions import constraints as sets
from scipy import stats

import mcjax
from mcjax._core.foreign_constraints import NUMPYRO_SETS
from mcjax._distributions import supports
from mcjax._distributions.joint import Joint
from mcjax.distributions import Exponential, Normal

KEY = jax.random.key(0)


class OnCircle:
    """Uniform on the unit disc or, with no thickness, on its rim."""

    def __init__(self, thickness):
        self.thickness = thickness

    def support(self, x):
        return abs(jnp.linalg.norm(x, axis=-1) - 1 + self.thickness / 2) < self.thickness / 2 + 1e-6

    def sample(self, key, sample_shape=()):
        angle, area = jax.random.uniform(key, (2, *sample_shape, 1))
        rim = jnp.concatenate([jnp.cos(2 * np.pi * angle), jnp.sin(2 * np.pi * angle)], axis=-1)
        return rim * jnp.sqrt(1 - self.thickness * area)

    def log_prob(self, x):
        return jnp.full(x.shape[:-1], -np.log(np.pi))


def test_the_names_of_numpyros_sets_still_exist():
    for name in (*NUMPYRO_SETS, "_Boolean", "_ZeroSum", *supports._NUMPYRO_REGIONS):
        assert inspect.isclass(getattr(sets, name))


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.ProjectedNormal(jnp.ones(3)).expand((2,)).to_event(1),
        lambda: OnCircle(0.0),
    ],
)
def test_a_surface_is_not_taken_for_its_space(make):
    with pytest.raises(ValueError, match="support for v that mcjax has no coordinates for"):
        supports.require_volume("inputs", Joint.of("inputs", {"u": Normal(), "v": make()}), "")


def test_regions_and_nested_bounds_are_accepted():
    nested = dist.Independent(dist.HalfNormal(jnp.ones((2, 2))).to_event(1), 1)
    joint = Joint.of(
        "inputs", [nested, OnCircle(1.0), dist.MatrixNormal(np.zeros((1, 1)), *[np.eye(1)] * 2)]
    )
    supports.require_volume("inputs", joint, "")
    assert list(map(repr, supports.space_of(joint).constraints)) == ["positive", "real", "real"]


def test_on_a_surface_a_common_event_is_counted_and_a_rare_one_refused():
    assert_agrees(mcjax.tail_probability(KEY, OnCircle(0.0), lambda x: x[0], 0.5), 1 / 3)
    with pytest.raises(ValueError, match="build it inside score"):
        mcjax.tail_probability(KEY, OnCircle(0.0), lambda x: x[0], 1 - 1e-9)


def test_a_surface_with_coordinates_has_rare_events():
    inputs, sd = dist.ZeroSumNormal(1.0, (3,)), (2 / 3) ** 0.5
    assert_agrees(mcjax.tail_probability(KEY, inputs, lambda x: x[0], 3.2), stats.norm.sf(3.2 / sd))


def test_a_proposal_on_a_surface_needs_a_target_on_it():
    target = mcjax.Target(lambda x: -(x**2).sum() / 2, np.zeros(3))
    with pytest.raises(ValueError, match=r"from zero_sum\(1\), but the target does not confine"):
        mcjax.rejection_sample(KEY, target, 100, proposal=dist.ZeroSumNormal(1.0, (3,)))


@pytest.mark.parametrize("prior", [dist.Poisson(3.0), dist.ProjectedNormal(np.ones(2))])
def test_a_regressions_prior_must_have_a_density(prior):
    with pytest.raises(ValueError, match=r"prior (draws whole numbers|declares a support)"):
        mcjax.glm.logistic_regression([1, 2, 3], [0, 1, 0], prior=prior)


def test_a_mass_function_is_never_divided_by_a_density():
    for first, second in [(Exponential(), dist.Poisson(3.0)), (dist.Poisson(3.0), Exponential())]:
        with pytest.raises(ValueError, match="draws whole numbers for x, but"):
            mcjax.expectation(KEY, first, lambda x: x, 100, proposal=second)
    with pytest.raises(ValueError, match=r"family\(init\) draws whole numbers"):
        mcjax.tune_proposal(KEY, Exponential(), dist.Poisson, 3.0)


def test_a_discrete_proposal_sums_the_target_and_says_so():
    counts = mcjax.constraints.greater_than(0)
    target = mcjax.Target(lambda k: -jax.scipy.special.gammaln(k + 1.0), 1.0, constraints=counts)
    samples = mcjax.importance_sample(KEY, target, dist.Geometric(0.4), 4000)
    assert_agrees(samples.log_evidence, 1.0)  # Σ 1 / k! = e
    assert any("read as a mass function" in text for text in samples.notes)


def test_constant_inputs_reach_the_score_of_a_rare_event():
    inputs = {
        "load": Normal(),
        "capacity": dist.Delta(2.0),
        "spares": dist.Delta(jnp.array(1)).expand((2,)),
        "margin": 0.5,
        "factors": [0.25, 0.25],
    }

    def score(x):
        return x["load"] - x["capacity"] - x["spares"].sum() - x["margin"] * x["factors"].sum() * 4

    tail = mcjax.tail_probability(KEY, inputs, score)
    assert_agrees(tail, stats.norm.sf(5.0))
    assert np.all(np.asarray(tail.samples.draws["capacity"]) == 2.0)
    assert "capacity" in repr(tail.samples)
    with pytest.raises(TypeError, match="something in it that varies"):
        mcjax.tail_probability(KEY, {"capacity": dist.Delta(2.0)}, score)


def test_counts_that_come_as_floats_are_still_counts():
    tail = mcjax.tail_probability(KEY, dist.Geometric(0.4), lambda k: k, 30.0)
    assert_agrees(tail, 0.6**31)
