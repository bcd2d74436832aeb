"""A float32 density replayed in float64 keeps digits that float32 has lost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import Target, constraints
from mcjax._core.target import as_density
from mcjax._core.widening import values_in_float64

ONES = np.ones(2)


def tiny(x):  # zero in float32, whatever x is
    return (1 + 2.0**-30 * x) - x**0


DENSITIES = {
    "closed over": lambda x: jnp.sum(tiny(x) * ONES),
    "scan": lambda x: jax.lax.scan(lambda total, a: (total + tiny(a), None), 0.0, x)[0],
    "while": lambda x: jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + tiny(x[s[0]])), (0, 0.0)
    )[1],
    "cond": lambda x: jax.lax.cond(x[0] > 0, tiny, jnp.zeros_like, x).sum(),
    "scatter": lambda x: jnp.zeros(1).at[np.zeros(2, int)].add(tiny(x))[0],
    "solve": lambda x: jnp.linalg.solve(jnp.eye(2), tiny(x)).sum(),
    "wrapped": lambda x: jax.checkpoint(lambda x: jax.nn.relu(tiny(x)))(x).sum(),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_every_kind_of_operation_is_widened(name, float32):
    points = np.array([[1.0, 2.0], [3.0, 5.0]])
    values = values_in_float64(as_density(Target(DENSITIES[name], ONES)), points)
    np.testing.assert_allclose(values, 2.0**-30 * points.sum(axis=1), rtol=1e-6)


def test_data_and_constraints_are_widened_too(float32):
    target = Target(
        lambda t, n: n * jnp.log1p(-t), 0.5, args=(3,), constraints=constraints.unit_interval
    )
    exact = -4 * np.logaddexp(0, 12) - np.logaddexp(0, -12)
    np.testing.assert_allclose(
        values_in_float64(as_density(target), np.array([[12.0]])), [exact], rtol=1e-9
    )


def test_an_operation_on_bits_gets_no_second_opinion(float32):
    def log_density(x):
        return jax.lax.bitcast_convert_type(x, jnp.int32) + jnp.int32(1) - x**2

    assert values_in_float64(as_density(Target(log_density, 0.0)), np.ones((1, 1))) is None
