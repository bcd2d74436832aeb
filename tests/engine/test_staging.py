"""A user's function is read afresh at every call, and compiled only if its program is new."""

import dataclasses
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from assertions import quietly
from compiling import compilations

import mcjax
from mcjax import Target, sequential
from mcjax._core.derivatives import plan_for
from mcjax._core.target import as_density
from mcjax._engine import staging
from mcjax._engine.staging import stage
from mcjax.distributions import ExponentialFamily, FromInverseCDF, Mixture, Normal

KEY = jax.random.key(0)


def mode(log_density, *args):
    return float(mcjax.laplace(Target(log_density, 0.0, args=args)).mode)


@dataclasses.dataclass(slots=True)
class Slots:
    centre: float = 0.0

    def read(self):
        return self.centre


def holders():
    """Ways to read a number, each with the way to change it."""
    slots, module, kind = Slots(), types.ModuleType("settings"), type("Settings", (), {})
    array, frame, table = np.zeros(3), pd.DataFrame({"y": [0.0, 0.0]}), {}

    def through_a_table():  # it also writes to what it reads
        table["calls"] = 1
        return jnp.append(jnp.zeros(0), table["centre"]).sum()

    return {
        "method": (slots.read, lambda v: setattr(slots, "centre", v)),
        "module": (lambda: module.centre, lambda v: setattr(module, "centre", v)),
        "class": (lambda: kind.centre, lambda v: setattr(kind, "centre", v)),
        "array in place": (lambda: jnp.mean(array), array.fill),
        "frame": (lambda: jnp.mean(frame["y"].to_numpy()), lambda v: frame.update({"y": [v, v]})),
        "dict": (through_a_table, lambda v: table.update(centre=v)),
    }


@pytest.mark.parametrize("name", holders())
def test_a_change_by_any_path_is_seen_and_compiles_nothing(name, float32):
    read, write = holders()[name]
    target = Target(lambda x: -((x - read()) ** 2), 0.0)
    write(1.0)
    assert mcjax.laplace(target).mode == pytest.approx(1)
    write(5.0)
    with compilations() as events:
        assert mcjax.laplace(target).mode == pytest.approx(5)
    assert events == []


def test_objects_and_functions_in_args_are_read_afresh():
    slots = Slots()
    target = Target(
        lambda x, a, read: -((x - a.centre - read()) ** 2), 0.0, args=(slots, slots.read)
    )
    for slots.centre in (1.0, 4.0):
        assert mcjax.laplace(target).mode == pytest.approx(2 * slots.centre)


def test_arrays_and_frames_in_args_are_copied(precision):
    buffers = [np.zeros(64) for _ in range(16)]  # some are aligned, which JAX would share
    frame = pd.DataFrame({"y": np.zeros(64)})
    targets = [
        Target(lambda x, y: -jnp.mean((x - y) ** 2), 1.0, args=(y,)) for y in [*buffers, frame["y"]]
    ]
    jax.block_until_ready(targets)
    for buffer in buffers:
        buffer += 5
    frame.iloc[:] = 5.0
    assert [float(mcjax.laplace(t).mode) for t in targets] == pytest.approx([0] * 17, abs=1e-5)


class Shifted:
    """A user's distribution, which is no pytree."""

    def __init__(self, read):
        self.read = read

    def sample(self, key, sample_shape=()):
        return self.read() + jax.random.normal(key, sample_shape)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.read())


