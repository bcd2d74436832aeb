import jax
import numpy as np
import pytest
from assertions import assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

import mcjax
from mcjax import constraints
from mcjax._core.space import Space

CASES = {
    "real": (constraints.real, (3,)),
    "positive": (constraints.positive, (3,)),
    "unit_interval": (constraints.unit_interval, (3,)),
    "greater_than": (constraints.greater_than([-2.0, 0.0, 5.0]), (3,)),
    "less_than": (constraints.less_than(4), (3,)),
    "interval": (constraints.interval(-3, [0.5, 2.0, 100.0]), (3,)),
    "simplex": (constraints.simplex, (4,)),
    "ordered_vector": (constraints.ordered_vector, (3,)),
    "positive_ordered_vector": (constraints.positive_ordered_vector, (3,)),
    "corr_cholesky": (constraints.corr_cholesky, (3, 3)),
    "corr_matrix": (constraints.corr_matrix, (3, 3)),
    "lower_cholesky": (constraints.lower_cholesky, (2, 2)),
    "positive_definite": (constraints.positive_definite, (2, 2)),
    "zero_sum": (constraints.zero_sum(), (4,)),
    "zero_sum(2)": (constraints.zero_sum(2), (2, 4)),
}
FREE_ENTRIES = {
    "simplex": np.s_[:-1],
    **dict.fromkeys(["corr_cholesky", "corr_matrix"], np.tril_indices(3, -1)),
    **dict.fromkeys(["lower_cholesky", "positive_definite"], np.tril_indices(2)),
}
vectors = arrays(float, 3, elements=st.floats(-4, 4))
quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def space_of(name):
    constraint, shape = CASES[name]
    return Space.of(np.zeros(shape), constraint)


@pytest.mark.parametrize("name", CASES)
@quick
@given(z=vectors)
def test_round_trip_stays_inside(name, z):
    space = space_of(name)
    x, _ = space.constrain(z)
    assert space.contains(x)
    np.testing.assert_allclose(space.unconstrain(x), z, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_jacobian_matches_autodiff(name):
    space, free = space_of(name), FREE_ENTRIES.get(name, ...)
    jacobian = jax.jit(jax.jacfwd(lambda z: space.constrain(z)[0][free].ravel()))

    @quick
    @given(z=vectors)
    def check(z):
        expected = np.log(np.linalg.svdvals(jacobian(z))).sum()
        np.testing.assert_allclose(space.constrain(z)[1], expected, atol=1e-7)

    check()


@pytest.mark.parametrize("name", CASES)
def test_batches_map_like_single_points(name):
    space, z = space_of(name), np.random.default_rng(0).normal(size=(2, 5, 3))
    x, log_det = space.constrain(z)
    np.testing.assert_allclose(x[1, 3], space.constrain(z[1, 3])[0])
    np.testing.assert_allclose(log_det[1, 3], space.constrain(z[1, 3])[1])
    np.testing.assert_allclose(space.unconstrain(x), z)


@pytest.mark.parametrize(
    ("constraint", "below"),
    [
        (constraints.lower_cholesky, 0),
        (constraints.positive_definite, 0),
        (constraints.corr_matrix, -1),
    ],
    ids=repr,
)
def test_a_stack_of_larger_matrices_has_the_right_jacobian(constraint, below, strict):
    space, (rows, columns) = Space.of(np.zeros((2, 4, 4)), constraint), np.tril_indices(4, below)
    z = np.random.default_rng(0).normal(size=space.dim)
    jacobian = jax.jit(jax.jacfwd(lambda z: space.constrain(z)[0][:, rows, columns].ravel()))(z)
    np.testing.assert_allclose(space.constrain(z)[1], np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize(
    ("constraint", "outsider"),
    [
        (constraints.positive_definite, [[1.0, 2.0], [2.0, 1.0]]),
        (constraints.positive_definite, [[1e-12, 1e-13], [0.0, 1e-12]]),
        (constraints.corr_matrix, [[2.0, 0.0], [0.0, 1.0]]),
        (constraints.lower_cholesky, [[1.0, 0.1], [0.0, 1.0]]),
        (constraints.lower_cholesky, [[1.0, 0.0], [0.0, -1.0]]),
        (constraints.zero_sum, [1e-9, 1e-9]),
        (constraints.zero_sum(2), [[1.0, -1.0], [1.0, -1.0]]),
    ],
)
def test_what_is_no_member_is_seen(constraint, outsider):
    assert not Space.of(np.array(outsider), constraint).contains(np.array(outsider))


def test_saturated_points_stay_off_the_bounds(float32):
    x, _ = space_of("unit_interval").constrain(jax.numpy.array([-200.0, 40.0, 0.0]))
    assert np.all((np.asarray(x) > 0) & (np.asarray(x) < 1))


def test_simplex_density_is_over_all_but_the_last_coordinate():
    alpha = np.array([2.0, 5.0, 0.7])
    target = mcjax.Target(
        lambda x: (alpha - 1) @ jax.numpy.log(x), [0.3, 0.3, 0.4], constraints=constraints.simplex
    )
    samples = mcjax.infer(jax.random.key(0), target)
    assert_agrees(samples.log_evidence, special.gammaln(alpha).sum() - special.gammaln(alpha.sum()))
    assert_agrees(samples.expect(lambda x: x), alpha / alpha.sum())


def test_a_constraint_covers_the_subtree_that_it_names():
    space = Space.of({"a": {"x": 1.0, "y": 1.0}, "b": 0.0}, {"a": constraints.positive})
    assert list(space.is_transformed) == [True, True, False]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: constraints.interval(1, 0), "low < high"),
        (lambda: Space.of({"p": 0.5}, {"p": constraints.simplex}), "on p cannot hold"),
        (lambda: Space.of(np.zeros((2, 3)), constraints.corr_cholesky), "square"),
        (lambda: Space.of(np.zeros((2, 3)), constraints.positive_definite), "square"),
        (lambda: Space.of(np.zeros(3), constraints.zero_sum(2)), "at least 2 axes"),
        (lambda: constraints.zero_sum(0), "number of axes"),
        (lambda: Space.of(np.zeros(2), constraints.greater_than([1, 2, 3])), "does not fit"),
    ],
)
def test_impossible_constraints_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
