"""NumPyro's models come across as they are, by the two recipes of the manual."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from assertions import assert_agrees
from numpyro import handlers, sample
from numpyro.distributions import constraints as sets
from numpyro.infer import init_to_feasible
from numpyro.infer.util import initialize_model, log_density

import mcjax

KEY = jax.random.key(0)
SCALE = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 0.5]])
slow = pytest.mark.slow


def in_natural_space(model):
    started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
    free = handlers.trace(started).get_trace()
    init = {name: site["value"] for name, site in free.items()}
    supports = {name: site["fn"].support for name, site in free.items()}
    return mcjax.Target(lambda p: log_density(model, (), {}, p)[0], init, constraints=supports)


@pytest.mark.parametrize(
    ("make", "statistic", "mean"),
    [
        (lambda: dist.ZeroSumNormal(2.0, (2, 3)), jnp.square, 4 / 3),
        pytest.param(lambda: dist.Wishart(6.0, SCALE), lambda x: x, 6 * SCALE, marks=slow),
        pytest.param(
            lambda: dist.WishartCholesky(6.0, SCALE), lambda x: x @ x.T, 6 * SCALE, marks=slow
        ),
        pytest.param(lambda: dist.LKJ(3, 2.0), lambda x: x[2, :2] ** 2, 1 / 6, marks=slow),
    ],
)
def test_a_prior_integrates_to_one_and_has_its_moments(make, statistic, mean):
    def model():
        sample("x", make())

    samples = mcjax.infer(KEY, in_natural_space(model))
    assert_agrees(samples.log_evidence, 0.0)
    assert_agrees(samples.expect(lambda p: statistic(p["x"])), mean)


@slow
def test_numpyros_own_transforms_allow_a_support_that_moves():
    def model():
        sample("x", dist.Uniform(0, sample("top", dist.Gamma(6.0, 2.0))))

    info = initialize_model(KEY, model)
    target = mcjax.Target(lambda z: -info.potential_fn(z), info.param_info.z)
    samples = mcjax.infer(KEY, target).map(info.postprocess_fn)
    assert_agrees(samples.log_evidence, 0.0)
    assert_agrees(samples.expect(lambda p: p["x"]), 1.5)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (sets.real_vector, "real"),
        (sets.nonnegative, "positive"),
        (sets.independent(sets.interval(-1.0, 2.0), 2), "interval(-1, 2)"),
        (sets.less_than(3.0), "less_than(3)"),
        (sets.corr_matrix, "corr_matrix"),
        (sets.zero_sum(2), "zero_sum(2)"),
    ],
)
def test_their_constraints_are_read_as_ours(theirs, ours):
    assert repr(mcjax.Target(jnp.sum, np.eye(2), constraints=theirs)).endswith(f": {ours})")


@pytest.mark.parametrize(
    ("theirs", "message"),
    [(sets.boolean, "must be continuous"), (sets.sphere, "no coordinates for")],
)
def test_a_set_without_coordinates_is_refused(theirs, message):
    with pytest.raises(ValueError, match=f"constraint on z .*{message}"):
        mcjax.Target(jnp.sum, {"z": np.ones(2)}, constraints={"z": theirs})


def test_a_model_in_place_of_a_density_is_pointed_to_the_recipe():
    def model():
        sample("x", dist.Normal())

    for target in (lambda: model, lambda: mcjax.Target(model, {"x": 0.0})):
        with pytest.raises(TypeError, match=r"is a NumPyro model(?s:.*)initialize_model"):
            mcjax.infer(KEY, target())