def entry_points(read):
    """For each, a call that returns about `read()`, made from objects that are built once."""
    target = Target(lambda x: -((x - read()) ** 2) / 2, 0.0)
    standard, wide = Target(lambda x: -(x**2) / 2, 0.0), Normal(0.0, 4.0)
    quantiles = FromInverseCDF(lambda u: read() + jax.scipy.special.ndtri(u))
    family = ExponentialFamily(0.0, lambda x: x, lambda x: -(x**2) / 2, lambda n: n * read() + n**2)
    own, mixture = Shifted(read), Mixture([1.0], [Shifted(read)])
    model = sequential.Model(jax.random.normal, lambda key, x, y: (read() + 0 * x, y))
    many = Target(lambda x, y: -((x - y - read()) ** 2), 0.0, args=(np.zeros(2),))
    return {
        "infer": lambda: mcjax.infer(KEY, target).mean(),
        "importance_sample": lambda: mcjax.importance_sample(KEY, target, wide, 4000).mean(),
        "expectation": lambda: mcjax.expectation(KEY, Normal(), lambda x: x + read(), 4000).value,
        "a distribution": lambda: mcjax.expectation(KEY, own, lambda x: x, 4000).value,
        "a component": lambda: mcjax.expectation(KEY, mixture, lambda x: x, 4000).value,
        "FromInverseCDF": lambda: quantiles.icdf(0.5),
        "ExponentialFamily": family.mean,
        "sequential": lambda: sequential.importance_sample(KEY, model, [0.0], 64).final.mean(),
        "inverse_cdf": lambda: mcjax.inverse_cdf(target).icdf(0.5),
        "tail_probability": lambda: (
            -jax.scipy.special.ndtri(
                float(mcjax.tail_probability(KEY, Normal(), lambda x: x - read()))
            )
        ),
        "smc": lambda: mcjax.smc(KEY, target, 2048, proposal=wide).mean(),
        "rejection_sample": lambda: mcjax.rejection_sample(KEY, target, 4000, proposal=wide).mean(),
        "adapt_proposal": lambda: mcjax.adapt_proposal(
            KEY, standard, wide, f=lambda x: jnp.exp(read() * x)
        ).unconstrained.loc[0],
        "tune_proposal": lambda: (
            -mcjax.tune_proposal(KEY, Normal(), lambda shift: Normal(shift + read()), 0.0).params
        ),
        "an optimiser": lambda: (
            mcjax.laplace(
                standard_at(9.0),
                optimizer=optax.sgd(lambda _: read() / 9),
                optimizer_steps=2,
                max_steps=0,
            ).mode
        ),
        "infer_many": lambda: mcjax.infer_many(
            KEY, many, keep=lambda s: (s.mean() + read()) / 2
        ).values[0],
    }


def standard_at(centre):
    return Target(lambda x: -((x - centre) ** 2) / 2, 0.0)


QUICK = 9  # of the entry points; the rest take seconds each to compile


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (i >= QUICK))
        for i, name in enumerate(entry_points(lambda: 0.0))
    ],
)
def test_every_entry_point_reads_afresh_and_compiles_once(name):
    centre = np.ones(2)
    call = entry_points(lambda: jnp.mean(centre))[name]
    with quietly():
        assert call() == pytest.approx(1, abs=0.2)
        centre += 1
        with compilations() as events:
            assert call() == pytest.approx(2, abs=0.2)
    assert events == []


def test_a_table_of_quantiles_keeps_to_the_density_that_it_was_made_from():
    slots = Slots()
    table = mcjax.inverse_cdf(Target(lambda x: -((x - slots.centre) ** 2) / 2, 0.0))
    slots.centre = 3.0
    assert table.log_prob(0.0) == pytest.approx(-np.log(2 * np.pi) / 2)


def test_a_users_own_jit_tells_apart_targets_made_from_other_data():
    slots, traces = Slots(), []

    def log_density(x):
        return -((x - slots.centre) ** 2)

    @jax.jit
    def at_zero(target):
        traces.append(None)
        return target.log_density(target.init)

    values = [at_zero(Target(log_density, 0.0)) for slots.centre in (1.0, 1.0, 3.0)]
    assert (values, len(traces)) == ([-1, -1, -9], 2)


@pytest.mark.parametrize("kind", ["jvp", "jvps", "vjp"])
def test_a_changed_derivative_rule_is_a_new_program(kind):
    def program(slope):
        if kind == "vjp":
            f = jax.custom_vjp(lambda x: jnp.round(x))
            f.defvjp(lambda x: (jnp.round(x), None), lambda _, g: (slope * g,))
        elif kind == "jvps":
            f = jax.custom_jvp(lambda x: jnp.round(x))
            f.defjvps(lambda t, *_: slope * t)
        else:
            f = jax.custom_jvp(lambda x: jnp.round(x))
            f.defjvp(lambda x, t: (jnp.round(x[0]), slope * t[0]))
        return staging.stage(f, 1.0).program

    first = program(1.0)
    assert program(1.0) is first
    assert program(2.0) is not first


def test_what_a_printed_jaxpr_leaves_out_is_a_new_program():
    def program(function):
        return staging.stage(function, np.ones((2, 2))).program

    def outside(function):
        return lambda x: jax.pure_callback(function, x, x)

    def in_a_loop(y):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, x: jax.jit(lambda x: x + y)(x), x)

    assert program(outside(np.sin)) is not program(outside(np.cos))
    assert program(in_a_loop(np.eye(2))) is not program(in_a_loop(2 * np.eye(2)))
    assert program(lambda x: x**2.5) is not program(lambda x: x**3.5)
    with jax.default_matmul_precision("bfloat16"):
        rough = program(lambda x: x @ x)
    assert program(lambda x: x @ x) is not rough


