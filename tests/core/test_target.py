import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiling import compilations

import mcjax
from mcjax import Target, constraints
from mcjax.distributions import Normal

KEY = jax.random.key(0)
Y = [1.0, 2.0, 6.0]


def location(mu, y):
    return -0.5 * jnp.sum((y - mu[0]) ** 2 + mu[1] ** 2)


@pytest.mark.parametrize(
    ("init", "y", "key"),
    [
        ([0, 0], [1, 2, 6], KEY),
        (np.zeros(2, int), np.array(Y), jax.random.PRNGKey(0)),
        (pd.Series([0.0, 0.0]), pd.Series(Y), KEY),
        ([np.float64(0), 0.0], pd.Series([1, 2, 6], dtype="Int64"), KEY),
    ],
)
def test_familiar_containers_give_the_same_result_as_jax_arrays(init, y, key, precision):
    expected = mcjax.infer(KEY, Target(location, jnp.zeros(2), args=(jnp.array(Y),)))
    samples = mcjax.infer(key, Target(location, init, args=(y,)))
    np.testing.assert_allclose(samples.draws, expected.draws, atol=1e-5)
    assert isinstance(samples.draws, jax.Array)
    assert samples.draws.dtype == precision


def test_arguments_that_are_not_numbers_pass_through():
    def log_density(x, kind, link, wide):
        return -link(x - {"left": -1, "right": 1}[kind]) / (8 if wide else 2)

    fit = mcjax.laplace(Target(log_density, 0.0, args=("right", jnp.square, True)))
    np.testing.assert_allclose([fit.mode, fit.covariance[0, 0]], [1, 4])


def test_a_change_inside_a_dict_or_a_list_is_noticed():
    prior, y = {"mean": 1.0}, [1.0]
    target = mcjax.Target(lambda x: -((x - prior["mean"]) ** 2) - sum((x - v) ** 2 for v in y), 0.0)
    assert mcjax.laplace(target).mode == pytest.approx(1)
    prior["mean"] = 3.0
    assert mcjax.laplace(target).mode == pytest.approx(2)
    y.append(8.0)
    assert mcjax.laplace(target).mode == pytest.approx(4)


def test_a_key_named_like_a_method_does_not_hide_a_change():
    sizes = {"pop": 1.0}
    target = mcjax.Target(lambda x: -((x - sizes["pop"]) ** 2), 0.0)
    assert mcjax.laplace(target).mode == pytest.approx(1)
    sizes["pop"] = 3.0
    assert mcjax.laplace(target).mode == pytest.approx(3)


def test_a_function_that_records_its_calls_is_compiled_once():
    calls = []

    def log_density(x):
        calls.append(x.shape)
        return -(x**2)

    mcjax.laplace(mcjax.Target(log_density, 1.0))
    with compilations() as events:
        mcjax.laplace(mcjax.Target(log_density, 1.0))
    assert (len(calls), events) == (2, [])


def test_rebinding_what_a_function_reads_is_noticed():
    centre, weights = 1.0, np.ones(1)

    def log_density(x):
        return -jnp.sum(weights * (x - centre) ** 2) / 2

    target = Target(log_density, 0.0)
    assert mcjax.laplace(target).mode == pytest.approx(1)
    centre = 5.0
    weights[0] = 4.0
    fit = mcjax.laplace(target)
    np.testing.assert_allclose([fit.mode, fit.covariance[0, 0]], [5, 0.25])


ENTRY_POINTS = {
    "laplace": mcjax.laplace,
    "infer": functools.partial(mcjax.infer, KEY),
    "importance_sample": lambda target: mcjax.importance_sample(KEY, target, Normal(), 100),
}


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        (lambda: Target(lambda x: -(x**2), [0, 0]), ValueError, r"shape \(2,\).*\.sum\(\)"),
        (lambda: Target(lambda x: None, 0), TypeError, "must return a scalar"),
        (lambda: Target(lambda x: -np.exp(x), 0), TypeError, "NumPy.*jax.numpy"),
        (lambda: Target(lambda x: -math.exp(x), 0), TypeError, "jax.numpy"),
        (lambda: Target(lambda x: -x if x > 0 else x, 0), TypeError, "`if`.*jnp.where"),
        (lambda: Target(lambda x: x[x > 0].sum(), [1, 1]), TypeError, "mask.*jnp.where"),
        (
            lambda: Target(location, [0, 0], args=([1.0, np.nan],)),
            ValueError,
            r"args\[0\] holds NaN, first at index \[1\]",
        ),
        (
            lambda: Target(lambda p: -p["x"], {"x": -1}, constraints=constraints.positive),
            ValueError,
            "x = -1.*positive",
        ),
        (
            lambda: Target(sum, {"sigma": 1}, constraints={"sgima": constraints.positive}),
            ValueError,
            "'sgima'.*Did you mean 'sigma'",
        ),
        (lambda: Target(sum, 1, constraints="positive"), TypeError, "mcjax.constraints"),
        (lambda: Target(location, [0, 0], args=np.ones(3)), TypeError, r"args=\(y,\)"),
        (lambda: location, TypeError, "must be a mcjax.Target"),
    ],
)
def test_mistakes_are_named_with_their_fix(call, target, error, message):
    with pytest.raises(error, match=message):
        call(target())


def test_a_start_without_density_is_named():
    with pytest.raises(ValueError, match=r"nan at init \(x = -2"):
        mcjax.infer(KEY, Target(jnp.log, -2.0))


def test_a_seed_is_no_key():
    with pytest.raises(TypeError, match=r"jax\.random\.key\(0\)"):
        mcjax.infer(0, Target(location, [0, 0], args=(Y,)))


def test_requests_that_cannot_fit_are_refused_at_once():
    def log_density(x):
        return -jnp.sum(x**2)

    with pytest.raises(ValueError, match=r"dense Hessian in 100,000 dimensions.*limit.*chains"):
        mcjax.infer(KEY, Target(log_density, np.zeros(100_000)), ess=100, method="importance")
    with pytest.raises(ValueError, match=r"1,000,000,000,000 draws.*limit.*expectation"):
        mcjax.importance_sample(KEY, Target(log_density, 0.0), Normal(), 10**12)


def test_repeated_names_are_refused():
    with pytest.raises(ValueError, match="'b' is repeated"):
        mcjax.Target(jnp.sum, [0, 0, 0], names=["a", "b", "b"])
