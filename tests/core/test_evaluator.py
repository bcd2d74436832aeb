"""The compiled programs behind the drivers, at the edges of their chunks and batches."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import Target
from mcjax._core.evaluator import Evaluator
from mcjax._core.target import as_density


def cubic(x, weights):
    return jnp.sum(weights * x**3)


@pytest.mark.parametrize("dim", [2, 40])
def test_any_number_of_points_gets_its_own_values_and_derivatives(dim):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=dim)
    evaluator = Evaluator(as_density(Target(cubic, np.zeros(dim), args=(weights,))))
    counts = [1, 5, 128, 129, 3201, 8192, 20_001]
    for count in counts:
        x = rng.normal(size=(count, dim))
        np.testing.assert_allclose(evaluator.values(x), x**3 @ weights, atol=1e-10)
        value, gradient, hessian = evaluator.derivatives(x := x[:300])
        np.testing.assert_allclose(value, x**3 @ weights, atol=1e-10)
        np.testing.assert_allclose(gradient, 3 * weights * x**2)
        np.testing.assert_allclose(hessian, (6 * weights * x)[:, :, None] * np.eye(dim))
    assert evaluator.meter.num_evaluations == sum(count + min(count, 300) for count in counts)


def test_sharing_a_batch_among_threads_changes_no_digit(monkeypatch):
    rng = np.random.default_rng(0)
    evaluator = Evaluator(as_density(Target(cubic, np.zeros(2), args=(rng.normal(size=2),))))
    x = rng.normal(size=(1000, 2))
    alone = evaluator.values(x)
    monkeypatch.setattr("mcjax._engine.runner._WORTH_A_THREAD", 1e-12)
    assert len(evaluator.runner._shares(evaluator._values, x)) > 1
    np.testing.assert_array_equal(evaluator.values(x), alone)


def test_outside_code_is_never_entered_twice_at_once(monkeypatch):
    lock, clashes = threading.Lock(), []

    def square(x):
        clashes.append(lock.locked())
        with lock:
            time.sleep(1e-3)
        return x**2

    def log_density(x):
        return -jax.pure_callback(square, x, x, vmap_method="expand_dims")

    monkeypatch.setattr("mcjax._engine.runner._WORTH_A_THREAD", 1e-12)
    evaluator, x = Evaluator(as_density(Target(log_density, 0.0))), np.linspace(0, 1, 2000)
    for _ in range(2):
        np.testing.assert_allclose(evaluator.values(x[:, None]), -(x**2))
    assert not any(clashes)