@pytest.mark.slow
def test_fresh_lambdas_compile_nothing_and_leave_nothing_behind(float32):
    def call(i):
        y = np.full(100, i, np.float32)
        estimate = mcjax.expectation(KEY, Normal(), lambda x: jnp.mean(y) + x / (i + 1), 128)
        assert estimate.value == pytest.approx(i, abs=0.5)
        assert mode(lambda x: -jnp.mean((x - y) ** 2)) == pytest.approx(i, abs=1e-3)
        return weakref.ref(y)

    first = call(0)
    gc.collect()
    arrays, objects = len(jax.live_arrays()), len(gc.get_objects())
    with compilations() as events:
        data = [call(i) for i in range(1, 250)]
    gc.collect()
    assert events == []
    assert all(y() is None for y in [first, *data])
    assert len(jax.live_arrays()) <= arrays
    del data
    assert len(gc.get_objects()) - objects < 2 * 249


def test_a_program_goes_when_the_cache_forgets_it(monkeypatch):
    monkeypatch.setattr(staging, "_kernels", staging.RecentlyUsed(2))
    programs = []
    for power in range(11, 16):
        assert staging.run_afresh(lambda x, power=power: x**power, 2.0) == 2**power
        programs.append(weakref.ref(staging.stage(lambda x, power=power: x**power, 2.0).program))
    gc.collect()
    assert [program() is not None for program in programs] == [False] * 3 + [True] * 2


def through_a_root(x, rate=3.0):
    def solve(_, guess):
        return jax.pure_callback(
            lambda x: np.asarray(x / rate), guess, x, vmap_method="expand_dims"
        )

    return (
        -(jax.lax.custom_root(lambda u: rate * u - x, 0 * x, solve, lambda g, y: y / g(1.0)) ** 2)
        / 2
    )


def test_outside_code_under_a_root_is_seen():
    assert plan_for(as_density(mcjax.Target(through_a_root, 0.1))).calls_out


def test_the_equation_of_a_root_is_part_of_the_program():
    rates = []

    def solver(x):
        return np.asarray(x / rates[-1])

    def log_density(x):
        def solve(_, guess):
            return jax.pure_callback(solver, guess, x, vmap_method="expand_dims")

        root = jax.lax.custom_root(
            lambda u: rates[-1] * u - x, 0 * x, solve, lambda g, y: y / g(1.0)
        )
        return -(root**2) / 2

    for rate in (1.0, 3.0):
        rates.append(rate)
        np.testing.assert_allclose(
            mcjax.laplace(mcjax.Target(log_density, 0.1)).covariance, rate**2
        )


def test_a_mutable_reference_is_refused_by_name():
    centre = jax.new_ref(jnp.ones(()))
    with pytest.raises(TypeError, match=r"jax\.Ref"):
        mcjax.laplace(mcjax.Target(lambda x: -((x - centre[...]) ** 2), 0.0))


def test_data_that_were_rounded_before_float64_was_turned_on_are_refused():
    with jax.enable_x64(False):
        times = 1.7e9 + np.random.default_rng(0).normal(0, 20, 200)
        target = mcjax.Target(lambda mu, t: -((t - 1.7e9 - mu) ** 2).sum(), 0.0, args=(times,))
    with pytest.raises(ValueError, match=r"before float64 was turned on, so args\[0\]"):
        mcjax.laplace(target)


def test_logaddexp_is_replaced_by_a_form_with_the_same_values_and_derivatives(precision):
    special = [-np.inf, -1e4, -30.0, -1.0, 0.0, 1e-8, 2.0, 50.0, np.inf, np.nan]
    a, b = (jnp.asarray(x.ravel(), float) for x in np.meshgrid(special, special))
    ours = stage(lambda a, b: jax.jit(jnp.logaddexp)(a, b) + jax.nn.softplus(a), a, b)
    assert "select_n" not in str(jax.make_jaxpr(ours)(a, b))
    functions = ours, lambda a, b: jnp.logaddexp(a, b) + jax.nn.softplus(a)
    np.testing.assert_allclose(*(jax.jit(f)(a, b) for f in functions), rtol=1e-6)
    a, b = (jnp.nan_to_num(x).clip(-40, 40) for x in (a, b))
    slopes = (jax.jit(jax.hessian(lambda a, f=f: f(a, b).sum()))(a) for f in functions)
    np.testing.assert_allclose(*slopes, atol=1e-5)
