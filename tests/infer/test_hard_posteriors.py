"""`infer` must be right, or say that it is not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_agrees, assert_solves, quietly
from jax.scipy.stats import laplace, norm

import mcjax
from benchmarks import exact_targets as families
from benchmarks.exact_targets import Exact
from mcjax import Target, constraints
from mcjax.distributions import Beta, Gamma

KEY = jax.random.key(3)
HALF_LOG_2PI = np.log(2 * np.pi) / 2


def spike_and_slab(dim, share, width):
    exact = families.mixture([share, 1 - share], np.zeros((2, dim)), [width, 1], np.ones(dim))
    return exact._replace(statistic=lambda x: x[0] ** 2, mean=share * width**2 + 1 - share)


def spike_on_a_tent(dim, num_spiked):
    """An even mixture of a spike and a Laplace slab, which has no curvature, and then normals."""

    def log_density(x):
        spiked, rest = x[:num_spiked], x[num_spiked:]
        parts = norm.logpdf(spiked, 0, 3e-4).sum(), laplace.logpdf(spiked).sum()
        return jnp.logaddexp(*parts) + norm.logpdf(rest).sum()

    return Exact(Target(log_density, np.zeros(dim)), np.log(2), lambda x: x[0] ** 2, 1.0)


SOLVABLE = {
    "flat top": lambda: Exact(Target(lambda x: -(x**4), 0.0), 0.594875, jnp.square, 0.337989),
    "double well": lambda: Exact(
        Target(lambda x: -((x**2 - 4) ** 2), 0.0),
        -0.108211,
        lambda x: jnp.array([x**2, x > 0]),
        np.array([3.934105, 0.5]),
    ),
    "kink": lambda: Exact(
        Target(lambda x: -abs(x - 7).sum() / 3, [0, 0]), np.log(36), jnp.mean, 7.0
    ),
    "unequal modes": lambda: families.mixture(
        [0.1, 0.6, 0.3], [[-14, 3], [2, 9], [11, -6]], [0.4, 1.5, 0.8]
    ),
    "modes on another scale": lambda: families.mixture(
        [1, 3, 2], [[0, 0], [900, 0], [0, -2500]], [20, 45, 60]
    ),
    "slab under a spike": lambda: spike_and_slab(6, share=0.93, width=0.01),
    "spike on a slab": lambda: spike_and_slab(6, share=0.15, width=0.04),
    "flat-sided slab": lambda: spike_on_a_tent(4, 4),
    "slab along one axis": lambda: spike_on_a_tent(5, 1),
    "symmetric modes": lambda: families.symmetric_modes(4, 6.0),
    "curved ridge": lambda: families.banana(3, 0.7, 0.4),
    "ring": lambda: families.ring(8.0, 0.5),
    "heavy tails": lambda: families.heavy_tails(3, 2.5),
    "cauchy": lambda: families.heavy_tails(1, 1.0),
    "mode in an undeclared corner": lambda: families.undeclared_boundary(3, -0.5),
    "undeclared boundary": lambda: families.undeclared_boundary(3, 0.8),
    "ill-conditioned": lambda: families.ill_conditioned(200, 1e6, seed=1),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_awkward_targets_are_solved(name, precision):
    exact = SOLVABLE[name]()
    assert_solves(mcjax.infer(KEY, exact.target), exact)


def test_a_hierarchical_model_with_many_groups():
    exact = families.simulated_hierarchy(70, 1.5, centred=False, seed=1)
    assert_solves(mcjax.infer(KEY, exact.target), exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: families.eight_schools(centred=True),
        lambda: families.funnel(10),
        lambda: families.simulated_hierarchy(50, 0.3, centred=True, seed=2),
    ],
    ids=["eight schools", "funnel", "weak data"],
)
def test_funnels_are_right_or_unreliable(build):
    exact = build()
    with quietly():
        samples = mcjax.infer(KEY, exact.target)
    if samples.reliable:
        assert_solves(samples, exact)
    else:
        assert "non-centred" in " ".join(samples.problems)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [mcjax.infer, lambda *args: mcjax.smc(*args, 2048)], ids=["infer", "smc"]
)
def test_a_neck_that_the_particles_never_enter_is_found_and_an_empty_one_is_no_fault(method):
    weak, strong = (families.simulated_hierarchy(25, tau, centred=True) for tau in (0.3, 1.5))
    with quietly():
        samples = method(KEY, weak.target)
    if samples.reliable and "chains" in samples.route:  # whose finer steps can enter it
        assert_solves(samples, weak)
    else:
        assert "funnel along unconstrained(tau)" in " ".join(samples.problems)
    assert_solves(method(KEY, strong.target), strong)


def test_a_start_reveals_a_mode_that_no_search_would():
    exact = families.mixture([0.5, 0.4, 0.1], [[0, 0], [3, 3], [-71, 133]], [1, 1, 0.001])
    samples = mcjax.infer(KEY, exact.target, starts=[[-71.001, 133.001]])
    assert_solves(samples, exact)
    assert "Found 3 modes" in samples.notes[0]
    with pytest.raises(ValueError, match=r"starts\[0\] must be like init"):
        mcjax.infer(KEY, exact.target, starts=[1.0, 2.0])


@pytest.mark.parametrize(
    ("log_density", "init", "limits", "direction"),
    [
        (lambda p: -((p["a"] + p["b"]) ** 2) / 2, {"a": 0.0, "b": 0.0}, None, "a - b"),
        (lambda p: -(p["a"] ** 2), {"a": 1.0, "unused": 0.0}, None, "unused"),
        (lambda x: -jnp.logaddexp(0, -x), 0.0, None, "x"),
        (lambda x: -jnp.log(x), 1.0, constraints.positive, r"unconstrained\(x\)"),
        (
            lambda p: -(p["a"] ** 2),
            {"a": 1.0, "s": 1.0},
            {"s": constraints.positive},
            r"unconstrained\(s\)",
        ),
    ],
)
def test_an_improper_density_is_reported_with_its_direction(
    log_density, init, limits, direction, precision
):
    with pytest.warns(mcjax.ReliabilityWarning, match=f"along {direction}:.*improper"):
        assert not mcjax.infer(KEY, Target(log_density, init, constraints=limits)).reliable


def test_rounding_that_matters_is_named(float32):
    y = np.tile([4.0, 6.0], 500_000)
    target = Target(lambda mu, y: -0.5 * jnp.sum((y - mu) ** 2 + 2 * HALF_LOG_2PI), 0.0, args=(y,))
    with pytest.warns(mcjax.ReliabilityWarning, match="Rounding in float32.*jax_enable_x64"):
        samples = mcjax.infer(KEY, target)
    assert abs(samples.mean() - 5) < 0.002


@pytest.mark.parametrize(
    ("log_density", "init"),
    [
        (lambda x: (x + 2000) ** 2 / -2 + 2000 * x + 2e6, 0.3),
        (lambda x: -(((x - 1e5) / 0.01) ** 2) / 2, 1e5),
    ],
    ids=["cancellation", "coarse parameter"],
)
def test_rounding_is_found_though_the_density_is_small(log_density, init, float32):
    with pytest.warns(mcjax.ReliabilityWarning, match="jax_enable_x64"):
        mcjax.infer(KEY, Target(log_density, init))


def pole(power):
    return Target(_pole, 0.5, args=(power,), constraints=constraints.unit_interval)


def _pole(t, power):
    return (power - 1) * jnp.log1p(-t)


@pytest.mark.parametrize(
    "method",
    [
        lambda power: mcjax.infer(KEY, pole(power)),
        lambda power: mcjax.importance_sample(KEY, pole(power), Beta(1, power), 4096),
        pytest.param(lambda power: mcjax.smc(KEY, pole(power), 1024), marks=pytest.mark.slow),
        pytest.param(lambda power: mcjax.infer_many(KEY, pole([power])), marks=pytest.mark.slow),
    ],
    ids=["infer", "importance_sample", "smc", "infer_many"],
)
def test_a_pole_too_sharp_for_the_precision_is_named(method, float32):
    assert method(0.8).reliable
    with quietly():
        problems = method(0.15).problems
    assert re.search("closer to a bound.*jax_enable_x64", str(problems))


def test_mass_that_underflows_to_zero_is_named(float32):
    target = Target(Gamma(0.02, 1).log_prob, 1.0, constraints=constraints.positive)
    with pytest.warns(mcjax.ReliabilityWarning, match="closer to a bound"):
        mcjax.importance_sample(KEY, target, Gamma(0.015, 1), 4096)


def test_a_hole_that_rounding_makes_is_told_from_the_edge_of_the_support(float32):
    y = np.array([1.0, 0.0])

    def naive(w):  # 0 · log(0) is NaN once the probability rounds to 1, beyond w = 17
        p = jax.nn.sigmoid(w * np.array([1.0, -1.0]))
        return jnp.sum(y * jnp.log(p) + (1 - y) * jnp.log(1 - p)) + norm.logpdf(w, 10, 5)

    with pytest.warns(mcjax.ReliabilityWarning, match="NaN or infinite.*jax_enable_x64"):
        mcjax.infer(KEY, Target(naive, 0.0))

    samples = mcjax.infer(KEY, Target(lambda x: jnp.log(x) - x, 1.0))
    assert samples.reliable
    assert_agrees(samples.expect(lambda x: x), 2.0)


def test_a_gradient_spoilt_by_where_is_explained():
    def log_density(mu, y):
        return jnp.where(y > 0, -((jnp.log(y) - mu) ** 2) / 2, 0).sum()

    target = Target(log_density, 0.0, args=([0, 1, np.e**2],))
    for call in (mcjax.laplace, lambda target: mcjax.infer(KEY, target)):
        with pytest.raises(ValueError, match=r"finite at init.*gradient is not.*both branches"):
            call(target)


@jax.custom_vjp
def reverse_only(x):
    return -((x - 2) ** 2) / 2


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, g: (-g * (x - 2),))


def forward_only(x):
    return jax.lax.while_loop(
        lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] / 2), (0, -((x - 2) ** 2))
    )[1]


@jax.custom_vjp
def external_gradient(x):
    return -((x - 2) ** 2) / 2


def on_the_host(x, g):
    return (g * jax.pure_callback(lambda x: 2 - np.asarray(x), x, x, vmap_method="expand_dims"),)


external_gradient.defvjp(lambda x: (external_gradient(x), x), on_the_host)


@pytest.mark.parametrize("log_density", [reverse_only, forward_only, external_gradient])
def test_one_mode_of_differentiation_is_enough(log_density):
    target = Target(log_density, 0.0)
    np.testing.assert_allclose(mcjax.laplace(target).covariance, [[1]], rtol=1e-6)
    samples = mcjax.infer(KEY, target)
    assert_agrees(samples.log_evidence, HALF_LOG_2PI)
    assert_agrees(samples.expect(lambda x: x), 2.0)
